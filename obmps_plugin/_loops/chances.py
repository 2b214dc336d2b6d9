"""What sources give and detectors show, as the density matrix of the memory modes needs it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .._fock.binomials import binomials_by_logs
from .._kernels.memory_modes import OPEN
from .program import NONE, Program, underflows


class Thinned(NamedTuple):
    """For each source or output: its count, and the chances that a photon passes and fails."""

    counts: Array
    passing: Array
    failing: Array


class Chances:
    """A sink, or an output that nobody watches, is a detector that misses every photon.

    The `detectors` count or, if it is True, click. Any others are a function that gives, for an
    output and up to so many photons, the chance of its reading. The `outputs` then count the fewest
    photons that can give it.
    """

    def __init__(
        self,
        program: Program,
        sources: Thinned,
        outputs: Thinned,
        detectors: bool | Callable[[int, int], Array],
    ) -> None:
        self._is_source, self.clicks = program.kinds == OPEN, detectors is True
        self._weights = detectors if callable(detectors) else None
        self._outputs = np.where(program.is_tap, program.targets, NONE)
        #: For each step, the photons of its source or the reading of its detector.
        self.counts = program.spread(sources.counts, outputs.counts)
        self._passing = program.spread(sources.passing, outputs.passing, 0.0)
        self._failing = program.spread(sources.failing, outputs.failing, 1.0)

    def forbid_loss(self, program: Program) -> None:
        """From now on, every sink must stay empty."""
        self._passing[program.is_sink], self._failing[program.is_sink] = 1, 0

    def can_underflow(self, n_held: int) -> bool:
        """Whether the chance of one step can leave a float, with `n_held` photons in memory."""
        photons = max(n_held, self.counts.max(initial=0))
        return underflows(np.append(self._passing, self._failing), photons)

    def table(self, steps: slice, most: int, reading: int | None = None) -> Array:
        """For each step and c up to `most`: the chance that its source gives c photons, or that its
        detector shows its reading, or this `reading`, if c photons reach it."""
        is_source, photons = self._is_source[steps, None], np.arange(most + 1)
        passing, failing = self._passing[steps, None], self._failing[steps, None]
        fixed = self.counts[steps, None] if reading is None else np.full(passing.shape, reading)
        tries, passed = np.where(is_source, fixed, photons), np.where(is_source, photons, fixed)
        chances = binomials_by_logs(tries, passed, passing, failing)
        if self._weights:
            outputs = self._outputs[steps]
            for row in np.flatnonzero(outputs != NONE):
                thinning = binomials_by_logs(photons[:, None], photons, passing[row], failing[row])
                chances[row] = thinning @ self._weights(int(outputs[row]), int(most))
        if self.clicks:  # A detector fires unless it misses all c photons.
            fired = (~is_source & (fixed > 0))[:, 0]
            with np.errstate(divide="ignore"):
                chances[fired, 1:] = -np.expm1(photons[1:] * np.log1p(-passing[fired]))
        return chances
