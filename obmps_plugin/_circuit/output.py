"""`Output`: what leaves a circuit without dephasing, loss included, seen in some of its modes."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._base import banded, checks, limits, matrices, speeds
from .._base.accuracy import NEGLIGIBLE, PRINTED_GAIN, SMALL_LOSS
from .._base.jobs import Job, combined, known
from .._base.optics import Optics
from .._base.routes import Cost, Route, exact, fastest_first
from .._base.types import Array, Matrix
from .._counting.conditions import Conditions
from .._counting.distribution import Distribution
from .._counting.statistics import Statistics
from .._densities import arrays, by_sources
from .._densities.arrays import Cut
from .._fock.patterns import basis_size, unique_rows
from .._model import isometry
from .._model.factors import Factor
from .._model.light import Light
from .._model.model import Model
from .._obmps.definition import Definition, unheralded
from .._obmps.exact.tables import visible_totals, whole_table
from .._state import evolving, expectations, sampling
from .._state.amplitudes import amplitude
from .._state.obmps import OBMPS

# A marginal of up to this many modes takes polynomial time. One of more gains from a herald.
_FEW_MODES = 3

#: Patterns, one per row, and a probability or an amplitude for each.
PatternValues = tuple[Array, Array]


class Readings(NamedTuple):
    """Readings of other modes: exact counts, and modes with a photon or more."""

    counts: dict[int, int]
    clicks: Sequence[int] = ()

    @property
    def modes(self) -> list[int]:
        return [*self.clicks, *self.counts]

    def within(self, modes: set[int]) -> "Readings":
        counts = {mode: self.counts[mode] for mode in sorted(modes) if mode in self.counts}
        return Readings(counts, [mode for mode in self.clicks if mode in modes])


NOTHING = Readings({})


class Output:
    """The input `factors` behind `optics`. No result is renormalised, except samples.

    `summed_loss` gives I - A†A of the occupied columns from the gates, with all its digits.
    """

    def __init__(
        self,
        optics: Optics,
        factors: Sequence[Factor],
        has_loss_gate: bool,
        summed_loss: Callable[[], Matrix] | None = None,
    ) -> None:
        self._has_loss_gate, self._summed_loss = has_loss_gate, summed_loss
        term = Light(optics.shape[1], factors).single_term
        #: The input, if it is a plain Fock state.
        self.photons = term[0] if term is not None and term[1].value() == 1 else None
        self.definition = Definition.of(optics, Light(optics.shape[1], factors, self.photons))

    @functools.cached_property
    def state(self) -> OBMPS:
        return OBMPS._of(self.definition, shows_array=True)

    @functools.cached_property
    def loss(self) -> Matrix | None:
        """The summed loss, if a loss gate takes too little of a source for the matrix to show."""
        if self.definition.optics.is_long or not (self._has_loss_gate and self._summed_loss):
            return None
        passing = matrices.column_powers(self.definition.matrix)[self.definition.light.most > 0]
        return self._summed_loss() if (passing > 1 - SMALL_LOSS).any() else None

    @functools.cached_property
    def model(self) -> Model:
        return Model.of_pure_input(self.definition.optics, self.definition.light, self.loss)

    @functools.cached_property
    def _statistics(self) -> Statistics:
        return Statistics(self.model)

    @functools.cached_property
    def _weights(self) -> Array:
        """The squared norm of each factor, which is below 1 where a ket was cut off."""
        if self.photons is not None:
            return np.ones(len(self.model.sources.most))
        return np.array(
            [np.vdot(f.amplitudes, f.amplitudes).real for f in self.definition.light.factors]
        )

    @functools.cached_property
    def _factor_of(self) -> Array:
        """The factor that each source belongs to."""
        owners = np.arange(len(self.model.sources.most))
        for number, ket in enumerate(self.model.sources.kets or ()):
            owners[list(ket.modes)] = number
        return owners

    @property
    def weight(self) -> float:
        """The squared norm of the input."""
        return 1.0 if self.photons is not None else float(self._weights.prod())

    def _weight_outside(self, sources: Array) -> float:
        return float(np.delete(self._weights, self._factor_of[sources]).prod())

    @functools.cached_property
    def is_lossy(self) -> bool:
        """Whether photons get lost, by more than a unitary's rounding would explain."""
        if self.definition.optics.is_long:
            return self.model.transfer.has_lossy_core
        loss = self.model.transfer.core_loss
        is_lossy = matrices.largest_entry(loss) >= NEGLIGIBLE / 2
        if self._has_loss_gate or not is_lossy:
            return is_lossy
        return banded.largest_eigenvalue(loss) > 4 * PRINTED_GAIN

    def reaches(self, modes: Sequence[int]) -> bool:
        return bool(self.definition.reach[list(modes)].any())

    def cutoff(self, cutoff_dim: int | None) -> int:
        if cutoff_dim is None:
            return self.definition.lossless_cutoff
        return checks.integer(cutoff_dim, "cutoff_dim", 1)

    def _cone(self, modes: list[int]) -> Array:
        """The sources that reach the `modes`, with all that they are entangled with."""
        model = self.model
        return model.sources.entangled_with(model.transfer.reaching(np.array(modes, np.int64)))

    def _purified(self, modes: list[int]) -> Definition:
        """A pure state whose first modes are `modes`, from the sources in their light cone."""
        transfer, cone = self.model.transfer, self._cone(modes)
        if self.definition.optics.is_long:
            seen = transfer.part(np.array(modes, np.int64), cone)
            rows = isometry.purified(
                seen.core, seen.core_loss, list(range(len(modes))), np.arange(len(cone))
            )
        else:
            rows = isometry.purified(transfer.core, transfer.core_loss, modes, cone)
        return unheralded(rows, self.model.sources.part(cone).factors)

    def _table(self, modes: list[int], given: Readings) -> Job[PatternValues]:
        """The patterns of `modes` and of unseen ones after them, with their amplitudes."""
        first = len(modes) + len(given.clicks)
        heralds = dict(enumerate(given.counts.values(), first))
        state = evolving.projected(self._purified(modes + given.modes), heralds)
        if not state.n_modes:
            job = amplitude(state, np.zeros(0, np.int64))
            return job.then(lambda value: (np.zeros((1, 0), np.int64), np.array([value.value()])))

        def clicked(table: PatternValues) -> PatternValues:
            kept = table[0][:, len(modes) : first].all(axis=1)
            return table[0][kept], table[1][kept]

        route = whole_table(state).then(clicked).as_route()
        # Its users sort the patterns.
        size = sum(float(basis_size(state.n_modes, n)) for n in visible_totals(state))
        route.cost = route.cost.then(
            Cost(4 * size * speeds.SORTED_ENTRY, 0, size * (100 + 3 * state.n_modes))
        )
        what = f"the state of {len(modes)} modes and the light that they are entangled with"
        return Job(what, [route], "Shorter kets, fewer modes or a shallower circuit cost less.")

    def counts(self, modes: list[int], given: Readings = NOTHING) -> Job[PatternValues]:
        """Patterns of `modes`, and their probabilities jointly with `given`."""
        groups = self._independent(modes + given.modes)
        lit = {mode for group in groups for mode in group}
        possible = not any(
            mode not in lit and (mode in given.clicks or given.counts[mode]) for mode in given.modes
        )
        weight = possible * self._weight_outside(self._cone(modes + given.modes))
        places = [[i for i, mode in enumerate(modes) if mode in group] for group in groups]
        jobs = [
            self._linked_counts([modes[i] for i in own], given.within(group))
            for group, own in zip(groups, places, strict=True)
        ]

        def product(tables: list[PatternValues]) -> PatternValues:
            patterns, values = np.zeros((1, len(modes)), np.int64), np.array([weight])
            for own, (found, chances) in zip(places, tables, strict=True):
                if len(own) == len(modes) and len(values) == 1:
                    patterns = found
                else:
                    size = len(values) * len(chances)
                    limits.require(
                        f"A marginal of {len(modes)} modes", memory=16 * size * len(modes)
                    )
                    patterns = np.repeat(patterns, len(chances), axis=0)
                    if own:
                        patterns[:, own] = np.tile(found, (len(values), 1))
                values = np.outer(values, chances).ravel()
            return patterns, values

        return combined(jobs, product) if jobs else known(product([]))

    def _independent(self, modes: list[int]) -> list[set[int]]:
        """Groups of lit modes that share no factor of the input."""
        rows = self.model.transfer.rows(np.array(modes, np.int64))
        places, sources, _ = matrices.entries(rows)
        # Modes, and after them factors, are the nodes of a graph.
        factors, nodes = np.unique(self._factor_of[sources], return_inverse=True)
        size, ends = len(modes) + len(factors), np.append(places, len(modes) + nodes)
        links = matrices.from_entries(
            ends, np.roll(ends, len(places)), np.ones(len(ends)), (size, size)
        )
        groups = (group for group in matrices.connected(links) if len(group) > 1)
        return [{modes[node] for node in group if node < len(modes)} for group in groups]

    def _linked_counts(self, modes: list[int], given: Readings) -> Job[PatternValues]:
        """`counts` for one such group, with the weight of its own factors alone."""
        if self.photons is None:
            job = self._table(modes, given)
            return job.then(
                lambda table: _added_up(table[0][:, : len(modes)], np.abs(table[1]) ** 2)
            )
        watched = modes + given.modes
        fixed, n_free = list(given.counts.values()), len(modes) + len(given.clicks)

        def selected(found: Distribution) -> PatternValues:
            patterns = found.patterns
            kept = patterns[:, len(modes) : n_free].all(axis=1)
            if patterns.shape[1] > n_free:
                kept &= (patterns[:, n_free:] == fixed).all(axis=1)
            table = patterns[kept, : len(modes)], found.probabilities[kept]
            return _added_up(*table) if given.clicks else table

        if self.definition.wiring is not None and n_free and len(watched) <= _FEW_MODES:
            return self._statistics.binned([[mode] for mode in watched]).then(selected)
        cone = Statistics(self.model.seen_by(watched))
        if not n_free:
            chance = cone.probabilities(np.array([fixed], np.int64))
            return chance.then(lambda values: (np.zeros((1, 0), np.int64), values))
        if fixed and cone.model.n_modes > _FEW_MODES:
            return cone.distribution(Conditions(dict(enumerate(fixed, n_free)))).then(selected)
        return cone.binned([[mode] for mode in range(cone.model.n_modes)]).then(selected)

    def chance(self, given: Readings) -> float:
        return float(self.counts([], given).run()[1].sum())

    def marginal(self, modes: list[int], dim: int, given: Readings = NOTHING) -> Job[Cut]:
        """An array of probabilities with an axis per mode."""

        def filled(table: PatternValues) -> Cut:
            inside, places = arrays.flat_places(table[0], dim)
            array = np.bincount(places, table[1][inside], dim ** len(modes)).astype(
                float, copy=False
            )
            return array.reshape((dim,) * len(modes)), arrays.share_outside(table[1], inside)

        def routes() -> Iterator[Route[Cut]]:
            yield self.counts(modes, given).then(filled).as_route()

        return arrays.array_job("an array of probabilities", routes(), dim, len(modes), 8)

    def density(self, modes: list[int], dim: int, given: Readings = NOTHING) -> Job[Cut]:
        """ρ[ket, bra] of `modes`."""
        routes = self._density_routes(modes, dim, given)
        return arrays.array_job("a density matrix", routes, dim, 2 * len(modes), 20)

    def _density_routes(self, modes: list[int], dim: int, given: Readings) -> Iterator[Route[Cut]]:
        """From the table of the purified state, or for a Fock input source by source."""

        def traced(table: PatternValues) -> Cut:
            patterns, amplitudes = table
            inside, places = arrays.flat_places(patterns[:, : len(modes)], dim)
            unseen = unique_rows(patterns[inside, len(modes) :])[1]
            shape = dim ** len(modes), int(unseen.max(initial=0)) + 1
            root = math.sqrt(self._weight_outside(self._cone(modes + given.modes)))
            kets = matrices.sparse((amplitudes[inside] * root, (places, unseen)), shape=shape)
            rho = (kets @ kets.conj().T).toarray()
            return rho, arrays.share_outside(np.abs(amplitudes) ** 2, inside)

        routes = [self._table(modes, given).then(traced).as_route()]
        if routes[0].cost.seconds < speeds.QUICK:  # Its sums of squares keep a dip's digits too.
            yield routes.pop()
        if self.photons is not None and modes and not given.modes:
            cone = self.model.seen_by(modes)

            def source_by_source() -> Cut:
                rows, loss = map(matrices.dense, (cone.transfer.core, cone.transfer.core_loss))
                return arrays.from_sectors(
                    by_sources.sectors(rows, loss, cone.sources.counts), len(modes), dim
                )

            cost = by_sources.cost(len(modes), cone.sources.counts)
            routes.append(exact("source by source", cost, source_by_source))
        yield from fastest_first(routes)

    def number_moments(self, mode: int) -> tuple[float, float]:
        """⟨n⟩ and ⟨n²⟩, in a time linear in the sources."""
        if not self.reaches([mode]):
            return 0.0, 0.0
        state = self._purified([mode])
        mean, pairs = (
            expectations.expectation(state, [0] * k, [0] * k).run().real * self.weight
            for k in (1, 2)
        )
        return mean, mean + pairs

    def sample(
        self,
        shots: int,
        rng: np.random.Generator,
        herald: dict[int, int] | None = None,
        *,
        is_kept: bool = False,
    ) -> Job[Iterator[Array]]:
        """Batches of samples of the modes outside `herald`. With `is_kept`, all are held."""
        herald = dict(sorted((herald or {}).items()))
        if self.photons is not None:
            kept = 8 * shots * self.model.n_modes * is_kept
            return self._statistics.sample_batches(shots, rng, Conditions(herald), kept)
        rows, visible = isometry.with_sinks_in_place(
            self.model.transfer.core, self.model.transfer.core_loss
        )
        whole = unheralded(rows, self.model.sources.factors)
        heralds = {int(visible[mode]): count for mode, count in herald.items()}
        left = np.delete(np.arange(rows.shape[0]), list(heralds))
        columns = np.searchsorted(left, np.delete(visible, list(herald)))
        job = sampling.sample(evolving.projected(whole, heralds), shots, rng)
        job.what = f"drawing {shots} samples of {self.model.n_modes} modes"
        return job.then(lambda samples: iter([samples[:, columns]]))


def _added_up(patterns: Array, probabilities: Array) -> PatternValues:
    patterns, places = unique_rows(patterns)
    return patterns, np.bincount(places, probabilities, len(patterns))
