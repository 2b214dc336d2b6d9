"""The order in which rows are merged, which decides both the cost and the accuracy."""

from collections.abc import Callable, Iterator

import numpy as np

from .._base.types import Array
from .._kernels.ordering import breadth_first, greedy
from .block import Block
from .patterns import turns

_GOLDEN = (5**0.5 - 1) / 2
_SMOOTHING_ROUNDS = 4
# A longer search would hold up the refusal of a large and nearly dense matrix, and Ctrl-C.
_MOST_GREEDY_STEPS = 1e8


def interleaved(counts: Array, places: Array | None = None, spread: float = 1.0) -> Array:
    """One index per photon, with each index's photons spread evenly through the list.

    Merging all the photons of one row before the next cancels catastrophically. The offsets mix
    rows of count 1 as well, since neighbours are often nearly parallel. With `places`, the photons
    of row k stay between ``places[k]`` and ``places[k] + spread``.
    """
    if len(counts) == 1:
        return np.zeros(counts[0], np.int64)
    indices = np.repeat(np.arange(len(counts)), counts)
    offsets = (0.5 + indices * _GOLDEN) % 1
    keys = spread * (turns(counts) + offsets) / counts[indices]
    return indices[np.argsort(keys if places is None else keys + places[indices], kind="stable")]


def narrow_order(
    block: Block, cost: Callable[[Array], float], good_enough: float = 0
) -> tuple[Array, float]:
    """An order of the rows that keeps few columns open, and its `cost`.

    The search starts from the graph of the matrix, so the numbering of the modes hardly matters.
    """
    best, lowest = np.arange(block.shape[0]), np.inf
    priced: set[bytes] = set()
    for order in _candidates(block):
        if order.tobytes() in priced:
            continue
        priced.add(order.tobytes())
        price = cost(order)
        if price < lowest:
            best, lowest = order, price
        if lowest <= good_enough:
            break
    return best, lowest


def _candidates(block: Block) -> Iterator[Array]:
    m, n = block.shape
    yield np.arange(m)
    if block.is_full:
        return
    graph, weights = block.graph, np.log(block.column_counts + 1.0)
    per_row = np.maximum(np.diff(block.row_starts), 1)
    per_column = np.maximum(np.diff(block.column_starts), 1)
    # The row that a search reaches last lies at an edge of the circuit.
    order = breadth_first(graph, int(np.argmin(per_row)))
    for _ in range(2):
        order = breadth_first(graph, order[-1])
        if per_column @ per_column <= _MOST_GREEDY_STEPS:
            yield greedy(graph, weights, order)
    yield order
    # Moving each row to the mean place of its columns straightens the front.
    places = np.argsort(order).astype(float)
    for _ in range(_SMOOTHING_ROUNDS):
        for _ in range(3):
            centres = np.bincount(block.columns, places[block.rows], n) / per_column
            places = np.bincount(block.rows, centres[block.columns], m) / per_row
        order = np.argsort(places, kind="stable")
        yield order
        places = np.argsort(order).astype(float)
