"""Marginals and bins: what a few detectors see, without the full distribution."""

import functools
from collections.abc import Iterator

import numpy as np

from .._base import limits, speeds
from .._base.accuracy import TOLERANCE, USELESS_ERROR
from .._base.jobs import Job, seconds_to_beat
from .._base.routes import FREE, Cost, Result, Route, after, exact, fastest_first, log
from .._base.types import Array
from .._fock.basis import Basis
from .._loops.choice import first_by_memory, or_by_memory
from .._model.model import Model
from .distribution import Distribution, basis_of
from .generating import Gamma
from .probabilities import MOST_PHOTONS, NEARLY_VANISHING, Probabilities, batch_of
from .routes import binomial_moments
from .rows import plain_numbers

# No more patterns are taken one at a time.
_MOST_PATTERNS = 1e6
_FEWER = "Fewer modes, or fewer photons in their light cone, cost less."


def binned(model: Model, bins: list[list[int]]) -> Job[Distribution]:
    """The distribution of the total in each bin of modes."""
    wiring, is_identical = (
        model.transfer.wiring,
        model.overlaps.is_identical and model.sources.g2 is None,
    )
    if wiring is None or not is_identical or not bins:
        return _by_light_cone(model, bins)
    from .routes.memory_modes import marginal

    if not wiring.is_long:
        return or_by_memory(_by_light_cone(model, bins), lambda _: marginal(model, bins))
    # A light cone of thousands of sources takes long even to price.
    if (route := marginal(model, bins)).cost.seconds < speeds.PATIENCE:
        return first_by_memory(
            f"the marginal of {len(bins)} detectors", route, lambda: _by_light_cone(model, bins)
        )
    return or_by_memory(_by_light_cone(model, bins), lambda _: route)


def _by_light_cone(model: Model, bins: list[list[int]]) -> Job[Distribution]:
    if not model.detectors.threshold or all(len(modes) == 1 for modes in bins):
        return _distribution(model, bins)
    sizes = tuple(len(modes) for modes in bins)

    def added_up(clicks: Distribution) -> Distribution:
        basis = Basis(sizes, basis_of(clicks).lowest, basis_of(clicks).highest)
        members = np.repeat(np.eye(len(bins), dtype=np.int64), sizes, axis=0)
        places = basis.places(clicks.patterns @ members)
        return Distribution(basis, np.bincount(places, clicks.probabilities, basis.starts[-1]))

    each_mode = [[mode] for modes in bins for mode in modes]
    gamma = Gamma.of_bins(model, bins)
    routes = [_distribution(model, each_mode).then(added_up).as_route()]
    if gamma.may_gain_from_doubling(routes[0].cost):
        basis = Basis(sizes, gamma.least_total, min(gamma.n_photons, sum(sizes)))
        own = [gamma.modes_of(place) for place in range(len(bins))]
        tree = Probabilities(gamma).doubled.table(own, {}, basis, seconds_to_beat(*routes))
        routes.append(tree.then(lambda values: Distribution(basis, values)))
    what = f"the clicks in {len(bins)} bins behind {gamma.model.n_sent} photons"
    return Job(what, fastest_first(routes), _FEWER, NEARLY_VANISHING)


def all_click(model: Model, modes: list[int]) -> Job[float]:
    """The probability that the threshold detectors of all the `modes` click."""
    gamma = Gamma.of_bins(model, [[mode] for mode in modes])
    pattern = np.ones((1, len(modes)), np.int64)
    job = Probabilities(gamma).of_patterns(pattern)
    routes = [job.then(lambda pairs: float(plain_numbers(pairs)[0])).as_route()]
    routes[0].cost = routes[0].cost.beside(seconds=speeds.PATTERN)

    def from_moments() -> Result[float]:
        (value,), (error,) = binomial_moments.probabilities(gamma, pattern)
        return Result(max(float(value), 0.0), log(error), log(max(value, 0.0)))

    if cost := binomial_moments.cost(gamma):
        routes.append(Route("binomial moments", cost, from_moments, may_miss=len(modes) > 1))
    what = f"a moment of clicks behind {gamma.model.n_sent} photons"
    return Job(what, fastest_first(routes), "Estimate it from `sample`, if that fits.")


def _cone_cost(cone: Gamma, model: Model) -> Cost:
    """What it took to find the loss of the light cone, from the rows of all the other modes."""
    if model.transfer.is_large:
        return FREE
    n_sources = len(cone.model.sources.most)
    entries = model.n_modes * n_sources
    return Cost(entries * n_sources * speeds.LINEAR_ALGEBRA, 0, 48 * entries + 32 * n_sources**2)


def _distribution(model: Model, bins: list[list[int]]) -> Job[Distribution]:
    gamma = Gamma.of_bins(model, bins)
    basis = gamma.basis({}, 0)
    job = Job(
        f"the marginal of {gamma.n_detectors} detectors behind {gamma.model.n_sent} photons",
        after(_cone_cost(gamma, model), _routes(Probabilities(gamma), basis)),
        _FEWER,
        NEARLY_VANISHING,
        batch_of(basis) if gamma.n_photons <= MOST_PHOTONS else None,
    )
    return job.then(lambda values: Distribution(basis, values))


def _routes(probabilities: Probabilities, basis: Basis) -> Iterator[Route[Array]]:
    """The whole distribution at once, from moments, or pattern by pattern."""
    gamma = probabilities.gamma
    wholes = probabilities.distribution_routes({}, basis)
    whole = next(wholes)
    if gamma.n_photons > MOST_PHOTONS or basis.size > _MOST_PATTERNS:
        yield whole
        yield from wholes
        return
    routes = [whole]
    if whole.cost.seconds < speeds.CHUNK and whole.cost.fits():  # It needs no rival.
        yield routes.pop()
    # Even to price the other routes takes a list of the patterns, which then stays.
    listed = basis.size * (9 * gamma.n_detectors + 32)
    if not limits.fits(memory=listed + (whole.cost.memory if whole.cost.fits() else 0)):
        yield from [*routes, *wholes]
        return
    patterns = basis.patterns().astype(np.int64)

    def one_by_one() -> Route[Array]:
        each = probabilities.cost_of_each(patterns)
        return exact(
            "each pattern",
            each.repeated(len(patterns)),
            lambda: plain_numbers(probabilities.separately(patterns, each)),
        )

    rival = whole.cost.seconds if whole.cost.fits() else np.inf
    if cost := binomial_moments.cost(gamma):
        run = functools.partial(_from_moments, probabilities, patterns, rival)
        by_moments = Route("binomial moments", cost, run, may_miss=gamma.n_detectors > 1)
        if cost.seconds < rival:  # Single patterns are then dearer still, even to price.
            yield by_moments
        else:
            routes.append(by_moments)
    for route in fastest_first([*routes, *wholes, one_by_one()]):
        yield route.beside(memory=listed)


def _from_moments(
    probabilities: Probabilities, patterns: Array, rival_seconds: float
) -> Result[Array] | None:
    """The moments cancel in the tails. Those patterns are done again, if the rival is no faster."""
    values, errors = binomial_moments.probabilities(probabilities.gamma, patterns)
    doubtful = ~(errors <= TOLERANCE * values)
    if not doubtful.any():
        return Result(values.clip(0))
    each = probabilities.cost_of_each(patterns[doubtful])
    again: Cost = each.repeated(int(doubtful.sum()))
    if again.fits() and again.seconds < rival_seconds:
        values[doubtful] = plain_numbers(probabilities.separately(patterns[doubtful], each))
        return Result(values.clip(0))
    if not errors.max() < USELESS_ERROR:
        return None
    worst = (errors / np.maximum(values, errors).clip(1e-300))[doubtful].max()
    return Result(values.clip(0), log(worst), n_doubtful=int(doubtful.sum()))
