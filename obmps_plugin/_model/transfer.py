"""From the sources to the detectors: the transfer matrix, and where it loses photons.

With all loss in it, the matrix is A = diag(√efficiency) · core · diag(√transmission), and the loss
is E = I - A†A. Subtracting would cost a small loss its digits, so E is added up from its parts. A
large circuit with narrow light cones has sparse A and E, and stays linear in the modes.
"""

import dataclasses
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


@dataclasses.dataclass(frozen=True, eq=False)
class Transfer:
    """The occupied columns of the matrix, and the losses before and after it.

    The efficiency of the best detector acts on every photon alike, so it counts as transmission.

    Attributes
    ----------
    formed : (core, core_loss), or None for a long `wiring`
        The `core` is modes × sources, and the `core_loss` is I - core†·core. That may be None
        where every source loses so much that subtracting will do.
    transmission, blocked : array
        Per source, the share of the power that passes before the core, and the share that does not.
    efficiency, missed : array
        The same per mode, after the core.
    wiring : Wiring, optional
        The gates of a circuit with loops.
    """

    formed: tuple[Matrix, Matrix | None] | None
    transmission: Array
    blocked: Array
    efficiency: Array
    missed: Array
    wiring: Wiring | None = None

    @classmethod
    def of(
        cls,
        optics: Optics,
        sources: Array,
        transmission: Array | None = None,
        efficiency: Array | None = None,
        known_loss: Matrix | None = None,
    ) -> "Transfer":
        """From the input modes `sources` of a matrix or a wiring.

        `known_loss` is I - core†·core with all its digits, where a circuit's gates have told it.
        """
        n_modes, wiring, formed = optics.shape[0], None, None
        if isinstance(optics, Wiring):
            wiring = optics
        if wiring is None or not wiring.is_long:
            formed = _with_loss(matrices.compact(optics.matrix, sources), known_loss)
        passing = np.ones(len(sources)) if transmission is None else transmission
        each = [1.0] if efficiency is None else efficiency.tolist() or [0.0]
        best = max(each)
        blocked = 1.0 - passing
        if best < 1:
            passing, blocked = passing * best, blocked + passing * (1 - best)
        if efficiency is None or min(each) == best:
            ones = matrices.filled(n_modes, 1.0)
            return cls(formed, passing, blocked, ones, np.zeros(n_modes), wiring)
        return cls(formed, passing, blocked, efficiency / best, (best - efficiency) / best, wiring)

    @property
    def long_wiring(self) -> Wiring | None:
        """The gates, if a job should ask them and not the `core`, which would have to be formed."""
        return self.wiring if self.formed is None else None

    @functools.cached_property
    def _core_and_loss(self) -> tuple[Matrix, Matrix | None]:
        if self.formed is not None:
            return self.formed
        assert self.wiring is not None
        return _with_loss(*self.wiring.columns())

    @property
    def core(self) -> Matrix:
        return self._core_and_loss[0]

    @functools.cached_property
    def core_loss(self) -> Matrix:
        core, loss = self._core_and_loss
        if loss is None:
            loss = -matrices.column_overlaps(core)
            loss.flat[:: len(loss) + 1] += 1
        return loss

    @property
    def is_large(self) -> bool:
        """Whether a query of a few modes must keep to their light cone."""
        return self.formed is None or checks.is_sparse(self.core)

    @property
    def has_lossy_core(self) -> bool:
        if (wiring := self.long_wiring) is not None:
            return wiring.is_lossy
        return bool(matrices.values_of(self.core_loss).any())

    @functools.cached_property
    def can_lose(self) -> Array:
        """Whether each source can lose a photon."""
        if (wiring := self.long_wiring) is not None:
            return (self.blocked > 0) | wiring.can_lose(self.missed > 0)
        return self.loss.diagonal().real != 0

    def rows(self, modes: Array) -> Matrix:
        """Some rows of the core."""
        if (wiring := self.long_wiring) is not None:
            return wiring.rows_of_sources(modes)
        return matrices.submatrix(self.core, modes, None)

    @functools.cached_property
    def columns(self) -> Matrix:
        """A: the amplitude from each source to each detector."""
        after = np.sqrt(self.efficiency) if self._misses else None
        return matrices.rescaled(self.core, after, np.sqrt(self.transmission))

    @functools.cached_property
    def _misses(self) -> bool:
        return bool(np.count_nonzero(self.missed))

    @functools.cached_property
    def loss(self) -> Matrix:
        """E = I - A†A."""
        inner, roots = self.core_loss, np.sqrt(self.transmission)
        if not (self._misses or np.count_nonzero(matrices.values_of(inner))):
            return matrices.diagonal_like(inner, self.blocked + 0j)
        if self._misses:
            inner = inner + matrices.column_overlaps(
                matrices.rescaled(self.core, np.sqrt(self.missed))
            )
        return matrices.rescaled(inner, roots, roots) + matrices.diagonal_like(inner, self.blocked)

    def with_efficiency(self, factors: Array) -> "Transfer":
        """With each detector's efficiency times its factor, as far as no light is gained."""
        efficiency = self.efficiency * factors
        best = float(efficiency.max()) or 1.0
        passing = self.transmission * min(best, 1 / self.transmission.max(initial=1e-300))
        efficiency = efficiency / best
        return Transfer(self.formed, passing, 1 - passing, efficiency, 1 - efficiency, self.wiring)

    def reaching(self, modes: Array) -> Array:
        """The sources whose photons can be detected in some of the `modes`."""
        rows = self.rows(modes[self.efficiency[modes] > 0])
        return np.flatnonzero(matrices.column_counts(rows) * self.transmission)

    def part(self, modes: Array, sources: Array) -> "Transfer":
        """From some sources to some modes. The light in all other modes counts as lost."""
        core, loss = self._seen_and_lost(modes, sources)
        if loss is not None:
            loss = matrices.sparse(loss) if checks.is_sparse(core) else matrices.dense(loss)
        return Transfer(
            (core, loss),
            self.transmission[sources],
            self.blocked[sources],
            self.efficiency[modes],
            self.missed[modes],
        )

    def _seen_and_lost(self, modes: Array, sources: Array) -> tuple[Matrix, Matrix | None]:
        if (wiring := self.long_wiring) is None:
            columns = matrices.submatrix(self.core, None, sources)
            loss = matrices.submatrix(self.core_loss, sources, sources)
        else:
            seen = wiring.rows_of_sources(modes)[:, sources]
            if (matrices.column_powers(seen) < 1 - SMALL_LOSS).all():
                return seen, None
            columns, loss = wiring.columns(sources)
        is_other = np.ones(len(self.efficiency), bool)
        is_other[modes] = False
        others = matrices.submatrix(columns, np.flatnonzero(is_other), None)
        seen = matrices.compact(matrices.submatrix(columns, modes, None))
        return seen, loss + matrices.column_overlaps(others)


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
