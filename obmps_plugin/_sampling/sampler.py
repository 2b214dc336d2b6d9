"""What every sampler offers."""

from typing import NamedTuple, Protocol

import numpy as np

from .._base import limits, speeds
from .._base.routes import Cost
from .._base.types import Array

#: The operations of a sampler that cannot take a case at all.
OUT_OF_REACH = 1e30


class Rates(NamedTuple):
    """What a sampler takes for each shot, and for each call of `draw` whatever its shots.

    Work is counted in multiply-adds of the speed `speeds.SAMPLER`. The operations decide the choice
    of a sampler and the size of its chunks, and so which samples a seed gives. Where they prove
    too high, `discount_per_shot` corrects the price and leaves the samples as they are.
    """

    operations_per_shot: float
    operations_per_call: float
    bytes_per_shot: float = 0.0
    bytes_per_call: float = 0.0
    discount_per_shot: float = 0.0

    def alongside(self, other: "Rates") -> "Rates":
        """Those of two samplers that take turns on the same shots."""
        return Rates(
            self.operations_per_shot + other.operations_per_shot,
            self.operations_per_call + other.operations_per_call,
            max(self.bytes_per_shot, other.bytes_per_shot),
            max(self.bytes_per_call, other.bytes_per_call),
            self.discount_per_shot + other.discount_per_shot,
        )

    def cost(self, shots: float, shots_per_call: int) -> Cost:
        shots = limits.as_float(shots)
        calls = np.ceil(shots / shots_per_call)
        operations = shots * (self.operations_per_shot - self.discount_per_shot)
        seconds = (operations + calls * self.operations_per_call) * speeds.SAMPLER
        memory = self.bytes_per_call + min(shots, shots_per_call) * self.bytes_per_shot
        return Cost(float(seconds), float(operations), float(memory))


class Sampler(Protocol):
    """An exact sampler for one `Isometry`."""

    name: str
    rates: Rates

    def draw(self, counts: Array, rng: np.random.Generator, out: Array) -> None:
        """Add to each row of `out` the outputs of the photons in that row of `counts`."""
