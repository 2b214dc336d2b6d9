"""Linear-optical gates on dual-rail qubits, from their descriptions."""

import numpy as np
from scipy.linalg import block_diag

CZ = np.diag([1, 1, 1, -1])
QUBITS = [(0, 1), (2, 3)]
HADAMARD = np.array([[1, 1], [1, -1]]) / np.sqrt(2)


def on(n_modes, *gates):
    """The product of (matrix, modes), the first acting first."""
    whole = np.eye(n_modes, dtype=complex)
    for matrix, modes in gates:
        whole[list(modes)] = matrix @ whole[list(modes)]
    return whole


def rotation(theta):
    return np.array([[np.cos(theta), np.sin(theta)], [-np.sin(theta), np.cos(theta)]])


def postselected_cz():
    """Ralph, Langford, Bell and White (2002): three splitters that keep a third of the power."""
    third = rotation(np.arccos(3**-0.5))
    return on(6, (third, (0, 4)), (third, (1, 3)), (third, (2, 5)))


def heralded_cz():
    """Knill (2002). One photon enters and leaves each of the modes 4 and 5."""
    first, second = np.arccos(3**-0.5), np.arccos(((3 + 6**0.5) / 6) ** 0.5)
    flips = (-np.eye(2), (1, 3))
    splitters = (rotation(first), (1, 4)), (rotation(first), (3, 5))
    return on(6, flips, *splitters, (rotation(-first), (1, 3)), (rotation(second), (4, 5)))


def bell_generator():
    """Four photons each meet a splitter, and the four idle halves a Hadamard matrix."""
    halves = [(HADAMARD, (k, 4 + k)) for k in range(4)]
    return on(8, *halves, (np.kron(HADAMARD, HADAMARD), range(4, 8)))


def ghz_generator():
    """Varnava, Browne and Rudolph (2008): three pairs of photons, fused into three qubits.

    Each pair is two qubits in |+⟩ behind a polarising splitter. The photons enter the even modes.
    """
    swap, qubits = np.eye(2)[::-1], [(k, k + 1) for k in range(0, 12, 2)]
    turned = [(HADAMARD, pair) for pair in qubits]
    pairs = [(swap, (k + 1, k + 3)) for k in (0, 4, 8)]
    fusions = [(swap, (3, 7)), (swap, (7, 11))]
    measured = [(HADAMARD, qubits[k]) for k in (1, 3, 5)]
    return on(12, *turned, *pairs, *turned, *fusions, *measured)


GHZ_QUBITS = [(0, 1), (4, 5), (8, 9)]
GHZ_HERALD = {2: 1, 3: 0, 6: 1, 7: 0, 10: 1, 11: 0}


def fusion():
    """A type-II fusion of the middle two of four qubits."""
    turned = [(HADAMARD, (2, 3)), (HADAMARD, (4, 5))]
    return on(8, (np.eye(2)[::-1], (3, 5)), *turned) @ block_diag(np.eye(7), np.exp(0.3j))
