"""The light-cone merge, for sparse matrices and bunched photons.

This is the paper's merge (Section IV, Eq. (15)) with one number per mask, as `small_merge`
explains it. It differs from that version in what the bond holds. Column j stands for a source of
s_j photons, and has a *digit* r_j in place of a bit: the number placed so far. A *step* merges
one detected photon. For the (q+1)-th photon of row k it is::

    T'[r] = Σ_j U[k, j] · √(r_j / (q + 1)) · T[r - e_j],

which ends at T[s] = ⟨t|U|s⟩ without forming a factorial. A step *reaches* the columns in which
its row is not zero. If `seen` steps have reached column j and `left` more will, only::

    max(0, s_j - left) <= r_j <= min(s_j, seen)

can contribute. The column is *open* while that leaves a choice, and the number of choices is its
*radix*. The paper keeps every photon on every bond. Here only the open columns take room::

    |              .---.       .---.       .---.       .---.
    |    column 0  | x |--r_0--| x |       |   |       |   |
    |    column 1  | x |--r_1--| x |--r_1--| x |       |   |      x: U[k, j] is not 0
    |    column 2  |   |       | x |--r_2--| x |--r_2--| x |
    |              '---'       '---'       '---'       '---'
    |                |           |           |           |
    |              step 0      step 1      step 2      step 3

The cost is thus set by the width of the light cones, and is linear in their number.

Only the current *layer* is stored: the r whose sum is the number of steps taken. To index it, the
columns in use are split into two *groups*, high and low. A *setting* of a group is a choice of all
its digits, each counted from its least value, and is numbered with the first column running
fastest. Every step tabulates the settings of each group, in tables of about the square root of the
layer's size. The layer has one *run* for each high setting, which lists the low settings that
make up the right sum. With two digits of radix 2 in each group and a sum of 2::

    high digits:   0 0 | 1 0       | 0 1       | 1 1
    low digits:    1 1 | 1 0,  0 1 | 1 0,  0 1 | 0 0

The place of r is then the start of its run plus the *rank* of its low setting among those of the
same sum. `banded_runs` does the arithmetic.
"""

import math

import numpy as np

from .._base.types import Array
from .banded_runs import GroupMoves, Step, merge_runs, packed
from .compiling import helper, kernel
from .vectors import SPAN, at, put

#: A sparse matrix as (starts, columns, values). Row k has the entries ``starts[k]`` to
#: ``starts[k + 1]``.
Rows = tuple[Array, Array, Array]

# Two integer arrays carry the merge from one step to the next. The `book` has a row
# for each of these, with room for every column:
#   _COUNT     s_j, the photons of the column
#   _SEEN      the steps that have reached it
#   _LEFT      the steps that still will
#   _GROUP     _LOW or _HIGH, and _UNREACHED until a step reaches it
#   _ACTIVE    a list of the columns in use: reached, and with steps left
_COUNT, _SEEN, _LEFT, _GROUP, _ACTIVE = range(5)
_UNREACHED, _LOW, _HIGH = np.arange(-1, 2)  # numba would compile anew for each plain integer.
# The `cursor` has one entry for each of these:
#   STEP       the next step
#   _N_ACTIVE  the length of the list _ACTIVE
#   _DONE      the photons of the columns that have no steps left
#   EXPONENT   the true layer is the stored one times 2**EXPONENT
#   _SHIFT     the power of two that the next step divides out, to keep the layer near 1
STEP, _N_ACTIVE, _DONE, EXPONENT, _SHIFT = range(5)
# The `ranges` of a group have an entry per column in each of these rows: its least digit and its
# radix, before a step and after it.
_OLD_LEAST, _OLD_RADIX, _NEW_LEAST, _NEW_RADIX = range(4)

# The exponential of a larger number is beyond a float.
_LARGEST_LOG = 700.0
# The multiply-adds that the tables of a group are worth, however small they are.
_GROUP_OPERATIONS = 500


def begin(starts: Array, columns: Array, row_counts: Array, counts: Array) -> tuple[Array, Array]:
    """The book and the cursor before the first step.

    `starts` and `columns` are as in `Rows`. `row_counts` is t, and `counts` is s.
    """
    book = np.zeros((5, len(counts)), np.int64)
    book[_COUNT], book[_GROUP] = counts, _UNREACHED
    book[_LEFT] = np.bincount(columns, np.repeat(row_counts, np.diff(starts)), len(counts))
    return book, np.zeros(5, np.int64)


@helper
def _bounds(count: int, seen: int, left: int) -> tuple[int, int]:
    """The least digit of a column of `count` photons, and its radix."""
    least = max(0, count - left)
    return least, min(count, seen) - least + 1


@kernel
def layer_costs(
    starts: Array, columns: Array, steps: Array, counts: Array, reach: Array
) -> tuple[float, float]:
    """Estimate the multiply-adds of a merge, and the most numbers that it holds at once.

    `starts` and `columns` are as in `Rows`, and `steps` has the row of each step. Column j has
    ``counts[j]`` photons, and ``reach[j]`` steps reach it in all.

    A layer's size is the number of settings of all digits, Π radix, times the share of them that
    have the right sum. That share is taken from a normal distribution, with the mean and variance
    that the sum would have if each digit were uniform.
    """
    seen = np.zeros(len(counts), np.int64)
    log_settings = mean = variance = 0.0
    n_open = 0
    operations, largest = 0.0, 1.0
    for step in range(len(steps)):
        row = steps[step]
        for entry in range(starts[row], starts[row + 1]):
            j = columns[entry]
            # Take the column out of the sums, count this step as seen, and put it back in.
            for sign in (-1, 1):
                least, radix = _bounds(counts[j], seen[j], reach[j] - seen[j])
                mean += sign * (least + (radix - 1) / 2)
                if radix > 1:
                    log_settings += sign * math.log(radix)
                    variance += sign * (radix * radix - 1) / 12
                    n_open += sign
                if sign < 0:
                    seen[j] += 1
        layer_size = table_size = 1.0
        if n_open:
            log_peak = log_settings - 0.5 * math.log(2 * math.pi * variance)
            log_size = log_peak - (step + 1 - mean) ** 2 / (2 * variance)
            layer_size = math.exp(min(_LARGEST_LOG, max(0.0, log_size)))
            # The larger group has half of the open columns, rounded up.
            larger_share = 0.5 * (1 + (n_open % 2) / n_open)
            table_size = math.exp(min(_LARGEST_LOG, log_settings * larger_share))
        touched = starts[row + 1] - starts[row]
        # An entry has a move for each touched column whose digit is not 0: a little over half.
        operations += layer_size * (1 + 0.6 * touched) + 4 * table_size * (n_open + touched)
        largest = max(largest, 2 * layer_size + table_size * (6 + 2 * touched))
    return operations, largest


@kernel
def _levels(radices: Array) -> tuple[Array, Array, Array]:
    """Tabulate the settings of a group whose columns have these `radices`.

    Returns each setting's sum of digits, its rank among the settings of that sum, and the *tally*:
    how many settings have each sum.
    """
    size, largest_sum = 1, 0
    for radix in radices:
        size *= radix
        largest_sum += radix - 1
    digit_sums, ranks = np.zeros(size, np.int64), np.empty(size, np.int64)
    size = 1
    for radix in radices:
        for i in range(size, size * radix):
            digit_sums[i] = digit_sums[i - size] + 1
        size *= radix
    tally = np.zeros(largest_sum + 1, np.int64)
    for i in range(size):
        ranks[i] = tally[digit_sums[i]]
        tally[digit_sums[i]] += 1
    return digit_sums, ranks, tally


@kernel
def _run_starts(high_sums: Array, low_tally: Array, total: int) -> Array:
    """Where the run of each high setting begins, then the size of the layer.

    `high_sums` has the sum of each high setting, and `low_tally` counts the low settings by their
    sum. The two sums must add up to `total`.
    """
    starts = np.zeros(len(high_sums) + 1, np.int64)
    for run in range(len(high_sums)):
        low_sum = total - high_sums[run]
        starts[run + 1] = starts[run] + (low_tally[low_sum] if 0 <= low_sum < len(low_tally) else 0)
    return starts


@kernel
def _by_sum(digit_sums: Array, ranks: Array, tally: Array) -> tuple[Array, Array]:
    """A group's settings in the order of their sums, and where each sum begins in that list."""
    offsets, order = np.zeros(len(tally) + 1, np.int64), np.empty(len(ranks), np.int64)
    for digit_sum in range(len(tally)):
        offsets[digit_sum + 1] = offsets[digit_sum] + tally[digit_sum]
    for setting in range(len(ranks)):
        order[offsets[digit_sums[setting]] + ranks[setting]] = setting
    return order, offsets


@helper
def _columns_to_enter(n_columns: int, n_overfull: int, overfull_sum: int) -> tuple[int, int]:
    """The range of columns that the step's photon can have entered, to give some new setting.

    A column is *overfull* if its digit is above its old range, so that it needs this very photon.
    `overfull_sum` adds up the numbers of such columns, and so names a single one.
    """
    if n_overfull == 0:
        return 0, n_columns
    if n_overfull == 1:
        return overfull_sum, overfull_sum + 1
    return 0, 0


@kernel
def _moves(ranges: Array, entries: Array, levels: tuple, places: Array) -> tuple:
    """Where each new setting of one group comes from, as the fields of `GroupMoves`.

    `ranges` and `entries` come from `_group`, and `levels` are the new `_levels`. `places` has each
    old setting's share of a place in the layer: the start of its run for the high group, and its
    rank for the low one. A move into column j has the factor entries[j]·√r_j.
    """
    digit_sums, ranks, tally = levels
    order, offsets = _by_sum(digit_sums, ranks, tally)
    n, size = len(entries), len(order)
    # Digits count from their old least values here. The new ones run from `firsts` to `ends`.
    old_radices, firsts = ranges[_OLD_RADIX], ranges[_NEW_LEAST] - ranges[_OLD_LEAST]
    ends = firsts + ranges[_NEW_RADIX]
    # A photon in column j adds strides[j] to an old setting. Its factors begin at slots[j].
    strides, slots = np.ones(n + 1, np.int64), np.zeros(n + 1, np.int64)
    touched = 0
    for j in range(n):
        strides[j + 1], slots[j + 1] = strides[j] * old_radices[j], slots[j] + ends[j]
        touched += entries[j] != 0
    factors = np.empty(slots[n], np.complex128)
    for j in range(n):
        for digit in range(ends[j]):
            factors[slots[j] + digit] = entries[j] * math.sqrt(ranges[_OLD_LEAST, j] + digit)

    stay, counts = np.empty(size, np.int64), np.empty(size, np.int64)
    moves, digits = np.empty((size, touched + 1), np.int64), firsts.copy()
    old_setting = n_overfull = overfull_sum = 0
    for j in range(n):
        old_setting += digits[j] * strides[j]
        if digits[j] >= old_radices[j]:
            n_overfull, overfull_sum = n_overfull + 1, overfull_sum + j
    for setting in range(size):
        i, count = at(offsets, at(digit_sums, setting)) + at(ranks, setting), 0
        put(stay, i, -1 if n_overfull else at(places, old_setting))
        first_column, end_column = _columns_to_enter(n, n_overfull, overfull_sum)
        for j in range(first_column, end_column):
            # A branch here could not be predicted. So each column writes a move, and one that has
            # none reads place 0, and is overwritten by the next.
            is_move = (at(digits, j) > 0) & (at(entries, j) != 0)
            source = at(places, (old_setting - at(strides, j)) * is_move)
            put(moves, i * (touched + 1) + count, packed(source, at(slots, j) + at(digits, j)))
            count += is_move
        put(counts, i, count)
        for j in range(n):  # On to the next setting, as an odometer turns.
            digit = at(digits, j)
            turned = digit + 1 if digit + 1 < at(ends, j) else at(firsts, j)
            change = int(turned >= at(old_radices, j)) - int(digit >= at(old_radices, j))
            old_setting += (turned - digit) * at(strides, j)
            n_overfull, overfull_sum = n_overfull + change, overfull_sum + j * change
            put(digits, j, turned)
            if turned > digit:
                break
    return order, offsets, stay, counts, moves, factors


@helper
def _tilt(book: Array, j: int) -> float:
    """What column j adds to log(settings of the high group / settings of the low one)."""
    log_settings = math.log(book[_COUNT, j] + 1)
    return log_settings if book[_GROUP, j] == _HIGH else -log_settings


@kernel
def _open_columns(book: Array, cursor: Array, columns: Array) -> None:
    """Put each column that is reached for the first time in the group that has fewer settings."""
    tilt = 0.0
    for i in range(cursor[_N_ACTIVE]):
        tilt += _tilt(book, book[_ACTIVE, i])
    for j in columns:
        if book[_GROUP, j] == _UNREACHED:
            book[_GROUP, j] = _HIGH if tilt < 0 else _LOW
            tilt += _tilt(book, j)
            book[_ACTIVE, cursor[_N_ACTIVE]] = j
            cursor[_N_ACTIVE] += 1


@kernel
def _group(
    book: Array, n_active: int, group: int, row: Array, hit: Array
) -> tuple[Array, Array, int, int]:
    """Describe the columns of one group for a step, whose dense `row` reaches those with `hit` = 1.

    Returns its `ranges`, the step's matrix entry for each column, and the sum of the least digits
    before the step and after it.
    """
    n = 0
    for i in range(n_active):
        n += book[_GROUP, book[_ACTIVE, i]] == group
    ranges, entries = np.empty((4, n), np.int64), np.empty(n, np.complex128)
    n = least_before = least_after = 0
    # The oldest column comes last. When it closes, the settings that go on are then neighbours.
    for i in range(n_active - 1, -1, -1):
        j = book[_ACTIVE, i]
        if book[_GROUP, j] == group:
            count, seen, left = book[_COUNT, j], book[_SEEN, j], book[_LEFT, j]
            ranges[_OLD_LEAST, n], ranges[_OLD_RADIX, n] = _bounds(count, seen, left)
            seen, left = seen + hit[j], left - hit[j]
            ranges[_NEW_LEAST, n], ranges[_NEW_RADIX, n] = _bounds(count, seen, left)
            entries[n] = row[j] if hit[j] else 0j
            least_before += ranges[_OLD_LEAST, n]
            least_after += ranges[_NEW_LEAST, n]
            n += 1
    return ranges, entries, least_before, least_after


@kernel
def next_step(
    rows: Rows, steps: Array, factors: Array, book: Array, cursor: Array, row: Array, hit: Array
) -> Step:
    """Tabulate the next step, and enter it in the book.

    Step i merges the row ``steps[i]`` times ``factors[i]``, which is the 1/√(q + 1) of the formula.
    `row` and `hit` have room for every column.
    """
    starts, columns, values = rows
    step = cursor[STEP]
    first, last = starts[steps[step]], starts[steps[step] + 1]
    for entry in range(first, last):
        row[columns[entry]], hit[columns[entry]] = values[entry] * factors[step], 1
    _open_columns(book, cursor, columns[first:last])
    low, low_entries, low_before, low_after = _group(book, cursor[_N_ACTIVE], _LOW, row, hit)
    high, high_entries, high_before, high_after = _group(book, cursor[_N_ACTIVE], _HIGH, row, hit)
    # The photons in the columns in use, then the digits' new sum above their least values.
    placed = step - cursor[_DONE]
    total = placed + 1 - low_after - high_after

    _, old_ranks, old_tally = _levels(low[_OLD_RADIX])
    old_high_sums, _, _ = _levels(high[_OLD_RADIX])
    old_starts = _run_starts(old_high_sums, old_tally, placed - low_before - high_before)
    low_levels, high_levels = _levels(low[_NEW_RADIX]), _levels(high[_NEW_RADIX])
    (high_sums, _, _), (_, _, low_tally) = high_levels, low_levels
    _close_step(book, cursor, hit)
    return (
        _run_starts(high_sums, low_tally, total),
        _moves(high, high_entries, high_levels, old_starts),
        _moves(low, low_entries, low_levels, old_ranks),
        total,
        old_tally.max(),
    )


@kernel
def rescale(step: Step, cursor: Array) -> None:
    """Keep the layers near 1. The power of two goes into the step's factors, to save a pass."""
    cursor[EXPONENT] += cursor[_SHIFT]
    scale = math.ldexp(1.0, -cursor[_SHIFT])
    _, high, low, _, _ = step
    for factors in (GroupMoves(*high).factors, GroupMoves(*low).factors):
        for i in range(len(factors)):
            factors[i] *= scale


@kernel
def note_size(cursor: Array, size: float) -> None:
    """Remember the `size` of a new layer, for `rescale`. Its scale must not overflow."""
    cursor[_SHIFT] = max(-900, math.frexp(size)[1])


@kernel
def _close_step(book: Array, cursor: Array, hit: Array) -> None:
    """Count the step for the columns that it reaches, and drop those with no steps left."""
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
    cursor[STEP] += 1


@kernel
def advance(
    rows: Rows,
    steps: Array,
    factors: Array,
    book: Array,
    cursor: Array,
    row: Array,
    hit: Array,
    layer: Array,
    budget: float,
    longest: int,
) -> Array:
    """Take steps for about `budget` multiply-adds, or until a layer is longer than `longest`.

    A `layer` ends with `SPAN` zeros, and is [1] before the first step. Once ``cursor[STEP]`` is
    past the last one, ``layer[0] * 2**cursor[EXPONENT]`` is the result.
    """
    while cursor[STEP] < len(steps) and budget > 0 and len(layer) <= longest:
        step = next_step(rows, steps, factors, book, cursor, row, hit)
        rescale(step, cursor)
        starts, high, low, _, _ = step
        new = np.empty(starts[-1] + SPAN, np.complex128)
        note_size(cursor, merge_runs(new, layer, step, np.int64(0), len(starts) - 1))
        for moves in (GroupMoves(*high).moves, GroupMoves(*low).moves):
            # To tabulate a move takes about as long as to use it eight times.
            budget -= _GROUP_OPERATIONS + 8 * moves.size + len(new) * moves.shape[1]
        layer = new
    return layer
