"""Naming the likely cause when a user's numbers differ from ours."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..._base.errors import TooLargeError
from ..._base.types import Array, Matrix
from ...adapters._references.base import Skip
from ...adapters._references.engines import ENGINES
from ...adapters._references.isometry import CountsCase
from ...adapters._references.states import StateCase
from .subject import Case, evaluate
from .tolerance import distance

Suspect = tuple[str, Callable[[], Array]]


def diagnose(
    subject: Any,
    case: Case,
    patterns: Array,
    given: Array,
    ours: Array,
    squared: bool,
    atol: float,
) -> str | None:
    """`squared` says that `given` holds probabilities, while `subject` gives amplitudes."""
    if not np.isfinite(given).all():
        return "Your values include NaN or infinity."
    if not given.any():
        return "Your values are 0 where ours are not."
    phases = isinstance(case, StateCase) and not squared
    largest = abs(given).max()
    # Numbers that went through a file may be rounded, to a few decimals, as well as mistaken.
    rounding = min(max(atol, 1e-2 * largest), 0.1 * largest)
    # A cause must also explain most of the difference.
    difference = distance(given, ours).max()
    allowed = min(rounding, 0.1 * difference)

    def matches(expected: Array) -> bool:
        return bool(distance(given, expected).max() <= allowed)

    suspects = [("ours", ours)]
    for cause, compute in _suspects(subject, case, patterns, phases):
        try:
            expected = abs(compute()) ** 2 if squared else compute()
        except (Skip, TooLargeError, ValueError, OverflowError):  # no such experiment, or too large
            continue
        if matches(expected):
            return f"Your values match {cause}."
        suspects.append((cause, expected))

    # One number matches anything up to a factor.
    several = np.count_nonzero(abs(given) > 2 * allowed) > 1
    for cause, expected in suspects:
        top = abs(expected).argmax()
        if not expected[top] or not (several or cause == "ours"):
            continue
        factor = given[top] / expected[top]
        if matches(factor * expected):
            if phases and matches(factor / abs(factor) * expected):
                angle = np.angle(factor)
                return f"Your values match {cause}, up to a global phase of {angle:.6g} rad."
            if several:
                return (
                    f"Your values match {cause}, up to a factor of {abs(factor):.10g}: "
                    "check the normalisation."
                )
    if difference <= rounding:
        digits = -np.log10(max(difference / largest, 1e-16))
        return (
            f"Your largest values agree to about {digits:.0f} digits. "
            "If they were rounded or truncated, pass a larger `atol`."
        )
    if phases and distance(abs(given), abs(ours)).max() <= allowed:
        return "Your moduli are right, but the phases differ from pattern to pattern."
    return None


def _suspects(subject: Any, case: Case, patterns: Array, phases: bool) -> Iterator[Suspect]:
    matrix = case.matrix

    def with_matrix(other: Matrix) -> Callable[[], Array]:
        return lambda: _evaluate_changed(subject, case, patterns, matrix=other)

    # A herald reorders the rows, so that the matrix which the user has is no longer known.
    square = matrix.shape[0] == matrix.shape[1] and not len(getattr(case, "herald_counts", ()))
    gram = getattr(case, "gram", None)
    complex_gram = gram is not None and np.imag(gram).any()
    if square:
        yield "the transposed matrix: ours is U[out, in]", with_matrix(matrix.T)
    sees_phases = phases or case.is_gaussian
    if sees_phases:
        yield "the conjugated matrix", with_matrix(matrix.conj())
    if phases:
        yield "the conjugated amplitudes", lambda: evaluate(subject, case, patterns).conj()
    if complex_gram:
        cause = "the conjugated Gram matrix (ours is ⟨φ_i|φ_j⟩), or the conjugated `matrix`"
        yield cause, with_matrix(matrix.conj())
    if square and (sees_phases or complex_gram):
        yield "the transposed and conjugated matrix, U†", with_matrix(matrix.T.conj())

    yield "the output modes in reversed order", lambda: evaluate(subject, case, patterns[:, ::-1])
    if square:
        backwards = np.arange(matrix.shape[0])[::-1]
        yield "all modes in reversed order", with_matrix(matrix[backwards][:, backwards])

    from scipy.special import factorial

    if isinstance(case, StateCase):
        if 1 < patterns.max(initial=0) < 100:
            roots = np.sqrt(factorial(patterns)).prod(axis=1)
            cause = "ours {} by the √(Π count!) of each pattern"
            yield cause.format("multiplied"), lambda: evaluate(subject, case, patterns) * roots
            yield cause.format("divided"), lambda: evaluate(subject, case, patterns) / roots
        return

    def changed(**changes: Any) -> Callable[[], Array]:
        return lambda: _evaluate_changed(subject, case, patterns, **changes)

    if case.gram is not None or case.indistinguishability is not None:
        yield "identical photons", changed(gram=None, indistinguishability=None)
    if (visibility := case.indistinguishability) is not None and np.any(visibility):
        cause = "an overlap of `indistinguishability`: ours is the visibility, its square"
        yield cause, changed(indistinguishability=visibility**2)
    if np.any(case.dark_counts):
        yield "detectors without `dark_counts`", changed(dark_counts=0.0)
    if np.min(case.brightness) < 1:
        yield "a `brightness` of 1", changed(brightness=1.0)
    if np.any(case.g2):
        yield "a source without `g2`", changed(g2=0.0)
    if np.any(np.asarray(case.transmission) < 1):
        cause = "`transmission` taken as an amplitude: ours is a power"
        yield cause, changed(transmission=np.square(case.transmission))


def _evaluate_changed(subject: Any, case: Case, patterns: Array, **changes: Any) -> Array:
    other = case._replace(**changes)
    if isinstance(other, CountsCase):
        from ..._counting.experiment import from_arguments

        return evaluate(from_arguments(other._asdict()), other, patterns)
    if subject.photons is not None:
        from ..._state.obmps import OBMPS

        return evaluate(OBMPS(other.matrix, subject.photons), other, patterns)
    return ENGINES["thewalrus"](other, patterns)().values
