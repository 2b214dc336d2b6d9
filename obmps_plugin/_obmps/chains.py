"""A state as a chain of sparse lines, between bonds that are split into photon-number sectors.

This is the container for the paper's operator-basis MPS (Section I, Eq. (5)). `lines` fills it,
and `exact.sweeps` turns it into an ordinary MPS. A *site* is one output mode. Sites are in the
order of the sweep, which starts from the last mode::

    |                .----------.              .----------.
    |    bonds[0] ---| lines[0] |-- bonds[1] --| lines[1] |-- ... --- bonds[-1]
    |     size 1     '----------'              '----------'            size 1
    |                     |                         |
    |                   count                     count

Each site has a bond *before* it and one *after* it. A *sector* of a bond is the set of its states
with equally many photons still to place. The sector before a site and the count fix the sector
after it, which is what lets the sweeps work block by block. Only a chain with a definite photon
number is *graded* in this way. Any other has one sector on each bond.
"""

import math
from typing import NamedTuple

import numpy as np

from .._base import limits
from .._base.scaled import Scaled
from .._base.types import Array


class Bond(NamedTuple):
    """How the states of a bond fall into sectors.

    Sector s has ``sizes[s]`` states. State i is number ``place[i]`` of those in ``sector[i]``.
    """

    sizes: Array
    sector: Array
    place: Array

    @classmethod
    def of(cls, sector: Array, is_graded: bool = True) -> "Bond":
        """The bond whose state i lies in ``sector[i]``. States keep their order in a sector."""
        sector = np.ascontiguousarray(sector if is_graded else np.zeros(len(sector)), np.int64)
        sizes = np.bincount(sector)
        place = np.empty_like(sector)
        place[sector.argsort(kind="stable")] = np.arange(len(sector))
        return cls(sizes, sector, place - (sizes.cumsum() - sizes)[sector])


class Entries(NamedTuple):
    """A sparse site tensor, as four equally long arrays.

    ``values[e]`` joins the state ``before[e]`` of the bond before the site to the state
    ``after[e]`` of the bond after it, with ``counts[e]`` photons in the site's mode.
    """

    before: Array
    after: Array
    counts: Array
    values: Array

    @property
    def backwards(self) -> "Entries":
        return Entries(self.after, self.before, self.counts, self.values)

    def dense(self, n_before: int, n_after: int, cutoff_dim: int) -> Array:
        """As an array [after, before, count].

        Chains run from the last mode, so this is quimb's order ``lrp``: left, right, physical.
        In memory the count varies slowest, so counts that never occur touch no page.
        """
        array = np.zeros((cutoff_dim, n_after, n_before), complex)
        array[self.counts, self.after, self.before] = self.values
        return array.transpose(1, 2, 0)


class Rule(NamedTuple):
    """Which counts a site takes, and to which sector they lead.

    A count from `low` to `high` leads from sector s to s + shift + slope·count. A sector is the
    number of photons still to place, so `slope` is -1, and `shift` is the photons of the sources
    that open at this site. In a chain that is not graded, both are 0.

    A heralded mode is not `visible`: it takes one fixed count, and has no leg in the final MPS.
    """

    shift: int
    slope: int
    low: int
    high: int
    visible: bool = True

    @classmethod
    def of_row(cls, row: int, heralds: dict[int, int], shift: int, slope: int, most: int) -> "Rule":
        """For a row that takes up to `most` photons, or exactly its count among the `heralds`."""
        if row in heralds:
            return cls(shift, slope, heralds[row], heralds[row], visible=False)
        return cls(shift, slope, 0, most)

    @property
    def n_counts(self) -> int:
        return self.high - self.low + 1

    @property
    def backwards(self) -> "Rule":
        """From the sector after the site to the one before it."""
        return Rule(-self.shift, -self.slope, self.low, self.high, self.visible)

    def capped(self, cutoff_dim: int) -> "Rule":
        """Allow only counts below `cutoff_dim`. A herald keeps its count."""
        return self._replace(high=min(self.high, cutoff_dim - 1)) if self.visible else self


class Chain(NamedTuple):
    """The state `scale` times the product of `lines`.

    Each site has a line and a rule. There is one more bond, and the two at the ends have size 1.
    """

    bonds: list[Bond]
    lines: list[Entries]
    rules: list[Rule]
    scale: Scaled

    def capped(self, cutoff_dim: int) -> "Chain":
        """The state without its terms that have `cutoff_dim` or more photons in a visible mode."""
        return self._replace(rules=[rule.capped(cutoff_dim) for rule in self.rules])


def root_binomials(tops: Array, bottoms: Array) -> Array:
    """√C(top, bottom), element by element, for two integer arrays that broadcast.

    It has full precision up to a top of about 2000, and is infinite beyond the range of a float.
    """
    largest = int(tops.max(initial=0))
    if largest < len(_SMALL):
        return _SMALL[tops, bottoms]
    limits.require(f"A line of {largest} photons", memory=64 * largest**2)
    table = np.zeros((largest + 1, largest + 1))
    for top in np.unique(tops).tolist():
        binomial = 1
        for bottom in range(top + 1):
            # The exact integer may not fit a float: take 4**half out, and 2**half into the root.
            half = max(binomial.bit_length() - 120, 0) // 2
            root = math.sqrt(binomial >> 2 * half)  # Below 2**61, and a float ends at 2**1024.
            table[top, bottom] = math.ldexp(root, half) if half < 960 else np.inf
            binomial = binomial * (top - bottom) // (bottom + 1)
    return table[tops, bottoms]


_SMALL = np.sqrt([[float(math.comb(top, bottom)) for bottom in range(48)] for top in range(48)])
