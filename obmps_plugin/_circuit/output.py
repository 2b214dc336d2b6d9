"""`Output`: what leaves a circuit without dephasing, loss included, seen in some of its modes."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._base import banded, checks, limits, matrices
from .._base.accuracy import NEGLIGIBLE, PRINTED_GAIN, SMALL_LOSS
from .._base.jobs import Job, combined, known
from .._base.optics import Optics
from .._base.routes import Route
from .._base.types import Array, Matrix
from .._counting.conditions import Conditions
from .._counting.distribution import Distribution
from .._counting.state_queries import chance_of
from .._counting.statistics import Statistics
from .._densities import arrays
from .._densities.arrays import Cut
from .._densities.reduced import Reduced
from .._model import isometry
from .._model.detectors import Detectors
from .._model.factors import Factor
from .._model.light import Light
from .._model.model import Model
from .._obmps.definition import Definition, unheralded
from .._state import evolving, sampling
from .._state.expectations import expectation
from .._state.obmps import OBMPS

#: Patterns, one per row, and the probability of each.
PatternValues = tuple[Array, Array]


class Readings(NamedTuple):
    """Readings of other modes: exact counts, and modes with a photon or more."""

    counts: dict[int, int]
    clicks: Sequence[int] = ()

    @property
    def modes(self) -> list[int]:
        return [*self.clicks, *self.counts]

    @property
    def herald(self) -> dict[int, int]:
        """What their detectors show, if those of the `clicks` only click."""
        return self.counts | dict.fromkeys(self.clicks, 1)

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
        """With normalised sources. Each query puts their `weight` back."""
        light = self.definition.light
        if light.single_term is None:
            light = Light(light.n_inputs, [_unit(ket) for ket in light.factors if ket.counts.any()])
        else:
            light = Light(light.n_inputs, None, light.most)
        return Model.of_pure_input(self.definition.optics, light, self.loss)

    @functools.cached_property
    def weight(self) -> float:
        """The squared norm of the input, which is below 1 where a ket was cut off."""
        if self.photons is not None:
            return 1.0
        return math.prod(float(ket.chances.sum()) for ket in self.definition.light.factors)

    @functools.cached_property
    def _statistics(self) -> Statistics:
        return Statistics(self.model)

    def _reading(self, given: Readings) -> Model:
        """The model with the detectors that make these readings."""
        model = self.model
        if not given.clicks:
            return model
        kinds = ("threshold" if k in given.clicks else "counting" for k in range(model.n_modes))
        return model.with_detectors(Detectors.of(model.n_modes, tuple(kinds)))

    def _reduced(self, modes: list[int], given: Readings = NOTHING) -> Reduced:
        return Reduced.of(self._reading(given), modes, given.herald)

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

    def counts(self, modes: list[int], given: Readings = NOTHING) -> Job[PatternValues]:
        """Patterns of `modes`, and their probabilities jointly with `given`."""
        groups = self._independent(modes + given.modes)
        lit = set[int]().union(*groups)
        is_possible = all(mode in lit for mode, reading in given.herald.items() if reading)
        places = [[i for i, mode in enumerate(modes) if mode in group] for group in groups]
        jobs = [
            self._linked_counts([modes[i] for i in columns], given.within(group))
            for group, columns in zip(groups, places, strict=True)
        ]

        def product(tables: list[PatternValues]) -> PatternValues:
            patterns = np.zeros((1, len(modes)), np.int64)
            values = np.array([self.weight if is_possible else 0.0])
            for columns, (found, chances) in zip(places, tables, strict=True):
                if len(columns) == len(modes) and len(values) == 1:  # It needs no copy.
                    patterns = found
                else:
                    memory = 16 * len(values) * len(chances) * len(modes)
                    limits.require(f"A marginal of {len(modes)} modes", memory=memory)
                    patterns = np.repeat(patterns, len(chances), axis=0)
                    patterns[:, columns] = np.tile(found, (len(values), 1))
                values = np.outer(values, chances).ravel()
            return patterns, values

        return combined(jobs, product) if jobs else known(product([]))

    def _independent(self, modes: list[int]) -> list[set[int]]:
        """Groups of lit modes that share no factor of the input."""
        places, sources, _ = matrices.entries(self.model.transfer.rows(np.array(modes, np.int64)))
        first_of_factor = np.arange(len(self.model.sources.most))
        for ket in self.model.sources.kets or ():
            first_of_factor[list(ket.modes)] = ket.modes[0]
        # Modes, and after them factors, are the nodes of a graph. Each link goes both ways.
        factors, nodes = np.unique(first_of_factor[sources], return_inverse=True)
        size, starts = len(modes) + len(factors), np.append(places, len(modes) + nodes)
        ends = np.append(len(modes) + nodes, places)
        links = matrices.from_entries(starts, ends, np.ones(len(ends)), (size, size))
        groups = (group for group in matrices.connected(links) if len(group) > 1)
        return [{modes[node] for node in group if node < len(modes)} for group in groups]

    def _linked_counts(self, modes: list[int], given: Readings) -> Job[PatternValues]:
        """`counts` for one such group, without the weight.

        Those who condition on a reading divide by its chance, even if interference all but forbids
        it. `Statistics` keeps the digits of that only for photons and detectors that count.
        """
        if self.model.sources.kets is not None:
            return self._reduced(modes, given).diagonal()
        counted, herald = [*modes, *given.clicks], given.counts
        if not counted:
            chance = chance_of(self.model, herald)
            return chance.then(lambda value: (np.zeros((1, 0), np.int64), np.array([value])))

        def clicked(found: Distribution) -> PatternValues:
            if not given.clicks:
                return found.patterns, found.probabilities
            kept = found.patterns[:, len(modes) :].all(axis=1)
            return arrays.added_up(found.patterns[kept, : len(modes)], found.probabilities[kept])

        return self._statistics.binned([[mode] for mode in counted], herald).then(clicked)

    def chance(self, given: Readings) -> float:
        return float(self.counts([], given).run()[1].sum())

    def marginal(self, modes: list[int], dim: int, given: Readings = NOTHING) -> Job[Cut]:
        """An array of probabilities with an axis per mode."""

        def filled(table: PatternValues) -> Cut:
            inside, places = arrays.flat_places(table[0], dim)
            array = np.zeros(dim ** len(modes))
            array[places] = table[1][inside]
            return array.reshape((dim,) * len(modes)), arrays.share_outside(table[1], inside)

        def routes() -> Iterator[Route[Cut]]:
            yield self.counts(modes, given).then(filled).as_route()

        return arrays.array_job("an array of probabilities", routes(), dim, len(modes), 8)

    def density(self, modes: list[int], dim: int, given: Readings = NOTHING) -> Job[Cut]:
        """ρ[ket, bra] of `modes`, jointly with `given`."""

        def weighted(found: Cut) -> Cut:
            if self.weight != 1:
                np.multiply(found[0], self.weight, out=found[0])
            return found

        return self._reduced(modes, given).array(dim).then(weighted)

    def number_moments(self, mode: int) -> tuple[float, float]:
        """⟨n⟩ and ⟨n²⟩, in a time linear in the sources."""
        if self.model.sources.kets is None:
            mean, square = (self._statistics.moment([mode] * power).run() for power in (1, 2))
            return self.weight * mean, self.weight * square
        if not self.reaches([mode]):
            return 0.0, 0.0
        # For kets, the closed form of ⟨a†ᵏ aᵏ⟩ is several times faster than `Statistics`.
        reduced = self._reduced([mode])
        state = reduced.purified(reduced.cone.sources.factors)
        mean, pairs = (expectation(state, [0] * k, [0] * k).run().real for k in (1, 2))
        return self.weight * mean, self.weight * (mean + pairs)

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
        if self.photons is None:
            self.require_a_norm()
            if herald or not self._loses_evenly():
                return self._sample_of_kets(shots, rng, herald)
        kept_bytes = 8 * shots * self.model.n_modes if is_kept else 0
        return self._statistics.sample_batches(shots, rng, Conditions(herald), kept_bytes)

    def require_a_norm(self) -> None:
        """A sampler would not notice its lack, since the `model` is normalised."""
        if not all(ket.amplitudes.any() for ket in self.definition.light.factors):
            raise ValueError("The state has norm 0, so there is nothing to sample")

    def _loses_evenly(self) -> bool:
        """Whether there is loss, and `Statistics` can draw all of it afterwards, without sinks."""
        transfer = self.model.transfer
        return transfer.has_lossy_core and not transfer.before_the_output_loss()[0].has_lossy_core

    def _sample_of_kets(
        self, shots: int, rng: np.random.Generator, herald: dict[int, int]
    ) -> Job[Iterator[Array]]:
        """From the state with its sinks. It is projected on the herald, so no shot is rejected."""
        transfer = self.model.transfer
        rows, row_of = isometry.with_sinks_in_place(transfer.core, transfer.core_loss)
        heralded = {int(row_of[mode]): count for mode, count in herald.items()}
        state = evolving.projected(unheralded(rows, self.model.sources.factors), heralded)
        rows_left = np.delete(np.arange(rows.shape[0]), list(heralded))
        columns = np.searchsorted(rows_left, np.delete(row_of, list(herald)))
        job = sampling.sample(state, shots, rng)
        job.what = f"drawing {shots} samples of {self.model.n_modes} modes"
        return job.then(lambda samples: iter([samples[:, columns]]))


def _unit(ket: Factor) -> Factor:
    """Normalised, however small it is. Any will do for one of norm 0, whose weight says it all."""
    largest = np.abs(ket.amplitudes).max()
    amplitudes = ket.amplitudes / largest if largest else np.ones_like(ket.amplitudes)
    return ket._replace(amplitudes=amplitudes).normalised()
