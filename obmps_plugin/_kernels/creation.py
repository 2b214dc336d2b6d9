"""Adding one photon to a whole Fock sector, or taking one away."""

import math

import numpy as np

from .._base.types import Array
from .compiling import helper, kernel
from .lattice import Lattice
from .vectors import at


def begin(n_head: int, n_photons: int) -> tuple[Array, Array]:
    """The stack and the pointers that `add_photon` starts from."""
    stack = np.zeros((2, min(n_head + 1, n_photons) + 1), np.int64)
    stack[1, 0] = n_photons
    pointers = np.zeros(n_head + 3, np.int64)
    pointers[-1] = 1
    return stack, pointers


@kernel
def add_photon(
    new: Array,
    old: Array,
    head: Array,
    tail: Array,
    lattice: Lattice,
    stack: Array,
    pointers: Array,
    budget: int,
) -> int:
    """Write the next `budget` or so entries of ``Σ_k u_k a†_k`` applied to each row of `old`.

    In Fock order, a pattern of the head modes is followed by a run of all the patterns of the tail
    modes. Adding a photon to a given mode keeps that order, so each head mode reads `old` straight
    through, and needs only a pointer. The tail's moves come from its `lattice`::

        new:  | 2 0 : run of 0 | 1 1 : run of 0 | 1 0 : run of 1 | 0 2 : run of 0 | ...
        old:  | 1 0 : run of 0 | 0 1 : run of 0 | 0 0 : run of 1 |

    `head` has u_k per head mode, and `tail` has u_k·√count per slot. `stack` holds the occupied
    head modes over their counts, with the tail as one more mode. `pointers` has a place in `old`
    for each of those, then the place in `new` and the stack's depth. Returns the place in `new`.
    """
    levels, starts, sources, slots = lattice
    n_head = len(head)
    place, depth = pointers[-2], pointers[-1]
    stop = min(place + budget, new.shape[1])
    while place < stop:
        in_tail = stack[1, depth - 1] if stack[0, depth - 1] == n_head else 0
        first, size = levels[in_tail], levels[in_tail + 1] - levels[in_tail]
        for row in range(len(new)):
            run = new[row, place : place + size]
            base = row * old.shape[1]
            own = base + pointers[n_head] - (levels[in_tail - 1] if in_tail else 0)
            for i in range(size):
                total = 0j
                for e in range(at(starts, first + i), at(starts, first + i + 1)):
                    total += at(tail, at(slots, e)) * at(old, own + at(sources, e))
                run[i] = total
            for d in range(depth - (in_tail > 0)):
                u = head[stack[0, d]] * math.sqrt(stack[1, d])
                source = base + pointers[stack[0, d]]
                for i in range(size):
                    run[i] += u * at(old, source + i)
        place += size
        depth = _next_head(stack, depth, pointers, levels, in_tail)
    pointers[-2], pointers[-1] = place, depth
    return place


@helper
def _next_head(stack: Array, depth: int, pointers: Array, levels: Array, in_tail: int) -> int:
    """Move the pointers past one run, and the stack to the next pattern. Returns its depth."""
    if in_tail:
        pointers[-3] += levels[in_tail] - levels[in_tail - 1]
        depth -= 1
    for d in range(depth):
        pointers[stack[0, d]] += levels[in_tail + 1] - levels[in_tail]
    if depth:  # One photon steps right, and the tail's photons join it.
        mode = stack[0, depth - 1]
        stack[1, depth - 1] -= 1
        depth -= stack[1, depth - 1] == 0
        stack[0, depth], stack[1, depth] = mode + 1, in_tail + 1
        depth += 1
    return depth


@kernel
def lose_photon(
    fewer: Array,
    more: Array,
    tail: Array,
    lattice: Lattice,
    stack: Array,
    pointers: Array,
    budget: int,
) -> int:
    """``fewer[t - e_k] += t_k·more[t]``: the walk of `add_photon`, in the other direction.

    `tail` has the count of each slot.
    """
    levels, starts, sources, slots = lattice
    n_head = len(pointers) - 3
    place, depth = pointers[-2], pointers[-1]
    stop = min(place + budget, len(more))
    while place < stop:
        in_tail = stack[1, depth - 1] if stack[0, depth - 1] == n_head else 0
        first, size = levels[in_tail], levels[in_tail + 1] - levels[in_tail]
        own = pointers[n_head] - (levels[in_tail - 1] if in_tail else 0)
        for i in range(size):
            for e in range(at(starts, first + i), at(starts, first + i + 1)):
                fewer[own + at(sources, e)] += at(tail, at(slots, e)) * at(more, place + i)
        for d in range(depth - (in_tail > 0)):
            run, count = fewer[pointers[stack[0, d]] :], float(stack[1, d])
            for i in range(size):
                run[i] += count * at(more, place + i)
        place += size
        depth = _next_head(stack, depth, pointers, levels, in_tail)
    pointers[-2], pointers[-1] = place, depth
    return place


@kernel
def add_raised(new: Array, old: Array, lattice: Lattice, level: int, factors: Array) -> None:
    """``new += b† old``, for rows that are states of `lattice`. Slot i has ``factors[i]`` in b†."""
    levels, starts, sources, slots = lattice
    for row in range(len(new)):
        state = levels[level] + row
        for e in range(starts[state], starts[state + 1]):
            u, source = factors[slots[e]], old[sources[e] - levels[level - 1]]
            for i in range(new.shape[1]):
                new[row, i] += u * source[i]


@kernel
def squared_moduli(out: Array, amplitudes: Array) -> None:
    for i in range(len(out)):
        out[i] = amplitudes[i].real ** 2 + amplitudes[i].imag ** 2
