"""Assigning the rows' photons to the columns, and scaling a sparse matrix around that."""

import numpy as np

from .._base.types import Array
from .compiling import kernel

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
    """Send `supply` from the rows to `demand` at the columns, along shortest paths.

    Entries are sorted by row, and `by_column` lists them by column. Returns whether it can be
    done, the flow per entry, and potentials with ``costs >= u[rows] + v[columns]``, which is an
    equality wherever there is flow.
    """
    m, n = len(supply), len(demand)
    supply, demand = supply.copy(), demand.copy()
    flow = np.zeros(len(costs), np.int64)
    u, v = np.full(m, _FAR), np.zeros(n, np.int64)
    for e in range(len(costs)):
        u[rows[e]] = min(u[rows[e]], costs[e])
    distance, row_distance = np.full(n, _FAR), np.full(m, _FAR)
    into_column, into_row = np.empty(n, np.int64), np.empty(m, np.int64)
    reached, visited = np.empty(n, np.int64), np.empty(m, np.int64)
    for root in range(m):
        while supply[root] > 0:
            # Dijkstra: reached[:settled] are final, and the rest of it is the frontier.
            n_reached, settled, n_visited, scanned = 0, 0, 1, 0
            visited[0], row_distance[root] = root, 0
            while True:
                for k in visited[scanned:n_visited]:
                    for e in range(starts[k], starts[k + 1]):
                        j = columns[e]
                        through = row_distance[k] + costs[e] - u[k] - v[j]
                        if distance[j] == _FAR:
                            reached[n_reached] = j
                            n_reached += 1
                        if through < distance[j]:
                            distance[j], into_column[j] = through, e
                scanned = n_visited
                if settled == n_reached:
                    return False, flow, u, v
                best, lowest = settled, _FAR
                for i in range(settled, n_reached):
                    key = 2 * distance[reached[i]] + (demand[reached[i]] == 0)
                    if key < lowest:
                        best, lowest = i, key
                end = reached[best]
                reached[best], reached[settled] = reached[settled], end
                settled += 1
                if demand[end] > 0:
                    break
                for e in by_column[column_starts[end] : column_starts[end + 1]]:
                    if flow[e] > 0 and row_distance[rows[e]] == _FAR:
                        row_distance[rows[e]], into_row[rows[e]] = distance[end], e
                        visited[n_visited] = rows[e]
                        n_visited += 1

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

            length = distance[end]
            for j in reached[:n_reached]:
                v[j] -= max(0, length - distance[j])
                distance[j] = _FAR
            for k in visited[:n_visited]:
                u[k] += length - row_distance[k]
                row_distance[k] = _FAR
    return True, flow, u, v


@kernel
def sinkhorn(
    rows: Array, columns: Array, weights: Array, row_sums: Array, column_sums: Array, sweeps: int
) -> tuple[Array, Array]:
    """Factors per row and column that bring positive `weights` near the given sums."""
    x, y = np.ones(len(row_sums)), np.ones(len(column_sums))
    for _ in range(sweeps):
        x[:] = 0
        for e in range(len(weights)):
            x[rows[e]] += weights[e] * y[columns[e]]
        for k in range(len(x)):
            x[k] = row_sums[k] / x[k]
        y[:] = 0
        for e in range(len(weights)):
            y[columns[e]] += weights[e] * x[rows[e]]
        for j in range(len(y)):
            y[j] = column_sums[j] / y[j]
    return x, y
