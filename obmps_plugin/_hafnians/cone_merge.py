"""The merge of a hafnian in light cones: match the lowest index that is left, in every way.

A state says how many repeats of each *open* index are matched already. An index opens when its
first neighbour has its turn, and closes after its own. So a band of w needs at most 2^w states, and
a dense matrix of n rows about 1.6^n in all. The only terms that cancel are those of the hafnian.
"""

import math

import numpy as np

from .._base import speeds
from .._base.chunks import checkpoint
from .._base.progress import Progress
from .._base.routes import IMPOSSIBLE, Cost
from .._base.scaled import Scaled, shift_array
from .._base.types import Array
from .graph import Graph

# A state is one integer, with a digit for each index from the present one to the last open one.
_MOST_BITS = 62
# After more turns, a rough bound on the states has to do.
_MOST_COUNTED = 1000


def _reach(graph: Graph) -> Array:
    """For each index, the last one that is open at its turn."""
    reach = np.arange(len(graph.counts))
    np.maximum.at(reach, graph.rows, graph.columns)
    return np.maximum.accumulate(reach)


def cost(graph: Graph) -> Cost:
    counts, reach = graph.counts.tolist(), _reach(graph)
    bits = np.append(0, np.cumsum(np.log2(graph.counts + 1.0)))
    if (bits[reach + 1] - bits[:-1]).max() > _MOST_BITS:
        return IMPOSSIBLE
    n_later = np.bincount(graph.rows, graph.columns > graph.rows, len(counts))
    total, turns = Cost(0.0), 0
    for index, count in enumerate(counts):
        turns += count
        n_states = _n_states(counts[index : reach[index] + 1], turns, graph.has_loops)
        n_moves = n_states * (n_later[index] + 2)
        step = Cost.of(n_moves, 2 * speeds.SORTED_ENTRY, 80 * n_moves)
        total = total.then(
            step.beside(seconds=(30 + 2 * n_later[index]) * speeds.CALL).repeated(count)
        )
    return total


def _n_states(counts: list[int], turns: int, has_loops: bool) -> float:
    """Each of the earlier `turns` has matched one open index at most. Without loops, half do."""
    if sum(counts) <= turns or turns > _MOST_COUNTED:
        n_states = math.prod(count + 1.0 for count in counts)
    else:
        ways = np.ones(1)
        for count in counts:
            ways = np.convolve(ways, np.ones(min(count, turns) + 1))[: turns + 1]
        n_states = float(ways.sum())
    return n_states if has_loops else n_states / 2 + 1


def hafnian(graph: Graph) -> Scaled:
    states, values, exponent = np.zeros(1, np.int64), np.ones(1, graph.values.dtype), 0
    starts = np.searchsorted(graph.rows, np.arange(len(graph.counts) + 1))
    with Progress("Hafnian", graph.size) as progress:
        for index, count in enumerate(graph.counts.tolist()):
            entries = slice(starts[index], starts[index + 1])
            row = graph.columns[entries], graph.values[entries]
            for matched in range(count):
                checkpoint()
                states, values = _matched(graph, index, row, matched, states, values)
                if not len(states):
                    return Scaled(0j)
                shift = math.frexp(np.abs(values).max())[1]
                values, exponent = shift_array(values, -shift), exponent + shift
                progress.advance()
            states //= count + 1
    return Scaled(complex(values[0]), exponent)


def _matched(
    graph: Graph, index: int, row: tuple[Array, Array], matched: int, states: Array, values: Array
) -> tuple[Array, Array]:
    """The states in which so many repeats of `index` are `matched` match one more."""
    counts = graph.counts[index : row[0].max(initial=index) + 1].tolist()
    is_due = states % (counts[0] + 1) == matched
    due, weights = states[is_due] + 1, values[is_due]
    moves = [(states[~is_due], values[~is_due])]
    if graph.loops[index]:
        moves.append((due, weights * graph.loops[index]))
    for partner, entry in zip((row[0] - index).tolist(), row[1].tolist(), strict=True):
        if partner >= 0:
            stride = math.prod(count + 1 for count in counts[:partner])
            free = counts[partner] - due // stride % (counts[partner] + 1)
            can = np.flatnonzero(free)
            moves.append((due[can] + stride, weights[can] * (entry * free[can])))
    states, values = map(np.concatenate, zip(*moves, strict=True))
    order = np.argsort(states, kind="stable")  # Each move's states are sorted already.
    states = states[order]
    firsts = np.flatnonzero(np.diff(states, prepend=-1))
    return states[firsts], np.add.reduceat(values[order], firsts)
