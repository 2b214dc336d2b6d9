"""The Fock inputs of sources that are only mixed: their list, their draws and their moments."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .._model.model import Model
from .generating import Gamma


class Part(NamedTuple):
    """Sources that vary together. Each term has a chance, and lists its (kind, photons)."""

    log_chances: Array
    terms: list[list[tuple[int, int]]]


class Inputs:
    """An input has a number of photons for each of the model's `kinds`. None is coherent.

    Attributes
    ----------
    gamma : Gamma
        That of the fullest input, with plain detectors.
    """

    def __init__(self, model: Model) -> None:
        self._model, sources = model, model.sources
        plain = model
        if not model.is_plain:
            plain = model.at_its_fullest().with_detectors(model.detectors.plain())
        self.gamma = Gamma.of(plain)
        self._mixtures = [ket for ket in sources.kets or () if len(ket.amplitudes) > 1]
        self._most, self._sources = model.kinds.counts, model.kinds.sources
        self._brightness = np.ones(len(self._most))
        if sources.brightness is not None:
            self._brightness = sources.brightness[self._sources]

    @functools.cached_property
    def _choices(self) -> list[tuple[list[int], Array, Array]]:
        """The independent parts that vary: their kinds, a row of counts per term, their chances."""
        choices = [(list(ket.modes), ket.counts, ket.chances) for ket in self._mixtures]
        for kind in np.flatnonzero(self._brightness < 1).tolist():
            most, chance = int(self._most[kind]), float(self._brightness[kind])
            chances = functools.reduce(np.convolve, [np.array([1 - chance, chance])] * most)
            choices.append(([kind], np.arange(most + 1)[:, None], chances))
        return choices

    @property
    def log_size(self) -> float:
        """The logarithm of the number of inputs."""
        of_mixtures = sum(math.log(len(ket.amplitudes)) for ket in self._mixtures)
        return of_mixtures + float(np.log1p(self._most[self._brightness < 1]).sum())

    def sizes(self) -> Array:
        """The number of inputs with each total."""
        fixed = self._most.sum() - sum(self._most[kinds].sum() for kinds, _, _ in self._choices)
        each = (np.bincount(counts.sum(axis=1)) for _, counts, _ in self._choices)
        return functools.reduce(np.convolve, each, np.eye(1, fixed + 1, fixed)[0])

    def __iter__(self) -> Iterator[tuple[Array, float]]:
        """Each input, with the logarithm of its chance."""
        possible = (np.flatnonzero(chances) for _, _, chances in self._choices)
        for terms in itertools.product(*possible):
            photons, log_chance = self._most.copy(), 0.0
            for (kinds, counts, chances), term in zip(self._choices, terms, strict=True):
                photons[kinds], log_chance = counts[term], log_chance + math.log(chances[term])
            yield photons, log_chance

    # The kinds of `gamma` come in another order, and include those of g2. For those, the number
    # below is that of the photons which may bring a second one.

    @functools.cached_property
    def _is_second(self) -> Array:
        groups = self.gamma.groups
        return np.repeat([g.is_second for g in groups], [len(g.counts) for g in groups]) > 0

    def _for_gamma(self, photons: Array) -> Array:
        """From numbers for the model's kinds along the last axis, those for `gamma`'s."""
        if not len(self._most):
            return photons
        firsts = np.searchsorted(self._sources, np.arange(len(self._model.sources.most)))
        out = np.add.reduceat(photons, firsts, axis=-1)[..., self.gamma.sources]
        if len(firsts) < len(self._most):
            linked = sorted(self._model.kinds.overlaps.linked(), key=lambda kinds: -len(kinds))
            out[..., ~self._is_second] = photons[..., np.concatenate(linked)]
        return out

    def draw(self, shots: int, rng: np.random.Generator) -> Array:
        """A row for each shot."""
        if self._model.sources.is_fock:
            return np.tile(self.gamma.counts, (shots, 1))
        photons = np.tile(self._most, (shots, 1))
        for ket in self._mixtures:
            levels = ket.chances.cumsum()
            terms = levels[:-1].searchsorted(rng.random(shots) * levels[-1], "right")
            photons[:, list(ket.modes)] = ket.counts[terms]
        if (self._brightness < 1).any():
            photons = rng.binomial(photons, self._brightness)
        return self._for_gamma(photons)

    @functools.cached_property
    def parts(self) -> list[Part]:
        """The independent ones. The first holds all the photons that are always emitted."""

        def listed(kinds: list[int] | slice, counts: Array) -> list[tuple[int, int]]:
            photons = np.zeros_like(self._most)
            photons[kinds] = counts
            photons = self._for_gamma(photons)
            return [(kind, int(photons[kind])) for kind in np.flatnonzero(photons).tolist()]

        always, varying = self._most.copy(), []
        for kinds, counts, chances in self._choices:
            always[kinds], terms = 0, np.flatnonzero(chances)
            photons = [listed(kinds, counts[term]) for term in terms]
            varying.append(Part(np.log(chances[terms]), photons))
        return [Part(np.zeros(1), [listed(slice(None), always)]), *varying]

    @property
    def n_listed_photons(self) -> float:
        """No less than the photons of all the terms of the `parts`, with those of `g2`."""
        varying = sum(2.0 * counts.sum() + len(counts) for _, counts, _ in self._choices)
        return self.gamma.n_photons + float(varying)

    @functools.cached_property
    def means(self) -> Array:
        means = self._most * self._brightness
        for ket in self._mixtures:
            means[list(ket.modes)] = ket.chances @ ket.counts
        return self._for_gamma(means)

    def pairs(self) -> Array:
        """The mean number of ordered pairs of different photons, for each two kinds."""
        within, is_same = np.zeros((2, len(self._most), len(self._most)))
        means = self._most * 1.0
        for kinds, counts, chances in self._choices:
            block = np.ix_(kinds, kinds)
            within[block], is_same[block] = (counts.T * chances) @ counts, 1
            means[kinds] = chances @ counts
        products = np.where(is_same, within, np.outer(means, means))
        pairs = self._for_gamma(self._for_gamma(products).T) - np.diag(self.means)
        # Subtracting would cost a source that seldom emits two photons its digits.
        for kinds, counts, chances in self._choices:
            for kind, count in zip(kinds, counts.T, strict=True):
                if np.count_nonzero(self._sources == self._sources[kind]) == 1:
                    places = np.flatnonzero(self.gamma.sources == self._sources[kind])
                    pairs[places, places] = chances @ (count * (count - 1))
        return pairs
