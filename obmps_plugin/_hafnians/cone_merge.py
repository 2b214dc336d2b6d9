"""The merge of a hafnian in light cones: match the lowest index that is left, in every way.

A state says how many repeats of each *open* index are matched already. An index opens when its
first neighbour has its turn, and closes after its own. So a band of w needs at most 2^w states, and
a dense matrix of n rows about 1.6^n in all. The only terms that cancel are those of the hafnian.
"""

import math
from typing import NamedTuple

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


class _States(NamedTuple):
    """The value of each is ``mantissas * 2**exponents``. A faint one may be the only that ends."""

    digits: Array
    mantissas: Array
    exponents: Array

    def part(self, chosen: Array) -> "_States":
        return _States(self.digits[chosen], self.mantissas[chosen], self.exponents[chosen])

    def moved(self, step: int, entry: complex, ways: Array | int = 1) -> "_States":
        mantissa, exponent = Scaled(entry).normalized()
        factor = mantissa if isinstance(entry, complex) else mantissa.real
        return _States(
            self.digits + step, self.mantissas * (factor * ways), self.exponents + exponent
        )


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
        # At any step, the digit of the index itself differs only by what earlier ones have matched.
        ranges = [min(count, turns + 1), *counts[index + 1 : reach[index] + 1]]
        turns += count
        n_states = _n_states(ranges, turns, graph.has_loops)
        n_moves = n_states * (n_later[index] + 2)
        step = Cost.of(n_moves, 2 * speeds.SORTED_ENTRY, 120 * n_moves)
        total = total.then(
            step.beside(seconds=(30 + 3 * n_later[index]) * speeds.CALL).repeated(count)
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
    zero = np.zeros(1, np.int64)
    states = _States(zero, np.ones(1, graph.values.dtype), zero)
    starts = np.searchsorted(graph.rows, np.arange(len(graph.counts) + 1))
    with Progress("Hafnian", graph.size) as progress:
        for index, count in enumerate(graph.counts.tolist()):
            row = slice(starts[index], starts[index + 1])
            for matched in range(count):
                checkpoint()
                states = _added_up(_moves(graph, index, row, matched, states))
                if not len(states.digits):
                    return Scaled(0j)
                progress.advance()
            states = states._replace(digits=states.digits // (count + 1))
    return Scaled(complex(states.mantissas[0]), int(states.exponents[0]))


def _moves(graph: Graph, index: int, row: slice, matched: int, states: _States) -> list[_States]:
    """The states in which so many repeats of `index` are `matched` match one more."""
    partners = graph.columns[row]
    counts = graph.counts[index : partners.max(initial=index) + 1].tolist()
    is_due = states.digits % (counts[0] + 1) == matched
    due = states.part(is_due).moved(1, 1.0)
    moves = [states.part(~is_due)]
    if graph.loops[index]:
        moves.append(due.moved(0, graph.loops[index].item()))
    for partner, entry in zip((partners - index).tolist(), graph.values[row].tolist(), strict=True):
        if partner >= 0:
            stride = math.prod(count + 1 for count in counts[:partner])
            free = counts[partner] - due.digits // stride % (counts[partner] + 1)
            can = np.flatnonzero(free)
            moves.append(due.part(can).moved(stride, entry, free[can]))
    return moves


def _added_up(moves: list[_States]) -> _States:
    """Each state once, with a mantissa near 1. Those that have cancelled exactly go."""
    states = _States(*map(np.concatenate, zip(*moves, strict=True)))
    states = states.part(np.argsort(states.digits, kind="stable"))  # Each move is sorted already.
    is_first = np.diff(states.digits, prepend=-1) != 0
    firsts = np.flatnonzero(is_first)
    tops = np.maximum.reduceat(states.exponents, firsts)
    below = (states.exponents - tops[is_first.cumsum() - 1]).clip(-2000)
    sums = np.add.reduceat(shift_array(states.mantissas, below), firsts)
    shifts = np.frexp(np.abs(sums))[1]
    return _States(states.digits[firsts], shift_array(sums, -shifts), tops + shifts).part(sums != 0)
