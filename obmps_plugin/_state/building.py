"""Definitions of states: from a user's input, after an interferometer, and after a herald."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._base import checks, limits
from .._base.matrices import dense
from .._base.types import Array, Matrix
from .._networks.definition import Definition, Factor, fock_factors


def unheralded(matrix: Matrix, factors: Sequence[Factor]) -> Definition:
    return Definition(matrix, np.zeros(0, np.int64), factors, np.arange(matrix.shape[0]))


def superposition_factors(terms: Any, n_inputs: int) -> tuple[Factor, ...]:
    """Modes that hold the same count in every term become factors of their own."""
    if not isinstance(terms, Mapping):
        raise TypeError(
            "`terms` must map photons to amplitudes, as in {(2, 0): 0.6, (0, 2): 0.8}, "
            f"not {type(terms).__name__}"
        )
    if not terms or not n_inputs:
        raise ValueError("`terms` must hold at least one term, of at least one input mode")
    counts = np.array([checks.counts(key, "terms", n_inputs, "input modes") for key in terms])
    amplitudes = checks.numbers_array(list(terms.values()), "terms").astype(complex)
    if amplitudes.ndim != 1:
        raise ValueError("`terms` must give one amplitude for each input")
    counts, term = np.unique(counts, axis=0, return_inverse=True)
    summed = np.zeros(len(counts), complex)
    np.add.at(summed, term.ravel(), amplitudes)
    if not summed.any():
        return (_nothing(0),)
    counts, amplitudes = counts[summed != 0], summed[summed != 0]
    varies = (counts != counts[0]).any(axis=0)
    varies[0] |= not varies.any()  # A lone term still needs a factor to carry its amplitude.
    modes = tuple(np.flatnonzero(varies).tolist())
    return (Factor(modes, counts[:, varies], amplitudes), *fock_factors(counts[0] * ~varies))


def ket_factors(kets: Any, n_inputs: int) -> tuple[Factor, ...]:
    if isinstance(kets, str | bytes | Mapping | set) or not np.iterable(kets):
        raise TypeError(
            "`kets` must list a photon count or a vector for each input mode, "
            f"not {type(kets).__name__}"
        )
    kets = list(kets)
    if len(kets) != n_inputs:
        raise ValueError(f"`kets` has {len(kets)} entries, but `matrix` has {n_inputs} input modes")
    factors = []
    for mode, ket in enumerate(kets):
        name = f"kets[{mode}]"
        vector = checks.numbers_array(ket, name).astype(complex)
        if vector.ndim == 0:
            counts, amplitudes = checks.whole_numbers(ket, name).reshape(1), np.ones(1, complex)
        elif vector.size == 0 or vector.shape[1:] not in ((), (1,)):  # quimb's kets are columns.
            raise ValueError(
                f"`{name}` must be a photon count or a vector, but has shape {vector.shape}"
            )
        else:
            counts = np.flatnonzero(vector)
            amplitudes = vector.ravel()[counts]
        if not len(counts):
            factors.append(_nothing(mode))
        elif counts.any() or amplitudes[0] != 1:
            factors.append(Factor((mode,), counts[:, None], amplitudes))
    return tuple(factors)


def _nothing(mode: int) -> Factor:
    return Factor((mode,), np.zeros((1, 1), np.int64), np.zeros(1, complex))


def evolved(definition: Definition, matrix: Matrix) -> Definition:
    """After `matrix` has acted on the visible rows."""
    old, (new, inputs) = definition.n_modes, matrix.shape
    if inputs != old:
        raise ValueError(f"`matrix` has {inputs} input modes, but the state has {old} modes")
    visible, heralded = definition.matrix[:old], definition.matrix[old:]
    if not (checks.is_sparse(matrix) and checks.is_sparse(visible)):
        limits.require("The product of the matrices", memory=32 * new * visible.shape[1])
    with np.errstate(over="ignore", invalid="ignore"):
        product = checks.matrix(matrix @ visible, "matrix @ state.matrix")
    if not heralded.shape[0]:
        return unheralded(product, definition.factors)
    if checks.is_sparse(product):
        from scipy.sparse import vstack

        product = vstack([product, heralded], format="csr")
    else:
        product = np.vstack([product, dense(heralded)])
    # Each herald keeps its place among the visible modes, in proportion if their number changes.
    hidden = definition.order >= old
    places = np.cumsum(~hidden)[hidden] * new // max(old, 1)
    order = np.insert(np.arange(new), places, definition.order[hidden] - old + new)
    return Definition(product, definition.herald_counts, definition.factors, order)


def projected(definition: Definition, herald: dict[int, int]) -> Definition:
    """With the rows of `herald` moved below all others."""
    n_rows = definition.matrix.shape[0]
    moved = np.array(list(herald), np.int64)
    rows = np.concatenate([np.delete(np.arange(n_rows), moved), moved])
    found: Array = checks.whole_numbers(list(herald.values()), "herald")
    counts = np.concatenate([definition.herald_counts, found])
    order = rows.argsort()[definition.order]
    return Definition(definition.matrix[rows], counts, definition.factors, order)


def photon_number(definition: Definition) -> int | None:
    """The visible photons, if only one total of the input has enough photons for the heralds."""
    most = definition.input_range[1] - definition.n_heralded
    for factor in definition.factors:
        if len(factor.amplitudes) > 1:
            totals = np.unique(factor.totals)
            if len(totals) > 1 and totals[-1] - totals[-2] <= most:
                return None
    return max(most, 0)
