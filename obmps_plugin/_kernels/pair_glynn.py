"""Glynn's formula on the bra and on the ket at once, for photons with a Gram matrix.

With a Hermitian form B_k for each detected photon, the sum over signs δ and δ' is of
Πδ·Πδ'·Π_k δᵀB_kδ'. Five *low* signs of δ' lie across the lanes, and the rest are *high*::

    δᵀBδ' = (low, low') + (high, low')  +  (low, high') + (high, high')
            '------- a vector --------'    '-------- a number --------'

Swapping δ and δ' conjugates a term, so only high' <= high is summed.
"""

import numpy as np

from .._base.types import Array
from .compiling import helper, kernel
from .vectors import (
    WIDE,
    add_product,
    at,
    bit_count,
    lane_sum,
    load_wide,
    magnitudes,
    put_wide,
    splat_quad,
    splat_wide,
    store,
)

LOW_SIGNS = 5
_LANES = 1 << LOW_SIGNS


@helper
def _parity(mask: int) -> float:
    return 1.0 - 2 * (bit_count(mask) & 1)


@kernel
def pair_glynn_sum(
    low_low: Array, low_high: Array, high_high: Array, start: int
) -> tuple[float, float]:
    """The terms of the high signs from `start` on, and the sum of their sizes.

    The tables are indexed [k, low, low'], [low, high', k] and [high - start, high', k], by the
    masks of the negative signs.
    """
    n, groups = len(low_low), _LANES // WIDE
    # In blocks of lanes: (low, low') for each low, then (high, low'), and their sum.
    fixed = np.empty(_LANES * n * _LANES, np.complex128)
    moving, vectors = np.empty(n * _LANES, np.complex128), np.empty(n * WIDE, np.complex128)
    signs, partial = np.empty(_LANES, np.complex128), np.empty(WIDE, np.complex128)
    for lane in range(_LANES):
        put_wide(signs, lane // WIDE, lane % WIDE, _parity(lane))
    for k in range(n):
        for low in range(_LANES):
            for lane in range(_LANES):
                block = (low * groups + lane // WIDE) * n + k
                put_wide(fixed, block, lane % WIDE, low_low[k, low, lane])
    total, size = 0.0, splat_quad(0.0)
    for high in range(start, start + len(high_high)):
        for lane in range(_LANES):
            for k in range(n):
                put_wide(
                    moving, lane // WIDE * n + k, lane % WIDE, low_high[lane, high, k].conjugate()
                )
        part = 0.0
        for block in range(_LANES * groups):
            low, group = block // groups, block % groups
            for k in range(n):
                store(
                    vectors, k, load_wide(fixed, block * n + k) + load_wide(moving, group * n + k)
                )
            store(partial, 0, splat_wide(0j))
            for other in range(high + 1):
                a = (low * low_high.shape[1] + other) * n
                b = ((high - start) * high_high.shape[1] + other) * n
                term = load_wide(vectors, 0) + splat_wide(at(low_high, a) + at(high_high, b))
                for k in range(1, n):
                    number = at(low_high, a + k) + at(high_high, b + k)
                    term = term * (load_wide(vectors, k) + splat_wide(number))
                weight = splat_wide(complex(_parity(other) * (1 if other == high else 2)))
                store(partial, 0, add_product(load_wide(partial, 0), weight, term))
                size = size + magnitudes(term)
            part += _parity(low) * lane_sum(load_wide(partial, 0) * load_wide(signs, group)).real
        total += _parity(high) * part
    return total, 2 * lane_sum(size)
