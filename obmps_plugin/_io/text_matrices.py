"""A matrix from a text table, refusing the tables that can be read in two ways."""

import itertools
import math
import re

import numpy as np

from .._base.types import Array
from . import headings, layout, named_entries, numbers, spreadsheets, tables
from .files import FileError, Limit, shown
from .layout import Arrangement
from .tables import Row, TextTable

# What MATLAB and Octave print above a matrix whose entries share a power of ten.
_COMMON_FACTOR = re.compile(
    r"(?m)\A(?:[ \t]*(?:[^-+(\[.0-9\s].*)?\n){0,20}?[ \t]*(?P<line>"
    r"Common scale factor is +(?P<octave>10{0,9}|0\.0{0,9}1|1(?:\.0*)?e[-+]?[0-2]?[0-9]{1,2})"
    r"|(?P<matlab>1(?:\.0+)?e[-+][0-2]?[0-9]{1,2}) +\*)[ \t]*$"
)
_ARITHMETIC = r"(?:[-+.e^*×/(){} √⁰¹²³⁴-⁹⁻]|[0-9]|,(?=[0-9]+\W*$)|\\?sqrt)*+"
_NUMBER = rf"(?!1(?:\.0*)?\W*$)(?=[-+( ]*(?:\.?[0-9]|\\?sqrt|√)){_ARITHMETIC}"
_FACTOR_WORDS = (
    r"(?:(?:common|overall|global) )?(?:scal(?:e|ing)|(?:pre)?fa[ck]tor|"
    r"multipl(?:y|ie[dr])|divi(?:ded?|sor)|times)"
    r"(?:[ _]+(?:factor|all|the|entries|values|is|of|by))*[ \t:=,;\"]*+"
)
_FACTOR = "may be a factor; multiply it into the entries if it is one, and remove it"
#: Lines which show that the numbers beside them are not the matrix.
_REFUSED = {
    rf"(?:(?:\w+ *= *)?(?:[*×·⋅/÷]|x(?![0-9]{{1,2}}\W*$)) *|{_FACTOR_WORDS}){_NUMBER}": _FACTOR,
    rf"(?:\w+ *= *)?(?=\(?(?:1 */|\\?sqrt|√|10\^)){_ARITHMETIC}x?": _FACTOR,
    r"[^#%*]*[0-9)\]] *[*×·⋅]|(?:\w+ *= *)?[0-9][-+.e0-9]* +x": _FACTOR,
    r"(?:[\w.]+ *= *)?(?![\w.]*(?:array|mat|tensor|unitary|complex|double|sparse|full|qobj|frame|"
    r"constant))[\w.]+\( *[\[{].*": "calls a function, which is never evaluated; save its result",
    r"%%MatrixMarket.*": "starts a Matrix Market file; use scipy.io.mmread",
    r"# type: (?:float )?(?:complex )?(?:diagonal|permutation|sparse|range|cell|.*struct).*": (
        "is a type of Octave that is not read; save full(U)"
    ),
    r"Columns? (?!1\b)[0-9]+(?: (?:through|and) [0-9]+)?:?": (
        "shows that the columns are printed in blocks; save the matrix with writematrix or save"
    ),
}
_SIZE = re.compile(r"[1-9][0-9]{0,6}(?:[ ,;x×]+[1-9][0-9]{0,6}){0,2}")


def read(text: str, limit: Limit, transpose: bool, interleaved: bool) -> Array:
    """The complex matrix that a text holds. `transpose` says that its rows are known as inputs."""
    power = 0
    if common := _COMMON_FACTOR.match(text):
        power = round(math.log10(float(common["octave"] or common["matlab"])))
        text = text[: common.start("line")] + text[common.end() :]
    _check_lines(text)
    as_saved = tables.split(text)
    limit.check_entries(sum(row.width for row in as_saved.rows) // 2)  # Parts may pair up.
    table = _without_size_line(spreadsheets.tidied(as_saved), power, interleaved)
    found, rows, entries = _entries(table, power)
    for cells in rows, found.body:  # With the labels too, which may be the digits before a comma.
        _check_commas(cells, table.separator)
    matrix = named_entries.assembled(found, entries, transpose, interleaved)
    _check_one_block(rows, table, matrix.shape[1])
    _check_numbering(found, rows, entries, interleaved)
    _check_nothing_lacks(as_saved, found, entries, matrix)
    return matrix


def _check_lines(text: str) -> None:
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip(' \t,;"') if len(line) < 200 else f"{line[:200]}…"
        # A factor may stand in brackets, have a remark, or use a module's `sqrt`.
        bare = re.sub(r"(?<=\S) +#.*|\w+\.(?=sqrt)", "", line)
        bare = re.sub(r"^[(\[]([^()]*)[)\]]$", r"\1", bare)
        for form, cause in _REFUSED.items():
            if re.fullmatch(form, bare, re.IGNORECASE):
                raise FileError(f"{shown(line)} {cause}", number)


def _entries(table: TextTable, power: int) -> tuple[Arrangement, list[Row], Array]:
    """The table's layout, the cells of its entries, and their values times 10**power."""
    found = layout.arrange(table).with_index(headings.names_a_corner)
    rows = found.entries()
    entries, forms = np.empty((len(rows), len(rows[0].cells)), complex), set()
    for k, (line, cells) in enumerate(rows):
        forms |= (its_forms := numbers.forms(cells))
        entries[k] = numbers.values(cells) if all(map(numbers.is_number, its_forms)) else np.nan
        for j in np.flatnonzero(~np.isfinite(entries[k])):
            numbers.entry(cells[j], f"column {found.labels + j + 1}", line)  # It names the fault.
    if any("," in form and not numbers.is_pair(form) for form in forms):
        numbers.check_decimal_marks((line, cell) for line, cells in rows for cell in cells)
    # 1000 is exact as a float and 0.001 is not, so dividing rounds only once.
    parts = entries.view(float)
    with np.errstate(over="ignore"):
        parts[:] = parts * 10.0**power if power > 0 else parts / 10.0**-power
    return found, rows, entries


def _is_optical(matrix: Array) -> bool:
    """Whether the brightest input keeps 1% to all of its light, with room for measured errors."""
    with np.errstate(over="ignore"):
        return bool(0.1 <= np.linalg.norm(matrix, axis=0).max() <= 1.05)


def _without_size_line(table: TextTable, power: int, interleaved: bool) -> TextTable:
    """Drop a first line such as "4 4" if the rest bears it out. If it only may, refuse it."""
    first = next((row for row in table.rows if numbers.is_value(row.cells[0])), None)
    if first is None or not _SIZE.fullmatch(text := " ".join(first.cells).strip()):
        return table
    rest = table._replace(rows=[row for row in table.rows if row is not first])
    try:
        found, _, entries = _entries(rest, power)
    except FileError:
        return table
    stated = [int(digits) for digits in re.findall("[0-9]+", text)]
    height, width = (stated * 2)[:2]
    could_be_entries = len(stated) == entries.shape[1]
    if max(height, width) < 2 or (could_be_entries and min(height, width) < 2):
        return table
    has_parts = interleaved or any(headings.pairs(row.cells, row.line) for row in found.headers)
    is_grid = len(stated) < 3 and entries.shape == (height, 2 * width if has_parts else width)
    if is_grid and _is_optical(entries):
        return rest
    # It may count the lines, or the numbers, with or without their imaginary parts.
    counts_lines = len(stated) != 2 and stated[-1] == len(entries) and stated != [1, 2, 3]
    counts_numbers = len(stated) < 3 and entries.size / (height * width) in (1, 2)
    if is_grid or ((counts_lines or counts_numbers) and (entries != np.round(entries)).any()):
        raise FileError(
            f"{shown(text)} may be the size of the matrix; if it is, start the line with #, save "
            "the matrix as a grid, and give `interleaved` if real and imaginary columns alternate; "
            f"or else write its first entry as {height}.0",
            first.line,
        )
    return table


def _check_commas(rows: list[Row], separator: str) -> None:
    line, cells = rows[0]
    if len(cells) == 1 and numbers.is_pair(cells[0]):
        cause = f"{shown(cells[0])} may be one complex entry or a row of two"
        raise FileError(f"{cause}; write 1+2j, or drop the parentheses", line)
    if separator != "," or len(cells) % 2 or not re.fullmatch("[-+]?[0-9]", cells[0]):
        return
    joined = [
        (line, ",".join(cells[k : k + 2])) for line, cells in rows for k in range(0, len(cells), 2)
    ]
    if all(re.fullmatch(r"[-+]?[0-9],[0-9]+([eE][-+]?[0-9]+)?", text) for _, text in joined):
        for line, text in joined:
            if re.search(r"^-0,|,0[0-9]|,[0-9]{3}|^0,[0-9]{2}", text):
                raise FileError(
                    f"{shown(text)} may be two entries, or one with a decimal comma; "
                    "write decimal points, or separate the entries with semicolons",
                    line,
                )


def _check_one_block(rows: list[Row], table: TextTable, width: int) -> None:
    """Blank lines and comments mean nothing, unless they part whole matrices."""
    starts = [k for k in range(1, len(rows)) if rows[k].line > rows[k - 1].line + 1]
    heights = set(np.diff([0, *starts, len(rows)]).tolist())
    between = [" ".join(x.cells) for x in table.comments if rows[0].line < x.line < rows[-1].line]
    is_named = any(headings.parts(text) == {"im"} for text in between) and len(heights) == 1
    is_variable = any(text.startswith("name: ") for text in between)  # As Octave saves it.
    if starts and (is_named or is_variable or heights == {max(width, 2)}):
        raise FileError(
            "a second matrix seems to start here; keep one in a file, with no gap in it, "
            "and give imaginary parts as `imag`",
            rows[starts[0]].line,
        )


def _check_numbering(
    found: Arrangement, rows: list[Row], entries: Array, interleaved: bool
) -> None:
    """Rows, columns or single entries may be numbered in bare digits, which nothing marks."""
    line, first_row = rows[0]
    remedy = f"or else write its first entry as {first_row[0]}.0"
    is_headed = any(all(re.search("[0-9]", name) for name in row.cells) for row in found.headers)
    if not is_headed and _may_be_numbering(first_row, entries[1:]):
        cause = f"{shown(', '.join(first_row))} may number the columns or be entries"
        raise FileError(f"{cause}; start the line with # if it is a header, {remedy}", line)
    column = [row.cells[0] for row in rows]
    if not (found.labels or interleaved) and _may_be_numbering(column, entries[:, 1:].T):
        cause = f"the first column ({shown(', '.join(column))}) may number the rows or hold entries"
        raise FileError(f"{cause}; remove it, {remedy}", line)
    places = {tuple(row.cells[:2]) for row in rows if all(map(numbers.is_integer, row.cells[:2]))}
    is_listed = len(first_row) in (3, 4) and len(places) == len(rows) > 2
    if is_listed and not _is_optical(entries) and (entries != np.round(entries)).any():
        cause = "each line may be a row number, a column number and one entry"
        raise FileError(f"{cause}; save the matrix as a grid, {remedy}", line)


def _may_be_numbering(cells: list[str], rest: Array) -> bool:
    if len(cells) < 2 or not rest.size or not headings.counts_up(cells):
        return False
    if cells == ["0", "1"]:  # That is also how a swap starts.
        return len(rest) > 1
    is_small, is_fractional = np.abs(rest).max() <= 1.01, (rest != np.round(rest)).mean() > 0.5
    return bool(is_small or is_fractional or (cells[0] == "0" and len(rest) == len(cells)))


def _check_nothing_lacks(
    as_saved: TextTable, found: Arrangement, entries: Array, matrix: Array
) -> None:
    """An empty column or a row of dashes may stand for entries, or part two matrices."""
    height, width = matrix.shape
    for row in as_saved.rows:
        is_dashes = row.line < found.body[0].line and not "".join(row.cells).strip("-")
        if is_dashes and row.width > 1 and height != width:
            raise FileError("this row may hold units or missing entries; remove it", row.line)
    line, cells = next(row for row in as_saved.rows if row.line == found.body[0].line)
    filled = [k for k, cell in enumerate(cells) if cell][found.labels :][: entries.shape[1]]
    gaps = [left + 1 for left, right in itertools.pairwise(filled) if right > left + 1]
    if height == width + 1 > 2 and {len(row.cells) - row.width for row in as_saved.rows} == {1}:
        gaps.append(len(cells) - 1)
    if not gaps or entries.shape[1] == 2 * width:  # Names or `interleaved` have paired the columns.
        return
    if found.headers:
        is_one_block = headings.is_series(found.headers[-1].cells)
    else:
        is_unitary = np.allclose(matrix.conj().T @ matrix, np.eye(width), atol=0.01)
        is_one_block = gaps != [filled[0] + width / 2] or bool(matrix.imag.any()) or is_unitary
    if height != width or not is_one_block:
        cause = f"column {gaps[0] + 1} is empty; fill it or remove it"
        raise FileError(f"{cause}, and give imaginary parts as `imag`", line)
