"""A hafnian as a sum over signs: Björklund's recursion, with Glynn's signs.

Take the last two indices u and v out of a symmetric matrix B. In a matching they are each other's
partners, or else they link two other indices j and k. With a sign w and a counter x, put

    B_jk += w·x·(B_ju·B_kv + B_jv·B_ku),        g *= 1 + w·x·B_uv.

The entries are now polynomials in x, and g starts as 1. Go on until one pair is left, after k
others. The hafnian is the coefficient of x^k in g·B_uv, times Π w, averaged over all signs: only
terms that use each pair once survive that. So after k pairs, powers above x^k can be dropped.

A *level* is the matrix after k pairs. The signs make a binary tree of levels, in which the matrices
shrink as the tree widens, so 2h rows cost a few times h²·2^h. Only the ratios of the signs matter::

    pair       0      1  2  3      4 ... h - 2        h - 1
    sign      +1      lanes        the bits of a leaf   none

Loops γ are one more row, which is never removed. They add γ_u·γ_v to the B_uv that g takes up.

A level is stored as g and then the triangle below the diagonal, row by row, so the next level is
like a beginning of it. Each polynomial of degree k takes k + 2 octets, of which the last is 0.
"""

import numpy as np

from .._base.types import Array
from .compiling import helper, kernel, lean_helper
from .quadratic_merge import small_hafnian
from .vectors import (
    add_product,
    aligned_blocks,
    bit_count,
    cast_like,
    lane_sum,
    load_octet,
    lowest_bit,
    magnitudes,
    put_octet,
    splat_octet,
    splat_quad,
    store,
)

#: The pairs whose signs are no bit of a leaf. So the sum needs at least twice as many rows.
PAIRS_WITHOUT_A_BIT = 5

# Up to this many rows, the merge is quicker.
_FEW_ROWS = 10
_LANE_LEVELS = 3
NONE = -1
# The first octets of the work space: the lanes' signs of three levels, and then a polynomial.
_CLOSING = _LANE_LEVELS


@lean_helper
def _slot(j: int, k: int) -> int:
    """The place of B_jk in its level, for k < j. That of g is 0."""
    return 1 + j * (j - 1) // 2 + k


@lean_helper
def add_products(
    space: Array, out: int, base: int, a: int, b: int, c: int, d: int, degree: int, sign: Array
) -> None:
    """out = base + sign·(a·b + c·d) up to `degree`, for the polynomials that start at these places.

    `c` may be `NONE`. Two powers are summed at once, which share their loads.
    """
    zero = splat_octet(cast_like(space, 0.0))
    for power in range(0, degree + 1, 2):
        low_ab = low_cd = high_ab = high_cd = d_above = zero
        b_above = load_octet(space, b + power + 1)
        if c != NONE:
            d_above = load_octet(space, d + power + 1)
        for i in range(power + 1):
            a_i, b_here = load_octet(space, a + i), load_octet(space, b + power - i)
            low_ab, high_ab = add_product(low_ab, a_i, b_here), add_product(high_ab, a_i, b_above)
            b_above = b_here
            if c != NONE:
                c_i, d_here = load_octet(space, c + i), load_octet(space, d + power - i)
                low_cd = add_product(low_cd, c_i, d_here)
                high_cd = add_product(high_cd, c_i, d_above)
                d_above = d_here
        before = load_octet(space, base + power)
        store(space, out + power, add_product(before, sign, low_ab + low_cd))
        if power < degree:
            high_ab = add_product(high_ab, load_octet(space, a + power + 1), b_above)
            if c != NONE:
                high_cd = add_product(high_cd, load_octet(space, c + power + 1), d_above)
            before = load_octet(space, base + power + 1)
            store(space, out + power + 1, add_product(before, sign, high_ab + high_cd))
    store(space, out + degree + 1, zero)


@lean_helper
def _closing(space: Array, level: int, degree: int, rows: int, has_loops: bool) -> int:
    """The place of B_uv + γ_u·γ_v, for the last two `rows` of the level at this place."""
    u, v, length = rows - 1, rows - 2, degree + 2
    pair = level + length * _slot(u, v)
    if not has_loops:
        return pair
    loop_u, loop_v = level + length * _slot(u, 0), level + length * _slot(v, 0)
    one = splat_octet(cast_like(space, 1.0))
    add_products(space, _CLOSING, pair, loop_u, loop_v, NONE, NONE, degree, one)
    return _CLOSING


@lean_helper
def _remove_pair(
    space: Array, old: int, new: int, degree: int, rows: int, has_loops: bool, sign: Array
) -> None:
    """From the level at `old`, with so many `rows`, the next at `new`. Times x is one place on."""
    length, closing = degree + 2, _closing(space, old, degree, rows, has_loops)
    store(space, new, load_octet(space, old))
    add_products(space, new + 1, old + 1, old, closing, NONE, NONE, degree, sign)
    row_u, row_v = old + length * _slot(rows - 1, 0), old + length * _slot(rows - 2, 0)
    for j in range(1, rows - 2):
        ju, jv = row_u + length * j, row_v + length * j
        for k in range(j):
            ku, kv = row_u + length * k, row_v + length * k
            before, after = old + length * _slot(j, k), new + (length + 1) * _slot(j, k)
            store(space, after, load_octet(space, before))
            add_products(space, after + 1, before + 1, ju, kv, jv, ku, degree, sign)


@lean_helper
def _flip_sign(space: Array, old: int, new: int, degree: int, rows: int) -> None:
    """The other sign of the same pair. Both share their products: old - change = 2·old - new."""
    minus_one, length = splat_octet(cast_like(space, -1.0)), degree + 2
    for slot in range(_slot(rows - 2, 0)):
        for power in range(1, length):
            before, after = load_octet(space, old + length * slot + power), new + power
            after += (length + 1) * slot
            store(space, after, add_product(before + before, minus_one, load_octet(space, after)))


@helper
def _first_level(matrix: Array, loops: Array) -> tuple[Array, Array]:
    """The work space with level 0 in it, and where each level starts. The loops are row 0."""
    n_pairs, extra = len(matrix) // 2, 1 if len(loops) else 0
    starts = np.full(n_pairs + 1, _CLOSING + n_pairs + 1)
    for k in range(n_pairs):
        starts[k + 1] = starts[k] + (k + 2) * _slot(len(matrix) + extra - 2 * k, 0)
    space = aligned_blocks(starts[-1], matrix.itemsize // 2).view(matrix.dtype)
    for level in range(_LANE_LEVELS):
        for lane in range(8):
            put_octet(space, level, lane, cast_like(space, 1.0 - 2 * (lane >> level & 1)))
    for place in range(starts[0], starts[1]):
        store(space, place, splat_octet(cast_like(space, 0.0)))
    store(space, starts[0], splat_octet(cast_like(space, 1.0)))
    for j in range(len(matrix)):
        if extra:
            store(space, starts[0] + 2 * _slot(j + 1, 0), splat_octet(loops[j]))
        for k in range(j):
            store(space, starts[0] + 2 * _slot(j + extra, k + extra), splat_octet(matrix[j, k]))
    return space, starts


@kernel
def signed_sum(matrix: Array, loops: Array, start: int, stop: int) -> tuple[complex, float]:
    """The share of the leaves `start` to `stop` in the hafnian, and the size of its terms.

    `matrix` has an even number of rows, and only its lower triangle is read.
    """
    has_loops, last = len(loops) > 0, len(matrix) // 2 - 1
    rows = len(matrix) + has_loops
    space, starts = _first_level(matrix, loops)
    plus, minus = splat_octet(cast_like(space, 1.0)), splat_octet(cast_like(space, -1.0))
    total = zero = splat_octet(cast_like(space, 0.0))
    size = splat_quad(0.0)
    for leaf in range(start, stop):
        first = 0
        if leaf > start:  # Its lowest bit has turned from + to -, and the levels above stay.
            k = last - 1 - lowest_bit(leaf)
            _flip_sign(space, starts[k], starts[k + 1], k, rows - 2 * k)
            first = k + 1
        for k in range(first, last):
            sign = minus if k > _LANE_LEVELS and leaf >> last - 1 - k & 1 else plus
            if 0 < k <= _LANE_LEVELS:
                sign = load_octet(space, k - 1)
            _remove_pair(space, starts[k], starts[k + 1], k, rows - 2 * k, has_loops, sign)
        closing, value = _closing(space, starts[last], last, 2 + has_loops, has_loops), zero
        for power in range(last + 1):
            term = load_octet(space, starts[last] + power) * load_octet(
                space, closing + last - power
            )
            value, size = value + term, size + magnitudes(term)
        total = add_product(total, minus if bit_count(leaf) & 1 else plus, value)
    for level in range(_LANE_LEVELS):
        total = total * load_octet(space, level)
    share = 0.5 ** (last - 1)
    return lane_sum(total) * share, lane_sum(size) * share


@helper
def is_clean(matrix: Array, loops: Array, asymmetry: float) -> bool:
    """Whether all is finite, moderate, and symmetric to `asymmetry` of the largest in its rows."""
    largest = np.zeros(len(matrix))
    for j in range(len(matrix)):
        row_sum = abs(loops[j].real) + abs(loops[j].imag) if len(loops) else 0.0
        for k in range(len(matrix)):
            size = abs(matrix[j, k].real) + abs(matrix[j, k].imag)
            row_sum, largest[j] = row_sum + size, max(largest[j], size)
        if not row_sum < 1e4:
            return False
        for k in range(j):
            off = matrix[j, k] - matrix[k, j]
            if (abs(off.real) + abs(off.imag)) ** 2 > asymmetry**2 * largest[j] * largest[k]:
                return False
    return True


@kernel
def clean_hafnian(
    matrix: Array, loops: Array, counts: Array, asymmetry: float
) -> tuple[complex, float]:
    """A hafnian of a few dozen rows in one call, and the size of the terms that may have cancelled.

    The size is NaN unless the matrix `is_clean`. `counts` is empty if each index stands once.
    """
    n = len(matrix)
    if not is_clean(matrix, loops, asymmetry):
        return cast_like(matrix, 0.0), np.nan
    if len(counts) or (n % 2 and n > _FEW_ROWS):
        matrix, loops = written_out(matrix, loops, counts if len(counts) else np.ones(n, np.int64))
    if len(matrix) <= _FEW_ROWS:
        return small_hafnian(matrix, loops), 0.0
    return signed_sum(matrix, loops, 0, 1 << len(matrix) // 2 - PAIRS_WITHOUT_A_BIT)


@kernel
def each_hafnian(matrix: Array, loops: Array, counts: Array, values: Array, sizes: Array) -> None:
    """For each row of `counts`: the hafnian, and the size of the terms that may have cancelled."""
    for place in range(len(counts)):
        n_rows = counts[place].sum()
        values[place], sizes[place] = n_rows == 0, 0
        if n_rows and (len(loops) or n_rows % 2 == 0):
            whole, singles = written_out(matrix, loops, counts[place])
            if len(whole) <= _FEW_ROWS:
                values[place] = small_hafnian(whole, singles)
            else:
                n_leaves = 1 << len(whole) // 2 - PAIRS_WITHOUT_A_BIT
                values[place], sizes[place] = signed_sum(whole, singles, 0, n_leaves)


@kernel
def written_out(matrix: Array, loops: Array, counts: Array) -> tuple[Array, Array]:
    """With each index as often as it is counted, and an even number of rows.

    The repeats are dealt round, which keeps equal indices out of one pair. An odd number gets one
    more index, which can only stay single.
    """
    size = counts.sum()
    indices, n_rows = np.empty(size, np.int64), size + size % 2
    filled = 0
    for turn in range(counts.max()):
        for index in range(len(counts)):
            if turn < counts[index]:
                indices[filled], filled = index, filled + 1
    whole = np.zeros((n_rows, n_rows), matrix.dtype)
    singles = np.ones(n_rows if len(loops) else 0, matrix.dtype)
    for j in range(size):
        for k in range(size):
            whole[j, k] = matrix[indices[j], indices[k]]
        if len(loops):
            singles[j] = loops[indices[j]]
    return whole, singles
