"""Gram matrices as users give them: the paper's two-state model, and the checks."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.accuracy import EXACT_OVERLAP, PRINTED_OVERLAP
from .._base.matrices import dense
from .._base.types import Array


def dichotomic_gram(etas: ArrayLike) -> Array:
    """The Gram matrix of photons in the states √η·|0⟩ + √(1 − η)·|1⟩, the paper's model.

    .. warning::
       η is *not* the indistinguishability of the laboratory. Photons with equal η are identical,
       whatever η is: ``[0.5, 0.5]`` gives a perfect Hong-Ou-Mandel dip. For a measured
       visibility, pass ``indistinguishability=`` to `Experiment`.

    Parameters
    ----------
    etas : array_like
        One number in [0, 1] per photon, in order of input mode.

    Examples
    --------
    >>> dichotomic_gram([1, 0.64])
    array([[1. , 0.8],
           [0.8, 1. ]])
    """
    weights = checks.reals(etas, "etas", 0, 1)
    if weights.ndim != 1:
        raise ValueError(f"`etas` must hold one number per photon, but has shape {weights.shape}")
    states = np.sqrt([weights, 1 - weights])
    return np.where(weights[:, None] == weights, 1.0, states.T @ states)


def checked_gram(value: Any, n_photons: int, of: str = "photons") -> Array:
    """The Gram matrix with its rounding repaired, or an error that says what is wrong with it."""
    gram = dense(checks.matrix(value, "gram"))
    if gram.shape != (n_photons, n_photons):
        raise ValueError(
            f"`gram` must have a row and a column for each of the {n_photons} {of}, "
            f"but has shape {gram.shape}"
        )
    if not n_photons:
        return gram
    worst = int(np.abs(gram.diagonal() - 1).argmax())
    if abs(gram[worst, worst] - 1) > PRINTED_OVERLAP:
        raise ValueError(
            f"`gram` must have a unit diagonal, but entry {worst} of it is {gram[worst, worst]:g}"
        )
    i, j = divmod(int(np.abs(gram - gram.conj().T).argmax()), n_photons)
    if abs(gram[i, j] - gram[j, i].conjugate()) > PRINTED_OVERLAP:
        raise ValueError(
            f"`gram` must be Hermitian, but gram[{i}, {j}] is {gram[i, j]:g} "
            f"and gram[{j}, {i}] is {gram[j, i]:g}"
        )
    gram = (gram + gram.conj().T) / 2
    np.fill_diagonal(gram, 1)
    weights = np.linalg.eigvalsh(gram)
    if weights[0] < -n_photons * PRINTED_OVERLAP / 2:
        raise ValueError(
            f"`gram` must be positive semidefinite, but has the eigenvalue {weights[0]:.3g}"
        )
    if weights[0] < -n_photons * EXACT_OVERLAP:
        weights, vectors = np.linalg.eigh(gram)
        states = vectors * np.sqrt(weights.clip(0))
        states /= np.linalg.norm(states, axis=1, keepdims=True)
        gram = states @ states.conj().T
        gram = np.where(np.abs(gram) < EXACT_OVERLAP, 0, (gram + gram.conj().T) / 2)
        np.fill_diagonal(gram, 1)
    return gram
