"""A density MPO as an MPS whose sites have two counts, one in the ket and one in the bra.

A bond's *label* is the ket's photons to its left less the bra's. Loss and photon counts leave no
coherence between photon numbers, so the labels are sectors, as in a pure state. A site's two
labels then give ket - bra, and its physical index is the smaller of the two. Kets have no such
sectors, which we write as the modulus 1. The index then lists all pairs, by their larger one.
"""

import collections
import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import poch

from .._base.types import Array
from .._obmps.truncated.sites import PLAIN, Sectors, Site, reduced


class OperatorSite(Site):
    """Its `counts` are the larger of the two, which is what a Fock cutoff limits."""

    @classmethod
    def of_vacuum(cls, modulus: int) -> "OperatorSite":
        return cls(PLAIN, np.ones((1, 1, 1), complex), PLAIN, 0, modulus)

    @property
    def sides(self) -> tuple[Array, Array]:
        """The counts of the ket and of the bra, which broadcast against the tensor."""
        index = np.arange(self.tensor.shape[1])[None, :, None]
        if self.modulus:
            larger = np.sqrt(index + 0.5).astype(np.int64)
            rest = index - larger**2
            return np.where(rest <= larger, larger, rest - larger - 1), np.minimum(rest, larger)
        excess = (self.right.labels + self.offset - self.left.labels[:, None])[:, None]
        return index + np.maximum(excess, 0), index + np.maximum(-excess, 0)

    @property
    def counts(self) -> Array:
        return np.broadcast_to(np.maximum(*self.sides), self.tensor.shape)

    def with_more(self, in_ket: int, in_bra: int, sides: tuple[Array, Array]) -> Array:
        """The tensor of a†**in_ket·ρ·a**in_bra, for labels that differ by that much more."""
        if not (in_ket or in_bra):
            return self.tensor
        (ket, bra), tensor = sides, self.tensor
        for counts, more in ((ket, in_ket), (bra, in_bra)):
            if more:
                tensor = tensor * np.sqrt(poch(np.arange(counts.max() + 1) + 1, more))[counts]
        places = index_of(ket + in_ket, bra + in_bra, self.modulus)
        result = np.zeros((self.left.size, places.max() + 1, self.right.size), complex)
        np.put_along_axis(result, np.broadcast_to(places, tensor.shape), tensor, axis=1)
        return result

    def traced(self, weights: Array) -> Array:
        """The matrix [left, right] of Σ_n weights[n]·⟨n|ρ|n⟩. The last weight holds above it."""
        ket, bra = self.sides
        on_the_diagonal = np.where(ket == bra, weights.take(ket, mode="clip"), 0)
        return np.asarray((self.tensor * on_the_diagonal).sum(axis=1))

    def as_array(self, dimension: int) -> Array:
        """[left, right, ket, bra]."""
        left, _, right = kept = np.nonzero((self.tensor != 0) & (self.counts < dimension))
        ket, bra = (np.broadcast_to(side, self.tensor.shape)[kept] for side in self.sides)
        array = np.zeros((self.left.size, self.right.size, dimension, dimension), complex)
        array[left, right, ket, bra] = self.tensor[kept]
        return array


def index_of(ket: Array, bra: Array, modulus: int) -> Array:
    """The physical index of these two counts."""
    if not modulus:
        return np.asarray(np.minimum(ket, bra))
    return np.where(ket >= bra, ket**2 + bra, bra**2 + bra + 1 + ket)


class Line(NamedTuple):
    """One side of a source's MPO at a site: the photons so far go from `before` to `after`."""

    before: int
    after: int
    photons: int
    coefficient: complex


def lines(masks: Array, row: Array) -> list[Line]:
    """For the `masks` of some input modes, which reach this site with the amplitudes `row`."""
    found = []
    for (i, before), (j, after) in itertools.product(enumerate(masks.tolist()), repeat=2):
        added = [more - fewer for fewer, more in zip(before, after, strict=True)]
        if min(added, default=0) >= 0:
            coefficient = math.prod(
                entry**n * math.sqrt(math.comb(total, n) / math.factorial(n))
                for entry, n, total in zip(row.tolist(), added, after, strict=True)
            )
            if coefficient:
                found.append(Line(i, j, sum(added), coefficient))
    return found


def behind_a_source(
    sites: list[OperatorSite], columns: Array, kets: Array, bras: Array, weights: Array
) -> list[OperatorSite]:
    """The raw sites of Σ weights[ket, bra]·(the photons `kets`)†·ρ·(the photons `bras`).

    `kets` and `bras` list masks of the input modes whose `columns` these are, the empty one first.
    For one photon on both sides, that is the MPO of bond 4.
    """
    # A new bond is (mask of the ket, mask of the bra, old bond), sorted into its sectors.
    charges = (kets.sum(axis=1)[:, None] - bras.sum(axis=1)).ravel()
    raw, (left, left_order) = [], sites[0].left.unsorted()
    n_before = 1  # The first bond has only the pair of empty masks, and the last one closes all.
    for index, (site, row) in enumerate(zip(sites, columns, strict=True)):
        offset, is_last = site.offset, index == len(sites) - 1
        if is_last:
            (right, order), n_after = site.right.unsorted(), 1
            if not site.modulus:
                offset += int(charges[np.abs(weights).argmax()])
        else:
            labels = (charges[:, None] + site.right.labels).ravel()
            (right, order), n_after = Sectors.sorting(reduced(labels, site.modulus)), len(charges)

        # Lines that add the same photons to the ket and to the bra share one tensor.
        steps = collections.defaultdict[tuple[int, int], list[tuple[int, int, complex]]](list)
        for ket, bra in itertools.product(lines(kets, row), lines(bras, row)):
            before, after = ket.before * len(bras) + bra.before, ket.after * len(bras) + bra.after
            factor = ket.coefficient * bra.coefficient.conjugate()
            if is_last:
                after, factor = 0, factor * weights[ket.after, bra.after]
            if factor and before < n_before:
                steps[ket.photons, bra.photons].append((before, after, factor))
        sides = site.sides
        tensors = {photons: site.with_more(*photons, sides) for photons in steps}
        depth = max((tensor.shape[1] for tensor in tensors.values()), default=1)
        whole = np.zeros((n_before, site.left.size, depth, n_after, site.right.size), complex)
        for photons, tensor in tensors.items():
            for before, after, factor in steps[photons]:
                whole[before, :, : tensor.shape[1], after] += tensor * factor
        whole = whole.reshape(left.size, depth, right.size)[left_order].take(order, axis=2)
        raw.append(OperatorSite(left, whole, right, offset, site.modulus))
        left, left_order, n_before = right, order, n_after
    return raw
