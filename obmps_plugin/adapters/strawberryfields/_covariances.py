"""Closed forms for a Gaussian state of given means and covariance, in the order x…x p…p."""

import math

import numpy as np

from ..._base import limits
from ..._base.accuracy import NEGLIGIBLE
from ..._base.types import Array
from ..._model.field import Field
from ..._model.symplectic import omega


def bell(covariance: Array, shifts: Array) -> Array:
    """exp(−½ sᵀV⁻¹s)/√(det V), for each s along the last axis of `shifts`."""
    flat = shifts.reshape(-1, len(covariance))
    exponents = np.vecdot(flat, np.linalg.solve(covariance, flat.T).T)
    return np.exp(-(exponents + np.linalg.slogdet(covariance)[1]) / 2).reshape(shifts.shape[:-1])


def wigner(means: Array, covariance: Array, xs: Array, ps: Array) -> Array:
    """W[p, x] of one mode."""
    size = len(ps) * len(xs)
    limits.require(f"A Wigner function on {len(ps)} × {len(xs)} points", memory=96 * size)
    return bell(covariance, np.stack(np.meshgrid(xs, ps), axis=-1) - means) / (2 * math.pi)


def impurity(field: Field) -> float:
    """Σ n(n + 1) over the thermal photons n of its normal modes, or 0 if that is rounding."""
    pairs = np.vdot(field.pairing, field.pairing).real
    excess = field.number.trace().real + np.vdot(field.number, field.number).real - pairs
    return float(excess) if excess > NEGLIGIBLE * (1 + 10 * pairs) else 0.0


def fidelity(first: Array, second: Array, shift: Array) -> float:
    """(tr √(√ρ σ √ρ))² of two covariances at ħ = 2, whose means differ by `shift`.

    It is tr(ρσ) times a factor w + √(w² − 1) per mode, which is 1 if either state is pure. The ±w
    are the eigenvalues of (V₁ + V₂)⁻¹ (Ω + V₂ΩV₁) iΩ, turned by Ω.
    """
    form, total = omega(len(shift) // 2), first + second
    product = form.T @ np.linalg.solve(total, form + second @ form @ first) @ form
    w = np.abs(np.linalg.eigvals(product))
    # The root would make much of a rounding.
    w[w < 1 + NEGLIGIBLE * np.abs(first).max() * np.abs(second).max()] = 1
    return float(bell(total / 2, shift / math.sqrt(2)) * np.exp(np.arccosh(w).sum() / 2))


def polynomial(
    means: Array, covariance: Array, quadratic: Array, linear: Array, hbar: float
) -> tuple[float, float]:
    """The mean and the variance of rᵀ quadratic r + rᵀ linear."""
    spread, slope = quadratic @ covariance, 2 * quadratic @ means + linear
    twisted = quadratic @ omega(len(means) // 2)  # This part is due to [x, p] = iħ.
    mean = spread.trace() + means @ quadratic @ means + means @ linear
    variance = 2 * np.vdot(spread.T, spread) + slope @ covariance @ slope
    return float(mean), max(float(variance + hbar**2 / 2 * np.vdot(twisted.T, twisted)), 0.0)
