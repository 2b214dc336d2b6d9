"""The likelihood of the shots as a function of the indistinguishability x, and its maximum.

Every probability is a polynomial in √x, of a degree up to the number of photons. Unless the sources
are coherent it has no linear term, since no permutation moves just one photon. A few evaluations
therefore give it exactly. The polynomials are held as Chebyshev series, relative to their value for
distinguishable photons. Gaussian light has no last photon number, and is left to the `witness`.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ..._base.accuracy import VANISHED
from ..._base.types import Array
from ..shots import Shots
from .budget import seconds_for
from .prediction import Prediction

# Simulated shots of each total that stand in for P(total).
_FEWEST_POOLED = 20
# A polynomial of higher degree spans more orders of magnitude than its values have digits.
_HIGHEST_DEGREE = 24
# Just short of 1, the logarithm of a suppressed outcome is finite and still accurate.
_TOP = 1 - 1e-9
_GRID = np.linspace(0, 1, 33)


class Estimate(NamedTuple):
    x: float
    stderr: float


UNKNOWN = Estimate(math.nan, math.inf)


def _degree(prediction: Prediction, shots: Shots) -> int:
    model = prediction.statistics.model
    most = model.n_sent if model.sources.kets is None else model.sources.most_photons
    is_bounded = prediction.fixed_totals and not model.sources.is_coherent
    return max(min(most, int(shots.totals.max())) if is_bounded else most, 2)


def affordable_share(prediction: Prediction, shots: Shots, seconds: float) -> float:
    """The share of the shots that a `LikelihoodOfX` can take in this time."""
    if (degree := _degree(prediction, shots)) > _HIGHEST_DEGREE:
        return 0.0
    # Identical photons cost next to nothing, and distinguishable ones are known.
    node, seconds = (
        prediction.statistics.with_indistinguishability(0.5),
        seconds / max(degree - 2, 1),
    )
    needed = seconds_for([node], shots.patterns)
    if prediction.pool is not None:
        needed *= 2
    elif not prediction.fixed_totals:
        seconds -= prediction.seconds_of_totals(node)
    if needed <= seconds:
        return 1.0
    # Few shots may still show most of the patterns.
    return max(seconds, 0) / needed * len(shots.weights) / shots.size


class LikelihoodOfX:
    """The likelihood of `shots`, given their totals. `given` and `classical` are their log P.

    Attributes
    ----------
    weights : array
        How often each pattern counts: as often as it was seen, or about a `share` of that.
    """

    def __init__(
        self, prediction: Prediction, shots: Shots, given: Array, classical: Array, share: float
    ) -> None:
        self._prediction, statistics = prediction, prediction.statistics
        self._degree = _degree(prediction, shots)
        roots = (1 + chebyshev.chebpts2(self._degree + 1)) / 2
        conditions = chebyshev.chebvander(2 * roots - 1, self._degree)
        if not statistics.model.sources.is_coherent:  # The slope at 0 takes the place of a node.
            slopes = chebyshev.chebval(-1, chebyshev.chebder(np.eye(self._degree + 1)))
            roots = np.delete(roots, 1)
            conditions = np.vstack([np.delete(conditions, 1, 0), slopes])
        # Photons of one source still interfere at x = 0. Otherwise that node is the rival itself.
        self._starts_classical = not statistics.model.sources.interfere_within
        computed = roots[1:] if self._starts_classical else roots
        self._nodes = [statistics.with_indistinguishability(root**2) for root in computed]
        self._to_series = np.linalg.inv(conditions)[:, : len(roots)].T

        rng, self.weights = shots.generator(0), shots.weights
        if share < 1:
            self.weights = rng.binomial(shots.weights.astype(np.int64), share).astype(float)
        self._used = used = self.weights > 0
        self._totals, self._sectors = np.unique(shots.totals[used], return_inverse=True)
        self._series = self._of_patterns(shots.patterns[used], given[used], classical[used])
        self._floor = VANISHED * np.abs(self._series).max(axis=1)
        self._pools: list[Array] = []
        if prediction.pool is not None:
            self._pools = self._pooled(prediction.pool, rng)
            self._norms = np.array([pool.mean(axis=0) for pool in self._pools])
        else:
            logs = [*map(prediction.log_totals, self._nodes), prediction.given]
            self._norms = self._fitted(
                np.transpose(logs)[self._totals], prediction.classical[self._totals]
            )

    def _fitted(self, logs: Array, classical: Array) -> Array:
        """From the log P at the nodes and under the model: each row's series, then that ratio."""
        ratios = np.exp(logs - classical[:, None])
        if self._starts_classical:
            ratios = np.insert(ratios, 0, 1, axis=1)
        return np.column_stack([ratios[:, :-1] @ self._to_series, ratios[:, -1]])

    def _of_patterns(self, patterns: Array, given: Array, classical: Array) -> Array:
        logs = [node.log_probabilities(patterns).run() for node in self._nodes]
        return self._fitted(np.transpose([*logs, given]), classical)

    def _pooled(self, pool: Shots, rng: np.random.Generator) -> list[Array]:
        """For each total, rows whose mean is P(total) up to a factor, by importance sampling."""
        counts = np.bincount(self._sectors, self.weights[self._used])
        chosen = []
        for total, count in zip(self._totals, counts, strict=True):
            sector = pool.part(pool.totals == total)
            size = int(min(max(count, _FEWEST_POOLED), sector.size))
            times = rng.multivariate_hypergeometric(sector.weights.astype(np.int64), size)
            chosen.append(sector.patterns.repeat(times, axis=0))
        patterns = np.concatenate(chosen)
        given = self._prediction.statistics.log_probabilities(patterns).run()
        classical = self._prediction.distinguishable.log_probabilities(patterns).run()
        rows = self._of_patterns(patterns, given, classical)
        rows /= 1 + self._prediction.pool_odds * rows[:, -1:]  # The pool mixes the two.
        return np.split(rows, np.cumsum([len(part) for part in chosen])[:-1])

    def _picker(self, x: float | None) -> Array:
        """The vector that turns a row into its value at `x`, or under the model for None."""
        if x is None:
            return np.append(np.zeros(self._degree + 1), 1)
        return np.append(chebyshev.chebvander(2 * _TOP * math.sqrt(x) - 1, self._degree), 0)

    def log_likelihood(self, x: float | None, weights: Array) -> float:
        """Up to a constant."""
        picker = self._picker(x)
        values = np.maximum(self._series @ picker, self._floor)
        norms = np.maximum(self._norms @ picker, VANISHED * np.abs(self._norms).max(axis=1))
        return float(weights[self._used] @ np.log(values / norms[self._sectors]))

    def noise(self, x: float | None, other: float | None, weights: Array) -> float:
        """The error that simulated totals leave in the difference of two log-likelihoods."""
        counts, variance = np.bincount(self._sectors, weights[self._used]), 0.0
        for pool, count in zip(self._pools, counts, strict=False):
            a, b = ((pool @ self._picker(at)).clip(1e-300) for at in (x, other))
            variance += count**2 * np.var(a / a.mean() - b / b.mean(), ddof=1) / len(pool)
        return math.sqrt(variance)

    def estimate(self, weights: Array) -> Estimate:
        """The likeliest x. It is `UNKNOWN` if the shots do not depend on x."""
        from scipy.optimize import brentq, minimize_scalar

        def height(x: float) -> float:
            return self.log_likelihood(x, weights)

        heights = np.array([height(x) for x in _GRID])
        if np.ptp(heights[:-1]) <= 1e-11 * weights.sum():
            return UNKNOWN
        place = int(heights.argmax())
        bounds = _GRID[max(place - 1, 0)], _GRID[min(place + 1, len(_GRID) - 1)]
        inner = minimize_scalar(lambda x: -height(x), bounds=bounds, options={"xatol": 1e-10}).x
        best = float(max(_GRID[place], inner, key=height))
        top = height(best)
        # At 0 and 1 the peak is no parabola, so take the error whose first three multiples hold
        # the likelihood intervals of one, two and three sigma.
        stderr = 0.0
        for sigmas in (1, 2, 3):
            level = top - sigmas**2 / 2
            inside = np.append(_GRID[heights >= level], best)
            for edge, beyond in (
                (inside.min(), _GRID[inside.min() > _GRID][-1:]),
                (inside.max(), _GRID[inside.max() < _GRID][:1]),
            ):
                if len(beyond):
                    edge = brentq(lambda x, level=level: height(x) - level, edge, beyond[0])
                stderr = max(stderr, abs(edge - best) / sigmas)
        # One error away, the shots' own noise in the log-likelihood is 1.
        away = best - stderr if best > 0.5 else best + stderr
        noise = self.noise(min(max(away, 0), 1), best, weights)
        return Estimate(best, float(stderr * math.hypot(1, noise)))
