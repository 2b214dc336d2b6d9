"""What sources give and detectors show, as the density matrix of the memory modes needs it."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy

from .._base.types import Array
from .._kernels.memory_modes import OPEN
from .program import Program


class Thinned(NamedTuple):
    """For each source or output: its count, and the chances that a photon passes and fails."""

    counts: Array
    passing: Array
    failing: Array


class Chances:
    """A sink, or an output that nobody watches, is a detector that misses every photon."""

    def __init__(self, program: Program, sources: Thinned, outputs: Thinned, clicks: bool) -> None:
        self._is_source, self.clicks = program.kinds == OPEN, clicks
        #: For each step, the photons of its source or the reading of its detector.
        self.counts = program.spread(sources.counts, outputs.counts)
        self._passing = program.spread(sources.passing, outputs.passing, 0.0)
        self._failing = program.spread(sources.failing, outputs.failing, 1.0)

    def forbid_loss(self, program: Program) -> None:
        """From now on, every sink must stay empty."""
        self._passing[program.is_sink], self._failing[program.is_sink] = 1, 0

    def table(self, steps: slice, most: int, reading: int | None = None) -> Array:
        """For each step and c up to `most`: the chance that its source gives c photons, or that its
        detector shows its reading, or this `reading`, if c photons reach it."""
        is_source, photons = self._is_source[steps, None], np.arange(most + 1)
        passing, failing = self._passing[steps, None], self._failing[steps, None]
        fixed = self.counts[steps, None] if reading is None else np.full(passing.shape, reading)
        tries, passed = np.where(is_source, fixed, photons), np.where(is_source, photons, fixed)
        failed = (tries - passed).clip(0)
        logs = gammaln(tries + 1) - gammaln(passed + 1) - gammaln(failed + 1)
        chances = np.exp(logs + xlogy(passed, passing) + xlogy(failed, failing)) * (passed <= tries)
        if self.clicks:
            fired = (~is_source & (fixed > 0))[:, 0]
            with np.errstate(divide="ignore"):
                chances[fired, 1:] = -np.expm1(photons[1:] * np.log1p(-passing[fired]))
        return np.asarray(chances)
