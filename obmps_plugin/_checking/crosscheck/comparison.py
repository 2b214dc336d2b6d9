"""The report that a cross-check returns."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ..._base.types import Array
from .tolerance import distance

_MOST_ROWS = 20


class Column(NamedTuple):
    """Numbers that were held against ours."""

    name: str
    values: Array
    wrong: Array
    #: These may cover more patterns than the report lists.
    max_error: float
    n_compared: int
    n_wrong: int


def compared(name: str, values: Array, ours: Array, allowed: Array) -> Column:
    errors = distance(values, ours)
    wrong = errors > allowed
    return Column(name, values, wrong, float(errors.max(initial=0)), len(ours), int(wrong.sum()))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The outcome of `crosscheck`. It prints as a table, and is true when `ok` is.

    Attributes
    ----------
    ok : bool
        Something was compared, and all of it agreed.
    max_error : float
        The largest absolute difference from our values. NaN if nothing was compared.
    patterns : numpy.ndarray
        One pattern per row.
    values : numpy.ndarray
        Our amplitudes or probabilities.
    references : dict
        The values of each engine that ran.
    skipped : dict
        The reason for each engine that did not.
    diagnosis : str or None
        What went wrong, and the likely cause.
    """

    __module__ = "obmps_plugin"

    ok: bool
    max_error: float
    patterns: Array
    values: Array
    references: dict[str, Array]
    skipped: dict[str, str]
    diagnosis: str | None
    _columns: tuple[Column, ...]
    _notes: tuple[str, ...]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_columns": tuple(map(tuple, self._columns))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _columns=tuple(map(Column._make, state["_columns"])))

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        if not self._columns:
            lines = ["NOT CHECKED: nothing was compared"]
        else:
            verdict = "OK" if self.ok else "MISMATCH"
            lines = [f"{verdict}: the largest difference is {self.max_error:.1e}", ""]
            lines += [*self._table(), ""]
        for column in self._columns:
            count = "1 pattern" if column.n_compared == 1 else f"{column.n_compared} patterns"
            outcome = f"differs on {column.n_wrong} of" if column.n_wrong else "agrees on"
            lines.append(f"{column.name}: {outcome} {count}, by up to {column.max_error:.1e}")
        lines += [f"{name}: skipped, as {reason}" for name, reason in self.skipped.items()]
        return "\n".join([*lines, *self._notes, *filter(None, [self.diagnosis])])

    def _table(self) -> list[str]:
        wrong = np.any([column.wrong for column in self._columns], axis=0)
        shown = np.sort(np.lexsort((-abs(self.values), ~wrong))[:_MOST_ROWS])
        columns = [
            ["pattern", *(_pattern(self.patterns[row]) for row in shown)],
            [" obmps_plugin", *_numbers(self.values[shown])],
        ]
        for column in self._columns:
            cells = zip(_numbers(column.values[shown]), column.wrong[shown], strict=True)
            marked = [f"{text} *" if is_wrong else text for text, is_wrong in cells]
            columns.append([f" {column.name}", *marked])
        padded = [[cell.ljust(max(map(len, cells))) for cell in cells] for cells in columns]
        lines = ["  ".join(row).rstrip() for row in zip(*padded, strict=True)]
        if len(shown) < len(self.patterns):
            lines.append(f"... and {len(self.patterns) - len(shown)} more")
        return lines


def _pattern(counts: Array) -> str:
    if len(counts) <= 24:
        return ",".join(map(str, counts.tolist()))
    occupied = np.flatnonzero(counts)
    pairs = [f"{mode}:{counts[mode]}" for mode in occupied[:8]]
    if len(occupied) > len(pairs):
        pairs.append("...")
    return "{" + " ".join(pairs) + "}"


def _numbers(values: Array) -> list[str]:
    """Fixed decimals hide rounding noise, and serve while they hide nothing else."""
    moduli = abs(values[np.isfinite(values)])
    largest = moduli.max(initial=0)
    faint = (moduli < 1e-5) & (moduli > 1e-14 * largest)
    style = "z.8f" if largest < 1e3 and not faint.any() else ".6e"
    if values.dtype.kind == "c":
        return [f"{value.real: {style}}{value.imag:+{style}}j" for value in values]
    return [f"{value: {style}}" for value in values]
