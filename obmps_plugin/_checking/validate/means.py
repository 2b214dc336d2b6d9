"""Dark counts and unequal efficiencies, from the mean count of each mode at the data's totals."""

import math

import numpy as np

from ..._base.types import Array
from ..._model.detectors import Detectors
from .causes import DARK, EFFICIENCY, Finding, X, amended, inverse_of, price
from .prediction import Prediction
from .shots import Shots
from .simulation import is_affordable, simulated
from .witness import Witness

_NEWTON_STEPS = 12
# The values are corrected so often, each time against a simulation of the amended model.
_CORRECTIONS = 2
# The covariance is itself simulated, so the parameters' price is raised by this factor.
_CAUTION = 1.25


class _Comparison:
    """The mean counts of the data, against those of a `reference` with the same totals."""

    def __init__(self, data: Shots, reference: Shots, detectors: Detectors) -> None:
        highest, fewest_dark = detectors.highest, -float(detectors.dark.max())
        self._sizes, self.means = data.per_total(0), _means(data, data)
        self._matched = own = _matched(reference, self._sizes)
        self.gap = self.means - own.weights @ own.patterns
        #: The variance of the reference's means, in units of one shot's.
        self.noise = float(own.weights @ own.weights)
        excess = own.patterns - _per_total(own)[own.totals]
        covariance = (excess.T * own.weights) @ excess
        self._inverse, varies = inverse_of(covariance), covariance.diagonal() > 1e-12
        self.n_modes = int(np.count_nonzero(varies))
        # A dark count that is seen takes the place of a photon, since the total is given.
        room = (own.patterns < highest).T @ own.weights * varies
        self._fewest_dark = fewest_dark
        self._slope = room - room.sum() * self.means / max(self.means.sum(), 1e-300)

    def squared(self, gap: Array) -> float:
        return float(gap @ self._inverse @ gap)

    def dark(self, gap: Array) -> float:
        """About the dark counts that close the `gap`."""
        return float(self._slope @ self._inverse @ gap) / (self.squared(self._slope) + 1e-300)

    def gain_of_dark(self, gap: Array) -> float:
        best = self.dark(gap)
        allowed = max(best, self._fewest_dark)
        return allowed * (2 * best - allowed) * self.squared(self._slope)

    def factors(self) -> Array:
        """Those on the efficiencies that close the gap, if each tilts a shot by its counts."""
        own, logs = self._matched, np.zeros(len(self.gap))
        for _ in range(_NEWTON_STEPS):
            tilts = own.weights * np.exp((own.patterns @ logs).clip(-300, 300))
            tilted = _matched(Shots(own.patterns, tilts), self._sizes)
            logs += (self._inverse @ (self.means - tilted.weights @ own.patterns)).clip(-0.5, 0.5)
        return np.exp(logs)


def finding(
    shots: Shots,
    prediction: Prediction,
    witness: Witness,
    x: float,
    seconds: float,
    rejecting: float,
) -> Finding | None:
    """What the means show beyond the effect of the best `x`, and the x of the amended model."""
    lab, selection = prediction.lab, prediction.selection
    detectors = lab.model.detectors
    first = _Comparison(shots, prediction.reference, detectors)
    gap, noise = first.gap, 1 / shots.size + first.noise * (not prediction.exact)
    if not math.isnan(x) and all(own.size for own in witness.at_nodes):
        by_node = [_means(own, shots) for own in witness.at_nodes]
        with_x = first.means - witness.shares_of_nodes(x)[0] @ by_node
        noise_with_x = 1 / shots.size + 1 / max(min(own.size for own in witness.at_nodes), 1)
        if first.squared(with_x) / noise_with_x < first.squared(gap) / noise:
            gap, noise = with_x, noise_with_x
    gains = {
        DARK: first.gain_of_dark(gap) / (2 * noise) - _CAUTION * price(1),
        EFFICIENCY: first.squared(gap) / (2 * noise) - _CAUTION * price(first.n_modes - 1),
    }
    if gains[cause := max(gains, key=gains.__getitem__)] <= 0:
        return None

    dark, factors, last = 0.0, np.ones(len(gap)), first
    for turn in range(_CORRECTIONS + 1):
        if cause == EFFICIENCY:
            factors = factors * last.factors()
        else:  # The secant through no dark counts and the last value.
            wanted, left = first.dark(gap), first.dark(last.gap + gap - first.gap)
            dark = dark / max(1 - left / wanted, 1 / 3) if turn else wanted
            dark = max(dark, -float(detectors.dark.max()))
        better = lab.of(amended(lab.model, None, dark, factors))
        if not is_affordable(better, shots, selection, seconds / 6):
            return None
        reference = simulated(better, shots, selection, seconds / 6, stream=turn).shots
        if not reference.size:
            return None
        last = _Comparison(shots, reference, detectors)
    witness = Witness(better, shots, selection, seconds / 2)
    (estimate, left), against = witness.estimate(), witness.misfit(reference)
    is_x_wrong = not math.isnan(estimate.x) and bool(against - left > rejecting)
    misfit = last.squared(last.gap + gap - first.gap) / (2 * (noise + 2 * last.noise))
    suffices = (left if is_x_wrong else against) <= rejecting and misfit <= 2 * price(last.n_modes)
    return Finding((cause, X) if is_x_wrong else (cause,), estimate, dark, factors, suffices)


def _matched(shots: Shots, sizes: Array) -> Shots:
    """With weights that add up to 1, and that give the totals the proportions of `sizes`."""
    own = shots.per_total(len(sizes))
    wanted = np.append(sizes, np.zeros(len(own) - len(sizes)))
    weights = shots.weights * (wanted / own.clip(1e-300))[shots.totals]
    return Shots(shots.patterns, weights / max(weights.sum(), 1e-300))


def _per_total(shots: Shots) -> Array:
    """The mean counts of each total."""
    sums = [np.bincount(shots.totals, shots.weights * counts) for counts in shots.patterns.T]
    return np.transpose(sums) / shots.per_total(0).clip(1e-300)[:, None]


def _means(shots: Shots, like: Shots) -> Array:
    matched = _matched(shots, like.per_total(0))
    return np.asarray(matched.weights @ matched.patterns)
