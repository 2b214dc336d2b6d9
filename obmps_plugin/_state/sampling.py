"""Samples from any pure state. The state alone picks the route, so a seed fixes the samples."""

from collections.abc import Iterator

import numpy as np

from .._base import limits, speeds
from .._base.chunks import checkpoint, spans
from .._base.jobs import Job, would_fit
from .._base.matrices import column_counts
from .._base.optics import Optics
from .._base.progress import Progress
from .._base.routes import FREE, Cost, Result, Route, exact
from .._base.types import Array
from .._fock.patterns import basis_size, count_dtype, patterns_of
from .._obmps.costs import Request
from .._obmps.definition import Definition, unheralded
from .._obmps.exact.balancing import balanced
from .._obmps.exact.conversion import convert
from .._obmps.exact.sweeps import Canonical
from .._obmps.exact.tables import (
    has_table,
    scaled_table,
    sector,
    sector_cost,
    table_fits,
    visible_totals,
    whole_table,
)
from .._obmps.lines import SweptCones
from .._sampling.fock_input import FockSampler
from .heisenberg import orthogonal_lengths

# The shots that go through one site together hold about this many numbers.
_BATCH = 2**21
# The most terms, the fewest bits on a bond and the most draws per shot that suit rejection.
_FEW_TERMS, _WIDE_BITS, _PATIENCE = 64, 9.5, 20_000
# Rejection draws at most this many patterns at once.
_MOST_DRAWS = 2**16
# Drawing the photon number first suits a state with at most this weight on numbers that are dear.
_DEAR_SHARE = 1e-4
_NO_STATE = "The state has norm 0, so there is nothing to sample"


def sample(definition: Definition, shots: int, rng: np.random.Generator) -> Job[Array]:
    """Patterns drawn from the normalised state, one per row."""
    if not visible_totals(definition):
        raise ValueError(_NO_STATE)

    def remedy() -> str:
        if shots > 1 and would_fit(lambda: sample(definition, 1, rng)):
            return "Draw fewer at a time."
        return "Fewer photons, shorter kets or a shallower circuit cost less."

    what = f"drawing {shots} samples of {definition.n_modes} modes"
    return Job(what, _routes(definition, shots, rng), remedy, is_fixed=True)


def _routes(definition: Definition, shots: int, rng: np.random.Generator) -> Iterator[Route[Array]]:
    n_modes = definition.n_modes
    if definition.light.single_term is not None and not definition.n_heralded:
        photons, coefficient = definition.light.single_term
        if coefficient.mantissa == 0:
            raise ValueError(_NO_STATE)
        if (sampler := FockSampler.of(definition.optics, photons, n_modes)) is not None:
            yield sampler.route(shots, rng)
        elif not column_counts(definition.matrix[:n_modes])[photons > 0].all():
            raise ValueError(_NO_STATE)
    result = Cost(
        shots * (n_modes * speeds.ARRAY_ENTRY + 5 * speeds.SORTED_ENTRY),
        0,
        shots * (9 * n_modes + 16),
    )

    def from_table() -> Route[Array]:
        table = whole_table(definition).cost
        cost = table.beside(seconds=result.seconds, memory=result.memory)
        return exact("table", cost, lambda: _from_table(definition, shots, rng))

    def for_wide_bonds() -> Iterator[Route[Array]]:
        if definition.light.n_terms <= _FEW_TERMS and (rejection := _Rejection.of(definition)):
            yield rejection.route(shots, rng)
        if not definition.light.is_definite and (
            route := _by_photon_number(definition, shots, rng)
        ):
            route.cost = route.cost.beside(seconds=result.seconds, memory=result.memory)
            yield route

    if has_table(definition, patterns=min(4e6, 1e8 / max(n_modes, 1)), work=1e8):
        yield from_table()
    if is_wide := _is_wide(definition):
        yield from for_wide_bonds()
    yield _along_mps(definition, shots, rng, result)
    if not is_wide:
        yield from for_wide_bonds()


def _is_wide(definition: Definition) -> bool:
    """Whether some term has so many open sources that its MPS is dear."""
    cones = SweptCones(definition)
    fullest = np.zeros_like(definition.light.most)
    for modes, counts, _ in definition.light.factors:
        fullest[list(modes)] = counts[np.log2(counts + 1).sum(axis=1).argmax()]
    return cones.widest(fullest) > _WIDE_BITS


class _Rejection:
    """Draw from the terms as if they were a mixture, and keep each shot by how they interfere.

    With terms c·ψ of norm |c|, drawn in proportion to |c|, the chance to keep a pattern is
    |Σ c ψ|² over Σ|c| · Σ|c||ψ|², which is at most 1.
    """

    def __init__(self, definition: Definition, photons: Array, sizes: Array, units: Array) -> None:
        """Term i has the norm ``sizes[i]``, and the coefficient ``sizes[i] * units[i]``."""
        self._definition, self._photons = definition, photons
        self._chances, self._units = sizes / sizes.sum(), units
        self._samplers = [FockSampler.of(Optics(definition.matrix), term) for term in photons]

    @classmethod
    def of(cls, definition: Definition) -> "_Rejection | None":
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
        return rejection if all(rejection._samplers) else None

    def route(self, shots: int, rng: np.random.Generator) -> Route[Array]:
        from .._permanents.amplitudes import amplitudes

        matrix, n_terms = self._definition.matrix, len(self._samplers)
        # A usual pattern: each photon of the likeliest term leaves by its likeliest row.
        photons = self._photons[self._chances.argmax()]
        usual = np.bincount(abs(matrix).argmax(axis=0), photons, matrix.shape[0]).astype(np.int64)
        weighing = amplitudes(matrix, usual[None], photons).cost.repeated(n_terms * (n_terms > 1))

        def cost(draws: float) -> Cost:
            # The draws come in a few growing batches, each of which calls every term's sampler.
            at_once = int(min(max(0.7 * draws, 1), _MOST_DRAWS))
            drawing = max(
                sampler.cost(at_once // n_terms + 1) for sampler in self._samplers if sampler
            )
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
        from .._permanents.amplitudes import amplitudes

        definition, chances = self._definition, self._chances
        terms = rng.choice(len(chances), draws, p=chances)
        patterns = np.empty((draws, definition.matrix.shape[0]), np.int64)
        for term in np.unique(terms):
            patterns[terms == term] = self._samplers[term].sample(int((terms == term).sum()), rng)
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


def _by_photon_number(
    definition: Definition, shots: int, rng: np.random.Generator
) -> Route[Array] | None:
    """Draw each shot's photon number, and then its pattern from the table of that number alone.

    Weak kets hold few photons, however long they are. None unless the sources are orthogonal and
    no photon is heralded, which gives each number the weight that it has at the input.
    """
    if orthogonal_lengths(definition) is None:
        return None
    definition, shares = balanced(definition)[0], np.ones(1)
    for factor in definition.light.factors:
        own = np.bincount(factor.extras, np.abs(factor.amplitudes) ** 2)
        if not own.any():
            raise ValueError(_NO_STATE)
        shares = np.convolve(shares, own / own.sum())
    totals, at_least = (
        definition.light.photon_range[0] + np.arange(len(shares)),
        shares[::-1].cumsum()[::-1],
    )
    if not table_fits(definition, 2e7, 1e10, totals[at_least > _DEAR_SHARE].tolist()):
        return None

    def cost(chance: float) -> Cost:
        """That of the tables of all the totals that the shots reach with this chance."""
        result = FREE
        for total in totals[shots * at_least > chance].tolist():
            size = limits.as_float(basis_size(definition.n_modes, total))
            held = size * (40 + definition.n_modes)
            result = result.then(sector_cost(definition, total).beside(memory=held))
        return result

    def draw() -> Result[Array]:
        drawn = rng.choice(totals, shots, p=shares)
        samples = np.empty((shots, definition.n_modes), np.int64)
        for total in np.unique(drawn)[::-1].tolist():  # The dearest first, in case it is refused.
            places = _drawn(sector(definition, total).run(), int((drawn == total).sum()), rng)
            samples[drawn == total] = patterns_of(definition.n_modes, total, count_dtype(total))[
                places
            ]
        return Result(samples)

    return Route(
        "photon number",
        cost(1),
        draw,
        worst=cost(1e-3).beside(memory=16 * shots * definition.n_modes),
    )


def _drawn(amplitudes: Array, shots: int, rng: np.random.Generator) -> Array:
    sizes = np.abs(amplitudes)
    weights = (sizes / sizes.max()) ** 2
    return rng.choice(len(weights), shots, p=weights / weights.sum())


def _from_table(definition: Definition, shots: int, rng: np.random.Generator) -> Array:
    patterns, amplitudes, _ = scaled_table(definition)
    if not len(patterns):
        raise ValueError(_NO_STATE)
    return patterns[_drawn(amplitudes, shots, rng)].astype(np.int64)


def _along_mps(
    definition: Definition, shots: int, rng: np.random.Generator, result: Cost
) -> Route[Array]:
    dim = definition.lossless_cutoff
    job = convert(definition, dim, Request("the MPS that `sample` draws from", 1.5))
    route = job.then(lambda state: along_canonical(state, dim, shots, rng)).as_route("mps")
    # The MPS is about a third of the conversion's memory, and a shot meets each entry once. At each
    # mode it also draws a count, and is sorted among the shots that agree so far.
    entries = route.cost.memory / 16 / 3
    draws = 5 * definition.n_modes * speeds.SORTED_ENTRY
    walking = shots * (entries * speeds.LINEAR_ALGEBRA + draws)
    route.cost = route.cost.beside(seconds=walking + result.seconds, memory=result.memory)
    return route


def along_canonical(state: Canonical, dim: int, shots: int, rng: np.random.Generator) -> Array:
    """Samples of an MPS, mode by mode. All shots that agree so far share one vector on the bond."""
    from scipy.sparse import csr_array

    n_modes = len(state.sites)
    if state.scale.mantissa == 0:
        raise ValueError(_NO_STATE)
    bonds = [int(ranks.sum()) for ranks in state.ranks[::-1]]
    sites = [
        csr_array((s.values, (s.counts * right + s.before, s.after)), shape=(dim * right, left))
        for s, left, right in zip(state.sites[::-1], bonds, bonds[1:], strict=False)
    ]
    limits.require(f"{shots} samples", operations=shots * sum(site.nnz for site in sites))
    samples = np.empty((shots, n_modes), np.int64)
    with Progress("Samples", shots) as progress:
        for start, stop in spans(
            shots, min(_BATCH, limits.memory_limit() / 200) / (dim * max(bonds))
        ):
            vectors, branch = np.ones((1, 1), complex), np.zeros(stop - start, np.int64)
            draws = rng.random((stop - start, n_modes))  # By shot, so the batches do not matter.
            for mode, site in enumerate(sites):
                checkpoint()
                options = (site @ vectors).reshape(dim, bonds[mode + 1], -1)
                weights = (options.real**2 + options.imag**2).sum(axis=1)
                levels = weights.cumsum(axis=0)[:, branch]
                counts = (levels <= draws[:, mode] * levels[-1]).sum(axis=0)
                samples[start:stop, mode] = counts
                taken, branch = np.unique(branch * dim + counts, return_inverse=True)
                old, count = np.divmod(taken, dim)
                vectors = options[count, :, old].T / np.sqrt(weights[count, old])
            progress.advance(stop - start)
    return samples
