"""Four small merges at once, one per lane, along a lattice of masks."""

import math

import numpy as np

from .._base.types import Array
from .compiling import helper, kernel
from .lattice import Lattice
from .vectors import (
    add_product,
    at,
    bit_count,
    lane_of,
    load_quad,
    lowest_bit,
    put_quad,
    splat_quad,
    store,
)


@kernel
def merge_layer(table: Array, lattice: Lattice, level: int, quads: Array, first: int) -> None:
    """Fill one level of `table` from the one below. Slot i multiplies by quad ``first + i``."""
    levels, starts, sources, slots = lattice
    state, stop = levels[level], levels[level + 1]
    move = starts[state]
    if starts[stop] - move == level * (stop - state):  # No bunching: every state has as many moves.
        while state + 4 <= stop:
            a = b = c = d = splat_quad(0j)
            for e in range(move, move + level):
                a = _moved(a, table, sources, slots, e, quads, first)
                b = _moved(b, table, sources, slots, e + level, quads, first)
                c = _moved(c, table, sources, slots, e + 2 * level, quads, first)
                d = _moved(d, table, sources, slots, e + 3 * level, quads, first)
            store(table, state, a)
            store(table, state + 1, b)
            store(table, state + 2, c)
            store(table, state + 3, d)
            state += 4
            move += 4 * level
    for i in range(state, stop):
        a = splat_quad(0j)
        for e in range(at(starts, i), at(starts, i + 1)):
            a = _moved(a, table, sources, slots, e, quads, first)
        store(table, i, a)


@helper
def _moved(
    x: Array, table: Array, sources: Array, slots: Array, move: int, quads: Array, first: int
) -> Array:
    u = load_quad(quads, first + at(slots, move))
    return add_product(x, u, load_quad(table, at(sources, move)))


@kernel
def new_table(lattice: Lattice) -> Array:
    """A quad per state, with 1 in the empty mask."""
    table = np.empty(4 * lattice[0][-1], np.complex128)
    store(table, 0, splat_quad(1 + 0j))
    return table


@kernel
def _merge_cube(table: Array, quads: Array, n: int) -> None:
    """All the layers of single photons, in a table that the masks index, so no move is looked up.

    The four settings of the two lowest bits go together, and share their coefficients' loads.
    """
    for high in range(1 << n - 2):
        row = bit_count(high) * n
        a, b = splat_quad(0j if high else 1 + 0j), splat_quad(0j)
        c = d = b
        rest = high
        while rest:
            source, slot = 4 * (high ^ (rest & -rest)), row + 2 + lowest_bit(rest)
            u = load_quad(quads, slot)
            a = add_product(a, load_quad(quads, slot - n), load_quad(table, source))
            b = add_product(b, u, load_quad(table, source + 1))
            c = add_product(c, u, load_quad(table, source + 2))
            d = add_product(d, load_quad(quads, slot + n), load_quad(table, source + 3))
            rest &= rest - 1
        b = add_product(b, load_quad(quads, row), a)
        c = add_product(c, load_quad(quads, row + 1), a)
        d = add_product(d, load_quad(quads, row + n + 1), b)
        store(table, 4 * high, a)
        store(table, 4 * high + 1, b)
        store(table, 4 * high + 2, c)
        store(table, 4 * high + 3, add_product(d, load_quad(quads, row + n), c))


@helper
def _merge_layers(table: Array, lattice: Lattice, quads: Array, n: int, top: int) -> None:
    for level in range(top):
        merge_layer(table, lattice, level + 1, quads, level * n)


@helper
def _merge_whole(table: Array, lattice: Lattice, quads: Array, n: int, out: Array) -> None:
    """Merge n rows of n quads, and write as many of the four results as `out` has room for."""
    if n >= 2 and lattice[0][-1] == 1 << n:
        _merge_cube(table, quads, n)
    else:
        _merge_layers(table, lattice, quads, n, n)
    for lane in range(min(4, len(out))):
        out[lane] = lane_of(load_quad(table, lattice[0][-1] - 1), lane)


@kernel
def _gather_rows(quads: Array, rows: Array, patterns: Array, first: int) -> int:
    """Put a row per photon of four patterns into `quads`. Each has as many: the number returned."""
    n = rows.shape[1]
    level = 0
    for lane in range(4):
        pattern = patterns[min(first + lane, len(patterns) - 1)]
        level = 0
        for k in range(len(pattern)):
            for q in range(pattern[k]):
                factor = 1 / math.sqrt(q + 1) if q else 1.0
                for slot in range(n):
                    x = at(rows, k * n + slot)
                    x = complex(x.real * factor, x.imag * factor)
                    put_quad(quads, level * n + slot, lane, x)
                level += 1
    return level


@helper
def _merge_patterns(
    table: Array, lattice: Lattice, rows: Array, patterns: Array, first: int, quads: Array
) -> int:
    top = _gather_rows(quads, rows, patterns, first)
    _merge_layers(table, lattice, quads, rows.shape[1], top)
    return top


@kernel
def pattern_amplitudes(lattice: Lattice, rows: Array, patterns: Array) -> Array:
    """The amplitude of each pattern. `rows` has a column per slot, times the root of its count."""
    table = new_table(lattice)
    quads = np.empty(4 * rows.shape[1] ** 2, np.complex128)
    out = np.empty(len(patterns), np.complex128)
    for first in range(0, len(patterns), 4):
        _merge_whole(table, lattice, quads, _gather_rows(quads, rows, patterns, first), out[first:])
    return out


@kernel
def stopped_probabilities(lattice: Lattice, rows: Array, patterns: Array, weights: Array) -> Array:
    """Σ_r weights[r]·|T[r]|² per pattern, over the lattice's top level, where the merge stops."""
    table = new_table(lattice)
    quads = np.empty(4 * rows.shape[1] * len(lattice[0]), np.complex128)
    out = np.zeros(len(patterns) + 3)
    for first in range(0, len(patterns), 4):
        top = lattice[0][_merge_patterns(table, lattice, rows, patterns, first, quads)]
        for i in range(len(weights)):
            _add_squares(out, first, load_quad(table, top + i), weights[i])
    return out[: len(patterns)]


@helper
def _add_squares(out: Array, first: int, quad: Array, weight: float) -> None:
    for lane in range(4):
        x = lane_of(quad, lane)
        out[first + lane] += weight * (x.real**2 + x.imag**2)


@kernel
def sunk_probabilities(
    lattice: Lattice, rows: Array, patterns: Array, sinks: Array, held: Array
) -> Array:
    """Per pattern, Σ |amplitude|² over all the ways in which the other photons leave by `sinks`.

    The ways are walked depth first, so those that begin alike share their layers. A sink that is
    also a row of the pattern has `held` photons already.
    """
    n = rows.shape[1]
    table = new_table(lattice)
    quads = np.empty(4 * n * n, np.complex128)
    out = np.zeros(len(patterns) + 3)
    sink, repeat = np.empty(n + 1, np.int64), np.empty(n + 1, np.int64)
    for first in range(0, len(patterns), 4):
        seen = _merge_patterns(table, lattice, rows, patterns, first, quads)
        level = seen + 1
        sink[seen], repeat[seen], sink[level] = 0, 0, 0
        while level > seen:
            if sink[level] == len(sinks):
                level -= 1
                sink[level] += 1
                continue
            repeat[level] = repeat[level - 1] + 1 if sink[level] == sink[level - 1] else 1
            factor = splat_quad(complex(1 / math.sqrt(repeat[level] + held[sink[level]])))
            for slot in range(n):
                store(quads, slot, factor * splat_quad(sinks[sink[level], slot]))
            merge_layer(table, lattice, level, quads, 0)
            if level < n:
                level += 1
                sink[level] = sink[level - 1]
            else:
                _add_squares(out, first, load_quad(table, lattice[0][n]), 1.0)
                sink[level] += 1
    return out[: len(patterns)]


@kernel
def mixed_permanents(lattice: Lattice, forms: Array, kinds: Array, points: Array) -> Array:
    """Per(Σ_v z_v·forms[v]) / s! for each row z of `points`.

    ``forms[v]`` is a square matrix over the kinds of photon, and `kinds` names the kind of each
    slot of the lattice.
    """
    n, size = len(kinds), forms.shape[1]
    table = new_table(lattice)
    z, row = np.empty(4 * len(forms), np.complex128), np.empty(4 * size, np.complex128)
    quads = np.empty(4 * n * n, np.complex128)
    out = np.empty(len(points), np.complex128)
    for first in range(0, len(points), 4):
        for lane in range(4):
            for v in range(len(forms)):
                put_quad(z, v, lane, points[min(first + lane, len(points) - 1), v])
        for level in range(n):
            for j in range(size):
                entry = splat_quad(0j)
                for v in range(len(forms)):
                    form = splat_quad(forms[v, kinds[level], j])
                    entry = add_product(entry, form, load_quad(z, v))
                store(row, j, entry)
            for slot in range(n):
                store(quads, level * n + slot, load_quad(row, kinds[slot]))
        _merge_whole(table, lattice, quads, n, out[first:])
    return out
