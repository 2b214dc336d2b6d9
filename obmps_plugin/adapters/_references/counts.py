"""An experiment's probabilities from a peer's amplitudes, as a sum of positive terms.

The photons that interfere go through the peer, on the larger isometry, and what reaches the sinks
is summed over. A photon in a state of its own then lands independently of the rest.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._base.types import Array
from . import readings
from .base import Allowance, Answer, Peer, Work, listed, reserve, table
from .isometry import CountsCase, WithSinks, factor, second_photon, with_sinks
from .overlaps import plan_identical, plan_overlapping

#: The output mode of each detected photon, in order.
Event: TypeAlias = tuple[int, ...]


class _Unit(NamedTuple):
    """Photons of one source that are alike. With a Gram matrix, each photon is a unit."""

    source: int
    n_photons: int
    #: The chances that a photon is emitted, and then that it is in the common state, and that it
    #: brings a second one.
    emitted: float
    common: float
    second: float

    @property
    def joins(self) -> float:
        """The chance that a photon is among those that interfere."""
        return self.emitted * self.common

    @property
    def choices(self) -> Sequence[int]:
        """How many of them can join."""
        if self.joins == 1:
            return [self.n_photons]
        return range(self.n_photons + 1) if self.joins else [0]

    def added_to(self, chances: Array, joined: int, landing: Any) -> Array:
        """From the `chances` of events if so many of them `joined`: their share, with the rest."""

        def with_second(before: Array) -> Array:
            if not self.second:
                return before
            return np.asarray((1 - self.second) * before + self.second * (landing @ before))

        for _ in range(joined):
            chances = self.joins * with_second(chances)
        for _ in range(self.n_photons - joined):
            alone = (1 - self.common) * with_second(landing @ chances)
            chances = self.emitted * alone + (1 - self.emitted) * chances
        return math.comb(self.n_photons, joined) * chances


def _units(case: CountsCase, counts: Array) -> list[_Unit]:
    chances = case.brightness, np.sqrt(case.visibility), second_photon(case)
    of_source = np.column_stack([case.where_occupied(chance) for chance in chances]).tolist()
    if case.gram is not None:
        return [_Unit(source, 1, *of_source[source]) for source in listed(counts)]
    return [_Unit(source, n, *of_source[source]) for source, n in enumerate(counts.tolist())]


def plan_counts(peer: Peer, case: CountsCase, patterns: Array) -> Work:
    allowance = Allowance()
    isometry = with_sinks(allowance, case)
    causes = [_causes(allowance, case, pattern) for pattern in patterns]
    events = list(dict.fromkeys(event for each in causes for event, _ in each))
    units = _units(case, isometry.counts)
    branches = math.prod(len(unit.choices) for unit in units)
    task = f"a mixture of {branches} inputs" if branches > 1 else "the input"
    allowance.spend(2e-3 * branches, task)
    if has_loners := any(unit.joins < 1 or unit.second for unit in units):
        events = _with_parts(allowance, events)
    allowance.spend(1e-6 * branches * len(events), task)

    def plan(joined: tuple[int, ...]) -> Callable[[], Array]:
        sources = np.repeat(np.array([unit.source for unit in units], int), joined)
        rows = np.flatnonzero(joined)
        states = None if case.gram is None else factor(case.gram[np.ix_(rows, rows)])
        return _plan_together(peer, allowance, isometry, sources, states, events)

    # The largest come first, so that a case which is too large is skipped soon.
    every = itertools.product(*(reversed(unit.choices) for unit in units))
    together = {joined: plan(joined) for joined in every}

    def run() -> Answer:
        landings = _landings(isometry, events) if has_loners else [None] * len(isometry.counts)

        def mixed(earlier: tuple[int, ...]) -> Array:
            """Given how many of each `earlier` unit join, the sum over that for the later ones."""
            if len(earlier) == len(units):
                return together[earlier]()
            unit, total = units[len(earlier)], np.zeros((len(events), 3))
            for joined in unit.choices:
                total += unit.added_to(mixed((*earlier, joined)), joined, landings[unit.source])
            return total

        with np.errstate(under="ignore"):
            found = dict(zip(events, mixed(()), strict=True))
            values, errors, scales = readings.summed(causes, found)
        if isometry.doubtful:
            scales = np.where(patterns.sum(axis=1) < isometry.counts.sum(), 1.0, scales)
        return Answer(values, errors, scales)

    return run


def _causes(allowance: Allowance, case: CountsCase, pattern: Array) -> readings.Causes:
    """The events that the detectors may report as `pattern`, each with that chance."""
    most = case.most_photons
    if case.detectors == "counting" and not np.any(case.dark_counts):
        return [(listed(pattern), 1.0)] if pattern.sum() <= most else []
    chances = readings.chances(case, pattern, most)
    seconds = 1e-4 * readings.n_causes(chances, most)
    allowance.spend(seconds, f"{pattern.sum()} clicks from {most} photons")
    return [(listed(np.array(counts)), p) for counts, p in readings.causes(chances, most)]


def _one_less(event: Event) -> Iterator[tuple[int, Event]]:
    """Each occupied mode, with the event that lacks one of its photons."""
    for k, mode in enumerate(event):
        if k == 0 or event[k - 1] != mode:
            yield mode, event[:k] + event[k + 1 :]


def _with_parts(allowance: Allowance, events: list[Event]) -> list[Event]:
    """The events, and all that remains of them when photons are taken away."""
    found, fresh = set(events), set(events)
    while fresh:
        allowance.spend(2e-5 * sum(map(len, fresh)), "the ways to share out the photons")
        fresh = {part for event in fresh for _, part in _one_less(event)} - found
        found |= fresh
    return sorted(found)


def _landings(isometry: WithSinks, events: list[Event]) -> list[Any]:
    """For each source, the sparse matrix that adds one independent photon to the events."""
    from scipy.sparse import csr_array

    lost, index = len(isometry.seen), {event: i for i, event in enumerate(events)}
    chances = np.vstack([abs(isometry.seen) ** 2, (abs(isometry.sinks) ** 2).sum(axis=0)])
    links = [(i, index[part], mode) for e, i in index.items() for mode, part in _one_less(e)]
    after, before, modes = table(links + [(i, i, lost) for i in index.values()], 3).T
    shape = (len(index), len(index))
    return [csr_array((chance[modes], (after, before)), shape=shape) for chance in chances.T]


def _plan_together(
    peer: Peer,
    allowance: Allowance,
    isometry: WithSinks,
    sources: Array,
    states: Array | None,
    events: list[Event],
) -> Callable[[], Array]:
    """A row of (value, error, scale) per event, for photons of these `sources` that interfere."""
    n = len(sources)
    sinks = [k for k, row in enumerate(isometry.sinks) if row[sources].any()]
    room = [int(np.count_nonzero(isometry.sinks[k, sources])) for k in sinks]
    # ways[m] counts the ways to lose m photons. No sink takes more photons than reach it.
    ways = [1] + [0] * n
    for most in room:
        ways = [sum(ways[max(m - most, 0) : m + 1]) for m in range(n + 1)]
    wanted = [(i, event) for i, event in enumerate(events) if len(event) <= n]
    reserve(allowance, sum(ways[n - len(event)] for _, event in wanted), n)

    rows = [len(isometry.seen) + k for k in sinks]
    losses = {m: list(_fillings(rows, room, m)) for m in {n - len(event) for _, event in wanted}}
    owners = [i for i, event in wanted for _ in losses[n - len(event)]]
    outputs = table([event + lost for _, event in wanted for lost in losses[n - len(event)]], n)
    if not owners:
        return lambda: np.zeros((len(events), 3))
    norm = None
    if states is None or len(states) <= 1:
        work = plan_identical(peer, allowance, isometry.rows, sources, outputs)
    else:
        work = plan_overlapping(peer, allowance, isometry.rows, sources, outputs, states)
        if len(set(sources.tolist())) < n:
            norm = _plan_norm(allowance, sources, states)

    def run() -> Array:
        result = np.zeros((len(events), 3))
        np.add.at(result, owners, work().T)
        return result if norm is None else result / norm()

    return run


def _plan_norm(allowance: Allowance, sources: Array, states: Array) -> Callable[[], float]:
    """The squared norm of the input: for each source, the permanent of its photons' overlaps."""
    allowance.spend(1e-7 * sum(c * 2.0**c for c in np.bincount(sources)), "the input's norm")

    def run() -> float:
        norm = 1.0
        for source in np.unique(sources):
            photons = states[:, sources == source]
            signs = np.array(list(itertools.product((1, -1), repeat=photons.shape[1])))  # Glynn's
            norm *= np.mean((signs * (signs @ photons.conj().T @ photons)).prod(axis=1)).real
        return norm

    return run


def _fillings(rows: list[int], room: list[int], count: int) -> Iterator[Event]:
    """The ways to put `count` photons in these `rows`, each with `room` for so many."""
    if count == 0:
        yield ()
    elif count <= sum(room):
        for taken in range(min(room[0], count) + 1):
            for rest in _fillings(rows[1:], room[1:], count - taken):
                yield (rows[0],) * taken + rest
