"""Probabilities of given patterns: rows of (mantissa, power of two)."""

import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np

from .._base import speeds
from .._base.accuracy import UNDERFLOW
from .._base.jobs import Job, known, seconds_to_beat
from .._base.routes import FREE, Cost, Result, Route, exact, fastest_first
from .._base.types import Array
from .._fock.basis import Basis
from .._fock.patterns import unique_rows
from .._loops.choice import on_the_gates
from .._permanents.amplitudes import in_batches
from . import rows, tables
from .distribution import Distribution
from .engines import each_input, purified, readout, real_points
from .prepared import Prepared
from .probabilities import Remedy
from .table import Table

_LARGEST_TABLE = 1e8


def job(lab: Prepared, patterns: Array, remedy: Remedy = "") -> Job[Array]:
    """Those of a plain model are coefficients of its Γ. Any other is reduced, or merged doubly."""
    engines = lab.coefficients if lab.model.is_plain else _Reductions(lab)
    return engines.of_patterns(patterns, remedy)


class _Reductions:
    """The routes of real sources and detectors."""

    def __init__(self, lab: Prepared) -> None:
        self._lab, self._model = lab, lab.model

    def of_patterns(self, patterns: Array, remedy: Remedy = "") -> Job[Array]:
        def checked(found: Array) -> Array:
            tiny = itertools.compress(patterns, rows.logarithms(found) < math.log(UNDERFLOW))
            if not (n_doubtful := sum(map(self._is_beyond_a_float, tiny))):
                return found
            doubted = Route(
                "readings", FREE, lambda: Result(found, math.inf, n_doubtful=n_doubtful)
            )
            advice = "A detector shows its reading with a chance below the range of a float."
            return Job(f"the logarithm of {self._what(patterns)}", [doubted], advice=advice).run()

        return self._job(patterns, remedy).then(checked)

    def _is_beyond_a_float(self, pattern: Array) -> bool:
        """Whether a reading takes very many dark counts, or very many photons in few wires."""
        model, detectors = self._model, self._model.detectors
        for mode in np.flatnonzero(pattern).tolist():
            reading, dark, kind = int(pattern[mode]), detectors.dark[mode], detectors.kind(mode)
            if dark and reading * math.log(dark) - math.lgamma(reading + 1) < math.log(UNDERFLOW):
                return True
            if kind._wires and reading < kind._wires:
                most = math.log(UNDERFLOW) / math.log(reading / kind._wires)
                if model.sources.most_photons > most and model.transfer.wiring is None:
                    reaching = model.transfer.reaching(np.array([mode]))
                    if model.sources.most[reaching].sum() > most:
                        return True
        return False

    def _job(self, patterns: Array, remedy: Remedy) -> Job[Array]:
        model = self._model
        if not len(patterns):
            return known(np.zeros((0, 2)))
        wiring, sources = model.transfer.wiring, model.sources
        if wiring is None or not (sources.is_fock and sources.g2 is None):
            return self._by_matrix(patterns, remedy)
        if not self._lab.inputs.gamma.is_identical:
            return self._by_matrix(patterns, remedy)
        from .engines.memory_modes import MemoryRoutes

        memory = MemoryRoutes(self._lab.inputs.gamma, self._by_matrix, model.detectors)
        what, usual = self._what(patterns), functools.partial(self._by_matrix, patterns, remedy)
        return on_the_gates(wiring, what, lambda: memory.route(patterns), usual)

    def _what(self, patterns: Array) -> str:
        many = f"a batch of {len(patterns)} probabilities" if len(patterns) > 1 else "a probability"
        return f"{many} of up to {self._model.sources.most_photons} photons"

    def _by_matrix(self, patterns: Array, remedy: Remedy = "") -> Job[Array]:
        what, goal = self._what(patterns), self._lab.tolerance
        if len(patterns) == 1:
            return Job(what, self._routes(patterns[0]), remedy, goal=goal)
        distinct, inverse = unique_rows(patterns)

        def routes() -> Iterator[Route[Array]]:
            for route in self._batch_routes(distinct):
                yield route.beside(
                    memory=patterns.nbytes + 2 * distinct.nbytes + 64 * len(patterns)
                )

        batch = Job(what, routes(), remedy, batch=(len(patterns), "probabilities"))
        return batch.then(lambda found: found[inverse])

    def _routes(self, pattern: Array) -> Iterator[Route[Array]]:
        """The fastest first. A quick one comes before the others are even priced."""
        lab, model, routes, points = self._lab, self._model, [], None
        if model.sources.kets is None and self._lab.inputs.gamma.groups:
            points = real_points.route(model, self._lab.inputs.gamma, pattern)
        if points is not None and points.cost.seconds <= speeds.QUICK:
            yield points.then(rows.as_row)
        elif points is not None:
            routes.append(points.then(rows.as_row))
        routes.append(lab.doubled.of_pattern(pattern).then(rows.as_row))
        first, *routes = fastest_first(routes)
        causes = readout.Causes(model, pattern)
        if seconds_to_beat(first) <= speeds.CHUNK + causes.seconds_to_list:
            yield first
        else:
            routes.append(first)
        if model.detectors.is_plain:
            other = purified.of_pattern(model, pattern)
        else:
            other = causes.route(functools.partial(job, lab.with_plain_detectors))
        routes += [] if other is None else [other.then(rows.as_row)]
        yield from fastest_first([*routes, *self._by_inputs(pattern[None], routes)])

    def _by_inputs(self, patterns: Array, rivals: list[Route[Array]]) -> list[Route[Array]]:
        def add_up(results: Iterator[tuple[Array, float]]) -> Array:
            total = np.zeros((len(patterns), 2))
            for found, log_chance in results:
                total = rows.added(np.array([total, rows.times_exp(found, log_chance)]))
            return total

        route = each_input.route(
            self._model,
            lambda model: job(self._lab.of(model), patterns),
            add_up,
            seconds_to_beat(*rivals),
        )
        return [] if route is None else [route]

    def cost_of_each(self, patterns: Array) -> Cost:
        """That of the pattern that is likely to take longest, on its own."""
        spread = sum(
            (np.log1p(counts, dtype=float) for counts in patterns.T), np.zeros(len(patterns))
        )
        dearest = patterns[[spread.argmax()]]
        return self._by_matrix(dearest).cost.beside(seconds=2 * speeds.PATTERN)

    def _batch_routes(self, patterns: Array) -> Iterator[Route[Array]]:
        each, totals = self.cost_of_each(patterns), patterns.sum(axis=1)
        separately = functools.partial(self._separately, patterns, each)
        routes = [
            exact("each pattern", each.repeated(len(patterns)), separately),
            self._lab.doubled.of_patterns(patterns, self._by_matrix),
        ]
        caps = tuple(patterns.max(axis=0).tolist())
        basis = Basis(caps, int(totals.min()), int(totals.max()))
        if basis.size < min(_LARGEST_TABLE, seconds_to_beat(*routes) / speeds.SORTED_ENTRY):
            table = tables.job(Table.of_all_modes(self._lab, {}, basis))
            routes.append(table.then(lambda found: self._looked_up(found, patterns)).as_route())
        yield from fastest_first([*routes, *self._by_inputs(patterns, routes)])

    def _looked_up(self, table: Distribution, patterns: Array) -> Array:
        values = table.probabilities[table._basis.places(patterns)]
        out, positive = np.column_stack([values, 0 * values]), table.probabilities
        positive = positive[positive > 0]
        # A table without small values has lost none to underflow.
        has_small = not len(positive) or positive.min() < math.sqrt(UNDERFLOW)
        if has_small and (tiny := values < UNDERFLOW).any():
            out[tiny] = self._separately(patterns[tiny], self.cost_of_each(patterns[tiny]))
        return out

    def _separately(self, patterns: Array, each: Cost) -> Array:
        return in_batches(_Reductions._one_by_one, self, patterns, each, "Probabilities")

    def _one_by_one(self, patterns: Array) -> Array:
        return np.concatenate([self._by_matrix(pattern[None]).run() for pattern in patterns])
