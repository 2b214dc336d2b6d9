"""Amplitudes and permanents, with their derivatives in every entry of the matrix."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from .._base import speeds
from .._base.chunks import CHUNK_OPERATIONS, run_chunks, spans
from .._base.jobs import Job
from .._base.routes import FREE, IMPOSSIBLE, Cost, Result, Route, exact, fastest_first, log
from .._base.scaled import shift_array
from .._base.types import Array
from .._fock.basis import Basis
from .._fock.masks import Masks
from .._fock.orders import interleaved
from .._kernels import glynn
from .._kernels.glynn_minors import minor_sums
from .._kernels.steps import Moves
from .._permanents.methods import glynn_error
from . import masks
from .masks import Merge
from .states import kept
from .tape import ONE_STATE, Gradients, Tape, Taped, cost_of, remedy, smallest

# Glynn's sum takes this range of photons.
_FEWEST_FOR_GLYNN, _MOST_FOR_GLYNN = 7, 60
_BALANCING_SWEEPS = 4


class Amplitudes:
    """Those of `photons` behind `matrix`. The gradient is made only if it `is_wanted`."""

    def __init__(self, matrix: Array, photons: Array, is_wanted: bool, fixed_zeros: bool) -> None:
        self._shape, self._sources = matrix.shape, np.flatnonzero(photons)
        self._columns, self._counts = matrix[:, self._sources] + 0j, photons[self._sources]
        self._is_wanted, self._fixed_zeros, self._n = is_wanted, fixed_zeros, int(photons.sum())
        self._needs_zeros = is_wanted and not fixed_zeros

    def _gradients(self, rows: Array, slopes: Array) -> Gradients:
        """From the derivatives in some rows of the occupied columns."""
        if self._fixed_zeros:
            slopes = slopes * (self._columns[rows] != 0)
        gradient = np.zeros(self._shape, complex)
        gradient[rows[:, None], self._sources] = slopes.conj()
        return {"matrix": gradient}

    def _constant(self, values: Array) -> Route[Taped]:
        taped = Taped(values + 0j, 0, lambda _: {"matrix": np.zeros(self._shape, complex)})
        return exact("closed form", FREE, lambda: taped)

    def of_pattern(self, pattern: Array) -> Job[Taped]:
        what = f"a permanent of {self._n} photons"
        return Job(what, self._routes(pattern), remedy(self._needs_zeros))

    def _routes(self, pattern: Array) -> Iterator[Route[Taped]]:
        if pattern.sum() != self._n or not self._n:
            yield self._constant(np.array([pattern.sum() == self._n]))
            return
        rows = np.flatnonzero(pattern)
        support, routes = self._columns[rows] != 0, []
        if _FEWEST_FOR_GLYNN <= self._n <= _MOST_FOR_GLYNN:
            routes.append(self._glynn(rows, pattern[rows]))
            if support.all() and self._n == len(rows) == len(self._counts):
                yield routes.pop()  # Without zeros or repeats, the merge needs no pricing first.
        routes.append(self._merge(rows, pattern[rows], np.ones_like(support)))
        if not support.all():
            routes.append(self._merge(rows, pattern[rows], support))
        yield from fastest_first(routes)

    def _merge(self, rows: Array, repeats: Array, support: Array) -> Route[Taped]:
        steps, block = masks.order_of_steps(support, repeats), self._columns[rows]
        cones = Merge(tuple(self._counts.tolist()), masks.reach_of(support, steps))
        with_zeros = np.flatnonzero(~support.all(axis=0) & self._needs_zeros).tolist()
        # [step, photons that the source has placed]. These make up the roots of all factorials.
        roots = np.outer(_turns(steps) ** -0.5, np.sqrt(np.arange(1.0, self._counts.max() + 2)))

        def forward(merge: Merge) -> Tape:
            tape, each_step = Tape(self._is_wanted), masks.moves_of(merge, roots.shape[1])
            for row, cone, factors, moves in zip(steps, merge.reach, roots, each_step, strict=True):
                tape.step(ONE_STATE, moves, (block[row, list(cone), None] * factors).reshape(1, -1))
            return tape

        def backward(merge: Merge, tape: Tape, exponent: int) -> Array:
            slopes, by_step = np.zeros(block.shape, complex), tape.slopes(np.ones(tape.table.shape))
            for row, cone, factors, by_slot in zip(steps, merge.reach, roots, by_step, strict=True):
                slopes[row, list(cone)] += by_slot.reshape(-1, len(factors)) @ factors
            return shift_array(slopes, tape.exponent - exponent)

        def run() -> Result[Taped]:
            tape = forward(cones)

            @functools.cache
            def minors() -> Array:
                slopes = backward(cones, tape, tape.exponent)
                for source in with_zeros:
                    wider = cones.with_full(source)
                    slopes[:, source] = backward(wider, forward(wider), tape.exponent)[:, source]
                return slopes

            def pullback(weights: Array) -> Gradients:
                return self._gradients(rows, weights.conj() * minors())

            taped = Taped(np.array([tape.table.sum()]), tape.exponent, pullback)
            return tape.result(taped, lambda: smallest(block), int(support.sum(axis=1).max()))

        sizes, moves = masks.sizes_of(cones)
        cost = cost_of(moves.sum(), sizes.sum(), moves.sum() / 3, len(steps))
        return Route("merge", cost.repeated(1 + 3 * len(with_zeros)), run)

    def _glynn(self, rows: Array, repeats: Array) -> Route[Taped]:
        """Repeats count as rows and columns of their own, so heavy bunching takes the merge."""
        n, terms = self._n, 2 ** (self._n - 1)
        each_row = np.repeat(np.arange(len(rows)), repeats)
        each_column = np.repeat(np.arange(len(self._counts)), self._counts)

        def run() -> Result[Taped] | None:
            balanced = _balanced(self._columns[rows][each_row][:, each_column])
            if balanced is None:
                return None
            square, shifts, exponent = balanced
            settings = int(glynn.split_rows(np.ones(n, np.int64))[1])
            tasks = spans(settings, CHUNK_OPERATIONS / 3 / n * settings / terms)
            total, size, minors = 0j, 0.0, np.zeros((n, n), complex)
            chunks = run_chunks(_glynn_chunk, (square, self._is_wanted), tasks, "Permanent")
            for more_total, more_size, more_minors in chunks:
                total, size, minors = total + more_total, size + more_size, minors + more_minors
            factorials = map(math.factorial, [*repeats.tolist(), *self._counts.tolist()])
            norm = math.prod(factorials) ** 0.5

            def pullback(weights: Array) -> Gradients:
                slopes = np.zeros((len(rows), len(self._counts)), complex)
                np.add.at(slopes, (each_row[:, None], each_column), shift_array(minors, shifts))
                return self._gradients(rows, slopes * (weights.conj() / norm))

            taped = Taped(np.array([total / norm]), exponent - (n - 1), pullback)
            return Result(taped, log(glynn_error(n) * size), log(abs(total)))

        products = 3 if self._is_wanted else 1  # For each row of each term.
        cost = Cost.of(n * terms * products, speeds.GLYNN, 2e4 * n)
        return Route("glynn", cost.beside(seconds=40 * speeds.CALL), run, may_miss=True)

    def table(self, herald: dict[int, int], basis: Basis) -> Route[Taped]:
        """All of `basis`, on the modes that `herald` leaves. Its total is the other photons."""
        if not (basis.size and self._n):
            return self._constant(np.ones(int(basis.size)))
        free = [row for row in range(self._shape[0]) if row not in herald]
        rows, caps = np.array([*herald, *free], np.int64), (*herald.values(), *basis.caps)
        patterns = Masks(caps, self._n, len(herald), basis.highest)
        steps = interleaved(self._counts)

        def run() -> Taped:
            tape, (modes, counts) = Tape(self._is_wanted), patterns.slots()
            factors = np.sqrt(counts / _turns(steps)[:, None])
            coefficients = self._columns[rows[modes]].T[steps] * factors
            for moves, of_slots in zip(_levels(patterns), coefficients, strict=True):
                tape.step(ONE_STATE, moves, of_slots[None])

            def pullback(weights: Array) -> Gradients:
                slopes = np.zeros((len(rows), len(self._counts)), complex)
                found = np.concatenate(tape.slopes(weights.conj())) * factors
                np.add.at(slopes, (modes, steps[:, None]), found)
                return self._gradients(rows, slopes)

            return Taped(tape.table[0], tape.exponent, pullback)

        cost = IMPOSSIBLE
        if not patterns.is_vast:
            cost = cost_of(patterns.moves.sum(), patterns.sizes.sum(), 0, self._n)
            cost = cost.beside(memory=patterns.memory)
        return exact("all amplitudes", cost, run)


@kept
def _levels(patterns: Masks) -> list[Moves]:
    """The moves into each level of the lattice, from the states of the one below."""
    levels, starts, sources, slots = patterns.build()
    found = []
    for below, first, stop in zip(levels, levels[1:], levels[2:], strict=False):
        span = slice(starts[first], starts[stop])
        rebased = starts[first : stop + 1] - span.start
        found.append((rebased, sources[span] - int(below), slots[span]))
    return found


def _turns(steps: Array) -> Array:
    """For each step, how many of its row have come so far, itself included."""
    order, turns = np.argsort(steps, kind="stable"), np.empty(len(steps))
    turns[order] = np.arange(len(steps)) + 1 - np.searchsorted(steps[order], steps[order])
    return turns


def _balanced(square: Array) -> tuple[Array, Array, int] | None:
    """With rows and columns of like size, each entry's power of two, and the permanent's."""
    with np.errstate(all="ignore"):
        powers, columns = np.abs(square) ** 2, np.ones(len(square))
        for _ in range(_BALANCING_SWEEPS):
            rows = 1 / (powers @ columns)
            columns = 1 / (rows @ powers)
        logs = np.rint(np.log2([rows, columns]) / 2)
    if not np.isfinite(logs).all():
        return None
    shifts = np.add.outer(*logs.astype(np.int64))
    return np.ascontiguousarray(shift_array(square, shifts)), shifts, -int(logs.sum())


def _glynn_chunk(
    shared: tuple[Array, bool], span: tuple[int, int]
) -> tuple[complex, float, Array | float]:
    square, needs_minors = shared
    if needs_minors:
        return minor_sums(square, *span)
    total, size = glynn.glynn_sum(square, np.ones(len(square), np.int64), *span)
    return total, size, 0.0
