"""A density MPO as an MPS whose sites have two counts, one in the ket and one in the bra.

A bond's *label* is the ket's photons to its left less the bra's. Loss and photon counts leave no
coherence between photon numbers, so the labels are sectors, as in a pure state. A site's two
labels then give ket - bra, and its physical index is the smaller of the two. Kets have no such
sectors, which we write as the modulus 1. The index then lists all pairs, by their larger one.
"""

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
        return np.asarray(
            (self.tensor * (weights.take(ket, mode="clip") * (ket == bra))).sum(axis=1)
        )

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
            found += [Line(i, j, sum(added), coefficient)] * bool(coefficient)
    return found


def behind_a_source(
    sites: list[OperatorSite], columns: Array, kets: Array, bras: Array, weights: Array
) -> list[OperatorSite]:
    """The raw sites of Σ weights[ket, bra]·(the photons `kets`)†·ρ·(the photons `bras`).

    `kets` and `bras` list masks of the input modes whose `columns` these are, the empty one first.
    For one photon on both sides, that is the MPO of bond 4.
    """
    charges = (kets.sum(axis=1)[:, None] - bras.sum(axis=1)).ravel()
    raw, (left, order) = [], sites[0].left.unsorted()
    rows = order[None]
    for index, (site, row) in enumerate(zip(sites, columns, strict=True)):
        if is_last := index == len(sites) - 1:
            right, order = site.right.unsorted()
        else:
            labels = (charges[:, None] + site.right.labels).ravel()
            right, order = Sectors.sorting(reduced(labels, site.modulus))
        places, sides = order.argsort().reshape(-1, site.right.size), site.sides
        terms: dict[tuple[int, int], list[tuple[int, int, complex]]] = {}
        for ket, bra in itertools.product(lines(kets, row), lines(bras, row)):
            before, after = (i * len(bras) + j for i, j in zip(ket[:2], bra[:2], strict=True))
            factor = ket.coefficient * bra.coefficient.conjugate()
            factor *= weights[ket.after, bra.after] if is_last else 1
            if factor and before < len(rows):
                own = terms.setdefault((ket.photons, bra.photons), [])
                own.append((before, 0 if is_last else after, factor))
        blocks: dict[tuple[int, int], list[Array]] = {}
        for (in_ket, in_bra), own in terms.items():
            tensor = site.with_more(in_ket, in_bra, sides)
            for before, after, factor in own:
                blocks.setdefault((before, after), []).append(tensor * factor)
        depth = max((part.shape[1] for parts in blocks.values() for part in parts), default=1)
        whole = np.zeros((len(rows), site.left.size, depth, len(places), site.right.size), complex)
        for (before, after), parts in blocks.items():
            for part in parts:
                whole[before, :, : part.shape[1], after] += part
        whole = whole.reshape(left.size, depth, right.size)[rows.ravel().argsort()].take(
            order, axis=2
        )
        offset = site.offset + is_last * int(charges[np.abs(weights).argmax()]) * (not site.modulus)
        raw.append(OperatorSite(left, whole, right, offset, site.modulus))
        left, rows = right, places
    return raw
