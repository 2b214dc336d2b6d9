"""Glynn's sum with the columns multiplied in pairs, which halves its multiplications.

A column sum is U + V + W, the shares of the inner, middle and outer rows of `glynn`. Each term of
the product of two column sums depends on two of these groups at most::

    (U + V + W)(U' + V' + W') = (U + V)(U' + V')  +  (U + W)W' + U'W  +  VW' + V'W
                                 inner and middle     inner and outer     middle and outer

So the product is two additions away from three tables. The first table is made once, and the other
two for each outer setting. A few outer settings go together, and share each read of the first.
"""

import math

import numpy as np

from .._base.types import Array
from .compiling import helper, kernel
from .glynn import add_carefully, balance, column_sums, outer_sums, split_rows, tables, used_share
from .vectors import (
    SPAN,
    add_product,
    aligned_blocks,
    at,
    lane_sum,
    load_span,
    load_wide,
    magnitudes,
    splat_quad,
    splat_span,
    splat_wide,
    store,
    store_span,
    times_i,
    wide_lanes,
)

# So many outer settings have tables that fit a typical L1 cache.
_TOGETHER = 4


@kernel
def glynn_sum_in_pairs(
    matrix: Array, counts: Array, start: int, stop: int
) -> tuple[complex, float]:
    """`glynn.glynn_sum` of a complex matrix."""
    n, outer, width = matrix.shape[1], split_rows(counts)[0], wide_lanes(matrix)
    lanes, middle = tables(matrix, counts, outer)
    n_pairs, n_middle = (n + 1) // 2, len(middle)
    # An odd number of spans keeps the rows of a table out of each other's places in the cache.
    n_spans = (n_middle + SPAN - 1) // SPAN
    padded = (n_spans | 1) * SPAN
    by_column = np.zeros((2 * n_pairs, padded), np.complex128)
    for v in range(n_middle):
        for j in range(n):
            by_column[j, v] = middle[v, j]
    inner_middle = aligned_blocks(n_middle * n_pairs, width)
    inner_outer = aligned_blocks(_TOGETHER * n_pairs, width)
    lane_totals = aligned_blocks(_TOGETHER, width)
    middle_outer = np.empty(_TOGETHER * n_pairs * padded, np.complex128)
    sums = np.empty((_TOGETHER, n + 1), np.complex128)
    total, rounding, size = 0j, 0j, splat_quad(0.0)
    for first in range(0, len(lanes) // width, n + 1):
        _fill_inner_middle(inner_middle, lanes, first, middle, n)
        for setting in range(start, stop, _TOGETHER):
            together = min(_TOGETHER, stop - setting)
            for w in range(together):
                outer_sums(sums[w], matrix, counts, outer, setting + w)
                _fill_inner_outer(inner_outer, w * n_pairs, lanes, first, sums[w], n)
                _fill_middle_outer(middle_outer, w * n_pairs, by_column, sums[w], n)
                store(lane_totals, w, splat_wide(0j))
            for v in range(n_middle):
                for w in range(together):
                    # Where this term's first pair stands in each of the three tables.
                    a, b, c = v * n_pairs, w * n_pairs, w * n_pairs * padded + v
                    term = load_wide(inner_middle, a) + column_sums(inner_outer, b, middle_outer, c)
                    for p in range(1, n_pairs):
                        term = term * (
                            load_wide(inner_middle, a + p)
                            + column_sums(inner_outer, b + p, middle_outer, c + p * padded)
                        )
                    phase = splat_wide(at(middle, v * (n + 1) + n))
                    store(lane_totals, w, add_product(load_wide(lane_totals, w), phase, term))
                    size = size + magnitudes(term)
            for w in range(together):
                part = lane_sum(load_wide(lane_totals, w) * load_wide(lanes, first + n))
                total, rounding = add_carefully(total, rounding, part * sums[w, n])
    return total, lane_sum(size) * used_share(counts, outer, lanes, middle)


@kernel
def whole_glynn_in_pairs(matrix: Array) -> tuple[complex, float]:
    """`glynn.whole_glynn` of a complex matrix."""
    counts = np.ones(len(matrix), np.int64)
    scaled, mantissa, exponent = balance(matrix, counts, 3)
    total, size = glynn_sum_in_pairs(scaled, counts, np.int64(0), int(split_rows(counts)[1]))
    factor = math.ldexp(mantissa, exponent)
    return total * factor, size * factor


@helper
def _fill_inner_middle(table: Array, lanes: Array, first: int, middle: Array, n: int) -> None:
    """(U + V)(U' + V'). An odd last column stays alone, here and in the other tables."""
    for v in range(len(middle)):
        for j in range(0, n, 2):
            product = column_sums(lanes, first + j, middle, v * (n + 1) + j)
            if j + 1 < n:
                product = product * column_sums(lanes, first + j + 1, middle, v * (n + 1) + j + 1)
            store(table, v * ((n + 1) // 2) + j // 2, product)


@helper
def _fill_inner_outer(table: Array, to: int, lanes: Array, first: int, sums: Array, n: int) -> None:
    """(U + W)W' + U'W."""
    for j in range(0, n - 1, 2):
        product = column_sums(lanes, first + j, sums, j) * splat_wide(sums[j + 1])
        product = add_product(product, load_wide(lanes, first + j + 1), splat_wide(sums[j]))
        store(table, to + j // 2, product)
    if n % 2:
        store(table, to + n // 2, splat_wide(sums[n - 1]))


@helper
def _fill_middle_outer(table: Array, to: int, by_column: Array, sums: Array, n: int) -> None:
    """VW' + V'W, for each pair and then each middle setting."""
    padded = by_column.shape[1]
    for j in range(0, n, 2):
        left_w, right_w = (sums[j], sums[j + 1]) if j + 1 < n else (0j, 0j)
        for v in range(0, padded, SPAN):
            left = load_span(by_column, j * padded + v)
            right = load_span(by_column, (j + 1) * padded + v)
            real = left * splat_span(right_w.real) + right * splat_span(left_w.real)
            imaginary = left * splat_span(right_w.imag) + right * splat_span(left_w.imag)
            store_span(table, (to + j // 2) * padded + v, real + times_i(imaginary))
