"""The amplitudes of kets below a Fock cutoff, as an array with an axis per mode.

A ket is a polynomial in its source's line, Σ_k U[k, j]·a†_k. A line only raises counts, so what
leaves the array never comes back, and the entries inside are exact. With few modes and a low
cutoff, that is far less than the table of all patterns.
"""

import math

import numpy as np
from scipy.special import gammaln

from ..._base import matrices, speeds
from ..._base.chunks import checkpoint
from ..._base.routes import Cost
from ..._base.types import Array
from ..definition import Definition

_MOST_ENTRIES, _MOST_MODES, _MOST_PHOTONS = 4e6, 22, 150
# Rounding errors may grow by this factor of the norm, as bunched photons cancel.
_MOST_GROWTH = 1e4


def cost(definition: Definition, cutoff_dim: int) -> Cost | None:
    """That of `table`, or None where it does not apply."""
    n_modes, factors = definition.n_modes, definition.light.factors
    if definition.optics.is_long or definition.light.is_definite or len(definition.herald_counts):
        return None
    if not 0 < n_modes <= _MOST_MODES or (size := cutoff_dim**n_modes) > _MOST_ENTRIES:
        return None
    if definition.light.photon_range[1] > _MOST_PHOTONS or not _growth(definition) <= _MOST_GROWTH:
        return None
    n_lines = sum(int(own.counts[:, 0].max() + own.counts[:, 1:].sum()) for own in factors)
    operations = float(n_lines * n_modes * size)
    return Cost(2 * operations * speeds.ARRAY_ENTRY, operations, size * (100.0 + 10 * n_modes))


def _growth(definition: Definition) -> float:
    """A term's lines multiply an error by at most √(n!/Π s!), if the matrix has no gain."""
    gain = np.linalg.norm(matrices.dense(definition.matrix)[:, definition.light.most > 0], 2)
    weights = np.ones(1)
    for own in definition.light.factors:
        shares = own.chances / own.chances.sum() * np.exp(-gammaln(own.counts + 1).sum(axis=1))
        weights = np.convolve(weights, np.bincount(own.totals, shares))
    is_tame = 0.5 < gain < 1.001 and all(
        0.5 < own.chances.sum() < 2 for own in definition.light.factors
    )
    return (
        math.sqrt(weights @ np.exp(gammaln(np.arange(len(weights)) + 1))) if is_tame else math.inf
    )


def table(definition: Definition, cutoff_dim: int) -> tuple[Array, Array]:
    """(patterns, amplitudes) for every pattern below `cutoff_dim` whose amplitude is not 0."""
    matrix, state = (
        matrices.dense(definition.matrix),
        np.zeros(cutoff_dim**definition.n_modes, complex),
    )
    state[0] = 1
    for modes, counts, amplitudes in definition.light.factors:
        state = _times_ket(state, matrix[:, modes], counts, amplitudes, cutoff_dim)
    places = np.flatnonzero(state)
    patterns = np.unravel_index(places, (cutoff_dim,) * definition.n_modes)
    return np.column_stack(patterns), state[places]


def _times_ket(state: Array, lines: Array, counts: Array, amplitudes: Array, dim: int) -> Array:
    """Horner's rule in the first of a ket's `lines`, and so on for the others."""
    if not lines.shape[1]:
        return state * amplitudes[0]
    result = None
    for count in range(int(counts[:, 0].max()), -1, -1):
        if result is not None:
            result = _raised(result, lines[:, 0] / math.sqrt(count + 1), dim)
        if (own := counts[:, 0] == count).any():
            term = _times_ket(state, lines[:, 1:], counts[own, 1:], amplitudes[own], dim)
            result = term if result is None else result + term
    assert result is not None
    return result


def _raised(state: Array, line: Array, dim: int) -> Array:
    checkpoint()
    result, roots = np.zeros_like(state), np.sqrt(np.arange(1, dim))[:, None]
    for mode in np.flatnonzero(line).tolist():
        shape = dim**mode, dim, -1
        result.reshape(shape)[:, 1:] += line[mode] * roots * state.reshape(shape)[:, :-1]
    return result
