"""The memory and work of a sweep, from the sizes of its sectors alone."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from .._base import limits, speeds
from .._base.options import current
from .._base.routes import IMPOSSIBLE, Cost
from .._base.types import Array
from .chains import Chain, Rule

REMEDY = "No `max_bond` helps: use fewer photons, shorter kets or a shallower circuit."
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
        return cls(sizes, chain.rules, 28 * sum(entries), entries)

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


class Sweep:
    """The cost of a sweep, and how it fits the limits.

    Attributes
    ----------
    stride : int
        Only every `stride`-th tail is kept, and the others are worked out twice.
    worst : Cost or None
        With a `cutoff` the bonds show only during the sweep, which checks them as they appear.
        `cost` is then that of the smallest bonds, and `worst` that of the largest.
    """

    def __init__(self, outline: Outline, request: Request) -> None:
        self._outline, self._request = outline, request
        self.stride, self.worst = 1, None
        self.cost = _crude_bound(outline, request)
        if current().is_planning or not self.cost.fits():
            most = request.max_bond or math.inf
            for stride in self._strides:
                self.stride, self.cost = (
                    stride,
                    self._costs.at(1 if request.cutoff else most, stride),
                )
                if self.cost.fits():
                    break
            self.worst = self._costs.at(most, self.stride) if request.cutoff else None

    @functools.cached_property
    def _costs(self) -> "_Costs":
        with np.errstate(over="ignore", invalid="ignore"):
            return _Costs(self._outline, self._request.entries_per_pair)

    @property
    def seconds_if_long(self) -> float:
        """The least time, the same in a plan as in a run. It is 0 for a sweep of little algebra."""
        if _crude_bound(self._outline, self._request).seconds < speeds.LONG_SWEEP:
            return 0.0
        most = 1 if self._request.cutoff else self._request.max_bond or math.inf
        return self._costs.at(most, self.stride).seconds

    @property
    def _strides(self) -> tuple[int, int]:
        return 1, max(1, math.isqrt(len(self._outline.rules)))

    def remedy(self) -> str:
        """Names a bond that would fit."""
        widest = max(float(sizes.sum()) for sizes in self._outline.sizes)
        bond = 2 ** int(np.log2(min(self._request.max_bond or math.inf, widest, 2.0**40)))

        def fits(stride: int) -> bool:
            # The margin keeps the advice good if a little less memory is free on the next call.
            cost = self._costs.at(bond, stride)
            return cost.beside(memory=cost.memory / 10).fits()

        while bond and not any(map(fits, self._strides)):
            bond //= 2
        if bond and self._request.can_be_cut:
            return f"`to_mps(max_bond={bond})` would fit."
        return f"Work on from `to_mps(max_bond={bond})`, which is approximate." if bond else REMEDY

    def require(self) -> None:
        """For a sweep whose size shows only inside a route."""
        if not self.cost.fits():
            raise limits.refusal(self._request.name, self.remedy(), **self.cost._asdict())


def _crude_bound(outline: Outline, request: Request) -> Cost:
    """It ignores that sectors are small near the ends, and lets small jobs skip `_Costs`."""
    dims = [float(sizes.sum()) for sizes in outline.sizes]
    if not (widest := max(dims)) < 1e6:
        return IMPOSSIBLE
    counts = max((rule.high + 1 for rule in outline.rules), default=1)
    pairs = sum(a * b for a, b in itertools.pairwise(dims))
    memory = 16 * (pairs * (request.entries_per_pair + 2 * counts) + 8 * widest**2 * counts)
    operations = 20 * pairs * counts * max(sizes.max() for sizes in outline.sizes)
    return Cost.of(operations, speeds.LINEAR_ALGEBRA, memory + 5 * outline.line_bytes)


class _Costs:
    """Bounds that use the rank of each sector, which is small near the ends of the chain."""

    def __init__(self, outline: Outline, entries_per_pair: float) -> None:
        self._outline, self._entries_per_pair = outline, entries_per_pair
        sizes, rules = outline.sizes, outline.rules
        self._tails = [np.ones(len(sizes[-1]))]
        self._scratch = self._operations = 0.0
        for own, rule, entries in zip(
            sizes[-2::-1], rules[::-1], outline.entries[::-1], strict=True
        ):
            widths = _gathered(self._tails[-1], len(own), -rule.shift, -rule.slope, rule)
            ranks = np.minimum(own, widths)
            self._operations += 2 * (own * widths) @ ranks + entries * self._tails[-1].max()
            self._scratch = max(self._scratch, own @ (widths + ranks) + 2 * (own * widths).max())
            self._tails.append(ranks)
        self._tails.reverse()
        self._held = [own @ ranks for own, ranks in zip(sizes, self._tails, strict=True)]

    def at(self, max_bond: float, stride: int) -> Cost:
        """That of the sweep and its result."""
        with np.errstate(over="ignore", invalid="ignore"):
            return self._at(max_bond, stride)

    def _at(self, max_bond: float, stride: int) -> Cost:
        """Follow the ranks of the second sweep.

        An SVD takes about 8 products of its matrix by its rank, and 6 times the matrix in memory.
        A complex number takes 16 bytes, 28 with its three indices, and 64 while its line is built.
        """
        outline = self._outline
        ranks, bond = np.ones(len(outline.sizes[0])), 1.0
        held = sum(self._held[::stride]) + (stride - 1) * max(self._held)
        scratch, operations = self._scratch, self._operations * min(stride, 2)
        blocks = dense = 0.0
        for own, tail, rule in zip(outline.sizes[1:], self._tails[1:], outline.rules, strict=True):
            heights = _gathered(ranks, len(own), rule.shift, rule.slope, rule)
            heights = np.minimum(heights, bond * (1 if rule.slope else rule.high - rule.low + 1))
            full = np.minimum(heights, tail)
            ranks = np.minimum(full, max_bond)
            scratch = max(scratch, heights @ (own + full) + 6 * (heights * tail).max())
            operations += float((heights * tail) @ (own + 8 * full))
            if rule.visible:
                new_bond = min(float(ranks.sum()), max_bond)
                blocks += min(float(heights @ ranks), float(heights.max()) * new_bond)
                dense += bond * new_bond * self._entries_per_pair
                bond = new_bond
        # Lines and tails are gone by the time the dense tensors are made.
        building = 64 * max(outline.entries, default=0)
        sweeping = outline.line_bytes + max(16 * (held + scratch), building)
        memory = float(28 * blocks + max(sweeping, 16 * dense))
        if not np.isfinite(memory + operations):
            return IMPOSSIBLE
        n_sectors = sum(np.count_nonzero(tail) for tail in self._tails)
        python = speeds.SWEEP_SITE * len(outline.rules) + speeds.SWEEP_SECTOR * n_sectors
        arrays = speeds.ARRAY_ENTRY * (10 * sum(outline.entries) + dense)
        is_large = max(tail.max() for tail in self._tails) >= _LARGE_SECTOR
        speed = speeds.LINEAR_ALGEBRA if is_large else speeds.SMALL_LINEAR_ALGEBRA
        return Cost.of(operations, speed, memory).beside(seconds=python + arrays)


def _gathered(widths: Array, length: int, shift: int, slope: int, rule: Rule) -> Array:
    """For each sector across a site, the sum of the widths that lead to it."""
    n_counts = rule.high - rule.low + 1
    if not slope:
        return widths * n_counts
    sums = np.convolve(widths, np.ones(n_counts))
    index = np.arange(length) - shift - min(slope * rule.low, slope * rule.high)
    return np.where((index >= 0) & (index < len(sums)), sums.take(index, mode="clip"), 0.0)
