"""The probability of one pattern under any model, and the routes to it."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from .._base import matrices, speeds
from .._base.accuracy import FLOOR, PAIR_SUM_ERROR, UNDERFLOW
from .._base.errors import TooLargeError
from .._base.jobs import Job, known
from .._base.routes import Cost, Result, Route, exact, fastest_first, patience_after
from .._base.scaled import Scaled, product_of_powers
from .._base.types import Array
from .._fock.basis import Basis
from .._model.model import Group
from .._permanents import planner
from .engines import contour, double_glynn, intensities
from .engines.dilation import Dilation
from .engines.identical import Identical
from .engines.polynomial import PolynomialMerge
from .generating import Gamma

if TYPE_CHECKING:
    from .engines.doubled import Doubled

# If the doubled merge beats the contour by this factor, no other route needs pricing.
_FAR_FASTER = 1e3


class PatternRoutes:
    """The routes to one outcome of `gamma`. `identical` is given if its photons are.

    `doubled` gives the doubled merge of its model, when that is first needed.
    """

    def __init__(
        self,
        gamma: Gamma,
        pattern: Array,
        identical: Identical | None,
        doubled: Callable[[], "Doubled"],
        tolerance: float,
    ) -> None:
        self._doubled, self._tolerance = doubled, tolerance
        self._detectors = pattern.nonzero()[0]
        self._counts = pattern[self._detectors]
        self._total = int(self._counts.sum())
        if gamma.threshold and self._total == gamma.n_photons:  # Each click is one photon.
            gamma = dataclasses.replace(gamma, threshold=False)
        self._gamma, self._pattern, self._identical = gamma, pattern, identical

    def job(self, remedy: Callable[[], str] | str = "") -> Job[Scaled]:
        gamma = self._gamma
        if not self._is_possible():
            return known(Scaled(0j))
        is_full = not gamma.threshold and 0 < self._total == gamma.n_certain
        if is_full and 0 < gamma.n_photons - self._total <= planner.MOST_PHOTONS:
            # The pattern has no room for the others, such as those of `g2`, so they are all lost.
            others = [group for group in gamma.groups if not gamma.keeps_all(group)]
            if all(len(group.counts) == 1 for group in others):
                return self._with_all_lost(others, remedy)
        if not gamma.groups:
            return known(Scaled(1.0))
        if gamma.n_photons > planner.MOST_PHOTONS:
            raise TooLargeError(
                f"The probability of a pattern of {gamma.model.n_sent} imperfect photons would "
                f"lose its accuracy. The limit is {planner.MOST_PHOTONS:,} photons."
            )
        shown = tuple(self._pattern.tolist()) if len(self._pattern) <= 32 else "a pattern"
        return Job(
            f"the probability of {shown} from {gamma.model.n_sent} photons",
            self._routes(),
            remedy,
            "A better method would take far longer, or pass `max_memory` or `max_operations`.",
            goal=self._tolerance,
        )

    def _with_all_lost(self, others: list[Group], remedy: Callable[[], str] | str) -> Job[Scaled]:
        gamma = self._gamma
        lost = np.array([gamma.group_loss(group)[0, 0].real for group in others])
        all_lost = product_of_powers(lost, np.array([group.n_photons for group in others]))
        certain = dataclasses.replace(gamma, groups=tuple(filter(gamma.keeps_all, gamma.groups)))
        job = PatternRoutes(certain, self._pattern, None, self._doubled, self._tolerance).job(
            remedy
        )
        job = job.then(all_lost.__mul__)
        if not gamma.may_double_patterns(job.cost):
            return job
        routes = fastest_first([job.as_route(), self._doubled().of_pattern(self._pattern)])
        return Job(job.what, routes, remedy, job.advice, goal=self._tolerance)

    def _is_possible(self) -> bool:
        gamma = self._gamma
        is_lit = matrices.largest_entries(gamma.columns, axis=1) > 0
        reached = np.bincount(gamma.owners, is_lit, gamma.n_detectors)[self._detectors].all()
        return bool(gamma.least_total <= self._total <= gamma.n_photons and reached)

    def _routes(self) -> Iterator[Route[Scaled]]:
        """The fastest first. A quick one comes before the others are even priced."""
        gamma, routes = self._gamma, []
        if self._identical and not gamma.threshold and self._total == gamma.n_photons:
            squared = self._identical.probabilities(self._pattern[None], self._total)
            yield squared.then(lambda rows: Scaled(rows[0, 0], int(rows[0, 1]))).as_route()
        if cost := double_glynn.cost(gamma, self._total):
            by_signs = functools.partial(double_glynn.probability, gamma, self._pattern)
            routes.append(Route("double glynn", cost, by_signs, may_miss=True))
        photons = self._identical if gamma.threshold else None
        if photons and (cost := photons.clicks_cost(self._total)):
            routes.append(exact("sink merge", cost, lambda: photons.clicked(self._pattern)))
        yield from _quick_ones(routes)
        cost = contour.cost(gamma, self._counts)
        routes.append(Route("contour", cost, self._by_contour, may_miss=True))
        yield from _quick_ones(routes)
        rival = min([cost, *(route.cost for route in routes)])
        if gamma.may_double_patterns(rival):
            routes.append(self._doubled().of_pattern(self._pattern))
            if _FAR_FASTER * routes[-1].cost.seconds < rival.seconds and gamma.interferes:
                yield routes.pop()
        cost = self._polynomial_merge(gamma).cost
        routes.append(Route("polynomial merge", cost, self._by_polynomials, may_miss=True))
        if intensities.applies(gamma):
            routes.append(intensities.route(gamma, self._detectors, self._counts))
        dilation = Dilation(gamma, self._detectors, self._counts)
        cost = dilation.cost(ceiling=min(route.cost.seconds for route in routes))
        if cost.seconds < math.inf:
            routes.append(exact("dilation", cost, dilation.probability))
            yield from fastest_first(routes)
        else:
            first, *others = fastest_first(routes)
            yield first
            yield from fastest_first(
                [*others, exact("dilation", dilation.cost(), dilation.probability)]
            )

    @functools.cached_property
    def _forms(self) -> list[Array]:
        return list(self._gamma.forms(self._detectors))

    @functools.cached_property
    def _alone(self) -> Array:
        """The chance that a lone photon of each kind reaches each detector, or is lost."""
        return np.concatenate([form.diagonal(0, 1, 2).real for form in self._forms], axis=1)

    @functools.cached_property
    def _has_paths(self) -> bool:
        """Whether the zeros of the matrix let even distinguishable photons give the pattern."""
        gamma, reach = self._gamma, self._alone != 0
        n_lost = 0 if gamma.threshold else gamma.n_photons - self._total
        wanted = np.array([*self._counts.tolist(), n_lost])
        if wanted.any() and reach[wanted > 0].all():
            return True
        return bool(reach.any(axis=0).all()) and _can_supply(reach, wanted, gamma.counts)

    def _scales(self) -> tuple[Array, int]:
        """Factors for the variables that keep the result in range, and the exponent they cost."""
        powers = contour.radii(self._gamma, self._alone, self._counts)
        counts_and_lost = [*self._counts.tolist(), self._gamma.n_photons - self._total]
        return 2.0**powers, -int(powers @ counts_and_lost)

    def _by_contour(self) -> Result[Scaled]:
        if not self._has_paths:
            return Result(Scaled(0j))
        scales, exponent = self._scales()
        value, error = contour.coefficient(self._gamma, self._forms, self._counts, scales)
        result = _with_error(max(value, 0.0), error, exponent)
        if result.error > self._tolerance:
            classical = self._gamma.classical()
            forms = list(classical.forms(self._detectors))
            scale, doubt = contour.coefficient(classical, forms, self._counts, scales)
            if max(value, error) < FLOOR**2 * (scale - doubt):
                _mark_as_vanishing(
                    result, (max(value, 0) + error) / scale, contour.cost(self._gamma, self._counts)
                )
        return result

    def _polynomial_merge(self, gamma: Gamma) -> PolynomialMerge:
        """With every detector as a herald, so that one coefficient is left."""
        return PolynomialMerge(gamma, dict(enumerate(self._pattern.tolist())), Basis((), 0, 0))

    def _by_polynomials(self) -> Result[Scaled]:
        if not self._has_paths:
            return Result(Scaled(0j))
        scales, exponent = self._scales()
        merge = self._polynomial_merge(self._gamma)
        value = float(merge.run(scales)[0])
        scale = float(self._polynomial_merge(self._gamma.classical()).run(scales)[0])
        result = _with_error(
            value, PAIR_SUM_ERROR * scale if scale >= UNDERFLOW else UNDERFLOW, exponent
        )
        if value < FLOOR**2 * scale:
            _mark_as_vanishing(result, value / scale + PAIR_SUM_ERROR, merge.cost)
        return result


def _with_error(mantissa: float, error: float, exponent: int) -> Result[Scaled]:
    value = Scaled(mantissa, exponent)
    return Result(value, Scaled(error, exponent).log(), value.log())


def _mark_as_vanishing(result: Result[Scaled], share: float, cost: Cost) -> None:
    """Such a value is often a true 0, and is not worth a confirmation of hours."""
    result.patience = patience_after(cost)
    result.remark = (
        f"It nearly vanishes by interference, to {share:.0e} or less of its value for "
        "distinguishable photons."
    )


def _quick_ones(routes: list[Route[Scaled]]) -> Iterator[Route[Scaled]]:
    """Take the quick routes out of the list, and yield them."""
    quick = [route for route in routes if route.cost.seconds <= speeds.QUICK]
    routes[:] = [route for route in routes if route.cost.seconds > speeds.QUICK]
    yield from fastest_first(quick)


def _can_supply(reach: Array, wanted: Array, counts: Array) -> bool:
    """Whether each row can have its `wanted` photons, from the columns that `reach` it."""
    from scipy.sparse.csgraph import maximum_flow

    n_rows = len(wanted)
    # Photons flow from a first node through the rows and the columns to a last node.
    capacities = np.zeros((n_rows + len(counts) + 2,) * 2, np.int32)
    capacities[0, 1 : n_rows + 1], capacities[n_rows + 1 : -1, -1] = wanted, counts
    capacities[1 : n_rows + 1, n_rows + 1 : -1] = reach * counts
    flow = maximum_flow(matrices.sparse(capacities), 0, len(capacities) - 1)
    return bool(flow.flow_value == wanted.sum())
