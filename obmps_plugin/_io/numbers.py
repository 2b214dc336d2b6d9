"""Numbers as Python, MATLAB, Mathematica, Julia, Fortran and spreadsheets spell them."""

import cmath
import contextlib
import functools
import re
from collections.abc import Iterable, Sequence

from .files import FileError, shown

UNSIGNED = r"(?:[0-9]+(?:\.[0-9]*|,[0-9]+)?|\.[0-9]+)(?:(?:[eEdD]|\*\^)[-+]?[0-9]+)?"
_POINTED = r"[0-9]+(?:\.[0-9]*)?(?:[eE][-+]?[0-9]+)?"
_IMAGINARY = rf"(?:{UNSIGNED} *(?:\* *)?(?:[ijIJ]|im)|[ijIJ](?: *\* *{UNSIGNED})?)"
_SIGN = r"(?:[-+] *)"
# "1+-2j" is what a format such as "%f+%fj" makes of a negative imaginary part.
_NUMBER = re.compile(
    rf"{_SIGN}?{UNSIGNED}(?: *{_SIGN}{{1,2}}(?:{_IMAGINARY}|[ijIJ] *{UNSIGNED}))?"
    rf"|{_SIGN}?{_IMAGINARY}(?: *{_SIGN}{UNSIGNED})?"
)
_PAIR = re.compile(rf"\( *([-+]?{_POINTED}) *, *([-+]?{_POINTED}) *\)")
_PRECISION_MARK = re.compile(r"(?<=[0-9.])``?[0-9.]*")
_THOUSANDS = re.compile(r"[1-9][0-9]{0,2},[0-9]{3}")
# This turns nearly every spelling of `_NUMBER` into Python's: "1,5*^3 + 2 im" into "1.5e3+2j".
_AS_PYTHON = str.maketrans("^dDE,iIJ", "eeee.jjj", " *()m")
_ONES = bytes.maketrans(b"0123456789", b"1" * 10)

# What stands where a number should: a row of these is damaged data, and never a header.
_SPOILT = re.compile(
    r"[-+(\s]*(?:[.,]?[0-9]|(?:nan|inf|infinity|indeterminate)[ij]?\b|(?:sqrt|exp|cos|sin)\s*[(\[]"
    r"|√|e\^|(?:n/?a|null|none|missing|true|false|pi|[-?.…*#]+)$|#[a-z/0]+[!?]?$|\)$)",
    re.IGNORECASE,
)


def form(text: str) -> str:
    """The text with 1 for every digit. Whether a cell is a number depends on its form alone."""
    return text.encode(errors="replace").translate(_ONES).decode()


def forms(cells: Sequence[str]) -> set[str]:
    """The forms of some cells. A large table has few, so it is quicker to examine those."""
    return set(form("\n".join(cells)).split("\n")) if cells else set()


@functools.lru_cache(maxsize=4096)
def is_number(cell: str) -> bool:
    """A comma counts as a decimal mark. (0.25) is a spreadsheet's way to write a negative one."""
    cell = _PRECISION_MARK.sub("", cell)
    if cell.startswith("(") and cell.endswith(")"):
        inside = cell[1:-1].strip()
        return is_pair(cell) or (
            is_number(inside) and not re.fullmatch(f"{UNSIGNED}|[(].*", inside)
        )
    return _NUMBER.fullmatch(cell) is not None


def is_pair(cell: str) -> bool:
    """Whether a cell is ``(re,im)``, as C++, Fortran and Octave write a complex number."""
    return _PAIR.fullmatch(cell) is not None


def is_integer(cell: str) -> bool:
    """Whether a cell is bare digits, as the number of a row or a column would be."""
    return cell.isascii() and cell.isdecimal() and len(cell) <= 18


def is_value(cell: str) -> bool:
    """Whether a cell is a number, or a failed attempt at one."""
    return _SPOILT.match(cell) is not None or is_number(cell)


def values(cells: Sequence[str]) -> list[complex]:
    """What cells spell, of which `is_number` holds. Respelling them all at once is quick."""
    text = "\n".join(cells)
    if "`" in text:
        text = _PRECISION_MARK.sub("", text)
    if "(" in text and "," in text:
        text = _PAIR.sub(r"\1+\2j", text)
    text = text.translate(_AS_PYTHON)
    with contextlib.suppress(ValueError):
        return list(map(complex, text.split("\n")))
    # That leaves two signs in a row, and the unit or the imaginary part in front: 1+j2, or 2j+1.
    text = text.replace("+-", "-").replace("-+", "-").replace("--", "+").replace("++", "+")
    if re.search(r"j[^\n]", text):
        text = re.sub(r"j([0-9.]+(?:e[-+]?[0-9]+)?)", r"\1j", text)
        text = re.sub(r"(?m)^([-+]?)(.*j)([-+].*)", lambda x: x[3] + (x[1] or "+") + x[2], text)
    return list(map(complex, text.split("\n")))


def entry(cell: str, place: str, line: int | None = None) -> complex:
    """The finite number in a cell, or an error that says what is there instead."""
    if is_number(cell) and cmath.isfinite(value := values([cell])[0]):
        return value
    if not cell:
        raise FileError(f"{place} is empty; write 0 if that is what it means", line)
    if re.fullmatch(rf"\( *{UNSIGNED} *\)", cell):
        raise FileError(f"{place} holds {shown(cell)}, which may mean a negative number", line)
    raise FileError(f"{place} holds {shown(cell)}, which is not a finite number", line)


def count(cell: str, line: int | None) -> int:
    """The whole number in a cell, which may be spelled 57.0 or 5.7e1."""
    if is_integer(cell):
        return int(cell)
    if re.fullmatch(r"[1-9][0-9]{0,2}[.,][0-9]{3}", cell):
        raise FileError(
            f"{shown(cell)} may have a decimal mark or a thousands separator; write plain digits",
            line,
        )
    value = values([cell])[0] if is_number(cell) and not is_pair(cell) else -1
    if value.imag or not 0 <= value.real <= 2**40 or value.real % 1:
        cause = f"{shown(cell)} is not a count" if cell else "a cell is empty"
        raise FileError(f"{cause}; counts are whole numbers from 0 up", line)
    return int(value.real)


def check_decimal_marks(cells: Iterable[tuple[int | None, str]]) -> None:
    """Refuse commas that may group thousands. `cells` are numbers, each with its line."""
    point = comma = None
    proven = False
    for line, cell in cells:
        if "." in cell and point is None:
            point = cell
        if "," in cell and not proven and not is_pair(cell):
            comma = comma or (line, cell)
            parts = re.findall(UNSIGNED, cell)
            proven = any("," in part and not _THOUSANDS.fullmatch(part) for part in parts)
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
