"""States of light in the Fock basis, as Strawberry Fields defines them."""

import cmath
import math

import numpy as np

from .._base import checks, limits
from .._base.types import Array


def coherent(alpha: complex, cutoff_dim: int) -> Array:
    """The coherent state |α⟩, with amplitudes exp(−|α|²/2) αⁿ/√(n!).

    The vector ends at ``cutoff_dim - 1`` photons and is not renormalised.

    Examples
    --------
    >>> (abs(coherent(1j, 3)) ** 2).round(4).tolist()
    [0.3679, 0.3679, 0.1839]
    """
    value = checks.numbers_array(alpha, "alpha")
    if value.ndim:
        raise TypeError(f"`alpha` must be one number, but has shape {value.shape}")
    size = abs(complex(value))
    counts = _counts(cutoff_dim)
    moduli = _running_product(-size * size / 2, size / np.sqrt(counts[1:]))
    return moduli * _phases(complex(value) / size if size else 1, counts)


def squeezed(r: float, phi: float, cutoff_dim: int) -> Array:
    """Squeezed vacuum, with amplitudes (−e^(iφ) tanh r)ⁿ √((2n)!)/(2ⁿ n! √cosh r) on 2n photons.

    The vector ends at ``cutoff_dim - 1`` photons and is not renormalised.

    Examples
    --------
    >>> squeezed(0.5, 0.0, 4).real.round(4).tolist()
    [0.9417, 0.0, -0.3077, 0.0]
    """
    r, phi = checks.real(r, "r"), checks.real(phi, "phi")
    counts = _counts(cutoff_dim)
    even = counts[::2]
    sizes = _running_product(-_log_cosh(r) / 2, -math.tanh(r) * np.sqrt(1 - 1 / even[1:]))
    ket = np.zeros(len(counts), complex)
    ket[::2] = sizes * _phases(cmath.exp(1j * phi), even // 2)
    return ket


def photon_pairs(r: float, phi: float, cutoff_dim: int) -> Array:
    """Two-mode squeezed vacuum, with amplitudes (e^(iφ) tanh r)ⁿ/cosh r on n photons in each mode.

    This is ``S2gate(r, phi)`` on vacuum, as a ket with two axes. It ends at ``cutoff_dim - 1``
    pairs and is not renormalised.

    Examples
    --------
    >>> photon_pairs(0.5, 0.0, 2).real.round(4).tolist()
    [[0.8868, 0.0], [0.0, 0.4098]]
    """
    r, phi = checks.real(r, "r"), checks.real(phi, "phi")
    pairs = _counts(cutoff_dim)
    limits.require(f"A ket with `cutoff_dim` {len(pairs)}", memory=16 * len(pairs) ** 2)
    sizes = _running_product(-_log_cosh(r), np.full(len(pairs) - 1, math.tanh(r)))
    return np.diag(sizes * _phases(cmath.exp(1j * phi), pairs))


def _log_cosh(r: float) -> float:
    return abs(r) + math.log1p(math.exp(-2 * abs(r))) - math.log(2)


def _counts(cutoff_dim: int) -> Array:
    cutoff_dim = checks.integer(cutoff_dim, "cutoff_dim", 1)
    limits.require(f"A ket with `cutoff_dim` {cutoff_dim}", memory=100 * cutoff_dim)
    return np.arange(cutoff_dim)


def _phases(unit: complex, powers: Array) -> Array:
    """Powers of a phase. Those of ±1 and ±i are exact, so that a cat state has exact zeros."""
    if unit in (1, -1, 1j, -1j):
        return np.array([1, unit, unit * unit, unit * unit * unit], complex)[powers % 4]
    if unit.real < 0:  # Likewise between α and −α.
        return np.exp(1j * cmath.phase(-unit) * powers) * (1 - 2 * (powers % 2))
    return np.exp(1j * cmath.phase(unit) * powers)


def _running_product(log_first: float, ratios: Array) -> Array:
    """exp(log_first) times each partial product, even where that first term underflows."""
    result = np.zeros(len(ratios) + 1)
    if log_first < -1e15:
        return result
    exponent = int(log_first / math.log(2)) if log_first < -600 else 0
    mantissa = math.exp(log_first - exponent * math.log(2))
    for index, ratio in enumerate([1.0, *ratios.tolist()]):
        mantissa, shift = math.frexp(mantissa * ratio)
        exponent += shift
        result[index] = math.ldexp(mantissa, exponent)
    return result
