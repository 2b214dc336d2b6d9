"""What enters the circuit."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from .._base.types import Array
from .factors import Factor, MixedFactor, fock_factors
from .gaussian import GaussianFactor
from .light import ENDLESS


@dataclasses.dataclass(frozen=True, eq=False)
class Sources:
    """The light in the occupied input modes, which are numbered from 0 here.

    Attributes
    ----------
    most : array
        The most photons that each source holds. In a *Fock input* it holds exactly that many.
    kets : tuple of Factor, optional
        For superpositions and mixtures, the factors of the whole input.
    g2 : array, optional
        For each source, that of the shots in which it emits. With it, each emitted photon may
        bring a second, distinguishable one.
    brightness : array, optional
        For each source, the chance that each of its photons is emitted. Where that is the same as
        a loss, it is left to the `Transfer`.
    owners : array, optional
        Sources with the same owner are modes of one emitter, and share their internal state.
    gaussians : tuple of GaussianFactor
        Light that has no last photon number. With it, `kets` lists all the other light.
    """

    most: Array
    kets: tuple[Factor, ...] | None = None
    g2: Array | None = None
    brightness: Array | None = None
    owners: Array | None = None
    gaussians: tuple[GaussianFactor, ...] = ()

    @property
    def is_fock(self) -> bool:
        return self.kets is None and self.brightness is None

    @functools.cached_property
    def is_coherent(self) -> bool:
        """Whether it is more than a mixture of Fock inputs."""
        return bool(self.gaussians) or any(
            len(ket.amplitudes) > 1 and not isinstance(ket, MixedFactor) for ket in self.kets or ()
        )

    @property
    def interfere_within(self) -> bool:
        """Whether the photons of one emitter can interfere, however distinguishable the others."""
        return self.owners is not None

    @property
    def counts(self) -> Array:
        """The photons of each source. Routes for Fock inputs ask here, so none gets another."""
        if not self.is_fock:
            raise TypeError("This route needs a photon count in each mode, but the input has kets")
        return self.most

    @property
    def gram_rows(self) -> Array:
        """The rows that each source has in a Gram matrix: one per photon, but one for a ket."""
        return self.most if self.kets is None else np.ones_like(self.most)

    @functools.cached_property
    def factors(self) -> Sequence[Factor]:
        return fock_factors(self.most) if self.kets is None else self.kets

    @functools.cached_property
    def most_photons(self) -> int:
        """In one shot, with those of `g2`."""
        if self.gaussians:
            return ENDLESS
        seconds = 0 if self.g2 is None else int(self.most[self.g2 > 0].sum())
        if self.kets is None:
            return int(self.most.sum()) + seconds
        return sum(int(ket.totals.max()) for ket in self.kets) + seconds

    @functools.cached_property
    def second_photon(self) -> tuple[Array, Array]:
        """For each source, the chances that a photon brings a second one, and that it does not.

        The first is (1 - g2 - √(1 - 2·g2)) / g2. These forms cancel at neither end of the range.
        """
        g2 = np.zeros(len(self.most)) if self.g2 is None else self.g2
        root = np.sqrt(1 - 2 * g2)
        return g2 / (1 - g2 + root), root * (1 + root) / (1 - g2 + root)

    def entangled_with(self, chosen: Array) -> Array:
        """The `chosen` sources, and those that share a factor with one of them."""
        if self.kets is None:
            return chosen
        wanted = set(chosen.tolist())
        linked = [j for ket in self.kets if wanted.intersection(ket.modes) for j in ket.modes]
        return np.unique(np.array([*wanted, *linked], np.int64))

    def part(self, chosen: Array) -> "Sources":
        """Some of the sources, with all that they are `entangled_with`, numbered from 0 again.

        Any part of Gaussian light is Gaussian light, so that needs no others.
        """
        kets, gaussians = self.kets, self.gaussians
        if kets is not None:
            places = {source: place for place, source in enumerate(chosen.tolist())}
            kept = (ket for ket in kets if ket.modes and ket.modes[0] in places)
            kets = tuple(ket._replace(modes=tuple(places[j] for j in ket.modes)) for ket in kept)
            lit = (source for source in gaussians if not places.keys().isdisjoint(source.modes))
            gaussians = tuple(source.part(places) for source in lit)
        return Sources(
            self.most[chosen],
            kets,
            _unless_all(self.g2, chosen, 0),
            _unless_all(self.brightness, chosen, 1),
            None if self.owners is None else self.owners[chosen],
            gaussians,
        )


def _unless_all(values: Array | None, chosen: Array, ideal: float) -> Array | None:
    return None if values is None or (values[chosen] == ideal).all() else values[chosen]
