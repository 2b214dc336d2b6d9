"""A density MPO from the whole density matrix. Nothing is cut before it is complete.

Left of a centre site, a bond lists the pairs of beginnings that a ket and a bra can have. Right of
it, a bond lists the pairs of their endings. The centre holds the matrix.
"""

import itertools
import math

import numpy as np

from .._base import speeds
from .._base.routes import Cost, Route, exact
from .._base.scaled import Scaled
from .._base.types import Array
from .._fock.basis import Basis
from .._fock.patterns import unique_rows
from .._gaussian.reach import log_chance_of
from .._model.light import ENDLESS
from .._obmps.blas import small_blocks
from .._obmps.truncated.budget import Budget, cut_seconds
from .._obmps.truncated.cutting import OPERATIONS_PER_ENTRY, Cutter
from .._obmps.truncated.mps import SectorMPS
from .._obmps.truncated.sites import Sectors, reduced
from .._obmps.truncated.truncation import Truncation
from .finished import WHAT, FinishedMPO
from .operator_sites import OperatorSite, index_of
from .reduced import Reduced


def route(wanted: Reduced, cut: Truncation) -> Route[FinishedMPO]:
    matrix, basis = wanted.matrix(), wanted.basis
    n_modes, modulus = len(basis.caps), int(wanted.model.sources.is_coherent)

    def compute() -> FinishedMPO:
        rho, vacuum = matrix.run(), OperatorSite.of_vacuum(modulus)
        occurs = np.flatnonzero(rho.diagonal())
        state = SectorMPS([vacuum] * n_modes, Scaled(1.0 if len(occurs) else 0.0))
        budget = Budget(WHAT, n_modes)
        with small_blocks:
            if len(occurs):
                patterns = basis.patterns_at(occurs).astype(np.int64)
                raw = _sites(rho[occurs][:, occurs], patterns, modulus)
                state.become(raw, Cutter(None, 0.0, budget), [math.inf] * n_modes)
            norm = state.scale
            state.cap(cut.cutoff_dim or 2**62)
            state.finish(Cutter(cut.max_bond, cut.cutoff, budget))
        return FinishedMPO.of(
            state, 1.0 if state.is_zero and norm.mantissa else state.dropped, norm
        )

    ends = np.minimum(np.arange(n_modes + 1), np.arange(n_modes, -1, -1)).tolist()
    bonds = np.array([Basis(basis.caps[:k], 0, basis.highest).size for k in ends]) ** 2
    entries = bonds[:-1] * bonds[1:] * (basis.highest + 1) ** (1 + modulus)
    sectors = 1 if modulus else basis.highest + 1
    each = OPERATIONS_PER_ENTRY * entries * np.maximum(bonds[:-1], bonds[1:]) / max(sectors, 1) ** 2
    seconds = cut_seconds(each, 2 * sectors).sum() + 30 * entries.sum() * speeds.ARRAY_ENTRY
    memory = 16 * (entries.sum() + 5 * entries.max()) + 80 * basis.size**2
    return exact("density matrix", matrix.cost.then(Cost(seconds, each.sum(), memory)), compute)


def of_gaussian_light(wanted: Reduced, cut: Truncation) -> Route[FinishedMPO]:
    """Its matrix is formed only below the `cutoff_dim`. The trace tells what that leaves out."""
    caps = tuple(min(cap, (cut.cutoff_dim or ENDLESS) - 1) for cap in wanted.basis.caps)
    if caps == wanted.basis.caps:
        return route(wanted, cut)
    below = wanted.on(Basis(caps, 0, min(wanted.basis.highest, sum(caps))))

    def with_the_rest(mpo: FinishedMPO) -> FinishedMPO:
        herald = dict(enumerate(wanted.herald.values(), len(caps)))
        chance = math.exp(log_chance_of(wanted.cone, herald))
        kept = min(mpo.trace.value().real / chance, 1.0) ** 2 if chance else 1.0
        whole = mpo.whole * (1 / kept) if kept else mpo.whole
        return mpo._replace(dropped=1 - kept * (1 - mpo.dropped), whole=whole)

    return route(below, cut).then(with_the_rest)


def _sites(rho: Array, patterns: Array, modulus: int) -> list[OperatorSite]:
    n_modes = patterns.shape[1]
    centre, part_of, bonds, sites = (n_modes - 1) // 2, [], [], []
    for bond in range(n_modes + 1):
        is_left = bond <= centre
        parts, numbers = unique_rows(patterns[:, :bond] if is_left else patterns[:, bond:])
        totals = parts.sum(axis=1) if is_left else -parts.sum(axis=1)
        labels = reduced(np.subtract.outer(totals, totals).ravel(), modulus)
        sectors, order = Sectors.sorting(labels)
        part_of.append(numbers)
        # The place on the bond of each pair [part of the ket, part of the bra].
        bonds.append((sectors, order.argsort().reshape(len(parts), -1)))
    for mode, ((left, rows), (right, columns)) in enumerate(itertools.pairwise(bonds)):
        moves = np.column_stack([part_of[mode], patterns[:, mode], part_of[mode + 1]])
        before, counts, after = (moves if mode == centre else unique_rows(moves)[0]).T
        values = rho if mode == centre else np.ones((len(counts),) * 2)
        kets, bras = np.nonzero(values)
        physical = index_of(counts[kets], counts[bras], modulus)
        tensor = np.zeros((left.size, physical.max() + 1, right.size), complex)
        places = rows[before[kets], before[bras]], physical, columns[after[kets], after[bras]]
        tensor[places] = values[kets, bras]
        sites.append(OperatorSite(left, tensor, right, 0, modulus))
    return sites
