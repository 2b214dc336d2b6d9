"""Many probabilities from one polynomial merge. Those that nearly vanish are computed again."""

import functools
import math

import numpy as np

from .._base import speeds
from .._base.accuracy import PAIR_SUM_ERROR
from .._base.jobs import Job
from .._base.routes import Cost, Result, Route, log
from .._base.types import Array
from .._fock.basis import Basis
from .engines.dilation import Dilation
from .engines.polynomial import PolynomialMerge
from .generating import Gamma
from .one_pattern import each_pattern
from .prepared import Prepared
from .rows import plain_numbers

#: No distribution is made of more: even counting its patterns takes a table over the totals.
MOST_PHOTONS = 10**5
# Computing a nearly vanishing probability again takes about this many times its first route.
_SECOND_TRY = 10

_WITHIN_THE_RULE = (
    f"The errors are about {PAIR_SUM_ERROR:.0e} of the values for distinguishable photons."
)


def route(
    prepared: Prepared, herald: dict[int, int], basis: Basis, wanted: Array | None = None
) -> Route[Array]:
    """All the patterns of `basis`, for a plain model. Only the `wanted` places must be accurate."""
    gamma = prepared.gamma
    if gamma.n_photons > MOST_PHOTONS:
        cost = Cost.of(gamma.n_photons**2, speeds.POLYNOMIAL_MERGE, math.inf)
    else:
        cost = PolynomialMerge(gamma, herald, basis).cost
        if basis.size < math.inf:  # The values wait while the distinguishable photons are merged.
            cost = cost.beside(memory=16 * basis.size)
    merged = functools.partial(_merged, prepared, herald, basis, wanted)
    return Route("polynomial merge", cost, merged)


def _merged(
    prepared: Prepared, herald: dict[int, int], basis: Basis, wanted: Array | None
) -> Result[Array]:
    """A second merge, of distinguishable photons, gives the scale of each value's rounding."""
    gamma, tolerance = prepared.gamma, prepared.tolerance
    values = PolynomialMerge(gamma, herald, basis).run()
    if not gamma.interferes or tolerance * values.min(initial=1) > PAIR_SUM_ERROR:
        return Result(values)
    errors = PolynomialMerge(gamma.classical(), herald, basis).run()
    errors *= PAIR_SUM_ERROR
    places = np.flatnonzero(errors > tolerance * values)
    places = places if wanted is None else np.intersect1d(places, wanted)
    if not len(places):
        return Result(values)
    patterns = np.zeros((len(places), gamma.n_detectors), np.int64)
    patterns[:, list(herald)] = list(herald.values())
    is_free = [detector not in herald for detector in range(gamma.n_detectors)]
    patterns[:, is_free] = basis.patterns_at(places)
    if prepared.identical and not gamma.threshold:
        values[places] = plain_numbers(prepared.scaled_probabilities(patterns).run())
        return Result(values)
    is_full = (patterns.sum(axis=1) == gamma.n_photons) & (not gamma.threshold)
    if is_full.any() and (squares := _as_squares(gamma, patterns[is_full])) is not None:
        values[places[is_full]] = squares
        places, patterns = places[~is_full], patterns[~is_full]
        if not len(places):
            return Result(values)
    again = each_pattern(prepared, patterns)
    if _SECOND_TRY * again.cost.seconds <= speeds.PATIENCE and again.cost.fits():
        values[places] = plain_numbers(again.value())
        return Result(values)
    worst = (errors[places] / np.maximum(values[places], errors[places])).max()
    return Result(values, log(worst), n_doubtful=len(places), patience=0.0, remark=_WITHIN_THE_RULE)


def _as_squares(gamma: Gamma, patterns: Array) -> Array | None:
    """Patterns that hold every photon, from one table of the larger isometry, if that is quick."""
    detectors, n = np.flatnonzero(patterns.any(axis=0)), gamma.n_photons
    basis = Basis((n,) * len(detectors), n, n)
    squares = Dilation(gamma, detectors, patterns[0, detectors]).all_photons_seen(basis)
    if not (squares.cost.seconds <= speeds.PATIENCE and squares.cost.fits()):
        return None
    return Job("these probabilities", [squares]).run()[basis.places(patterns[:, detectors])]
