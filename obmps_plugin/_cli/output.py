"""Results as a table, CSV or JSON. Long ones are written in pieces."""

import csv
import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import IO, Any

import numpy as np

from .._base.chunks import spans
from .._base.types import Array

_CELLS_AT_ONCE = 500_000


class Printer:
    """A stream, and the format to write to it."""

    def __init__(self, stream: IO[str], kind: str) -> None:
        self.stream, self.kind = stream, kind

    def line(self, text: str = "") -> None:
        self.stream.write(text + "\n")

    def record(self, fields: Mapping[str, Any]) -> None:
        """Named results: a JSON object, a CSV header and one row, or a line for each."""
        plain = {name: _plain(value) for name, value in fields.items()}
        if self.kind == "json":
            self.line(json.dumps(plain, allow_nan=False))
            return
        cells = [" ".join(map(str, x)) if isinstance(x, list) else x for x in plain.values()]
        if self.kind == "csv":
            self.csv([list(plain), cells])
            return
        width = max(map(len, plain))
        for name, cell in zip(plain, cells, strict=True):
            shown = f"{cell:.6g}" if isinstance(cell, float) else cell
            self.line(f"{name.replace('_', ' '):<{width}}  {shown}")

    def csv(self, rows: Iterable[Sequence[Any]]) -> None:
        csv.writer(self.stream, lineterminator="\n").writerows(rows)

    def table(self, rows: Sequence[Sequence[str]]) -> None:
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for row in rows:
            self.line("  ".join(map(str.ljust, row, widths)).rstrip())

    def samples(self, modes: Sequence[int], batches: Iterable[Array]) -> None:
        """A pattern per row, flushed batch by batch."""
        if self.kind == "json":
            self.stream.write(f'{{"modes": {list(modes)}, "samples": ')
            self._json_list(self._pieces(batch, "[{}]") for batch in batches)
            self.line("}")
            return
        names = mode_names(modes)
        width = max(map(len, names), default=0) if self.kind == "table" else 0
        separator = " " if self.kind == "table" else ","
        self.line(separator.join(name.rjust(width) for name in names))
        for batch in batches:
            for start, stop in _spans(batch):
                self.line("\n".join(pattern_texts(batch[start:stop], separator, width)))
            self.stream.flush()

    def probabilities(self, modes: Sequence[int], patterns: Array, values: Array) -> None:
        if self.kind == "json":
            self.stream.write(f'{{"modes": {list(modes)}, "patterns": ')
            self._json_list([self._pieces(patterns, "[{}]")])
            self.stream.write(', "probabilities": ')
            self._json_list([(map(repr, values[a:b].tolist()) for a, b in _spans(patterns))])
            self.line("}")
            return
        if self.kind == "csv":
            self.line(",".join([*mode_names(modes), "probability"]))
            form = "{},{!r}" if modes else "{}{!r}"
        else:
            width = max(len(modes) * (len(str(patterns.max(initial=0))) + 1) - 1, len("pattern"))
            self.line(f"{'pattern':<{width}}  probability")
            form = f"{{:<{width}}}  {{:.10g}}"
        for start, stop in _spans(patterns):
            texts = pattern_texts(patterns[start:stop], ",")
            self.line("\n".join(map(form.format, texts, values[start:stop].tolist())))

    def _pieces(self, patterns: Array, form: str) -> Iterator[Iterable[str]]:
        for start, stop in _spans(patterns):
            yield map(form.format, pattern_texts(patterns[start:stop], ","))

    def _json_list(self, batches: Iterable[Iterable[Iterable[str]]]) -> None:
        """A list with an item per line, from batches of pieces of items."""
        self.stream.write("[")
        before = "\n"
        for batch in batches:
            for piece in batch:
                self.stream.write(before + ",\n".join(piece))
                before = ",\n"
            self.stream.flush()
        self.stream.write("\n]")


def mode_names(modes: Iterable[int]) -> list[str]:
    return [f"n{mode}" for mode in modes]


def pattern_texts(patterns: Array, separator: str, width: int = 0) -> list[str]:
    """Each row's counts, right-aligned in `width` characters and joined by one character."""
    rows, modes = patterns.shape
    if not patterns.size or patterns.max() > 9:
        return [separator.join(str(n).rjust(width) for n in row) for row in patterns.tolist()]
    # Single digits are laid out as bytes, without a Python call for each count.
    text = np.full((rows, modes, max(width, 1) + 1), ord(" "), np.uint8)
    text[:, :, -2] = patterns + ord("0")
    text[:, :, -1] = ord(separator)
    text[:, -1, -1] = ord("\n")
    return text.tobytes().decode().splitlines()


def _spans(patterns: Array) -> list[tuple[int, int]]:
    return spans(len(patterns), _CELLS_AT_ONCE / max(patterns.shape[1], 1))


def _plain(value: Any) -> Any:
    """As JSON can hold it: complex values as {"re", "im"}, and None for what is not finite."""
    if np.iscomplexobj(value) if isinstance(value, np.ndarray) else isinstance(value, complex):
        return {"re": _plain(value.real), "im": _plain(value.imag)}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
