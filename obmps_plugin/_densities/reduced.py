"""The state of some modes of identical photons: the question, and the table of its two engines.

`Experiment` and `Circuit` both ask here.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from .._base import matrices, speeds
from .._base.accuracy import TOLERANCE
from .._base.engines import Engine, ranked
from .._base.jobs import Job, known
from .._base.routes import Cost, Route, exact
from .._base.types import Array
from .._fock.basis import Basis
from .._fock.patterns import basis_size, patterns_of, unique_rows
from .._gaussian import matrices as gaussian
from .._gaussian.reach import log_chance_of, reach
from .._model import isometry
from .._model.factors import Factor, MixedFactor
from .._model.model import Model
from .._obmps.definition import Definition, unheralded
from .._obmps.exact.tables import visible_totals, whole_table
from .._state import evolving
from .._state.amplitudes import amplitude
from . import arrays, by_sources
from .arrays import Cut

_REMEDY = "Fewer modes cost less, and `density_mpo` with a `max_bond` takes any number."


@dataclasses.dataclass(frozen=True, eq=False)
class Reduced:
    """ρ[ket, bra] of some `modes` on the patterns of `basis`, jointly with a `herald`.

    `cone` is the model of those modes alone, with the heralded ones after them.
    """

    model: Model
    modes: list[int]
    herald: dict[int, int]
    cone: Model
    basis: Basis

    @classmethod
    def of(cls, model: Model, modes: list[int], herald: dict[int, int]) -> "Reduced":
        """On all the patterns for which the light cone has enough photons."""
        cone = model.seen_by([*modes, *herald])
        if cone.is_gaussian:
            readings = dict(enumerate(herald.values(), len(modes)))
            caps, total = reach(cone, [[k] for k in range(len(modes))], readings)
            return cls(model, modes, herald, cone, Basis(caps, 0, total))
        if model.is_gaussian:
            model = cone = cone.as_identical()
            herald = dict(enumerate(herald.values(), len(modes)))
            modes = list(range(len(modes)))
        most = cone.sources.most_photons - model.detectors.photons_taken_by(herald)
        return cls(model, modes, herald, cone, Basis((max(most, 0),) * len(modes), 0, most))

    def on(self, basis: Basis) -> "Reduced":
        return dataclasses.replace(self, basis=basis)

    @functools.cached_property
    def weights(self) -> dict[int, Array]:
        """For each heralded mode of `cone`, the chance of its reading behind 0, 1, ... photons."""
        detectors, photons = self.cone.detectors, self.cone.sources.most_photons
        return {
            mode: detectors.response(mode, reading, photons)[reading]
            for mode, reading in enumerate(self.herald.values(), len(self.modes))
        }

    def chance_behind(self, counts: Iterable[Array | int]) -> Array | float:
        """That of all the readings, if the heralded modes hold these `counts`."""
        pairs = zip(self.weights.values(), counts, strict=True)
        return math.prod(weights[count] for weights, count in pairs)

    # The pure state in the larger isometry.

    @functools.cached_property
    def _rows(self) -> Array:
        """Those of the cone's modes, above as few as can stand for all that is not seen."""
        seen, whole = self.cone.transfer, self.model.transfer
        sinks = isometry.fewest_rows(matrices.dense(seen.loss))
        rows = np.vstack([matrices.dense(seen.columns), sinks])
        if whole.is_long or self.cone.n_modes == self.model.n_modes:
            return rows
        # The other modes' rows keep the digits of a small loss, which their overlaps round away.
        watched = [*self.modes, *self.herald]
        sources = self.model.sources.entangled_with(whole.reaching(np.array(watched, np.int64)))
        return min(isometry.purified(whole.columns, whole.loss, watched, sources), rows, key=len)

    @functools.cached_property
    def _projected(self) -> dict[int, int]:
        """The heralded modes whose reading only one count can cause. No table lists them."""
        causes = {mode: np.flatnonzero(weights) for mode, weights in self.weights.items()}
        return {mode: int(counts[0]) for mode, counts in causes.items() if len(counts) == 1}

    def purified(self, kets: Sequence[Factor]) -> Definition:
        """The state of pure `kets`: in the `modes`, the heralded ones left, and unseen ones."""
        return evolving.projected(unheralded(self._rows, kets), self._projected)

    def amplitudes(self, state: Definition) -> Job[tuple[Array, Array]]:
        """The table of a `purified` state, each amplitude times the root of the herald's chance."""

        def weighed(table: tuple[Array, Array]) -> tuple[Array, Array]:
            (patterns, amplitudes), projected = table, self._projected
            listed = iter(patterns.T[len(self.modes) :])
            counts = (projected[k] if k in projected else next(listed) for k in self.weights)
            amplitudes *= np.sqrt(self.chance_behind(counts))
            return patterns, amplitudes

        if state.n_modes:
            return whole_table(state).then(weighed)
        job = amplitude(state, np.zeros(0, np.int64))
        return job.then(lambda value: weighed((np.zeros((1, 0), int), np.array([value.value()]))))

    # The queries.

    def diagonal(self) -> Job[tuple[Array, Array]]:
        """For pure sources: the patterns that occur, and their chances as sums of squares."""
        if not self.basis.totals:
            return known((np.zeros((0, len(self.modes)), np.int64), np.zeros(0)))
        state = self.purified(self.cone.sources.factors)
        job, size = self.amplitudes(state), _table_size(state)
        route = job.then(
            lambda table: arrays.added_up(table[0][:, : len(self.modes)], np.abs(table[1]) ** 2)
        ).as_route()
        sorting = Cost(4 * size * speeds.SORTED_ENTRY, 0, size * (100 + 3 * state.n_modes))
        route.cost = route.cost.then(sorting)
        what = f"the state of {len(self.modes)} modes and the light that they are entangled with"
        return Job(what, [route], arrays.REMEDY)

    def matrix(self) -> Job[Array]:
        job = Job(f"a density matrix of {len(self.modes)} modes", self._routes(), _REMEDY)
        return job.then(lambda found: found[0])

    def array(self, dim: int) -> Job[Cut]:
        """On all the counts below `dim`, of which the first mode's varies slowest."""
        caps = tuple(min(cap, dim - 1) for cap in self.basis.caps)
        basis, size = Basis(caps, 0, min(self.basis.highest, sum(caps))), dim ** len(caps)

        def spread(found: Cut) -> Cut:
            places = arrays.flat_places(basis.patterns(), dim)[1]
            rho = np.zeros((size, size), complex)
            rho[np.ix_(places, places)] = found[0]
            return rho, found[1]

        def routes() -> Iterator[Route[Cut]]:
            for route in self.on(basis)._routes():
                route.cost = route.cost.then(Cost(0, 0, 16 * (size**2 + basis.size**2)))
                yield route.then(spread)

        return arrays.array_job("a density matrix", routes(), dim, 2 * len(caps), 16)

    def _routes(self) -> Iterator[Route[Cut]]:
        size = self.basis.size
        result = Cost(3 * size**2 * speeds.ARRAY_ENTRY, size**2, 16 * size**2)
        if not (size and result.fits()):
            yield exact("table", result, lambda: (np.zeros((0, 0), complex), 0.0))
            return
        for route in ranked(_OF_GAUSSIAN_LIGHT if self.cone.is_gaussian else _ENGINES, self):
            route.cost = route.cost.beside(seconds=result.seconds, memory=result.memory)
            yield route


def _from_tables(reduced: Reduced, rival: float) -> Route[Cut]:
    """From all amplitudes of the pure state in the larger isometry, for each term of a mixture."""
    basis, sources = reduced.basis, reduced.cone.sources

    def compute() -> Cut:
        rho, unlisted = np.zeros((int(basis.size),) * 2, complex), 0.0
        for factors in itertools.product(*terms):
            table = reduced.amplitudes(reduced.purified(factors)).run()
            unlisted += _add_traced(rho, basis, *table)
        return _with_share(rho, unlisted)

    terms = [_pure_terms(ket) for ket in sources.factors]
    n_tables = math.exp(min(sum(math.log(len(kets)) for kets in terms), 200))
    fullest = reduced.purified([kets[-1] for kets in terms])
    size, block = _table_size(fullest), basis.size
    if not sources.is_coherent:  # A definite photon number fills one block at a time.
        block = min(block, float(basis_size(len(reduced.modes), basis.highest)))
    adding = Cost.of(size * block / 4, speeds.LINEAR_ALGEBRA, 16 * block**2)
    sorting = Cost(8 * size * speeds.SORTED_ENTRY, 0, size * (150 + 11 * fullest.n_modes))
    each = reduced.amplitudes(fullest).cost.then(sorting).then(adding)
    return exact("table", each.repeated(n_tables), compute)


def _table_size(state: Definition) -> float:
    return sum(float(min(basis_size(state.n_modes, n), 1e200)) for n in visible_totals(state))


def _pure_terms(ket: Factor) -> list[Factor]:
    """Those of a mixture, with the most photons last."""
    if not isinstance(ket, MixedFactor):
        return [ket]
    return [Factor(ket.modes, ket.counts[[i]], ket.amplitudes[[i]]) for i in ket.totals.argsort()]


def _add_traced(rho: Array, basis: Basis, patterns: Array, amplitudes: Array) -> float:
    """Add a pure state without its later modes. Returns its weight outside the `basis`.

    Terms interfere if they leave the same photons in all that is traced out.
    """
    n_kept = len(basis.caps)
    places = basis.places(patterns[:, :n_kept])
    unlisted = float(np.linalg.norm(amplitudes[places < 0])) ** 2
    used = (places >= 0) & (amplitudes != 0)
    places, amplitudes, traced = places[used], amplitudes[used], patterns[used, n_kept:]
    totals = traced.sum(axis=1, dtype=int)
    for total in np.unique(totals):  # Each leaves a short stretch of the basis to the kept modes.
        terms = totals == total
        first, stop = places[terms].min(), places[terms].max() + 1
        columns = unique_rows(traced[terms])[1]
        kets = np.zeros((stop - first, columns.max() + 1), complex)
        kets[places[terms] - first, columns] = amplitudes[terms]
        rho[first:stop, first:stop] += kets @ kets.conj().T
    return unlisted


def _source_by_source(reduced: Reduced, rival: float) -> Route[Cut] | None:
    """A Fock input, in polynomial time. The heralded modes are kept at first, and then weighed."""
    cone, basis, n_kept = reduced.cone, reduced.basis, len(reduced.modes)
    if not (cone.sources.is_fock and cone.n_modes):
        return None

    def compute() -> Cut:
        rho, unlisted = np.zeros((int(basis.size),) * 2, complex), 0.0
        rows, loss = map(matrices.dense, (cone.transfer.columns, cone.transfer.loss))
        for total, block in enumerate(by_sources.sectors(rows, loss, cone.sources.counts)):
            patterns = patterns_of(cone.n_modes, total, np.dtype(np.int64))
            places = basis.places(patterns[:, :n_kept])
            heralded, groups = unique_rows(patterns[:, n_kept:])
            for group, counts in enumerate(heralded.tolist()):
                if chance := reduced.chance_behind(counts):
                    is_member = groups == group
                    kept = np.flatnonzero(is_member & (places >= 0))
                    rho[np.ix_(places[kept], places[kept])] += chance * block[np.ix_(kept, kept)]
                    unlisted += chance * block.diagonal()[is_member & (places < 0)].sum().real
        return _with_share(rho, unlisted)

    return exact("source by source", by_sources.cost(cone.n_modes, cone.sources.counts), compute)


def _wick_merge(reduced: Reduced, rival: float) -> Route[Cut]:
    def with_share(rho: Array) -> Cut:
        herald = dict(enumerate(reduced.herald.values(), len(reduced.modes)))
        unlisted = math.exp(log_chance_of(reduced.cone, herald)) - rho.trace().real
        return _with_share(rho, unlisted if unlisted > TOLERANCE * rho.trace().real else 0.0)

    return gaussian.of_modes(reduced.cone, reduced.basis, reduced.herald.values()).then(with_share)


def _with_share(rho: Array, unlisted: float) -> Cut:
    return rho, float(unlisted / (unlisted + rho.trace().real)) if unlisted > 0 else 0.0


#: A quick table is taken at once, since its sums of squares keep the digits of a dip too.
_ENGINES: tuple[Engine[Reduced, Cut], ...] = (
    Engine(_from_tables),
    Engine(_source_by_source, speeds.QUICK),
)
_OF_GAUSSIAN_LIGHT: tuple[Engine[Reduced, Cut], ...] = (Engine(_wick_merge),)
