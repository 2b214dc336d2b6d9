"""`Statistics`: the one door from a `Model` to its counts.

`Experiment`, `Circuit`, `validate` and the command ask here. Arguments are already checked, and
every answer is a `Job`, to be priced or run.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._base.jobs import Job, remedies, would_fit
from .._base.routes import FREE, Cost
from .._base.types import Array
from .._model.model import Model
from .._permanents.amplitudes import least_bunched
from .._sampling.batches import collect
from . import marginals, sampling
from .distribution import Distribution
from .generating import Gamma
from .moments import Moments
from .probabilities import Probabilities, plain_numbers
from .sampling import Conditions
from .shots import ShotDrawer

NO_CONDITIONS = Conditions({})
# A refusal tries this many values of `min_photons`, from the highest down.
_MOST_SUGGESTIONS = 12


class Statistics:
    """What the detectors of a model with a Fock input see. It keeps its tables between queries."""

    def __init__(self, model: Model) -> None:
        self.model = model

    @functools.cached_property
    def gamma(self) -> Gamma:
        return Gamma.of(self.model)

    @functools.cached_property
    def _probabilities(self) -> Probabilities:
        return Probabilities(self.gamma)

    def with_indistinguishability(self, x: float) -> "Statistics":
        """Those of the same model in all but the overlaps of its photons."""
        return Statistics(self.model.with_indistinguishability(x))

    def scaled_probabilities(self, patterns: Array) -> Job[Array]:
        """A row (mantissa, power of two) for each pattern."""
        return self._probabilities.of_patterns(patterns, lambda: self._instead_of(patterns))

    def probabilities(self, patterns: Array) -> Job[Array]:
        return self.scaled_probabilities(patterns).then(plain_numbers)

    def log_probabilities(self, patterns: Array) -> Job[Array]:
        return self.scaled_probabilities(patterns).then(_logarithms)

    def seconds_per_pattern(self, patterns: Array) -> float:
        """The time that the dearest of the `patterns` would take by itself."""
        return self._probabilities.cost_of_each(patterns).seconds

    def distribution(self, conditions: Conditions = NO_CONDITIONS) -> Job[Distribution]:
        return self._probabilities.distribution(
            conditions.herald,
            conditions.min_photons,
            lambda: self._instead_of_distribution(conditions),
        )

    def distribution_cost(self, conditions: Conditions) -> Cost:
        """That of its first route, whatever the limits are."""
        basis = self.gamma.basis(conditions.herald, conditions.min_photons)
        if not basis.totals:
            return FREE
        return next(self._probabilities.distribution_routes(conditions.herald, basis)).cost

    def binned(self, bins: list[list[int]]) -> Job[Distribution]:
        return marginals.binned(self.model, bins)

    def moment(self, modes: list[int]) -> Job[float]:
        if self.model.detectors.threshold:
            return marginals.all_click(self.model, sorted(set(modes)))
        if not self.model.transfer.is_large:
            return self._moments.moment(modes)
        distinct, places = np.unique(np.array(modes, np.int64), return_inverse=True)
        return Moments(Gamma.of(self.model.seen_by(distinct.tolist()))).moment(places.tolist())

    @functools.cached_property
    def _moments(self) -> Moments:
        return Moments(self.gamma)

    def sample_batches(
        self,
        shots: int,
        rng: np.random.Generator,
        conditions: Conditions = NO_CONDITIONS,
        kept_bytes: float = 0,
    ) -> Job[Iterator[Array]]:
        """The rows of `samples`, as they are made, for a caller who keeps `kept_bytes` of them."""
        return sampling.samples(self._probabilities, shots, rng, conditions, kept_bytes)

    def samples(
        self, shots: int, rng: np.random.Generator, conditions: Conditions = NO_CONDITIONS
    ) -> Job[Array]:
        width = self.model.n_modes - len(conditions.herald)
        job = self.sample_batches(shots, rng, conditions, 8 * shots * width)
        return job.then(lambda batches: collect(batches, shots, width))

    def drawer(self, least: int) -> ShotDrawer:
        """What draws single shots, given that `least` photons or more pass the input."""
        return ShotDrawer(self.gamma, least)

    # What a refusal suggests. Each suggestion is priced first.

    def _cheaper_queries(self, conditions: Conditions = NO_CONDITIONS) -> str:
        rng, modes = np.random.default_rng(0), list(range(min(self.model.n_modes, 2)))
        jobs: dict[str, Callable[[], Job[Any]]] = {
            "`sample`": lambda: self.samples(1, rng),
            "`marginal` of one mode": lambda: self.binned([modes[:1]]),
            "`moment` of two": lambda: self.moment(modes),
        }
        if conditions:  # They may be met too rarely for any sampler.
            del jobs["`sample`"]
        fitting = ", ".join(name for name, make_job in jobs.items() if would_fit(make_job))
        return f"These queries fit: {fitting}." if fitting else ""

    def _instead_of(self, patterns: Array) -> str:
        if len(patterns) > 1:
            dearest = patterns[least_bunched(patterns)]
            if would_fit(lambda: self._probabilities.of_patterns(dearest[None])):
                return "Pass fewer patterns at a time."
        return self._cheaper_queries()

    def _instead_of_distribution(self, conditions: Conditions) -> str:
        highest = self.gamma.basis(conditions.herald, 0).highest
        fitting = None
        for least in range(highest, max(conditions.min_photons, highest - _MOST_SUGGESTIONS), -1):
            job = functools.partial(self._probabilities.distribution, conditions.herald, least)
            if not would_fit(job):
                break
            fitting = least
        # A herald that takes all the photons but one, each in a mode of its own.
        free = [mode for mode in range(self.model.n_modes) if mode not in conditions.herald]
        herald = conditions.herald | dict.fromkeys(free[: min(highest, len(free)) - 1], 1)
        heralded = functools.partial(self._probabilities.distribution, herald, 0)
        sentences = (
            "" if fitting is None else f"With `min_photons={fitting}` it would fit.",
            self._cheaper_queries(conditions),
            remedies(("A `herald` that takes most of the photons would fit.", heralded)),
        )
        return " ".join(filter(None, sentences))


def _logarithms(pairs: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.minimum(np.log(pairs[:, 0]) + pairs[:, 1] * np.log(2), 0.0)
