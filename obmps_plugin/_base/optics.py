"""`Optics`: what light passes, whether that is a dense matrix, a sparse one, or gates."""

from typing import Any

import numpy as np

from . import matrices
from .types import Array, Matrix


class Optics:
    """``U[out, in]``, which becomes read-only. A circuit with loops is the subclass `Wiring`.

    Attributes
    ----------
    is_long : bool
        Whether `matrix` takes longer to form than most jobs do, which should then ask for `rows`.
    """

    is_long = False

    def __init__(self, matrix: Matrix) -> None:
        self.matrix, self.shape = read_only(matrix), matrix.shape

    def rows(self, modes: Array) -> Array:
        """Some rows of the matrix. Only their occupied columns can be relied on."""
        return matrices.dense(self.matrix[modes])

    def as_data(self) -> tuple[Matrix | None, tuple[Any, ...] | None]:
        """What a pickle holds, in a layout that must not change: the matrix, and the gates."""
        return self.matrix, None


def read_only(matrix: Matrix) -> Matrix:
    if isinstance(matrix, np.ndarray):
        matrix.flags.writeable = False
    return matrix
