"""The independent emitters of a model, and the weights with which each one closes."""

import dataclasses
import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import binom, gammaln, xlogy

from .._base import limits, matrices
from .._base.types import Array
from .._fock.basis import Basis
from .._fock.patterns import unique_rows
from .._model.factors import MixedFactor
from .._model.model import Model
from .._permanents.amplitudes import amplitude

# The binomial coefficients of more photons leave the range of a float.
_MOST_EXACT_TRIES = 1000


@dataclasses.dataclass(frozen=True, eq=False)
class Emission:
    """A row of `counts` and an amplitude for each term. Equal sources share one."""

    counts: Array
    amplitudes: Array
    is_coherent: bool = False

    @functools.cached_property
    def most(self) -> Array:
        return self.counts.max(axis=0)

    @functools.cached_property
    def spread(self) -> int:
        """By how many photons its bra and its ket can differ."""
        return int(np.ptp(self.counts.sum(axis=1))) * self.is_coherent


class Emitter(NamedTuple):
    """An `emission` into some `kinds` of photon."""

    kinds: list[int]
    emission: Emission


def emitters_of(model: Model) -> tuple[list[Emitter], Array]:
    """The emitters, and the source of each kind. The model's kinds come before those of `g2`."""
    sources, kinds, emitters = model.sources, model.kinds, []
    brightness = np.ones(len(sources.most)) if sources.brightness is None else sources.brightness
    is_count = np.ones(len(sources.most), bool)
    for ket in sources.kets or ():
        if len(ket.amplitudes) > 1:
            emission = Emission(ket.counts, ket.amplitudes, not isinstance(ket, MixedFactor))
            emitters.append(Emitter(list(ket.modes), emission))
            is_count[list(ket.modes)] = False
    starts = np.searchsorted(kinds.sources, np.arange(len(sources.most) + 1)).tolist()
    counts, owners = kinds.counts.tolist(), kinds.sources.tolist()
    for source in np.flatnonzero(is_count).tolist():
        own = list(range(starts[source], starts[source + 1]))
        chances = (float(chance[source]) for chance in sources.second_photon)
        emission = _of_counts(tuple(counts[k] for k in own), float(brightness[source]), *chances)
        if len(own) > 1:
            emission = _normalised(emission, kinds.gram[own][:, own])
        if emission.counts.shape[1] > len(own):
            own.append(len(owners))
            owners.append(source)
        emitters.append(Emitter(own, emission))
    return emitters, np.array(owners, np.int64)


@functools.lru_cache(maxsize=256)
def _of_counts(
    counts: tuple[int, ...], brightness: float, second: float, no_second: float
) -> Emission:
    """Each photon is emitted with the chance `brightness`, and may then bring a `second` one."""
    choices = [range(count + 1) if brightness < 1 else [count] for count in counts]
    n_terms = math.prod(map(len, choices)) * (sum(counts) + 1 if second else 1)
    limits.require(f"Listing the emissions of {sum(counts)} photons", memory=200 * n_terms)
    terms = np.array(list(itertools.product(*choices)), np.int64)
    chances = _binomials(np.array(counts), terms, brightness, 1 - brightness).prod(axis=1)
    if second:
        term, seconds = np.nonzero(terms.sum(axis=1)[:, None] >= np.arange(sum(counts) + 1))
        chances = chances[term] * _binomials(terms[term].sum(axis=1), seconds, second, no_second)
        terms = np.column_stack([terms[term], seconds])
    return Emission(terms, np.sqrt(chances))


def _binomials(
    tries: Array, passed: Array, passing: Array | float, failing: Array | float
) -> Array:
    if np.max(tries, initial=0) > _MOST_EXACT_TRIES:
        failed = np.maximum(tries - passed, 0)
        logs = gammaln(tries + 1) - gammaln(passed + 1.0) - gammaln(failed + 1)
        logs = logs + xlogy(passed, passing) + xlogy(failed, failing)
        return np.asarray(np.exp(logs.clip(max=700)) * (passed <= tries))
    with np.errstate(under="ignore"):
        return binom(tries, passed) * passing**passed * failing ** np.maximum(tries - passed, 0)


def _normalised(emission: Emission, gram: Array) -> Emission:
    """Partly overlapping photons in one mode make a state whose norm is above 1."""
    terms = emission.counts[:, : len(gram)]
    norms = [amplitude(gram, term, term).run().value().real for term in terms]
    return Emission(emission.counts, emission.amplitudes / np.sqrt(norms))


class End(NamedTuple):
    """An emitter as the table meets it: which of its kinds are lone, and how much each loses."""

    emission: Emission
    is_lone: tuple[bool, ...]
    lost: tuple[float, ...]


class Extent(NamedTuple):
    """The photons that an emitter puts into the table: in all, and at most in each lattice."""

    fewest: int
    most: int
    paired: int
    lone: int


@functools.lru_cache(maxsize=1024)
def extent_of(end: End) -> Extent:
    counts, is_lone = end.emission.counts, np.array(end.is_lone)
    fewest = (counts @ (np.array(end.lost) == 0)).min()
    most = ((counts @ chosen).max() for chosen in (is_lone | True, ~is_lone, is_lone))
    return Extent(int(fewest), *map(int, most))


@functools.lru_cache(maxsize=256)
def parts_of(end: End, tops: tuple[int, int]) -> tuple[Basis, Basis]:
    """The emitter's own masks in the two lattices, which hold up to `tops` photons."""
    is_lone, extent = np.array(end.is_lone), extent_of(end)
    paired, lone = (
        Basis(tuple(end.emission.most[own].tolist()), 0, min(top, most))
        for own, top, most in zip((~is_lone, is_lone), tops, extent[2:], strict=True)
    )
    return paired, lone


@functools.lru_cache(maxsize=16)
def weights_of(end: End, tops: tuple[int, int]) -> Array:
    """[bra, ket, lone]: the weight of having placed these photons, if all the others are lost."""
    (paired, lone), emission, is_lone = parts_of(end, tops), end.emission, np.array(end.is_lone)
    shape = int(paired.size), int(paired.size), int(lone.size)
    size = math.prod(shape) + 4 * len(emission.counts) * shape[0] * shape[2]
    limits.require("The density matrix of a source", "A shorter ket costs less.", memory=16 * size)

    def ways(basis: Basis, own: Array) -> Array:
        """[term, mask]: the ways to lose the term's other photons, times their chance."""
        product = np.ones((len(emission.counts), int(basis.size)))
        for kind, placed in zip(np.flatnonzero(own), basis.patterns().T, strict=True):
            product *= _binomials(
                emission.counts[:, kind, None], placed + 0 * kind, 1, end.lost[kind]
            )
        return product

    if not emission.is_coherent:
        weights, masks = np.zeros(shape, complex), np.arange(shape[0])
        chances = np.abs(emission.amplitudes) ** 2
        weights[masks, masks] = (ways(paired, ~is_lone).T * chances) @ ways(lone, is_lone)
        return weights
    # Terms interfere if they lose the same photons.
    terms, masks, sizes = matrices.entries(ways(paired, ~is_lone))
    losses = unique_rows(emission.counts[terms] - paired.patterns()[masks])[1]
    values = emission.amplitudes[terms] * np.sqrt(sizes)
    kets = matrices.sparse((values, (losses, masks)), shape=(losses.max(initial=0) + 1, shape[0]))
    return np.ascontiguousarray((kets.conj().T @ kets).toarray()[:, :, None], complex)
