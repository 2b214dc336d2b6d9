"""Glynn's formula in constant memory, with roots of unity for repeated rows.

With z_k running over the (t_k + 1)-th roots of unity,

    Per(A[t, :]) = t! · mean_z( Π_k z_k · Π_j Σ_k z_k A[k, j] ).

For t_k = 1 these are Glynn's signs. The formula is homogeneous, so the first row, which must have
the smallest count, keeps z = 1. The other rows fall in three groups::

    row:  0 | inner: across the lanes | middle: a table | outer: summed afresh

Each column sum is two additions away from the tables, so rounding does not build up as it would
along a Gray code. A span of outer settings is a chunk.
"""

import math

import numpy as np

from .._base.types import Array
from .compiling import helper, kernel
from .vectors import (
    add_product,
    at,
    cast_like,
    lane_sum,
    load_wide,
    magnitudes,
    put_wide,
    splat_quad,
    splat_wide,
    store,
    wide_lanes,
)

# The inner and middle rows make at least this many terms. It does not depend on the processor, so
# all the workers of a cluster cut a job alike.
_TABLE_TERMS = 2048


@kernel
def split_rows(counts: Array) -> tuple[int, float]:
    """The first outer row, and the number of outer settings."""
    first, terms = 1, 1
    while first < len(counts) and terms < _TABLE_TERMS:
        terms *= counts[first] + 1
        first += 1
    settings = 1.0
    for k in range(first, len(counts)):
        settings *= counts[k] + 1
    return first, settings


@helper
def _root(matrix: Array, count: int, i: int) -> complex:
    if i == 0 or 2 * i == count + 1:
        return cast_like(matrix, 1.0 if i == 0 else -1.0)
    angle = 2 * math.pi * i / (count + 1)
    return cast_like(matrix, complex(math.cos(angle), math.sin(angle)))


@kernel
def _table(matrix: Array, counts: Array, first: int, last: int) -> Array:
    """A row per setting of the rows `first` to `last`: the column sums, then Π z."""
    n = matrix.shape[1]
    size = 1
    for k in range(first, last):
        size *= counts[k] + 1
    table = np.zeros((size, n + 1), matrix.dtype)
    table[0, n] = 1
    size = 1
    for k in range(first, last):
        for i in range(counts[k], -1, -1):
            z = _root(matrix, counts[k], i)
            for old in range(size):
                new = i * size + old
                for j in range(n):
                    table[new, j] = table[old, j] + z * matrix[k, j]
                table[new, n] = table[old, n] * z
        size *= counts[k] + 1
    return table


@kernel
def tables(matrix: Array, counts: Array, outer: int) -> tuple[Array, Array]:
    """The inner table, as n + 1 wide blocks per group of lanes, and the middle table."""
    n, width = matrix.shape[1], wide_lanes(matrix)
    middle, size = 1, 1
    while middle < outer and size < width:
        size *= counts[middle] + 1
        middle += 1
    inner = _table(matrix, counts, 1, middle)
    lanes = np.zeros((size + width - 1) // width * width * (n + 1), matrix.dtype)
    for i in range(len(lanes) // (n + 1)):  # Spare lanes repeat the first ones, with weight 0.
        sums = inner[i if i < size else i % size]
        for j in range(n + (i < size)):
            put_wide(lanes, i // width * (n + 1) + j, i % width, sums[j])
    return lanes, _table(matrix, counts, middle, outer)


@kernel
def outer_sums(sums: Array, matrix: Array, counts: Array, outer: int, setting: int) -> None:
    """Write the column sums of row 0 and the outer rows, then their Π z."""
    n = matrix.shape[1]
    for j in range(n):
        sums[j] = matrix[0, j]
    sums[n] = 1
    for k in range(outer, len(counts)):
        z = _root(matrix, counts[k], setting % (counts[k] + 1))
        setting //= counts[k] + 1
        for j in range(n):
            sums[j] += z * matrix[k, j]
        sums[n] *= z


@helper
def _factor(lanes: Array, block: int, sums: Array, index: int) -> Array:
    return load_wide(lanes, block) + splat_wide(at(sums, index))


@kernel
def glynn_sum(matrix: Array, counts: Array, start: int, stop: int) -> tuple[complex, float]:
    """The sum of the terms of some outer settings, and the sum of their sizes.

    `counts` ascend. A real `matrix` is summed in real arithmetic, and must have counts of 1.
    """
    n = matrix.shape[1]
    outer = split_rows(counts)[0]
    lanes, middle = tables(matrix, counts, outer)
    blocks = len(lanes) // wide_lanes(matrix)
    sums = np.empty(n + 1, matrix.dtype)
    shifted = np.empty(n * wide_lanes(matrix), matrix.dtype)
    partial = np.empty(wide_lanes(matrix), matrix.dtype)
    zero = cast_like(matrix, 0.0)
    total, lost, size = zero, zero, splat_quad(0.0)
    for setting in range(start, stop):
        outer_sums(sums, matrix, counts, outer, setting)
        part = zero
        for first in range(0, blocks, n + 1):
            for j in range(n):
                store(shifted, j, _factor(lanes, first + j, sums, j))
            store(partial, 0, splat_wide(zero))
            for row in range(0, middle.size, n + 1):
                term = _factor(shifted, 0, middle, row)
                for j in range(1, n - 1, 2):  # Two at a time, which saves moving registers.
                    term = term * _factor(shifted, j, middle, row + j)
                    term = term * _factor(shifted, j + 1, middle, row + j + 1)
                if n % 2 == 0:
                    term = term * _factor(shifted, n - 1, middle, row + n - 1)
                sign = splat_wide(at(middle, row + n))
                store(partial, 0, add_product(load_wide(partial, 0), sign, term))
                size = size + magnitudes(term)
            part += lane_sum(load_wide(partial, 0) * load_wide(lanes, first + n))
        # Kahan's summation: a chunk adds up thousands of parts that nearly cancel.
        addend = part * sums[n] - lost
        moved = total + addend
        lost, total = (moved - total) - addend, moved
    used = (n + 1) / (len(lanes) * len(middle))  # The share of the lanes that are not spare.
    for k in range(1, outer):
        used *= counts[k] + 1
    return total, lane_sum(size) * used


@kernel
def balance(matrix: Array, counts: Array, sweeps: int) -> tuple[Array, float, int]:
    """Scale rows and columns so that the terms cancel least.

    Returns the scaled matrix, and the mantissa and exponent of the factor that turns its
    `glynn_sum` into the permanent of `matrix`. Sinkhorn's sweeps lead to columns of norm 1 and
    rows of squared norm `counts`.
    """
    m, n = matrix.shape
    squares = np.empty((m, n))
    for k in range(m):
        for j in range(n):
            squares[k, j] = matrix[k, j].real ** 2 + matrix[k, j].imag ** 2
    rows, columns, sums = np.ones(m), np.ones(n), np.empty(n)
    for _ in range(sweeps):
        sums[:] = 0
        for k in range(m):
            norm = 0.0
            for j in range(n):
                norm += squares[k, j] * columns[j]
            rows[k] = counts[k] / norm
            for j in range(n):
                sums[j] += squares[k, j] * rows[k]
        for j in range(n):
            columns[j] = 1 / sums[j]
    scaled = np.empty((m, n), matrix.dtype)
    mantissa, exponent = counts[0] + 1.0, 0
    for j in range(n):
        columns[j] = math.sqrt(columns[j])
        mantissa, shift = math.frexp(mantissa / columns[j])
        exponent += shift
    for k in range(m):
        factor = math.sqrt(rows[k])
        for j in range(n):
            scaled[k, j] = matrix[k, j] * (factor * columns[j])
        mantissa /= counts[k] + 1
        for q in range(counts[k]):
            mantissa, shift = math.frexp(mantissa * (q + 1) / factor)
            exponent += shift
    return scaled, mantissa, exponent


@kernel
def whole_glynn(matrix: Array) -> tuple[complex, float]:
    """The permanent of a small tame matrix in one call, and the sum of its terms' sizes."""
    counts = np.ones(len(matrix), np.int64)
    scaled, mantissa, exponent = balance(matrix, counts, 3)
    total, size = glynn_sum(scaled, counts, 0, int(split_rows(counts)[1]))
    factor = math.ldexp(mantissa, exponent)
    return total * factor, size * factor
