"""Moments of the readings, for any sources and detectors."""

import collections
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from fractions import Fraction

import numpy as np

from .._base import limits, speeds
from .._base.jobs import Job, in_turn, known
from .._base.progress import Progress
from .._base.routes import Result, Route, exact, fastest_first, log
from .._base.scaled import Scaled
from .._base.types import Array
from .._model.detector import COUNTING
from . import moments, patterns, rows, tables
from .conditions import SHORTER_SOURCES, readings_of
from .distribution import Distribution
from .engines import binomial_moments
from .prepared import Prepared
from .table import Table

# No more plain moments are added up for the dark counts.
_MOST_TERMS = 256


def moment(lab: Prepared, modes: list[int], herald: dict[int, int]) -> Job[float]:
    """⟨Π reading_k⟩ over `modes`, in which a mode may repeat. Shots without the `herald` add 0."""
    if not (modes or herald):
        return known(1.0)
    powers = collections.Counter(modes)
    cone = lab.of(lab.model.seen_by([*powers, *herald]))
    if lab.model.detectors.photons_taken_by(herald) > cone.model.sources.most_photons:
        return known(0.0)
    if cone.model.is_plain and not (herald or cone.model.detectors.threshold):
        places = np.repeat(range(len(powers)), list(powers.values())).tolist()
        return moments.Moments(cone.gamma).moment(places)
    if cone.model.detectors.kinds == (COUNTING,) and not herald:
        routes = _of_counts(cone, list(powers.values()))
    else:
        routes = _of_readings(lab, cone, powers, herald)
    has_kets = cone.model.sources.kets is not None
    remedy = f"{moments.REMEDY} {SHORTER_SOURCES}" if has_kets else moments.REMEDY
    return Job(f"a moment of order {len(modes)}", routes, remedy)


def all_of_order(lab: Prepared, order: int, one: Callable[[list[int]], Job[float]]) -> Job[Array]:
    """Every moment of `order` 1 or 2. `one` gives the job of a single one."""
    model, n_modes = lab.model, lab.model.n_modes
    what = f"all the moments of order {order} in {n_modes} modes"
    limits.require(what, memory=16 * n_modes**order)

    def routes() -> Iterator[Route[Array]]:
        if model.detectors.kinds == (COUNTING,) and not model.sources.is_coherent:
            counts = moments.Moments(
                lab.inputs.gamma, None if model.sources.is_fock else lab.inputs
            )
            if route := counts.all_of_order(order):
                yield route.then(
                    lambda found: _with_dark_counts(found, counts.means, model.detectors.dark)
                )
        if not n_modes:
            yield known(np.zeros((0,) * order)).as_route()
            return
        # The modes that the most photons reach cost the most.
        reaching = (model.transfer.columns != 0) @ np.asarray(model.sources.most, float)
        dearest = one(np.resize(np.argsort(-reaching, kind="stable"), order).tolist()).cost
        n_moments = math.comb(n_modes + order - 1, order)
        cost = dearest.beside(seconds=speeds.PATTERN).repeated(n_moments)
        each = functools.partial(_one_by_one, one, n_modes, order)
        yield exact("each moment", cost.beside(memory=8 * n_modes**order), each)

    return Job(
        what, routes(), "Ask `moment` for those that you need.", batch=(n_modes**order, "moments")
    )


def _with_dark_counts(photons: Array, means: Array, dark: Array) -> Array:
    """Dark counts are Poissonian, and independent of the photons and of each other."""
    if photons.ndim == 1:
        return photons + dark
    if not dark.any():
        return photons
    return photons + np.outer(means, dark) + np.outer(dark, means + dark) + np.diag(dark)


def _one_by_one(one: Callable[[list[int]], Job[float]], n_modes: int, order: int) -> Array:
    out = np.empty((n_modes,) * order)
    with Progress("Moments", math.comb(n_modes + order - 1, order)) as progress:
        for modes in itertools.combinations_with_replacement(range(n_modes), order):
            out[modes] = out[modes[::-1]] = one(list(modes)).run()
            progress.advance()
    return out


def _real(value: Scaled) -> float:
    return value.value().real


def _of_counts(cone: Prepared, powers: list[int]) -> Iterator[Route[float]]:
    """Only as many photons take part as the order."""
    model, routes = cone.model, []
    # (photons + dark counts)**power, as a polynomial in the photons.
    polynomials = [
        [math.comb(power, j) * _poisson_moment(mean, power - j) for j in range(power + 1)]
        for power, mean in zip(powers, model.detectors.dark.tolist(), strict=True)
    ]
    used = [[j for j, factor in enumerate(own) if factor] for own in polynomials]
    is_simple = model.sources.is_fock or (sum(powers) <= 2 and not model.sources.is_coherent)
    if is_simple and math.prod(map(len, used)) <= _MOST_TERMS:
        inputs, terms = cone.inputs, list(itertools.product(*used))
        if model.sources.is_fock or not inputs.gamma.shares_a_mode:
            plain = moments.Moments(inputs.gamma, None if model.sources.is_fock else inputs)
            jobs = [plain.moment(np.repeat(range(len(own)), own).tolist()) for own in terms]
            factors = [math.prod(map(list.__getitem__, polynomials, own)) for own in terms]
            routes.append(in_turn(jobs, lambda values: float(np.dot(values, factors))))
            if routes[0].cost.seconds <= speeds.CHUNK:
                yield routes.pop()

    def weights_of(mode: int, most: int) -> Array:
        """The same polynomial, as a sum over C(photons, u)."""
        weights = [Fraction()] * (min(most, powers[mode]) + 1)
        for j in used[mode]:
            for u, ways in enumerate(moments.falling_weights(j, len(weights) - 1)):
                weights[u] += Fraction(polynomials[mode][j]) * ways * math.factorial(u)
        return np.array([[moments.as_float(weight, sum(powers)) for weight in weights]])

    yield from fastest_first([*routes, cone.doubled.of_falling_powers(weights_of).then(_real)])


def _poisson_moment(mean: float, power: int) -> float:
    if not mean:
        return float(not power)
    return float(
        sum(ways * mean**u for u, ways in enumerate(moments.falling_weights(power, power)))
    )


def _of_readings(
    lab: Prepared, cone: Prepared, powers: dict[int, int], herald: dict[int, int]
) -> Iterator[Route[float]]:
    """The modes of `cone` are those of `powers`, and then those of `herald`."""
    detectors, exponents, readings = cone.model.detectors, [*powers.values()], [*herald.values()]

    def weights_of(mode: int, most: int) -> Array:
        """The mean of its factor, if 0, 1, ... `most` photons arrive."""
        if mode >= len(exponents):
            return detectors.weights(mode, np.array([readings[mode - len(exponents)]]), most)
        highest = readings_of(detectors, [[mode]], most + exponents[mode]).highest
        shown = np.arange(highest + 1.0) ** exponents[mode]
        return shown[None] @ detectors.response(mode, highest, most)

    def mean_over(causes: Distribution) -> float:
        """A table of the readings would not do: it lacks the tail of the dark counts."""
        terms = causes.probabilities
        for mode, photons in enumerate(causes.patterns.T):
            terms = terms * weights_of(mode, int(photons.max(initial=0)))[0, photons]
        return float(terms.sum())

    if (detectors.highest[: len(exponents)] == 1).all():
        direct = _all_click(cone, [1] * len(exponents) + readings)
        if cone.model.is_plain or len(exponents) > 2 or direct[0].cost.seconds <= speeds.CHUNK:
            yield from direct
            return
    else:
        direct = [cone.doubled.of_weights(weights_of).then(_real)]
    plain_herald = herald if detectors.is_plain else {}
    bins = [[mode] for mode in [*powers, *herald] if mode not in plain_herald]
    marginal = tables.job(Table.of_bins(_read_plainly(lab, [*powers, *herald]), bins, plain_herald))
    yield from fastest_first([*direct, marginal.then(mean_over).as_route("marginal")])


def _read_plainly(lab: Prepared, modes: list[int]) -> Prepared:
    return lab.of(lab.model.with_detectors(lab.model.detectors.only_in(modes).plain()))


def _all_click(cone: Prepared, readings: list[int]) -> list[Route[float]]:
    """A moment of clicks is the probability of one pattern of its light cone."""
    pattern = np.array([readings], np.int64)
    job = patterns.job(cone, pattern).then(lambda found: float(rows.plain_numbers(found)[0]))
    routes = [job.as_route()]
    routes[0].cost = routes[0].cost.beside(seconds=speeds.PATTERN)

    def from_moments() -> Result[float]:
        (value,), (error,) = binomial_moments.probabilities(cone.gamma, pattern)
        return Result(max(float(value), 0.0), log(error), log(max(value, 0.0)))

    is_possible = cone.model.is_plain and sum(readings) <= cone.gamma.n_photons
    if is_possible and (cost := binomial_moments.cost(cone.gamma)):
        routes.append(Route("binomial moments", cost, from_moments, may_miss=len(readings) > 1))
    return fastest_first(routes)
