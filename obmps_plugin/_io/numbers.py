"""Numbers as Python, MATLAB, Mathematica, Julia, Fortran and spreadsheets spell them."""

import cmath
import re
from collections.abc import Iterable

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
