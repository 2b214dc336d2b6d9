"""`Statistics`: the one door from a `Model` to its counts.

`Experiment`, `Circuit`, `validate` and the command ask here. Arguments are already checked, and
every answer is a `Job`, to be priced or run. The queries themselves are in `patterns`, `tables`,
`moments` and `sampling`.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from .._base import limits, speeds
from .._base.accuracy import TOLERANCE
from .._base.jobs import Job, known, would_fit
from .._base.routes import FREE, Cost, fastest_first
from .._base.types import Array
from .._fock.basis import Basis
from .._fock.listed import Listed
from .._model.model import Model
from .._permanents.amplitudes import least_bunched
from .._sampling.drawer import collect
from . import moments, rows, sampling, tables
from . import patterns as of_patterns
from .conditions import Conditions, with_heralds, with_shorter_sources
from .distribution import Distribution
from .prepared import Prepared
from .table import Table, listed_under

NO_CONDITIONS = Conditions({})
# A refusal tries this many values of `min_photons`, from the highest down.
_MOST_SUGGESTIONS = 12


class Statistics(Prepared):
    """What the detectors of a model see.

    Attributes
    ----------
    log_weight : float
        That of sources which were cut off. The model is normalised, and so is every answer here.
    """

    def __init__(self, model: Model, tolerance: float = TOLERANCE, log_weight: float = 0) -> None:
        super().__init__(model, tolerance)
        self.log_weight = log_weight

    def with_indistinguishability(self, x: float) -> "Statistics":
        """Those of the same model in all but the overlaps of its photons."""
        return self.of(self.model.with_indistinguishability(x))

    # Given patterns.

    def scaled_probabilities(self, patterns: Array) -> Job[Array]:
        return of_patterns.job(self, patterns, lambda: self._instead_of(patterns))

    def probabilities(self, patterns: Array) -> Job[Array]:
        return self.scaled_probabilities(patterns).then(rows.plain_numbers)

    def log_probabilities(self, patterns: Array) -> Job[Array]:
        return self.scaled_probabilities(patterns).then(rows.logarithms)

    # Distributions.

    def listing(self, conditions: Conditions) -> Basis:
        """The patterns of a distribution, before `postselect`."""
        return listed_under(self, conditions)

    def distribution(self, conditions: Conditions = NO_CONDITIONS) -> Job[Distribution]:
        table = self._whole(conditions)
        whole = tables.job(table, lambda: self._instead_of_table(conditions))
        return (
            self._postselected(whole, table.basis, conditions) if conditions.postselect else whole
        )

    def _whole(self, conditions: Conditions) -> Table:
        return Table.of_all_modes(self, conditions.herald, self.listing(conditions))

    def distribution_cost(self, conditions: Conditions) -> Cost:
        """That of its first route, whatever the limits are."""
        table = self._whole(conditions)
        return next(tables.routes(table)).cost if table.basis.totals else FREE

    def _postselected(
        self, whole: Job[Distribution], basis: Basis, conditions: Conditions
    ) -> Job[Distribution]:
        """From the `whole` distribution, or pattern by pattern."""
        patterns = conditions.selected(basis)
        listed = Listed(patterns)
        if not len(patterns):
            return known(Distribution(listed, np.zeros(0)))
        looked_up = whole.then(lambda found: found.probabilities[basis.places(patterns)])
        routes = [looked_up.as_route().beside(memory=patterns.nbytes + 24 * len(patterns))]
        by_table, copies = routes[0].cost, 24 * len(patterns) * (self.model.n_modes + 4)
        # Even to price the patterns one by one takes copies of them, which then stay.
        has_room = limits.fits(memory=copies + (by_table.memory if by_table.fits() else 0))
        if has_room and (by_table.seconds > speeds.QUICK or not by_table.fits()):
            with_all_modes = with_heralds(patterns, conditions.herald).astype(np.int64)
            routes[0] = routes[0].beside(memory=copies)
            routes.append(self.probabilities(with_all_modes).as_route())
        job = Job(
            f"{len(patterns)} postselected probabilities", fastest_first(routes), whole.remedy
        )
        return job.then(lambda values: Distribution(listed, values))

    # A few modes.

    def binned(
        self, bins: list[list[int]], herald: dict[int, int] | None = None
    ) -> Job[Distribution]:
        return tables.job(Table.of_bins(self, bins, herald or {}))

    def moment(self, modes: list[int], herald: dict[int, int] | None = None) -> Job[float]:
        return moments.job(self, modes, herald or {})

    def moments(self, order: int) -> Job[Array]:
        return moments.all_of_order(self, order)

    # Samples.

    def sample_batches(
        self,
        shots: int,
        rng: np.random.Generator,
        conditions: Conditions = NO_CONDITIONS,
        kept_bytes: float = 0,
    ) -> Job[Iterator[Array]]:
        """The rows of `samples`, as they are made, for a caller who keeps `kept_bytes` of them."""
        return sampling.samples(self, shots, rng, conditions, kept_bytes)

    def samples(
        self, shots: int, rng: np.random.Generator, conditions: Conditions = NO_CONDITIONS
    ) -> Job[Array]:
        width = self.model.n_modes - len(conditions.herald)
        job = self.sample_batches(shots, rng, conditions, 8 * shots * width)
        return job.then(lambda batches: collect(batches, shots, width))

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
        sentences = [with_shorter_sources("", self.model)]
        if fitting := [name for name, make_job in jobs.items() if would_fit(make_job)]:
            sentences.append(f"These queries fit: {', '.join(fitting)}.")
        return " ".join(sentences).strip()

    def _instead_of(self, patterns: Array) -> str:
        if len(patterns) > 1:
            dearest = patterns[least_bunched(patterns)]
            if would_fit(lambda: of_patterns.job(self, dearest[None])):
                return "Pass fewer patterns at a time."
        return self._cheaper_queries()

    def _instead_of_table(self, conditions: Conditions) -> str:
        herald, basis, sentences = conditions.herald, self.listing(conditions), []
        has_dark_counts = self.model.detectors.has_dark_counts

        def fits(other: Conditions) -> bool:
            return would_fit(lambda: tables.job(self._whole(other)))

        def widest(totals: Sequence[int], between: Callable[[int], Conditions]) -> list[int]:
            """The last of the `totals` that fits as a bound, if any does."""
            return list(itertools.takewhile(lambda total: fits(between(total)), totals))[-1:]

        if has_dark_counts and not self.model.is_gaussian:
            sentences.append(
                f"Dark counts take the totals up to {basis.highest}: "
                "`max_photons` ends them sooner."
            )
        from_the_top = basis.totals[:-1][:_MOST_SUGGESTIONS] if self.model.is_plain else ()
        for least in widest(from_the_top, lambda n: Conditions(herald, n, conditions.max_photons)):
            sentences.append(f"With `min_photons={least}` it would fit.")
        from_below = basis.totals[::-1][:-1][: 2 * _MOST_SUGGESTIONS]
        for most in widest(from_below, lambda n: Conditions(herald, conditions.min_photons, n)):
            if most:
                sentences.append(f"With `max_photons={most}` it would fit.")
        sentences.append(self._cheaper_queries(conditions))
        if self.model.is_gaussian:
            return " ".join(filter(None, sentences))
        # A herald that takes all the photons but one, each in a mode of its own.
        free = conditions.free_modes(self.model.n_modes)
        taken = free[: min(self.listing(Conditions(herald)).highest, len(free)) - 1]
        if not has_dark_counts and fits(Conditions(herald | dict.fromkeys(taken, 1))):
            sentences.append("A `herald` that takes most of the photons would fit.")
        return " ".join(filter(None, sentences))
