"""Loops over the entries of a line, between bonds that are split into photon-number sectors.

A *packed* table holds a row for each state of a bond. The rows of one sector share a width and
stand together, so that each sector is a matrix of its own, ``sizes[s]`` by ``widths[s]``.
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
    """Carry a packed table across a line. Its columns become pairs (old column, count).

    A bond is (sizes, sector of each state, place in that sector), and the entries are (old state,
    new state, count, value). With `rule` = (shift, slope, low, high), a count c in low..high leads
    from sector s to sector s + shift + slope·c, and other counts are skipped.

    Returns the new table, its widths, and ``offsets[s, c - low]``: the new column at which the
    columns of sector s begin, or -1.
    """
    sizes, sector, place = bond
    new_sizes, new_sector, new_place = new_bond
    old, new, counts, values = entries
    shift, slope, low, high = rule

    new_widths = np.zeros(len(new_sizes), np.int64)
    offsets = np.empty((len(sizes), high - low + 1), np.int64)
    starts = np.zeros(len(sizes) + 1, np.int64)
    for s in range(len(sizes)):
        starts[s + 1] = starts[s] + sizes[s] * widths[s]
        for count in range(low, high + 1):
            t = s + shift + slope * count
            offsets[s, count - low] = -1
            if widths[s] > 0 and 0 <= t < len(new_sizes) and new_sizes[t] > 0:
                offsets[s, count - low] = new_widths[t]
                new_widths[t] += widths[s]
    new_starts = np.zeros(len(new_sizes) + 1, np.int64)
    for t in range(len(new_sizes)):
        new_starts[t + 1] = new_starts[t] + new_sizes[t] * new_widths[t]

    result = np.zeros(new_starts[-1], np.complex128)
    for e in range(len(values)):
        if counts[e] < low or counts[e] > high:
            continue
        s, t = sector[old[e]], new_sector[new[e]]
        offset = offsets[s, counts[e] - low]
        if offset < 0:
            continue
        # Unsigned indices spare the test for negative ones, which would stop vectorisation.
        read = np.uint64(starts[s] + place[old[e]] * widths[s])
        write = np.uint64(new_starts[t] + new_place[new[e]] * new_widths[t] + offset)
        value = values[e]
        for i in range(np.uint64(widths[s])):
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
    """Rows (old state, new state, count) for the entries of a site's blocks, laid end to end.

    The block of sector t is ``heights[t]`` by ``new_ranks[t]``. Its rows are the columns that
    `apply_line` made from a table of widths `ranks`. States are numbered sector by sector.
    """
    shift, slope, low, high = rule
    starts = np.zeros(len(new_ranks) + 1, np.int64)
    new_firsts = np.zeros(len(new_ranks) + 1, np.int64)
    for t in range(len(new_ranks)):
        starts[t + 1] = starts[t] + heights[t] * new_ranks[t]
        new_firsts[t + 1] = new_firsts[t] + new_ranks[t]
    indices = np.empty((3, starts[-1]), np.int32)
    first = 0
    for s in range(len(ranks)):
        for count in range(low, high + 1):
            offset = offsets[s, count - low]
            if offset < 0:
                continue
            t = s + shift + slope * count
            e = starts[t] + offset * new_ranks[t]
            for i in range(ranks[s]):
                for j in range(new_ranks[t]):
                    indices[0, e] = first + i
                    indices[1, e] = new_firsts[t] + j
                    indices[2, e] = count
                    e += 1
        first += ranks[s]
    return indices
