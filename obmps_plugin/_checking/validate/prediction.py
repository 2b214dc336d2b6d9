"""What a model predicts for each number of photons detected: exactly, or by seeded simulation."""

import functools
from collections.abc import Iterator

import numpy as np

from ..._base import limits, speeds
from ..._base.jobs import Job
from ..._base.matrices import is_diagonal
from ..._base.routes import FREE, Route, exact
from ..._base.types import Array
from ..._counting.sampling import Conditions
from ..._counting.shots import ShotDrawer
from ..._counting.statistics import Statistics
from ..._fock.patterns import count_dtype
from ..._sampling.batches import entropy_of
from .shots import Shots, tallied, with_heralds

# These limits depend on the problem alone, so the same data always get the same report.
_EXACT_OPERATIONS = 2e9
_MOST_ENTRIES = 3e7
_SIMULATED_OPERATIONS = 5e10
_SIMULATED_PER_SHOT, _FEWEST_SIMULATED = 20, 20_000
# A total that the simulation met less often than this cannot be judged.
_FEWEST_PER_TOTAL = 10


def _log(values: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(values)


class Prediction:
    """The model's side of the comparison. Arrays run over the totals from 0 up.

    Patterns and totals include the heralded modes, and P(total) is that of the heralds as well.

    Attributes
    ----------
    reference : Shots
        All patterns with their probabilities if `exact`, and else simulated shots.
    known : array of bool
        The totals that `reference` covers.
    given, classical : array
        log P(total), for the model and for distinguishable photons.
    given_error, classical_error : array
        Their standard errors. Only the totals of clicks are ever simulated.
    pool : Shots or None
        If they are, as many tries of the model as of distinguishable photons.
    """

    def __init__(
        self,
        lab: Statistics,
        distinguishable: Statistics,
        shots: Shots,
        herald: dict[int, int],
    ) -> None:
        self.lab, self.distinguishable, self.herald = lab, distinguishable, herald
        self._shots, self._least = shots, int(shots.totals.min())
        self._conditions = Conditions(herald, self._least - sum(herald.values()))
        gamma = lab.gamma
        self.length = gamma.n_photons + 1
        self._threshold = gamma.threshold
        #: Loss at the input takes each photon by itself, so the totals ignore interference.
        self.fixed_totals = not (self._threshold or herald) and is_diagonal(gamma.loss)
        self.known = np.ones(self.length, bool)
        self.given_error = self.classical_error = np.zeros(self.length)
        self.pool: Shots | None = None
        self.exact = False
        Job("the model's prediction", self._routes(), is_fixed=True).run()
        if self.pool is None:
            self.classical = self.log_totals(distinguishable)
            self.given = self.log_totals(lab)

    def _routes(self) -> Iterator[Route[None]]:
        """Each checks the limits itself, so the same data get the same report or none."""
        # Partly overlapping photons in one mode can only be sampled through their distribution.
        must_list = self.lab.gamma.shares_a_mode
        if must_list or self._is_small():
            yield exact("listed", FREE, self._list)
        if not must_list:
            yield exact("simulated", FREE, self._simulate)

    def _list(self) -> None:
        self.exact, self.reference = True, self._distribution(self.lab)

    def _is_small(self) -> bool:
        lab, repeats = self.lab, 1
        if self._threshold or self.herald:  # The fit of x then needs a distribution per node.
            lab, repeats = lab.with_indistinguishability(0.5), self.length
        n_patterns = lab.gamma.basis(self.herald, self._conditions.min_photons).size
        return (
            n_patterns * lab.model.n_modes <= _MOST_ENTRIES
            and repeats * lab.distribution_cost(self._conditions).operations <= _EXACT_OPERATIONS
        )

    def _distribution(self, lab: Statistics) -> Shots:
        distribution = lab.distribution(self._conditions).run()
        return Shots(with_heralds(distribution.patterns, self.herald), distribution.probabilities)

    @functools.cached_property
    def _classical_totals(self) -> Array:
        return self._counted_totals(self.distinguishable)

    def _counted_totals(self, lab: Statistics) -> Array:
        others = [mode for mode in range(lab.model.n_modes) if mode not in self.herald]
        binned = lab.binned([others, *([mode] for mode in self.herald)]).run()
        fired = (binned.patterns[:, 1:] == list(self.herald.values())).all(axis=1)
        return _log(Shots(binned.patterns, binned.probabilities).part(fired).per_total(self.length))

    def log_totals(self, lab: Statistics) -> Array:
        """The exact log P(total) of the model at any indistinguishability."""
        if self.fixed_totals:
            return self._classical_totals
        if not self._threshold and not (self.herald and self.exact):
            return self._counted_totals(lab)
        whole = self.reference if lab is self.lab else self._distribution(lab)
        return _log(whole.per_total(self.length))

    def _simulate(self) -> None:
        # Shots in which too few photons pass the input are never drawn, however heavy the loss.
        drawer = self.lab.drawer(self._least)
        self.reference, tries = self._draw(drawer, 0)
        seen = self.reference.per_total(self.length)
        self.known = seen >= _FEWEST_PER_TOTAL
        if not self._threshold:
            return
        other = self.distinguishable.drawer(self._least)
        classical, _ = self._draw(other, tries)
        each = drawer.chance_of_enough() / tries
        seen, also = seen.clip(0.5), classical.per_total(self.length).clip(0.5)
        self.given, self.classical = _log(seen * each), _log(also * each)
        self.given_error = np.sqrt(1 / seen - 1 / tries)
        self.classical_error = np.sqrt(1 / also - 1 / tries)
        self.pool = tallied(
            np.concatenate([self.reference.patterns, classical.patterns]),
            np.concatenate([self.reference.weights, classical.weights]),
        )

    def _draw(self, drawer: ShotDrawer, tries: int) -> tuple[Shots, int]:
        """The shots with a total that the data have, from `tries` tries or else from enough."""
        rng = self._shots.generator(1 + tries)
        batches, per_shot = drawer.batches, drawer.rates.operations_per_shot
        most = tries or int(max(_SIMULATED_OPERATIONS / per_shot, 1000))
        _, operations, memory = batches.cost(most)
        limits.require(
            f"Simulating {most} shots to compare with", operations=operations, memory=memory
        )
        sizes = self._shots.per_total(self.length)
        fewest = 0.0
        if self._threshold and not tries:
            # The totals' error enters every likelihood, so give them as much time as one of those.
            each = self.lab.seconds_per_pattern(self._shots.patterns)
            fewest = each * len(self._shots.patterns) / (per_shot * speeds.SAMPLER)
        parts, done, found = [], 0, np.zeros(self.length)
        for batch in batches.run(entropy_of(rng), most, label="Simulating"):
            totals = batch.sum(axis=1)
            fired = (batch[:, list(self.herald)] == list(self.herald.values())).all(axis=1)
            kept = fired & (sizes[totals] > 0)
            parts.append(batch[kept].astype(count_dtype(self.length)))
            done += len(batch)
            found += np.bincount(totals[kept], minlength=self.length)
            # The variance that the simulation adds to a mean over the data, against their own.
            added = (sizes**2 / found.clip(0.5)).sum() / sizes.sum()
            enough = added * _SIMULATED_PER_SHOT <= 1 and found.sum() >= _FEWEST_SIMULATED
            full = found.sum() * batch.shape[1] >= _MOST_ENTRIES
            if not tries and (full or (enough and done >= fewest)):
                break
        return Shots(np.concatenate(parts), np.ones(int(found.sum()))), done
