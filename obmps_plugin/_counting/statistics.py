"""`Statistics`: the one door from a `Model` to its counts.

`Experiment`, `Circuit`, `validate` and the command ask here. Arguments are already checked, and
every answer is a `Job`, to be priced or run. A *plain* model, with a Fock input and detectors that
all count or all click, has many routes of its own. Any other goes to the `any_` modules.
"""

import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base import limits, speeds
from .._base.accuracy import TOLERANCE
from .._base.jobs import Job, known, remedies, would_fit
from .._base.routes import FREE, Cost, Route, fastest_first
from .._base.types import Array
from .._fock.basis import Basis
from .._fock.listed import Listed
from .._model.model import Model
from .._permanents.amplitudes import least_bunched
from .._sampling.batches import collect
from . import marginals, rows, sampling
from .conditions import SHORTER_SOURCES, Conditions, listing, with_heralds
from .distribution import Distribution
from .generating import Gamma
from .moments import Moments
from .probabilities import MOST_PHOTONS, NEARLY_VANISHING, Probabilities, Remedy, batch_of

if TYPE_CHECKING:
    from .any_patterns import AnyPatterns
    from .routes.doubled import Doubled

NO_CONDITIONS = Conditions({})
# A refusal tries this many values of `min_photons`, from the highest down.
_MOST_SUGGESTIONS = 12


class Statistics:
    """What the detectors of a model see. It keeps its tables between queries.

    Attributes
    ----------
    tolerance : float
        The relative error that a pattern's probability may have.
    log_weight : float
        That of sources which were cut off. The model is normalised, and so is every answer here.
    """

    def __init__(self, model: Model, tolerance: float = TOLERANCE, log_weight: float = 0) -> None:
        self.model, self.tolerance, self.log_weight = model, tolerance, log_weight

    def of(self, model: Model) -> "Statistics":
        """Those of another model, as accurate as these."""
        return Statistics(model, self.tolerance)

    def with_indistinguishability(self, x: float) -> "Statistics":
        """Those of the same model in all but the overlaps of its photons."""
        return self.of(self.model.with_indistinguishability(x))

    @functools.cached_property
    def with_plain_detectors(self) -> "Statistics":
        return self.of(self.model.with_detectors(self.model.detectors.plain()))

    @functools.cached_property
    def gamma(self) -> Gamma:
        """That of a plain model."""
        assert self.model.is_plain
        return Gamma.of(self.model)

    @functools.cached_property
    def doubled(self) -> "Doubled":
        from .routes.doubled import Doubled

        return Doubled(self.model, self.tolerance)

    @functools.cached_property
    def _plain(self) -> Probabilities:
        return Probabilities(self.gamma, self.tolerance)

    @functools.cached_property
    def _patterns(self) -> "Probabilities | AnyPatterns":
        if self.model.is_plain:
            return self._plain
        from .any_patterns import AnyPatterns

        return AnyPatterns(self)

    # Given patterns.

    def scaled_probabilities(self, patterns: Array) -> Job[Array]:
        """A row (mantissa, power of two) for each pattern."""
        return self._patterns.of_patterns(patterns, lambda: self._instead_of(patterns))

    def probabilities(self, patterns: Array) -> Job[Array]:
        return self.scaled_probabilities(patterns).then(rows.plain_numbers)

    def log_probabilities(self, patterns: Array) -> Job[Array]:
        return self.scaled_probabilities(patterns).then(rows.logarithms)

    # Distributions.

    def listing(self, conditions: Conditions) -> Basis:
        """The patterns of a distribution, before `postselect`."""
        if not self.model.is_plain:
            return listing(self.model, conditions)
        highest = conditions.highest(self.model.n_modes)
        most = None if highest == np.inf else int(highest)
        return self.gamma.basis(conditions.herald, conditions.lowest, most)

    def distribution(self, conditions: Conditions = NO_CONDITIONS) -> Job[Distribution]:
        basis = self.listing(conditions)
        whole = self.table(conditions.herald, basis, lambda: self._instead_of_table(conditions))
        return self._postselected(whole, basis, conditions) if conditions.postselect else whole

    def table(self, herald: dict[int, int], basis: Basis, remedy: Remedy = "") -> Job[Distribution]:
        """All of `basis`, which for a plain model must be a `listing`."""
        if not basis.totals:
            return known(Distribution(basis, np.zeros(0)))
        model = self.model
        photons = model.n_sent if model.sources.is_fock else f"up to {model.sources.most_photons}"
        what = f"the distribution of {photons} photons in {len(basis.caps)} modes"
        job = Job(what, self.table_routes(herald, basis), remedy, NEARLY_VANISHING)
        job.batch = batch_of(basis) if model.sources.most_photons <= MOST_PHOTONS else None
        return job.then(lambda values: Distribution(basis, values))

    def table_routes(self, herald: dict[int, int], basis: Basis) -> Iterator[Route[Array]]:
        if self.model.is_plain:
            return self._plain.distribution_routes(herald, basis)
        from . import any_tables

        return any_tables.routes(self, herald, basis)

    def distribution_cost(self, conditions: Conditions) -> Cost:
        """That of its first route, whatever the limits are."""
        basis = self.listing(conditions)
        return next(self.table_routes(conditions.herald, basis)).cost if basis.totals else FREE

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

    def binned(self, bins: list[list[int]]) -> Job[Distribution]:
        read = self.model.detectors.only_in([mode for modes in bins for mode in modes])
        model = self.model.with_detectors(read)
        if model.is_plain:
            return marginals.binned(model, bins)
        from . import any_tables

        return any_tables.binned(self.of(model), bins)

    def moment(self, modes: list[int]) -> Job[float]:
        if not self.model.is_plain:
            from . import any_moments

            return any_moments.moment(self, modes)
        if self.model.detectors.threshold:
            return marginals.all_click(self.model, sorted(set(modes)))
        if not self.model.transfer.is_large:
            return self._moments.moment(modes)
        distinct, places = np.unique(np.array(modes, np.int64), return_inverse=True)
        return Moments(Gamma.of(self.model.seen_by(distinct.tolist()))).moment(places.tolist())

    @functools.cached_property
    def _moments(self) -> Moments:
        return Moments(self.gamma)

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
        fitting = ", ".join(name for name, make_job in jobs.items() if would_fit(make_job))
        shorter = SHORTER_SOURCES * (self.model.sources.kets is not None)
        return f"{shorter} {f'These queries fit: {fitting}.' if fitting else ''}".strip()

    def _instead_of(self, patterns: Array) -> str:
        if len(patterns) > 1:
            dearest = patterns[least_bunched(patterns)]
            if would_fit(lambda: self._patterns.of_patterns(dearest[None])):
                return "Pass fewer patterns at a time."
        return self._cheaper_queries()

    def _instead_of_table(self, conditions: Conditions) -> str:
        herald, basis = conditions.herald, self.listing(conditions)

        def job(own: Conditions) -> Job[Distribution]:
            return self.table(own.herald, self.listing(own))

        def fits(least: int, most: int | None) -> bool:
            return would_fit(lambda: job(Conditions(herald, least, most)))

        least = most = None
        for total in basis.totals[:-1][:_MOST_SUGGESTIONS] if self.model.is_plain else ():
            if not fits(total, conditions.max_photons):
                break
            least = total
        for total in basis.totals[::-1][:-1][: 2 * _MOST_SUGGESTIONS]:
            if not fits(conditions.min_photons, total):
                break
            most = total
        # A herald that takes all the photons but one, each in a mode of its own.
        free, left = (
            conditions.free_modes(self.model.n_modes),
            self.listing(Conditions(herald)).highest,
        )
        heralded = Conditions(herald | dict.fromkeys(free[: min(left, len(free)) - 1], 1))
        is_dark = self.model.detectors.has_dark_counts
        sentences = (
            f"Dark counts take the totals up to {basis.highest}: `max_photons` ends them sooner."
            * is_dark,
            "" if least is None else f"With `min_photons={least}` it would fit.",
            f"With `max_photons={most}` it would fit." if most else "",
            self._cheaper_queries(conditions),
            "" if is_dark else remedies((_HERALD, lambda: job(heralded))),
        )
        return " ".join(filter(None, sentences))


_HERALD = "A `herald` that takes most of the photons would fit."
