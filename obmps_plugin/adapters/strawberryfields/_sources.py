"""Strawberry Fields' further inputs, as kets. A mixed one gets an *ancilla*, which purifies it."""

import cmath
import math
from typing import Any

import numpy as np

from ..._base import checks, limits
from ..._base.accuracy import NOTICEABLE
from ..._base.types import Array
from ._arguments import side_of

# A density matrix may miss being Hermitian or positive by this share of its trace.
_ROUNDING = 1e-8
# An eigenvalue below this share of the largest is rounding.
_NO_WEIGHT = 1e-15


def displaced_squeezed(alpha: complex, r: float, phi: float, cutoff_dim: int) -> Array:
    """D(α) S(r, φ)|0⟩, which a·cosh r + a†·e^(iφ) sinh r only multiplies by a number."""
    limits.require(f"A ket with `cutoff_dim` {cutoff_dim}", memory=100 * cutoff_dim)
    pairing = cmath.rect(math.tanh(r), phi)
    pull = alpha + alpha.conjugate() * pairing
    ket = np.zeros(cutoff_dim + 1, complex)  # The last entry stands for -1 photons.
    ket[0] = cmath.exp(-alpha.conjugate() * pull / 2) / math.sqrt(math.cosh(r))
    for n in range(cutoff_dim - 1):
        ket[n + 1] = (pull * ket[n] - pairing * math.sqrt(n) * ket[n - 1]) / math.sqrt(n + 1)
    return ket[:-1]


def density_matrix(state: Any, n_modes: int, cutoff_dim: int | None) -> tuple[Array, list[int]]:
    """ρ[ket, bra] of a ``DensityMatrix``, and the levels of each mode."""
    array = checks.numbers_array(state, "DensityMatrix").astype(complex)
    readings, side = [], None
    if array.ndim == 2 < 2 * n_modes and len(array) == array.shape[1]:
        side = side_of(len(array), n_modes)
    if side and cutoff_dim in (None, side):
        # The fock backend reshapes a matrix as it is, so that `np.kron` gives it another state.
        readings, array = [array], array.reshape((side,) * 2 * n_modes)
    if array.ndim != 2 * n_modes or array.shape[::2] != array.shape[1::2] or not array.size:
        raise ValueError(
            f"A `DensityMatrix` of shape {array.shape} does not fit {n_modes} modes. It takes a "
            "ket and a bra axis for each mode in turn. `Ket` takes amplitudes."
        )
    levels, order = list(array.shape[::2]), [*range(0, array.ndim, 2), *range(1, array.ndim, 2)]
    readings.insert(0, array.transpose(order).reshape(math.prod(levels), -1))
    limits.require("A `DensityMatrix`", memory=96 * array.size, operations=10 * array.size**1.5)
    if not (states := [rho for rho in readings if _is_a_state(rho)]):
        raise ValueError(
            "A `DensityMatrix` must be Hermitian and positive, with a trace between 0 and 1"
        )
    if not np.allclose(states[0], states[-1]):
        raise ValueError(
            "This `DensityMatrix` is one state as ρ[ket, bra], and another as the fock backend "
            "reshapes it. Give it a ket and a bra axis for each mode in turn."
        )
    return states[0], levels


def _is_a_state(rho: Array) -> bool:
    trace = rho.trace().real
    if not 0 < trace <= 1 + NOTICEABLE or np.abs(rho - rho.conj().T).max() > _ROUNDING * trace:
        return False
    return bool(np.linalg.eigvalsh(rho)[0] > -_ROUNDING * trace)


def purified(rho: Array, levels: list[int]) -> Array:
    """A ket with an axis for each mode, and a last one that numbers the eigenvectors of `rho`."""
    used = np.flatnonzero(rho.diagonal())
    weights, vectors = np.linalg.eigh(rho[np.ix_(used, used)])
    kept = np.flatnonzero(weights > _NO_WEIGHT * weights[-1])[::-1]
    ket = np.zeros((len(rho), len(kept)), complex)
    ket[used] = vectors[:, kept] * np.sqrt(weights[kept])
    return ket.reshape(*levels, -1)
