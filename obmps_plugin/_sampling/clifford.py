"""Samplers that follow one photon at a time."""

import math

import numpy as np

from .._base import limits
from .._base.chunks import CHUNK_OPERATIONS, run_chunks
from .._base.types import Array
from .._fock.masks import Masks
from .._kernels import samplers
from .._kernels.glynn import split_rows
from .isometry import Isometry

# A shot of more photons is too long for one call of a kernel.
_LONG_SHOT = 24
# Products of more column sums could leave the range of a float.
_MOST_GLYNN_PHOTONS = 120
_MOST_MASKS = 2**23


def _transposed(isometry: Isometry) -> Array:
    return np.ascontiguousarray(isometry.matrix.T, complex)


class Independent:
    """Photons that do not interfere: those of one source, or distinguishable ones."""

    def __init__(self, isometry: Isometry) -> None:
        self._targets = isometry.targets
        self._cumulative = np.cumsum(np.abs(isometry.matrix.T) ** 2, axis=1)
        self.operations = 100 * float(isometry.most @ isometry.presence)
        self.overhead = 5e4 * len(isometry.most)
        self.memory = 40 * float((isometry.most * isometry.presence).max(initial=0))

    def draw(self, counts: Array, rng: np.random.Generator, out: Array) -> None:
        for source in np.flatnonzero(counts.any(axis=0)):
            shots = np.repeat(np.arange(len(counts)), counts[:, source])
            cumulative = self._cumulative[source]
            rows = np.searchsorted(cumulative, rng.random(len(shots)) * cumulative[-1], "right")
            np.add.at(out, (shots, self._targets[rows]), 1)


class GlynnSampler:
    """Clifford and Clifford's algorithm B, with minors from Glynn's formula on repeated rows."""

    def __init__(self, isometry: Isometry) -> None:
        self._columns, self._targets = _transposed(isometry), isometry.targets
        n_rows = len(isometry.matrix)
        mean = float(isometry.most @ isometry.presence)
        likely = min(float(isometry.most.sum()), mean + 6 * math.sqrt(mean))
        # The mean of 2**survivors, or of Π(t + 1) where the photons outnumber the rows.
        doubling = float(isometry.most @ np.log1p(isometry.presence))
        terms = math.exp(min(doubling, n_rows * math.log1p(likely / n_rows), 600))
        self.operations = 3 * likely * terms + mean * (2000 + 2 * mean * n_rows)
        if likely > _MOST_GLYNN_PHOTONS:
            self.operations = max(self.operations, 1e30)
        self.overhead, self.memory = 1e5, 1e6

    def draw(self, counts: Array, rng: np.random.Generator, out: Array) -> None:
        totals = counts.sum(axis=1)
        long = totals > _LONG_SHOT
        uniforms = rng.random((len(counts), 2, int(totals[~long].max(initial=0))))
        short = np.where(long[:, None], 0, counts)
        samplers.glynn_shots(self._columns, short, uniforms, self._targets, out)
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


class MergeSampler:
    """The same algorithm with minors from a merge table, which gains from bunched inputs."""

    def __init__(self, isometry: Isometry) -> None:
        self._columns, self._targets = _transposed(isometry), isometry.targets
        self._masks = Masks.below(isometry.most)
        states = math.exp(min(float(np.log1p(isometry.most).sum()), 600))
        moves = states * float((isometry.most / (isometry.most + 1)).sum())
        self.operations = 8 * moves + 4 * self._masks.top * self._columns.size
        if states > _MOST_MASKS:
            self.operations = max(self.operations, 1e30)
        self.overhead = 1e5 + 200 * moves
        self.memory = 32 * moves + states * (24 + 4 * len(isometry.most))

    def draw(self, counts: Array, rng: np.random.Generator, out: Array) -> None:
        lattice, (entries, digits) = self._masks.build(), self._masks.slots()
        _, starts, sources, slots = lattice
        raised = np.zeros((len(starts) - 1, counts.shape[1]), np.int32)
        raised[sources, entries[slots]] = np.repeat(np.arange(len(raised)), np.diff(starts))
        uniforms = rng.random((len(counts), 2, self._masks.top))
        tables = lattice, entries, np.sqrt(digits), raised
        samplers.merge_shots(self._columns, counts, uniforms, self._targets, out, *tables)
