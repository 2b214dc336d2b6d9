"""A state as a chain of sparse lines, between bonds that are split into photon-number sectors."""

import math
from typing import NamedTuple

import numpy as np

from .._base import limits
from .._base.scaled import Scaled
from .._base.types import Array


class Bond(NamedTuple):
    """The size of each sector, and for each state its sector and its place in it."""

    sizes: Array
    sector: Array
    place: Array

    @classmethod
    def of(cls, sector: Array) -> "Bond":
        sector = np.ascontiguousarray(sector, np.int64)
        sizes = np.bincount(sector)
        place = np.empty_like(sector)
        place[sector.argsort(kind="stable")] = np.arange(len(sector))
        return cls(sizes, sector, place - (sizes.cumsum() - sizes)[sector])


class Entries(NamedTuple):
    """A site tensor: each value joins a state before the site to one after it, at some count."""

    before: Array
    after: Array
    counts: Array
    values: Array

    def dense(self, n_before: int, n_after: int, cutoff_dim: int) -> Array:
        """As an array [after, before, count]. Chains run from the last mode, so that is ``lrp``."""
        array = np.zeros((n_after, n_before, cutoff_dim), complex)
        array[self.after, self.before, self.counts] = self.values
        return array


class Rule(NamedTuple):
    """Which counts a site takes, and where they lead: from sector s to s + shift + slope·count.

    A sector is the number of photons still to be placed, so the slope is -1, and the shift is
    what the sources that open here bring. Without a definite photon number both are 0.
    """

    shift: int
    slope: int
    low: int
    high: int
    visible: bool = True

    def capped(self, cutoff_dim: int) -> "Rule":
        return self._replace(high=min(self.high, cutoff_dim - 1)) if self.visible else self


class Chain(NamedTuple):
    """`scale` times a product of lines. It has one more bond than lines, of size 1 at the ends."""

    bonds: list[Bond]
    lines: list[Entries]
    rules: list[Rule]
    scale: Scaled

    def capped(self, cutoff_dim: int) -> "Chain":
        return self._replace(rules=[rule.capped(cutoff_dim) for rule in self.rules])


def root_binomials(tops: Array, bottoms: Array) -> Array:
    """√C(top, bottom), to full precision up to a top of about 2000, and infinite past a float."""
    largest = int(tops.max(initial=0))
    if largest < len(_SMALL):
        return _SMALL[tops, bottoms]
    limits.require(f"A line of {largest} photons", memory=64 * largest**2)
    table = np.zeros((largest + 1, largest + 1))
    for top in np.unique(tops).tolist():
        exact = 1
        for bottom in range(top + 1):
            half = max(exact.bit_length() - 120, 0) // 2
            fits = half < 960
            table[top, bottom] = math.ldexp(math.sqrt(exact >> 2 * half), half) if fits else np.inf
            exact = exact * (top - bottom) // (bottom + 1)
    return table[tops, bottoms]


_SMALL = np.sqrt([[float(math.comb(top, bottom)) for bottom in range(48)] for top in range(48)])
