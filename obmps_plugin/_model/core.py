"""The core of the transfer: the occupied columns of a dense, sparse or looped matrix.

A gain that is only rounding is divided out here, and a larger one is refused.
"""

import functools

import numpy as np

from .._base import banded, checks, matrices
from .._base.accuracy import NEGLIGIBLE, NEVER, PRINTED_GAIN, ROUNDED_ZERO, SMALL_LOSS
from .._base.optics import Optics
from .._base.types import Array, Matrix, MatrixLike
from .._loops.wiring import Wiring

# Entries above this would overflow on their way to the error message.
_HUGE = 1e100
_OCCUPIED = "its occupied columns have"


def nearest_unitary(matrix: MatrixLike) -> Array:
    """The unitary closest to `matrix`, or the closest isometry if it is not square.

    This is the polar factor. It removes loss as well as rounding, and may fill zeros.

    Examples
    --------
    >>> nearest_unitary([[0.707, 0.707], [0.707, -0.707]]).real.round(6).tolist()
    [[0.707107, 0.707107], [0.707107, -0.707107]]
    """
    left, _, right = np.linalg.svd(matrices.dense(checks.matrix(matrix)), full_matrices=False)
    return left @ right


class Core:
    """The occupied columns of the optics, without the losses before and after.

    Attributes
    ----------
    matrix : modes × sources, dense or sparse
    wiring : Wiring, optional
        The gates of a circuit with loops, for the engines that follow those.
    """

    is_long = False

    def __init__(self, matrix: Matrix, loss: Matrix | None, wiring: Wiring | None = None) -> None:
        """The `loss` may be None where every source loses so much that subtracting will do."""
        self.matrix, self.wiring = matrix, wiring
        if loss is not None:
            self.loss = loss

    @functools.cached_property
    def loss(self) -> Matrix:
        """I - matrix†·matrix."""
        loss = -matrices.column_overlaps(self.matrix)
        loss.flat[:: len(loss) + 1] += 1
        return loss

    @property
    def is_lossy(self) -> bool:
        return bool(matrices.values_of(self.loss).any())

    def rows(self, modes: Array) -> Matrix:
        return matrices.submatrix(self.matrix, modes, None)

    def part(self, modes: Array, sources: Array) -> "Core":
        """From some sources to some modes. The light in all other modes counts as lost."""
        columns = matrices.submatrix(self.matrix, None, sources)
        return _seen_in(modes, columns, matrices.submatrix(self.loss, sources, sources))


class _LongCore(Core):
    """It asks the gates, and forms the matrix only for a job that cannot do without."""

    is_long = True
    wiring: Wiring

    def __init__(self, wiring: Wiring) -> None:
        self.wiring = wiring

    @functools.cached_property
    def _formed(self) -> tuple[Matrix, Matrix]:
        return _with_loss(*self.wiring.columns())

    @functools.cached_property
    def matrix(self) -> Matrix:
        return self._formed[0]

    @functools.cached_property
    def loss(self) -> Matrix:
        return self._formed[1]

    @property
    def is_lossy(self) -> bool:
        return self.wiring.is_lossy

    def rows(self, modes: Array) -> Matrix:
        return self.wiring.rows_of_sources(modes)

    def part(self, modes: Array, sources: Array) -> Core:
        seen = self.rows(modes)[:, sources]
        if (matrices.column_powers(seen) < 1 - SMALL_LOSS).all():
            return Core(seen, None)
        return _seen_in(modes, *self.wiring.columns(sources))


def _seen_in(modes: Array, columns: Matrix, loss: Matrix) -> Core:
    is_other = np.ones(columns.shape[0], bool)
    is_other[modes] = False
    others = matrices.submatrix(columns, np.flatnonzero(is_other), None)
    seen = matrices.compact(matrices.submatrix(columns, modes, None))
    like_seen = matrices.sparse if checks.is_sparse(seen) else matrices.dense
    return Core(seen, like_seen(loss + matrices.column_overlaps(others)))


def core_of(optics: Optics, sources: Array, known_loss: Matrix | None) -> Core:
    """`known_loss` is I - core†·core with all its digits, where a circuit's gates have told it."""
    wiring = optics if isinstance(optics, Wiring) else None
    if wiring is not None and wiring.is_long:
        return _LongCore(wiring)
    return Core(*_with_loss(matrices.compact(optics.matrix, sources), known_loss), wiring)


def _with_loss(core: Matrix, known_loss: Matrix | None) -> tuple[Matrix, Matrix]:
    """`core` without a gain that is only rounding, and its loss. A larger gain is refused."""
    if known_loss is None and _is_small_isometry(core):
        return core, np.zeros((core.shape[1],) * 2, complex)
    overlaps, gain = overlaps_and_gain(core)
    if gain > 1:
        core, overlaps, known_loss = core / gain, overlaps / gain**2, None
    loss = matrices.diagonal_like(core, np.ones(core.shape[1])) - overlaps
    if known_loss is not None:
        known_loss = (matrices.sparse if checks.is_sparse(core) else matrices.dense)(known_loss)
        # A rounded gate may amplify a little, which no sum of losses accounts for.
        if matrices.largest_entry(known_loss - loss) > 2 * NEGLIGIBLE:
            known_loss = None
    return core, cleaned(loss) if known_loss is None else _without_rounded_zeros(known_loss)


def _is_small_isometry(core: Matrix) -> bool:
    """A quick test of the usual case. The sum of all squares comes first, and cannot overflow."""
    if not isinstance(core, np.ndarray) or core.size > 2**10 or core.shape[1] > len(core):
        return False
    if not abs(complex(np.vdot(core, core)) - core.shape[1]) < 1e-9:
        return False
    excess = core.conj().T.dot(core) - _identity(core.shape[1])
    return bool(np.vdot(excess, excess).real < NEGLIGIBLE**2)


@functools.cache
def _identity(size: int) -> Array:
    return np.eye(size, dtype=complex)


def overlaps_and_gain(core: Matrix, subject: str = _OCCUPIED) -> tuple[Matrix, float]:
    """core†·core, and the largest singular value if that is above 1, or else 1.

    More gain than printing explains is refused.
    """
    if (peak := matrices.largest_entry(core)) > _HUGE:
        refuse_gain(
            peak * banded.largest_eigenvalue(matrices.column_overlaps(core / peak)) ** 0.5, subject
        )
    overlaps = matrices.column_overlaps(core)
    # No eigenvalue passes the largest row sum, which saves diagonalising an isometry.
    if abs(overlaps).sum(axis=1).max(initial=0) <= 1 + NEGLIGIBLE:
        return overlaps, 1.0
    gain = banded.largest_eigenvalue(overlaps) ** 0.5
    if gain > 1 + PRINTED_GAIN + NEGLIGIBLE:
        refuse_gain(gain, subject)
    return overlaps, gain if gain > 1 + NEGLIGIBLE else 1.0


def refuse_gain(gain: float, subject: str = _OCCUPIED) -> None:
    raise ValueError(
        f"`matrix` amplifies light: {subject} the singular value {gain:.6g}, and "
        f"only up to {1 + PRINTED_GAIN} is taken for rounding. Divide the matrix by that value to "
        "keep its relative losses, or use `nearest_unitary(matrix)` to remove them."
    )


def cleaned(loss: Matrix) -> Matrix:
    """I - A†A without the entries that are only the rounding of that difference.

    Those would make a unitary look lossy, and fill the zeros of light cones.
    """
    if matrices.largest_entry(loss) < NEGLIGIBLE:
        return matrices.zeros_like(loss)
    diagonal = loss.diagonal().real
    shared = _shared_loss(loss, np.ones(len(diagonal)))
    # A source that loses next to nothing by itself may still share loss with another.
    least = matrices.largest_entries(shared, axis=0) ** 2
    diagonal = np.maximum(np.where(diagonal < NEGLIGIBLE, 0, diagonal), least)
    return shared + matrices.diagonal_like(loss, diagonal)


def _without_rounded_zeros(loss: Matrix) -> Matrix:
    """The same for a loss that was added up, whose rounding is relative to its diagonal."""
    diagonal = np.where(loss.diagonal().real < NEVER, 0, loss.diagonal().real)
    sizes = np.divide(1, np.sqrt(diagonal), out=np.zeros(len(diagonal)), where=diagonal > 0)
    return _shared_loss(loss, sizes) + matrices.diagonal_like(loss, diagonal)


def _shared_loss(loss: Matrix, weights: Array) -> Matrix:
    """The entries off the diagonal that are more than rounding, once `weights` scale both sides."""
    shared = loss - matrices.diagonal_like(loss, loss.diagonal())
    sizes = abs(matrices.rescaled(shared, weights, weights))
    is_all_rounding = matrices.values_of(sizes).max(initial=0) < NEGLIGIBLE
    kept = shared * (sizes >= (NEGLIGIBLE if is_all_rounding else ROUNDED_ZERO))
    return matrices.sparse(kept) if checks.is_sparse(kept) else kept
