"""The Fock state of a few *memory modes*, and the steps that act on it.

The modes lie on a stack of *slots*, and every step involves the top one:

======  ============================================================================================
OPEN    Push a new mode, with the photons of one source
MIX     Apply a 2×2 matrix ``gate[out, in]`` to the top (index 0) and another slot (index 1)
TAP     Send ``gate[0, 0]`` of the top mode into an output, and leave ``gate[1, 0]`` of it in place
POP     The same where nothing is left, so the slot goes
======  ============================================================================================

A state has a definite number of photons. With S_l photons in the lowest l slots, a pattern stands
at the place Σ_l ``fewer[l, S_l]``, over all l below the top. So the vector is a row of blocks, one
for each number S of photons below the top, and each block is a vector of that kind again::

    2 photons in 3 slots:   | 0 0 2 | 0 1 1   1 0 1 | 0 2 0   1 1 0   2 0 0 |
                              S = 0       S = 1               S = 2

To pop a mode is to take one block. Several vectors may lie side by side, as `width` columns.
"""

import math

import numpy as np

from .._base.types import Array
from .compiling import helper, kernel
from .vectors import at, put

OPEN, MIX, TAP, POP = range(4)

#: For each step: its kind; its source, other slot or output; its gate; the slots in use before it.
Steps = tuple[Array, Array, Array, Array]

# Larger counts of patterns are held at this one. No state of that size is ever made.
_COUNTLESS = 2**60
# The patterns of this many slots make runs that are long enough, and lists that are still short.
_LISTED_SLOTS = 9
# So many patterns of a run are mixed together. It is a multiple of 4.
_BATCH = 32


@kernel
def count_patterns(n_slots: int, n_photons: int) -> Array:
    """``fewer[l, S]``: the patterns of l slots that hold fewer than S photons."""
    fewer = np.zeros((n_slots + 1, n_photons + 2), np.int64)
    fewer[0, 1:] = 1
    for slots in range(1, n_slots + 1):
        for photons in range(1, n_photons + 2):
            fewer[slots, photons] = min(
                fewer[slots, photons - 1] + fewer[slots - 1, photons], _COUNTLESS
            )
    return fewer


@helper
def n_patterns(fewer: Array, n_slots: int, n_photons: int) -> int:
    return fewer[n_slots - 1, n_photons + 1] if n_slots else int(n_photons == 0)


@helper
def must_rescale(size: float) -> bool:
    """Whether a state has drifted far from 1, though not so far that its scale would overflow."""
    return not 1e-9 < size < 1e9 and size > 1e-300


@kernel
def splitter_table(gate: Array, most: int, most_on_top: int) -> Array:
    """``table[t, q, a]``: of t photons in the pair, from q on top to a in the other slot.

    Each level is the mean over the two photons that could have come last. Unlike a recurrence in
    one of them, that does not cancel.
    """
    table = np.zeros((most + 1, min(most_on_top, most) + 1, most + 1), np.complex128)
    roots = np.sqrt(np.arange(most + 1))
    table[0, 0, 0] = 1
    for t in range(1, most + 1):
        for q in range(min(most_on_top, t) + 1):
            for entered in range(2):  # The last photon came in on top, or by the other slot.
                n_there = t - q if entered else q
                if n_there == 0:
                    continue
                share = roots[n_there] / t
                to_top, to_slot = share * gate[0, entered], share * gate[1, entered]
                for a in range(t):
                    before = table[t - 1, q - 1 + entered, a]
                    table[t, q, a] += to_top * roots[t - a] * before
                    table[t, q, a + 1] += to_slot * roots[a + 1] * before
    return table


@kernel
def mix(
    vectors: Array, held: Array, widths: Array, n_slots: int, slot: int, table: Array, fewer: Array
) -> int:
    """Apply a `splitter_table` to the top and `slot`, in place, and return the entries passed.

    `vectors` has states end to end. State i has ``held[i]`` photons and ``widths[i]`` columns.

    Patterns mix if they differ only in how t photons are shared between the two. So this walks
    through the counts of the other slots, from the top down. ``below[l]`` is the photons in the
    lowest l slots, without those of `slot`, and ``places[l, a]`` adds up the terms from l on, with
    a photons in `slot`. The walk ends at the level `lowest`, under which all patterns form a *run*.
    Those of the slots under `slot` are neighbours. If they are too few, a longer run is listed.
    """
    top, size = n_slots - 1, len(table)
    lowest = slot + 1 if widths.max() > 1 else max(slot + 1, min(top - 3, _LISTED_SLOTS))
    is_listed = lowest > slot + 1
    listed, list_starts = _listed_runs(slot, lowest, size - 1 if is_listed else -1, fewer)
    places, below = np.zeros((n_slots + 1, size), np.int64), np.zeros(n_slots, np.int64)
    spots, inputs = np.empty((size, _BATCH), np.int64), np.zeros((size, _BATCH), np.complex128)
    # The terms of all levels up to l, if they hold no photon but those of `slot`.
    if_empty = np.zeros((n_slots, size), np.int64)
    for level in range(lowest, n_slots):
        for a in range(size):
            if_empty[level, a] = if_empty[level - 1, a] + fewer[level, a]
    start = 0
    for state in range(len(held)):
        n_photons, width = held[state], widths[state]
        # An empty pair stays as it is. With no other slots, the pair holds every photon.
        fewest_in_pair = 1 if n_slots > 2 else max(n_photons, 1)
        for t in range(fewest_in_pair, n_photons + 1):
            level, below[top] = top, n_photons - t
            while True:
                # Go down, until `lowest` is reached or no photon is left for the slots below.
                photons, row = below[level], level * size
                if photons:
                    for a in range(t + 1):
                        term = at(fewer, level * fewer.shape[1] + photons + a)
                        put(places, row + a, at(places, row + size + a) + term)
                    if level > lowest:
                        level -= 1
                        below[level] = 0
                        continue
                else:
                    for a in range(t + 1):
                        put(places, row + a, at(places, row + size + a) + at(if_empty, row + a))
                # Mix that run. ``spots[a]`` gets the places of a batch with a photons in `slot`.
                first = width * fewer[lowest - 1, photons]
                length = width * fewer[lowest - 1, photons + 1] - first
                for done in range(0, length, _BATCH):
                    batch = min(_BATCH, length - done)
                    for a in range(t + 1):
                        place = start + width * at(places, row + a)
                        if is_listed:
                            begin = at(list_starts, photons * size + a) + done
                            for i in range(batch):
                                put(spots, a * _BATCH + i, place + at(listed, begin + i))
                        else:
                            for i in range(batch):
                                put(spots, a * _BATCH + i, place + first + done + i)
                    _mix_batch(vectors, spots, batch, table, t, inputs)
                # Go up to the first level below which one more photon can lie.
                while level < top and (below[level] == below[level + 1] or level == 1):
                    level += 1
                if level == top:
                    break
                below[level] += 1
        start += width * fewer[top, n_photons + 1]
    return start


@kernel
def _listed_runs(slot: int, n_slots: int, most: int, fewer: Array) -> tuple[Array, Array]:
    """The places of the patterns of `n_slots` with a photons in `slot`, and b in the others.

    They ascend from ``starts[b, a]``. Adding a photon to a slot keeps the order, so the lists of
    one b match entry by entry.
    """
    starts, end = np.zeros((most + 1, most + 1), np.int64), 0
    for b in range(most + 1):
        for a in range(most + 1 - b):
            starts[b, a], end = end, end + n_patterns(fewer, n_slots - 1, b)
    # The count of `slot` in each pattern, for one more slot at a time, and for all totals in a row.
    counts = np.empty(end, np.int32)
    for total in range(most + 1):
        for b in range(total + 1):
            for i in range(fewer[slot, b], fewer[slot, b + 1]):
                counts[fewer[slot + 1, total] + i] = total - b
    for level in range(slot + 2, n_slots + 1):
        for total in range(most, -1, -1):
            for i in range(fewer[level - 1, total + 1] - 1, -1, -1):
                counts[fewer[level, total] + i] = counts[i]
    listed, ends = np.empty(end, np.int32), starts.copy()
    for total in range(most + 1):
        for i in range(n_patterns(fewer, n_slots, total)):
            a = counts[fewer[n_slots, total] + i]
            listed[ends[total - a, a]] = i
            ends[total - a, a] += 1
    return listed, starts


@helper
def _mix_batch(
    vectors: Array, spots: Array, length: int, table: Array, t: int, inputs: Array
) -> None:
    """Mix ``vectors[spots[a, i]]`` over a, for each i below `length`."""
    n_inputs, size = min(t + 1, table.shape[1]), table.shape[2]
    for q in range(n_inputs):
        for i in range(length):
            put(inputs, q * _BATCH + i, at(vectors, at(spots, (t - q) * _BATCH + i)))
    for a in range(t + 1):
        for i in range(0, length, 4):
            w = x = y = z = 0j  # Four sums at once keep the processor busy.
            for q in range(n_inputs):
                entry, first = at(table, (t * table.shape[1] + q) * size + a), q * _BATCH + i
                w, x = w + entry * at(inputs, first), x + entry * at(inputs, first + 1)
                y, z = y + entry * at(inputs, first + 2), z + entry * at(inputs, first + 3)
            first = a * _BATCH + i
            put(vectors, at(spots, first), w)
            if i + 1 < length:
                put(vectors, at(spots, first + 1), x)
            if i + 2 < length:
                put(vectors, at(spots, first + 2), y)
            if i + 3 < length:
                put(vectors, at(spots, first + 3), z)


@helper
def tap_amplitudes(
    out: Array, leaving: complex, staying: complex, taken: int, n_photons: int
) -> int:
    """``out[S]``: the amplitude that a tap takes `taken` photons, with S photons below the top.

    Returns the lowest S at which that is not 0. The highest is ``n_photons - taken``.
    """
    amplitude = 1 + 0j
    for _ in range(taken):
        amplitude *= leaving
    for left in range(n_photons - taken + 1):
        if amplitude == 0:
            return n_photons - taken - left + 1
        out[n_photons - taken - left] = amplitude
        amplitude *= staying * math.sqrt((taken + left + 1) / (left + 1))
    return 0
