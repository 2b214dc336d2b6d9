"""Putting a rejection down to its causes, and making the estimate of x allow for them."""

import math

import numpy as np

from ..second_photons import IF_LOSSY, Leeway, may_lack_g2, widened
from . import means
from .causes import G2, Fault, Finding, X, better_x
from .likelihood import UNKNOWN, Estimate
from .listed_fit import ListedFit
from .report import Validation
from .trial import CLICKS, TOTALS, Trial
from .witness import Witness

_PARTLY_X = Fault("That indistinguishability explains a part of this, but not all.", (X,))
_OF_TOTALS = Fault(
    "The totals follow the squeezing, the kind of light, the loss and the dark counts. The "
    "indistinguishability above takes those for right."
)
# Where a g2 is too dear to fit, one up to this is allowed for. It lowers x by about twice itself.
_USUAL_G2 = 0.05
# Dark counts and second photons are tried for shots that pass the highest total by up to this.
_MOST_EXTRA = 3


class Explanation:
    """The `faults`, `estimate`, `notes` and `hints` of a `trial`, with the likely causes first."""

    def __init__(self, trial: Trial) -> None:
        self._trial, self._seconds = trial, trial.budget.causes
        self.faults, self.estimate = trial.faults(), trial.estimate
        self.notes, self.hints = list(trial.notes), list(trial.hints)
        #: The causes for which the `estimate` allows, and the fit that has looked for them.
        self._allowed_for: Finding | None = None
        self._listed: ListedFit | None = None
        if trial.may_be_clicks:
            self._leave_x_out()
            return
        if TOTALS in self.faults:  # The fits of causes are given the total, so none can mend it.
            self.faults.sort(key=lambda fault: fault != TOTALS)
            self.hints.append(_OF_TOTALS)
        elif (self.faults or trial.n_impossible) and (found := self._finding()):
            self._put_first(found)
        self._allow_for_g2()

    def report(self) -> Validation:
        trial = self._trial
        if self.faults:
            verdict = f"Rejected: {'; '.join(fault.text for fault in self.faults)}."
        elif trial.doubt:
            verdict = f"Cannot tell: {trial.doubt}."
        else:
            verdict = "Consistent: the samples pass every test of the model"
            verdict += f", except that {trial.strays}." if trial.n_impossible else "."
        hints = [hint.text for hint in self.hints] if self.faults else []
        return Validation(
            ok=not self.faults and not trial.doubt,
            verdict=verdict,
            shots=int(trial.shots.size),
            impossible=trial.n_impossible,
            log_likelihood_ratio=trial.ratio,
            log_likelihood_ratio_stderr=trial.ratio_stderr,
            indistinguishability=self.estimate.x,
            indistinguishability_stderr=self.estimate.stderr,
            observed_correlators=trial.correlators.observed,
            predicted_correlators=trial.correlators.predicted,
            correlator_stderr=trial.correlators.stderr,
            _notes=(*self.notes, *hints),
            likelihood_shots=trial.n_likelihoods,
        )

    @property
    def _other_faults(self) -> list[Fault]:
        """Those that do not blame x."""
        return [fault for fault in self.faults if X not in fault.blames]

    @property
    def _blames_x(self) -> bool:
        return self._other_faults != self.faults

    def _leave_x_out(self) -> None:
        self.estimate = UNKNOWN
        if CLICKS in self.faults:  # It makes the other tests fail too.
            self.faults = [CLICKS]
        else:
            self.notes.append(f"The indistinguishability is unknown: {CLICKS.text}.")
            self.faults = self._other_faults

    def _listed_fit(self, extra: int) -> ListedFit:
        trial = self._trial
        return ListedFit(trial.statistics, trial.within_totals(extra), trial.selection)

    def _finding(self) -> Finding | None:
        trial, seconds = self._trial, self._seconds
        if trial.compared is None:
            return None
        if (listed := self._listed_fit(_MOST_EXTRA)).fits_in(seconds):
            self._listed = listed
            return listed.finding(self.estimate, seconds)
        shots, prediction = trial.compared
        witness = trial.witness or Witness(trial.statistics, shots, trial.selection, seconds / 2)
        return means.finding(shots, prediction, witness, self.estimate.x, seconds)

    def _put_first(self, found: Finding) -> None:
        if not (explaining := found.faults()):
            if self._blames_x and not found.suffices:
                self.hints.append(_PARTLY_X)
            return
        causes = tuple(cause for cause in found.causes if cause != X)
        named = " and ".join(causes)
        if not found.suffices:
            text = f"Other {named} would explain a part of this, but not all."
            self.hints.append(Fault(text, causes))
            if X not in found.causes and self._other_faults:
                self.faults = self._other_faults
            return
        if not math.isnan(found.estimate.x) and not math.isnan(self.estimate.x):
            note = (
                f"The indistinguishability above allows for the fitted {named}. "
                f"Without them it would be {self.estimate.x:.3f}."
            )
            self.notes.append(f"{note} That would fit about as well." if found.x_would_do else note)
            self.estimate, self._allowed_for = found.estimate, found
        if not self.faults:
            texts = "; ".join(fault.text for fault in explaining)
            self.notes.append(f"The impossible shots may be no strays: {texts}.")
            return
        if X in found.causes:
            explaining.append(better_x(found.estimate))
        self.faults = explaining + self._other_faults

    def _allow_for_g2(self) -> None:
        """Widen the error of x, if it is that for sources without second photons."""
        model, (x, stderr), found = self._trial.statistics.model, self.estimate, self._allowed_for
        has_g2 = not may_lack_g2(model) or (found and G2 in found.causes)
        if has_g2 or not x < 1 - stderr:
            return
        if not model.transfer.can_lose.any():
            if x < 1 - 3 * stderr:
                self.notes.append(IF_LOSSY)
            return
        leeway = (self._listed or self._listed_fit(0)).leeway(x, found, self._seconds)
        if leeway is None and self._blames_x:
            leeway = Leeway(_USUAL_G2, np.array([2 * _USUAL_G2 * x]), 0.0)
        if leeway and (wider := widened(stderr, x, np.clip(x + leeway.shift[0], 0, 1))) > stderr:
            self.estimate = Estimate(x, float(wider))
            self.notes.append(leeway.note())
