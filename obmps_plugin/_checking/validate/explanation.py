"""Putting a rejection down to its causes, and making the estimate of x allow for them."""

import dataclasses
import math

import numpy as np

from ..._counting.conditions import Conditions
from ..._counting.statistics import Statistics
from ..second_photons import IF_LOSSY, Leeway, widened
from . import causes, means
from .causes import Finding
from .likelihood import Estimate
from .listed_fit import ListedFit
from .prediction import Prediction
from .shots import Shots
from .witness import Witness

OTHER_X = "an indistinguishability of"
PARTLY_X = "That indistinguishability explains a part of this, but not all."
# Where a g2 is too dear to fit, one up to this is allowed for. It lowers x by about twice itself.
_USUAL_G2 = 0.05
# Dark counts and second photons are tried for shots that pass the highest total by up to this.
_MOST_EXTRA = 3


def better_x(estimate: Estimate) -> str:
    return f"{OTHER_X} {estimate.x:.3f} fits better"


@dataclasses.dataclass
class Explanation:
    """What the tests have found, which its methods rewrite within so many `seconds`.

    Attributes
    ----------
    totals
        The lowest and the highest that the model can give.
    notes, hints
        For the report. The hints are shown only with a rejection.
    """

    lab: Statistics
    shots: Shots
    selection: Conditions
    totals: tuple[int, float]
    seconds: float
    faults: list[str]
    estimate: Estimate
    notes: list[str]
    hints: list[str]
    #: The causes for which the `estimate` allows, and what has found them in a listed distribution.
    _allowed_for: Finding | None = None
    _listed: ListedFit | None = None

    def _listed_fit(self, extra: int) -> ListedFit:
        (fewest, most), totals = self.totals, self.shots.totals
        shots = self.shots.part((totals >= fewest) & (totals <= most + extra))
        return ListedFit(self.lab, shots, self.selection)

    def look_for_causes(
        self, judged: Shots, prediction: Prediction, witness: Witness | None, rejecting: float
    ) -> None:
        """The `judged` shots are those whose correlators were held against the `prediction`."""
        found: Finding | None
        if (listed := self._listed_fit(_MOST_EXTRA)).fits_in(self.seconds):
            self._listed, found = listed, listed.finding(self.estimate, rejecting, self.seconds)
        else:
            witness = witness or Witness(self.lab, judged, self.selection, self.seconds / 2)
            x = self.estimate.x
            found = means.finding(judged, prediction, witness, x, self.seconds, rejecting)
        if found is not None:
            self._put_first(found)

    @property
    def _blames_x(self) -> bool:
        return any(fault.startswith(OTHER_X) for fault in self.faults)

    def _put_first(self, found: Finding) -> None:
        if not (sentences := found.sentences()):
            if self._blames_x and not found.suffices:
                self.hints.append(PARTLY_X)
            return
        named = " and ".join(cause for cause in found.causes if cause != causes.X)
        rest = [fault for fault in self.faults if not fault.startswith(OTHER_X)]
        if not found.suffices:
            self.hints.append(f"Other {named} would explain a part of this, but not all.")
            self.faults = self.faults if causes.X in found.causes or not rest else rest
            return
        if not math.isnan(found.estimate.x) and not math.isnan(self.estimate.x):
            self.notes.append(
                f"The indistinguishability above allows for the fitted {named}. "
                f"Without them it would be {self.estimate.x:.3f}."
                + " That would fit about as well."
                * found.x_would_do
            )
            self.estimate, self._allowed_for = found.estimate, found
        if self.faults:
            self.faults = sentences + [better_x(found.estimate)] * (causes.X in found.causes) + rest
        else:
            self.notes.append(f"The impossible shots may be no strays: {'; '.join(sentences)}.")

    def allow_for_g2(self) -> None:
        """Widen the error of x, if it is that for sources without second photons."""
        model, (x, stderr), found = self.lab.model, self.estimate, self._allowed_for
        has_g2 = not causes.may_lack_g2(model) or (found and causes.G2 in found.causes)
        if has_g2 or not x < 1 - stderr:
            return
        if not model.transfer.can_lose.any():
            self.notes += [IF_LOSSY] * bool(x < 1 - 3 * stderr)
            return
        leeway = (self._listed or self._listed_fit(0)).leeway(x, found, self.seconds)
        if leeway is None and self._blames_x:
            leeway = Leeway(_USUAL_G2, np.array([2 * _USUAL_G2 * x]), 0.0)
        if leeway and (wider := widened(stderr, x, np.clip(x + leeway.shift[0], 0, 1))) > stderr:
            self.estimate = Estimate(x, float(wider))
            self.notes.append(leeway.note())
