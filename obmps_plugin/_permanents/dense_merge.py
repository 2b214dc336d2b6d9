"""Running the vector merge on a dense matrix, level by level.

The kernel holds the four settings of two columns in one *quad* of vector lanes. The other n - 2
columns make up the masks, and a *level* is all quads whose masks have equally many bits. A *run* is
the part of a level that shares its high bits, and is the unit that threads divide.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._base import speeds
from .._base.chunks import CHUNK_OPERATIONS, run_chunks, spans
from .._base.progress import Progress
from .._base.routes import Cost
from .._base.types import Array
from .._kernels.dense_merge import Tables, low_tables, meet, merge_level, weigh_layer, whole_stopped

#: The kernel needs two lane columns and some low ones.
FEWEST_COLUMNS = 6
_UNCUT_COLUMNS = 17

_tables = functools.cache(low_tables)


def _low_bits(n: int) -> int:
    # A run of 10 low bits fills half of a typical L1 cache. Levels that outgrow every cache
    # come from memory more quickly in longer runs.
    return min(n - 2, 10) if n < 23 else 12


@functools.lru_cache(maxsize=1024)
def _quads(n: int, level: int) -> int:
    """The quads of a level, with the padding of its runs."""
    low = _low_bits(n)
    return sum(
        math.comb(n - 2 - low, level - p) * ((math.comb(low, p) + 3) & -4)
        for p in range(min(low, level) + 1)
    )


def _room(n: int, level: int) -> int:
    """The quads of the largest level up to `level`."""
    return _quads(n, min(level, (n - 2) // 2))


def _buffers(n: int, *levels: int) -> list[Array]:
    """Room for each of the levels, on cache lines. One allocation has the fewest page faults."""
    ends = list(itertools.accumulate(4 * _room(n, level) for level in levels))
    raw = np.empty(2 * ends[-1] + 8)
    skip = -raw.ctypes.data % 64 // 8
    whole = raw[skip : skip + 2 * ends[-1]].view(complex)
    return [whole[start:end] for start, end in itertools.pairwise([0, *ends])]


@functools.lru_cache(maxsize=1024)
def cost(n: int, stop: int | None = None) -> Cost:
    """That of `merge` for `n` columns, or of `stopped` with `stop` rows."""
    middle = (n - 2) // 2
    if stop is None:
        operations, held = n << (n - 1), [middle - 1, n - 3 - middle, n - 4 - middle]
    else:
        levels = range(min(stop, n - 2) + 1)
        operations, held = sum(4 * (k + 3) * math.comb(n - 2, k) for k in levels), [stop, stop]
    memory = sum(64 * _room(n, level) for level in held) + (32 << n - 2 - _low_bits(n))
    return Cost.of(operations, speeds.DENSE_MERGE, memory)


def _over_runs(kernel: Callable[..., Any], n: int, level: int, *arguments: Any) -> Iterator[Any]:
    runs = 1 << n - 2 - _low_bits(n)
    work = 4 * (level + 3) * _quads(n, level)
    if 8 * work < CHUNK_OPERATIONS:
        return iter([kernel(*arguments, 0, runs)])
    tasks = spans(runs, runs * CHUNK_OPERATIONS / (16 * work))
    return run_chunks(lambda _, span: kernel(*arguments, *span), None, tasks, "", local=True)


def _levels(
    matrix: Array, top: int, last: Array, spare: Array, tables: Tables, progress: Progress
) -> Iterator[tuple[int, Array]]:
    """Yield the levels up to `top`, alternating between two buffers to end in `last`."""
    n = matrix.shape[1]
    for level in range(top + 1):
        new, old = (spare, last) if (top - level) % 2 else (last, spare)
        if level == 0:
            merge_level(new, old, matrix, 0, tables, 0, 1)
        else:
            for _ in _over_runs(merge_level, n, level, new, old, matrix, level, tables):
                pass
        progress.advance(math.comb(n - 2, level))
        yield level, new


def merge(matrix: Array) -> complex:
    """The permanent of a square matrix whose products neither overflow nor underflow."""
    n = len(matrix)
    matrix = np.ascontiguousarray(matrix, complex)
    tables, middle = _tables(_low_bits(n)), (n - 2) // 2
    tops = middle - 1, n - 3 - middle
    ahead, behind, spare = _buffers(n, *tops, tops[1] - 1)
    with Progress("Merging", 2 ** (n - 2) + math.comb(n - 2, middle)) as progress:
        for rows, top, last in zip(
            (matrix, matrix[::-1].copy()), tops, (ahead, behind), strict=True
        ):
            for _ in _levels(rows, top, last, spare, tables, progress):
                pass
        return sum(_over_runs(meet, n, middle, ahead, behind, matrix, middle, tables))


def stopped(rows: Array, weights: Array) -> float:
    """Σ_S |Per(rows[:, S])|²·Π weights[j not in S]: the merge, stopped when the rows run out."""
    k, n = rows.shape
    matrix = np.zeros((k + 2, n), complex)
    matrix[:k] = rows
    tables, top, total = _tables(_low_bits(n)), min(k, n - 2), 0.0
    if n <= _UNCUT_COLUMNS:
        return whole_stopped(matrix, k, weights, tables, _room(n, top))
    last, spare = _buffers(n, top, top)
    with Progress("Merging", sum(math.comb(n - 2, level) for level in range(top + 1))) as progress:
        for level, quads in _levels(matrix, top, last, spare, tables, progress):
            if level >= k - 2:
                total += sum(_over_runs(weigh_layer, n, level, quads, level, k, weights, tables))
    return total
