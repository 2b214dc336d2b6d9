"""Text around a matrix that changes what its numbers mean: factors, units, sizes and functions.

Such text has no fixed meaning: "scaled by 1000" may tell what was done, or what is left to do. So
the numbers are read as they stand, with a warning. Only a line that is nothing but a factor or a
size, and is no comment, makes the file ambiguous enough to refuse.
"""

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._base.types import Array
from . import factors
from .files import FileError, doubt, shown
from .layout import Layout
from .sizes import is_optical
from .tables import Table


class Caption(NamedTuple):
    line: int | None
    text: str
    #: In a comment, people also note things that have nothing to do with the entries.
    is_comment: bool


_HEAD = 10_000  # characters, in which text in front of the matrix is looked for
_MARK = re.compile(r"#+|%+|//+|```")
_PERCENT = re.compile(r"\bper ?cent|\bin +%|[(\[] *% *[)\]]|\bunits?\W+%")
_DECIBELS = re.compile(r"(?:\bin +|[(\[] *|\bunits?\W+)db\b(?!\W*[0-9])")
_POWERS = re.compile(
    r"\|[a-z][\w ]{0,4}\|(?![ \w]*\|)(?!\W*=)|\babs\("
    r"|\b(?:intensities|probabilities|powers|moduli|magnitudes|"
    r"absolute values|squared|(?:intensity|power|probability) matrix)\b"
)
_TRANSPOSED = re.compile(
    r"(?<!not )(?<!non-)\btransposed?\b(?!\W*(?:false|no|0)\b)|\[ *in(?:put)? *, *out(?:put)? *\]"
    r"|\brows?\W+(?:(?:are|is|the|an?) +)*inputs?\b"
    r"|\bcolumns?\W+(?:(?:are|is|the|an?) +)*outputs?\b"
)
_SIZE = re.compile(
    r"(?<![\w.])([0-9]{1,5}) *(?:x|×|by) *([0-9]{1,5})(?![\w.])"
    r"|\b(?:shape|size|dim\w*)\W+([0-9]{1,5})[ ,;]+([0-9]{1,5})(?![\w.])"
)

_CALL = re.compile(r"(?m)^[ \t]*(?:[\w.]+\s*=\s*)?([\w.]+)\(\s*[\[{]")
_CONTAINERS = re.compile(r"array|mat|tensor|unitary|complex|double|sparse|full|qobj|constant|frame")


def check_call(text: str) -> None:
    """The brackets may stand in ``np.array(...)``, but ``sqrt(...)`` makes another matrix."""
    call = _CALL.search(text, 0, _HEAD)
    name = call[1].rpartition(".")[2].lower() if call else ""
    if call is None or _CONTAINERS.search(name):
        return
    line = text.count("\n", 0, call.start()) + 1
    raise FileError(f"{shown(call[1])} is never evaluated; save its result", line)


def around(text: str, table: Table, found: Layout) -> Iterator[Caption]:
    """All the text of a table that is not read as entries or as the labels of rows."""
    body = {row.line: len(row.cells) for row in found.body}
    comments = {row.line for row in table.comments}
    for row in table.rows:
        if row.line in body and row.width > body[row.line]:
            yield Caption(row.line, " ".join(row.cells[body[row.line] :]), True)
    first, last = found.body[0].line, found.body[-1].line
    for number, line in enumerate(text.split("\n"), 1):
        if number in comments or not first <= number <= last:
            yield Caption(number, line, number in comments)
        elif ("#" in line or "%" in line or "/" in line) and (mark := _MARK.search(line)):
            yield Caption(number, line[mark.start() :], True)


def in_json(text: str, document: Any) -> Iterator[Caption]:
    """The comments above a JSON document, and its fields other than arrays."""
    for number, line in enumerate(text[:_HEAD].split("\n"), 1):
        if _MARK.match(line.lstrip()):
            yield Caption(number, line, True)
    pending = [document] if isinstance(document, dict) else []
    while pending:
        for key, value in pending.pop().items():
            if isinstance(value, dict):
                pending.append(value)
            elif not isinstance(value, list) or (len(value) == 2 and type(value[0]) is int):
                yield Caption(None, f"{key}: {json.dumps(value, ensure_ascii=False)}", True)


def check(captions: Iterable[Caption], matrix: Array, transpose: bool) -> None:
    """Refuse a matrix, or warn of it, if its captions say that it is not what it seems."""
    doubts: list[tuple[str, int | None]] = []
    for caption in captions:
        text = _plain(caption)
        if not text:
            continue
        causes = [_factor(caption, text, matrix), _size(caption, text, matrix)]
        causes.append(_quantity(text, matrix))
        if not transpose and _TRANSPOSED.search(text):
            causes.append(
                "suggests that rows are inputs; give `transpose` to read it as U[out, in]"
            )
        doubts += [(f"{shown(caption.text.strip())} {x}", caption.line) for x in causes if x]
    for cause, line in doubts[:1]:
        doubt(cause, line)


def _plain(caption: Caption) -> str:
    text = caption.text[:500].lower().replace("_", " ").strip(' \t,;"')
    mark = _MARK.match(text)
    return text[mark.end() :].strip() if mark else text


def _factor(caption: Caption, text: str, matrix: Array) -> str | None:
    if not factors.is_mentioned(text):
        is_percent = _PERCENT.search(text) and not is_optical(matrix)
        return "suggests percent, but the entries are read as they stand" if is_percent else None
    if factors.is_alone(text) and not caption.is_comment:
        raise factors.refusal(caption.text, caption.line)
    return "may be a factor, but the entries are read as they stand; apply it, or remove it"


def _size(caption: Caption, text: str, matrix: Array) -> str | None:
    """A stated size that counts all the numbers, but in another shape, shows a misreading."""
    found = _SIZE.search(text)
    if found is None:
        return None
    height, width = (int(digits) for digits in found.groups() if digits)
    has_parts = matrix.size == 2 * height * width and not matrix.imag.any()
    is_reshaped = matrix.size == height * width and {height, width} != set(matrix.shape)
    if min(height, width) < 2 or not (has_parts or is_reshaped):
        return None
    if matrix.shape == (height, 2 * width):
        remedy = "give `interleaved` if real and imaginary columns alternate"
    else:
        remedy = "save the matrix as a grid, with a line for each row"
    cause = (
        f"gives a size, but the numbers form a {len(matrix)} × {matrix.shape[1]} table; {remedy}"
    )
    if caption.is_comment or re.search("[a-z]{2}", text.replace(found[0], "")):
        return cause
    raise FileError(f"{shown(caption.text.strip())} {cause}", caption.line)


def _quantity(text: str, matrix: Array) -> str | None:
    """Powers and moduli are what a lab measures first, and are no amplitudes."""
    if _DECIBELS.search(text) and not matrix.imag.any() and not is_optical(matrix):
        return "suggests decibels, but the entries are read as amplitudes"
    if _POWERS.search(text) and (matrix == np.abs(matrix)).all() and (matrix.real % 1).any():
        return "suggests powers or moduli, but the entries are read as amplitudes"
    return None
