"""The arithmetic of one step of the light-cone merge, whose layout `banded_merge` explains.

The step's photon goes either to a high column, while the low digits stay, or the other way round.
The first kind of move adds up whole runs of the old layer, a span at a time. The second kind mixes
the entries within a run, in the same way for all runs of one high sum. So eight such runs go side
by side, and a span holds one entry of each.
"""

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

#: The new settings of one group, as (order, offsets, stay, counts, moves, factors). `order` lists
#: them by their sums, each of which begins at its `offsets`. If the photon goes to the other group,
#: the i-th comes from the place ``stay[i]``, or from none if that is -1. If it goes to this group,
#: it has ``counts[i]`` moves in ``moves[i]``. Each is a place and the number of a factor, `packed`.
Moves = tuple[Array, Array, Array, Array, Array, Array]
#: The start of each new run, the `Moves` of the high and of the low group, the new sum of all
#: digits, and the length of the longest old run.
Step = tuple[Array, Moves, Moves, int, int]

# With fewer entries than this in the runs side by side, most lanes would be idle.
_FEWEST_IN_LANES = 40


@lean_helper
def packed(place: int, factor: int) -> int:
    """Both in one word, so that the tables of a step stay in the cache."""
    return place << 24 | factor


@lean_helper
def _unpacked(move: int, factors: Array) -> tuple[int, complex]:
    return move >> 24, at(factors, move & 0xFFFFFF)


@kernel
def merge_runs(new: Array, old: Array, step: Step, start: int, stop: int) -> float:
    """Fill the runs of the high settings `start` to `stop`, in the order of their sums.

    Both layers have `SPAN` spare entries at the end. Returns about the runs' sum of |re| + |im|.
    """
    starts, high, low, total, longest = step
    order, offsets, low_offsets = high[0], high[1], low[1]
    if start == 0:
        new[starts[-1] : starts[-1] + SPAN] = 0
    room = np.empty((SPAN, longest + SPAN), np.complex128)
    lanes, batch, size = np.empty(SPAN * longest, np.complex128), np.empty((3, SPAN), np.int64), 0.0
    for high_sum in range(max(0, total + 2 - len(low_offsets)), min(total + 1, len(offsets) - 1)):
        lows = low_offsets[total - high_sum], low_offsets[total - high_sum + 1]
        highs = max(start, offsets[high_sum]), min(stop, offsets[high_sum + 1])
        if (highs[1] - highs[0]) * (lows[1] - lows[0]) >= _FEWEST_IN_LANES:
            size += _in_batches(new, old, step, highs, lows, batch, room, lanes)
            continue
        for i in range(highs[0], highs[1]):
            size += _one_by_one(new, starts[order[i]], old, high, i, low, lows)
    return size


@lean_helper
def _in_batches(
    new: Array,
    old: Array,
    step: Step,
    highs: tuple,
    lows: tuple,
    batch: Array,
    room: Array,
    lanes: Array,
) -> float:
    """The runs of a range of high settings of one sum, which all hold the same range of `lows`.

    For each lane, `batch` gets its run in `new` and in `old`, and its place in `room`.
    """
    starts, high, low = step[:3]
    n_staying, stay_from, stay_to, move_from, move_to = _old_ranks(low, lows)
    length, size = lows[1] - lows[0], 0.0
    all_stay = SPAN <= length == n_staying == stay_to - stay_from
    for has_low_moves in (True, False):
        n_lanes = 0
        for i in range(highs[0], highs[1] + 1):
            if i < highs[1] and (high[2][i] >= 0) == has_low_moves:
                if all_stay and not has_low_moves:
                    size += _straight(new, starts[high[0][i]], length, old, stay_from, high, i)
                    continue
                waiting = n_lanes * room.shape[1]
                for lane in range(n_lanes, SPAN):  # Idle lanes repeat the last run.
                    put(batch, lane, starts[high[0][i]])
                    put(batch, SPAN + lane, high[2][i])
                    put(batch, 2 * SPAN + lane, waiting)
                for rank in range(stay_from, stay_to, SPAN):
                    store_span(room, waiting + rank, _moved(old, rank, 1, high, i))
                n_lanes += 1
            if n_lanes == SPAN or (n_lanes and i == highs[1]):
                old_runs = to_fixed_tuple(batch[1], SPAN)
                for rank in range(move_from, move_to * has_low_moves):
                    store_span(lanes, SPAN * rank, gather_span(old, old_runs, rank))
                size += _side_by_side(new, low, lows, batch, room, lanes, has_low_moves)
                n_lanes = 0
    return size


@lean_helper
def _old_ranks(low: Moves, lows: tuple) -> tuple[int, ...]:
    """How many of the `lows` can stay, the range of those ranks, and that of the moves' ranks."""
    stay, counts, moves = low[2:5]
    stay_from = move_from = 1 << 40
    n_staying = stay_to = move_to = 0
    for k in range(lows[0], lows[1]):
        if at(stay, k) >= 0:
            stay_from, stay_to = np.minimum(stay_from, at(stay, k)), at(stay, k) + 1
            n_staying += 1
        if at(counts, k):  # Its moves come from ever lower ranks.
            first = k * moves.shape[1]
            move_to = np.maximum(move_to, (at(moves, first) >> 24) + 1)
            move_from = np.minimum(move_from, at(moves, first + at(counts, k) - 1) >> 24)
    return n_staying, stay_from, stay_to, move_from, move_to


@lean_helper
def _moved(old: Array, base: int, stride: int, group: Moves, i: int) -> Array:
    """The sum of the moves of setting `i`. Each reads a span at `base` + `stride`·place."""
    counts, moves, factors = group[3:]
    by_real = by_imaginary = splat_span(0.0)
    first = i * moves.shape[1]
    for move in range(first, first + at(counts, i)):
        source, factor = _unpacked(at(moves, move), factors)
        span = load_span(old, base + stride * source)
        by_real = add_product(by_real, splat_span(factor.real), span)
        by_imaginary = add_product(by_imaginary, splat_span(factor.imag), span)
    return by_real + times_i(by_imaginary)


@lean_helper
def _straight(
    new: Array, run: int, length: int, old: Array, rank: int, high: Moves, i: int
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
    new: Array, low: Moves, lows: tuple, batch: Array, room: Array, lanes: Array, moves: bool
) -> float:
    """Write the runs of a `batch`: the high moves that wait in `room`, plus the low moves."""
    new_runs, waiting = to_fixed_tuple(batch[0], SPAN), to_fixed_tuple(batch[2], SPAN)
    sizes = splat_quad(0.0)
    for k in range(lows[0], lows[1]):
        entries = _moved(lanes, 0, SPAN, low, k) if moves else splat_span(0.0)
        if at(low[2], k) >= 0:
            entries = entries + gather_span(room, waiting, at(low[2], k))
        scatter_span(new, new_runs, k - lows[0], entries)
        sizes = sizes + magnitudes(entries)
    return lane_sum(sizes)


@lean_helper
def _one_by_one(
    new: Array, run: int, old: Array, high: Moves, i: int, low: Moves, lows: tuple
) -> float:
    """One short run, without lanes."""
    size = 0.0
    for k in range(lows[0], lows[1]):
        entry = _gathered(old, at(low[2], k), high, i)
        entry += _gathered(old, at(high[2], i), low, k)
        put(new, run + k - lows[0], entry)
        size += abs(entry.real) + abs(entry.imag)
    return size


@lean_helper
def _gathered(old: Array, base: int, group: Moves, i: int) -> complex:
    counts, moves, factors = group[3:]
    total, first = 0j, i * moves.shape[1]
    for move in range(first, first + (at(counts, i) if base >= 0 else 0)):
        source, factor = _unpacked(at(moves, move), factors)
        total += factor * at(old, base + source)
    return total
