"""A unitary matrix as phases, followed by rotations of neighbouring modes."""

import math
from typing import NamedTuple

import numpy as np

from ..._base import limits, matrices
from ..._base.accuracy import NEGLIGIBLE
from ..._base.chunks import checkpoint
from ..._base.types import Array, Matrix


class Step(NamedTuple):
    """A 1×1 matrix on `mode`, or a 2×2 one on it and the next."""

    mode: int
    matrix: Array


def steps_of(unitary: Matrix, modes: Array, negligible: float = NEGLIGIBLE) -> list[Step]:
    """The steps that make up `unitary` on `modes`, in the order in which they act.

    Rotations clear the columns one by one, each from its foot up to the diagonal. They never reach
    beyond the light cones, and `negligible` entries need none. Modes that lie between the given
    ones are passed by swaps.
    """
    if not len(modes):
        return []
    first = int(modes.min())
    size = int(modes.max()) + 1 - first
    rows, columns, values = matrices.entries(unitary)
    used, idle = np.abs(values) > negligible, np.setdiff1d(np.arange(size), modes - first)
    rows, columns = (np.append(modes[index[used]] - first, idle) for index in (rows, columns))
    below, above = (int(offsets.max(initial=0)) for offsets in (rows - columns, columns - rows))
    # Entry (i, j) is at band[i, j - i + below]. Rotations widen the upper part by `below`.
    width = 2 * below + above + 1
    limits.require(f"Factoring a matrix of {size} modes", memory=size * (16 * width + 300 * below))
    band = np.zeros((size, width), complex)
    band[rows, columns - rows + below] = np.append(values[used], np.ones(len(idle)))

    rotations = []
    for column in range(size - 1):
        checkpoint()
        length = min(below + above + 1, size - column)
        for row in range(min(column + below, size - 1), column, -1):
            start = column - row + below
            if abs(b := band.item(row, start)) <= negligible:
                continue
            a = band.item(row - 1, start + 1)
            a, b = a / (size_of_both := math.hypot(abs(a), abs(b))), b / size_of_both
            upper = band[row - 1, start + 1 : start + 1 + length]
            lower = band[row, start : start + length]
            upper[:], lower[:] = (
                a.conjugate() * upper + b.conjugate() * lower,
                a * lower - b * upper,
            )
            rotation = np.array([[a, -b.conjugate()], [b, a.conjugate()]])
            rotations.append(Step(first + row - 1, rotation))
    phases = band[:, below] / np.abs(band[:, below])
    turned = np.flatnonzero(phases != 1).tolist()
    return [Step(first + mode, phases[mode].reshape(1, 1)) for mode in turned] + rotations[::-1]


def n_rotations(steps: list[Step]) -> int:
    return sum(len(step.matrix) == 2 for step in steps)


def cuts_per_bond(steps: list[Step], n_modes: int) -> Array:
    turned = np.array([step.mode for step in steps if len(step.matrix) == 2], np.int64)
    return np.bincount(turned, minlength=n_modes - 1)
