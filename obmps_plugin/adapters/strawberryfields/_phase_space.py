"""Wigner functions and moments of quadratures, from density matrices of one or two modes.

As in Strawberry Fields, x = √(ħ/2) (a + a†) and p = −i √(ħ/2) (a − a†).
"""

import cmath
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._base import limits
from ..._base.types import Array

#: Takes some modes, a unitary U[out, in] on them (None for no change) and a number n. Returns the
#: whole density matrix of the first n of those modes behind U, as ρ[ket, bra], and its levels.
DensityOf = Callable[[list[int], Array | None, int], tuple[Array, int]]

#: The most ladder operators in the square of a polynomial.
ORDER = 4
# Four ladder operators that begin and end within the state's levels pass at most two above them.
_SPARE_LEVELS = 2
# What even the smallest density matrix costs, in multiply-adds that take as long.
_OPERATIONS_PER_DENSITY = 1e7


class _Term(NamedTuple):
    """``factor * q**power``, for the quadrature q = Σ_k weights[k] a_k + h.c."""

    factor: float
    weights: Array
    power: int


def wigner(rho: Array, xs: Array, ps: Array, hbar: float) -> Array:
    """W[p, x] of one mode with the density matrix `rho`.

    With (x + ip) √(2/ħ) = √s e^(iθ), the entry ρ[n, n + k] adds (−1)ⁿ e^(ikθ) l(n, k, s) / (πħ),
    where l(n, k, s) = √(n! / (n + k)!) s^(k/2) e^(−s/2) L_n^k(s) is a Laguerre function.
    """
    limits.require(
        f"A Wigner function on {len(ps)} × {len(xs)} points", memory=128 * len(ps) * len(xs)
    )
    points = (xs + 1j * ps[:, None]) * math.sqrt(2 / hbar)
    squares, angles = np.abs(points) ** 2, np.angle(points)
    total = np.zeros(points.shape)
    for k in range(len(rho)):
        if rho.diagonal(k).any():
            part = (_laguerre_sum(rho.diagonal(k), k, squares) * np.exp(1j * k * angles)).real
            total += 2 * part if k else part  # The entries below the diagonal add the conjugate.
    return total / (math.pi * hbar)


def _laguerre_sum(entries: Array, k: int, s: Array) -> Array:
    """Σ_n (−1)ⁿ entries[n] l(n, k, s), by the recurrence in n, which is stable at any order.

    The first function underflows where later ones are large, so their size is kept as a logarithm.
    """
    from scipy.special import xlogy

    log_size = (xlogy(k, s) - s - math.lgamma(k + 1)) / 2
    before, now, total = np.zeros(s.shape), np.ones(s.shape), np.zeros(s.shape, complex)
    for n, entry in enumerate(entries):
        if entry:
            total += entry * now * np.exp(log_size)
        after = (s - (2 * n + k + 1)) * now - math.sqrt(n * (n + k)) * before
        after /= math.sqrt((n + 1) * (n + k + 1))
        size = np.maximum(np.abs(after), 1)
        before, now, log_size = now / size, after / size, log_size + np.log(size)
    return total


def with_moments(table: Array, n_modes: int) -> Array:
    """A matrix of `ORDER` + 1 levels per mode that stands for ρ in means of up to that order.

    `table[p, q]` is ⟨a†^q a^p⟩/√(p! q!). In each mode, ρ = Σ_k (−1)ᵏ aᵏ·table·a†ᵏ / k!.
    """
    levels = ORDER + 1
    totals = np.indices((levels,) * n_modes).sum(axis=0).ravel()
    rho = table * (totals[:, None] + totals <= ORDER)
    for mode in range(n_modes):
        lower = np.kron(np.eye(levels**mode), np.diag(np.sqrt(np.arange(1, levels)), 1))
        lower, term = np.kron(lower, np.eye(levels ** (n_modes - 1 - mode))), rho
        for k in range(1, levels):
            term = -lower @ term @ lower.T / k
            rho = rho + term
    return np.asarray(rho)


def towards(rows: Array) -> Array:
    """A unitary whose first rows span `rows`."""
    return np.linalg.qr(rows.T, "complete")[0].T


def moments(
    density: DensityOf, quadratic: Array, linear: Array, phi: float, hbar: float
) -> tuple[float, float]:
    """The mean and the variance of rᵀ quadratic r + rᵀ linear, with r = (x₁, ..., p₁, ...).

    The eigenvectors of `quadratic` write the polynomial as a sum of terms in one quadrature each.
    Any two quadratures belong to two outputs of some interferometer. So a product of two terms
    needs a density matrix of only two modes, however many the polynomial has.
    """
    used = (quadratic.any(axis=0) | (linear != 0)).reshape(2, -1).any(axis=0)
    modes, kept = np.flatnonzero(used).tolist(), np.tile(used, 2)
    if not modes:
        return 0.0, 0.0
    terms = _terms(quadratic[np.ix_(kept, kept)], linear[kept], phi, hbar)
    limits.require(
        f"The variance of a polynomial of {len(terms)} quadratures",
        operations=len(terms) ** 2 / 2 * (_OPERATIONS_PER_DENSITY + len(modes) ** 3),
    )
    if len(modes) <= 2:
        rho, levels = density(modes, None, len(modes))
        whole: Any = sum(_operator(term, levels) for term in terms)
        mean, square = (_mean(op, rho, levels, len(modes)) for op in (whole, whole @ whole))
        return mean, max(square - mean**2, 0.0)
    mean = square = 0.0
    for group in itertools.chain(*(itertools.combinations(terms, n) for n in (1, 2))):
        n = len(group)
        unitary = towards(np.array([term.weights for term in group]))
        rho, levels = density(modes, unitary, n)
        turned = [term._replace(weights=unitary[:n].conj() @ term.weights) for term in group]
        operators = [_operator(term, levels) for term in turned]
        # A pair enters in both orders, whose means are each other's conjugates.
        square += n * _mean(operators[0] @ operators[-1], rho, levels, n)
        if n == 1:
            mean += _mean(operators[0], rho, levels, n)
    return mean, max(square - mean**2, 0.0)


def _terms(quadratic: Array, linear: Array, phi: float, hbar: float) -> list[_Term]:
    """The terms of the polynomial, in quadratures that are turned by `phi`."""

    def weights(direction: Array) -> Array:
        of_x, of_p = direction.reshape(2, -1)
        return (of_x - 1j * of_p) * cmath.rect(math.sqrt(hbar / 2), -phi)

    values, vectors = np.linalg.eigh(quadratic)
    rounding = np.finfo(float).eps * np.abs(values).max()
    terms = [
        _Term(float(value), weights(direction), 2)
        for value, direction in zip(values, vectors.T, strict=True)
        if abs(value) > rounding
    ]
    return [*terms, _Term(1.0, weights(linear), 1)] if linear.any() else terms


def _operator(term: _Term, levels: int) -> Any:
    """The term as a sparse matrix, with spare levels in each mode."""
    from scipy.sparse import diags_array, eye_array, kron

    dim, n_modes = levels + _SPARE_LEVELS, len(term.weights)
    lower = diags_array(np.sqrt(np.arange(1, dim)), offsets=1)
    half: Any = sum(
        weight * kron(kron(eye_array(dim**k), lower), eye_array(dim ** (n_modes - 1 - k)), "csr")
        for k, weight in enumerate(term.weights)
    )
    quadrature = half + half.conj().T
    return term.factor * (quadrature @ quadrature if term.power == 2 else quadrature)


def _mean(operator: Any, rho: Array, levels: int, n_modes: int) -> float:
    """The real part of tr(operator ρ). The state has nothing in the operator's spare levels."""
    dim = levels + _SPARE_LEVELS
    inside = np.arange(dim**n_modes).reshape((dim,) * n_modes)[(slice(levels),) * n_modes].ravel()
    entries = operator[inside][:, inside].tocoo()
    return float((entries.data @ rho[entries.col, entries.row]).real)
