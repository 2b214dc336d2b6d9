"""Gaussian states and gates as single-mode squeezers between interferometers.

Covariances are those of ħ = 2, in the order x…x p…p. All three decompositions come from Hermitian
eigenproblems, so equal squeezers and unsqueezed modes are no special cases.
"""

from typing import NamedTuple

import numpy as np

from .._base.accuracy import NEGLIGIBLE
from .._base.types import Array


def omega(n_modes: int) -> Array:
    """The symplectic form."""
    return np.kron([[0, 1], [-1, 0]], np.eye(n_modes))


def takagi(symmetric: Array, zero: float = NEGLIGIBLE) -> tuple[Array, Array]:
    """Falling values s and a unitary U, with `symmetric` = U·diag(s)·Uᵀ. Values up to `zero` are 0.

    A column u = x + iy obeys ``symmetric @ conj(u) = s·u``, a real eigenproblem in (x, y).
    """
    n, real, imag = len(symmetric), symmetric.real, symmetric.imag
    values, vectors = np.linalg.eigh(np.block([[real, imag], [imag, -real]]))
    kept = np.flatnonzero(values > zero)[::-1]
    columns = vectors[:n, kept] + 1j * vectors[n:, kept]
    # QR adds the columns of the zero values. Its triangle has the phases that it took from ours.
    unitary, triangle = np.linalg.qr(columns, "complete")
    unitary[:, : len(kept)] *= np.exp(1j * np.angle(triangle.diagonal()))
    return np.pad(values[kept], (0, n - len(kept))), unitary


class Squeezers(NamedTuple):
    """The interferometer `before`, then ``Sgate(-r[k])`` on each mode k, then `after`."""

    before: Array
    r: Array
    after: Array


def bloch_messiah(symplectic: Array) -> Squeezers:
    """The gate that sends the quadratures q to ``symplectic @ q``."""
    (xx, xp), (px, pp) = (np.hsplit(half, 2) for half in np.vsplit(symplectic, 2))
    # It sends a to P·a + Q·a†, where P = after·cosh(r)·before and Q = after·sinh(r)·conj(before).
    p, q = (xx + pp + 1j * (px - xp)) / 2, (xx - pp + 1j * (px + xp)) / 2
    pairing = q @ p.T
    values, after = takagi((pairing + pairing.T) / 2, NEGLIGIBLE * np.abs(p).max() ** 2)
    r = np.arcsinh(2 * values) / 2
    return Squeezers(after.conj().T @ p / np.cosh(r)[:, None], r, after)


def williamson(covariance: Array) -> tuple[Array, Array]:
    """Variances ν and a symplectic S, with `covariance` = S·diag(ν, ν)·Sᵀ. The vacuum has ν = 1."""
    n, (values, vectors) = len(covariance) // 2, np.linalg.eigh(covariance)
    root = vectors * np.sqrt(values) @ vectors.T
    variances, modes = np.linalg.eigh(1j * root @ omega(n) @ root)  # They come as ±ν.
    variances, modes = variances[n:], modes[:, n:] * np.sqrt(2 / variances[n:])
    return variances, root @ np.hstack([modes.imag, modes.real])
