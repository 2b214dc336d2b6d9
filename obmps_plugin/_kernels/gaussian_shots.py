"""Exact shots of a pure Gaussian state with some photons added, one output *row* at a time.

All rows start with a heterodyne outcome, which is easy to draw. Each in turn trades its outcome for
a count, drawn from its state given the earlier counts and the later outcomes (Bulmer and others,
arXiv:2108.01622). With the Bargmann matrix B and the `loops` γ at the present outcomes, that is

    f(z) = P(γ + B[k]·z) · exp(γ_k·z + B_kk·z²/2).

P is the loop hafnian of the earlier counts t, as a polynomial in their loops. Its coefficient of
Π γ_j^(t_j - r_j) stands at r in a `table`, whose slowest axis is the latest row. So the table only
grows as the shot goes on, and it needs only the rows that B links to row k. Where the table would
be large, `hafnian_line` gives P.

A detector that only clicks stops at its first photon, and the rest of its light goes back to a
heterodyne outcome. So a click costs what one photon does. The photons that were added are rows too,
which come first and already have their counts.
"""

import math
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .compiling import helper, kernel, lean_helper
from .hafnian_line import add_batches, kinds_of, work_of
from .vectors import at, put

#: The table takes no more photons than this, and a row's state no more levels.
MOST_PHOTONS, MOST_LEVELS = 50, 1024
#: With more, a sum over signs has no digits left.
MOST_FOR_SIGNS = 100
#: A state ends where its levels have this share of its weight.
TAIL = 1e-16
# Up to this many photons, the terms of P cannot cancel by much.
_SAFE_PHOTONS, _MOST_CANCELLED = 18, 1e7


class Shots(NamedTuple):
    """A row of each array for each shot. `rows` says how many are done."""

    loops: Array
    #: The complex conjugates of the heterodyne outcomes.
    outcomes: Array
    counts: Array
    rows: Array
    readings: Array


@kernel
def n_linked_rows(bargmann: Array, counts: Array, row: int, members: Array) -> int:
    """Put the earlier rows with photons that are linked to `row` into `members`, in their order."""
    n_lit = 0
    for earlier in range(row):
        if counts[earlier]:
            members[n_lit], n_lit = earlier, n_lit + 1
    n_found, n_asked, asked = 0, 0, row
    while n_found < n_lit:
        for place in range(n_found, n_lit):
            if bargmann[asked, members[place]] != 0:
                members[n_found], members[place] = members[place], members[n_found]
                n_found += 1
        if n_asked == n_found:
            break
        asked, n_asked = members[n_asked], n_asked + 1
    for place in range(1, n_found):  # They are nearly sorted.
        while place and members[place - 1] > members[place]:
            members[place - 1], members[place] = members[place], members[place - 1]
            place -= 1
    return n_found


@lean_helper
def _grow(table: Array, size: int, links: Array, counts: Array, members: Array, new: int) -> None:
    """Apply (γ + Σ_j links[j]·∂_j) as often as the row `new` has photons."""
    n = counts[new]
    for taken in range(n):
        source, target, share = taken * size, (taken + 1) * size, (n - taken) / (taken + 1)
        twice = share * (n - taken + 1) * links[new]
        for x in range(size):
            put(table, target + x, twice * at(table, source - size + x) if taken else 0j)
        stride = 1
        for member in members:
            count = counts[member]
            period = stride * (count + 1)
            for r in range(count if links[member] != 0 else 0):
                factor, shift = share * (count - r) * links[member], size + stride
                for first in range(source + r * stride, target, period):
                    for x in range(first, first + stride):
                        put(table, x + shift, at(table, x + shift) + factor * at(table, x))
            stride = period


@helper
def _along_a_line(
    table: Array, size: int, work: Array, loops: Array, slopes: Array, counts: Array, members: Array
) -> Array:
    """The coefficients of P(loops + slopes·z), by Horner's rule along each axis."""
    source, degree = table, 0
    for turn in range(len(members)):
        member, target = members[len(members) - 1 - turn], work[turn % 2]
        loop, slope, count = loops[member], slopes[member], counts[member]
        whole, size = size, size // (count + 1)
        for r in range(1, count + 1):
            so_far, step = (source, whole) if r == 1 else (target, size)
            for power in range(degree + r, -1, -1):
                # A term that does not exist reads another, and takes it 0 times.
                same, lower = min(power, degree + r - 1) * step, max(power - 1, 0) * step
                by_loop, by_slope = loop if power < degree + r else 0j, slope if power else 0j
                new, by_new = min(power, degree) * whole + r * size, 1.0 if power <= degree else 0.0
                for x in range(size):
                    term = at(source, new + x)
                    value = by_loop * at(so_far, same + x) + by_slope * at(so_far, lower + x)
                    value += complex(by_new * term.real, by_new * term.imag)
                    put(target, power * size + x, value)
        source, degree = target, degree + count
    return source[: degree + 1]


@lean_helper
def _size_of_terms(
    table: Array, size: int, work: Array, loops: Array, slopes: Array, counts: Array, members: Array
) -> float:
    """The sum of their moduli at |z| = 1, roughly."""
    source = table
    for member in members[::-1]:
        factor, count = abs(loops[member]) + abs(slopes[member]), counts[member]
        size //= count + 1
        for x in range(size):
            total = 0.0
            for r in range(count + 1):
                term = at(source, r * size + x)
                total = total * factor + max(abs(term.real), abs(term.imag))
            put(work, x, total + 0j)
        source = work
    return source[0].real


@kernel
def cancelled(polynomial: Array, sizes: Array, loop: complex) -> float:
    """How much larger than P its terms are, with each power as heavy as it is in the state."""
    weight, of_terms, of_sum = 1.0, 0.0, 0.0
    for power in range(len(polynomial)):
        of_terms, of_sum = (
            of_terms + weight * sizes[power],
            of_sum + weight * abs(polynomial[power]),
        )
        weight *= math.sqrt(power + 1 + abs(loop) ** 2)
    return of_terms / of_sum


@helper
def _by_signs(
    bargmann: Array, loops: Array, counts: Array, members: Array, row: int, most_steps: float
) -> Array:
    """P without a table. It is empty if that takes too long, or cancels."""
    photons = np.zeros(len(counts), np.int64)
    for member in members:
        photons[member] = counts[member]
    if photons.sum() > MOST_FOR_SIGNS:
        return loops[:0]
    kinds = kinds_of(photons)
    n_batches, steps = work_of(kinds)
    if n_batches * steps > most_steps:
        return loops[:0]
    polynomial, sizes = add_batches(bargmann, loops, bargmann[row], kinds, 0, int(n_batches))
    is_sure = cancelled(polynomial, sizes, loops[row]) < _MOST_CANCELLED
    return polynomial[: photons.sum() + 1] if is_sure else loops[:0]


@kernel
def levels_of(polynomial: Array, loop: complex, squeezing: complex, space: Array) -> int:
    """The amplitudes of polynomial(z)·exp(loop·z + squeezing·z²/2), into ``space[0]``.

    ``space[2]`` holds the roots of 0, 1, 2, ... It gives their number, or 0 if they cancel or do
    not fit.
    """
    amplitudes, bare, roots = space[0], space[1], space[2]
    weight = sizes = last = 0.0
    for n in range(len(amplitudes)):
        bare[n] = loop * bare[n - 1] if n else 1
        if n > 1:
            bare[n] += squeezing * roots[n - 1].real * bare[n - 2]
        bare[n] *= 1 / roots[max(n, 1)].real
        amplitude, size, falling = 0j, 0.0, 1.0
        for j in range(min(n + 1, len(polynomial))):
            term = polynomial[j] * bare[n - j] * falling
            amplitude, size = amplitude + term, size + abs(term.real) + abs(term.imag)
            falling *= roots[n - j].real
        amplitudes[n] = amplitude
        weight, sizes = weight + amplitude.real**2 + amplitude.imag**2, sizes + size**2
        if n >= len(polynomial) and size**2 + last < TAIL * weight:
            return n + 1 if sizes < _MOST_CANCELLED**2 * weight < np.inf else 0
        last = size**2
    return 0


@helper
def _drawn_level(amplitudes: Array, rng: np.random.Generator) -> int:
    weight = 0.0
    for amplitude in amplitudes:
        weight += amplitude.real**2 + amplitude.imag**2
    left, level = rng.random() * weight, 0
    for n in range(len(amplitudes)):
        if amplitudes[n] != 0:
            left, level = left - amplitudes[n].real ** 2 - amplitudes[n].imag ** 2, n
            if left < 0:
                break
    return level


@helper
def _behind_a_click(amplitudes: Array, count: int, rng: np.random.Generator) -> complex:
    """The z at which f' is taken: the outcome of the light behind the first of `count` photons."""
    power = rng.random() ** (1 / count) * rng.standard_gamma(count)
    if not power:
        return 0j
    terms, logs = np.empty(len(amplitudes) - 1, np.complex128), np.zeros(len(amplitudes) - 1)
    for m in range(1, len(logs)):
        logs[m] = logs[m - 1] + math.log(power * (m + 1) / (m * m)) / 2
    top, bound = logs.max(), 0.0
    for m in range(len(terms)):
        terms[m] = amplitudes[m + 1] * math.exp(logs[m] - top)
        bound += abs(terms[m])
    while True:  # The angle, by rejection.
        angle = 2 * math.pi * rng.random()
        turn, value = complex(math.cos(angle), math.sin(angle)), 0j
        for term in terms[::-1]:
            value = value * turn + term
        if math.sqrt(rng.random()) * bound <= abs(value):
            return math.sqrt(power) * turn


@kernel
def draw(
    shots: Shots,
    first: int,
    given: Array,
    bargmann: Array,
    detectors: Array,
    only_clicks: Array,
    most_entries: Array,
    most_steps: float,
    space: Array,
    rng: np.random.Generator,
) -> int:
    """Go on from the shot `first`. It gives the shot whose next row is too hard, or their number.

    The next call then has the amplitudes of that row as `given`. The table may have
    ``most_entries[n]`` for n photons, and a sum over signs `most_steps`. `space` is room for three
    tables.
    """
    n_rows, table = len(bargmann), space[0]
    members, tabled = np.empty(n_rows, np.int64), np.empty(n_rows, np.int64)
    levels = np.empty((3, MOST_LEVELS), np.complex128)
    levels[2], table[0] = np.sqrt(np.arange(MOST_LEVELS)), 1
    for shot in range(first, len(shots.rows)):
        loops, counts, n_tabled = shots.loops[shot], shots.counts[shot], 0
        for row in range(shots.rows[shot], n_rows):
            links, detector = bargmann[row], detectors[row]
            if only_clicks[detector] and shots.readings[shot, detector]:
                continue
            amplitudes, given = given, given[:0]
            if not len(amplitudes):
                for j in range(n_rows):
                    loops[j] -= links[j] * shots.outcomes[shot, row]
                shots.rows[shot] = row
                linked = members[: n_linked_rows(bargmann, counts, row, members)]
                n_photons, n_entries = 0, 1.0
                for member in linked:
                    n_photons += counts[member]
                    n_entries *= counts[member] + 1
                if n_photons <= MOST_PHOTONS and n_entries <= most_entries[n_photons]:
                    size = 1
                    for place, member in enumerate(linked):
                        if place >= n_tabled or tabled[place] != member:
                            _grow(table, size, bargmann[member], counts, linked[:place], member)
                            tabled[place], n_tabled = member, place + 1
                        size *= counts[member] + 1
                    terms = 0.0
                    if n_photons > _SAFE_PHOTONS:
                        terms = _size_of_terms(table, size, space[1], loops, links, counts, linked)
                    polynomial = _along_a_line(table, size, space[1:], loops, links, counts, linked)
                    if terms and not terms < _MOST_CANCELLED * np.abs(polynomial).sum():
                        return shot
                else:
                    polynomial = _by_signs(bargmann, loops, counts, linked, row, most_steps)
                    if not len(polynomial):
                        return shot
                n_levels = levels_of(polynomial, loops[row], links[row], levels)
                if not n_levels:
                    return shot
                amplitudes = levels[0, :n_levels]
            counts[row] = _drawn_level(amplitudes, rng)
            if counts[row] and only_clicks[detector]:
                outcome, counts[row] = _behind_a_click(amplitudes, counts[row], rng), 1
                for j in range(n_rows):
                    loops[j] += links[j] * outcome
            shots.readings[shot, detector] += counts[row]
    return len(shots.rows)
