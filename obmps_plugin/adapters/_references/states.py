"""A pure state's amplitudes, as questions to a peer: one for each number of photons."""

import math
from collections import Counter
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from ..._base.types import Array, Matrix
from .base import (
    MOST_PHOTONS,
    Allowance,
    Answer,
    Peer,
    Question,
    Skip,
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
    #: Further factors: pure Gaussian states, each with `modes`, `layers`, `photons` and a `phase`.
    gaussians: Sequence[Any] = ()

    @property
    def is_gaussian(self) -> bool:
        return bool(self.gaussians)

    def up_to(self, most: int) -> list[Any]:
        """All the factors as terms. Those of the `gaussians` end at `most` photons."""
        return [*self.factors, *(_as_ket(source, most) for source in self.gaussians)]


def _as_ket(source: Any, most: int) -> Any:
    """That of one mode is c·exp(B·a†²/2 + γ·a†)|0⟩."""
    if len(source.modes) > 1 or source.photons:
        raise Skip("it has no amplitudes behind squeezers in mid-circuit")
    number, pairing, mean = (complex(moment.item()) for moment in source.layers[0][:3])
    b = pairing / (1 + number)
    gamma, size = mean - b * mean.conjugate(), (b * mean.conjugate() ** 2).real - abs(mean) ** 2
    ket = [0j, source.phase * math.exp(size / 2) / (1 + number) ** 0.25]
    for n in range(most):
        ket.append((gamma * ket[-1] + b * math.sqrt(n) * ket[-2]) / math.sqrt(n + 1))
    counts = np.arange(most + 1)[:, None]
    return SimpleNamespace(modes=source.modes, counts=counts, amplitudes=np.array(ket[1:]))


def plan_state(peer: Peer, case: StateCase, patterns: Array) -> Work:
    allowance = Allowance()
    heralds = np.asarray(case.herald_counts, dtype=np.int64)
    totals = patterns.sum(axis=1) + heralds.sum()
    if (most := int(totals.max(initial=0))) > MOST_PHOTONS and case.gaussians:
        raise Skip(f"{most} photons are too many")
    ways = _ways(factors := case.up_to(most), most)
    parts = []
    for n in sorted(set(totals.tolist()) & set(ways[-1]), reverse=True):
        chosen = np.flatnonzero(totals == n)
        reserve(allowance, len(chosen) * ways[-1][n], n)
        allowance.spend(1e-4 * ways[-1][n], f"an input of {ways[-1][n]} terms")
        inputs, weights = _terms(factors, ways, n)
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
