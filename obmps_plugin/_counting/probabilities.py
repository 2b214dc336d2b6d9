"""Probabilities of many patterns, and whole distributions, of one generating function."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from .._base import matrices, speeds
from .._base.accuracy import PAIR_SUM_ERROR, TOLERANCE, UNDERFLOW
from .._base.jobs import Job, in_turn, known
from .._base.routes import REFUSED, Cost, Result, Route, exact, fastest_first, log
from .._base.types import Array
from .._fock.basis import Basis
from .._fock.patterns import unique_rows
from .._loops.choice import on_the_gates, or_by_memory
from .._permanents.amplitudes import in_batches
from .engines.dilation import Dilation
from .engines.identical import Identical
from .engines.polynomial import PolynomialMerge
from .generating import Gamma
from .one_pattern import PatternRoutes
from .rows import as_row, plain_numbers

if TYPE_CHECKING:
    from .engines.doubled import Doubled
    from .engines.memory_modes import MemoryRoutes

#: No distribution is made of more: even counting its patterns takes a table over the totals.
MOST_PHOTONS = 10**5
# A batch is looked up in a distribution of at most this many patterns.
_LARGEST_TABLE = 1e8
# Computing a nearly vanishing probability again takes about this many times its first route.
_SECOND_TRY = 10

_WITHIN_THE_RULE = (
    f"The errors are about {PAIR_SUM_ERROR:.0e} of the values for distinguishable photons."
)

Remedy = Callable[[], str] | str


class Probabilities:
    """The jobs that ask `gamma` for probabilities."""

    def __init__(self, gamma: Gamma, tolerance: float = TOLERANCE) -> None:
        self.gamma, self._tolerance = gamma, tolerance

    @functools.cached_property
    def doubled(self) -> "Doubled":
        from .engines.doubled import Doubled

        return Doubled(self.gamma.model, self._tolerance)

    @functools.cached_property
    def _identical(self) -> Identical | None:
        gamma = self.gamma
        if not gamma.is_identical:
            return None
        columns, loss = gamma.columns, gamma.loss
        if len(gamma.sources) != columns.shape[1]:
            columns = matrices.submatrix(columns, None, gamma.sources)
            loss = matrices.submatrix(loss, gamma.sources, gamma.sources)
        return Identical(columns, loss, gamma.counts)

    def of_patterns(self, patterns: Array, remedy: Remedy = "") -> Job[Array]:
        """A row (mantissa, power of two) per pattern."""
        transfer = self.gamma.model.transfer
        if not (self.gamma.is_identical and len(patterns)):
            return self._by_matrix(patterns, remedy)
        if transfer.wiring is None:
            usual = self._by_matrix(patterns, remedy)
            return or_by_memory(usual, lambda seconds: self._by_memory.found(patterns, seconds))
        job = on_the_gates(
            transfer.wiring,
            f"a probability of {self.gamma.n_photons} photons",
            lambda: self._by_memory.route(patterns),
            lambda: self._by_matrix(patterns, remedy),
        )
        job.batch = (len(patterns), "probabilities") if len(patterns) > 1 else None
        return job

    @functools.cached_property
    def _by_memory(self) -> "MemoryRoutes":
        from .engines.memory_modes import MemoryRoutes

        return MemoryRoutes(self.gamma, self._by_matrix)

    def _by_matrix(self, patterns: Array, remedy: Remedy = "") -> Job[Array]:
        photons = None if self.gamma.threshold else self._identical
        if len(patterns) == 1:
            if photons:
                return photons.probabilities(patterns, sum(patterns[0].tolist()), remedy)
            return self._pattern(patterns[0]).job(remedy).then(as_row)
        if not len(patterns):
            return known(np.zeros((0, 2)))
        return Job(
            f"a batch of {len(patterns)} probabilities of {self.gamma.model.n_sent} photons",
            self._batch_routes(patterns, photons),
            remedy,
            batch=(len(patterns), "probabilities"),
        )

    def _pattern(self, pattern: Array) -> PatternRoutes:
        return PatternRoutes(
            self.gamma, pattern, self._identical, lambda: self.doubled, self._tolerance
        )

    def _batch_routes(self, patterns: Array, photons: Identical | None) -> Iterator[Route[Array]]:
        # The patterns, their copies while they are sorted or grouped, and the results.
        arrays = (2 if photons else 1) * patterns.nbytes + 64 * len(patterns)
        sorting = patterns.size * 4 * speeds.ARRAY_ENTRY + len(patterns) * 3 * speeds.SORTED_ENTRY
        if not Cost(0, 0, arrays).fits():
            yield Route(REFUSED, Cost(sorting, 0, arrays), lambda: None)
        routes = [self._by_total(photons, patterns)] if photons else self._distinct_routes(patterns)
        for route in routes:
            route.cost = route.cost.beside(seconds=sorting, memory=arrays)
            yield route

    def _by_total(self, photons: Identical, patterns: Array) -> Route[Array]:
        totals = patterns.sum(axis=1)
        distinct = np.unique(totals).tolist()

        def joined(parts: list[Array]) -> Array:
            out = np.zeros((len(patterns), 2))
            for total, part in zip(distinct, parts, strict=True):
                out[totals == total] = part
            return out

        if len(distinct) == 1:
            return photons.probabilities(patterns, distinct[0]).as_route()
        return in_turn([photons.probabilities(patterns[totals == k], k) for k in distinct], joined)

    def _distinct_routes(self, patterns: Array) -> list[Route[Array]]:
        """Each distinct pattern by itself, or all of them from one polynomial merge."""
        distinct, inverse = unique_rows(patterns)
        totals = distinct.sum(axis=1)
        basis = self.gamma.basis({}, int(totals.min()), int(totals.max()))
        if not basis.totals:
            return [known(np.zeros((len(patterns), 2))).as_route()]
        # The distinct patterns are copied into batches, or beside their places in the table.
        copies = 3 * distinct.nbytes
        each = self.cost_of_each(distinct)
        routes = [
            exact(
                "each pattern",
                each.repeated(len(distinct)).beside(memory=copies),
                lambda: self.separately(distinct, each)[inverse],
            )
        ]
        if self.gamma.may_double_patterns(routes[0].cost):
            lanes = self.doubled.of_patterns(distinct, self._by_matrix)
            routes.append(lanes.then(lambda found: found[inverse]))
        if basis.size < _LARGEST_TABLE:

            def from_table() -> Result[Array]:
                result = self._looked_up(basis, distinct, each)
                result.value = result.value[inverse]
                return result

            routes.append(
                Route(
                    "polynomial merge",
                    self._merge_cost({}, basis).beside(memory=copies),
                    from_table,
                )
            )
        return fastest_first(routes)

    def _looked_up(self, basis: Basis, patterns: Array, each: Cost) -> Result[Array]:
        places = basis.places(patterns)
        result = self._merged({}, basis, wanted=places[places >= 0])
        out = np.zeros((len(patterns), 2))
        out[places >= 0, 0] = result.value[places[places >= 0]]
        tiny = (out[:, 0] < UNDERFLOW) & (places >= 0)
        if tiny.any() and (self.gamma.can_underflow or out[tiny, 0].any()):
            out[tiny] = self.separately(patterns[tiny], each)
        result.value = out
        return result

    def cost_of_each(self, patterns: Array) -> Cost:
        """That of the pattern that is likely to take longest, on its own."""
        lost = self.gamma.n_photons - patterns.sum(axis=1)
        spread = sum((np.log1p(counts) for counts in patterns.T), np.zeros(len(patterns)))
        # The routes pay for photons spread over many detectors, and some for lost ones too.
        dearest = {int((s * (lost >= 0)).argmax()) for s in (spread, spread + np.log1p(abs(lost)))}
        cost = max(self._pattern(patterns[row]).job().cost for row in dearest)
        return cost.beside(seconds=speeds.PATTERN)

    def separately(self, patterns: Array, each: Cost) -> Array:
        """`of_patterns`, with each pattern taking its own fastest route."""
        return in_batches(Probabilities._one_by_one, self, patterns, each, "Probabilities")

    def _one_by_one(self, patterns: Array) -> Array:
        return np.concatenate([as_row(self._pattern(pattern).job().run()) for pattern in patterns])

    def by_merge(self, herald: dict[int, int], basis: Basis) -> Route[Array]:
        """The probabilities of all the patterns in `basis`, from one polynomial merge."""
        if (n := self.gamma.n_photons) > MOST_PHOTONS:
            cost = Cost.of(n**2, speeds.POLYNOMIAL_MERGE, math.inf)
        else:
            cost = self._merge_cost(herald, basis)
        return Route("polynomial merge", cost, functools.partial(self._merged, herald, basis))

    def _merge_cost(self, herald: dict[int, int], basis: Basis) -> Cost:
        merge = PolynomialMerge(self.gamma, herald, basis).cost
        # The values wait while the distinguishable photons are merged.
        return merge.beside(memory=16 * basis.size) if basis.size < math.inf else merge

    def _merged(
        self, herald: dict[int, int], basis: Basis, wanted: Array | None = None
    ) -> Result[Array]:
        """All of `basis`. Of the `wanted` places, those that nearly vanish are computed again.

        A second merge, of distinguishable photons, gives the scale of each value's rounding.
        """
        gamma = self.gamma
        values = PolynomialMerge(gamma, herald, basis).run()
        if not gamma.interferes or self._tolerance * values.min(initial=1) > PAIR_SUM_ERROR:
            return Result(values)
        errors = PolynomialMerge(gamma.classical(), herald, basis).run()
        errors *= PAIR_SUM_ERROR
        places = np.flatnonzero(errors > self._tolerance * values)
        places = places if wanted is None else np.intersect1d(places, wanted)
        if not len(places):
            return Result(values)
        patterns = np.zeros((len(places), gamma.n_detectors), np.int64)
        patterns[:, list(herald)] = list(herald.values())
        is_free = [detector not in herald for detector in range(gamma.n_detectors)]
        patterns[:, is_free] = basis.patterns_at(places)
        if self._identical and not gamma.threshold:
            values[places] = plain_numbers(self.of_patterns(patterns).run())
            return Result(values)
        is_full = patterns.sum(axis=1) == gamma.n_photons
        if (
            is_full.any()
            and not gamma.threshold
            and (squares := self._as_squares(patterns[is_full])) is not None
        ):
            values[places[is_full]] = squares
            places, patterns = places[~is_full], patterns[~is_full]
            if not len(places):
                return Result(values)
        each = self.cost_of_each(patterns)
        if _SECOND_TRY * each.seconds * len(places) <= speeds.PATIENCE and each.fits():
            values[places] = plain_numbers(self.separately(patterns, each))
            return Result(values)
        worst = (errors[places] / np.maximum(values[places], errors[places])).max()
        return Result(
            values, log(worst), n_doubtful=len(places), patience=0.0, remark=_WITHIN_THE_RULE
        )

    def _as_squares(self, patterns: Array) -> Array | None:
        """Patterns that hold every photon, from one table of the larger isometry, if quick."""
        gamma, n = self.gamma, self.gamma.n_photons
        detectors = np.flatnonzero(patterns.any(axis=0))
        basis = Basis((n,) * len(detectors), n, n)
        route = Dilation(gamma, detectors, patterns[0, detectors]).all_photons_seen(basis)
        if not (route.cost.seconds <= speeds.PATIENCE and route.cost.fits()):
            return None
        return Job("these probabilities", [route]).run()[basis.places(patterns[:, detectors])]


NEARLY_VANISHING = (
    "Such values nearly vanish by interference, or lie far in a tail. `probability` takes more "
    "care over a single one."
)


def batch_of(basis: Basis) -> tuple[int, str]:
    return int(min(basis.size, 1e18)), "probabilities"
