"""The masks of a merge whose steps each reach only some sources."""

import functools
import math
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .._fock.block import Block
from .._fock.cones import Cones
from .._fock.masks import Masks
from .._fock.orders import interleaved, narrow_order
from .._kernels.steps import Moves
from .._permanents.methods import HEAVY_COUNT
from .states import States, kept

#: No table of more states is worth counting.
MOST_STATES = 1e15
# With so few masks per step, no better order is looked for.
_FEW_MASKS = 256


class Merge(NamedTuple):
    """Source j has ``counts[j]`` photons, and step i places one from the sources ``reach[i]``."""

    counts: tuple[int, ...]
    reach: tuple[tuple[int, ...], ...]

    def with_full(self, source: int) -> "Merge":
        """With one source that every step reaches."""
        reach = tuple(cone if source in cone else (*cone, source) for cone in self.reach)
        return Merge(self.counts, reach)


def reach_of(support: Array, steps: Array) -> tuple[tuple[int, ...], ...]:
    """For each of the `steps`, the columns in which that row of `support` is true."""
    rows = [tuple(np.flatnonzero(row).tolist()) for row in support]
    return tuple(rows[row] for row in steps.tolist())


def order_of_steps(support: Array, repeats: Array) -> Array:
    """The row of each step, so that few columns stay open, and bunched rows take turns."""
    if support.all() or repeats.max(initial=0) > HEAVY_COUNT or not support.any():
        return interleaved(repeats)
    block = Block.of(support + 0.0, repeats, np.ones(support.shape[1], np.int64))

    def cost(order: Array) -> float:
        cones = Cones(block.rows, block.columns, order, support.shape[1])
        n_open = cones.at_rows(block.column_counts).clip(0, 500)  # Their masks must fit a float.
        return float(np.exp2(n_open).sum())

    order = narrow_order(block, cost, good_enough=_FEW_MASKS * len(repeats))[0]
    return np.repeat(order, repeats[order])


@kept
def moves_of(merge: Merge, width: int) -> list[Moves]:
    """A slot is a place in the step's `reach`, or with a `width` that and the photons so far."""
    counts, states, found = np.array(merge.counts, np.int64), States(), []
    placed = np.arange(counts.max(initial=0) + 1)
    nexts = np.where(placed < counts[:, None], placed + 1, -1)
    steps_left = np.bincount([j for cone in merge.reach for j in cone], minlength=len(counts))
    for cone in map(list, merge.reach):
        steps_left[cone] -= 1
        is_too_few = placed < (counts - steps_left)[:, None]  # The later steps cannot catch up.
        found.append(states.advance(cone, nexts[cone], [(is_too_few, 0)]).moves(width))
        states.drop([j for j in cone if not steps_left[j]])
    return found


@functools.lru_cache(maxsize=256)
def sizes_of(merge: Merge) -> tuple[Array, Array]:
    """Bounds on the states behind each step, and on the moves into them."""
    last_step = {j: step for step, cone in enumerate(merge.reach) for j in cone}
    sizes, moves = np.full((2, len(merge.reach)), math.inf)
    # A mask says which of the photons of the open sources are the `level` that have been placed.
    open_sources, level, size = set[int](), 0, 1.0
    for step, cone in enumerate(merge.reach):
        closing = [j for j in cone if last_step[j] == step]
        open_sources = open_sources.union(cone).difference(closing)
        level += 1 - sum(merge.counts[j] for j in closing)
        caps, before = tuple(sorted(merge.counts[j] for j in open_sources)), size
        size = float(Masks(caps, level).sizes[level]) if level >= 0 and before else 0.0
        if size > MOST_STATES:
            break
        sizes[step] = size
        moves_out, moves_in = before * len(cone), size * min(len(cone), level + len(closing))
        moves[step] = min(moves_out, moves_in)
    return sizes, moves
