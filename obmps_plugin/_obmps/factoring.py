"""QR, SVD and eigenvectors of complex blocks, most of which are small. Which values stay."""

import functools

import numpy as np
from scipy.linalg import eigh, lapack, svd

from .._base.types import Array

# Up to this many entries, a direct call of LAPACK saves most of the time. Larger blocks stay with
# NumPy, whose threads would otherwise fight with those of SciPy's copy of BLAS.
_SMALL_BLOCK = 2048
# Asking for some eigenvectors is quicker than for all, if the matrix has this many times more.
_SUBSET_PAYS = 3


def triangle(block: Array) -> Array:
    """The R of block = Q·R. A Gram matrix would lose half the digits of small values."""
    if block.size > _SMALL_BLOCK:
        return np.asarray(np.linalg.qr(block, mode="r"))
    return _upper_part(lapack.zgeqrf(block)[0])


def _upper_part(packed: Array) -> Array:
    rank = min(packed.shape)
    return packed[:rank] * _upper(rank, packed.shape[1])


@functools.lru_cache(maxsize=4096)
def _upper(n_rows: int, n_columns: int) -> Array:
    return ~np.tri(n_rows, n_columns, -1, dtype=bool)


def qr(block: Array) -> tuple[Array, Array]:
    """The Q and the R."""
    if block.size > _SMALL_BLOCK:
        return np.linalg.qr(block)
    packed, reflectors = lapack.zgeqrf(block)[:2]
    return lapack.zungqr(packed[:, : len(reflectors)], reflectors)[0], _upper_part(packed)


def orthonormal(block: Array) -> Array:
    """The Q alone, of a block that is no wider than high."""
    if block.size > _SMALL_BLOCK:
        return np.linalg.qr(block)[0]
    return lapack.zungqr(*lapack.zgeqrf(block)[:2])[0]


def left_singular(block: Array) -> tuple[Array, Array]:
    """The left singular vectors, as columns, and the singular values in descending order."""
    if block.size <= _SMALL_BLOCK:
        basis, values, _, failed = lapack.zgesdd(block, full_matrices=False)
        if not failed:
            return basis, values
    try:
        basis, values, _ = np.linalg.svd(block, full_matrices=False)
    except np.linalg.LinAlgError:  # Divide and conquer fails on rare matrices.
        basis, values, _ = svd(block, full_matrices=False, lapack_driver="gesvd")
    return basis, values


def leading_eigenvectors(gram: Array, most: int | None) -> tuple[Array, Array, float]:
    """The `most` leading eigenvectors or more, their values, and the sum of the other values."""
    size = len(gram)
    if most and size > _SUBSET_PAYS * most and gram.size > _SMALL_BLOCK:
        values, vectors = eigh(gram, subset_by_index=(size - most, size - 1), check_finite=False)
        if len(values) == most:  # LAPACK may miss some of a cluster.
            rest = max(float(gram.trace().real - values.sum()), 0.0)
            return vectors[:, ::-1], np.maximum(values[::-1], 0), rest
    failed = True
    if gram.size <= _SMALL_BLOCK:
        values, vectors, failed = lapack.zheevd(gram)
    if failed:
        values, vectors = np.linalg.eigh(gram)
    return vectors[:, ::-1], np.maximum(values[::-1], 0), 0.0


def kept_values(
    shares: Array, noise: float, cutoff: float, max_bond: int | None, lost: float = 0.0
) -> tuple[Array, float]:
    """The places of the Schmidt values that stay, as quimb would choose, and the share that goes.

    `shares` has the squared values, which add up to 1 with the share that is `lost` already. Those
    up to `noise` are rounding: they go, but do not count as lost.
    """
    order = (-shares).argsort(kind="stable")
    shares = shares[order]
    n_above_noise = n_kept = max(1, int(np.count_nonzero(shares > noise)))
    if cutoff:
        tails = shares[::-1].cumsum() + lost
        n_kept = min(n_kept, max(1, int(np.count_nonzero(tails > cutoff))))
    n_kept = min(n_kept, max_bond or n_kept)
    return order[:n_kept], lost + float(shares[n_kept:n_above_noise].sum())
