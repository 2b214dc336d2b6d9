"""The doubled merge: a table with one number for each mask in the bra and each in the ket.

Let x_j mark a photon of kind j in the ket, and y_i one in the bra. A detector's row gives the
*form* F = Σ_ij conj(A_i)·A_j·G_ij·y_i·x_j, which places one more photon on both sides. The table
holds a polynomial in x and y, and `apply_series` multiplies it by Σ_c weight_c·F**c / c!.

Photons that interfere with no others are always the same on both sides. They have a third mask,
the *lone* one. So an *entry* is (bra, ket, lone), each a state of a `lattice`, and stands at::

    (origins[bra] + ket) · (number of lone states) + lone

A bra has only the kets of nearby levels, and mostly of its own. An entry's *total* is the level of
its bra plus that of its lone mask. A *window* is a range of totals, outside which a table is 0. A
table is stored from its *first* entry on, as a row of an array, and four rows share a quad.

With the moves turned round, the same kernels take a table's adjoint back from the end.
"""

import math

import numpy as np

from .._base.types import Array
from .compiling import helper, kernel
from .vectors import add_product, at, conjugate, lane_of, load_quad, put_quad, splat_quad, store

#: (levels, kets, origins, lone levels). The bras of level m have the kets from ``kets[m, 0]`` to
#: ``kets[m, 1]``. The levels are those of the two lattices.
Entries = tuple[Array, Array, Array, Array]
#: (starts, other states, slots): the moves into each state of a lattice, or out of it.
Moves = tuple[Array, Array, Array]


@kernel
def apply_series(
    new: Array,
    old: Array,
    windows: Array,
    weights: Array,
    direction: int,
    entries: Entries,
    moves: Moves,
    form: Array,
    lone_moves: Moves,
    chances: Array,
    is_hermitian: bool,
    scratch: Array,
) -> None:
    """``new[row] = Σ_c weights[row, c]·F**c / c! · old[row]``, or its adjoint in `direction` -1.

    `windows` has (lowest total, highest total, first entry) of `old`, and then of `new`. `form` has
    the coefficient of each pair of slots, and `chances` that of each lone slot. With
    `is_hermitian`, half of the entries are the conjugates of the others. `scratch` has three rows,
    with a quad for each entry.
    """
    term, following, total, shares = scratch[0], scratch[1], scratch[2], np.empty(4, np.complex128)
    old_low, old_high, old_first = windows[0]
    low, high, first = windows[1]
    for row in range(0, len(old), 4):
        n_lanes = min(4, len(old) - row)
        last_power = weights.shape[1] - 1
        while last_power and not weights[row : row + n_lanes, last_power].any():
            last_power -= 1
        for lane in range(4):  # Spare lanes repeat the last row.
            table = old[row + min(lane, n_lanes - 1)]
            for i in range(len(table)):
                put_quad(term, old_first + i, lane, at(table, i))
        total[4 * first : 4 * (first + new.shape[1])] = 0
        for power in range(last_power + 1):  # `term` is F**power / power! times the old table.
            lowest, highest = old_low + direction * power, old_high + direction * power
            if power:
                if direction > 0:
                    highest = min(highest, high)
                else:
                    lowest = max(lowest, low)
                _apply_form(
                    following, term, lowest, highest, 1 / power, entries, moves, form,
                    lone_moves, chances, is_hermitian,
                )  # fmt: skip
                term, following = following, term
            if weights[row : row + n_lanes, power].any():
                for lane in range(4):
                    put_quad(shares, 0, lane, weights[row + min(lane, n_lanes - 1), power])
                _add(total, term, shares, max(lowest, low), min(highest, high), entries)
        for i in range(new.shape[1]):
            quad = load_quad(total, first + i)
            for lane in range(n_lanes):
                new[row + lane, i] = lane_of(quad, lane)


@helper
def _lone_range(lone_levels: Array, level: int, lowest: int, highest: int) -> tuple[int, int]:
    """The lone states that bring a bra of this `level` into the window."""
    n_levels = len(lone_levels) - 1
    start, stop = min(max(lowest - level, 0), n_levels), min(max(highest - level + 1, 0), n_levels)
    return lone_levels[start], lone_levels[stop]


@kernel
def _apply_form(
    new: Array,
    old: Array,
    lowest: int,
    highest: int,
    factor: float,
    entries: Entries,
    moves: Moves,
    form: Array,
    lone_moves: Moves,
    chances: Array,
    is_hermitian: bool,
) -> None:
    """``new = factor·F·old`` in this window, on arrays of quads."""
    levels, kets, origins, lone_levels = entries
    (starts, others, slots), (lone_starts, lone_others, lone_slots) = moves, lone_moves
    n_lone, scale = lone_levels[-1], splat_quad(complex(factor))
    for level in range(len(kets)):
        first_lone, last_lone = _lone_range(lone_levels, level, lowest, highest)
        if first_lone >= last_lone:
            continue
        for bra in range(levels[level], levels[level + 1]):
            end_ket = bra + 1 if is_hermitian else kets[level, 1]
            for ket in range(kets[level, 0], end_ket):
                pair = (at(origins, bra) + ket) * n_lone
                for lone in range(first_lone, last_lone):
                    value = splat_quad(0j)
                    # The photon is a lone one, or else it moves both the bra and the ket.
                    for move in range(at(lone_starts, lone), at(lone_starts, lone + 1)):
                        before = load_quad(old, pair + at(lone_others, move))
                        chance = splat_quad(at(chances, at(lone_slots, move)))
                        value = add_product(value, chance, before)
                    for bra_move in range(at(starts, bra), at(starts, bra + 1)):
                        origin = at(origins, at(others, bra_move))
                        form_row, part = at(slots, bra_move) * len(form), splat_quad(0j)
                        for move in range(at(starts, ket), at(starts, ket + 1)):
                            before = load_quad(old, (origin + at(others, move)) * n_lone + lone)
                            coefficient = splat_quad(at(form, form_row + at(slots, move)))
                            part = add_product(part, coefficient, before)
                        value = value + part
                    value = value * scale
                    if is_hermitian and bra == ket:
                        # An imaginary part would not follow the mirrored steps, and could grow.
                        value = (value + conjugate(value)) * splat_quad(0.5 + 0j)
                    elif is_hermitian:
                        store(new, (at(origins, ket) + bra) * n_lone + lone, conjugate(value))
                    store(new, pair + lone, value)


@kernel
def _add(
    total: Array, term: Array, shares: Array, lowest: int, highest: int, entries: Entries
) -> None:
    """``total += shares·term`` in this window."""
    levels, kets, origins, lone_levels = entries
    n_lone, share = lone_levels[-1], load_quad(shares, 0)
    for level in range(len(kets)):
        first_lone, last_lone = _lone_range(lone_levels, level, lowest, highest)
        if first_lone < last_lone:
            first = origins[levels[level]] + kets[level, 0]
            for pair in range(first, origins[levels[level + 1] - 1] + kets[level, 1]):
                for i in range(pair * n_lone + first_lone, pair * n_lone + last_lone):
                    store(total, i, add_product(load_quad(total, i), share, load_quad(term, i)))


@kernel
def close_sources(
    closed: Array,
    opened: Array,
    windows: Array,
    direction: int,
    entries: Entries,
    digits: Array,
    lone_digits: Array,
    ends: Array,
    shapes: Array,
) -> None:
    """Add up the photons of some emitters with their *ends* as weights, which empties their slots.

    In `direction` 1 this adds to `closed`, and in -1 its adjoint adds to `opened`. `windows` has
    that of `opened` first. ``digits[e, state]`` numbers the part of a state that is emitter e's,
    or is -1 if that has too many photons. The last row of `digits` is the state without them all.
    The end of emitter e starts at ``shapes[e, 0]`` in `ends`, and has the shape ``shapes[e, 1:]``
    in its last two axes of (bra, ket, lone).
    """
    levels, kets, origins, lone_levels = entries
    n_lone, rest, lone_rest = lone_levels[-1], digits[-1], lone_digits[-1]
    opened_low, opened_high, opened_first = windows[0]
    closed_low, closed_high, closed_first = windows[1]
    # A term leads from a place in `opened` to one in `closed`. Some thousands are listed at a time,
    # and then serve all the rows.
    places = np.empty((2, min(opened.shape[1], 4096) + n_lone), np.int64)
    weights, n_terms = np.empty(places.shape[1], np.complex128), 0
    for level in range(len(kets)):
        first_lone, last_lone = _lone_range(lone_levels, level, opened_low, opened_high)
        if first_lone >= last_lone:
            continue
        for bra in range(levels[level], levels[level + 1]):
            new_level = np.searchsorted(levels, rest[bra], "right") - 1
            lowest, highest = _lone_range(lone_levels, new_level, closed_low, closed_high)
            for ket in range(kets[level, 0], kets[level, 1]):
                if not kets[new_level, 0] <= rest[ket] < kets[new_level, 1]:
                    continue
                for lone in range(first_lone, last_lone):
                    weight = 1 + 0j if lowest <= lone_rest[lone] < highest else 0j
                    for e in range(len(shapes)):
                        i, j, k = digits[e, bra], digits[e, ket], lone_digits[e, lone]
                        if weight == 0 or min(i, j, k) < 0:
                            weight = 0j
                            break
                        weight *= ends[shapes[e, 0] + (i * shapes[e, 1] + j) * shapes[e, 2] + k]
                    if weight != 0:
                        pair = origins[rest[bra]] + rest[ket]
                        places[0, n_terms] = (origins[bra] + ket) * n_lone + lone - opened_first
                        places[1, n_terms] = pair * n_lone + lone_rest[lone] - closed_first
                        weights[n_terms] = weight
                        n_terms += 1
                if n_terms + n_lone > len(weights):
                    _add_terms(closed, opened, places, weights[:n_terms], direction)
                    n_terms = 0
    _add_terms(closed, opened, places, weights[:n_terms], direction)


@kernel
def _add_terms(closed: Array, opened: Array, places: Array, weights: Array, direction: int) -> None:
    for row in range(len(closed)):
        for i in range(len(weights)):
            if direction > 0:
                closed[row, places[1, i]] += weights[i] * opened[row, places[0, i]]
            else:
                opened[row, places[0, i]] += weights[i] * closed[row, places[1, i]]


@kernel
def rescale(tables: Array, exponents: Array) -> float:
    """Move a power of two from each row to its exponent. Returns the least of the rows' peaks."""
    least = math.inf
    for row in range(len(tables)):
        peak = 0.0
        for value in tables[row]:
            peak = max(peak, abs(value.real), abs(value.imag))
        shift = max(math.frexp(peak)[1], -1000)  # The factor must not overflow.
        if abs(shift) > 8:  # A smaller one is not worth a pass.
            tables[row] *= 2.0**-shift
            exponents[row] += shift
        least = min(least, peak)
    return least
