"""What can happen to a wire, and the circuit that some of it amounts to."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..._circuit.circuit import Circuit
from ..._circuit.gates import PHOTON_STEPS, Gate
from ..._model.factors import Factor
from ..._obmps.truncated.truncation import EXACT, Truncation


class Reading(NamedTuple):
    """A wire has shown this many `photons`. None is a click: one photon or more."""

    wire: int
    photons: int | None


class Dropped(NamedTuple):
    """A wire has ended, and no one reading of it holds."""

    wire: int


#: The modes of a factor, which is a preparation, and those of a gate are wires.
Event = Factor | Gate | Reading | Dropped


def circuit_of(events: Iterable[Event], wires: Sequence[int], cut: Truncation) -> Circuit:
    """The preparations and gates on `wires`, which become its modes in this order."""
    place, gates, factors = {wire: k for k, wire in enumerate(wires)}, [], []
    for event in events:
        if isinstance(event, Gate) and event.qubits[0] in place:
            gates.append(event._replace(qubits=tuple(place[wire] for wire in event.qubits)))
        elif isinstance(event, Factor) and event.modes[0] in place:
            factors.append(renumbered(event, [place[wire] for wire in event.modes]))
    factors.sort(key=lambda factor: factor.modes)
    is_linear = not any(gate.label in PHOTON_STEPS for gate in gates)
    return Circuit._of(len(place), factors, gates, EXACT if is_linear else cut)


def renumbered(factor: Factor, modes: Sequence[int]) -> Factor:
    order = np.argsort(modes)
    counts = np.ascontiguousarray(factor.counts[:, order])
    return Factor(tuple(sorted(modes)), counts, factor.amplitudes)
