"""Samples whose rows give the photons in each mode, and perhaps how often they were seen."""

import io
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.types import Array
from . import headings, layout, numbers, spreadsheets, tables
from .files import FileError, shown
from .patterns import (
    IF_PHOTONS,
    KET,
    Modes,
    Samples,
    count,
    one_per_line,
    pattern,
    quoted,
    single_shots,
)
from .tables import Row

_NOT_COUNTS = {"time", "timestamp", "index", "id", "shot", "run", "trigger", "photons"}
_PATTERN_CELL = re.compile(r"[0-9]+(?:(?:, *| +)[0-9]+)+")


def from_array(table: Array, counts: Array | None, modes: Modes) -> Samples:
    """The samples of an array of whole numbers, whose `counts` may be stored beside it."""
    if counts is None:
        return _columns(table, None, modes, None)
    modes.check_size(table.shape[1], "the patterns have", None)
    return Samples(table, counts)


def from_keys(document: dict[str, Any], modes: Modes) -> Samples:
    """The samples of a JSON object such as {"110": 57}."""
    return Samples(
        np.array([pattern(key, modes, None) for key in document]),
        np.array([count(str(times), None) for times in document.values()]),
    )


def from_text(text: str, modes: Modes) -> Samples:
    return _from_plain_text(text, modes) or _from_table(text, modes)


def _from_plain_text(text: str, modes: Modes) -> Samples | None:
    """The quick way through millions of rows, for files like those that the command writes."""
    first, _, rest = text.partition("\n")
    separator = "," if "," in first else None
    names = [name.strip() for name in first.split(separator)]
    has_header = all(re.fullmatch(r"n[0-9]+", name) for name in names)
    body = rest if has_header else text
    if len(names) != modes.size or not body.strip() or re.search(r"[^0-9, \n]", body):
        return None
    try:
        table = np.loadtxt(io.StringIO(body), np.int64, delimiter=separator, ndmin=2)
    except (ValueError, OverflowError):
        return None  # The general reader names the line.
    if table.shape[1] != modes.size:
        return None
    return _columns(table, names if has_header else None, modes, 1)


def _from_table(text: str, modes: Modes) -> Samples:
    # "|1,0,2>" and "(1, 0, 2)" become one cell, whatever separates it from its count.
    text = spreadsheets.with_plain_counts(KET.sub(quoted, one_per_line(text)))
    text = re.sub(r"(?m)^([0-9]+(?:,[0-9]+)+):? +(?=[0-9]+ *$)", r'"\1" ', text)
    table = spreadsheets.tidied(tables.split(text, is_whole=True))
    lines = table.rows if table.separator == " " else layout.without_notes(table.rows)
    column = _pattern_column(lines[:30] + lines[30:][-30:], modes.size)
    found = layout.arrange(table._replace(rows=_spread(lines, column, modes)))
    rows = [[count(cell, line) for cell in cells[found.labels :]] for line, cells in found.body]
    names = found.headers[-1].cells if found.headers else None
    return _columns(np.array(rows, np.int64), names, modes, found.body[0].line, column == 0)


def _spread(rows: list[Row], column: int | None, modes: Modes) -> list[Row]:
    """Give each mode a cell, where the rows have their whole pattern in one."""
    if column is None:
        return rows
    spread, is_below = [], False
    for row in rows:
        cell = row.cells[column].rstrip(":") if column < row.width else ""
        if re.fullmatch(r"[0-9, ]+", cell) and not any(map(layout.is_word, row.cells[column:])):
            cells = [str(photons) for photons in pattern(cell, modes, row.line)]
            is_below = True
        elif is_below and cell and any(map(numbers.is_integer, row.cells)):
            text = shown(" ".join(row.cells))
            raise FileError(f"{text} is not a pattern and its count", row.line)
        elif cell and row.width >= rows[-1].width and not any(map(numbers.is_value, row.cells)):
            cells = [f"n{mode}" for mode in modes.listed]
        else:
            cells = row.cells[column : column + 1]
        spread.append(Row(row.line, [*row.cells[:column], *cells, *row.cells[column + 1 :]]))
    return spread


def _pattern_column(rows: list[Row], n_modes: int) -> int | None:
    """The column that holds patterns such as "1,1,0" or "110", if one does."""
    width = rows[-1].width if rows and n_modes > 1 else 0
    for column in range(min(width, 4)):
        cells = [row.cells[column].rstrip(":") for row in rows if row.width == width]
        names = [cell for cell in cells if layout.is_word(cell)]
        if any(map(headings.names_a_count, names)):
            continue
        lengths = {
            len(re.split(r", *| +", cell)) for cell in cells if _PATTERN_CELL.fullmatch(cell)
        }
        if n_modes in lengths or (lengths and width < max(n_modes, 3)):
            return column
        digits = [cell for cell in cells if cell.isdecimal() and len(cell) == n_modes]
        is_named = any(name.lower() in ("pattern", "state", "outcome") for name in names)
        if digits and (width < n_modes or is_named or any(cell[0] == "0" for cell in digits)):
            return column
    return None


def _columns(
    table: Array,
    names: Sequence[str] | None,
    modes: Modes,
    line: int | None,
    is_spread: bool = False,
) -> Samples:
    """Tell the modes from the count, by the header or else by the number of columns.

    `is_spread` says that the first columns come from one cell, and so are the modes for certain.
    """
    width = table.shape[1]
    named = [k for k, name in enumerate(names or []) if headings.names_a_count(name)]
    counts = None
    if names and len(named) == 1:
        counts, table = table[:, named[0]], np.delete(table, named[0], axis=1)
        names = [name for k, name in enumerate(names) if k != named[0]]
    elif width == modes.size + 1:
        if names and _NOT_COUNTS.intersection(headings.words(names[-1])):
            raise FileError(f"{shown(names[-1])} is no mode and no count; remove that column", line)
        if not is_spread:
            if names and modes.size < modes.total and re.search(r"[0-9]", names[-1]):
                modes.check_size(width, "the patterns have", line)
            _check_last_is_count(table, names, line)
        counts, table, names = table[:, -1], table[:, :-1], names and names[:-1]
    modes.check_size(table.shape[1], "the patterns have", line)
    if names:
        table = table[:, modes.order(names, line or 1)]
    elif line is not None and _may_number_the_modes(table):
        raise FileError(
            "the first row may number the modes or be a sample; start it with # if it is a "
            "header, or else put a header such as n0, n1, n2 above it",
            line,
        )
    if counts is None and not is_spread:
        _check_no_count_inside(table, names, line)
    return single_shots(table) if counts is None else Samples(table, counts)


def _check_no_count_inside(table: Array, names: Sequence[str] | None, line: int | None) -> None:
    """A count and two modes that fired, as in "1057, 1, 2", have the width of three modes."""
    size = table.shape[1]
    if size < 3 or (names and all(re.fullmatch("n[0-9]+", name) for name in names)):
        return
    table = table[:10_000]
    is_conserved = len(table) > 1 and not np.ptp(table.sum(axis=1))
    for column, rest in ((table[:, 0], table[:, 1:]), (table[:, -1], table[:, :-1])):
        if not 0 < rest.max() <= size or column.max() <= size or is_conserved:
            continue
        is_sorted, is_large = (np.diff(rest) >= 0).all(), column.max() >= 10 * size
        if not (is_sorted or is_large) or len(np.unique(rest, axis=0)) < len(rest):
            continue
        cause = f"{column.max()} may be the photons in one mode, or how often its row was seen"
        raise FileError(f"{cause}; {IF_PHOTONS}", line)


def _may_number_the_modes(table: Array) -> bool:
    """Whether the first row is 0, 1, 2, ..., and no other has as many photons."""
    if min(table.shape) < 3 or not headings.counts_up([str(cell) for cell in table[0]]):
        return False
    return bool(table[0].sum() > table[1:].sum(axis=1).max())


def _check_last_is_count(table: Array, names: Sequence[str] | None, line: int | None) -> None:
    """One column too many may as well be an index, a count in front, or another mode."""
    first, last = table[:, 0], table[:, -1]
    photons = table[:, :-1].sum(axis=1)
    is_index = len(table) > 3 and first[0] <= 1 and (np.diff(first) == 1).all()
    is_in_front = first.max() > max(table[:, 1:].sum(axis=1).max(), last.max())
    is_mode = last.max() <= photons.max() and (
        last.min() == 0 or len(np.unique(table[:1000, :-1], axis=0)) < len(table[:1000])
    )
    is_mode = is_mode or bool(names and re.search(r"[0-9]", names[-1]))
    if is_index or is_in_front or is_mode:
        raise FileError(
            f"the rows have {table.shape[1]} columns for {table.shape[1] - 1} output modes, and "
            "the last does not look like a count; name the extra one count or index in a header",
            line,
        )
