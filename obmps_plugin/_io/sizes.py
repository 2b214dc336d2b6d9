"""Whole numbers in a table that describe the matrix, and are not entries of it."""

import re

import numpy as np

from .._base.types import Array
from . import numbers
from .files import FileError, shown
from .tables import Row

_SIZE_LINE = re.compile(r"[1-9][0-9]{0,6}(?:[\s,;]+[1-9][0-9]{0,6}){0,2}")


def is_optical(matrix: Array) -> bool:
    """Whether a matrix could be that of a chip: its brightest input keeps 1% to all of the light.

    The upper bound leaves room for the errors of a measured matrix.
    """
    with np.errstate(over="ignore"):
        return bool(0.1 <= np.linalg.norm(matrix, axis=0).max() <= 1.05)


def candidate(rows: list[Row]) -> Row | None:
    """The first row of numbers, if it is up to three whole ones, as in "4", "4 4" or "4 4 16"."""
    for row in rows[:20]:
        if _SIZE_LINE.fullmatch(" ".join(row.cells).strip()):
            return row
        if numbers.parse(row.cells[row.width - 1]) is not None and numbers.is_value(row.cells[0]):
            break
    return None


def is_size_line(row: Row, rest: Array, has_parts: bool) -> bool:
    """Whether `row` gives the size of the `rest` of the table. If it only may, that is an error.

    `has_parts` says that the rest has two columns for each entry.
    """
    text = " ".join(row.cells).strip()
    stated = [int(digits) for digits in re.findall("[0-9]+", text)]
    height, width = (stated * 2)[:2]
    could_be_entries = row.width == rest.shape[1]
    if (min if could_be_entries else max)(height, width) < 2:
        return False
    shape = (len(rest), rest.shape[1] // (2 if has_parts else 1))
    if len(stated) == 3:
        is_grid = False
        if not (stated[2] == len(rest) and _has_indices(rest, max(height, width))):
            return False
    else:
        is_grid = shape in ((height, width), (width, height))
        is_count = stated == [len(rest)]
        if not (is_grid or is_count or rest.size in (height * width, 2 * height * width)):
            return False
    if shape == (height, width) and is_grid and is_optical(rest):
        return True
    is_whole = bool((rest == np.round(rest)).all()) and (len(stated) == 3 or not is_optical(rest))
    if is_grid or (stated == [len(rest)] and shape[1] == 1):
        remedy = "start the line with # if it is"
    elif shape == (height, 2 * width):
        remedy = "give `interleaved` if real and imaginary columns alternate below it"
    else:
        remedy = "if it is, remove it, and save the matrix as a grid with a line for each row"
    if could_be_entries:
        remedy += f", or else write its first entry as {stated[0]}.0"
    elif is_whole:
        return False  # as likely a row that has lost some entries, which is refused as ragged
    raise FileError(f"{shown(text)} may be the size of the matrix; {remedy}", row.line)


def check_not_listed(rows: list[Row], table: Array) -> None:
    """Refuse lines of a row number, a column number and an entry, which sparse formats write."""
    if len(table) < 4 or not _has_indices(table, len(table)) or is_optical(table):
        return
    entries = table[:, 2:]
    is_bare = all(numbers.is_integer(cell) for row in rows for cell in row.cells[:2])
    if is_bare and np.abs(entries).max() <= 1.01 and (entries != np.round(entries)).any():
        raise FileError(
            "each line may be a row number, a column number and one entry; save the matrix as "
            f"a grid, or else write its first entry as {rows[0].cells[0]}.0",
            rows[0].line,
        )


def _has_indices(table: Array, largest: int) -> bool:
    """Whether the first two of three or four columns could be the places of the entries."""
    if table.shape[1] not in (3, 4):
        return False
    places = table[:, :2]
    is_place = (places == np.round(places.real)) & (places.real >= 0) & (places.real <= largest)
    return bool(is_place.all()) and len(np.unique(places.real, axis=0)) == len(table)
