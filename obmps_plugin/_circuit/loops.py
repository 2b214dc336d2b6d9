"""Fibre loops: their gates, finding them among a circuit's gates, and the circuit's `Wiring`."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base import checks
from .._base.accuracy import NEGLIGIBLE
from .._base.optics import Optics
from .._base.types import Array, Matrix
from .._loops.program import NONE
from .._loops.scheduling import Gates
from .._loops.wiring import Wiring
from .._model.factors import Factor, occupied_modes
from .gates import MOST_DENSE_MODES, PHOTON_STEPS, Gate, block
from .product import followed_by, identity

# In a mesh, a chain of gates is no longer than the gates of one mode are many. In a loop it is.
_LONGER_CHAIN = 2
# The matrix of so few modes answers as quickly as their gates.
_FEW_MODES = 6


def loop_gates(
    n_modes: int, length: Any, theta: Any, phi: Any, transmission: Any, gate_round: Any
) -> list[Gate]:
    length = checks.integer(length, "length", 1)
    if length >= n_modes:
        raise ValueError(
            f"`length` is the loop's delay in time bins, and must be below the circuit's "
            f"{n_modes} modes, not {length}"
        )
    if gate_round is not None:
        gate_round = checks.integer(gate_round, "gate_round")

    def per_pass(values: Array, name: str) -> list[float]:
        if values.shape not in ((), (n_modes - length,)):
            raise ValueError(
                f"`{name}` must be one number, or one for each of the {n_modes - length} splitters "
                f"of a loop of length {length} in {n_modes} modes, but has shape {values.shape}"
            )
        return np.broadcast_to(values.astype(float), n_modes - length).tolist()

    thetas = per_pass(checks.reals(theta, "theta"), "theta")
    phis = per_pass(checks.reals(phi, "phi"), "phi")
    shares = per_pass(checks.reals(transmission, "transmission", 0, 1), "transmission")
    gates = []
    for k, angles in enumerate(zip(thetas, phis, strict=True)):
        gates.append(Gate("BS", angles, (k, k + length), gate_round))
        if shares[k] < 1:
            gates.append(Gate("LOSS", (shares[k],), (k + length,), gate_round))
    return gates


class Loop(NamedTuple):
    """The gates of one loop through all the modes."""

    length: int
    splitters: list[Gate]
    transmissions: list[float]


def with_loops(n_modes: int, gates: Sequence[Gate]) -> Iterator[Gate | Loop]:
    """The gates, with each run of them that `loop_gates` could have made as one `Loop`."""

    def is_at(place: int, label: str, *modes: int) -> bool:
        return place < len(gates) and (gates[place].label, gates[place].qubits) == (label, modes)

    place = 0
    while place < len(gates):
        # A loop's first splitter joins mode 0 to the mode of its length.
        loop, end = Loop(gates[place].qubits[-1] if gates[place].qubits else 0, [], []), place
        for k in range(n_modes - loop.length):
            if not is_at(end, "BS", k, k + loop.length):
                break
            loop.splitters.append(gates[end])
            has_loss = is_at(end + 1, "LOSS", k + loop.length)
            loop.transmissions.append(gates[end + 1].params[0] if has_loss else 1.0)
            end += 2 if has_loss else 1
        is_loop = len(loop.splitters) == n_modes - loop.length > 1
        yield loop if is_loop else gates[place]
        place = end if is_loop else place + 1


def optics_of(
    n_modes: int, factors: Sequence[Factor], gates: Sequence[Gate], matrix: Callable[[], Matrix]
) -> Optics:
    """The `Wiring` of photons behind loops, and otherwise the `matrix`. A long one does without."""
    arrays = None
    if n_modes > _FEW_MODES and has_loops(n_modes, gates):
        is_fock = all(factor.amplitudes.tolist() == [1] for factor in factors)
        arrays = _as_arrays(n_modes, gates) if is_fock else None
    if arrays is None or not len(sources := occupied_modes(factors)):
        return Optics(matrix())
    is_long = n_modes > MOST_DENSE_MODES and Wiring.would_be_long(arrays)
    return Wiring(arrays, sources, None if is_long else matrix())


def multiplied(n_modes: int, factors: Sequence[Factor], gates: Sequence[Gate]) -> Optics:
    """`optics_of` for gates of which no product is known yet."""
    return optics_of(n_modes, factors, gates, lambda: followed_by(identity(n_modes), gates))


def has_loops(n_modes: int, gates: Sequence[Gate]) -> bool:
    """Whether each gate is on two modes at most, and light passes along far longer chains."""
    depths, loads = [0] * n_modes, [0] * n_modes
    for gate in gates:
        if len(gate.qubits) > 2:
            return False
        if len(gate.qubits) == 2:
            i, j = gate.qubits
            depths[i] = depths[j] = max(depths[i], depths[j]) + 1
            loads[i], loads[j] = loads[i] + 1, loads[j] + 1
    return max(depths, default=0) > _LONGER_CHAIN * max(loads, default=0)


def _is_unitary(matrix: Array) -> bool:
    return bool(np.abs(matrix.conj().T @ matrix - np.eye(len(matrix))).max() < NEGLIGIBLE)


def _as_arrays(n_modes: int, gates: Sequence[Gate]) -> Gates | None:
    """The linear ones of gates that `has_loops`, or None if a matrix among them is not unitary."""
    gates = [gate for gate in gates if gate.qubits and gate.label not in PHOTON_STEPS]
    blocks, lost = np.zeros((len(gates), 2, 2), complex), np.zeros(len(gates))
    for place, gate in enumerate(gates):
        size, matrix = len(gate.qubits), block(gate)
        blocks[place, :size, :size] = matrix
        if gate.label == "LOSS":
            lost[place] = 1 - gate.params[0]
        elif gate.label == "INTERFEROMETER" and not _is_unitary(matrix):
            return None
    pairs = np.array([(*gate.qubits, NONE)[:2] for gate in gates], np.int64)
    return Gates(n_modes, pairs, blocks, lost)
