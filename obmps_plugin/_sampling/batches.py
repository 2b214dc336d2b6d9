"""Cutting a run of shots into chunks with their own random streams."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from .._base import limits
from .._base.chunks import CHUNK_OPERATIONS, run_chunks
from .._base.types import Array
from .isometry import Sampler

# A chunk's samples and random numbers take at most about this many entries.
_CHUNK_ENTRIES = 2**21


class Batches:
    """Numbered chunks of ``draw(shots, rng)``. A chunk's samples depend on its number alone."""

    def __init__(
        self,
        draw: Callable[[int, np.random.Generator], Array],
        costs: Sampler,
        width: int,
        rng: np.random.Generator,
    ) -> None:
        self._draw, self._costs = draw, costs
        self._entropy = rng.integers(2**63, size=2).tolist()
        size = max(CHUNK_OPERATIONS, min(4 * costs.overhead, 2000 * costs.operations))
        #: The shots of one chunk.
        self.size = int(max(1, min(size / (costs.operations + 1), _CHUNK_ENTRIES / (width + 1))))

    def require(self, shots: float, job: str) -> None:
        """Refuse that many shots if they would pass a limit."""
        limits.require(
            job,
            "Fewer photons, more loss or a shallower circuit cost less.",
            operations=shots * self._costs.operations,
            memory=self._costs.memory,
        )

    def run(self, first: int, shots: int, label: str = "Sampling") -> Iterator[Array]:
        """The chunks that hold `shots` shots, from chunk number `first` on."""
        shared = self._draw, self._entropy, self.size, first * self.size + shots
        numbers = range(first, first - (-shots // self.size))
        return run_chunks(_chunk, shared, numbers, label, memory=self._costs.memory)


def _chunk(shared: tuple[Any, list[int], int, int], number: int) -> Array:
    draw, entropy, size, end = shared
    rng = np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(number,)))
    return draw(min(size, end - number * size), rng)


def collect(batches: Iterable[Array], shots: int, width: int) -> Array:
    """All the batches in one array, which is refused first if it cannot be held."""
    limits.require(
        f"An array of {shots} samples", "Draw fewer at a time.", memory=8 * shots * width
    )
    out = np.empty((shots, width), np.int64)
    end = 0
    for batch in batches:
        out[end : end + len(batch)] = batch
        end += len(batch)
    return out
