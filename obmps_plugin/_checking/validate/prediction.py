"""What a model predicts for each number of photons detected: exactly, or by seeded simulation."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from ..._base.jobs import Job
from ..._base.matrices import is_diagonal
from ..._base.routes import FREE, Route, exact
from ..._base.types import Array
from ..._counting.conditions import Conditions, with_heralds
from ..._counting.statistics import Statistics
from ..._model.detector import COUNTING
from ..shots import Shots, log_totals, tallied
from .budget import seconds_of
from .simulation import MOST_ENTRIES, shortest_seconds, simulated

# This limit depends on the problem alone, so the same data always get the same report.
_EXACT_OPERATIONS = 2e9
# A total that the simulation met less often than this cannot be judged.
_FEWEST_PER_TOTAL = 10


def _log(values: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(values)


def _of_the_data(shots: Shots, selection: Conditions) -> Conditions:
    """The `selection`, and the range of the totals that were seen."""
    totals = shots.totals - sum(selection.herald.values())
    return Conditions(selection.herald, int(totals.min()), int(totals.max()), selection.postselect)


def is_small(statistics: Statistics, shots: Shots, selection: Conditions) -> bool:
    """Whether all the patterns of the shots' totals are listed, or else they are simulated."""
    model, conditions, repeats = statistics.model, _of_the_data(shots, selection), 1
    # The totals then need a distribution of distinguishable photons, and one per node of a fit.
    if model.detectors.kinds != (COUNTING,) or selection:
        statistics = statistics.with_indistinguishability(0.5)
        repeats = 2 if model.is_gaussian else model.sources.most_photons + 1
    return (
        statistics.listing(conditions).size * model.n_modes <= MOST_ENTRIES
        and repeats * statistics.distribution_cost(conditions).operations <= _EXACT_OPERATIONS
    )


class Prediction:
    """The model's side of the comparison. Arrays run over the totals from 0 up.

    Patterns and totals include the heralded modes, and P(total) is that of the heralds as well.
    A simulation may take so many `seconds`. The likelihoods, for which alone P(total) is needed,
    take `likelihood_seconds`, which is None if no shot has one.

    Attributes
    ----------
    reference : Shots
        All patterns with their probabilities if `exact`, and else simulated shots.
    known : array of bool
        The totals that `reference` covers.
    given, classical : array
        log P(total), for the model and for distinguishable photons.
    given_error, classical_error : array
        Their standard errors, if they are simulated.
    pool : Shots or None
        If they are, as many tries of the model as of distinguishable photons.
    pool_odds : float
        Of two equally likely patterns, how much oftener the model's tries give theirs.
    """

    def __init__(
        self,
        statistics: Statistics,
        distinguishable: Statistics,
        shots: Shots,
        selection: Conditions,
        seconds: float,
        likelihood_seconds: float | None,
    ) -> None:
        self.statistics, self.distinguishable, self.selection = (
            statistics,
            distinguishable,
            selection,
        )
        self.herald = selection.herald
        self._shots, self._seconds, self._likelihood_seconds = shots, seconds, likelihood_seconds
        model = statistics.model
        self.length = int(shots.totals.max()) + 1
        self.conditions = _of_the_data(shots, selection)
        self._counts = model.detectors.kinds == (COUNTING,)
        #: Loss at the input takes each photon by itself, so the totals ignore interference.
        self.fixed_totals = self._counts and not selection and is_diagonal(model.transfer.loss)
        self.known = np.ones(self.length, bool)
        self.given = self.classical = np.zeros(self.length)
        self.given_error = self.classical_error = np.zeros(self.length)
        self.pool: Shots | None = None
        self.pool_odds = 1.0
        self.exact = False
        Job("the model's prediction", self._routes(), is_fixed=True).run()
        if self.pool is None and likelihood_seconds is not None:
            self.classical, self.given = (
                self.log_totals(distinguishable),
                self.log_totals(statistics),
            )

    def _routes(self) -> Iterator[Route[None]]:
        """Each checks the limits itself, so the same data get the same report or none."""
        if is_small(self.statistics, self._shots, self.selection):
            yield exact("listed", FREE, self._list)
        yield exact("simulated", FREE, self._simulate)

    def _list(self) -> None:
        self.exact, self.reference = True, self._distribution(self.statistics)
        highest = self.statistics.listing(self.conditions).highest + sum(self.herald.values())
        self.known = np.arange(self.length) <= highest

    def _distribution(self, statistics: Statistics) -> Shots:
        distribution = statistics.distribution(self.conditions).run()
        return Shots(with_heralds(distribution.patterns, self.herald), distribution.probabilities)

    # The exact totals.

    @property
    def _totals_are_listed(self) -> bool:
        return self.exact and not self.fixed_totals and bool(self.selection or not self._counts)

    def seconds_of_totals(self, statistics: Statistics) -> float:
        """What `log_totals` takes."""
        if self._totals_are_listed:
            return statistics.distribution_cost(self.conditions).seconds
        if self.selection.postselect:
            return math.inf
        asked = self.distinguishable if self.fixed_totals else statistics
        return seconds_of(lambda: log_totals(asked, self.herald, self.length))

    @functools.cached_property
    def _classical_totals(self) -> Array:
        return log_totals(self.distinguishable, self.herald, self.length).run()

    def log_totals(self, statistics: Statistics) -> Array:
        """The exact log P(total) of the model at any indistinguishability."""
        if self.fixed_totals:
            return self._classical_totals
        if not self._totals_are_listed:
            return log_totals(statistics, self.herald, self.length).run()
        whole = self.reference if statistics is self.statistics else self._distribution(statistics)
        return _log(whole.per_total(self.length))

    def _simulate(self) -> None:
        data, selection, seconds = self._shots, self.selection, self._seconds
        # The error of simulated totals enters every likelihood, so they get as much time as those.
        needs_totals, uses_all = False, 0.0
        # Distinguishable Gaussian light has more modes, and its long tail may take a second pass.
        is_gaussian = self.statistics.model.is_gaussian
        dearer, most = (
            (self.distinguishable, seconds / 10) if is_gaussian else (self.statistics, seconds)
        )
        if self._likelihood_seconds is not None and self.seconds_of_totals(dearer) > most:
            needs_totals, uses_all = True, self._likelihood_seconds
            if is_gaussian:  # The rival gets as many tries, and must keep to the time too.
                own, rival = (
                    shortest_seconds(model, data, selection) for model in (self.statistics, dearer)
                )
                seconds, uses_all = (time * min(own / rival, 1) for time in (seconds, uses_all))
        self.reference, tries, chance = simulated(
            self.statistics, data, selection, seconds, stream=1, uses_all=uses_all
        )
        seen = self.reference.per_total(self.length)
        self.known = seen >= _FEWEST_PER_TOTAL
        if not needs_totals:
            return
        classical = simulated(
            self.distinguishable, data, selection, seconds, stream=1 + tries, tries=tries
        )
        seen, rivals = seen.clip(0.5), classical.shots.per_total(self.length).clip(0.5)
        self.given, self.classical = _log(seen * chance), _log(rivals * classical.chance)
        self.given_error, self.classical_error = (
            np.sqrt(1 / n - 1 / tries) for n in (seen, rivals)
        )
        self.pool_odds = classical.chance / chance
        self.pool = tallied(
            np.concatenate([self.reference.patterns, classical.shots.patterns]),
            np.concatenate([self.reference.weights, classical.shots.weights]),
        )
