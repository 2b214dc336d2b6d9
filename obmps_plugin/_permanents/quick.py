"""Small permanents, which take less time than planning them would."""

import numpy as np

from .._base import limits
from .._base.types import Array
from .._kernels.glynn import whole_glynn
from .._kernels.small_merge import is_tame, small_merge
from . import dense_merge
from .routes import glynn_error

#: The relative accuracy that every result aims at.
TOLERANCE = 1e-9
#: Up to this size, the scalar merge is the fastest kernel.
SMALL = 8
#: Up to this size, a matrix without zeros goes straight to its kernel.
LARGEST = 20


def method_for(matrix: Array, method: str) -> str | None:
    """The method that takes this square matrix unplanned, if any does."""
    n = len(matrix)
    if n <= SMALL:
        return "merge" if method != "glynn" and is_tame(matrix, 1e30) else None
    if n > LARGEST or np.count_nonzero(matrix) < n * n or not is_tame(matrix, 1e12):
        return None
    return "merge" if method == "merge" else "glynn"


def costs(n: int, method: str) -> tuple[int, int]:
    """Multiply-adds and bytes."""
    if n <= SMALL:
        return n << n >> 1, 16 << n
    return n << n >> 1, dense_merge.memory(n) if method == "merge" else 4096 * n


def permanent(matrix: Array, method: str) -> complex | None:
    """The permanent of a square C-contiguous array, or None if it needs the planner after all."""
    n = len(matrix)
    chosen = method_for(matrix, method)
    if chosen is None:
        return None
    operations, memory = costs(n, chosen)
    if not limits.fits(operations=operations, memory=memory):
        return None
    if n <= SMALL:
        return small_merge(matrix)
    if chosen == "merge":
        return dense_merge.merge(matrix)
    value, size = whole_glynn(matrix)
    return value if glynn_error(n) * size < TOLERANCE * abs(value) else None
