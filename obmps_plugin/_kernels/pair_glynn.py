"""Glynn's formula on the bra and on the ket at once, for partly distinguishable photons.

Let G[i, j] be the overlap of the internal states of photons i and j. A photon detected in mode k
has the Hermitian form B_k[i, j] = conj(U[k, i])·U[k, j]·G[i, j]. The probability of detecting all
n photons in a pattern is proportional to::

    Σ_δ Σ_δ'  Πδ · Πδ' · Π_k δᵀ B_k δ',

where δ and δ' are vectors of n signs whose last is +1, and k runs over the detected photons.
The first five signs of a vector are *low*, and the others *high*. Each part is stored as the mask
of its negative signs. The 32 low masks of δ' lie across the lanes of wide blocks (see `vectors`),
and each factor splits into four parts that the caller tabulates::

    δᵀBδ' = (low, low') + (high, low')  +  (low, high') + (high, high')
            '-- differs by lane -------'   '-- the same in all lanes --'

Swapping δ and δ' conjugates a term, so only high' <= high is summed, and high' < high counts twice.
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
    """The product of the signs, given the mask of the negative ones."""
    return 1.0 - 2 * (bit_count(mask) & 1)


@kernel
def pair_glynn_sum(
    low_low: Array, low_high: Array, high_high: Array, start: int
) -> tuple[float, float]:
    """The sum of the terms of some high masks of δ, and an estimate of the sum of their sizes.

    The tables hold the parts of δᵀB_kδ'. The part (high, low') is the conjugate of (low', high)::

        low_low[k, low, low']
        low_high[low, high', k]
        high_high[high - start, high', k]

    The high masks begin at `start`, and there is one for each row of `high_high`.
    """
    n, groups = len(low_low), _LANES // WIDE
    # The masks low' fill `groups` wide blocks. The blocks are ordered [low, group, k] for the part
    # (low, low'), [group, k] for (high, low') at the current high, and [k] for their sum.
    by_low = np.empty(_LANES * n * _LANES, np.complex128)
    by_high, lane_parts = (np.empty(n * _LANES, np.complex128), np.empty(n * WIDE, np.complex128))
    signs, totals = np.empty(_LANES, np.complex128), np.empty(WIDE, np.complex128)
    for lane in range(_LANES):
        put_wide(signs, lane // WIDE, lane % WIDE, _parity(lane))
    for k in range(n):
        for low in range(_LANES):
            for lane in range(_LANES):
                block = (low * groups + lane // WIDE) * n + k
                put_wide(by_low, block, lane % WIDE, low_low[k, low, lane])
    total, size = 0.0, splat_quad(0.0)
    for high in range(start, start + len(high_high)):
        for lane in range(_LANES):
            for k in range(n):
                entry = low_high[lane, high, k].conjugate()
                put_wide(by_high, lane // WIDE * n + k, lane % WIDE, entry)
        part = 0.0
        for block in range(_LANES * groups):
            low, group = block // groups, block % groups
            for k in range(n):
                by_lane = load_wide(by_low, block * n + k) + load_wide(by_high, group * n + k)
                store(lane_parts, k, by_lane)
            store(totals, 0, splat_wide(0j))
            for ket_high in range(high + 1):
                mixed_at = (low * low_high.shape[1] + ket_high) * n
                highs_at = ((high - start) * high_high.shape[1] + ket_high) * n
                shared = at(low_high, mixed_at) + at(high_high, highs_at)
                term = load_wide(lane_parts, 0) + splat_wide(shared)
                for k in range(1, n):
                    shared = at(low_high, mixed_at + k) + at(high_high, highs_at + k)
                    term = term * (load_wide(lane_parts, k) + splat_wide(shared))
                weight = splat_wide(complex(_parity(ket_high) * (1 if ket_high == high else 2)))
                store(totals, 0, add_product(load_wide(totals, 0), weight, term))
                size = size + magnitudes(term)
            part += _parity(low) * lane_sum(load_wide(totals, 0) * load_wide(signs, group)).real
        total += _parity(high) * part
    return total, 2 * lane_sum(size)
