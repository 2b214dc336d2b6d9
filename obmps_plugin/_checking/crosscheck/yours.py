"""Holding a user's numbers against ours."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._base.errors import TooLargeError
from ..._base.types import Array
from ...adapters._references.engines import scales_of
from ...adapters._references.states import StateCase
from .. import given
from . import selection
from .comparison import Column, compared
from .diagnosis import diagnose
from .subject import Case, evaluate, visible_modes
from .tolerance import distance, user_allowance


class Yours(NamedTuple):
    """The outcome, on all of the user's patterns."""

    patterns: Array
    ours: Array
    column: Column
    #: Rows, with the wrong ones and the large ones first.
    telling: Array
    notes: tuple[str, ...]
    #: Empty if all is well.
    findings: list[str]


class _Reading(NamedTuple):
    """One way to understand the numbers, and how they fare."""

    column: Column
    expected: Array
    #: They are probabilities, while ours are amplitudes.
    squared: bool
    note: str


def check_yours(
    subject: Any, case: Case, values: Any, patterns: Array | None, atol: float
) -> Yours:
    given.check_kind(values, visible_modes(case))
    whole_mps, complete = given.is_mps(values) and patterns is None, False
    if whole_mps:
        patterns = selection.every_pattern(case)
        complete = patterns is not None
    if given.is_mps(values):
        patterns = selection.some_patterns(case) if patterns is None else patterns
        numbers = given.from_mps(values, patterns)
    else:
        patterns, numbers = given.from_mapping(values, visible_modes(case), patterns)
    ours = evaluate(subject, case, patterns)

    readings = _readings(case, values, patterns, numbers, ours, atol, np.zeros(len(ours)))
    if all(reading.column.n_wrong for reading in readings):
        # Scales only widen the allowance, so they are worth their cost only now.
        near = min(readings, key=lambda reading: reading.column.max_error)
        rows = np.flatnonzero(near.column.wrong)[: selection.FEW]
        scales = np.zeros(len(ours))
        scales[rows] = scales_of(case, patterns[rows])
        readings = _readings(case, values, patterns, numbers, ours, atol, scales)
    readings.sort(key=lambda reading: (reading.column.n_wrong > 0, reading.column.max_error))

    reading, findings = readings[0], []
    if reading.column.n_wrong:
        findings = ["Your values differ from ours, and no usual mistake explains it."]
        if given.is_mps(values) and not given.fitting(values, patterns)[reading.column.wrong].any():
            findings = ["Your MPS is right below its Fock cutoff, but the state reaches past it."]
        else:
            for other in readings:
                # The large values of a photon number that is right would hide a rare one's fault.
                totals, rows = patterns.sum(axis=1), _telling(other)
                rows = rows[np.isin(totals[rows], totals[other.column.wrong])]
                rows = rows[: 2 * selection.SELECTED]
                mine, theirs = other.expected[rows], other.column.values[rows]
                if cause := diagnose(
                    subject, case, patterns[rows], theirs, mine, other.squared, atol
                ):
                    reading, findings = other, [cause]
                    break
    elif whole_mps:
        findings = _check_norm(subject, case, values, ours if complete else None, atol)
    notes = (reading.note,) if reading.note else ()
    return Yours(patterns, ours, reading.column, _telling(reading), notes, findings)


def _readings(
    case: Case,
    values: Any,
    patterns: Array,
    numbers: Array,
    ours: Array,
    atol: float,
    scales: Array,
) -> list[_Reading]:
    """Numbers that are real and not negative may be amplitudes or probabilities."""
    with np.errstate(over="ignore", invalid="ignore"):
        noise = 1e-9 * abs(numbers[np.isfinite(numbers)]).max(initial=0)
        signed = (numbers.real < -noise).any() or (abs(numbers.imag) > noise).any()
        squares, our_squares = abs(numbers) ** 2, abs(ours) ** 2
    maybe_amplitudes = not given.is_distribution(values)
    only_amplitudes = given.is_mps(values) or isinstance(values, given.KnownAmplitudes)
    maybe_probabilities = not only_amplitudes and not signed

    def reading(theirs: Array, mine: Array, squared: bool, note: str) -> _Reading:
        allowed = user_allowance(atol, patterns, mine, scales**2 if squared else scales)
        return _Reading(compared("yours", theirs, mine, allowed), mine, squared, note)

    readings = []
    if isinstance(case, StateCase):
        if maybe_amplitudes:
            readings.append(reading(numbers, ours, False, ""))
        if maybe_probabilities or not maybe_amplitudes:
            note = "Your values were read as probabilities, so no phase was checked."
            readings.append(reading(numbers, our_squares, True, note))
        return readings
    if not only_amplitudes:
        readings.append(reading(numbers, ours, False, ""))
    if only_amplitudes or (maybe_amplitudes and numbers.dtype.kind == "c"):
        note = "Your values were read as amplitudes and squared, so no phase was checked."
        readings.append(reading(squares, ours, False, note))
    return readings


def _telling(reading: _Reading) -> Array:
    column = reading.column
    errors = distance(column.values, reading.expected)
    worst = np.lexsort((-errors, ~column.wrong))[: column.n_wrong][: selection.FEW]
    largest = np.argsort(-abs(reading.expected), kind="stable")[: selection.FEW]
    turns = np.concatenate([np.arange(len(worst)), np.arange(len(largest))])
    rows = np.concatenate([worst, largest])[np.argsort(turns, kind="stable")]
    return np.array(list(dict.fromkeys(rows.tolist())), dtype=np.int64)


def _check_norm(
    subject: Any, case: Case, mps: Any, every_value: Array | None, atol: float
) -> list[str]:
    """The norm shows weight that an MPS has, or lacks, on the patterns that were not looked at."""
    if not isinstance(case, StateCase):
        expected = 1.0
    elif every_value is not None:
        expected = float(np.linalg.norm(every_value))
    else:
        try:
            expected = subject.norm()
        except TooLargeError:
            return []
    found = float(abs(mps.norm()))
    vanished = max(found, expected) < 1e-15  # as after a herald that cannot fire
    if vanished or math.isclose(found, expected, rel_tol=max(100 * atol, 1e-12)):
        return []
    return [
        f"Your MPS has norm {found:.10g} and not {expected:.10g}, "
        "so it differs on patterns that were not compared."
    ]
