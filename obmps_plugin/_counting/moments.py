"""Moments of the readings, for any sources and detectors: the question, and its engines.

A power of a count is a sum of falling powers, n(n - 1)...(n - u + 1), and their means are
normal-ordered moments. Those involve only as many photons as their order, so they take polynomial
time. Other detectors, and heralds, weigh each count instead.
"""

import collections
import functools
import itertools
import math
import sys
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction

import numpy as np

from .._base import limits, speeds
from .._base.engines import Engine, ranked
from .._base.jobs import Job, known, seconds_to_beat
from .._base.progress import Progress
from .._base.routes import FREE, Cost, Result, Route, exact, log
from .._base.types import Array
from .._gaussian import correlators, means
from .._gaussian.merge import Values
from .._gaussian.readings import power as power_of
from .._gaussian.readings import shown as shown_by
from .._gaussian.scene import scene_of
from .._model.detector import COUNTING
from . import rows, tables
from .conditions import readings_of, with_shorter_sources
from .distribution import Distribution
from .engines import binomial_moments
from .engines.output_masks import BinomialMoments
from .engines.pair_moments import PairMoments
from .prepared import Prepared
from .table import Table

Offer = Route[float] | None

_REMEDY = "A lower order, or fewer photons in the light cone of these modes, costs less."
# No more normal-ordered moments are added up one by one.
_MOST_TERMS = 4096
# With more photons, the pair merge is not worth a look before the light cone is found.
_FEW_PHOTONS = 12


class Moment:
    """The question: ⟨Π reading_k⟩ over some modes. Shots without the `herald` add 0.

    Attributes
    ----------
    cone : Prepared
        The model of the modes in `powers`, and then of those in `herald`.
    is_of_counts : bool
        Whether the readings are the photons plus the dark counts, and there is no herald.
    """

    def __init__(self, prepared: Prepared, modes: list[int], herald: dict[int, int]) -> None:
        self.prepared, self.herald, self.order = prepared, herald, len(modes)
        self.powers = collections.Counter(modes)
        self.cone = prepared.of(prepared.model.seen_by([*self.powers, *herald]))
        self.is_of_counts = self.cone.model.detectors.kinds == (COUNTING,) and not herald

    @functools.cached_property
    def falling(self) -> list[list[Fraction]]:
        """For each mode, the weight of each falling power in (photons + dark counts)**power."""
        model = self.cone.model
        return [
            _falling_weights(power, dark, min(power, model.sources.most_photons))
            for power, dark in zip(self.powers.values(), model.detectors.dark.tolist(), strict=True)
        ]

    @functools.cached_property
    def terms(self) -> list[tuple[tuple[int, ...], Fraction]] | None:
        """The orders of each normal-ordered moment in the sum, and its weight, if they are few."""
        used = [[u for u, weight in enumerate(weights) if weight] for weights in self.falling]
        if math.prod(map(len, used)) > _MOST_TERMS:
            return None
        return [
            (orders, math.prod(map(list.__getitem__, self.falling, orders), start=Fraction(1)))
            for orders in itertools.product(*used)
            if sum(orders) <= self.cone.model.sources.most_photons
        ]

    def added_up(self, normal_ordered: Callable[[tuple[int, ...]], float | Fraction]) -> float:
        terms = (Fraction(normal_ordered(orders)) * weight for orders, weight in self.terms or ())
        return _as_float(sum(terms, Fraction()), self.order)

    def value(self, normal_ordered: Callable[[tuple[int, ...]], float | Fraction]) -> float:
        """`added_up`, with closed forms for the lowest terms. Those keep the digits of a dip."""
        low = self.cone.low_moments
        if low is None or not low.cost(2).fits():
            return self.added_up(normal_ordered)
        return self.added_up(
            lambda orders: (
                normal_ordered(orders)
                if sum(orders) > 2
                else low.normal_ordered(_operators(orders))
            )
        )

    def log_factors(self, place: int, most: int) -> Array:
        """The logarithm of a mode's mean factor, if 0, 1, ... `most` photons arrive."""
        detectors, powers = self.cone.model.detectors, list(self.powers.values())
        with np.errstate(divide="ignore"):
            if place >= len(powers):
                reading = list(self.herald.values())[place - len(powers)]
                return np.log(detectors.weights(place, np.array([reading]), most)[0])
            highest = readings_of(detectors, [[place]], most + powers[place]).highest
            shown = powers[place] * np.log(np.arange(highest + 1.0))
            chances = np.log(detectors.response(place, highest, most))
        return np.asarray(np.logaddexp.reduce(shown[:, None] + chances))


def job(prepared: Prepared, modes: list[int], herald: dict[int, int]) -> Job[float]:
    """A mode may repeat in `modes`."""
    if not (modes or herald):
        return known(1.0)
    model, routes = prepared.model, _without_a_cone(prepared, modes, herald)
    if routes is None:
        moment = Moment(prepared, modes, herald)
        if model.detectors.photons_taken_by(herald) > moment.cone.model.sources.most_photons:
            return known(0.0)
        if moment.cone.model.is_gaussian:
            routes = ranked(_OF_GAUSSIAN_LIGHT, moment)
        elif moment.is_of_counts and moment.terms == []:
            return known(0.0)
        else:
            routes = ranked(_ENGINES, moment)
    return Job(f"a moment of order {len(modes)}", routes, with_shorter_sources(_REMEDY, model))


def _without_a_cone(
    prepared: Prepared, modes: list[int], herald: dict[int, int]
) -> Iterable[Route[float]] | None:
    """The shortcut of a small moment in a dense circuit, which takes less than finding its cone."""
    model = prepared.model
    if herald or not model.is_plain or model.detectors.threshold or model.transfer.is_large:
        return None
    if len(modes) > 2:
        if not len(set(modes)) == len(modes) <= prepared.gamma.n_photons <= _FEW_PHOTONS:
            return None
        pairs = PairMoments(prepared.gamma)
        route = exact("pair merge", pairs.cost(modes), lambda: pairs.normal_ordered(modes))
        return [route] if seconds_to_beat(route) <= speeds.PERMANENT else None
    if (low := prepared.low_moments) is None:
        return None

    def compute() -> float:
        is_square = len(modes) == 2 and modes[0] == modes[1]
        return low.normal_ordered(modes) + (low.normal_ordered(modes[:1]) if is_square else 0.0)

    return [exact("closed form", low.cost(len(modes)), compute)]


def _stirling(power: int, most: int) -> list[int]:
    """n**power = Σ_u weight[u]·n(n - 1)...(n - u + 1), for u up to `most`."""
    row = [1] + [0] * most
    for _ in range(power):
        row = [u * row[u] + row[u - 1] if u else 0 for u in range(most + 1)]
    return row


def _falling_weights(power: int, dark: float, most: int) -> list[Fraction]:
    """The same with dark counts. Their falling power of order d has the mean dark**d."""
    if not dark:
        return list(map(Fraction, _stirling(power, most)))
    ways, mean = _stirling(power, power), Fraction(dark)
    return [
        sum((ways[k] * math.comb(k, u) * mean ** (k - u) for k in range(u, power + 1)), Fraction())
        for u in range(most + 1)
    ]


def _as_float(moment: Fraction | int, order: int) -> float:
    if moment > sys.float_info.max:
        raise OverflowError(
            f"`modes` asks for a moment of order {order}, which is about "
            f"{limits.amount(int(moment))}: no float holds it"
        )
    return float(moment)


def _operators(orders: tuple[int, ...]) -> list[int]:
    """Each mode as often as its order."""
    return [mode for mode, order in enumerate(orders) for _ in range(order)]


# The engines of counts.


def _closed_form(moment: Moment, rival: float) -> Offer:
    if not moment.is_of_counts or moment.order > 2 or (low := moment.cone.low_moments) is None:
        return None
    return exact(
        "closed form",
        low.cost(moment.order),
        lambda: moment.added_up(lambda orders: low.normal_ordered(_operators(orders))),
    )


def _output_masks(moment: Moment, rival: float) -> Offer:
    """One merge gives all the terms."""
    if not (moment.is_of_counts and moment.cone.model.sources.is_fock and moment.terms):
        return None
    caps = tuple(len(weights) - 1 for weights in moment.falling)
    if (binomial := BinomialMoments.of(moment.cone.gamma, caps)) is None:
        return None

    def falling(table: Array) -> Callable[[tuple[int, ...]], Fraction]:
        return lambda orders: Fraction(table[orders]) * math.prod(map(math.factorial, orders))

    def run() -> Result[float]:
        values, errors = binomial.run()
        value = moment.value(falling(values.clip(0)))
        error = moment.added_up(falling(errors)) if errors.any() else 0.0
        return Result(value, log(error), log(value))

    return Route("output masks", binomial.cost, run, may_miss=binomial.can_cancel)


def _pair_merge(moment: Moment, rival: float) -> Offer:
    if not (moment.is_of_counts and moment.cone.model.sources.is_fock and moment.terms):
        return None
    pairs = PairMoments(moment.cone.gamma)
    costs = (pairs.cost(_operators(orders)) for orders, _ in moment.terms)
    return exact(
        "pair merge",
        functools.reduce(Cost.then, costs, FREE),
        lambda: moment.value(lambda orders: pairs.normal_ordered(_operators(orders))),
    )


def _doubled_merge(moment: Moment, rival: float) -> Offer:
    def binomial_weights(place: int, most: int) -> Array:
        """Those of C(photons, u)."""
        weights = enumerate(moment.falling[place][: most + 1])
        return np.array([[_as_float(w * math.factorial(u), moment.order) for u, w in weights]])

    doubled = moment.cone.doubled
    if moment.is_of_counts:
        route = doubled.of_falling_powers(binomial_weights)
    else:
        route = doubled.of_weights(
            lambda place, most: np.exp(moment.log_factors(place, most))[None]
        )
    return route.then(lambda value: value.value().real)


# The engines and reductions of any readings.


def _clicks(moment: Moment) -> Array | None:
    """A moment of detectors that only click is the probability of this pattern of its cone."""
    n_modes = len(moment.powers)
    if (moment.cone.model.detectors.highest[:n_modes] != 1).any():
        return None
    return np.array([[1] * n_modes + list(moment.herald.values())], np.int64)


def _one_pattern(moment: Moment, rival: float) -> Offer:
    if (pattern := _clicks(moment)) is None:
        return None
    chance = moment.cone.scaled_probabilities(pattern)
    route = chance.then(lambda found: float(rows.plain_numbers(found)[0])).as_route()
    return route.beside(seconds=speeds.PATTERN)


def _from_binomial_moments(moment: Moment, rival: float) -> Offer:
    if not moment.cone.model.is_plain or (pattern := _clicks(moment)) is None:
        return None
    gamma = moment.cone.gamma
    if pattern.sum() > gamma.n_photons or (cost := binomial_moments.cost(gamma)) is None:
        return None

    def run() -> Result[float]:
        (value,), (error,) = binomial_moments.probabilities(gamma, pattern)
        return Result(max(float(value), 0.0), log(error), log(max(value, 0.0)))

    return Route("binomial moments", cost, run, may_miss=not binomial_moments.is_exact(gamma))


def _marginal(moment: Moment, rival: float) -> Offer:
    """A sum of positive terms, over what plain detectors would show.

    A table of the real readings would not do: it lacks the tail of the dark counts.
    """
    prepared, modes = moment.prepared, [*moment.powers, *moment.herald]
    if moment.cone.model.is_plain and _clicks(moment) is not None:
        return None

    def mean_over(causes: Distribution) -> float:
        with np.errstate(divide="ignore"):
            logs = np.log(causes.probabilities)
        for place, photons in enumerate(causes.patterns.T):
            logs = logs + moment.log_factors(place, int(photons.max(initial=0)))[photons]
        if (top := logs.max(initial=-np.inf)) == -np.inf:
            return 0.0
        power = round(top / math.log(2))
        mantissa = float(np.exp(logs - power * math.log(2)).sum())
        return _as_float(Fraction(mantissa) * Fraction(2) ** power, moment.order)

    herald = moment.herald if moment.cone.model.detectors.is_plain else {}
    plain = prepared.model.with_detectors(prepared.model.detectors.only_in(modes).plain())
    table = Table(prepared.of(plain), [[mode] for mode in modes if mode not in herald], herald)
    return tables.job(table).then(mean_over).as_route("marginal")


def _quick_beside_the_marginal(moment: Moment) -> float:
    """For counts it involves all the photons, where the other engines take few."""
    return speeds.PATIENCE if moment.is_of_counts else 0.0


def _correlator(moment: Moment, rival: float) -> Offer:
    """It is polynomial in the photons beside the Gaussian light too."""
    if moment.herald or moment.order > 2:
        return None
    route = correlators.route(scene_of(moment.cone.model), moment.order)
    place = (0, -1)[: moment.order]
    return None if route is None else route.then(lambda found: float(found[place]))


def _wick_merge(moment: Moment, rival: float) -> Offer:
    scene, first = scene_of(moment.cone.model), len(moment.powers)
    kind = scene.detectors.kind
    readings = [power_of(k, kind(k), order) for k, order in enumerate(moment.powers.values())]
    readings += [shown_by([k], kind(k), n) for k, n in enumerate(moment.herald.values(), first)]

    def as_float(found: Values) -> float:
        ((mantissa, exponent),) = found.as_rows().tolist()
        return _as_float(
            Fraction(mantissa) * Fraction(2) ** max(int(exponent), -2000), moment.order
        )

    return means.as_one(means.routes(means.Mean(scene, readings))).then(as_float)


#: In the order in which they are priced.
_ENGINES: tuple[Engine[Moment, float], ...] = (
    Engine(_closed_form),
    Engine(_output_masks),
    Engine(_pair_merge, speeds.PERMANENT, lambda moment: len(moment.terms or ()) * speeds.PATTERN),
    Engine(_one_pattern),
    Engine(_from_binomial_moments, speeds.PATTERN),
    Engine(_doubled_merge),
    Engine(_marginal, speeds.CHUNK, _quick_beside_the_marginal),
)
_OF_GAUSSIAN_LIGHT: tuple[Engine[Moment, float], ...] = (
    Engine(_correlator),
    Engine(_one_pattern),
    Engine(_wick_merge),
)


# All the moments of one order.


def all_of_order(prepared: Prepared, order: int) -> Job[Array]:
    """Every moment of `order` 1 or 2."""
    model, n_modes = prepared.model, prepared.model.n_modes
    what = f"all the moments of order {order} in {n_modes} modes"
    limits.require(what, memory=16 * n_modes**order)
    if not n_modes:
        return known(np.zeros((0,) * order))

    def routes() -> Iterator[Route[Array]]:
        if model.is_gaussian:
            if (route := correlators.route(scene_of(model), order)) is not None:
                yield route
        elif model.detectors.kinds == (COUNTING,) and (low := prepared.low_moments):
            dark = model.detectors.dark
            yield low.all_of_order(order).then(lambda found: _with_dark(found, low.means, dark))
        # The modes that the most photons reach cost the most.
        reaching = (model.transfer.columns != 0) @ np.asarray(model.sources.most, float)
        modes = np.resize(np.argsort(-reaching, kind="stable"), order).tolist()
        each = job(prepared, modes, {}).cost.beside(seconds=speeds.PATTERN)
        cost = each.repeated(math.comb(n_modes + order - 1, order)).beside(
            memory=8 * n_modes**order
        )
        yield exact("each moment", cost, lambda: _one_by_one(prepared, order))

    remedy = "Ask `moment` for those that you need."
    return Job(what, routes(), remedy, batch=(n_modes**order, "moments"))


def _with_dark(photons: Array, means: Array, dark: Array) -> Array:
    """Dark counts are Poissonian, and independent of the photons and of each other."""
    if photons.ndim == 1:
        return photons + dark
    if not dark.any():
        return photons
    return photons + np.outer(means, dark) + np.outer(dark, means + dark) + np.diag(dark)


def _one_by_one(prepared: Prepared, order: int) -> Array:
    n_modes = prepared.model.n_modes
    out = np.empty((n_modes,) * order)
    with Progress("Moments", math.comb(n_modes + order - 1, order)) as progress:
        for modes in itertools.combinations_with_replacement(range(n_modes), order):
            out[modes] = out[modes[::-1]] = job(prepared, list(modes), {}).run()
            progress.advance()
    return out
