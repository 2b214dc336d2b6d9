"""`Light`: what enters the optics. `OBMPS`, `Experiment` and `Circuit` all describe it so."""

import dataclasses
import functools
import math
from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np

from .._base import limits
from .._base.scaled import Scaled, shift_array
from .._base.types import Array
from .factors import Factor, fock_factors
from .gaussian import GaussianFactor

Emitter = Factor | GaussianFactor
#: The most photons of Gaussian light. No method that lists its terms can afford so many.
ENDLESS = 2**40


@dataclasses.dataclass(frozen=True, eq=False)
class Light:
    """A product of `factors` on some of `n_inputs` modes. The other modes are in vacuum.

    Attributes
    ----------
    kets : sequence of Factor, optional
        The factors, unless the light was given as a count for each mode.
    photons : array, optional
        Those counts, if the light is known to be one Fock state with the amplitude 1.
    """

    n_inputs: int
    kets: Sequence[Factor] | None
    photons: Array | None = None

    @classmethod
    def of_photons(cls, photons: Array) -> "Light":
        photons.flags.writeable = False
        return cls(len(photons), None, photons)

    @functools.cached_property
    def factors(self) -> Sequence[Factor]:
        return fock_factors(self.most) if self.kets is None else self.kets

    @property
    def emitters(self) -> Sequence[Emitter] | None:
        """The sources as a user listed them, unless they were a count for each mode."""
        return self.kets

    @functools.cached_property
    def arms(self) -> list[tuple[int, ...]]:
        """The modes of each row of a Gram matrix between `emitters`."""
        return [
            modes
            for source in self.emitters or ()
            for modes in ([source.modes] if isinstance(source, Factor) else zip(source.modes))
        ]

    @functools.cached_property
    def most(self) -> Array:
        """For each input mode, the most photons that it holds in any term."""
        if self.photons is not None:
            return self.photons
        most = np.zeros(self.n_inputs, np.int64)
        for factor in self.factors:
            most[list(factor.modes)] = factor.counts.max(axis=0, initial=0)
        return most

    @functools.cached_property
    def single_term(self) -> tuple[Array, Scaled] | None:
        """(photons, coefficient) if the light is a multiple of one Fock state."""
        coefficient = Scaled(1.0)
        for factor in self.kets or ():
            if len(factor.amplitudes) != 1:
                return None
            if factor.amplitudes[0] != 1:
                coefficient = coefficient * complex(factor.amplitudes[0])
        return self.most, coefficient

    @functools.cached_property
    def photon_range(self) -> tuple[int, int]:
        """The fewest and the most photons in a term."""
        if self.photons is not None:
            total = sum(self.photons.tolist())
            return total, total
        totals = [factor.totals.tolist() or [0] for factor in self.factors]
        return sum(map(min, totals)), sum(map(max, totals))

    @property
    def is_definite(self) -> bool:
        return self.photon_range[0] == self.photon_range[1]

    @property
    def log_weight(self) -> float:
        """The logarithm of the squared norm, which is below 0 if a source was cut off."""
        return sum(math.log(factor.chances.sum()) for factor in self.kets or ())

    @property
    def n_terms(self) -> int:
        return math.prod(len(factor.amplitudes) for factor in self.kets or ())

    def count_terms(self, total: int) -> float:
        """How many terms of the input hold `total` photons."""
        if not self.photon_range[0] <= total <= self.photon_range[1]:
            return 0
        return float(self._all_ways[total - self.photon_range[0]])

    def _counted(self) -> Iterator[Array]:
        """For i from the end down to 0, the terms of the factors from i on, by extra photons."""
        yield (ways := np.ones(1))
        for factor in reversed(self.factors):
            by_extras = np.bincount(factor.extras, minlength=1)
            yield (ways := np.minimum(np.convolve(ways, by_extras), 1e200))

    @functools.cached_property
    def _all_ways(self) -> Array:
        fewest, most = self.photon_range
        limits.require("Counting the input's terms", memory=24 * (most - fewest))
        return deque(self._counted(), maxlen=1)[0]

    @functools.cached_property
    def _ways(self) -> list[Array]:
        fewest, most = self.photon_range
        limits.require("Listing the input's terms", memory=8 * (most - fewest) * len(self.factors))
        return list(self._counted())[::-1]

    def terms(self, total: int) -> tuple[Array, Array]:
        """(photons, amplitudes) of the input's terms with `total` photons. No other is formed."""
        photons, mantissas, exponents = self.scaled_terms(total)
        return photons, shift_array(mantissas, exponents) if exponents.any() else mantissas

    def scaled_terms(self, total: int) -> tuple[Array, Array, Array]:
        """`terms` with a power of two for each, as a product of many kets underflows."""
        n_inputs, n_terms = self.n_inputs, self.count_terms(total)
        limits.require(
            f"The {total}-photon part of the input", memory=n_terms * (16 * n_inputs + 64)
        )
        if not n_terms:
            return np.zeros((0, n_inputs), np.int64), np.zeros(0, complex), np.zeros(0, int)
        photons, amplitudes = np.zeros((1, n_inputs), np.int64), np.ones(1, complex)
        left, exponents = np.array([total - self.photon_range[0]]), np.zeros(1, int)
        for factor, later in zip(self.factors, self._ways[1:], strict=True):
            after = left[:, None] - factor.extras
            possible = (after >= 0) & (after < len(later)) & (later.take(after, mode="clip") > 0)
            old, new = np.nonzero(possible)
            photons, left = photons[old], after[old, new]
            photons[:, list(factor.modes)] = factor.counts[new]
            if factor.amplitudes.tolist() != [1]:
                amplitudes = amplitudes[old] * factor.amplitudes[new]
                shifts = np.frexp(np.abs(amplitudes))[1]
                amplitudes, exponents = shift_array(amplitudes, -shifts), exponents[old] + shifts
        return photons, amplitudes, exponents


@dataclasses.dataclass(frozen=True, eq=False)
class GaussianLight(Light):
    """Light of which some `sources` are Gaussian. Its `kets` and `factors` are only the others."""

    sources: tuple[Emitter, ...] = ()

    @property
    def emitters(self) -> Sequence[Emitter]:
        return self.sources

    @functools.cached_property
    def gaussians(self) -> list[GaussianFactor]:
        return [source for source in self.sources if isinstance(source, GaussianFactor)]

    @functools.cached_property
    def most(self) -> Array:
        most = Light(self.n_inputs, self.kets).most
        most[[mode for source in self.gaussians for mode in source.modes]] = ENDLESS
        return most

    @functools.cached_property
    def single_term(self) -> None:
        return None

    @functools.cached_property
    def photon_range(self) -> tuple[int, int]:
        return 0, ENDLESS

    @property
    def log_weight(self) -> float:
        inside = [ket for source in self.gaussians for ket in source.photons]
        return Light(self.n_inputs, [*self.factors, *inside]).log_weight
