"""Samples from any pure state. The state alone picks the route, so a seed fixes the samples."""

import numpy as np

from .._base import limits
from .._base.chunks import checkpoint, spans
from .._base.progress import Progress
from .._base.types import Array
from .._networks.conversion import convert
from .._networks.costs import Output
from .._networks.definition import Definition
from .._networks.tables import table_fits, visible_totals, whole_table

# The shots that go through one site together hold about this many numbers.
_BATCH = 2**21
_NO_STATE = "The state has norm 0, so there is nothing to sample"


def sample(definition: Definition, shots: int, rng: np.random.Generator) -> Array:
    """Patterns drawn from the normalised state, one per row."""
    n_modes = definition.n_modes
    limits.require(f"{shots} samples of {n_modes} modes", memory=8 * shots * (n_modes + 4))
    if not visible_totals(definition):
        raise ValueError(_NO_STATE)
    if definition.single_term is not None and not definition.n_heralded:
        from .._sampling.fock import sample_fock

        photons, coefficient = definition.single_term
        columns, rows, _ = definition.nonzeros
        seen = np.unique(columns[rows < n_modes])
        if coefficient.mantissa == 0 or len(seen) < np.count_nonzero(photons):
            raise ValueError(_NO_STATE)
        samples = sample_fock(definition.matrix[:n_modes], photons, shots, rng)
        if samples is not None:
            return samples
    if table_fits(definition, patterns=min(4e6, 1e8 / max(n_modes, 1)), work=1e8):
        return _from_table(definition, shots, rng)
    return _along_mps(definition, shots, rng)


def _from_table(definition: Definition, shots: int, rng: np.random.Generator) -> Array:
    patterns, amplitudes = whole_table(definition)
    if not len(patterns):
        raise ValueError(_NO_STATE)
    sizes = np.abs(amplitudes)
    weights = (sizes / sizes.max()) ** 2
    return patterns[rng.choice(len(weights), shots, p=weights / weights.sum())].astype(np.int64)


def _along_mps(definition: Definition, shots: int, rng: np.random.Generator) -> Array:
    """Mode by mode. All shots that agree so far share one vector on the bond."""
    from scipy.sparse import csr_array

    dim, n_modes = definition.lossless_cutoff, definition.n_modes
    state = convert(definition, dim, Output("The MPS that `sample` draws from", 1.5)).state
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
            for mode, site in enumerate(sites):
                checkpoint()
                options = (site @ vectors).reshape(dim, bonds[mode + 1], -1)
                weights = (options.real**2 + options.imag**2).sum(axis=1)
                levels = weights.cumsum(axis=0)[:, branch]
                counts = (levels <= rng.random(len(branch)) * levels[-1]).sum(axis=0)
                samples[start:stop, mode] = counts
                taken, branch = np.unique(branch * dim + counts, return_inverse=True)
                old, count = np.divmod(taken, dim)
                vectors = options[count, :, old].T / np.sqrt(weights[count, old])
            progress.advance(stop - start)
    return samples
