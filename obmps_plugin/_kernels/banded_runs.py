"""The arithmetic of one step of the light-cone merge, whose layout `banded_merge` explains.

The step's photon goes either to a high column, while the low digits stay, or the other way round.
The first kind of move adds up whole runs of the old layer, a span at a time. The second kind mixes
the entries within a run, in the same way for all runs of one high sum. So eight such runs go side
by side, and a span holds one entry of each.
"""

from typing import NamedTuple

import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

from .._base.types import Array
from .compiling import kernel, lean_helper
from .vectors import (
    SPAN,
    add_product,
    at,
    gather_span,
    lane_sum,
    load_span,
    magnitudes,
    put,
    scatter_span,
    splat_quad,
    splat_span,
    store_span,
    times_i,
)


class GroupMoves(NamedTuple):
    """The new settings of the high or of the low group, numbered i in the order of their sums."""

    order: Array  #: Which setting is the i-th.
    offsets: Array  #: The first i of each sum.
    stay: Array  #: The place that i comes from if the photon goes to the other group, or -1.
    counts: Array  #: How many moves lead to i if the photon goes to this group.
    moves: Array  #: Row i has those moves, each a place and the number of a factor, `packed`.
    factors: Array


#: The start of each new run, the high and the low `GroupMoves`, the new sum of all digits, and the
#: length of the longest old run. The groups are plain tuples here: numba runs Python code to hand
#: out a named one, which is not safe during a Ctrl-C.
Step = tuple[Array, tuple, tuple, int, int]

# The rows of a `batch`: each lane's run in the new layer and in the old, and its place in `room`.
_NEW_RUN, _OLD_RUN, _WAITING = range(3)
_FACTOR_BITS = 24
# With fewer entries than this in the runs side by side, most lanes would be idle.
_FEWEST_IN_LANES = 40


@lean_helper
def packed(place: int, factor: int) -> int:
    """Both in one word, so that the tables of a step stay in the cache."""
    return place << _FACTOR_BITS | factor


@lean_helper
def _place(move: int) -> int:
    return move >> _FACTOR_BITS


@lean_helper
def _factor(move: int, factors: Array) -> complex:
    return at(factors, move & (1 << _FACTOR_BITS) - 1)


@kernel
def merge_runs(new: Array, old: Array, step: Step, start: int, stop: int) -> float:
    """Fill the runs of the high settings `start` to `stop`, in the order of their sums.

    Both layers have `SPAN` spare entries at the end. Returns about the runs' sum of |re| + |im|.
    """
    starts, high_fields, low_fields, total, longest = step
    high, low = GroupMoves(*high_fields), GroupMoves(*low_fields)
    if start == 0:
        new[starts[-1] : starts[-1] + SPAN] = 0
    room = np.empty((SPAN, longest + SPAN), np.complex128)
    lanes, batch, size = np.empty(SPAN * longest, np.complex128), np.empty((3, SPAN), np.int64), 0.0
    most_high, most_low = len(high.offsets) - 2, len(low.offsets) - 2
    for high_sum in range(max(0, total - most_low), min(total, most_high) + 1):
        # The settings of each group that have the right sum, as (first, end).
        lows = low.offsets[total - high_sum], low.offsets[total - high_sum + 1]
        highs = max(start, high.offsets[high_sum]), min(stop, high.offsets[high_sum + 1])
        if (highs[1] - highs[0]) * (lows[1] - lows[0]) >= _FEWEST_IN_LANES:
            size += _in_batches(new, old, starts, high, highs, low, lows, batch, room, lanes)
            continue
        for i in range(highs[0], highs[1]):
            size += _one_by_one(new, starts[high.order[i]], old, high, i, low, lows)
    return size


@lean_helper
def _in_batches(
    new: Array,
    old: Array,
    starts: Array,
    high: GroupMoves,
    highs: tuple,
    low: GroupMoves,
    lows: tuple,
    batch: Array,
    room: Array,
    lanes: Array,
) -> float:
    """The runs of a range of high settings of one sum, which all hold the same range of `lows`.

    A run's high moves wait in `room` until the `batch` is full. Then its old runs are copied side
    by side into `lanes`, for the low moves. Only a run whose high setting can stay has those.
    """
    n_staying, stay_from, stay_to, move_from, move_to = _old_ranks(low, lows)
    (first, end), length, size = highs, lows[1] - lows[0], 0.0
    all_stay = SPAN <= length == n_staying == stay_to - stay_from
    for has_low_moves in (True, False):
        n_lanes = 0
        for i in range(first, end + 1):  # The last turn only finishes a batch that is not full.
            if i < end and (high.stay[i] >= 0) == has_low_moves:
                if all_stay and not has_low_moves:
                    size += _straight(new, starts[high.order[i]], length, old, stay_from, high, i)
                    continue
                waiting = n_lanes * room.shape[1]
                for lane in range(n_lanes, SPAN):  # Idle lanes repeat the last run.
                    put(batch, _NEW_RUN * SPAN + lane, starts[high.order[i]])
                    put(batch, _OLD_RUN * SPAN + lane, high.stay[i])
                    put(batch, _WAITING * SPAN + lane, waiting)
                for rank in range(stay_from, stay_to, SPAN):
                    store_span(room, waiting + rank, _moved(old, rank, 1, high, i))
                n_lanes += 1
            if n_lanes == SPAN or (n_lanes and i == end):
                if has_low_moves:
                    old_runs = to_fixed_tuple(batch[_OLD_RUN], SPAN)
                    for rank in range(move_from, move_to):
                        store_span(lanes, SPAN * rank, gather_span(old, old_runs, rank))
                size += _side_by_side(new, low, lows, batch, room, lanes, has_low_moves)
                n_lanes = 0
    return size


@lean_helper
def _old_ranks(low: GroupMoves, lows: tuple) -> tuple[int, ...]:
    """How many of the `lows` can stay, the range of those ranks, and that of the moves' ranks."""
    stay, counts, moves = low.stay, low.counts, low.moves
    stay_from = move_from = 1 << 40  # Beyond any rank.
    n_staying = stay_to = move_to = 0
    for k in range(lows[0], lows[1]):
        if at(stay, k) >= 0:
            stay_from, stay_to = np.minimum(stay_from, at(stay, k)), at(stay, k) + 1
            n_staying += 1
        if at(counts, k):  # Its moves come from ever lower ranks.
            first = k * moves.shape[1]
            move_to = np.maximum(move_to, _place(at(moves, first)) + 1)
            move_from = np.minimum(move_from, _place(at(moves, first + at(counts, k) - 1)))
    return n_staying, stay_from, stay_to, move_from, move_to


@lean_helper
def _moved(old: Array, base: int, stride: int, group: GroupMoves, i: int) -> Array:
    """The sum of the moves of setting `i`. Each reads a span at `base` + `stride`·place."""
    by_real = by_imaginary = splat_span(0.0)
    first = i * group.moves.shape[1]
    for k in range(first, first + at(group.counts, i)):
        move = at(group.moves, k)
        factor, span = _factor(move, group.factors), load_span(old, base + stride * _place(move))
        by_real = add_product(by_real, splat_span(factor.real), span)
        by_imaginary = add_product(by_imaginary, splat_span(factor.imag), span)
    return by_real + times_i(by_imaginary)


@lean_helper
def _straight(
    new: Array, run: int, length: int, old: Array, rank: int, high: GroupMoves, i: int
) -> float:
    """A run whose entries all come from high moves, and keep their order."""
    sizes = splat_quad(0.0)
    for k in range(0, length, SPAN):
        first = np.minimum(k, length - SPAN)  # The last span overlaps the one before.
        entries = _moved(old, rank + first, 1, high, i)
        store_span(new, run + first, entries)
        sizes = sizes + magnitudes(entries)
    return lane_sum(sizes)


@lean_helper
def _side_by_side(
    new: Array, low: GroupMoves, lows: tuple, batch: Array, room: Array, lanes: Array, moves: bool
) -> float:
    """Write the runs of a `batch`: the high moves that wait in `room`, plus the low moves."""
    new_runs, waiting = to_fixed_tuple(batch[_NEW_RUN], SPAN), to_fixed_tuple(batch[_WAITING], SPAN)
    sizes = splat_quad(0.0)
    for k in range(lows[0], lows[1]):
        entries = _moved(lanes, 0, SPAN, low, k) if moves else splat_span(0.0)
        if at(low.stay, k) >= 0:
            entries = entries + gather_span(room, waiting, at(low.stay, k))
        scatter_span(new, new_runs, k - lows[0], entries)
        sizes = sizes + magnitudes(entries)
    return lane_sum(sizes)


@lean_helper
def _one_by_one(
    new: Array, run: int, old: Array, high: GroupMoves, i: int, low: GroupMoves, lows: tuple
) -> float:
    """One short run, without lanes."""
    size = 0.0
    for k in range(lows[0], lows[1]):
        entry = _gathered(old, at(low.stay, k), high, i)
        entry += _gathered(old, at(high.stay, i), low, k)
        put(new, run + k - lows[0], entry)
        size += abs(entry.real) + abs(entry.imag)
    return size


@lean_helper
def _gathered(old: Array, base: int, group: GroupMoves, i: int) -> complex:
    """`_moved` for a single entry. A `base` of -1 means that the other group cannot stay."""
    total, first = 0j, i * group.moves.shape[1]
    n_moves = at(group.counts, i) if base >= 0 else 0
    for k in range(first, first + n_moves):
        move = at(group.moves, k)
        total += _factor(move, group.factors) * at(old, base + _place(move))
    return total
