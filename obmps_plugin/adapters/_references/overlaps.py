"""Probabilities of photons that interfere, from a peer's amplitudes.

A result has three rows (values, errors and scales) and a column per output.

Internal states turn the isometry V into one copy of V per basis state. No peer can hold all the
copies at once, but they do not mix. So the peer runs one copy on each subset of the photons, and an
amplitude of the whole is a sum of products of those.
"""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from ..._base.types import Array
from .base import UNDERFLOW, Allowance, Peer, Question, Work, ask, reserve, root_factorials

Subset: TypeAlias = frozenset[int]
#: For one internal state: the photons placed so far -> those that it may take, with the amplitude.
Moves: TypeAlias = dict[Subset, list[tuple[Subset, complex]]]


def plan_identical(
    peer: Peer, allowance: Allowance, matrix: Array, sources: Array, outputs: Array
) -> Callable[[], Array]:
    work = ask(peer, allowance, Question(matrix, sources[None], np.ones(1), outputs))

    def run() -> Array:
        values, errors, scales = work()
        errors = errors * (2 * abs(values) + errors) + np.where(errors > 0, UNDERFLOW, 0)
        return np.array([abs(values) ** 2, errors, scales**2])

    return run


def plan_overlapping(
    peer: Peer, allowance: Allowance, matrix: Array, sources: Array, outputs: Array, states: Array
) -> Callable[[], Array]:
    """Column j of `states` belongs to photon j. Their joint state is not normalised here."""
    n = len(sources)
    task = f"{n} partly distinguishable photons"
    subsets = 2**n * len(outputs)
    allowance.spend(1e-7 * n * subsets, task, memory=128 * subsets)
    moves = _moves(allowance, states, 8e-6 + 6e-8 * len(outputs), task)
    groups = {group for step in moves for options in step.values() for group, _ in options}
    inputs = {group: tuple(sources[sorted(group)].tolist()) for group in groups}

    # A slot is one of the n detections of an output, and `places` finds a set of them in `parts`.
    places: dict[Subset, Array] = {}
    works: dict[tuple[int, ...], tuple[Work, Array]] = {}
    for size in sorted({len(group) for group in groups}, reverse=True):
        slots = list(itertools.combinations(range(n), size))
        every = np.concatenate([outputs[:, list(chosen)] for chosen in slots])
        parts, inverse = np.unique(every, axis=0, return_inverse=True)
        places.update(zip(map(frozenset, slots), inverse.reshape(len(slots), -1), strict=True))
        for modes in sorted({modes for modes in inputs.values() if len(modes) == size}):
            reserve(allowance, len(parts), size)
            row = np.array([modes], dtype=np.int64)
            work = ask(peer, allowance, Question(matrix, row, np.ones(1), parts))
            works[modes] = work, root_factorials(parts) * root_factorials(row)

    def run() -> Array:
        # Moduli with and without the errors go through the same sums, and so bound their effect.
        minors = {}
        for modes, (work, factorials) in works.items():
            values, errors, scales = work()
            minors[modes] = factorials * np.array(
                [values, abs(values), abs(values) + errors, scales]
            )

        def spread(state: int, free: Subset, sums: dict[Subset, Array]) -> Iterator[Array]:
            """The amplitudes of each way to give the `free` slots to this state and later ones."""
            if state == len(moves):
                yield from sums.values()
                return
            by_size = defaultdict(list)
            for placed, so_far in sums.items():
                for group, amplitude in moves[state][placed]:
                    weights = np.array([amplitude, *[abs(amplitude)] * 3])[:, None]
                    by_size[len(group)].append((placed | group, inputs[group], weights * so_far))
            for size, options in by_size.items():
                for slots in map(frozenset, itertools.combinations(free, size)):
                    grown: dict[Subset, Array] = {}
                    for placed, modes, so_far in options:
                        term = so_far * minors[modes][:, places[slots]]
                        grown[placed] = grown.get(placed, 0) + term
                    yield from spread(state + 1, free - slots, grown)

        total, possible = np.zeros((4, len(outputs))), np.zeros(len(outputs), bool)
        for amplitudes in spread(0, frozenset(range(n)), {frozenset(): np.ones((4, 1))}):
            total += abs(amplitudes) ** 2
            possible |= amplitudes[2] != 0
        values, low, high, scales = total / root_factorials(outputs) ** 2
        errors = abs(high - low) + 1e-15 * high + np.where(possible, UNDERFLOW, 0)
        return np.array([values, errors, scales])

    return run


def _moves(
    allowance: Allowance, states: Array, seconds_per_product: float, task: str
) -> list[Moves]:
    """Those of each internal state. A photon must go to the last state that it has a part in."""
    n = states.shape[1]
    moves: list[Moves] = []
    reached: set[Subset] = {frozenset()}
    chains = Counter({0: 1})  # the ways to have filled so many slots
    for state, row in enumerate(states):
        able = frozenset(np.flatnonzero(row).tolist())
        last_chance = frozenset(np.flatnonzero(~states[state + 1 :].any(axis=0)).tolist())
        choices = {
            placed: (last_chance - placed, sorted(able - placed - last_chance))
            for placed in reached
        }
        products, ways = 0, {}
        for placed, (forced, optional) in choices.items():
            before = len(placed)
            for extra in range(len(optional) + 1):
                added = len(forced) + extra
                ways[before, added] = chains[before] * math.comb(n - before, added)
                products += ways[before, added] * math.comb(len(optional), extra)
        allowance.spend(products * seconds_per_product, task)
        chains = Counter()
        for (before, added), count in ways.items():
            chains[before + added] += count

        moves.append({})
        for placed, (forced, optional) in choices.items():
            groups = (
                forced.union(extra)
                for size in range(len(optional) + 1)
                for extra in itertools.combinations(optional, size)
            )
            moves[-1][placed] = [(group, math.prod(row[j] for j in group)) for group in groups]
        reached = {placed | group for placed in reached for group, _ in moves[-1][placed]}
    return moves
