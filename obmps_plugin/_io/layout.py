"""Finding the rows of numbers in a table, among its captions, headers and labels.

Captions are skipped unread. What might be damaged data counts as data, and fails.
"""

import collections
import re
from collections.abc import Callable
from typing import NamedTuple

from . import headings, numbers
from .files import FileError
from .headings import is_word
from .tables import Row, TextTable, both_ends

_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}|[0-9]{1,2}([:./])[0-9]{2}\1[0-9]{2}")
_FIRST_COLUMN = re.compile(r"(in|input|col|column|mode|V)_?[01]", re.IGNORECASE)


class Arrangement(NamedTuple):
    #: The rows and comments above the numbers, and those of them that may be headers.
    above: list[Row]
    top: list[Row]
    body: list[Row]
    #: The usual number of cells in a row, and how many of them are labels.
    width: int
    labels: int

    @property
    def headers(self) -> list[Row]:
        """The rows of the top that have a cell for each column of numbers, cut to these columns."""
        size = self.width - self.labels
        fitting = (row for row in self.top if row.width in (self.width, size))
        return [Row(row.line, row.cells[row.width - size : row.width]) for row in fitting]

    def entries(self) -> list[Row]:
        """The rows without their labels. They must all have the same length."""
        for row in self.body:
            if row.width == self.width or row.width < self.width <= len(row.cells):
                continue
            if not any(map(numbers.is_value, row.cells)):
                raise FileError("text interrupts the rows; keep one table in a file", row.line)
            cause = f"the rows are ragged: it has {row.width} cells, but others have {self.width}"
            raise FileError(cause, row.line)
        first = self.body[0]
        if self.top and self.width < self.top[-1].width <= len(first.cells):
            raise FileError(f"column {self.width + 1} has a header, but is empty", first.line)
        return [Row(row.line, row.cells[self.labels : self.width]) for row in self.body]

    def with_index(self, is_corner: Callable[[str], bool]) -> "Arrangement":
        """With the first column as labels, if a header shows that its whole numbers are such."""
        column = [row.cells[0] for row in self.body]
        if self.labels or self.width < 2 or not all(map(numbers.is_integer, column)):
            return self
        if any(self._has_index(header, column, is_corner) for header in self.top[-2:]):
            return self._replace(labels=1)
        return self

    def _has_index(self, header: Row, column: list[str], is_corner: Callable[[str], bool]) -> bool:
        names, counts_up = header.trimmed, headings.counts_up(column)
        if len(names) == self.width and all(names[1:]) and is_corner(names[0]):
            if not names[0]:
                return len(set(column)) == len(column)
            return counts_up and (
                len(column) == self.width - 1 or not any(map(_is_prose, names[1:]))
            )
        # R and pandas leave out the corner. A title of the right length is no such evidence, and
        # one or two rows of whole numbers may be longer because of a count such as 1,057.
        if len(names) != self.width - 1 or not counts_up or any(map(_is_prose, names)):
            return False
        if len(column) < 3 and any(re.fullmatch("[0-9]{3}", x) for x in self.body[0].cells):
            return False
        return len(names) > 1 or names == column[:1] or bool(_FIRST_COLUMN.fullmatch(names[0]))


def arrange(table: TextTable) -> Arrangement:
    rows = list(table.rows)
    width, labels = _usual_shape(rows)
    while len(rows) > 1 and width > labels + 1 and rows[-1].width == 1:
        if not (is_word(note := rows[-1].cells[0]) and " " in note):
            break
        rows.pop()  # A footnote.
    start = _first_data_row(rows, width, labels)
    if start == len(rows):
        raise FileError("it holds no rows of numbers")
    comments = [row for row in table.comments if row.line < rows[start].line and row.width]
    # Between spaces, or in a comment, a caption may have as many words as there are columns.
    is_spaced = table.separator == " "
    top = [row for row in rows[:start] if not (is_spaced and headings.is_sentence(row.cells))]
    # `numpy.savetxt` writes its header as a comment. Below a title, it must have known names.
    named = [row for row in comments if headings.are_known(row.trimmed)]
    if named and (not top or top[-1].line < named[-1].line):
        top = named[-1:]
    if comments and not top:
        names = comments[-1].cells
        if " " not in "".join(names) and not headings.is_sentence(names):
            top = comments[-1:]
    return Arrangement(rows[:start] + comments, top, rows[start:], width, labels)


def _is_prose(name: str) -> bool:
    return name.isalpha() and len(name) > 1 and headings.role(name) not in ("re", "im", "count")


def _usual_shape(rows: list[Row]) -> tuple[int, int]:
    """The usual length of a row of numbers, and the usual count of labels in front of them."""
    shapes = []
    for row in both_ends(rows):
        cells = row.trimmed
        is_label = (not cell or is_word(cell) or _DATE.match(cell) for cell in cells)
        first = next((k for k, label in enumerate(is_label) if not label), None)
        if first is not None and not any(map(is_word, numbers.forms(cells[first:]))):
            shapes.append((len(cells), first if any(cells[:first]) else 0))
    # In a tie, "Run 7" loses to a row with more numbers.
    votes = collections.Counter(shapes or [(rows[-1].width if rows else 0, 0)])
    return max(votes, key=lambda shape: (votes[shape], shape[0] - shape[1], -shape[1]))


def _first_data_row(rows: list[Row], width: int, labels: int) -> int:
    start, is_headed = 0, False
    for k, row in enumerate(rows):
        filled = [cell for cell in row.cells if cell]
        if is_headed and any(numbers.is_number(cell) and not cell.isalpha() for cell in filled):
            break  # Below a sure header, a row with numbers is data, however damaged.
        if _is_heading(row, width, labels) or _numbers_the_columns(rows[k:], width, labels):
            is_full = len(filled) >= max(width - labels, 2)
            # A full header settles that "wavelength, 1550" above it was a caption.
            if k == start or is_full:
                start = k + 1
            is_headed = is_full and headings.is_series(filled[labels - width :])
            continue
        is_labelled = labels and row.width == width and not any(map(is_word, row.cells[labels:]))
        if is_labelled or not is_word(row.cells[0]):
            break
    return start


def _is_heading(row: Row, width: int, labels: int) -> bool:
    """Whether a row has too many words to be data with one damaged cell."""
    filled = [cell for cell in row.cells if cell]
    if all(map(_DATE.match, filled)) or (
        not labels and is_word(filled[0]) and filled[0][-1] == ":"
    ):
        return True
    if len(filled) == 1 and width - labels > 1 and not numbers.is_number(filled[0]):
        return any(map(str.isalpha, filled[0])) or not numbers.is_value(filled[0])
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
        is_misfit = not labels and (len(filled) < width or width == 1)
        return is_misfit or n_words > max(labels, 1) or filled[0].endswith((":", "="))
    return n_words >= max(len(values), 2)


def _numbers_the_columns(rows: list[Row], width: int, labels: int) -> bool:
    """Whether the first row is a header such as pandas writes: ",0,1,2" above labelled rows."""
    cells, below, n_corner = rows[0].trimmed, rows[1:], labels or 1
    corner, names = cells[: n_corner - width], cells[n_corner - width :]
    if len(cells) not in (width, width - n_corner) or width <= n_corner or not below:
        return False
    if not all(headings.names_a_corner(cell) and not numbers.is_value(cell) for cell in corner):
        return False
    if not all(map(numbers.is_integer, names)):
        return False
    if not below[0].cells[0] and _is_heading(below[0], width, labels):
        return True  # The upper row of a double header.
    if labels:
        return not cells[0] or headings.counts_up(names)
    if (len(names) == 1 or not corner) and all(numbers.is_integer(row.cells[-1]) for row in below):
        return False  # ",1" above "1,0" may as well have lost its first entry.
    return headings.counts_up(names) and headings.counts_up([row.cells[0] for row in below])
