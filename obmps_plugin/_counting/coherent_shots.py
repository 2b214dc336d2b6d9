"""Shots of sources whose terms interfere, and shots behind heralds that are seldom met."""

import dataclasses

import numpy as np

from .._base import speeds
from .._base.errors import TooLargeError
from .._base.types import Array
from .._doubled.sampler import DoubledSampler
from .._doubled.schedule import Schedule
from .._model.model import Model
from .._sampling.drawer import Drawer
from .._sampling.sampler import Rates
from .._state import sampling
from .engines import purified
from .shots import thinned

_USUAL_SHOTS, _CHUNK_ENTRIES = 1000, 2**23


class DoubledDrawer(Drawer):
    """By the doubled merge, which takes any model."""

    meets_heralds = True

    def __init__(self, schedule: Schedule, herald: dict[int, int]) -> None:
        self._sampler, self._herald = DoubledSampler(schedule, herald), herald
        self._detectors, self.width = schedule.model.detectors, 3 * schedule.model.n_modes
        self.name, rates = self._sampler.name, self._sampler.rates
        self.rates = rates._replace(
            bytes_per_shot=rates.bytes_per_shot + self._detectors.bytes_per_shot
        )

    def is_possible(self) -> bool:
        return self._sampler.is_possible

    def draw(self, shots: int, rng: np.random.Generator) -> Array:
        readings = self._detectors.drawn(self._sampler.draw(shots, rng), rng)
        readings[:, list(self._herald)] = list(self._herald.values())
        return readings


class StateDrawer(Drawer):
    """From the state of pure sources in the larger isometry.

    Each sink makes that state far larger, so as much loss as possible thins the counts afterwards.
    """

    def __init__(self, model: Model) -> None:
        transfer, self._efficiency = model.transfer.before_the_output_loss()
        model = dataclasses.replace(model, transfer=transfer)
        (self._state, self._targets), self._detectors = purified.state_of(model), model.detectors
        rng, self.width = np.random.default_rng(0), 2 * len(self._targets)
        one, many = (sampling.sample(self._state, n, rng).route for n in (1, _USUAL_SHOTS))
        each = max(many.cost.seconds - one.cost.seconds, 0) / _USUAL_SHOTS + speeds.SORTED_ENTRY
        # Each chunk makes the state again, so there are few.
        self.name, self.chunk_size = many.name, int(_CHUNK_ENTRIES / self.width) + 1
        self.rates = Rates(
            operations_per_shot=each / speeds.SAMPLER,
            operations_per_call=one.cost.seconds / speeds.SAMPLER,
            bytes_per_shot=8 * model.n_modes + self._detectors.bytes_per_shot,
            bytes_per_call=many.cost.memory,
        )

    @classmethod
    def of(cls, model: Model) -> "StateDrawer | None":
        try:
            return cls(model) if purified.is_pure(model) else None
        except TooLargeError:
            return None

    def draw(self, shots: int, rng: np.random.Generator) -> Array:
        counts = np.zeros((len(self._detectors.which) + 1, shots), np.int64)
        np.add.at(counts, self._targets, sampling.sample(self._state, shots, rng).run().T)
        return self._detectors.drawn(thinned(counts[:-1].T, self._efficiency, rng), rng)
