"""The patterns that a distribution lists, and their places in it, without a table of them."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._base import limits
from .._base.chunks import spans
from .._base.types import Array
from .masks import Masks
from .patterns import count_dtype, fill_patterns

_ENTRIES_AT_ONCE = 2**15
# The dictionaries of `place` may have about this many entries.
_MOST_STEPS = 2**18
_PATTERNS_AT_ONCE = 2**18


@dataclasses.dataclass(frozen=True)
class Basis:
    """Patterns of at most ``caps[k]`` in mode k, from the highest total down, in Fock order."""

    caps: tuple[int, ...]
    lowest: int
    highest: int

    @property
    def totals(self) -> range:
        return range(self.highest, self.lowest - 1, -1)

    @property
    def dtype(self) -> np.dtype:
        return count_dtype(min(max(self.caps, default=0), max(self.highest, 0)))

    @property
    def _masks(self) -> Masks:
        return Masks(self.caps, max(self.highest, 0))

    @functools.cached_property
    def size(self) -> float:
        """The number of patterns, as a float, since it may be beyond counting."""
        n_modes = len(self.caps) - self.caps.count(0)
        # With 150 photons or more, and room for as many again, they pass 1e180 in 1000 modes.
        room = n_modes * min(filter(None, self.caps), default=0)
        if n_modes >= 1000 and max(self.lowest, 150) <= min(self.highest, room - 150):
            return math.inf
        # Bright light has too many totals to count them out. No list of so many fits anyway.
        if (n_totals := min(self.highest, sum(self.caps)) - self.lowest) > 2**14:
            box = limits.as_float(math.prod(min(cap, self.highest) + 1 for cap in self.caps))
            if n_totals > 2**26 or box > 2**36:
                return box
        return float(self._masks.sizes[self.lowest : self.highest + 1].sum())

    @functools.cached_property
    def starts(self) -> Array:
        """Where each of the `totals` begins, then the end."""
        return np.cumsum([0, *self._masks.sizes[self.totals]]).astype(np.int64)

    @functools.cached_property
    def _fewer(self) -> Array:
        """[k, m]: the patterns of the modes after k with fewer than m photons, modulo 2**64."""
        ways = np.zeros(max(self.highest, 0) + 1, np.int64)
        ways[0] = 1
        table = np.zeros((len(self.caps), len(ways) + 1), np.int64)
        index = np.arange(len(ways))
        for k in reversed(range(len(self.caps))):
            table[k, 1:] = np.cumsum(ways)
            ways = table[k, 1:] - table[k, (index - self.caps[k]).clip(0)]
        return table

    def places(self, patterns: Array) -> Array:
        """The place of each pattern, or -1 if it is not listed."""
        caps, places = np.array(self.caps, np.int64), np.full(len(patterns), -1)
        for start, stop in spans(len(patterns), _ENTRIES_AT_ONCE / (len(caps) + 1)):
            counts = patterns[start:stop].astype(np.int64, copy=False)
            totals = counts.sum(axis=1)
            has_listed_total = (self.lowest <= totals) & (totals <= self.highest)
            listed = has_listed_total & (counts <= caps).all(axis=1)
            totals = totals[listed]
            ranks = self.ranks(counts[listed], totals)
            places[start:stop][listed] = self.starts[self.highest - totals] + ranks
        return places

    def _steps(self) -> dict[int, Any]:
        """The last mode's table, ``{count: (share, table of the mode before)}``.

        A place is the sum of one share per mode, as in `ranks`. A share depends on the photons in
        the later modes too, so each mode has a table for each number of those.
        """
        totals = range(max(self.highest, 0) + 1)
        starts = dict(zip(self.totals, self.starts.tolist(), strict=False))
        earlier: dict[int, Any] = dict.fromkeys(starts)
        for k, (cap, fewer) in enumerate(zip(self.caps, self._fewer.tolist(), strict=True)):
            steps: dict[int, Any] = {after: {} for after in totals}
            for total, step in earlier.items():
                start = starts[total] if k == 0 else 0  # Only mode 0 knows the whole total.
                least = max(total - cap, 0)
                for after in range(least, total + 1):
                    share = (start + fewer[after] - fewer[least]) % 2**64
                    steps[after][total - after] = share, step
            earlier = steps
        return earlier[0]

    @functools.cached_property
    def place(self) -> Callable[[Sequence[int]], int]:
        """`places` for one pattern of the right length, without the overhead of arrays.

        It raises TypeError or ValueError for what it cannot take, such as negative counts.
        """
        if not 0 < len(self.caps) * (self.highest + 1) ** 2 <= _MOST_STEPS:
            return lambda pattern: int(self.places(np.array([[*bytes(pattern)]], np.int64))[0])
        last_mode = self._steps()

        def walk(pattern: Sequence[int]) -> int:
            place, step = 0, last_mode
            try:
                for count in reversed(pattern):
                    share, step = step[count]
                    place += share
            except KeyError:
                bytes(pattern)  # Bytes are whole numbers, and none is negative.
                return -1
            return place

        return walk

    def ranks(self, patterns: Array, totals: Array) -> Array:
        """The place of each listed pattern among those of its own total."""
        ranks = np.zeros(len(patterns), np.int64)
        modes, caps = np.arange(len(self.caps)), np.array(self.caps, np.int64)
        for start, stop in spans(len(patterns), _ENTRIES_AT_ONCE / (len(caps) + 1)):
            # Ahead of a pattern stand those that agree up to some mode k, and hold more there. They
            # leave fewer photons to the modes after k, but no fewer than the cap of k allows.
            counts = patterns[start:stop]
            after = totals[start:stop, None] - np.cumsum(counts, axis=1, dtype=np.int64)
            least = (after + counts - caps).clip(0)
            ranks[start:stop] = (self._fewer[modes, after] - self._fewer[modes, least]).sum(axis=1)
        return ranks

    def patterns_at(self, places: Array) -> Array:
        block = np.searchsorted(self.starts, places, "right") - 1
        rest, rank = self.highest - block, places - self.starts[block]
        patterns = np.zeros((len(places), len(self.caps)), self.dtype)
        for k, (cap, fewer) in enumerate(zip(self.caps, self._fewer, strict=True)):
            # Walk down from the largest count until the rank falls among that count's patterns.
            after = (rest - cap).clip(0)
            moving = np.arange(len(places))
            while len(moving):
                ways = fewer[after[moving] + 1] - fewer[after[moving]]
                passed = rank[moving] >= ways
                moving = moving[passed]
                rank[moving] -= ways[passed]
                after[moving] += 1
            patterns[:, k], rest = rest - after, after
        return patterns

    def patterns(self) -> Array:
        size, n_modes = int(self.starts[-1]), len(self.caps)
        limits.require(
            f"The table of {size} patterns",
            "Use `probabilities`, `most_likely` or iteration, which need no table.",
            memory=size * n_modes * self.dtype.itemsize,
        )
        table = np.zeros((size, n_modes), self.dtype)
        for total, start, stop in zip(self.totals, self.starts, self.starts[1:], strict=False):
            if min(self.caps, default=total) >= total:
                fill_patterns(table[start:stop], total)
            else:
                for first in range(start, stop, _PATTERNS_AT_ONCE):
                    last = min(first + _PATTERNS_AT_ONCE, stop)
                    table[first:last] = self.patterns_at(np.arange(first, last))
        return table


def ranks(patterns: Array) -> Array:
    """The row of each pattern in the Fock basis of its own photon number."""
    n_modes = patterns.shape[-1]
    flat = patterns.reshape(math.prod(patterns.shape[:-1]), n_modes)
    totals = flat.sum(axis=1, dtype=np.int64)
    most = int(totals.max(initial=0))
    return _all_patterns(n_modes, most).ranks(flat, totals).reshape(patterns.shape[:-1])


@functools.lru_cache(maxsize=32)
def _all_patterns(n_modes: int, most: int) -> Basis:
    return Basis((most,) * n_modes, 0, most)
