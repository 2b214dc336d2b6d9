"""A pure state's amplitudes, as questions to a peer: one for each number of photons."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._base.types import Array, Matrix
from .base import (
    Allowance,
    Answer,
    Peer,
    Question,
    Work,
    ask,
    dense_columns,
    listed,
    reserve,
    table,
)


class StateCase(NamedTuple):
    """A pure state in plain arrays."""

    #: The visible rows, then the heralded ones.
    matrix: Matrix
    herald_counts: Sequence[int]
    #: The input is their tensor product. Each has `modes`, and `counts` and `amplitudes` by term.
    factors: Sequence[Any]


def plan_state(peer: Peer, case: StateCase, patterns: Array) -> Work:
    allowance = Allowance()
    heralds = np.asarray(case.herald_counts, dtype=np.int64)
    totals = patterns.sum(axis=1) + heralds.sum()
    ways = _ways(case.factors, int(totals.max(initial=0)))
    parts = []
    for n in sorted(set(totals.tolist()) & set(ways[-1]), reverse=True):
        chosen = np.flatnonzero(totals == n)
        reserve(allowance, len(chosen) * ways[-1][n], n)
        allowance.spend(1e-4 * ways[-1][n], f"an input of {ways[-1][n]} terms")
        inputs, weights = _terms(case.factors, ways, n)
        sources, inputs = np.unique(inputs, return_inverse=True)
        matrix = dense_columns(allowance, case.matrix, sources)
        outputs = table([listed(np.append(patterns[i], heralds)) for i in chosen], n)
        question = Question(matrix, inputs.reshape(len(weights), n), weights, outputs)
        parts.append((chosen, ask(peer, allowance, question)))

    def run() -> Answer:
        answer = Answer(np.zeros(len(patterns), complex), *np.zeros((2, len(patterns))))
        for chosen, work in parts:
            for whole, part in zip(answer, work(), strict=True):
                whole[chosen] = part
        return answer

    return run


def _live_terms(factor: Any) -> list[tuple[int, Array, complex]]:
    pairs = zip(np.asarray(factor.counts), factor.amplitudes, strict=True)
    return [(int(counts.sum()), counts, amplitude) for counts, amplitude in pairs if amplitude]


def _ways(factors: Sequence[Any], most: int) -> list[Counter[int]]:
    """Entry k counts the terms of the first k factors by their number of photons."""
    ways = [Counter({0: 1})]
    for factor in factors:
        grown: Counter[int] = Counter()
        for added, repeats in Counter(n for n, _, _ in _live_terms(factor)).items():
            for total, count in ways[-1].items():
                if total + added <= most:
                    grown[total + added] += count * repeats
        ways.append(grown)
    return ways


def _terms(factors: Sequence[Any], ways: list[Counter[int]], n: int) -> tuple[Array, Array]:
    """The input's terms of n photons, and their amplitudes."""
    terms: list[tuple[tuple[int, ...], complex]] = [((), 1)]
    for factor, earlier in zip(reversed(factors), reversed(ways[:-1]), strict=True):
        of_factor = [
            (tuple(factor.modes[k] for k in listed(counts)), amplitude)
            for total, counts, amplitude in _live_terms(factor)
            if total <= n
        ]
        terms = [
            (modes + more, weight * amplitude)
            for modes, weight in terms
            for more, amplitude in of_factor
            if n - len(modes) - len(more) in earlier
        ]
    inputs = np.sort(table([modes for modes, _ in terms], n), axis=1)
    return inputs, np.array([weight for _, weight in terms], complex)
