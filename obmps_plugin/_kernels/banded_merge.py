"""The normalised merge, with a digit only for the columns that are open.

Column j has taken r_j of its s_j photons. If `seen` rows have reached it and `left` more will, then
max(0, s_j - left) <= r_j <= min(s_j, seen). A column is *open* while that leaves a choice. Repeated
columns and light cones are thus one mechanism, and only the current layer of Σ r_j is stored.

Each open column belongs to one of two groups, high or low, whose settings are tabulated at every
step. The tables have about the square root of the layer's size. A layer has one run per setting of
the high group, which holds the settings of the low group that make up the right total.
"""

import math

import numpy as np

from .._base.types import Array
from .compiling import helper, kernel
from .vectors import at

#: A sparse matrix by rows: (starts, columns, values).
Rows = tuple[Array, Array, Array]

# Rows of the `book`, which has an entry per column.
_COUNT, _SEEN, _LEFT, _GROUP, _ACTIVE = range(5)
# Entries of the `cursor`.
STEP, _RUN, _N_ACTIVE, _DONE, EXPONENT, _SHIFT = range(6)


def begin(starts: Array, columns: Array, row_counts: Array, counts: Array) -> tuple[Array, Array]:
    """The book and the cursor before the first step."""
    book = np.zeros((5, len(counts)), np.int64)
    book[_COUNT], book[_GROUP] = counts, -1
    book[_LEFT] = np.bincount(columns, np.repeat(row_counts, np.diff(starts)), len(counts))
    return book, np.zeros(6, np.int64)


@helper
def _bounds(count: int, seen: int, left: int) -> tuple[int, int]:
    least = max(0, count - left)
    return least, min(count, seen) - least + 1


@kernel
def layer_costs(
    starts: Array, columns: Array, steps: Array, counts: Array, reach: Array
) -> tuple[float, float]:
    """Estimate the multiply-adds of merging the rows `steps`, and the numbers held at once.

    `reach` counts the steps that touch each column. A layer's size is taken from the normal
    approximation to the sum of the open digits.
    """
    seen = np.zeros(len(counts), np.int64)
    log_size = mean = variance = 0.0
    n_open = 0
    operations, largest = 0.0, 1.0
    for step in range(len(steps)):
        row = steps[step]
        for e in range(starts[row], starts[row + 1]):
            j = columns[e]
            for sign in (-1, 1):
                least, radix = _bounds(counts[j], seen[j], reach[j] - seen[j])
                mean += sign * (least + (radix - 1) / 2)
                if radix > 1:
                    log_size += sign * math.log(radix)
                    variance += sign * (radix * radix - 1) / 12
                    n_open += sign
                seen[j] += sign < 0
        size = table = 1.0
        if n_open:
            peak = log_size - 0.5 * math.log(2 * math.pi * variance)
            size = math.exp(min(700.0, max(0.0, peak - (step + 1 - mean) ** 2 / (2 * variance))))
            table = math.exp(min(700.0, 0.5 * log_size * (1 + (n_open % 2) / n_open)))
        touched = starts[row + 1] - starts[row]
        operations += size * (1 + 0.6 * touched) + 4 * table * (n_open + touched)
        largest = max(largest, 2 * size + table * (6 + 2 * touched))
    return operations, largest


@kernel
def _levels(radices: Array) -> tuple[Array, Array, Array]:
    """Each setting's digit sum and its rank among those of that sum, and how many have each sum."""
    size, top = 1, 0
    for radix in radices:
        size *= radix
        top += radix - 1
    levels, ranks = np.zeros(size, np.int64), np.empty(size, np.int64)
    size = 1
    for radix in radices:
        for i in range(size, size * radix):
            levels[i] = levels[i - size] + 1
        size *= radix
    tally = np.zeros(top + 1, np.int64)
    for i in range(size):
        ranks[i] = tally[levels[i]]
        tally[levels[i]] += 1
    return levels, ranks, tally


@kernel
def _run_starts(levels: Array, tally: Array, total: int) -> Array:
    starts = np.zeros(len(levels) + 1, np.int64)
    for h in range(len(levels)):
        need = total - levels[h]
        starts[h + 1] = starts[h] + (tally[need] if 0 <= need < len(tally) else 0)
    return starts


@kernel
def _moves(
    shape: Array, entries: Array, order: Array, places: Array
) -> tuple[Array, Array, Array, Array]:
    """Where each new setting of a group comes from, with the settings taken in `order`.

    `shape` has the least digit and the radix of each column, before the step and after it.
    Returns the old place if the photon goes to the other group (or -1), and the lists (starts,
    old places, coefficients) of the ways in which it goes to this one.
    """
    n, size = len(entries), len(order)
    strides = np.ones(n + 1, np.int64)
    touched = 0
    for i in range(n):
        strides[i + 1] = strides[i] * shape[1, i]
        touched += entries[i] != 0
    stay, starts = np.empty(size, np.int64), np.zeros(size + 1, np.int64)
    sources = np.empty(size * touched, np.int32)
    factors = np.empty(size * touched, np.complex128)
    digits = np.empty(n, np.int64)
    end = 0
    for x in range(size):
        rest, old, beyond, culprit = np.uint32(order[x]), 0, 0, -1
        for i in range(n):
            radix = np.uint32(shape[3, i])
            digits[i] = shape[2, i] + rest % radix
            rest = np.uint32(rest // radix)
            old += (digits[i] - shape[0, i]) * strides[i]
            if digits[i] - shape[0, i] >= shape[1, i]:  # Only this step's photon gets it there.
                beyond += 1
                culprit = i
        stay[x] = places[old] if beyond == 0 else -1
        for i in range(n):
            allowed = beyond == 0 or (beyond == 1 and i == culprit)
            if allowed and digits[i] > shape[0, i] and entries[i] != 0:
                sources[end] = places[old - strides[i]]
                factors[end] = entries[i] * math.sqrt(digits[i])
                end += 1
        starts[x + 1] = end
    return stay, starts, sources, factors


@kernel
def _open_columns(book: Array, cursor: Array, columns: Array) -> None:
    """Put each column that is reached for the first time in the group that has fewer settings."""
    excess = 0.0
    for i in range(cursor[_N_ACTIVE]):
        j = book[_ACTIVE, i]
        excess += (2 * book[_GROUP, j] - 1) * math.log(book[_COUNT, j] + 1)
    for j in columns:
        if book[_GROUP, j] < 0:
            book[_GROUP, j] = excess < 0
            excess += (2 * book[_GROUP, j] - 1) * math.log(book[_COUNT, j] + 1)
            book[_ACTIVE, cursor[_N_ACTIVE]] = j
            cursor[_N_ACTIVE] += 1


@kernel
def _group(
    book: Array, n_active: int, group: int, row: Array, hit: Array
) -> tuple[Array, Array, int, int]:
    """A group's shape and entries for `_moves`, and its least totals before and after the step."""
    n = 0
    for i in range(n_active):
        n += book[_GROUP, book[_ACTIVE, i]] == group
    shape, entries = np.empty((4, n), np.int64), np.empty(n, np.complex128)
    n = before = after = 0
    for i in range(n_active):
        j = book[_ACTIVE, i]
        if book[_GROUP, j] == group:
            count, seen, left = book[_COUNT, j], book[_SEEN, j], book[_LEFT, j]
            shape[0, n], shape[1, n] = _bounds(count, seen, left)
            shape[2, n], shape[3, n] = _bounds(count, seen + hit[j], left - hit[j])
            entries[n] = row[j] * hit[j]
            before += shape[0, n]
            after += shape[2, n]
            n += 1
    return shape, entries, before, after


@kernel
def _close_columns(book: Array, cursor: Array, hit: Array) -> None:
    kept = 0
    for i in range(cursor[_N_ACTIVE]):
        j = book[_ACTIVE, i]
        book[_SEEN, j] += hit[j]
        book[_LEFT, j] -= hit[j]
        hit[j] = 0
        if book[_LEFT, j]:
            book[_ACTIVE, kept] = j
            kept += 1
        else:
            cursor[_DONE] += book[_COUNT, j]
    cursor[_N_ACTIVE] = kept


@kernel
def advance(
    rows: Rows,
    steps: Array,
    factors: Array,
    book: Array,
    cursor: Array,
    old: Array,
    new: Array,
    budget: float,
) -> tuple[Array, Array]:
    """Merge the rows `steps`, each times its factor, for about `budget` multiply-adds.

    Returns the layers `old` and `new` for the next call. Once ``cursor[STEP]`` is past the last
    step, ``old[0] * 2**cursor[EXPONENT]`` is the result.
    """
    starts, columns, values = rows
    row, hit = np.zeros(book.shape[1], np.complex128), np.zeros(book.shape[1], np.int64)
    while cursor[STEP] < len(steps) and budget > 0:
        step = cursor[STEP]
        first, last = starts[steps[step]], starts[steps[step] + 1]
        # The last layer's exponent goes into this row, which saves a pass over the table.
        scale = math.ldexp(factors[step], -cursor[_SHIFT])
        for e in range(first, last):
            row[columns[e]], hit[columns[e]] = values[e] * scale, 1
        _open_columns(book, cursor, columns[first:last])
        low, low_entries, low_before, low_after = _group(book, cursor[_N_ACTIVE], 0, row, hit)
        high, high_entries, high_before, high_after = _group(book, cursor[_N_ACTIVE], 1, row, hit)
        placed = step - cursor[_DONE]
        total = placed + 1 - low_after - high_after

        _, old_ranks, old_tally = _levels(low[1])
        old_starts = _run_starts(_levels(high[1])[0], old_tally, placed - low_before - high_before)
        low_levels, ranks, tally = _levels(low[3])
        high_levels = _levels(high[3])[0]
        new_starts = _run_starts(high_levels, tally, total)
        offsets = np.zeros(len(tally) + 1, np.int64)
        for level in range(len(tally)):
            offsets[level + 1] = offsets[level] + tally[level]
        order = np.empty(len(ranks), np.int64)
        for x in range(len(ranks)):
            order[offsets[low_levels[x]] + ranks[x]] = x
        low_moves = _moves(low, low_entries, order, old_ranks)
        high_moves = _moves(high, high_entries, np.arange(len(high_levels)), old_starts)

        if cursor[_RUN] == 0:
            new = np.empty(new_starts[-1], np.complex128)
        budget -= 1000 + 8 * (len(low_moves[2]) + len(high_moves[2]))
        for h in range(cursor[_RUN], len(high_levels)):
            if new_starts[h + 1] > new_starts[h]:
                run = new[new_starts[h] : new_starts[h + 1]]
                _merge_run(run, old, h, high_moves, offsets[total - high_levels[h]], low_moves)
                budget -= len(run) * (last - first)
                if budget < -1e7 and h + 1 < len(high_levels):
                    cursor[_RUN] = h + 1
                    return old, new

        largest = 0.0
        for x in new:
            largest = max(largest, abs(x.real) + abs(x.imag))
        cursor[EXPONENT] += cursor[_SHIFT]
        cursor[_SHIFT] = max(-900, math.frexp(largest)[1])
        _close_columns(book, cursor, hit)
        cursor[STEP], cursor[_RUN] = step + 1, 0
        old, new = new, new[:0]
    return old, new


@helper
def _merge_run(run: Array, old: Array, h: int, high: tuple, first: int, low: tuple) -> None:
    high_stay, high_starts, high_sources, high_factors = high
    low_stay, low_starts, low_sources, low_factors = low
    own, begin, end = high_stay[h], high_starts[h], high_starts[h + 1]
    for i in range(len(run)):
        a = b = 0j
        stay = at(low_stay, first + i)
        if stay >= 0:
            for e in range(begin, end):
                a += at(high_factors, e) * at(old, at(high_sources, e) + stay)
        if own >= 0:
            for e in range(at(low_starts, first + i), at(low_starts, first + i + 1)):
                b += at(low_factors, e) * at(old, own + at(low_sources, e))
        run[i] = a + b
