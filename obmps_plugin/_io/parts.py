"""Joining the real and imaginary parts of a table, and putting named modes in order."""

import collections
import re

from .._base.types import Array
from . import choosing, headings
from .files import FileError, shown
from .layout import Layout
from .tables import Row


def paired(found: Layout, matrix: Array) -> Array:
    """Join the columns, or the rows, that are named as real and imaginary parts."""
    shape = matrix.shape
    matrix = _paired_columns(matrix, found.headers, "columns")
    matrix = _paired_columns(matrix.T, _labels(found), "rows").T
    if matrix.shape == shape and shape[1] == 2 * shape[0] > 2 and not matrix.imag.any():
        _check_unpaired(found.headers)
    if matrix.shape == shape and shape[0] != shape[1] and not matrix.imag.any():
        for line, cells in found.above:
            if len(headings.parts(" ".join(cells))) == 2:
                raise FileError(
                    "this speaks of real and imaginary parts, but does not name each column; "
                    "give a header such as re1, im1, re2, im2, or `interleaved` if they alternate",
                    line,
                )
    return matrix


def interleaved(found: Layout, matrix: Array) -> Array:
    """Join columns that the user knows to alternate. Their names must not say otherwise."""
    whole = choosing.alternating(matrix)
    for line, cells in found.headers:
        places = headings.pairs(_unmerged(cells), line)
        if places and any(real % 2 or imag != real + 1 for real, imag in places):
            raise FileError(
                "by these names, real and imaginary columns do not alternate; "
                "leave `interleaved` out",
                line,
            )
        if places:
            return paired(found, matrix)
    if any(headings.pairs(names, line) for line, names in _labels(found)):
        raise FileError(
            "the rows are named as real and imaginary parts; leave `interleaved` out",
            found.body[0].line,
        )
    for line, cells in found.headers[-1:]:
        whole = whole[:, headings.order(cells[::2], "columns", line)]
    return _paired_columns(whole.T, _labels(found), "rows").T


def _labels(found: Layout) -> list[Row]:
    """The columns of labels, each as the header of the transposed table."""
    first = found.body[0].line
    return [Row(first, [row.cells[k] for row in found.body]) for k in range(found.labels)]


def _unmerged(cells: list[str]) -> list[str]:
    """A spreadsheet saves a merged cell as its text, followed by empty cells."""
    names = list(cells)
    for k in range(1, len(names)):
        names[k] = names[k] or names[k - 1]
    return names


def _check_unpaired(headers: list[Row]) -> None:
    """Names such as "r1, i1, r2, i2" or "in1, err1, ..." give two numbers for each entry."""
    for line, names in headers[-1:]:
        keys = [tuple(re.findall("[0-9]+", name)) for name in names]
        if all(keys) and set(collections.Counter(keys).values()) == {2}:
            twins = [name for name, key in zip(names, keys, strict=True) if key == keys[0]]
            raise FileError(
                f"{' and '.join(map(shown, twins))} may be two columns or describe one; name real "
                "and imaginary parts re1, im1, ... or give `interleaved`, "
                "or else remove the header",
                line,
            )


def _paired_columns(matrix: Array, headers: list[Row], what: str) -> Array:
    for line, cells in reversed(headers):
        names = _unmerged(cells)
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
