"""The indistinguishability from two-mode correlators, where likelihoods are too dear.

Two photons that overlap add a known term to the covariance of each pair of modes. Weighted by that
term, the covariances add up to one number, the *witness*, which grows almost linearly with x. Every
shot contributes to it. Simulations at three values of x calibrate it, at the data's own totals.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from ..._base import matrices
from ..._base.chunks import spans
from ..._base.types import Array
from ..._counting.conditions import Conditions
from ..._counting.statistics import Statistics
from ..shots import Shots
from .likelihood import UNKNOWN, Estimate
from .simulation import is_affordable, simulated

_NODES = np.array([0, 0.65, 1])
_GRID = np.linspace(0, 1, 2001)
# With fewer shots, the witness is not normally distributed.
_FEWEST_SHOTS = 30
# Its tails are heavier than normal ones, so only this share of z²/2 counts as evidence.
_CAUTION = 0.75
# The random streams of other simulations have lower numbers.
_FIRST_STREAM = 10**9


class Mean(NamedTuple):
    value: float
    variance: float


class Witness:
    """That of the `data`, in the circuit of `statistics`, calibrated within so many `seconds`."""

    def __init__(
        self, statistics: Statistics, data: Shots, selection: Conditions, seconds: float
    ) -> None:
        self._statistics, self._data, self._selection, self._seconds = (
            statistics,
            data,
            selection,
            seconds,
        )
        model = statistics.model
        photons = model.sources.most * 1.0
        for ket in model.sources.kets or ():
            photons[list(ket.modes)] = ket.chances @ ket.counts
        columns = matrices.dense(model.transfer.columns) * np.sqrt(photons)
        powers, means = np.abs(columns) ** 2, data.weights @ data.patterns / data.size
        exchange = np.abs(columns @ columns.conj().T) ** 2 - powers @ powers.T
        padded = means + 10 / data.size  # Or a mode with a few counts would outweigh the rest.
        self._weights = exchange / np.outer(padded, padded)
        np.fill_diagonal(self._weights, 0)
        self._shares = means / max(means.sum(), 1e-300)
        self.observed, self._scatter = self._fitted(data)

    def _fitted(self, shots: Shots) -> tuple[Mean, float]:
        """The mean at the data's totals, by a parabola in the total, and one shot's variance."""
        if not len(shots.weights):
            return Mean(math.nan, math.inf), math.inf
        values = np.zeros(len(shots.weights))
        for start, stop in spans(len(values), 2**13):
            excess = shots.patterns[start:stop] - shots.totals[start:stop, None] * self._shares
            values[start:stop] = np.vecdot(excess @ self._weights, excess)
        data, n_terms = self._data, min(3, len(np.unique(shots.totals)))
        powers = np.vander(shots.totals - data.totals.mean(), n_terms)
        inverse = np.linalg.pinv((powers.T * shots.weights) @ powers)
        parabola = inverse @ (powers.T @ (shots.weights * values))
        scatter = shots.weights @ (values - powers @ parabola) ** 2 / max(shots.size - n_terms, 1)
        wanted = data.weights @ np.vander(data.totals - data.totals.mean(), n_terms) / data.size
        return Mean(float(wanted @ parabola), float(scatter * wanted @ inverse @ wanted)), scatter

    def misfit(self, shots: Shots, is_exact: bool = False) -> float:
        """The evidence against the model that these `shots` stand for."""
        if self._data.size < _FEWEST_SHOTS or not len(shots.weights):
            return 0.0
        if is_exact:  # As from so many shots that they have no error.
            shots = Shots(shots.patterns, shots.weights * (1e15 / shots.size))
        mean, scatter = self._fitted(shots)
        variance = mean.variance + max(scatter, self._scatter) / self._data.size
        return _CAUTION * (self.observed.value - mean.value) ** 2 / (2 * variance + 1e-300)

    @functools.cached_property
    def at_nodes(self) -> list[Shots]:
        """Simulated shots, from distinguishable photons to identical ones. Empty, if too dear."""
        nodes = [self._statistics.with_indistinguishability(x) for x in _NODES]
        seconds = self._seconds / len(_NODES)
        if not all(is_affordable(node, self._data, self._selection, seconds) for node in nodes):
            return [self._data.part(self._data.weights < 0)] * len(_NODES)
        return [
            simulated(node, self._data, self._selection, seconds, stream=stream).shots
            for stream, node in enumerate(nodes, _FIRST_STREAM)
        ]

    def shares_of_nodes(self, x: float | Array) -> Array:
        """What each node counts in a mean at `x`."""
        return np.vander(np.atleast_1d(x), len(_NODES)) @ np.linalg.inv(np.vander(_NODES))

    def estimate(self) -> tuple[Estimate, float]:
        """The x that fits best, and the evidence that is left against it."""
        values, variances = np.transpose([self._fitted(shots)[0] for shots in self.at_nodes])
        noise = math.sqrt(variances[0] + variances[-1])
        if self._data.size < _FEWEST_SHOTS or not abs(values[-1] - values[0]) > 5 * noise:
            return UNKNOWN, 0.0
        shares = self.shares_of_nodes(_GRID)
        curve, variance = shares @ values, shares**2 @ variances + self.observed.variance
        best = int(np.abs(curve - self.observed.value).argmin())
        slope = max(abs(np.gradient(curve, _GRID)[best]), abs(values[-1] - values[0]) / 4)
        stderr = min(math.sqrt(variance[best]) / slope, 1.0)
        left = _CAUTION * (curve[best] - self.observed.value) ** 2 / (2 * variance[best])
        return Estimate(float(_GRID[best]), stderr), float(left)
