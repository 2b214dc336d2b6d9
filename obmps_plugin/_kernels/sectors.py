"""Multiplying by one line, between bonds that are split into photon-number sectors.

A *line* is the sparse tensor of one output mode (see `_obmps.lines`). Each of its entries joins
a state of one bond to a state of the next, for some count of photons in the mode. A *sector* of a
bond is the set of its states with equally many photons still to place. `apply_line` contracts a
table with a line, and joins the two legs that are left over into one::

    |                 .-------.              .------.
    |     column -----| table |--old state---| line |----- new state
    |                 '-------'              '------'
    |                                           |
    |                                         count

Photon number is conserved, so the table is block diagonal, and is stored *packed*. Sector s is a
matrix of ``sizes[s]`` states by ``widths[s]`` columns, and these lie end to end, row by row::

    | sector 0: sizes[0] × widths[0] | sector 1: sizes[1] × widths[1] | ...

A `rule` is (shift, slope, low, high). A count c from `low` to `high` leads from sector s to sector
s + shift + slope·c, and other counts are skipped.
"""

import numpy as np

from .._base.types import Array
from .compiling import kernel


@kernel
def apply_line(
    table: Array,
    widths: Array,
    bond: tuple[Array, Array, Array],
    new_bond: tuple[Array, Array, Array],
    entries: tuple[Array, Array, Array, Array],
    rule: tuple[int, int, int, int],
) -> tuple[Array, Array, Array]:
    """``result[new, (column, count)] = Σ_old line[old, new, count]·table[old, column]``.

    `table` is packed over `bond` with these `widths`, and the result over `new_bond`. A bond is
    (the size of each sector, the sector of each state, its place in that sector). `entries` is the
    line, as four equally long arrays (old state, new state, count, value).

    Returns the result, its widths, and `offsets`. The columns of sector s at the count c begin at
    column ``offsets[s, c - low]`` of their new sector. That is -1 if they lead nowhere.
    """
    sizes, sector, place = bond
    new_sizes, new_sector, new_place = new_bond
    old, new, counts, values = entries
    shift, slope, low, high = rule

    new_widths = np.zeros(len(new_sizes), np.int64)
    offsets = np.empty((len(sizes), high - low + 1), np.int64)
    starts = np.zeros(len(sizes) + 1, np.int64)
    for from_sector in range(len(sizes)):
        starts[from_sector + 1] = starts[from_sector] + sizes[from_sector] * widths[from_sector]
        for count in range(low, high + 1):
            to_sector = from_sector + shift + slope * count
            offsets[from_sector, count - low] = -1
            if (
                widths[from_sector] > 0
                and 0 <= to_sector < len(new_sizes)
                and new_sizes[to_sector] > 0
            ):
                offsets[from_sector, count - low] = new_widths[to_sector]
                new_widths[to_sector] += widths[from_sector]
    new_starts = np.zeros(len(new_sizes) + 1, np.int64)
    for to_sector in range(len(new_sizes)):
        new_starts[to_sector + 1] = (
            new_starts[to_sector] + new_sizes[to_sector] * new_widths[to_sector]
        )

    result = np.zeros(new_starts[-1], np.complex128)
    for entry in range(len(values)):
        if counts[entry] < low or counts[entry] > high:
            continue
        from_sector, to_sector = sector[old[entry]], new_sector[new[entry]]
        offset = offsets[from_sector, counts[entry] - low]
        if offset < 0:
            continue
        # Unsigned indices spare the test for negative ones, which would stop vectorisation.
        read = np.uint64(starts[from_sector] + place[old[entry]] * widths[from_sector])
        write = np.uint64(
            new_starts[to_sector] + new_place[new[entry]] * new_widths[to_sector] + offset
        )
        value = values[entry]
        for i in range(np.uint64(widths[from_sector])):
            result[write + i] += value * table[read + i]
    return result, new_widths, offsets


@kernel
def index_blocks(
    ranks: Array,
    new_ranks: Array,
    heights: Array,
    offsets: Array,
    rule: tuple[int, int, int, int],
) -> Array:
    """The indices (old state, new state, count) of an MPS tensor that is stored as packed blocks.

    The tensor's two bonds have sectors of the sizes `ranks` and `new_ranks`, and their states are
    numbered sector by sector. The block of new sector t is ``heights[t]`` by ``new_ranks[t]``. Its
    rows are the pairs (old state, count) that `apply_line` made as columns from a table of widths
    `ranks`, and `heights` and `offsets` are what that call returned.

    Returns an array of shape (3, entries of all blocks).
    """
    shift, slope, low, high = rule
    starts = np.zeros(len(new_ranks) + 1, np.int64)
    new_first_states = np.zeros(len(new_ranks) + 1, np.int64)
    for to_sector in range(len(new_ranks)):
        starts[to_sector + 1] = starts[to_sector] + heights[to_sector] * new_ranks[to_sector]
        new_first_states[to_sector + 1] = new_first_states[to_sector] + new_ranks[to_sector]
    indices = np.empty((3, starts[-1]), np.int32)
    first_state = 0
    for from_sector in range(len(ranks)):
        for count in range(low, high + 1):
            offset = offsets[from_sector, count - low]
            if offset < 0:
                continue
            to_sector = from_sector + shift + slope * count
            entry = starts[to_sector] + offset * new_ranks[to_sector]
            for i in range(ranks[from_sector]):
                for j in range(new_ranks[to_sector]):
                    indices[0, entry] = first_state + i
                    indices[1, entry] = new_first_states[to_sector] + j
                    indices[2, entry] = count
                    entry += 1
        first_state += ranks[from_sector]
    return indices
