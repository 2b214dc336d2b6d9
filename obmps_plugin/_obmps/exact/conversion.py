"""From a state to its canonical MPS: the engines, and when each is worth its time.

Three engines form the *whole* state before they cut it. The sweep over lines is the fastest, but
cancels where bunched sources meet. A table of all amplitudes does not, nor does adding one photon
at a time. Where the whole state is dear, loops have smaller bonds, and a user's MPS can be cut as
it is built.
"""

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from ..._base import speeds
from ..._base.accuracy import PAIR_SUM_ERROR
from ..._base.engines import Engine, ranked
from ..._base.errors import TooLargeError
from ..._base.jobs import Job, known
from ..._base.routes import Result, Route, exact, log
from ..._base.scaled import Scaled
from ..blas import blas_threads
from ..costs import REMEDY, Request, Sweep
from ..definition import Definition
from ..lines import SAFE_DIGITS, Lines, bunching
from ..truncated.routes import Growing
from .balancing import balanced
from .by_memory import ByMemory
from .by_table import ByTable
from .sweeps import Canonical, canonicalize, chain_norm
from .tables import visible_totals

Offer = Route[Canonical] | None

# From this many digits on, the lines of a Fock input are not worth a try.
_HOPELESS_DIGITS = 6
# A sweep measures its *growth*, the size of its terms over the norm. Its error is about the growth
# times that of one sum. Up to a growth of 100, no other route is tried.
_GOAL = 100 * PAIR_SUM_ERROR
_ADVICE = "That is a share of the norm, as bunched photons cancel. `amplitude` is not affected."
# An exact account of the cuts is worth this many times the time of an estimated one.
_EXACT_IS_WORTH = 3
# A table is preferred to lines with this many entries.
_LONG_LINE = 2e6
# Past this count the bosonic weights of a line leave the range of a float.
_MOST_IN_A_LINE = 1000
# Heralds make lines underflow only past this count in a mode, and this logarithm of the norm.
_MANY_PHOTONS, _FAR_LOG = 20, 100


def convert(definition: Definition, cutoff_dim: int, request: Request) -> Job[Canonical]:
    """The part below `cutoff_dim` in canonical form."""
    if cutoff_dim < definition.lossless_cutoff:
        definition = definition.below(cutoff_dim)
    if not definition.light.n_terms or not visible_totals(definition):
        return known(Canonical.zero(definition.n_modes))
    definition, scale = _rescaled(definition) or (definition, Scaled(1.0))
    conversion = _Conversion(definition, cutoff_dim, request)
    job = conversion.job(_routes(conversion))
    return job.then(lambda state: state._replace(scale=state.scale * scale))


def swept_norm(definition: Definition) -> Route[Scaled]:
    """The norm from the first sweep alone, or from a conversion where lines might cancel."""
    request = Request("the norm of this state", entries_per_pair=0)
    if bunching(definition) > SAFE_DIGITS or _rescaled(definition) is not None:
        job = convert(definition, definition.lossless_cutoff, request)
        return job.then(lambda state: abs(state.scale)).as_route()
    lines = Lines(definition)
    cost = Sweep(lines.outline(), request._replace(max_bond=1)).cost

    def compute() -> Scaled:
        with blas_threads(cost.operations):
            return chain_norm(lines.chain())

    return exact("sweep", cost, compute)


def _rescaled(definition: Definition) -> tuple[Definition, Scaled] | None:
    """The balanced state and its factor, if a herald is so rare that a line could underflow."""
    heralds = definition.herald_counts
    if not len(heralds) or definition.light.most.max(initial=heralds.max()) <= _MANY_PHOTONS:
        return None
    definition, scale = balanced(definition)
    return (definition, scale) if _FAR_LOG < abs(scale.log()) < math.inf else None


class _Conversion:
    """The question for the engines, and what they share. Each part is worked out on first use."""

    def __init__(self, definition: Definition, cutoff_dim: int, request: Request) -> None:
        self.definition, self.cutoff_dim, self.request = definition, cutoff_dim, request
        self.by_table = ByTable(definition, cutoff_dim, request)
        self.by_memory = ByMemory(definition, cutoff_dim, request)
        self.growing = Growing(definition, cutoff_dim, request)

    def job(self, routes: Iterator[Route[Canonical]]) -> Job[Canonical]:
        return Job(self.request.name, routes, self._remedy, _ADVICE, goal=_GOAL)

    @functools.cached_property
    def whole(self) -> Route[Canonical]:
        """It has its own fallbacks, so no estimate stands in for the exact account of its plan."""
        return self.job(ranked(_WHOLE_ENGINES, self, patience=math.inf)).as_route()

    @functools.cached_property
    def _digits(self) -> float:
        return bunching(self.definition)

    @functools.cached_property
    def _lines(self) -> Lines:
        with _unchecked():
            return Lines(self.definition)

    @functools.cached_property
    def _priced(self) -> Sweep:
        with _unchecked():
            return Sweep(self._lines.outline().capped(self.cutoff_dim), self.request)

    @functools.cached_property
    def sweep(self) -> Sweep | None:
        """None if the lines are too large even to be priced."""
        try:
            return self._priced
        except TooLargeError:
            return None

    def by_lines(self) -> Route[Canonical]:
        sweep, may_cancel = self._priced, self._digits > SAFE_DIGITS

        def run() -> Result[Canonical]:
            with _unchecked():
                chain = self._lines.chain().capped(self.cutoff_dim)
                state = canonicalize(chain, sweep, watch=may_cancel)
            return Result(state, log(state.growth * PAIR_SUM_ERROR))

        return Route("sweep", sweep.cost, run, may_miss=may_cancel, worst=sweep.worst)

    @functools.cached_property
    def lines_fail(self) -> bool:
        """Whether they are sure to overflow or cancel. The bunched terms of kets may be faint."""
        definition = self.definition
        if definition.reach.max(initial=0) > _MOST_IN_A_LINE:
            return True
        return self._digits > _HOPELESS_DIGITS and (
            definition.light.single_term is not None
            or (definition.n_modes <= 3 and self.by_table.applies)
        )

    @functools.cached_property
    def prefers_lines(self) -> bool:
        if self.lines_fail:
            return False
        longest = max(self.sweep.outline.entries, default=0) if self.sweep else 0
        return not (longest > _LONG_LINE and self.by_table.applies)

    def quick(self) -> float:
        """A short sweep has no rival, although a plan's close price of it may be long."""
        sweep = self.sweep if self.prefers_lines else None
        return math.inf if sweep and sweep.is_short and sweep.cost.fits() else 0.0

    def _remedy(self) -> str:
        if self.by_memory.is_narrow:
            return "The bonds are small, so a smaller `cutoff_dim` needs less."
        remedy = self.sweep.remedy() if self.sweep else REMEDY
        return self.growing.remedy() if remedy == REMEDY and self.request.can_be_cut else remedy


def _unchecked() -> np.errstate:
    """Lines may leave the range of a float. The sweep reports that itself."""
    return np.errstate(over="ignore", invalid="ignore", under="ignore")


def _table(conversion: _Conversion, rival: float) -> Offer:
    return conversion.by_table.route() if conversion.by_table.applies else None


def _exact_photons(conversion: _Conversion, rival: float) -> Offer:
    """The remedy for lines that cancel. Where they are only too large, it is too slow."""
    sweep = conversion.sweep
    if conversion.lines_fail or (sweep and sweep.cost.fits()) or conversion.by_table.applies:
        return conversion.growing.exactly()
    return None


#: In order of preference.
_WHOLE_ENGINES: tuple[Engine[_Conversion, Canonical], ...] = (
    Engine(lambda conversion, _: conversion.by_lines() if conversion.prefers_lines else None),
    Engine(_table),
    Engine(_exact_photons),
    Engine(lambda conversion, _: None if conversion.prefers_lines else conversion.by_lines()),
)


def _cut_as_it_goes(conversion: _Conversion, rival: float) -> Offer:
    """Its price is a guess, so it gives up once it has taken as long as its rival."""
    request, by_memory = conversion.request, conversion.by_memory
    if not request.can_be_cut:
        return None
    route = conversion.growing.cut_as_it_goes(rival_seconds=rival)
    worst = route.worst or route.cost
    if not route.cost.fits():  # A refusal quotes the smaller need.
        others = filter(None, [conversion.whole, by_memory.offer])
        return route if all(worst.memory < (r.worst or r.cost).memory for r in others) else None
    if request.cuts_bonds:
        seconds = _EXACT_IS_WORTH * route.cost.seconds
    elif by_memory.is_offered:  # Uncut, it would find that route's bonds the slow way.
        seconds = worst.seconds
    else:
        seconds = route.cost.seconds
    return route if seconds <= rival else None


def _cut_if_memory_misses(conversion: _Conversion, rival: float) -> Offer:
    return _cut_as_it_goes(conversion, rival) if conversion.by_memory.is_offered else None


def _against_a_long_sweep(
    offer: Callable[[_Conversion, float], Offer],
) -> Engine[_Conversion, Canonical]:
    return Engine(offer, speeds.LONG_SWEEP, _Conversion.quick)


_WHOLE = Engine[_Conversion, Canonical](lambda conversion, _: conversion.whole)
_ALONG_LOOPS = (
    _against_a_long_sweep(lambda conversion, rival: conversion.by_memory.route(rival)),
    _against_a_long_sweep(lambda conversion, _: conversion.by_memory.with_rare_numbers()),
)
_CUT = _against_a_long_sweep(_cut_as_it_goes), Engine(_cut_if_memory_misses, math.inf)


def _routes(conversion: _Conversion) -> Iterator[Route[Canonical]]:
    if not conversion.definition.optics.is_long:
        yield from ranked((_WHOLE, *_ALONG_LOOPS, *_CUT), conversion)
        return
    # The other engines need the matrix, which takes long even to form.
    yield from ranked(_ALONG_LOOPS, conversion, patience=math.inf)
    if not conversion.by_memory.is_narrow:
        yield from ranked((_WHOLE, *_CUT), conversion)
