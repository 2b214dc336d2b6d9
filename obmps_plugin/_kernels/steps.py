"""One linear step of any merge, given as lists of moves, and its adjoint.

A table has a row for each state of one kind and a column for each state of another. A step takes a
move of each kind at once::

    new[a, b] = Σ coefficients[slot of a' → a, slot of b' → b] · old[a', b']

That is linear in the table and in the coefficients, so the adjoint gives the slopes of both.
"""

from .._base.types import Array
from .compiling import kernel
from .vectors import at, put

#: (starts, sources, slots). State i has the moves ``starts[i]`` to ``starts[i + 1]``.
Moves = tuple[Array, Array, Array]
#: A range of rows and a range of columns of the new table.
Tile = tuple[int, int, int, int]


@kernel
def take_step(
    new: Array, old: Array, coefficients: Array, rows: Moves, columns: Moves, tile: Tile
) -> float:
    """Add to a `tile` of `new`. Returns the largest real or imaginary part in it."""
    (row_starts, row_sources, row_slots), (starts, sources, slots) = rows, columns
    first_row, end_row, first_column, end_column = tile
    peak = 0.0
    for row in range(first_row, end_row):
        first = row * new.shape[1]
        for row_move in range(row_starts[row], row_starts[row + 1]):
            source = row_sources[row_move] * old.shape[1]
            slot = row_slots[row_move] * coefficients.shape[1]
            for column in range(first_column, end_column):
                total = at(new, first + column)
                for move in range(at(starts, column), at(starts, column + 1)):
                    coefficient = at(coefficients, slot + at(slots, move))
                    total += coefficient * at(old, source + at(sources, move))
                put(new, first + column, total)
        for place in range(first + first_column, first + end_column):
            peak = max(peak, abs(at(new, place).real), abs(at(new, place).imag))
    return peak


@kernel
def undo_step(
    old_slopes: Array,
    coefficient_slopes: Array,
    new_slopes: Array,
    old: Array,
    coefficients: Array,
    rows: Moves,
    columns: Moves,
    tile: Tile,
) -> None:
    """Add the derivatives of Σ new_slopes·new over a `tile`. Nothing is conjugated."""
    (row_starts, row_sources, row_slots), (starts, sources, slots) = rows, columns
    first_row, end_row, first_column, end_column = tile
    for row in range(first_row, end_row):
        for row_move in range(row_starts[row], row_starts[row + 1]):
            first_source = row_sources[row_move] * old.shape[1]
            first_slot = row_slots[row_move] * coefficients.shape[1]
            for column in range(first_column, end_column):
                slope = at(new_slopes, row * new_slopes.shape[1] + column)
                for move in range(at(starts, column), at(starts, column + 1)):
                    source, slot = first_source + at(sources, move), first_slot + at(slots, move)
                    by_coefficient = at(coefficient_slopes, slot) + slope * at(old, source)
                    put(old_slopes, source, at(old_slopes, source) + slope * at(coefficients, slot))
                    put(coefficient_slopes, slot, by_coefficient)
