"""The usual states of light, as Strawberry Fields defines them: whole, or cut off as kets."""

import cmath
import math
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks, limits
from .._base.types import Array
from .emitters import Mixture, mixture
from .field import Field
from .gaussian import MOST_SQUEEZED_PHOTONS, Gaussian

_MOST_SQUEEZING = math.asinh(math.sqrt(MOST_SQUEEZED_PHOTONS))
# Weights that were printed to six digits may each be off by this much.
_PRINTED_WEIGHT = 1e-6


@overload
def coherent(alpha: complex, cutoff_dim: None = None) -> Gaussian: ...
@overload
def coherent(alpha: complex, cutoff_dim: int) -> Array: ...
def coherent(alpha: complex, cutoff_dim: int | None = None) -> Any:
    """The coherent state |α⟩, with amplitudes exp(−|α|²/2) αⁿ/√(n!), as a `Gaussian`.

    With a `cutoff_dim`, it is a vector that ends at ``cutoff_dim - 1`` photons and is not
    renormalised.

    Examples
    --------
    >>> coherent(1j).means.tolist()
    [0.0, 2.0]
    >>> (abs(coherent(1j, 3)) ** 2).round(4).tolist()
    [0.3679, 0.3679, 0.1839]
    """
    value = checks.numbers_array(alpha, "alpha")
    if value.ndim:
        raise TypeError(f"`alpha` must be one number, but has shape {value.shape}")
    size = abs(complex(value))
    if cutoff_dim is None:
        checks.real(size, "alpha", 0, 1e100)
        return Gaussian._of(Field.vacuum(1)._replace(mean=np.array([value], complex)))
    counts = _counts(cutoff_dim)
    moduli = _running_product(-size * size / 2, size / np.sqrt(counts[1:]))
    return moduli * _phases(complex(value) / size if size else 1, counts)


@overload
def squeezed(r: float, phi: float = 0.0, cutoff_dim: None = None) -> Gaussian: ...
@overload
def squeezed(r: float, phi: float, cutoff_dim: int) -> Array: ...
@overload
def squeezed(r: float, *, cutoff_dim: int) -> Array: ...
def squeezed(r: float, phi: float = 0.0, cutoff_dim: int | None = None) -> Any:
    """Squeezed vacuum, with amplitudes (−e^(iφ) tanh r)ⁿ √((2n)!)/(2ⁿ n! √cosh r) on 2n photons.

    It is a `Gaussian`. With a `cutoff_dim`, it is a vector that ends at ``cutoff_dim - 1`` photons
    and is not renormalised.

    Examples
    --------
    >>> squeezed(np.log(2)).cov.round(12).tolist()
    [[0.25, 0.0], [0.0, 4.0]]
    >>> squeezed(0.5, 0.0, 4).real.round(4).tolist()
    [0.9417, 0.0, -0.3077, 0.0]
    """
    r, phi = checks.real(r, "r"), checks.real(phi, "phi")
    if cutoff_dim is None:
        return Gaussian._of(_squeezed_field(r, phi, [[-1]]))
    counts = _counts(cutoff_dim)
    even = counts[::2]
    sizes = _running_product(-_log_cosh(r) / 2, -math.tanh(r) * np.sqrt(1 - 1 / even[1:]))
    ket = np.zeros(len(counts), complex)
    ket[::2] = sizes * _phases(cmath.exp(1j * phi), even // 2)
    return ket


@overload
def photon_pairs(
    r: float, phi: float = 0.0, cutoff_dim: None = None, *, schmidt: ArrayLike | None = None
) -> Gaussian: ...
@overload
def photon_pairs(r: float, phi: float, cutoff_dim: int) -> Array: ...
@overload
def photon_pairs(r: float, *, cutoff_dim: int) -> Array: ...
def photon_pairs(
    r: float, phi: float = 0.0, cutoff_dim: int | None = None, *, schmidt: ArrayLike | None = None
) -> Any:
    """Two-mode squeezed vacuum, with amplitudes (e^(iφ) tanh r)ⁿ/cosh r on n photons in each mode.

    This is ``S2gate(r, phi)`` on vacuum, as a `Gaussian`. With a `cutoff_dim`, it is a ket with two
    axes that ends at ``cutoff_dim - 1`` pairs and is not renormalised.

    Parameters
    ----------
    schmidt : array_like, optional
        The weights of the spectral modes, which add up to 1. Mode k is squeezed by r·√weight. All
        pair sources share these modes, and all other light is in the first.

    Examples
    --------
    >>> photon_pairs(0.1, schmidt=[0.9, 0.1])
    <Gaussian: 2 modes, 0.0200547 photons in the mean, in 2 spectral modes>
    >>> photon_pairs(0.5, 0.0, 2).real.round(4).tolist()
    [[0.8868, 0.0], [0.0, 0.4098]]
    """
    r, phi = checks.real(r, "r"), checks.real(phi, "phi")
    if cutoff_dim is None:
        shares = [1.0] if schmidt is None else np.sqrt(_schmidt_weights(schmidt)).tolist()
        return Gaussian._of(*(_squeezed_field(r * s, phi, [[0, 1], [1, 0]]) for s in shares))
    if schmidt is not None:
        raise ValueError("A ket has no spectral modes: give `schmidt` or `cutoff_dim`, not both")
    pairs = _counts(cutoff_dim)
    limits.require(f"A ket with `cutoff_dim` {len(pairs)}", memory=16 * len(pairs) ** 2)
    sizes = _running_product(-_log_cosh(r), np.full(len(pairs) - 1, math.tanh(r)))
    return np.diag(sizes * _phases(cmath.exp(1j * phi), pairs))


@overload
def thermal(mean: float, cutoff_dim: None = None) -> Gaussian: ...
@overload
def thermal(mean: float, cutoff_dim: int) -> Mixture: ...
def thermal(mean: float, cutoff_dim: int | None = None) -> Any:
    """Thermal light with `mean` photons, as a `Gaussian`: n has the chance meanⁿ/(1 + mean)ⁿ⁺¹.

    With a `cutoff_dim`, it is a `mixture` that ends at ``cutoff_dim - 1`` photons and is not
    renormalised.

    Examples
    --------
    >>> thermal(1.0).cov.tolist()
    [[3.0, 0.0], [0.0, 3.0]]
    >>> thermal(1.0, 3).probabilities.tolist()
    [0.5, 0.25, 0.125]
    """
    mean = checks.real(mean, "mean", 0)
    if cutoff_dim is None:
        number = np.full((1, 1), checks.real(mean, "mean", 0, MOST_SQUEEZED_PHOTONS), complex)
        return Gaussian._of(Field.vacuum(1)._replace(number=number, is_pure=not mean))
    cutoff_dim = checks.integer(cutoff_dim, "cutoff_dim", 1)
    limits.require(f"A mixture with `cutoff_dim` {cutoff_dim}", memory=40 * cutoff_dim)
    return mixture((mean / (1 + mean)) ** np.arange(cutoff_dim) / (1 + mean))


def checked_squeezing(r: float) -> float:
    return checks.real(r, "r", -_MOST_SQUEEZING, _MOST_SQUEEZING)


def _squeezed_field(r: float, phi: float, pairs: list[list[int]]) -> Field:
    number = math.sinh(checked_squeezing(r)) ** 2 * np.eye(len(pairs), dtype=complex)
    pairing = cmath.rect(math.sinh(2 * r) / 2, phi) * np.array(pairs)
    return Field(number, pairing, np.zeros(len(pairs), complex), True)


def _schmidt_weights(schmidt: ArrayLike) -> Array:
    weights = checks.reals(schmidt, "schmidt", 0)
    if weights.ndim != 1 or not weights.size:
        raise ValueError(
            f"`schmidt` must list a weight for each spectral mode, but has shape {weights.shape}"
        )
    if abs(weights.sum() - 1) > _PRINTED_WEIGHT * len(weights):
        raise ValueError(
            f"`schmidt` must add up to 1, but gives {weights.sum():.9g}. The weights are the "
            "squares of the Schmidt coefficients."
        )
    return np.trim_zeros(weights, "b") / weights.sum()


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
