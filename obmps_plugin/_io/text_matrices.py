"""A matrix from a text table, refusing the tables that can be read in two ways."""

import itertools
import re

import numpy as np

from .._base.types import Array
from . import captions, factors, headings, layout, numbers, parts, sizes, spreadsheets, tables
from .files import FileError, Limit, shown
from .layout import Layout
from .tables import Row, Table

_NOT_ENTRIES = {"total", "totals", "sum", "subtotal", "mean", "average", "norm"}
_POLAR = {"phase", "arg", "angle", "phi", "theta", "deg", "rad"}
_SIDES = {"in": "in", "input": "in", "out": "out", "output": "out"}
_BLOCK = re.compile(r"(?m)^ *Columns? [0-9]+(?: (?:through|and) [0-9]+)?:? *$")
_ROW_WORDS = {"row", "out", "output", "i"}
_COLUMN_WORDS = {"col", "column", "in", "input", "j"}


def read(text: str, limit: Limit, transpose: bool, interleaved: bool) -> Array:
    """The complex matrix that a text holds. `transpose` says that its rows are known as inputs."""
    _check_dialect(text)
    text, power = factors.without_common(text)
    factors.check_top(text)
    captions.check_call(text)
    as_saved = tables.split(text)
    table = tidied = spreadsheets.tidied(as_saved)
    limit.check_entries(sum(len(row.cells) for row in table.rows) // 2)  # parts may pair up
    table = _without_size_line(table, power, interleaved)
    found, rows, matrix = _entries(table, power)
    _check_commas(rows, table.separator)
    _check_last_column(found, table, matrix)
    _check_names(found)
    if not transpose:
        _check_orientation(found)
    _check_one_block(rows, table, matrix.shape[1] // (2 if interleaved else 1))
    _check_numbering(found, rows, matrix, interleaved)
    sizes.check_not_listed(rows, matrix)
    matrix = parts.interleaved(found, matrix) if interleaved else parts.paired(found, matrix)
    _check_nothing_lacks(as_saved, tidied, found, matrix)
    captions.check(captions.around(text, table, found), matrix, transpose)
    return matrix


def _entries(table: Table, power: int) -> tuple[Layout, list[Row], Array]:
    """The table's layout, the cells of its entries, and their values times 10**power."""
    found = layout.arrange(table)
    rows = [Row(row.line, row.cells[found.labels :]) for row in found.body]
    matrix = np.empty((len(rows), len(rows[0].cells)), complex)
    for k, (line, cells) in enumerate(rows):
        matrix[k] = numbers.parse_row(cells) or np.nan
        if not np.isfinite(matrix[k]).all():
            matrix[k] = [
                numbers.entry(cell, f"column {column}", line)
                for column, cell in enumerate(cells, found.labels + 1)
            ]
    _check_decimal_marks(rows)
    if power:
        # 1000 is exact as a float and 0.001 is not, so dividing rounds only once.
        values = matrix.view(float)
        with np.errstate(over="ignore"):
            values[:] = values * 10.0**power if power > 0 else values / 10.0**-power
    return found, rows, matrix


def _check_decimal_marks(rows: list[Row]) -> None:
    forms = set().union(*(numbers.forms(cells) for _, cells in rows if "," in "".join(cells)))
    if not all(map(numbers.is_pair, forms)):
        numbers.check_decimal_marks((line, cell) for line, cells in rows for cell in cells)


def _without_size_line(table: Table, power: int, interleaved: bool) -> Table:
    """Drop a first line such as "4 4", if the rest of the table bears it out."""
    candidate = sizes.candidate(table.rows)
    if candidate is None:
        return table
    rest = table._replace(rows=[row for row in table.rows if row is not candidate])
    try:
        found, _, matrix = _entries(rest, power)
    except FileError:
        return table
    has_parts = interleaved or any(headings.pairs(row.cells, row.line) for row in found.headers)
    return rest if sizes.is_size_line(candidate, matrix, has_parts) else table


def _check_dialect(text: str) -> None:
    """Some formats say in a comment that their lines are not the rows of one matrix."""
    if text.startswith("%%MatrixMarket"):
        raise FileError("Matrix Market files are not read; use scipy.io.mmread", 1)
    octave = re.finditer(r"^# name: .*\n# type: (.*)", text, re.MULTILINE)
    for k, kind in enumerate(octave if "#" in text and "# name: " in text else ()):
        line = text.count("\n", 0, kind.start()) + 1
        if k:
            raise FileError("a second Octave variable starts here; save the matrix alone", line)
        if not re.fullmatch(r"(float )?(complex )?(matrix|scalar)", kind[1].strip()):
            raise FileError(f"Octave's {shown(kind[1])} is not read; save full(U)", line)
    blocks = list(_BLOCK.finditer(text)) if "C" in text else []
    if len(blocks) > 1:
        raise FileError(
            "the columns are printed in blocks; save the matrix with writematrix or save",
            text.count("\n", 0, blocks[1].start()) + 1,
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
    if separator != "," or len(cells) % 2 or not re.fullmatch("[-+]?[0-9]", cells[0]):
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


def _check_nothing_lacks(as_saved: Table, tidied: Table, found: Layout, matrix: Array) -> None:
    """An empty column or a row of dashes may stand for entries, or part two matrices."""
    height, width = matrix.shape
    lines = {row.line for row in tidied.rows}
    for row in as_saved.rows if height != width else ():
        if row.line not in lines and not any(map(str.isalpha, "".join(row.cells))):
            raise FileError("this row may hold units or missing entries; remove it", row.line)
    first = next(row for row in as_saved.rows if row.line == found.body[0].line)
    cells, n_entries = first.cells[: first.width], len(found.body[0].cells) - found.labels
    places = [k for k, cell in enumerate(cells) if cell][-n_entries:]
    gaps = [k for k, pair in enumerate(itertools.pairwise(places), 1) if pair[1] > pair[0] + 1]
    if not gaps or n_entries == 2 * width:  # Names or `interleaved` have paired the columns.
        return
    if found.headers:
        is_one_block = layout.is_numbered(found.headers[-1].cells)
    else:
        is_unitary = np.allclose(matrix.conj().T @ matrix, np.eye(width), atol=0.01)
        is_one_block = gaps != [width / 2] or bool(matrix.imag.any()) or is_unitary
    if height != width or not is_one_block:
        raise FileError(
            f"column {places[gaps[0] - 1] + 2} is empty; fill it or remove it, and give "
            "imaginary parts as `imag`",
            first.line,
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


def _check_one_block(rows: list[Row], table: Table, width: int) -> None:
    """Blank lines and comments mean nothing, unless they part whole matrices."""
    starts = [k for k in range(1, len(rows)) if rows[k].line > rows[k - 1].line + 1]
    heights = set(np.diff([0, *starts, len(rows)]).tolist())
    between = [row for row in table.comments if rows[0].line < row.line < rows[-1].line]
    is_named = any(headings.parts(" ".join(row.cells)) == {"im"} for row in between)
    if starts and len(heights) == 1 and (is_named or heights == {max(width, 2)}):
        raise FileError(
            "a second matrix seems to start here; keep one in a file, with no gap in it, "
            "and give imaginary parts as `imag`",
            rows[starts[0]].line,
        )


def _check_numbering(found: Layout, rows: list[Row], matrix: Array, interleaved: bool) -> None:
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
    is_entries = found.labels or (interleaved and matrix.shape[1] % 2 == 0)
    if not is_entries and _may_be_numbering(column, matrix[:, 1:].T):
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
