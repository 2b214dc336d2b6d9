"""Gates on an array with an axis per mode, from their generators. Nothing here uses the package."""

import functools

import numpy as np
from scipy.linalg import expm

from tests.circuit import fockspace

N_PARAMS = {"BS": 2, "PHASE": 1, "MZ": 2, "INTERFEROMETER": 1, "LOSS": 1, "KERR": 1}
N_PARAMS |= {"CROSS_KERR": 1, "DISPLACE": 2, "SQUEEZE": 2, "TWO_MODE_SQUEEZE": 2}


def operators(label, params, n_modes, dim):
    """A gate's Kraus operators on its own modes. They are right well below `dim`."""
    a, b = (fockspace.lowering(mode, n_modes, dim) for mode in (0, n_modes - 1))
    if label in ("KERR", "CROSS_KERR"):
        return [np.diag(np.exp(1j * params[0] * np.diag(a.T @ a) * np.diag(b.T @ b)))]
    raising = {"DISPLACE": a.T, "SQUEEZE": -a.T @ a.T / 2, "TWO_MODE_SQUEEZE": a.T @ b.T}
    if label in raising:
        up = params[0] * np.exp(1j * params[1]) * raising[label]
        return [expm(up - up.conj().T)]
    return fockspace.kraus((label, *params, *range(n_modes)), n_modes, dim)


def acted(operator, ket, modes):
    k, dim = len(modes), ket.shape[0]
    result = np.tensordot(operator.reshape((dim,) * 2 * k), ket, (range(k, 2 * k), modes))
    return np.moveaxis(result, range(k), modes)


def branches(ket, gates):
    """The unnormalised kets whose mixture leaves the gates."""
    kets = [ket]
    for label, *rest in gates:
        params, modes = rest[: N_PARAMS[label]], rest[N_PARAMS[label] :]
        kraus = operators(label, params, len(modes), ket.shape[0])
        kets = [acted(operator, old, modes) for old in kets for operator in kraus]
        kets = [new for new in kets if np.linalg.norm(new) > 1e-9]
    return kets


def product_ket(kets, dim):
    return fockspace.input_ket(kets, dim).reshape((dim,) * len(kets))


def probabilities(kets):
    return functools.reduce(np.add, (np.abs(ket) ** 2 for ket in kets))


def density(kets, keep):
    rows = [np.moveaxis(ket, keep, range(len(keep))) for ket in kets]
    rows = [ket.reshape(ket.shape[0] ** len(keep), -1) for ket in rows]
    return sum(ket @ ket.conj().T for ket in rows)
