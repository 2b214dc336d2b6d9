"""Marginals and bins: the memory's density matrix, with a branch for each total so far."""

import numpy as np

from .._base import speeds
from .._base.chunks import checkpoint
from .._base.progress import Progress
from .._base.routes import Cost, Route, exact
from .._base.types import Array
from .._kernels.memory_density import weigh
from .._kernels.memory_modes import count_patterns
from . import NAME
from .chances import Chances
from .costs import density_work, most_held, n_patterns, pieces
from .program import NONE, Program

# Photon numbers that are rarer than this are beyond a float.
_LOG_OF_NOTHING = -740.0

Totals = tuple[int, ...]


class Marginal:
    """The totals in some `bins` of outputs, behind sources with these `photons`.

    `chances` must not watch any other output.
    """

    def __init__(
        self, program: Program, photons: Array, bins: list[list[int]], chances: Chances
    ) -> None:
        self._program, self._chances, self._n_bins = program, chances, len(bins)
        steps = ((int(program.outputs[mode]), i) for i, modes in enumerate(bins) for mode in modes)
        #: The steps that tap the bins' outputs, each with its bin.
        self._taps = sorted(tap for tap in steps if tap[0] != NONE)
        self._stop = self._taps[-1][0] + 1 if self._taps else 0
        opened = np.sort(program.openings[photons > 0]) + 1
        self._first = (
            min(int(opened.min(initial=len(program))) - 1, self._taps[0][0]) if self._taps else 0
        )
        most = np.append(0, most_held(program, photons, opened, _LOG_OF_NOTHING))
        most = most[opened.searchsorted(np.arange(len(program) + 1), "right")] * (program.slots > 0)
        self._held = np.column_stack([0 * most, most])
        self._operations, self._entries = density_work(program, self._held, photons)

    def route(self) -> Route[dict[Totals, float]]:
        cost, n_branches, first = Cost(0.0), 1.0, self._first
        reach = np.zeros(self._n_bins)
        for step, own_bin in self._taps:
            readings = self._n_readings(step)
            operations = self._operations[first:step].sum() + 2 * self._operations[step]
            each = Cost.of(operations, speeds.MEMORY_MODES).beside(
                seconds=10 * readings * speeds.CALL
            )
            reach[own_bin] += readings - 1
            memory = 16 * (n_branches + (reach + 1).prod()) * self._entries[first : step + 1].max()
            cost = cost.then(each.repeated(n_branches).beside(memory=memory))
            n_branches, first = float((reach + 1).prod()), step + 1
        return exact(NAME, cost, self._run)

    def _n_readings(self, step: int) -> int:
        return 2 if self._chances.clicks else int(self._held[step, 1]) + 1

    def _run(self) -> dict[Totals, float]:
        branches: dict[Totals, Array] = {(0,) * self._n_bins: np.ones(1, complex)}
        fewer, first = count_patterns(self._program.width, int(self._held.max())), self._first
        with Progress("Marginal", len(self._taps)) as progress:
            for step, own_bin in self._taps:
                for start, stop in pieces(self._operations[first:step]) if step > first else ():
                    steps = slice(first + start, first + stop)
                    branches = dict(self._behind(steps, branches, None, fewer))
                grown: dict[Totals, Array] = {}
                for reading in range(self._n_readings(step)):
                    for totals, rho in self._behind(
                        slice(step, step + 1), branches, reading, fewer
                    ):
                        key = (*totals[:own_bin], totals[own_bin] + reading, *totals[own_bin + 1 :])
                        grown[key] = grown[key] + rho if key in grown else rho
                branches, first = grown, step + 1
                progress.advance()
        return {totals: max(self._trace(rho), 0.0) for totals, rho in branches.items()}

    def _behind(
        self, steps: slice, branches: dict[Totals, Array], reading: int | None, fewer: Array
    ) -> list[tuple[Totals, Array]]:
        """The branches that are left after some steps. Without a `reading`, none is watched."""
        most = int(self._held[steps.start : steps.stop + 1].max())
        table, found = self._chances.table(steps, most, reading), []
        for totals, rho in branches.items():
            checkpoint()
            arguments = steps.start, steps.stop, table, self._held, rho, fewer
            rho, exponent, _ = weigh(self._program.steps, *arguments)
            if (rho := rho * 2.0**exponent).any():
                found.append((totals, rho))
        return found

    def _trace(self, rho: Array) -> float:
        photons = np.arange(self._held[self._stop, 1] + 1)
        sizes = n_patterns(self._program.slots[self._stop], photons).round().astype(np.int64)
        blocks = np.split(rho, np.cumsum(sizes**2)[:-1])
        return float(
            sum(block[:: size + 1].real.sum() for block, size in zip(blocks, sizes, strict=True))
        )
