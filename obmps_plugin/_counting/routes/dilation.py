"""Probabilities as sums of positive terms, from identical photons in a larger isometry.

Row k becomes one row per internal state, and a click stands for every count above 0. That is cheap
where the Gram matrix has low rank, and accurate where every other route cancels.
"""

import functools
import itertools
import math

import numpy as np

from ..._base.scaled import Scaled
from ..._base.types import Array
from ..._fock.patterns import basis_size, patterns_of
from ..._model.overlaps import factorised
from ..generating import Model
from .identical import Identical

_INT = np.dtype(np.int64)
_MOST_TERMS = 3e6


class Dilation:
    """The sum for the pattern with `counts` at some `detectors`, and nothing at the others."""

    def __init__(self, model: Model, detectors: Array, counts: Array) -> None:
        self._model, self._detectors, self._counts = model, detectors, counts
        self._states = [
            np.ones((1, len(group.counts))) if group.is_identical else factorised(group.gram)
            for group in model.groups
        ]
        rank = sum(map(len, self._states))
        self._widths = (rank * np.bincount(model.owners, minlength=model.n_detectors))[detectors]

    @functools.cached_property
    def _tally(self) -> dict[int, float]:
        """The number of terms, by photons detected."""
        model, widths = self._model, self._widths.tolist()
        if not model.threshold:
            sizes = map(basis_size, widths, self._counts.tolist())
            return {int(self._counts.sum()): math.prod(float(size) for size in sizes)}
        ways = np.ones(1)
        for width in widths:
            each = [0.0, *(min(basis_size(width, m), 1e30) for m in range(1, model.n_photons + 1))]
            ways = np.minimum(np.convolve(ways, each)[: model.n_photons + 1], 1e30)
        return {m: float(size) for m, size in enumerate(ways) if size and m >= model.n_certain}

    @functools.cached_property
    def _photons(self) -> Identical:
        model = self._model
        rows = np.flatnonzero(np.isin(model.owners, self._detectors))
        ranks = np.cumsum([0, *map(len, self._states)])
        kinds = np.cumsum([0, *(len(group.counts) for group in model.groups)])
        columns = np.zeros((len(rows), ranks[-1], kinds[-1]), complex)
        loss = np.zeros((kinds[-1], kinds[-1]), complex)
        for i, (group, states) in enumerate(zip(model.groups, self._states, strict=True)):
            own = slice(kinds[i], kinds[i + 1])
            columns[:, ranks[i] : ranks[i + 1], own] = (
                model.group_columns(group)[rows, None] * states
            )
            # For identical photons the states above drop G's phases, so the loss must too.
            phases = group.gram.conj() if group.is_identical else 1
            loss[own, own] = model.group_loss(group) * phases
        return Identical(columns.reshape(-1, kinds[-1]), loss, model.counts)

    def costs(self, ceiling: float = math.inf) -> tuple[float, float, float]:
        """Time, operations and bytes. The time is infinite if it plainly passes `ceiling`."""
        terms, width = sum(self._tally.values()), int(self._widths.sum())
        if terms > _MOST_TERMS or terms * 20 * (width + 50) > ceiling:
            return math.inf, terms * 2.0 ** min(self._model.n_photons, 900), 8 * terms * width
        time, operations, memory = terms * 20 * (width + 50), 0.0, 0.0
        for total, size in self._tally.items():
            # A typical term: the photons dealt round the rows of their detectors.
            counts = self._counts
            if self._model.threshold and len(counts):
                counts = np.bincount(np.arange(total) % len(counts))
            parts = [
                np.bincount(np.arange(count) % rows, minlength=rows)
                for count, rows in zip(counts, self._widths, strict=True)
            ]
            typical = np.concatenate([np.zeros(0, np.int64), *parts])
            route = self._photons.route(np.tile(typical, (int(min(size, 4)), 1)), total)
            time, operations = time + size * route.time + 3e5, operations + size * route.operations
            memory = max(memory, route.memory)
        return time, operations, memory + 24 * terms * width

    def probability(self) -> Scaled:
        total = Scaled(0j)
        for detected in self._tally:
            mantissas, exponents = self._photons.probabilities(self._terms(detected)).T
            if mantissas.any():
                top = int(exponents[mantissas > 0].max())
                shifts = np.minimum(exponents - top, 0)
                with np.errstate(under="ignore"):
                    total = total.plus(Scaled(float(mantissas @ 2.0**shifts), top))
        return total.times(Scaled(1 / math.prod(group.norm for group in self._model.groups)))

    def _terms(self, detected: int) -> Array:
        counts = self._counts[None]
        if self._model.threshold:
            counts = 1 + patterns_of(len(self._counts), detected - len(self._counts), _INT)
        if (self._widths == 1).all():
            return counts
        blocks = []
        for pattern in counts.tolist():
            bases = list(map(patterns_of, self._widths.tolist(), pattern, itertools.repeat(_INT)))
            index = np.indices([len(basis) for basis in bases]).reshape(len(bases), -1)
            blocks.append(np.hstack([basis[i] for basis, i in zip(bases, index, strict=True)]))
        return np.concatenate(blocks)
