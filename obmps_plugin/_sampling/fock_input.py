"""Samples of a Fock input that passes through an isometry."""

import numpy as np

from .._base import matrices
from .._base.routes import Cost, Route, exact
from .._base.types import Array, Matrix
from .._model.isometry import Isometry, orthonormalised
from .batches import Batches, collect, entropy_of
from .choice import choose


class FockSampler:
    """Draws patterns of ``counts[j]`` photons in each of some orthonormal `columns`."""

    def __init__(self, columns: Matrix, counts: Array) -> None:
        self._counts, self._n_modes = counts, columns.shape[0]
        isometry = Isometry(columns, np.arange(self._n_modes), counts, np.ones(len(counts)))
        self._sampler, self._held = choose(isometry), 3 * matrices.n_bytes(columns)
        self.name = self._sampler.name

    @classmethod
    def of(cls, matrix: Matrix, photons: Array) -> "FockSampler | None":
        """That of the normalised state, or None if the occupied columns are not orthogonal."""
        sources = np.flatnonzero(photons)
        units = orthonormalised(matrices.compact(matrix, sources))
        return None if units is None else cls(units[0], photons[sources])

    @property
    def _batches(self) -> Batches:
        width = self._n_modes + 2 * int(self._counts.sum())
        return Batches(self._draw, self._sampler.rates, width)

    def cost(self, shots: int) -> Cost:
        return self._batches.cost(shots).beside(memory=self._held + 8 * shots * self._n_modes)

    def route(self, shots: int, rng: np.random.Generator) -> Route[Array]:
        return exact(self.name, self.cost(shots), lambda: self.sample(shots, rng))

    def sample(self, shots: int, rng: np.random.Generator) -> Array:
        return collect(self._batches.run(entropy_of(rng), shots), shots, self._n_modes)

    def _draw(self, shots: int, rng: np.random.Generator) -> Array:
        out = np.zeros((shots, self._n_modes), np.int64)
        self._sampler.draw(np.tile(self._counts, (shots, 1)), rng, out)
        return out
