"""What defines a state: the light, which is the paper's boundary vector, optics, and heralds.

The paper has single photons, a unitary matrix and no heralds. Here any ``U[out, in]`` will do::

    |                  .--------. --- the *visible* rows, which are the state's modes
    |    light --------| optics |
    |    (columns)     '--------' --- the heralded rows, each with a fixed count
"""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from .._base.checks import is_sparse
from .._base.optics import Optics
from .._base.types import Array, Matrix
from .._loops.wiring import Wiring
from .._model.factors import Factor
from .._model.light import GaussianLight, Light

_NO_HERALDS = np.zeros(0, np.int64)


@dataclasses.dataclass(frozen=True, eq=False)
class Definition:
    """The `light`, sent through `optics`, whose last rows are found to hold `herald_counts`.

    `order` lists all rows as they lie along the chip, so that a sweep meets a herald inside the
    light cone where it was measured. A `Wiring` comes with a plain Fock input and no heralds.
    """

    optics: Optics
    light: Light
    herald_counts: Array
    order: Array

    @classmethod
    def of(cls, optics: Optics, light: Light) -> "Definition":
        """Without heralds."""
        return cls(optics, light, _NO_HERALDS, np.arange(optics.shape[0]))

    @property
    def matrix(self) -> Matrix:
        return self.optics.matrix

    @property
    def wiring(self) -> Wiring | None:
        """The gates, for the engines that follow a loop."""
        return self.optics if isinstance(self.optics, Wiring) else None

    @property
    def is_gaussian(self) -> bool:
        """Whether some of the light is. The engines that list terms must not see it then."""
        return isinstance(self.light, GaussianLight)

    @property
    def n_modes(self) -> int:
        return int(self.optics.shape[0]) - len(self.herald_counts)

    @property
    def n_heralded(self) -> int:
        return int(self.herald_counts.sum())

    @property
    def heralds(self) -> dict[int, int]:
        """{row: count}."""
        return dict(enumerate(self.herald_counts.tolist(), self.n_modes))

    @property
    def sources(self) -> Array:
        """The input modes that hold a photon in some term."""
        return np.flatnonzero(self.light.most)

    @property
    def source_photons(self) -> Array:
        """The most photons in each of those."""
        return self.light.most[self.light.most > 0]

    @functools.cached_property
    def nonzeros(self) -> tuple[Array, Array, Array]:
        """(columns, rows, values) of the matrix's entries in occupied columns, column by column."""
        if is_sparse(self.matrix):
            entries = self.matrix.tocsc().tocoo()
            used = (self.light.most[entries.col] > 0) & (entries.data != 0)
            return entries.col[used], entries.row[used], entries.data[used]
        columns, rows = np.nonzero(((self.matrix != 0) & (self.light.most > 0)).T)
        return columns, rows, self.matrix[rows, columns]

    @functools.cached_property
    def reach(self) -> Array:
        """For each row, the most photons that the light cones let into it."""
        if self.wiring is not None and self.optics.is_long:
            return self.wiring.reach(self.light.most[self.wiring.sources])
        columns, rows, _ = self.nonzeros
        reach, unentangled = np.zeros(self.matrix.shape[0], np.int64), self.light.most.copy()
        for factor in self.light.factors:
            if len(factor.modes) > 1:
                reach += self._reach_of(factor)
                unentangled[list(factor.modes)] = 0
        np.add.at(reach, rows, unentangled[columns])
        return reach

    def _reach_of(self, factor: Factor) -> Array:
        """For each row, the most photons that one term has in the modes that reach it."""
        columns, rows, _ = self.nonzeros
        slots = np.full(self.matrix.shape[1], -1)
        slots[list(factor.modes)] = range(len(factor.modes))
        inside = slots[columns] >= 0
        is_lit = np.zeros((self.matrix.shape[0], len(factor.modes)), bool)
        is_lit[rows[inside], slots[columns[inside]]] = True
        # Most rows are lit by the same modes, and the terms may be many.
        kinds, kind_of_row = np.unique(is_lit, axis=0, return_inverse=True)
        most = np.array([(factor.counts @ kind).max(initial=0) for kind in kinds], int)
        return most[kind_of_row.ravel()]

    @property
    def lossless_cutoff(self) -> int:
        """The smallest Fock dimension that holds every visible mode."""
        most = int(self.reach[: self.n_modes].max(initial=0))
        return max(0, min(most, self.light.photon_range[1] - self.n_heralded)) + 1

    @property
    def n_photons(self) -> int | None:
        """The visible photons, if only one total of the input has enough for the heralds."""
        if self.is_gaussian:
            return None
        most = self.light.photon_range[1] - self.n_heralded
        for factor in self.light.factors:
            if len(factor.amplitudes) > 1:
                totals = np.unique(factor.totals)
                if len(totals) > 1 and totals[-1] - totals[-2] <= most:
                    return None
        return max(most, 0)

    def with_parts(self, matrix: Matrix, factors: Sequence[Factor]) -> "Definition":
        """With the same heralds."""
        light = Light(matrix.shape[1], factors)
        return Definition(Optics(matrix), light, self.herald_counts, self.order)

    def within(self, most: Array) -> "Definition":
        """Without the terms that overfill a source's light cone, if row k holds ``most[k]``."""
        if self.optics.is_long:  # Its one term is not worth the matrix.
            return self
        columns, rows, _ = self.nonzeros
        room = np.bincount(columns, most[rows], self.matrix.shape[1])
        factors = []
        for modes, counts, weights in self.light.factors:
            alive = (counts <= room[list(modes)]).all(axis=1)
            factors.append(Factor(modes, counts[alive], weights[alive]))
        if not all(len(factor.counts) for factor in factors):  # No Fock input is left for gates.
            return self.with_parts(self.matrix, factors)
        return Definition(self.optics, Light(len(room), factors), self.herald_counts, self.order)

    def below(self, cutoff_dim: int) -> "Definition":
        """Without the terms that cannot leave all visible modes below `cutoff_dim`."""
        return self.within(np.append(np.full(self.n_modes, cutoff_dim - 1), self.herald_counts))


def unheralded(matrix: Matrix, factors: Sequence[Factor]) -> Definition:
    return Definition.of(Optics(matrix), Light(matrix.shape[1], factors))
