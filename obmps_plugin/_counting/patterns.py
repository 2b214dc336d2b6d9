"""The probability of one pattern under any model: the fastest route whose result can be trusted."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base import limits
from .._base.errors import AccuracyWarning, TooLargeError, warn
from .._base.scaled import Scaled, root_factorials
from .._base.types import Array
from .._fock.basis import Basis
from .._permanents import planner
from .._permanents.amplitudes import PLANNING_OPERATIONS
from .._permanents.quick import TOLERANCE
from .generating import UNDERFLOW, Model
from .routes import contour
from .routes import double_glynn as pairs
from .routes import polynomial as expansion
from .routes.dilation import Dilation

#: The error of an expansion, relative to the same outcome for distinguishable photons.
NOISE = 1e-15
#: An outcome this far below that one cannot be told from zero by an expansion.
VANISHED = 1e-14
# Working out what the other routes cost takes about this many multiply-adds.
_CHEAP = 1e7
# What a route that cannot cancel may take, once another has found that the outcome vanishes.
_CONFIRMING = 1e9


class _Route(NamedTuple):
    """`run` returns the probability and its relative error."""

    time: float
    operations: float
    memory: float
    run: Callable[[], tuple[Scaled, float]]


def _can_supply(reach: Array, wanted: Array, counts: Array) -> bool:
    """Whether each row can have its `wanted` photons, from the columns that `reach` it."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import maximum_flow

    n_rows = len(wanted)
    # The nodes are a source, the rows, the columns and a sink.
    capacities = np.zeros((n_rows + len(counts) + 2,) * 2, np.int32)
    capacities[0, 1 : n_rows + 1], capacities[n_rows + 1 : -1, -1] = wanted, counts
    capacities[1 : n_rows + 1, n_rows + 1 : -1] = reach * counts
    flow = maximum_flow(csr_array(capacities), 0, len(capacities) - 1)
    return bool(flow.flow_value == wanted.sum())


class Pattern:
    """One outcome of a model."""

    def __init__(self, model: Model, pattern: Array) -> None:
        self._detectors = np.flatnonzero(pattern)
        self._counts = pattern[self._detectors]
        self._total = int(self._counts.sum())
        if model.threshold and self._total == model.n_photons:  # Each click is one photon.
            model = dataclasses.replace(model, threshold=False)
        self._model, self._pattern = model, pattern
        self._vanished = False

    @functools.cached_property
    def _forms(self) -> list[Array]:
        return [self._model.forms(group, self._detectors) for group in self._model.groups]

    @property
    def _counts_and_lost(self) -> Array:
        return np.append(self._counts, self._model.n_photons - self._total)

    def _is_possible(self) -> bool:
        model = self._model
        least = min(model.n_certain, 1) if model.threshold else model.n_certain
        reached = np.bincount(model.owners, model.columns.any(axis=1), model.n_detectors)
        return bool(least <= self._total <= model.n_photons and reached[self._detectors].all())

    @functools.cached_property
    def _has_paths(self) -> bool:
        """Whether the zeros of the matrix let even distinguishable photons give the pattern."""
        model = self._model
        reach = np.hstack([form.diagonal(axis1=1, axis2=2) for form in self._forms]) != 0
        wanted = np.append(self._counts, 0 if model.threshold else model.n_photons - self._total)
        if wanted.any() and reach[wanted > 0].all():
            return True
        return bool(reach.any(axis=0).all()) and _can_supply(reach, wanted, model.counts)

    def cost(self) -> tuple[float, float]:
        """The time and the operations of the first route."""
        if not self._model.groups or not self._is_possible():
            return 0.0, 0.0
        first = self._routes(everything=False)[0]
        return first.time + 1e6, first.operations

    def _routes(self, everything: bool) -> list[_Route]:
        """The routes that fit, fastest first. Dear ones are priced only if no cheap one applies."""
        model = self._model
        if model.n_photons > planner.MOST_PHOTONS:
            raise TooLargeError(
                f"The probability of a pattern of {model.n_photons} imperfect photons would lose "
                f"its accuracy. The limit is {planner.MOST_PHOTONS:,} photons."
            )

        routes: list[_Route] = []

        def wanted() -> bool:
            return everything or all(route.time > _CHEAP for route in routes)

        if both := pairs.costs(model, self._total):
            routes.append(_Route(both[0], *both, self._by_pairs))
        if (
            model.is_plain
            and model.threshold
            and (walk := model.identical.clicks_route(self._total))
        ):
            routes.append(_Route(*walk[:3], self._by_walk))
        if wanted():
            operations = contour.operations(model, self._counts)
            routes.append(_Route(operations, operations, 1e6, self._by_contour))
        if wanted():
            costs = self._expansion(model).costs
            routes.append(
                _Route(expansion.TIME * costs["operations"], **costs, run=self._by_expansion)
            )
            if self._is_classical():
                plan = planner.plan(*self._intensities())
                time = expansion.TIME * plan.operations + PLANNING_OPERATIONS
                routes.append(_Route(time, plan.operations, plan.memory, self._by_intensities))
            ceiling = math.inf if everything else min(route.time for route in routes)
            routes.append(_Route(*self._dilation.costs(ceiling), self._by_dilation))
        routes.sort(key=lambda route: route.time)
        usable = [
            route
            for route in routes
            if route.time < math.inf
            and limits.fits(operations=route.operations, memory=route.memory)
        ]
        return usable or routes[:1]

    def probability(self) -> Scaled:
        if not self._is_possible():
            return Scaled(0j)
        if not self._model.groups:
            return Scaled(1.0)
        first = self._routes(everything=False)[0]
        limits.require(
            f"The probability of a pattern of {self._model.n_photons} imperfect photons",
            "Samples, moments and marginals of a few modes cost less.",
            operations=first.operations,
            memory=first.memory,
        )
        value, error = first.run()
        if error <= TOLERANCE:
            return value
        for route in self._routes(everything=True):
            if route.run != first.run and not (self._vanished and route.time > _CONFIRMING):
                again, smaller = route.run()
                if smaller < error:
                    value, error = again, smaller
                if error <= TOLERANCE:
                    return value
        if self._vanished:
            return Scaled(0j)
        warn(
            f"Rounding leaves a relative error of up to {min(error, 1):.0e} in the probability of "
            f"{tuple(self._pattern.tolist())}, and no accurate method fits `max_memory` and "
            "`max_operations`.",
            AccuracyWarning,
        )
        return value

    def _by_pairs(self) -> tuple[Scaled, float]:
        return pairs.probability(self._model, self._pattern)

    @functools.cached_property
    def _dilation(self) -> Dilation:
        return Dilation(self._model, self._detectors, self._counts)

    def _by_dilation(self) -> tuple[Scaled, float]:
        return self._dilation.probability(), 0.0

    def _by_walk(self) -> tuple[Scaled, float]:
        ((mantissa, exponent),) = self._model.identical.clicked(self._pattern[None])
        return Scaled(mantissa, int(exponent)), 0.0

    def _is_classical(self) -> bool:
        model = self._model
        alone = all(len(group.counts) == 1 for group in model.groups)
        return alone and not (model.threshold or model.is_binned)

    def _intensities(self) -> tuple[Array, Array, Array]:
        """The chances of each kind to reach each detector or be lost, with the counts of both."""
        chances = np.ascontiguousarray(np.concatenate(self._forms, axis=2)[:, 0].real)
        return chances, self._counts_and_lost, self._model.counts

    def _by_intensities(self) -> tuple[Scaled, float]:
        """Distinguishable photons need one positive permanent, which has light cones."""
        matrix, wanted, counts = self._intensities()
        root = root_factorials(wanted)
        return planner.evaluate(matrix, wanted, counts).over(root.times(root)), 0.0

    def _scales(self) -> tuple[Array, int]:
        """Factors for the variables that keep the result in range, and the exponent they cost."""
        powers = contour.radii(self._model, self._forms, self._counts)
        return 2.0**powers, -int(powers @ self._counts_and_lost)

    def _by_contour(self) -> tuple[Scaled, float]:
        if not self._has_paths:
            return Scaled(0j), 0.0
        scales, exponent = self._scales()
        value, error = contour.coefficient(self._model, self._forms, self._counts, scales)
        if not abs(value) > error / TOLERANCE:
            classical = self._model.classical()
            forms = [classical.forms(group, self._detectors) for group in classical.groups]
            scale, doubt = contour.coefficient(classical, forms, self._counts, scales)
            self._vanished |= max(abs(value), error / 100) < 100 * VANISHED * (scale - doubt)
        return Scaled(max(value, 0.0), exponent), error / value if value > 0 else math.inf

    def _expansion(self, model: Model) -> expansion.Expansion:
        return expansion.Expansion(model, dict(enumerate(self._pattern.tolist())), Basis((), 0, 0))

    def _by_expansion(self) -> tuple[Scaled, float]:
        if not self._has_paths:
            return Scaled(0j), 0.0
        scales, exponent = self._scales()
        value = float(self._expansion(self._model).run(scales)[0])
        scale = float(self._expansion(self._model.classical()).run(scales)[0])
        if scale < UNDERFLOW:
            return Scaled(value, exponent), 1e100
        self._vanished |= value < VANISHED * scale
        return Scaled(value, exponent), NOISE * scale / value if value > 0 else 1e100
