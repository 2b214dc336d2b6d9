"""The MPO that creates a whole state from the vacuum: Eq. (5), with each (a†)^c as a matrix.

Arrays have the order ``lrud``, as in `photon_mpo`.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from .._base import limits, speeds
from .._base.jobs import Job
from .._base.routes import Cost, exact
from .._base.scaled import Scaled
from .._base.types import Array
from .chains import Entries, root_binomials
from .costs import Request, n_pairs
from .definition import Definition
from .exact.conversion import convert
from .exact.sweeps import Canonical
from .lines import SAFE_DIGITS, Lines, bunching


def operator_arrays(definition: Definition, cutoff_dim: int) -> Job[tuple[list[Array], Scaled]]:
    """The MPO of the whole state, and a factor for it."""
    name = f"the dense MPO with `cutoff_dim` {cutoff_dim}"

    def arrays(sites: list[Entries], bonds: Sequence[float]) -> list[Array]:
        pairs = zip(sites, itertools.pairwise(bonds), strict=True)
        return [_raising(site, int(a), int(b), cutoff_dim) for site, (a, b) in pairs][::-1]

    def from_schmidt_basis(state: Canonical) -> tuple[list[Array], Scaled]:
        bonds = state.bonds
        limits.require(name, memory=16.0 * cutoff_dim**2 * n_pairs(bonds))
        return arrays(state.sites, bonds), state.scale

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
    bonds = outline.bonds

    def from_lines() -> tuple[list[Array], Scaled]:
        chain = lines.chain()
        return arrays(chain.lines, bonds), chain.scale

    memory = 16.0 * cutoff_dim**2 * n_pairs(bonds) + 4 * outline.line_bytes
    seconds = memory / 16 * speeds.ARRAY_ENTRY + speeds.SWEEP_SITE * len(bonds)
    return Job(name, [exact("lines", Cost(seconds, sum(outline.entries), memory), from_lines)])


def _raising(site: Entries, n_before: int, n_after: int, cutoff_dim: int) -> Array:
    """The site with each |c⟩ replaced by a†^c/√(c!), which takes |n⟩ to √C(n + c, n)·|n + c⟩."""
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
