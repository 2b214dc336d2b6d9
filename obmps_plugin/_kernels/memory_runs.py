"""Taking the state of the memory modes through a program's steps, for a pattern or for samples."""

import math

import numpy as np

from .._base.types import Array
from .compiling import helper, kernel
from .memory_modes import (
    MIX,
    OPEN,
    POP,
    Steps,
    mix,
    must_rescale,
    n_patterns,
    splitter_table,
    tap_amplitudes,
)
from .vectors import at, put

#: The entries of the `cursor` of `draw_shots`.
NEXT_STEP, NEXT_TAP = range(2)


@kernel
def project(
    steps: Steps, first: int, stop: int, counts: Array, vectors: Array, held: int, fewer: Array
) -> tuple[Array, int, float]:
    """Take the columns of `vectors`, with `held` photons, through the steps up to `stop`.

    Step i opens or taps ``counts[i]`` photons, and never more than are held. Returns the new
    vectors, a power of two that was taken out of them, and the least share that a tap has left.
    """
    kinds, targets, gates, slots = steps
    width, state = vectors.shape[1], vectors.reshape(-1)
    exponent, least = 0, 1.0
    most = held
    for step in range(first, stop):
        if kinds[step] == OPEN:
            most += counts[step]
    factors = np.empty(most + 1, np.complex128)
    for step in range(first, stop):
        n_slots, count = slots[step], counts[step]
        if kinds[step] == OPEN:
            wider = np.zeros(width * n_patterns(fewer, n_slots + 1, held + count), np.complex128)
            start = width * fewer[n_slots, held]
            for i in range(len(state)):
                wider[start + i] = state[i]
            state, held = wider, held + count
        elif kinds[step] == MIX:
            on_top = counts[step - 1] if kinds[step - 1] == OPEN else held
            table = splitter_table(gates[step], held, on_top)
            mix(state, np.full(1, held), np.full(1, width), n_slots, targets[step], table, fewer)
        else:
            before = _largest(state)
            lowest = tap_amplitudes(factors, gates[step, 0, 0], gates[step, 1, 0], count, held)
            held -= count
            blocks = fewer[n_slots - 1]
            # A pop keeps only the last block, in which nothing is left on top.
            start = width * blocks[held] if kinds[step] == POP else 0
            left = np.zeros(width * blocks[held + 1] - start, np.complex128)
            for below in range(lowest, held + 1):
                for i in range(width * blocks[below], width * blocks[below + 1]):
                    left[i - start] = factors[below] * state[i]
            state, after = left, _largest(left)
            least = min(least, after / before if before else 0.0)
            if must_rescale(after):
                shift = math.frexp(after)[1]
                state *= math.ldexp(1.0, -shift)
                exponent += shift
    return state.reshape(len(state) // width, width), exponent, least


@helper
def _largest(state: Array) -> float:
    largest = 0.0
    for i in range(len(state)):
        largest = max(largest, abs(state[i].real) + abs(state[i].imag))
    return largest


@kernel
def draw_shots(
    steps: Steps,
    cursor: Array,
    states: Array,
    held: Array,
    counts: Array,
    uniforms: Array,
    out: Array,
    fewer: Array,
    budget: float,
) -> float:
    """Take all shots through the next steps together, and add what the taps draw to `out`.

    `states` has their vectors end to end, with `held` photons. A shot's sources have a row of
    `counts`, and each tap has a row of `uniforms`. `cursor` is (the next step, the next tap).
    Returns 0 once `budget` entries have been passed, or the length that `states` must have for
    the next step, if it is shorter.
    """
    kinds, targets, gates, slots = steps
    widths = np.ones(len(held), np.int64)
    while cursor[NEXT_STEP] < len(kinds) and budget > 0:
        step = cursor[NEXT_STEP]
        n_slots, target = slots[step], targets[step]
        if kinds[step] == OPEN:
            needed = 0.0
            for shot in range(len(held)):
                count = counts[shot, target] if target >= 0 else 0
                needed += n_patterns(fewer, n_slots + 1, held[shot] + count)
            if needed > len(states):
                return needed
            _open(states, int(needed), held, n_slots, counts, target, fewer)
        elif kinds[step] == MIX:
            most = on_top = held.max()
            if kinds[step - 1] == OPEN:
                on_top = counts[:, targets[step - 1]].max() if targets[step - 1] >= 0 else 0
            table = splitter_table(gates[step], most, on_top)
            budget -= table.size + mix(states, held, widths, n_slots, target, table, fewer)
        else:
            blocks, pops = fewer[n_slots - 1], kinds[step] == POP
            budget -= _tap(
                states, held, blocks, gates[step], pops, uniforms[cursor[NEXT_TAP]], out, target
            )
            cursor[NEXT_TAP] += 1
        cursor[NEXT_STEP] += 1
    return 0.0


@helper
def _open(
    states: Array, end: int, held: Array, n_slots: int, counts: Array, source: int, fewer: Array
) -> None:
    """The vectors grow until they reach `end`, so the last one moves first."""
    old_end = 0
    for photons in held:
        old_end += n_patterns(fewer, n_slots, photons)
    for shot in range(len(held) - 1, -1, -1):
        length, block = n_patterns(fewer, n_slots, held[shot]), fewer[n_slots, held[shot]]
        held[shot] += counts[shot, source] if source >= 0 else 0
        start = end - n_patterns(fewer, n_slots + 1, held[shot])
        old_end -= length
        for i in range(length - 1, -1, -1):
            put(states, start + block + i, at(states, old_end + i))
        for i in range(start, start + block):
            put(states, i, 0j)
        for i in range(start + block + length, end):
            put(states, i, 0j)
        end = start


@helper
def _tap(
    states: Array,
    held: Array,
    blocks: Array,
    gate: Array,
    pops: bool,
    uniforms: Array,
    out: Array,
    target: int,
) -> int:
    """Draw each shot's count, and keep that part of its vector. Returns the entries passed."""
    weights, factors = np.empty(held.max() + 1), np.empty(held.max() + 1, np.complex128)
    start = end = 0
    leaving, staying = gate[0, 0], gate[1, 0]
    for shot in range(len(held)):
        photons, total = held[shot], 0.0
        for below in range(photons + 1):  # The weight of each block.
            weight = 0.0
            for i in range(start + blocks[below], start + blocks[below + 1]):
                weight += at(states, i).real ** 2 + at(states, i).imag ** 2
            weights[below] = weight
            total += weight
        # Draw the count. If rounding leaves a little of `rest`, the last possible count stands.
        rest, taken, chance = uniforms[shot] * total, 0, 0.0
        for count in range(photons + 1):
            if pops:
                weight = weights[photons - count]
            else:
                weight, lowest = 0.0, tap_amplitudes(factors, leaving, staying, count, photons)
                for below in range(lowest, photons - count + 1):
                    weight += weights[below] * (factors[below].real ** 2 + factors[below].imag ** 2)
            if weight:
                rest, taken, chance = rest - weight, count, weight
                if rest < 0:
                    break
        # Write what is left, normalised, behind what is left of the shots before.
        left = lowest = photons - taken
        if pops:
            factors[left] = 1  # Its phase is that of the whole state.
        else:
            lowest = tap_amplitudes(factors, leaving, staying, taken, photons)
        for below in range(left if pops else 0, left + 1):
            factor = factors[below] * (1 / math.sqrt(chance)) if below >= lowest else 0j
            for i in range(start + blocks[below], start + blocks[below + 1]):
                put(states, end, factor * at(states, i))
                end += 1
        start += blocks[photons + 1]
        held[shot] = left
        if target >= 0:
            out[shot, target] += taken
    return start
