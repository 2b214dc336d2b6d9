"""`Drawer`: the front end of all samplers, which cuts a run into chunks with their own streams."""

import abc
import functools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from .._base.chunks import CHUNK_OPERATIONS, run_chunks
from .._base.routes import Cost, Route, exact
from .._base.types import Array
from .sampler import Rates

# A chunk's samples and random numbers take about this many entries at most.
_CHUNK_ENTRIES = 2**21
# A sampler that walks along the modes pays for the walk once per chunk. With fewer shots in the
# chunks of a longer circuit, its time would be quadratic in the modes.
_SHOTS_PER_WALK = 256


class Drawer(abc.ABC):
    """Whole shots, in numbered chunks. The samples of a chunk depend on its number alone.

    Attributes
    ----------
    name : str
        That of its route.
    width : int
        The 8-byte entries that `draw` holds for each shot, beside those of its `rates`.
    most_survivors : float
        The most photons that can pass the input, if no reading can be higher.
    meets_heralds : bool
        Whether every shot has the heralds' readings, or else most are rejected.
    """

    name: str
    rates: Rates
    width: int
    most_survivors: float = np.inf
    meets_heralds = False

    @abc.abstractmethod
    def draw(self, shots: int, rng: np.random.Generator) -> Array:
        """A row for each shot."""

    def is_possible(self) -> bool:
        """False if what the shots are conditioned on turns out to have no chance."""
        return True

    def chance_of_enough(self) -> float:
        """The chance of that on which all shots are conditioned, apart from heralds."""
        return 1.0

    @functools.cached_property
    def chunk_size(self) -> int:
        """Enough shots to outweigh the cost of a call, within reason."""
        per_shot, per_call = self.rates.operations_per_shot, self.rates.operations_per_call
        operations = max(CHUNK_OPERATIONS, min(4 * per_call, 2000 * per_shot))
        room = _CHUNK_ENTRIES / (self.width + 1)
        if per_call > CHUNK_OPERATIONS:
            room = max(room, _SHOTS_PER_WALK)
        return int(max(1, min(operations / (per_shot + 1), room)))

    def cost(self, shots: float) -> Cost:
        rates = self.rates._replace(bytes_per_shot=self.rates.bytes_per_shot + 8 * self.width)
        return rates.cost(shots, self.chunk_size)

    def chunks(
        self, entropy: list[int], shots: int, first: int = 0, label: str = "Sampling"
    ) -> Iterator[Array]:
        """Those that hold `shots` shots, from chunk number `first` on."""
        size = self.chunk_size
        shared = self.draw, entropy, size, first * size + shots
        numbers = range(first, first - (-shots // size))
        # A thread holds the chunk that it draws, and up to four that wait for their turn.
        return run_chunks(_chunk, shared, numbers, label, memory=5 * self.cost(shots).memory)

    def route(self, shots: int, rng: np.random.Generator) -> Route[Iterator[Array]]:
        return exact(self.name, self.cost(shots), lambda: self.chunks(entropy_of(rng), shots))

    def as_array(self, shots: int, rng: np.random.Generator, n_modes: int) -> Route[Array]:
        route = self.route(shots, rng).then(lambda chunks: collect(chunks, shots, n_modes))
        return route.beside(memory=8 * shots * n_modes)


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
