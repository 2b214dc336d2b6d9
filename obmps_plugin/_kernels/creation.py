"""Adding one photon to all the patterns of a photon number, or taking one away.

A photon that leaves in mode k with the amplitude u_k is created by b† = Σ_k u_k a†_k (the paper's
Eq. (2)). On the amplitudes of the patterns t, that is::

    new[t] = Σ_k u_k · √t_k · old[t - e_k].

Patterns are stored in Fock order, which is descending lexicographic order. A table of where each
t - e_k stands would be larger than the amplitudes, so the modes are split into a *head*, the first
ones, and a *tail*. Each pattern of the head is followed by a *run*: all the patterns of the tail
that hold the other photons. With two head modes, going from one photon to two::

    old:  | 1 0 : tail of 0 | 0 1 : tail of 0 | 0 0 : tail of 1 |
    new:  | 2 0 : tail of 0 | 1 1 : tail of 0 | 1 0 : tail of 1 | 0 2 : tail of 0 | ...

Adding a photon to a given mode keeps the order. So each head mode reads `old` straight through,
and needs only a pointer. Only the tail needs a table of moves, which is a `lattice`.

Two arrays hold the position of this walk, so that it can stop and go on:

- `stack` holds the current head pattern, as a row of its occupied modes and a row of their counts.
  The whole tail counts as one more mode, numbered ``n_head``.
- `pointers` is (a place in `old` for each head mode, one for the tail, the place in `new`, the
  depth of the stack).
"""

import math

import numpy as np

from .._base.types import Array
from .compiling import kernel, lean_helper
from .lattice import Lattice
from .vectors import at, put

_MODE, _COUNT = range(2)  # The rows of `stack`.
_TAIL, _PLACE, _DEPTH = -3, -2, -1  # The last entries of `pointers`.


def begin(n_head: int, n_photons: int) -> tuple[Array, Array]:
    """The stack and the pointers at the first pattern, which has all `n_photons` in mode 0."""
    stack = np.zeros((2, min(n_head + 1, n_photons) + 1), np.int64)
    stack[_COUNT, 0] = n_photons
    pointers = np.zeros(n_head + 3, np.int64)
    pointers[_DEPTH] = 1
    return stack, pointers


def place_of(pointers: Array) -> int:
    """The patterns that the walk has passed."""
    return int(pointers[_PLACE])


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
    """Write the next `budget` or so patterns of b† `old` into `new`, and return the place reached.

    `old` and `new` have shape (vectors, patterns), and b† acts on each row. `head` has u_k for each
    head mode, and `tail` has u_k·√t_k for each slot of the tail's `lattice`.
    """
    levels, starts, sources, slots = lattice
    n_head = len(head)
    place, depth = pointers[_PLACE], pointers[_DEPTH]
    stop = min(place + budget, new.shape[1])
    while place < stop:
        in_tail = stack[_COUNT, depth - 1] if stack[_MODE, depth - 1] == n_head else 0
        n_occupied = depth - 1 if in_tail else depth  # The head modes that hold photons.
        first, size = levels[in_tail], levels[in_tail + 1] - levels[in_tail]
        for row in range(len(new)):
            run, row_start = row * new.shape[1] + place, row * old.shape[1]
            offset = row_start + pointers[_TAIL] - (levels[in_tail - 1] if in_tail else 0)
            for i in range(size):
                total = 0j
                for move in range(at(starts, first + i), at(starts, first + i + 1)):
                    total += at(tail, at(slots, move)) * at(old, offset + at(sources, move))
                put(new, run + i, total)
            for occupied in range(n_occupied):
                factor = head[stack[_MODE, occupied]] * math.sqrt(stack[_COUNT, occupied])
                source = row_start + pointers[stack[_MODE, occupied]]
                for i in range(size):
                    put(new, run + i, at(new, run + i) + factor * at(old, source + i))
        place += size
        depth = _next_head(stack, depth, pointers, levels, in_tail)
    pointers[_PLACE], pointers[_DEPTH] = place, depth
    return place


@lean_helper
def _next_head(stack: Array, depth: int, pointers: Array, levels: Array, in_tail: int) -> int:
    """Move the pointers past one run, and the stack to the next head pattern.

    The run had `in_tail` photons in the tail. Returns the new depth of the stack.
    """
    if in_tail:
        pointers[_TAIL] += levels[in_tail] - levels[in_tail - 1]
        depth -= 1
    for occupied in range(depth):
        pointers[stack[_MODE, occupied]] += levels[in_tail + 1] - levels[in_tail]
    # The last photon of the head steps one mode right, and the tail's photons join it there:
    # 2 1 0 : tail of 3  ->  2 0 4 : tail of 0.
    if depth:
        mode = stack[_MODE, depth - 1]
        stack[_COUNT, depth - 1] -= 1
        if stack[_COUNT, depth - 1] == 0:
            depth -= 1
        stack[_MODE, depth], stack[_COUNT, depth] = mode + 1, in_tail + 1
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
    """``fewer[t - e_k] += t_k·more[t]``, for the next `budget` or so patterns t and all modes k.

    This is the walk of `add_photon`, with the numbers flowing the other way. `more` and `fewer`
    are real vectors over the patterns, and `tail` has t_k for each slot of the tail's `lattice`.
    Returns the place reached in `more`.
    """
    levels, starts, sources, slots = lattice
    n_head = len(pointers) - 3
    place, depth = pointers[_PLACE], pointers[_DEPTH]
    stop = min(place + budget, len(more))
    while place < stop:
        in_tail = stack[_COUNT, depth - 1] if stack[_MODE, depth - 1] == n_head else 0
        n_occupied = depth - 1 if in_tail else depth  # The head modes that hold photons.
        first, size = levels[in_tail], levels[in_tail + 1] - levels[in_tail]
        offset = pointers[_TAIL] - (levels[in_tail - 1] if in_tail else 0)
        for i in range(size):
            for move in range(at(starts, first + i), at(starts, first + i + 1)):
                fewer[offset + at(sources, move)] += at(tail, at(slots, move)) * at(more, place + i)
        for occupied in range(n_occupied):
            run, count = fewer[pointers[stack[_MODE, occupied]] :], float(stack[_COUNT, occupied])
            for i in range(size):
                run[i] += count * at(more, place + i)
        place += size
        depth = _next_head(stack, depth, pointers, levels, in_tail)
    pointers[_PLACE], pointers[_DEPTH] = place, depth
    return place


@kernel
def add_raised(new: Array, old: Array, lattice: Lattice, level: int, factors: Array) -> None:
    """``new += b† old``, where all the modes are in `lattice` and there is no head.

    The rows of `new` are the states of `level`, and those of `old` the states of the level below.
    b† acts on each column. `factors` has u_k·√t_k for each slot.
    """
    levels, starts, sources, slots = lattice
    for row in range(len(new)):
        state = levels[level] + row
        for move in range(starts[state], starts[state + 1]):
            factor, source = factors[slots[move]], old[sources[move] - levels[level - 1]]
            for i in range(new.shape[1]):
                new[row, i] += factor * source[i]


@kernel
def squared_moduli(out: Array, amplitudes: Array) -> None:
    """``out = |amplitudes|²`` for two vectors, without a temporary array."""
    for i in range(len(out)):
        out[i] = amplitudes[i].real ** 2 + amplitudes[i].imag ** 2
