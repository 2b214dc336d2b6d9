"""What the names of a matrix's rows and columns do: they join parts, order modes, or refuse it."""

import re

from .._base.types import Array
from . import choosing, headings
from .files import FileError, shown
from .layout import Arrangement
from .tables import Row

_POLAR = {"phase", "arg", "angle", "phi", "theta", "deg", "rad"}
_SIDES = {"in": "in", "input": "in", "out": "out", "output": "out"}


def assembled(found: Arrangement, entries: Array, transpose: bool, interleaved: bool) -> Array:
    """The matrix of the `entries`. `transpose` and `interleaved` are what the user knows."""
    first = found.body[0].line
    labels = [Row(first, [row.cells[k] for row in found.body]) for k in range(found.labels)]
    headers, labels = list(map(_unmerged, found.headers)), list(map(_unmerged, labels))
    for row in headers[-1:]:
        _check_names(row, "column")
    for row in labels[:1]:
        _check_names(row, "row")
    _check_sides(headers[-1:], labels[:1], transpose)
    if interleaved:
        entries, headers = _in_turn(entries, headers, labels)
    matrix = _by_names(_by_names(entries, headers, "columns").T, labels, "rows").T
    height, width = matrix.shape
    is_paired = interleaved or matrix.shape != entries.shape or matrix.imag.any()
    if height != width and not is_paired:
        _check_unpaired(found, is_twice_as_wide=width == 2 * height > 2)
    return matrix


def _unmerged(row: Row) -> Row:
    """A spreadsheet saves a merged cell as its text, followed by empty cells."""
    names = list(row.cells)
    for k in range(1, len(names)):
        names[k] = names[k] or names[k - 1]
    return Row(row.line, names)


def _check_names(row: Row, what: str) -> None:
    """Refuse the names of columns or rows that hold something other than entries."""
    line, names = row
    words = [set(headings.words(name)) for name in names]
    if headings.role(names[-1]) == "derived":
        raise FileError(f"the last {what}, {shown(names[-1])}, holds no entries; remove it")
    if len(names) in (3, 4) and "row" in words[0] and {"col", "column"} & words[1]:
        raise FileError("this lists one entry per line; save the matrix as a grid", line)
    if 2 * sum(bool(_POLAR & its_words) for its_words in words) == len(names):
        raise FileError("moduli and phases are not read; save real and imaginary parts", line)


def _side(rows: list[Row]) -> str:
    """Which of "in" and "out" all the names mention, if they agree. It is "inout" for both."""
    names = (headings.words(name) for row in rows for name in row.cells)
    sides = {"".join(sorted({_SIDES.get(word, "") for word in words})) for words in names}
    return sides.pop() if len(sides) == 1 else ""


def _check_sides(header: list[Row], labels: list[Row], transpose: bool) -> None:
    columns, rows = _side(header), _side(labels)
    if not transpose and (columns, rows) in (("out", "in"), ("out", ""), ("", "in")):
        raise FileError(
            "the labels say that rows are inputs and columns outputs; "
            "give `transpose` to read it as U[out, in]",
            (header if columns else labels)[0].line,
        )


def _in_turn(entries: Array, headers: list[Row], labels: list[Row]) -> tuple[Array, list[Row]]:
    """Join columns that the user knows to alternate. Their names must not say otherwise."""
    joined = choosing.alternating(entries)
    for line, names in headers + labels:
        if places := headings.pairs(names, line):
            if (line, names) in headers and all(a % 2 == 0 and b == a + 1 for a, b in places):
                return entries, headers
            cause = "by these names, real and imaginary columns do not alternate"
            raise FileError(f"{cause}; leave `interleaved` out", line)
    return joined, [Row(line, names[::2]) for line, names in headers[-1:]]


def _by_names(matrix: Array, headers: list[Row], what: str) -> Array:
    """Join the columns that are named as real and imaginary parts, and put them in order."""
    for line, names in reversed(headers):
        if (places := headings.pairs(names, line)) is None:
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


def _check_unpaired(found: Arrangement, is_twice_as_wide: bool) -> None:
    """A header such as "r1, i1, r2, i2" or "real imag" gives two numbers for each entry."""
    for line, names in found.above:
        numbers = [re.findall("[0-9]+", name) for name in names if name]
        is_header = any(row.line == line for row in found.headers)
        of_entries = numbers[found.labels - found.width :]
        come_twice = (key and numbers.count(key) == 2 for key in of_entries)
        are_twins = is_header and is_twice_as_wide and all(come_twice)
        if are_twins or len(headings.parts(" ".join(names))) == 2:
            raise FileError(
                f"by {shown(' '.join(names))}, an entry may take two columns; name them re1, im1, "
                "re2, im2, or give `interleaved` if they alternate, or else remove this line",
                line,
            )
