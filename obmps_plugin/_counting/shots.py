"""Exact shots of an imperfect experiment, at no more than the price of ideal ones.

A shot first draws which photons pass the input, and which of those interfere. These go through the
larger isometry, with its sinks and internal states. Detectors then thin the counts.
"""

import numpy as np

from .._base.types import Array
from .._sampling.batches import Batches
from .generating import Gamma
from .paths import quickest_paths


class ShotDrawer:
    """Draws the detectors' readings, given that at least `least` photons pass the input.

    No partly overlapping photons may share an input mode.
    """

    def __init__(self, gamma: Gamma, least: int) -> None:
        transfer, self._least, self._counts = gamma.model.transfer, least, gamma.counts
        self._efficiency, self._detectors = transfer.efficiency, gamma.model.detectors
        paths = quickest_paths(gamma, least)
        self._passing, self._interfering, self._sampler = (
            paths.passing,
            paths.interfering,
            paths.sampler,
        )
        self.name = self._sampler.name

        # A shot holds its counts, and its photons of each kind at several stages.
        self._width, tables = gamma.n_detectors + 3 * gamma.n_photons, paths.held_bytes
        if least and (self._passing < 1).any():
            tables += 8 * gamma.n_photons * least  # That of `_survivors`.
        rates = self._sampler.rates
        self.rates = rates._replace(
            operations_per_shot=rates.operations_per_shot + 50 * self._width,
            bytes_per_shot=rates.bytes_per_shot + 8 * (gamma.n_detectors + 2 * len(self._counts)),
            bytes_per_call=rates.bytes_per_call + tables,
        )

    @property
    def batches(self) -> Batches:
        return Batches(self.draw, self.rates, self._width)

    @property
    def most_survivors(self) -> int:
        return int(self._counts[self._passing > 0].sum())

    def chance_of_enough(self) -> float:
        """The chance that `least` photons pass the input, on which all shots are conditioned."""
        survivors = np.ones(1)
        for chance in np.repeat(self._passing, self._counts):
            survivors = np.convolve(survivors, [1 - chance, chance])
        return float(survivors[self._least :].sum())

    def draw(self, shots: int, rng: np.random.Generator) -> Array:
        survivors = self._survivors(shots, rng)
        interfering = _thinned(survivors, self._interfering, rng)
        out = np.zeros((shots, len(self._efficiency) + 1), np.int64)
        self._sampler.draw(np.hstack([interfering, survivors - interfering]), rng, out)
        return self._detectors.readings(_thinned(out[:, :-1], self._efficiency, rng))

    def _survivors(self, shots: int, rng: np.random.Generator) -> Array:
        least = self._least
        if least == 0 or (self._passing == 1).all():
            return _thinned(np.tile(self._counts, (shots, 1)), self._passing, rng)
        kinds = np.repeat(np.arange(len(self._counts)), self._counts)
        with np.errstate(divide="ignore"):
            passes, fails = np.log(self._passing[kinds]), np.log1p(-self._passing[kinds])
        # enough[i, m] is the logarithm of the chance that m or more of the photons from i on pass.
        enough = np.zeros((len(kinds) + 1, least + 1))
        enough[-1, 1:] = -np.inf
        for i in reversed(range(len(kinds))):
            after = enough[i + 1]
            enough[i, 1:] = np.logaddexp(passes[i] + after[:-1], fails[i] + after[1:])
        out, need = np.zeros((shots, len(self._counts)), np.int64), np.full(shots, least)
        for i, kind in enumerate(kinds):
            fewer = (need - 1).clip(0)
            passed = rng.random(shots) < np.exp(passes[i] + enough[i + 1, fewer] - enough[i, need])
            out[:, kind] += passed
            need = np.where(passed, fewer, need)
        return out


def _thinned(counts: Array, chances: Array, rng: np.random.Generator) -> Array:
    return counts if (chances == 1).all() else rng.binomial(counts, chances)
