"""Operations that read alike for dense and sparse matrices."""

from typing import Any

import numpy as np

from . import limits
from .checks import is_sparse
from .types import Array, Matrix

# With this few columns, a dense matrix is linear in the modes, and has less overhead.
_FEW_COLUMNS = 64
# The share of non-zero entries up to which sparse products are faster than dense ones.
_SPARSE_SHARE = 1 / 8


def filled(length: int, value: Any) -> Array:
    """``np.full`` of floats, with a third of its overhead."""
    array = np.empty(length)
    array[...] = value
    return array


def submatrix(matrix: Matrix, rows: Array | None, columns: Array | None) -> Matrix:
    """The chosen rows and columns, of the same kind as `matrix`. None keeps all."""
    if rows is not None:
        matrix = matrix[rows] if is_sparse(matrix) else matrix.take(rows, axis=0)
    if columns is not None:
        matrix = matrix[:, columns] if is_sparse(matrix) else matrix.take(columns, axis=1)
    return matrix


def dense(matrix: Matrix) -> Array:
    """As a C-contiguous array. A dense matrix is not copied."""
    if is_sparse(matrix):
        rows, columns = matrix.shape
        limits.require(f"A dense {rows}×{columns} matrix", memory=16 * rows * columns)
        matrix = matrix.toarray()
    return np.ascontiguousarray(matrix)


def handed_out(matrix: Matrix, *, as_array: bool) -> Matrix:
    """What a user gets of a matrix that we hold: a read-only array, or a sparse copy."""
    if not is_sparse(matrix):
        return matrix
    if not as_array:
        return matrix.copy()
    array = dense(matrix)
    array.flags.writeable = False
    return array


def sparse(matrix: Any, **keywords: Any) -> Matrix:
    """A ``csr_array`` with no stored zeros, from anything that its constructor takes."""
    from scipy.sparse import csr_array

    result = csr_array(matrix, **keywords)
    result.eliminate_zeros()
    return result


def compact(matrix: Matrix, columns: Array | None = None) -> Matrix:
    """Some columns of a matrix: sparse if they are many and mostly zero, and else dense."""
    n_rows, n_columns = matrix.shape[0], matrix.shape[1] if columns is None else len(columns)
    if n_columns > _FEW_COLUMNS:
        per_column = column_counts(matrix)
        n_entries = (per_column if columns is None else per_column[columns]).sum()
        if n_entries < _SPARSE_SHARE * n_rows * n_columns:
            return submatrix(sparse(matrix), None, columns)
    if columns is not None and isinstance(matrix, np.ndarray):
        if n_rows * n_columns > 2**12:
            limits.require(f"A dense {n_rows}×{n_columns} matrix", memory=16 * n_rows * n_columns)
        return np.ascontiguousarray(matrix.take(columns, axis=1))
    return dense(submatrix(matrix, None, columns))


def from_entries(rows: Array, columns: Array, values: Array, shape: tuple[int, int]) -> Matrix:
    """The `compact` matrix with these entries, of which no two share a place."""
    if shape[1] > _FEW_COLUMNS:
        return compact(sparse((values, (rows, columns)), shape=shape))
    matrix = np.zeros(shape, values.dtype)
    matrix[rows, columns] = values
    return matrix


def entries(matrix: Matrix) -> tuple[Array, Array, Array]:
    """The rows, columns and values of the non-zero entries, row by row."""
    if not is_sparse(matrix):
        rows, columns = (np.ascontiguousarray(index) for index in np.nonzero(matrix))
        return rows, columns, matrix[rows, columns]
    matrix = matrix.tocsr().sorted_indices()
    matrix.eliminate_zeros()
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return rows, matrix.indices.astype(np.int64), matrix.data


def values_of(matrix: Matrix) -> Array:
    """The stored entries, to be read or changed in place."""
    return matrix.data if is_sparse(matrix) else matrix


def n_bytes(matrix: Matrix) -> int:
    return int(20 * matrix.nnz if is_sparse(matrix) else matrix.nbytes)


def column_counts(matrix: Matrix) -> Array:
    """The number of non-zero entries in each column."""
    if is_sparse(matrix):
        matrix = matrix.tocsr()
        return np.bincount(matrix.indices[matrix.data != 0], minlength=matrix.shape[1])
    if matrix.size < 2**20:
        return np.count_nonzero(matrix, axis=0)
    bands = np.array_split(matrix, matrix.size >> 19)  # Each needs a Boolean copy.
    return sum((np.count_nonzero(band, axis=0) for band in bands), np.zeros(matrix.shape[1], int))


def column_powers(matrix: Matrix) -> Array:
    """The squared length of each column."""
    return np.asarray((abs(matrix) ** 2).sum(axis=0))


def largest_entry(matrix: Matrix) -> float:
    """The largest modulus, or 0 if there is no entry."""
    return float(np.abs(values_of(matrix)).max(initial=0))


def largest_entries(matrix: Matrix, axis: int) -> Array:
    """The largest modulus in each column for `axis` 0, or in each row for 1."""
    if is_sparse(matrix) and all(matrix.shape):
        return abs(matrix).max(axis=axis).toarray().ravel()
    return np.abs(dense(matrix)).max(axis=axis, initial=0)


def rescaled(matrix: Matrix, rows: Array | None = None, columns: Array | None = None) -> Matrix:
    """diag(rows) · matrix · diag(columns). None leaves that side alone."""
    result = matrix if rows is None else matrix * rows[:, None]
    result = result if columns is None else result * columns
    return sparse(result) if is_sparse(result) and result is not matrix else result


def column_overlaps(matrix: Matrix) -> Matrix:
    """A†A: the overlaps of the columns."""
    n_columns = matrix.shape[1]
    if not is_sparse(matrix):
        if matrix.size + n_columns**2 > 2**12:
            memory = matrix.nbytes + 16 * n_columns**2
            limits.require(f"The overlaps of {n_columns} sources", memory=memory)
        return matrix.conj().T @ matrix
    pairs = float((np.diff(matrix.tocsr().indptr).astype(float) ** 2).sum())
    limits.require(f"The overlaps of {n_columns} sources", memory=40 * min(pairs, n_columns**2))
    return sparse(matrix.conj().T @ matrix)


def diagonal_like(matrix: Matrix, diagonal: Array) -> Matrix:
    """A diagonal matrix that is sparse if `matrix` is."""
    if not is_sparse(matrix):
        result = np.zeros((len(diagonal),) * 2, diagonal.dtype)
        result.flat[:: len(diagonal) + 1] = diagonal
        return result
    from scipy.sparse import diags_array

    return sparse(diags_array(diagonal, dtype=diagonal.dtype))


def zeros_like(matrix: Matrix) -> Matrix:
    return (
        sparse(matrix.shape, dtype=complex)
        if is_sparse(matrix)
        else np.zeros(matrix.shape, complex)
    )


def is_diagonal(matrix: Matrix) -> bool:
    return np.count_nonzero(values_of(matrix)) == np.count_nonzero(matrix.diagonal())


def stacked(*matrices: Matrix) -> Matrix:
    """One below the other. The result is sparse if any of them is."""
    if not any(map(is_sparse, matrices)):
        return np.vstack(matrices)
    from scipy.sparse import vstack

    return sparse(vstack([sparse(matrix) for matrix in matrices], format="csr"))


def connected(links: Matrix) -> list[Array]:
    """The groups of indices that a symmetric matrix links, directly or not, by their first one."""
    if is_sparse(links):
        from scipy.sparse.csgraph import connected_components

        labels = connected_components(links != 0, directed=False)[1]
        members = np.argsort(labels, kind="stable")
        return np.split(members, np.cumsum(np.bincount(labels))[:-1]) if len(labels) else []
    groups = []
    left = np.ones(len(links), bool)
    for start in range(len(links)):
        if left[start]:
            found = [start]
            left[start] = False
            for member in found:
                neighbours = np.flatnonzero(np.logical_and(links[member], left))
                left[neighbours] = False
                found += neighbours.tolist()
            groups.append(np.sort(found))
    return groups
