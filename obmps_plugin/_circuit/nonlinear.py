"""The gates that are not linear optics, on an MPS and as arrays."""

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from .._base import limits
from .._base.types import Array
from .._fock import operators
from .._fock.operators import LARGEST_DIMENSION
from .._obmps.truncated import gates as on_mps
from .._obmps.truncated.cutting import Cutter
from .._obmps.truncated.measuring import reduced_state
from .._obmps.truncated.mps import SectorMPS
from .gates import PHOTON_STEPS, Gate

#: The counts that go into each entry of a gate, those that come out, and its value.
Entries = tuple[Array, Array, Array]

# The weight that one gate may drop, in a circuit without a `cutoff_dim`.
_DROPPED = 1e-14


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


def enough_levels(gate: Gate, chances: Array) -> int:
    """The Fock dimension behind a gate that creates photons, which drops far less than 1e-12.

    `chances` has an axis for each mode, and bounds the chances of the counts that go in.
    """
    sizes, dim = np.sqrt(chances / (chances.max() or 1)), 2 * max(chances.shape) + 16
    while True:
        inputs, outputs, values = entries(gate, chances.shape, dim := min(dim, LARGEST_DIMENSION))
        terms, levels = sizes[tuple(inputs.T)] * np.abs(values), outputs.max(axis=1)
        # Terms that lead to the same counts may all be in phase.
        places = np.ravel_multi_index(tuple(outputs.T), (dim,) * chances.ndim)
        bounds = np.bincount(levels, terms * np.bincount(places, terms)[places], dim)
        tails = bounds[::-1].cumsum()[::-1]
        if tails[-2] < _DROPPED / 100 and terms @ terms > (1 - 1e-6) * (sizes**2).sum():
            return int((tails > _DROPPED).sum())
        if dim == LARGEST_DIMENSION:
            raise ValueError(
                f"{gate.label} on mode {gate.qubits[0]} needs over {dim} Fock levels in an MPS. "
                "Give the circuit a `cutoff_dim`, or use less light."
            )
        dim *= 2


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
    if step and cutoff_dim is None and not state.is_zero:
        cutoff_dim = enough_levels(gate, functools.reduce(np.minimum.outer, _chances(state, gate)))
    if len(gate.qubits) == 2:
        make = functools.partial(_for_a_pair, gate, cutoff_dim)
        on_mps.apply_pair(state, gate.qubits, make, cutter, step)
    elif not step:
        on_mps.rephase(state, site, lambda counts: entries(gate, [len(counts)], None)[2])
    else:
        matrix = as_array(gate, [state.sites[site].dimension], cutoff_dim or 1)
        on_mps.apply_local(state, site, matrix, cutter, step)


def _chances(state: SectorMPS, gate: Gate) -> Iterator[Array]:
    """Those of the counts in each of a gate's sites."""
    for site in gate.qubits:
        yield reduced_state(state, [site], state.sites[site].dimension, {}, True).real.clip(0)


def _for_a_pair(
    gate: Gate, cutoff_dim: int | None, dims: tuple[int, int], totals: tuple[int, int]
) -> on_mps.PairGate:
    inputs, outputs, values = entries(gate, dims, cutoff_dim)
    places = np.ravel_multi_index(tuple(inputs.T), dims)
    order, numbers = places.argsort(kind="stable"), np.bincount(places, minlength=dims[0] * dims[1])
    starts = np.column_stack([numbers.cumsum() - numbers, numbers.cumsum()]).reshape(*dims, 2)
    return starts, np.ascontiguousarray(outputs[order], np.int64), values[order]
