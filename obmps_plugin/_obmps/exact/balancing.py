"""The same state, rescaled so that its amplitudes fit a float.

Loss, gain or a rare herald multiplies the state by a power of the photon number. Dividing a column
by its length, or multiplying a herald's row by any number, changes it only by a known factor.
"""

import numpy as np

from ..._base.checks import is_sparse
from ..._base.scaled import Scaled, product_of_powers
from ..._base.types import Array
from ..._model.factors import Factor
from ..definition import Definition

# The gains need only be right to some decades, which far fewer rounds usually reach.
_ROUNDS = 30


def balanced(definition: Definition) -> tuple[Definition, Scaled]:
    """A state with columns of length 1 and likely heralds, and the factor that restores ours."""
    columns, rows, values = definition.nonzeros
    gains = _row_gains(definition)
    values = values * gains[rows]
    lengths = _lengths(definition, np.abs(values))
    values = values / np.where(lengths > 0, lengths, 1)[columns]
    if is_sparse(definition.matrix):
        matrix = type(definition.matrix)((values, (rows, columns)), shape=definition.matrix.shape)
    else:
        matrix = np.zeros(definition.matrix.shape, complex)
        matrix[rows, columns] = values
    scale = Scaled(1.0) / product_of_powers(gains[definition.n_modes :], definition.herald_counts)
    factors = []
    for factor in definition.light.factors:
        weights, taken_out = factor.behind(lengths[list(factor.modes)])
        factors.append(Factor(factor.modes, factor.counts, weights))
        scale = scale * taken_out
    return definition.with_parts(matrix, factors), scale


def _lengths(definition: Definition, sizes: Array) -> Array:
    lengths = np.zeros(definition.matrix.shape[1])
    np.hypot.at(lengths, definition.nonzeros[0], sizes)
    return lengths


def _row_gains(definition: Definition) -> Array:
    """Gains with which distinguishable photons would meet the heralds on average."""
    columns, rows, values = definition.nonzeros
    n_modes, counts = definition.n_modes, definition.herald_counts
    gains = np.concatenate([np.ones(n_modes), np.where(counts > 0, 1.0, 0.0)])
    if not definition.n_heralded:
        return gains
    # Each herald is a group. Group 0 has the visible rows, which share their photons in any way.
    groups = np.maximum(rows - n_modes + 1, 0)
    n_visible = max(definition.light.photon_range[1] - definition.n_heralded, 0.5)
    wanted = np.array([n_visible, *counts])
    for _ in range(_ROUNDS):
        sizes = np.abs(values) * gains[rows]
        shares = (sizes / _lengths(definition, sizes).clip(1e-300)[columns]) ** 2
        found = np.bincount(groups, shares * definition.light.most[columns], len(wanted))
        steps = np.where(found > 0, np.sqrt(wanted / found.clip(1e-20)), 1.0)
        stepped = (gains[n_modes:] * steps[1:] / steps[0]).clip(1e-50, 1e50)
        gains[n_modes:] = np.where(counts > 0, stepped, 0.0)
    return gains
