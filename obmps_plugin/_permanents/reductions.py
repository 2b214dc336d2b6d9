"""Reducing a permanent to independent blocks, each well scaled."""

import itertools

import numpy as np

from .._base.scaled import Scaled
from .._base.types import Array
from .._fock.block import Block
from .._fock.cones import grouped
from .._fock.patterns import turns
from .._kernels.matching import cheapest_flow, sinkhorn

# With more photons than this in a mode, a scale rounded to a power of two would tilt the table
# beyond the range of a float.
_FINE_SCALING = 500


def without_twins(block: Block) -> Block:
    """Count equal rows, and equal columns, as repeats of one."""
    for _ in range(2):  # The rows, and then those of the transpose.
        starts = block.row_starts.tolist()
        first: dict[tuple[bytes, bytes], int] = {}
        twins = [
            first.setdefault((block.columns[a:b].tobytes(), block.values[a:b].tobytes()), k)
            for k, (a, b) in enumerate(itertools.pairwise(starts))
        ]
        if len(first) < len(twins):
            kept, labels = np.unique(twins, return_inverse=True)
            counts = np.zeros(len(kept), np.int64)
            np.add.at(counts, labels, block.row_counts)
            keep = kept[labels[block.rows]] == block.rows
            block = Block(
                labels[block.rows[keep]],
                block.columns[keep],
                block.values[keep],
                counts,
                block.column_counts,
            )
        block = block.transposed()
    return block


def _cheapest_term(block: Block, costs: Array) -> tuple[bool, Array, Array, Array]:
    """Whether the permanent has a term, its cheapest one, and the row and column potentials."""
    return cheapest_flow(
        block.row_starts,
        block.rows,
        block.columns,
        block.column_starts,
        block.by_column,
        costs,
        block.row_counts,
        block.column_counts,
    )


def split(block: Block) -> list[Block] | None:
    """The blocks whose permanents multiply to that of `block`, or None if it has no term.

    Entries that are in no term are dropped (Dulmage and Mendelsohn), so a triangular matrix falls
    apart too.
    """
    if block.is_full:
        return [block]
    # Any term will do, and the largest takes longer to find.
    possible, flow, _, _ = _cheapest_term(block, np.zeros(len(block.values), np.int64))
    if not possible:
        return None
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    # Arrows lead from a row to each of its columns, and back where that term has photons. An entry
    # is in some term if it lies on a circle of them.
    m, n = block.shape
    used = flow > 0
    tails = np.concatenate([block.rows, m + block.columns[used]])
    heads = np.concatenate([m + block.columns, block.rows[used]])
    arrows = csr_array((np.ones(len(tails)), (tails, heads)), shape=(m + n, m + n))
    count, labels = connected_components(arrows, connection="strong")
    if count == 1:
        return [block]
    row_groups, column_groups = grouped(labels[:m], count), grouped(labels[m:], count)
    inside = np.flatnonzero(labels[block.rows] == labels[m + block.columns])
    entry_groups = grouped(labels[block.rows[inside]], count)
    rows = _places(row_groups)[block.rows[inside]]
    columns = _places(column_groups)[block.columns[inside]]
    values = block.values[inside]
    return [
        Block(rows[e], columns[e], values[e], block.row_counts[r], block.column_counts[c])
        for e, r, c in zip(entry_groups, row_groups, column_groups, strict=True)
    ]


def _places(groups: list[Array]) -> Array:
    """For each member of the `groups`, its place in its group."""
    members = np.concatenate(groups)
    places = np.empty(len(members), np.int64)
    places[members] = turns(np.array([len(group) for group in groups]))
    return places


def joined(blocks: list[Block]) -> Block:
    """The blocks along one diagonal."""
    offsets = np.cumsum([(0, 0), *(block.shape for block in blocks)], axis=0)
    return Block(
        np.concatenate([b.rows + k for b, k in zip(blocks, offsets[:-1, 0], strict=True)]),
        np.concatenate([b.columns + j for b, j in zip(blocks, offsets[:-1, 1], strict=True)]),
        np.concatenate([b.values for b in blocks]),
        np.concatenate([b.row_counts for b in blocks]),
        np.concatenate([b.column_counts for b in blocks]),
    )


def balanced(block: Block) -> tuple[Block, Scaled]:
    """The block with a weight near 1 on each photon, and what restores the permanent."""
    # Shift the largest term to near 1. No entry is then above 1, so the terms that matter cannot
    # underflow beside ones that do not.
    sizes = np.maximum(np.abs(block.values.real), np.abs(block.values.imag))
    costs = -np.frexp(sizes)[1].astype(np.int64)
    _, _, row_potentials, column_potentials = _cheapest_term(block, costs)
    block, undo = block.shifted(row_potentials, column_potentials)
    squares = block.values.real**2 + block.values.imag**2
    x, y = sinkhorn(block.rows, block.columns, squares, block.row_counts, block.column_counts, 30)
    x, y = np.sqrt(x / block.row_counts), np.sqrt(y / block.column_counts)
    if block.largest_count > _FINE_SCALING:
        block, more = block.rescaled(x, y)
    else:
        block, more = block.shifted(*(np.rint(np.log2(f)).astype(np.int64) for f in (x, y)))
    return block, undo * more
