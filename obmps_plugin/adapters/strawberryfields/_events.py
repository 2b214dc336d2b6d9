"""What can happen to a wire."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..._base.types import Array
from ..._circuit.gates import PHOTON_STEPS, Gate
from ..._model.factors import Factor


class Reading(NamedTuple):
    """A wire has shown this many `photons`. None is a click: one photon or more."""

    wire: int
    photons: int | None


class Dropped(NamedTuple):
    """A wire has ended, and no one reading of it holds."""

    wire: int


#: The modes of a factor, which is a preparation, and those of a gate are wires.
Event = Factor | Gate | Reading | Dropped


def wires_of(event: Event) -> tuple[int, ...]:
    if isinstance(event, Gate):
        return event.qubits
    return event.modes if isinstance(event, Factor) else (event.wire,)


def is_gaussian(event: Event) -> bool:
    """Whether it leaves Gaussian light Gaussian. To see no photon does, but is not counted here."""
    if isinstance(event, Gate):
        return PHOTON_STEPS.get(event.label) != 0
    return isinstance(event, Dropped)


def as_losses(events: Iterable[Event], kept: list[int]) -> tuple[list[Event], list[int]]:
    """The same history on fewer wires, which are returned too and begin with the `kept` ones.

    Any other wire loses all its light when it is dropped, and the next such wire takes its place.
    """
    place_of, wires, free = {wire: wire for wire in kept}, list(kept), list[int]()
    renamed = list[Event]()
    for event in events:
        for wire in wires_of(event):
            if wire not in place_of:
                place_of[wire] = free.pop() if free else wire
                if place_of[wire] == wire:
                    wires.append(wire)
        if isinstance(event, Gate):
            renamed.append(event._replace(qubits=tuple(place_of[wire] for wire in event.qubits)))
        elif isinstance(event, Dropped):
            renamed.append(Gate("LOSS", (0.0,), (place_of[event.wire],)))
            free.append(place_of[event.wire])
        else:
            renamed.append(event)
    return renamed, wires


def prepared(wires: Sequence[int], counts: Array, amplitudes: Array) -> Factor:
    """From a column of `counts` for each of `wires`, which may be in any order."""
    columns = np.ascontiguousarray(counts[:, np.argsort(wires)])
    return Factor(tuple(sorted(wires)), columns, amplitudes)


def shape_of(factor: Factor) -> list[int]:
    return [count + 1 for count in factor.counts.max(axis=0).tolist()]


def ket_of(factor: Factor) -> Array:
    """With an axis for each wire."""
    ket = np.zeros(shape_of(factor), complex)
    ket[tuple(factor.counts.T)] = factor.amplitudes
    return ket
