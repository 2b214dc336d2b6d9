"""What every sampler is given, and what it offers."""

import dataclasses
from typing import Protocol

import numpy as np

from .._base.types import Array


@dataclasses.dataclass(frozen=True, eq=False)
class Isometry:
    """Orthonormal columns, with the photons that may enter each.

    Attributes
    ----------
    matrix : array, rows × sources
    targets : array
        The column of the samples that each row counts towards.
    most : array
        The most photons that a source holds.
    presence : array
        The chance that each of a source's photons is there. Costs follow it.
    """

    matrix: Array
    targets: Array
    most: Array
    presence: Array

    def part(self, sources: Array) -> "Isometry":
        """Some of the sources, and the rows that they reach."""
        matrix = self.matrix[:, sources]
        rows = matrix.any(axis=1)
        return Isometry(
            matrix[rows], self.targets[rows], self.most[sources], self.presence[sources]
        )


class Sampler(Protocol):
    """An exact sampler for one `Isometry`."""

    #: Expected multiply-adds per shot, and what one call of `draw` takes beside those.
    operations: float
    overhead: float
    #: Bytes that one call of `draw` holds, beside the samples.
    memory: float

    def draw(self, counts: Array, rng: np.random.Generator, out: Array) -> None:
        """Add to each row of `out` the outputs of the photons in that row of `counts`."""
