"""The arithmetic of one step of the light-cone merge, whose layout `banded_merge` explains.

The step's photon goes either to a high column, while the low digits stay, or the other way round.
The first kind of move adds up whole runs of the old layer, a span at a time. The second kind mixes
the entries within a run, in the same way for all runs of one high sum. So eight such runs are laid
side by side, and then it adds up spans too.
"""

import numpy as np

from .._base.types import Array
from .compiling import helper, kernel
from .vectors import (
    SPAN,
    add_product,
    at,
    lane_sum,
    load_span,
    magnitudes,
    put,
    splat_quad,
    splat_span,
    store_span,
)

#: The new settings of one group, as (order, offsets, stay, counts, sources, factors). `order` lists
#: them by their sums, each of which begins at its `offsets`. If the photon goes to the other group,
#: the i-th comes from the place ``stay[i]``, or from none if that is -1. If it goes to this group,
#: it has ``counts[i]`` moves, from ``sources[i, move]`` with ``factors[i, move]``.
Moves = tuple[Array, Array, Array, Array, Array, Array]
#: The start of each new run, the `Moves` of the high and of the low group, the old tally of the low
#: group, the new sum of all digits, and by how much the low group's least digits have risen.
Step = tuple[Array, Moves, Moves, Array, int, int]

# With fewer entries than this in the runs side by side, most lanes would be idle.
_FEWEST_IN_LANES = 10


@kernel
def merge_runs(new: Array, old: Array, step: Step, start: int, stop: int) -> float:
    """Fill the runs of the high settings `start` to `stop`, in the order of their sums.

    Both layers have `SPAN` spare entries at the end. Returns the runs' sum of |re| + |im|.
    """
    starts, high, low, old_tally, total, rise = step
    order, offsets, low_offsets = high[0], high[1], low[1]
    if start == 0:
        new[starts[-1] : starts[-1] + SPAN] = 0
    longest = 0
    for low_sum in range(len(low_offsets) - 1):
        longest = max(longest, low_offsets[low_sum + 1] - low_offsets[low_sum])
    room = np.zeros(SPAN * (old_tally.max() + longest + 2), np.complex128)
    size = 0.0
    for high_sum in range(max(0, total + 2 - len(low_offsets)), min(total + 1, len(offsets) - 1)):
        low_sum = total - high_sum
        first, length = low_offsets[low_sum], low_offsets[low_sum + 1] - low_offsets[low_sum]
        # The old runs that the photon's two kinds of move read.
        via_high, via_low = _tally(old_tally, low_sum + rise), _tally(old_tally, low_sum + rise - 1)
        end = min(stop, offsets[high_sum + 1])
        for i in range(max(start, offsets[high_sum]), end, SPAN):
            n_runs = min(SPAN, end - i)
            if n_runs * length < _FEWEST_IN_LANES:
                for k in range(i, i + n_runs):
                    size += _one_by_one(new, starts[order[k]], old, high, k, low, first, length)
                continue
            _low_moves(room, old, high[2], i, n_runs, via_low, low, first, length)
            sums = SPAN * length + 1  # What stands before them is for a `stay` of -1.
            put(room, sums - 1, 0j)
            for lane in range(n_runs):
                for rank in range(0, via_high, SPAN):
                    _add_up(room, sums + rank, old, rank, 1, high, i + lane)
                run = starts[order[i + lane]]
                for k in range(length):
                    both = at(room, SPAN * k + lane) + at(room, sums + at(low[2], first + k))
                    put(new, run + k, both)
                size += _size(new, run, length)
    return size


@helper
def _tally(tally: Array, digit_sum: int) -> int:
    return tally[digit_sum] if 0 <= digit_sum < len(tally) else 0


@helper
def _add_up(out: Array, to: int, old: Array, base: int, stride: int, moves: Moves, i: int) -> None:
    """One span of `out`, from the moves of setting `i`. A source stands for `stride` places."""
    counts, sources, factors = moves[3:]
    by_real = by_imaginary = splat_span(0.0)
    first = i * sources.shape[1]
    for move in range(first, first + at(counts, i)):
        span, factor = load_span(old, base + stride * at(sources, move)), at(factors, move)
        by_real = add_product(by_real, splat_span(factor.real), span)
        by_imaginary = add_product(by_imaginary, splat_span(factor.imag), span)
    store_span(out, to, by_real, by_imaginary)


@helper
def _low_moves(
    room: Array,
    old: Array,
    stay: Array,
    i: int,
    n_runs: int,
    old_length: int,
    low: Moves,
    first: int,
    length: int,
) -> None:
    """Write a span for each low setting to the front of `room`, with a run in each lane."""
    side_by_side = SPAN * length
    for lane in range(SPAN):
        run = at(stay, i + lane) if lane < n_runs else -1
        for rank in range(old_length):
            entry = at(old, run + rank) if run >= 0 else 0j
            put(room, side_by_side + SPAN * rank + lane, entry)
    for k in range(length):
        _add_up(room, SPAN * k, room, side_by_side, SPAN, low, first + k)


@helper
def _size(layer: Array, start: int, length: int) -> float:
    sizes, rest = splat_quad(0.0), 0.0
    for k in range(start, start + length - SPAN + 1, SPAN):
        sizes = sizes + magnitudes(load_span(layer, k))
    for k in range(start + length - length % SPAN, start + length):
        rest += abs(at(layer, k).real) + abs(at(layer, k).imag)
    return lane_sum(sizes) + rest


@helper
def _one_by_one(
    new: Array, run: int, old: Array, high: Moves, i: int, low: Moves, first: int, length: int
) -> float:
    """The same for one short run, without lanes."""
    size = 0.0
    for k in range(length):
        entry = _gathered(old, at(low[2], first + k), high, i)
        entry += _gathered(old, at(high[2], i), low, first + k)
        put(new, run + k, entry)
        size += abs(entry.real) + abs(entry.imag)
    return size


@helper
def _gathered(old: Array, base: int, moves: Moves, i: int) -> complex:
    counts, sources, factors = moves[3:]
    total, first = 0j, i * sources.shape[1]
    for move in range(first, first + (at(counts, i) if base >= 0 else 0)):
        total += at(factors, move) * at(old, base + at(sources, move))
    return total
