"""A matrix from a text table, refusing the tables that can be read in two ways."""

import collections
import re

import numpy as np

from .._base.types import Array
from . import choosing, headings, layout, numbers, tables
from .files import FileError, Limit, shown
from .layout import Layout
from .tables import Row, Table

_NOT_ENTRIES = {"total", "totals", "sum", "subtotal", "mean", "average", "norm"}
_POLAR = {"phase", "arg", "angle", "phi", "theta", "deg", "rad"}
_SIDES = {"in": "in", "input": "in", "out": "out", "output": "out"}
_ROW_WORDS = {"row", "out", "output", "i"}
_COLUMN_WORDS = {"col", "column", "in", "input", "j"}


def read(text: str, limit: Limit, transpose: bool) -> Array:
    """The complex matrix that a text holds. `transpose` says that its rows are known as inputs."""
    _check_dialect(text)
    _check_factor(text)
    table = tables.split(text)
    limit.check_entries(sum(len(row.cells) for row in table.rows) // 2)  # parts may pair up
    found = layout.arrange(table)
    rows = [Row(row.line, row.cells[found.labels :]) for row in found.body]
    matrix = np.empty((len(rows), len(rows[0].cells)), complex)
    for k, (line, cells) in enumerate(rows):
        matrix[k] = [
            numbers.entry(cell, f"column {column}", line)
            for column, cell in enumerate(cells, found.labels + 1)
        ]
    numbers.check_decimal_marks((line, cell) for line, cells in rows for cell in cells)
    _check_commas(rows, table.separator)
    _check_last_column(found, table, matrix)
    _check_names(found)
    if not transpose:
        _check_orientation(found)
    _check_one_block(rows, table, matrix)
    _check_numbering(found, rows, matrix)
    return _paired(found, matrix)


def _check_dialect(text: str) -> None:
    """Some formats say in a comment that their lines are not the rows of one matrix."""
    if text.startswith("%%MatrixMarket"):
        raise FileError("Matrix Market files are not read; use scipy.io.mmread", 1)
    for k, kind in enumerate(re.finditer(r"^# name: .*\n# type: (.*)", text, re.MULTILINE)):
        line = text.count("\n", 0, kind.start()) + 1
        if k:
            raise FileError("a second Octave variable starts here; save the matrix alone", line)
        if not re.fullmatch(r"(float )?(complex )?(matrix|scalar)", kind[1].strip()):
            raise FileError(f"Octave's {shown(kind[1])} is not read; save full(U)", line)


def _check_factor(text: str) -> None:
    """A line such as "U = 0.7071 *" would pass for a title."""
    if factor := re.search(r"(?m)^[^#%*\n]*[0-9)\]] *[*×] *$", text[:10_000]):
        raise FileError(
            f"{shown(factor[0].strip())} is a factor; multiply it into the entries",
            text.count("\n", 0, factor.start()) + 1,
        )


def _check_orientation(found: Layout) -> None:
    """Refuse a table whose own labels say that it is stored [in, out]."""

    def sides(names: list[str]) -> set[str]:
        found = [{_SIDES[word] for word in headings.words(x) if word in _SIDES} for x in names]
        return found[0] if found and all(side == found[0] for side in found) else set()

    columns = sides([name for row in found.headers[-1:] for name in row.cells])
    rows = sides([row.cells[0] for row in found.body] if found.labels else [])
    if (columns, rows) in (({"out"}, {"in"}), ({"out"}, set()), (set(), {"in"})):
        raise FileError(
            "the labels say that rows are inputs and columns outputs; "
            "give `transpose` to read it as U[out, in]",
            found.headers[-1].line if columns else found.body[0].line,
        )


def _check_commas(rows: list[Row], separator: str) -> None:
    line, cells = rows[0]
    if len(cells) == 1 and numbers.is_pair(cells[0]):
        raise FileError(
            f"{shown(cells[0])} may be one complex entry or a row of two; "
            "write 1+2j, or drop the parentheses",
            line,
        )
    if separator != "," or len(cells) % 2:
        return
    halves = [
        (row.line, f"{whole},{fraction}")
        for row in rows
        for whole, fraction in zip(row.cells[::2], row.cells[1::2], strict=True)
    ]
    if all(re.fullmatch(r"[-+]?[0-9],[0-9]+([eE][-+]?[0-9]+)?", text) for _, text in halves):
        for line, text in halves:
            if re.search(r"^-0,|,0[0-9]|,[0-9]{3}|^0,[0-9]{2}", text):
                raise FileError(
                    f"{shown(text)} may be two entries, or one with a decimal comma; "
                    "write decimal points, or separate the entries with semicolons",
                    line,
                )


def _check_last_column(found: Layout, table: Table, matrix: Array) -> None:
    """A separator at the end of each row is harmless, unless it stands for a missing column."""
    height, width = matrix.shape
    ends = {len(row.cells) - row.width for row in table.rows}
    if height == width + 1 and width > 1 and ends == {1}:
        raise FileError(
            f"column {found.labels + height} is empty; fill it, or drop the last separator",
            found.body[0].line,
        )


def _check_names(found: Layout) -> None:
    """Refuse rows and columns whose names say that they are not entries."""
    for row in found.body if found.labels else []:
        if set(headings.words(row.cells[0])) & _NOT_ENTRIES:
            raise FileError(f"{shown(row.cells[0])} is no row of a matrix; remove it", row.line)
    for line, names in found.headers[-1:]:
        plain = {name.lower() for name in names[:2]}
        if len(names) in (3, 4) and plain & _ROW_WORDS and plain & _COLUMN_WORDS:
            raise FileError("this lists one entry per line; save the matrix as a grid", line)
        stems = [headings.words(name) for name in names]
        polar = [bool(_POLAR.intersection(stem)) for stem in stems]
        if 2 * sum(polar) == len(names):
            raise FileError("moduli and phases are not read; save real and imaginary parts", line)
        if len(stems[-1]) == 1 and stems[-1][0] in _NOT_ENTRIES:
            raise FileError(f"{shown(names[-1])} is no column of a matrix; remove it", line)


def _check_one_block(rows: list[Row], table: Table, matrix: Array) -> None:
    """Blank lines and comments mean nothing, unless they part whole matrices."""
    starts = [k for k in range(1, len(rows)) if rows[k].line > rows[k - 1].line + 1]
    heights = set(np.diff([0, *starts, len(rows)]).tolist())
    between = [row for row in table.comments if rows[0].line < row.line < rows[-1].line]
    is_named = any(headings.parts(" ".join(row.cells)) == {"im"} for row in between)
    if starts and len(heights) == 1 and (is_named or heights == {max(matrix.shape[1], 2)}):
        raise FileError(
            "a second matrix seems to start here; keep one in a file, with no gap in it, "
            "and give imaginary parts as `imag`",
            rows[starts[0]].line,
        )


def _check_numbering(found: Layout, rows: list[Row], matrix: Array) -> None:
    """pandas numbers rows and columns in bare digits, which nothing else marks as labels."""
    is_headed = any(all(re.search("[0-9]", name) for name in row.cells) for row in found.headers)
    if not is_headed and _may_be_numbering(rows[0].cells, matrix[1:]):
        raise FileError(
            f"{shown(', '.join(rows[0].cells))} may number the columns or be entries; "
            "start the line with # if it is a header, or else write its first entry as "
            f"{rows[0].cells[0]}.0",
            rows[0].line,
        )
    column = [row.cells[0] for row in rows]
    if not found.labels and _may_be_numbering(column, matrix[:, 1:].T):
        raise FileError(
            f"the first column ({shown(', '.join(column))}) may number the rows or hold entries; "
            f"remove it, or else write its first entry as {column[0]}.0",
            rows[0].line,
        )


def _may_be_numbering(cells: list[str], rest: Array) -> bool:
    if len(cells) < 2 or not rest.size or not headings.counts_up(cells):
        return False
    if cells == ["0", "1"]:  # also how a swap starts
        return len(rest) > 1
    is_optical = bool(np.abs(rest).max() <= 1.01)
    is_fractional = bool((rest != np.round(rest)).mean() > 0.5)
    return is_optical or is_fractional or (cells[0] == "0" and len(rest) == len(cells))


def _paired(found: Layout, matrix: Array) -> Array:
    """Join the columns, or the rows, that are named as real and imaginary parts."""
    shape = matrix.shape
    matrix = _paired_columns(matrix, found.headers, "columns")
    first = found.body[0].line
    labels = [Row(first, [row.cells[k] for row in found.body]) for k in range(found.labels)]
    matrix = _paired_columns(matrix.T, labels, "rows").T
    if matrix.shape == shape and shape[1] == 2 * shape[0] > 2 and not matrix.imag.any():
        _check_unpaired(found.headers)
    if matrix.shape == shape and shape[0] != shape[1] and not matrix.imag.any():
        for line, cells in found.above:
            if len(headings.parts(" ".join(cells))) == 2:
                raise FileError(
                    "this speaks of real and imaginary parts, but does not name each column; "
                    "give a header such as re1, im1, re2, im2",
                    line,
                )
    return matrix


def _check_unpaired(headers: list[Row]) -> None:
    """Names such as "r1, i1, r2, i2" or "in1, err1, ..." give two numbers for each entry."""
    for line, names in headers[-1:]:
        keys = [tuple(re.findall("[0-9]+", name)) for name in names]
        if all(keys) and set(collections.Counter(keys).values()) == {2}:
            twins = [name for name, key in zip(names, keys, strict=True) if key == keys[0]]
            raise FileError(
                f"{' and '.join(map(shown, twins))} may be two columns or describe one; name real "
                "and imaginary parts re1, im1, ..., or else remove the header",
                line,
            )


def _paired_columns(matrix: Array, headers: list[Row], what: str) -> Array:
    for line, names in reversed(headers):
        # A spreadsheet saves a merged cell as its text, followed by empty cells.
        names = list(names)
        for k in range(1, len(names)):
            names[k] = names[k] or names[k - 1]
        places = headings.pairs(names, line)
        if places is None:
            continue
        if matrix.imag.any():
            raise FileError(f"the {what} are named as parts, but hold complex numbers", line)
        if len({headings.stem(name) for name in names}) == len(places):
            places = [places[k] for k in headings.order([names[k] for k, _ in places], what, line)]
        real, imag = map(list, zip(*places, strict=True))
        return choosing.joined(matrix[:, real], matrix[:, imag])
    if len(headers) == 1:
        return matrix[:, headings.order(headers[0].cells, what, headers[0].line)]
    return matrix
