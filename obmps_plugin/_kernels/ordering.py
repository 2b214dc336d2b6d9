"""Orders of the rows of a sparse matrix that keep few columns open."""

import numpy as np

from .._base.types import Array
from .compiling import kernel

#: The columns of each row, and the rows of each column: (starts, columns, column starts, rows).
Graph = tuple[Array, Array, Array, Array]


@kernel
def breadth_first(graph: Graph, root: int) -> Array:
    """Rows by their distance from `root`, through shared columns; then any unconnected ones."""
    starts, columns, column_starts, rows = graph
    m = len(starts) - 1
    order = np.empty(m, np.int64)
    listed, used = np.zeros(m, np.bool_), np.zeros(len(column_starts), np.bool_)
    end = 0
    for i in range(m):
        if i == end:
            while listed[root]:
                root = (root + 1) % m
            order[end], listed[root] = root, True
            end += 1
        for j in columns[starts[order[i]] : starts[order[i] + 1]]:
            if not used[j]:
                used[j] = True
                for k in rows[column_starts[j] : column_starts[j + 1]]:
                    if not listed[k]:
                        order[end], listed[k] = k, True
                        end += 1
    return order


@kernel
def greedy(graph: Graph, weights: Array, seeds: Array) -> Array:
    """Always the neighbouring row that opens the least weight, less what it helps to close.

    Where no row neighbours an open column, the next unused one of `seeds` follows.
    """
    starts, columns, column_starts, rows = graph
    m = len(starts) - 1
    left = column_starts[1:] - column_starts[:-1]
    opened = np.zeros(len(left), np.bool_)
    score = np.zeros(m)
    for k in range(m):
        for j in columns[starts[k] : starts[k + 1]]:
            score[k] += weights[j] * (left[j] > 1)
    # order[:i] is decided, and order[i:end] is the frontier.
    order, listed = np.empty(m, np.int64), np.zeros(m, np.bool_)
    end = seed = 0
    for i in range(m):
        if i == end:
            while listed[seeds[seed]]:
                seed += 1
            order[end], listed[seeds[seed]] = seeds[seed], True
            end += 1
        best = i
        for other in range(i, end):
            if score[order[other]] < score[order[best]]:
                best = other
        order[i], order[best] = order[best], order[i]
        for j in columns[starts[order[i]] : starts[order[i] + 1]]:
            left[j] -= 1
            if left[j]:
                before = -weights[j] / (left[j] + 1) if opened[j] else weights[j]
                opened[j] = True
                for k in rows[column_starts[j] : column_starts[j + 1]]:
                    score[k] -= before + weights[j] / left[j]
                    if not listed[k]:
                        order[end], listed[k] = k, True
                        end += 1
    return order
