"""What defines a state: optics, heralds, and the light, which is the paper's boundary vector."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from .._base.checks import is_sparse
from .._base.optics import Optics
from .._base.types import Array, Matrix
from .._loops.wiring import Wiring
from .._model.factors import Factor
from .._model.light import Light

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
    def n_modes(self) -> int:
        return int(self.optics.shape[0]) - len(self.herald_counts)

    @property
    def n_heralded(self) -> int:
        return int(self.herald_counts.sum())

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
        lone = self.light.most.copy()
        reach = np.zeros(self.matrix.shape[0], np.int64)
        for modes, counts, _ in self.light.factors:
            if len(modes) > 1:
                lone[list(modes)] = 0
                slots = np.full(len(lone), -1)
                slots[list(modes)] = range(len(modes))
                own = slots[columns] >= 0
                lit = np.zeros((len(reach), len(modes)), bool)
                lit[rows[own], slots[columns[own]]] = True
                kinds, kind = np.unique(lit, axis=0, return_inverse=True)
                reach += np.array([(counts @ row).max(initial=0) for row in kinds], int)[
                    kind.ravel()
                ]
        np.add.at(reach, rows, lone[columns])
        return reach

    @property
    def lossless_cutoff(self) -> int:
        """The smallest Fock dimension that holds every visible mode."""
        most = int(self.reach[: self.n_modes].max(initial=0))
        return max(0, min(most, self.light.photon_range[1] - self.n_heralded)) + 1

    @property
    def n_photons(self) -> int | None:
        """The visible photons, if only one total of the input has enough for the heralds."""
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
        is_lit = all(len(factor.counts) for factor in factors)
        optics, light = self.optics if is_lit else Optics(self.matrix), Light(len(room), factors)
        return Definition(optics, light, self.herald_counts, self.order)


def unheralded(matrix: Matrix, factors: Sequence[Factor]) -> Definition:
    return Definition.of(Optics(matrix), Light(matrix.shape[1], factors))
