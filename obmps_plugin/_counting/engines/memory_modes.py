"""Patterns of identical photons behind loops, with any loss and either kind of detector."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable

import numpy as np

from ..._base import matrices
from ..._base.accuracy import NEGLIGIBLE, TOLERANCE
from ..._base.jobs import Job
from ..._base.routes import Result, Route, exact, log
from ..._base.scaled import Scaled, product_of_powers
from ..._base.types import Array
from ..._fock.basis import Basis
from ..._fock.block import Block
from ..._loops import NAME, amplitude, finding
from ..._loops.chances import Chances, Thinned
from ..._loops.choice import first_by_memory
from ..._loops.density import Density
from ..._loops.marginal import Marginal
from ..._loops.program import NONE, Program
from ..._loops.sinks import with_sinks
from ..._model.detectors import Detectors
from ..._model.model import Model
from ..._permanents import reductions
from ..._permanents.amplitudes import in_batches
from ..distribution import Distribution
from ..generating import Gamma

#: The job of some patterns that needs the matrix.
Usual = Callable[[Array], Job[Array]]


class MemoryRoutes:
    """Results are rows of (mantissa, power of two). The photons of `gamma` must be identical.

    A pattern of a batch that comes out too inexact gets its `usual` job. Behind a `Wiring`, any
    `detectors` may take the place of the plain ones.
    """

    def __init__(self, gamma: Gamma, detectors: Detectors | None) -> None:
        self._gamma, self._transfer, self._detectors = gamma, gamma.model.transfer, detectors

    def found(self, patterns: Array, usual: Usual, seconds: float) -> Route[Array] | None:
        """`route` for a plain matrix, if it has loops, and a rival of `seconds` is worth a look."""
        n_photons = self._gamma.n_photons
        is_dear = seconds > 4 * finding.search_seconds(self._gamma.n_detectors + n_photons)
        # The amplitudes of patterns that hold all photons look for loops themselves.
        if is_dear and patterns.sum(axis=1).min() < n_photons and self._found is not None:
            return self.route(patterns, usual)
        return None

    def route(self, patterns: Array, usual: Usual) -> Route[Array]:
        dearest = self._of_pattern(patterns[patterns.sum(axis=1).argmin()])
        if len(patterns) == 1:
            return _as_row(dearest)
        compute = functools.partial(
            in_batches, _each, (self, usual), patterns, dearest.cost, "Probabilities"
        )
        route = exact(NAME, dearest.cost.repeated(len(patterns)), compute)
        route.worst = dearest.worst and dearest.worst.repeated(len(patterns))
        return route

    def job(self, pattern: Array, usual: Usual) -> Job[Array]:
        may_fall_back = self._transfer.wiring is None or self._transfer.wiring.has_sound_matrix
        route = _as_row(self._of_pattern(pattern))
        what = f"a probability of {self._gamma.n_photons} photons"
        return first_by_memory(what, route, lambda: usual(pattern[None]), may_fall_back)

    @functools.cached_property
    def _found(self) -> Program | None:
        """The program of a plain matrix, with sinks for its loss. Unlinked rows come one by one."""
        core = self._transfer.core
        block = Block.of(core, np.ones(core.shape[0], np.int64), self._gamma.counts)
        reached = (core != 0).astype(np.float32)
        labels = np.zeros(core.shape[0], np.int64)
        orders = [order for order, _, _ in finding.glances(block)]
        for label, sources in enumerate(matrices.connected(reached.T @ reached) if orders else ()):
            labels[block.rows[np.isin(block.columns, sources)]] = label
        found = (finding.program_of(block, o[labels[o].argsort(kind="stable")]) for o in orders)
        program = min(filter(None, found), key=lambda program: program.slots.sum(), default=None)
        if program is not None and self._transfer.has_lossy_core:
            return with_sinks(program, 0.0, finding.RANK_NOISE)
        return program

    @property
    def _program(self) -> Program:
        program = self._found if self._transfer.wiring is None else self._transfer.wiring.program
        assert program is not None
        return program

    def _of_pattern(self, pattern: Array) -> Route[Scaled]:
        counts = self._gamma.counts
        if self._detectors is not None:
            return self._of_readings(self._detectors, pattern)
        if pattern.sum() >= counts.sum():
            route = self._without_loss(pattern)
        else:
            transfer = self._transfer
            sources = Thinned(counts, transfer.transmission, transfer.blocked)
            outputs = Thinned(pattern, transfer.efficiency, transfer.missed)
            chances = Chances(self._program, sources, outputs, self._gamma.threshold)
            route = Density(self._program, counts, pattern, chances).route()
        if self._transfer.wiring is not None:
            return route
        run = route.run

        def checked() -> Result[Scaled]:
            result, error = run(), self._error_of_the_rank(pattern)
            assert result is not None
            if error is None:
                return Result(Scaled(0j))
            if error > max(result.error, TOLERANCE):
                return Result(result.value, log(error), patience=result.patience)
            return result

        route.run = checked
        return route

    def _of_readings(self, detectors: Detectors, pattern: Array) -> Route[Scaled]:
        transfer, counts, program = self._transfer, self._gamma.counts, self._program

        def weights(mode: int, most: int) -> Array:
            return detectors.weights(mode, pattern[mode : mode + 1], most)[0]

        fewest = np.array(list(itertools.starmap(detectors.fewest_photons, enumerate(pattern))))
        sources = Thinned(counts, transfer.transmission, transfer.blocked)
        outputs = Thinned(fewest, transfer.efficiency, transfer.missed)
        route = Density(
            program, counts, fewest, Chances(program, sources, outputs, weights)
        ).route()
        dark_modes = np.flatnonzero(program.outputs == NONE).tolist()
        unlit = np.array([weights(mode, 0)[0] for mode in dark_modes])
        factor = product_of_powers(unlit, np.ones(len(unlit), np.int64))

        def run() -> Result[Scaled]:
            result = route.run()
            assert result is not None
            value = result.value * factor
            return Result(value, log(result.error), 0, 1, result.patience, result.is_zero)

        return dataclasses.replace(route, run=run)

    def _without_loss(self, pattern: Array) -> Route[Scaled]:
        transfer, counts = self._transfer, self._gamma.counts
        inner = amplitude.route(self._program, counts, pattern)

        def run() -> Result[Scaled]:
            result = inner.run()
            assert result is not None
            shares, powers = (
                np.append(transfer.transmission, transfer.efficiency),
                np.append(counts, pattern),
            )
            is_lossy = (shares < 1) & (powers > 0)
            size = abs(result.value)
            value = size * size * product_of_powers(shares[is_lossy], powers[is_lossy])
            return Result(value, log(2 * result.error), 0, 1, result.patience, result.is_zero)

        return Route(NAME, inner.cost, run, inner.may_miss)

    @functools.cached_property
    def _misfit(self) -> tuple[Array, float]:
        """How far the found program is off in each entry, and in the loss relative to its size."""
        (columns, sinks), loss = self._program.columns(), matrices.dense(self._transfer.core_loss)
        sizes = np.sqrt(loss.diagonal().real)
        off = np.abs(matrices.dense(matrices.column_overlaps(sinks)) - loss)
        allowed = np.outer(sizes, sizes)
        relative = np.divide(off, allowed, out=np.ones(off.shape), where=allowed > 0)
        return abs(columns - self._transfer.core), relative[off > NEGLIGIBLE / 100].max(initial=0)

    def _error_of_the_rank(self, pattern: Array) -> float | None:
        """The relative error from what `_found` took for rounding, or None if no path leads there.

        An entry's misfit counts as much as the photons of this pattern use that entry. That shows
        once the entries are balanced, with one more row for the photons that are not seen.
        """
        gamma, (misfit, loss_error), rows = self._gamma, self._misfit, np.flatnonzero(pattern)
        off, sizes = (
            np.abs(matrices.dense(matrices.submatrix(matrix, rows, None)))
            for matrix in (misfit, self._transfer.core)
        )
        n_unseen, roots = gamma.n_photons - pattern.sum(), np.sqrt(self._transfer.transmission)
        unseen = np.sqrt(gamma.lost + gamma.threshold * ((sizes * roots) ** 2).sum(axis=0))

        def block_of(seen: Array) -> Block:
            entries = np.vstack([seen * roots, unseen])[: len(rows) + (n_unseen > 0)]
            return Block.of(
                entries, np.append(pattern[rows], n_unseen)[: len(entries)], gamma.counts
            )

        if n_unseen < 0 or reductions.split(block_of(sizes)) is None:
            return None
        block = reductions.balanced(block_of(sizes + off))[0]
        shares = np.vstack([off / (sizes + off).clip(1e-320), 0 * unseen])[
            block.rows, block.columns
        ]
        photons = block.row_counts[block.rows] * block.column_counts[block.columns]
        return 2 * math.sqrt((shares * block.values) ** 2 @ photons) + loss_error


def _each(shared: tuple[MemoryRoutes, Usual], patterns: Array) -> Array:
    routes, usual = shared
    return np.concatenate([routes.job(pattern, usual).run() for pattern in patterns])


def marginal(model: Model, bins: list[list[int]]) -> Route[Distribution]:
    """The totals in some bins, for identical photons behind a `Wiring`."""
    transfer, watched = (
        model.transfer,
        np.array([mode for modes in bins for mode in modes], np.int64),
    )
    assert transfer.wiring is not None
    program, counts = transfer.wiring.program, 0 * model.sources.counts
    cone = transfer.reaching(watched)
    counts[cone] = model.sources.counts[cone]
    is_watched = np.isin(np.arange(model.n_modes), watched)
    sources = Thinned(counts, transfer.transmission, transfer.blocked)
    outputs = Thinned(
        0 * is_watched, transfer.efficiency * is_watched, np.where(is_watched, transfer.missed, 1)
    )
    chances = Chances(program, sources, outputs, model.detectors.threshold)
    inner = Marginal(program, counts, bins, chances).route()

    def listed() -> Distribution:
        found = inner.value()
        patterns = np.array(list(found), np.int64).reshape(-1, len(bins))
        highest = int(patterns.sum(axis=1).max())
        caps = [len(modes) if chances.clicks else highest for modes in bins]
        basis = Basis(tuple(caps), 0, highest)
        values = np.bincount(basis.places(patterns), list(found.values()), basis.starts[-1])
        return Distribution(basis, values)

    return exact(NAME, inner.cost, listed)


def _as_row(route: Route[Scaled]) -> Route[Array]:
    def run() -> Result[Array]:
        result = route.run()
        assert result is not None
        row = np.array([[result.value.mantissa.real, result.value.exponent]])
        return Result(row, log(result.error), patience=result.patience, is_zero=result.is_zero)

    return Route(route.name, route.cost, run, route.may_miss, route.worst)
