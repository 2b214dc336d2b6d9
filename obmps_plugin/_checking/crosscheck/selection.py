"""The patterns that a cross-check looks at when it is given none."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ..._base.types import Array
from ...adapters._references import readings
from ...adapters._references.isometry import CountsCase
from ...adapters._references.states import StateCase
from .subject import Case, visible_modes

#: Up to this many patterns are all checked.
FEW = 500
#: Otherwise this many are, or fewer if the references need that.
SELECTED = 32
# The selected patterns take these turns: how strongly a photon is drawn to an occupied mode, and
# which photons of an experiment arrive.
_PULLS = 0, 4, 0, 1e3
_ARRIVALS = "all", "likely", "likely", "all", "one fewer", "likely", "one more"
# Gaussian light sends so many single photons or pairs, in turn.
_EMISSIONS = 1, 2, 0, 3, 2, 1, 2, 3, 2


def every_pattern(case: Case) -> Array | None:
    """All patterns, from the highest total down, or None if they are not few."""
    n_modes = visible_modes(case)
    highest = _highest(case)
    clicks = bool((highest <= 1).all())
    choose = itertools.combinations if clicks else itertools.combinations_with_replacement
    if case.is_gaussian and highest.sum() > FEW:
        return None
    totals, count = [], 0
    for total in _totals(case):
        if total > FEW and n_modes > 1:
            return None
        count += math.comb(n_modes if clicks else max(n_modes + total - 1, 0), total)
        if count > FEW:
            return None
        totals.append(total)
    rows = [
        np.bincount(np.array(modes, dtype=np.int64), minlength=n_modes)
        for total in totals
        for modes in choose(range(n_modes), total)
    ]
    rows = [row for row in rows if (row <= highest).all()]
    return np.array(rows) if rows else np.zeros((1, n_modes), np.int64)


def _highest(case: Case) -> Array:
    if isinstance(case, StateCase):
        return np.full(visible_modes(case), np.inf)
    return readings.highest_readings(case)


def _totals(case: Case) -> Iterable[int]:
    """Those that may occur, from the highest down. Of very many, it may leave some out."""
    if isinstance(case, StateCase):
        return _totals_of_a_state(case)
    highest = _highest(case)
    if case.is_gaussian:
        return range(int(highest.sum()), -1, -1)
    most = case.most_photons + 1 if np.any(case.dark_counts) else case.most_photons
    is_lossless = (_survival(case, _Routes(case))[np.flatnonzero(case.fullest)] > 1 - 1e-12).all()
    fewest = int(sum(case.photons)) if is_lossless and case.photons is not None else 0
    if not np.isinf(highest).all():
        # Several photons may give one click, and a detector with a response table none at all.
        may_miss = any("response" in kind for kind in readings.kinds(case))
        fewest = 0 if may_miss else min(fewest, 1)
    return range(int(min(most, highest.sum())), fewest - 1, -1)


def _totals_of_a_state(case: StateCase) -> list[int]:
    heralded, totals = int(sum(case.herald_counts)), {0}
    for factor in case.factors:
        terms = np.asarray(factor.counts).sum(axis=1)[np.asarray(factor.amplitudes) != 0]
        totals = {total + term for term in set(terms.tolist()) for total in totals}
        if len(totals) > FEW + heralded:  # Further factors leave at least as many.
            break
    return sorted((total - heralded for total in totals if total >= heralded), reverse=True)


class _Routes:
    """Where each input mode would send a lone photon."""

    def __init__(self, case: Case) -> None:
        from scipy.sparse import csc_array

        self.n_modes = visible_modes(case)
        self.moduli = abs(csc_array(case.matrix))
        self.efficiency = np.broadcast_to(getattr(case, "efficiency", 1.0), self.moduli.shape[0])

    def of(self, source: int) -> tuple[Array, Array]:
        """The visible modes that it reaches, and the modulus of its amplitude in each."""
        span = slice(*self.moduli.indptr[source : source + 2])
        modes = self.moduli.indices[span]
        moduli = self.moduli.data[span] * np.sqrt(self.efficiency[modes])
        kept = (modes < self.n_modes) & (moduli > 0)
        return modes[kept], moduli[kept]


def _survival(case: CountsCase, routes: _Routes) -> Array:
    power = routes.efficiency @ routes.moduli.power(2)
    return np.minimum(power * case.transmission * case.brightness, 1)


def some_patterns(case: Case, count: int = SELECTED) -> Array:
    """A fixed selection, of which every beginning holds both likely and bunched patterns.

    The photons are routed as if they were distinguishable, which costs nothing, stays inside light
    cones, and owes nothing to the sampler that is under test.
    """
    rng = np.random.default_rng(0)
    routes = _Routes(case)
    inputs = (
        _state_inputs(case, routes, rng)
        if isinstance(case, StateCase)
        else _experiment_inputs(case, routes, rng)
    )
    found: dict[bytes, Array] = {}
    highest = _highest(case)
    for attempt, photons in zip(range(4 * SELECTED), inputs, strict=False):
        pattern = _route(photons, routes, rng, _PULLS[attempt % len(_PULLS)])
        pattern = np.minimum(pattern, highest).astype(np.int64)
        found.setdefault(pattern.tobytes(), pattern)
        if len(found) == count:
            break
    return np.array(list(found.values()))


def _route(photons: Array, routes: _Routes, rng: np.random.Generator, pull: float) -> Array:
    pattern = np.zeros(routes.n_modes, np.int64)
    for source in rng.permutation(np.flatnonzero(photons)):
        modes, moduli = routes.of(source)
        if len(modes):
            chances = (moduli / moduli.max()) ** 2 * (1 + pull * pattern[modes])
            pattern[modes] += rng.multinomial(photons[source], chances / chances.sum())
        elif routes.n_modes:  # The amplitude will be 0, but the total stays right.
            pattern[0] += photons[source]
    return pattern


def _state_inputs(case: StateCase, routes: _Routes, rng: np.random.Generator) -> Iterator[Array]:
    """Terms of the input, less the photons that the heralds take."""
    heralded = routes.moduli[routes.n_modes :].toarray()
    gaussians = [(source.modes, source.layers) for source in case.gaussians]
    for attempt, emissions in enumerate(itertools.cycle(_EMISSIONS)):
        photons = _emitted(case, gaussians, emissions + sum(case.herald_counts), rng)
        # A herald may need a rare term, so later draws favour the large terms less and less.
        power = 2 / (1 + attempt // 16) ** 2
        for factor in case.factors:
            moduli = abs(np.asarray(factor.amplitudes))
            if moduli.any():
                chances = (moduli / moduli.max()) ** power
                term = rng.choice(len(chances), p=chances / chances.sum()) if len(moduli) > 1 else 0
                photons[list(factor.modes)] = factor.counts[term]
        for row, count in zip(heralded, case.herald_counts, strict=True):
            for _ in range(min(count, photons.sum())):
                chances = (row + 1e-200) * photons
                photons[rng.choice(len(photons), p=chances / chances.sum())] -= 1
        yield photons


def _experiment_inputs(
    case: CountsCase, routes: _Routes, rng: np.random.Generator
) -> Iterator[Array]:
    """The photons that reach a detector."""
    survival = _survival(case, routes)
    gaussians = [source[1:3] for source in case.sources or () if source[0] == "gaussian"]
    for arrival, emissions in zip(itertools.cycle(_ARRIVALS), itertools.cycle(_EMISSIONS)):
        photons = _emitted(case, gaussians, emissions, rng) if gaussians else case.fullest
        for form, modes, counts, amplitudes, *_ in case.sources or ():
            if form == "gaussian":
                continue
            chances = abs(amplitudes) / abs(amplitudes).sum()  # Rare terms get their turn too.
            photons[list(modes)] = counts[rng.choice(len(chances), p=chances)]
        photons = np.where(survival > 0, photons, 0)
        n = photons.sum()
        if arrival == "likely":
            yield rng.binomial(photons, survival)
        elif n and arrival == "one fewer" and survival[photons > 0].min() < 1 - 1e-12:
            yield photons - rng.multinomial(1, photons / n)
        elif n and arrival == "one more" and (np.any(case.g2) or np.any(case.dark_counts)):
            yield photons + rng.multinomial(1, photons / n)
        else:
            yield photons


def _emitted(case: Case, gaussians: list[Any], emissions: int, rng: np.random.Generator) -> Array:
    """Single photons and pairs of Gaussian light, each about as often as if it were faint."""
    options, chances, photons = [], [], np.zeros(case.matrix.shape[1], np.int64)
    for modes, layers in gaussians:
        number, pairing, mean = (x[: len(modes)] for x in layers[0][:3])
        pairs = abs(pairing[:, : len(modes)]) ** 2
        options += [*zip(modes), *itertools.product(modes, repeat=2)]
        chances += [*(abs(number.diagonal()) / 4 + abs(mean) ** 2), *pairs.ravel()]
    weights = np.array(chances) + 1e-300
    for pick in rng.choice(len(options), emissions, p=weights / weights.sum()) if options else ():
        np.add.at(photons, list(options[pick]), 1)
    return photons
