"""`validate`: whether samples come from a given experiment."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._base.errors import one_warning
from ..._base.types import Array
from ..._counting import queries
from ..._counting.experiment import Experiment, statistics_of
from ..._counting.statistics import Statistics
from . import evidence
from .likelihood import Estimate, Fit
from .prediction import Prediction
from .report import Validation
from .shots import Shots, checked_shots

# Five tests share a false-alarm rate of 1 in 1000.
_REJECTING = math.log(5 * 1000)
_CONVINCING = math.log(1000)
# Standard errors of a simulated number that are conceded before it counts as evidence.
_MARGIN = 4
# Outcomes that interference forbids come out as rounding, far below this share of a usual one.
_VANISHING = math.log(1e-14)
# Stray counts may make this share of the shots impossible.
_STRAY = 0.01
# With this much bunching expected, to see none is no accident.
_BUNCHED = 30
_NO_BUNCHING = (
    "No shot has two photons in a mode, which biases the numbers above. "
    'For coincidences of click detectors, set `detectors` to "threshold".'
)
_UNIFORM = "uniform noise in some or all shots fits better"


def validate(
    samples: Any,
    experiment: Experiment,
    *,
    counts: ArrayLike | None = None,
    herald: Mapping[int, int] | None = None,
) -> Validation:
    """Test whether samples come from `experiment`, and estimate their indistinguishability.

    Everything is conditioned on the number of photons, or clicks, in each shot. Samples may
    therefore be selected by that number and by `herald`, but by nothing else, and the overall loss
    is not tested.

    Parameters
    ----------
    samples : array_like of int, or {pattern: count}
        A pattern per row, of all the output modes but the heralded ones.
    experiment : Experiment
        The model, with its loss, detectors and indistinguishability.
    counts : array_like of int, optional
        How often each row was seen. By default, once.
    herald : {mode: count}, optional
        The readings that selected the samples, as in `Experiment.sample`. The samples leave these
        modes out, and everything is conditioned on the heralds too.

    Returns
    -------
    report
        It prints a summary, draws the correlators with ``plot(ax=None)``, and has:

        ``ok``, ``verdict``
            The verdict begins with "Consistent", "Rejected" or "Cannot tell". Only the first is ok.
        ``shots``, ``impossible``
            How many shots there are, and how many of them the model forbids. Those stay out of
            the ratio and the correlators, and reject the model only if they are over 1%.
        ``log_likelihood_ratio``, ``log_likelihood_ratio_stderr``
            Against distinguishable photons: a natural logarithm, summed over the shots. A positive
            one favours the model.
        ``indistinguishability``, ``indistinguishability_stderr``
            The likeliest value with the rest of the model fixed. NaN if the shots cannot show it.
        ``observed_correlators``, ``predicted_correlators``, ``correlator_stderr``
            ⟨n_a n_b⟩ for all unheralded modes a and b, and the standard error of the difference.

    Notes
    -----
    The model is tested against distinguishable photons, another indistinguishability and uniform
    noise, and on its correlators and the frequencies of its patterns. True samples are rejected
    less than once in 1000 runs. To be ok, they must also favour the model over distinguishable
    photons by 1000 to 1 (or over identical ones, if the model's are distinguishable).

    Where the whole distribution is too large, seeded samples of the model stand in for it, and the
    errors include theirs. From about ten photons, the indistinguishability is fitted to a random
    part of the shots. The printed report says when either happens.

    Examples
    --------
    >>> from scipy.stats import unitary_group
    >>> matrix = unitary_group.rvs(5, random_state=1)
    >>> chip = Experiment(matrix, [1, 1, 1, 0, 0], indistinguishability=0.8)
    >>> samples = chip.sample(5000, seed=1)
    >>> validate(samples, chip).ok
    True
    >>> report = validate(samples, Experiment(matrix, [1, 1, 1, 0, 0]))
    >>> report.ok, round(report.indistinguishability, 1)
    (False, 0.8)
    >>> validate(chip.sample(5000, seed=1, herald={0: 1}), chip, herald={0: 1}).ok
    True
    """
    if not isinstance(experiment, Experiment):
        raise TypeError(
            f"`experiment` must be an Experiment, not {type(experiment).__name__}: "
            "use `ob.Experiment(matrix, photons)`, or `circuit.experiment()`"
        )
    if isinstance(samples, tuple) and getattr(samples, "_fields", ()) == ("patterns", "counts"):
        raise TypeError(
            "`samples` is the pair that `load_samples` gives: "
            "call `validate(patterns, experiment, counts=counts)`"
        )
    lab = statistics_of(experiment)
    herald = queries.conditions(lab, herald).herald
    if herald and len(herald) == experiment.n_modes:
        raise ValueError("`herald` leaves no mode to test")
    _check_leaves_out(samples, herald, experiment.n_modes)
    shots = checked_shots(samples, counts, lab.model, herald)
    with one_warning("of the probabilities behind this report"):
        return _Trial(shots, lab, herald).report()


def _check_leaves_out(samples: Any, herald: dict[int, int], n_modes: int) -> None:
    is_rows = isinstance(samples, list | tuple) or getattr(samples, "ndim", 0) == 2
    first = np.asarray(samples[:1]) if herald and is_rows else np.empty(0)
    if first.ndim == 2 and first.shape[1] != n_modes - len(herald):
        raise ValueError(
            f"`samples` has rows of {first.shape[1]} entries, but `herald` leaves "
            f"{n_modes - len(herald)} of the {n_modes} output modes: leave the heralded modes out"
        )


class _Trial:
    """Runs the tests, and gathers what they find."""

    def __init__(self, shots: Shots, lab: Statistics, herald: dict[int, int]) -> None:
        self.lab, self.shots = lab, int(shots.size)
        self.modes = [mode for mode in range(lab.model.n_modes) if mode not in herald]
        self.impossible = self.shots
        self.evidence: dict[str, float] = {}
        self.notes: list[str] = []
        #: Likely causes of a rejection that lie in how the model was set up.
        self.hints: list[str] = []
        self.doubt = "no shot could be compared with the model"
        self.ratio, self.ratio_stderr = math.nan, math.inf
        self.estimate = Estimate(math.nan, math.inf)
        self.correlators = tuple(np.full((3, len(self.modes), len(self.modes)), np.nan))

        distinguishable = lab.with_indistinguishability(0)
        shots = shots.part(shots.totals <= lab.gamma.n_photons)
        classical = distinguishable.log_probabilities(shots.patterns).run()
        unlosable = lab.gamma.n_certain
        is_short = shots.totals < (0 if lab.gamma.threshold else unlosable)
        if short := shots.weights[is_short].sum():
            self.hints.append(
                f"{short:.0f} shots have lost photons that the model cannot lose: "
                "give it a `transmission` or an `efficiency`."
            )
        # What distinguishable photons cannot do, no photons can.
        shots, classical = shots.part(classical > -np.inf), classical[classical > -np.inf]
        if shots.size:
            given = lab.log_probabilities(shots.patterns).run()
            prediction = Prediction(lab, distinguishable, shots, herald)
            self._judge(shots, given, classical, prediction)

    def _judge(self, shots: Shots, given: Array, classical: Array, prediction: Prediction) -> None:
        threshold = self.lab.gamma.threshold
        outside = shots.totals - sum(prediction.herald.values())
        uniform = evidence.log_uniform(outside, len(self.modes), threshold)
        # A matrix may hold rounding in place of zeros, which distinguishable photons show too.
        usual = uniform + prediction.classical[shots.totals]
        reached = np.maximum(given, classical) > _VANISHING + usual
        possible = reached & (given > _VANISHING + classical)
        self.impossible -= int(shots.weights[possible].sum())
        known = prediction.known[shots.totals]
        if not prediction.exact:
            self.notes.append(
                f"The predictions rest on {prediction.reference.size:.0f} simulated shots, "
                "whose error is included."
            )
        if rare := shots.weights[possible & ~known].sum():
            self.notes.append(
                f"{rare:.0f} shots are left out: the model gives their totals too rarely."
            )
        if (judged := possible & known).any():
            logs = given[judged], classical[judged], uniform[judged]
            self._compare(shots.part(judged), prediction, *logs)
        if (fitted := reached & known).any():
            fit = Fit(prediction, shots.part(fitted), given[fitted], classical[fitted])
            if fit.weights.sum() < shots.weights[fitted].sum():
                self.notes.append(
                    f"To save time, the indistinguishability rests on {fit.weights.sum():.0f} "
                    "of the shots, chosen at random."
                )
            self._fit(fit, possible[fitted])
        if rare > self.shots / 2:
            self.doubt = "most shots have totals that the model gives too rarely to simulate"

    def _compare(
        self, shots: Shots, prediction: Prediction, given: Array, classical: Array, uniform: Array
    ) -> None:
        given = given - prediction.given[shots.totals]
        terms = given - (classical - prediction.classical[shots.totals])
        sizes = shots.per_total(prediction.length)
        means = np.bincount(shots.totals, shots.weights * terms, len(sizes)) / sizes.clip(1)
        # A total that was seen once shows no scatter, so its term stands in for it.
        centred = terms - np.where(sizes > 1, means, 0)[shots.totals]
        scatter = shots.weights * (sizes / (sizes - 1).clip(1))[shots.totals] @ centred**2
        errors = np.hypot(prediction.given_error, prediction.classical_error)
        noise = float(np.linalg.norm(sizes * errors))
        self.ratio, self.ratio_stderr = float(shots.weights @ terms), math.sqrt(scatter + noise**2)

        generous = given + _MARGIN * prediction.given_error[shots.totals]
        correlators = evidence.correlators(shots, prediction)
        if not self.lab.gamma.threshold and shots.patterns[:, self.modes].max() < 2:
            # Σ n(n − 1) is positive only for shots with two photons in a mode.
            pairs = correlators.predicted.diagonal() - correlators.means
            if shots.size * pairs[self.modes].sum() > _BUNCHED:
                self.hints.append(_NO_BUNCHING)
        self.correlators = tuple(array[np.ix_(self.modes, self.modes)] for array in correlators[:3])
        self.evidence = {
            "distinguishable photons fit better": -self.ratio - _MARGIN * noise,
            _UNIFORM: evidence.for_uniform(shots, generous, uniform),
            "the correlators differ from the predicted ones": correlators.evidence,
            "the patterns' frequencies differ": evidence.for_other_frequencies(shots, generous),
        }
        if self.ratio < _CONVINCING:
            self.doubt = "these shots are too few to tell the model from distinguishable photons"
        elif self.ratio - _MARGIN * noise < _CONVINCING:
            self.doubt = "the model's lead is within the error of its simulated click totals"
        elif shots.weights @ (uniform - generous) > 1:
            self.doubt = "these shots are too few to tell the model from uniform noise"
        else:
            self.doubt = ""

    def _fit(self, fit: Fit, possible: Array) -> None:
        # Suppressed outcomes say the most about x, but a few stray ones must not reject the model.
        self.estimate, weights = fit.estimate(fit.weights), fit.weights * possible
        if math.isnan(self.estimate.x):
            self.doubt = (
                "given the number of photons detected, no shot depends on interference, "
                "so distinguishable photons would show the same"
            )
            return

        def lead(x: float | None, other: float | None) -> float:
            gap = fit.log_likelihood(x, weights) - fit.log_likelihood(other, weights)
            return gap - _MARGIN * fit.noise(x, other, weights)

        best = self.estimate.x if possible.all() else fit.estimate(weights).x
        if not math.isnan(best) and (gain := lead(best, None)) > _REJECTING:
            # A wrong x flattens the distribution as noise does, so name the better explanation.
            if self.evidence[_UNIFORM] < gain:
                del self.evidence[_UNIFORM]
            better = f"an indistinguishability of {self.estimate.x:.3f} fits better"
            self.evidence = {better: gain, **self.evidence}
        if not self.lab.gamma.interferes:
            convinced = lead(None, 1.0) >= _CONVINCING
            few = "these shots are too few to tell the model from identical photons"
            self.doubt = "" if convinced else few

    def report(self) -> Validation:
        faults = [fault for fault, weight in self.evidence.items() if weight > _REJECTING]
        stray = f"{self.impossible} of {self.shots} shots are impossible"
        if self.impossible > _STRAY * self.shots:
            faults = [f"{stray} in this model", *faults]
        if faults:
            verdict = f"Rejected: {'; '.join(faults)}."
        elif self.doubt:
            verdict = f"Cannot tell: {self.doubt}."
        else:
            verdict = "Consistent: the samples pass every test of the model"
            verdict += f", except that {stray}." if self.impossible else "."
        return Validation(
            not faults and not self.doubt,
            verdict,
            self.shots,
            self.impossible,
            self.ratio,
            self.ratio_stderr,
            self.estimate.x,
            self.estimate.stderr,
            self.correlators[0],
            self.correlators[1],
            self.correlators[2],
            tuple(self.notes + (self.hints if faults else [])),
        )
