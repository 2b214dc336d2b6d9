"""The lines of a Fock input whose bonds are the states of a few memory modes.

One loop has one memory mode, so its bond is the number of photons in the loop. The sweeps then
find the Schmidt bases, as they do for any other `Chain`.
"""

import math

import numpy as np

from ..._base import speeds
from ..._base.chunks import checkpoint
from ..._base.routes import Cost
from ..._base.scaled import Scaled
from ..._base.types import Array
from ..._kernels.memory_modes import POP, count_patterns
from ..._kernels.memory_runs import project
from ..._loops.costs import most_held, n_patterns
from ..._loops.program import NONE, Program
from ..chains import Bond, Chain, Entries, Rule, root_binomials
from ..costs import Outline

#: The share of the weight that a bond may lose, if photon numbers that are too rare are left out.
TOO_RARE = 1e-44


class MemoryLines:
    """A `program` that taps the rows along `order` or against it, with `photons` in its sources.

    `heralds` has the count of each heralded row. With `leaves_out_rare`, which needs a matrix that
    does not amplify, a bond holds no more photons than it has with the chance `TOO_RARE`.
    """

    def __init__(
        self,
        program: Program,
        photons: Array,
        order: Array,
        heralds: dict[int, int],
        leaves_out_rare: bool,
    ) -> None:
        self._program, self._counts = program, program.spread(photons)
        taps = program.outputs[order]
        self._is_reversed = bool((np.diff(taps[taps != NONE]) < 0).any())
        self._rows = order[::-1] if self._is_reversed else order
        self._heralds = heralds
        #: Site i takes the steps from ``stops[i]`` to ``stops[i + 1]``. The last of them taps it.
        self._stops = np.maximum.accumulate(np.append(0, program.outputs[self._rows] + 1))
        self._slots = program.slots[self._stops]
        self._opened = np.append(0, np.cumsum(self._counts))[self._stops]
        self._most = possible = self._opened * (self._slots > 0) * (self._stops < self._stops[-1])
        if leaves_out_rare:
            self._most = np.minimum(
                possible, most_held(program, photons, self._stops, math.log(TOO_RARE))
            )
        self.leaves_out = bool((self._most < possible).any())
        self.widest_bond = float(n_patterns(self._slots + 1, self._most).max())

    def _rules(self) -> list[Rule]:
        """In the order of the program. A sector is the photons in memory."""
        rules, new = [], np.diff(self._opened).tolist()
        for site, row in enumerate(self._rows.tolist()):
            is_lit = self._program.outputs[row] != NONE
            low, high = 0, (int(self._most[site]) + new[site]) * is_lit
            if row in self._heralds:
                low = high = self._heralds[row]
            rules.append(Rule(new[site], -1, low, high, row not in self._heralds))
        if self._is_reversed:
            return rules
        return [rule._replace(shift=-rule.shift, slope=1) for rule in reversed(rules)]

    def _sizes(self) -> list[Array]:
        return [
            n_patterns(r, np.arange(m + 1)).round()
            for r, m in zip(self._slots, self._most, strict=True)
        ]

    def outline(self) -> Outline:
        bonds = n_patterns(self._slots + 1, self._most)
        entries = (bonds[:-1] * bonds[1:]).tolist()
        way = 1 if self._is_reversed else -1
        return Outline(self._sizes()[::way], self._rules(), 28 * sum(entries), entries[::way])

    @property
    def cost(self) -> Cost:
        """That of making the lines."""
        widest = n_patterns(self._program.width, self._most[:-1] + np.diff(self._opened))
        operations = (
            4 * len(self._program) * np.mean(widest * n_patterns(self._slots + 1, self._most)[:-1])
        )
        calls = 8 * float((self._most + 2).sum())
        return Cost.of(operations, speeds.MEMORY_MODES).beside(seconds=calls * speeds.CALL)

    def chain(self) -> Chain:
        fewer = count_patterns(
            self._program.width, int((self._most[:-1] + np.diff(self._opened)).max())
        )
        bonds = [Bond.of(np.arange(len(s)).repeat(s.astype(np.int64))) for s in self._sizes()]
        lines = [self._line(site, fewer) for site in range(len(self._rows))]
        if self._is_reversed:
            return Chain(bonds, lines, self._rules(), Scaled(1.0))
        lines = [line._replace(before=line.after, after=line.before) for line in reversed(lines)]
        return Chain(bonds[::-1], lines, self._rules(), Scaled(1.0))

    def _line(self, site: int, fewer: Array) -> Entries:
        checkpoint()
        program, (first, stop) = self._program, self._stops[site : site + 2].tolist()
        starts = fewer[self._slots[site]]
        if first == stop:  # No light reaches this row.
            states = np.arange(starts[min(self._most[site : site + 2]) + 1], dtype=np.int32)
            return Entries(states, states, 0 * states, np.ones(len(states), complex))
        parts = []
        for held in range(self._most[site] + 1):
            identity = np.eye(starts[held + 1] - starts[held], dtype=complex)
            arguments = first, stop - 1, self._counts, identity, held, fewer
            vectors, exponent, _ = project(program.steps, *arguments)
            total = held + int(self._opened[site + 1] - self._opened[site])
            places, counts, after, factors = self._tap(stop - 1, total, self._most[site + 1], fewer)
            values = vectors[places] * (factors * 2.0**exponent)[:, None]
            rows, columns = np.nonzero(values)
            parts.append((starts[held] + columns, after[rows], counts[rows], values[rows, columns]))
        before, after, counts, values = map(np.concatenate, zip(*parts, strict=True))
        before, after, counts = (index.astype(np.int32) for index in (before, after, counts))
        return Entries(before, after, counts, values)

    def _tap(self, step: int, held: int, most_left: int, fewer: Array) -> tuple[Array, ...]:
        """A tap's entries: the place before it, the count, the state after it, the amplitude."""
        program = self._program
        n_slots, (leaving, staying) = program.slots[step], program.gates[step, :, 0]
        blocks = fewer[n_slots - 1]
        places = np.arange(blocks[min(held, most_left) + 1])
        below = blocks.searchsorted(places, "right") - 1 if n_slots > 1 else 0 * places
        if program.kinds[step] == POP:
            return places, held - below, places, leaving ** (held - below)
        places, left = np.nonzero(below[:, None] <= np.arange(min(held, most_left) + 1))
        on_top, counts = held - below[places], held - left
        factors = root_binomials(on_top, counts) * leaving**counts * staying ** (on_top - counts)
        return places, counts, fewer[n_slots, left] + places, factors
