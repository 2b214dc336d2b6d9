"""The mean of some readings, jointly with all the counts of other modes or with matrix elements.

A click has no last count. So either its two terms are subtracted, which cancels for faint light,
or its counts are added up to where they are too rare to matter, which is dear for bright light.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from .._base import limits
from .._base.accuracy import EPSILON, FLOOR, TOLERANCE
from .._base.chunks import checkpoint
from .._base.engines import Engine, ranked
from .._base.jobs import Job
from .._base.progress import Progress
from .._base.routes import Result, Route, exact, log
from .._base.types import Array
from .._model.factors import MixedFactor
from .merge import Axis, Counts, Merge, Side, Values
from .readings import Reading, Term
from .scene import Scene, Unit
from .tails import Tail, far_enough

NAME = "wick merge"

# A term of the signed sum has about this many roundings in it.
_ROUNDINGS = 30
# The sum over counts first ends this far below the chance that the readings have enough photons.
_FIRST_TAIL = 1e-14
# With so few photons, the roundings of a merge cannot grow by much.
_SAFE_PHOTONS = 24
_NUDGE = 1 + 6 * EPSILON
_PATIENCE_FOR_SCALES = 60.0


@dataclasses.dataclass(frozen=True, eq=False)
class Mean:
    """The question. Its answer has an axis for the `counts` of the `bins`, if there are any.

    Attributes
    ----------
    axes, sides
        Further axes of the answer, which see only the `kept` modes.
    """

    scene: Scene
    readings: Sequence[Reading]
    bins: Sequence[Sequence[int]] = ()
    counts: Counts | None = None
    kept: Sequence[int] = ()
    axes: Sequence[Axis] = ()
    sides: Sequence[Side] = ()

    def __post_init__(self) -> None:
        is_lit = self.scene.is_lit
        readings = [r if is_lit[r.modes].any() else r.in_the_dark() for r in self.readings]
        object.__setattr__(self, "readings", readings)

    @functools.cached_property
    def units(self) -> list[Unit]:
        return [self.scene.unit(reading.modes) for reading in self.readings]

    @functools.cached_property
    def _open_axes(self) -> list[Axis]:
        if self.counts is None:
            return list(self.axes)
        return [Axis([self.scene.unit(modes) for modes in self.bins], self.counts), *self.axes]

    @property
    def open_modes(self) -> list[int]:
        return [*itertools.chain(*self.bins), *self.kept]

    @property
    def most_counted(self) -> int:
        """The photons on the axes of the answer."""
        return sum(min(axis.counts.highest, sum(axis.counts.caps)) for axis in self._open_axes)

    @property
    def most_photons(self) -> int:
        """About the most that its merges place, with those that were sent in."""
        of_readings = sum(reading.fewest for reading in self.readings)
        of_sides = max((side.counts.highest for side in self.sides), default=0)
        sent = sum(int(ket.totals.max()) for ket in self.scene.hidden)
        return self.most_counted + of_readings + of_sides + sent

    def nudged(self) -> "Mean":
        """With every rounding changed, and hardly any value."""
        scene = self.scene.with_states(lambda states: states * _NUDGE)
        sides = [side._replace(rows=side.rows * _NUDGE) for side in self.sides]
        return dataclasses.replace(self, scene=scene, sides=sides)

    def merge(self, terms: Sequence[Term | None], endless: Axis | None = None) -> Merge:
        """With a term of each reading. Those without one are on the `endless` axis."""
        axes = list(self._open_axes)
        for unit, term in zip(self.units, terms, strict=True):
            if term is not None and len(term.weights) > 1:
                axes.append(Axis([unit], Counts.box([len(term.weights) - 1]), term.weights))
        return Merge(self.scene, axes if endless is None else [*axes, endless], self.sides)

    def value(self, merge: Merge, terms: Sequence[Term | None]) -> Values:
        shares, factor = np.zeros(self.scene.n_modes), 1.0
        shares[self.open_modes] = 1
        for reading, term in zip(self.readings, terms, strict=True):
            shares[reading.modes] = 1 if term is None else term.share
            if term is not None and len(term.weights) == 1:
                factor *= term.weights[0]
        found = merge.run(self.scene.tilted(shares))
        return Values(found.mantissas * factor, found.exponents)


Offer = Callable[[Mean, float], Route[Values] | None]


def routes(question: Mean) -> Iterator[Route[Values]]:
    return ranked(ENGINES, question)


def as_one(alternatives: Iterator[Route[Values]], n_values: float = 1) -> Route[Values]:
    """The `routes` of a question, as one among those of other engines."""
    what, remedy = "a sum over the readings of Gaussian light", "Fewer photons cost less."
    batch = (int(min(n_values, 1e18)), "probabilities") if n_values > 1 else None
    return Job(what, alternatives, remedy, batch=batch).as_route()


def _signed(question: Mean, rival: float) -> Route[Values] | None:
    choices = [reading.terms for reading in question.readings]
    if not all(choices):
        return None
    dearest = question.merge([max(terms, key=lambda term: len(term.weights)) for terms in choices])
    n_terms = limits.as_float(math.prod(map(len, choices)))
    cost = dearest.cost.then(question.scene.tilting_cost).repeated(n_terms)
    is_exact = all(reading.is_finite for reading in question.readings)

    def run() -> Result[Values]:
        if is_exact:
            return Result(question.value(dearest, [terms[0] for terms in choices]))
        total, size = None, None
        with Progress("Readings", n_terms) as progress:
            for terms in itertools.product(*choices):
                checkpoint()
                found = question.value(question.merge(terms), terms)
                # The counts of one term all have its sign, or are few enough not to matter.
                moduli = found._replace(mantissas=np.abs(found.mantissas))
                total, size = _added(total, found), _added(size, moduli)
                progress.advance()
        assert total is not None and size is not None  # noqa: PT018
        errors, sizes = size.logs() + log(_ROUNDINGS * EPSILON), total.logs()
        if question.sides:  # A matrix is right as a whole.
            return Result(total, float(errors.max()), float(sizes.max()))
        return _with_errors(total, errors, sizes)

    return Route(NAME + "/signed", cost, run, may_miss=not is_exact)


def _added(total: Values | None, term: Values) -> Values:
    return term if total is None else total.plus(term)


def _by_counts(question: Mean, rival: float) -> Route[Values] | None:
    scene, readings = question.scene, question.readings
    terms = [reading.terms[0] if reading.is_finite else None for reading in readings]
    if not (places := [place for place, term in enumerate(terms) if term is None]):
        return None
    endless, units = [readings[i] for i in places], [question.units[i] for i in places]
    own = Tail(scene, [mode for reading in endless for mode in reading.modes])

    def within(log_chance: float, least: int) -> Route[Values]:
        highest = max(own.highest(log_chance), sum(reading.fewest for reading in endless), least)
        counts = Counts((highest,) * len(endless), highest)

        def compute() -> Values:
            columns = zip(endless, counts.patterns.T, strict=True)
            weights = np.prod([reading.by_count(highest)[n] for reading, n in columns], axis=0)
            return question.value(question.merge(terms, Axis(units, counts, weights)), terms)

        cost = question.merge(terms, Axis(units, counts)).cost.then(scene.tilting_cost)
        return exact(NAME + "/counts", cost, compute)

    def logs_of(found: Values) -> Array:
        """A matrix is right as a whole."""
        return np.array([found.logs().max()]) if question.sides else found.logs()

    # The other counts may be what brings photons to these detectors, so the tail is of them all.
    tail = Tail(scene, [*question.open_modes, *(mode for r in readings for mode in r.modes)])
    fewest = sum(reading.fewest for reading in readings) + question.most_counted
    log_chance = tail.log_reaching(fewest) + log(_FIRST_TAIL)
    return far_enough(within, logs_of, log_chance, tail.surely_shows(fewest))


def _of_amplitudes(question: Mean, rival: float) -> Route[Values] | None:
    """All of some pure light is counted. As squares, its tails keep twice the digits."""
    scene, readings, counts = question.scene, question.readings, question.counts
    order = [*question.bins, *(reading.modes for reading in readings)]
    if counts is None or not sum(map(len, order)) == len(order) == scene.n_modes:
        return None
    if not (scene.has_one_state and all(reading.is_a_count for reading in readings)):
        return None
    if scene.detectors.has_dark_counts or any(isinstance(k, MixedFactor) for k in scene.hidden):
        return None
    if not (scene.fields[0].is_pure and (field := scene.tilted(np.ones(len(order)))[0]).is_pure):
        return None
    rows = scene.layers[0].rows(scene.columns[[modes[0] for modes in order]])[:, 0]
    sides = [Side(rows[: len(question.bins)], counts)]
    for row, reading in zip(rows[len(question.bins) :], readings, strict=True):
        sides.append(Side(row[None], Counts.box([reading.fewest]), False, reading.terms[0].weights))
    merge = Merge(scene, [], sides, is_ket=True)
    route = exact(NAME + "/pure", merge.cost.then(scene.tilting_cost), lambda: merge.run([field]))
    return route.then(lambda found: found.squared().times_exp(field.log_weight))


def _watched(offer: Offer) -> Engine[Mean, Values]:
    """With many photons the merge may lose its digits. Other roundings then show by how much."""

    def watched(question: Mean, rival: float) -> Route[Values] | None:
        route, scene = offer(question, rival), question.scene
        is_classical = not any(field.pairing.any() for field in scene.fields)
        if route is None or is_classical or question.most_photons <= _SAFE_PHOTONS:
            return route

        def run() -> Result[Values] | None:
            nudged = offer(question.nudged(), rival)
            assert nudged is not None
            return (result := route.run()) and _held_against(nudged.value(), result, question)

        return Route(route.name, route.cost.repeated(2), run, may_miss=True)

    return Engine(watched)


def _held_against(other: Values, result: Result[Values], question: Mean) -> Result[Values]:
    """The `result`, with the error that its difference from an `other` shows."""
    errors = result.value.plus(other._replace(mantissas=-other.mantissas)).logs() + log(3)
    sizes = result.value.logs()
    if question.kept:
        sizes = np.full(sizes.shape, sizes.max())
    elif (errors > sizes + log(TOLERANCE)).any():  # Those values may have nearly vanished.
        apart = _signed(dataclasses.replace(question, scene=question.scene.as_distinguishable()), 0)
        if apart and apart.cost.fits() and apart.cost.seconds < _PATIENCE_FOR_SCALES:
            sizes = np.maximum(sizes, apart.value().logs() + log(FLOOR))
    return max(result, _with_errors(result.value, errors, sizes), key=lambda found: found.error)


def _with_errors(found: Values, errors: Array, sizes: Array) -> Result[Values]:
    """From the logarithms of each entry's error, and of the size that it is held against."""
    shares = np.subtract(errors, sizes, out=np.full(errors.shape, -np.inf), where=errors > -np.inf)
    return Result(found, float(shares.max()), 0.0, int((shares > log(TOLERANCE)).sum()))


ENGINES = (_watched(_of_amplitudes), _watched(_signed), _watched(_by_counts))
