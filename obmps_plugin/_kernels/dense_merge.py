"""The merge of one large dense matrix, in vector registers.

This is the paper's merge (Section IV, Eq. (15)) with one number T[S] per mask S, as `small_merge`
explains it. It differs from that version in three ways. It forgets old layers. It works on
*quads*, four numbers side by side in the *lanes* of a register (see `vectors`). And it merges from
both ends, which meet in the middle as in the example of Appendix C::

    |          .-------.         .-------.     .-------.         .---------.
    |    {} ---| row 0 |-- ... --|       |--S--|       |-- ... --| row n-1 |--- all
    |          '-------'         '-------'     '-------'         '---------'
    |              |                 |             |                  |
    |          '---------- f[S] ---------'     '--------- g[not S] --------'

    Per = Σ_S f[S] · g[not S]

To fill the lanes, the bits of a mask are split into three groups::

    column:   n-1 ... low+2 | low+1 ... 2 | 1 0
                  high      |     low     | lane

The four masks that differ only in the lane bits share a quad. *Level* m holds the quads that have
m of their high and low bits set. A quad thus spans three layers, and each lane multiplies by the
row that its own layer needs::

    lane bits:   00     01     10     11
    layer:       m      m+1    m+1    m+2
    row:         m-1    m      m      m+1

A level is stored as one *run* of quads for each setting of the high bits, which is also the run's
number. A run lists the settings of the low bits that bring the count to m, in ascending order, and
is padded to a multiple of four quads. With two high and three low bits, level 2 is::

    high bits:  00               | 01               | 10               | 11
    low bits:   011  101  110  . | 001  010  100  . | 001  010  100  . | 000  .  .  .

T[S] needs T[S without j] for each bit j of S, and no step has to gather single numbers:

- for a high bit, it is at the same place of another run of the level before;
- for a low bit, it is in the same run of the level before, at a place that `low_tables` lists;
- for a lane bit, it is in the same quad. Adding these terms *closes* the quad.
"""

import numpy as np

from .._base.types import Array
from .compiling import helper, kernel
from .vectors import (
    add_product,
    at,
    bit_count,
    flip_1,
    flip_2,
    flip_3,
    lane_of,
    lane_sum,
    load_quad,
    lowest_bit,
    put_quad,
    splat_quad,
    store,
)

#: What `low_tables` returns: (lengths, starts, moves, masks).
Tables = tuple[Array, Array, Array, Array]


def low_tables(low: int) -> Tables:
    """The layout of a run, for each number p = 0, ..., `low` of set low bits.

    Returns four arrays:

    - ``lengths[p]`` is C(low, p), the quads of such a run without its padding.
    - ``starts[p]`` is where its part of `moves` begins.
    - `moves` has p records for every four quads a, b, c, d of the run. Each takes one set bit
      from each quad, and gives the place of what is left, in the run of p - 1 bits::

          | place a, place b, place c, place d, bit a, bit b, bit c, bit d |

    - ``masks[p, i]`` is the low bits of quad i.
    """
    by_count = [[m for m in range(1 << low) if m.bit_count() == p] for p in range(low + 1)]
    place = {mask: i for masks in by_count for i, mask in enumerate(masks)}
    mask_table = np.zeros((low + 1, max(map(len, by_count))), np.int64)
    blocks = []
    for p, masks in enumerate(by_count):
        mask_table[p, : len(masks)] = masks
        padded = masks + masks[:1] * (-len(masks) % 4)
        pairs = [[(place[m ^ 1 << j], j) for j in range(low) if m >> j & 1] for m in padded]
        block = np.array(pairs, np.uint16).reshape(len(padded) // 4, 4, p, 2)
        blocks.append(block.transpose(0, 2, 3, 1).ravel())
    lengths = np.array([len(masks) for masks in by_count])
    return lengths, np.cumsum([0, *map(len, blocks)]), np.concatenate(blocks), mask_table


@kernel
def _run_starts(level: int, high: int, lengths: Array) -> Array:
    """The first quad of each run of `level`, for all settings of the `high` high bits."""
    starts = np.empty(1 << high, np.int64)
    end = 0
    for run in range(1 << high):
        starts[run] = end
        n_low = level - bit_count(run)
        if 0 <= n_low < len(lengths):
            end += (lengths[n_low] + 3) & -4  # Rounded up to a multiple of four.
    return starts


@kernel
def _coefficients(matrix: Array, level: int, close: bool) -> Array:
    """The matrix entries that `level` multiplies by, as n + 1 quads.

    Quad j < n - 2 holds column j + 2, with each lane taken from the row of its layer. The last
    three are for `_closed`, and are zero unless `close`.
    """
    n = matrix.shape[1]
    quads = np.zeros(4 * (n + 1), np.complex128)
    if level > 0:
        for j in range(n - 2):
            for lane in range(4):
                put_quad(quads, j, lane, matrix[level - 1 + bit_count(lane), j + 2])
    if close:
        next_row, row_after = matrix[level], matrix[level + 1]
        for j in range(2):
            put_quad(quads, n - 2 + j, 1 << j, next_row[j])
            put_quad(quads, n - 2 + j, 3, row_after[j])
        put_quad(quads, n, 3, next_row[0] * row_after[1] + next_row[1] * row_after[0])
    return quads


@helper
def _closed(quad: Array, coefficients: Array, first: int) -> Array:
    """`quad` plus the terms in which the last one or two rows take lane columns.

    The coefficients begin at quad `first` of `coefficients`. Each flip brings the lanes without
    some columns to the lanes with them::

        flip_1, column 0:   00 -> 01,  10 -> 11
        flip_2, column 1:   00 -> 10,  01 -> 11
        flip_3, both:       00 -> 11
    """
    total = add_product(quad, load_quad(coefficients, first), flip_1(quad))
    total = add_product(total, load_quad(coefficients, first + 1), flip_2(quad))
    return add_product(total, load_quad(coefficients, first + 2), flip_3(quad))


@kernel
def _merge_run(
    out: Array,
    to: int,
    old: Array,
    old_starts: Array,
    high_bits: int,
    n_low: int,
    coefficients: Array,
    tables: Tables,
) -> None:
    """Write one run into `out`, from quad `to` on. Its masks have `n_low` low bits set.

    `old` is the level before, and `old_starts` says where its runs begin. Four quads a, b, c, d
    are summed side by side, so that no multiply-add waits for the one before.
    """
    lengths, move_starts, moves, _ = tables
    low = len(lengths) - 1
    closing = len(coefficients) // 4 - 3
    same_run = old_starts[high_bits]
    move = move_starts[n_low]
    for i in range(0, lengths[n_low], 4):
        a = b = c = d = splat_quad(0j)
        bits_left = high_bits
        while bits_left:
            source = at(old_starts, high_bits ^ (bits_left & -bits_left)) + i
            coefficient = load_quad(coefficients, low + lowest_bit(bits_left))
            a = add_product(a, coefficient, load_quad(old, source))
            b = add_product(b, coefficient, load_quad(old, source + 1))
            c = add_product(c, coefficient, load_quad(old, source + 2))
            d = add_product(d, coefficient, load_quad(old, source + 3))
            bits_left &= bits_left - 1
        for _ in range(n_low):
            a = _low_move(a, old, same_run, coefficients, moves, move)
            b = _low_move(b, old, same_run, coefficients, moves, move + 1)
            c = _low_move(c, old, same_run, coefficients, moves, move + 2)
            d = _low_move(d, old, same_run, coefficients, moves, move + 3)
            move += 8
        store(out, to + i, _closed(a, coefficients, closing))
        store(out, to + i + 1, _closed(b, coefficients, closing))
        store(out, to + i + 2, _closed(c, coefficients, closing))
        store(out, to + i + 3, _closed(d, coefficients, closing))


@helper
def _low_move(
    total: Array, old: Array, same_run: int, coefficients: Array, moves: Array, move: int
) -> Array:
    """`total` plus the term of one low bit. ``moves[move]`` is a place in a record."""
    coefficient = load_quad(coefficients, at(moves, move + 4))
    return add_product(total, coefficient, load_quad(old, same_run + at(moves, move)))


@kernel
def merge_level(
    new: Array, old: Array, matrix: Array, level: int, tables: Tables, start: int, stop: int
) -> None:
    """Fill the runs `start` to `stop` of `level` in `new`, from the level before it in `old`.

    Both are flat complex arrays of quads. `matrix` has n columns and at least `level` + 2 rows, and
    `tables` comes from `low_tables`. Level 0 starts from T[{}] = 1 and does not read `old`.
    """
    lengths = tables[0]
    low = len(lengths) - 1
    high = matrix.shape[1] - 2 - low
    coefficients = _coefficients(matrix, level, True)
    if level == 0:
        new[:16] = 0
        put_quad(new, 0, 0, 1.0)
        store(new, 0, _closed(load_quad(new, 0), coefficients, low + high))
        return
    sources, targets = (_run_starts(level - 1, high, lengths), _run_starts(level, high, lengths))
    for run in range(start, stop):
        n_low = level - bit_count(run)
        if 0 <= n_low <= low:
            _merge_run(new, targets[run], old, sources, run, n_low, coefficients, tables)


@kernel
def meet(
    ahead: Array, behind: Array, matrix: Array, level: int, tables: Tables, start: int, stop: int
) -> complex:
    """The part of Per = Σ f[S]·g[not S] that comes from the runs `start` to `stop` of `level`.

    f is merged from the first rows of the square `matrix`, and g from its last rows, backwards.
    `ahead` is level `level` - 1 of f, and `behind` is level n - 3 - `level` of g. The two middle
    levels, which are the largest, are made a run at a time and never stored.

    A level spans three layers, so the cut is not at one fixed row. Each term of the permanent is
    cut just before the row that takes its (`level` + 1)-th high or low column.
    """
    lengths = tables[0]
    low = len(lengths) - 1
    high = matrix.shape[1] - 2 - low
    g_level = low + high - level
    # Lane columns placed right at the meeting point must count once, so only one side closes.
    forward = _coefficients(matrix, level, True)
    backward = _coefficients(matrix[::-1].copy(), g_level, False)
    f_starts = _run_starts(level - 1, high, lengths)
    g_starts = _run_starts(g_level - 1, high, lengths)
    f = np.empty(4 * lengths[low // 2] + 16, np.complex128)
    g = np.empty_like(f)
    total = splat_quad(0j)
    for run in range(start, stop):
        n_low = level - bit_count(run)
        if 0 <= n_low <= low:
            _merge_run(f, 0, ahead, f_starts, run, n_low, forward, tables)
            _merge_run(g, 0, behind, g_starts, (1 << high) - 1 - run, low - n_low, backward, tables)
            part = splat_quad(0j)
            last = lengths[n_low] - 1
            # Complements come in the opposite order, both along a run and across the lanes.
            for i in range(last + 1):
                part = part + load_quad(f, i) * flip_3(load_quad(g, last - i))
            total = total + part
    return lane_sum(total)


@kernel
def weigh_layer(
    quads: Array, level: int, layer: int, weights: Array, tables: Tables, start: int, stop: int
) -> float:
    """Σ |T[S]|²·Π_{j not in S} weights[j], over the masks S with `layer` bits in some runs.

    `quads` holds `level`, of which the runs `start` to `stop` are read. A layer is spread over
    three levels, so the caller adds three such sums. `weights` has shape (n,). With the chance of
    losing photon j as its weight, this adds up the ways of losing the photons outside S.
    """
    lengths, _, _, masks = tables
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
    n_runs = 1 << n - 1 - len(tables[0])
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
