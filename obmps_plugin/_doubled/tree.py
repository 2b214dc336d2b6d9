"""A whole distribution: the table branches at each detector, into one for each reading.

Branches grow from the start, and adjoint ones from the end. They meet at the step where that costs
least, and each pair of them gives one probability. Branches with the same totals in all the bins
are added up on the way, so the clicks in a long bin take no exponential time.
"""

import collections
import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from .._base import speeds
from .._base.chunks import checkpoint, spans
from .._base.progress import Progress
from .._base.routes import IMPOSSIBLE, Cost
from .._base.types import Array
from .._fock.basis import Basis
from .._fock.masks import Masks
from .._fock.patterns import unique_rows
from .._model.detector import COUNTING
from .layout import (
    BACKWARD,
    FORWARD,
    VACUUM,
    Window,
    Work,
    all_powers,
    is_empty,
    layout_within,
    overlap,
    powers_of,
)
from .schedule import LOSS, Closing, Schedule, Series, Step
from .tables import TWINS, Tables, Walker, from_twins

_N_TWINS = 2
_PAIRS_AT_ONCE = 2**16
# Pricing stops at a side that takes longer than this, or than its rival.
_LONGEST = 1e9


class _Fork(NamedTuple):
    """A step, and the bin that its readings count in, if any. `weights` has a row per reading."""

    step: Step
    weights: Array | None = None
    bin: int | None = None
    #: Whether reading r is r photons, so that each branch is one photon from the last.
    counts: bool = False


class _Branches(NamedTuple):
    """A row of `totals` by bin for each branch, and its twins as neighbouring `tables`."""

    totals: Array
    tables: Tables


#: For each window, the number of branches with each total of all their readings.
_Census: TypeAlias = dict[Window, Array]


class _Side(NamedTuple):
    """What growing the branches from one end up to some step takes, and what it leaves."""

    work: Work
    most_entries: float
    sizes: dict[Window, float]


class Tree:
    """The probabilities of the totals `basis` in some `bins`, with the readings of a `herald`.

    Every mode of the schedule's model is in one of those. With `observables`, each bin is one of
    the schedule's pairs, and its "reading" r is the mean of observable r on exactly one photon.
    """

    def __init__(
        self,
        schedule: Schedule,
        bins: Sequence[Sequence[int]],
        herald: dict[int, int],
        basis: Basis,
        observables: Array | None = None,
    ) -> None:
        self._observables = observables
        self._schedule, self._basis, self._herald = schedule, basis, herald
        self._bin_of = {mode: place for place, modes in enumerate(bins) for mode in modes}
        self._is_merged = len(self._bin_of) > len(bins)
        # Counting detectors bound the photons that are placed, unless a step of loss places more.
        has_loss = any(isinstance(step, Series) and step.mode == LOSS for step in schedule.steps)
        is_bounded = schedule.model.detectors.kinds == (COUNTING,) and not has_loss
        most = basis.highest + sum(herald.values()) if is_bounded else math.inf
        self._layout, self._cut = layout_within(schedule, most, most), 0

    @functools.cached_property
    def _forks(self) -> list[_Fork]:
        return list(map(self._fork, self._schedule.steps))

    def _fork(self, step: Step) -> _Fork:
        detectors = self._schedule.model.detectors
        if isinstance(step, Closing):
            return _Fork(step)
        if step.mode == LOSS:
            return _Fork(step, all_powers(step))
        if step.mode in self._herald:
            reading = np.array([self._herald[step.mode]])
            return _Fork(step, detectors.weights(step.mode, reading, step.reach))
        if self._observables is not None:
            if step.mode not in self._bin_of:  # The second mode of a pair.
                return _Fork(step, all_powers(step))
            one_photon = np.tile([0.0, 1.0], (len(self._observables), 1))
            return _Fork(step, one_photon, self._bin_of[step.mode])
        place = self._bin_of[step.mode]
        highest = int(min(self._basis.caps[place], detectors.highest[step.mode]))
        weights = detectors.response(step.mode, highest, step.reach)
        counts = detectors.kind(step.mode) == COUNTING and not detectors.dark[step.mode]
        return _Fork(step, weights[: step.reach + 1] if counts else weights, place, counts)

    # The price.

    def cost(self, ceiling: float = math.inf) -> Cost:
        """That of the best cut. One of more seconds than `ceiling` may count as impossible."""
        if self._layout.is_vast:
            return IMPOSSIBLE
        forks, ceiling, best = self._forks, min(ceiling, _LONGEST), IMPOSSIBLE
        heads = list(self._sides(forks, FORWARD, ceiling))
        for n_steps, tail in enumerate(self._sides(forks[::-1], BACKWARD, ceiling)):
            if (cut := len(forks) - n_steps) < len(heads):
                cost = self._cost_of(heads[cut], tail)
                if (not cost.fits(), cost.seconds) < (not best.fits(), best.seconds):
                    best, self._cut = cost, cut
        return best

    def _sides(self, forks: list[_Fork], direction: int, ceiling: float) -> Iterator[_Side]:
        """The side of no forks, of one, and so on. It counts the branches that `_grown` makes."""
        layout, highest = self._layout, self._basis.highest
        caps = [0] * len(self._basis.caps)  # The highest total of each bin so far.
        census: _Census = {VACUUM: np.eye(1, highest + 1)[0]}
        work, most_entries = Work(0, 0), 0.0
        yield _Side(work, most_entries, {VACUUM: 1})
        for fork in forks:
            census, more = self._census_after(fork, census, direction)
            work = work.plus(more)
            if fork.bin is not None and fork.weights is not None:
                caps[fork.bin] = min(caps[fork.bin] + len(fork.weights) - 1, highest)
            held = [0.0]
            for window, sizes in census.items():
                # A total takes 4 bytes, and an entry of the two twins 32.
                held.append(_N_TWINS * sizes.sum() * (layout.length(window) + len(caps) / 8))
                if self._is_merged:  # One branch is left for each set of totals.
                    np.minimum(sizes, Masks(tuple(caps), highest).sizes, out=sizes)
            # The tables of each window in turn are copied into one array, and sorted for bins.
            n_copies = 2 if self._is_merged else 1
            most_entries = max(most_entries, sum(held) + n_copies * max(held))
            if layout.cost(work, 0).seconds > ceiling:
                return
            yield _Side(work, most_entries, {window: n.sum() for window, n in census.items()})

    def _census_after(self, fork: _Fork, census: _Census, direction: int) -> tuple[_Census, Work]:
        """The children of the branches in a `census`, and the work of making them."""
        layout, highest, products, calls = self._layout, self._basis.highest, 0.0, 0
        grown: _Census = collections.defaultdict(lambda: np.zeros(highest + 1))
        by_reading = [VACUUM]
        if fork.weights is not None:
            by_reading = [powers_of(row[None]) for row in fork.weights]
        for window, sizes in census.items():
            before, up_to_total = window, sizes.cumsum().tolist()
            for reading, powers in enumerate(by_reading):
                after = layout.after(fork.step, window, powers, direction)
                if layout.length(after) and (n_parents := up_to_total[highest - reading]):
                    power = min(reading, 1) if fork.counts else powers[1]
                    n_quads = math.ceil(_N_TWINS * n_parents / 4)
                    each = layout.products(fork.step, before, after, power, direction)
                    products, calls = products + n_quads * each, calls + 1
                    grown[after][reading:] += sizes[: highest + 1 - reading]
                    before = after if fork.counts else window
        return grown, Work(products, calls)

    def _cost_of(self, head: _Side, tail: _Side) -> Cost:
        layout, pairs, products, n_joins = self._layout, 0.0, 0.0, 0
        for window, size in head.sizes.items():
            for other, other_size in tail.sizes.items():
                if length := layout.length(overlap(window, other)):
                    pairs, n_joins = pairs + size * other_size, n_joins + 1
                    products += _N_TWINS * size * other_size * length
        cost = layout.cost(head.work.plus(tail.work), head.most_entries + tail.most_entries)
        listing = pairs * (len(self._basis.caps) + 4) * 4 * speeds.ARRAY_ENTRY
        joining = Cost.of(products, speeds.LINEAR_ALGEBRA).beside(seconds=listing)
        results = 80 * self._basis.size + 40 * len(self._basis.caps) * min(pairs, _PAIRS_AT_ONCE)
        return cost.then(joining).beside(seconds=n_joins * speeds.DOUBLED_STEP, memory=results)

    # The run.

    def run(self) -> tuple[Array, Array]:
        """The probabilities and their errors, at the cut that `cost` has found."""
        walker, forks, basis = Walker(self._schedule, self._layout), self._forks, self._basis
        sums = np.zeros((int(basis.starts[-1]), _N_TWINS))
        with Progress("Distribution", len(forks)) as progress:
            heads = self._grown(walker, forks[: self._cut], FORWARD, progress)
            tails = self._grown(walker, forks[self._cut :][::-1], BACKWARD, progress)
        for head in heads:
            for tail in tails:
                if not is_empty(overlap(head.tables.window, tail.tables.window)):
                    self._join(walker, head, tail, sums)
        del heads, tails
        values, errors = from_twins(sums)
        if not np.isfinite(errors).all():
            raise OverflowError("The photons are too heavily bunched for this imperfect model")
        return values.clip(0) if self._observables is None else values, errors

    def _grown(
        self, walker: Walker, forks: list[_Fork], direction: int, progress: Progress
    ) -> list[_Branches]:
        # The twins' numbers must enter the product of a head and a tail only once.
        numbers = TWINS[:_N_TWINS] if direction == FORWARD else np.ones(_N_TWINS)
        totals = np.zeros((1, len(self._basis.caps)), np.int32)
        groups = [_Branches(totals, Tables.at_the_start(self._layout, numbers))]
        for fork in forks:
            by_window = collections.defaultdict(list)
            while groups:
                for child in self._children(walker, fork, groups.pop(), direction):
                    by_window[child.tables.window].append(child)
            while by_window:
                groups.append(self._together(by_window.popitem()[1], fork.bin is not None))
            progress.advance()
        return groups

    def _children(
        self, walker: Walker, fork: _Fork, parents: _Branches, direction: int
    ) -> Iterator[_Branches]:
        step, by_reading = fork.step, [None] if fork.weights is None else fork.weights[:, None]
        for reading, weights in enumerate(by_reading):
            if reading:
                has_room = parents.totals.sum(axis=1) + reading <= self._basis.highest
                parents = _part(parents, has_room)
                if fork.counts:  # F^r / r! is F / r times the child before.
                    weights = np.array([[0, 1 / reading]])
            if self._observables is not None and fork.bin is not None and isinstance(step, Series):
                step = step._replace(observable=self._observables[reading])
            tables = walker.take(step, parents.tables, weights, direction)
            if fork.counts:
                parents = parents._replace(tables=tables)
            totals = parents.totals.copy()
            if reading:
                totals[:, fork.bin] += reading
            by_branch = tables.values.reshape(len(totals), tables.values.shape[1] * _N_TWINS)
            is_alive = np.asarray(by_branch.any(axis=1))
            if is_alive.any():
                yield _part(_Branches(totals, tables), is_alive)
            elif fork.counts:
                return

    def _together(self, groups: list[_Branches], has_forked: bool) -> _Branches:
        window = groups[0].tables.window
        totals = np.concatenate([group.totals for group in groups])
        values = np.concatenate([group.tables.values for group in groups])
        if self._is_merged and (has_forked or len(groups) > 1):
            totals, places = unique_rows(totals)
            order = np.argsort(places, kind="stable")
            firsts = np.searchsorted(places[order], np.arange(len(totals)))
            values = np.add.reduceat(values.reshape(len(order), -1)[order], firsts)
        return _Branches(totals, Tables(window, values.reshape(_N_TWINS * len(totals), -1)))

    def _join(self, walker: Walker, head: _Branches, tail: _Branches, sums: Array) -> None:
        tables, adjoints = walker.joined(head.tables, tail.tables)
        for start, stop in spans(len(head.totals), _PAIRS_AT_ONCE / len(tail.totals)):
            checkpoint()
            totals = head.totals[start:stop, None] + tail.totals
            places = self._basis.places(totals.reshape(math.prod(totals.shape[:2]), -1))
            for twin in range(_N_TWINS):
                heads = tables[_N_TWINS * start + twin : _N_TWINS * stop : _N_TWINS]
                products = (heads @ adjoints[twin::_N_TWINS].T).real.ravel()
                np.add.at(sums[:, twin], places[places >= 0], products[places >= 0])


def _part(branches: _Branches, is_kept: Array) -> _Branches:
    if is_kept.all():
        return branches
    values = branches.tables.values[is_kept.repeat(_N_TWINS)]
    return _Branches(branches.totals[is_kept], branches.tables._replace(values=values))
