"""Single photons in the memory modes. Each is a vector with an amplitude for every slot."""

import numpy as np

from .._base.types import Array
from .compiling import helper, kernel
from .memory_modes import MIX, OPEN, Steps

# Smaller numbers have lost their digits, and arithmetic on them is slow.
_SMALLEST = 2.3e-308
# To see whether a photon is gone costs more than a step, so it is done once in this many.
_STEPS_PER_LOOK = 16


@helper
def _step(steps: Steps, step: int, photon: Array) -> complex:
    """Take a photon through one step, and return the amplitude with which it leaves there."""
    kinds, targets, gates, slots = steps
    if kinds[step] == OPEN:
        return 0j
    top = slots[step] - 1
    amplitude = photon[top]
    if kinds[step] == MIX:
        other = photon[targets[step]]
        photon[top] = _flushed(gates[step, 0, 0] * amplitude + gates[step, 0, 1] * other)
        photon[targets[step]] = _flushed(gates[step, 1, 0] * amplitude + gates[step, 1, 1] * other)
        return 0j
    photon[top] = _flushed(gates[step, 1, 0] * amplitude)
    return gates[step, 0, 0] * amplitude


@helper
def _flushed(amplitude: complex) -> complex:
    return amplitude if abs(amplitude.real) + abs(amplitude.imag) > _SMALLEST else 0j


@kernel
def carry(
    steps: Steps, first: int, stop: int, photons: Array, openings: Array, floor: float
) -> None:
    """Take the rows of `photons` through the steps up to `stop`. Each enters at its opening.

    One whose weight falls below `floor` is dropped, which keeps a long loop's time linear.
    """
    _, _, _, slots = steps
    for row in range(len(photons)):
        if first <= openings[row] < stop:
            photons[row, slots[openings[row]]] = 1
        photon = photons[row]
        for step in range(max(first, openings[row]), stop):
            _step(steps, step, photon)
            if step % _STEPS_PER_LOOK == 0 and _weight(photon) < floor:
                photon[:] = 0
                break


@helper
def _weight(photon: Array) -> float:
    weight = 0.0
    for amplitude in photon:
        weight += amplitude.real**2 + amplitude.imag**2
    return weight


@kernel
def exits(steps: Steps, openings: Array, places: Array, amplitudes: Array) -> Array:
    """The steps at which the photon of each opening can leave, and its amplitudes there.

    They are listed photon after photon, as far as `places` and `amplitudes` have room. Returns
    where the entries of each photon start, and where the last ones end.
    """
    kinds, _, _, slots = steps
    starts, photon = np.zeros(len(openings) + 1, np.int64), np.empty(slots.max() + 1, np.complex128)
    for source, opening in enumerate(openings):
        end = starts[source]
        if opening >= 0:
            photon[:] = 0
            photon[slots[opening]] = 1
            for step in range(opening, len(kinds)):
                amplitude = _step(steps, step, photon)
                if amplitude != 0:
                    if end < len(places):
                        places[end], amplitudes[end] = step, amplitude
                    end += 1
                elif step % _STEPS_PER_LOOK == 0 and not np.count_nonzero(photon):
                    break
        starts[source + 1] = end
    return starts


@kernel
def draw_exits(steps: Steps, openings: Array, uniforms: Array) -> Array:
    """The step at which each photon leaves, if the steps lose none unseen."""
    kinds, _, _, slots = steps
    drawn, photon = openings.copy(), np.empty(slots.max() + 1, np.complex128)
    for number, opening in enumerate(openings):
        photon[:] = 0
        photon[slots[opening]], rest = 1, uniforms[number]
        for step in range(opening, len(kinds)):
            amplitude = _step(steps, step, photon)
            if amplitude != 0:
                drawn[number], rest = step, rest - amplitude.real**2 - amplitude.imag**2
                if rest < 0:
                    break
    return drawn


@kernel
def pull_back(pairs: Array, blocks: Array, row: Array) -> None:
    """``row = row @ U``, where gate g of U has ``blocks[g]`` on the modes ``pairs[g]``.

    The second mode of a gate on one mode is -1.
    """
    for gate in range(len(pairs) - 1, -1, -1):
        i, j = pairs[gate]
        x, y = row[i], row[j] if j >= 0 else 0j
        row[i] = _flushed(x * blocks[gate, 0, 0] + y * blocks[gate, 1, 0])
        if j >= 0:
            row[j] = _flushed(x * blocks[gate, 0, 1] + y * blocks[gate, 1, 1])
