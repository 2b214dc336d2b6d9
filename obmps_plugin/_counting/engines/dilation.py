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
from ..._base.routes import IMPOSSIBLE, Cost, Route, exact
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

    def cost(self, ceiling: float = math.inf) -> Cost:
        """It is not worked out, and is infinite, if it plainly passes `ceiling` seconds."""
        n_terms, width = sum(self._n_terms.values()), int(self._widths.sum())
        listing = n_terms * (width + 50) * speeds.ARRAY_ENTRY
        if n_terms > _MOST_TERMS or listing > ceiling:
            return IMPOSSIBLE
        n_kinds = len(self._gamma.counts)
        arrays = 24 * n_terms * width + 48 * n_kinds * (n_kinds + width)
        cost = Cost(listing + arrays / 16 * speeds.ARRAY_ENTRY)
        if not cost.beside(memory=arrays).fits():
            return cost.beside(memory=arrays)
        for total, size in self._n_terms.items():
            if cost.seconds > ceiling:
                return IMPOSSIBLE
            typical = np.tile(self._typical_term(total), (int(min(size, 4)), 1))
            job = self._photons.probabilities(typical, total)
            cost = cost.then(
                job.cost.repeated(size / len(typical)).beside(seconds=10 * speeds.CALL)
            )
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

    def probability(self) -> Scaled:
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
