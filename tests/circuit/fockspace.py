"""Circuits as operators on a dense Fock space. Nothing here uses the package."""

import functools
import math

import numpy as np
from scipy.linalg import expm, logm


def lowering(mode, n_modes, dim):
    single = np.diag(np.sqrt(np.arange(1, dim)), 1)
    return functools.reduce(np.kron, [single if k == mode else np.eye(dim) for k in range(n_modes)])


def kraus(gate, n_modes, dim):
    """From the gates' generators, so that no 2×2 matrix is shared with the package."""
    label, *rest = gate
    a = [lowering(mode, n_modes, dim) for mode in range(n_modes)]
    if label == "PHASE":
        return [expm(1j * rest[0] * a[rest[1]].T @ a[rest[1]])]
    if label == "BS":
        theta, phi, i, j = rest
        hop = np.exp(1j * phi) * a[j].T @ a[i]
        return [expm(theta * (hop - hop.conj().T))]
    if label == "MZ":
        phi_in, phi_ex, i, j = rest
        half = ("BS", np.pi / 4, np.pi / 2, i, j)
        parts = half, ("PHASE", phi_in, i), half, ("PHASE", phi_ex, i)
        return [np.linalg.multi_dot([kraus(part, n_modes, dim)[0] for part in parts])]
    if label == "INTERFEROMETER":
        log, modes = logm(rest[0]), list(enumerate(rest[1:]))
        return [expm(sum(log[r, c] * a[i].T @ a[j] for r, i in modes for c, j in modes))]
    power, mode = rest
    damped = np.diag(np.sqrt(power) ** np.diag(a[mode].T @ a[mode]).round())
    return [
        math.sqrt((1 - power) ** k / math.factorial(k))
        * damped
        @ np.linalg.matrix_power(a[mode], k)
        for k in range(dim)
    ]


def input_ket(kets, dim):
    vectors = [np.eye(dim)[k] if np.ndim(k) == 0 else np.pad(k, (0, dim - len(k))) for k in kets]
    return functools.reduce(np.kron, vectors).astype(complex)


def output_ket(kets, gates, dim):
    ket = input_ket(kets, dim)
    for gate in gates:
        (unitary,) = kraus(gate, len(kets), dim)
        ket = unitary @ ket
    return ket


def output_density(kets, gates, dim):
    ket = input_ket(kets, dim)
    rho = np.outer(ket, ket.conj())
    for gate in gates:
        rho = sum(op @ rho @ op.conj().T for op in kraus(gate, len(kets), dim))
    return rho


def reduced(rho, keep, n_modes, dim):
    bras = [n_modes + k if k in keep else k for k in range(n_modes)]
    out = [*keep, *(n_modes + k for k in keep)]
    traced = np.einsum(rho.reshape((dim,) * 2 * n_modes), [*range(n_modes), *bras], out)
    return traced.reshape(dim ** len(keep), -1)
