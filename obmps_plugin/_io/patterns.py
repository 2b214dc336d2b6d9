"""Patterns as files spell them, and the modes that a file should list."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.types import Array
from . import headings, numbers
from .files import FileError, shown

KET = re.compile(r'"?[|(\[] *([0-9]+(?:(?:, *| +)[0-9]+)*),? *[>⟩)\]]"?:?')
IF_PHOTONS = "for the photons in each mode, save the rows under a header n0, n1, n2"
IF_FIRED = "if the rows list the modes that fired, give `modes_from`: the first mode's number"
_PRINTED_DICT = re.compile(r"\s*(?:Counter\(|BSCount)?\{\s*([('|][^{}]*)\}\)?\s*")
_PRINTED_KETS = re.compile(r"\s*(?:BSSamples)?\[\s*(\|[^\[\]]*)\]\s*")


class Samples(NamedTuple):
    """A pattern per row, and how often each row was seen."""

    patterns: Array
    counts: Array


def single_shots(patterns: Array) -> Samples:
    return Samples(patterns, np.ones(len(patterns), np.int64))


class Modes(NamedTuple):
    """The output modes that a file should list, of the `total` that the matrix has."""

    listed: list[int]
    total: int
    #: Said of a file with too few.
    remedy: str
    #: Only their number is known, so a file may give them any ascending numbers.
    is_unnumbered: bool = False

    @property
    def size(self) -> int:
        return len(self.listed)

    def check_size(self, found: int, subject: str, line: int | None) -> None:
        if found == self.size:
            return
        if self.is_unnumbered:
            cause = f"`n_modes` is {self.size}"
        elif self.size < self.total:
            cause = f"`herald` leaves {self.size} of the {self.total} output modes"
        else:
            cause = f"the matrix has {self.total} output modes"
        remedy = f"; {self.remedy}" if found < self.size else ""
        raise FileError(f"{subject} {found} modes, but {cause}{remedy}", line)

    def check_numbers(self, found: Any, line: int | None) -> None:
        if self.is_unnumbered and isinstance(found, list) and all(type(k) is int for k in found):
            self.check_size(len(found), "it lists", line)
            if found != sorted(set(found)):
                raise FileError(f"its modes {found} are not in order; sort the columns", line)
        elif self.is_unnumbered:
            raise FileError(
                f"its modes are {shown(str(found))}, but `n_modes` is {self.size}", line
            )
        elif found != self.listed:
            raise FileError(
                f"its modes are {found}, but {self.listed} are needed; {self.remedy}", line
            )

    def order(self, names: Sequence[str], line: int) -> list[int]:
        """The places of the modes in a header. Names such as the command writes must be right."""
        places = headings.order(names, "modes", line)
        if all(re.fullmatch(r"n[0-9]{1,9}", name) for name in names):
            found = [int(names[place][1:]) for place in places]
            if self.size < self.total or found != list(range(1, self.total + 1)):
                self.check_numbers(found, line)
        return places


def quoted(ket: re.Match[str]) -> str:
    """A match of `KET` as one cell, whatever separates it from the next."""
    return '"' + ",".join(re.findall("[0-9]+", ket[1])) + '"'


def one_per_line(text: str) -> str:
    """Give each item of a list or a tally, as Python or Perceval prints it, a line of its own."""
    text = re.sub(r"\A\s*\[(\s*\[.*\])[\s,]*\]\s*\Z", r"\1", text, flags=re.DOTALL)
    if printed := _PRINTED_KETS.fullmatch(text):
        return re.sub(r">,\s*", ">\n", printed[1])
    printed = _PRINTED_DICT.fullmatch(text)
    if printed and not re.match(r"\s*\{\s*\n\s*\|", text):
        return re.sub(r"(: *[0-9]+),\s*", "\\1\n", printed[1]).replace("':", "").replace("'", "")
    return text


def is_keyed(document: Any) -> bool:
    """Whether a JSON document has patterns for keys."""
    keys = document if isinstance(document, dict) else {}
    return bool(keys) and all(re.match(r"[|(\[]?[0-9]|\(\)$|\[\]$", key) for key in keys)


def pattern(cell: str, modes: Modes, line: int | None) -> list[int]:
    """The counts in "1,1,0", "1 1 0", "110" or "|1,1,0>"."""
    cell = KET.sub(r"\1", cell)
    is_digits = cell.isdecimal() and modes.size > 1
    counts = list(cell) if is_digits else re.split(r", *| +", cell.strip())
    modes.check_size(len(counts), f"{shown(cell)} has", line)
    return [count(item, line) for item in counts]


def count(cell: str, line: int | None) -> int:
    if numbers.is_integer(cell):
        return int(cell)
    if re.fullmatch(r"[1-9][0-9]{0,2}[.,][0-9]{3}", cell):
        raise FileError(
            f"{shown(cell)} may have a decimal mark or a thousands separator; write plain digits",
            line,
        )
    value = numbers.parse(cell)
    if value is None or value.imag or not 0 <= value.real <= 2**40 or value.real % 1:
        cause = f"{shown(cell)} is not a count" if cell else "a cell is empty"
        raise FileError(f"{cause}; counts are whole numbers from 0 up", line)
    return int(value.real)
