"""Glynn's formula: a permanent in constant memory, with roots of unity for repeated rows.

Let row k of a matrix A be repeated t_k times, and let z_k run over the (t_k + 1)-th roots of
unity. Then::

    Per(A[t, :]) = t! · mean over z of ( Π_k z_k · Π_j Σ_k z_k A[k, j] ).

For t_k = 1 the z_k are Glynn's signs ±1. A *setting* is a choice of z for some rows, and
Σ_k z_k A[k, j] is a *column sum*. Only the ratios of the z_k matter, so the first row, which must
have the smallest count, keeps z = 1. The other rows fall in three groups:

- The *inner* rows have their settings side by side in the lanes of a wide block (see `vectors`).
- The *middle* rows have their settings in a table.
- The *outer* rows are summed afresh for each setting. A range of these is one chunk of the job.

::

    column sum = (row 0 and the outer rows) + (inner table) + (middle table)

Each column sum is thus two additions away from the tables, and rounding does not build up as it
would along a Gray code. The terms can still cancel, so the kernels also add up their *sizes*,
|re| + |im|, from which the caller estimates the error.

Throughout, `matrix` has shape (distinct rows, n), `counts` is t in ascending order, and `outer` is
the first outer row.
"""

import math

import numpy as np

from .._base.types import Array
from .compiling import helper, kernel
from .vectors import (
    WIDE,
    add_product,
    aligned_blocks,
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
    """exp(2πi·`i` / (`count` + 1)) in the type of `matrix`. The values ±1 are exact."""
    if i == 0 or 2 * i == count + 1:
        return cast_like(matrix, 1.0 if i == 0 else -1.0)
    angle = 2 * math.pi * i / (count + 1)
    return cast_like(matrix, complex(math.cos(angle), math.sin(angle)))


@kernel
def _table(matrix: Array, counts: Array, first: int, last: int) -> Array:
    """The settings of the rows `first` to `last`, as an array of shape (settings, n + 1).

    Each has these rows' share of the n column sums, then their Π z.
    """
    n = matrix.shape[1]
    size = 1
    for k in range(first, last):
        size *= counts[k] + 1
    table = np.zeros((size, n + 1), matrix.dtype)
    table[0, n] = 1
    size = 1
    for k in range(first, last):
        # A copy of the table so far for each root. Copy 0 overwrites it, so it comes last.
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
    """The `_table` of the inner rows, spread across lanes, and that of the middle rows.

    The inner one is a flat array of wide blocks, with one setting in each lane. If there are more
    settings than lanes, further groups of n + 1 blocks follow::

        | column 0 | ... | column n-1 | Π z |   | column 0 | ... | column n-1 | Π z |   ...
    """
    n, width = matrix.shape[1], wide_lanes(matrix)
    first_middle, n_inner = 1, 1
    while first_middle < outer and n_inner < width:
        n_inner *= counts[first_middle] + 1
        first_middle += 1
    inner = _table(matrix, counts, 1, first_middle)
    lanes = np.zeros((n_inner + width - 1) // width * width * (n + 1), matrix.dtype)
    # Spare lanes repeat the first settings, but keep 0 for Π z, so that they add nothing.
    for i in range(len(lanes) // (n + 1)):
        is_spare = i >= n_inner
        sums = inner[i % n_inner if is_spare else i]
        for j in range(n if is_spare else n + 1):
            put_wide(lanes, i // width * (n + 1) + j, i % width, sums[j])
    return lanes, _table(matrix, counts, first_middle, outer)


@kernel
def outer_sums(sums: Array, matrix: Array, counts: Array, outer: int, setting: int) -> None:
    """Fill `sums`, of shape (n + 1,), with the column sums of row 0 and the outer rows, then Π z.

    The digits of `setting`, in the radices t_k + 1, choose the roots z_k.
    """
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
def column_sums(lanes: Array, block: int, sums: Array, index: int) -> Array:
    """A block of `lanes`, with ``sums.flat[index]`` added to every lane."""
    return load_wide(lanes, block) + splat_wide(at(sums, index))


@kernel
def glynn_sum(matrix: Array, counts: Array, start: int, stop: int) -> tuple[complex, float]:
    """The sum of the terms of the outer settings `start` to `stop`, and the sum of their sizes.

    The factor t! and the mean's divisor are left to `balance`. A real `matrix` is summed in real
    arithmetic, and must have counts of 1.
    """
    n = matrix.shape[1]
    outer = split_rows(counts)[0]
    lanes, middle = tables(matrix, counts, outer)
    blocks = len(lanes) // wide_lanes(matrix)
    sums = np.empty(n + 1, matrix.dtype)
    outer_and_inner = aligned_blocks(n, WIDE).view(matrix.dtype)
    lane_totals = aligned_blocks(1, WIDE).view(matrix.dtype)
    zero = cast_like(matrix, 0.0)
    total, rounding, size = zero, zero, splat_quad(0.0)
    for setting in range(start, stop):
        outer_sums(sums, matrix, counts, outer, setting)
        part = zero
        for first in range(0, blocks, n + 1):
            for j in range(n):
                store(outer_and_inner, j, column_sums(lanes, first + j, sums, j))
            store(lane_totals, 0, splat_wide(zero))
            for row_start in range(0, middle.size, n + 1):
                term = column_sums(outer_and_inner, 0, middle, row_start)
                for j in range(1, n - 1, 2):  # Two at a time, which saves moving registers.
                    term = term * column_sums(outer_and_inner, j, middle, row_start + j)
                    term = term * column_sums(outer_and_inner, j + 1, middle, row_start + j + 1)
                if n % 2 == 0:
                    term = term * column_sums(outer_and_inner, n - 1, middle, row_start + n - 1)
                middle_phase = splat_wide(at(middle, row_start + n))
                store(lane_totals, 0, add_product(load_wide(lane_totals, 0), middle_phase, term))
                size = size + magnitudes(term)
            part += lane_sum(load_wide(lane_totals, 0) * load_wide(lanes, first + n))
        total, rounding = add_carefully(total, rounding, part * sums[n])
    return total, lane_sum(size) * used_share(counts, outer, lanes, middle)


@helper
def add_carefully(total: complex, rounding: complex, part: complex) -> tuple[complex, complex]:
    """Kahan's sum, for thousands of parts that nearly cancel. It carries the `rounding` along."""
    addend = part - rounding
    new_total = total + addend
    return new_total, (new_total - total) - addend


@helper
def used_share(counts: Array, outer: int, lanes: Array, middle: Array) -> float:
    """The share of the lanes of `tables` that are not spare."""
    used = middle.shape[1] / (len(lanes) * len(middle))
    for k in range(1, outer):
        used *= counts[k] + 1
    return used


@kernel
def balance(matrix: Array, counts: Array, sweeps: int) -> tuple[Array, float, int]:
    """Scale the rows and columns, so that the terms of Glynn's sum cancel little.

    Each of Sinkhorn's `sweeps` brings row k to the squared norm ``counts[k]``, and then the columns
    to the norm 1. Returns (scaled, mantissa, exponent), such that::

        Per(matrix[t, :]) = mantissa · 2**exponent · (the whole `glynn_sum` of scaled).
    """
    n_rows, n = matrix.shape
    squares = np.empty((n_rows, n))
    for k in range(n_rows):
        for j in range(n):
            squares[k, j] = matrix[k, j].real ** 2 + matrix[k, j].imag ** 2
    # These scales and norms belong to `squares`. The matrix gets their square roots.
    row_scales, column_scales, column_norms = np.ones(n_rows), np.ones(n), np.empty(n)
    for _ in range(sweeps):
        column_norms[:] = 0
        for k in range(n_rows):
            norm = 0.0
            for j in range(n):
                norm += squares[k, j] * column_scales[j]
            row_scales[k] = counts[k] / norm
            for j in range(n):
                column_norms[j] += squares[k, j] * row_scales[k]
        for j in range(n):
            column_scales[j] = 1 / column_norms[j]
    scaled = np.empty((n_rows, n), matrix.dtype)
    # Undo the scales, multiply by t!, and divide by the Π (t_k + 1) settings of the rows k > 0.
    mantissa, exponent = counts[0] + 1.0, 0
    for j in range(n):
        column_scales[j] = math.sqrt(column_scales[j])
        mantissa, shift = math.frexp(mantissa / column_scales[j])
        exponent += shift
    for k in range(n_rows):
        factor = math.sqrt(row_scales[k])
        for j in range(n):
            scaled[k, j] = matrix[k, j] * (factor * column_scales[j])
        mantissa /= counts[k] + 1
        for q in range(counts[k]):
            mantissa, shift = math.frexp(mantissa * (q + 1) / factor)
            exponent += shift
    return scaled, mantissa, exponent


@kernel
def whole_glynn(matrix: Array) -> tuple[complex, float]:
    """The permanent of a small square matrix in one call, and the sum of its terms' sizes.

    The matrix must pass `small_merge.is_tame`, since the result is a plain float or complex.
    """
    counts = np.ones(len(matrix), np.int64)
    scaled, mantissa, exponent = balance(matrix, counts, 3)
    total, size = glynn_sum(scaled, counts, 0, int(split_rows(counts)[1]))
    factor = math.ldexp(mantissa, exponent)
    return total * factor, size * factor
