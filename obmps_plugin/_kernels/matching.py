"""Assigning the rows' photons to the columns, and scaling a sparse matrix around that.

A term of a permanent assigns each photon of a row to a photon of a column. With -log |entry| as
the cost of an entry, the cheapest assignment is the largest term. `cheapest_flow` finds it, or
shows that every term is zero. Its potentials and `sinkhorn` give scales for the rows and columns
that keep a merge within the range of a float.

A sparse matrix is a list of entries here: entry e is at ``(rows[e], columns[e])``.
"""

import numpy as np

from .._base.types import Array
from .compiling import kernel

# The distance of what has not been reached.
_FAR = 1 << 60


@kernel
def cheapest_flow(
    starts: Array,
    rows: Array,
    columns: Array,
    column_starts: Array,
    by_column: Array,
    costs: Array,
    supply: Array,
    demand: Array,
) -> tuple[bool, Array, Array, Array]:
    """Send ``supply[k]`` photons from each row k and ``demand[j]`` to each column j, at least cost.

    Row k has the entries ``starts[k]`` to ``starts[k + 1]``, and column j those listed in
    ``by_column[column_starts[j]:column_starts[j + 1]]``. A photon pays the integer ``costs[e]`` to
    pass through entry e.

    Returns whether it can be done, the photons through each entry, and *potentials* u for the rows
    and v for the columns. They satisfy ``costs >= u[rows] + v[columns]``, with equality wherever
    photons pass.

    The method is that of successive shortest paths. A path leads from a row with supply to a column
    with demand, forwards through any entry and backwards through entries that carry flow::

        root row --> column <-- row --> column <-- row --> end column
    """
    n_rows, n_columns = len(supply), len(demand)
    supply, demand = supply.copy(), demand.copy()
    flow = np.zeros(len(costs), np.int64)
    row_potential, column_potential = np.full(n_rows, _FAR), np.zeros(n_columns, np.int64)
    for e in range(len(costs)):
        row_potential[rows[e]] = min(row_potential[rows[e]], costs[e])
    column_distance, row_distance = np.full(n_columns, _FAR), np.full(n_rows, _FAR)
    into_column, into_row = np.empty(n_columns, np.int64), np.empty(n_rows, np.int64)
    reached, visited = np.empty(n_columns, np.int64), np.empty(n_rows, np.int64)
    for root in range(n_rows):
        while supply[root] > 0:
            # Dijkstra's search, on the costs less the potentials, which are never negative.
            # The first `settled` reached columns have their final distance. `into_column` and
            # `into_row` hold the entry by which the shortest path arrives.
            n_reached, settled, n_visited, scanned = 0, 0, 1, 0
            visited[0], row_distance[root] = root, 0
            while True:
                for k in visited[scanned:n_visited]:
                    for e in range(starts[k], starts[k + 1]):
                        j = columns[e]
                        distance = (
                            row_distance[k] + costs[e] - row_potential[k] - column_potential[j]
                        )
                        if column_distance[j] == _FAR:
                            reached[n_reached] = j
                            n_reached += 1
                        if distance < column_distance[j]:
                            column_distance[j], into_column[j] = distance, e
                scanned = n_visited
                if settled == n_reached:
                    return False, flow, row_potential, column_potential
                # Settle the nearest column. In a tie, one with demand wins and ends the search.
                best, lowest = settled, _FAR
                for i in range(settled, n_reached):
                    key = 2 * column_distance[reached[i]] + (demand[reached[i]] == 0)
                    if key < lowest:
                        best, lowest = i, key
                end = reached[best]
                reached[best], reached[settled] = reached[settled], end
                settled += 1
                if demand[end] > 0:
                    break
                for e in by_column[column_starts[end] : column_starts[end + 1]]:
                    if flow[e] > 0 and row_distance[rows[e]] == _FAR:
                        row_distance[rows[e]], into_row[rows[e]] = (column_distance[end], e)
                        visited[n_visited] = rows[e]
                        n_visited += 1

            # Walk the path back twice: to find how many photons it takes, and to send them.
            amount = min(supply[root], demand[end])
            k = rows[into_column[end]]
            while k != root:
                amount = min(amount, flow[into_row[k]])
                k = rows[into_column[columns[into_row[k]]]]
            supply[root] -= amount
            demand[end] -= amount
            e = into_column[end]
            flow[e] += amount
            while rows[e] != root:
                back = into_row[rows[e]]
                flow[back] -= amount
                e = into_column[columns[back]]
                flow[e] += amount

            # Move the potentials so that the path costs nothing, and clear the search.
            length = column_distance[end]
            for j in reached[:n_reached]:
                column_potential[j] -= max(0, length - column_distance[j])
                column_distance[j] = _FAR
            for k in visited[:n_visited]:
                row_potential[k] += length - row_distance[k]
                row_distance[k] = _FAR
    return True, flow, row_potential, column_potential


@kernel
def sinkhorn(
    rows: Array, columns: Array, weights: Array, row_sums: Array, column_sums: Array, sweeps: int
) -> tuple[Array, Array]:
    """Factors x for the rows and y for the columns that bring a matrix near the given sums.

    `weights` has a positive number for each entry. Each sweep gives x[k]·weights·y[j] the
    `row_sums`, and then the `column_sums`. Returns (x, y).
    """
    row_factors, column_factors = np.ones(len(row_sums)), np.ones(len(column_sums))
    for _ in range(sweeps):
        row_factors[:] = 0
        for entry in range(len(weights)):
            row_factors[rows[entry]] += weights[entry] * column_factors[columns[entry]]
        for k in range(len(row_factors)):
            row_factors[k] = row_sums[k] / row_factors[k]
        column_factors[:] = 0
        for entry in range(len(weights)):
            column_factors[columns[entry]] += weights[entry] * row_factors[rows[entry]]
        for j in range(len(column_factors)):
            column_factors[j] = column_sums[j] / column_factors[j]
    return row_factors, column_factors
