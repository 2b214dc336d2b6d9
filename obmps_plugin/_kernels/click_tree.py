"""The chance that Gaussian light gives no click, for every subset of some detectors.

For the quadratures that a subset sees, with the covariance V and the means d, it is

    exp(-¼ dᵀW⁻¹d) / √det W,    W = (V + I)/2.

To add a detector to a subset, take the Schur complement of its rows, two at a time. The subsets
make a binary tree in which the matrices shrink as it widens, so a leaf costs a few dozen products.
A pattern of clicks is an alternating sum of the leaves, which cancels. So they are `limbs`.

A *level* is the chance so far, and then the lower triangle of what is left of W. Its first row is
d/√2, if the light is displaced, and the rows of the next detector are its last.
"""

from typing import Any

import numpy as np

from .._base.types import Array
from .compiling import kernel, lean_helper
from .limbs import NONE, add_multiple, combine, copy, multiply, put_floats, put_inverse_root
from .vectors import LONG, aligned_blocks, load_long, lowest_bit, splat_long, store

# The first numbers of the work space.
_ONE, _DET, _ROOT, _UU, _UV, _VV, _WORK, _MORE_WORK, _SERIES = range(9)


@lean_helper
def _slot(j: int, k: int) -> int:
    return 1 + j * (j + 1) // 2 + k


@lean_helper
def _remove_mode(space: Array, size: int, old: int, new: int, rows: int) -> None:
    """From the level at `old`, that without its last two `rows`. A number has `size` limbs."""
    row_u, row_v = old + size * _slot(rows - 1, 0), old + size * _slot(rows - 2, 0)
    uu, uv, vv = row_u + size * (rows - 1), row_u + size * (rows - 2), row_v + size * (rows - 2)
    det, root, by_u, by_v = size * _DET, size * _ROOT, size * _WORK, size * _MORE_WORK
    combine(space, size, det, NONE, (1.0, uu, vv), (-1.0, uv, uv))
    put_inverse_root(space, size, root, det, size * _ONE, by_u)
    multiply(space, size, new, old, root)
    if rows == 2:
        return
    multiply(space, size, det, root, root)
    multiply(space, size, size * _UU, uu, det)
    multiply(space, size, size * _UV, uv, det)
    multiply(space, size, size * _VV, vv, det)
    for j in range(rows - 2):
        ju, jv = row_u + size * j, row_v + size * j
        combine(space, size, by_u, NONE, (1.0, ju, size * _VV), (-1.0, jv, size * _UV))
        combine(space, size, by_v, NONE, (1.0, jv, size * _UU), (-1.0, ju, size * _UV))
        for k in range(j + 1):
            place, ku, kv = size * _slot(j, k), row_u + size * k, row_v + size * k
            combine(space, size, new + place, old + place, (-1.0, by_u, ku), (-1.0, by_v, kv))


@lean_helper
def _exponential(space: Array, size: int, out: int, x: int, n_terms: int, squarings: int) -> None:
    """exp(x/2). The series holds 2^-(squarings + 1), and then 1/n! from the highest n down."""
    small = size * _DET
    multiply(space, size, small, x, size * _SERIES)
    copy(space, size, out, size * (_SERIES + 1))
    for term in range(2, n_terms):
        add_multiple(space, size, out, size * (_SERIES + term), (1.0, out, small))
    for _ in range(squarings):
        multiply(space, size, out, out, out)


@kernel
def no_clicks(
    excess: Array,
    ends: Array,
    present: Array,
    series: Array,
    squarings: int,
    out: Array,
    is_first: bool,
    limbs: Any,
) -> None:
    """Multiply ``out[leaf, limb, lane]`` by each chance, or fill it if this light `is_first`.

    Parameters
    ----------
    excess : [row, row, limb]
        W - I. Detector k has its rows from ``ends[k]`` to ``ends[k + 1]``.
    present : [row, lane]
        1 or 0. Bit k of a leaf says whether detector k is in the subset. For the later ones, this.
    limbs : tuple or array
        Only its length counts. That of a tuple is compiled in, which unrolls the arithmetic.
    """
    size, n_rows, n_bits = len(limbs), len(excess), lowest_bit(len(out))
    levels = np.full(n_bits + 2, size * (_SERIES + len(series)))
    for k in range(n_bits + 1):
        levels[k + 1] = levels[k] + size * _slot(
            max(ends[k + 1] - 2, ends[k]) if k < n_bits else n_rows, 0
        )
    space, top = aligned_blocks(levels[-1], LONG // 2).view(np.float64), levels[n_bits]
    put_floats(space, size, size * _ONE, splat_long(1.0))
    copy(space, size, top, size * _ONE)
    for term in range(len(series)):
        for limb in range(size):
            store(space, size * (_SERIES + term) + limb, splat_long(series[term, limb]))
    for j in range(n_rows):
        for k in range(j + 1):
            both = load_long(present, j) * load_long(present, k)
            for limb in range(size):
                entry = both * splat_long(excess[j, k, limb])
                if j == k >= ends[0] and limb == 0:
                    entry = entry + splat_long(1.0)
                store(space, top + size * _slot(j, k) + limb, entry)
    rows, wanted = n_rows, ends[n_bits]
    for leaf in range(len(out)):
        old = new = top
        if leaf:  # It is its parent's subset, with the detector of its lowest bit.
            bit, parent = lowest_bit(leaf), leaf & leaf - 1
            old, new = levels[lowest_bit(parent)] if parent else top, levels[bit]
            rows, wanted = ends[bit + 1], ends[bit]
            if rows == wanted:
                copy(space, size * _slot(rows, 0), new, old)
        while rows > wanted:
            if leaf or present[rows - 1].any():
                _remove_mode(space, size, old, new, rows)
            old, rows = new, rows - 2
        chance = new
        if len(series):
            chance = size * _ROOT
            _exponential(space, size, chance, new + size, len(series), squarings)
            multiply(space, size, chance, chance, new)
        if not is_first:
            for limb in range(size):
                store(space, size * _WORK + limb, load_long(out, leaf * size + limb))
            multiply(space, size, size * _WORK, size * _WORK, chance)
            chance = size * _WORK
        for limb in range(size):
            store(out, leaf * size + limb, load_long(space, chance + limb))
