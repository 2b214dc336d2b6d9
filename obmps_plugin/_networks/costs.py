"""The memory and work of a sweep, from the sizes of its sectors alone."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from .._base import limits
from .._base.types import Array
from .chains import Chain, Rule

REMEDY = "No `max_bond` helps: use fewer photons, shorter kets or a shallower circuit."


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


class Output(NamedTuple):
    """What is asked of a sweep. Each pair of bond states takes `depth` numbers in the result."""

    name: str
    depth: float
    max_bond: int | None = None
    cutoff: float = 0.0


def require_sweep(outline: Outline, output: Output) -> tuple[float, int]:
    """(operations, stride) of a sweep. One that cannot fit is refused, naming a bond that would."""
    dims = [float(sizes.sum()) for sizes in outline.sizes]
    widest = max(dims)
    most = max((rule.high + 1 for rule in outline.rules), default=1)
    if widest < 1e6:  # A crude bound lets small jobs skip the careful one.
        pairs = sum(a * b for a, b in itertools.pairwise(dims))
        memory = 16 * (pairs * (output.depth + 2 * most) + 8 * widest**2 * most)
        operations = 20 * pairs * most * max(sizes.max() for sizes in outline.sizes)
        if limits.fits(memory=memory + 5 * outline.line_bytes, operations=operations):
            return float(operations), 1

    with np.errstate(over="ignore", invalid="ignore"):
        costs = _Costs(outline, output.depth)
        sparing = max(1, math.isqrt(len(outline.rules)))
        for stride in (1, sparing):
            # With a `cutoff` the bonds are not known yet. The sweep checks them as they appear.
            memory, operations = costs.at(1 if output.cutoff else output.max_bond or np.inf, stride)
            if limits.fits(memory=memory, operations=operations):
                return operations, stride
        bond = 2 ** int(np.log2(min(output.max_bond or np.inf, widest, 2.0**40)))
        while bond and not (costs.fits(bond, 1) or costs.fits(bond, sparing)):
            bond //= 2
    remedy = f"`to_mps(max_bond={bond})` would fit." if bond else REMEDY
    limits.require(output.name, remedy, memory=memory, operations=operations)
    return operations, sparing


class _Costs:
    """Bounds that use the rank of each sector, which is small near the ends of the chain."""

    def __init__(self, outline: Outline, depth: float) -> None:
        self._outline, self._depth = outline, depth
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

    def at(self, max_bond: float, stride: int) -> tuple[float, float]:
        """(bytes, operations) of the sweep and its result."""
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
                dense += bond * new_bond * self._depth
                bond = new_bond
        # Lines and tails are gone by the time the dense tensors are made.
        building = 64 * max(outline.entries, default=0)
        sweeping = outline.line_bytes + max(16 * (held + scratch), building)
        memory = float(28 * blocks + max(sweeping, 16 * dense))
        return (memory, float(operations)) if np.isfinite(memory + operations) else (np.inf, np.inf)

    def fits(self, max_bond: float, stride: int) -> bool:
        memory, operations = self.at(max_bond, stride)
        # The margin keeps the advice good if a little less memory is free on the next call.
        return limits.fits(memory=1.1 * memory, operations=operations)


def _gathered(widths: Array, length: int, shift: int, slope: int, rule: Rule) -> Array:
    """For each sector across a site, the sum of the widths that lead to it."""
    n_counts = rule.high - rule.low + 1
    if not slope:
        return widths * n_counts
    sums = np.convolve(widths, np.ones(n_counts))
    index = np.arange(length) - shift - min(slope * rule.low, slope * rule.high)
    return np.where((index >= 0) & (index < len(sums)), sums.take(index, mode="clip"), 0.0)
