"""Dark counts and unequal efficiencies, from the mean count of each mode at the data's totals."""

import math

import numpy as np

from ..._base.types import Array
from ..._model.detectors import Detectors
from ..shots import Shots
from .causes import DARK, EFFICIENCY, Finding, X, amended, inverse_of, price
from .evidence import REJECTING
from .prediction import Prediction
from .simulation import is_affordable, simulated
from .witness import Witness

_NEWTON_STEPS = 12
# The values are corrected so often, each time against a simulation of the amended model.
_CORRECTIONS = 2
# The covariance is itself simulated, so the parameters' price is raised by this factor.
_CAUTION = 1.25
# By noise, a value may seem to have closed none of the gap. The next is at most three times it.
_LEAST_CLOSED = 1 / 3


class _Means:
    """The mean counts of the data, against those of a `reference` with the same totals."""

    def __init__(self, data: Shots, reference: Shots, detectors: Detectors) -> None:
        self._sizes, self.means = data.per_total(), _means(data, data)
        self._matched = matched = _matched(reference, self._sizes)
        self.gap = self.means - matched.weights @ matched.patterns
        #: The variance of the reference's means, in units of one shot's.
        self.noise = float(matched.weights @ matched.weights)
        excess = matched.patterns - _per_total(matched)[matched.totals]
        covariance = (excess.T * matched.weights) @ excess
        self._inverse, varies = inverse_of(covariance), covariance.diagonal() > 1e-12
        self.n_modes = int(np.count_nonzero(varies))
        # A dark count that is seen takes the place of a photon, since the total is given.
        room = (matched.patterns < detectors.highest).T @ matched.weights * varies
        self.fewest_dark = -float(detectors.dark.max())
        self._slope = room - room.sum() * self.means / max(self.means.sum(), 1e-300)

    def squared(self, gap: Array) -> float:
        return float(gap @ self._inverse @ gap)

    def dark(self, gap: Array) -> float:
        """About the dark counts that close the `gap`."""
        return float(self._slope @ self._inverse @ gap) / (self.squared(self._slope) + 1e-300)

    def gain_of_dark(self, gap: Array) -> float:
        best = self.dark(gap)
        allowed = max(best, self.fewest_dark)
        return allowed * (2 * best - allowed) * self.squared(self._slope)

    def factors(self) -> Array:
        """Those on the efficiencies that close the gap, if each tilts a shot by its counts."""
        matched, logs = self._matched, np.zeros(len(self.gap))
        for _ in range(_NEWTON_STEPS):
            tilts = matched.weights * np.exp((matched.patterns @ logs).clip(-300, 300))
            tilted = _matched(Shots(matched.patterns, tilts), self._sizes)
            logs += (self._inverse @ (self.means - tilted.weights @ matched.patterns)).clip(
                -0.5, 0.5
            )
        return np.exp(logs)


def finding(
    shots: Shots, prediction: Prediction, witness: Witness, x: float, seconds: float
) -> Finding | None:
    """What the means show beyond the effect of the best `x`, and the x of the amended model."""
    statistics, selection = prediction.statistics, prediction.selection
    detectors = statistics.model.detectors
    first = _Means(shots, prediction.reference, detectors)
    gap, noise = first.gap, 1 / shots.size + (0 if prediction.exact else first.noise)
    if not math.isnan(x) and all(node.size for node in witness.at_nodes):
        by_node = [_means(node, shots) for node in witness.at_nodes]
        with_x = first.means - witness.shares_of_nodes(x)[0] @ by_node
        noise_with_x = 1 / shots.size + 1 / min(node.size for node in witness.at_nodes)
        if first.squared(with_x) / noise_with_x < first.squared(gap) / noise:
            gap, noise = with_x, noise_with_x
    gains = {
        DARK: first.gain_of_dark(gap) / (2 * noise) - _CAUTION * price(1),
        EFFICIENCY: first.squared(gap) / (2 * noise) - _CAUTION * price(first.n_modes - 1),
    }
    if gains[cause := max(gains, key=gains.__getitem__)] <= 0:
        return None

    of_x = first.gap - gap  # The part that the best x explains, which the amended model keeps.
    dark, factors, last = 0.0, np.ones(len(gap)), first
    for turn in range(_CORRECTIONS + 1):
        if cause == EFFICIENCY:
            factors = factors * last.factors()
        elif turn == 0:
            dark = max(first.dark(gap), first.fewest_dark)
        else:
            # The secant through no dark counts and the last value.
            closed = 1 - first.dark(last.gap - of_x) / first.dark(gap)
            dark = max(dark / max(closed, _LEAST_CLOSED), first.fewest_dark)
        better = statistics.of(amended(statistics.model, dark, factors))
        if not is_affordable(better, shots, selection, seconds / 6):
            return None
        reference = simulated(better, shots, selection, seconds / 6, stream=turn).shots
        if not reference.size:
            return None
        last = _Means(shots, reference, detectors)
    witness = Witness(better, shots, selection, seconds / 2)
    (estimate, left), against = witness.estimate(), witness.misfit(reference)
    is_x_wrong = not math.isnan(estimate.x) and bool(against - left > REJECTING)
    misfit = last.squared(last.gap - of_x) / (2 * (noise + 2 * last.noise))
    suffices = (left if is_x_wrong else against) <= REJECTING and misfit <= 2 * price(last.n_modes)
    return Finding((cause, X) if is_x_wrong else (cause,), estimate, dark, factors, suffices)


def _matched(shots: Shots, sizes: Array) -> Shots:
    """With weights that add up to 1, and that give the totals the proportions of `sizes`."""
    present = shots.per_total(len(sizes))
    wanted = np.append(sizes, np.zeros(len(present) - len(sizes)))
    weights = shots.weights * (wanted / present.clip(1e-300))[shots.totals]
    return Shots(shots.patterns, weights / max(weights.sum(), 1e-300))


def _per_total(shots: Shots) -> Array:
    """The mean counts of each total."""
    sums = [np.bincount(shots.totals, shots.weights * counts) for counts in shots.patterns.T]
    return np.transpose(sums) / shots.per_total().clip(1e-300)[:, None]


def _means(shots: Shots, like: Shots) -> Array:
    matched = _matched(shots, like.per_total())
    return np.asarray(matched.weights @ matched.patterns)
