"""What defines a state: a matrix, heralds, and a boundary vector kept as a product of factors."""

import dataclasses
import functools
import math
from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np

from .._base import limits
from .._base.checks import is_sparse
from .._base.matrices import dense
from .._base.scaled import Scaled, shift_array
from .._base.types import Array, Matrix
from .._loops.wiring import Optics, Wiring, matrix_of
from .._model.factors import Factor


@dataclasses.dataclass(frozen=True, eq=False)
class Definition:
    """The input `factors`, sent through `optics`, with its last rows found to hold `herald_counts`.

    Input modes that no factor lists are in vacuum. `order` lists all rows as they lie along the
    chip, so that a sweep meets a herald inside the light cone where it was measured. A `Wiring`
    comes with a plain Fock input and no heralds, and its `matrix` is formed only on demand.
    """

    optics: Optics
    herald_counts: Array
    factors: Sequence[Factor]
    order: Array

    @property
    def matrix(self) -> Matrix:
        return matrix_of(self.optics)

    @property
    def wiring(self) -> Wiring | None:
        return self.optics if isinstance(self.optics, Wiring) else None

    @property
    def is_long(self) -> bool:
        return isinstance(self.optics, Wiring) and self.optics.is_long

    def rows(self, modes: Array) -> Array:
        """Some rows of the matrix. Only their occupied columns can be relied on."""
        if self.wiring is None or not self.is_long:
            return dense(self.matrix[modes])
        rows = np.zeros((len(modes), self.optics.shape[1]), complex)
        rows[:, self.wiring.sources] = self.wiring.rows(modes)
        return rows

    @property
    def n_modes(self) -> int:
        return int(self.optics.shape[0]) - len(self.herald_counts)

    @property
    def n_heralded(self) -> int:
        return int(self.herald_counts.sum())

    @functools.cached_property
    def single_term(self) -> tuple[Array, Scaled] | None:
        """(photons, coefficient) if the input is a multiple of one Fock state."""
        if any(len(factor.amplitudes) != 1 for factor in self.factors):
            return None
        photons, coefficient = np.zeros(self.optics.shape[1], np.int64), Scaled(1.0)
        for modes, counts, amplitudes in self.factors:
            photons[list(modes)] = counts[0]
            if amplitudes[0] != 1:
                coefficient = coefficient * complex(amplitudes[0])
        return photons, coefficient

    @functools.cached_property
    def input_range(self) -> tuple[int, int]:
        """The fewest and the most photons in a term of the input."""
        totals = [factor.totals.tolist() or [0] for factor in self.factors]
        return sum(map(min, totals)), sum(map(max, totals))

    @property
    def is_definite(self) -> bool:
        return self.input_range[0] == self.input_range[1]

    @functools.cached_property
    def largest_counts(self) -> Array:
        """For each input mode, the most photons that it holds in any term."""
        largest = np.zeros(self.optics.shape[1], np.int64)
        for factor in self.factors:
            largest[list(factor.modes)] = factor.counts.max(axis=0, initial=0)
        return largest

    @functools.cached_property
    def nonzeros(self) -> tuple[Array, Array, Array]:
        """(columns, rows, values) of the matrix's entries in occupied columns, column by column."""
        if is_sparse(self.matrix):
            entries = self.matrix.tocsc().tocoo()
            used = (self.largest_counts[entries.col] > 0) & (entries.data != 0)
            return entries.col[used], entries.row[used], entries.data[used]
        columns, rows = np.nonzero(((self.matrix != 0) & (self.largest_counts > 0)).T)
        return columns, rows, self.matrix[rows, columns]

    @functools.cached_property
    def reach(self) -> Array:
        """For each row, the most photons that the light cones let into it."""
        if self.wiring is not None and self.is_long:
            return self.wiring.reach(self.largest_counts[self.wiring.sources])
        columns, rows, _ = self.nonzeros
        lone = self.largest_counts.copy()
        reach = np.zeros(self.matrix.shape[0], np.int64)
        for modes, counts, _ in self.factors:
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
        return max(0, min(most, self.input_range[1] - self.n_heralded)) + 1

    @property
    def n_photons(self) -> int | None:
        """The visible photons, if only one total of the input has enough for the heralds."""
        most = self.input_range[1] - self.n_heralded
        for factor in self.factors:
            if len(factor.amplitudes) > 1:
                totals = np.unique(factor.totals)
                if len(totals) > 1 and totals[-1] - totals[-2] <= most:
                    return None
        return max(most, 0)

    @property
    def n_terms(self) -> int:
        return math.prod(len(factor.amplitudes) for factor in self.factors)

    def within(self, most: Array) -> "Definition":
        """Without the terms that overfill a source's light cone, if row k holds ``most[k]``."""
        if self.is_long:  # Its one term is not worth the matrix.
            return self
        columns, rows, _ = self.nonzeros
        room = np.bincount(columns, most[rows], self.matrix.shape[1])
        factors = []
        for modes, counts, weights in self.factors:
            alive = (counts <= room[list(modes)]).all(axis=1)
            factors.append(Factor(modes, counts[alive], weights[alive]))
        optics = self.optics if all(len(factor.counts) for factor in factors) else self.matrix
        return Definition(optics, self.herald_counts, factors, self.order)

    def count_terms(self, total: int) -> float:
        """How many terms of the input hold `total` photons."""
        if not self.input_range[0] <= total <= self.input_range[1]:
            return 0
        return float(self._all_ways[total - self.input_range[0]])

    def _counted(self) -> Iterator[Array]:
        """For i from the end down to 0, the terms of the factors from i on, by extra photons."""
        yield (ways := np.ones(1))
        for factor in reversed(self.factors):
            own = np.bincount(factor.extras, minlength=1)
            yield (ways := np.minimum(np.convolve(ways, own), 1e200))

    @functools.cached_property
    def _all_ways(self) -> Array:
        fewest, most = self.input_range
        limits.require("Counting the input's terms", memory=24 * (most - fewest))
        return deque(self._counted(), maxlen=1)[0]

    @functools.cached_property
    def _ways(self) -> list[Array]:
        fewest, most = self.input_range
        limits.require("Listing the input's terms", memory=8 * (most - fewest) * len(self.factors))
        return list(self._counted())[::-1]

    def terms(self, total: int) -> tuple[Array, Array]:
        """(photons, amplitudes) of the input's terms with `total` photons. No other is formed."""
        photons, mantissas, exponents = self.scaled_terms(total)
        return photons, shift_array(mantissas, exponents) if exponents.any() else mantissas

    def scaled_terms(self, total: int) -> tuple[Array, Array, Array]:
        """`terms` with a power of two for each, as a product of many kets underflows."""
        n_inputs, n_terms = self.optics.shape[1], self.count_terms(total)
        limits.require(
            f"The {total}-photon part of the input", memory=n_terms * (16 * n_inputs + 64)
        )
        if not n_terms:
            return np.zeros((0, n_inputs), np.int64), np.zeros(0, complex), np.zeros(0, int)
        photons, amplitudes = np.zeros((1, n_inputs), np.int64), np.ones(1, complex)
        left, exponents = np.array([total - self.input_range[0]]), np.zeros(1, int)
        for factor, later in zip(self.factors, self._ways[1:], strict=True):
            after = left[:, None] - factor.extras
            possible = (after >= 0) & (after < len(later)) & (later.take(after, mode="clip") > 0)
            old, new = np.nonzero(possible)
            photons, left = photons[old], after[old, new]
            photons[:, list(factor.modes)] = factor.counts[new]
            if factor.amplitudes.tolist() != [1]:
                amplitudes = amplitudes[old] * factor.amplitudes[new]
                shifts = np.frexp(np.abs(amplitudes))[1]
                amplitudes, exponents = shift_array(amplitudes, -shifts), exponents[old] + shifts
        return photons, amplitudes, exponents


def unheralded(optics: Optics, factors: Sequence[Factor]) -> Definition:
    return Definition(optics, np.zeros(0, np.int64), factors, np.arange(optics.shape[0]))
