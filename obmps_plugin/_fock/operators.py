"""Displacement and squeezing in the Fock basis, as Strawberry Fields defines them.

The entries are those of the uncut operators. Each is a Laguerre or a Jacobi polynomial, whose
recurrence keeps its digits at hundreds of photons. Recurrences along the rows do not.
"""

import cmath
import math

import numpy as np
from scipy.special import eval_genlaguerre, eval_jacobi, gammaln, xlogy

from .._base import limits
from .._base.types import Array

#: Beyond this dimension the polynomials leave the range of a float.
LARGEST_DIMENSION = 1000


def displacement(r: float, phi: float, shape: tuple[int, int]) -> Array:
    """⟨m|exp(α a† − α* a)|n⟩ for α = r e^(iφ), as [m, n]."""
    rise, lower, higher = _levels(shape)
    mean = min(r * r, 1e300)
    logs = (gammaln(lower + 1) - gammaln(higher + 1) - mean) / 2 + xlogy(abs(rise), abs(r))
    polynomials = eval_genlaguerre(lower, abs(rise), mean)
    return _entries(logs, polynomials, rise, math.copysign(1, r) * cmath.exp(1j * phi))


def squeezing(r: float, phi: float, shape: tuple[int, int]) -> Array:
    """⟨m|exp((z* a² − z a†²)/2)|n⟩ for z = r e^(iφ). Even and odd counts do not mix."""
    _require(shape)
    matrix = np.zeros(shape, complex)
    for parity in (0, 1):
        block = matrix[parity::2, parity::2]
        block[:] = _pair_creation(-r, phi, (1 + 2 * parity) / 4, block.shape)
    return matrix


def two_mode_squeezing(
    r: float, phi: float, cutoff_dim: int, dims: tuple[int, int]
) -> tuple[Array, Array, Array]:
    """The entries of exp(z a†b† − z* ab), from counts below `dims` to those below `cutoff_dim`.

    Returns a row (c1, c2) for the input of each entry, one for its output, and the values. The
    difference of the two counts is conserved.
    """
    _require((cutoff_dim, max(dims)))
    limits.require("Two-mode squeezing", memory=200.0 * cutoff_dim * dims[0] * dims[1])
    inputs, outputs, values = [], [], []
    for difference in range(1 - min(dims[1], cutoff_dim), min(dims[0], cutoff_dim)):
        unpaired = np.array([max(difference, 0), max(-difference, 0)])
        shape = cutoff_dim - abs(difference), int((dims - unpaired).min())
        block = _pair_creation(r, phi, (abs(difference) + 1) / 2, shape)
        pairs_out, pairs_in = np.indices(shape).reshape(2, -1, 1)
        inputs.append(pairs_in + unpaired)
        outputs.append(pairs_out + unpaired)
        values.append(block.ravel())
    return np.concatenate(inputs), np.concatenate(outputs), np.concatenate(values)


def _pair_creation(r: float, phi: float, index: float, shape: tuple[int, ...]) -> Array:
    """exp(z K₊ − z* K₋) between numbers of pairs, for the su(1, 1) Bargmann `index`."""
    rise, lower, higher = _levels(shape)
    tanh, log_cosh = math.tanh(abs(r)), float(np.logaddexp(r, -r)) - math.log(2)
    weights = gammaln(higher + 2 * index) - gammaln(lower + 2 * index)
    logs = (gammaln(lower + 1) - gammaln(higher + 1) + weights) / 2
    logs += xlogy(abs(rise), tanh) - 2 * index * log_cosh
    polynomials = eval_jacobi(lower, abs(rise), 2 * index - 1, 1 - 2 * tanh**2)
    return _entries(logs, polynomials, rise, math.copysign(1, r) * cmath.exp(1j * phi))


def _require(shape: tuple[int, ...]) -> None:
    if max(shape) > LARGEST_DIMENSION:
        raise ValueError(
            f"Displacement and squeezing take a `cutoff_dim` of at most {LARGEST_DIMENSION}, "
            f"but need {max(shape)} here"
        )


def _levels(shape: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """For each entry [m, n]: m − n, and the smaller and the larger of the two."""
    _require(shape)
    rows, columns = np.indices(shape)
    return rows - columns, np.minimum(rows, columns), np.maximum(rows, columns)


def _entries(logs: Array, polynomials: Array, rise: Array, phase: complex) -> Array:
    """An entry above the diagonal mirrors the one below it, with the phase −phase*."""
    # A polynomial overflows only where the state lies far beyond the cutoff.
    polynomials = np.where(np.isfinite(polynomials), polynomials, 0)
    with np.errstate(divide="ignore", under="ignore"):
        sizes = np.sign(polynomials) * np.exp(logs + np.log(np.abs(polynomials)))
    return np.asarray(sizes * np.where(rise < 0, -phase.conjugate(), phase) ** abs(rise))
