"""The causes of a rejection, where the whole distribution can be listed."""

import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np

from ..._base import limits
from ..._base.types import Array
from ..._counting.conditions import Conditions, readings_of
from ..._counting.statistics import Statistics
from ..._fock.basis import Basis
from ..._model.model import Model
from ..second_photons import G2_STEP, MOST_G2, Leeway
from . import evidence
from .budget import seconds_of
from .causes import (
    DARK,
    EFFICIENCY,
    G2,
    RESOLUTION,
    Finding,
    X,
    amended,
    inverse_of,
    may_lack_g2,
    price,
    with_g2,
)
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
# The fits with second photons take about this many distributions, and a `leeway` this many.
_N_WITH_G2, _N_FOR_LEEWAY = 60, 3
# Shots that hold all photons do not show the loss, so users leave it out. A g2 needs some.
_PASSING = 0.3
# The place of each cause's parameter. Those of the efficiencies come last.
_PLACES = {X: 0, DARK: 1, G2: 2, RESOLUTION: 3}
_FACTORS = slice(len(_PLACES), None)


class ListedFit:
    """Maximum likelihood on the whole distribution, by Fisher's scoring.

    The parameters are x, the dark counts, g2, the logarithm of the chance to resolve a pair of
    photons, and that of a factor on each free mode's efficiency. Given the total, such a factor
    tilts a pattern by about its count in that mode.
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
        self._is_lossless = not lab.model.transfer.can_lose.any()
        self._passing = _PASSING if self._is_lossless else 1.0

    def fits_in(self, seconds: float) -> bool:
        return self._seconds((X, DARK, EFFICIENCY)) * _N_DISTRIBUTIONS <= seconds

    def _seconds(self, causes: tuple[str, ...]) -> float:
        """Of one distribution."""
        entries = self._basis.size * (len(self._free) + len(_PLACES))
        if self._basis.size * len(self._free) > _MOST_ENTRIES or not limits.fits(
            memory=40 * entries
        ):
            return math.inf
        dearest = np.append([0.5, _LEAST_DARK, G2_STEP, 0], np.linspace(0, 0.1, len(self._free)))
        lab = self._lab.of(self._model(dearest, causes))
        return seconds_of(lambda: lab.distribution(self._conditions))

    @functools.cached_property
    def _all(self) -> Shots:
        """Every pattern of the data's totals, and how often it was seen."""
        patterns, places = self._basis.patterns(), self._basis.places(self._data.patterns)
        return Shots(patterns, np.bincount(places, self._data.weights, len(patterns)))

    @functools.cached_property
    def _floor(self) -> Array:
        return np.asarray(_FORBIDDEN / np.bincount(self._all.totals)[self._all.totals])

    @functools.cached_property
    def _pairs(self) -> Array:
        """The pairs of photons that share a mode, in each pattern."""
        counts = self._all.patterns.astype(float)
        return np.asarray((counts * (counts - 1)).sum(axis=1) / 2)

    def _factors(self, parameters: Array) -> Array:
        factors = np.ones(self._lab.model.n_modes)
        factors[self._free] = np.exp(parameters[_FACTORS])
        return factors

    def _model(self, parameters: Array, causes: tuple[str, ...]) -> Model:
        x, dark = parameters[0] if X in causes else None, parameters[1] * (DARK in causes)
        if self._noisy is not None:
            dark = dark * (np.arange(self._lab.model.n_modes) == self._noisy)
        model = amended(self._lab.model, x, dark, self._factors(parameters))
        return with_g2(model, parameters[_PLACES[G2]], self._passing) if G2 in causes else model

    def _chances(self, parameters: Array, causes: tuple[str, ...]) -> Array:
        """Of each pattern, given its total."""
        found = self._lab.of(self._model(parameters, causes)).distribution(self._conditions).run()
        chances, places = np.zeros(len(self._all.weights)), self._basis.places(found.patterns)
        chances[places[places >= 0]] = found.probabilities[places >= 0]
        if RESOLUTION in causes:
            chances *= np.exp(parameters[_PLACES[RESOLUTION]] * self._pairs)
        sums = np.bincount(self._all.totals, chances)[self._all.totals]
        return chances / sums.clip(1e-300) + self._floor

    def _scores(self, parameters: Array, causes: tuple[str, ...], chances: Array) -> Array:
        """The slope of each pattern's log-probability in each parameter, with 0 for fixed ones."""
        scores, totals = np.zeros((len(chances), len(parameters))), self._all.totals
        given = float(self._lab.model.detectors.dark.max())
        steps = {
            X: -1e-4 if parameters[0] > 0.5 else 1e-4,
            DARK: (parameters[1] + given) / 100,
            G2: G2_STEP if parameters[_PLACES[G2]] < MOST_G2 / 2 else -G2_STEP,
        }
        for cause in steps.keys() & causes:
            moved = parameters.copy()
            moved[_PLACES[cause]] += steps[cause]
            scores[:, _PLACES[cause]] = (self._chances(moved, causes) / chances - 1) / steps[cause]
        tilts = {_PLACES[RESOLUTION]: self._pairs} if RESOLUTION in causes else {}
        tilts |= dict(enumerate(self._all.patterns.T if EFFICIENCY in causes else (), len(_PLACES)))
        for place, counts in tilts.items():
            scores[:, place] = counts - np.bincount(totals, chances * counts)[totals]
        return scores

    def _fit(self, causes: tuple[str, ...], x: float) -> tuple[float, Array, Array, float]:
        """The log-likelihood, the parameters, the chances, and the error of x."""
        seen, n_free = self._all.weights, len(self._free)
        sizes = self._all.per_total(0)[self._all.totals]
        most_dark = _MOST_DARK_SHARE * (seen @ self._all.totals / seen.sum() + 0.1)
        most_dark /= n_free if self._noisy is None else 1
        least_dark = _LEAST_DARK - self._lab.model.detectors.dark.max()
        low = np.array([0, least_dark, 1e-9, -20, *[-7] * n_free])
        high = np.array([_HIGHEST_X, most_dark, MOST_G2, 0, *[7] * n_free])
        parameters, stderr = np.array([min(x, 0.99), 1e-5, G2_STEP, 0, *[0] * n_free]), math.inf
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

    def leeway(self, x: float, found: Finding | None, seconds: float) -> Leeway | None:
        """What a g2 could add to `x`, beside the causes that were `found`, if there is time."""
        causes = (*{X, *(found.causes if found else ())},)
        if self._is_lossless or self._seconds((*causes, G2)) * _N_FOR_LEEWAY > seconds:
            return None
        parameters = np.append([min(x, _HIGHEST_X), 0, 0, 0], np.zeros(len(self._free)))
        if found:
            parameters[1], parameters[_PLACES[RESOLUTION]] = found.dark, math.log(found.resolved)
            parameters[_FACTORS] = np.log(found.factors[self._free])
        chances, seen = self._chances(parameters, causes), self._all.weights
        # Strays that the model forbids say nothing about its slopes.
        is_allowed = chances > 2 * self._floor
        scores = self._scores(parameters, (*causes, G2), chances) * is_allowed[:, None]
        information = (scores.T * (self._all.per_total(0)[self._all.totals] * chances)) @ scores
        place, is_other = _PLACES[G2], np.arange(len(parameters)) != _PLACES[G2]
        inverse = inverse_of(information * np.outer(is_other, is_other))
        return Leeway.of(
            seen @ scores[:, place], information[place, place], information[place], inverse
        )

    def _rarer_causes(self, seconds: float) -> Iterator[str]:
        model = self._lab.model
        if may_lack_g2(model) and self._seconds((X, DARK, G2)) * _N_WITH_G2 <= seconds:
            yield G2
        if self._pairs.any():
            yield RESOLUTION

    def finding(self, estimate: Estimate, rejecting: float, seconds: float) -> Finding:
        seen = self._all.weights
        prices = {DARK: price(1), EFFICIENCY: price(len(self._free) - 1)}
        prices |= {} if math.isnan(estimate.x) else {X: price(1)}
        sets = [own for n in range(4) for own in itertools.combinations(prices, n)]
        fits = {own: self._fit(own, np.nan_to_num(estimate.x)) for own in sets}
        scores = {own: fits[own][0] - sum(map(prices.__getitem__, own)) for own in sets}
        # One noisy detector looks like the most efficient one. Its choice has a price too.
        self._noisy = self._free[int(fits[EFFICIENCY,][1][_FACTORS].argmax())]
        of_one = {own: self._fit(own, np.nan_to_num(estimate.x)) for own in sets if DARK in own}
        choice = math.log(len(self._free))
        rivals = {own: of_one[own][0] - fits[own][0] + scores[own] - choice for own in of_one}
        if max(rivals.values()) > max(scores[own] for own in rivals):
            fits, scores = fits | of_one, scores | rivals
        else:
            self._noisy = None
        best = max(scores, key=scores.__getitem__)
        # The rarer causes are tried alone, with x, and on top of the best so far.
        for cause in self._rarer_causes(seconds):
            bases = [(), best, *[(X,), (*{*best, X},)] * (X in prices)]
            prices[cause] = price(1)
            for own in {tuple(c for c in prices if c in base or c == cause) for base in bases}:
                fits[own] = self._fit(own, np.nan_to_num(estimate.x))
                scores[own] = fits[own][0] - sum(map(prices.__getitem__, own))
                scores[own] -= choice * (DARK in own and self._noisy is not None)
        best = max(scores, key=scores.__getitem__)
        if best == (X,):  # The sources get the blame only if the detectors cannot take it.
            rival = max((DARK,), (EFFICIENCY,), key=scores.__getitem__)
            best = rival if scores[rival] > max(scores[best] - _CLOSE, scores[()]) else best
        _, parameters, chances, _ = fits[best]
        if X in prices:
            with_x = tuple(own for own in prices if own in best or own == X)
            _, with_x_free, _, stderr = fits[with_x]
            estimate = Estimate(float(with_x_free[0]), min(stderr, 1.0))
        misfit = evidence.for_other_frequencies(self._all.part(seen > 0), np.log(chances[seen > 0]))
        x_would_do = X not in best and scores.get((X,), -math.inf) > scores[best] - _CLOSE
        return Finding(
            best,
            estimate,
            parameters[_PLACES[DARK]],
            self._factors(parameters),
            misfit <= rejecting,
            x_would_do,
            self._noisy,
            parameters[_PLACES[G2]],
            math.exp(parameters[_PLACES[RESOLUTION]]),
        )
