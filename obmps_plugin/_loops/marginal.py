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
        taps = ((int(program.outputs[mode]), i) for i, modes in enumerate(bins) for mode in modes)
        #: The steps that tap the bins' outputs, each with its bin.
        self._taps = sorted((step, i) for step, i in taps if step != NONE)
        openings = np.sort(program.openings[photons > 0])
        # No step matters before the first photon or tap, or after the last tap.
        self._first = self._stop = 0
        if self._taps:
            (first_tap, _), (last_tap, _) = self._taps[0], self._taps[-1]
            self._first, self._stop = int(openings.min(initial=first_tap)), last_tap + 1
        # The memory is fullest just after a source has opened, so that bound holds until the next.
        bounds = np.append(0, most_held(program, photons, openings + 1, _LOG_OF_NOTHING))
        n_opened = openings.searchsorted(np.arange(len(program) + 1))
        most = np.where(program.slots > 0, bounds[n_opened], 0)
        self._held = np.column_stack([np.zeros_like(most), most])
        self._operations, self._entries = density_work(program, self._held, photons)

    def route(self) -> Route[dict[Totals, float]]:
        cost, n_branches, first = Cost(0.0), 1.0, self._first
        n_totals = np.ones(self._n_bins)  # Those that each bin can show so far.
        for step, place in self._taps:
            readings = self._n_readings(step)
            operations = self._operations[first:step].sum() + 2 * self._operations[step]
            calls = 10 * readings * speeds.CALL
            each = Cost.of(operations, speeds.MEMORY_MODES).beside(seconds=calls)
            n_totals[place] += readings - 1
            memory = 16 * (n_branches + n_totals.prod()) * self._entries[first : step + 1].max()
            cost = cost.then(each.repeated(n_branches).beside(memory=memory))
            n_branches, first = float(n_totals.prod()), step + 1
        return exact(NAME, cost, self._run)

    def _n_readings(self, step: int) -> int:
        return 2 if self._chances.clicks else int(self._held[step, 1]) + 1

    def _run(self) -> dict[Totals, float]:
        branches: dict[Totals, Array] = {(0,) * self._n_bins: np.ones(1, complex)}
        fewer, first = count_patterns(self._program.width, int(self._held.max())), self._first
        with Progress("Marginal", len(self._taps)) as progress:
            for step, place in self._taps:
                for start, stop in pieces(self._operations[first:step]):
                    unwatched = slice(first + start, first + stop)
                    branches = self._behind(unwatched, branches, None, fewer)
                grown: dict[Totals, Array] = {}
                for reading in range(self._n_readings(step)):
                    seen = self._behind(slice(step, step + 1), branches, reading, fewer)
                    for totals, rho in seen.items():
                        key = (*totals[:place], totals[place] + reading, *totals[place + 1 :])
                        grown[key] = grown[key] + rho if key in grown else rho
                branches, first = grown, step + 1
                progress.advance()
        return {totals: max(self._trace(rho), 0.0) for totals, rho in branches.items()}

    def _behind(
        self, steps: slice, branches: dict[Totals, Array], reading: int | None, fewer: Array
    ) -> dict[Totals, Array]:
        """The branches that are left after some steps. Without a `reading`, none is watched."""
        most = int(self._held[steps.start : steps.stop + 1].max())
        table, found = self._chances.table(steps, most, reading), {}
        for totals, rho in branches.items():
            checkpoint()
            arguments = steps.start, steps.stop, table, self._held, rho, fewer
            rho, exponent, _ = weigh(self._program.steps, *arguments)
            if (rho := rho * 2.0**exponent).any():
                found[totals] = rho
        return found

    def _trace(self, rho: Array) -> float:
        photons = np.arange(self._held[self._stop, 1] + 1)
        sizes = n_patterns(self._program.slots[self._stop], photons).round().astype(np.int64)
        blocks = np.split(rho, np.cumsum(sizes**2)[:-1])
        diagonals = (block[:: size + 1] for block, size in zip(blocks, sizes, strict=True))
        return float(sum(diagonal.real.sum() for diagonal in diagonals))
