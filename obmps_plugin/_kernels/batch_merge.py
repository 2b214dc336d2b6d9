"""Four small merges at once, for many patterns of one input.

This is the paper's merge (Section IV, Eq. (15)) with one number per mask, as `small_merge`
explains it. It differs from that version in two ways. Four merges of the same shape run side by
side, one in each lane of a *quad* (see `vectors`). And a source may hold several photons, so the
masks become the states r of a `lattice`, which defines *level*, *move* and *slot*::

    |                .---------.     .---------.
    |    r = 0 ------| level 1 |--r--| level 2 |-- ... --- r = s
    |                '---------'     '---------'
    |                  | | | |         | | | |
    |                a detected photon of each of four patterns

The step for the (q+1)-th photon of output mode k is::

    T[r] = Σ_j U[k, j] · √(r_j / (q + 1)) · T[r - e_j].

The paper has its factorials in the lines (Eq. (6)). These square roots build up 1/√(s! t!) step
by step, so that no factorial is formed and T[s] is the amplitude ⟨t|U|s⟩.

The kernels share these arguments, for n input photons:

- `table` has a quad T[r] for each state of the lattice.
- `rows`, of shape (modes, n), has U[k, j]·√r_j for each output k and each slot.
- `patterns`, of shape (patterns, modes), has the counts t. All have the same total.
- `quads` has the coefficients of the steps: n quads for each level, one for each slot.
"""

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
    """Fill `level` of `table` from the level below.

    A move with slot i multiplies by quad ``first + i`` of `quads`.
    """
    levels, starts, sources, slots = lattice
    state, stop = levels[level], levels[level + 1]
    move = starts[state]
    # Without bunching every state has `level` moves. Four states a, b, c, d then go together, so
    # that no multiply-add waits for the one before.
    if starts[stop] - move == level * (stop - state):
        while state + 4 <= stop:
            a = b = c = d = splat_quad(0j)
            for term in range(move, move + level):
                a = _moved(a, table, sources, slots, term, quads, first)
                b = _moved(b, table, sources, slots, term + level, quads, first)
                c = _moved(c, table, sources, slots, term + 2 * level, quads, first)
                d = _moved(d, table, sources, slots, term + 3 * level, quads, first)
            store(table, state, a)
            store(table, state + 1, b)
            store(table, state + 2, c)
            store(table, state + 3, d)
            state += 4
            move += 4 * level
    for i in range(state, stop):
        a = splat_quad(0j)
        for term in range(at(starts, i), at(starts, i + 1)):
            a = _moved(a, table, sources, slots, term, quads, first)
        store(table, i, a)


@helper
def _moved(
    total: Array, table: Array, sources: Array, slots: Array, move: int, quads: Array, first: int
) -> Array:
    """`total` plus the term of one move: its coefficient times the quad that it comes from."""
    coefficient = load_quad(quads, first + at(slots, move))
    return add_product(total, coefficient, load_quad(table, at(sources, move)))


@helper
def _n_states(lattice: Lattice) -> int:
    levels = lattice[0]
    return levels[-1]


@kernel
def new_table(lattice: Lattice) -> Array:
    """A quad for each state, with T = 1 where no photon is placed. The rest is left unset."""
    table = np.empty(4 * _n_states(lattice), np.complex128)
    store(table, 0, splat_quad(1 + 0j))
    return table


@kernel
def _merge_cube(table: Array, quads: Array, n: int) -> None:
    """The whole merge of n single photons, with `table` indexed by the mask: no move is looked up.

    The four masks that differ only in their two lowest bits go together. If the other bits, `high`,
    have m set, they are::

        quad:          a      b      c      d
        lowest bits:   00     01     10     11
        row:           m-1    m      m      m+1
    """
    for high in range(1 << n - 2):
        row_start = bit_count(high) * n
        a, b = splat_quad(0j if high else 1 + 0j), splat_quad(0j)
        c = d = b
        bits = high
        while bits:
            source = 4 * (high ^ (bits & -bits))  # Without the lowest of the bits left.
            slot = row_start + 2 + lowest_bit(bits)
            shared = load_quad(quads, slot)
            a = add_product(a, load_quad(quads, slot - n), load_quad(table, source))
            b = add_product(b, shared, load_quad(table, source + 1))
            c = add_product(c, shared, load_quad(table, source + 2))
            d = add_product(d, load_quad(quads, slot + n), load_quad(table, source + 3))
            bits &= bits - 1
        # The terms of the two lowest bits: a leads to b and c, and those lead to d.
        b = add_product(b, load_quad(quads, row_start), a)
        c = add_product(c, load_quad(quads, row_start + 1), a)
        d = add_product(d, load_quad(quads, row_start + n + 1), b)
        store(table, 4 * high, a)
        store(table, 4 * high + 1, b)
        store(table, 4 * high + 2, c)
        store(table, 4 * high + 3, add_product(d, load_quad(quads, row_start + n), c))


@helper
def _merge_layers(table: Array, lattice: Lattice, quads: Array, n: int, top: int) -> None:
    """Fill the levels 1 to `top` of `table`, each with its own n quads of coefficients."""
    for level in range(top):
        merge_layer(table, lattice, level + 1, quads, level * n)


@helper
def _merge_whole(table: Array, lattice: Lattice, quads: Array, n: int, out: Array) -> None:
    """Merge all n levels, and write as many of the four T[s] as `out` has room for."""
    if n >= 2 and _n_states(lattice) == 1 << n:  # Only single photons have 2^n states.
        _merge_cube(table, quads, n)
    else:
        _merge_layers(table, lattice, quads, n, n)
    for lane in range(min(4, len(out))):
        out[lane] = lane_of(load_quad(table, _n_states(lattice) - 1), lane)


@kernel
def _gather_rows(quads: Array, rows: Array, patterns: Array, first: int) -> int:
    """Fill `quads` for the four patterns from `first` on, and return the photons of a pattern.

    The (q+1)-th photon of output k gets ``rows[k] / √(q + 1)``. Spare lanes repeat the last
    pattern.
    """
    n = rows.shape[1]
    level = 0
    for lane in range(4):
        pattern = patterns[min(first + lane, len(patterns) - 1)]
        level = 0
        for k in range(len(pattern)):
            for q in range(pattern[k]):
                factor = 1 / math.sqrt(q + 1) if q else 1.0
                for slot in range(n):
                    entry = at(rows, k * n + slot)
                    entry = complex(entry.real * factor, entry.imag * factor)
                    put_quad(quads, level * n + slot, lane, entry)
                level += 1
    return level


@helper
def _merge_patterns(
    table: Array, lattice: Lattice, rows: Array, patterns: Array, first: int, quads: Array
) -> int:
    """Merge the four patterns from `first` on into `table`, and return the level reached."""
    top = _gather_rows(quads, rows, patterns, first)
    _merge_layers(table, lattice, quads, rows.shape[1], top)
    return top


@kernel
def pattern_amplitudes(lattice: Lattice, rows: Array, patterns: Array) -> Array:
    """⟨t|U|s⟩ for each pattern t of all n photons."""
    table = new_table(lattice)
    quads = np.empty(4 * rows.shape[1] ** 2, np.complex128)
    out = np.empty(len(patterns), np.complex128)
    for first in range(0, len(patterns), 4):
        _merge_whole(table, lattice, quads, _gather_rows(quads, rows, patterns, first), out[first:])
    return out


@kernel
def stopped_probabilities(lattice: Lattice, rows: Array, patterns: Array, weights: Array) -> Array:
    """Σ_r weights[r]·|T[r]|² for each pattern, which may have fewer photons than the input.

    The merge stops when the pattern's photons run out. `weights` has an entry for each state r of
    that level, for the loss of the other photons s - r. Losing different photons leaves the
    environment in orthogonal states, so probabilities add here. The paper's single line for loss
    (Section V, Eq. (24)) reads as a sum of amplitudes.
    """
    table, levels = new_table(lattice), lattice[0]
    quads = np.empty(4 * rows.shape[1] * len(levels), np.complex128)
    out = np.zeros(len(patterns) + 3)  # With room for the spare lanes of the last quad.
    for first in range(0, len(patterns), 4):
        first_state = levels[_merge_patterns(table, lattice, rows, patterns, first, quads)]
        for i in range(len(weights)):
            _add_squares(out, first, load_quad(table, first_state + i), weights[i])
    return out[: len(patterns)]


@helper
def _add_squares(out: Array, first: int, quad: Array, weight: float) -> None:
    """Add `weight`·|lane|² to the four entries of `out` from `first` on."""
    for lane in range(4):
        amplitude = lane_of(quad, lane)
        out[first + lane] += weight * (amplitude.real**2 + amplitude.imag**2)


@kernel
def sunk_probabilities(
    lattice: Lattice, rows: Array, patterns: Array, sinks: Array, held: Array
) -> Array:
    """For each pattern, Σ |amplitude|² over all the ways in which the other photons reach sinks.

    A *sink* is an output whose count is summed over, such as a mode of the environment. `sinks`,
    of shape (sinks, n), is laid out like `rows`. ``held[i]`` is the number of photons that the
    pattern has already put in sink i: a detector that has clicked holds one, and may take more.

    A way is a list of sinks in ascending order, one for each level after the pattern's. The lists
    are walked depth first, so those that begin alike share their first levels.
    """
    n = rows.shape[1]
    table = new_table(lattice)
    quads = np.empty(4 * n * n, np.complex128)
    out = np.zeros(len(patterns) + 3)
    # For each level: the sink that takes its photon, and how many that sink has taken so far.
    sink, repeat = np.empty(n + 1, np.int64), np.empty(n + 1, np.int64)
    for first in range(0, len(patterns), 4):
        n_detected = _merge_patterns(table, lattice, rows, patterns, first, quads)
        level = n_detected + 1
        sink[n_detected], repeat[n_detected], sink[level] = 0, 0, 0
        while level > n_detected:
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
    """Per(Σ_v z_v·forms[v]) / s! for each row z of `points`, which has shape (points, variables).

    `forms` has shape (variables, kinds, kinds), where photons of one *kind* are identical and share
    an entry of the lattice. `kinds`, of shape (n,), gives the kind of each slot, and the permanent
    is of the n × n matrix with those rows and columns. The steps carry no square roots here.
    """
    n, n_kinds = len(kinds), forms.shape[1]
    table = new_table(lattice)
    z, row = np.empty(4 * len(forms), np.complex128), np.empty(4 * n_kinds, np.complex128)
    quads = np.empty(4 * n * n, np.complex128)
    out = np.empty(len(points), np.complex128)
    for first in range(0, len(points), 4):
        for lane in range(4):
            for variable in range(len(forms)):
                put_quad(z, variable, lane, points[min(first + lane, len(points) - 1), variable])
        for level in range(n):
            for kind in range(n_kinds):
                entry = splat_quad(0j)
                for variable in range(len(forms)):
                    form = splat_quad(forms[variable, kinds[level], kind])
                    entry = add_product(entry, form, load_quad(z, variable))
                store(row, kind, entry)
            for slot in range(n):
                store(quads, level * n + slot, load_quad(row, kinds[slot]))
        _merge_whole(table, lattice, quads, n, out[first:])
    return out
