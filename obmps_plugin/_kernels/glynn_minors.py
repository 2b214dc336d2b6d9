"""Glynn's sum with all its minors, which are the derivatives of the permanent.

The minor of entry (k, j) is the sum of z_k times each term without its column j. That product is
the *prefix* before j times the *suffix* after it, so nothing is divided. The rows are inner, middle
or outer, as in `glynn`, and the products are added up once for each setting of each group.
"""

import numpy as np

from .._base.types import Array
from .compiling import kernel
from .glynn import column_sums, outer_sums, split_rows, tables
from .vectors import (
    WIDE,
    add_into,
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
    total, size, by_lane, running, by_outer = _sums(matrix, start, stop)
    by_lane, running = by_lane.view(float).reshape(n, 2, WIDE), running.view(float)
    running = running.reshape(-1, n, 2, 4).sum(axis=3)
    groups = (
        ((by_lane[:, 0] + 1j * by_lane[:, 1]).T, 0),
        (np.diff(running[..., 0] + 1j * running[..., 1], axis=0, prepend=0), 0),
        (by_outer, start),
    )
    minors = [by_outer.sum(axis=0, keepdims=True)]
    n_middle = len(running).bit_length() - 1
    sizes = N_INNER, n_middle, n - 1 - N_INNER - n_middle
    for (sums, first), n_rows in zip(groups, sizes, strict=True):
        bits = (first + np.arange(len(sums))) >> np.arange(n_rows)[:, None] & 1
        minors.append((1 - 2 * bits) @ sums)
    return total, size, np.concatenate(minors)


@kernel
def _sums(matrix: Array, start: int, stop: int) -> tuple[complex, float, Array, Array, Array]:
    """The sum and the sizes of the terms, and three sums of the terms without each column.

    Those are by lane, by middle setting and by outer setting. Each middle one includes the earlier
    ones, which lets a single fused product serve all three.
    """
    n, counts = len(matrix), np.ones(len(matrix), np.int64)
    outer = split_rows(counts)[0]
    lanes, middle = tables(matrix, counts, outer)
    by_lane, by_outer = (
        np.zeros(n * WIDE, np.complex128),
        np.empty((stop - start, n), np.complex128),
    )
    by_middle = np.zeros(len(middle) * n * 4, np.complex128)
    # A load waits for a store that lies a multiple of 4096 bytes away, so the arrays are staggered.
    stride = (n * WIDE + 255) // 256 * 256 + 84
    sums, space = np.empty(n + 1, np.complex128), np.empty(3 * stride + 4, np.complex128)
    space = space[-(space.ctypes.data // 16) % 4 :]  # Blocks that straddle cache lines are slow.
    others, prefixes, running = space, space[stride:], space[2 * stride :]
    total, size = 0j, splat_quad(0.0)
    for setting in range(start, stop):
        outer_sums(sums, matrix, counts, outer, setting)
        for j in range(n):
            store(others, j, column_sums(lanes, j, sums, j))
            store(running, j, splat_wide(0j))
        part = splat_quad(0j)
        for row in range(len(middle)):
            first = row * (n + 1)
            term = load_wide(lanes, n) * splat_wide(at(middle, first + n) * at(sums, n))
            for j in range(n):
                store(prefixes, j, term)
                term = term * column_sums(others, j, middle, first + j)
            part, size = part + folded(term), size + magnitudes(term)
            suffix = splat_wide(1 + 0j)
            for j in range(n - 1, -1, -1):
                so_far = add_into(running, prefixes, j, suffix)
                store(by_middle, row * n + j, load_quad(by_middle, row * n + j) + so_far)
                if j:
                    suffix = suffix * column_sums(others, j, middle, first + j)
        total += lane_sum(part)
        for j in range(n):
            by_outer[setting - start, j] = lane_sum(load_wide(running, j))
            store(by_lane, j, load_wide(by_lane, j) + load_wide(running, j))
    return total, lane_sum(size), by_lane, by_middle, by_outer
