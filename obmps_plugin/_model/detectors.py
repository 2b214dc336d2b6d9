"""What the detectors report of the photons that reach them."""

import dataclasses

import numpy as np

from .._base.types import Array

KINDS = ("counting", "threshold")


@dataclasses.dataclass(frozen=True)
class Detectors:
    """One detector per output mode. Their efficiency is a loss, and belongs to the `Transfer`."""

    #: Whether they only click, and so report 1 for any count above 0.
    threshold: bool = False

    def readings(self, counts: Array) -> Array:
        """What they show for these counts of photons."""
        return np.minimum(counts, 1) if self.threshold else counts

    def possible(self, readings: Array, name: str) -> Array:
        """The `readings`, or an error about the argument `name` if they cannot show them."""
        if self.threshold and readings.max(initial=0) > 1:
            raise ValueError(
                f"`{name}` holds a count of {readings.max()}, but threshold detectors report 0 or 1"
            )
        return readings

    def part(self, modes: Array) -> "Detectors":
        """Those of some modes. All are of one kind, so nothing changes."""
        return self
