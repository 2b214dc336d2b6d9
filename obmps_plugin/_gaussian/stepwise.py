"""Exact shots of any light, one detector at a time, each given the counts before it.

Shots that agree so far share their next distribution. Heralds are met, however rare they are.
"""

import math

import numpy as np

from .._base import speeds
from .._base.jobs import Job
from .._base.types import Array
from .._fock.patterns import unique_rows
from .._model.detector import COUNTING
from .._model.detectors import Detectors
from .._model.model import Model
from .._sampling.drawer import Drawer
from .._sampling.sampler import OUT_OF_REACH, Rates
from . import means, patterns
from .hard_rows import REMEDY
from .merge import Counts, Values
from .reach import can_be_met, log_chance_of
from .readings import shown
from .sampler import GaussianDrawer
from .scene import Scene, scene_of
from .tails import TAIL, Tail

_SHOTS_TOGETHER = 2**12
# A herald that is met more rarely is not waited for.
_MOST_TRIES = 1e4
# A distribution starts with this many counts, and is doubled until every shot has found its own.
_FIRST_LEVELS = 6


def quickest_drawer(model: Model, herald: dict[int, int], shots: int) -> Drawer:
    """For so many `shots` that meet the `herald`."""
    if not GaussianDrawer.takes(scene := scene_of(model)):
        return StepwiseDrawer(model, herald)
    whole_shots = GaussianDrawer(scene)
    if not herald:
        return whole_shots
    stepwise, log_tries = StepwiseDrawer(model, herald), -log_chance_of(model, herald)
    if log_tries > math.log(_MOST_TRIES):
        return stepwise
    tries = shots * math.exp(log_tries)
    return whole_shots if whole_shots.cost(tries) < stepwise.cost(shots) else stepwise


class StepwiseDrawer(Drawer):
    """It draws the photons that arrive, and then what the detectors make of them."""

    name = "mode by mode"
    meets_heralds = True
    chunk_size = _SHOTS_TOGETHER

    def __init__(self, model: Model, herald: dict[int, int]) -> None:
        self._detectors, self._herald = model.detectors, herald
        self._free = [mode for mode in range(model.n_modes) if mode not in herald]
        kinds = (model.detectors.kind(k) if k in herald else COUNTING for k in range(model.n_modes))
        dark = model.detectors.dark * np.isin(range(model.n_modes), list(herald))
        self._model = model.with_detectors(Detectors.of(model.n_modes, tuple(kinds), dark))
        self.width = 4 * model.n_modes
        self.rates = self._rates()

    def _scene(self, n_free: int) -> Scene:
        """That of the heralds, and then of the first free modes."""
        return Scene(self._model.part([*self._herald, *self._free[:n_free]]))

    def _next(self, scene: Scene, counts: Array, n_levels: int) -> Job[Values]:
        """The chances of the last mode's counts, jointly with those before it."""
        known = [*self._herald.values(), *counts.tolist()]
        readings = [shown([k], scene.detectors.kind(k), n) for k, n in enumerate(known)]
        question = means.Mean(scene, readings, [[len(known)]], Counts.box([n_levels - 1]))
        return Job(f"a shot of {sum(known)} photons or more", means.routes(question), REMEDY)

    def _log_heralded(self) -> float:
        readings = np.array(list(self._herald.values()), np.int64)
        return float(patterns.job(self._scene(0), readings).run().logs()[0]) if len(readings) else 0

    def is_possible(self) -> bool:
        return can_be_met(self._model, self._herald)

    def _rates(self) -> Rates:
        """Those of a shot with a few photons more than the mean, spread evenly."""
        n_free = len(self._free)
        if not n_free:
            return Rates(1.0, 1.0)
        photons = Tail(scene_of(self._model), self._free).highest(math.log(0.2))
        counts = np.diff(np.linspace(0, photons, n_free + 1).round()).astype(np.int64)
        cost = self._next(self._scene(n_free), counts[:-1], _FIRST_LEVELS + 2 * counts[-1]).cost
        seconds = 2 * cost.seconds + n_free * speeds.PATTERN
        per_call = n_free * speeds.EXPERIMENT / speeds.SAMPLER
        return Rates(min(seconds / speeds.SAMPLER, OUT_OF_REACH), per_call, 0, cost.memory)

    def draw(self, shots: int, rng: np.random.Generator) -> Array:
        counts = np.zeros((shots, len(self._free)), np.int64)
        log_chances = np.full(shots, self._log_heralded(), float)
        for place in range(len(self._free)):
            scene, draws = self._scene(place + 1), rng.random(shots)
            tail = Tail(scene, [scene.n_modes - 1])
            so_far, groups = unique_rows(counts[:, :place])
            order = groups.argsort(kind="stable")
            for known, alike in zip(
                so_far, np.split(order, np.bincount(groups).cumsum()), strict=False
            ):
                logs = self._levels(scene, tail, known, log_chances[alike[0]], draws[alike].max())
                cumulative = np.cumsum(np.exp(logs - log_chances[alike[0]]))
                found = cumulative.searchsorted(draws[alike], "right").clip(0, cumulative.argmax())
                counts[alike, place], log_chances[alike] = found, logs[found]
        readings = np.empty((shots, len(self._detectors.which)), np.int64)
        readings[:, list(self._herald)] = list(self._herald.values())
        readings[:, self._free] = self._detectors.part(np.array(self._free, int)).drawn(counts, rng)
        return readings

    def _levels(
        self, scene: Scene, tail: Tail, known: Array, log_known: float, share: float
    ) -> Array:
        """The logarithms of enough joint chances to make up a `share` of the `known` counts'."""
        n_levels = _FIRST_LEVELS
        while True:
            logs = self._next(scene, known, n_levels).run().logs()
            if np.exp(logs - log_known).sum() > share:
                return logs
            if n_levels > tail.highest(log_known + math.log(TAIL)):  # Only rounding is missing.
                return logs
            n_levels *= 2
