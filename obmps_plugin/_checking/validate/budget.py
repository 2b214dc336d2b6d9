"""What `validate` may spend, and the shots whose likelihoods that pays for.

Operations are counted at the speed of the fastest kernel, so those of a slower one count as more.
The choices depend on the problem alone, so the same data always get the same report.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._base import speeds
from ..._base.errors import TooLargeError
from ..._base.jobs import Job
from ..._base.types import Array
from ..._counting.statistics import Statistics
from ..shots import Shots

#: About a minute and a half of one core.
DEFAULT = 4e11


class TimeBudget(NamedTuple):
    """Seconds of the plans, for each part of the work."""

    likelihoods: float
    simulation: float
    fit: float
    causes: float

    @classmethod
    def of(cls, operations: float) -> "TimeBudget":
        return cls(*(share * operations * speeds.GLYNN for share in (0.35, 0.125, 0.3, 0.225)))


def seconds_of(make_job: Callable[[], Job[Any]]) -> float:
    """Those of a job's plan, or infinity if it does not fit the limits."""
    try:
        cost = make_job().cost
    except TooLargeError:
        return math.inf
    return cost.seconds if cost.fits() else math.inf


def seconds_for(models: Sequence[Statistics], patterns: Array) -> float:
    """The time of the probabilities of these patterns, in each of the models."""
    return sum(seconds_of(functools.partial(s.scaled_probabilities, patterns)) for s in models)


def affordable(shots: Shots, models: Sequence[Statistics], seconds: float) -> tuple[Array, float]:
    """How often each pattern gets its likelihoods, and the seconds that they take.

    The lowest totals come first, as they cost least. Every test is conditioned on the total, so
    that biases none. Of the last total, the shots are chosen at random.
    """
    if not seconds:
        return 0 * shots.weights, 0
    if (spent := seconds_for(models, shots.patterns)) <= seconds:
        return shots.weights, spent
    weights, spent = np.zeros(len(shots.weights)), 0.0
    for total in np.unique(shots.totals):
        rows = shots.totals == total
        needed = seconds_for(models, shots.patterns[rows])
        if spent + needed > seconds:
            n_shots = int((seconds - spent) / needed * np.count_nonzero(rows))
            counts = shots.weights[rows].astype(np.int64)
            weights[rows] = shots.generator(0).multivariate_hypergeometric(counts, n_shots)
            return weights, seconds if n_shots else spent
        weights[rows], spent = shots.weights[rows], spent + needed
    return weights, spent
