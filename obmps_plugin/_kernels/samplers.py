"""Clifford and Clifford's sampler: shuffle the photons, then draw their outputs one at a time.

The k-th output has the weight |Σ_j U[i, j]·minor_j|², where minor j is the permanent of the rows
drawn so far and the first k photons without photon j.
"""

import math

import numpy as np

from .._base.types import Array
from .compiling import helper, kernel
from .glynn import outer_sums, split_rows, tables
from .lattice import Lattice
from .vectors import WIDE, add_product, at, lane_sum, load_wide, splat_wide, store


@kernel
def glynn_minors(matrix: Array, counts: Array, start: int, stop: int) -> Array:
    """`glynn_sum` with each column left out in turn, from running products in both directions."""
    n = matrix.shape[1]
    outer = split_rows(counts)[0]
    lanes, middle = tables(matrix, counts, outer)
    sums = np.empty(n + 1, np.complex128)
    # Per column: the minor, the column sum, and the product of the sums before it.
    work = np.empty(3 * n * WIDE, np.complex128)
    for j in range(n):
        store(work, 3 * j, splat_wide(0j))
    for setting in range(start, stop):
        outer_sums(sums, matrix, counts, outer, setting)
        for first in range(0, len(lanes) // WIDE, n + 1):
            for row in range(0, middle.size, n + 1):
                product = splat_wide(at(middle, row + n) * sums[n]) * load_wide(lanes, first + n)
                for j in range(n):
                    factor = load_wide(lanes, first + j) + splat_wide(
                        at(middle, row + j) + at(sums, j)
                    )
                    store(work, 3 * j + 1, factor)
                    store(work, 3 * j + 2, product)
                    product = product * factor
                product = splat_wide(1 + 0j)
                for j in range(n - 1, -1, -1):
                    minor = add_product(load_wide(work, 3 * j), load_wide(work, 3 * j + 2), product)
                    store(work, 3 * j, minor)
                    product = product * load_wide(work, 3 * j + 1)
    for j in range(n):
        sums[j] = lane_sum(load_wide(work, 3 * j))
    return sums[:n]


@kernel
def draw_row(columns: Array, chosen: Array, minors: Array, uniform: float, work: Array) -> int:
    """Draw i with the weight |Σ_j minors[j]·columns[chosen[j], i]|². `work` fits a column."""
    largest = 0.0
    for j in range(len(chosen)):
        largest = max(largest, abs(minors[j].real) + abs(minors[j].imag))
    work[:] = 0
    for j in range(len(chosen)):
        minor, first = minors[j] * (1 / largest), chosen[j] * len(work)
        for i in range(len(work)):
            work[i] += minor * at(columns, first + i)
    total = 0.0
    for x in work:
        total += x.real**2 + x.imag**2
    if not 0 < total < math.inf:
        raise FloatingPointError("A sampler's weights left the range of a float")
    target, row = uniform * total, 0
    for i in range(len(work)):
        weight = work[i].real ** 2 + work[i].imag ** 2
        if weight > 0:
            row = i
            target -= weight
            if target < 0:
                break
    return row


@helper
def _shuffled(photons: Array, counts: Array, uniforms: Array) -> int:
    """List the source of each photon, in random order, and return how many there are."""
    n = 0
    for source in range(len(counts)):
        for _ in range(counts[source]):
            place = int(uniforms[n] * (n + 1))
            photons[n] = photons[place]
            photons[place] = source
            n += 1
    return n


@kernel
def glynn_shots(columns: Array, counts: Array, uniforms: Array, targets: Array, out: Array) -> None:
    """Add one sample per row of `counts` to `out`, where row i of the isometry is ``targets[i]``.

    `columns` is the transposed isometry. `uniforms` has two numbers per shot and photon.
    """
    most = uniforms.shape[2]
    photons, work = np.zeros(most, np.int64), np.empty(columns.shape[1], np.complex128)
    rows, repeats = np.empty(most, np.int64), np.empty(most, np.int64)
    for shot in range(len(counts)):
        distinct = 0
        for k in range(1, _shuffled(photons, counts[shot], uniforms[shot, 0]) + 1):
            if k == 1:
                minors = np.ones(1, np.complex128)
            else:
                matrix = np.empty((distinct, k), np.complex128)
                for i in range(distinct):
                    radius = math.sqrt(repeats[i])
                    for j in range(k):
                        matrix[i, j] = columns[photons[j], rows[i]] * radius
                settings = int(split_rows(repeats[:distinct])[1])
                minors = glynn_minors(matrix, repeats[:distinct], 0, settings)
            row = draw_row(columns, photons[:k], minors, uniforms[shot, 1, k - 1], work)
            out[shot, targets[row]] += 1
            distinct = _record(rows, repeats, distinct, row)


@helper
def _record(rows: Array, repeats: Array, distinct: int, row: int) -> int:
    """Count `row` once more, keeping the list sorted by repeats. Returns the list's new length."""
    i = 0
    while i < distinct and rows[i] != row:
        i += 1
    if i == distinct:
        for i in range(distinct, 0, -1):
            rows[i], repeats[i] = rows[i - 1], repeats[i - 1]
        rows[0], repeats[0] = row, 1
        return distinct + 1
    count = repeats[i] + 1
    while i + 1 < distinct and repeats[i + 1] < count:
        rows[i], repeats[i] = rows[i + 1], repeats[i + 1]
        i += 1
    rows[i], repeats[i] = row, count
    return distinct


@kernel
def merge_shots(
    columns: Array,
    counts: Array,
    uniforms: Array,
    targets: Array,
    out: Array,
    lattice: Lattice,
    entries: Array,
    roots: Array,
    raised: Array,
) -> None:
    """`glynn_shots` for bunched inputs: one merge table, grown a row at a time, holds the minors.

    Slot i of the lattice is a photon of source ``entries[i]`` with the factor ``roots[i]``, and
    ``raised[state, source]`` is the state with one more photon.
    """
    levels, starts, sources, slots = lattice
    photons, work = np.zeros(uniforms.shape[2], np.int64), np.empty(columns.shape[1], np.complex128)
    table, minors = np.ones(levels[-1], np.complex128), np.empty(len(columns), np.complex128)
    chosen, u = np.empty(len(columns), np.int64), np.empty(len(columns), np.complex128)
    for shot in range(len(counts)):
        state, scale = 0, 1.0
        for k in range(1, _shuffled(photons, counts[shot], uniforms[shot, 0]) + 1):
            state = raised[state, photons[k - 1]]
            n = starts[state + 1] - starts[state]
            for j in range(n):
                e = starts[state] + j
                chosen[j], minors[j] = entries[slots[e]], roots[slots[e]] * table[sources[e]]
            row = draw_row(columns, chosen[:n], minors, uniforms[shot, 1, k - 1], work)
            out[shot, targets[row]] += 1
            for j in range(len(u)):
                u[j] = columns[j, row] * scale
            largest = 0.0
            for i in range(levels[k], levels[k + 1]):
                total = 0j
                for e in range(at(starts, i), at(starts, i + 1)):
                    slot = at(slots, e)
                    total += at(u, at(entries, slot)) * at(roots, slot) * at(table, at(sources, e))
                table[i] = total
                largest = max(largest, abs(total.real) + abs(total.imag))
            scale = 1 / largest
