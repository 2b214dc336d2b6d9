"""Finding the numbers in a table, among its titles, headers and labels."""

import collections
import functools
import re
from typing import NamedTuple

from . import headings, numbers
from .files import FileError
from .tables import Row, Table

_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}|[0-9]{1,2}:[0-9]{2}:[0-9]{2}")
_FIRST_COLUMN = re.compile(r"(in|input|col|column|mode|V)_?[01]", re.IGNORECASE)


class Layout(NamedTuple):
    above: list[Row]  # titles, headers and comments, in the order of the file
    headers: list[Row]  # those with a cell for each column of entries, cut to these columns
    body: list[Row]  # rows of one length, labels included
    labels: int  # the number of columns in front of the entries


def arrange(table: Table) -> Layout:
    """Tell the parts of a table apart. What might be damaged data counts as data, and fails."""
    rows = list(table.rows) if table.separator == " " else without_notes(table.rows)
    width, labels = _shape(rows)
    while len(rows) > 1 and _is_footnote(rows[-1], width - labels):
        rows.pop()
    start = _first_data_row(rows, width, labels)
    top, body = rows[:start], rows[start:]
    if not body:
        raise FileError("it holds no rows of numbers")
    for row in body:
        _check_width(row, width, body)
    comments = [row for row in table.comments if row.line < body[0].line and row.width]
    if top and table.separator != " " and width < top[-1].width <= len(body[0].cells):
        raise FileError(f"column {width + 1} has a header, but its cell is empty", body[0].line)
    body = [Row(row.line, row.cells[:width]) for row in body]
    named = [row for row in comments if len(headings.parts(" ".join(row.cells))) == 2]
    candidates = top or (named or comments)[-1:]
    if not labels and any(_announces_index(row, body, bool(top)) for row in candidates[-2:]):
        labels = 1
    headers = [
        Row(row.line, row.cells[row.width - width + labels : row.width])
        for row in candidates
        if row.width in (width, width - labels)
    ]
    return Layout(sorted(top + comments), headers, body, labels)


def without_notes(rows: list[Row]) -> list[Row]:
    """Drop the last columns while they have a header, and only words below it."""
    while rows:
        last = max(row.width for row in rows) - 1
        header, *below = (row for row in rows if row.width > last)
        if not last or not below or any(numbers.parse(cell) is not None for cell in header.cells):
            break
        if not all(is_word(row.cells[last]) for row in below) or len(below[0].cells[last]) < 2:
            break
        if not any(numbers.parse(cell) is not None for row in below for cell in row.cells):
            break
        rows = [cut for row in rows if (cut := Row(row.line, row.cells[:last])).width]
    return list(rows)


def _shape(rows: list[Row]) -> tuple[int, int]:
    """The usual length of a row of numbers, and the usual count of labels in front of them."""
    shapes = []
    for row in rows if len(rows) <= 60 else rows[:30] + rows[-30:]:
        cells = row.cells[: row.width]
        first = next((k for k, cell in enumerate(cells) if numbers.parse(cell) is not None), None)
        if first is not None and not any(map(_is_word_form, numbers.forms(cells[first:]))):
            is_labelled = any(is_word(cell) or _DATE.match(cell) for cell in cells[:first])
            shapes.append((len(cells), first if is_labelled else 0))
    if not shapes:
        return (rows[-1].width if rows else 0), 0
    # In a tie, "Run 7" loses to a row with more numbers.
    votes = collections.Counter(shapes)
    return max(votes, key=lambda shape: (votes[shape], shape[0] - shape[1]))


def is_word(cell: str) -> bool:
    """Whether a cell is a name, rather than a number, a damaged number or nothing."""
    if not cell or numbers.parse(cell) is not None:
        return False
    return not numbers.is_value(cell) or bool(headings.parts(cell))


_is_word_form = functools.lru_cache(maxsize=4096)(is_word)


def _is_footnote(row: Row, columns: int) -> bool:
    return columns > 1 and row.width == 1 and is_word(row.cells[0]) and " " in row.cells[0]


def _first_data_row(rows: list[Row], width: int, labels: int) -> int:
    start, is_headed = 0, False
    for k, row in enumerate(rows):
        filled = [cell for cell in row.cells if cell]
        has_numbers = any(numbers.parse(cell) is not None and not cell.isalpha() for cell in filled)
        if is_headed and has_numbers:
            break  # Below the header, a row with numbers is data, however damaged.
        if _is_heading(row, width, labels) or _numbers_the_columns(row, rows, k, width, labels):
            is_full = len(filled) >= max(width - labels, 2)
            # A full header settles that "wavelength, 1550" above it was a title.
            if k == start or is_full:
                start = k + 1
            is_headed = is_full and is_numbered(filled[labels - width :])
        elif not is_word(row.cells[0]) or _is_labelled_data(row, width, labels):
            break
    return start


def _is_labelled_data(row: Row, width: int, labels: int) -> bool:
    return labels > 0 and row.width == width and not any(map(is_word, row.cells[labels:]))


def is_numbered(names: list[str]) -> bool:
    """Whether names such as "in0, in1" show beyond doubt that their row is the header."""
    stems = {re.sub("[0-9]+", "0", name) for name in names}
    return len(stems) == 1 and "0" in min(stems)


def _is_heading(row: Row, width: int, labels: int) -> bool:
    filled = [cell for cell in row.cells if cell]
    if len(filled) == 1 and width - labels > 1 and numbers.parse(filled[0]) is None:
        return any(map(str.isalpha, filled[0])) or not numbers.is_value(filled[0]) or width > 2
    n_words = sum(map(is_word, filled))
    # I and J spell the imaginary unit, but are names among A, B, C.
    values = [cell for cell in filled if not is_word(cell) and not cell.isalpha()]
    if not values and n_words > labels:
        return True
    if n_words == len(filled):
        return len(filled) < width or not labels
    if row.width == width:
        return n_words > labels + 1 and all(map(numbers.is_integer, values))
    if is_word(filled[0]):
        is_short = not labels and len(filled) < width
        return is_short or n_words > max(labels, 1) or filled[0].endswith((":", "="))
    return n_words >= max(len(values), 2)


def _numbers_the_columns(row: Row, rows: list[Row], k: int, width: int, labels: int) -> bool:
    """Whether a row is a header such as pandas writes: ",0,1,2" above labelled rows."""
    cells = row.cells[: row.width]
    corner = labels or 1
    if len(cells) == width and all(map(headings.names_an_index, cells[:corner])):
        if any(map(numbers.is_value, cells[:corner])):
            return False
    elif len(cells) != width - corner:
        return False
    names = cells[len(cells) - width + corner :]
    if not names or not all(map(numbers.is_integer, names)) or k + 1 == len(rows):
        return False
    if not rows[k + 1].cells[0] and _is_heading(rows[k + 1], width, labels):
        return True  # the upper row of a double header
    if labels:
        return not cells[0] or headings.counts_up(names)
    below = rows[k + 1 :]
    is_slight = len(names) == 1 or len(cells) < width
    if is_slight and all(numbers.is_integer(other.cells[-1]) for other in below):
        return False  # ",1" above "1,0" may as well have lost its first entry
    return headings.counts_up(names) and headings.counts_up([other.cells[0] for other in below])


def _check_width(row: Row, width: int, body: list[Row]) -> None:
    if row.width == width or row.width < width <= len(row.cells):
        return
    if is_word(row.cells[0]) and not any(map(numbers.is_value, row.cells)):
        raise FileError("text interrupts the rows of numbers; keep one table in a file", row.line)
    other = next((other.line for other in body if other.width == width), None)
    where = "the others have" if other is None else f"line {other} has"
    raise FileError(f"the rows are ragged: it has {row.width} cells, but {where} {width}", row.line)


def _announces_index(header: Row, body: list[Row], is_plain: bool) -> bool:
    """Whether a header shows that the whole numbers of the first column are labels."""
    width = len(body[0].cells)
    column = [row.cells[0] for row in body]
    if width < 2 or not all(map(numbers.is_integer, column)) or len(set(column)) < len(column):
        return False
    names = header.cells[: header.width]
    if header.width == width and headings.names_an_index(names[0]) and all(names[1:]):
        is_header = len(body) == width - 1 or not any(map(_is_prose, names[1:]))
        return not names[0] or (is_header and headings.counts_up(column))
    # R and pandas leave out the corner. A title of the right length is no such evidence.
    is_header = is_plain and header.width == width - 1 and not any(map(_is_prose, names))
    is_clear = width > 2 or names == column[:1] or bool(_FIRST_COLUMN.fullmatch(header.cells[0]))
    return is_header and is_clear and headings.counts_up(column)


def _is_prose(name: str) -> bool:
    return name.isalpha() and len(name) > 1 and not headings.parts(name) and name.lower() != "count"
