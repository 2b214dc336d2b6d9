"""The density matrix of the memory modes, for readings that do not say how many photons left."""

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


@kernel
def weigh(
    steps: Steps, first: int, stop: int, chances: Array, held: Array, rho: Array, fewer: Array
) -> tuple[Array, int, float]:
    """Take `rho` through the steps up to `stop`, and return it as `project` does its vectors.

    Before step i, `rho` has a square block for each photon number from ``held[i, 0]`` to
    ``held[i, 1]``, end to end. ``chances[i - first, c]`` is the chance that a source gives c
    photons, or that a detector shows its reading if c photons reach it.
    """
    kinds, targets, gates, slots = steps
    exponent, least, trace = 0, 1.0, _trace(rho, fewer, slots[first], held[first])
    for step in range(first, stop):
        n_slots, (low, high) = slots[step], held[step]
        starts = _starts(fewer, n_slots, low, high)
        if kinds[step] == MIX:
            on_top = high  # The most photons in the top slot: fewer, if it has just been opened.
            if kinds[step - 1] == OPEN and step > first:
                on_top = np.flatnonzero(chances[step - 1 - first]).max()
            table = splitter_table(gates[step], high, on_top)
            numbers, sizes = np.arange(low, high + 1), fewer[n_slots - 1, low + 1 : high + 2]
            # UρU† is U(Uρ)†, since ρ is Hermitian.
            mix(rho, numbers, sizes, n_slots, targets[step], table, fewer)
            for number in range(len(sizes)):
                _adjoint(rho, starts[number], sizes[number])
            mix(rho, numbers, sizes, n_slots, targets[step], table, fewer)
            continue
        # The slots that the step adds. Its block of `after` photons gets a term from each old one.
        change = 1 if kinds[step] == OPEN else -1 if kinds[step] == POP else 0
        new_low, new_high = held[step + 1]
        new_starts = _starts(fewer, n_slots + change, new_low, new_high)
        new = np.zeros(new_starts[-1], np.complex128)
        factors = np.empty(high + 1, np.complex128)
        by_row = np.empty(n_patterns(fewer, n_slots, high) + 1, np.complex128)
        leaving, staying, below_top = gates[step, 0, 0], gates[step, 1, 0], max(n_slots - 1, 0)
        for photons in range(low, high + 1):
            size, start = n_patterns(fewer, n_slots, photons), starts[photons - low]
            for after in range(new_low, new_high + 1):
                count = after - photons if change > 0 else photons - after
                if not 0 <= count < chances.shape[1] or not chances[step - first, count]:
                    continue
                # The rows and columns from `begin` to `end` go on, moved by `shift`.
                if change > 0:
                    begin, end, shift = 0, size, fewer[n_slots, photons]
                    for i in range(size):
                        by_row[i] = 1
                else:
                    lowest = tap_amplitudes(factors, leaving, staying, count, photons)
                    begin, end = fewer[below_top, lowest], fewer[below_top, after + 1]
                    shift = change * fewer[below_top, after]
                    for below in range(lowest, after + 1):
                        for i in range(fewer[below_top, below], fewer[below_top, below + 1]):
                            by_row[i] = factors[below]
                new_size = n_patterns(fewer, n_slots + change, after)
                for i in range(begin, end):
                    factor = chances[step - first, count] * by_row[i]
                    row = new_starts[after - new_low] + (i + shift) * new_size + shift
                    for j in range(begin, end):
                        term = factor * at(by_row, j).conjugate() * at(rho, start + i * size + j)
                        put(new, row + j, at(new, row + j) + term)
        rho, left = new, _trace(new, fewer, n_slots + change, held[step + 1])
        least, trace = min(least, left / trace if trace > 0 else 0.0), left
        if must_rescale(trace):
            trace, power = math.frexp(trace)
            rho *= math.ldexp(1.0, -power)
            exponent += power
    return rho, exponent, least


@helper
def _starts(fewer: Array, n_slots: int, low: int, high: int) -> Array:
    """Where the block of each photon number begins in ρ, and where the last one ends."""
    starts = np.zeros(high - low + 2, np.int64)
    for photons in range(low, high + 1):
        starts[photons - low + 1] = starts[photons - low] + n_patterns(fewer, n_slots, photons) ** 2
    return starts


@helper
def _trace(rho: Array, fewer: Array, n_slots: int, held: Array) -> float:
    trace, start = 0.0, 0
    for photons in range(held[0], held[1] + 1):
        size = n_patterns(fewer, n_slots, photons)
        for i in range(size):
            trace += rho[start + i * (size + 1)].real
        start += size**2
    return trace


@helper
def _adjoint(rho: Array, start: int, size: int) -> None:
    """Replace the square block at `start` by its conjugate transpose."""
    for i in range(size):
        for j in range(i + 1):
            lower, upper = start + i * size + j, start + j * size + i
            entry = at(rho, lower)
            put(rho, lower, at(rho, upper).conjugate())
            put(rho, upper, entry.conjugate())
