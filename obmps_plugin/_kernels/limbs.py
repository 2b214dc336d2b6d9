"""Fixed-point numbers of any length, one in each lane of a long block.

A number is some *limbs*: whole numbers held in floats, Σ_i limb[i]·2^(-23·i). Each but the first
is at most 2^22 in size, and the first must be too. So a product of two limbs is exact, and so is a
sum of hundreds. A number at a *place* of the work space takes one block for each limb.
"""

from .._base.types import Array
from .compiling import lean_helper
from .vectors import add_product, inverse_root, load_long, splat_long, store

BITS = 23
FEWEST_LIMBS, MOST_LIMBS = 4, 250
#: In place of a term that is left out.
NONE = -1

_BASE = 2.0**BITS
# A float of this size has no fraction, so adding it rounds.
_WHOLE = 1.5 * 2.0**52
_FLOAT_BITS = 52


@lean_helper
def _rounded(value: Array, factor: float) -> Array:
    """The whole numbers nearest to value·factor."""
    return add_product(splat_long(_WHOLE), value, splat_long(factor)) + splat_long(-_WHOLE)


@lean_helper
def combine(
    space: Array,
    n_limbs: int,
    out: int,
    base: int,
    first: tuple[float, int, int],
    second: tuple[float, int, int],
) -> None:
    """out = base ± a·b ± c·d. A product is (sign, place, place), and `out` may be any of them."""
    (sign, a, b), (other_sign, c, d) = first, second
    carry = zero = splat_long(-0.0)  # Unlike +0, the compiler may leave it out of a sum.
    for limb in range(n_limbs, -1, -1):  # The one past the end only gives its carry.
        one = other = zero
        lowest, stop = (1, limb) if limb == n_limbs else (0, limb + 1)
        if c == NONE:
            for i in range(lowest, stop):
                one = add_product(one, load_long(space, a + i), load_long(space, b + limb - i))
        else:
            for i in range(lowest, stop):
                one = add_product(one, load_long(space, a + i), load_long(space, b + limb - i))
                term = load_long(space, c + i)
                other = add_product(other, term, load_long(space, d + limb - i))
        total = zero if base == NONE or limb == n_limbs else load_long(space, base + limb)
        total = add_product(total, splat_long(sign), one)
        total = (total if c == NONE else add_product(total, splat_long(other_sign), other)) + carry
        if limb:
            carry = _rounded(total, 1 / _BASE)
            total = add_product(total, carry, splat_long(-_BASE))
        if limb < n_limbs:
            store(space, out + limb, total)


@lean_helper
def multiply(space: Array, n_limbs: int, out: int, a: int, b: int) -> None:
    combine(space, n_limbs, out, NONE, (1.0, a, b), (0.0, NONE, NONE))


@lean_helper
def add_multiple(
    space: Array, n_limbs: int, out: int, base: int, product: tuple[float, int, int]
) -> None:
    combine(space, n_limbs, out, base, product, (0.0, NONE, NONE))


@lean_helper
def put_floats(space: Array, n_limbs: int, out: int, floats: Array) -> None:
    for limb in range(n_limbs):
        whole = _rounded(floats, 1.0)
        store(space, out + limb, whole)
        floats = add_product(floats, whole, splat_long(-1.0)) * splat_long(_BASE)


@lean_helper
def copy(space: Array, n_limbs: int, out: int, number: int) -> None:
    for limb in range(n_limbs):
        store(space, out + limb, load_long(space, number + limb))


@lean_helper
def put_inverse_root(space: Array, n_limbs: int, out: int, x: int, one: int, work: int) -> None:
    """By Newton's steps from the float, y += (y/2)·(1 - x·y²). It takes two numbers at `work`."""
    rough = load_long(space, x + FEWEST_LIMBS - 1)
    for limb in range(FEWEST_LIMBS - 2, -1, -1):
        rough = add_product(load_long(space, x + limb), rough, splat_long(1 / _BASE))
    rough, half, miss = inverse_root(rough), work, work + n_limbs
    put_floats(space, n_limbs, out, rough)
    put_floats(space, n_limbs, half, rough * splat_long(0.5))
    right_bits = _FLOAT_BITS
    while right_bits < BITS * (n_limbs - 1):
        if right_bits > _FLOAT_BITS:
            put_floats(space, n_limbs, half, splat_long(0.5))
            multiply(space, n_limbs, half, half, out)
        multiply(space, n_limbs, miss, x, out)
        add_multiple(space, n_limbs, miss, one, (-1.0, miss, out))
        add_multiple(space, n_limbs, out, out, (1.0, half, miss))
        right_bits = 2 * right_bits - 2
