"""The first step of a shot: which photons are emitted and pass the input, and the dark counts.

A condition that needs `least` readings in all cannot be met with fewer survivors and dark counts.
Such shots are never drawn, however likely they are: the survivors are drawn kind after kind, each
given that enough will come of it and of all that follow.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .._model.detectors import tail_length
from .inputs import Inputs


class _Step(NamedTuple):
    """So many photons of a `kind`. The options of its `levels` are the numbers that are lost."""

    kind: int
    photons: int
    levels: Array


class Survivors:
    """A photon of kind j passes with the chance ``passing[j]``. `dark` has each mode's mean.

    Entry m of a row of *enough* is the logarithm of the chance that m or more are still to come.
    """

    def __init__(self, inputs: Inputs, passing: Array, dark: Array, least: int) -> None:
        self._inputs, self._passing, self._dark, self._least = inputs, passing, dark, least

    @property
    def n_bytes(self) -> float:
        """Those of the steps."""
        return 16.0 * (self._least + 1) * self._inputs.n_listed_photons

    @functools.cached_property
    def _enough_dark_counts(self) -> Array:
        """That of all the detectors together, up to where it has fallen far below `least`'s."""
        mean = float(self._dark.sum())
        if not mean:
            return np.append(0.0, np.full(self._least, -np.inf))
        counts = np.arange(1, int(max(self._least, mean)) + tail_length(mean))
        log_chances = np.cumsum(np.append(-mean, math.log(mean) - np.log(counts)))
        enough = np.logaddexp.accumulate(log_chances[::-1])[::-1]
        return np.asarray(enough - enough[0])

    @functools.cached_property
    def _steps(self) -> tuple[Array, list[tuple[Array, list[list[_Step]]]]]:
        """Enough at the start; and for each part, the `_levels` of its terms and their steps."""
        enough, parts = self._enough_dark_counts[: self._least + 1], []
        for part in reversed(self._inputs.parts):
            firsts, steps = zip(*(self._along(term, enough) for term in part.terms), strict=True)
            enough, levels = _levels(part.log_chances + np.transpose(firsts))
            parts.append((levels, list(steps)))
        return enough, parts[::-1]

    def _along(self, term: list[tuple[int, int]], enough: Array) -> tuple[Array, list[_Step]]:
        """From `enough` behind a term, that before it, and a step for each of its kinds."""
        from scipy.special import gammaln, xlog1py, xlogy

        steps, needed = [], np.arange(self._least + 1)
        for kind, count in reversed(term):
            lost, passing = np.arange(count + 1), self._passing[kind]
            log_ways = gammaln(count + 1) - gammaln(lost + 1) - gammaln(count - lost + 1)
            log_chances = log_ways + xlogy(count - lost, passing) + xlog1py(lost, -passing)
            enough, levels = _levels(log_chances + enough[(needed[:, None] - count + lost).clip(0)])
            steps.append(_Step(kind, count, levels))
        return enough, steps[::-1]

    @property
    def log_chance(self) -> float:
        """That of enough, on which all shots are conditioned."""
        return float(self._steps[0][self._least])

    def draw(self, shots: int, rng: np.random.Generator) -> tuple[Array, Array | int]:
        """For each shot, the survivors of each kind, and the dark counts of each mode."""
        survivors = np.zeros((shots, len(self._passing)), np.int64)
        needed = np.full(shots, self._least)
        for levels, by_term in self._steps[1]:
            terms = _drawn(levels, needed, rng) if len(by_term) > 1 else np.zeros(shots, np.int64)
            for term in np.unique(terms).tolist():
                chosen = np.flatnonzero(terms == term)
                need = needed[chosen]
                for step in by_term[term]:
                    passed = step.photons - _drawn(step.levels, need, rng)
                    survivors[chosen, step.kind] += passed
                    need = np.maximum(need - passed, 0)
                needed[chosen] = need
        return survivors, self._dark_counts(needed, rng) if self._dark.any() else 0

    def _dark_counts(self, needed: Array, rng: np.random.Generator) -> Array:
        """Their total is Poissonian, and each falls on a mode in proportion to its mean."""
        enough = self._enough_dark_counts
        levels = enough[needed] + np.log1p(-rng.random(len(needed)))
        totals = np.searchsorted(-enough, -levels, "right") - 1
        return rng.multinomial(totals, self._dark / self._dark.sum())


def _levels(log_chances: Array) -> tuple[Array, Array]:
    """From ``[needed, option]``: the logarithm of each row's sum, and its cumulative shares."""
    sums = np.logaddexp.reduce(log_chances, axis=1)
    shares = np.exp(log_chances - np.where(sums > -np.inf, sums, 0)[:, None]).cumsum(axis=1)
    return sums, shares[:, :-1] / shares[:, -1:].clip(1e-300)


def _drawn(levels: Array, needed: Array, rng: np.random.Generator) -> Array:
    return np.asarray((levels[needed] <= rng.random(len(needed))[:, None]).sum(axis=1))
