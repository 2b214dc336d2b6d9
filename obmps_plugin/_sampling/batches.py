"""Cutting a run of shots into chunks with their own random streams."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from .._base.chunks import CHUNK_OPERATIONS, run_chunks
from .._base.routes import Cost
from .._base.types import Array
from .sampler import Rates

# A chunk's samples and random numbers take about this many entries at most.
_CHUNK_ENTRIES = 2**21
# A sampler that walks along the modes pays for the walk once per chunk. With fewer shots in the
# chunks of a longer circuit, its time would be quadratic in the modes.
_SHOTS_PER_WALK = 256


class Batches:
    """Numbered chunks of ``draw(shots, rng)``. A chunk's samples depend on its number alone.

    `width` is the number of 8-byte entries that `draw` holds for each shot, beside its sampler's.
    The `size` of a chunk follows from the `rates`, unless it is given.
    """

    def __init__(
        self,
        draw: Callable[[int, np.random.Generator], Array],
        rates: Rates,
        width: int,
        size: int = 0,
    ) -> None:
        self._draw = draw
        self._rates = rates._replace(bytes_per_shot=rates.bytes_per_shot + 8 * width)
        per_shot, per_call = rates.operations_per_shot, rates.operations_per_call
        # A chunk is long enough to outweigh the cost of its call, within reason.
        operations = max(CHUNK_OPERATIONS, min(4 * per_call, 2000 * per_shot))
        room = max(_CHUNK_ENTRIES / (width + 1), _SHOTS_PER_WALK * (per_call > CHUNK_OPERATIONS))
        #: The shots of one chunk.
        self.size = size or int(max(1, min(operations / (per_shot + 1), room)))

    def cost(self, shots: float) -> Cost:
        return self._rates.cost(shots, self.size)

    def run(
        self, entropy: list[int], shots: int, first: int = 0, label: str = "Sampling"
    ) -> Iterator[Array]:
        """The chunks that hold `shots` shots, from chunk number `first` on."""
        shared = self._draw, entropy, self.size, first * self.size + shots
        numbers = range(first, first - (-shots // self.size))
        # A thread holds the chunk that it draws, and up to four that wait for their turn.
        return run_chunks(_chunk, shared, numbers, label, memory=5 * self.cost(shots).memory)


def entropy_of(rng: np.random.Generator) -> list[int]:
    """What seeds the streams of all the chunks of one run."""
    return rng.integers(2**63, size=2).tolist()


def _chunk(shared: tuple[Any, list[int], int, int], number: int) -> Array:
    draw, entropy, size, end = shared
    rng = np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(number,)))
    return draw(min(size, end - number * size), rng)


def collect(batches: Iterable[Array], shots: int, width: int) -> Array:
    """All the batches in one array."""
    out = np.empty((shots, width), np.int64)
    end = 0
    for batch in batches:
        out[end : end + len(batch)] = batch
        end += len(batch)
        del batch  # Otherwise it is held while the next is drawn.
    return out
