"""Reading a user's own results: patterns, each with an amplitude or a probability."""

from typing import Any, NamedTuple

from .._base import limits
from . import choosing, files, json_arrays, listings, numbers, occupations, perceval_results
from .files import FileError, shown
from .listings import Listing
from .occupations import Modes

LIMIT = files.Limit(n_bytes=100_000_000, entries=100_000_000)


class Results(NamedTuple):
    values: dict[tuple[int, ...], Any]
    are_amplitudes: bool


def load_results(path: Any, n_modes: int) -> Results:
    """The numbers in a file, or on standard input. Of both kinds, the amplitudes are taken."""
    remedy = "give whole patterns, with any heralded modes"
    modes = Modes(list(range(n_modes)), n_modes, remedy)
    path, name = files.locate(path, "values")
    with files.naming(path):
        data = files.read(path, LIMIT)
        if data.startswith((b"\x93NUMPY", b"PK\x03\x04", b"MATLAB")):
            raise FileError("values are read from text or JSON; save the table as CSV")
        limits.require("Reading it", "Give fewer patterns.", memory=50 * len(data))
        return _gathered(_listing(files.decode(data), name, modes), modes)


def _listing(text: str, name: str | None, modes: Modes) -> Listing:
    document = json_arrays.parse(text)
    fields = document if isinstance(document, dict) else {}
    if "patterns" not in fields and (saved := perceval_results.find(text, document, name, LIMIT)):
        if saved.kind != "BSDistribution":
            raise FileError("it holds counts, which `obmps validate` tests")
        return perceval_results.listing(saved, modes.size, LIMIT)._replace(role="probability")
    choosing.refuse_name(name)
    if document is None:
        return listings.of_text(text, modes.size, ("re", "amplitude", "probability"))
    items: Any
    if listings.is_keyed(fields):
        keys, items = list(fields), list(fields.values())
        role = "amplitude" if any(isinstance(item, list | dict) for item in items) else ""
    else:
        role = "amplitude" if "amplitudes" in fields else "probability"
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
    return listings.of_items(keys, list(map(json_arrays.as_cell, items)), role, modes.size)


def _gathered(listing: Listing, modes: Modes) -> Results:
    """Numbers that nothing names are probabilities, unless one is negative or complex."""
    rows = [(listing.line(k), cells) for k, cells in enumerate(listing.cells or ())]
    values: dict[tuple[int, ...], complex] = {}
    patterns = occupations.patterns(listing, modes).tolist()
    for keys, (line, cells) in zip(patterns, rows, strict=True):
        pattern = f"the pattern {shown(','.join(map(str, keys)))}"
        parts = [numbers.entry(cell, pattern, line) for cell in cells]
        if tuple(keys) in values:
            raise FileError(f"{pattern} comes twice", line)
        if listing.role in ("re", "probability") and any(part.imag for part in parts):
            raise FileError(f"{pattern} has a complex number where a real one is named", line)
        values[tuple(keys)] = parts[0] if len(parts) == 1 else complex(parts[0].real, parts[1].real)
    numbers.check_decimal_marks((line, cell) for line, cells in rows for cell in cells)
    noise = 1e-9 * max(map(abs, values.values()))
    is_signed = any(value.imag or value.real < -noise for value in values.values())
    if listing.role in ("re", "amplitude") or (not listing.role and is_signed):
        return Results(values, True)
    return Results({pattern: value.real for pattern, value in values.items()}, False)
