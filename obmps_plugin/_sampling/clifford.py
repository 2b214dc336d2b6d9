"""Samplers that follow one photon at a time.

Clifford and Clifford's algorithm B shuffles the photons, and adds them one by one. With k - 1
outputs drawn, the amplitude for the k-th in row r is Σ_j A[r, j]·minor_j, where minor_j is the
permanent of the drawn rows without photon j. The samplers differ in where the minors come from.
"""

import functools
import math

import numpy as np

from .._base import limits
from .._base.chunks import CHUNK_OPERATIONS, run_chunks
from .._base.matrices import dense
from .._base.types import Array
from .._fock.masks import Masks
from .._kernels import samplers
from .._kernels.glynn import split_rows
from .._kernels.shots_in_lanes import shots_in_lanes
from .._model.isometry import Isometry
from .sampler import OUT_OF_REACH, Rates

# Up to this many photons, a table of all their subsets beats Glynn's formula.
_MOST_IN_LANES = 13
# Each lane holds a copy of its photons' columns, which must stay in the cache.
_MOST_ROWS_IN_LANES = 1000
# A shot of more photons is too long for one call of a kernel.
_LONG_SHOT = 24
# Products of more column sums could leave the range of a float.
_MOST_GLYNN_PHOTONS = 120
_MOST_MASKS = 2**23
# Fewer photons than this in a shot do not bunch.
_FEW_SURVIVORS = 1


class _OnDenseColumns:
    """A sampler whose kernel takes a dense row per source. That is made only if it is chosen."""

    def __init__(self, isometry: Isometry) -> None:
        self._matrix, self._targets = isometry.matrix, isometry.targets
        self._n_entries = math.prod(isometry.matrix.shape)

    @functools.cached_property
    def _columns(self) -> Array:
        return np.ascontiguousarray(dense(self._matrix).T, complex)

    def _saved_in_lanes(self, n_photons: float, most: int) -> float:
        """The share of its minors' time that a shot saves if four go at once: nearly 3/4."""
        return 0.7 if n_photons <= most and self._matrix.shape[0] <= _MOST_ROWS_IN_LANES else 0.0

    def _draw_in_lanes(self, counts: Array, uniforms: Array, out: Array, most: int) -> Array:
        """Draw the shots of at most `most` photons, four at a time, and tell which are left.

        They come out as they would from the sampler's own kernel.
        """
        totals = counts.sum(axis=1)
        left = totals > 0
        if self._columns.shape[1] > _MOST_ROWS_IN_LANES:
            return left
        for n, number in enumerate(np.bincount(totals)[: most + 1].tolist()):
            if n and number > 1:
                left[shots := np.flatnonzero(totals == n)] = False
                masks = _masks_by_level(n)
                shots_in_lanes(self._columns, counts, uniforms, self._targets, out, shots, masks)
        return left


class Independent:
    """Photons that do not interfere: those of one source, or distinguishable ones."""

    name = "independent photons"

    def __init__(self, isometry: Isometry) -> None:
        self._starts, rows, values = isometry.by_source
        self._targets, self._chances = isometry.targets[rows], np.abs(values) ** 2
        photons = isometry.most * isometry.presence
        self.rates = Rates(
            operations_per_shot=200 * float(photons.sum()),
            operations_per_call=1e5 * len(photons),
            bytes_per_shot=40 * float(photons.max(initial=0)),
        )

    def draw(self, counts: Array, rng: np.random.Generator, out: Array) -> None:
        for source in np.flatnonzero(counts.any(axis=0)):
            entries = slice(*self._starts[source : source + 2])
            shots = np.repeat(np.arange(len(counts)), counts[:, source])
            cumulative = np.cumsum(self._chances[entries])
            rows = np.searchsorted(cumulative, rng.random(len(shots)) * cumulative[-1], "right")
            np.add.at(out, (shots, self._targets[entries][rows]), 1)


class GlynnSampler(_OnDenseColumns):
    """The minors come from Glynn's formula, which gains from repeated rows."""

    name = "clifford/glynn"

    def __init__(self, isometry: Isometry) -> None:
        super().__init__(isometry)
        n_rows = isometry.matrix.shape[0]
        mean = float(isometry.most @ isometry.presence)
        likely = min(float(isometry.most.sum()), mean + 6 * math.sqrt(mean))
        # Glynn's sum has Π(t + 1) terms. In a random circuit the k-th photon multiplies their mean
        # by (2·rows + k)/(rows + k), which is below 2 because photons bunch.
        log_terms = sum(
            sign * (math.lgamma(rows + likely) - math.lgamma(rows))
            for sign, rows in ((1, 2 * n_rows), (-1, n_rows))
        )
        growth = math.exp(log_terms / likely) if likely > _FEW_SURVIVORS else 2.0
        terms = math.exp(
            min(float(isometry.most @ np.log1p(isometry.presence * (growth - 1))), 600)
        )
        minors, drawing_rows = 3 * likely * terms, mean * (5000 + 6 * mean * n_rows)
        operations = minors + drawing_rows
        if likely > _MOST_GLYNN_PHOTONS:
            operations = max(operations, OUT_OF_REACH)
        self.rates = Rates(
            operations_per_shot=operations,
            operations_per_call=1e5,
            bytes_per_shot=8 * len(isometry.most),
            bytes_per_call=1e5 + 16 * self._n_entries,
            discount_per_shot=2500 * mean + minors * self._saved_in_lanes(likely, _MOST_IN_LANES),
        )

    def draw(self, counts: Array, rng: np.random.Generator, out: Array) -> None:
        totals = counts.sum(axis=1)
        long = totals > _LONG_SHOT
        uniforms = rng.random((len(counts), 2, int(totals[~long].max(initial=0))))
        counts = np.ascontiguousarray(counts)
        by_glynn = ~long & self._draw_in_lanes(
            counts, uniforms, out, min(_MOST_IN_LANES, _LONG_SHOT)
        )
        if by_glynn.any():
            rest = np.where(by_glynn[:, None], counts, 0)
            samplers.glynn_shots(self._columns, rest, uniforms, self._targets, out)
        for shot in np.flatnonzero(long):
            np.add.at(out[shot], self._targets, self._long_shot(counts[shot], rng))

    def _long_shot(self, counts: Array, rng: np.random.Generator) -> Array:
        photons = rng.permutation(np.repeat(np.arange(len(counts)), counts))
        found = np.zeros(self._columns.shape[1], np.int64)
        minors, work = np.ones(1, complex), np.empty(len(found), complex)
        for k in range(1, len(photons) + 1):
            if k > 1:
                rows = np.flatnonzero(found)
                rows = rows[np.argsort(found[rows], kind="stable")]
                matrix = self._columns[photons[:k]][:, rows].T * np.sqrt(found[rows])[:, None]
                minors = _minors(np.ascontiguousarray(matrix), found[rows])
            found[samplers.draw_row(self._columns, photons[:k], minors, rng.random(), work)] += 1
        return found


@functools.cache
def _masks_by_level(n: int) -> Array:
    return np.argsort(np.bitwise_count(np.arange(2**n)), kind="stable")


def _minors(matrix: Array, counts: Array) -> Array:
    outer, settings = split_rows(counts)
    per_setting = 3 * matrix.shape[1] * math.prod((counts[1:outer] + 1).tolist())
    limits.require(f"A sample of {matrix.shape[1]} photons", operations=per_setting * settings)
    step = max(1, int(CHUNK_OPERATIONS // per_setting))
    shared = matrix, counts, step, int(settings)
    tasks = range(0, int(settings), step)
    return sum(run_chunks(_minors_chunk, shared, tasks, "Sample"), np.zeros(1, complex))


def _minors_chunk(shared: tuple[Array, Array, int, int], start: int) -> Array:
    matrix, counts, step, settings = shared
    return samplers.glynn_minors(matrix, counts, start, min(start + step, settings))


class MergeSampler(_OnDenseColumns):
    """The minors come from one merge table that grows by a row, which gains from bunched inputs."""

    name = "clifford/merge"

    def __init__(self, isometry: Isometry) -> None:
        super().__init__(isometry)
        self._masks = Masks.below(isometry.most)
        masks = math.exp(min(float(np.log1p(isometry.most).sum()), 600))
        # Four lanes pay for a table of four times the size.
        self._most_in_lanes = min(_MOST_IN_LANES, round(math.log2(4 * masks)))
        moves = masks * float((isometry.most / (isometry.most + 1)).sum())
        merging, drawing_rows = 8 * moves, self._masks.top * (2000 + 4 * self._n_entries)
        saved = merging * self._saved_in_lanes(self._masks.top, self._most_in_lanes)
        tables = 32 * moves + masks * (24 + 4 * len(isometry.most))
        self.rates = Rates(
            operations_per_shot=max(
                merging + drawing_rows, OUT_OF_REACH if masks > _MOST_MASKS else 0
            ),
            operations_per_call=1e5 + 200 * moves,
            bytes_per_shot=16 * (self._masks.top + len(isometry.most)),
            bytes_per_call=tables + 16 * self._n_entries,
            discount_per_shot=1500 * self._masks.top + saved,
        )

    def draw(self, counts: Array, rng: np.random.Generator, out: Array) -> None:
        counts, uniforms = (
            np.ascontiguousarray(counts),
            rng.random((len(counts), 2, self._masks.top)),
        )
        left = self._draw_in_lanes(counts, uniforms, out, self._most_in_lanes)
        if not left.any():
            return
        lattice, (entries, digits) = self._masks.build(), self._masks.slots()
        _, starts, sources, slots = lattice
        raised = np.zeros((len(starts) - 1, counts.shape[1]), np.int32)
        raised[sources, entries[slots]] = np.repeat(np.arange(len(raised)), np.diff(starts))
        tables, rest = (lattice, entries, np.sqrt(digits), raised), counts * left[:, None]
        samplers.merge_shots(self._columns, rest, uniforms, self._targets, out, *tables)
