"""A unitary matrix as phases and rotations of neighbouring modes."""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ..._base import limits, matrices
from ..._base.accuracy import NEGLIGIBLE
from ..._base.chunks import checkpoint
from ..._base.types import Array, Matrix

# Negligible entries may be part of a light cone if they widen it by no more than this factor.
_FAINT_REACH = 3


class Step(NamedTuple):
    """A 1×1 matrix on `mode`, or a 2×2 one on it and the next."""

    mode: int
    matrix: Array


def steps_of(unitary: Matrix, modes: Array) -> list[Step]:
    """The steps that make up `unitary` on `modes`, in the order in which they act.

    Negligible entries need no rotation, and modes between the given ones are passed by swaps. The
    side of the diagonal with the narrower band is cleared, and the other then vanishes with it.
    """
    if not len(modes):
        return []
    first = int(modes.min())
    size = int(modes.max()) + 1 - first
    rows, columns, values = matrices.entries(unitary)
    idle = np.setdiff1d(np.arange(size), modes - first)
    rows, columns = (np.append(modes[index] - first, idle) for index in (rows, columns))
    values = np.append(values, np.ones(len(idle)))
    offsets = (rows - columns)[np.abs(values) > NEGLIGIBLE]
    if is_transposed := offsets.max() > -offsets.min():
        rows, columns = columns, rows
    # The faint edge of a deep mesh's light cone holds its outer gates. In another matrix such
    # entries are rounding. And only one of the two starts gives a mesh its own gates back.
    floors = [NEGLIGIBLE]
    reach, clear_reach = (rows - columns).max(), min(offsets.max(), -offsets.min())
    if clear_reach < reach <= _FAINT_REACH * clear_reach:
        floors.append(0.0)
    candidates = (
        _cleared(_Band(size, rows, columns, values, floor), start)
        for floor in floors
        for start in (0, 1)
    )
    steps = min(candidates, key=_total_mixing)
    if is_transposed:
        return [Step(first + mode, matrix.T.copy()) for mode, matrix in reversed(steps)]
    return [Step(first + mode, matrix) for mode, matrix in steps]


def _total_mixing(steps: list[Step]) -> float:
    return sum(abs(step.matrix.item(1)) for step in steps if len(step.matrix) == 2)


class _Band:
    """A square matrix with `below` diagonals under the main one, and room for `above` over it.

    `matrix` is indexed as usual, but only within the band: its rows overlap in memory. Entries up
    to `floor` need no rotation.
    """

    def __init__(self, size: int, rows: Array, columns: Array, values: Array, floor: float) -> None:
        # Entries a little below the floor still give digits to the angles of their neighbours.
        used, self.floor = np.abs(values) > floor / 1000, floor
        rows, columns, values = rows[used], columns[used], values[used]
        self.below = int((rows - columns).max())
        # Clearing a diagonal below can fill one more above.
        self.above = min(int((columns - rows).max()) + self.below, size - 1)
        width = self.below + self.above + 3
        memory = size * (16 * width + 600 * self.below)
        limits.require(f"Factoring a matrix of {size} modes", memory=memory)
        stored = np.zeros(size * width + size, complex)[self.below + 1 :]
        self.matrix = as_strided(stored, (size, size), (16 * (width - 1), 16))
        self.matrix[rows, columns] = values


def _cleared(band: _Band, start: int) -> list[Step]:
    """Clear the diagonals from the outermost in, by columns and by rows in turn, as Clements does.

    That peels a mesh's layers off its two ends. So the states on the way are no more entangled
    than those in the mesh, which they would be if whole columns were cleared one by one.
    """
    matrix, size = band.matrix, len(band.matrix)
    before, after = [], []
    for offset in range(band.below, 0, -1):
        checkpoint()
        by_columns = (offset + start) % 2
        for row in range(offset, size)[:: -1 if by_columns else 1]:
            column = row - offset
            beside = matrix.item(row, column + 1) if by_columns else matrix.item(row - 1, column)
            if abs(matrix.item(row, column)) <= max(band.floor, NEGLIGIBLE * abs(beside)):
                continue
            if by_columns:
                pair = matrix[max(column - band.above, 0) : row + 1, column : column + 2].T[::-1]
                rotation = _clear(pair, -1)
                before.append(Step(column, rotation.T[::-1, ::-1].copy()))
            else:
                pair = matrix[row - 1 : row + 1, column : row + band.above + 1]
                after.append(Step(row - 1, _clear(pair, 0)))
    phases = matrix.diagonal() / np.abs(matrix.diagonal())
    turned = np.flatnonzero(phases != 1).tolist()
    return before + [Step(mode, phases[mode].reshape(1, 1)) for mode in turned] + after[::-1]


def _clear(pair: Array, place: int) -> Array:
    """Mix two lines in place so that the second has 0 at `place`. Returns the inverse rotation."""
    a, b = pair[:, place].tolist()
    a, b = a / (length := math.hypot(abs(a), abs(b))), b / length
    pair[:] = np.array([[a.conjugate(), b.conjugate()], [-b, a]]) @ pair
    return np.array([[a, -b.conjugate()], [b, a.conjugate()]])


def n_rotations(steps: list[Step]) -> int:
    return sum(len(step.matrix) == 2 for step in steps)


def cuts_per_bond(steps: list[Step], n_modes: int) -> Array:
    turned = np.array([step.mode for step in steps if len(step.matrix) == 2], np.int64)
    return np.bincount(turned, minlength=n_modes - 1)
