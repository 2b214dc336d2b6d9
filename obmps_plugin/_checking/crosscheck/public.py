"""Checking our numbers against other simulators, and a user's numbers against ours."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._base import checks
from ..._base.types import Array
from ...adapters._references.base import MOST_PHOTONS, Answer, Skip, Work
from ...adapters._references.engines import ENGINES
from . import selection
from .comparison import Column, Comparison, compared
from .subject import Case, describe, evaluate, visible_modes
from .tolerance import DEFAULT_ATOL, allowance
from .yours import Yours, check_yours


def crosscheck(
    state_or_experiment: Any,
    *,
    against: str | Sequence[str] = ("thewalrus", "strawberryfields"),
    patterns: Any = None,
    values: Any = None,
    atol: float = DEFAULT_ATOL,
) -> Comparison:
    """Compare a state's amplitudes, or an experiment's probabilities, with other simulators'.

    Parameters
    ----------
    state_or_experiment : OBMPS or Experiment
    against : str or sequence of str
        Any of "thewalrus", "strawberryfields" (its ``fock`` backend, or ``gaussian`` for Gaussian
        light) and "perceval". One that would take over about 20 s or 1 GB, is too inexact, cannot
        model the sources or is not installed, is skipped with a reason.
    patterns : array_like, optional
        One pattern per row. By default: those that a mapping in `values` lists; otherwise all, if
        there are at most 500; otherwise a fixed selection of up to 32 likely and bunched ones.
    values : mapping or quimb.tensor.MatrixProductState, optional
        Your own amplitudes or probabilities, to check as well. They are checked even if every
        engine is skipped. Of a long mapping, the engines and the report take a selection.
    atol : float
        The difference allowed. So that tiny values are checked too, it shrinks in proportion when
        the largest value with the same number of photons is under 1e-4, and grows when that is
        over 1. With an `atol` above the default, your own values are measured against the largest
        of them all, as suits rounded numbers.

    Returns
    -------
    Comparison
        It prints as a table, and has `ok`, `max_error`, `patterns`, `values` (ours), `references`,
        `skipped` and `diagnosis`. `ok` is false if nothing was compared, or if a value is NaN.

    Examples
    --------
    >>> import numpy as np, obmps_plugin as ob
    >>> matrix = np.array([[0.6, -0.8], [0.8j, 0.6j]])
    >>> state = ob.OBMPS(matrix, [1, 0])
    >>> ob.crosscheck(state).ok
    True
    >>> report = ob.crosscheck(state, values={(1, 0): matrix[0, 0], (0, 1): matrix[0, 1]})
    >>> report.ok, report.diagnosis
    (False, 'Your values match the transposed matrix: ours is U[out, in].')
    """
    subject, case = state_or_experiment, describe(state_or_experiment)
    names = _engine_names(against)
    atol = checks.real(atol, "atol", 0)
    if patterns is not None:
        patterns = checks.patterns(patterns, visible_modes(case))
    yours = None if values is None else check_yours(subject, case, values, patterns, atol)

    if yours is not None:
        rows, (works, skipped) = _plan_yours(case, names, yours, shrink=patterns is None)
        patterns, ours = yours.patterns[rows], yours.ours[rows]
    else:
        if patterns is None:
            patterns, (works, skipped) = _plan_default(case, names)
        else:
            works, skipped = _plan(case, names, patterns)
        if not works:  # Our own values could take long, and would prove nothing.
            patterns = patterns[:0]
        ours = evaluate(subject, case, patterns)

    columns, findings = [], []
    for name, work in works.items():
        try:
            columns.append(_check_engine(name, work(), patterns, ours, atol))
        except Skip as reason:
            skipped[name] = str(reason)
    references = {column.name: column.values for column in columns}
    if opposed := [column.name for column in columns if column.n_wrong]:
        findings.append(f"obmps_plugin disagrees with {' and '.join(opposed)}.")
    notes: tuple[str, ...] = ()
    if yours is not None and len(patterns):
        column, notes = yours.column, yours.notes
        columns.append(column._replace(values=column.values[rows], wrong=column.wrong[rows]))
        findings += yours.findings
        if not findings and not references and not yours.ours.any():
            findings.append("Only zeros were compared, and no engine confirms them.")
    return Comparison(
        ok=bool(columns) and not findings,
        max_error=max((column.max_error for column in columns), default=math.nan),
        patterns=patterns,
        values=ours,
        references=references,
        skipped={name: skipped[name] for name in names if name in skipped},
        diagnosis=" ".join(findings) or None,
        _columns=tuple(columns),
        _notes=notes,
    )


def _engine_names(against: Any) -> list[str]:
    if isinstance(against, str) or not hasattr(against, "__iter__"):
        against = [against]
    return list(dict.fromkeys(checks.choice(name, "against", list(ENGINES)) for name in against))


Plans = tuple[dict[str, Work], dict[str, str]]


def _plan(case: Case, names: list[str], patterns: Array) -> Plans:
    """The work of each engine that can take these patterns, and the reasons of the others."""
    if len(patterns) == 0:
        return {}, dict.fromkeys(names, "there are no patterns to check")
    works, skipped = {}, {}
    for name in names:
        try:
            works[name] = ENGINES[name](case, patterns)
        except Skip as reason:
            skipped[name] = str(reason)
    return works, skipped


def _plan_beginning(case: Case, names: list[str], patterns: Array) -> tuple[int, Plans]:
    """The longest beginning of `patterns` that loses none of the engines that four would keep."""
    count = min(len(patterns), 4)
    works, skipped = _plan(case, names, patterns[:count])
    while works and count < len(patterns):
        more = min(2 * count, len(patterns))
        larger, refused = _plan(case, list(works), patterns[:more])
        if refused:
            break
        count, works = more, larger
    if not works and count > 1:
        return _plan_beginning(case, names, patterns[:1])
    return count, (works, skipped)


def _plan_default(case: Case, names: list[str]) -> tuple[Array, Plans]:
    patterns = selection.every_pattern(case)
    if patterns is not None and (plans := _plan(case, names, patterns))[0]:
        return patterns, plans
    patterns = selection.some_patterns(case, 1)
    if patterns.sum() <= MOST_PHOTONS:  # Otherwise one pattern is enough to hear the refusals.
        patterns = selection.some_patterns(case)
    count, plans = _plan_beginning(case, names, patterns)
    totals = patterns.sum(axis=1)
    if count == 1 and totals.min() < totals.max():  # Fewer photons may still be within reach.
        rising = patterns[np.argsort(totals, kind="stable")]
        length, others = _plan_beginning(case, names, rising)
        if length > 1:
            return rising[:length], others
    return patterns[:count], plans


def _plan_yours(case: Case, names: list[str], yours: Yours, shrink: bool) -> tuple[Array, Plans]:
    """The rows of the user's patterns that the engines take and the report lists."""
    rows = np.arange(len(yours.patterns))
    if not shrink or len(rows) <= selection.FEW:
        plans = _plan(case, names, yours.patterns)
        if plans[0] or not shrink or not names:
            return rows, plans
    rows = yours.telling[: selection.SELECTED]
    count, plans = _plan_beginning(case, names, yours.patterns[rows])
    return rows[:count] if plans[0] else rows, plans


def _check_engine(name: str, answer: Answer, patterns: Array, ours: Array, atol: float) -> Column:
    # A tighter `atol` than the default is the user's to fail, and no reason to skip.
    totals = patterns.sum(axis=1)
    needed = allowance(max(atol, DEFAULT_ATOL), totals, answer.values, answer.scales)
    if not np.isfinite(answer.values).all() or not np.isfinite(answer.errors).all():
        raise Skip("its values leave the range of a float")
    if (answer.errors > needed).any():
        worst = np.argmax(answer.errors > needed)
        raise Skip(
            f"its rounding error of about {answer.errors[worst]:.0e} "
            f"is too large for a value of {abs(answer.values[worst]):.0e}"
        )
    return compared(
        name, answer.values, ours, allowance(atol, totals, answer.values, answer.scales)
    )
