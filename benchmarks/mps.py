"""The peer of `OBMPS.to_mps`: quimb, with Fock-space splitters applied gate by gate."""

import functools
from typing import Any

import numpy as np
from scipy.linalg import expm

#: (θ, φ, first mode) of a splitter on two neighbouring modes, as Strawberry Fields defines it.
Gate = tuple[float, float, int]


def mesh(n_modes: int, depth: int, seed: int) -> tuple[list[Gate], np.ndarray]:
    """A brickwork of random splitters, and its matrix. At depth `n_modes` the matrix is full."""
    rng = np.random.default_rng(seed)
    gates, matrix = [], np.eye(n_modes, dtype=complex)
    for layer in range(depth):
        for mode in range(layer % 2, n_modes - 1, 2):
            theta, phi = np.arcsin(np.sqrt(rng.random())), rng.uniform(0, 2 * np.pi)
            cos, sin = np.cos(theta), np.exp(1j * phi) * np.sin(theta)
            matrix[mode : mode + 2] = [[cos, -sin.conjugate()], [sin, cos]] @ matrix[
                mode : mode + 2
            ]
            gates.append((theta, phi, mode))
    return gates, matrix


@functools.cache  # Making the gates is not part of the race.
def fock_splitter(theta: float, phi: float, cutoff_dim: int) -> np.ndarray:
    """exp(θ(e^(iφ) a b† − e^(−iφ) a† b)), exact wherever the two modes hold under `cutoff_dim`."""
    lower = np.diag(np.sqrt(np.arange(1, cutoff_dim)), 1)
    hop = theta * np.exp(1j * phi) * np.kron(lower, lower.T)
    return expm(hop - hop.conj().T)


def quimb_gate_by_gate(gates: list[Gate], photons: list[int], cutoff_dim: int) -> Any:
    """The MPS after the gates, with quimb's default cutoff of 1e-10 at each split."""
    import quimb.tensor as qtn

    mps = qtn.MPS_product_state([np.eye(cutoff_dim, dtype=complex)[count] for count in photons])
    for theta, phi, mode in gates:
        mps.gate_split_(fock_splitter(theta, phi, cutoff_dim), (mode, mode + 1))
    return mps
