"""The indistinguishability from two-mode correlators, where likelihoods are too dear.

Two photons that overlap add a known term to the covariance of each pair of modes. Weighted by that
term, the covariances add up to one number, the *witness*, which grows almost linearly with x. Every
shot contributes to it. Simulations at three values of x calibrate it, at the data's own totals.
Displaced light also shifts the means, which add to the witness likewise.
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
from ..._model.detectors import Detectors
from ..._model.model import Model
from ..shots import Shots
from .budget import seconds_of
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


def _exchange(model: Model) -> Array:
    """What the interference of photons adds to the covariance of two different modes."""
    photons = model.sources.most * 1.0
    for ket in model.sources.kets or ():
        photons[list(ket.modes)] = ket.chances @ ket.counts
    columns = matrices.dense(model.transfer.columns) * np.sqrt(photons)
    powers = np.abs(columns) ** 2
    return np.asarray(np.abs(columns @ columns.conj().T) ** 2 - powers @ powers.T)


def _moments_at_nodes(statistics: Statistics, seconds: float) -> tuple[Array, Array]:
    """⟨n_a⟩ and ⟨n_a n_b⟩. Counts stand in for readings that would take longer."""
    if seconds_of(lambda: statistics.with_indistinguishability(_NODES[1]).moments(2)) > seconds:
        model = statistics.model
        statistics = statistics.of(model.with_detectors(Detectors.of(model.n_modes)))
    nodes = [statistics.with_indistinguishability(x) for x in _NODES]
    means, products = (np.array([node.moments(k).run() for node in nodes]) for k in (1, 2))
    return means, products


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
        means = data.weights @ data.patterns / data.size
        self._shares = means / max(means.sum(), 1e-300)
        scales = 1 / (means + 10 / data.size)  # Or a mode with few counts would outweigh the rest.
        pairs = np.outer(scales, scales) * (1 - np.eye(len(scales)))
        # A mean at each of the `_NODES` is a mixture of those that are `_simulated`.
        self._simulated, self._mixing, self._power = _NODES, np.eye(len(_NODES)), 1.0
        if statistics.model.is_gaussian:
            self._weigh_gaussian_light(scales, pairs)
        else:
            self._slopes, self._weights = 0 * scales, pairs * _exchange(statistics.model)
        self.observed, self._scatter = self._fitted(data)

    def _weigh_gaussian_light(self, scales: Array, pairs: Array) -> None:
        """Partly distinguishable shots are dear, so exact moments place the middle node."""
        means, products = _moments_at_nodes(self._statistics, self._seconds / 10)
        covariances = products - means[:, :, None] * means[:, None]
        self._slopes = 2 * scales * (means[-1] - means[0])
        self._weights = pairs * (covariances[-1] - covariances[0])
        centring = np.eye(len(scales)) - self._shares
        form = centring @ self._weights @ centring.T
        low, middle, high = (products * form).sum(axis=(1, 2)) + means @ centring @ self._slopes
        share = (middle - low) / (high - low) if high != low else 0
        self._simulated, self._mixing = _NODES[::2], np.array([[1, 0], [1 - share, share], [0, 1]])
        if any(source.layers[0].mean.any() for source in self._statistics.model.sources.gaussians):
            self._power = 0.5  # Fringes grow with √x.

    def _fitted(self, shots: Shots) -> tuple[Mean, float]:
        """The mean at the data's totals, by a parabola in the total, and one shot's variance."""
        if not len(shots.weights):
            return Mean(math.nan, math.inf), math.inf
        values = np.zeros(len(shots.weights))
        for start, stop in spans(len(values), 2**13):
            excess = shots.patterns[start:stop] - shots.totals[start:stop, None] * self._shares
            values[start:stop] = np.vecdot(excess @ self._weights + self._slopes, excess)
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
        nodes = [self._statistics.with_indistinguishability(x) for x in self._simulated]
        seconds = self._seconds / len(_NODES)
        if not all(is_affordable(node, self._data, self._selection, seconds) for node in nodes):
            return [self._data.part(self._data.weights < 0)] * len(nodes)
        return [
            simulated(node, self._data, self._selection, seconds, stream=stream).shots
            for stream, node in enumerate(nodes, _FIRST_STREAM)
        ]

    def shares_of_nodes(self, x: float | Array) -> Array:
        """What each node counts in a mean at `x`."""
        at, nodes = np.atleast_1d(x) ** self._power, _NODES**self._power
        return np.vander(at, len(nodes)) @ np.linalg.inv(np.vander(nodes)) @ self._mixing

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
