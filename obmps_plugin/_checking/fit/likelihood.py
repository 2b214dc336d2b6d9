"""The likelihood of all the runs' events, and the two ways to its gradient.

The *adjoint* gives the slopes in all coordinates at once, but it keeps the tables of all the
patterns of a total. *Differences* take one evaluation per coordinate, each by the fastest route to
the patterns that were seen. So the first suits many parameters, and the second many modes.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..._adjoints.batches import added
from ..._base import limits, speeds
from ..._base.chunks import checkpoint
from ..._base.engines import Engine, ranked
from ..._base.errors import holding_warnings
from ..._base.jobs import Job, in_turn
from ..._base.routes import Cost, Route, exact
from ..._base.types import Array
from .parameters import Parameters
from .run import Run, Values
from .taped import TapedRun

#: From a weight for each event to the gradient of the weighted sum of their logs.
Pullback = Callable[[Array], Array]

# A difference steps by this share of a number, but as if that were at least the second value.
_RELATIVE_STEP, _LEAST_NUMBER = 1e-6, 1e-3
# The coordinates of a matrix have no range, and start at 0.
_UNBOUNDED_STEP = 1e-7


class Likelihood:
    """By differences. Arrays run over the distinct events of all the `runs`, end to end.

    An event's *log* is the logarithm of its chance, and its *scores* are the slopes of that.
    """

    def __init__(self, runs: Sequence[Run], parameters: Parameters) -> None:
        self.runs, self.parameters = runs, parameters
        self.weights = np.concatenate([run.shots.weights for run in runs])
        self._last_point = b""
        self._last_scores: tuple[Array, Array]

    def logs_for(self, values: Values) -> Array:
        # Only an event that nearly vanishes is inexact, and any value near 0 says as much.
        with holding_warnings(), np.errstate(divide="ignore", invalid="ignore"):
            return np.concatenate([run.log_chances(values).run() for run in self.runs])

    def logs(self, coordinates: Array) -> Array:
        checkpoint()
        return self.logs_for(self.parameters.values(coordinates))

    def with_scores(self, coordinates: Array) -> tuple[Array, Array]:
        """The logs, and [coordinate, event]: the scores. Those of the last point are kept."""
        if coordinates.tobytes() == self._last_point:
            return self._last_scores
        logs, scores = self.logs(coordinates), np.empty((len(coordinates), len(self.weights)))
        is_bounded = np.isfinite(self.parameters.low)
        steps = np.where(
            is_bounded, _RELATIVE_STEP * coordinates.clip(_LEAST_NUMBER), _UNBOUNDED_STEP
        )
        steps[coordinates + steps > self.parameters.high] *= -1
        for place, step in enumerate(steps.tolist()):
            moved = coordinates.copy()
            moved[place] += step
            with np.errstate(invalid="ignore"):
                scores[place] = np.nan_to_num(self.logs(moved) - logs, posinf=0, neginf=0) / step
        self._last_point, self._last_scores = coordinates.tobytes(), (logs, scores)
        return logs, scores

    def with_pullback(self, coordinates: Array) -> tuple[Array, Pullback]:
        logs, scores = self.with_scores(coordinates)
        return logs, scores.dot


class AdjointLikelihood(Likelihood):
    """The scores of single events are still differences, but a gradient needs none."""

    def __init__(self, runs: Sequence[Run], parameters: Parameters) -> None:
        super().__init__(runs, parameters)
        self.taped = [TapedRun(run) for run in runs]
        self._ends = np.cumsum([len(run.shots.weights) for run in runs])[:-1]

    def logs_for(self, values: Values) -> Array:
        return np.concatenate([run.log_chances(values).run().mantissas for run in self.taped])

    def with_pullback(self, coordinates: Array) -> tuple[Array, Pullback]:
        values, to_coordinates = self.parameters.at(coordinates)
        found = [run.log_chances(values, frozenset(values)).run() for run in self.taped]

        def pullback(weights: Array) -> Array:
            by_run = zip(found, np.split(weights, self._ends), strict=True)
            zeros = {name: 0 * value for name, value in values.items()}
            return to_coordinates(added([zeros, *(run.pullback(part) for run, part in by_run)]))

        return np.concatenate([run.mantissas for run in found]), pullback


def quickest(runs: Sequence[Run], parameters: Parameters) -> Likelihood:
    """The one whose gradient takes least time at the start. A fit that is too large is refused."""
    likelihood, size = Likelihood(runs, parameters), len(parameters.start)
    # Up to three copies each of the scores and of the information matrix.
    memory = 24 * size * (len(likelihood.weights) + 3 * size)
    limits.require(f"A fit of {size} numbers", memory=memory)
    routes = ranked([Engine(_adjoint), Engine(_differences)], likelihood)
    remedy = "Fewer photons or a shallower circuit cost less."
    return Job(f"the likelihood of {len(likelihood.weights)} patterns", routes, remedy).run()


def _adjoint(likelihood: Likelihood, rival: float) -> Route[Likelihood]:
    adjoint = AdjointLikelihood(likelihood.runs, likelihood.parameters)
    values = likelihood.parameters.values(likelihood.parameters.start)
    costs = [run.log_chances(values, frozenset(values)).cost for run in adjoint.taped]
    all_at_once = Cost(*np.sum(costs, axis=0))
    return exact("adjoint", _with_filling(all_at_once), lambda: adjoint)


def _differences(likelihood: Likelihood, rival: float) -> Route[Likelihood] | None:
    runs, start = likelihood.runs, likelihood.parameters.start
    values = likelihood.parameters.values(start)
    if any(run.has_unlisted_totals(values) for run in runs):
        return None
    once = in_turn([run.log_chances(values) for run in runs], np.concatenate).cost
    once = _with_filling(once).beside(seconds=len(runs) * speeds.EXPERIMENT)
    return exact("differences", once.repeated(len(start) + 1), lambda: likelihood)


def _with_filling(cost: Cost) -> Cost:
    """A plan of the adjoint counts on lists of moves being kept, but large ones are made anew."""
    return cost.beside(seconds=cost.memory / 8 * speeds.ARRAY_ENTRY)
