"""Exact shots of an imperfect experiment, at no more than the price of ideal ones.

A shot first draws which photons are emitted, which pass the input, and which of those interfere.
These go through the larger isometry, with its sinks and internal states. The detectors' readings
are drawn last. Sources whose terms interfere have no such first step, and need `coherent_shots`.
"""

import abc

import numpy as np

from .._base.types import Array
from .._model.model import Model
from .._sampling.batches import Batches
from .._sampling.sampler import Rates
from .generating import Gamma
from .inputs import Inputs
from .paths import quickest_paths


class Drawer(abc.ABC):
    """Draws the readings of all the detectors.

    Attributes
    ----------
    most_survivors : float
        The most photons that can pass the input, if no reading can be higher.
    meets_heralds : bool
        Whether every shot has the heralds' readings, or else most are rejected.
    """

    name: str
    rates: Rates
    #: The 8-byte entries that `draw` holds for each shot, beside its sampler's.
    width: int
    most_survivors: float = np.inf
    meets_heralds = False

    @property
    def batches(self) -> Batches:
        return Batches(self.draw, self.rates, self.width)

    @abc.abstractmethod
    def draw(self, shots: int, rng: np.random.Generator) -> Array:
        """A row for each shot."""

    def is_possible(self) -> bool:
        """False if the heralds turn out to have no chance."""
        return True

    def chance_of_enough(self) -> float:
        """The chance of that on which all shots are conditioned, apart from heralds."""
        return 1.0


class ShotDrawer(Drawer):
    """It may leave out the shots whose readings cannot add up to `least`.

    The sources must not be coherent, and no partly overlapping photons may share an input mode.
    """

    def __init__(self, model: Model, least: int) -> None:
        self._inputs = None if model.sources.is_fock else Inputs(model)
        gamma = Gamma.of(model) if self._inputs is None else self._inputs.gamma
        is_bounded = self._inputs is None and model.detectors.never_add
        self._least, self._counts = least * is_bounded, gamma.counts
        self._efficiency, self._detectors = model.transfer.efficiency, model.detectors
        emitted = 1.0 if self._inputs is None else self._inputs.means / gamma.counts
        paths = quickest_paths(gamma, self._least, emitted)
        self._passing, self._interfering = paths.passing, paths.interfering
        self._sampler, self.name = paths.sampler, paths.sampler.name
        if is_bounded:
            self.most_survivors = int(self._counts[self._passing > 0].sum())

        # A shot holds its counts, and its photons of each kind at several stages.
        self.width, tables = gamma.n_detectors + 3 * gamma.n_photons, paths.held_bytes
        if self._least and (self._passing < 1).any():
            tables += 8 * gamma.n_photons * least  # That of `_survivors`.
        rates = self._sampler.rates
        n_counts = gamma.n_detectors * (1 + bool((self._efficiency < 1).any()))
        own_bytes = 8 * (n_counts + 3 * len(self._counts)) + model.detectors.bytes_per_shot
        self.rates = rates._replace(
            operations_per_shot=rates.operations_per_shot + 50 * self.width,
            bytes_per_shot=rates.bytes_per_shot + own_bytes,
            bytes_per_call=rates.bytes_per_call + tables,
        )

    def chance_of_enough(self) -> float:
        """The chance that `least` photons pass the input."""
        if not self._least:
            return 1.0
        survivors = np.ones(1)
        for chance in np.repeat(self._passing, self._counts):
            survivors = np.convolve(survivors, [1 - chance, chance])
        return float(survivors[self._least :].sum())

    def draw(self, shots: int, rng: np.random.Generator) -> Array:
        survivors = self._survivors(shots, rng)
        interfering = _thinned(survivors, self._interfering, rng)
        out = np.zeros((shots, len(self._efficiency) + 1), np.int64)
        self._sampler.draw(np.hstack([interfering, survivors - interfering]), rng, out)
        return self._detectors.drawn(_thinned(out[:, :-1], self._efficiency, rng), rng)

    def _survivors(self, shots: int, rng: np.random.Generator) -> Array:
        least = self._least
        if self._inputs is not None:
            return _thinned(self._inputs.draw(shots, rng), self._passing, rng)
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
