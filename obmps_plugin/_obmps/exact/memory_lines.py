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
from ..costs import ENTRY_BYTES, Outline
from ..definition import Definition

#: The share of the weight that a bond may lose, if photon numbers that are too rare are left out.
TOO_RARE = 1e-44


class MemoryLines:
    """The lines of a `program` that taps the rows of a state in their order, or against it.

    With `leaves_out_rare`, which needs a matrix that does not amplify, a bond holds no more photons
    than it has with the chance `TOO_RARE`. Sites and bonds are numbered along the program.
    """

    def __init__(self, program: Program, definition: Definition, leaves_out_rare: bool) -> None:
        photons, order = definition.source_photons, definition.order
        self._program, self._counts, self._heralds = (
            program,
            program.spread(photons),
            definition.heralds,
        )
        taps = program.outputs[order]
        # A chain starts from the last mode. Otherwise it is made along the program, and turned.
        self._runs_as_a_chain = bool((np.diff(taps[taps != NONE]) < 0).any())
        self._rows = order[::-1] if self._runs_as_a_chain else order
        # Site i takes the steps from ``stops[i]`` to ``stops[i + 1]``. The last of them taps it.
        self._stops = np.maximum.accumulate(np.append(0, program.outputs[self._rows] + 1))
        # For each site, the photons that enter there.
        entered = np.append(0, np.cumsum(self._counts))[self._stops]
        self._entering = np.diff(entered)
        # For each bond, the memory modes, and the most photons that they hold.
        self._slots = program.slots[self._stops]
        can_leave = (self._slots > 0) & (self._stops < self._stops[-1])
        self._most = possible = np.where(can_leave, entered, 0)
        if leaves_out_rare:
            likely = most_held(program, photons, self._stops, math.log(TOO_RARE))
            self._most = np.minimum(possible, likely)
        self.leaves_out = bool((self._most < possible).any())
        self._bond_sizes = n_patterns(self._slots + 1, self._most)
        self.widest_bond = float(self._bond_sizes.max())
        # For each site, the most photons that it works with.
        self._most_inside = self._most[:-1] + self._entering

    def _rules(self) -> list[Rule]:
        """In the order of the chain. A sector is the photons in memory."""
        most = np.where(self._program.outputs[self._rows] == NONE, 0, self._most_inside)
        sites = zip(self._rows.tolist(), self._entering.tolist(), most.tolist(), strict=True)
        rules = [Rule.of_row(row, self._heralds, shift, -1, high) for row, shift, high in sites]
        return rules if self._runs_as_a_chain else [rule.backwards for rule in reversed(rules)]

    def _sector_sizes(self) -> list[Array]:
        """In the order of the chain."""
        bonds = zip(self._slots, self._most, strict=True)
        sizes = [n_patterns(n_slots, np.arange(most + 1)).round() for n_slots, most in bonds]
        return sizes if self._runs_as_a_chain else sizes[::-1]

    def outline(self) -> Outline:
        bonds = self._bond_sizes if self._runs_as_a_chain else self._bond_sizes[::-1]
        entries = (bonds[:-1] * bonds[1:]).tolist()
        return Outline(self._sector_sizes(), self._rules(), ENTRY_BYTES * sum(entries), entries)

    @property
    def cost(self) -> Cost:
        """That of making the lines: each state of a bond goes through the steps of its site."""
        n_inside = n_patterns(self._program.width, self._most_inside)
        operations = 4 * len(self._program) * np.mean(n_inside * self._bond_sizes[:-1])
        calls = 8 * float((self._most + 2).sum())
        return Cost.of(operations, speeds.MEMORY_MODES).beside(seconds=calls * speeds.CALL)

    def chain(self) -> Chain:
        fewer = count_patterns(self._program.width, int(self._most_inside.max()))
        sectors = (np.arange(len(s)).repeat(s.astype(np.int64)) for s in self._sector_sizes())
        lines = [self._line(site, fewer) for site in range(len(self._rows))]
        if not self._runs_as_a_chain:
            lines = [line.backwards for line in reversed(lines)]
        return Chain([Bond.of(sector) for sector in sectors], lines, self._rules(), Scaled(1.0))

    def _line(self, site: int, fewer: Array) -> Entries:
        """``fewer[r, n]`` counts the states of r memory modes with fewer than n photons."""
        checkpoint()
        program, (first, stop) = self._program, self._stops[site : site + 2].tolist()
        starts = fewer[self._slots[site]]
        if first == stop:  # No light reaches this row.
            states = np.arange(starts[min(self._most[site : site + 2]) + 1], dtype=np.int32)
            return Entries(states, states, np.zeros_like(states), np.ones(len(states), complex))
        parts = []
        for held in range(self._most[site] + 1):
            identity = np.eye(starts[held + 1] - starts[held], dtype=complex)
            arguments = first, stop - 1, self._counts, identity, held, fewer
            vectors, exponent, _ = project(program.steps, *arguments)
            total = held + int(self._entering[site])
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
        # The tap acts on the top memory mode. These are the photons in the modes below it.
        below = blocks.searchsorted(places, "right") - 1 if n_slots > 1 else np.zeros_like(places)
        if program.kinds[step] == POP:  # The top mode is emptied.
            return places, held - below, places, leaving ** (held - below)
        places, left = np.nonzero(below[:, None] <= np.arange(min(held, most_left) + 1))
        on_top, counts = held - below[places], held - left
        factors = root_binomials(on_top, counts) * leaving**counts * staying ** (on_top - counts)
        return places, counts, fewer[n_slots, left] + places, factors
