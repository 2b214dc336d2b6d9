"""A unitary matrix as phases and rotations of neighbouring modes."""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ..._base import limits, matrices
from ..._base.accuracy import NEGLIGIBLE
from ..._base.chunks import checkpoint
from ..._base.types import Array, Matrix
from .truncation import EXACT, Truncation

# Negligible entries may be part of a light cone if they widen it by no more than this factor.
_FAINT_REACH = 3
# Entries up to one of these floors are noise, if leaving them out divides the mixing by this much.
_NOISE_FLOORS, _SHARP_FALL = 10.0 ** np.arange(-11, -1), 1.5
# Such noise may weigh this share of the mixing that stays, and under a `max_bond` this much in all.
_MOST_NOISE = 1e-3


class Step(NamedTuple):
    """A 1×1 matrix on `mode`, or a 2×2 one on it and the next.

    `neglected` is the sum of the squares of a matrix's entries that its steps leave out.
    """

    mode: int
    matrix: Array
    neglected: float = 0.0


class _Nonzeros(NamedTuple):
    """A square matrix by its non-zero entries."""

    size: int
    rows: Array
    columns: Array
    values: Array

    def reach(self, floor: float) -> int:
        """The lowest diagonal with an entry above `floor`."""
        return int((self.rows - self.columns)[np.abs(self.values) > floor].max())

    def transposed(self) -> "_Nonzeros":
        return self._replace(rows=self.columns, columns=self.rows)


def steps_of(unitary: Matrix, modes: Array, cut: Truncation = EXACT) -> list[Step]:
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
    entries = _Nonzeros(size, rows, columns, np.append(values, np.ones(len(idle))))
    if entries.reach(NEGLIGIBLE) <= entries.transposed().reach(NEGLIGIBLE):
        steps = _gentlest(entries, cut)
    else:
        backwards = _gentlest(entries.transposed(), cut)
        steps = [step._replace(matrix=step.matrix.T.copy()) for step in reversed(backwards)]
    return [step._replace(mode=first + step.mode) for step in steps]


def _gentlest(entries: _Nonzeros, cut: Truncation) -> list[Step]:
    """Of several ways to factor a matrix, the one that mixes the modes least on its way."""
    steps = _above(entries, NEGLIGIBLE)[0]
    # The faint edge of a deep mesh's light cone holds its outer gates.
    if entries.reach(NEGLIGIBLE) < entries.reach(0) <= _FAINT_REACH * entries.reach(NEGLIGIBLE):
        steps = min(steps, _above(entries, 0.0)[0], key=_total_mixing)
    # Two entries of noise, however faint, make a strong rotation, which a truncation pays for.
    allowed = max(cut.cutoff * entries.size, _MOST_NOISE if cut.max_bond else 0.0)
    sizes = np.abs(entries.values)
    for floor in _NOISE_FLOORS.tolist() if allowed else ():
        if (sizes[sizes <= floor] ** 2).sum() > allowed:
            break
        # Noise is level over many diagonals. A single further one is a coupling's steep tail.
        if entries.reach(floor) * _SHARP_FALL + 1 < entries.reach(floor / 1000):
            rival, neglected = _above(entries, floor)
            # Entries that make only weak rotations are a weak coupling, and no noise.
            spared = _total_mixing(steps, 2) - _SHARP_FALL * _total_mixing(rival, 2)
            # In a small step of an evolution all entries are faint, and every one counts.
            is_faint = neglected <= min(allowed, _MOST_NOISE * _total_mixing(rival, 2))
            if is_faint and spared > 1:
                steps = [Step(0, np.ones((1, 1), complex), neglected), *rival]
    return steps


def _above(entries: _Nonzeros, floor: float) -> tuple[list[Step], float]:
    """The steps for the entries above `floor`, and the weight that they leave out.

    Only one of the two starts gives a mesh its own gates back.
    """
    both = []
    for start in (0, 1):
        band = _Band(entries, floor)
        steps = _cleared(band, start)
        both.append((steps, band.off_diagonal))
    return min(both, key=lambda found: _total_mixing(found[0]))


def _total_mixing(steps: list[Step], power: int = 1) -> float:
    """The sum of the rotations' sines, each to this `power`."""
    return sum(abs(step.matrix.item(1)) ** power for step in steps if len(step.matrix) == 2)


class _Band:
    """A square matrix with `below` diagonals under the main one, and room for `above` over it.

    `matrix` is indexed as usual, but only within the band: its rows overlap in memory. Entries up
    to `floor` need no rotation.
    """

    def __init__(self, entries: _Nonzeros, floor: float) -> None:
        # Entries a little below the floor still give digits to the angles of their neighbours.
        size, rows, columns, values = entries
        used, self.floor = np.abs(values) > floor / 1000, floor
        self._unstored = float((np.abs(values[~used]) ** 2).sum())
        rows, columns, values = rows[used], columns[used], values[used]
        self.below = int((rows - columns).max())
        # Clearing a diagonal below can fill one more above.
        self.above = min(int((columns - rows).max()) + self.below, size - 1)
        width = self.below + self.above + 3
        memory = size * (16 * width + 600 * self.below)
        limits.require(f"Factoring a matrix of {size} modes", memory=memory)
        self._stored = stored = np.zeros(size * width + size, complex)[self.below + 1 :]
        self.matrix = as_strided(stored, (size, size), (16 * (width - 1), 16))
        self.matrix[rows, columns] = values
        self._width = width

    @property
    def off_diagonal(self) -> float:
        """The sum of the squares of all entries but the diagonal ones."""
        squares = np.abs(self._stored) ** 2
        squares[:: self._width] = 0
        return float(squares.sum()) + self._unstored


def _cleared(band: _Band, start: int) -> list[Step]:
    """Clear the diagonals from the outermost in, by columns and by rows in turn, as Clements does.

    That peels a mesh's layers off its two ends. So the states on the way are no more entangled
    than those in the mesh, which they would be if whole columns were cleared one by one.
    """
    matrix, size = band.matrix, len(band.matrix)
    before, after = [], []
    for offset in range(band.below, 0, -1):
        checkpoint()
        by_columns = (offset + start) % 2 == 1
        rows = range(offset, size)
        for row in reversed(rows) if by_columns else rows:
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
