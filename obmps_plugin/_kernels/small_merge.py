"""The paper's merge at its plainest. The other merges are variants of this one.

An amplitude is a product of *lines*, one for each detected photon (Section IV, "Multiphoton
detection probability amplitudes", Eq. (15)). *Merging* multiplies them together (Section II,
Eq. (11)). The bond between two lines is a *mask* S: the set of input photons that have been
placed so far, which are the paper's green squares. We store it as an integer, with bit j for
column j of the matrix A, and merge from one end::

    |          .-------.     .-------.           .---------.
    |    {} ---| row 0 |--S--| row 1 |--S'- ... -| row n-1 |--- {0, ..., n-1}
    |          '-------'     '-------'           '---------'
    |              |             |                    |
    |          1 photon      1 photon             1 photon

The product of the first lines is a vector T over the masks. The next line, of row k = |S| - 1,
places one photon j that has not been placed yet::

    T[{}] = 1,      T[S] = Σ_{j in S} A[k, j] · T[S without j].

So T[S] is the permanent of the first |S| rows and the columns S, and the full mask holds Per(A).
The masks with equally many bits form a *layer*, which needs only the layer before it.

We depart from the paper in keeping one number per mask. It keeps a factor ũ per green square, and
finds them by division (Lemma 2 in Appendix A, with an example in Appendix C), which can fail
where A has zeros. One number needs no division, and n·2^(n-1) multiply-adds in place of the
n²·(2^(n-1) - 1) operations of Eq. (18).

This version keeps all 2^n numbers and prepares nothing. That suits a handful of photons, where
the call costs more than the arithmetic.
"""

import numpy as np

from .._base.types import Array
from .compiling import kernel
from .vectors import at, bit_count, cast_like, lowest_bit


@kernel
def is_tame(matrix: Array, bound: float) -> bool:
    """Whether products of the entries are safe from overflow and underflow.

    That is, whether |re| + |im| of each entry is zero or between 1/`bound` and `bound`. NaN is not.
    """
    tame = True
    for i in range(matrix.size):
        size = abs(at(matrix, i).real) + abs(at(matrix, i).imag)
        tame &= (size == 0) | ((size < bound) & (size * bound > 1))
    return tame


@kernel
def small_merge(matrix: Array) -> complex:
    """The permanent of a real or complex `matrix` of shape (n, n), for n up to 8.

    Returns NaN if an entry is so large or small that the matrix must be scaled first.
    """
    if not is_tame(matrix, 1e30):
        return cast_like(matrix, np.nan)
    n = len(matrix)
    table = np.empty(1 << n, matrix.dtype)
    table[0] = 1
    # Taking a bit away makes a mask smaller, so counting upwards meets it in time.
    for mask in range(1, 1 << n):
        row_start = (bit_count(mask) - 1) * n
        total = cast_like(matrix, 0.0)
        bits_left = mask
        while bits_left:
            bit = bits_left & -bits_left  # The lowest set bit: 0b10100 gives 0b00100.
            total += at(matrix, row_start + lowest_bit(bits_left)) * at(table, mask ^ bit)
            bits_left ^= bit
        table[mask] = total
    return table[-1]
