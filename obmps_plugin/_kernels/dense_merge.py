"""The merge of one large dense matrix, in vector registers.

This is the paper's merge (Section IV, Eq. (15)) with one number T[S] per mask S, as `small_merge`
explains it. It differs from that version in two ways. It forgets old layers. And it works on
*quads*, four numbers side by side in the *lanes* of a register (see `vectors`).

To fill the lanes, a mask's bits are split into groups. `low` counts the middle and inner bits::

    column:   n-1 ... low+2 | low+1 ... 6 | 5 4 3 2 | 1 0
                  high      |   middle    |  inner  | lane
                            '--------- low ---------'

The four masks that differ only in the lane bits share a quad. *Level* m holds the quads that have
m of their high and low bits set. A quad thus spans three layers, and each lane multiplies by the
row that its own layer needs::

    lane bits:   00     01     10     11
    layer:       m      m+1    m+1    m+2
    row:         m-1    m      m      m+1

A level is stored as one *run* of quads for each setting of the high bits, which is also the run's
number. A run lists the settings of the low bits that bring the count to m. It has a *section* for
each number of set inner bits, and in it a *strip* (see `strips`) for each setting of the middle
bits, in ascending order. With two middle bits, a run of two set low bits is::

    middle bits:  11   | 01                    10                  | 00
    inner bits:   0000 | 0001 0010 0100 1000   0001 0010 0100 1000 | 0011 0101 0110 1001 1010 1100

T[S] needs T[S without j] for each bit j of S, and no step has to gather single numbers:

- for a high bit, it is at the same place of another run of the level before;
- for a middle bit, it is in the same run of the level before, in a strip that `low_tables` lists;
- for an inner bit, it is there too, in the strip of the same middle bits in the section before;
- for a lane bit, it is in the same quad. Adding these terms *closes* the quad.
"""

import math
from typing import Any

import numpy as np

from .._base.types import Array
from .compiling import helper, kernel, lean_helper
from .strips import (
    INNER,
    STRIPS,
    add_inner,
    add_strip,
    empty_strip,
    fetch_ahead,
    quads_of,
    shape_of,
)
from .vectors import (
    add_product,
    at,
    bit_count,
    flip_1,
    flip_2,
    flip_3,
    lane_of,
    load_quad,
    lowest_bit,
    put_quad,
    store,
)

#: What `low_tables` returns: (lengths, sections, starts, moves, masks).
Tables = tuple[Array, Array, Array, Array, Array]


def low_tables(low: int) -> Tables:
    """The layout of a run, for each number p = 0, ..., `low` of set low bits.

    Returns five arrays:

    - ``lengths[p]`` is C(low, p), the quads of such a run.
    - ``sections[p, i]`` is where its section of i inner bits begins. The last entry is its end.
    - ``starts[q]`` is where the part of `moves` begins for the strips of q middle bits.
    - `moves` has q pairs for each such strip. A pair takes one middle bit away. It gives the number
      of the strip that is left, within its section, and the bit's place among the low ones.
    - ``masks[p, i]`` is the low bits of quad i.
    """
    middle = low - INNER
    by_count = [[m for m in range(1 << middle) if m.bit_count() == q] for q in range(middle + 1)]
    number = {mask: i for masks in by_count for i, mask in enumerate(masks)}
    moves = [
        [(number[m ^ 1 << j], INNER + j) for m in masks for j in range(middle) if m >> j & 1]
        for masks in by_count
    ]
    sections = np.zeros((low + 1, INNER + 2), np.int64)
    mask_table = np.zeros((low + 1, math.comb(low, low // 2)), np.int64)
    for p in range(low + 1):
        for i, strip in enumerate(STRIPS):
            middles = np.array(by_count[p - i] if 0 <= p - i <= middle else [], np.int64)
            sections[p, i + 1] = sections[p, i] + len(middles) * len(strip)
            masks = middles[:, None] << INNER | strip
            mask_table[p, sections[p, i] : sections[p, i + 1]] = masks.ravel()
    starts = 2 * np.cumsum([0, *map(len, moves)])
    flat = np.array([entry for pairs in moves for pair in pairs for entry in pair], np.uint16)
    return sections[:, -1].copy(), sections, starts, flat, mask_table


@kernel
def _run_starts(level: int, high: int, lengths: Array) -> Array:
    """The first quad of each run of `level`, for all settings of the `high` high bits."""
    starts = np.empty(1 << high, np.int64)
    end = 0
    for run in range(1 << high):
        starts[run] = end
        n_low = level - bit_count(run)
        if 0 <= n_low < len(lengths):
            end += lengths[n_low]
    return starts


@kernel
def _coefficients(matrix: Array, level: int) -> Array:
    """The matrix entries that `level` multiplies by, as n + 1 quads.

    Quad j < n - 2 holds column j + 2, with each lane taken from the row of its layer. The last
    three are for `_closed`.
    """
    n = matrix.shape[1]
    quads = np.zeros(4 * (n + 1), np.complex128)
    if level > 0:
        for j in range(n - 2):
            for lane in range(4):
                put_quad(quads, j, lane, matrix[level - 1 + bit_count(lane), j + 2])
    next_row, row_after = matrix[level], matrix[level + 1]
    for j in range(2):
        put_quad(quads, n - 2 + j, 1 << j, next_row[j])
        put_quad(quads, n - 2 + j, 3, row_after[j])
    put_quad(quads, n, 3, next_row[0] * row_after[1] + next_row[1] * row_after[0])
    return quads


@helper
def _last_three(coefficients: Array) -> tuple:
    n = len(coefficients) // 4
    return (
        load_quad(coefficients, n - 3),
        load_quad(coefficients, n - 2),
        load_quad(coefficients, n - 1),
    )


@helper
def _closed(quad: Array, factors: tuple) -> Array:
    """`quad` plus the terms in which the last one or two rows take lane columns.

    The `factors` are the `_last_three` coefficients. Each flip brings the lanes without some
    columns to the lanes with them::

        flip_1, column 0:   00 -> 01,  10 -> 11
        flip_2, column 1:   00 -> 10,  01 -> 11
        flip_3, both:       00 -> 11
    """
    total = add_product(quad, factors[0], flip_1(quad))
    total = add_product(total, factors[1], flip_2(quad))
    return add_product(total, factors[2], flip_3(quad))


@lean_helper
def _merge_section(empty: Any, run: tuple) -> None:
    """Write the strips of one `run` that are like `empty`.

    The run goes into `out` from quad `to` on, and its masks have `n_low` low bits set. `old` is the
    level before, and `old_starts` says where its runs begin.
    """
    out, to, old, old_starts, high_bits, n_low, coefficients, tables = run
    lengths, sections, move_starts, moves, _ = tables
    n_inner, size, size_before = shape_of(empty)
    first, end = sections[n_low, n_inner], sections[n_low, n_inner + 1]
    if first == end:
        return
    low, closing = len(lengths) - 1, _last_three(coefficients)
    # In the level before, the sections that lack a middle bit, and an inner one. An index of -1
    # comes with no such bit to take away, so that place is never read.
    fewer_middle = old_starts[high_bits] + sections[n_low - 1, n_inner]
    fewer_inner = old_starts[high_bits] + sections[n_low - 1, n_inner - 1]
    move = move_starts[n_low - n_inner]
    for place in range(first, end, size):
        strip, bits_left = empty, high_bits
        while bits_left:
            source = at(old_starts, high_bits ^ (bits_left & -bits_left)) + place
            fetch_ahead(strip, old, source)
            strip = add_strip(strip, coefficients, low + lowest_bit(bits_left), old, source)
            bits_left &= bits_left - 1
        for _ in range(n_low - n_inner):
            source = fewer_middle + size * at(moves, move)
            strip = add_strip(strip, coefficients, at(moves, move + 1), old, source)
            move += 2
        quads = quads_of(add_inner(strip, coefficients, old, fewer_inner))
        fewer_inner += size_before
        for i in range(size):
            store(out, to + place + i, _closed(quads[i], closing))


@kernel
def merge_level(
    new: Array, old: Array, matrix: Array, level: int, tables: Tables, start: int, stop: int
) -> None:
    """Fill the runs `start` to `stop` of `level` in `new`, from the level before it in `old`.

    Both are flat complex arrays of quads. `matrix` has n columns and at least `level` + 2 rows, and
    `tables` comes from `low_tables`. Level 0 starts from T[{}] = 1 and does not read `old`.

    The runs are made from the last to the first. So `new` may overlap `old`, if each run begins
    past the end of the same run of `old`, and the calls too go from the last runs to the first.
    """
    lengths = tables[0]
    low = len(lengths) - 1
    high = matrix.shape[1] - 2 - low
    coefficients = _coefficients(matrix, level)
    if level == 0:
        new[:4] = 0
        put_quad(new, 0, 0, 1.0)
        store(new, 0, _closed(load_quad(new, 0), _last_three(coefficients)))
        return
    sources, targets = (_run_starts(level - 1, high, lengths), _run_starts(level, high, lengths))
    for run in range(stop - 1, start - 1, -1):
        n_low = level - bit_count(run)
        if 0 <= n_low <= low:
            whole_run = new, targets[run], old, sources, run, n_low, coefficients, tables
            _merge_section(empty_strip(0), whole_run)
            _merge_section(empty_strip(1), whole_run)
            _merge_section(empty_strip(2), whole_run)
            _merge_section(empty_strip(3), whole_run)
            _merge_section(empty_strip(4), whole_run)


@kernel
def weigh_layer(
    quads: Array, level: int, layer: int, weights: Array, tables: Tables, start: int, stop: int
) -> float:
    """Σ |T[S]|²·Π_{j not in S} weights[j], over the masks S with `layer` bits in some runs.

    `quads` holds `level`, of which the runs `start` to `stop` are read. A layer is spread over
    three levels, so the caller adds three such sums. `weights` has shape (n,). With the chance of
    losing photon j as its weight, this adds up the ways of losing the photons outside S.
    """
    lengths, _, _, _, masks = tables
    low = len(lengths) - 1
    high = len(weights) - 2 - low
    starts = _run_starts(level, high, lengths)
    lane_weights = _absent_products(weights[:2])
    for lane in range(4):
        if level + bit_count(lane) != layer:
            lane_weights[lane] = 0
    lows, highs = (_absent_products(weights[2 : 2 + low]), _absent_products(weights[2 + low :]))
    total = 0.0
    for run in range(start, stop):
        n_low = level - bit_count(run)
        if 0 <= n_low <= low:
            part = 0.0
            for i in range(lengths[n_low]):
                quad, weight = load_quad(quads, starts[run] + i), 0.0
                for lane in range(4):
                    amplitude = lane_of(quad, lane)
                    weight += lane_weights[lane] * (amplitude.real**2 + amplitude.imag**2)
                part += weight * lows[masks[n_low, i]]
            total += part * highs[run]
    return total


@kernel
def whole_stopped(matrix: Array, layer: int, weights: Array, tables: Tables, room: int) -> float:
    """The sum of `weigh_layer` over all of `layer`, for a job too small to cut into chunks.

    `matrix` has shape (layer + 2, n): the rows to merge, then two of zeros for the lanes that run
    ahead. `room` is the number of quads in the largest level on the way.
    """
    n = matrix.shape[1]
    lengths = tables[0]
    low = len(lengths) - 1
    n_runs = 1 << n - 2 - low
    new, old = np.empty(4 * room, np.complex128), np.empty(4 * room, np.complex128)
    total = 0.0
    for level in range(min(layer, n - 2) + 1):
        merge_level(new, old, matrix, level, tables, np.int64(0), n_runs)
        if level >= layer - 2:
            total += weigh_layer(new, level, layer, weights, tables, np.int64(0), n_runs)
        new, old = old, new
    return total


@kernel
def _absent_products(weights: Array) -> Array:
    """For each mask, the product of ``weights[j]`` over the bits j that it lacks."""
    products = np.ones(1 << len(weights))
    for mask in range(len(products) - 2, -1, -1):
        j = lowest_bit(~mask)
        products[mask] = products[mask | 1 << j] * weights[j]
    return products
