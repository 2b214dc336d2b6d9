"""What a detector does, as normally ordered operators on its count n, dark counts included.

A count of t is :exp(-n)·n^t/t!:. Every detector is a finite sum of such terms, with exp(-share·n)
for some shares of its light. A click, for one, is 1 - :exp(-n):.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base import limits
from .._base.types import Array
from .._model.detector import COUNTING, Detector

_LOG_LARGEST = 700
# What a merge takes at least.
_BYTES_PER_COUNT = 200


class Term(NamedTuple):
    """:exp(-share·n)·Σ_u weights[u]·n^u/u!:"""

    share: float
    weights: Array


class Reading(NamedTuple):
    """A function of the count in some `modes`.

    Attributes
    ----------
    terms : list of Term
        Their sum is that function. There may be none, if they are too many to list.
    by_count : callable
        From a count, the function's values up to there.
    fewest : int
        With a lower count it is 0.
    """

    modes: list[int]
    terms: list[Term]
    by_count: Callable[[int], Array]
    fewest: int

    @property
    def is_finite(self) -> bool:
        """Whether it is one term, which cannot cancel."""
        return len(self.terms) == 1 and bool((self.terms[0].weights >= 0).all())

    @property
    def is_a_count(self) -> bool:
        """Whether it is the chance of just `fewest` photons."""
        if not self.is_finite or self.terms[0].share != 1:
            return False
        return self.terms[0].weights[self.fewest :].tolist() == [1]

    def in_the_dark(self) -> "Reading":
        """If no count is ever there, no terms need to cancel."""
        return self._replace(terms=[Term(1.0, self.by_count(0))], fewest=0)


def shown(modes: list[int], kind: Detector, reading: int) -> Reading:
    """The chance that a detector of this `kind` shows the `reading`."""
    limits.require(f"A reading of {reading}", memory=_BYTES_PER_COUNT * reading)
    if kind == COUNTING:
        weights = np.zeros(reading + 1)
        weights[reading] = 1
        return Reading(modes, [Term(1.0, weights)], functools.partial(_padded, weights), reading)
    return _of_readings(modes, kind, np.eye(1, reading + 1, reading)[0])


def power(mode: int, kind: Detector, order: int) -> Reading:
    """The mean of the reading to the power `order`."""
    if order * math.log(min(kind._highest, order) or 1) > _LOG_LARGEST:
        raise OverflowError(f"`modes` repeats a mode {order} times: no float holds such powers")
    if kind != COUNTING:
        limits.require(f"The mean of {kind}", memory=_BYTES_PER_COUNT * kind._highest)
        return _of_readings([mode], kind, np.arange(kind._highest + 1.0) ** order)
    ways = np.eye(1, order + 1)[0]  # n^order = Σ_u ways[u]·C(n, u).
    for _ in range(order):
        ways[1:] = np.arange(1, order + 1) * (ways[1:] + ways[:-1])
        ways[0] = 0
    return Reading([mode], [Term(0.0, ways)], lambda most: np.arange(most + 1.0) ** order, 1)


def _padded(weights: Array, most: int) -> Array:
    return np.pad(weights, (0, max(most + 1 - len(weights), 0)))[: most + 1]


def _of_readings(modes: list[int], kind: Detector, values: Array) -> Reading:
    """The mean of ``values[reading]``."""

    def by_count(most: int) -> Array:
        return np.asarray(values @ kind._table(len(values) - 1, most))

    if wires := kind._wires:
        terms = _of_wires(wires, values) if len(values) <= 64 else []
        return Reading(modes, terms, by_count, int((values > 0).argmax()))
    weights = by_count(int(kind._resolution))
    terms = [Term(1.0, weights[:-1] - weights[-1]), Term(0.0, weights[-1:])]
    terms = [Term(term.share, np.trim_zeros(term.weights, "b")) for term in terms]
    terms = [term for term in terms if len(term.weights)] or [Term(0.0, np.zeros(1))]
    return Reading(modes, terms, by_count, int((weights > 0).argmax()))


def _of_wires(wires: int, values: Array) -> list[Term]:
    """By inclusion and exclusion over the wires that may have fired. The others see no photon."""
    terms = []
    for free in range(len(values)):
        weight = sum(
            (-1) ** (fired - free) * math.comb(wires, fired) * math.comb(fired, free) * int(value)
            for fired, value in enumerate(values.tolist()[free:], free)
        )
        if weight:
            terms.append(Term(1 - free / wires, np.array([float(weight)])))
    return terms
