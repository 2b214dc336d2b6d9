"""What enters the circuit."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from .._base.types import Array
from .factors import Factor, fock_factors


@dataclasses.dataclass(frozen=True, eq=False)
class Sources:
    """The light in the occupied input modes, which are numbered from 0 here.

    Attributes
    ----------
    most : array
        The most photons that each source holds. Without `kets`, it holds exactly that many.
    kets : tuple of Factor, optional
        For any other pure input, its factors.
    g2 : float
        With it, each photon may bring a second, distinguishable one.
    """

    most: Array
    kets: tuple[Factor, ...] | None = None
    g2: float = 0.0

    @property
    def counts(self) -> Array:
        """The photons of each source. Routes for Fock inputs ask here, so none gets a ket."""
        if self.kets is not None:
            raise TypeError("This route needs a photon count in each mode, but the input has kets")
        return self.most

    @functools.cached_property
    def factors(self) -> Sequence[Factor]:
        return fock_factors(self.most) if self.kets is None else self.kets

    @property
    def second_photon(self) -> tuple[float, float]:
        """The chances that a photon brings a second one, and that it does not.

        The first is (1 - g2 - √(1 - 2·g2)) / g2. These forms cancel at neither end of the range.
        """
        root = math.sqrt(1 - 2 * self.g2)
        return self.g2 / (1 - self.g2 + root), root * (1 + root) / (1 - self.g2 + root)

    def entangled_with(self, chosen: Array) -> Array:
        """The `chosen` sources, and those that share a factor with one of them."""
        if self.kets is None:
            return chosen
        wanted = set(chosen.tolist())
        linked = [j for ket in self.kets if wanted.intersection(ket.modes) for j in ket.modes]
        return np.unique(np.array([*wanted, *linked], np.int64))

    def part(self, chosen: Array) -> "Sources":
        """Some of the sources, with all that they are `entangled_with`, numbered from 0 again."""
        if self.kets is None:
            return dataclasses.replace(self, most=self.most[chosen])
        places = {source: place for place, source in enumerate(chosen.tolist())}
        kets = tuple(
            ket._replace(modes=tuple(places[j] for j in ket.modes))
            for ket in self.kets
            if ket.modes and ket.modes[0] in places
        )
        return dataclasses.replace(self, most=self.most[chosen], kets=kets)
