"""Samples of a Fock input that passes through an isometry."""

import functools

import numpy as np

from .._base.matrices import dense, submatrix
from .._base.types import Array, Matrix
from .batches import Batches, collect
from .choice import choose
from .isometry import Isometry, Sampler


def orthonormalised(columns: Array) -> tuple[Array, Array] | None:
    """The columns scaled to norm 1, and their norms, if they are orthogonal and none is zero."""
    norms = np.linalg.norm(columns, axis=0)
    if not (np.isfinite(norms).all() and (norms > 1e-150).all()):
        return None
    units = columns / norms
    skew = np.abs(units.conj().T @ units - np.eye(len(norms))).max(initial=0)
    return (units, norms) if skew < 1e-12 else None


def sample_fock(
    matrix: Matrix, photons: Array, shots: int, rng: np.random.Generator
) -> Array | None:
    """Samples of the normalised state, or None if the occupied columns are not orthogonal."""
    sources = np.flatnonzero(photons)
    scaled = orthonormalised(dense(submatrix(matrix, None, sources)))
    if scaled is None:
        return None
    n_modes, counts = matrix.shape[0], photons[sources]
    sampler = choose(Isometry(scaled[0], np.arange(n_modes), counts, np.ones(len(counts))))
    draw = functools.partial(_draw, sampler, counts, n_modes)
    batches = Batches(draw, sampler, n_modes + 2 * int(counts.sum()), rng)
    batches.require(shots, f"Drawing {shots} samples of {counts.sum()} photons")
    return collect(batches.run(0, shots), shots, n_modes)


def _draw(
    sampler: Sampler, counts: Array, n_modes: int, shots: int, rng: np.random.Generator
) -> Array:
    out = np.zeros((shots, n_modes), np.int64)
    sampler.draw(np.tile(counts, (shots, 1)), rng, out)
    return out
