"""A pure input as a product of factors, and how a user's counts, terms and kets become one."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base import checks
from .._base.scaled import Scaled
from .._base.types import Array


class Factor(NamedTuple):
    """A state of some input modes: a row of `counts` and an amplitude for each term."""

    modes: tuple[int, ...]
    counts: Array
    amplitudes: Array

    @property
    def totals(self) -> Array:
        return self.counts.sum(axis=1)

    @property
    def chances(self) -> Array:
        return np.abs(self.amplitudes) ** 2

    @property
    def extras(self) -> Array:
        """The photons of each term above the fewest."""
        totals = self.totals
        return totals - totals.min() if len(totals) else totals

    def normalised(self) -> "Factor":
        return self._replace(amplitudes=self.amplitudes / np.sqrt(self.chances.sum()))

    def behind(self, lengths: Array) -> tuple[Array, Scaled]:
        """The amplitudes behind columns of these lengths, with a power of two taken out."""
        alive = ~self.counts[:, lengths == 0].any(axis=1) & (self.amplitudes != 0)
        weights = np.zeros(len(alive), complex)
        if not alive.any():
            return weights, Scaled(0.0)
        logs = self.counts[alive] @ np.log2(np.where(lengths > 0, lengths, 1))
        logs += np.log2(np.abs(self.amplitudes[alive]))
        exponent = round(float(logs.max()))
        weights[alive] = np.sign(self.amplitudes[alive]) * np.exp2(logs - exponent)
        return weights, Scaled(1.0, exponent)


class MixedFactor(Factor):
    """Terms that do not interfere: only their `chances` count."""


def fock_factors(photons: Array) -> tuple[Factor, ...]:
    """A factor for each source."""
    one = np.ones(1, complex)
    one.flags.writeable = False
    return tuple(
        Factor((mode,), photons[mode : mode + 1, None], one)
        for mode in np.flatnonzero(photons).tolist()
    )


def occupied_modes(factors: Sequence[Factor]) -> Array:
    """The sources: the modes that hold a photon in some term, in ascending order."""
    occupied = [
        mode
        for factor in factors
        for mode, counts in zip(factor.modes, factor.counts.T.tolist(), strict=True)
        if any(counts)
    ]
    return np.array(sorted(occupied), np.int64)


def superposition_factors(terms: Any, n_inputs: int) -> tuple[Factor, ...]:
    """Modes that hold the same count in every term become factors of their own."""
    if not isinstance(terms, Mapping):
        raise TypeError(
            "`terms` must map photons to amplitudes, as in {(2, 0): 0.6, (0, 2): 0.8}, "
            f"not {type(terms).__name__}"
        )
    if not terms or not n_inputs:
        raise ValueError("`terms` must hold at least one term, of at least one input mode")
    counts = np.array([checks.counts(key, "terms", n_inputs, "input modes") for key in terms])
    amplitudes = checks.numbers_array(list(terms.values()), "terms").astype(complex)
    if amplitudes.ndim != 1:
        raise ValueError("`terms` must give one amplitude for each input")
    counts, term = np.unique(counts, axis=0, return_inverse=True)
    summed = np.zeros(len(counts), complex)
    np.add.at(summed, term.ravel(), amplitudes)
    if not summed.any():
        return (_nothing(0),)
    counts, amplitudes = counts[summed != 0], summed[summed != 0]
    varies = (counts != counts[0]).any(axis=0)
    varies[0] |= not varies.any()  # A lone term still needs a factor to carry its amplitude.
    modes = tuple(np.flatnonzero(varies).tolist())
    return (Factor(modes, counts[:, varies], amplitudes), *fock_factors(counts[0] * ~varies))


def ket_factors(kets: Any, n_inputs: int) -> tuple[Factor, ...]:
    if isinstance(kets, str | bytes | Mapping | set) or not np.iterable(kets):
        raise TypeError(
            "`kets` must list a photon count or a vector for each input mode, "
            f"not {type(kets).__name__}"
        )
    kets = list(kets)
    if len(kets) != n_inputs:
        raise ValueError(f"`kets` has {len(kets)} entries, but `matrix` has {n_inputs} input modes")
    factors = []
    for mode, ket in enumerate(kets):
        name = f"kets[{mode}]"
        vector = checks.numbers_array(ket, name).astype(complex)
        if vector.ndim == 0:
            counts, amplitudes = checks.whole_numbers(ket, name).reshape(1), np.ones(1, complex)
        elif vector.size == 0 or vector.shape[1:] not in ((), (1,)):  # quimb's kets are columns.
            raise ValueError(
                f"`{name}` must be a photon count or a vector, but has shape {vector.shape}"
            )
        else:
            counts = np.flatnonzero(vector)
            amplitudes = vector.ravel()[counts]
        if not len(counts):
            factors.append(_nothing(mode))
        elif counts.any() or amplitudes[0] != 1:
            factors.append(Factor((mode,), counts[:, None], amplitudes))
    return tuple(factors)


def _nothing(mode: int) -> Factor:
    return Factor((mode,), np.zeros((1, 1), np.int64), np.zeros(1, complex))
