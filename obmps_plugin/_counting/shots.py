"""Exact shots of an imperfect experiment, at no more than the price of ideal ones.

A shot first draws which photons are emitted, which pass the input, and which of those interfere.
These go through the larger isometry, with its sinks and internal states. The detectors' readings
are drawn last. Sources whose terms interfere have no such first step, and need `coherent_shots`.
"""

import math

import numpy as np

from .._base.types import Array
from .._model.model import Model
from .._sampling.drawer import Drawer
from .inputs import Inputs
from .paths import quickest_paths
from .survivors import Survivors


class ShotDrawer(Drawer):
    """It may leave out the shots whose readings cannot add up to `least`.

    The sources must not be coherent, and no partly overlapping photons may share an input mode.
    """

    def __init__(self, model: Model, least: int) -> None:
        self._inputs, self._detectors = Inputs(model), model.detectors
        gamma, self._efficiency = self._inputs.gamma, model.transfer.efficiency
        least = 0 if model.detectors.can_overcount else least
        emitted = 1.0 if model.sources.is_fock else self._inputs.means / gamma.counts
        paths = quickest_paths(gamma, least, emitted)
        self._passing, self._interfering = paths.passing, paths.interfering
        self._sampler, self.name = paths.sampler, paths.sampler.name
        if model.detectors.never_add:
            self.most_survivors = int(gamma.counts[self._passing > 0].sum())
        self._survivors, tables = None, paths.held_bytes
        # Mixed sources have many terms, so it is quicker to reject their shots while most pass.
        usual = self._inputs.means @ self._passing + model.detectors.dark.sum()
        is_likely = usual >= least and ((self._passing == 1).all() or not model.sources.is_fock)
        if least and not is_likely:
            self._survivors = Survivors(self._inputs, self._passing, model.detectors.dark, least)
            tables += self._survivors.n_bytes

        # A shot holds its counts, and its photons of each kind at several stages.
        self.width, rates = gamma.n_detectors + 3 * gamma.n_photons, self._sampler.rates
        n_counts = gamma.n_detectors * (2 if (self._efficiency < 1).any() else 1)
        per_shot = 8 * (n_counts + 3 * len(gamma.counts)) + model.detectors.bytes_per_shot
        self.rates = rates._replace(
            operations_per_shot=rates.operations_per_shot + 50 * self.width,
            bytes_per_shot=rates.bytes_per_shot + per_shot,
            bytes_per_call=rates.bytes_per_call + tables,
        )

    def is_possible(self) -> bool:
        return self._survivors is None or self._survivors.log_chance > -np.inf

    def chance_of_enough(self) -> float:
        return 1.0 if self._survivors is None else math.exp(self._survivors.log_chance)

    def draw(self, shots: int, rng: np.random.Generator) -> Array:
        if self._survivors is None:
            survivors = thinned(self._inputs.draw(shots, rng), self._passing, rng)
            return self._detectors.drawn(self._arriving(survivors, rng), rng)
        survivors, dark_counts = self._survivors.draw(shots, rng)
        counts = self._arriving(survivors, rng)
        counts += dark_counts
        return self._detectors.shown(counts, rng)

    def _arriving(self, survivors: Array, rng: np.random.Generator) -> Array:
        interfering = thinned(survivors, self._interfering, rng)
        out = np.zeros((len(survivors), len(self._efficiency) + 1), np.int64)
        self._sampler.draw(np.hstack([interfering, survivors - interfering]), rng, out)
        return thinned(out[:, :-1], self._efficiency, rng)


def thinned(counts: Array, chances: Array, rng: np.random.Generator) -> Array:
    """Each photon stays with the chance of its column."""
    return counts if (chances == 1).all() else rng.binomial(counts, chances)
