"""The merge for a handful of photons, where the call costs more than the arithmetic."""

import numpy as np

from .._base.types import Array
from .compiling import kernel
from .vectors import at, bit_count, cast_like, lowest_bit


@kernel
def is_tame(matrix: Array, bound: float) -> bool:
    """Whether every entry is zero or within a factor `bound` of 1. NaN is not."""
    tame = True
    for i in range(matrix.size):
        size = abs(at(matrix, i).real) + abs(at(matrix, i).imag)
        tame &= (size == 0) | ((size < bound) & (size * bound > 1))
    return tame


@kernel
def small_merge(matrix: Array) -> complex:
    """The permanent of up to 8 rows, or NaN if an entry is wild enough to need scaling."""
    if not is_tame(matrix, 1e30):
        return cast_like(matrix, np.nan)
    n = len(matrix)
    table = np.empty(1 << n, matrix.dtype)
    table[0] = 1
    for mask in range(1, 1 << n):
        row = (bit_count(mask) - 1) * n
        total = cast_like(matrix, 0.0)
        rest = mask
        while rest:
            bit = rest & -rest
            total += at(matrix, row + lowest_bit(rest)) * at(table, mask ^ bit)
            rest ^= bit
        table[mask] = total
    return table[-1]
