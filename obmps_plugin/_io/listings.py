"""Tables with a pattern in each row, and perhaps its count, probability or amplitude.

Every kind of file becomes a `Listing`. Its *keys* are the photons in each mode, or else the modes
that fired, which only the user can tell.
"""

import itertools
import json
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base import limits
from .._base.types import Array
from . import headings, layout, numbers, spreadsheets, tables
from .files import FileError, shown
from .tables import Row

#: Fills the keys of a row that has fewer than others.
NOTHING = -1
NOT_FIRED = "gives the photons in each mode; leave `modes_from` out"

_BRACKETED = re.compile(r'"?[|(\[] *((?:[0-9]+(?:(?: *, *| +)[0-9]+)*)?) *,? *[>⟩)\]]"?:?')
_WHOLE_PATTERN = "pattern", "state", "outcome", "modes"
_LIST = re.compile(r"\([0-9,]*\)|[0-9]+(?:(?:, *| +|-)[0-9]+)+")
_PRINTED = re.compile(r"\s*+(?:Counter\(|BSCount|BSSamples)?[{\[]\s*+([('|\[][^{}]*)[}\]]\)?\s*")
_BETWEEN_ITEMS = re.compile(r"(?:,\s*+|(?<!\s)\s++)(?=[|\[]|\([0-9, ]*\):|'[0-9(|\[])")
_WITHOUT_PLAIN = str.maketrans("", "", "0123456789, \n")
# Bytes of Python objects that a byte of a table may turn into.
_GROWTH = 300


class Listing(NamedTuple):
    keys: Array
    #: The role of the numbers beside the keys, or "" if nothing names them, and their cells.
    role: str = ""
    cells: Sequence[Sequence[str]] | None = None
    #: A name for each column of the keys, if there are any.
    header: Row | None = None
    lines: Sequence[int] | None = None
    #: Whether a row's keys came as one list, so that no count can hide among them.
    is_closed: bool = False

    def line(self, row: int = 0) -> int | None:
        return None if self.lines is None else self.lines[row]


def of_rows(rows: Sequence[Any]) -> Array:
    """The keys of JSON's lists."""
    limits.require("Reading it", "Give rows with counts.", memory=400 * len(rows))
    for k, row in enumerate(rows, 1):
        if not isinstance(row, list):
            raise FileError(f"row {k} is {shown(json.dumps(row))}, not a list of numbers")
    flat = list(itertools.chain.from_iterable(rows))
    if set(map(type, flat)) == {int} and 0 <= min(flat) <= max(flat) <= 2**40:
        return _padded(rows)
    return _padded([[numbers.count(str(key), None) for key in row] for row in rows])


def of_items(keys: Sequence[Any], cells: Sequence[Any], role: str, n_modes: int | None) -> Listing:
    """From keys such as "110", "|1,1,0>" or [1, 1, 0], and a number for each."""
    texts = (",".join(map(str, key)) if isinstance(key, list) else str(key) for key in keys)
    rows = [_keys(_as_cells(text, n_modes).strip('"'), n_modes, None) for text in texts]
    return Listing(_padded(rows), role, [[str(cell)] for cell in cells], is_closed=True)


def is_keyed(document: Any) -> bool:
    """Whether a JSON document has patterns for keys."""
    keys = document if isinstance(document, dict) else {}
    return bool(keys) and all(re.match(r"[|(\[]?[0-9]|\(\)$|\[\]$", key) for key in keys)


def of_text(text: str, n_modes: int | None, roles: Sequence[str]) -> Listing:
    """From a table. `n_modes` is None if its rows list the modes that fired.

    The header may name numbers of several `roles`, of which the first is taken. Numbers other than
    counts are always there, and come last unless they are named.
    """
    if "count" in roles and (plain := _of_plain_text(text, n_modes)):
        return plain
    limits.require("Reading it", "Give rows with counts.", memory=_GROWTH * len(text))
    table = spreadsheets.tidied(tables.split(_one_list_per_cell(text, n_modes), is_whole=True))
    found = layout.arrange(table)
    if found.width > 2 or not any(headings.role(x.cells[-1]) in roles for x in found.headers):
        found = found.with_index(lambda name: not name)  # pandas' ",count" has patterns below.
    body = [Row(row.line, row.cells[found.labels :]) for row in found.body]
    if (header := _header(found)) is None:
        return _of_cells(body, None, n_modes, roles)
    # A name such as "pattern" may stand above any number of cells, which are joined into one.
    wide = next((k for k, name in enumerate(header.cells) if name.lower() in _WHOLE_PATTERN), None)
    is_fired = n_modes is None
    spreadsheets.make_counts_plain(body, header, table.separator, wide is not None and is_fired)
    for row in body:
        if wide is not None:
            keys = slice(wide, wide + 1 + row.width - header.width)
            is_list = _LIST.fullmatch("".join(row.cells[keys]))
            if row.width > header.width or (is_fired and not is_list):
                row.cells[keys] = [f"({','.join(row.cells[keys])})"]
        if row.width > header.width:
            cause = f"it has {row.width} cells, but the header names {header.width}"
            raise FileError(f"{cause}; name each column", row.line)
    return _of_cells(body, header, n_modes, roles)


def _of_plain_text(text: str, n_modes: int | None) -> Listing | None:
    """The quick way through millions of rows, for files like those that the command writes."""
    first, _, rest = text.partition("\n")
    separator = "," if "," in first else None
    names = [name.strip() for name in first.split(separator)]
    header = Row(1, names) if all(re.fullmatch(r"n[0-9]+", name) for name in names) else None
    body = rest if header else text
    if len(names) != n_modes or not body.strip() or body.translate(_WITHOUT_PLAIN):
        return None
    if re.search(r"\b0[0-9]", body[:10_000]):  # "02" is a pattern of two modes, and no number.
        return None
    try:
        keys = np.loadtxt(body.split("\n"), np.int64, delimiter=separator, ndmin=2)
    except (ValueError, OverflowError):
        return None  # The general reader names the line.
    return Listing(keys, header=header, lines=[1]) if keys.shape[1] == n_modes else None


def _as_cells(text: str, n_modes: int | None) -> str:
    """Write each |1,0,2> or [1 0 2] as the cell "(1,0,2)", whatever separates it from the next."""
    if n_modes is None and (ket := re.search(r"(?m)^[^#%\n]*?(\|[0-9, ]+[>⟩])", text)):
        raise FileError(f"{shown(ket[1])} {NOT_FIRED}", text.count("\n", 0, ket.start()) + 1)
    return _BRACKETED.sub(lambda x: f'"({",".join(re.findall("[0-9]+", x[1]))})"', text)


def _one_list_per_cell(text: str, n_modes: int | None) -> str:
    # Each item of a list or a tally, as Python or Perceval prints it, gets a line of its own.
    if printed := _PRINTED.fullmatch(text):
        text = _BETWEEN_ITEMS.sub("\n", printed[1].rstrip(", \n"))
        text = "\n" * printed[0].count("\n", 0, printed.start(1)) + text.replace("'", "")
    # In "1, 2: 57" a colon sets off the number, and in "1,2 57" a space.
    text = re.sub(r"(?m)^ *([0-9][-0-9, ]*):(?= +[-+(.0-9])", r'"\1"', _as_cells(text, n_modes))
    for names in (line.replace(", ", ",").split(",") for line in text[:5000].split("\n")):
        if headings.is_surely_header(names):
            return text  # Under a header with commas, the space in "1,2,1 057" groups digits.
    return re.sub(
        r'(?m)^ *([0-9]+(?:,[0-9]+)+) +(?=["(]|(?![0-9]+ +[0-9])[-+.0-9][^,;\n]*$)', r'"\1" ', text
    )


def _header(found: layout.Arrangement) -> Row | None:
    """The names of the columns behind the labels, if the last row of the top gives them."""
    for row in found.top[-1:]:
        is_sure = headings.is_surely_header(row.trimmed)
        has_corner = found.labels and headings.role(row.cells[0]) == "label"
        if found.headers and found.headers[-1].line == row.line and not has_corner:
            fits_all = all(below.width <= found.width for below in found.body)
            return found.headers[-1] if is_sure or fits_all else None
        # A count may have been cut into several cells, and rows may differ in length.
        if is_sure or has_corner:
            return Row(row.line, row.cells[found.labels : row.width])
    return None


def _of_cells(
    body: list[Row], header: Row | None, n_modes: int | None, roles: Sequence[str]
) -> Listing:
    """Sort the columns into `labels`, the `places` of the numbers, and the `columns` of keys."""
    names, lines = header.cells if header else [], [row.line for row in body]
    width = max(len(names), *(row.width for row in body))
    role, places = _named_numbers(header, roles) if header else ("", [])
    columns = [k for k in range(width) if k not in places]
    labels = [k for k in columns if names and not _may_name_a_mode(names[k])]
    if len(labels) == len(columns):  # As in "sample, count".
        labels = labels[:-1]
    columns = [k for k in columns if k not in labels]
    if not places and "count" not in roles:
        places, columns = columns[-1:], columns[:-1]
    if not columns or (role and columns[0] < places[0] < columns[-1]):
        cause = "the columns of the modes must stand together"
        raise FileError(f"{cause}; name them mode1, mode2, and remove any other", lines[0])
    limits.require("Reading it", memory=32 * len(body) * width)
    table = [row.cells + [""] * (width - len(row.cells)) for row in body]
    if n_modes is None:
        for k in labels:
            _check_is_label(names[k], [row[k] for row in table], lines[0])

    listed = None
    if len(columns + places[:1]) <= 2:  # A whole pattern, and a number.
        listed = _column_of_lists(table, columns, names, n_modes)
    if listed is not None:
        places = places or [k for k in columns if k != listed]
        rows = [_keys(row[listed], n_modes, line) for row, line in zip(table, lines, strict=True)]
        header = None
    elif any(re.fullmatch(r"\([0-9,]*\)", table[0][k]) for k in columns) or (
        n_modes and places and not role and len(columns) > n_modes
    ):
        raise FileError(
            "a row must hold one pattern and at most one number; or else name the columns in a "
            f"header, as in: index, pattern, {'count' if 'count' in roles else 're, im'}",
            lines[0],
        )
    else:
        rows = []
        for row, line in zip(table, lines, strict=True):
            keys = Row(line, [row[k] for k in columns])  # A shot may leave the last ones empty.
            rows.append([numbers.count(key, line) for key in keys.trimmed])
        header = header and Row(header.line, [names[k] for k in columns])
    cells = [[row[k] for k in places] for row in table] if places else None
    return Listing(_padded(rows), role, cells, header, lines, listed is not None)


def _check_is_label(name: str, column: list[str], line: int) -> None:
    """Among lists of modes, a label such as "trigger" may be a mode. Those repeat, unlike shots."""
    may_repeat = {"run", "time", "timestamp"} & set(headings.words(name))
    if name and not may_repeat and len(set(column)) < len(column):
        cause = f"{shown(name)} may name a mode"
        raise FileError(f"{cause}; call it mode1 if it does, or else remove it", line)


def _may_name_a_mode(name: str) -> bool:
    return len(name) == 1 or headings.role(name) in ("mode", "")


def _named_numbers(header: Row, wanted: Sequence[str]) -> tuple[str, list[int]]:
    """The first of the `wanted` roles that the header names, and its columns."""
    roles = [headings.role(name) for name in header.cells]
    for role in wanted:
        if role in roles:
            needed = ["re", "im"] if role == "re" else [role]
            if any(roles.count(part) != 1 for part in needed):
                raise FileError(f"the header must name {' and '.join(needed)} once", header.line)
            return role, [roles.index(part) for part in needed]
    if roles == ["mode", "derived"] and header.cells[0].lower() in _WHOLE_PATTERN:
        return "", [1]  # As in "pattern, total".
    for name, role in zip(header.cells, roles, strict=True):
        if role == "count":
            raise FileError("it holds counts, which `obmps validate` tests", header.line)
        if role != "label" and not _may_name_a_mode(name):
            raise FileError(f"{shown(name)} is no mode and no {wanted[-1]}; remove it", header.line)
    return "", []


def _column_of_lists(
    table: list[list[str]], columns: list[int], names: list[str], n_modes: int | None
) -> int | None:
    """The one of the `columns` that holds whole patterns, such as "1,1,0" or "110", if one does."""
    for k in columns:
        if any(_LIST.fullmatch(row[k]) for row in table):
            return k
    if n_modes in (None, 1):
        return None
    # Both columns may have as many digits as there are modes. A name or a leading 0 then tells.
    found = {}
    for k in columns:
        if digits := [row[k] for row in table if row[k].isdecimal() and len(row[k]) == n_modes]:
            is_named = k < len(names) and names[k].lower() in _WHOLE_PATTERN
            found[k] = is_named or min(digits)[0] == "0"
    best = max(found, key=found.__getitem__, default=None)
    return best if best is not None and (found[best] or len(columns) != n_modes) else None


def _keys(cell: str, n_modes: int | None, line: int | None) -> list[int]:
    if n_modes is None and re.fullmatch("0[0-9]{2,}", cell):
        raise FileError(f"{shown(cell)} {NOT_FIRED}", line)
    if cell.strip("()").isdecimal() and n_modes not in (None, 1):
        items = list(cell.strip("()"))
    else:
        items = re.findall("[0-9]+", cell) if _LIST.fullmatch(cell) else re.split(", *", cell)
    return [numbers.count(item, line) for item in items]


def _padded(rows: Sequence[list[int]]) -> Array:
    if not rows:
        raise FileError("it holds no rows of numbers")
    width = max(map(len, rows))
    limits.require("Reading it", memory=16 * len(rows) * width)
    return np.array([row + [NOTHING] * (width - len(row)) for row in rows], np.int64)
