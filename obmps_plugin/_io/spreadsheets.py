"""What a spreadsheet adds to a table for the eye: gaps, notes, units and grouped digits."""

import re

from . import headings, numbers
from .files import FileError, shown
from .headings import is_word
from .tables import Row, TextTable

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
_UNIT_IN_NAME = re.compile(r"(?<=\w) *[(\[] *([^()\[\]]+?) *[)\]]$")  # As in "in1 (dB)".
_BLANK = re.compile(r"|(?:note|comment|remark)s?|Unnamed: [0-9]+", re.IGNORECASE)
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([,. '’])[0-9]{3}(?:\1[0-9]{3})*")
# A column with one of these words in its name may hold decimals.
_RATES = {"frequency", "frequencies", "freq", "rate", "per", "s", "sec", "hz"}
_RATES |= {"mean", "corrected", "normalized"}


def tidied(table: TextTable) -> TextTable:
    """The table without empty columns, a row of units, and last columns of notes."""
    table = _without_units(_without_gaps(table))
    return table if table.separator == " " else table._replace(rows=_without_notes(table.rows))


def _without_gaps(table: TextTable) -> TextTable:
    """A gap is empty from top to bottom, or below a header such as "notes"."""
    gaps = set(range(max((row.width for row in table.rows[:_HEAD]), default=0)))
    for row in table.rows:
        gaps = {k for k in gaps if k >= len(row.cells) or _BLANK.fullmatch(row.cells[k])}
    if not gaps or len(table.rows) < 2:
        return table

    def closed(row: Row) -> Row:
        is_gap = [k in gaps and _BLANK.fullmatch(cell) for k, cell in enumerate(row.cells)]
        return Row(row.line, [cell for k, cell in enumerate(row.cells) if not is_gap[k]])

    rows = [row for row in map(closed, table.rows) if row.width]
    return table._replace(rows=rows, comments=list(map(closed, table.comments)))


def _without_units(table: TextTable) -> TextTable:
    """A unit that changes the numbers is refused."""
    for k, (header, row) in enumerate(zip(table.rows[:_HEAD], table.rows[1:], strict=False), 1):
        if row.width > header.width or not _is_header(header):
            continue
        if header.width == row.width:
            for name in header.cells:
                if tail := _UNIT_IN_NAME.search(name):
                    _check_unit(name[: tail.start()], tail[1], header.line)
        units = [cell.strip("[]() ") for cell in row.trimmed]
        if not all(_NO_UNIT.fullmatch(unit) or _UNIT.fullmatch(unit) for unit in units):
            continue
        if any(map(headings.names_a_count, row.cells)) and header.width != row.width:
            continue  # The upper row may be a title, and this one name the count.
        names = list(header.cells)
        for name, unit in zip(names, units, strict=False):
            _check_unit(name, unit, row.line)
        counted = [place for place, unit in enumerate(units) if headings.names_a_count(unit)]
        if len(counted) == 1 and not any(map(headings.names_a_count, names)):
            names[counted[0]] = "count"
        rows = [*table.rows[: k - 1], Row(header.line, names), *table.rows[k + 1 :]]
        return table._replace(rows=rows)
    return table


def _check_unit(name: str, unit: str, line: int) -> None:
    if _UNIT.fullmatch(unit) and not {"time", "timestamp"} & set(headings.words(name)):
        raise FileError(f"{shown(name)} is in {shown(unit)}; save plain amplitudes or counts", line)


def _is_header(row: Row) -> bool:
    filled = [cell for cell in row.cells if cell]
    return len(filled) > 1 and all(is_word(cell) or cell.isalpha() for cell in filled)


def _without_notes(rows: list[Row]) -> list[Row]:
    """Drop the last columns while they have a header, and only words below it."""
    while rows and (last := max(row.width for row in rows) - 1):
        header, *below = (row for row in rows if row.width > last)
        has_words = below and all(is_word(row.cells[last]) for row in below)
        if not has_words or len(below[0].cells[last]) < 2 or not _is_header(header):
            break
        if not any(numbers.is_number(cell) for row in below for cell in row.cells):
            break
        rows = [cut for row in rows if (cut := Row(row.line, row.cells[:last])).width]
    return rows


def make_counts_plain(body: list[Row], header: Row, separator: str, is_ragged: bool) -> None:
    """Write 1057 for "1,057" or "1 057", in the column that `header` names as counts.

    Such a count may have been cut into several cells. Rows that list the modes that fired may be
    longer than their header anyway: `is_ragged`.
    """
    counted = [k for k, name in enumerate(header.cells) if headings.names_a_count(name)]
    if len(counted) != 1 or _RATES.intersection(headings.words(header.cells[counted[0]])):
        return
    (first,), width = counted, header.width
    pieces = [row.cells[first : first + 1 + max(row.width - width, 0)] for row in body]
    split = [cells for cells in pieces if len(cells) > 1]
    # Under "modes, count", the row 1, 2, 157 has two modes. And if all rows are too long, they may
    # have a column that the header leaves out. But neither a mode nor a count starts with 0.
    is_certain = any(cell.startswith("0") for cells in split for cell in cells) or (
        len(split) < len(body)
        and not (is_ragged and any(numbers.is_integer("".join(row.cells[:1])) for row in body))
    )
    if not (is_certain and all(_GROUPED.fullmatch(",".join(cells)) for cells in split)):
        pieces = [cells if len(cells) == 1 else [] for cells in pieces]
    counts = [separator.join(cells) for cells in pieces]
    if _may_be_decimals(counts, separator):
        return
    for row, cells, count in zip(body, pieces, counts, strict=True):
        if _GROUPED.fullmatch(count):
            row.cells[first : first + len(cells)] = [re.sub("[^0-9]", "", count)]


def _may_be_decimals(counts: list[str], separator: str) -> bool:
    """Semicolons go with decimal commas, and other separators with decimal points."""
    marked = [cell for cell in counts if re.fullmatch("[0-9]+[.,][0-9]+", cell)]
    if not all(map(_GROUPED.fullmatch, marked)):
        return True
    if not marked or any(re.search(r"([.,])[0-9]{3}\1", cell) for cell in counts):
        return False
    if "." in marked[0] and separator != ";":
        return True
    is_everywhere = len(marked) == sum(cell not in ("", "0") for cell in counts)
    return is_everywhere and (separator == ";" or all(cell.endswith("000") for cell in marked))
