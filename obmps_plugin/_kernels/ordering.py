"""Orders of the rows of a sparse matrix that keep few columns open.

A column is *open* from the first of its nonzero rows that is merged until the last. The cost of
`banded_merge` is exponential in the number of columns open at once. Two rows are *neighbours* if
they share a column. Both searches here return a permutation of the rows, and the caller prices it.
"""

import numpy as np

from .._base.types import Array
from .compiling import kernel

#: Where a matrix is not zero: (starts, columns, column_starts, rows). Row k has the columns
#: ``columns[starts[k]:starts[k + 1]]``, and `column_starts` cuts `rows` by column in the same way.
Graph = tuple[Array, Array, Array, Array]


@kernel
def breadth_first(graph: Graph, root: int) -> Array:
    """The row `root`, its neighbours, their neighbours and so on; then any unconnected parts."""
    starts, columns, column_starts, rows = graph
    n_rows = len(starts) - 1
    order = np.empty(n_rows, np.int64)
    listed, column_done = np.zeros(n_rows, np.bool_), np.zeros(len(column_starts), np.bool_)
    n_listed = 0
    for i in range(n_rows):
        if i == n_listed:
            while listed[root]:
                root = (root + 1) % n_rows
            order[n_listed], listed[root] = root, True
            n_listed += 1
        for j in columns[starts[order[i]] : starts[order[i] + 1]]:
            if not column_done[j]:
                column_done[j] = True
                for k in rows[column_starts[j] : column_starts[j + 1]]:
                    if not listed[k]:
                        order[n_listed], listed[k] = k, True
                        n_listed += 1
    return order


@kernel
def greedy(graph: Graph, weights: Array, seeds: Array) -> Array:
    """At each step, take the row with the lowest score among the neighbours of those taken.

    ``weights[j]`` is the price of keeping column j open. A row's score is the weight of the columns
    that it would open, less weights[j] / (rows left in j) for each open column j that it helps to
    close. `seeds` lists all rows, and its next unused one follows when no neighbour is left.
    """
    starts, columns, column_starts, rows = graph
    n_rows = len(starts) - 1
    rows_left = column_starts[1:] - column_starts[:-1]
    opened = np.zeros(len(rows_left), np.bool_)
    score = np.zeros(n_rows)
    for k in range(n_rows):
        for j in columns[starts[k] : starts[k + 1]]:
            if rows_left[j] > 1:
                score[k] += weights[j]
    # order[:i] is decided, and order[i:n_listed] holds the neighbours to choose from.
    order, listed = np.empty(n_rows, np.int64), np.zeros(n_rows, np.bool_)
    n_listed = seed = 0
    for i in range(n_rows):
        if i == n_listed:
            while listed[seeds[seed]]:
                seed += 1
            order[n_listed], listed[seeds[seed]] = seeds[seed], True
            n_listed += 1
        best = i
        for other in range(i, n_listed):
            if score[order[other]] < score[order[best]]:
                best = other
        order[i], order[best] = order[best], order[i]
        for j in columns[starts[order[i]] : starts[order[i] + 1]]:
            rows_left[j] -= 1
            if rows_left[j]:
                # Replace this column's share in the score of each of its rows.
                old_share = -weights[j] / (rows_left[j] + 1) if opened[j] else weights[j]
                opened[j] = True
                for k in rows[column_starts[j] : column_starts[j + 1]]:
                    score[k] -= old_share + weights[j] / rows_left[j]
                    if not listed[k]:
                        order[n_listed], listed[k] = k, True
                        n_listed += 1
    return order
