"""A ket as a polynomial in its sources' creation operators, applied by Horner's rule.

Behind the optics, the source j creates a photon with b†_j = Σ_k U[k, j]·a†_k (Eq. (2)). The ket
Σ_c ψ_c |c⟩ is then the operator::

    Σ_c ψ_c (b†)^c / √(c!)  =  ψ_0 + b†/√1 · (ψ_1 + b†/√2 · (ψ_2 + ...)),

which takes one b† for each count. It acts on a *table* of amplitudes, with an axis for the count of
each mode. A b† only raises counts, so what leaves the table never comes back: the rest is exact.
"""

import math

import numpy as np

from .._base.chunks import checkpoint
from .._base.types import Array


def times_ket(table: Array, columns: Array, counts: Array, amplitudes: Array) -> Array:
    """A new table: the ket with a row of `counts` for each of its `amplitudes`, applied to `table`.

    `columns` has a row for each axis of the table, and a column for each source of the ket. With
    several sources, each ψ_c of the first is a ket of the others.
    """
    if not columns.shape[1]:
        return np.asarray(table * amplitudes[0])
    inner, firsts = None, counts[:, 0]
    for count in range(int(firsts.max()), -1, -1):
        checkpoint()
        if (terms := firsts == count).any():
            outer = times_ket(table, columns[:, 1:], counts[terms, 1:], amplitudes[terms])
        else:
            outer = np.zeros(table.shape, complex)
        if inner is not None:
            _add_photon(outer, inner, columns[:, 0] / math.sqrt(count + 1))
        inner = outer
    assert inner is not None
    return inner


def _add_photon(target: Array, table: Array, column: Array) -> None:
    """Add Σ_k column[k]·a†_k of `table` to `target`."""
    for axis in np.flatnonzero(column).tolist():
        weights = column[axis] * np.sqrt(np.arange(1, table.shape[axis]))
        target.swapaxes(axis, -1)[..., 1:] += weights * table.swapaxes(axis, -1)[..., :-1]
