"""The routes of the doubled merge, which takes every model."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from ..._base import matrices, speeds
from ..._base.accuracy import TOLERANCE, VANISHED
from ..._base.jobs import Job
from ..._base.routes import IMPOSSIBLE, Result, Route, exact, log, patience_after
from ..._base.scaled import Scaled
from ..._base.types import Array
from ..._doubled import NAME
from ..._doubled.schedule import Schedule
from ..._doubled.tree import Tree
from ..._doubled.weighing import Weighing
from ..._fock.basis import Basis
from ..._model.model import Model
from ..._permanents.amplitudes import in_batches

#: ``weights_of(mode, most)``: rows of weights for 0 to `most` photons in that mode's detector.
Weights = Callable[[int, int], Array]

# So many patterns share the work that is not arithmetic.
_PATTERNS_AT_ONCE = 32
# One twin may agree by chance, so it must show this share of the error that is allowed.
_ONE_TWIN = 1e-2


class Doubled:
    """A value that nearly vanishes by interference keeps the accuracy rule, and no more.

    A plain model has routes that do better, so its results leave them their turn.
    """

    def __init__(self, model: Model, tolerance: float = TOLERANCE) -> None:
        self.model, self._tolerance = model, tolerance

    @functools.cached_property
    def schedule(self) -> Schedule:
        return Schedule(self.model)

    @functools.cached_property
    def _classical(self) -> Schedule:
        """That of the values which the accuracy rule takes as its scale."""
        return Schedule(self.model.without_interference())

    def _readings(self, patterns: Array) -> Weights:
        return lambda mode, most: self.model.detectors.weights(mode, patterns[:, mode], most)

    def of_pattern(self, pattern: Array) -> Route[Scaled]:
        return self.of_weights(self._readings(pattern[None]))

    def of_weights(self, weights_of: Weights) -> Route[Scaled]:
        """The mean of the product of all detectors' weights."""
        return self._weighed(self.schedule, lambda: self._classical, weights_of)

    def of_falling_powers(self, weights_of: Weights) -> Route[Scaled]:
        """The same where weight u multiplies C(photons, u). That leaves other photons alone."""

        def schedule(model: Model) -> Schedule:
            core = model.transfer.core
            return Schedule(model, matrices.diagonal_like(core, np.ones(core.shape[1])))

        model = self.model
        return self._weighed(
            schedule(model), lambda: schedule(model.without_interference()), weights_of
        )

    def _weighed(
        self, schedule: Schedule, classical: Callable[[], Schedule], weights_of: Weights
    ) -> Route[Scaled]:
        def once(weighing: Weighing) -> Result[Scaled]:
            mantissa, exponent, error = (part.item() for part in weighing.run())
            value = Scaled(mantissa, int(exponent))
            return Result(value, Scaled(error, int(exponent)).log(), value.log())

        def run() -> Result[Scaled]:
            result = once(weighing)
            if result.error <= self._tolerance:
                return result
            scale = Weighing(classical(), weights_of)
            if not (scale.cost.fits() and result.log_error < once(scale).log_size + log(VANISHED)):
                return result
            if not self.model.is_plain:
                return Result(result.value)
            result.patience = patience_after(weighing.cost)
            result.remark = "The error is below 1e-14 of its value for distinguishable photons."
            return result

        weighing = Weighing(schedule, weights_of)
        return Route(NAME, weighing.cost, run, may_miss=True)

    def of_patterns(self, patterns: Array, alone: Callable[[Array], Job[Array]]) -> Route[Array]:
        """Rows of (mantissa, power of two). A doubtful pattern gets its own job, `alone`."""
        dearest = patterns[np.argsort(patterns.sum(axis=1))[-_PATTERNS_AT_ONCE:]]
        together = Weighing(self.schedule, self._readings(dearest), len(dearest)).cost
        each = together.repeated(1 / len(dearest))

        def compute() -> Array:
            # A chunk takes whole groups, however long they are.
            chunk = each._replace(seconds=min(each.seconds, speeds.CHUNK / _PATTERNS_AT_ONCE))
            return in_batches(_of_batch, (self, alone), patterns, chunk, "Probabilities")

        return exact(NAME, each.repeated(len(patterns)), compute)

    def table(
        self,
        bins: Sequence[Sequence[int]],
        herald: dict[int, int],
        basis: Basis,
        ceiling: float = math.inf,
    ) -> Route[Array]:
        """The totals `basis` in some `bins`. It is priced only up to the seconds of `ceiling`."""

        def run() -> Result[Array]:
            values, errors = tree.run()
            is_wrong = is_doubtful = errors > self._tolerance * values
            if not is_doubtful.any():
                return Result(values)
            if (scale := Tree(self._classical, bins, herald, basis)).cost().fits():
                is_wrong = is_doubtful & (errors > VANISHED * scale.run()[0])
            shown = is_wrong if is_wrong.any() or not self.model.is_plain else is_doubtful
            worst = (errors[shown] / np.maximum(values, errors)[shown]).max(initial=0)
            result = Result(values, log(worst), n_doubtful=int(shown.sum()))
            if not is_wrong.any():
                result.is_zero, result.patience = lambda: True, patience_after(cost)
            return result

        if not basis.size < 1e15:
            return Route(NAME, IMPOSSIBLE, lambda: None)
        tree = Tree(self.schedule, bins, herald, basis)
        cost = tree.cost(ceiling)
        return Route(NAME, cost, run, may_miss=True)


def _of_batch(shared: tuple[Doubled, Callable[[Array], Job[Array]]], patterns: Array) -> Array:
    (doubled, alone), out = shared, np.zeros((len(patterns), 2))
    for start in range(0, len(patterns), _PATTERNS_AT_ONCE):
        group = patterns[start : start + _PATTERNS_AT_ONCE]
        weighing = Weighing(doubled.schedule, doubled._readings(group), len(group))
        doubtful = np.ones(len(group), bool)
        if weighing.cost.fits():
            mantissas, exponents, errors = weighing.run()
            out[start : start + len(group)] = np.column_stack([mantissas, exponents])
            doubtful = errors > _ONE_TWIN * doubled._tolerance * mantissas
        for row in np.flatnonzero(doubtful):
            out[start + row] = alone(group[row][None]).run()
    return out
