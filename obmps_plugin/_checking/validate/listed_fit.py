"""The causes of a rejection, where the whole distribution can be listed."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._base import limits
from ..._base.types import Array
from ..._counting.conditions import Conditions
from ..._counting.statistics import Statistics
from ..._fock.basis import Basis
from ..second_photons import G2_STEP, MOST_G2, Leeway, may_lack_g2
from ..shots import Shots
from . import evidence
from .budget import seconds_of
from .causes import DARK, EFFICIENCY, G2, RESOLUTION, Finding, X, amended, inverse_of, price
from .likelihood import Estimate

# The usual fits take about this many distributions, those with second photons and a `leeway` so.
_N_USUAL, _N_WITH_G2, _N_FOR_LEEWAY = 130, 60, 3
# No table has more entries.
_MOST_ENTRIES = 1e7
# A fit ends after so many rounds, or when one gains less than this in the log-likelihood.
_MOST_ROUNDS, _SETTLED = 12, 0.05
# A pattern that a model forbids counts as this much rarer than a usual one.
_FORBIDDEN = 1e-9
_LEAST_DARK, _HIGHEST_X = 1e-9, 1 - 1e-7
# With a larger share of all counts, dark ones would explain anything.
_MOST_DARK_SHARE = 0.2
# An explanation that trails the best by less than this cannot be ruled out.
_CLOSE = math.log(30)
# Shots that hold all photons do not show the loss, so users leave it out. A g2 needs some.
_PASSING = 0.3
# The place of each cause's parameter. Those of the efficiencies come last.
_PLACES = {X: 0, DARK: 1, G2: 2, RESOLUTION: 3}
_FACTORS = slice(len(_PLACES), None)
_IN_ORDER = DARK, EFFICIENCY, X, G2, RESOLUTION


class Hypothesis(NamedTuple):
    """The `causes` that are fitted. Dark counts are those of a `noisy` mode, or of all alike."""

    causes: tuple[str, ...] = ()
    noisy: int | None = None

    def plus(self, *more: str) -> "Hypothesis":
        causes = tuple(cause for cause in _IN_ORDER if cause in self.causes + more)
        return Hypothesis(causes, self.noisy)


class Optimum(NamedTuple):
    log_likelihood: float
    parameters: Array
    chances: Array
    stderr_of_x: float


class ListedFit:
    """Maximum likelihood on the whole distribution, by Fisher's scoring.

    The parameters are x, the dark counts, g2, the logarithm of the chance to resolve a pair of
    photons, and that of a factor on each free mode's efficiency. Given the total, such a factor
    tilts a pattern by about its count in that mode. So its scores need no distribution of their
    own, and unlike `fit` this needs no gradients, and takes any sources.
    """

    def __init__(self, statistics: Statistics, shots: Shots, selection: Conditions) -> None:
        self._statistics, self._model = statistics, statistics.model
        self._free = selection.free_modes(self._model.n_modes)
        self._data = Shots(shots.patterns[:, self._free], shots.weights)
        lowest, highest = int(self._data.totals.min()), int(self._data.totals.max())
        self._conditions = Conditions(selection.herald, lowest, highest, selection.postselect)
        caps = np.minimum(self._model.detectors.highest[self._free], highest).astype(np.int64)
        self._basis = Basis(tuple(caps.tolist()), lowest, highest)
        self._given_dark = float(self._model.detectors.dark.max())

    def fits_in(self, seconds: float) -> bool:
        return self._seconds(Hypothesis((DARK, EFFICIENCY, X))) * _N_USUAL <= seconds

    def _seconds(self, hypothesis: Hypothesis) -> float:
        """Of one distribution."""
        size, n_free = self._basis.size, len(self._free)
        score_bytes = 40 * size * (n_free + len(_PLACES))
        if size * n_free > _MOST_ENTRIES or not limits.fits(memory=score_bytes):
            return math.inf
        dearest = np.append([0.5, _LEAST_DARK, G2_STEP, 0], np.linspace(0, 0.1, n_free))
        statistics = self._amended(dearest, hypothesis)
        return seconds_of(lambda: statistics.distribution(self._conditions))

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
        factors = np.ones(self._model.n_modes)
        factors[self._free] = np.exp(parameters[_FACTORS])
        return factors

    def _amended(self, parameters: Array, hypothesis: Hypothesis) -> Statistics:
        (causes, noisy), n_modes = hypothesis, self._model.n_modes
        dark = np.zeros(n_modes)
        if DARK in causes:
            dark[slice(None) if noisy is None else noisy] = parameters[_PLACES[DARK]]
        model = amended(self._model, dark, self._factors(parameters))
        if X in causes:
            model = model.with_indistinguishability(parameters[_PLACES[X]])
        if G2 in causes:
            g2 = np.full(len(model.sources.most), parameters[_PLACES[G2]])
            passing = 1.0 if self._model.transfer.can_lose.any() else _PASSING
            model = dataclasses.replace(
                model,
                sources=dataclasses.replace(model.sources, g2=g2),
                transfer=model.transfer.with_efficiency(np.full(n_modes, passing)),
            )
        return self._statistics.of(model)

    def _chances(self, parameters: Array, hypothesis: Hypothesis) -> Array:
        """Of each pattern, given its total."""
        found = self._amended(parameters, hypothesis).distribution(self._conditions).run()
        chances, places = np.zeros(len(self._all.weights)), self._basis.places(found.patterns)
        chances[places[places >= 0]] = found.probabilities[places >= 0]
        if RESOLUTION in hypothesis.causes:
            chances *= np.exp(parameters[_PLACES[RESOLUTION]] * self._pairs)
        sums = np.bincount(self._all.totals, chances)[self._all.totals]
        return chances / sums.clip(1e-300) + self._floor

    def _scores(self, parameters: Array, hypothesis: Hypothesis, chances: Array) -> Array:
        """The slope of each pattern's log-probability in each parameter, with 0 for fixed ones."""
        scores, totals = np.zeros((len(chances), len(parameters))), self._all.totals
        steps = {  # Each goes towards the middle of its range.
            X: -1e-4 if parameters[_PLACES[X]] > 0.5 else 1e-4,
            DARK: (parameters[_PLACES[DARK]] + self._given_dark) / 100,
            G2: G2_STEP if parameters[_PLACES[G2]] < MOST_G2 / 2 else -G2_STEP,
        }
        for cause in steps.keys() & hypothesis.causes:
            moved, place = parameters.copy(), _PLACES[cause]
            moved[place] += steps[cause]
            scores[:, place] = (self._chances(moved, hypothesis) / chances - 1) / steps[cause]
        tilts = {_PLACES[RESOLUTION]: self._pairs} if RESOLUTION in hypothesis.causes else {}
        if EFFICIENCY in hypothesis.causes:
            tilts |= enumerate(self._all.patterns.T, _FACTORS.start)
        for place, counts in tilts.items():
            scores[:, place] = counts - np.bincount(totals, chances * counts)[totals]
        return scores

    def _information(self, scores: Array, chances: Array) -> Array:
        """Fisher's, for as many shots of each total as were seen."""
        return np.asarray((scores.T * (self._all.per_total()[self._all.totals] * chances)) @ scores)

    def _fit(self, hypothesis: Hypothesis, x: float) -> Optimum:
        seen, n_free = self._all.weights, len(self._free)
        most_dark = _MOST_DARK_SHARE * (seen @ self._all.totals / seen.sum() + 0.1)
        if hypothesis.noisy is None:
            most_dark /= n_free
        low, parameters, high = np.transpose(
            [
                (0, min(x, 0.99), _HIGHEST_X),
                (_LEAST_DARK - self._given_dark, 1e-5, most_dark),
                (1e-9, G2_STEP, MOST_G2),
                (-20, 0, 0),
                *[(-7, 0, 7)] * n_free,  # An efficiency may be off by a factor of 1000.
            ]
        )
        chances, stderr = self._chances(parameters, hypothesis), math.inf
        height = float(seen @ np.log(chances))
        for _ in range(_MOST_ROUNDS if hypothesis.causes else 0):
            scores = self._scores(parameters, hypothesis, chances)
            slope, information = seen @ scores, self._information(scores, chances)
            inverse = inverse_of(information)
            stderr = math.sqrt(inverse[_PLACES[X], _PLACES[X]]) or math.inf
            step = inverse @ slope
            is_held = ((parameters <= low) & (step < 0)) | ((parameters >= high) & (step > 0))
            step, before = inverse_of(information, ~is_held) @ slope, height
            for share in (1, 0.4, 0.1, 0.02):
                moved = np.clip(parameters + share * step, low, high)
                new_chances = self._chances(moved, hypothesis)
                if (new_height := float(seen @ np.log(new_chances))) > height:
                    parameters, chances, height = moved, new_chances, new_height
                    break
            if height - before < _SETTLED:
                break
        return Optimum(height, parameters, chances, stderr)

    def leeway(self, x: float, found: Finding | None, seconds: float) -> Leeway | None:
        """What a g2 could add to `x`, beside the causes that were `found`, if there is time."""
        hypothesis = (Hypothesis(found.causes, found.noisy) if found else Hypothesis()).plus(X)
        if self._seconds(hypothesis.plus(G2)) * _N_FOR_LEEWAY > seconds:
            return None
        parameters = np.append([min(x, _HIGHEST_X), 0, 0, 0], np.zeros(len(self._free)))
        if found:
            parameters[_PLACES[DARK]] = found.dark
            parameters[_PLACES[RESOLUTION]] = math.log(found.resolved)
            parameters[_FACTORS] = np.log(found.factors[self._free])
        chances, place = self._chances(parameters, hypothesis), _PLACES[G2]
        scores = self._scores(parameters, hypothesis.plus(G2), chances)
        scores[chances <= 2 * self._floor] = 0  # Strays that the model forbids show no slopes.
        slope, information = self._all.weights @ scores, self._information(scores, chances)
        inverse = inverse_of(information, np.arange(len(parameters)) != place)
        return Leeway.of(slope[place], information[place, place], information[place], inverse)

    def _price(self, hypothesis: Hypothesis) -> float:
        """That of its parameters, and of its choice of a noisy mode."""
        n_free = len(self._free)
        choice = 0 if hypothesis.noisy is None else math.log(n_free)
        sizes = (n_free - 1 if cause == EFFICIENCY else 1 for cause in hypothesis.causes)
        return sum(map(price, sizes)) + choice

    def _rarer_causes(self, noisy: int | None, seconds: float) -> Iterator[str]:
        dearest = Hypothesis((DARK, X, G2), noisy)
        if may_lack_g2(self._model) and self._seconds(dearest) * _N_WITH_G2 <= seconds:
            yield G2
        if self._pairs.any():
            yield RESOLUTION

    def finding(self, estimate: Estimate, seconds: float) -> Finding:
        has_x = not math.isnan(estimate.x)

        @functools.cache
        def optimum(hypothesis: Hypothesis) -> Optimum:
            return self._fit(hypothesis, estimate.x if has_x else 0.0)

        def merit(hypothesis: Hypothesis) -> float:
            return optimum(hypothesis).log_likelihood - self._price(hypothesis)

        nothing, only_x, only_efficiency = (Hypothesis(c) for c in [(), (X,), (EFFICIENCY,)])
        usual = (DARK, EFFICIENCY, X) if has_x else (DARK, EFFICIENCY)
        sets = [causes for n in range(4) for causes in itertools.combinations(usual, n)]
        # One noisy detector looks like the most efficient one.
        suspect = self._free[int(optimum(only_efficiency).parameters[_FACTORS].argmax())]
        dark = [Hypothesis(c, mode) for mode in (None, suspect) for c in sets if DARK in c]
        noisy = max(dark, key=merit).noisy
        best = max((Hypothesis(c, noisy if DARK in c else None) for c in sets), key=merit)
        # The rarer causes are tried alone and on top of the best so far, with x and without.
        bases = [nothing, best, only_x, best.plus(X)] if has_x else [nothing, best]
        rarer = [base.plus(cause) for cause in self._rarer_causes(noisy, seconds) for base in bases]
        best = max([best, *rarer], key=merit)
        if best == only_x:  # The sources get the blame only if the detectors cannot take it.
            rival = max(Hypothesis((DARK,), noisy), only_efficiency, key=merit)
            if merit(rival) > max(merit(only_x) - _CLOSE, merit(nothing)):
                best = rival
        if has_x:
            with_x = optimum(best.plus(X))
            estimate = Estimate(float(with_x.parameters[_PLACES[X]]), min(with_x.stderr_of_x, 1.0))
        parameters, is_seen = optimum(best).parameters, self._all.weights > 0
        logs = np.log(optimum(best).chances[is_seen])
        misfit = evidence.for_other_frequencies(self._all.part(is_seen), logs)
        return Finding(
            best.causes,
            estimate,
            parameters[_PLACES[DARK]],
            self._factors(parameters),
            suffices=misfit <= evidence.REJECTING,
            x_would_do=has_x and X not in best.causes and merit(only_x) > merit(best) - _CLOSE,
            noisy=best.noisy,
            g2=parameters[_PLACES[G2]],
            resolved=math.exp(parameters[_PLACES[RESOLUTION]]),
        )
