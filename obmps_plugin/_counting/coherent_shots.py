"""Shots of sources whose terms interfere, and shots behind heralds that are seldom met."""

import numpy as np

from .._base import speeds
from .._base.errors import TooLargeError
from .._base.types import Array
from .._doubled.sampler import DoubledSampler
from .._doubled.schedule import Schedule
from .._model.factors import MixedFactor
from .._model.isometry import with_sinks_in_place
from .._model.model import Model
from .._networks.definition import unheralded
from .._sampling.sampler import Rates
from .._state import sampling
from .shots import Drawer

_USUAL_SHOTS = 1000


class DoubledDrawer(Drawer):
    """By the doubled merge, which takes any model."""

    meets_heralds = True

    def __init__(self, schedule: Schedule, herald: dict[int, int]) -> None:
        self._sampler, self._herald = DoubledSampler(schedule, herald), herald
        self._detectors, self.width = schedule.model.detectors, 3 * schedule.model.n_modes
        self.name, self.rates = self._sampler.name, self._sampler.rates

    def is_possible(self) -> bool:
        return self._sampler.is_possible

    def draw(self, shots: int, rng: np.random.Generator) -> Array:
        readings = self._detectors.drawn(self._sampler.draw(shots, rng), rng)
        readings[:, list(self._herald)] = list(self._herald.values())
        return readings


class StateDrawer(Drawer):
    """From the pure state of identical photons in the larger isometry. Weak kets suit it."""

    def __init__(self, model: Model) -> None:
        rows, self._seen = with_sinks_in_place(model.transfer.columns, model.transfer.loss)
        self._state, self._detectors = unheralded(rows, model.sources.factors), model.detectors
        rng, self.width = np.random.default_rng(0), 2 * rows.shape[0]
        one, many = (sampling.sample(self._state, n, rng).route for n in (1, _USUAL_SHOTS))
        each = max(many.cost.seconds - one.cost.seconds, 0) / _USUAL_SHOTS + speeds.SORTED_ENTRY
        self.name = many.name
        self.rates = Rates(
            each / speeds.SAMPLER, one.cost.seconds / speeds.SAMPLER, 0, many.cost.memory
        )

    @classmethod
    def of(cls, model: Model) -> "StateDrawer | None":
        sources = model.sources
        is_pure = sources.g2 is None and sources.brightness is None and model.overlaps.is_identical
        if not is_pure or any(isinstance(ket, MixedFactor) for ket in sources.factors):
            return None
        try:
            return cls(model)
        except TooLargeError:
            return None

    def draw(self, shots: int, rng: np.random.Generator) -> Array:
        counts = sampling.sample(self._state, shots, rng).run()[:, self._seen]
        return self._detectors.drawn(counts, rng)
