"""Clifford and Clifford's sampler: shuffle the photons, then draw their outputs one at a time.

Suppose that the outputs of k - 1 photons have been drawn. Let *minor* j be the permanent of those
k - 1 rows of U and the columns of the first k photons, without that of photon j. The k-th output
is then mode i with a probability proportional to::

    |Σ_j U[i, j] · minor_j|².

U must be an *isometry*, a matrix with orthonormal columns, so loss is a set of further rows. The
two samplers differ in how they get the minors, and share these arguments:

- `columns`, of shape (sources, rows), is the transpose of U.
- `counts`, of shape (shots, sources), has the input of each shot.
- `uniforms`, of shape (shots, 2, most photons), has random numbers in [0, 1). ``[shot, 0]``
  shuffles the photons, and ``[shot, 1]`` draws their outputs.
- `out` has a row of counts for each shot. A photon in row i of U adds 1 in column ``targets[i]``.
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
    """`glynn.glynn_sum` for the complex `matrix` without column j, for each of its n columns.

    `counts` adds up to n - 1. A term of minor j is the product of the column sums before j, times
    that of those after j. One pass in each direction gives these for every j, so all n minors
    cost only a few permanents.
    """
    n = matrix.shape[1]
    outer = split_rows(counts)[0]
    lanes, middle = tables(matrix, counts, outer)
    sums = np.empty(n + 1, np.complex128)
    # Three wide blocks for each column j:
    #   3j: the minor so far | 3j + 1: the column sum | 3j + 2: Π z times the sums before j
    work = np.empty(3 * n * WIDE, np.complex128)
    for j in range(n):
        store(work, 3 * j, splat_wide(0j))
    for setting in range(start, stop):
        outer_sums(sums, matrix, counts, outer, setting)
        for first in range(0, len(lanes) // WIDE, n + 1):
            for row in range(0, middle.size, n + 1):
                product = splat_wide(at(middle, row + n) * sums[n]) * load_wide(lanes, first + n)
                for j in range(n):
                    in_all_lanes = splat_wide(at(middle, row + j) + at(sums, j))
                    factor = load_wide(lanes, first + j) + in_all_lanes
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
    """Draw a row i with a probability proportional to |Σ_j minors[j]·columns[chosen[j], i]|².

    ``chosen[j]`` is the source that minor j leaves out. `uniform` is a random number in [0, 1),
    and `work` is complex work space of shape (rows,).
    """
    largest = 0.0
    for j in range(len(chosen)):
        largest = max(largest, abs(minors[j].real) + abs(minors[j].imag))
    work[:] = 0
    for j in range(len(chosen)):
        minor, first = minors[j] * (1 / largest), chosen[j] * len(work)
        for i in range(len(work)):
            work[i] += minor * at(columns, first + i)
    total = 0.0
    for amplitude in work:
        total += amplitude.real**2 + amplitude.imag**2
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
def shuffled(photons: Array, counts: Array, uniforms: Array) -> int:
    """Fill `photons` with the source of each photon, in random order, and return their number.

    This is Fisher and Yates's shuffle: each new photon swaps with a random place up to its own.
    """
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
    """Add one sample for each row of `counts` to `out`, with minors from Glynn's formula."""
    most_photons = uniforms.shape[2]
    photons, work = np.zeros(most_photons, np.int64), np.empty(columns.shape[1], np.complex128)
    # The distinct rows drawn so far and how often, sorted by that count as Glynn's sum needs.
    rows, repeats = np.empty(most_photons, np.int64), np.empty(most_photons, np.int64)
    for shot in range(len(counts)):
        n_distinct = 0
        for k in range(1, shuffled(photons, counts[shot], uniforms[shot, 0]) + 1):
            if k == 1:
                minors = np.ones(1, np.complex128)
            else:
                matrix = np.empty((n_distinct, k), np.complex128)
                for i in range(n_distinct):
                    # Scaling a row scales all minors alike, and this scale cancels less.
                    radius = math.sqrt(repeats[i])
                    for j in range(k):
                        matrix[i, j] = columns[photons[j], rows[i]] * radius
                settings = int(split_rows(repeats[:n_distinct])[1])
                minors = glynn_minors(matrix, repeats[:n_distinct], 0, settings)
            row = draw_row(columns, photons[:k], minors, uniforms[shot, 1, k - 1], work)
            out[shot, targets[row]] += 1
            n_distinct = _record(rows, repeats, n_distinct, row)


@helper
def _record(rows: Array, repeats: Array, distinct: int, row: int) -> int:
    """Count `row` once more in the first `distinct` entries of `rows` and `repeats`.

    They stay in ascending order of `repeats`. Returns their new number.
    """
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
    """Add one sample for each row of `counts` to `out`, with minors from a merge.

    This suits bunched inputs, whose `lattice` is small. Each drawn row is merged into one table T,
    as in `batch_merge`. If the first k photons make up the state r, the minors of the r_j photons
    of source j add up to √r_j·T[r - e_j], up to a factor that all sources share.

    A slot that raises source j to r_j has ``entries[slot]`` = j and ``roots[slot]`` = √r_j.
    ``raised[state, j]`` is the state with one more photon of source j.
    """
    levels, starts, sources, slots = lattice
    photons, work = np.zeros(uniforms.shape[2], np.int64), np.empty(columns.shape[1], np.complex128)
    table, minors = np.ones(levels[-1], np.complex128), np.empty(len(columns), np.complex128)
    chosen, drawn_row = np.empty(len(columns), np.int64), np.empty(len(columns), np.complex128)
    for shot in range(len(counts)):
        state, scale = 0, 1.0
        for k in range(1, shuffled(photons, counts[shot], uniforms[shot, 0]) + 1):
            state = raised[state, photons[k - 1]]
            n_moves = starts[state + 1] - starts[state]
            for j in range(n_moves):
                move = starts[state] + j
                chosen[j] = entries[slots[move]]
                minors[j] = roots[slots[move]] * table[sources[move]]
            row = draw_row(columns, chosen[:n_moves], minors, uniforms[shot, 1, k - 1], work)
            out[shot, targets[row]] += 1
            # Merge the drawn row into level k. `scale` keeps the levels within a float's range.
            for j in range(len(drawn_row)):
                drawn_row[j] = columns[j, row] * scale
            largest = 0.0
            for i in range(levels[k], levels[k + 1]):
                total = 0j
                for move in range(at(starts, i), at(starts, i + 1)):
                    slot = at(slots, move)
                    factor = at(drawn_row, at(entries, slot)) * at(roots, slot)
                    total += factor * at(table, at(sources, move))
                table[i] = total
                largest = max(largest, abs(total.real) + abs(total.imag))
            scale = 1 / largest
