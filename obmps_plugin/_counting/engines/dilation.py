"""Probabilities as sums of squares, from identical photons in the larger isometry.

Row k becomes one row per internal state, and a click stands for every count above 0. Each pattern
of those rows that the detectors would read as the wanted one is a *term*. That is cheap where the
Gram matrix has low rank, and accurate where every other route cancels.
"""

import functools
import itertools
import math

import numpy as np

from ..._base import limits, speeds
from ..._base.routes import Cost, Route, exact
from ..._base.scaled import Scaled
from ..._base.types import Array
from ..._fock.basis import Basis
from ..._fock.patterns import basis_size, count_dtype, patterns_of
from ..._model.isometry import with_internal_states
from ..._obmps.merge import all_amplitudes
from ..generating import Gamma
from .identical import Identical

_INT = np.dtype(np.int64)
_MOST_TERMS = 3e6
# Counting the terms of clicks takes the square of the photons for each click.
_MOST_COUNTING = 1e9
# At most this many numbers of detected photons are priced. Others count as the next higher one.
_MOST_PRICED = 8


class Dilation:
    """The sum for the pattern with `counts` at some `detectors`, and nothing at the others."""

    def __init__(self, gamma: Gamma, detectors: Array, counts: Array) -> None:
        self._gamma, self._detectors, self._counts = gamma, detectors, counts
        self._rank = sum(group.overlaps.rank for group in gamma.groups)
        rows = np.bincount(gamma.owners, minlength=gamma.n_detectors)
        #: The rows of the larger isometry behind each detector.
        self._widths = self._rank * rows[detectors]

    @functools.cached_property
    def _n_terms(self) -> dict[int, float]:
        """The number of terms, by photons detected."""
        gamma, widths = self._gamma, self._widths.tolist()
        if not gamma.threshold:
            sizes = map(basis_size, widths, self._counts.tolist())
            return {int(self._counts.sum()): math.prod(float(size) for size in sizes)}
        if len(widths) * gamma.n_photons**2 > _MOST_COUNTING and len(widths) > 1:
            return {gamma.n_photons: math.inf}
        ways = np.ones(1)
        for width in widths:
            each = [0.0, *(min(basis_size(width, m), 1e30) for m in range(1, gamma.n_photons + 1))]
            ways = np.minimum(np.convolve(ways, each)[: gamma.n_photons + 1], 1e30)
        return {m: float(size) for m, size in enumerate(ways) if size and m >= gamma.n_certain}

    @functools.cached_property
    def _photons(self) -> Identical:
        """A column for each kind. Groups have no internal state, and so no loss, in common."""
        from scipy.linalg import block_diag

        gamma = self._gamma
        rows = gamma.rows(self._detectors)[0].take(gamma.sources, axis=1) * np.sqrt(gamma.presence)
        states = block_diag(*(group.overlaps.states for group in gamma.groups))
        loss = block_diag(*map(gamma.group_loss, gamma.groups))
        return Identical(with_internal_states(rows, states), loss, gamma.counts)

    @functools.cached_property
    def seconds_to_price(self) -> float:
        """No more than `route` would cost, or than it takes to work that out."""
        if np.log(self._widths).sum() > math.log(_MOST_TERMS):  # Each has a photon in any row.
            return math.inf
        n_priced = min(len(self._n_terms), _MOST_PRICED)
        listing = sum(self._n_terms.values()) * (int(self._widths.sum()) + 50) * speeds.ARRAY_ENTRY
        return max(listing, n_priced * speeds.PERMANENT)

    def route(self) -> Route[Scaled] | None:
        if self.seconds_to_price == math.inf or sum(self._n_terms.values()) > _MOST_TERMS:
            return None
        return exact("dilation", self._cost(), self._probability)

    def _cost(self) -> Cost:
        n_terms, width = sum(self._n_terms.values()), int(self._widths.sum())
        n_kinds, totals = len(self._gamma.counts), list(self._n_terms)
        arrays = 24 * n_terms * width + 48 * n_kinds * (n_kinds + width)
        cost = Cost((n_terms * (width + 50) + arrays / 16) * speeds.ARRAY_ENTRY)
        if totals and cost.beside(memory=arrays).fits():
            for alike in np.array_split(totals, min(len(totals), _MOST_PRICED)):
                size, total = sum(map(self._n_terms.__getitem__, alike)), int(alike[-1])
                typical = np.tile(self._typical_term(total), (int(min(size, 4)), 1))
                each = self._photons.probabilities(typical, total).cost.repeated(1 / len(typical))
                cost = cost.then(each.repeated(size).beside(seconds=10 * speeds.CALL * len(alike)))
        return cost.beside(memory=arrays)

    def _typical_term(self, total: int) -> Array:
        """The photons dealt round the detectors, and round the rows of each."""
        counts = self._counts
        if self._gamma.threshold and len(counts):
            counts = np.bincount(np.arange(total) % len(counts))
        parts = [
            np.bincount(np.arange(count) % rows, minlength=rows)
            for count, rows in zip(counts, self._widths, strict=True)
        ]
        return np.concatenate([np.zeros(0, np.int64), *parts])

    def all_photons_seen(self, basis: Basis) -> Route[Array]:
        """The probabilities of a `basis` whose patterns hold every photon, all at once."""
        n, width = self._gamma.n_photons, int(self._widths.sum())
        size = limits.as_float(basis_size(width, n))
        adding_up = Cost(size * width * speeds.ARRAY_ENTRY * 4, 0, size * (40 + 3 * width))

        def compute() -> Array:
            squares = (
                np.abs(all_amplitudes.all_amplitudes(self._photons.columns, self._gamma.counts))
                ** 2
            )
            terms = patterns_of(width, n, count_dtype(n))
            patterns = np.add.reduceat(
                terms, np.cumsum(self._widths) - self._widths, axis=1, dtype=terms.dtype
            )
            places = basis.ranks(patterns, np.full(len(patterns), n))
            return np.bincount(places, squares, int(basis.size)) / math.prod(self._gamma.norms)

        cost = all_amplitudes.cost(width, n, np.zeros(0, np.int64)).then(adding_up)
        return exact("dilation", cost, compute)

    def _probability(self) -> Scaled:
        total = Scaled(0j)
        for detected in self._n_terms:
            job = self._photons.probabilities(self._terms(detected), detected)
            job.batch = None  # The terms make one probability, and share one warning.
            mantissas, exponents = job.run().T
            if mantissas.any():
                top = int(exponents[mantissas > 0].max())
                with np.errstate(under="ignore"):
                    total += Scaled(float(mantissas @ 2.0 ** np.minimum(exponents - top, 0)), top)
        return total / math.prod(self._gamma.norms)

    def _terms(self, detected: int) -> Array:
        counts = self._counts[None]
        if self._gamma.threshold:
            counts = 1 + patterns_of(len(self._counts), detected - len(self._counts), _INT)
        if (self._widths == 1).all():
            return counts
        blocks = []
        for pattern in counts.tolist():
            bases = list(map(patterns_of, self._widths.tolist(), pattern, itertools.repeat(_INT)))
            index = np.indices([len(basis) for basis in bases]).reshape(len(bases), -1)
            blocks.append(np.hstack([basis[i] for basis, i in zip(bases, index, strict=True)]))
        return np.concatenate(blocks)
