"""How far two numbers may differ and still agree.

An absolute tolerance alone would pass anything once all the values are tiny, as they are for many
photons or heavy loss. So it shrinks with the values.
"""

import numpy as np

from ..._base.types import Array

DEFAULT_ATOL = 1e-10
# Values under this size are judged as if they had been scaled up to it.
_SMALL = 1e-4
# A value that vanishes by interference counts as this share of its size without interference.
_VANISHED = 1e-3


def allowance(atol: float, totals: Array, values: Array, scales: Array) -> Array:
    """The error allowed for each value, from the largest value with the same entry in `totals`."""
    sizes = np.maximum(abs(values), _VANISHED * scales)
    sectors = np.unique(totals, return_inverse=True)[1]
    largest = np.zeros(len(sizes))
    np.maximum.at(largest, sectors, np.where(np.isfinite(sizes), sizes, 0))
    # An impossible photon number has no size of its own, and may hold the others' rounding noise.
    size = np.where(largest > 0, largest, largest.max(initial=0))[sectors]
    return np.minimum(atol * np.maximum(size, 1), min(atol / _SMALL, 0.5) * size)


def user_allowance(atol: float, patterns: Array, values: Array, scales: Array) -> Array:
    """A loose `atol` means rounded numbers, which cannot resolve the rare photon numbers."""
    totals = patterns.sum(axis=1) if atol <= DEFAULT_ATOL else np.zeros(len(patterns))
    return allowance(atol, totals, values, scales)


def distance(first: Array, second: Array) -> Array:
    """|first − second|, and infinity where either is not finite."""
    with np.errstate(invalid="ignore", over="ignore"):
        gaps = abs(first - second)
    return np.where(np.isfinite(gaps), gaps, np.inf)
