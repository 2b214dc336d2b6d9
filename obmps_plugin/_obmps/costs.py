"""The memory and work of a sweep, from the sizes of its sectors alone."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base import speeds
from .._base.options import current
from .._base.routes import IMPOSSIBLE, Cost
from .._base.types import Array
from .chains import Chain, Rule

REMEDY = "No `max_bond` helps: use fewer photons, shorter kets or a shallower circuit."
#: The bytes of a line's entry: a complex value, and three 32-bit indices.
ENTRY_BYTES = 28
# From this size on, LAPACK works on a sector at its full speed.
_LARGE_SECTOR = 64


class Outline(NamedTuple):
    """Sector sizes at each bond, each site's rule, the bytes of all lines, and their entries."""

    sizes: list[Array]
    rules: list[Rule]
    line_bytes: float
    entries: list[float]

    @classmethod
    def of(cls, chain: Chain) -> "Outline":
        entries = [float(len(line.values)) for line in chain.lines]
        sizes = [bond.sizes.astype(float) for bond in chain.bonds]
        return cls(sizes, chain.rules, ENTRY_BYTES * sum(entries), entries)

    @property
    def bonds(self) -> list[float]:
        return [float(sizes.sum()) for sizes in self.sizes]

    def capped(self, cutoff_dim: int) -> "Outline":
        return self._replace(rules=[rule.capped(cutoff_dim) for rule in self.rules])


class Request(NamedTuple):
    """What is asked of a sweep. Each pair of bond states takes some entries in the result."""

    name: str
    entries_per_pair: float
    max_bond: int | None = None
    cutoff: float = 0.0
    #: Whether the user can ask for a smaller `max_bond` here.
    can_be_cut: bool = False

    @property
    def cuts_bonds(self) -> bool:
        return self.max_bond is not None or self.cutoff > 0


def n_pairs(bonds: Sequence[float]) -> float:
    """The pairs of states on neighbouring bonds: a dense chain's entries for one count."""
    return sum(before * after for before, after in itertools.pairwise(bonds))


def fits_well(cost: Cost) -> bool:
    """With a margin, which keeps advice good if a little less memory is free on the next call."""
    return cost.beside(memory=cost.memory / 10).fits()


class Sweep:
    """The cost of a sweep, and how it fits the limits.

    Attributes
    ----------
    is_short : bool
        Whether a crude bound shows little algebra. A close price would then take a good part of
        the run, and is worked out only for a plan, or for a sweep that `has_rival`.
    stride : int
        Only every `stride`-th tail is kept, and the others are worked out twice.
    worst : Cost or None
        With a `cutoff` the bonds show only during the sweep, which checks them as they appear.
        `cost` is then that of the smallest bonds, and `worst` that of the largest.
    """

    def __init__(self, outline: Outline, request: Request, *, has_rival: bool = False) -> None:
        self.outline, self.request = outline, request
        self.stride, self.cost, self.worst = 1, _crude_bound(outline, request), None
        self.is_short = self.cost.seconds < speeds.LONG_SWEEP
        if self.is_short and self.cost.fits() and not (has_rival or current().is_planning):
            return
        largest = request.max_bond or math.inf
        for stride in self._strides:
            self.stride = stride
            self.cost = self._ranks.cost(1 if request.cutoff else largest, stride)
            if self.cost.fits():
                break
        if request.cutoff:
            self.worst = self._ranks.cost(largest, self.stride)

    @functools.cached_property
    def _ranks(self) -> "_Ranks":
        return _Ranks(self.outline, self.request.entries_per_pair)

    @property
    def _strides(self) -> tuple[int, int]:
        """The quickest, and the one that holds the fewest tails at a time."""
        return 1, max(1, math.isqrt(len(self.outline.rules)))

    def remedy(self) -> str:
        """Names a bond that would fit."""
        widest = min(self.request.max_bond or math.inf, max(self.outline.bonds), 2.0**40)
        bond = 2 ** int(math.log2(widest))
        while bond and not any(fits_well(self._ranks.cost(bond, s)) for s in self._strides):
            bond //= 2
        if not bond:
            return REMEDY
        if self.request.can_be_cut:
            return f"`to_mps(max_bond={bond})` would fit."
        return f"Work on from `to_mps(max_bond={bond})`, which is approximate."


def _crude_bound(outline: Outline, request: Request) -> Cost:
    """It ignores that sectors are small near the ends, and lets small jobs skip `_Ranks`."""
    bonds = outline.bonds
    if not (widest := max(bonds)) < 1e6:
        return IMPOSSIBLE
    counts, pairs = max((rule.high + 1 for rule in outline.rules), default=1), n_pairs(bonds)
    memory = 16 * (pairs * (request.entries_per_pair + 2 * counts) + 8 * widest**2 * counts)
    operations = 20 * pairs * counts * max(sizes.max() for sizes in outline.sizes)
    return Cost.of(operations, speeds.LINEAR_ALGEBRA, memory + 5 * outline.line_bytes)


class _Ranks:
    """Both sweeps of `exact.sweeps`, with the rank of each sector in place of its matrix."""

    @np.errstate(over="ignore", invalid="ignore")
    def __init__(self, outline: Outline, entries_per_pair: float) -> None:
        """Follow the first sweep, which no truncation changes."""
        self._outline, self._entries_per_pair = outline, entries_per_pair
        self._tails = [np.ones(len(outline.sizes[-1]))]
        self._scratch = self._operations = 0.0
        for site in reversed(range(len(outline.rules))):
            sizes, tail = outline.sizes[site], self._tails[-1]
            widths = _gathered(tail, len(sizes), outline.rules[site].backwards)
            ranks, blocks = np.minimum(sizes, widths), sizes * widths
            self._operations += 2 * blocks @ ranks + outline.entries[site] * tail.max()
            self._scratch = max(self._scratch, sizes @ (widths + ranks) + 2 * blocks.max())
            self._tails.append(ranks)
        self._tails.reverse()
        self._held = [size @ rank for size, rank in zip(outline.sizes, self._tails, strict=True)]

    @np.errstate(over="ignore", invalid="ignore")
    def cost(self, max_bond: float, stride: int) -> Cost:
        """Follow the second sweep, and give the cost of both and of their result.

        An SVD takes about 8 products of its matrix by its rank, and 6 times the matrix in memory.
        A complex number takes 16 bytes, and 64 while its line is built.
        """
        outline = self._outline
        ranks, bond = np.ones(len(outline.sizes[0])), 1.0
        held = sum(self._held[::stride]) + (stride - 1) * max(self._held)
        scratch, operations = self._scratch, self._operations * min(stride, 2)
        n_sparse = n_dense = 0.0  # The entries of the result, by sectors and as quimb holds it.
        sites = zip(outline.sizes[1:], self._tails[1:], outline.rules, strict=True)
        for sizes, tail, rule in sites:
            # In a graded chain, each state of the bond reaches a sector with one count at most.
            most_rows = bond if rule.slope else bond * rule.n_counts
            heights = np.minimum(_gathered(ranks, len(sizes), rule), most_rows)
            uncut = np.minimum(heights, tail)
            ranks = np.minimum(uncut, max_bond)
            scratch = max(scratch, heights @ (sizes + uncut) + 6 * (heights * tail).max())
            operations += float((heights * tail) @ (sizes + 8 * uncut))
            if rule.visible:
                new_bond = min(float(ranks.sum()), max_bond)
                n_sparse += min(float(heights @ ranks), float(heights.max()) * new_bond)
                n_dense += bond * new_bond * self._entries_per_pair
                bond = new_bond
        # Lines and tails are gone by the time the dense tensors are made.
        building = 64 * max(outline.entries, default=0)
        sweeping = outline.line_bytes + max(16 * (held + scratch), building)
        memory = float(ENTRY_BYTES * n_sparse + max(sweeping, 16 * n_dense))
        if not np.isfinite(memory + operations):
            return IMPOSSIBLE
        n_sectors = sum(np.count_nonzero(tail) for tail in self._tails)
        python = speeds.SWEEP_SITE * len(outline.rules) + speeds.SWEEP_SECTOR * n_sectors
        arrays = speeds.ARRAY_ENTRY * (10 * sum(outline.entries) + n_dense)
        is_large = max(tail.max() for tail in self._tails) >= _LARGE_SECTOR
        speed = speeds.LINEAR_ALGEBRA if is_large else speeds.SMALL_LINEAR_ALGEBRA
        return Cost.of(operations, speed, memory).beside(seconds=python + arrays)


def _gathered(widths: Array, n_sectors: int, rule: Rule) -> Array:
    """For each sector across a site, the sum of the `widths` of the sectors that lead to it."""
    if not rule.slope:
        return widths * rule.n_counts
    sums = np.convolve(widths, np.ones(rule.n_counts))
    index = np.arange(n_sectors) - rule.shift - min(rule.slope * rule.low, rule.slope * rule.high)
    return np.where((index >= 0) & (index < len(sums)), sums.take(index, mode="clip"), 0.0)
