"""The independent emitters of a model, and the weights with which each one closes."""

import dataclasses
import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from .._base import limits, matrices
from .._base.types import Array
from .._fock.basis import Basis
from .._fock.binomials import binomials
from .._fock.patterns import unique_rows
from .._model.factors import MixedFactor
from .._model.model import Model
from .._permanents.amplitudes import amplitude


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
        return int(np.ptp(self.counts.sum(axis=1))) if self.is_coherent else 0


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
        members = list(range(starts[source], starts[source + 1]))  # The kinds of this source.
        photons = tuple(counts[kind] for kind in members)
        second, no_second = (float(chance[source]) for chance in sources.second_photon)
        emission = _of_counts(photons, float(brightness[source]), second, no_second)
        if len(members) > 1:
            emission = _normalised(emission, kinds.gram[members][:, members])
        if second:  # The second photons are a kind of their own.
            members.append(len(owners))
            owners.append(source)
        emitters.append(Emitter(members, emission))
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
    chances = binomials(np.array(counts), terms, brightness, 1 - brightness).prod(axis=1)
    if second:
        term, seconds = np.nonzero(terms.sum(axis=1)[:, None] >= np.arange(sum(counts) + 1))
        chances = chances[term] * binomials(terms[term].sum(axis=1), seconds, second, no_second)
        terms = np.column_stack([terms[term], seconds])
    return Emission(terms, np.sqrt(chances))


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
    fewest = counts[:, np.array(end.lost) == 0].sum(axis=1).min()  # Those that cannot be lost.
    paired, lone = counts[:, ~is_lone].sum(axis=1), counts[:, is_lone].sum(axis=1)
    return Extent(int(fewest), int((paired + lone).max()), int(paired.max()), int(lone.max()))


@functools.lru_cache(maxsize=256)
def parts_of(end: End, tops: tuple[int, int]) -> tuple[Basis, Basis]:
    """The emitter's own masks in the two lattices, which hold up to `tops` photons."""
    is_lone, caps, extent = np.array(end.is_lone), end.emission.most, extent_of(end)
    paired_top, lone_top = tops
    return (
        Basis(tuple(caps[~is_lone].tolist()), 0, min(paired_top, extent.paired)),
        Basis(tuple(caps[is_lone].tolist()), 0, min(lone_top, extent.lone)),
    )


@functools.lru_cache(maxsize=16)
def weights_of(end: End, tops: tuple[int, int]) -> Array:
    """[bra, ket, lone]: the weight of having placed these photons, if all the others are lost."""
    (paired, lone), emission, is_lone = parts_of(end, tops), end.emission, np.array(end.is_lone)
    shape = int(paired.size), int(paired.size), int(lone.size)
    size = math.prod(shape) + 4 * len(emission.counts) * shape[0] * shape[2]
    limits.require("The density matrix of a source", "A shorter ket costs less.", memory=16 * size)

    def ways(basis: Basis, chosen: Array) -> Array:
        """[term, mask]: the ways to lose the term's other photons, times their chance."""
        product = np.ones((len(emission.counts), int(basis.size)))
        for kind, placed in zip(np.flatnonzero(chosen), basis.patterns().T, strict=True):
            emitted = emission.counts[:, kind, None]
            product *= binomials(emitted, placed.astype(np.int64), 1, end.lost[kind])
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
