"""Masks: which photons a merge has placed so far.

With one photon per source, a mask is a string of bits. With several, it is a vector r that counts
the placed photons of each source. The masks with equally many photons form a *level*, and a *move*
adds one photon to a mask. A *lattice* is the table of all masks and moves that a kernel walks.

    level 0        00
                  /  \\
    level 1     10    01        the masks of two single photons
                  \\  /
    level 2        11
"""

import functools
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._base import limits
from .._base.chunks import checkpoint, spans
from .._base.types import Array
from .._kernels.lattice import Lattice, fill_lattice
from .patterns import turns

_CACHED_STATES = 2**16
# States are numbered in 32 bits.
_MOST_STATES = 2**31 - 1
# Larger counts are held at this one, which leaves room to add them up.
_COUNTLESS = 1e250


class Masks(NamedTuple):
    """The vectors r with 0 <= r_j <= caps[j] and Σ r <= top.

    The entries from `free` on add up to at most `free_total`, if `free` is given.
    """

    caps: tuple[int, ...]
    top: int
    free: int = -1
    free_total: int = 0

    @classmethod
    def below(cls, counts: Array, top: int | None = None) -> "Masks":
        """Every way to take up to `top` of the photons `counts`."""
        caps = tuple(counts.tolist())
        return cls(caps, sum(caps) if top is None else top)

    @property
    def is_vast(self) -> bool:
        """Whether the masks pass 1e180. Even counting them would then take long."""
        return self.top >= 150 and len(self.caps) - self.caps.count(0) >= 1000

    @property
    def sizes(self) -> Array:
        """The states per level, as floats."""
        return _counted(self)[0]

    @property
    def moves(self) -> Array:
        """The moves into each level, as floats."""
        return _counted(self)[1]

    @property
    def memory(self) -> float:
        """The bytes of the built lattice."""
        states = float(self.sizes.sum())
        memory = 8 * (states + float(self.moves.sum()))
        # No amount of memory makes room for more states than can be numbered.
        return np.inf if states > _MOST_STATES and limits.fits(memory=memory) else memory

    def slots(self) -> tuple[Array, Array]:
        """A *slot* is one photon of a source. For each, the source j and the count r_j."""
        return _slots(self.caps)

    def build(self) -> Lattice:
        return (_cached if self.sizes.sum() <= _CACHED_STATES else _built)(self)


def _widened(ways: Array, cap: int) -> Array:
    """Count again with one more entry, of 0 to `cap`."""
    sums = np.cumsum(ways)
    if cap + 1 < len(ways):
        if sums[-1] > 2**52:  # The difference of two such sums would lose the small counts.
            return np.minimum(np.convolve(ways, np.ones(cap + 1))[: len(ways)], _COUNTLESS)
        sums[cap + 1 :] = sums[cap + 1 :] - sums[: -cap - 1]
    return np.minimum(sums, _COUNTLESS)


def _suffixes(masks: Masks) -> Iterator[tuple[Array, Array]]:
    """For j from the end down to 0: the ways to set the entries from j on, and the moves into
    them, both by their total."""
    ways, moves = np.eye(1, masks.top + 1)[0], np.zeros(masks.top + 1)
    yield ways, moves
    for j in reversed(range(len(masks.caps))):
        without, ways = ways, _widened(ways, masks.caps[j])
        moves = _widened(moves, masks.caps[j]) + (ways - without)
        if j == masks.free:
            ways[masks.free_total + 1 :] = moves[masks.free_total + 1 :] = 0
        yield ways, moves


@functools.lru_cache(maxsize=256)
def _counted(masks: Masks) -> tuple[Array, Array]:
    return deque(_suffixes(masks), maxlen=1)[0]


@functools.lru_cache(maxsize=64)
def _slots(caps: tuple[int, ...]) -> tuple[Array, Array]:
    counts = np.array(caps, np.int64)
    return np.repeat(np.arange(len(caps)), counts), turns(counts) + 1


def _built(masks: Masks) -> Lattice:
    ways, moves = np.array([ways for ways, _ in _suffixes(masks)][::-1]), masks.moves
    levels = np.concatenate([[0], np.cumsum(ways[0])]).astype(np.int64)
    n_moves = int(moves.sum())
    starts = np.zeros(levels[-1] + 1, np.int64)
    lattice = levels, starts, np.empty(n_moves, np.int32), np.empty(n_moves, np.int32)
    caps, exact = np.array(masks.caps, np.int64), np.minimum(ways, 2**60).astype(np.int64)
    states_per_call = 2e7 / (1 + len(caps))  # Some tens of milliseconds.
    for start, stop in spans(levels[-1], states_per_call):
        checkpoint()
        fill_lattice(lattice, caps, exact, start, stop)
    return lattice


_cached = functools.lru_cache(maxsize=24)(_built)
