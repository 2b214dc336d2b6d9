"""The probability of one pattern under any model: its reductions, and the list of its engines.

A probability is a row of (mantissa, power of two), since it may be too small for a float.
"""

import dataclasses
import functools

import numpy as np

from .._base import matrices, speeds
from .._base.engines import Engine, ranked
from .._base.errors import TooLargeError
from .._base.jobs import Job, known, seconds_to_beat
from .._base.routes import Route, exact
from .._base.scaled import Scaled, product_of_powers
from .._base.types import Array
from .._permanents import planner
from .._permanents.amplitudes import in_batches
from . import rows
from .engines import double_glynn, each_input, intensities, purified, real_points
from .engines.coefficient import Coefficient
from .engines.dilation import Dilation
from .engines.readout import Causes
from .generating import Gamma
from .prepared import Prepared, Remedy

Offer = Route[Array] | None

_NO_BETTER = "A better method would take far longer, or pass `max_memory` or `max_operations`."


class Outcome:
    """The question: how likely the detectors of a model are to show `pattern`.

    Attributes
    ----------
    gamma : Gamma or None
        The generating function, if the pattern is one of its coefficients.
    detectors, counts : array
        The detectors that show something, and what they show.
    """

    def __init__(self, prepared: Prepared, pattern: Array, total: int) -> None:
        self.prepared, self.pattern, self.total = prepared, pattern, total
        self.detectors = pattern.nonzero()[0]
        self.counts = pattern[self.detectors]
        self.gamma = prepared.gamma if prepared.model.is_plain else None
        if self.gamma and self.gamma.threshold and total == self.gamma.n_photons:
            self.gamma = dataclasses.replace(self.gamma, threshold=False)  # A photon per click.

    @functools.cached_property
    def coefficient(self) -> Coefficient | None:
        gamma, tolerance = self.gamma, self.prepared.tolerance
        return Coefficient(gamma, self.pattern, tolerance) if gamma else None

    @functools.cached_property
    def dilation(self) -> Dilation | None:
        """None for identical photons that are counted, whose one term is the pattern itself."""
        if self.gamma is None or (self.prepared.identical and not self.gamma.threshold):
            return None
        return Dilation(self.gamma, self.detectors, self.counts)

    @functools.cached_property
    def causes(self) -> Causes | None:
        model = self.prepared.model
        return None if model.detectors.is_plain else Causes(model, self.pattern)


def job(prepared: Prepared, pattern: Array, remedy: Remedy = "") -> Job[Array]:
    total = sum(pattern.tolist())
    if (direct := _needs_no_rival(prepared, pattern, total, remedy)) is not None:
        return direct
    outcome = Outcome(prepared, pattern, total)
    if (gamma := outcome.gamma) is not None:
        is_possible = _is_possible(gamma, outcome)
        if not (is_possible and gamma.groups):
            return known(rows.as_row(Scaled(float(is_possible))))
        if gamma.n_photons > planner.MOST_PHOTONS:
            return _too_many(outcome, gamma, remedy)
    shown = tuple(pattern.tolist()) if len(pattern) <= 32 else "a pattern"
    what = f"the probability of {shown} from {prepared.model.photons_in_words}"
    return Job(what, ranked(_ENGINES, outcome), remedy, _NO_BETTER, goal=prepared.tolerance)


def each_pattern(prepared: Prepared, patterns: Array) -> Route[Array]:
    """The reduction of many patterns to single ones. Each takes its own fastest route."""
    lost = prepared.model.sources.most_photons - patterns.sum(axis=1)
    can_occur = (lost >= 0) | (not prepared.model.detectors.never_add)
    # The engines pay for photons that spread over many detectors, and some for lost ones too.
    spread = sum((np.log1p(counts, dtype=float) for counts in patterns.T), np.zeros(len(patterns)))
    dearest = {int((size * can_occur).argmax()) for size in (spread, spread + np.log1p(abs(lost)))}
    each = max(job(prepared, patterns[row]).cost for row in dearest).beside(seconds=speeds.PATTERN)
    compute = functools.partial(in_batches, _one_by_one, prepared, patterns, each, "Probabilities")
    return exact("each pattern", each.repeated(len(patterns)), compute)


def _one_by_one(prepared: Prepared, patterns: Array) -> Array:
    return np.concatenate([job(prepared, pattern).run() for pattern in patterns])


def _needs_no_rival(
    prepared: Prepared, pattern: Array, total: int, remedy: Remedy
) -> Job[Array] | None:
    """The job of identical photons, if it is one amplitude or too quick to price the others."""
    photons = prepared.identical
    if photons is None or (prepared.gamma.threshold and total < photons.n_photons):
        return None
    found = photons.probabilities(pattern[None], total, remedy)
    if total >= photons.n_photons or photons.n_photons > planner.MOST_PHOTONS:
        return found
    quick = 5 * speeds.CHUNK + photons.n_photons * speeds.QUICK  # Some twenty times the pricing.
    return found if seconds_to_beat(found.route) <= quick else None


def _is_possible(gamma: Gamma, outcome: Outcome) -> bool:
    is_lit = matrices.largest_entries(gamma.columns, axis=1) > 0
    is_reached = np.bincount(gamma.owners, is_lit, gamma.n_detectors)[outcome.detectors].all()
    return bool(gamma.least_total <= outcome.total <= gamma.n_photons and is_reached)


def _too_many(outcome: Outcome, gamma: Gamma, remedy: Remedy) -> Job[Array]:
    if (without := _without_the_lost(outcome, remedy)) is not None:
        return without
    raise TooLargeError(
        f"The probability of a pattern of {gamma.model.n_sent} imperfect photons would "
        f"lose its accuracy. The limit is {planner.MOST_PHOTONS:,} photons."
    )


# The reductions.


def _without_the_lost(outcome: Outcome, remedy: Remedy = "") -> Job[Array] | None:
    """If the photons that always arrive fill the pattern, those of `g2` must all be lost."""
    gamma = outcome.gamma
    if gamma is None or gamma.threshold or not 0 < outcome.total == gamma.n_certain:
        return None
    others = [group for group in gamma.groups if not gamma.keeps_all(group)]
    if not 0 < gamma.n_photons - outcome.total <= planner.MOST_PHOTONS:
        return None
    if any(len(group.counts) > 1 for group in others):
        return None
    lost = np.array([gamma.group_loss(group)[0, 0].real for group in others])
    all_lost = product_of_powers(lost, np.array([group.n_photons for group in others]))
    certain = dataclasses.replace(gamma, groups=tuple(filter(gamma.keeps_all, gamma.groups)))
    inner = job(outcome.prepared.of_gamma(certain), outcome.pattern, remedy)
    return inner.then(lambda found: rows.as_row(all_lost * rows.as_scaled(found)))


def _others_lost(outcome: Outcome, rival: float) -> Offer:
    inner = _without_the_lost(outcome)
    return inner.as_route() if inner else None


def _readout(outcome: Outcome, rival: float) -> Offer:
    """Any detectors, as a sum over what plain ones would show."""
    if outcome.causes is None:
        return None
    return _as_row(outcome.causes.route(outcome.prepared.with_plain_detectors.scaled_probabilities))


def _each_input(outcome: Outcome, rival: float) -> Offer:
    return over_inputs(outcome.prepared, outcome.pattern[None], rival)


def over_inputs(prepared: Prepared, patterns: Array, rival: float) -> Offer:
    """Mixed sources, as a sum over their Fock inputs."""

    def add_up(results: each_input.Results[Array]) -> Array:
        total = np.zeros((len(patterns), 2))
        for found, log_chance in results:
            total = rows.added(np.array([total, rows.times_exp(found, log_chance)]))
        return total

    return each_input.route(
        prepared.model,
        lambda model: prepared.of(model).scaled_probabilities(patterns),
        add_up,
        rival,
    )


# The engines.


def _as_row(route: Route[Scaled] | None) -> Offer:
    return route.then(rows.as_row) if route else None


def _identical(outcome: Outcome, rival: float) -> Offer:
    photons, pattern = outcome.prepared.identical, outcome.pattern
    if photons is None:
        return None
    if not outcome.prepared.gamma.threshold:
        return photons.probabilities(pattern[None], outcome.total).as_route()
    cost = photons.clicks_cost(outcome.total)
    return _as_row(exact("sink merge", cost, lambda: photons.clicked(pattern))) if cost else None


def _double_glynn(outcome: Outcome, rival: float) -> Offer:
    return _as_row(double_glynn.route(outcome.gamma, outcome.pattern)) if outcome.gamma else None


def _contour(outcome: Outcome, rival: float) -> Offer:
    return _as_row(outcome.coefficient.on_a_contour()) if outcome.coefficient else None


def _real_points(outcome: Outcome, rival: float) -> Offer:
    """The contour, where the pattern is no coefficient of Γ."""
    prepared = outcome.prepared
    if outcome.gamma or prepared.model.sources.kets is not None or not prepared.gamma.groups:
        return None
    return _as_row(real_points.route(prepared.model, prepared.gamma, outcome.pattern))


def _doubled_merge(outcome: Outcome, rival: float) -> Offer:
    prepared = outcome.prepared
    return _as_row(prepared.doubled.of_pattern(outcome.pattern)) if prepared.can_double else None


def _polynomial_merge(outcome: Outcome, rival: float) -> Offer:
    return _as_row(outcome.coefficient.merged()) if outcome.coefficient else None


def _intensities(outcome: Outcome, rival: float) -> Offer:
    gamma = outcome.gamma
    return _as_row(intensities.route(gamma, outcome.detectors, outcome.counts)) if gamma else None


def _dilation(outcome: Outcome, rival: float) -> Offer:
    return _as_row(outcome.dilation.route()) if outcome.dilation else None


def _squared_table(outcome: Outcome, rival: float) -> Offer:
    model = outcome.prepared.model
    is_wanted = model.detectors.is_plain and not model.sources.is_fock
    return _as_row(purified.of_pattern(model, outcome.pattern)) if is_wanted else None


def _pricing_of_dilation(outcome: Outcome) -> float:
    return outcome.dilation.seconds_to_price if outcome.dilation else 0.0


def _pricing_of_readout(outcome: Outcome) -> float:
    return outcome.causes.seconds_to_list if outcome.causes else 0.0


#: In the order in which they are priced: those that are quick to price, or often best, first.
_ENGINES: tuple[Engine[Outcome, Array], ...] = (
    Engine(_others_lost),
    Engine(_double_glynn, speeds.QUICK),
    Engine(_identical, 0.0),
    Engine(_contour, speeds.QUICK),
    Engine(_real_points, speeds.QUICK),
    Engine(_doubled_merge, speeds.QUICK, lambda outcome: outcome.prepared.quick_beside_doubling),
    Engine(_polynomial_merge, speeds.QUICK),
    Engine(_intensities, speeds.QUICK),
    Engine(_dilation, speeds.QUICK, _pricing_of_dilation),
    Engine(_readout, speeds.CHUNK, _pricing_of_readout),
    Engine(_squared_table),
    Engine(_each_input),
)
