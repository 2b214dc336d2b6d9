"""What a model predicts for each number of photons detected: exactly, or by seeded simulation."""

import functools

import numpy as np

from .._base.types import Array
from .._counting.experiment import Experiment
from .._counting.shots import Source
from .._fock.patterns import count_dtype
from .._model.transfer import is_diagonal
from .._sampling.batches import Batches
from .validate_shots import Shots, tallied, with_heralds

# These limits depend on the problem alone, so the same data always get the same report.
_EXACT_OPERATIONS = 2e9
_MOST_ENTRIES = 3e7
_SIMULATED_OPERATIONS = 5e10
_SIMULATED_PER_SHOT, _FEWEST_SIMULATED = 20, 20_000
# A total that the simulation met less often than this cannot be judged.
_FEWEST_PER_TOTAL = 10


def with_visibility(experiment: Experiment, x: float) -> Experiment:
    """The same experiment with photons of indistinguishability `x`."""
    kept = {name: getattr(experiment, name) for name in ("transmission", "efficiency", "g2")}
    return Experiment(
        experiment.matrix,
        experiment.photons,
        indistinguishability=x,
        detectors=experiment.detectors,
        **kept,
    )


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
        experiment: Experiment,
        distinguishable: Experiment,
        shots: Shots,
        herald: dict[int, int],
    ) -> None:
        self.experiment, self.distinguishable, self.herald = experiment, distinguishable, herald
        self._shots, self._least = shots, int(shots.totals.min())
        self._least_outside = self._least - sum(herald.values())
        model = experiment._solver.model
        self.length = model.n_photons + 1
        self._threshold = experiment.detectors == "threshold"
        #: Loss at the input takes each photon by itself, so the totals ignore interference.
        self.fixed_totals = not (self._threshold or herald) and is_diagonal(model.loss)
        # Partly overlapping photons in one mode can only be sampled through their distribution.
        self.exact = any(group.is_mixed for group in model.groups) or self._is_small()
        self.known = np.ones(self.length, bool)
        self.given_error = self.classical_error = np.zeros(self.length)
        self.pool: Shots | None = None
        if self.exact:
            self.reference = self._distribution(experiment)
        else:
            self._simulate()
        if self.pool is None:
            self.classical = self.log_totals(distinguishable)
            self.given = self.log_totals(experiment)

    def _is_small(self) -> bool:
        solver, repeats = self.experiment._solver, 1
        if self._threshold or self.herald:  # The fit of x then needs a distribution per node.
            solver, repeats = with_visibility(self.experiment, 0.5)._solver, self.length
        conditions = self.herald, self._least_outside
        return (
            solver.basis(*conditions).size * self.experiment.n_modes <= _MOST_ENTRIES
            and repeats * solver.costs(*conditions)["operations"] <= _EXACT_OPERATIONS
        )

    def _distribution(self, experiment: Experiment) -> Shots:
        distribution = experiment.distribution(herald=self.herald, min_photons=self._least_outside)
        return Shots(with_heralds(distribution.patterns, self.herald), distribution.probabilities)

    @functools.cached_property
    def _classical_totals(self) -> Array:
        return self._counted_totals(self.distinguishable)

    def _counted_totals(self, experiment: Experiment) -> Array:
        others = [mode for mode in range(experiment.n_modes) if mode not in self.herald]
        binned = experiment.binned([others, *([mode] for mode in self.herald)])
        fired = (binned.patterns[:, 1:] == list(self.herald.values())).all(axis=1)
        return _log(Shots(binned.patterns, binned.probabilities).part(fired).per_total(self.length))

    def log_totals(self, experiment: Experiment) -> Array:
        """The exact log P(total) of the model at any indistinguishability."""
        if self.fixed_totals:
            return self._classical_totals
        if not self._threshold and not (self.herald and self.exact):
            return self._counted_totals(experiment)
        whole = self.reference if experiment is self.experiment else self._distribution(experiment)
        return _log(whole.per_total(self.length))

    def _simulate(self) -> None:
        # Shots in which too few photons pass the input are never drawn, however heavy the loss.
        source = Source(self.experiment._transfer, self.experiment._solver.model, self._least)
        self.reference, tries = self._draw(source, 0)
        seen = self.reference.per_total(self.length)
        self.known = seen >= _FEWEST_PER_TOTAL
        if not self._threshold:
            return
        other = Source(self.experiment._transfer, self.distinguishable._solver.model, self._least)
        classical, _ = self._draw(other, tries)
        survivors = np.ones(1)
        for chance in np.repeat(source._passing, source._counts):
            survivors = np.convolve(survivors, [1 - chance, chance])
        each = survivors[self._least :].sum() / tries
        seen, also = seen.clip(0.5), classical.per_total(self.length).clip(0.5)
        self.given, self.classical = _log(seen * each), _log(also * each)
        self.given_error = np.sqrt(1 / seen - 1 / tries)
        self.classical_error = np.sqrt(1 / also - 1 / tries)
        self.pool = tallied(
            np.concatenate([self.reference.patterns, classical.patterns]),
            np.concatenate([self.reference.weights, classical.weights]),
        )

    def _draw(self, source: Source, tries: int) -> tuple[Shots, int]:
        """The shots with a total that the data have, from `tries` tries or else from enough."""
        rng = self._shots.generator(1 + tries)
        batches = Batches(source.draw, source.sampler, source.width, rng)
        most = tries or int(max(_SIMULATED_OPERATIONS / source.sampler.operations, 1000))
        batches.require(most, f"Simulating {most} shots to compare with")
        sizes = self._shots.per_total(self.length)
        fewest = 0.0
        if self._threshold and not tries:
            # The totals' error enters every likelihood, so give them as much time as one of those.
            each = self.experiment._solver.dearest(self._shots.patterns)[0]
            fewest = each * len(self._shots.patterns) / source.sampler.operations
        parts, done, found = [], 0, np.zeros(self.length)
        for batch in batches.run(0, most, "Simulating"):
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
