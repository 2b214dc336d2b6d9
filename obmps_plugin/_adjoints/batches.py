"""Many patterns, each alone or from one table, and what is made of their values."""

import math
from collections.abc import Iterable, Iterator
from typing import TypeAlias

import numpy as np

from .._base import speeds
from .._base.accuracy import SQUARES_UNDERFLOW
from .._base.chunks import run_chunks, spans
from .._base.jobs import Job, known, seconds_to_beat
from .._base.routes import Result, Route, exact, fastest_first
from .._base.scaled import shift_array
from .._base.types import Array
from .._fock.basis import Basis
from .._fock.patterns import unique_rows
from .amplitudes import Amplitudes
from .counts import Counts
from .tape import NO_VALUES, Gradients, Taped, remedy

Adjoint: TypeAlias = Amplitudes | Counts


def of_basis(adjoint: Adjoint, herald: dict[int, int], basis: Basis) -> Job[Taped]:
    """The values on a `basis` of the modes that the `herald` leaves."""
    if not basis.size:
        return known(NO_VALUES)
    return Job(f"a table of {basis.size:.3g} patterns", [adjoint.table(herald, basis)], remedy())


def of_patterns(adjoint: Adjoint, patterns: Array, needs_exponents: bool) -> Job[Taped]:
    """A table has one exponent, so it gives way if the caller `needs_exponents` of tiny values."""
    if len(patterns) == 1:
        return adjoint.of_pattern(patterns[0])
    if not len(patterns):
        return known(NO_VALUES)
    distinct, inverse = unique_rows(patterns)
    routes, batch = _routes(adjoint, distinct, needs_exponents), (len(patterns), "values")
    job = Job(f"a batch of {len(patterns)} patterns", routes, remedy(), batch=batch)
    return job.then(lambda taped: picked(taped, inverse))


def _routes(adjoint: Adjoint, patterns: Array, needs_exponents: bool) -> Iterator[Route[Taped]]:
    dearest = patterns[np.log1p(patterns, dtype=float).sum(axis=1).argmax()]
    each = adjoint.of_pattern(dearest).cost.beside(seconds=speeds.PATTERN)
    tasks = spans(len(patterns), speeds.CHUNK / each.seconds)

    def one_by_one() -> Taped:
        found = run_chunks(_values, (adjoint, patterns), tasks, "Patterns", memory=each.memory)
        mantissas, exponents = map(np.concatenate, zip(*found, strict=True))

        def pullback(weights: Array) -> Gradients:
            shared = adjoint, patterns, weights, exponents
            return added(run_chunks(_gradients, shared, tasks, "Gradients", memory=each.memory))

        return Taped(mantissas, exponents, pullback)

    routes = [exact("each pattern", each.repeated(len(patterns)), one_by_one)]
    # The table is the smallest that holds all patterns. Modes in which they agree are its herald.
    is_fixed = (patterns == patterns[0]).all(axis=0)
    herald = {mode: int(patterns[0, mode]) for mode in np.flatnonzero(is_fixed).tolist()}
    rest = patterns[:, ~is_fixed]
    totals = rest.sum(axis=1)
    basis = Basis(tuple(rest.max(axis=0).tolist()), int(totals.min()), int(totals.max()))
    if basis.size < min(1e9, seconds_to_beat(*routes) / speeds.LISTED_MOVE):
        table = adjoint.table(herald, basis)

        def look_up() -> Result[Taped] | None:
            result = table.run()
            assert result is not None
            result.value = picked(result.value, basis.places(rest))
            is_tiny = np.abs(result.value.mantissas).min() < SQUARES_UNDERFLOW
            return None if needs_exponents and is_tiny else result

        routes.append(Route(table.name, table.cost, look_up, may_miss=True))
    yield from fastest_first(routes)


def _values(shared: tuple[Adjoint, Array], span: tuple[int, int]) -> tuple[Array, Array]:
    adjoint, patterns = shared
    # Without the pullbacks, which hold all the tables.
    found = [adjoint.of_pattern(pattern).run()[:2] for pattern in patterns[slice(*span)]]
    mantissas, exponents = zip(*found, strict=True)
    return np.concatenate(mantissas), np.array(exponents)


def _gradients(shared: tuple[Adjoint, Array, Array, Array], span: tuple[int, int]) -> Gradients:
    """Each pattern runs again, since all their tables would not fit."""
    adjoint, patterns, weights, exponents = shared

    def of(row: int) -> Gradients:
        taped = adjoint.of_pattern(patterns[row]).run()
        return taped.pullback(shift_array(weights[[row]], taped.exponents - exponents[row]))

    return added(of(row) for row in range(*span) if weights[row])


def added(parts: Iterable[Gradients]) -> Gradients:
    """A gradient that is left out is 0."""
    total: Gradients = {}
    for part in parts:
        total |= {name: total.get(name, 0) + value for name, value in part.items()}
    return total


def picked(taped: Taped, places: Array) -> Taped:
    """The values at some `places`. The place -1 gives a constant 0."""
    mantissas, exponents = np.append(taped.mantissas, 0), taped.exponents

    def pullback(weights: Array) -> Gradients:
        spread = np.zeros(len(mantissas), weights.dtype)
        np.add.at(spread, places, weights)
        return taped.pullback(spread[:-1])

    if isinstance(exponents, np.ndarray):
        exponents = np.append(exponents, 0)[places]
    return Taped(mantissas[places], exponents, pullback)


def squared(taped: Taped) -> Taped:
    """From amplitudes to probabilities."""
    amplitudes, exponents = taped.mantissas, taped.exponents
    squares = amplitudes.real**2 + amplitudes.imag**2
    return Taped(squares, 2 * exponents, lambda weights: taped.pullback(2 * weights * amplitudes))


def plain(taped: Taped) -> Taped:
    """Without the exponents."""

    def shifted(array: Array) -> Array:
        if isinstance(taped.exponents, int) and abs(taped.exponents) < 1000:  # It fits a float.
            return array * 2.0**taped.exponents
        return shift_array(array, taped.exponents)

    return Taped(shifted(taped.mantissas), 0, lambda weights: taped.pullback(shifted(weights)))


def logarithms(taped: Taped) -> Taped:
    """Of probabilities. One that rounding or a gain has made negative counts as 0."""
    values = taped.mantissas.clip(0)
    with np.errstate(divide="ignore"):
        logs = np.log(values) + taped.exponents * math.log(2)

    def pullback(weights: Array) -> Gradients:
        if (rows := np.flatnonzero((values == 0) & (weights != 0))).size:
            raise ValueError(
                f"The derivative of a log-probability is infinite, since row {rows[0]} of "
                "`patterns` has the probability 0"
            )
        return taped.pullback(weights / np.where(values > 0, values, 1))

    return Taped(logs, 0, pullback)
