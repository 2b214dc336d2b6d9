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
from .base import Answer, Budget, Peer, Work, listed, reserve, table
from .isometry import CountsCase, Isometry, factor, isometry_of
from .overlaps import plan_identical, plan_overlapping

#: The output mode of each detected photon, in order.
Event: TypeAlias = tuple[int, ...]


def plan_counts(peer: Peer, case: CountsCase, patterns: Array) -> Work:
    budget = Budget()
    isometry = isometry_of(budget, case)
    counts = isometry.counts.tolist()
    n = sum(counts)
    threshold = case.detectors == "threshold"
    causes = [_causes(budget, p, 2 * n if case.g2 else n, threshold) for p in patterns]
    events = list(dict.fromkeys(itertools.chain.from_iterable(causes)))
    common = 1.0 if case.indistinguishability is None else math.sqrt(case.indistinguishability)
    has_loners = common < 1 or case.g2 > 0
    choices = [[c] if common == 1 else range(c + 1 if common else 1) for c in counts]
    branches = math.prod(map(len, choices))
    task = f"a mixture of {branches} inputs" if branches > 1 else "the input"
    budget.spend(2e-3 * branches, task)
    if has_loners:
        events = _with_parts(budget, events)
    index = {event: i for i, event in enumerate(events)}
    budget.spend(1e-6 * branches * len(events), task)

    states = None if case.gram is None else factor(case.gram)
    together = {
        kept: _plan_together(peer, budget, isometry, kept, states, events)
        for kept in itertools.product(*map(reversed, choices))
    }

    def run() -> Answer:
        landings = _landings(isometry, index) if has_loners else []

        def mixed(kept: tuple[int, ...]) -> Array:
            """Sum over how many photons of each later source are in the common state."""
            if len(kept) == len(counts):
                return together[kept]()
            count, total = counts[len(kept)], np.zeros((len(events), 3))
            for shared in choices[len(kept)]:
                branch = mixed((*kept, shared))
                for _ in range(count - shared):
                    branch = (1 - common) * (landings[len(kept)] @ branch)
                total += math.comb(count, shared) * common**shared * branch
            return total

        with np.errstate(under="ignore"):
            result = mixed(())
            if case.g2:
                second = case.g2 / (1 - case.g2 + math.sqrt(1 - 2 * case.g2))
                for source in listed(isometry.counts):
                    result = (1 - second) * result + second * (landings[source] @ result)
        sums = [result[[index[event] for event in own]].sum(axis=0) for own in causes]
        values, errors, scales = np.reshape(sums, (len(patterns), 3)).T
        if isometry.doubtful:
            scales = np.where(patterns.sum(axis=1) < n, 1.0, scales)
        return Answer(values, errors, scales)

    return run


def _causes(budget: Budget, pattern: Array, most: int, threshold: bool) -> list[Event]:
    """The events that the detectors report as `pattern`."""
    if pattern.sum() > most:
        return []
    event = listed(pattern)
    if not threshold:
        return [event]
    budget.spend(1e-4 * math.comb(most, len(event)), f"{len(event)} clicks from {most} photons")
    return [
        tuple(sorted(event + more))
        for extra in range(most - len(event) + 1)
        for more in itertools.combinations_with_replacement(event, extra)
    ]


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
    counts: tuple[int, ...],
    states: Array | None,
    events: list[Event],
) -> Callable[[], Array]:
    """A row of (value, error, scale) per event, for `counts` photons that interfere."""
    sources = np.array(listed(np.array(counts, dtype=np.int64)), dtype=np.int64)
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
        if max(counts) > 1:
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
