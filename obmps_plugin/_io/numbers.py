"""Numbers as Python, MATLAB, Mathematica, Julia, Fortran and spreadsheets spell them."""

import cmath
import functools
import re
from collections.abc import Iterable, Sequence

from .files import FileError, shown

UNSIGNED = r"(?:[0-9]+(?:\.[0-9]*|,[0-9]+)?|\.[0-9]+)(?:(?:[eEdD]|\*\^)[-+]?[0-9]+)?"
_FACTOR = rf"(?:{UNSIGNED}\s*(?:\*\s*)?(?:[ijIJ]|im)|[ijIJ](?:\s*\*\s*{UNSIGNED})?)"
_SIGN = r"(?:[-+]\s*)"
# "1+-2j" is what a format such as "%f+%fj" makes of a negative imaginary part.
_NUMBER = re.compile(
    rf"(?P<re>{_SIGN}?{UNSIGNED})"
    rf"(?:\s*(?P<im>{_SIGN}{{1,2}}(?:{_FACTOR}|[ijIJ]\s*{UNSIGNED})))?"
    rf"|(?P<im_first>{_SIGN}?{_FACTOR})(?:\s*(?P<re_last>{_SIGN}{UNSIGNED}))?"
)
_PLAIN = re.compile(r"[-+]?[0-9]+(?:\.[0-9]*)?(?:[eE][-+]?[0-9]+)?")
_MAGNITUDE = re.compile(UNSIGNED)
_PAIR = re.compile(r"\(([^(),]+),([^(),]+)\)")
_PRECISION_MARK = re.compile(r"(?<=[0-9.])``?[0-9.]*")
_INTEGER = re.compile(r"[0-9]{1,18}")
_THOUSANDS = re.compile(r"[1-9][0-9]{0,2},[0-9]{3}")

# What stands where a number should: a row of these is damaged data, and never a header.
_SPOILT = re.compile(
    r"[-+(\s]*(?:[.,]?[0-9]|(?:nan|inf|infinity|indeterminate)[ij]?\b|(?:sqrt|exp|cos|sin)\s*[(\[]"
    r"|√|e\^|(?:n/?a|null|none|missing|true|false|pi|[-?.…*#]+)$|#[a-z/0]+[!?]?$)",
    re.IGNORECASE,
)


def parse(cell: str) -> complex | None:
    """The number that a cell spells, or None. A comma counts as a decimal mark."""
    if _PLAIN.fullmatch(cell):
        return complex(float(cell))
    if "`" in cell:
        cell = _PRECISION_MARK.sub("", cell)
    if cell.startswith("(") and cell.endswith(")"):
        if is_pair(cell):
            real, imag = (_signed(part) for part in cell[1:-1].split(","))
            return complex(real, imag)
        cell = cell[1:-1].strip()
        if _MAGNITUDE.fullmatch(cell):
            return None  # a spreadsheet's way to write a negative number
    match = _NUMBER.fullmatch(cell)
    if match is None:
        return None
    return complex(
        _signed(match["re"] or match["re_last"]), _signed(match["im"] or match["im_first"])
    )


_ONES = bytes.maketrans(b"0123456789", b"1" * 10)
# Applied in this order, they turn the common spellings into Python's.
_RESPELLINGS = (
    *((" ", ""), ("*^", "e"), ("*", ""), ("im", "j"), ("i", "j"), ("I", "j")),
    *(("+-", "-"), ("D", "e"), ("d", "e")),
)


def form(text: str) -> str:
    """The text with 1 for every digit. Whether a cell is a number depends on its form alone."""
    return text.encode(errors="replace").translate(_ONES).decode()


def outline(text: str) -> str:
    """The form of a text, with its runs of digits shortened, so that it is quicker to search."""
    return form(text).replace("1111", "1").replace("111", "1").replace("11", "1")


def forms(cells: Sequence[str]) -> set[str]:
    """The forms of some cells. A large table has few, so it is quicker to examine those."""
    return set(form("\n".join(cells)).split("\n")) if cells else set()


def parse_row(cells: Sequence[str]) -> list[complex] | None:
    """What `parse` gives for each cell, but quickly; None unless all have common spellings."""
    found = forms(cells)
    has_pairs = is_pair(cells[0])
    if not all(_is_common(cell, has_pairs) for cell in found):
        return None
    return list(map(complex, _respelt("\n".join(cells), has_pairs).split("\n")))


@functools.lru_cache(maxsize=4096)
def _is_common(cell: str, has_pairs: bool) -> bool:
    """Whether Python, after `_respelt`, reads cells of this form as `parse` does."""
    try:
        return repr(complex(_respelt(cell, has_pairs))) == repr(parse(cell))
    except ValueError:
        return False


def _respelt(text: str, has_pairs: bool) -> str:
    if has_pairs:
        text = text.replace(",", "+").replace(")", "j)")
    for old, new in (*_RESPELLINGS, (",", ".")):
        if old[0] in text and old[-1] in text:
            text = text.replace(old, new)
    return text


def _signed(term: str | None) -> float:
    if term is None:
        return 0.0
    digits = _MAGNITUDE.search(term)
    if digits is None:
        return (-1.0) ** term.count("-")
    plain = digits[0].replace(",", ".").replace("*^", "e").replace("d", "e").replace("D", "e")
    return -float(plain) if term.count("-", 0, digits.start()) % 2 else float(plain)


def is_pair(cell: str) -> bool:
    """Whether a cell is ``(re,im)``, as C++, Fortran and Octave write a complex number."""
    pair = _PAIR.fullmatch(cell)
    return pair is not None and all(_PLAIN.fullmatch(part.strip()) for part in pair.groups())


def is_integer(cell: str) -> bool:
    """Whether a cell is bare digits, as the number of a row or a column would be."""
    return _INTEGER.fullmatch(cell) is not None


def is_value(cell: str) -> bool:
    """Whether a cell is a number, or a failed attempt at one."""
    return _SPOILT.match(cell) is not None or parse(cell) is not None


def entry(cell: str, place: str, line: int | None = None) -> complex:
    """The finite number in a cell, or an error that says what is there instead."""
    value = parse(cell)
    if value is not None and cmath.isfinite(value):
        return value
    if not cell:
        raise FileError(f"{place} is empty; write 0 if that is what it means", line)
    if cell.startswith("(") and _MAGNITUDE.fullmatch(cell.strip("( )")):
        raise FileError(f"{place} holds {shown(cell)}, which may mean a negative number", line)
    raise FileError(f"{place} holds {shown(cell)}, which is not a finite number", line)


def check_decimal_marks(cells: Iterable[tuple[int | None, str]]) -> None:
    """Refuse commas that may group thousands. `cells` are numbers, each with its line."""
    point = comma = None
    proven = False
    for line, cell in cells:
        if "." in cell and point is None:
            point = cell
        if "," in cell and not proven and not is_pair(cell):
            comma = comma or (line, cell)
            proven = any(
                "," in part and not _THOUSANDS.fullmatch(part) for part in _MAGNITUDE.findall(cell)
            )
    if comma is None:
        return
    line, cell = comma
    if point is not None:
        raise FileError(
            f"{shown(cell)} has a comma, but {shown(point)} has a point; "
            "use one decimal mark, and no thousands separator",
            line,
        )
    if not proven:
        raise FileError(
            f"the comma in {shown(cell)} may be a decimal mark or a thousands separator; "
            "write decimal points, and no thousands separator",
            line,
        )
