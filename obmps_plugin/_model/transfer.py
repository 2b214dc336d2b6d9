"""The transfer matrix of an experiment: its rounding, its gain, and where it loses photons."""

import dataclasses
from typing import Any

import numpy as np

from .._base import checks, limits
from .._base.matrices import dense, submatrix
from .._base.types import Array, Matrix, MatrixLike

#: Deviations from an isometry, or from loss at the input alone, count as none below this.
NEGLIGIBLE = 1e-12
#: A largest singular value up to this far above 1 is taken for rounding.
ROUNDING = 1e-3


def nearest_unitary(matrix: MatrixLike) -> Array:
    """The unitary closest to `matrix`, or the closest isometry if it is not square.

    This is the polar factor. It removes loss as well as rounding, and may fill zeros.

    Examples
    --------
    >>> nearest_unitary([[0.707, 0.707], [0.707, -0.707]]).real.round(6).tolist()
    [[0.707107, 0.707107], [0.707107, -0.707107]]
    """
    left, _, right = np.linalg.svd(dense(checks.matrix(matrix)), full_matrices=False)
    return left @ right


def powers(value: Any, name: str, length: int, of: str) -> Array:
    """One power transmission per mode, from one for all or from a list."""
    if isinstance(value, float):
        return np.full(length, checks.real(value, name, 0, 1))
    array = checks.reals(value, name, 0, 1)
    if array.shape not in ((), (length,)):
        raise ValueError(
            f"`{name}` must be one number or one for each of the {length} {of}, "
            f"but has shape {array.shape}"
        )
    return np.broadcast_to(array, length).copy()


def is_diagonal(matrix: Array) -> bool:
    return np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal())


def _cleaned(loss: Array) -> Array:
    """Set to zero the entries of I - A†A that are only rounding, which keeps light cones."""
    if np.abs(loss).max(initial=0) < NEGLIGIBLE:
        return np.zeros(loss.shape, complex)
    diagonal = np.where(loss.diagonal().real < NEGLIGIBLE, 0, loss.diagonal().real)
    np.fill_diagonal(loss, 0)
    sizes = np.abs(loss)
    loss[sizes < (NEGLIGIBLE if sizes.max(initial=0) < NEGLIGIBLE else 2e-15)] = 0
    # A source that loses next to nothing by itself may still share loss with another.
    np.fill_diagonal(loss, np.maximum(diagonal, np.abs(loss).max(axis=0, initial=0) ** 2))
    return loss


@dataclasses.dataclass(frozen=True, eq=False)
class Transfer:
    """The occupied columns of the matrix, and the losses before and after it.

    Attributes
    ----------
    core : array, modes × sources
    core_loss : array
        I - core†·core.
    transmission, efficiency : array
        Per source, and per mode. The largest efficiency has moved into the transmission.
    """

    core: Array
    core_loss: Array
    transmission: Array
    efficiency: Array

    @classmethod
    def of(
        cls, matrix: Matrix, sources: Array, transmission: Array, efficiency: Array
    ) -> "Transfer":
        n = len(sources)
        limits.require(
            f"An experiment with {n} occupied inputs", memory=80 * n * (n + len(efficiency))
        )
        core = dense(submatrix(matrix, None, sources))
        if (peak := np.abs(core).max(initial=0)) > 1e100:
            _refuse_gain(peak * np.linalg.norm(core / peak, 2))
        overlaps = core.conj().T @ core
        # No eigenvalue passes the largest row sum, which saves diagonalising an isometry.
        if np.abs(overlaps).sum(axis=1).max(initial=0) > 1 + NEGLIGIBLE:
            gain = float(np.linalg.eigvalsh(overlaps)[-1]) ** 0.5
            if gain > 1 + ROUNDING + NEGLIGIBLE:
                _refuse_gain(gain)
            if gain > 1 + NEGLIGIBLE:
                core, overlaps = core / gain, overlaps / gain**2
        best = efficiency.max(initial=0)
        relative = efficiency / best if best else np.ones(len(efficiency))
        return cls(core, _cleaned(np.eye(n) - overlaps), transmission[sources] * best, relative)

    def columns(self) -> Array:
        """A: the amplitude from each source to each detector."""
        return np.sqrt(self.efficiency)[:, None] * self.core * np.sqrt(self.transmission)

    def loss(self) -> Array:
        """E = I - A†A, added up from its parts so that small losses keep their digits."""
        inner = self.core_loss
        if (self.efficiency < 1).any():
            inner = inner + (self.core.conj().T * (1 - self.efficiency)) @ self.core
        roots = np.sqrt(self.transmission)
        return roots[:, None] * inner * roots + np.diag(1 - self.transmission)


def _refuse_gain(gain: float) -> None:
    raise ValueError(
        f"`matrix` amplifies light: its occupied columns have the singular value {gain:.6g}, and "
        f"only up to {1 + ROUNDING} is taken for rounding. Divide the matrix by that value to "
        "keep its relative losses, or use `nearest_unitary(matrix)` to remove them."
    )
