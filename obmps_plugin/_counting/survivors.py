"""The first step of a shot: which photons are emitted and pass the input, and the dark counts.

A condition that needs `least` readings in all cannot be met with fewer survivors and dark counts.
Such shots are never drawn, however likely they are: the photons are drawn one after another, each
given that enough will come of it and of all that follow.
"""

import functools
import math

import numpy as np

from .._base.types import Array
from .._model.detectors import tail_length
from .inputs import Inputs, Part


class Survivors:
    """A photon of kind j passes with the chance ``passing[j]``. `dark` has each mode's mean.

    Entry m of a row of *enough* is the logarithm of the chance that m or more are still to come.
    """

    def __init__(self, inputs: Inputs, passing: Array, dark: Array, least: int) -> None:
        self._inputs, self._passing, self._dark, self._least = inputs, passing, dark, least
        with np.errstate(divide="ignore"):
            self._log_passes, self._log_fails = np.log(passing), np.log1p(-passing)

    @property
    def n_bytes(self) -> float:
        """Those of the tables of enough."""
        return 8.0 * (self._least + 1) * self._inputs.n_listed_photons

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
    def _tables(self) -> tuple[Array, list[tuple[Part, list[Array]]]]:
        """Enough at the start; and for each term of each part, before each photon and after all."""
        enough, tables = self._enough_dark_counts[: self._least + 1], []
        for part in reversed(self._inputs.parts):
            by_term = [self._enough_along(kinds, enough) for kinds in part.photons]
            firsts = np.array([table[0] for table in by_term])
            enough = np.logaddexp.reduce(part.log_chances[:, None] + firsts)
            tables.append((part, by_term))
        return enough, tables[::-1]

    def _enough_along(self, kinds: Array, at_the_end: Array) -> Array:
        table = np.zeros((len(kinds) + 1, self._least + 1))
        table[-1] = at_the_end
        for i, kind in reversed(list(enumerate(kinds))):
            passes, fails, after = self._log_passes[kind], self._log_fails[kind], table[i + 1]
            table[i, 1:] = np.logaddexp(passes + after[:-1], fails + after[1:])
        return table

    @property
    def log_chance(self) -> float:
        """That of enough, on which all shots are conditioned."""
        return float(self._tables[0][self._least])

    def draw(self, shots: int, rng: np.random.Generator) -> tuple[Array, Array | int]:
        """For each shot, the survivors of each kind, and the dark counts of each mode."""
        survivors = np.zeros((shots, len(self._passing)), np.int64)
        needed = np.full(shots, self._least)
        for part, by_term in self._tables[1]:
            terms = np.zeros(shots, np.int64)
            if len(by_term) > 1:
                logs = part.log_chances[:, None] + [table[0, needed] for table in by_term]
                levels = np.exp(logs - logs.max(axis=0)).cumsum(axis=0)
                terms = (levels[:-1] <= rng.random(shots) * levels[-1]).sum(axis=0)
            for term in np.unique(terms).tolist():
                chosen, enough = np.flatnonzero(terms == term), by_term[term]
                need = needed[chosen]
                for i, kind in enumerate(part.photons[term]):
                    fewer = (need - 1).clip(0)
                    log_chance = self._log_passes[kind] + enough[i + 1, fewer] - enough[i, need]
                    has_passed = rng.random(len(chosen)) < np.exp(log_chance)
                    survivors[chosen, kind] += has_passed
                    need = np.where(has_passed, fewer, need)
                needed[chosen] = need
        return survivors, self._dark_counts(needed, rng) if self._dark.any() else 0

    def _dark_counts(self, needed: Array, rng: np.random.Generator) -> Array:
        """Their total is Poissonian, and each falls on a mode in proportion to its mean."""
        enough = self._enough_dark_counts
        levels = enough[needed] + np.log1p(-rng.random(len(needed)))
        totals = np.searchsorted(-enough, -levels, "right") - 1
        return rng.multinomial(totals, self._dark / self._dark.sum())
