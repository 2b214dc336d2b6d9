"""The density matrix of some modes of identical photons, on a list of their patterns."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from .._base import matrices, speeds
from .._base.jobs import Job, seconds_to_beat
from .._base.routes import Cost, Route, exact, fastest_first
from .._base.types import Array
from .._fock.basis import Basis
from .._fock.patterns import basis_size, patterns_of, unique_rows
from .._model import isometry
from .._model.factors import Factor, MixedFactor
from .._model.model import Model
from .._obmps.definition import Definition, unheralded
from .._obmps.exact.tables import visible_totals, whole_table
from .._state import evolving
from . import by_sources

_REMEDY = "Fewer modes cost less, and `density_mpo` with a `max_bond` takes any number."


class DensityMatrix:
    """A state on some `patterns`, as `Experiment.density_matrix` returns it."""

    __module__ = "obmps_plugin"

    def __init__(self, _basis: Basis, _matrix: Array, /) -> None:
        self._basis, self._matrix = _basis, _matrix
        _matrix.flags.writeable = False

    def __reduce__(self) -> tuple[Any, ...]:
        return self._restored, (*dataclasses.astuple(self._basis), self._matrix)

    @classmethod
    def _restored(cls, caps: tuple[int, ...], lowest: int, highest: int, matrix: Array) -> Self:
        """Stored pickles name this method, so its arguments must not change."""
        return cls(Basis(caps, lowest, highest), matrix)

    @property
    def patterns(self) -> Array:
        """One per row, in the order of a `Distribution`."""
        return self._basis.patterns()

    @property
    def matrix(self) -> Array:
        """``matrix[ket, bra]``. Its trace is the chance of the heralds."""
        return self._matrix

    def __repr__(self) -> str:
        trace = self._matrix.trace().real
        return f"<DensityMatrix of {len(self._matrix)} patterns, trace {trace:.6g}>"


class Reduced:
    """The state of some modes, which `basis` lists, behind the readings of a `herald`."""

    def __init__(
        self, model: Model, modes: list[int], herald: dict[int, int], basis: Basis
    ) -> None:
        model, readings = model.seen_by(modes + list(herald)), herald.values()
        self._model, self._basis, self._n_kept = model, basis, len(basis.caps)
        photons = model.sources.most_photons
        self._weights = [
            model.detectors.response(mode, reading, photons)[reading]
            for mode, reading in enumerate(readings, self._n_kept)
        ]

    def job(self) -> Job[Array]:
        return Job(f"a density matrix of {self._n_kept} modes", self._routes(), _REMEDY)

    def _routes(self) -> Iterator[Route[Array]]:
        size, model = self._basis.size, self._model
        result = Cost(3 * size**2 * speeds.ARRAY_ENTRY, size**2, 16 * size**2)
        if not (size and result.fits()):
            yield exact("table", result, lambda: np.zeros((0, 0), complex))
            return
        routes = [self._from_tables()]
        if model.sources.is_fock and model.n_modes and seconds_to_beat(*routes) > speeds.QUICK:
            cost = by_sources.cost(model.n_modes, model.sources.counts)
            routes.append(exact("source by source", cost, self._source_by_source))
        for route in fastest_first(routes):
            route.cost = route.cost.beside(seconds=result.seconds, memory=result.memory)
            yield route

    def _chances(self, heralds: Array) -> Array:
        """Of the readings, behind each row of counts in the heralded modes."""
        each = (own[counts] for own, counts in zip(self._weights, heralds.T, strict=True))
        return functools.reduce(np.multiply, each, np.ones(len(heralds)))

    # From the pure state in the larger isometry, for each term of the mixtures.

    @functools.cached_property
    def _certain(self) -> dict[int, int]:
        """The heralded modes whose readings have just one cause."""
        causes = map(np.flatnonzero, self._weights)
        return {k: int(own[0]) for k, own in enumerate(causes, self._n_kept) if len(own) == 1}

    def _state(self, factors: list[Factor]) -> Definition:
        return evolving.projected(unheralded(self._rows, factors), self._certain)

    @functools.cached_property
    def _rows(self) -> Array:
        """The modes, the sinks, and a row that keeps the state of no modes a table."""
        transfer = self._model.transfer
        sinks = isometry.fewest_rows(matrices.dense(transfer.loss))
        rows = np.vstack([matrices.dense(transfer.columns), sinks])
        return rows if len(rows) > len(self._certain) else np.pad(rows, ((0, 1), (0, 0)))

    def _from_tables(self) -> Route[Array]:
        choices = [
            [Factor(ket.modes, ket.counts[[i]], ket.amplitudes[[i]]) for i in ket.totals.argsort()]
            if isinstance(ket, MixedFactor)
            else [ket]
            for ket in self._model.sources.factors
        ]
        fullest = self._state([own[-1] for own in choices])
        size = sum(
            float(min(basis_size(fullest.n_modes, n), 1e200)) for n in visible_totals(fullest)
        )
        block = self._basis.size  # A definite photon number fills one block at a time.
        if not self._model.sources.is_coherent:
            block = min(block, float(basis_size(self._n_kept, self._basis.highest)))
        adding = Cost.of(size * block / 4, speeds.LINEAR_ALGEBRA, 16 * block**2)
        sorting = Cost(8 * size * speeds.SORTED_ENTRY, 0, size * (150 + 11 * fullest.n_modes))
        each = whole_table(fullest).cost.then(sorting).then(adding)
        n_terms = math.exp(min(sum(math.log(len(own)) for own in choices), 200))

        def compute() -> Array:
            rho = np.zeros((int(self._basis.size),) * 2, complex)
            for factors in itertools.product(*choices):
                self._add_table(rho, *whole_table(self._state(list(factors))).run())
            return rho

        return exact("table", each.repeated(n_terms), compute)

    def _add_table(self, rho: Array, patterns: Array, amplitudes: Array) -> None:
        """Terms interfere if they leave the same photons in all that is not kept."""
        heralds = np.zeros((len(patterns), len(self._weights)), np.int64)
        is_free = [mode not in self._certain for mode in range(self._n_kept, self._model.n_modes)]
        heralds[:, is_free] = patterns[:, self._n_kept : self._n_kept + sum(is_free)]
        heralds[:, [mode - self._n_kept for mode in self._certain]] = list(self._certain.values())
        amplitudes = amplitudes * np.sqrt(self._chances(heralds))
        places = self._basis.places(patterns[:, : self._n_kept])
        used = (places >= 0) & (amplitudes != 0)
        others = patterns[used, self._n_kept :]
        places, amplitudes, totals = places[used], amplitudes[used], others.sum(axis=1, dtype=int)
        for total in np.unique(totals):
            own = totals == total
            columns, first = unique_rows(others[own])[1], places[own].min()
            kets = np.zeros((places[own].max() + 1 - first, columns.max() + 1), complex)
            kets[places[own] - first, columns] = amplitudes[own]
            rho[first : first + len(kets), first : first + len(kets)] += kets @ kets.conj().T

    def _source_by_source(self) -> Array:
        model, rho = self._model, np.zeros((int(self._basis.size),) * 2, complex)
        rows, loss = map(matrices.dense, (model.transfer.columns, model.transfer.loss))
        for total, block in enumerate(by_sources.sectors(rows, loss, model.sources.counts)):
            patterns = patterns_of(model.n_modes, total, np.dtype(np.int64))
            places = self._basis.places(patterns[:, : self._n_kept])
            heralds, groups = unique_rows(patterns[:, self._n_kept :])
            for group, chance in enumerate(self._chances(heralds).tolist()):
                if chance and len(own := np.flatnonzero((groups == group) & (places >= 0))):
                    rho[np.ix_(places[own], places[own])] += chance * block[np.ix_(own, own)]
        return rho
