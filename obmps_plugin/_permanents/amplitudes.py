"""Amplitudes ⟨pattern|U|photons⟩, one at a time and in batches."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base import limits
from .._base.chunks import CHUNK_OPERATIONS, run_chunks, spans
from .._base.matrices import dense, submatrix
from .._base.scaled import Scaled, root_factorials
from .._base.types import Array, Matrix
from .._fock.masks import Masks
from .._kernels.batch_merge import pattern_amplitudes
from .._kernels.small_merge import is_tame
from . import planner
from .planner import METHODS

__all__ = ["METHODS", "amplitude", "amplitudes"]

#: Up to this many rows, a merge in any order keeps twelve digits.
MOST_UNORDERED = 24
# With more masks, the table of four merges leaves the cache, and Glynn is faster.
_MOST_BATCH_MASKS = 2**15
#: What planning one permanent costs, in multiply-adds.
PLANNING_OPERATIONS = 2e6


def amplitude(matrix: Matrix, pattern: Array, photons: Array, method: str = "auto") -> Scaled:
    """One amplitude. It is 0 if the photon numbers differ."""
    if pattern.sum() != photons.sum():
        return Scaled(0j)
    value = planner.evaluate(matrix, pattern, photons, method)
    counts = np.concatenate([pattern, photons])
    if counts.max(initial=0) <= 1:
        return value
    return value.over(root_factorials(counts))


def amplitudes(matrix: Matrix, patterns: Array, photons: Array) -> Array:
    """An amplitude per row of `patterns`."""
    n = int(photons.sum())
    out = np.zeros(len(patterns), complex)
    possible = patterns.sum(axis=1) == n
    if not possible.all():
        patterns = patterns[possible]
    if not len(patterns):
        return out
    sources = photons.nonzero()[0]
    matrix, photons = submatrix(matrix, None, sources), photons[sources]
    job = f"A batch of {len(patterns)} amplitudes of {n} photons"
    if n <= MOST_UNORDERED and np.prod(photons + 1) <= _MOST_BATCH_MASKS:
        masks = Masks.below(photons)
        rows = slot_rows(dense(matrix), masks)
        # Entries of size 1 or so cannot overflow, and what underflows on the way stays negligible.
        if np.abs(rows).max(initial=0) < 8 or is_tame(rows, 1e10):
            cost = float(masks.moves.sum()) + 2 * rows.shape[0] + n * n
            limits.require(job, operations=len(patterns) * cost, memory=masks.memory)
            out[possible] = in_batches(_batch, (masks, rows), patterns, 3 * cost, "Amplitudes")
            return out
    # Patterns differ in cost. The least bunched one is usually the dearest.
    dearest = planner.plan(matrix, patterns[np.count_nonzero(patterns, axis=1).argmax()], photons)
    limits.require(job, operations=len(patterns) * dearest.operations, memory=dearest.memory)
    cost = dearest.operations + PLANNING_OPERATIONS
    out[possible] = in_batches(
        _each, (matrix, photons), patterns, cost, "Amplitudes", dearest.memory
    )
    return out


def slot_rows(columns: Array, masks: Masks) -> Array:
    """A column per slot of the lattice, times the √count of the normalised recurrence."""
    entries, counts = masks.slots()
    return columns.take(entries, axis=1) * np.sqrt(counts)


def in_batches(
    function: Callable[[Any, Array], Array],
    shared: Any,
    patterns: Array,
    cost: float,
    label: str,
    memory: float = 0,
) -> Array:
    """Apply ``function(shared, some patterns)`` in chunks, where a pattern takes `cost`."""
    step = CHUNK_OPERATIONS / (cost + 10)
    if step >= len(patterns) or len(patterns) == 1:
        return function(shared, patterns)
    tasks = [patterns[a:b] for a, b in spans(len(patterns), step if step < 4 else step // 4 * 4)]
    return np.concatenate(list(run_chunks(function, shared, tasks, label, memory=memory)))


def _batch(shared: tuple[Masks, Array], patterns: Array) -> Array:
    masks, rows = shared
    return pattern_amplitudes(masks.build(), rows, patterns)


def _each(shared: tuple[Matrix, Array], patterns: Array) -> Array:
    matrix, photons = shared
    return np.array([amplitude(matrix, pattern, photons).value() for pattern in patterns], complex)
