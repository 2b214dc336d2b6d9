"""Arrays from JSON: rows of numbers, strings, [re, im] pairs or {"re": ..., "im": ...} objects."""

import json
import re
from typing import Any, NamedTuple

import numpy as np

from .._base.types import Array
from . import choosing, headings, numbers
from .files import FileError, Limit, shown

_COMMENT = r"(?:#|//|```).*"
#: Nothing is looked for below so many keys.
DEEPEST = 20


def parse(text: str) -> Any:
    """The document, or None if the text is something else, such as Mathematica's braces."""
    if not re.match(rf"(?:\s*+{_COMMENT})*+\s*[\[{{]", text):
        return None
    if any(mark in text for mark in "#/`"):
        text = re.sub(rf"(?m)^[ \t]*{_COMMENT}", "", text)
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        if re.match(r'[\s\[]*\{\s*"[^"\n]*"\s*:', text):
            raise FileError(f"the JSON is not valid ({error.msg})", error.lineno) from None
        return None
    except RecursionError:
        raise FileError("the JSON is nested too deeply") from None
    except FileError:
        raise
    except ValueError:
        raise FileError("the JSON holds an integer with thousands of digits") from None


def _without_repeats(items: list[tuple[str, Any]]) -> dict[str, Any]:
    result: dict[str, Any] = {}
    for key, value in items:
        if key in result:
            raise FileError(f"the JSON key {shown(key)} comes twice in one object")
        result[key] = value
    return result


def read(document: Any, name: str | None, limit: Limit) -> Array:
    """The one list of rows in a document, or the one at the dotted keys `name`."""
    if isinstance(document, list):
        choosing.refuse_name(name)
        return _array(document, limit)
    found = lists_of_rows(document)
    names = list(found)
    return choosing.choose(names, names, name, lambda key: _array(found[key].rows, limit))


def with_lists_as_rows(document: Any, depth: int = 0) -> Any:
    """Each flat list becomes a matrix of one row."""
    if isinstance(document, dict) and depth <= DEEPEST:
        return {key: with_lists_as_rows(value, depth + 1) for key, value in document.items()}
    is_flat = isinstance(document, list) and not any(isinstance(item, list) for item in document)
    return [document] if is_flat else document


class Nested(NamedTuple):
    """A list of lists, and the `fields` of the object that holds it."""

    rows: list[Any]
    fields: dict[str, Any]


def lists_of_rows(document: Any, prefix: str = "") -> dict[str, Nested]:
    """The lists of lists in a JSON object, by their dotted keys."""
    found = {}
    if isinstance(document, dict) and prefix.count(".") <= DEEPEST:
        for key, value in document.items():
            found.update(lists_of_rows(value, f"{prefix}{key}."))
            if isinstance(value, list) and any(isinstance(row, list) for row in value):
                found[prefix + key] = Nested(value, document)
    return found


def _array(rows: list[Any], limit: Limit) -> Array:
    for k, row in enumerate(rows, 1):
        if not isinstance(row, list):
            raise FileError(f"row {k} is {shown(json.dumps(row))}, not a list of entries")
        if len(row) != len(rows[0]):
            raise FileError(
                f"the rows are ragged: row {k} has {len(row)} entries, but row 1 has {len(rows[0])}"
            )
    width = len(rows[0]) if rows else 0
    limit.check_entries(len(rows) * width)
    if len(rows) == 2 and width and all(isinstance(item, list) for row in rows for item in row):
        raise FileError(
            "it may hold two rows of [re, im] pairs, or two matrices; "
            'write {"re": [[...]], "im": [[...]]}'
        )
    cells = [list(map(as_cell, row)) for row in rows]
    result = np.empty((len(rows), width), complex)
    for k, row in enumerate(cells, 1):
        result[k - 1] = [numbers.entry(x, f"row {k}, column {j}") for j, x in enumerate(row, 1)]
    numbers.check_decimal_marks((None, cell) for row in cells for cell in row)
    return result


def as_cell(item: Any) -> str:
    """A JSON value as a table would spell it."""
    if isinstance(item, dict):
        kinds = {"".join(headings.parts(key)): value for key, value in item.items()}
        if len(item) == 2 and kinds.keys() == {"re", "im"}:
            item = [kinds["re"], kinds["im"]]
    if isinstance(item, list) and len(item) == 2 and all(type(x) in (int, float) for x in item):
        return f"({item[0]},{item[1]})"
    return item.strip().replace("\u2212", "-") if isinstance(item, str) else json.dumps(item)
