"""The routes from a state to its canonical MPS."""

import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np

from ..._base import speeds
from ..._base.accuracy import PAIR_SUM_ERROR
from ..._base.errors import TooLargeError
from ..._base.jobs import Job, known, seconds_to_beat
from ..._base.routes import Cost, Result, Route, exact, log, unaffordable
from ..._base.scaled import Scaled
from ..._fock.patterns import basis_size
from ..blas import blas_threads
from ..chains import Chain
from ..costs import REMEDY, Outline, Request, Sweep
from ..definition import Definition
from ..lines import SAFE_DIGITS, Lines, bunching
from ..truncated.routes import ESTIMATING, Growing
from . import boxed
from .balancing import balanced
from .by_memory import ByMemory
from .sweeps import Canonical, canonicalize, chain_norm
from .tables import has_table, table_chain, visible_totals, whole_table

# From this many digits on, the lines of a Fock input are not worth a try.
_HOPELESS_DIGITS = 6
# A sweep measures its *growth*, the size of its terms over the norm. Its error is about the growth
# times that of one sum. Up to this growth, no other route is tried.
_SAFE_GROWTH = 100.0
# A sweep's account of its cuts is exact, so it stays unless it takes this many times longer.
_SWEEP_IS_WORTH = 3
# A table is preferred to lines with this many entries, up to bonds of this size.
_LONG_LINE, _WIDEST_TABLE_BOND = 2e6, 3000
# Past this count the bosonic weights of a line leave the range of a float.
_MOST_IN_A_LINE = 1000
# Heralds make lines underflow only past this count in a mode, and this logarithm of the norm.
_MANY_PHOTONS, _FAR_LOG = 20, 100
# A table takes a pass for each photon, and may not take more steps than this in all.
_LONGEST_TABLE = 1e11


def convert(definition: Definition, cutoff_dim: int, request: Request) -> Job[Canonical]:
    """The part below `cutoff_dim` in canonical form."""
    if cutoff_dim < definition.lossless_cutoff:
        most = np.full(definition.n_modes, cutoff_dim - 1)
        definition = definition.within(np.concatenate([most, definition.herald_counts]))
    if not definition.light.n_terms or not visible_totals(definition):
        return known(Canonical.zero(definition.n_modes))
    definition, scale = _rescaled(definition) or (definition, Scaled(1.0))
    conversion = _Conversion(definition, cutoff_dim, request)
    return Job(
        request.name,
        conversion.routes(),
        conversion.remedy,
        "That is a share of the norm, as bunched photons cancel. `amplitude` is not affected.",
        goal=_SAFE_GROWTH * PAIR_SUM_ERROR,
    ).then(lambda state: state._replace(scale=state.scale * scale))


def swept_norm(definition: Definition) -> Route[Scaled]:
    """The norm from the first sweep alone, or from a conversion where lines might cancel."""
    request = Request("the norm of this state", entries_per_pair=0)
    if bunching(definition) > SAFE_DIGITS or _rescaled(definition) is not None:
        job = convert(definition, definition.lossless_cutoff, request)
        return job.then(lambda state: abs(state.scale)).as_route()
    try:
        lines = Lines(definition)
    except TooLargeError as error:
        return unaffordable(error)
    cost = Sweep(lines.outline(), request._replace(max_bond=1)).cost

    def compute() -> Scaled:
        with blas_threads(cost.operations):
            return chain_norm(lines.chain())

    return exact("sweep", cost, compute)


def _rescaled(definition: Definition) -> tuple[Definition, Scaled] | None:
    """The balanced state and its factor, if a herald is so rare that a line could underflow."""
    heralds = definition.herald_counts
    if (
        not len(heralds)
        or max(heralds.max(), definition.light.most.max(initial=0)) <= _MANY_PHOTONS
    ):
        return None
    definition, scale = balanced(definition)
    return (definition, scale) if _FAR_LOG < abs(scale.log()) < math.inf else None


class _Conversion:
    """The routes to one MPS.

    The sweep over whole lines is the fastest, but cancels where bunched sources meet. A table of
    all amplitudes does not, nor does adding one photon at a time. These three form the whole state
    before they cut it. Where that is dear, a user's MPS is cut while it is built.
    """

    def __init__(self, definition: Definition, cutoff_dim: int, request: Request) -> None:
        self._definition, self._cutoff_dim, self._request = definition, cutoff_dim, request
        self._by_memory = ByMemory(definition, cutoff_dim, request)

    @functools.cached_property
    def _digits(self) -> float:
        return bunching(self._definition)

    @functools.cached_property
    def _growing(self) -> Growing:
        return Growing(self._definition, self._cutoff_dim, self._request)

    def routes(self) -> Iterator[Route[Canonical]]:
        """Behind loops, the memory modes give far smaller bonds than the sources do."""
        routes = self._general_routes()
        if self._definition.optics.is_long:
            yield from self._by_memory.routes()
            yield from () if self._by_memory.is_narrow else routes
            return
        first = next(routes)
        if (seconds := self._worth(first)) > speeds.LONG_SWEEP:
            yield from self._by_memory.routes(seconds)
        yield first
        yield from routes

    def _seconds_to_beat(self, rival: Route[Canonical]) -> float:
        """A long sweep is priced more closely for this."""
        seconds = seconds_to_beat(rival)
        return (
            self._sweep.seconds_if_long if rival.name == "sweep" and seconds < math.inf else seconds
        )

    def _worth(self, route: Route[Canonical]) -> float:
        """The seconds that another route with an exact account may take instead."""
        seconds = self._seconds_to_beat(route)
        if route.name == "sweep" or seconds == math.inf:
            return seconds
        if route.worst and not (self._request.max_bond or self._request.cutoff):
            return route.worst.seconds
        return seconds * (_SWEEP_IS_WORTH if route.name in ESTIMATING else 1)

    def _general_routes(self) -> Iterator[Route[Canonical]]:
        whole, growing = self._whole_routes(), self._growing
        if not self._request.can_be_cut:
            yield from whole
        else:
            first = next(whole)
            fitting = next((r for r in itertools.chain([first], whole) if r.cost.fits()), None)
            if fitting is None:  # If neither fits, the refusal quotes the smaller need.
                both = first, growing.cut_as_it_goes()
                yield from sorted(both, key=lambda route: (route.worst or route.cost).memory)
            else:
                yield from self._before(fitting)
                yield fitting
                yield from whole

    def _before(self, rival: Route[Canonical]) -> Iterator[Route[Canonical]]:
        """The route that cuts as it goes, if it is likely to beat a slow `rival`."""
        seconds = self._seconds_to_beat(rival)
        if seconds > speeds.LONG_SWEEP:
            route = self._growing.cut_as_it_goes(rival_seconds=seconds)
            is_cut = self._request.max_bond or self._request.cutoff
            if (_SWEEP_IS_WORTH if is_cut else 1) * route.cost.seconds < seconds:
                yield route

    def _whole_routes(self) -> Iterator[Route[Canonical]]:
        definition = self._definition
        lines_cancel = self._digits > _HOPELESS_DIGITS and (
            definition.light.single_term is not None
            or (definition.n_modes <= 3 and self._has_table)
        )
        if lines_cancel or definition.reach.max(initial=0) > _MOST_IN_A_LINE:
            yield from self._careful_routes()
            yield self._by_lines()
        elif self._has_long_lines and self._has_table:
            yield self._by_table()
            yield self._by_lines()
        else:
            yield (by_lines := self._by_lines())
            # Many sources can still make a small table: in few modes, or if most are heralded.
            if self._has_table or by_lines.cost.fits():
                yield from self._careful_routes()

    def remedy(self) -> str:
        if self._by_memory.is_narrow:
            return "The bonds are small, so a smaller `cutoff_dim` needs less."
        remedy = REMEDY if isinstance(self._lines, TooLargeError) else self._sweep.remedy()
        return self._growing.remedy() if remedy == REMEDY and self._request.can_be_cut else remedy

    def _careful_routes(self) -> Iterator[Route[Canonical]]:
        if self._has_table:
            yield self._by_table()
        yield self._growing.exactly()

    @functools.cached_property
    def _lines(self) -> tuple[Lines, Outline] | TooLargeError:
        try:
            with _unchecked():
                lines = Lines(self._definition)
                return lines, lines.outline().capped(self._cutoff_dim)
        except TooLargeError as error:
            return error

    @functools.cached_property
    def _sweep(self) -> Sweep:
        assert not isinstance(self._lines, TooLargeError)
        return Sweep(self._lines[1], self._request)

    @property
    def _has_long_lines(self) -> bool:
        lines = self._lines
        return (
            not isinstance(lines, TooLargeError) and max(lines[1].entries, default=0) > _LONG_LINE
        )

    @functools.cached_property
    def _table_bond(self) -> float:
        """The bond that spells out half of the patterns. With a definite number, its top sector."""
        definition = self._definition
        most, half = visible_totals(definition)[-1], definition.n_modes // 2
        return min(
            basis_size(half + (not definition.light.is_definite), most), self._cutoff_dim**half
        )

    @functools.cached_property
    def _boxed_cost(self) -> Cost | None:
        return boxed.cost(self._definition, self._cutoff_dim)

    @functools.cached_property
    def _has_table(self) -> bool:
        most = visible_totals(self._definition)[-1]
        if self._table_bond <= _WIDEST_TABLE_BOND and self._boxed_cost is not None:
            return True
        return (
            self._table_bond <= _WIDEST_TABLE_BOND
            and most * basis_size(self._definition.n_modes, most) <= _LONGEST_TABLE
            and has_table(self._definition, patterns=4e6, work=2e9)
        )

    def _by_lines(self) -> Route[Canonical]:
        if isinstance(self._lines, TooLargeError):
            return unaffordable(self._lines)
        lines, sweep, watch = self._lines[0], self._sweep, self._digits > SAFE_DIGITS

        def run() -> Result[Canonical]:
            with _unchecked(), blas_threads(sweep.cost.operations):
                chain = lines.chain().capped(self._cutoff_dim)
                state = canonicalize(chain, self._request, sweep.stride, watch=watch)
            return Result(state, log(state.growth * PAIR_SUM_ERROR))

        return Route("sweep", sweep.cost, run, may_miss=watch, worst=sweep.worst)

    def _by_table(self) -> Route[Canonical]:
        """The table's zeros show only once it is made, so its sweep is priced without any."""
        definition, request = self._definition, self._request
        n_modes, most = definition.n_modes, visible_totals(definition)[-1]
        masks = math.prod((definition.light.most + 1).tolist())
        bonds, operations = [1.0], 0.0
        for left in range(1, n_modes):
            # A sector has no more states than either side has patterns.
            sides = [
                [float(basis_size(modes, n)) for n in range(most + 1)]
                for modes in (left, n_modes - left)
            ]
            heights, widths = np.array(sides[0]), np.array(sides[1][::-1])
            if not definition.light.is_definite:
                heights, widths = heights.sum(keepdims=True), widths.sum(keepdims=True)
            ranks = np.minimum(np.minimum(heights, widths), self._table_bond)
            # A sector's QR and SVD take about ten products of rank² by its longer side. The sweep
            # has shortened that side to one neighbouring rank for each count of a mode.
            longer = np.minimum(np.maximum(heights, widths), self._cutoff_dim * ranks)
            operations += 10 * float(ranks**2 @ longer)
            cut = self._cutoff_dim ** min(left, n_modes - left, 60)
            bonds.append(float(min(ranks.sum(), masks, cut, request.max_bond or math.inf)))
        entries = request.entries_per_pair * sum(
            a * b for a, b in itertools.pairwise([*bonds, 1.0])
        )
        sweep = Cost.of(operations, speeds.SMALL_LINEAR_ALGEBRA, 16 * entries)
        sweep = sweep.beside(seconds=entries * speeds.ARRAY_ENTRY)
        table = whole_table(definition).cost
        table = table.beside(
            seconds=table.memory / 16 * speeds.SORTED_ENTRY, memory=2 * table.memory
        )
        if is_boxed := self._boxed_cost is not None and self._boxed_cost.seconds < table.seconds:
            table = self._boxed_cost or table
        route = exact(
            "table",
            table.then(sweep),
            lambda: self._swept(table_chain(definition, self._cutoff_dim, is_boxed)),
        )
        if request.cutoff:
            route.cost, route.worst = table, route.cost
        return route

    def _swept(self, chain: Chain) -> Canonical:
        sweep = Sweep(Outline.of(chain), self._request)
        sweep.require()
        with blas_threads(sweep.cost.operations):
            return canonicalize(chain, self._request, sweep.stride)


def _unchecked() -> np.errstate:
    """Lines may leave the range of a float. The sweep reports that itself."""
    return np.errstate(over="ignore", invalid="ignore", under="ignore")
