"""Checking a route's result, and replacing it or warning if it may be wrong."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._base.errors import AccuracyWarning, warn
from .._base.scaled import Scaled, root_factorials
from .._fock.block import Block
from . import reductions
from .quick import TOLERANCE
from .routes import HEAVY_COUNT, Route, Value, fastest, fits, merge_routes

# A value this far below that of distinguishable photons has vanished by interference.
_VANISHED = 1e-12
# The time of a route that takes some seconds.
_SHORT_TIME = 1e11


class _Trial(NamedTuple):
    """A result, that of a second run with other roundings, and the error that they show."""

    route: Route
    value: Value
    second: Scaled
    log_error: float


def accurate(block: Block, route: Route, method: str) -> Scaled:
    """The permanent of a balanced block, by `route` or by a merge that does better."""
    value = route.run(block)
    if route.method == "glynn":
        if _is_good(value.number, value.log_error):
            return value.number
        if method == "auto" and fits(merge := fastest(merge_routes(block))):
            return accurate(block, merge, "merge")
        advice = 'The merge is more accurate: use `method="merge"`, with a `max_memory` to fit it.'
        others: Iterator[Route] = iter(())
    elif block.largest_count <= (HEAVY_COUNT if block.n_photons <= 100 else 2):
        return value.number  # Mild bunching costs digits only along a long chain.
    else:
        advice = "The photons are too heavily bunched for double precision."
        others = filter(fits, _other_merges(block, route))
    best = _trial(block, route, value)
    while not _is_good(best.value.number, best.log_error):
        if (other := next(others, None)) is None:
            _warn_unless_vanished(block, best, advice)
            break
        best = min(best, _trial(block, other, other.run(block)), key=lambda trial: trial.log_error)
    return best.value.number


def _is_good(number: Scaled, log_error: float) -> bool:
    return log_error < number.log() + math.log(TOLERANCE)


def _other_merges(block: Block, route: Route) -> Iterator[Route]:
    """Merges that often cancel less: with the mask on the other side, then with mixed rows."""
    for other in merge_routes(block):
        if other.operations != route.operations and other.time <= 100 * route.time:
            yield other
    if route.hasty:
        careful = sorted(merge_routes(block, careful=True), key=lambda other: other.time)
        # Mild bunching spoils a digit or two at most, which is not worth a run of hours.
        longest = 100 * careful[0].time if block.largest_count > HEAVY_COUNT else _SHORT_TIME
        yield from (other for other in careful if other.time <= longest)


def _trial(block: Block, route: Route, value: Value) -> _Trial:
    if value.log_error == math.inf:
        return _Trial(route, value, value.number, math.inf)
    rng = np.random.default_rng(0)
    moved, undo = block.rescaled(*(rng.uniform(0.99, 1.01, size) for size in block.shape))
    second = route.run(moved).number.times(undo)
    # Twice the difference, since two errors can happen to be alike.
    error = value.number.plus(second.times(Scaled(-1.0))).log() + math.log(2)
    return _Trial(route, value, second, error)


def _warn_unless_vanished(block: Block, trial: _Trial, advice: str) -> None:
    size = trial.value.number.log()
    # Two runs can both round to zero, but not if even the cautious bound is far below the scale.
    largest = max(size, trial.second.log(), trial.value.log_error + math.log(1e-6))
    if largest < math.inf and any(
        largest < scale + math.log(_VANISHED) for scale in _scales(block, trial.route)
    ):
        return
    error = math.exp(min(trial.log_error - size, 0.0)) if size > -math.inf else 1.0
    warn(
        f"Rounding leaves a relative error of about {error:.0e} in this permanent of "
        f"{block.n_photons} photons. {advice}",
        AccuracyWarning,
    )


def _scales(block: Block, route: Route) -> Iterator[float]:
    """Logarithms of the size that the permanent would have, if interference did not cancel it."""
    squares, undo = reductions.balanced(block.with_values(np.abs(block.values) ** 2 + 1e-300))
    repeats = max(root_factorials(c).log() for c in (block.row_counts, block.column_counts))
    yield route.run(squares).number.times(undo).log() / 2 + repeats
    # Bunched photons reach outcomes that distinguishable ones hardly do. Detuning shows their size.
    step = 1e-3 / block.n_photons
    rng = np.random.default_rng(1)
    detuned = block.values * (1 + step * rng.uniform(-1, 1, len(block.values)))
    yield route.run(block.with_values(detuned)).number.log() - math.log(step)
