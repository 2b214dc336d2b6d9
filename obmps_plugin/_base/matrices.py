"""Operations that read alike for dense and sparse matrices."""

import numpy as np

from . import limits
from .checks import is_sparse
from .types import Array, Matrix


def submatrix(matrix: Matrix, rows: Array | None, columns: Array | None) -> Matrix:
    """The chosen rows and columns, of the same kind as `matrix`. None keeps all."""
    if rows is not None:
        matrix = matrix[rows]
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


def connected(links: Array) -> list[Array]:
    """The groups of indices that a symmetric Boolean matrix links, directly or not."""
    groups = []
    left = np.ones(len(links), bool)
    for start in range(len(links)):
        if left[start]:
            members = [start]
            left[start] = False
            for member in members:
                found = np.flatnonzero(links[member] & left)
                left[found] = False
                members += found.tolist()
            groups.append(np.sort(members))
    return groups
