"""A table that goes through linear steps, and remembers them."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from .._base import speeds
from .._base.accuracy import UNDERFLOW
from .._base.chunks import checkpoint, spans
from .._base.routes import Cost, Result
from .._base.types import Array
from .._kernels.steps import Moves, Tile, take_step, undo_step

#: By the name of an argument. A complex gradient is d/dRe + i·d/dIm.
Gradients: TypeAlias = dict[str, Array]

_MOVES_AT_ONCE = speeds.CHUNK / speeds.LISTED_MOVE
# If a step leaves less than this of a table, what is left may have lost digits to underflow.
_LEAST_SHARE = 1e-140


class Taped(NamedTuple):
    """Values ``mantissas·2**exponents``. ``pullback(w)`` has the gradients of Re Σ w*·mantissas."""

    mantissas: Array
    exponents: Array | int
    pullback: Callable[[Array], Gradients]


#: A gradient that a pullback leaves out is 0.
NO_VALUES = Taped(np.zeros(0), 0, lambda _: {})


def staying(n_states: int) -> Moves:
    """Each state comes from itself, by the slot 0."""
    states = np.arange(n_states, dtype=np.int32)
    return np.arange(n_states + 1), states, np.zeros_like(states)


ONE_STATE = staying(1)


class Tape:
    """``table·2**exponent``, from a single 1. It `keeps` the earlier tables for `slopes`."""

    def __init__(self, keeps: bool) -> None:
        self.table, self.exponent = np.ones((1, 1), complex), 0
        #: The power of two that the next step takes out, which brings the largest entry near 1.
        self._shift = 0
        self._keeps, self._steps = keeps, list[tuple[Array, Array, Moves, Moves, float]]()
        self._least_peak = 1.0

    def step(self, rows: Moves, columns: Moves, coefficients: Array) -> None:
        scale = math.ldexp(1.0, -self._shift)
        coefficients = np.multiply(coefficients, scale, dtype=complex, order="C")
        old, new = self.table, np.zeros((len(rows[0]) - 1, len(columns[0]) - 1), complex)
        peak = 0.0
        for tile in _tiles(rows, columns):
            checkpoint()
            peak = max(peak, take_step(new, old, coefficients, rows, columns, tile))
        if self._keeps:
            self._steps.append((old, coefficients, rows, columns, scale))
        self.table, self.exponent = new, self.exponent + self._shift
        self._shift = max(math.frexp(peak)[1], -1000)  # So that the next `scale` is a float.
        self._least_peak = min(self._least_peak, peak)

    def slopes(self, weights: Array) -> list[Array]:
        """The derivative of Σ weights·table in the coefficients of each step."""
        by_new: Array = np.array(weights, complex, order="C").reshape(self.table.shape)
        found = []
        for old, coefficients, rows, columns, scale in reversed(self._steps):
            by_old = np.zeros(old.shape, complex)
            by_coefficient = np.zeros(coefficients.shape, complex)
            for tile in _tiles(rows, columns):
                checkpoint()
                undo_step(by_old, by_coefficient, by_new, old, coefficients, rows, columns, tile)
            found.append(by_coefficient * scale)
            by_new = by_old
        return found[::-1]

    def result(self, taped: Taped, least_factor: Callable[[], float], n: int) -> Result[Taped]:
        """It is in doubt if `n` factors can leave a float, and a step has left almost nothing."""
        is_faint = self._least_peak < _LEAST_SHARE and self.table.size
        if is_faint and least_factor() ** n < UNDERFLOW:
            return Result(taped, math.inf, remark="Some of its terms leave the range of a float.")
        return Result(taped)


def _tiles(rows: Moves, columns: Moves) -> list[Tile]:
    n_rows, n_columns = len(rows[0]) - 1, len(columns[0]) - 1
    work = int(rows[0][-1] - rows[0][0]) * int(columns[0][-1] - columns[0][0])
    if work <= _MOVES_AT_ONCE:
        return [(0, n_rows, 0, n_columns)]
    share = _MOVES_AT_ONCE / work
    return [
        (*row_span, *span)
        for row_span in spans(n_rows, n_rows * share)
        for span in spans(n_columns, n_rows * n_columns * share)
    ]


def cost_of(moves: float, entries: float, listed: float, n_steps: int) -> Cost:
    """That of going both ways: the pairs of moves, the entries of all tables, the moves to list."""
    # A move takes one product forwards, and two backwards.
    cost = Cost.of(3 * moves, speeds.LISTED_MOVE, 40 * entries + 100 * listed)
    return cost.beside(seconds=n_steps * speeds.TAPED_STEP + listed * speeds.SORTED_ENTRY / 10)


def remedy(needs_zeros: bool = False) -> str:
    advice = "Fewer photons or a shallower circuit cost less."
    if needs_zeros:
        advice += " With `fixed_zeros=True`, the zeros of the matrix need no passes of their own."
    return advice


def smallest(array: Array) -> float:
    """The size of its smallest entry that is not 0, up to 1."""
    sizes = np.abs(array)
    return float(sizes[sizes > 0].min(initial=1))
