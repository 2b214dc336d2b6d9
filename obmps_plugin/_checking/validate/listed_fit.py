"""The causes of a rejection, where the whole distribution can be listed."""

import itertools
import math

import numpy as np

from ..._base.types import Array
from ..._counting.conditions import Conditions, readings_of
from ..._counting.statistics import Statistics
from ..._fock.basis import Basis
from ..._model.model import Model
from . import evidence
from .budget import seconds_of
from .causes import DARK, EFFICIENCY, Finding, X, amended, inverse_of, price
from .likelihood import Estimate
from .shots import Shots

# The fits take about this many distributions, and no table of more entries.
_N_DISTRIBUTIONS, _MOST_ENTRIES = 130, 1e7
_MOST_ROUNDS = 12
# A pattern that a model forbids counts as this much rarer than a usual one.
_FORBIDDEN = 1e-9
_LEAST_DARK, _HIGHEST_X = 1e-9, 1 - 1e-7
# With a larger share of all counts, dark ones would explain anything.
_MOST_DARK_SHARE = 0.2
# An explanation that trails the best by less than this cannot be ruled out.
_CLOSE = math.log(30)


class ListedFit:
    """Maximum likelihood on the whole distribution, by Fisher's scoring.

    The parameters are x, the dark counts, and the logarithm of a factor on each free mode's
    efficiency. Given the total, such a factor tilts a pattern by about its count in that mode.
    """

    def __init__(self, lab: Statistics, shots: Shots, selection: Conditions) -> None:
        self._lab, self._free = lab, selection.free_modes(lab.model.n_modes)
        self._data = Shots(shots.patterns[:, self._free], shots.weights)
        lowest, highest = int(self._data.totals.min()), int(self._data.totals.max())
        self._conditions = Conditions(selection.herald, lowest, highest, selection.postselect)
        #: The one mode whose dark counts are fitted, or None for all alike.
        self._noisy: int | None = None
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
        if self._noisy is not None:
            dark = dark * (np.arange(self._lab.model.n_modes) == self._noisy)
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
        given = float(self._lab.model.detectors.dark.max())
        for place, cause in enumerate((X, DARK)):
            if cause in causes:
                moved = parameters.copy()
                moved[place] += (
                    (-1e-4 if moved[0] > 0.5 else 1e-4) if cause == X else (moved[1] + given) / 100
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
        most_dark = _MOST_DARK_SHARE * (seen @ self._all.totals / seen.sum() + 0.1)
        most_dark /= n_free if self._noisy is None else 1
        low = np.array([0, _LEAST_DARK - self._lab.model.detectors.dark.max(), *[-7] * n_free])
        high = np.array([_HIGHEST_X, most_dark, *[7] * n_free])
        parameters, stderr = np.array([min(x, 0.99), 1e-5, *[0] * n_free]), math.inf
        chances = self._chances(parameters, causes)
        height = float(seen @ np.log(chances))
        for _ in range(_MOST_ROUNDS if causes else 0):
            scores = self._scores(parameters, causes, chances)
            slope, information = seen @ scores, (scores.T * (sizes * chances)) @ scores
            inverse = inverse_of(information)
            stderr = math.sqrt(inverse[0, 0]) or math.inf
            step = inverse @ slope
            is_held = ((parameters <= low) & (step < 0)) | ((parameters >= high) & (step > 0))
            step = inverse_of(information * np.outer(~is_held, ~is_held)) @ slope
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
        prices = {DARK: price(1), EFFICIENCY: price(len(self._free) - 1)}
        prices |= {} if math.isnan(estimate.x) else {X: price(1)}
        sets = [own for n in range(4) for own in itertools.combinations(prices, n)]
        fits = {own: self._fit(own, np.nan_to_num(estimate.x)) for own in sets}
        scores = {own: fits[own][0] - sum(map(prices.__getitem__, own)) for own in sets}
        # One noisy detector looks like the most efficient one. Its choice has a price too.
        self._noisy = self._free[int(fits[EFFICIENCY,][1][2:].argmax())]
        of_one = {own: self._fit(own, np.nan_to_num(estimate.x)) for own in sets if DARK in own}
        choice = math.log(len(self._free))
        rivals = {own: of_one[own][0] - fits[own][0] + scores[own] - choice for own in of_one}
        if max(rivals.values()) > max(scores[own] for own in rivals):
            fits, scores = fits | of_one, scores | rivals
        else:
            self._noisy = None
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
        return Finding(
            best, estimate, parameters[1], factors, misfit <= rejecting, x_would_do, self._noisy
        )
