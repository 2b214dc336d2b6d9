"""A circuit's gates as a `Program`: each runs only when the next output needs it.

So a mode is in the memory from its first gate to its last, as a time bin is inside the fibres.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .._base import matrices
from .._base.chunks import checkpoint
from .._base.types import Array
from .program import NONE, Program, Writer

_SWAP = (0, 1, 1, 0)


class Gates(NamedTuple):
    """Gates on one or two modes. Only those on one mode may lose light.

    Attributes
    ----------
    pairs : array
        The modes of each gate. The second is `NONE` for a gate on one mode.
    blocks : array
        Its 2×2 matrix ``U[out, in]``. A gate on one mode has only the first entry.
    lost : array
        The share of the power that it loses, with all its digits.
    """

    n_modes: int
    pairs: Array
    blocks: Array
    lost: Array


def as_tuples(rows: Array) -> list[tuple[Any, ...]]:
    """Thousands of small lists would keep Python's garbage collector busy, and tuples do not."""
    return list(zip(*rows.T.tolist(), strict=True))


def scheduled(gates: Gates, sources: Array, in_order: bool = False) -> Program:
    """The program for these input modes, in whichever direction it has fewer modes in memory."""
    order = np.arange(gates.n_modes) if in_order else _linked_together(gates)
    pairs = as_tuples(gates.pairs)
    both = (_events(pairs, outputs.tolist()) for outputs in (order, order[::-1]))
    events = min(both, key=lambda events: _time_in_memory(pairs, events))
    return _Stack(gates, sources, events).program()


def _linked_together(gates: Gates) -> Array:
    i, j = gates.pairs[gates.pairs[:, 1] != NONE].T
    links = matrices.sparse((np.ones(len(i)), (i, j)), shape=(gates.n_modes,) * 2)
    return np.concatenate(matrices.connected(links))


def _events(pairs: list[tuple[int, ...]], outputs: list[int]) -> list[int]:
    """The gates in the order that the `outputs` need them. The output of mode k is ``~k``."""
    # For each gate, the gate before it on its first mode, and on its second.
    latest, before_first, before_second = dict[int, int](), list[int](), list[int]()
    for number, (i, j) in enumerate(pairs):
        before_first.append(latest.get(i, NONE))
        before_second.append(NONE if j == NONE else latest.get(j, NONE))
        latest[i] = latest[j] = number
    events, is_done = [], [False] * len(pairs) + [True]  # The last entry stands for NONE.
    for mode in outputs:
        waiting = [latest[mode]] if mode in latest else []
        while waiting:
            first, second = before_first[waiting[-1]], before_second[waiting[-1]]
            if not (is_done[first] and is_done[second]):
                waiting.append(first if is_done[second] else second)
            elif not is_done[gate := waiting.pop()]:
                is_done[gate] = True
                events.append(gate)
        events.append(~mode)
    return events


def _time_in_memory(pairs: list[tuple[int, ...]], events: list[int]) -> int:
    """The modes in memory, added up over the events."""
    held, total = set[int](), 0
    for event in events:
        if event < 0:
            held.discard(~event)
        elif pairs[event][1] != NONE:
            held.update(pairs[event])
        total += len(held)
    return total


class _Stack:
    """Puts the modes on slots. Gates on one mode wait, and join that mode's next step."""

    def __init__(self, gates: Gates, sources: Array, events: list[int]) -> None:
        self._gates, self._events, self._writer = gates, events, Writer()
        self._shape = gates.n_modes, len(sources)
        self._unopened = {mode: source for source, mode in enumerate(sources.tolist())}
        self._modes: list[int] = []
        self._slots: dict[int, int] = {}
        # For each mode, the amplitude that has passed since its last step, and the power lost.
        self._waiting: dict[int, tuple[complex, float]] = {}

    def program(self) -> Program:
        pairs, blocks = as_tuples(self._gates.pairs), as_tuples(self._gates.blocks.reshape(-1, 4))
        lost, is_first_sooner = self._gates.lost.tolist(), self._first_is_sooner(pairs)
        for event in self._events:
            if event < 0:
                checkpoint()
                self._emit(~event)
                continue
            i, j = pairs[event]
            if j != NONE:
                self._mix(i, j, blocks[event], is_first_sooner[event])
            elif self._is_lit(i):
                passed, lost_before = self._waiting.get(i, (1, 0.0))
                lost_now = lost_before + abs(passed) ** 2 * lost[event]
                self._waiting[i] = passed * blocks[event][0], lost_now
        return self._writer.program(self._shape)

    def _first_is_sooner(self, pairs: list[tuple[int, ...]]) -> dict[int, bool]:
        """For each gate on two modes, whether its first is the one that is needed again sooner."""
        next_use, is_sooner = dict[int, int](), {}
        for time, event in reversed(list(enumerate(self._events))):
            if event < 0:
                next_use[~event] = time
            elif (pair := pairs[event])[1] != NONE:
                is_sooner[event] = next_use[pair[0]] < next_use[pair[1]]
                next_use[pair[0]] = next_use[pair[1]] = time
        return is_sooner

    def _is_lit(self, mode: int) -> bool:
        return mode in self._slots or mode in self._unopened

    def _to_top(self, mode: int) -> None:
        if mode not in self._slots:
            self._writer.open(self._unopened.pop(mode, NONE))
            self._slots[mode] = len(self._modes)
            self._modes.append(mode)
        elif mode != self._modes[-1]:
            self._writer.mix(self._slots[mode], _SWAP)
            self._exchange(mode, self._modes[-1])

    def _exchange(self, i: int, j: int) -> None:
        self._slots[i], self._slots[j] = self._slots[j], self._slots[i]
        self._modes[self._slots[i]], self._modes[self._slots[j]] = i, j

    def _phase_behind_loss(self, mode: int) -> complex:
        """Tap off what the mode's waiting gates lose. If they lose nothing, return their phase."""
        passed, lost = self._waiting.pop(mode, (1, 0.0))
        if not lost:
            return passed
        self._to_top(mode)
        self._writer.tap(NONE, math.sqrt(lost), passed)
        return 1

    def _mix(self, i: int, j: int, block: tuple[complex, ...], is_first_sooner: bool) -> None:
        if not (self._is_lit(i) or self._is_lit(j)):
            return
        # The modes that are in memory come first, while the state is smaller.
        both = sorted((i, j), key=lambda mode: -self._slots.get(mode, -1))
        phases = {mode: self._phase_behind_loss(mode) for mode in both}
        for mode in both:
            if mode not in self._slots:
                self._to_top(mode)
        if self._modes[-1] not in both:
            self._to_top(i)
        # The step's gate has the top slot first. Its rows are put so that the mode which is needed
        # sooner comes out on top.
        a, b, c, d = block
        a, b, c, d = a * phases[i], b * phases[j], c * phases[i], d * phases[j]
        if self._modes[-1] == j:
            a, b, c, d = b, a, d, c
        slot = min(self._slots[i], self._slots[j])
        self._writer.mix(slot, (a, b, c, d) if is_first_sooner else (c, d, a, b))
        if self._modes[-1] != (i if is_first_sooner else j):
            self._exchange(i, j)

    def _emit(self, mode: int) -> None:
        if self._is_lit(mode):
            phase = self._phase_behind_loss(mode)
            self._to_top(mode)
            self._writer.pop(mode, phase)
            del self._slots[self._modes.pop()]
