"""Plain twins of the kernels in `lines`, for the tests to compare with."""

import numpy as np

from .._base.types import Array


def apply_line(
    table: Array,
    widths: Array,
    bond: tuple[Array, Array, Array],
    new_bond: tuple[Array, Array, Array],
    entries: tuple[Array, Array, Array, Array],
    rule: tuple[int, int, int, int],
) -> tuple[Array, Array, Array]:
    """Multiply each sector by a dense block of the line, and set the products side by side."""
    (sizes, sector, _), (new_sizes, new_sector, _) = bond, new_bond
    old, new, counts, values = entries
    shift, slope, low, high = rule
    line = np.zeros((max(high, counts.max()) + 1, len(new_sector), len(sector)), complex)
    np.add.at(line, (counts, new, old), values)
    blocks = [np.zeros((size, 0), complex) for size in new_sizes]
    offsets = np.full((len(sizes), high - low + 1), -1)
    for s, flat in enumerate(np.split(table, np.cumsum(sizes * widths)[:-1])):
        for count in range(low, high + 1):
            t = s + shift + slope * count
            if widths[s] and 0 <= t < len(blocks) and new_sizes[t]:
                offsets[s, count - low] = blocks[t].shape[1]
                part = line[count][new_sector == t][:, sector == s]
                blocks[t] = np.hstack([blocks[t], part @ flat.reshape(sizes[s], widths[s])])
    new_widths = np.array([block.shape[1] for block in blocks])
    return np.concatenate([block.ravel() for block in blocks]), new_widths, offsets


def index_blocks(
    ranks: Array,
    new_ranks: Array,
    heights: Array,
    offsets: Array,
    rule: tuple[int, int, int, int],
) -> Array:
    """List every (old state, new state, count) that the rule allows, in the order of the blocks."""
    shift, slope, low, _ = rule
    sector = np.repeat(np.arange(len(ranks)), ranks)
    new_sector = np.repeat(np.arange(len(new_ranks)), new_ranks)
    listed = sorted(
        (t, s, low + c, i, j)
        for i, s in enumerate(sector)
        for j, t in enumerate(new_sector)
        for c in np.flatnonzero(offsets[s] >= 0)
        if t == s + shift + slope * (low + c)
    )
    return np.array([(i, j, count) for _, _, count, i, j in listed]).reshape(-1, 3).T
