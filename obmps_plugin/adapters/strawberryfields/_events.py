"""What can happen to a wire."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.types import Array
from ..._circuit.gates import Gate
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
