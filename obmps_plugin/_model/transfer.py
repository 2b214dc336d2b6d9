"""From the sources to the detectors: the transfer matrix, and where it loses photons.

With all loss in it, the matrix is A = diag(√efficiency) · core · diag(√transmission), and the loss
is E = I - A†A. Subtracting would cost a small loss its digits, so E is added up from its parts. A
large circuit with narrow light cones has sparse A and E, and stays linear in the modes.
"""

import dataclasses
import functools
import math

import numpy as np

from .._base import banded, checks, matrices
from .._base.accuracy import DARK
from .._base.optics import Optics
from .._base.types import Array, Matrix
from .._loops.wiring import Wiring
from .core import Core, core_of


@dataclasses.dataclass(frozen=True, eq=False)
class Transfer:
    """The occupied columns of the matrix, and the losses before and after it.

    The efficiency of the best detector acts on every photon alike, so it counts as transmission.

    Attributes
    ----------
    transmission, blocked : array
        Per source, the share of the power that passes before the core, and the share that does not.
    efficiency, missed : array
        The same per mode, after the core.
    """

    _core: Core
    transmission: Array
    blocked: Array
    efficiency: Array
    missed: Array

    @classmethod
    def of(
        cls,
        optics: Optics,
        sources: Array,
        transmission: Array | None = None,
        efficiency: Array | None = None,
        known_loss: Matrix | None = None,
    ) -> "Transfer":
        """From the input modes `sources`."""
        n_modes, core = optics.shape[0], core_of(optics, sources, known_loss)
        passing = np.ones(len(sources)) if transmission is None else transmission
        each = [1.0] if efficiency is None else efficiency.tolist() or [0.0]
        best, blocked = max(each), 1.0 - passing
        if best < 1:
            passing, blocked = passing * best, blocked + passing * (1 - best)
        if efficiency is None or min(each) == best:
            return cls(core, passing, blocked, matrices.filled(n_modes, 1.0), np.zeros(n_modes))
        return cls(core, passing, blocked, efficiency / best, (best - efficiency) / best)

    @property
    def core(self) -> Matrix:
        return self._core.matrix

    @property
    def core_loss(self) -> Matrix:
        """I - core†·core."""
        return self._core.loss

    @property
    def wiring(self) -> Wiring | None:
        """The gates of a circuit with loops."""
        return self._core.wiring

    @property
    def is_long(self) -> bool:
        """Whether a job should do without the `core`, which would have to be formed."""
        return self._core.is_long

    @property
    def is_large(self) -> bool:
        """Whether a query of a few modes must keep to their light cone."""
        return self._core.is_long or checks.is_sparse(self._core.matrix)

    @property
    def has_lossy_core(self) -> bool:
        return self._core.is_lossy

    @functools.cached_property
    def can_lose(self) -> Array:
        """Whether each source can lose a photon."""
        if self.is_long and self.wiring is not None:
            return (self.blocked > 0) | self.wiring.can_lose(self.missed > 0)
        return self.loss.diagonal().real != 0

    def rows(self, modes: Array) -> Matrix:
        """Some rows of the core."""
        return self._core.rows(modes)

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
        return Transfer(self._core, passing, 1 - passing, efficiency, 1 - efficiency)

    def before_the_output_loss(self) -> tuple["Transfer", Array]:
        """One that loses as little as it can, and the efficiency that then makes up the rest.

        A loss that all photons share commutes with the optics.
        """
        inner = matrices.rescaled(self.core, columns=np.sqrt(self.transmission))
        shared = float(self.transmission.max(initial=0))
        if self.has_lossy_core:
            shared = banded.largest_eigenvalue(matrices.column_overlaps(inner))
        if not shared > DARK:
            return self, np.ones(len(self.efficiency))
        lifted = Transfer.of(Optics(inner / math.sqrt(shared)), np.arange(inner.shape[1]))
        return lifted, self.efficiency * min(shared, 1.0)

    def reaching(self, modes: Array) -> Array:
        """The sources whose photons can be detected in some of the `modes`."""
        rows = self.rows(modes[self.efficiency[modes] > 0])
        return np.flatnonzero(matrices.column_counts(rows) * self.transmission)

    def part(self, modes: Array, sources: Array) -> "Transfer":
        """From some sources to some modes. The light in all other modes counts as lost."""
        return Transfer(
            self._core.part(modes, sources),
            self.transmission[sources],
            self.blocked[sources],
            self.efficiency[modes],
            self.missed[modes],
        )
