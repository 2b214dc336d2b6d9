"""Samples of a superposition of a few Fock inputs, or behind heralds, by rejection."""

import numpy as np

from .._base.optics import Optics
from .._base.routes import FREE, Cost, Result, Route
from .._base.types import Array
from .._obmps.definition import Definition, unheralded
from .._obmps.exact.tables import visible_totals
from .._permanents.amplitudes import amplitudes
from .._sampling.fock_input import FockDrawer
from .heisenberg import orthogonal_lengths

# It is given up if no more than one draw in so many is kept.
_PATIENCE = 20_000
# It draws at most this many patterns at once.
_MOST_DRAWS = 2**16


class Rejection:
    """Draw from the terms as if they were a mixture, and keep each shot by how they interfere.

    With terms c·ψ of norm |c|, drawn in proportion to |c|, the chance to keep a pattern is
    |Σ c ψ|² over Σ|c| · Σ|c||ψ|², which is at most 1.
    """

    def __init__(self, definition: Definition, photons: Array, sizes: Array, units: Array) -> None:
        """Term i has the norm ``sizes[i]``, and the coefficient ``sizes[i] * units[i]``."""
        self._definition, self._photons = definition, photons
        self._chances, self._units = sizes / sizes.sum(), units
        self._drawers = [FockDrawer.of(Optics(definition.matrix), term) for term in photons]

    @classmethod
    def of(cls, definition: Definition) -> "Rejection | None":
        """None if the sources are not orthogonal."""
        lengths = orthogonal_lengths(unheralded(definition.matrix, definition.light.factors))
        if lengths is None:
            return None
        parts = [
            definition.light.terms(n + definition.n_heralded) for n in visible_totals(definition)
        ]
        photons, weights = map(np.concatenate, zip(*parts, strict=True))
        norms = (lengths**photons).prod(axis=1)
        sizes = np.abs(weights) * norms
        if not 0 < sizes.sum() < np.inf:
            return None
        used = sizes > 0
        rejection = cls(
            definition, photons[used], sizes[used], np.sign(weights[used]) / norms[used]
        )
        return rejection if all(rejection._drawers) else None

    def route(self, shots: int, rng: np.random.Generator) -> Route[Array]:
        matrix, n_terms = self._definition.matrix, len(self._drawers)
        # A usual pattern: each photon of the likeliest term leaves by its likeliest row.
        photons = self._photons[self._chances.argmax()]
        usual = np.bincount(abs(matrix).argmax(axis=0), photons, matrix.shape[0]).astype(np.int64)
        weighing = FREE
        if n_terms > 1:
            weighing = amplitudes(matrix, usual[None], photons).cost.repeated(n_terms)

        def cost(draws: float) -> Cost:
            # The draws come in a few growing batches, each of which calls every term's drawer.
            at_once = int(min(max(0.7 * draws, 1), _MOST_DRAWS))
            drawing = max(drawer.cost(at_once // n_terms + 1) for drawer in self._drawers if drawer)
            total = drawing.repeated(n_terms * (1 + draws / at_once)).then(weighing.repeated(draws))
            return total.beside(memory=8 * (shots + at_once) * matrix.shape[0])

        # Without heralds, one draw in (Σ|c|)²/Σ|c|² is kept.
        draws = shots / float(self._chances @ self._chances)
        has_heralds = len(self._definition.herald_counts) > 0
        worst = cost(_PATIENCE * (shots + 1)) if has_heralds else None
        return Route("rejection", cost(draws), lambda: self._run(shots, rng), has_heralds, worst)

    def _run(self, shots: int, rng: np.random.Generator) -> Result[Array] | None:
        """None if the heralds are too rare."""
        n_modes = self._definition.n_modes
        kept, found, drawn = [np.zeros((0, n_modes), np.int64)], 0, 0
        while found < shots:
            if drawn >= _PATIENCE * (found + 1):
                return None
            needed = (shots - found) * (drawn + 1) // (found + 1)
            batch = min(max(64, needed), 4 * drawn + 64, _MOST_DRAWS)
            kept.append(self._kept_of(batch, rng)[:, :n_modes])
            found, drawn = found + len(kept[-1]), drawn + batch
        return Result(np.concatenate(kept)[:shots])

    def _kept_of(self, draws: int, rng: np.random.Generator) -> Array:
        definition, chances = self._definition, self._chances
        terms = rng.choice(len(chances), draws, p=chances)
        patterns = np.empty((draws, definition.matrix.shape[0]), np.int64)
        for term in np.unique(terms):
            is_drawn = terms == term
            drawing = self._drawers[term].as_array(int(is_drawn.sum()), rng, patterns.shape[1])
            patterns[is_drawn] = drawing.value()
        patterns = patterns[
            (patterns[:, definition.n_modes :] == definition.herald_counts).all(axis=1)
        ]
        if len(chances) == 1 or not len(patterns):
            return patterns
        values = np.array([amplitudes(definition.matrix, patterns, s).run() for s in self._photons])
        values *= self._units[:, None]
        values /= np.abs(values).max(axis=0)
        bound = rng.random(len(patterns)) * (chances @ np.abs(values) ** 2)
        return patterns[bound < np.abs(chances @ values) ** 2]
