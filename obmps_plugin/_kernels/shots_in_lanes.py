"""Clifford and Clifford's sampler for few photons, with a shot in each lane of a quad.

A shot's photons are shuffled, and bit j of a *mask* stands for the j-th. ``table[mask]`` is the
permanent of those photons' columns and as many of the rows drawn so far. Each drawn row is merged
into the table, which then holds the minors for the next one. All shots of n photons take the same
n·2^(n-1) steps, whatever they draw, so four can share each instruction.
"""

import math

import numpy as np

from .._base.types import Array
from .compiling import helper, kernel
from .samplers import shuffled
from .vectors import (
    add_product,
    aligned_blocks,
    at,
    conjugate,
    load_quad,
    lowest_bit,
    put_quad,
    splat_quad,
    store,
)


@kernel
def shots_in_lanes(
    columns: Array,
    counts: Array,
    uniforms: Array,
    targets: Array,
    out: Array,
    shots: Array,
    masks: Array,
) -> None:
    """`samplers.glynn_shots` for those `shots`, which all have n photons.

    `masks` lists the 2^n masks in ascending order of their number of bits.
    """
    n, n_rows = counts[shots[0]].sum(), columns.shape[1]
    photons, table = np.zeros(n, np.int64), aligned_blocks(len(masks), 4)
    entries, drawn = aligned_blocks(n_rows * n, 4), aligned_blocks(n, 4)
    minors, cumulative = aligned_blocks(n, 4), aligned_blocks(n_rows, 4)
    # As plain doubles, lane l of quad i has its real part at 8i + l, and the other 4 further on.
    sums, parts = cumulative.view(np.float64), entries.view(np.float64)
    store(table, 0, splat_quad(1 + 0j))
    for first in range(0, len(shots), 4):
        for lane in range(4):  # Spare lanes repeat the last shot.
            shot = shots[min(first + lane, len(shots) - 1)]
            shuffled(photons, counts[shot], uniforms[shot, 0])
            for j in range(n):
                start = photons[j] * n_rows
                for row in range(n_rows):
                    put_quad(entries, row * n + j, lane, at(columns, start + row))
        end, n_masks = 1, 1
        for k in range(1, n + 1):
            for j in range(k):  # Minor j has the first k photons without the j-th.
                store(minors, j, load_quad(table, (1 << k) - 1 - (1 << j)))
            _add_up_weights(cumulative, entries, minors, n_rows, n, k)
            for lane in range(4):
                shot = shots[min(first + lane, len(shots) - 1)]
                total = sums[8 * (n_rows - 1) + lane]
                if not 0 < total < math.inf:
                    raise FloatingPointError("A sampler's weights left the range of a float")
                target, row = uniforms[shot, 1, k - 1] * total, 0
                for i in range(n_rows - 1):
                    row += at(sums, 8 * i + lane) <= target
                if first + lane < len(shots):
                    out[shot, targets[row]] += 1
                for j in range(n):
                    place = 8 * (row * n + j) + lane
                    put_quad(drawn, j, lane, complex(at(parts, place), at(parts, place + 4)))
            if k < n:  # Merge the drawn rows into the C(n, k) masks of k bits.
                n_masks = n_masks * (n - k + 1) // k
                _merge(table, drawn, masks, end, end + n_masks)
                end += n_masks


@helper
def _add_up_weights(
    cumulative: Array, entries: Array, minors: Array, n_rows: int, n: int, k: int
) -> None:
    """The running sum over the rows of |Σ_j entries[row, j]·minors[j]|², for j below k."""
    total = splat_quad(0j)
    for row in range(n_rows):
        amplitude = splat_quad(0j)
        for j in range(k):
            amplitude = add_product(
                amplitude, load_quad(entries, row * n + j), load_quad(minors, j)
            )
        total = total + amplitude * conjugate(amplitude)
        store(cumulative, row, total)


@helper
def _merge(table: Array, drawn: Array, masks: Array, start: int, stop: int) -> None:
    """Expand the permanent of each of these masks along the row that was `drawn`."""
    for i in range(start, stop):
        mask = rest = at(masks, i)
        total = splat_quad(0j)
        while rest:
            j, others = lowest_bit(rest), rest & (rest - 1)
            total = total + load_quad(drawn, j) * load_quad(table, mask - rest + others)
            rest = others
        store(table, mask, total)
