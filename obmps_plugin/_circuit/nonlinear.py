"""The gates that are not linear optics, on an MPS and as arrays."""

import functools
from collections.abc import Sequence

import numpy as np

from .._base import limits
from .._base.types import Array
from .._fock import operators
from .._obmps.truncated import gates as on_mps
from .._obmps.truncated.cutting import Cutter
from .._obmps.truncated.mps import SectorMPS
from .gates import PHOTON_STEPS, Gate

#: The counts that go into each entry of a gate, those that come out, and its value.
Entries = tuple[Array, Array, Array]


def kerr_phases(gate: Gate, counts: Array) -> Array:
    """exp(iκ n²) for rows of one count, and exp(iκ n_i n_j) for rows of two."""
    return np.asarray(np.exp(1j * gate.params[0] * (counts[:, 0] * counts[:, -1])))


def entries(gate: Gate, dims: Sequence[int], cutoff_dim: int | None) -> Entries:
    """The gate on counts below `dims`. One that creates photons is cut off at `cutoff_dim`."""
    if not PHOTON_STEPS[gate.label]:
        counts = np.indices(dims).reshape(len(dims), -1).T
        return counts, counts, kerr_phases(gate, counts)
    assert cutoff_dim is not None
    r, phi = gate.params
    if gate.label == "TWO_MODE_SQUEEZE":
        return operators.two_mode_squeezing(r, phi, cutoff_dim, (dims[0], dims[1]))
    operator = operators.displacement if gate.label == "DISPLACE" else operators.squeezing
    matrix = operator(r, phi, (cutoff_dim, dims[0]))
    outputs, inputs = np.nonzero(matrix)
    return inputs[:, None], outputs[:, None], matrix[outputs, inputs]


def as_array(gate: Gate, dims: Sequence[int], cutoff_dim: int) -> Array:
    """With an axis for each output, and then one for each input."""
    shape = (cutoff_dim,) * len(dims) + tuple(dims)
    limits.require(f"The matrix of {gate.label}", memory=16.0 * np.prod(shape, dtype=float))
    inputs, outputs, values = entries(gate, dims, cutoff_dim)
    array = np.zeros(shape, complex)
    array[(*outputs.T, *inputs.T)] = values
    return array


def apply(gate: Gate, state: SectorMPS, cutter: Cutter, cutoff_dim: int | None) -> None:
    """Apply a gate whose `qubits` are sites of the `state`."""
    step, site = PHOTON_STEPS[gate.label], gate.qubits[0]
    if len(gate.qubits) == 2:
        make = functools.partial(_for_a_pair, gate, cutoff_dim)
        on_mps.apply_pair(state, gate.qubits, make, cutter, step)
    elif not step:
        on_mps.rephase(state, site, lambda counts: entries(gate, [len(counts)], None)[2])
    else:
        assert cutoff_dim is not None
        matrix = as_array(gate, [state.sites[site].dimension], cutoff_dim)
        on_mps.apply_local(state, site, matrix, cutter, step)


def _for_a_pair(
    gate: Gate, cutoff_dim: int | None, dims: tuple[int, int], totals: tuple[int, int]
) -> on_mps.PairGate:
    inputs, outputs, values = entries(gate, dims, cutoff_dim)
    places = np.ravel_multi_index(tuple(inputs.T), dims)
    order, numbers = places.argsort(kind="stable"), np.bincount(places, minlength=dims[0] * dims[1])
    starts = np.column_stack([numbers.cumsum() - numbers, numbers.cumsum()]).reshape(*dims, 2)
    return starts, np.ascontiguousarray(outputs[order], np.int64), values[order]
