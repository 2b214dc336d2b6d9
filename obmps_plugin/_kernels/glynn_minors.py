"""Glynn's sum with all its minors, which are the derivatives of the permanent.

The minor of entry (k, j) is the sum of z_k times each term without its column j. So the terms
without column j are added up once for each setting of the inner, of the middle and of the outer
rows, which are as in `glynn`.

The columns go in pairs. The *rest* of a term, without a pair, is the *prefix* before it times the
*suffix* after it, so nothing is divided. The column sum of j's partner has a share U from the inner
rows, V from the middle ones and W from the outer ones, so::

    minor(k, j) = Σ z_k · rest · (U + V + W)

Each share is multiplied in only after the rests have been added up over another group, which saves
products. An array `over_x` is added up over the group x, and `by_x` keeps its settings apart.
"""

import numpy as np

from .._base.types import Array
from .compiling import kernel, lean_helper
from .glynn import column_sums, outer_sums, split_rows, tables
from .vectors import (
    WIDE,
    add_product,
    add_to_both,
    aligned_blocks,
    at,
    folded,
    lane_sum,
    load_quad,
    load_wide,
    magnitudes,
    splat_quad,
    splat_wide,
    store,
)

#: The rows that fill the lanes. A matrix must have more than these.
N_INNER = WIDE.bit_length() - 1


def minor_sums(matrix: Array, start: int, stop: int) -> tuple[complex, float, Array]:
    """`glynn_sum` of a complex square `matrix` with counts of 1, and its derivatives."""
    n = len(matrix)
    if n % 2:  # The last column gets a partner whose sum is always 1.
        matrix = np.hstack([matrix, np.eye(n, 1)])
    total, size, by_lane, by_middle, by_outer = _sums(matrix, start, stop)
    blocks = by_lane.view(float).reshape(-1, 2, WIDE)  # Each has its real parts first.
    by_lane = (blocks[:, 0] + 1j * blocks[:, 1]).T
    n_middle = len(by_middle).bit_length() - 1
    minors = [
        by_outer.sum(axis=0, keepdims=True),  # Row 0 always has z = 1.
        _signs(N_INNER, 0, WIDE) @ by_lane,
        _signs(n_middle, 0, len(by_middle)) @ by_middle,
        _signs(n - 1 - N_INNER - n_middle, start, stop) @ by_outer,
    ]
    return total, size, np.concatenate(minors)[:, :n]


def _signs(n_rows: int, start: int, stop: int) -> Array:
    """``z[k, setting]`` for a range of the settings of a group: -1 where bit k is set."""
    return 1 - 2 * (np.arange(start, stop) >> np.arange(n_rows)[:, None] & 1)


@kernel
def _sums(matrix: Array, start: int, stop: int) -> tuple[complex, float, Array, Array, Array]:
    """The sum and the sizes of the terms, and three sums of the terms without each column.

    Those are by lane, by middle setting and by outer setting. The partner of column j is j ^ 1.
    """
    n, counts = matrix.shape[1], np.ones(len(matrix), np.int64)
    n_pairs, outer = n // 2, split_rows(counts)[0]
    lanes, middle = tables(matrix, counts, outer)
    by_lane, sums = np.zeros(n * WIDE, np.complex128), np.empty(n + 1, np.complex128)
    by_outer = np.empty((stop - start, n), np.complex128)
    middle_quads = aligned_blocks(len(middle) * n, 4)
    # A load waits for a store that lies a multiple of 4096 bytes away, so the arrays are staggered.
    stride = (n * WIDE + 255) // 256 * 256 + 64
    space = aligned_blocks(4, stride)
    others, pairs, prefixes = space[stride:], space[2 * stride :], space[3 * stride :]
    # The rests of each pair, added up over one group. Those over the lanes are `folded`.
    over_middle, over_lanes = space, aligned_blocks(len(middle) * n_pairs, 4)
    over_outer = aligned_blocks(len(middle) * n_pairs, WIDE)
    over_outer[:], middle_quads[:] = 0, 0
    total, size = 0j, splat_quad(0.0)
    for setting in range(start, stop):
        outer_sums(sums, matrix, counts, outer, setting)
        for j in range(n):
            store(others, j, column_sums(lanes, j, sums, j))
            store(over_middle, j // 2, splat_wide(0j))
        part = splat_quad(0j)
        for row in range(len(middle)):
            first = row * (n + 1)
            term = load_wide(lanes, n) * splat_wide(at(middle, first + n) * at(sums, n))
            for p in range(n_pairs):
                pair = column_sums(others, 2 * p, middle, first + 2 * p)
                pair = pair * column_sums(others, 2 * p + 1, middle, first + 2 * p + 1)
                store(prefixes, p, term)
                store(pairs, p, pair)
                term = term * pair
            part, size = part + folded(term), size + magnitudes(term)
            suffix = splat_wide(1 + 0j)
            for p in range(n_pairs - 1, -1, -1):
                place = row * n_pairs + p
                without = add_to_both(over_middle, p, over_outer, place, prefixes, suffix)
                store(over_lanes, p * len(middle) + row, without)
                if p:
                    suffix = suffix * load_wide(pairs, p)
        total += lane_sum(part)
        for p in range(n_pairs):
            with_v = _shares_of_w_and_v(middle_quads, over_lanes, middle, sums, p)
            for j in range(2 * p, 2 * p + 2):
                with_u_w = load_wide(over_middle, p) * load_wide(others, j ^ 1)
                store(by_lane, j, load_wide(by_lane, j) + with_u_w)
                by_outer[setting - start, j] = lane_sum(folded(with_u_w) + with_v[j & 1])
    by_middle = _last_shares(by_lane, middle_quads, over_outer, lanes, middle)
    return total, lane_sum(size), by_lane, by_middle, by_outer


@lean_helper
def _shares_of_w_and_v(
    middle_quads: Array, over_lanes: Array, middle: Array, sums: Array, p: int
) -> tuple:
    """For pair `p` and one outer setting, add rest·W to each column's sums by middle setting.

    Returns Σ rest·V over the middle settings, for each of the two columns.
    """
    n, j = len(sums) - 1, 2 * p
    left_w, right_w = splat_quad(at(sums, j)), splat_quad(at(sums, j + 1))
    left = right = splat_quad(0j)
    for row in range(len(middle)):
        terms, k = load_quad(over_lanes, p * len(middle) + row), row * n + j
        store(middle_quads, k, add_product(load_quad(middle_quads, k), terms, right_w))
        store(middle_quads, k + 1, add_product(load_quad(middle_quads, k + 1), terms, left_w))
        left = left + terms * splat_quad(at(middle, row * (n + 1) + j + 1))
        right = right + terms * splat_quad(at(middle, row * (n + 1) + j))
    return left, right


@kernel
def _last_shares(
    by_lane: Array, middle_quads: Array, over_outer: Array, lanes: Array, middle: Array
) -> Array:
    """Add Σ rest·V to `by_lane`. Returns the sums by middle setting, with rest·(U + V) added."""
    n = middle.shape[1] - 1
    by_middle = np.empty((len(middle), n), np.complex128)
    for row in range(len(middle)):
        for j in range(n):
            terms, partner = load_wide(over_outer, (row * n + j) // 2), row * (n + 1) + (j ^ 1)
            store(by_lane, j, load_wide(by_lane, j) + terms * splat_wide(at(middle, partner)))
            with_u_v = folded(terms * column_sums(lanes, j ^ 1, middle, partner))
            by_middle[row, j] = lane_sum(with_u_v + load_quad(middle_quads, row * n + j))
    return by_middle
