"""Samples whose rows list the modes that fired: "1, 3" for photons in the modes 1 and 3.

A mode comes once for each of its photons. A row may also say how often it was seen.
"""

import itertools
import json
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base import limits
from .._base.types import Array
from . import headings, layout, numbers, patterns, spreadsheets, tables
from .files import FileError, doubt, shown
from .patterns import Samples, count
from .tables import Row

_GROUP = re.compile(r'"?[(\[] *((?:[0-9]+(?:(?: *, *| +)[0-9]+)*)?) *,? *[)\]]"?:?')
_LIST = re.compile(r"[0-9]+(?:(?:, *| +|-)[0-9]+)+:?")
_GROUPED_DIGITS = re.compile(r"[0-9]{1,3}(?:[, ][0-9]{3})+")
# Stands in front of the modes of a bracket, so that "(3)" and "()" stay lists.
_LISTED = "@"
_INDEX_WORDS = {"index", "idx", "id", "no", "nr", "row", "shot", "sample", "event", "run"}
_INDEX_WORDS |= {"time", "timestamp", "trigger"}
_MODE_WORDS = {"mode", "modes", "detector", "det", "channel", "ch", "port", "output", "photon"}
_NOT_MODES = {"probability", "prob", "rate", "error", "err", "total", "sum", "weight", "photons"}
_NAME_IT = "name the columns in a header such as mode1, mode2, count, or write (1, 2) for the modes"
_OCCUPATIONS = "gives the photons in each mode; leave `modes_from` out"


class Event(NamedTuple):
    line: int | None
    modes: list[int]
    times: int = 1


class Numbering(NamedTuple):
    """The modes of the matrix, as the file numbers them."""

    first: int
    size: int

    def __contains__(self, mode: Any) -> bool:
        return bool(self.first <= mode < self.first + self.size)


def as_samples(events: list[Event], numbering: Numbering, herald: Mapping[int, int]) -> Samples:
    """Patterns of the modes that `herald` leaves. All the rows list the heralds, or none does."""
    if not events:
        raise FileError("it holds no rows of numbers")
    first, size = numbering
    limits.require("Reading it", "Give rows with counts.", memory=16 * len(events) * size)
    fired = np.fromiter(itertools.chain.from_iterable(event.modes for event in events), np.int64)
    rows = np.repeat(np.arange(len(events)), [len(event.modes) for event in events])
    for k in np.flatnonzero((fired < first) | (fired >= first + size))[:1]:
        raise FileError(
            f"there is no mode {fired[k]}: with `modes_from` at {first}, "
            f"the {size} output modes are {first} to {first + size - 1}",
            events[rows[k]].line,
        )
    if size > 2 and all(len(event.modes) == size for event in events) and not _are_sorted(events):
        doubt(
            "every row has a number for each mode, but is read as a list of the modes that "
            "fired; if it gives the photons in each mode, leave `modes_from` out",
            events[0].line,
        )
    table = np.bincount(rows * size + fired - first, minlength=len(events) * size).reshape(-1, size)
    seen = table[:, list(herald)]
    for k in np.flatnonzero((seen != list(herald.values())).any(axis=1) & seen.any())[:1]:
        raise FileError(
            f"the modes {events[k].modes} do not meet `herald`; number the modes as in the "
            "matrix, and list the heralded ones in every row or in none",
            events[k].line,
        )
    counts = np.array([event.times for event in events], np.int64)
    return Samples(np.delete(table, list(herald), axis=1), counts)


def from_keys(document: dict[str, Any]) -> list[Event]:
    """The events of a JSON object such as {"(1, 2)": 57}."""
    events = []
    for key, times in document.items():
        if key.startswith("|") or re.fullmatch("0[0-9]+", key):
            raise FileError(f"{shown(key)} {_OCCUPATIONS}")
        modes = _modes(_GROUP.sub(_as_cell, key).strip('"'), None)
        events.append(Event(None, modes, count(str(times), None)))
    return events


def from_lists(rows: Array | list[Any], counts: Array | None, numbering: Numbering) -> list[Event]:
    """The events of an array or of JSON lists, whose `counts` may be stored beside them."""
    limits.require("Reading it", "Give rows with counts.", memory=400 * len(rows))
    rows = rows.tolist() if isinstance(rows, np.ndarray) else rows
    for k, row in enumerate(rows, 1):
        if not isinstance(row, list):
            raise FileError(f"row {k} is {shown(json.dumps(row))}, not a list of modes")
    if counts is None and all(len(row) == 2 and isinstance(row[0], list) for row in rows):
        counts = np.array([count(str(times), None) for _, times in rows])
        rows = [modes for modes, _ in rows]
    events = [Event(None, [count(str(mode), None) for mode in row]) for row in rows]
    if counts is None:
        return _with_counts_told_apart(events, numbering)
    return [event._replace(times=int(times)) for event, times in zip(events, counts, strict=True)]


def from_text(text: str, numbering: Numbering) -> list[Event]:
    """The events of a table, with or without a header."""
    if ket := re.search(r"(?m)^[^#%\n]*?(\|[0-9, ]+[>⟩])", text):
        raise FileError(f"{shown(ket[1])} {_OCCUPATIONS}", text.count("\n", 0, ket.start()) + 1)
    text = _GROUP.sub(_as_cell, patterns.one_per_line(text))
    text = spreadsheets.with_plain_counts(text, has_ragged_rows=True)
    # "1,2: 57", and "1,2 57" where a space alone sets off the count
    text = re.sub(r"(?m)^ *([0-9][-0-9, ]*): +(?=[0-9]+ *$)", rf'"{_LISTED}\1" ', text)
    text = re.sub(r"(?m)^([0-9]+(?:,[0-9]+)+) +(?=[0-9]+ *$)", r'"\1" ', text)
    table = spreadsheets.tidied(tables.split(text, is_whole=True))
    ends_in_lists = any(_is_list(row.cells[row.width - 1]) for row in table.rows[-1:])
    has_no_notes = table.separator == " " or ends_in_lists
    rows = table.rows if has_no_notes else layout.without_notes(table.rows)
    rows = [row for row in rows if row.cells[: row.width] not in (["{"], ["}"])]
    start = next((k for k, row in enumerate(rows) if _is_data(row)), len(rows))
    body = rows[start:]
    if not body:
        return []
    width = max(row.width for row in body)
    above = rows[:start] or [row for row in table.comments if row.line < body[0].line]
    header = next((row for row in above[-1:] if _is_header(row, width, bool(start))), None)
    counted, skipped = _named_columns(header, width)
    listed = {k for row in body for k, cell in enumerate(row.cells) if _is_list(cell)} - skipped
    if listed and counted is None:
        others = sorted(set(range(width)) - listed - skipped)
        for row in body if len(listed) > 1 else []:
            for cell in filter(_GROUPED_DIGITS.fullmatch, row.cells):
                raise FileError(f"{shown(cell)} may group thousands; write plain digits", row.line)
        if len(listed) > 1 or len(others) > 1:
            raise FileError(
                "a row must hold one list of modes, and at most a count; "
                "name the columns in a header such as index, modes, count",
                body[0].line,
            )
        counted = others[0] if others else None
    events = [_event(row, counted, skipped, header) for row in body]
    if (
        listed
        and counted is not None
        and not (header and headings.names_a_count(header.cells[counted]))
    ):
        _check_is_tally(events, [event.times for event in events], body[0].line)
    if listed or counted is not None:
        return events
    if header is None or header.width < width:
        return _with_counts_told_apart(events, numbering)
    names = [name for k, name in enumerate(header.cells[:width]) if k not in skipped]
    odd = _odd_name(names)
    if odd is None and all(re.search("[0-9]", name) for name in names):
        return events
    told_apart = _with_counts_told_apart(events, numbering)
    if odd is not None and told_apart == events:
        raise FileError(f"{shown(odd)} may be a mode or a count; {_NAME_IT}", header.line)
    return told_apart


def _odd_name(names: list[str]) -> str | None:
    """The first or last name, if it alone breaks a series, as "cc" does in ch1, ch2, cc."""
    stems = [tuple(headings.words(name)[:1]) for name in names]
    for end, others in (0, stems[1:]), (-1, stems[:-1]):
        if len(others) > 1 and len(set(others)) == 1 and stems[end] != others[0]:
            return names[end]
    return None


def _as_cell(group: re.Match[str]) -> str:
    return f'"{_LISTED}{",".join(re.findall("[0-9]+", group[1]))}"'


def _is_list(cell: str) -> bool:
    return cell.startswith(_LISTED) or _LIST.fullmatch(cell) is not None


def _is_data(row: Row) -> bool:
    """What might be damaged data counts as data, and fails."""
    cells = [cell for cell in row.cells if cell]
    is_value = [_is_list(cell) or (numbers.is_value(cell) and not cell.isalpha()) for cell in cells]
    if not is_value[0] and (cells[0].endswith((":", "=")) or 2 * sum(is_value) < len(cells)):
        return False
    return (
        all(is_value)
        or 2 * sum(map(numbers.is_integer, cells)) >= len(cells)
        or any(map(_is_list, cells))
    )


def _is_header(row: Row, width: int, is_plain: bool) -> bool:
    """A comment is a header only if it names a count, or numbers its columns."""
    names = row.cells[: row.width]
    if row.width == width:
        return (
            is_plain
            or any(map(headings.names_a_count, names))
            or all(x[-1:].isdigit() for x in names)
        )
    # "count, modes" may stand above any number of modes.
    words = {word for name in names for word in headings.words(name)}
    return row.width > 1 and (
        (is_plain and row.width > width) or (row.width == 2 and "modes" in words)
    )


def _named_columns(header: Row | None, width: int) -> tuple[int | None, set[int]]:
    """The column that a header names as the count (-1 for the last cell), and those of labels."""
    if header is None:
        return None, set()
    names = header.cells[: header.width]
    counts = [k for k, name in enumerate(names) if headings.names_a_count(name)]
    skipped = {k for k, name in enumerate(names) if k not in counts and _names_a_label(name)}
    for k, name in enumerate(names):
        if k not in counts and _NOT_MODES.intersection(headings.words(name)):
            raise FileError(f"{shown(name)} is no mode and no count; remove it", header.line)
    if len(counts) > 1:
        raise FileError("the header names more than one count; keep one", header.line)
    rest = [name for k, name in enumerate(names) if k not in skipped and k not in counts]
    if not rest:
        raise FileError("no column is named for the modes; name them mode1, mode2", header.line)
    if all(re.fullmatch("n[0-9]+", name) for name in rest):
        raise FileError(f"the header {shown(', '.join(rest))} {_OCCUPATIONS}", header.line)
    if counts == [len(names) - 1] and len(names) < width:
        return -1, skipped
    return (counts[0] if counts else None), skipped


def _names_a_label(name: str) -> bool:
    """Whether a header is such as "shot" or "time", and not such as "mode index" or "id2"."""
    words = set(headings.words(name))
    is_mode = words & _MODE_WORDS or any(map(str.isdecimal, words))
    return not name or name.startswith("Unnamed:") or bool(words & _INDEX_WORDS and not is_mode)


def _event(row: Row, counted: int | None, skipped: set[int], header: Row | None) -> Event:
    cells = row.cells[: row.width]
    times = 1
    if counted is not None:
        counted = counted if counted >= 0 else len(cells) - 1
        times = count(cells[counted] if counted < len(cells) else "", row.line)
    kept = [cell for k, cell in enumerate(cells) if k != counted and k not in skipped]
    while kept and not kept[-1]:
        kept.pop()  # a shot with fewer photons than the table has columns
    return Event(row.line, [mode for cell in kept for mode in _modes(cell, row.line)], times)


def _modes(cell: str, line: int | None) -> list[int]:
    if numbers.is_integer(cell) and not (len(cell) > 2 and cell[0] == "0"):
        return [int(cell)]
    if _is_list(cell):
        return [count(item, line) for item in re.findall("[0-9]+", cell)]
    if not cell.isdecimal() and numbers.parse(cell) is not None:
        return [count(cell, line)]
    cause = f"{shown(cell)} is not the number of a mode" if cell else "a cell is empty"
    raise FileError(f"{cause}; list whole numbers, and leave out the modes that did not fire", line)


def _with_counts_told_apart(events: list[Event], numbering: Numbering) -> list[Event]:
    """Find a count that nothing names: it stands first or last, and is too large for a mode."""
    if not events or not all(event.modes for event in events):
        return events
    line = events[0].line
    for end, rest, place in ((0, slice(1, None), "first"), (-1, slice(-1), "last")):
        column = [event.modes[end] for event in events]
        tally = [Event(event.line, event.modes[rest], event.modes[end]) for event in events]
        if not all(mode in numbering for event in tally for mode in event.modes):
            continue
        if all(mode in numbering for mode in column):
            if _may_be_small_counts(events, tally):
                raise FileError(f"the {place} column may be a mode or a count; {_NAME_IT}", line)
        elif max(column) <= numbering.size:
            break  # More likely `modes_from` is wrong, or zeros fill the rows: no mode either way.
        elif any(event.modes for event in tally):
            _check_is_tally(tally, column, line)
            return tally
    return events


def _are_sorted(events: Sequence[Event]) -> bool:
    return all(event.modes == sorted(event.modes) for event in events)


def _are_distinct(events: Sequence[Event]) -> bool:
    return len({tuple(event.modes) for event in events}) == len(events)


def _may_be_small_counts(events: list[Event], tally: list[Event]) -> bool:
    """A tally lists each pattern once. Its counts break the order of the modes, or are mostly 1."""
    if min(len(event.modes) for event in events) < 2 or not _are_distinct(tally):
        return False
    is_mostly_one = len(tally) >= 8 and 2 * sum(event.times == 1 for event in tally) > len(tally)
    return is_mostly_one or (_are_sorted(tally) and not _are_sorted(events))


def _check_is_tally(tally: list[Event], column: list[int], line: int | None) -> None:
    """Numbers beside the modes may as well number the shots, or give their times."""
    steps = np.diff(column)
    is_index = len(column) > 2 and column[0] <= 1 and (steps == 1).all()
    is_time = len(column) >= 8 and (steps > 0).all()
    if is_index or is_time or not _are_distinct(tally):
        raise FileError(
            f"{shown(', '.join(map(str, column[:20])))} are not all modes, and do not look like "
            "counts; name that column count, index or time in a header",
            line,
        )


def look_listed(events: Sequence[Event]) -> bool:
    """Whether rows ascend as lists of modes do, and as the photons in each mode rarely would."""
    distinct = {tuple(event.modes) for event in events}
    largest = max((max(modes, default=0) for modes in distinct), default=0)
    return largest >= 2 and len({sum(modes) for modes in distinct}) > 1 and _are_sorted(events)
