"""Samples from any pure state. The state alone picks the route, so a seed fixes the samples."""

import numpy as np

from .._base import limits
from .._base.chunks import checkpoint, spans
from .._base.progress import Progress
from .._base.types import Array
from .._fock.patterns import count_dtype, patterns_of
from .._networks.balancing import balanced
from .._networks.conversion import convert
from .._networks.costs import Output
from .._networks.definition import Definition
from .._networks.lines import Cones
from .._networks.tables import (
    has_table,
    scaled_table,
    sector_amplitudes,
    table_fits,
    visible_totals,
)
from .building import unheralded
from .heisenberg import orthogonal_lengths

# The shots that go through one site together hold about this many numbers.
_BATCH = 2**21
# The most terms, the fewest bits on a bond and the most draws per shot that suit rejection.
_FEW_TERMS, _WIDE_BITS, _PATIENCE = 64, 9.5, 20_000
# Drawing the photon number first suits a state with at most this weight on numbers that are dear.
_DEAR_SHARE = 1e-4
_NO_STATE = "The state has norm 0, so there is nothing to sample"


def sample(definition: Definition, shots: int, rng: np.random.Generator) -> Array:
    """Patterns drawn from the normalised state, one per row."""
    n_modes = definition.n_modes
    limits.require(f"{shots} samples of {n_modes} modes", memory=16 * shots * (n_modes + 2))
    if not visible_totals(definition):
        raise ValueError(_NO_STATE)
    if definition.single_term is not None and not definition.n_heralded:
        from .._sampling.fock_input import sample_fock

        photons, coefficient = definition.single_term
        columns, rows, _ = definition.nonzeros
        seen = np.unique(columns[rows < n_modes])
        if coefficient.mantissa == 0 or len(seen) < np.count_nonzero(photons):
            raise ValueError(_NO_STATE)
        samples = sample_fock(definition.matrix[:n_modes], photons, shots, rng)
        if samples is not None:
            return samples
    if has_table(definition, patterns=min(4e6, 1e8 / max(n_modes, 1)), work=1e8):
        return _from_table(definition, shots, rng)
    if definition.n_terms <= _FEW_TERMS and _is_wide(definition):
        samples = _by_rejection(definition, shots, rng)
        if samples is not None:
            return samples
    if not definition.is_definite and _is_wide(definition):
        samples = _by_photon_number(definition, shots, rng)
        if samples is not None:
            return samples
    return _along_mps(definition, shots, rng)


def _is_wide(definition: Definition) -> bool:
    """Whether some term has so many open sources that its MPS is dear."""
    cones = Cones(definition)
    fullest = np.zeros_like(definition.largest_counts)
    for modes, counts, _ in definition.factors:
        fullest[list(modes)] = counts[np.log2(counts + 1).sum(axis=1).argmax()]
    return cones.widest(fullest) > _WIDE_BITS


def _by_rejection(definition: Definition, shots: int, rng: np.random.Generator) -> Array | None:
    """Draw from the terms as if they were a mixture, and keep each shot by how they interfere.

    With terms c·ψ of norm |c|, drawn in proportion to |c|, the chance to keep a pattern is
    |Σ c ψ|² over Σ|c| · Σ|c||ψ|², which is at most 1. None if the sources are not orthogonal, or if
    the heralds are too rare.
    """
    from .._permanents.amplitudes import amplitudes
    from .._sampling.fock_input import sample_fock

    matrix, n_modes = definition.matrix, definition.n_modes
    lengths = orthogonal_lengths(unheralded(matrix, definition.factors))
    if lengths is None:
        return None
    parts = [definition.terms(n + definition.n_heralded) for n in visible_totals(definition)]
    photons, weights = map(np.concatenate, zip(*parts, strict=True))
    norms = (lengths**photons).prod(axis=1)
    sizes = np.abs(weights) * norms
    if not 0 < sizes.sum() < np.inf:
        return None
    photons, units, sizes = (
        photons[sizes > 0],
        (np.sign(weights)[sizes > 0] / norms[sizes > 0]),
        sizes[sizes > 0] / sizes.sum(),
    )
    kept, found, drawn = [np.zeros((0, n_modes), np.int64)], 0, 0
    while found < shots:
        if drawn >= _PATIENCE * (found + 1):
            return None
        batch = min(max(64, (shots - found) * (drawn + 1) // (found + 1)), 4 * drawn + 64, 2**16)
        choices = rng.choice(len(sizes), batch, p=sizes)
        patterns = np.empty((batch, matrix.shape[0]), np.int64)
        for term in np.unique(choices):
            own = sample_fock(matrix, photons[term], int((choices == term).sum()), rng)
            if own is None:
                return None
            patterns[choices == term] = own
        patterns = patterns[(patterns[:, n_modes:] == definition.herald_counts).all(axis=1)]
        if len(sizes) > 1 and len(patterns):
            values = np.array([amplitudes(matrix, patterns, s) for s in photons]) * units[:, None]
            values /= np.abs(values).max(axis=0)
            bound = rng.random(len(patterns)) * (sizes @ np.abs(values) ** 2)
            patterns = patterns[bound < np.abs(sizes @ values) ** 2]
        kept.append(patterns[:, :n_modes])
        found, drawn = found + len(patterns), drawn + batch
    return np.concatenate(kept)[:shots]


def _by_photon_number(definition: Definition, shots: int, rng: np.random.Generator) -> Array | None:
    """Draw each shot's photon number, and then its pattern from the table of that number alone.

    Weak kets hold few photons, however long they are. None unless the sources are orthogonal and
    no photon is heralded, which gives each number the weight that it has at the input.
    """
    if orthogonal_lengths(definition) is None:
        return None
    definition, shares = balanced(definition)[0], np.ones(1)
    for factor in definition.factors:
        own = np.bincount(factor.extras, np.abs(factor.amplitudes) ** 2)
        if not own.any():
            raise ValueError(_NO_STATE)
        shares = np.convolve(shares, own / own.sum())
    totals = definition.input_range[0] + np.arange(len(shares))
    likely = totals[shares[::-1].cumsum()[::-1] > _DEAR_SHARE]
    if not table_fits(definition, 2e7, 1e10, likely.tolist()):
        return None
    drawn = rng.choice(totals, shots, p=shares)
    samples = np.empty((shots, definition.n_modes), np.int64)
    for total in np.unique(drawn)[::-1].tolist():  # The dearest first, in case it is refused.
        amplitudes = sector_amplitudes(definition, total)
        patterns = patterns_of(definition.n_modes, total, count_dtype(total))
        samples[drawn == total] = patterns[_drawn(amplitudes, int((drawn == total).sum()), rng)]
    return samples


def _drawn(amplitudes: Array, shots: int, rng: np.random.Generator) -> Array:
    sizes = np.abs(amplitudes)
    weights = (sizes / sizes.max()) ** 2
    return rng.choice(len(weights), shots, p=weights / weights.sum())


def _from_table(definition: Definition, shots: int, rng: np.random.Generator) -> Array:
    patterns, amplitudes, _ = scaled_table(definition)
    if not len(patterns):
        raise ValueError(_NO_STATE)
    return patterns[_drawn(amplitudes, shots, rng)].astype(np.int64)


def _along_mps(definition: Definition, shots: int, rng: np.random.Generator) -> Array:
    """Mode by mode. All shots that agree so far share one vector on the bond."""
    from scipy.sparse import csr_array

    dim, n_modes = definition.lossless_cutoff, definition.n_modes
    state = convert(definition, dim, Output("The MPS that `sample` draws from", 1.5))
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
        for start, stop in spans(shots, _BATCH / (dim * max(bonds))):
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
