"""The matrix of a circuit at given angles, and its derivatives in those angles.

A gate with angles is unitary, so going back undoes it, and no product has to be stored. A loss
cannot be undone, and keeps the row that it met.
"""

import cmath
import math

import numpy as np

from .._base.types import Array
from .compiling import helper, kernel

BS, MZ, PHASE, LOSS = range(4)
#: (kinds, modes, places, roots): the two modes of each gate, and the place of its first angle. For
#: a loss that is the place of its saved row, and of the root of its transmission.
Gates = tuple[Array, Array, Array, Array]


@helper
def _blocks(out: Array, kind: int, first: float, second: float) -> None:
    """A gate of two modes, and its derivatives in its two angles, as rows of four entries."""
    if kind == BS:
        cos, sin, turn = math.cos(first), math.sin(first), cmath.exp(1j * second)
        back = turn.conjugate()
        out[0, 0], out[0, 1], out[0, 2], out[0, 3] = cos, -back * sin, turn * sin, cos
        out[1, 0], out[1, 1], out[1, 2], out[1, 3] = -sin, -back * cos, turn * cos, -sin
        out[2, 0], out[2, 1], out[2, 2], out[2, 3] = 0, 1j * back * sin, 1j * turn * sin, 0
    else:
        inner, outer = cmath.exp(1j * first) / 2, cmath.exp(1j * second)
        kept, crossed = inner - 0.5, 1j * (0.5 + inner)
        out[0, 0], out[0, 1], out[0, 2], out[0, 3] = kept * outer, crossed, crossed * outer, -kept
        out[1, 0], out[1, 1] = 1j * inner * outer, -inner
        out[1, 2], out[1, 3] = -inner * outer, -1j * inner
        out[2, 0], out[2, 1], out[2, 2], out[2, 3] = 1j * out[0, 0], 0, 1j * out[0, 2], 0


@kernel
def apply_gates(
    matrix: Array, gates: Gates, angles: Array, saved: Array, start: int, stop: int
) -> None:
    """Send `matrix` through the gates `start` to `stop`. Losses fill `saved`, if it has rows."""
    (kinds, modes, places, roots), block = gates, np.empty((3, 4), np.complex128)
    for gate in range(start, stop):
        upper, lower, place = matrix[modes[gate, 0]], matrix[modes[gate, 1]], places[gate]
        if kinds[gate] in (PHASE, LOSS):
            factor = cmath.exp(1j * angles[place]) if kinds[gate] == PHASE else roots[place] + 0j
            for k in range(len(upper)):
                if kinds[gate] == LOSS and len(saved):
                    saved[place, k] = upper[k]
                upper[k] *= factor
            continue
        _blocks(block, kinds[gate], angles[place], angles[place + 1])
        a, b, c, d = block[0, 0], block[0, 1], block[0, 2], block[0, 3]
        for k in range(len(upper)):
            upper[k], lower[k] = a * upper[k] + b * lower[k], c * upper[k] + d * lower[k]


@kernel
def undo_gates(
    gradient: Array,
    slopes: Array,
    matrix: Array,
    gates: Gates,
    angles: Array,
    saved: Array,
    start: int,
    stop: int,
) -> None:
    """Take `matrix` and its `slopes` back, and write the `gradient` of Re Σ slopes·matrix."""
    (kinds, modes, places, roots), block = gates, np.empty((3, 4), np.complex128)
    for gate in range(stop - 1, start - 1, -1):
        upper, lower, place = matrix[modes[gate, 0]], matrix[modes[gate, 1]], places[gate]
        above, below = slopes[modes[gate, 0]], slopes[modes[gate, 1]]
        if kinds[gate] == LOSS:
            for k in range(len(upper)):
                upper[k], above[k] = saved[place, k], above[k] * roots[place]
        elif kinds[gate] == PHASE:
            turn = cmath.exp(1j * angles[place])
            for k in range(len(upper)):
                gradient[place] -= (above[k] * upper[k]).imag
                upper[k], above[k] = upper[k] * turn.conjugate(), above[k] * turn
        else:
            _blocks(block, kinds[gate], angles[place], angles[place + 1])
            a, b, c, d = block[0, 0], block[0, 1], block[0, 2], block[0, 3]
            by_a = by_b = by_c = by_d = 0j
            for k in range(len(upper)):
                first = a.conjugate() * upper[k] + c.conjugate() * lower[k]
                second = b.conjugate() * upper[k] + d.conjugate() * lower[k]
                by_a, by_b = by_a + above[k] * first, by_b + above[k] * second
                by_c, by_d = by_c + below[k] * first, by_d + below[k] * second
                upper[k], lower[k] = first, second
                above[k], below[k] = a * above[k] + c * below[k], b * above[k] + d * below[k]
            for angle in range(2):
                slope = block[1 + angle]
                total = by_a * slope[0] + by_b * slope[1] + by_c * slope[2] + by_d * slope[3]
                gradient[place + angle] = total.real
