"""Kets behind a unitary matrix, as a product state that goes through rotations."""

import math
from typing import NamedTuple

import numpy as np

from ..._base import matrices
from ..._base.accuracy import ORTHOGONAL
from ..._base.scaled import Scaled
from ..._base.types import Array, Matrix
from ..._model.factors import Factor
from ..definition import Definition
from . import gates, givens, reading
from .cutting import Cutter
from .mps import SectorMPS
from .truncation import Truncation

# Up to this many modes, orthogonal columns are completed to a unitary matrix.
_MOST_COMPLETED = 512


class RotatedKets(NamedTuple):
    """The state `scale` times the input `factors`, behind the `steps`."""

    n_modes: int
    factors: list[Factor]
    scale: Scaled
    steps: list[givens.Step]

    @classmethod
    def of(cls, definition: Definition, cut: Truncation) -> "RotatedKets | None":
        """None if the state has heralds, or sources whose columns are not orthogonal."""
        n_modes, matrix = definition.n_modes, definition.matrix
        if len(definition.herald_counts):
            return None
        inputs = np.arange(matrix.shape[1])
        found = _normalised(matrix) if len(inputs) == n_modes else None
        if found is None and n_modes <= _MOST_COMPLETED:
            inputs = np.unique([mode for f in definition.light.factors for mode in f.modes])
            found = _completed(matrices.dense(matrices.submatrix(matrix, None, inputs)))
        if found is None:
            return None
        (unitary, lengths), factors, scale = found, [], Scaled(1.0)
        for factor in definition.light.factors:
            sites = inputs.searchsorted(factor.modes)
            amplitudes, size = factor.behind(lengths[sites])
            factors.append(Factor(tuple(sites.tolist()), factor.counts, amplitudes))
            scale = scale * size
        return cls(n_modes, factors, scale, givens.steps_of(unitary, np.arange(n_modes), cut))

    @property
    def n_cuts(self) -> Array:
        return givens.cuts_per_bond(self.steps, self.n_modes)

    def rotated(self, cap: float, cutter: Cutter) -> SectorMPS:
        """The part with counts below `cap`."""
        state = reading.from_factors(self.factors, self.n_modes, cutter)
        state.scale = state.scale * self.scale
        gates.apply_steps(state, self.steps, cutter)
        if cap < math.inf:
            state.cap(int(cap))
        return state


def _normalised(columns: Matrix) -> tuple[Matrix, Array] | None:
    """The columns with length 1, and their lengths, if they are orthogonal."""
    with np.errstate(over="ignore"):
        lengths = np.sqrt(matrices.column_powers(columns))
    if not ((lengths > 1e-100) & (lengths < 1e100)).all():
        return None
    columns = matrices.rescaled(columns, None, 1 / lengths)
    overlaps = matrices.column_overlaps(columns)
    deviation = overlaps - matrices.diagonal_like(overlaps, np.ones(len(lengths)))
    return (columns, lengths) if matrices.largest_entry(deviation) < ORTHOGONAL else None


def _completed(columns: Array) -> tuple[Array, Array] | None:
    """The same, with more columns after them that make the matrix unitary."""
    if (found := _normalised(columns)) is None:
        return None
    unitary = np.linalg.qr(found[0], mode="complete")[0]
    unitary[:, : columns.shape[1]] = found[0]
    return unitary, found[1]
