"""An experiment's probabilities from a peer's amplitudes, as a sum of positive terms.

The photons that interfere go through the peer, on the larger isometry, and what reaches the sinks
is summed over. A photon in a state of its own then lands independently of the rest.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np

from ..._base.types import Array
from . import readings
from .base import Answer, Budget, Peer, Work, listed, reserve, table
from .isometry import CountsCase, Isometry, factor, isometry_of, second_photon
from .overlaps import plan_identical, plan_overlapping
from .sources import plan_sources

#: The output mode of each detected photon, in order.
Event: TypeAlias = tuple[int, ...]


def plan_counts(peer: Peer, case: CountsCase, patterns: Array) -> Work:
    if case.sources is not None:
        return plan_sources(peer, case, patterns)
    budget = Budget()
    isometry = isometry_of(budget, case)
    occupied, n = np.flatnonzero(case.fullest), int(isometry.counts.sum())
    causes = [_causes(budget, case, pattern) for pattern in patterns]
    events = list(dict.fromkeys(event for own in causes for event, _ in own))
    x = 1.0 if case.indistinguishability is None else case.indistinguishability
    common, emitted, second = (
        np.broadcast_to(value, len(case.fullest))[occupied]
        for value in (np.sqrt(x), case.brightness, second_photon(case))
    )
    # A *unit* is photons of one source that are alike. With a Gram matrix, each is a unit.
    units = list(enumerate(isometry.counts.tolist()))
    if case.gram is not None:
        units = [(source, 1) for source in listed(isometry.counts)]
    joins = common * emitted
    choices = [[c] if joins[j] == 1 else range(c + 1 if joins[j] else 1) for j, c in units]
    branches = math.prod(map(len, choices))
    task = f"a mixture of {branches} inputs" if branches > 1 else "the input"
    budget.spend(2e-3 * branches, task)
    if has_loners := bool((joins < 1).any() or second.any()):
        events = _with_parts(budget, events)
    index = {event: i for i, event in enumerate(events)}
    budget.spend(1e-6 * branches * len(events), task)

    def plan(kept: tuple[int, ...]) -> Callable[[], Array]:
        sources, own = np.repeat(np.array([j for j, _ in units], int), kept), np.flatnonzero(kept)
        states = None if case.gram is None else factor(case.gram[np.ix_(own, own)])
        return _plan_together(peer, budget, isometry, sources, states, events)

    together = {kept: plan(kept) for kept in itertools.product(*map(reversed, choices))}

    def run() -> Answer:
        landings = _landings(isometry, index) if has_loners else []

        def with_second(source: int, chances: Array) -> Array:
            if not second[source]:
                return chances
            return (1 - second[source]) * chances + second[source] * (landings[source] @ chances)

        def mixed(kept: tuple[int, ...]) -> Array:
            """Sum over how many photons of each later unit are emitted in the common state."""
            if len(kept) == len(units):
                return together[kept]()
            (j, count), total = units[len(kept)], np.zeros((len(events), 3))
            for shared in choices[len(kept)]:
                branch = mixed((*kept, shared))
                for _ in range(shared):
                    branch = joins[j] * with_second(j, branch)
                for _ in range(count - shared):
                    alone = (1 - common[j]) * with_second(j, landings[j] @ branch)
                    branch = emitted[j] * alone + (1 - emitted[j]) * branch
                total += math.comb(count, shared) * branch
            return total

        with np.errstate(under="ignore"):
            result = mixed(())
            sums = [sum((w * result[index[e]] for e, w in own), np.zeros(3)) for own in causes]
        values, errors, scales = np.reshape(sums, (len(patterns), 3)).T
        if isometry.doubtful:
            scales = np.where(patterns.sum(axis=1) < n, 1.0, scales)
        return Answer(values, errors, scales)

    return run


def _causes(budget: Budget, case: CountsCase, pattern: Array) -> list[tuple[Event, float]]:
    """The events that the detectors may report as `pattern`, each with that chance."""
    most = case.most_photons
    if case.detectors == "counting" and not np.any(case.dark_counts):
        return [(listed(pattern), 1.0)] * bool(pattern.sum() <= most)
    chances = readings.chances(case, pattern, most)
    budget.spend(
        1e-4 * readings.n_causes(chances, most), f"{pattern.sum()} clicks from {most} photons"
    )
    return [(listed(np.array(own)), weight) for own, weight in readings.causes(chances, most)]


def _one_less(event: Event) -> Iterator[tuple[int, Event]]:
    for k, mode in enumerate(event):
        if k == 0 or event[k - 1] != mode:
            yield mode, event[:k] + event[k + 1 :]


def _with_parts(budget: Budget, events: list[Event]) -> list[Event]:
    """The events, and all that remains of them when photons are taken away."""
    found, fresh = set(events), set(events)
    while fresh:
        budget.spend(2e-5 * sum(map(len, fresh)), "the ways to share out the photons")
        fresh = {part for event in fresh for _, part in _one_less(event)} - found
        found |= fresh
    return sorted(found)


def _landings(isometry: Isometry, index: dict[Event, int]) -> list[Any]:
    """For each source, the sparse matrix that adds one independent photon to the events."""
    from scipy.sparse import csr_array

    lost = len(isometry.seen)
    chances = np.vstack([abs(isometry.seen) ** 2, (abs(isometry.sinks) ** 2).sum(axis=0)])
    links = [(i, index[part], mode) for e, i in index.items() for mode, part in _one_less(e)]
    after, before, modes = table(links + [(i, i, lost) for i in index.values()], 3).T
    shape = (len(index), len(index))
    return [csr_array((chance[modes], (after, before)), shape=shape) for chance in chances.T]


def _plan_together(
    peer: Peer,
    budget: Budget,
    isometry: Isometry,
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
    reserve(budget, sum(ways[n - len(event)] for _, event in wanted), n)

    rows = [len(isometry.seen) + k for k in sinks]
    losses = {m: list(_fillings(rows, room, m)) for m in {n - len(event) for _, event in wanted}}
    owners = [i for i, event in wanted for _ in losses[n - len(event)]]
    outputs = table([event + lost for _, event in wanted for lost in losses[n - len(event)]], n)
    if not owners:
        return lambda: np.zeros((len(events), 3))
    norm = None
    if states is None or len(states) <= 1:
        work = plan_identical(peer, budget, isometry.rows, sources, outputs)
    else:
        work = plan_overlapping(peer, budget, isometry.rows, sources, outputs, states)
        if len(set(sources.tolist())) < n:
            norm = _plan_norm(budget, sources, states)

    def run() -> Array:
        result = np.zeros((len(events), 3))
        np.add.at(result, owners, work().T)
        return result if norm is None else result / norm()

    return run


def _plan_norm(budget: Budget, sources: Array, states: Array) -> Callable[[], float]:
    """The squared norm of the input: for each source, the permanent of its photons' overlaps."""
    budget.spend(1e-7 * sum(c * 2.0**c for c in np.bincount(sources)), "the input's norm")

    def run() -> float:
        norm = 1.0
        for source in np.unique(sources):
            own = states[:, sources == source]
            signs = np.array(list(itertools.product((1, -1), repeat=own.shape[1])))
            norm *= np.mean((signs * (signs @ own.conj().T @ own)).prod(axis=1)).real
        return norm

    return run


def _fillings(rows: list[int], room: list[int], count: int) -> Iterator[Event]:
    if count == 0:
        yield ()
    elif count <= sum(room):
        for taken in range(min(room[0], count) + 1):
            for rest in _fillings(rows[1:], room[1:], count - taken):
                yield (rows[0],) * taken + rest
