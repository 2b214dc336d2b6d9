"""Running the tests of `validate`, and gathering what they find."""

import functools
import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..._base import matrices
from ..._base.accuracy import VANISHED
from ..._base.errors import TooLargeError
from ..._base.progress import Progress
from ..._base.types import Array
from ..._counting.conditions import Conditions, certain_photons
from ..._counting.statistics import Statistics
from ..._model.detector import COUNTING
from ..shots import Shots
from . import evidence
from .budget import TimeBudget, affordable
from .causes import Fault, better_x
from .evidence import REJECTING, Correlators
from .likelihood import UNKNOWN, LikelihoodOfX, affordable_share
from .prediction import Prediction, is_small
from .simulation import is_affordable
from .witness import Witness

_CONVINCING = math.log(1000)
# Standard errors of a simulated number that are conceded before it counts as evidence.
_MARGIN = 4
# With more photons, even possible shots can be as much rarer than others as those that `VANISHED`.
_MOST_COMPARED = 30
# Stray counts may make this share of the shots impossible.
_STRAY = 0.01
# The evidence from which a lack of bunching may be no accident.
_MAYBE_CLICKS = 3.0
# The correlators of all shots say more about x than the likelihoods of a smaller share.
_LEAST_FITTED = 0.2

_THRESHOLD = '`detectors="threshold"`'
CLICKS = Fault(f"no shot has two photons in a mode, as with {_THRESHOLD}")
LESS_BUNCHING = Fault("too few shots have two photons in a mode")
_UNIFORM = Fault("uniform noise in some or all shots fits better")
_CLASSICAL = Fault("distinguishable photons fit better")
_CORRELATORS = Fault("the correlators differ from the predicted ones")
_FREQUENCIES = Fault("the patterns' frequencies differ")
TOTALS = Fault("the totals of the shots differ from the predicted ones")
_TOO_FEW = "these shots are too few to tell the model from"


@contextmanager
def tried(
    shots: Shots, statistics: Statistics, selection: Conditions, operations: float
) -> Iterator["Trial"]:
    """A `Trial` with its tests run. The progress bar stays while the caller looks for causes."""
    trial = Trial(shots, statistics, selection, operations)
    with Progress("Validating", sum(trial.budget)) as progress:
        trial.run_tests(progress)
        yield trial


class Trial:
    """The `shots` against the model of `statistics`, within a budget of `operations`.

    Attributes
    ----------
    evidence : dict
        That of each test, by the fault that it would show.
    doubt : str
        Why the shots do not speak for the model, or "" if they do.
    ratio, ratio_stderr : float
        The log-likelihood ratio against distinguishable photons.
    notes, hints : list
        For the report. The hints are likely causes of a rejection, and are shown only with one.
    compared : (Shots, Prediction) or None
        The shots whose correlators were compared, and what with.
    """

    def __init__(
        self, shots: Shots, statistics: Statistics, selection: Conditions, operations: float
    ) -> None:
        self.shots, self.statistics, self.selection = shots, statistics, selection
        self._operations, self.budget = operations, TimeBudget.of(operations)
        self._modes = selection.free_modes(statistics.model.n_modes)
        self._never_bunch = shots.never_bunch(statistics.model, self._modes)
        self.n_impossible, self.n_likelihoods = int(shots.size), 0
        self.evidence: dict[Fault, float] = {}
        self.doubt = "no shot could be compared with the model"
        self.ratio, self.ratio_stderr, self.estimate = math.nan, math.inf, UNKNOWN
        self.correlators = Correlators(*np.full((3, len(self._modes), len(self._modes)), np.nan))
        self.notes: list[str] = []
        self.hints: list[Fault] = []
        self.compared: tuple[Shots, Prediction] | None = None
        self.witness: Witness | None = None

    def faults(self) -> list[Fault]:
        """Those that reject the model."""
        faults = [fault for fault, weight in self.evidence.items() if weight > REJECTING]
        if self.n_impossible > _STRAY * self.shots.size:
            return [Fault(f"{self.strays} in this model"), *faults]
        return faults

    @property
    def may_be_clicks(self) -> bool:
        """Whether click detectors may be why no photons bunch. The shots then give no x."""
        return self.evidence.get(CLICKS, 0) > _MAYBE_CLICKS

    @property
    def strays(self) -> str:
        return f"{self.n_impossible} of {self.shots.size:.0f} shots are impossible"

    def within_totals(self, extra: int = 0) -> Shots:
        """The shots whose totals the model can give, if it had some `extra` photons."""
        model, totals = self.statistics.model, self.shots.totals
        most = model.detectors.most_total(model.sources.most_photons)
        is_not_too_high = model.detectors.has_dark_counts | (totals <= most + extra)
        if model.is_gaussian:  # Its totals end where the rest is negligible beside the lowest seen.
            heralded = sum(self.selection.herald.values())
            from_there = Conditions(self.selection.herald, int(totals.min()) - heralded)
            is_not_too_high = totals <= self.statistics.listing(from_there).highest + heralded
        return self.shots.part((totals >= self._lowest_total) & is_not_too_high)

    @functools.cached_property
    def _lowest_total(self) -> int:
        model = self.statistics.model
        if model.detectors.kinds == (COUNTING,):
            return certain_photons(model)
        # Several photons may give one click, and a detector with a response table none at all.
        may_miss = any(kind._matrix is not None for kind in model.detectors.kinds)
        return 0 if may_miss else min(certain_photons(model), 1)

    def run_tests(self, progress: Progress) -> None:
        statistics, budget = self.statistics, self.budget
        if short := self.shots.weights[self.shots.totals < self._lowest_total].sum():
            text = (
                f"{short:.0f} shots have lost photons that the model cannot lose: "
                "give it a `transmission` or an `efficiency`"
            )
            self.hints.append(
                Fault(f"{text}, or {_THRESHOLD}." if self._never_bunch else f"{text}.")
            )
        if not (shots := self.within_totals()).size:
            return
        distinguishable = statistics.of(statistics.model.without_interference())
        seconds = budget.likelihoods
        if statistics.model.is_gaussian and not is_small(statistics, shots, self.selection):
            self._require_a_simulation(shots)
            # Likelihoods need the totals of the rival, which may have to be simulated too.
            seconds *= is_affordable(distinguishable, shots, self.selection, budget.simulation)
        chosen, seconds = affordable(shots, [statistics, distinguishable], seconds)
        self.n_likelihoods = int(chosen.sum())
        others = Shots(shots.patterns, shots.weights - chosen).part(shots.weights > chosen)
        events = Shots(shots.patterns, chosen).part(chosen > 0)
        if others.size:
            self.notes.append(_on_the_budget(self._operations, events))
        classical = distinguishable.log_probabilities(events.patterns).run()
        # What distinguishable photons cannot do, no photons can.
        events, classical = events.part(classical > -np.inf), classical[classical > -np.inf]
        if not events.size + others.size:
            return
        # Likelihoods that fill the budget come total by total, so that the progress bar moves.
        given = np.zeros(len(classical))
        parts = events.totals if others.size else np.zeros_like(events.totals)
        for part in np.unique(parts):
            rows = parts == part
            given[rows] = statistics.log_probabilities(events.patterns[rows]).run()
            progress.advance(budget.likelihoods / len(np.unique(parts)))
        prediction = Prediction(
            statistics,
            distinguishable,
            events.joined(others),
            self.selection,
            budget.simulation,
            likelihood_seconds=seconds if events.size else None,
        )
        progress.advance(budget.simulation)
        self._judge(events, others, given, classical, prediction)
        progress.advance(budget.fit)

    def _require_a_simulation(self, shots: Shots) -> None:
        """Even the shortest simulation of bright light could take days."""
        if not is_affordable(self.statistics, shots, self.selection, sum(self.budget) / 3):
            raise TooLargeError(
                f"The `budget` of {self._operations:.3g} operations does not pay for simulated "
                "shots of this Gaussian light, which `validate` compares with. Raise it, or "
                "compare your means and correlators with `Experiment.moments`."
            )

    def _judge(
        self, events: Shots, others: Shots, given: Array, classical: Array, prediction: Prediction
    ) -> None:
        """The `events` have the log-probabilities `given` and `classical`. `others` have none."""
        model, outside = self.statistics.model, events.totals - sum(self.selection.herald.values())
        uniform = evidence.log_uniform(outside, model.detectors.highest[self._modes])
        most = events.totals.max(initial=0) if model.is_gaussian else model.sources.most_photons
        if most > _MOST_COMPARED:
            is_reached = is_possible = given > -np.inf
        else:
            # A matrix may hold rounding in place of zeros, which distinguishable photons show too.
            usual = uniform + prediction.classical[events.totals]
            is_reached = np.maximum(given, classical) > math.log(VANISHED) + usual
            is_possible = is_reached & (given > math.log(VANISHED) + classical)
        shots = events.part(is_possible).joined(others)
        self.n_impossible -= int(shots.size)
        if not prediction.exact:
            self.notes.append(
                f"The predictions rest on {prediction.reference.size:.0f} simulated shots, "
                "whose error is included."
            )
        possible, shots = shots, shots.part(prediction.known[shots.totals])
        if rare := self.shots.size - self.n_impossible - shots.size:
            self.notes.append(
                f"{rare:.0f} shots are left out: the model gives their totals too rarely."
            )
        if shots.size:
            self._compare_correlators(shots, prediction)
        if model.is_gaussian:  # A few shots with totals that are too rare may be strays.
            self._compare_totals(possible if rare > _STRAY * possible.size else shots, prediction)
        is_known = prediction.known[events.totals] & np.isfinite(prediction.given[events.totals])
        if (judged := is_possible & is_known).any():
            logs = given[judged], classical[judged], uniform[judged]
            self._compare_likelihoods(events.part(judged), prediction, *logs)

        fitted, share = is_reached & is_known, 0.0
        if fitted.any() and not others.size:
            share = affordable_share(prediction, events.part(fitted), self.budget.fit)
        if share >= _LEAST_FITTED:
            of_x = LikelihoodOfX(
                prediction, events.part(fitted), given[fitted], classical[fitted], share
            )
            if share < 1:
                self.notes.append(
                    f"To save time, the indistinguishability rests on {of_x.weights.sum():.0f} "
                    "of the shots, chosen at random."
                )
            self._x_by_likelihood(of_x, is_possible[fitted])
        elif shots.size and not self._has_only_noise_as_rival:
            self._x_by_witness(shots, prediction)
        if rare > self.shots.size / 2:
            self.doubt = "most shots have totals that the model gives too rarely to simulate"

    def _compare_correlators(self, shots: Shots, prediction: Prediction) -> None:
        self.compared = shots, prediction
        self.correlators, against = evidence.correlators(shots, prediction, self._modes)
        bunching = CLICKS if self._never_bunch else LESS_BUNCHING
        self.evidence = {  # In the order in which a verdict names them.
            _CLASSICAL: -math.inf,
            _UNIFORM: -math.inf,
            _CORRELATORS: against,
            bunching: evidence.for_less_bunching(shots, prediction, self._modes),
        }
        self.doubt = f"{_TOO_FEW} distinguishable photons"

    def _compare_totals(self, shots: Shots, prediction: Prediction) -> None:
        """Given its total, a shot says little of the squeezing, and without loss often nothing."""
        # This test and that of the correlators halve one share of the false alarms.
        against = evidence.for_other_totals(shots, prediction)
        self.evidence = {TOTALS: against - math.log(2), **self.evidence}
        if _CORRELATORS in self.evidence:
            self.evidence[_CORRELATORS] -= math.log(2)

    @functools.cached_property
    def _has_only_noise_as_rival(self) -> bool:
        """No two arms of Gaussian light meet, as when a covariance is that of the output."""
        model = self.statistics.model
        return model.is_gaussian and matrices.column_counts(model.transfer.columns.T).max() < 2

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
        self.ratio = float(shots.weights @ terms)
        self.ratio_stderr = math.sqrt(scatter + noise**2)

        generous = given + _MARGIN * prediction.given_error[shots.totals]
        self.evidence |= {
            _CLASSICAL: -self.ratio - _MARGIN * noise,
            _UNIFORM: evidence.for_uniform(shots, generous, uniform),
            _FREQUENCIES: evidence.for_other_frequencies(shots, generous),
        }
        over_noise = shots.weights @ (generous - uniform)
        if self._has_only_noise_as_rival:  # It has uniform totals too.
            logs = prediction.given[sizes > 0]
            over_noise += sizes[sizes > 0] @ (logs - np.logaddexp.reduce(logs) + np.log(len(logs)))
            self.doubt = f"{_TOO_FEW} uniform noise" if over_noise < _CONVINCING else ""
        elif self.ratio < _CONVINCING:
            return
        elif self.ratio - _MARGIN * noise < _CONVINCING:
            self.doubt = "the model's lead is within the error of its simulated click totals"
        else:
            self.doubt = f"{_TOO_FEW} uniform noise" if over_noise < -1 else ""

    # The indistinguishability.

    @property
    def _interferes(self) -> bool:
        kinds = self.statistics.model.kinds
        return len(kinds.overlaps.linked()) < len(kinds.counts)

    def _blame_x(self, gain: float) -> None:
        if gain <= REJECTING:
            return
        # A wrong x flattens the distribution as noise does, so name the better explanation.
        if self.evidence.get(_UNIFORM, math.inf) < gain:
            del self.evidence[_UNIFORM]
        self.evidence = {better_x(self.estimate): gain, **self.evidence}

    def _x_by_likelihood(self, of_x: LikelihoodOfX, is_possible: Array) -> None:
        # Suppressed outcomes say the most about x, but a few stray ones must not reject the model.
        self.estimate, weights = of_x.estimate(of_x.weights), np.where(is_possible, of_x.weights, 0)
        if math.isnan(self.estimate.x):
            if abs(self.ratio) > 1e-6 * weights.sum():  # A lone source has no x, but interferes.
                return
            self.doubt = (
                "given the number of photons detected, no shot depends on interference, "
                "so distinguishable photons would show the same"
            )
            return

        def lead(x: float | None, other: float | None) -> float:
            gap = of_x.log_likelihood(x, weights) - of_x.log_likelihood(other, weights)
            return gap - _MARGIN * of_x.noise(x, other, weights)

        best = self.estimate.x if is_possible.all() else of_x.estimate(weights).x
        if not math.isnan(best):
            self._blame_x(lead(best, None))
        if not self._interferes:
            self.doubt = "" if lead(None, 1.0) >= _CONVINCING else f"{_TOO_FEW} identical photons"

    def _x_by_witness(self, shots: Shots, prediction: Prediction) -> None:
        self.witness = witness = Witness(self.statistics, shots, self.selection, self.budget.fit)
        self.estimate, left = witness.estimate()
        if math.isnan(self.estimate.x):
            return
        self.notes.append("The indistinguishability comes from the correlators of all shots.")
        against = witness.misfit(prediction.reference, prediction.exact)
        classical, identical = (witness.misfit(witness.at_nodes[end]) for end in (0, -1))
        if self._interferes:
            self.evidence[_CLASSICAL] = max(self.evidence[_CLASSICAL], against - classical)
        else:
            self.doubt = f"{_TOO_FEW} identical photons"
        if (classical if self._interferes else identical) - against >= _CONVINCING:
            self.doubt = ""
        self._blame_x(against - left)


def _on_the_budget(operations: float, events: Shots) -> str:
    budget = f"The budget of {operations:.3g} operations pays for"
    if not events.size:
        return f"{budget} no shot's likelihood. The correlators use all shots."
    return (
        f"{budget} the likelihoods of {events.size:.0f} shots, with totals of up to "
        f"{events.totals.max()}. The correlators use all shots."
    )
