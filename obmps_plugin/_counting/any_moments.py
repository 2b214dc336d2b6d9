"""Moments of the readings, for models that are not plain."""

import collections
import itertools
import math
from collections.abc import Iterator
from fractions import Fraction
from typing import TYPE_CHECKING

import numpy as np

from .._base import speeds
from .._base.jobs import Job, in_turn, known
from .._base.routes import Route, fastest_first
from .._base.scaled import Scaled
from .._base.types import Array
from .._model.detector import COUNTING
from . import moments, rows
from .conditions import SHORTER_SOURCES, readings_of
from .distribution import Distribution
from .inputs import Inputs

if TYPE_CHECKING:
    from .statistics import Statistics

# No more plain moments are added up for the dark counts.
_MOST_TERMS = 256


def moment(lab: "Statistics", modes: list[int]) -> Job[float]:
    """⟨Π reading_k⟩ over `modes`, in which a mode may repeat."""
    if not modes:
        return known(1.0)
    powers = collections.Counter(modes)
    cone = lab.of(lab.model.seen_by(list(powers)))
    counts = cone.model.detectors.kinds == (COUNTING,)
    routes = (_of_counts if counts else _of_readings)(cone, list(powers.values()))
    remedy = moments.REMEDY + f" {SHORTER_SOURCES}" * (cone.model.sources.kets is not None)
    return Job(f"a moment of order {len(modes)}", routes, remedy)


def _real(value: Scaled) -> float:
    return value.value().real


def _of_counts(cone: "Statistics", powers: list[int]) -> Iterator[Route[float]]:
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
        inputs, terms = Inputs(model), list(itertools.product(*used))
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


def _of_readings(cone: "Statistics", powers: list[int]) -> Iterator[Route[float]]:
    detectors, each = cone.model.detectors, [[mode] for mode in range(len(powers))]

    def weights_of(mode: int, most: int) -> Array:
        """The mean power of the reading, if 0, 1, ... `most` photons arrive."""
        highest = readings_of(detectors, [[mode]], most + powers[mode]).highest
        shown = np.arange(highest + 1.0) ** powers[mode]
        return shown[None] @ detectors.response(mode, highest, most)

    def mean_over(causes: Distribution) -> float:
        """A table of the readings would not do: it lacks the tail of the dark counts."""
        terms = causes.probabilities
        for mode, photons in enumerate(causes.patterns.T):
            terms = terms * weights_of(mode, int(photons.max()))[0, photons]
        return float(terms.sum())

    if (detectors.highest == 1).all():
        all_click = cone.scaled_probabilities(np.ones((1, len(powers)), np.int64))
        first = all_click.then(lambda found: float(rows.plain_numbers(found)[0])).as_route()
        if len(powers) > 2 or first.cost.seconds <= speeds.CHUNK:
            yield first
            return
    else:
        first = cone.doubled.of_weights(weights_of).then(_real)
    marginal = cone.with_plain_detectors.binned(each).then(mean_over)
    yield from fastest_first([first, marginal.as_route("marginal")])
