"""How alike the photons are: the overlaps G[i, j] = ⟨φ_i|φ_j⟩ of their internal states.

Photons of one source in one internal state are a *kind*. There are two forms of G with the same
methods: one number for all pairs of sources, which needs no matrix, and a Gram matrix.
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
class EqualOverlaps:
    """`size` kinds, one per source, of which any two have the Hong-Ou-Mandel visibility x.

    Each photon is in a common state with the chance √x, and else in a private one. Summed over
    those choices, that is an overlap of √x between sources and of 1 within a source, because a
    private photon adds only to the diagonal of G.
    """

    size: int
    visibility: float

    @property
    def common(self) -> float:
        return math.sqrt(self.visibility)

    @property
    def private(self) -> float:
        """1 - √x, in a form that keeps its digits near x = 1."""
        return (1 - self.visibility) / (1 + self.common)

    @property
    def is_identical(self) -> bool:
        return self.size == 1 or self.private < EXACT_OVERLAP

    @property
    def shared_overlap(self) -> float | None:
        """The overlap of any two kinds, if that is one real number."""
        return 1.0 if self.is_identical else self.common

    @functools.cached_property
    def gram(self) -> Array:
        gram = np.full((self.size, self.size), self.common, complex)
        np.fill_diagonal(gram, 1)
        return gram

    def unlikeness(self) -> Array:
        """1 - |G|², with all its digits."""
        return (1 - self.visibility) * (1 - np.eye(self.size))

    def part(self, kinds: Array) -> "EqualOverlaps":
        return EqualOverlaps(len(kinds), self.visibility)

    def of_sources(self, sources: Array, counts: Array) -> "EqualOverlaps":
        """The overlaps of some of the sources, which hold `counts` photons."""
        return self.part(sources)

    def kinds(self, counts: Array) -> tuple[Array, Array, "EqualOverlaps"]:
        """The source of each kind, its photons, and the kinds' overlaps."""
        return np.arange(self.size), counts, self

    def linked(self) -> list[Array]:
        """The sets of kinds that overlap, directly or through others."""
        kinds = np.arange(self.size)
        return [kinds] if self.size and self.visibility else list(kinds[:, None])

    @property
    def rank(self) -> int:
        return 1 if self.is_identical else self.size

    @functools.cached_property
    def states(self) -> Array:
        """φ[α, kind], with as few basis states α as the rank of G.

        This is Cholesky's factor of private·I + common·J. What is left after a row has that form
        again, with a smaller `common`, so nothing is subtracted.
        """
        if self.is_identical:
            return np.ones((1, self.size), complex)
        states, common = np.zeros((self.size, self.size), complex), self.common
        for row in range(self.size):
            pivot = self.private + common
            states[row, row], states[row, row + 1 :] = math.sqrt(pivot), common / math.sqrt(pivot)
            common *= self.private / pivot
        return states

    def as_mixture(self) -> tuple[float, Array]:
        """G = λ·I + φ†φ: the chance λ that a photon is in a private state, and the other states."""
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

    def as_mixture(self) -> tuple[float, Array]:
        size = len(self.gram)
        if self.is_identical:
            return 0.0, np.ones((1, size))
        weights, vectors = np.linalg.eigh(self.gram)
        private = max(0.0, float(weights[0]))
        kept = weights - private > 8 * size**2 * EPSILON
        return private, (vectors[:, kept] * np.sqrt(weights[kept] - private)).conj().T[::-1]


Overlaps: TypeAlias = EqualOverlaps | GramOverlaps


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
