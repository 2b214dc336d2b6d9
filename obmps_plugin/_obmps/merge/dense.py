"""Running the vector merge on a dense matrix, level by level.

The kernel holds the four settings of two columns in one *quad* of vector lanes. The other n - 2
columns make up the masks, and a *level* is all quads whose masks have equally many bits. A *run* is
the part of a level that shares its high bits, and is the unit that threads divide.

A run reads only runs of its own number or a lower one. So if they are made from the last to the
first, each level can overwrite the one before, a little further along the same array::

    old:  | run 0 | run 1 | run 2 | run 3 |
    new:  - shift -| run 0   | run 1   | run 2   | run 3   |

For a large merge that nearly halves the memory, and writes to places that are still in the cache.
A small merge gains nothing, and threads keep no such order. In both cases the levels alternate
between two places that do not overlap.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..._base import limits, speeds
from ..._base.chunks import CHUNK_OPERATIONS, spans
from ..._base.options import thread_count
from ..._base.progress import Progress
from ..._base.routes import Cost
from ..._base.team import Team
from ..._base.types import Array
from ..._kernels.dense_merge import low_tables, merge_level, weigh_layer, whole_stopped

#: The kernel needs two lane columns and four inner ones.
FEWEST_COLUMNS = 6
# A stopped merge of up to so many columns is one call of the kernel.
_UNCUT_COLUMNS = 17
# The longest run then has 220 kB, so that it stays in a typical L2 cache while it is read.
_LOW_BITS = 14
# No machine holds a wider merge whole, so its shifts are not worth working out.
_MOST_SHIFTED = 40
_QUAD_BYTES = 64

_tables = functools.cache(low_tables)


def _low_bits(n: int) -> int:
    return min(n - 2, _LOW_BITS)


def _quads(bits: int, level: int) -> int:
    return math.comb(bits, level) if level >= 0 else 0


def _largest(n: int, top: int) -> int:
    """The quads of the largest level up to `top`."""
    return _quads(n - 2, min(top, (n - 2) // 2))


@functools.cache
def _shift(low: int, high: int, level: int) -> int:
    """The least shift, in quads, that puts each run past the same run of the level before."""
    if high == 0:
        return _quads(low, level - 1)
    # The runs without the highest bit come first. Those with it are like the runs of a level less.
    shrinkage = _quads(low + high - 1, level - 1) - _quads(low + high - 1, level)
    return max(_shift(low, high - 1, level), shrinkage + _shift(low, high - 1, level - 1))


@functools.lru_cache(maxsize=1024)
def _layout(n: int, low: int, top: int, may_overlap: bool) -> tuple[list[int], int]:
    """The first quad of each level up to `top`, and the quads that they need in all."""
    largest = _largest(n, top)
    if may_overlap and n <= _MOST_SHIFTED:
        firsts = list(itertools.accumulate(_shift(low, n - 2 - low, k) for k in range(top + 1)))
        room = max(first + _quads(n - 2, level) for level, first in enumerate(firsts))
        if room < 2 * largest:
            return firsts, room
    return [level % 2 * largest for level in range(top + 1)], 2 * largest


@functools.lru_cache(maxsize=1024)
def cost(n: int, stop: int | None = None) -> Cost:
    """That of `merge` for `n` columns, or of `stopped` with `stop` rows, on one thread."""
    top, low = n - 2 if stop is None else min(stop, n - 2), _low_bits(n)
    operations = n << (n - 1) if stop is None else sum(_work(n, k) for k in range(top + 1))
    _, room = _layout(n, low, top, True)
    n_runs = 1 << n - 2 - low
    memory = _QUAD_BYTES * room + 32 * n_runs
    return Cost.of(operations, speeds.DENSE_MERGE, memory)


def _work(n: int, level: int) -> int:
    """The multiply-adds of a level: each lane has a term per set bit, and three to close it."""
    return 4 * (level + 3) * _quads(n - 2, level)


def _is_cut(n: int, level: int) -> bool:
    """Whether a level is cut into tasks. They are small, so that the threads end together."""
    return 8 * _work(n, level) >= CHUNK_OPERATIONS


def _threads(n: int, top: int) -> int:
    """One, unless a level is worth sharing and `max_memory` has room for two levels."""
    if not _is_cut(n, min(top, (n - 2) // 2)):
        return 1
    apart, shifted = (_layout(n, _low_bits(n), top, overlap)[1] for overlap in (False, True))
    has_room = limits.threads_with_room(2, _QUAD_BYTES * (apart - shifted)) > 1
    return thread_count() if has_room else 1


def _over_runs(team: Team, kernel: Callable[..., Any], n: int, level: int) -> list[Any]:
    """``kernel(start, stop)`` for spans of the runs of a level, from the last to the first."""
    runs = 1 << n - 2 - _low_bits(n)
    if not _is_cut(n, level):
        return [kernel(0, runs)]
    tasks = spans(runs, runs * CHUNK_OPERATIONS / (16 * _work(n, level)))
    return list(team.map(lambda span: kernel(*span), tasks[::-1]))


def _levels(matrix: Array, top: int, team: Team) -> Iterator[tuple[int, Array]]:
    """Yield each level up to `top`. It is valid until the next one is asked for."""
    n = matrix.shape[1]
    firsts, room = _layout(n, _low_bits(n), top, team.n_threads == 1)
    raw = np.empty(8 * room + 8)
    skip = -raw.ctypes.data % _QUAD_BYTES // 8  # A quad should fill one cache line.
    old = whole = raw[skip : skip + 8 * room].view(complex)
    tables = _tables(_low_bits(n))
    with Progress("Merging", lambda: sum(_work(n, k) for k in range(top + 1))) as progress:
        for level, first in enumerate(firsts):
            new = whole[4 * first :]
            fill = functools.partial(merge_level, new, old, matrix, level, tables)
            _over_runs(team, fill, n, level)
            progress.advance(_work(n, level))
            yield level, (old := new)


def merge(matrix: Array) -> complex:
    """The permanent of a square matrix whose products neither overflow nor underflow."""
    n = len(matrix)
    with Team(_threads(n, n - 2)) as team:
        *_, (_, last) = _levels(np.ascontiguousarray(matrix, complex), n - 2, team)
    # The last level is one quad. Its lane with both bits set has the full mask.
    real, imaginary = last[:4].view(float).reshape(2, 4)
    return complex(real[0b11], imaginary[0b11])


def stopped(rows: Array, weights: Array) -> float:
    """Σ_S |Per(rows[:, S])|²·Π weights[j not in S]: the merge, stopped when the rows run out."""
    k, n = rows.shape
    matrix = np.zeros((k + 2, n), complex)
    matrix[:k] = rows
    tables, top, total = _tables(_low_bits(n)), min(k, n - 2), 0.0
    if n <= _UNCUT_COLUMNS:
        return whole_stopped(matrix, k, weights, tables, _largest(n, top))
    with Team(_threads(n, top)) as team:
        for level, quads in _levels(matrix, top, team):
            if level >= k - 2:
                weigh = functools.partial(weigh_layer, quads, level, k, weights, tables)
                total += sum(_over_runs(team, weigh, n, level))
    return total
