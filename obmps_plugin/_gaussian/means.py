"""The mean of some readings, jointly with all the counts of other modes or with matrix elements.

A click has no last count. So either its two terms are subtracted, which cancels for faint light,
or its counts are added up to where they are too rare to matter, which is dear for bright light.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from .._base import limits, speeds
from .._base.accuracy import EPSILON, TOLERANCE
from .._base.chunks import checkpoint
from .._base.engines import Engine, ranked
from .._base.jobs import Job
from .._base.progress import Progress
from .._base.routes import Cost, Result, Route, log
from .merge import Axis, Counts, Merge, Side, Values
from .readings import Reading, Term
from .scene import Scene
from .tails import Tail

NAME = "wick merge"

# A term of the signed sum has about this many roundings in it.
_ROUNDINGS = 30
# The sum over counts first ends this far below the chance that the readings have enough photons.
_FIRST_TAIL = 1e-14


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

    @functools.cached_property
    def _units(self) -> list[Axis]:
        """An axis for each reading, whose counts and weights depend on the route."""
        return [Axis([self.scene.unit(r.modes)], Counts((0,), 0)) for r in self.readings]

    @functools.cached_property
    def _open_axes(self) -> list[Axis]:
        if self.counts is None:
            return list(self.axes)
        return [Axis([self.scene.unit(modes) for modes in self.bins], self.counts), *self.axes]

    @property
    def open_modes(self) -> list[int]:
        return [*itertools.chain(*self.bins), *self.kept]

    def merge(self, terms: Sequence[Term | None], endless: Counts | None = None) -> Merge:
        """With a term of each reading. Those without one have the `endless` counts."""
        axes, summed = list(self._open_axes), []
        for reading, axis, term in zip(self.readings, self._units, terms, strict=True):
            if term is None:
                summed.append((reading, axis.units[0]))
            elif len(term.weights) > 1:
                counts = Counts.box([len(term.weights) - 1])
                axes.append(Axis(axis.units, counts, term.weights))
        if endless is not None:
            weights = None  # They are not needed for a price.
            if endless.size * len(summed) < 1e8:
                columns = zip(summed, endless.patterns.T, strict=True)
                weights = np.prod([r.by_count(endless.highest)[n] for (r, _), n in columns], axis=0)
            axes.append(Axis([unit for _, unit in summed], endless, weights))
        return Merge(self.scene, axes, self.sides)

    def value(self, merge: Merge, terms: Sequence[Term | None]) -> Values:
        shares, factor = np.zeros(self.scene.n_modes), 1.0
        shares[self.open_modes] = 1
        for reading, term in zip(self.readings, terms, strict=True):
            shares[reading.modes] = 1 if term is None else term.share
            if term is not None and len(term.weights) == 1:
                factor *= term.weights[0]
        found = merge.run(self.scene.tilted(shares))
        return Values(found.mantissas * factor, found.exponents)


def routes(question: Mean) -> Iterator[Route[Values]]:
    return ranked(_ENGINES, question)


def as_one(alternatives: Iterator[Route[Values]]) -> Route[Values]:
    """The `routes` of a question, as one among those of other engines."""
    what, remedy = "a sum over the readings of Gaussian light", "Fewer photons cost less."
    return Job(what, alternatives, remedy).as_route()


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
        shares = np.subtract(
            errors, sizes, out=np.full(errors.shape, -np.inf), where=errors > -np.inf
        )
        return Result(total, float(shares.max()), 0.0, int((shares > log(TOLERANCE)).sum()))

    return Route(NAME + "/signed", cost, run, may_miss=not is_exact)


def _added(total: Values | None, term: Values) -> Values:
    if total is None:
        return term
    return Values(*map(np.array, zip(total, term, strict=True))).weighed(np.ones(2), 0)


def _by_counts(question: Mean, rival: float) -> Route[Values] | None:
    terms = [reading.terms[0] if reading.is_finite else None for reading in question.readings]
    endless = [r for r, term in zip(question.readings, terms, strict=True) if term is None]
    if not endless:
        return None
    # The other counts may be what brings photons to these detectors, so the tail is of them all.
    modes = [*question.open_modes, *(mode for r in question.readings for mode in r.modes)]
    tail, fewest = Tail(question.scene, modes), sum(r.fewest for r in question.readings)
    fewest += (
        0 if question.counts is None else min(question.counts.highest, sum(question.counts.caps))
    )
    fewest += sum(axis.counts.highest for axis in question.axes)
    own = Tail(question.scene, [mode for reading in endless for mode in reading.modes])

    def merge_within(log_chance: float) -> Merge:
        highest = max(own.highest(log_chance), sum(reading.fewest for reading in endless))
        return question.merge(terms, Counts((highest,) * len(endless), highest))

    log_chance = tail.log_reaching(fewest) + log(_FIRST_TAIL)
    first = merge_within(log_chance)

    def run() -> Result[Values]:
        found = question.value(first, terms)
        size = float(found.logs().max())
        # A value that is 0 has no count that could show it, or has vanished by interference.
        if size == -math.inf or log_chance < size + log(TOLERANCE / 10):
            return Result(found)
        longer = merge_within(size + log(TOLERANCE / 100))
        if longer.cost.fits() and longer.cost.seconds < 100 * first.cost.seconds + speeds.PATIENCE:
            return Result(question.value(longer, terms))
        return Result(found, log_chance, size)

    cost: Cost = first.cost.then(question.scene.tilting_cost)
    return Route(NAME + "/counts", cost, run, may_miss=True)


_ENGINES: tuple[Engine[Mean, Values], ...] = (Engine(_signed), Engine(_by_counts))
