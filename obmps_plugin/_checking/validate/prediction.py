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
from ..._counting.distribution import Distribution
from ..._counting.statistics import Statistics
from ..._model.detector import COUNTING
from .budget import seconds_of
from .shots import Shots, tallied
from .simulation import MOST_ENTRIES, simulated

# This limit depends on the problem alone, so the same data always get the same report.
_EXACT_OPERATIONS = 2e9
# A total that the simulation met less often than this cannot be judged.
_FEWEST_PER_TOTAL = 10


def _log(values: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(values)


class Prediction:
    """The model's side of the comparison. Arrays run over the totals from 0 up.

    Patterns and totals include the heralded modes, and P(total) is that of the heralds as well.
    A simulation may take so many `seconds`. The likelihoods, for which alone P(total) is needed,
    take `likelihood_seconds`.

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
        lab: Statistics,
        distinguishable: Statistics,
        shots: Shots,
        selection: Conditions,
        seconds: float,
        likelihood_seconds: float,
    ) -> None:
        self.lab, self.distinguishable, self.selection = lab, distinguishable, selection
        self.herald = herald = selection.herald
        self._shots, self._seconds, self._likelihood_seconds = shots, seconds, likelihood_seconds
        heralded, model = sum(herald.values()), lab.model
        self.length = int(shots.totals.max()) + 1
        self.conditions = Conditions(
            herald,
            int(shots.totals.min()) - heralded,
            self.length - 1 - heralded,
            selection.postselect,
        )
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
        if self.pool is None and likelihood_seconds:
            self.classical, self.given = self.log_totals(distinguishable), self.log_totals(lab)

    def _routes(self) -> Iterator[Route[None]]:
        """Each checks the limits itself, so the same data get the same report or none."""
        if self._is_small():
            yield exact("listed", FREE, self._list)
        yield exact("simulated", FREE, self._simulate)

    def _list(self) -> None:
        self.exact, self.reference = True, self._distribution(self.lab)
        highest = self.lab.listing(self.conditions).highest + sum(self.herald.values())
        self.known = np.arange(self.length) <= highest

    def _is_small(self) -> bool:
        lab, repeats = self.lab, 1
        if not self._counts or self.selection:  # The fit of x then needs a distribution per node.
            lab, repeats = lab.with_indistinguishability(0.5), lab.model.sources.most_photons + 1
        return (
            lab.listing(self.conditions).size * lab.model.n_modes <= MOST_ENTRIES
            and repeats * lab.distribution_cost(self.conditions).operations <= _EXACT_OPERATIONS
        )

    def _distribution(self, lab: Statistics) -> Shots:
        distribution = lab.distribution(self.conditions).run()
        return Shots(with_heralds(distribution.patterns, self.herald), distribution.probabilities)

    # The exact totals.

    @property
    def _totals_are_listed(self) -> bool:
        return self.exact and not self.fixed_totals and bool(self.selection or not self._counts)

    def _totals_job(self, lab: Statistics) -> Job[Distribution]:
        others = self.conditions.free_modes(lab.model.n_modes)
        return lab.binned([others, *([mode] for mode in self.herald)])

    def seconds_of_totals(self, lab: Statistics) -> float:
        """What `log_totals` takes."""
        if self._totals_are_listed:
            return lab.distribution_cost(self.conditions).seconds
        if self.selection.postselect:
            return math.inf
        return seconds_of(
            lambda: self._totals_job(self.distinguishable if self.fixed_totals else lab)
        )

    def _binned_totals(self, lab: Statistics) -> Array:
        binned = self._totals_job(lab).run()
        fired = (binned.patterns[:, 1:] == list(self.herald.values())).all(axis=1)
        weights = Shots(binned.patterns, binned.probabilities).part(fired).per_total(self.length)
        return _log(weights[: self.length])

    @functools.cached_property
    def _classical_totals(self) -> Array:
        return self._binned_totals(self.distinguishable)

    def log_totals(self, lab: Statistics) -> Array:
        """The exact log P(total) of the model at any indistinguishability."""
        if self.fixed_totals:
            return self._classical_totals
        if not self._totals_are_listed:
            return self._binned_totals(lab)
        whole = self.reference if lab is self.lab else self._distribution(lab)
        return _log(whole.per_total(self.length))

    def _simulate(self) -> None:
        data, selection, seconds = self._shots, self.selection, self._seconds
        # The error of simulated totals enters every likelihood, so they get as much time as those.
        needs_totals = bool(self._likelihood_seconds) and self.seconds_of_totals(self.lab) > seconds
        uses_all = self._likelihood_seconds * needs_totals
        self.reference, tries, chance = simulated(
            self.lab, data, selection, seconds, stream=1, uses_all=uses_all
        )
        seen = self.reference.per_total(self.length)
        self.known = seen >= _FEWEST_PER_TOTAL
        if not needs_totals:
            return
        classical = simulated(
            self.distinguishable, data, selection, seconds, stream=1 + tries, tries=tries
        )
        seen, also = seen.clip(0.5), classical.shots.per_total(self.length).clip(0.5)
        self.given, self.classical = _log(seen * chance), _log(also * classical.chance)
        self.given_error, self.classical_error = (np.sqrt(1 / n - 1 / tries) for n in (seen, also))
        self.pool_odds = classical.chance / chance
        self.pool = tallied(
            np.concatenate([self.reference.patterns, classical.shots.patterns]),
            np.concatenate([self.reference.weights, classical.shots.weights]),
        )
