"""Why a model was rejected: dark counts, unequal efficiencies, or the indistinguishability.

Each of the three blurs the counts, so a fit of x alone takes the blame for the others. Every set of
them is therefore fitted, and the best counts, once each has paid for its parameters. Where the
distribution cannot be listed, the first two are looked for in the modes' mean counts.
"""

import dataclasses
import itertools
import math
from typing import NamedTuple

import numpy as np

from ..._base.types import Array
from ..._counting.conditions import Conditions, readings_of
from ..._counting.statistics import Statistics
from ..._fock.basis import Basis
from ..._model.model import Model
from . import evidence
from .budget import seconds_of
from .likelihood import Estimate
from .prediction import Prediction
from .shots import Shots
from .simulation import simulated
from .witness import Witness

X, DARK, EFFICIENCY = "indistinguishability", "dark counts", "efficiencies"

# The fits take about this many distributions, and no table of more entries.
_N_DISTRIBUTIONS, _MOST_ENTRIES = 80, 1e7
_MOST_ROUNDS = 12
# A pattern that a model forbids counts as this much rarer than a usual one.
_FORBIDDEN = 1e-9
_LEAST_DARK, _MOST_DARK, _HIGHEST_X = 1e-9, 1.0, 1 - 1e-7
# An explanation that trails the best by less than this cannot be ruled out.
_CLOSE = math.log(30)


class Finding(NamedTuple):
    """The `causes` that the shots call for, with their values.

    Attributes
    ----------
    dark : float
        Added to every detector's dark counts.
    factors : array
        On each detector's efficiency.
    suffices : bool
        Whether the model fits with them.
    x_would_do : bool
        Whether another indistinguishability alone would fit about as well.
    """

    causes: tuple[str, ...]
    estimate: Estimate
    dark: float
    factors: Array
    suffices: bool = True
    x_would_do: bool = False

    def sentences(self) -> list[str]:
        """For the causes but x."""
        low, high = int(self.factors.argmin()), int(self.factors.argmax())
        ratio = self.factors[low] / self.factors[high]
        texts = {
            DARK: f"{self.dark:.2g} more dark counts per detector and shot fit better",
            EFFICIENCY: f"unequal efficiencies fit better (the ratio of mode {low} to mode {high} "
            f"is {ratio:.2f} times the model's)",
        }
        return [texts[cause] for cause in self.causes if cause != X]


def amended(model: Model, x: float | None, dark: float, factors: Array) -> Model:
    detectors = dataclasses.replace(model.detectors, dark=model.detectors.dark + dark)
    transfer = model.transfer.with_efficiency(factors) if np.ptp(factors) else model.transfer
    model = dataclasses.replace(model, detectors=detectors, transfer=transfer)
    return model if x is None else model.with_indistinguishability(x)


def _price(n_parameters: int) -> float:
    """The log-likelihood that so many needless parameters gain once in 1000 runs."""
    from scipy.special import chdtri

    return float(chdtri(max(n_parameters, 1), 1e-3)) / 2


class ListedFit:
    """Maximum likelihood on the whole distribution, by Fisher's scoring.

    The parameters are x, the dark counts, and the logarithm of a factor on each free mode's
    efficiency. Given the total, such a factor tilts a pattern by about its count in that mode.
    """

    def __init__(self, lab: Statistics, shots: Shots, herald: dict[int, int]) -> None:
        self._lab, self._free = lab, Conditions(herald).free_modes(lab.model.n_modes)
        self._data = Shots(shots.patterns[:, self._free], shots.weights)
        lowest, highest = int(self._data.totals.min()), int(self._data.totals.max())
        self._conditions = Conditions(herald, lowest, highest)
        widest = amended(lab.model, None, _LEAST_DARK, np.ones(1)).detectors
        caps = readings_of(widest, [[mode] for mode in self._free], highest, 0, highest).caps
        self._basis = Basis(caps, lowest, highest)

    def fits_in(self, seconds: float) -> bool:
        if self._basis.size * len(self._free) > _MOST_ENTRIES:
            return False
        dearest = np.append([0.5, _LEAST_DARK], np.linspace(0, 0.1, len(self._free)))
        lab = self._lab.of(self._model(dearest, (X, DARK, EFFICIENCY)))
        return _N_DISTRIBUTIONS * seconds_of(lambda: lab.distribution(self._conditions)) <= seconds

    def _factors(self, parameters: Array) -> Array:
        factors = np.ones(self._lab.model.n_modes)
        factors[self._free] = np.exp(parameters[2:])
        return factors

    def _model(self, parameters: Array, causes: tuple[str, ...]) -> Model:
        x, dark = parameters[0] if X in causes else None, parameters[1] * (DARK in causes)
        return amended(self._lab.model, x, dark, self._factors(parameters))

    def _chances(self, parameters: Array, causes: tuple[str, ...]) -> Array:
        """Of each pattern, given its total."""
        found = self._lab.of(self._model(parameters, causes)).distribution(self._conditions).run()
        chances, places = np.zeros(len(self._all.weights)), self._basis.places(found.patterns)
        chances[places[places >= 0]] = found.probabilities[places >= 0]
        sums = np.bincount(self._all.totals, chances)[self._all.totals]
        return chances / sums.clip(1e-300) + self._floor

    def _scores(self, parameters: Array, causes: tuple[str, ...], chances: Array) -> Array:
        """The slope of each pattern's log-probability in each parameter, with 0 for fixed ones."""
        scores, totals = np.zeros((len(chances), len(parameters))), self._all.totals
        for place, cause in enumerate((X, DARK)):
            if cause in causes:
                moved = parameters.copy()
                moved[place] += (
                    (-1e-4 if moved[0] > 0.5 else 1e-4) if cause == X else moved[1] / 100
                )
                change = self._chances(moved, causes) / chances - 1
                scores[:, place] = change / (moved[place] - parameters[place])
        for place, counts in enumerate(self._all.patterns.T if EFFICIENCY in causes else (), 2):
            scores[:, place] = counts - np.bincount(totals, chances * counts)[totals]
        return scores

    def _fit(self, causes: tuple[str, ...], x: float) -> tuple[float, Array, Array, float]:
        """The log-likelihood, the parameters, the chances, and the error of x."""
        seen, n_free = self._all.weights, len(self._free)
        sizes = self._all.per_total(0)[self._all.totals]
        low = np.array([0, _LEAST_DARK, *[-7] * n_free])
        high = np.array([_HIGHEST_X, _MOST_DARK, *[7] * n_free])
        parameters, stderr = np.array([min(x, 0.99), 1e-5, *[0] * n_free]), math.inf
        chances = self._chances(parameters, causes)
        height = float(seen @ np.log(chances))
        for _ in range(_MOST_ROUNDS if causes else 0):
            scores = self._scores(parameters, causes, chances)
            slope, information = seen @ scores, (scores.T * (sizes * chances)) @ scores
            inverse = _inverse(information)
            stderr = math.sqrt(inverse[0, 0]) or math.inf
            step = inverse @ slope
            is_held = ((parameters <= low) & (step < 0)) | ((parameters >= high) & (step > 0))
            step = _inverse(information * np.outer(~is_held, ~is_held)) @ slope
            before = height
            for share in (1, 0.4, 0.1, 0.02):
                tried = np.clip(parameters + share * step, low, high)
                if (own := float(seen @ np.log(new := self._chances(tried, causes)))) > height:
                    parameters, chances, height = tried, new, own
                    break
            if height - before < 0.05:
                break
        return height, parameters, chances, stderr

    def finding(self, estimate: Estimate, rejecting: float) -> Finding:
        patterns = self._basis.patterns()
        seen = np.bincount(
            self._basis.places(self._data.patterns), self._data.weights, len(patterns)
        )
        self._all = Shots(patterns, seen)
        self._floor = _FORBIDDEN / np.bincount(self._all.totals)[self._all.totals]
        prices = {DARK: _price(1), EFFICIENCY: _price(len(self._free) - 1)}
        prices |= {} if math.isnan(estimate.x) else {X: _price(1)}
        sets = [own for n in range(4) for own in itertools.combinations(prices, n)]
        fits = {own: self._fit(own, np.nan_to_num(estimate.x)) for own in sets}
        scores = {own: fits[own][0] - sum(map(prices.__getitem__, own)) for own in sets}
        best = max(scores, key=scores.__getitem__)
        if best == (X,):  # The sources get the blame only if the detectors cannot take it.
            rival = max((DARK,), (EFFICIENCY,), key=scores.__getitem__)
            best = rival if scores[rival] > max(scores[best] - _CLOSE, scores[()]) else best
        _, parameters, chances, _ = fits[best]
        if (with_x := tuple(own for own in prices if own in best or own == X)) != best or X in best:
            _, with_x_free, _, stderr = fits[with_x]
            estimate = Estimate(float(with_x_free[0]), min(stderr, 1.0))
        misfit = evidence.for_other_frequencies(self._all.part(seen > 0), np.log(chances[seen > 0]))
        x_would_do = X not in best and scores.get((X,), -math.inf) > scores[best] - _CLOSE
        factors = self._factors(parameters)
        return Finding(best, estimate, parameters[1], factors, misfit <= rejecting, x_would_do)


def _inverse(information: Array) -> Array:
    """Without the directions that the shots cannot show."""
    sizes = np.sqrt(np.outer(*[information.diagonal().clip(1e-100)] * 2))
    return np.linalg.pinv(information / sizes, 1e-9, hermitian=True) / sizes


def from_the_means(
    lab: Statistics, shots: Shots, prediction: Prediction, witness: Witness, x: float
) -> Finding | None:
    """Dark counts or efficiencies, if the modes' mean counts differ from the prediction.

    What another `x` would change in them is left out.
    """
    data, sizes, reference = _means(shots, shots), shots.per_total(0), prediction.reference
    matched = _matched(reference, sizes)
    excess = matched.patterns - _per_total(matched)[matched.totals]
    covariance = (excess.T * matched.weights) @ excess
    gap, inverse = data - _means(reference, shots), _inverse(covariance)
    noise = 1 / shots.size + (0 if prediction.exact else matched.weights @ matched.weights)
    if not math.isnan(x):
        by_node = [_means(own, shots) for own in witness.at_nodes]
        with_x = data - witness.shares_of_nodes(x)[0] @ by_node
        noise_with_x = 1 / shots.size + 1 / max(min(own.size for own in witness.at_nodes), 1)
        if with_x @ inverse @ with_x / noise_with_x < gap @ inverse @ gap / noise:
            gap, noise = with_x, noise_with_x
    n_modes = np.count_nonzero(covariance.diagonal() > 1e-12)
    gains = {(): 0.0, (EFFICIENCY,): gap @ inverse @ gap / (2 * noise) - _price(n_modes - 1)}
    # A dark count that is seen takes the place of a photon, since the total is given.
    room = (matched.patterns < lab.model.detectors.highest).T @ matched.weights
    room *= covariance.diagonal() > 1e-12
    slope = room - room.sum() * data / max(data.sum(), 1e-300)
    dark = max(float(slope @ inverse @ gap / (slope @ inverse @ slope + 1e-300)), 0.0)
    gains[DARK,] = dark * (slope @ inverse @ gap) / (2 * noise) - _price(1)
    # A quarter of the price is added, since the covariance is itself simulated.
    best = max(gains, key=gains.__getitem__)
    if not best or gains[best] < _price(1 if best == (DARK,) else n_modes - 1) / 4:
        return None
    logs, wanted = np.zeros(len(gap)), matched.weights @ matched.patterns + gap
    for _ in range(_MOST_ROUNDS * (best == (EFFICIENCY,))):
        tilts = matched.weights * np.exp((matched.patterns @ logs).clip(-300, 300))
        tilted = _matched(Shots(matched.patterns, tilts), sizes)
        logs += (inverse @ (wanted - tilted.weights @ tilted.patterns)).clip(-0.5, 0.5)
    return Finding(best, Estimate(math.nan, math.inf), dark * (best == (DARK,)), np.exp(logs))


def with_x_again(
    found: Finding,
    lab: Statistics,
    shots: Shots,
    herald: dict[int, int],
    seconds: float,
    rejecting: float,
) -> Finding:
    """What was found in the means, with the indistinguishability of the model that it amends."""
    better = lab.of(amended(lab.model, None, found.dark, found.factors))
    witness = Witness(better, shots, herald, 0.7 * seconds)
    estimate, left = witness.estimate()
    against = witness.misfit(simulated(better, shots, herald, 0.3 * seconds, stream=0).shots)
    is_x_wrong = not math.isnan(estimate.x) and against - left > rejecting
    suffices = (left if is_x_wrong else against) <= rejecting
    causes = found.causes + (X,) * is_x_wrong
    return found._replace(causes=causes, estimate=estimate, suffices=suffices)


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
