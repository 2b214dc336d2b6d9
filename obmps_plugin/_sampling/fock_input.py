"""Samples of a Fock input that passes through an isometry."""

import numpy as np

from .._base import matrices
from .._base.optics import Optics
from .._base.types import Array
from .._loops.wiring import Wiring
from .._model.isometry import Isometry, orthonormalised
from .choice import choose, needs_no_rival, quickest
from .drawer import Drawer
from .sampler import Sampler


class FockDrawer(Drawer):
    """Draws patterns of `n_modes` from a `sampler` whose source j has ``counts[j]`` photons."""

    def __init__(self, sampler: Sampler, counts: Array, n_modes: int, held_bytes: float) -> None:
        self._sampler, self._counts, self._n_modes = sampler, counts, n_modes
        self.name, self.width = sampler.name, n_modes + 2 * int(counts.sum())
        self.rates = sampler.rates._replace(
            bytes_per_call=sampler.rates.bytes_per_call + held_bytes
        )

    @classmethod
    def of(cls, optics: Optics, photons: Array, n_modes: int | None = None) -> "FockDrawer | None":
        """That of the normalised state, or None if the occupied columns are not orthogonal.

        Only the first `n_modes` rows count, if that is given.
        """
        sources, n_modes = np.flatnonzero(photons), optics.shape[0] if n_modes is None else n_modes
        counts, presence, samplers = photons[sources], np.ones(len(sources)), list[Sampler]()
        if isinstance(optics, Wiring) and not optics.is_lossy:
            from .memory_modes import MemorySampler

            samplers.append(MemorySampler(optics.program, counts, presence))
            if needs_no_rival(optics, samplers[0]):
                return cls(samplers[0], counts, n_modes, 0)
        matrix = optics.matrix[:n_modes]
        if (units := orthonormalised(matrices.compact(matrix, sources))) is None:
            return None
        samplers.append(choose(Isometry(units[0], np.arange(n_modes), counts, presence)))
        return cls(quickest(samplers), counts, n_modes, 3 * matrices.n_bytes(units[0]))

    def draw(self, shots: int, rng: np.random.Generator) -> Array:
        out = np.zeros((shots, self._n_modes), np.int64)
        self._sampler.draw(np.tile(self._counts, (shots, 1)), rng, out)
        return out
