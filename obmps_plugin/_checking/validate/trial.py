"""Running the tests of `validate`, and gathering what they find."""

import functools
import math
from collections.abc import Collection

import numpy as np

from ..._base.progress import Progress
from ..._base.types import Array
from ..._counting.conditions import Conditions, certain_photons
from ..._counting.statistics import Statistics
from ..._model.detector import COUNTING
from . import causes, evidence
from .budget import Budget, affordable
from .explanation import OTHER_X, Explanation, better_x
from .likelihood import Estimate, Fit, affordable_share
from .prediction import Prediction
from .report import Validation
from .shots import Shots
from .witness import Witness

# Six tests share a false-alarm rate of 1 in 1000.
_REJECTING = math.log(6 * 1000)
_CONVINCING = math.log(1000)
# Standard errors of a simulated number that are conceded before it counts as evidence.
_MARGIN = 4
# Outcomes that interference forbids come out as rounding, far below this share of a usual one.
_VANISHING = math.log(1e-14)
# With more photons, even possible shots can be that much rarer than others.
_MOST_COMPARED = 30
# Stray counts may make this share of the shots impossible.
_STRAY = 0.01
# The evidence from which a lack of bunching may be no accident.
_MAYBE_CLICKS = 3.0
# The correlators of all shots say more about x than the likelihoods of a smaller share.
_LEAST_FITTED = 0.2
_THRESHOLD = '`detectors="threshold"`'
_CLICKS = f"no shot has two photons in a mode, as with {_THRESHOLD}"
_LESS_BUNCHING = "too few shots have two photons in a mode"
#: What a sentence says if it blames an argument.
_BLAMES = dict.fromkeys(["indistinguishability", "gram"], causes.X) | {
    "efficiency": causes.EFFICIENCY,
    "dark_counts": causes.DARK,
}
_UNIFORM = "uniform noise in some or all shots fits better"
_CLASSICAL = "distinguishable photons fit better"


class Trial:
    """The `shots` against the model of `lab`, within a budget of `operations`."""

    def __init__(
        self, shots: Shots, lab: Statistics, selection: Conditions, operations: float
    ) -> None:
        self._lab, self._selection, self._operations = lab, selection, operations
        self._all, self._budget = shots, Budget.of(operations)
        self._modes = selection.free_modes(lab.model.n_modes)
        self._impossible, self._n_likelihoods = int(shots.size), 0
        self._evidence: dict[str, float] = {}
        self._notes: list[str] = []
        #: Likely causes of a rejection that lie in how the model was set up.
        self._hints: list[str] = []
        self._doubt = "no shot could be compared with the model"
        self._ratio, self._ratio_stderr = math.nan, math.inf
        self._estimate = Estimate(math.nan, math.inf)
        self._correlators = tuple(np.full((3, len(self._modes), len(self._modes)), np.nan))
        #: The shots whose correlators were compared, what with, and their witness if it was used.
        self._judged: tuple[Shots, Prediction] | None = None
        self._witness: Witness | None = None

    def run(self) -> Validation:
        if faults := self._explained_faults():
            verdict = f"Rejected: {'; '.join(faults)}."
        elif self._doubt:
            verdict = f"Cannot tell: {self._doubt}."
        else:
            verdict = "Consistent: the samples pass every test of the model"
            verdict += f", except that {self._stray}." if self._impossible else "."
        observed, predicted, stderr = self._correlators
        return Validation(
            not faults and not self._doubt,
            verdict,
            int(self._all.size),
            self._impossible,
            self._ratio,
            self._ratio_stderr,
            *self._estimate,
            observed,
            predicted,
            stderr,
            tuple(self._notes + (self._hints if faults else [])),
            self._n_likelihoods,
        )

    def weighed(self) -> "Trial":
        """With the tests run, for `is_belied` and `may_be_clicks`."""
        with Progress("Validating", sum(self._budget)) as progress:
            self._test(progress)
        return self

    def is_belied(self, evidence: float) -> bool:
        """Whether some test has more than this `evidence`, or the detectors are plainly others."""
        lacks_bunching = not {_CLICKS, _LESS_BUNCHING}.isdisjoint(self._faults())
        return lacks_bunching or max(self._evidence.values(), default=0) > evidence

    @property
    def may_be_clicks(self) -> bool:
        """Whether click detectors may be why no photons bunch. The shots then give no x."""
        return self._evidence.get(_CLICKS, 0) > _MAYBE_CLICKS

    def cause(self, fitted: Collection[str]) -> str:
        """Why the model is rejected, if it is. Its `fitted` arguments do not get the blame."""
        blames = [blame for name, blame in _BLAMES.items() if name in fitted]
        faults, hints = (
            [text for text in texts if not any(blame in text for blame in blames)]
            for texts in (self._explained_faults(), self._hints)
        )
        if _LESS_BUNCHING in faults:
            hints.append("Check the `detectors`.")
        return " ".join([f"Against it: {'; '.join(faults)}.", *hints]) if faults else ""

    def _explained_faults(self) -> list[str]:
        """Runs the tests. The likely causes come first, and the estimate of x allows for them."""
        with Progress("Validating", sum(self._budget)) as progress:
            self._test(progress)
            if self.may_be_clicks:
                return self._without_x(self._faults())
            explanation = Explanation(
                self._lab,
                self._all,
                self._selection,
                self._totals,
                self._budget.causes,
                self._faults(),
                self._estimate,
                self._notes,
                self._hints,
            )
            if self._judged and (explanation.faults or self._impossible):
                explanation.look_for_causes(*self._judged, self._witness, _REJECTING)
            explanation.allow_for_g2()
        self._estimate = explanation.estimate
        return explanation.faults

    def _without_x(self, faults: list[str]) -> list[str]:
        self._estimate = Estimate(math.nan, math.inf)
        if _CLICKS in faults:  # It makes the other tests fail too.
            return [_CLICKS]
        self._notes.append(f"The indistinguishability is unknown: {_CLICKS}.")
        return [fault for fault in faults if not fault.startswith(OTHER_X)]

    @functools.cached_property
    def _has_only_clicks(self) -> bool:
        """Whether no shot has a reading above 1, though the model's detectors can give one."""
        highest = self._lab.model.detectors.highest[self._modes]
        return bool(self._all.patterns[:, self._modes].max() < 2 <= highest.max())

    @property
    def _stray(self) -> str:
        return f"{self._impossible} of {self._all.size:.0f} shots are impossible"

    def _faults(self) -> list[str]:
        faults = [fault for fault, weight in self._evidence.items() if weight > _REJECTING]
        is_beyond_strays = self._impossible > _STRAY * self._all.size
        return [f"{self._stray} in this model"] * is_beyond_strays + faults

    @property
    def _totals(self) -> tuple[int, float]:
        """The lowest and the highest that the model can give."""
        model = self._lab.model
        detectors, fewest = model.detectors, certain_photons(model)
        most = detectors.most_total(model.sources.most_photons)
        if detectors.kinds != (COUNTING,):
            fewest = min(fewest, 1) * all(kind._matrix is None for kind in detectors.kinds)
        return fewest, math.inf if detectors.has_dark_counts else most

    def _test(self, progress: Progress) -> None:
        lab, shots, (fewest, most) = self._lab, self._all, self._totals
        if short := shots.weights[shots.totals < fewest].sum():
            self._hints.append(
                f"{short:.0f} shots have lost photons that the model cannot lose: "
                "give it a `transmission` or an `efficiency`"
                + (f", or {_THRESHOLD}." if self._has_only_clicks else ".")
            )
        shots = shots.part((shots.totals >= fewest) & (shots.totals <= most))
        if not shots.size:
            return
        distinguishable = lab.of(lab.model.without_interference())
        chosen, seconds = affordable(shots, [lab, distinguishable], self._budget.likelihoods)
        self._n_likelihoods = int(chosen.sum())
        others = Shots(shots.patterns, shots.weights - chosen).part(shots.weights > chosen)
        events = Shots(shots.patterns, chosen).part(chosen > 0)
        if others.size:
            self._notes.append(_on_the_budget(self._operations, events))
        classical = distinguishable.log_probabilities(events.patterns).run()
        # What distinguishable photons cannot do, no photons can.
        events, classical = events.part(classical > -np.inf), classical[classical > -np.inf]
        if not events.size + others.size:
            return
        # The dear likelihoods come total by total, so that the progress bar moves.
        given, parts = np.zeros(len(classical)), events.totals * bool(others.size)
        for part in np.unique(parts):
            given[parts == part] = lab.log_probabilities(events.patterns[parts == part]).run()
            progress.advance(self._budget.likelihoods / len(np.unique(parts)))
        seconds = max(seconds, 1e-9) if events.size else 0
        prediction = Prediction(
            lab,
            distinguishable,
            events.joined(others),
            self._selection,
            self._budget.simulation,
            seconds,
        )
        progress.advance(self._budget.simulation)
        self._judge(events, others, given, classical, prediction)
        progress.advance(self._budget.fit)

    def _judge(
        self, events: Shots, others: Shots, given: Array, classical: Array, prediction: Prediction
    ) -> None:
        """The `events` have the log-probabilities `given` and `classical`. `others` have none."""
        outside = events.totals - sum(self._selection.herald.values())
        uniform = evidence.log_uniform(outside, self._lab.model.detectors.highest[self._modes])
        # A matrix may hold rounding in place of zeros, which distinguishable photons show too.
        usual = uniform + prediction.classical[events.totals]
        reached = np.maximum(given, classical) > _VANISHING + usual
        possible = reached & (given > _VANISHING + classical)
        if self._lab.model.sources.most_photons > _MOST_COMPARED:
            reached = possible = given > -np.inf
        shots = events.part(possible).joined(others)
        self._impossible -= int(shots.size)
        known = prediction.known[events.totals] & np.isfinite(prediction.given[events.totals])
        if not prediction.exact:
            self._notes.append(
                f"The predictions rest on {prediction.reference.size:.0f} simulated shots, "
                "whose error is included."
            )
        shots = shots.part(prediction.known[shots.totals])
        if rare := self._all.size - self._impossible - shots.size:
            self._notes.append(
                f"{rare:.0f} shots are left out: the model gives their totals too rarely."
            )
        if shots.size:
            self._judged = shots, prediction
            self._compare_correlators(shots, prediction)
        if (judged := possible & known).any():
            logs = given[judged], classical[judged], uniform[judged]
            self._compare_likelihoods(events.part(judged), prediction, *logs)
        if (fitted := reached & known).any() and not others.size:
            share = affordable_share(prediction, events.part(fitted), self._budget.fit)
        else:
            share = 0.0
        if share >= _LEAST_FITTED:
            fit = Fit(prediction, events.part(fitted), given[fitted], classical[fitted], share)
            if share < 1:
                self._notes.append(
                    f"To save time, the indistinguishability rests on {fit.weights.sum():.0f} "
                    "of the shots, chosen at random."
                )
            self._fit(fit, possible[fitted])
        elif shots.size:
            self._by_witness(shots, prediction)
        if rare > self._all.size / 2:
            self._doubt = "most shots have totals that the model gives too rarely to simulate"

    def _compare_correlators(self, shots: Shots, prediction: Prediction) -> None:
        found, modes = evidence.correlators(shots, prediction), self._modes
        self._correlators = tuple(array[np.ix_(modes, modes)] for array in found[:3])
        bunching = _CLICKS if self._has_only_clicks else _LESS_BUNCHING
        self._evidence = {
            _CLASSICAL: -math.inf,
            _UNIFORM: -math.inf,
            "the correlators differ from the predicted ones": found.evidence,
            bunching: evidence.for_less_bunching(shots, prediction, modes),
        }
        self._doubt = "these shots are too few to tell the model from distinguishable photons"

    def _compare_likelihoods(
        self, shots: Shots, prediction: Prediction, given: Array, classical: Array, uniform: Array
    ) -> None:
        given = given - prediction.given[shots.totals]
        terms = given - (classical - prediction.classical[shots.totals])
        sizes = shots.per_total(prediction.length)
        averages = np.bincount(shots.totals, shots.weights * terms, len(sizes)) / sizes.clip(1)
        # A total that was seen once shows no scatter, so its term stands in for it.
        centred = terms - np.where(sizes > 1, averages, 0)[shots.totals]
        scatter = shots.weights * (sizes / (sizes - 1).clip(1))[shots.totals] @ centred**2
        errors = np.hypot(prediction.given_error, prediction.classical_error)
        noise = float(np.linalg.norm(sizes * errors))
        self._ratio = float(shots.weights @ terms)
        self._ratio_stderr = math.sqrt(scatter + noise**2)

        generous = given + _MARGIN * prediction.given_error[shots.totals]
        self._evidence |= {
            _CLASSICAL: -self._ratio - _MARGIN * noise,
            _UNIFORM: evidence.for_uniform(shots, generous, uniform),
            "the patterns' frequencies differ": evidence.for_other_frequencies(shots, generous),
        }
        if self._ratio < _CONVINCING:
            return
        if self._ratio - _MARGIN * noise < _CONVINCING:
            self._doubt = "the model's lead is within the error of its simulated click totals"
        elif shots.weights @ (uniform - generous) > 1:
            self._doubt = "these shots are too few to tell the model from uniform noise"
        else:
            self._doubt = ""

    # The indistinguishability.

    @property
    def _interferes(self) -> bool:
        kinds = self._lab.model.kinds
        return len(kinds.overlaps.linked()) < len(kinds.counts)

    def _blame_x(self, gain: float) -> None:
        if gain <= _REJECTING:
            return
        # A wrong x flattens the distribution as noise does, so name the better explanation.
        if self._evidence.get(_UNIFORM, math.inf) < gain:
            del self._evidence[_UNIFORM]
        self._evidence = {better_x(self._estimate): gain, **self._evidence}

    def _fit(self, fit: Fit, possible: Array) -> None:
        # Suppressed outcomes say the most about x, but a few stray ones must not reject the model.
        self._estimate, weights = fit.estimate(fit.weights), fit.weights * possible
        if math.isnan(self._estimate.x):
            if abs(self._ratio) > 1e-6 * weights.sum():  # A lone source has no x, but interferes.
                return
            self._doubt = (
                "given the number of photons detected, no shot depends on interference, "
                "so distinguishable photons would show the same"
            )
            return

        def lead(x: float | None, other: float | None) -> float:
            gap = fit.log_likelihood(x, weights) - fit.log_likelihood(other, weights)
            return gap - _MARGIN * fit.noise(x, other, weights)

        best = self._estimate.x if possible.all() else fit.estimate(weights).x
        if not math.isnan(best):
            self._blame_x(lead(best, None))
        if not self._interferes:
            few = "these shots are too few to tell the model from identical photons"
            self._doubt = "" if lead(None, 1.0) >= _CONVINCING else few

    def _by_witness(self, shots: Shots, prediction: Prediction) -> None:
        self._witness = witness = Witness(self._lab, shots, self._selection, self._budget.fit)
        self._estimate, left = witness.estimate()
        if math.isnan(self._estimate.x):
            return
        self._notes.append("The indistinguishability comes from the correlators of all shots.")
        against = witness.misfit(prediction.reference, prediction.exact)
        classical, identical = (witness.misfit(witness.at_nodes[end]) for end in (0, -1))
        if self._interferes:
            self._evidence[_CLASSICAL] = max(self._evidence[_CLASSICAL], against - classical)
        else:
            self._doubt = "these shots are too few to tell the model from identical photons"
        if (classical if self._interferes else identical) - against >= _CONVINCING:
            self._doubt = ""
        self._blame_x(against - left)


def _on_the_budget(operations: float, events: Shots) -> str:
    budget = f"The budget of {operations:.3g} operations pays for"
    if not events.size:
        return f"{budget} no shot's likelihood. The correlators use all shots."
    return (
        f"{budget} the likelihoods of {events.size:.0f} shots, with totals of up to "
        f"{events.totals.max()}. The correlators use all shots."
    )
