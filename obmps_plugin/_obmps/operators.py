"""Arrays of the operators that create a state's photons, in the order ``lrud``."""

import itertools

import numpy as np

from .._base import limits, speeds
from .._base.jobs import Job
from .._base.routes import Cost, exact
from .._base.scaled import Scaled
from .._base.types import Array
from .chains import Entries, root_binomials
from .costs import Request
from .definition import Definition
from .exact.conversion import convert
from .exact.sweeps import Canonical
from .lines import SAFE_DIGITS, Lines, bunching


def operator_arrays(definition: Definition, cutoff_dim: int) -> Job[tuple[list[Array], Scaled]]:
    """The MPO of the whole state, and a factor for it: each |c⟩ of a chain becomes a†^c/√(c!)."""
    name = f"the dense MPO with `cutoff_dim` {cutoff_dim}"

    def arrays(sites: list[Entries], dims: list[float]) -> list[Array]:
        pairs = zip(sites, itertools.pairwise(dims), strict=True)
        return [_raising(site, int(a), int(b), cutoff_dim) for site, (a, b) in pairs][::-1]

    def from_schmidt_basis(state: Canonical) -> tuple[list[Array], Scaled]:
        dims = [float(ranks.sum()) for ranks in state.ranks]
        limits.require(name, memory=_dense_bytes(dims, cutoff_dim))
        return arrays(state.sites, dims), state.scale

    if (
        definition.light.single_term is None
        or definition.n_heralded
        or bunching(definition) > SAFE_DIGITS
    ):
        # The Schmidt basis absorbs heralds, and does not cancel under bunching.
        job = convert(definition, cutoff_dim, Request(name, float(cutoff_dim) ** 2))
        return job.then(from_schmidt_basis)
    lines = Lines(definition)
    outline = lines.outline()
    dims = [float(sizes.sum()) for sizes in outline.sizes]

    def from_lines() -> tuple[list[Array], Scaled]:
        chain = lines.chain()
        return arrays(chain.lines, dims), chain.scale

    memory = _dense_bytes(dims, cutoff_dim) + 4 * outline.line_bytes
    seconds = memory / 16 * speeds.ARRAY_ENTRY + speeds.SWEEP_SITE * len(dims)
    return Job(name, [exact("lines", Cost(seconds, sum(outline.entries), memory), from_lines)])


def _dense_bytes(dims: list[float], cutoff_dim: int) -> float:
    return 16.0 * cutoff_dim**2 * sum(a * b for a, b in itertools.pairwise(dims))


def _raising(site: Entries, n_before: int, n_after: int, cutoff_dim: int) -> Array:
    array = np.zeros((n_after, n_before, cutoff_dim, cutoff_dim), complex)
    uppers, lowers = np.tril_indices(cutoff_dim)
    weights = np.zeros((cutoff_dim, cutoff_dim))
    weights[uppers, lowers] = root_binomials(uppers, lowers)
    for lower in range(cutoff_dim):
        inside = site.counts + lower < cutoff_dim
        upper = site.counts[inside] + lower
        values = site.values[inside] * weights[upper, lower]
        array[site.after[inside], site.before[inside], upper, lower] = values
    return array
