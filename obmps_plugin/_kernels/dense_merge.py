"""The vector merge of a dense matrix: one number per mask, and only two layers alive.

The bits of a mask fall in three groups::

    column:   n-1 ... low+2 | low+1 ... 2 | 1 0
                  high      |     low     | lane

The four settings of the lane bits share one quad, and a *level* holds the quads whose other bits
number m. Its lanes thus belong to the layers m, m+1, m+1 and m+2, and each lane multiplies by the
row of its own layer, so no step gathers single numbers.

A level has one *run* of quads per setting of the high bits, in order of the low bits. Taking a high
bit away leads to the same place in another run. Taking a low bit away leads to another place in
the same run, which a small table gives. Runs are padded to a multiple of four quads.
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
    """For each count p of low bits: the run's length, its start in `moves`, and its masks.

    For every four quads of a run, `moves` holds p records of eight entries: the four places that
    they come from, and the four bits that they take.
    """
    by_count = [[m for m in range(1 << low) if m.bit_count() == p] for p in range(low + 1)]
    place = {mask: i for masks in by_count for i, mask in enumerate(masks)}
    padded = np.zeros((low + 1, max(map(len, by_count))), np.int64)
    blocks = []
    for p, masks in enumerate(by_count):
        padded[p, : len(masks)] = masks
        filled = masks + masks[:1] * (-len(masks) % 4)
        pairs = [[(place[m ^ 1 << j], j) for j in range(low) if m >> j & 1] for m in filled]
        block = np.array(pairs, np.uint16).reshape(len(filled) // 4, 4, p, 2)
        blocks.append(block.transpose(0, 2, 3, 1).ravel())
    lengths = np.array([len(masks) for masks in by_count])
    return lengths, np.cumsum([0, *map(len, blocks)]), np.concatenate(blocks), padded


@kernel
def _run_starts(level: int, high: int, lengths: Array) -> Array:
    starts = np.empty(1 << high, np.int64)
    end = 0
    for h in range(1 << high):
        starts[h] = end
        p = level - bit_count(h)
        if 0 <= p < len(lengths):
            end += (lengths[p] + 3) & -4
    return starts


@kernel
def _coefficients(matrix: Array, level: int, close: bool) -> Array:
    """A quad per low and high column, then three that place the lane columns if `close`."""
    n = matrix.shape[1]
    quads = np.zeros(4 * (n + 1), np.complex128)
    if level > 0:
        for j in range(n - 2):
            for lane in range(4):
                put_quad(quads, j, lane, matrix[level - 1 + bit_count(lane), j + 2])
    if close:
        first, second = matrix[level], matrix[level + 1]
        for j in range(2):
            put_quad(quads, n - 2 + j, 1 << j, first[j])
            put_quad(quads, n - 2 + j, 3, second[j])
        put_quad(quads, n, 3, first[0] * second[1] + first[1] * second[0])
    return quads


@helper
def _closed(x: Array, quads: Array, first: int) -> Array:
    y = add_product(x, load_quad(quads, first), flip_1(x))
    y = add_product(y, load_quad(quads, first + 1), flip_2(x))
    return add_product(y, load_quad(quads, first + 2), flip_3(x))


@kernel
def _merge_run(
    out: Array, to: int, old: Array, starts: Array, h: int, p: int, quads: Array, tables: Tables
) -> None:
    """Write the run with high bits `h` and `p` low bits at quad `to` of `out`."""
    lengths, move_starts, moves, _ = tables
    low = len(lengths) - 1
    closing = len(quads) // 4 - 3
    own = starts[h]
    move = move_starts[p]
    for i in range(0, lengths[p], 4):
        a = b = c = d = splat_quad(0j)
        rest = h
        while rest:
            source = at(starts, h ^ (rest & -rest)) + i
            u = load_quad(quads, low + lowest_bit(rest))
            a = add_product(a, u, load_quad(old, source))
            b = add_product(b, u, load_quad(old, source + 1))
            c = add_product(c, u, load_quad(old, source + 2))
            d = add_product(d, u, load_quad(old, source + 3))
            rest &= rest - 1
        for _ in range(p):
            a = _low_move(a, old, own, quads, moves, move)
            b = _low_move(b, old, own, quads, moves, move + 1)
            c = _low_move(c, old, own, quads, moves, move + 2)
            d = _low_move(d, old, own, quads, moves, move + 3)
            move += 8
        store(out, to + i, _closed(a, quads, closing))
        store(out, to + i + 1, _closed(b, quads, closing))
        store(out, to + i + 2, _closed(c, quads, closing))
        store(out, to + i + 3, _closed(d, quads, closing))


@helper
def _low_move(x: Array, old: Array, own: int, quads: Array, moves: Array, move: int) -> Array:
    u = load_quad(quads, at(moves, move + 4))
    return add_product(x, u, load_quad(old, own + at(moves, move)))


@kernel
def merge_level(
    new: Array, old: Array, matrix: Array, level: int, tables: Tables, start: int, stop: int
) -> None:
    """Fill the runs `start` to `stop` of `level` from the level before it."""
    lengths = tables[0]
    low = len(lengths) - 1
    high = matrix.shape[1] - 2 - low
    quads = _coefficients(matrix, level, True)
    if level == 0:
        new[:16] = 0
        put_quad(new, 0, 0, 1.0)
        store(new, 0, _closed(load_quad(new, 0), quads, low + high))
        return
    sources, targets = _run_starts(level - 1, high, lengths), _run_starts(level, high, lengths)
    for h in range(start, stop):
        p = level - bit_count(h)
        if 0 <= p <= low:
            _merge_run(new, targets[h], old, sources, h, p, quads, tables)


@kernel
def meet(
    ahead: Array, behind: Array, matrix: Array, level: int, tables: Tables, start: int, stop: int
) -> complex:
    """Σ f[S]·g[not S] over some runs of `level`, made on the fly from the levels before.

    `ahead` comes from the first rows of `matrix`, and `behind` from its last rows, backwards.
    """
    lengths = tables[0]
    low = len(lengths) - 1
    high = matrix.shape[1] - 2 - low
    other = low + high - level
    # Lane columns placed right at the meeting point must count once, so only one side closes.
    forward = _coefficients(matrix, level, True)
    backward = _coefficients(matrix[::-1].copy(), other, False)
    f_starts = _run_starts(level - 1, high, lengths)
    g_starts = _run_starts(other - 1, high, lengths)
    f = np.empty(4 * lengths[low // 2] + 16, np.complex128)
    g = np.empty_like(f)
    total = splat_quad(0j)
    for h in range(start, stop):
        p = level - bit_count(h)
        if 0 <= p <= low:
            _merge_run(f, 0, ahead, f_starts, h, p, forward, tables)
            _merge_run(g, 0, behind, g_starts, (1 << high) - 1 - h, low - p, backward, tables)
            part = splat_quad(0j)
            last = lengths[p] - 1
            for i in range(last + 1):  # Complements come in the opposite order.
                part = part + load_quad(f, i) * flip_3(load_quad(g, last - i))
            total = total + part
    return lane_sum(total)


@kernel
def weigh_layer(
    quads: Array, level: int, layer: int, weights: Array, tables: Tables, start: int, stop: int
) -> float:
    """Σ |T[S]|²·Π weights[j not in S], over the masks of `layer` in some runs of `level`."""
    lengths, _, _, masks = tables
    low = len(lengths) - 1
    high = len(weights) - 2 - low
    starts = _run_starts(level, high, lengths)
    lanes = _absent_products(weights[:2])
    for lane in range(4):
        if level + bit_count(lane) != layer:
            lanes[lane] = 0
    lows, highs = _absent_products(weights[2 : 2 + low]), _absent_products(weights[2 + low :])
    total = 0.0
    for h in range(start, stop):
        p = level - bit_count(h)
        if 0 <= p <= low:
            part = 0.0
            for i in range(lengths[p]):
                quad, weight = load_quad(quads, starts[h] + i), 0.0
                for lane in range(4):
                    x = lane_of(quad, lane)
                    weight += lanes[lane] * (x.real**2 + x.imag**2)
                part += weight * lows[masks[p, i]]
            total += part * highs[h]
    return total


@kernel
def whole_stopped(matrix: Array, layer: int, weights: Array, tables: Tables, room: int) -> float:
    """`merge_level` and `weigh_layer` in one call, for a job too small to cut into chunks."""
    n = matrix.shape[1]
    runs = 1 << n - 1 - len(tables[0])
    new, old = np.empty(4 * room, np.complex128), np.empty(4 * room, np.complex128)
    total = 0.0
    for level in range(min(layer, n - 2) + 1):
        merge_level(new, old, matrix, level, tables, np.int64(0), runs)
        if level >= layer - 2:
            total += weigh_layer(new, level, layer, weights, tables, np.int64(0), runs)
        new, old = old, new
    return total


@kernel
def _absent_products(weights: Array) -> Array:
    products = np.ones(1 << len(weights))
    for mask in range(len(products) - 2, -1, -1):
        j = lowest_bit(~mask)
        products[mask] = products[mask | 1 << j] * weights[j]
    return products
