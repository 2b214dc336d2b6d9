"""The total count of some modes, from their normal modes, and where its distribution may end.

With the eigenvalues λ of (V - I)/2 and the means d along their axes, its generating function is

    Γ(z) = Π exp(-¼ d²·(1 - z) / (1 + λ·(1 - z))) / √(1 + λ·(1 - z)).
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._base.accuracy import TOLERANCE
from .._base.chunks import checkpoint
from .._base.routes import Result, Route, Value, patience_after
from .._base.types import Array
from .._kernels.wick_merge import total_counts
from .._model.field import Field
from .._model.light import ENDLESS
from .merge import Values
from .scene import Scene, Unit

#: "Exact" leaves out less than this share of the weight.
TAIL = 1e-12

# With more terms, Chernoff's bound has to do.
_MOST_TERMS = 1e7
_LOG_POINTS = np.append(np.geomspace(1e-8, 0.5, 30), 1 - np.geomspace(0.4, 1e-3, 12))
# Photons are bounded by thermal light of one of these means, times a number.
_STAND_INS = (1.0, 0.1, 1e-2, 1e-4, 1e-8)
# A photon that is sent in is taken to arrive at least so often.
_LEAST_ARRIVING = 1e-3


class Total(NamedTuple):
    """The count of Gaussian light in one unit. Dark counts are coherent light."""

    excess: Array
    #: d²/4: the photons of the displacement along each axis.
    photons: Array

    @classmethod
    def of(cls, fields: Sequence[Field], unit: Unit) -> "Total":
        excess, photons = [np.zeros(1)], [np.array([unit.dark])]
        for field, rows in zip(fields, unit.rows, strict=True):
            checkpoint()
            seen = field.behind(rows)
            values, axes = np.linalg.eigh(seen.excess)
            excess.append(values.clip(-0.5))
            photons.append((seen.quadratures @ axes) ** 2 / 4)
        return cls(np.concatenate(excess), np.concatenate(photons))

    @property
    def is_dark(self) -> bool:
        return not (self.excess.any() or self.photons.any())

    @property
    def mean(self) -> float:
        return float(self.excess.sum() / 2 + self.photons.sum())

    def _log_generating(self, lacks: Array) -> Array:
        """log Γ(z), for these values of 1 - z."""
        widths = self.excess * lacks[:, None]
        shifts = self.photons * lacks[:, None] / (1 + widths)
        return np.asarray(-(np.log1p(widths) / 2 + shifts).sum(axis=1))

    def probabilities(self, length: int) -> Values:
        found = Values(np.empty(length), np.empty(length, np.int64))
        total_counts(self.excess / (1 + self.excess), self.photons / (1 + self.excess) ** 2, *found)
        return found.times_exp(float(self._log_generating(np.ones(1))[0]))

    def _logs(self, length: int) -> Array:
        return self.probabilities(length).logs()

    def _by_chernoff(self, log_chance: float) -> int:
        """P(count ≥ n) ≤ Γ(z)/zⁿ for each z above 1."""
        widest = np.abs(self.excess).max()
        logs = _LOG_POINTS * (math.log1p(1 / widest) if widest > 1e-100 else 230)
        bounds = (self._log_generating(-np.expm1(logs)) - log_chance) / logs
        return int(min(max(bounds.min(), 0), ENDLESS))

    def highest(self, log_chance: float) -> int:
        """A higher count has less than this chance."""
        if self.is_dark:
            return 0
        margin = math.log(1e-2)
        length = self._by_chernoff(log_chance + margin) + 1
        if length * len(self.excess) > _MOST_TERMS:
            return length - 1
        from_there_on = np.logaddexp.accumulate(self._logs(length)[::-1])
        return max(int((from_there_on > log_chance - math.exp(margin) * 1.1).sum()) - 1, 0)

    def log_reaching(self, count: int) -> float:
        """About the chance of this `count` or more, or less than that."""
        if count <= self.mean or self.is_dark or count * len(self.excess) > _MOST_TERMS:
            return math.log(0.1) if count else 0.0
        return float(max(self._logs(count + 2)[-2:].max(), -1e6))


class Tail:
    """Bounds on the total count of some `modes` of a scene, with or without their dark counts."""

    def __init__(self, scene: Scene, modes: Sequence[int], has_dark: bool = True) -> None:
        self._scene, unit = scene, scene.unit(modes)
        self._unit = unit if has_dark else unit._replace(dark=0.0)
        self._total = Total.of(scene.fields, self._unit)
        self._photons = sum(int(ket.totals.max()) for ket in scene.hidden)

    def log_reaching(self, count: int) -> float:
        of_photons = min(self._photons, count)
        return self._total.log_reaching(count - of_photons) + of_photons * math.log(_LEAST_ARRIVING)

    def highest(self, log_chance: float) -> int:
        """A higher count has less than this chance."""
        if not self._photons:
            return self._total.highest(log_chance)
        if not self._total.excess.any() and not self._total.photons[1:].any():
            return self._photons + self._total.highest(log_chance)
        return min(self._with_thermal_light(mean, log_chance) for mean in _STAND_INS)

    def surely_shows(self, count: int) -> int:
        """If readings that need this `count` have a chance, they have one with so many photons.

        Each photon may have a twin, and those that were sent in may all arrive.
        """
        return 2 * count + self._photons

    def _with_thermal_light(self, mean: float, log_chance: float) -> int:
        """A state Σ c_s·|s⟩ is at most Σ |c_s|²/p_s times a mixture with the chances p_s."""
        scene = self._scene
        field, first = scene.fields[0], len(scene.layers[0].sources)
        for ket in scene.hidden:
            logs = np.log(ket.chances.clip(1e-300)) + ket.totals * math.log1p(1 / mean)
            log_chance -= np.logaddexp.reduce(logs) + len(ket.modes) * math.log1p(mean)
        # An input a adds P·a to the modes, and Q·a† behind a squeezer.
        p, q = field.pairing[:, first:], field.number[:, first:].conj()
        number = field.number + mean * (p.conj() @ p.T + q.conj() @ q.T)
        warm = field._replace(number=number, pairing=field.pairing + mean * (p @ q.T + q @ p.T))
        return Total.of([warm, *scene.fields[1:]], self._unit).highest(log_chance)


def far_enough(
    within: Callable[[float, int], Route[Value]],
    logs_of: Callable[[Value], Array],
    log_chance: float,
    surely_shown: int,
) -> Route[Value]:
    """A sum over counts, which goes on until what it leaves out is far below its least value.

    ``within(log_chance, least)`` leaves out that chance, and takes the counts up to `least` in any
    case. A value that is 0 up to the count `surely_shown` stays so.
    """
    first = within(log_chance, 0)

    def run() -> Result[Value]:
        route, left_out, least = first, log_chance, 0
        while True:
            logs = logs_of(found := route.value())
            size = float(logs[logs > -math.inf].min(initial=0))
            may_be_hidden = not least and bool((logs == -math.inf).any())
            if left_out <= size + math.log(TOLERANCE / 10) and not may_be_hidden:
                return Result(found)
            wanted = min(left_out, size + math.log(TOLERANCE / 100))
            longer = within(wanted, least := surely_shown if may_be_hidden else least)
            if longer.cost == route.cost:
                return Result(found)
            if not longer.cost.fits() or longer.cost.seconds > patience_after(first.cost):
                return Result(found, left_out, -math.inf if may_be_hidden else size)
            route, left_out = longer, wanted

    return Route(first.name, first.cost, run, may_miss=True)
