"""A gate as a matrix in the Fock basis."""

from typing import Any

import numpy as np

from .._base import checks, limits, matrices
from .._base.accuracy import NEGLIGIBLE
from .._base.types import Array, Matrix
from .._model.core import nearest_unitary
from .._state.interferometer import require_unitary
from .gates import PHOTON_STEPS, block, parse_alone


def fock_gate(name: str, *params: Any, cutoff_dim: int) -> Array:
    """The matrix ⟨out|gate|in⟩ in the Fock basis, for quimb's ``gate`` and ``gate_split``.

    For k modes it has d^k rows and columns, where d is `cutoff_dim`, and the first mode varies
    slowest. The entries are those of the uncut gate. So where the gate leads to d or more photons
    in a mode the matrix is not unitary, and a state's norm falls by what is left out.

    Parameters
    ----------
    name : str
        A label of `Circuit.apply_gate`: "BS", "PHASE", "MZ", "INTERFEROMETER", "KERR",
        "CROSS_KERR", "DISPLACE", "SQUEEZE" or "TWO_MODE_SQUEEZE".
    *params
        The gate's parameters, without its modes.
    cutoff_dim : int
        Each mode holds 0 to ``cutoff_dim - 1`` photons.

    Examples
    --------
    >>> fock_gate("KERR", np.pi, cutoff_dim=3).diagonal().real.round(12).tolist()
    [1.0, -1.0, 1.0]
    >>> fock_gate("BS", 0.3, 0.0, cutoff_dim=4).shape
    (16, 16)
    """
    gate, dim = parse_alone(name, params), checks.integer(cutoff_dim, "cutoff_dim", 1)
    if gate.label in ("LOSS", "DEPHASE"):
        raise ValueError(
            f"`name` is {gate.label}, which leaves a mixed state and has no matrix on kets. "
            "`Circuit.from_mps(psi)` takes it, and gives samples and marginals."
        )
    n_modes = len(gate.qubits)
    size = dim**n_modes
    limits.require(f"The matrix of {gate.label}", "Lower `cutoff_dim`.", memory=32 * size**2)
    if gate.label in PHOTON_STEPS:
        from .nonlinear import as_array

        return as_array(gate, [dim] * n_modes, dim).reshape(size, size)
    require_unitary(block(gate), "Loss has no matrix on kets.")
    unitary = matrices.dense(block(gate))
    is_rounded = np.abs(unitary.conj().T @ unitary - np.eye(n_modes)).max(initial=0) > NEGLIGIBLE
    return _linear(nearest_unitary(unitary) if is_rounded else unitary, dim)


def _linear(unitary: Matrix, dim: int) -> Array:
    from .._kernels.pairs import rotation_entries
    from .._permanents.amplitudes import amplitudes

    n_modes = len(unitary)
    if n_modes < 2:
        return np.diag(unitary.item() ** np.arange(dim)) if n_modes else np.ones((1, 1), complex)
    patterns = np.indices((dim,) * n_modes).reshape(n_modes, -1).T.copy()
    if n_modes > 2:
        return np.column_stack([amplitudes(unitary, patterns, sent).run() for sent in patterns])
    starts, targets, values = rotation_entries(unitary, (dim, dim), (0, 2 * dim - 2), dim)
    matrix = np.zeros((dim**2, dim**2), complex)
    for column, (start, stop) in enumerate(starts.reshape(-1, 2).tolist()):
        matrix[targets[start:stop] @ [dim, 1], column] = values[start:stop]
    return matrix
