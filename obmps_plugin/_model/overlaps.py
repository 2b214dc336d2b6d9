"""How alike the photons are: the overlaps G[i, j] = ⟨φ_i|φ_j⟩ of their internal states.

Photons of one source in one internal state are a *kind*. There are two forms of G with the same
methods: one number for each source, which needs no matrix, and a Gram matrix.
"""

import dataclasses
import decimal
import functools
import math
from typing import TypeAlias

import numpy as np

from .._base.accuracy import EPSILON, EXACT_OVERLAP, FLOOR
from .._base.matrices import connected
from .._base.types import Array
from .isometry import fewest_rows

# No route sums over the internal states of more kinds, so theirs need no extra digits.
_MOST_CAREFUL_KINDS = 32


@dataclasses.dataclass(frozen=True, eq=False)
class Visibilities:
    """A kind per source. Two of one `visibility` x have that Hong-Ou-Mandel visibility.

    Each photon is in a common state with the chance √x, and else in a private one. Summed over
    those choices, that is an overlap of (x_i·x_j)**¼ between sources and of 1 within a source,
    because a private photon adds only to the diagonal of G.
    """

    visibility: Array

    @classmethod
    def equal(cls, size: int, visibility: float = 1.0) -> "Visibilities":
        return cls(np.full(size, float(visibility)))

    @property
    def size(self) -> int:
        return len(self.visibility)

    @functools.cached_property
    def common(self) -> Array:
        return np.sqrt(self.visibility)

    @property
    def private(self) -> Array:
        """1 - √x, in a form that keeps its digits near x = 1."""
        return (1 - self.visibility) / (1 + self.common)

    @functools.cached_property
    def is_identical(self) -> bool:
        return self.size <= 1 or min(self.visibility.tolist()) > 1 - 2 * EXACT_OVERLAP

    @property
    def shared_overlap(self) -> float | None:
        """The overlap of any two kinds, if that is one real number."""
        if self.is_identical:
            return 1.0
        return None if np.ptp(self.visibility) else float(self.common[0])

    def between(self, first: Array, second: Array) -> Array:
        """``gram[first, second]``, without forming the rest."""
        return np.where(first == second, 1 + 0j, np.sqrt(self.common[first] * self.common[second]))

    @functools.cached_property
    def gram(self) -> Array:
        kinds = np.arange(self.size)
        return self.between(kinds[:, None], kinds)

    def unlikeness(self) -> Array:
        """1 - |G|², with all its digits."""
        private = self.private
        return (private[:, None] + self.common[:, None] * private) * (1 - np.eye(self.size))

    def part(self, kinds: Array) -> "Visibilities":
        return Visibilities(self.visibility[kinds])

    def of_sources(self, sources: Array, counts: Array) -> "Visibilities":
        """The overlaps of some of the sources, which hold `counts` photons."""
        return self.part(sources)

    def kinds(self, counts: Array) -> tuple[Array, Array, "Visibilities"]:
        """The source of each kind, its photons, and the kinds' overlaps."""
        return np.arange(self.size), counts, self

    def for_photons(self, counts: Array) -> "Visibilities":
        """From the overlaps of kinds, those of an input with `counts` photons of each."""
        return self.part(np.flatnonzero(counts))

    def linked(self) -> list[Array]:
        """Sets of kinds, of which none overlaps with another."""
        kinds = np.arange(self.size)
        return [kinds] if np.count_nonzero(self.visibility) > 1 else list(kinds[:, None])

    @property
    def rank(self) -> int:
        return 1 if self.is_identical else self.size

    @functools.cached_property
    def states(self) -> Array:
        """φ[α, kind], with as few basis states α as the rank of G.

        This is Cholesky's factor of diag(private) + share·c·cᵀ, with c = √common. What is left
        after a row has that form again, with a smaller `share`, so nothing is subtracted.
        """
        if self.is_identical:
            return np.ones((1, self.size), complex)
        states, share, c = np.zeros((self.size,) * 2, complex), 1.0, np.sqrt(self.common)
        for row, private in enumerate(self.private.tolist()):
            if pivot := private + share * self.common[row]:
                states[row, row] = math.sqrt(pivot)
                states[row, row + 1 :] = share * c[row] * c[row + 1 :] / math.sqrt(pivot)
                share *= private / pivot
        return states

    def as_mixture(self) -> tuple[float | Array, Array]:
        """The chance that each photon is in a private state, and its state otherwise."""
        return 0.0 if self.is_identical else self.private, np.ones((1, self.size))


@dataclasses.dataclass(frozen=True, eq=False)
class GramOverlaps:
    """Any overlaps: of the photons in order of input mode, or of the kinds that `kinds` finds."""

    gram: Array

    @functools.cached_property
    def is_identical(self) -> bool:
        return bool((np.abs(self.gram) > 1 - EXACT_OVERLAP).all())

    @property
    def shared_overlap(self) -> float | None:
        if self.is_identical:
            return 1.0
        overlaps = self.gram[~np.eye(len(self.gram), dtype=bool)]
        return float(overlaps[0].real) if (overlaps == abs(overlaps[0])).all() else None

    def between(self, first: Array, second: Array) -> Array:
        return self.gram[first, second]

    def for_photons(self, counts: Array) -> "GramOverlaps":
        return self.part(np.arange(len(counts)).repeat(counts))

    def unlikeness(self) -> Array:
        return (1 - np.abs(self.gram)) * (1 + np.abs(self.gram))

    def part(self, kinds: Array) -> "GramOverlaps":
        return GramOverlaps(self.gram[kinds][:, kinds])

    def of_sources(self, sources: Array, counts: Array) -> "GramOverlaps":
        return self.part(np.flatnonzero(np.isin(np.arange(len(counts)), sources).repeat(counts)))

    def kinds(self, counts: Array) -> tuple[Array, Array, "GramOverlaps"]:
        """Photons of one source whose states differ by a phase at most are one kind."""
        sources, gram = np.repeat(np.arange(len(counts)), counts), self.gram
        alike = (sources[:, None] == sources) & (np.abs(gram) > 1 - EXACT_OVERLAP)
        sizes = np.ones_like(sources)
        if np.count_nonzero(alike) > len(sources):
            members = connected(alike)
            firsts = np.array([photons[0] for photons in members], np.int64)
            sources, gram = sources[firsts], gram[firsts][:, firsts]
            sizes = np.array([len(photons) for photons in members], np.int64)
        return sources, sizes, GramOverlaps(np.where(np.abs(gram) < EXACT_OVERLAP, 0, gram))

    def linked(self) -> list[Array]:
        if len(self.gram) and self.gram.all():
            return [np.arange(len(self.gram))]
        return connected(self.gram != 0)

    @property
    def rank(self) -> int:
        return len(self.states)

    @functools.cached_property
    def states(self) -> Array:
        if self.is_identical:
            return self.gram[:1]
        states = fewest_rows(self.gram)
        nearly_parallel = np.abs(states).max(axis=1).min() ** 2 < FLOOR
        if nearly_parallel and len(self.gram) <= _MOST_CAREFUL_KINDS:
            return _in_more_digits(self.gram, rank=len(states))
        return states

    def as_mixture(self) -> tuple[float | Array, Array]:
        size = len(self.gram)
        if self.is_identical:
            return 0.0, np.ones((1, size))
        weights, vectors = np.linalg.eigh(self.gram)
        private = max(0.0, float(weights[0]))
        kept = weights - private > 8 * size**2 * EPSILON
        return private, (vectors[:, kept] * np.sqrt(weights[kept] - private)).conj().T[::-1]


Overlaps: TypeAlias = Visibilities | GramOverlaps


def with_visibilities(visibility: Array, owners: Array | None, gram_rows: Array) -> Overlaps:
    """Those of sources with a `visibility` each, but of 1 between those of the same owner."""
    overlaps = Visibilities(visibility)
    if owners is None or overlaps.is_identical:
        return overlaps
    gram = np.where(owners[:, None] == owners, 1, overlaps.gram)
    return GramOverlaps(gram).for_photons(gram_rows)


def _in_more_digits(gram: Array, rank: int) -> Array:
    """Cholesky's rows again, in 40 digits. Near |G| = 1 a float would lose those of 1 - |G|²."""
    rows, exact = [], np.vectorize(decimal.Decimal, otypes=[object])
    with decimal.localcontext(decimal.Context(prec=40)):
        real, imag = exact(gram.real), exact(gram.imag)
        for _ in range(rank):
            pivot = int(real.diagonal().argmax())
            if real[pivot, pivot] <= 0:
                break
            root = real[pivot, pivot].sqrt()
            a, b = real[pivot] / root, imag[pivot] / root
            rows.append(a.astype(float) + 1j * b.astype(float))
            real = real - np.outer(a, a) - np.outer(b, b)
            imag = imag - np.outer(a, b) + np.outer(b, a)
    return np.array(rows)
