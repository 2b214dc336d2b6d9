"""A loop hafnian along a line: the polynomial P(z) whose loops are γ + b·z, in one sum over signs.

This is the recursion of `hafnian`, with the kinds of pair of `repeated_pairs`. A kind that repeats
m times goes in one step, as the Gaussian mean of exp(w·x·x_u·x_v). Its m signs matter only through
their sum w, so it has m + 1 branches and not 2^m. With t = w·x, and B's entries of the pair,

    g /= √det,    det = (1 - t·B_uv)² - t²·B_uu·B_vv,
    B += t/det · B[:, (u, v)] · [[t·B_vv, 1 - t·B_uv], [1 - t·B_uv, t·B_uu]] · B[(u, v), :].

The rows 0 and 1 of B are γ and b. In the end, exp(B_00/2 + z·B_10 + z²·B_11/2) is a factor of g.
The branches of the first kinds are in the lanes, eight to a *batch*. The last kind has no branch.

A level is g and then the lower triangle. Each polynomial has room for the next level's degree.
"""

import numpy as np

from .._base.types import Array
from .compiling import helper, kernel, lean_helper
from .hafnian import NONE, add_products
from .repeated_pairs import paired
from .vectors import (
    add_product,
    aligned_blocks,
    lane_sum,
    load_octet,
    magnitudes,
    put_octet,
    splat_octet,
    store,
)

# The first polynomials of the work space. They have other uses at a leaf.
_ZERO, _LINKED, _BY_U, _BY_V, _DET, _ROOT, _P, _Q, _R, _WITH_U, _WITH_V, _LANES = range(12)
_MOST_LEAVES_IN_A_BATCH = 512


@kernel
def kinds_of(counts: Array) -> Array:
    """Those of `paired`, from the most repeats down to a last kind that occurs once."""
    found = paired(counts)
    kinds = np.empty((len(found) + (found[:, 2].min() > 1), 3), np.int64)
    for place in range(len(found)):
        most = found[:, 2].argmax()
        for column in range(3):
            kinds[place, column] = found[most, column]
        found[most, 2] = 0
    if len(kinds) > len(found):
        kinds[-1, 0], kinds[-1, 1], kinds[-1, 2] = kinds[-2, 0], kinds[-2, 1], 1
        kinds[-2, 2] -= 1
    return kinds


@helper
def _in_lanes(kinds: Array) -> tuple[int, float, float]:
    """How many kinds are in the lanes, their branches, and the leaves below each of those."""
    n_kinds, branches, leaves = 0, 1.0, 1.0
    for times in kinds[:-1, 2]:
        leaves *= times + 1
    while n_kinds < len(kinds) - 1 and (branches < 15 or leaves > _MOST_LEAVES_IN_A_BATCH):
        branches, leaves = branches * (kinds[n_kinds, 2] + 1), leaves / (kinds[n_kinds, 2] + 1)
        n_kinds += 1
    return n_kinds, branches, leaves


@kernel
def work_of(kinds: Array) -> tuple[float, float]:
    """The batches, and the multiply-adds of each. All signs flipped give the same term."""
    _, branches, leaves = _in_lanes(kinds)
    degree, rows = kinds[:, 2].sum() + 1.0, 2.0 * len(kinds) + 2
    return np.ceil(branches / 16), 4 * degree**2 * (leaves * (45 + 1.5 * degree) + rows**3 / 12)


@lean_helper
def _slot(j: int, k: int) -> int:
    return 1 + j * (j + 1) // 2 + k


@lean_helper
def _fill(space: Array, start: int, stop: int, value: complex) -> None:
    for place in range(start, stop):
        store(space, place, splat_octet(value))


@lean_helper
def _series(space: Array, out: int, x: int, degree: int, of_n: float) -> None:
    """With `of_n` -1 it is 1/√x, and with 0 exp(x/2). The constant of x counts as 1, or as 0."""
    store(space, out, splat_octet(1 + 0j))
    for n in range(1, degree + 1):
        plain = graded = splat_octet(0j)
        for k in range(n, 0, -1):  # So the term of k goes k times into the second sum.
            plain = add_product(plain, load_octet(space, x + k), load_octet(space, out + n - k))
            graded = graded + plain
        store(
            space,
            out + n,
            add_product(plain * splat_octet(of_n + 0j), graded, splat_octet(0.5 / n + 0j)),
        )
    store(space, out + degree + 1, splat_octet(0j))


@lean_helper
def _times_t(space: Array, out: int, constant: complex, x: int, degree: int, w: Array) -> None:
    store(space, out, splat_octet(constant))
    for power in range(degree):
        store(space, out + power + 1, load_octet(space, x + power) * w)
    store(space, out + degree + 1, splat_octet(0j))


@lean_helper
def _invert_pair(space: Array, room: int, uu: int, uv: int, vv: int, degree: int, w: Array) -> None:
    """Fill 1/√det, and the matrix [[P, Q], [Q, R]] that is the one above over det."""
    one, minus = splat_octet(1 + 0j), splat_octet(-1 + 0j)
    linked, by_u, by_v, det = room * _LINKED, room * _BY_U, room * _BY_V, room * _DET
    _times_t(space, linked, 1 + 0j, uv, degree, w * minus)
    _times_t(space, by_u, 0j, vv, degree, w)
    _times_t(space, by_v, 0j, uu, degree, w * minus)
    add_products(space, det, _ZERO, linked, linked, by_u, by_v, degree, one)
    _series(space, room * _ROOT, det, degree, -1.0)
    add_products(space, det, _ZERO, room * _ROOT, room * _ROOT, NONE, NONE, degree, one)
    for entry in range(3):
        factor = by_u if entry == 0 else linked if entry == 1 else by_v
        sign = minus if entry == 2 else one
        add_products(space, room * (_P + entry), _ZERO, det, factor, NONE, NONE, degree, sign)


@lean_helper
def _remove_kind(space: Array, room: int, levels: Array, kinds: Array, e: int, w: Array) -> None:
    """From level e, the next. A row of `levels` is its start, its stride and its degree."""
    old, stride, new, new_stride = levels[e, 0], levels[e, 1], levels[e + 1, 0], levels[e + 1, 1]
    degree, rows, one = levels[e + 1, 2], 2 * (len(kinds) - e), splat_octet(1 + 0j)
    row_u, row_v = old + stride * _slot(rows + 1, 0), old + stride * _slot(rows, 0)
    uv, is_single = row_u + stride * rows, kinds[e, 2] == 1
    if is_single:  # No square of its sign matters.
        store(space, new, load_octet(space, old))
        add_products(space, new + 1, old + 1, old, uv, NONE, NONE, degree - 1, w)
    else:
        _invert_pair(space, room, uv + stride, uv, row_v + stride * rows, degree, w)
        add_products(space, new, _ZERO, old, room * _ROOT, NONE, NONE, degree, one)
    _fill(space, new + degree + 2, new + new_stride, 0j)
    for j in range(rows):
        with_u, with_v = row_v + stride * j, row_u + stride * j
        if not is_single:
            ju, jv, with_u, with_v = with_v, with_u, room * _WITH_U, room * _WITH_V
            add_products(space, with_u, _ZERO, room * _P, ju, room * _Q, jv, degree - 1, one)
            add_products(space, with_v, _ZERO, room * _R, jv, room * _Q, ju, degree - 1, one)
        for k in range(j + (j < 2 or kinds[len(kinds) - max(j // 2, 1), 2] > 1)):
            before, after = old + stride * _slot(j, k), new + new_stride * _slot(j, k)
            ku, kv = row_u + stride * k, row_v + stride * k
            store(space, after, load_octet(space, before))
            add_products(space, after + 1, before + 1, with_u, ku, with_v, kv, degree - 1, w)
            _fill(space, after + degree + 2, after + new_stride, 0j)


@lean_helper
def _add_leaf(
    space: Array, room: int, level: Array, share: Array, coefficients: Array, sizes: Array
) -> None:
    """The last pair is a polynomial of degree 2 in z. The powers of the exponential take turns."""
    g, stride, degree, one = level[0], level[1], level[2], splat_octet(1 + 0j)
    loop_u, loop_v = g + stride * _slot(3, 0), g + stride * _slot(2, 0)
    slope_u, slope_v, uv = loop_u + stride, loop_v + stride, g + stride * _slot(3, 2)
    add_products(space, room * _P, uv, loop_u, loop_v, NONE, NONE, degree, one)
    add_products(space, room * _Q, _ZERO, loop_u, slope_v, loop_v, slope_u, degree, one)
    add_products(space, room * _R, _ZERO, slope_u, slope_v, NONE, NONE, degree, one)
    _series(space, room * _ROOT, g + stride * _slot(0, 0), degree, 0.0)
    now, last, spare = room * _LINKED, _ZERO, room * _BY_U
    add_products(space, now, _ZERO, g, room * _ROOT, NONE, NONE, degree, one)
    linear, square = g + stride * _slot(1, 0) + 1, g + stride * _slot(1, 1) + 1
    once = twice = splat_octet(0j)
    for j in range(len(coefficients)):
        lowest, term, once, twice = (j + 1) // 2, once, twice, splat_octet(0j)
        if j and lowest <= degree:  # Each power of x comes with at most two of z.
            a, c, sign = now + lowest - 1, last + lowest - 1, splat_octet(1 / j + 0j)
            store(space, spare + lowest - 1, splat_octet(0j))
            add_products(space, spare + lowest, _ZERO, a, linear, c, square, degree - lowest, sign)
            now, last, spare = spare, now, room * _BY_V if j == 1 else last
        for power in range(lowest, degree + 1):
            value, rest = load_octet(space, now + power), degree - power
            term = add_product(term, value, load_octet(space, room * _P + rest))
            once = add_product(once, value, load_octet(space, room * _Q + rest))
            twice = add_product(twice, value, load_octet(space, room * _R + rest))
        coefficients[j] += lane_sum(term * share)
        sizes[j] += lane_sum(magnitudes(term * share))


@lean_helper
def _share(times: int, flipped: int) -> float:
    """That of the branch on which some signs of a kind are flipped."""
    share = 0.5**times
    for k in range(flipped):
        share *= -(times - k) / (k + 1)
    return share


@helper
def _first_level(
    matrix: Array, loops: Array, slopes: Array, kinds: Array, room: int
) -> tuple[Array, Array]:
    """The work space with level 0 in it, and the table of levels. Kind 0 has the last rows."""
    n_kinds, start, degree = len(kinds), room * _LANES + 2, 0
    levels = np.empty((n_kinds, 3), np.int64)
    for e in range(n_kinds):
        levels[e, 0], levels[e, 1], levels[e, 2] = start, degree + kinds[e, 2] + 2, degree
        start, degree = start + levels[e, 1] * _slot(2 * (n_kinds - e) + 2, 0), degree + kinds[e, 2]
    space, first, stride = aligned_blocks(start, 8).view(np.complex128), levels[0, 0], levels[0, 1]
    _fill(space, 0, first + stride * _slot(2 * n_kinds + 2, 0), 0j)
    store(space, first, splat_octet(1 + 0j))
    for j in range(2, 2 * n_kinds + 2):
        row = kinds[n_kinds - j // 2, j % 2]
        store(space, first + stride * _slot(j, 0), splat_octet(1 + 0j if row < 0 else loops[row]))
        store(space, first + stride * _slot(j, 1), splat_octet(0j if row < 0 else slopes[row]))
        for k in range(2, j + 1):
            column = kinds[n_kinds - k // 2, k % 2]
            if min(row, column) >= 0:
                store(space, first + stride * _slot(j, k), splat_octet(matrix[row, column]))
    return space, levels


@kernel
def add_batches(
    matrix: Array, loops: Array, slopes: Array, kinds: Array, start: int, stop: int
) -> tuple[Array, Array]:
    """The share of some batches in each coefficient of P, and the size of its terms."""
    n_pairs, last = kinds[:, 2].sum(), len(kinds) - 1
    coefficients, sizes = np.zeros(2 * n_pairs + 1, np.complex128), np.zeros(2 * n_pairs + 1)
    room, (in_lanes, n_branches, _) = n_pairs + 2, _in_lanes(kinds)
    space, levels = _first_level(matrix, loops, slopes, kinds, room)
    sums, shares, flipped = room * _LANES, np.empty(8), np.zeros(last + 1, np.int64)
    for batch in range(start, stop):
        for lane in range(8):  # The second half of the branches mirrors the first.
            shares[lane] = min(max(n_branches - 2 * (8 * batch + lane), 0), 2)
        changed, period = 0, 1
        while changed >= 0:
            for e in range(changed, last):
                times = kinds[e, 2]
                store(space, sums, splat_octet(times - 2 * flipped[e] + 0j))
                if e < in_lanes:
                    for lane in range(8):
                        own = (8 * batch + lane) // period % (times + 1)
                        put_octet(space, sums, lane, times - 2 * own + 0j)
                        shares[lane] *= _share(times, own)
                    period *= times + 1
                _remove_kind(space, room, levels, kinds, e, load_octet(space, sums))
            share = 1.0
            for e in range(in_lanes, last):
                share *= _share(kinds[e, 2], flipped[e])
            for lane in range(8):
                put_octet(space, sums, lane, share * shares[lane] + 0j)
            _add_leaf(space, room, levels[last], load_octet(space, sums), coefficients, sizes)
            changed = last - 1
            while changed >= in_lanes and flipped[changed] == kinds[changed, 2]:
                flipped[changed], changed = 0, changed - 1
            if changed < in_lanes:
                break
            flipped[changed] += 1
    return coefficients, sizes
