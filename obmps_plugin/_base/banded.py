"""Two factorisations of Hermitian matrices, in a time linear in the size if they are sparse.

The overlaps of a shallow circuit's columns vanish unless their light cones meet. In the right
order such a matrix is a band, and Cholesky's factor stays inside that band.
"""

import numpy as np

from . import limits
from .accuracy import EPSILON
from .checks import is_sparse
from .matrices import entries, sparse
from .types import Array, Matrix


def largest_eigenvalue(matrix: Matrix) -> float:
    """That of a Hermitian matrix, to rounding."""
    if not is_sparse(matrix):
        return float(np.linalg.eigvalsh(matrix)[-1])
    from scipy.linalg import lapack

    # λ·I - matrix has a Cholesky factor exactly if λ is above every eigenvalue, so bisect on that.
    band = -_upper_band(matrix, _narrow_order(matrix, np.arange(matrix.shape[0])))
    low, high = float(matrix.diagonal().real.max()), float(abs(matrix).sum(axis=1).max())
    while high - low > 4 * EPSILON * abs(high):
        middle, shifted = (low + high) / 2, band.copy(order="F")
        shifted[-1] += middle
        failed = lapack.zpbtrf(shifted, overwrite_ab=True)[1]
        low, high = (middle, high) if failed else (low, middle)
    return high


def cholesky(matrix: Matrix, order: Array) -> Matrix:
    """R with R†R equal to a positive definite matrix, or to each of a stack of dense ones.

    The columns are taken in `order`, unless a sparse matrix has a narrower one.
    """
    if not is_sparse(matrix):
        lower = np.linalg.cholesky(matrix[..., order[:, None], order])
        return lower.conj().swapaxes(-1, -2)[..., np.argsort(order)]
    from scipy.linalg import cholesky_banded

    order = _narrow_order(matrix, order)
    band = cholesky_banded(_upper_band(matrix, order))
    diagonals, columns = np.nonzero(band)
    rows = columns - (len(band) - 1 - diagonals)
    return sparse((band[diagonals, columns], (rows, order[columns])), shape=matrix.shape)


def _narrow_order(matrix: Matrix, order: Array) -> Array:
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    rows, columns, _ = entries(matrix)

    def width(order: Array) -> int:
        places = np.argsort(order)
        return int(np.abs(places[rows] - places[columns]).max(initial=0))

    return min(order, reverse_cuthill_mckee(sparse(abs(matrix)), symmetric_mode=True), key=width)


def _upper_band(matrix: Matrix, order: Array) -> Array:
    """The upper triangle in LAPACK's layout: a row per diagonal, with the main one last."""
    rows, columns, values = entries(matrix)
    places = np.argsort(order)
    rows, columns = places[rows], places[columns]
    upper, width, size = rows <= columns, int((columns - rows).max(initial=0)), len(order)
    limits.require(
        f"Factorising the overlaps of {size} sources",
        memory=32 * size * (width + 1),
        operations=size * width**2,
    )
    band = np.zeros((width + 1, size), complex, order="F")
    band[width + (rows - columns)[upper], columns[upper]] = values[upper]
    return band
