"""What a spreadsheet adds to a table for the eye: empty columns, units, and grouped digits."""

import itertools
import re
from collections.abc import Sequence

from . import headings, layout, numbers, tables
from .files import FileError, shown
from .tables import Row, Table

# Headers are looked for in so many rows.
_HEAD = 30
_NO_UNIT = re.compile(
    r"-*|#|a\.? ?u\.?|arb\.?(?: ?u(?:nits?|\.)?)?|(?:dimension|unit)less|units?:?|none|number|int"
    r"|counts?|cts|photons?|clicks?|events?|shots?|coincidences?",
    re.IGNORECASE,
)
_UNIT = re.compile(
    r"%|dBm?|rad|deg|°|[kM]?Hz|[kM]?cps|(?:1|counts|cts)?/s|[mµμunp]?[sW]", re.IGNORECASE
)
_BLANK = re.compile(r"|(?:note|comment|remark)s?|Unnamed: [0-9]+", re.IGNORECASE)
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([,. '’])[0-9]{3}(?:\1[0-9]{3})*")
# A column with one of these words in its name may hold decimals.
_RATES = {"frequency", "freq", "per", "s", "sec", "hz", "rate", "mean", "corrected", "normalized"}
_MARKS = re.compile(r"[,. '’]")


def tidied(table: Table) -> Table:
    return without_units(without_gaps(table))


def without_gaps(table: Table) -> Table:
    """Without the columns that are empty from top to bottom, or below a header such as "notes"."""
    if len(table.rows) < 2:
        return table
    gaps = set(range(max(row.width for row in table.rows[:_HEAD])))
    for row in table.rows:
        gaps = {k for k in gaps if k >= len(row.cells) or _BLANK.fullmatch(row.cells[k])}
        if not gaps:
            return table

    def closed(row: Row) -> Row:
        kept = (
            cell for k, cell in enumerate(row.cells) if k not in gaps or not _BLANK.fullmatch(cell)
        )
        return Row(row.line, list(kept))

    rows = [row for row in map(closed, table.rows) if row.width]
    return table._replace(rows=rows, comments=list(map(closed, table.comments)))


def without_units(table: Table) -> Table:
    """Without a row of units below the header. A unit that changes the numbers is refused."""
    for k, (header, row) in enumerate(zip(table.rows[:_HEAD], table.rows[1:], strict=False), 1):
        units = [cell.strip("[]() ") for cell in row.cells[: row.width]]
        if not (_is_header(header) and row.width <= header.width):
            continue
        if not all(_NO_UNIT.fullmatch(unit) or _UNIT.fullmatch(unit) for unit in units):
            continue
        # The upper row may be a title, and this one name the count.
        if any(map(headings.names_a_count, row.cells)) and header.width != row.width:
            continue
        for name, unit in zip(header.cells, units, strict=False):
            if _UNIT.fullmatch(unit) and not {"time", "timestamp"} & set(headings.words(name)):
                raise FileError(
                    f"{shown(name)} is in {shown(unit)}; save plain amplitudes or counts", row.line
                )
        named = list(header.cells)
        counted = [place for place, unit in enumerate(units) if headings.names_a_count(unit)]
        if len(counted) == 1 and not any(map(headings.names_a_count, named)):
            named[counted[0]] = "count"
        rows = [*table.rows[: k - 1], Row(header.line, named), *table.rows[k + 1 :]]
        return table._replace(rows=rows)
    return table


def _is_header(row: Row) -> bool:
    filled = [cell for cell in row.cells if cell]
    return len(filled) > 1 and all(layout.is_word(cell) or cell.isalpha() for cell in filled)


def with_plain_counts(text: str, *, has_ragged_rows: bool = False) -> str:
    """The text with 1057 for "1,057" or "1 057", in the column that a header names as counts.

    Rows that list the modes that fired may be longer than their header: `has_ragged_rows`.
    """
    head = itertools.takewhile(_is_no_data, text.split("\n", _HEAD)[:_HEAD])
    found = [(k, own) for k, line in enumerate(head) if (own := _count_column(line))]
    if not found or not re.search(r"[0-9][,. '’][0-9]{3}", text):
        return text
    start, (separator, width, column) = found[-1]
    lines = text.split("\n")
    rows = {
        k: Row(k + 1, tables.cells_of(line, separator, None))
        for k, line in enumerate(lines)
        if k > start and re.match(r"[^#%/]*[0-9]", line)
    }
    pieces = {
        k: row.cells[column : column + 1 + max(row.width - width, 0)] for k, row in rows.items()
    }
    if not _are_split(list(rows.values()), list(pieces.values()), width, has_ragged_rows):
        pieces = {k: own[:1] for k, own in pieces.items() if rows[k].width <= width}
    counts = {k: separator.join(own) for k, own in pieces.items() if own}
    if _may_be_decimals(list(counts.values()), separator):
        return text
    for k, cell in counts.items():
        if _GROUPED.fullmatch(cell):
            cells = rows[k].cells
            cells[column : column + len(pieces[k])] = [_MARKS.sub("", cell)]
            lines[k] = separator.join(
                f'"{own}"' if re.search("[, ]", own) else own for own in cells
            )
    return "\n".join(lines)


def _is_no_data(line: str) -> bool:
    return not re.fullmatch(r"[\W_]*[0-9][\W0-9_]*", line)


def _count_column(line: str) -> tuple[str, int, int] | None:
    """The separator of a header that names one count, its width, and the place of the count."""
    line = line.lstrip("#% ")
    separator = next((mark for mark in ";\t," if mark in line), " ")
    names = Row(0, tables.cells_of(line, separator, None))
    counted = [k for k, name in enumerate(names.cells) if headings.names_a_count(name)]
    if not _is_header(names) or len(counted) != 1:
        return None
    is_rate = _RATES.intersection(headings.words(names.cells[counted[0]]))
    return None if is_rate else (separator, names.width, counted[0])


def _are_split(rows: list[Row], pieces: list[list[str]], width: int, is_ragged: bool) -> bool:
    """Whether the rows that are longer than their header have a count in several cells."""
    long = [own for own in pieces if len(own) > 1]
    if not all(_GROUPED.fullmatch(",".join(own)) for own in long):
        return False
    if any(cell.startswith("0") for own in long for cell in own):
        return True
    # Under "modes, count", a row such as 1, 2, 157 has two modes, unless they share a cell.
    has_lists = all(row.cells[0] and not numbers.is_integer(row.cells[0]) for row in rows)
    # If all rows are too long, they may as well have a column that the header leaves out.
    return any(row.width == width for row in rows) and (has_lists or not is_ragged)


def _may_be_decimals(counts: Sequence[str], separator: str) -> bool:
    """Semicolons go with decimal commas, and other separators with decimal points."""
    marked = [cell for cell in counts if re.fullmatch("[0-9]+[.,][0-9]+", cell)]
    if not all(map(_GROUPED.fullmatch, marked)):
        return True
    if not marked or any(re.search(r"([.,])[0-9]{3}\1", cell) for cell in counts):
        return False
    has_points = "." in marked[0]
    if has_points and separator != ";":
        return True
    is_everywhere = len(marked) == sum(cell != "0" for cell in counts)
    return is_everywhere and (separator == ";" or all(cell.endswith("000") for cell in marked))
