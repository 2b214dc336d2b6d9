"""Reading a user's own results: patterns, each with an amplitude or a probability."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from .._base import limits
from . import (
    choosing,
    files,
    headings,
    json_arrays,
    layout,
    numbers,
    patterns,
    perceval_results,
    spreadsheets,
    tables,
)
from .files import FileError, shown
from .patterns import Modes
from .tables import Row

LIMIT = files.Limit(n_bytes=100_000_000, entries=100_000_000)

_KINDS = dict.fromkeys(("amplitude", "amplitudes", "amp"), "amplitude") | dict.fromkeys(
    ("probability", "probabilities", "prob", "p"), "probability"
)


class Results(NamedTuple):
    values: dict[tuple[int, ...], Any]
    are_amplitudes: bool


Entry = tuple[int | None, list[int], complex]  # the line, the pattern and its number


def load_results(path: Any, n_modes: int) -> Results:
    """The numbers in a file, or on standard input. Of both kinds, the amplitudes are taken."""
    modes = Modes(list(range(n_modes)), n_modes, "give whole patterns, with any heralded modes")
    path, name = files.locate(path, "values")
    with files.naming(path):
        data = files.read_input(path, LIMIT)
        if data.startswith((b"\x93NUMPY", b"PK\x03\x04", b"MATLAB")):
            raise FileError("values are read from text or JSON; save the table as CSV")
        limits.require("Reading it", "Give fewer patterns.", memory=50 * len(data))
        text = files.decode(data)
        document = json_arrays.parse(text)
        is_ours = isinstance(document, dict) and "patterns" in document
        if not is_ours and (saved := perceval_results.find(text, document, name, LIMIT)):
            return _from_perceval(saved, modes)
        choosing.refuse_name(name)
        return _from_text(text, modes) if document is None else _from_json(document, modes)


def _gathered(entries: Iterable[Entry], kind: str | None) -> Results:
    """Numbers of no named `kind` are probabilities, unless one is negative or complex."""
    values: dict[tuple[int, ...], complex] = {}
    for line, pattern, value in entries:
        if tuple(pattern) in values:
            raise FileError(f"the pattern {shown(','.join(map(str, pattern)))} comes twice", line)
        if kind == "probability" and value.imag:
            raise FileError(f"the probability {value} is complex", line)
        values[tuple(pattern)] = value
    if not values:
        raise FileError("it holds no patterns with numbers")
    noise = 1e-9 * max(map(abs, values.values()))
    is_signed = any(value.imag or value.real < -noise for value in values.values())
    if kind == "amplitude" or (kind is None and is_signed):
        return Results(values, True)
    return Results({pattern: value.real for pattern, value in values.items()}, False)


def _from_perceval(saved: perceval_results.Saved, modes: Modes) -> Results:
    if saved.kind != "BSDistribution":
        raise FileError("it holds counts, which `obmps validate` tests")
    items = perceval_results.items(saved, modes)
    entries = ((None, key, numbers.entry(text, f"the pattern {key}")) for key, text in items)
    return _gathered(entries, "probability")


def _from_json(document: Any, modes: Modes) -> Results:
    fields = document if isinstance(document, dict) else {}
    kind = None
    items: Any
    if patterns.is_keyed(fields):
        keys, items = list(fields), list(fields.values())
    else:
        kind = "amplitude" if "amplitudes" in fields else "probability"
        keys = fields.get("patterns", [])
        items = fields.get("amplitudes", fields.get("probabilities"))
        if isinstance(items, dict) and items.keys() == {"re", "im"}:
            parts = items["re"], items["im"]
            if all(isinstance(part, list) for part in parts) and len(set(map(len, parts))) == 1:
                items = [list(pair) for pair in zip(*parts, strict=True)]
        if not (isinstance(keys, list) and isinstance(items, list) and len(keys) == len(items)):
            raise FileError(
                'it needs a list "patterns", and as many "amplitudes" or "probabilities", '
                'or else the form {"1,1,0": 0.25}'
            )
        if fields.get("modes") not in (None, modes.size):
            modes.check_numbers(fields["modes"], None)
    texts = [",".join(map(str, key)) if isinstance(key, list) else str(key) for key in keys]
    numbers.check_decimal_marks((None, item) for item in items if isinstance(item, str))
    if any(isinstance(item, list | dict) for item in items):
        kind = kind or "amplitude"
    entries = (
        (None, patterns.pattern(text, modes, None), json_arrays.entry(item, shown(text)))
        for text, item in zip(texts, items, strict=True)
    )
    return _gathered(entries, kind)


def _from_text(text: str, modes: Modes) -> Results:
    if text.lstrip().startswith("{"):
        text = text.replace("\n\t|", "\n|")  # Perceval indents what it prints
    text = re.sub(rf"(?m)^ *{patterns.KET.pattern}", patterns.quoted, text)
    text = re.sub(r"(?m)^ *([0-9]+(?:,[0-9]+)+):? +(?=[-+(.0-9])(?!.*;)", r'"\1" ', text)
    table = spreadsheets.tidied(tables.split(text, is_whole=True))
    # A Perceval distribution is printed between braces.
    rows = [row for row in table.rows if row.cells[: row.width] not in (["{"], ["}"])]
    rows = rows if table.separator == " " else layout.without_notes(rows)
    start = next((k for k, row in enumerate(rows) if _is_data(row)), len(rows))
    body = rows[start:]
    if not body:
        raise FileError("it holds no patterns with numbers")
    width = max(row.width for row in body)
    above = rows[:start] or [row for row in table.comments if row.line < body[0].line]
    header = next((row for row in above[-1:] if row.width == width), None)
    if header is None and any(_kind(cell) for row in rows[:start][-1:] for cell in row.cells[1:]):
        raise FileError(f"the header does not name the {width} columns below it", above[-1].line)
    kind, keys, places = _columns(header, width, modes, body[0].line)
    entries = []
    for row in body:
        if row.width != width:
            raise FileError(f"it has {row.width} cells, but other rows have {width}", row.line)
        cells = [row.cells[k].rstrip(":") for k in keys]
        if len(cells) == 1:
            pattern = patterns.pattern(cells[0], modes, row.line)
        else:
            pattern = [patterns.count(cell, row.line) for cell in cells]
        parts = [numbers.entry(row.cells[k], f"column {k + 1}", row.line) for k in places]
        if len(parts) == 2 and any(part.imag for part in parts):
            raise FileError("the columns are named as parts, but hold complex numbers", row.line)
        value = parts[0] if len(parts) == 1 else complex(parts[0].real, parts[1].real)
        entries.append((row.line, pattern, value))
    numbers.check_decimal_marks((row.line, row.cells[k]) for row in body for k in places)
    return _gathered(entries, kind)


def _is_data(row: Row) -> bool:
    """What might be damaged data counts as data, and fails."""
    cells = row.cells[: row.width]
    starts_as_pattern = re.fullmatch(r"[0-9][0-9, .eE+]*:?", cells[0]) is not None
    return starts_as_pattern or (len(cells) > 1 and all(map(numbers.is_value, cells[1:])))


def _kind(name: str) -> str | None:
    """Which of "re", "im", "amplitude" and "probability" a column holds."""
    words = headings.words(name)
    if any(map(str.isdecimal, words)):
        return None
    kinds = headings.parts(name) or {_KINDS[word] for word in words if word in _KINDS}
    return min(kinds) if len(kinds) == 1 else None


def _columns(
    header: Row | None, width: int, modes: Modes, line: int
) -> tuple[str | None, Sequence[int], list[int]]:
    """The kind of the numbers, the columns of the pattern, and those of the number."""
    names = header.cells[:width] if header else []
    kinds = [_kind(name) for name in names]
    if any(map(headings.names_a_count, names)) and not any(kinds):
        raise FileError("it holds counts, which `obmps validate` tests", line)
    for name in filter(None, kinds):
        if kinds.count(name) > 1 or (name in ("re", "im") and not {"re", "im"} <= set(kinds)):
            raise FileError("the header must name re and im, amplitude or probability once", line)
    kind = next((name for name in ("re", "amplitude", "probability") if name in kinds), None)
    places = [width - 1] if kind is None else [kinds.index(kind)]
    if kind == "re":
        kind, places = "amplitude", [*places, kinds.index("im")]
    keys = [k for k in range(width) if k not in places and not (names and kinds[k])]
    if names and len(keys) in (2, modes.size + 1) and headings.names_an_index(names[keys[0]]):
        keys = keys[1:] if len(keys) != modes.size or not names[keys[0]] else keys
    if kind is None and len(keys) > 1 and len(keys) != modes.size:
        raise FileError(
            f"the rows have {width} cells, not a pattern of {modes.size} modes and one number; "
            "name the numbers in a header: re and im, amplitude or probability",
            line,
        )
    if len(keys) != 1:
        modes.check_size(len(keys), "the patterns have", line)
        if header:
            keys = [keys[k] for k in modes.order([names[k] for k in keys], header.line)]
    return kind, keys, places
