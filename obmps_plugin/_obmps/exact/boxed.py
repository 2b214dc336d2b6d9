"""The amplitudes of kets below a Fock cutoff, as an array with an axis per mode.

With few modes and a low cutoff, that is far less than the table of all patterns.
"""

import math

import numpy as np
from scipy.special import gammaln

from ..._base import matrices, speeds
from ..._base.routes import Cost
from ..._base.types import Array
from ..definition import Definition
from ..horner import times_ket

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
    # Horner's rule shares the photons of a ket's first source among all its terms.
    n_photons = sum(int(counts[:, 0].max() + counts[:, 1:].sum()) for _, counts, _ in factors)
    operations = float(n_photons * n_modes * size)
    return Cost(2 * operations * speeds.ARRAY_ENTRY, operations, size * (100.0 + 10 * n_modes))


def _growth(definition: Definition) -> float:
    """A term's photons multiply an error by at most √(n!/Π s!), against a norm of about 1."""
    gain = np.linalg.norm(matrices.dense(definition.matrix)[:, definition.sources], 2)
    if not 0.5 < gain < 1.001:
        return math.inf
    weights = np.ones(1)  # For each n, the mean of 1/Π s!.
    for factor in definition.light.factors:
        if not 0.5 < (weight := factor.chances.sum()) < 2:
            return math.inf
        shares = factor.chances / weight * np.exp(-gammaln(factor.counts + 1).sum(axis=1))
        weights = np.convolve(weights, np.bincount(factor.totals, shares))
    return math.sqrt(weights @ np.exp(gammaln(np.arange(len(weights)) + 1)))


def table(definition: Definition, cutoff_dim: int) -> tuple[Array, Array]:
    """(patterns, amplitudes) for every pattern below `cutoff_dim` whose amplitude is not 0."""
    matrix, box = (
        matrices.dense(definition.matrix),
        np.zeros((cutoff_dim,) * definition.n_modes, complex),
    )
    box.flat[0] = 1
    for modes, counts, amplitudes in definition.light.factors:
        box = times_ket(box, matrix[:, modes], counts, amplitudes)
    return np.argwhere(box), box[box != 0]
