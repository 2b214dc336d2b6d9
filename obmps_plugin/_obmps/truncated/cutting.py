"""Cutting a bond: the Schmidt vectors of each sector, and which of them stay."""

import copy
from typing import NamedTuple

import numpy as np

from ..._base.accuracy import SCHMIDT_NOISE
from ..._base.types import Array
from ..blas import small_blocks
from ..factoring import kept_values, leading_eigenvectors, left_singular, orthonormal
from .budget import Budget
from .sites import Blocks

#: A share of the weight that is rounding. It is less than in a finished state, as the cuts add up.
NOISE = (SCHMIDT_NOISE / 5) ** 2
# Where `max_bond` drops weight anyway, this share of its mean is not worth keeping elsewhere.
_NOT_WORTH_KEEPING = 1e-3
# Whole rows may go before a decomposition, with this share of what the cut may drop.
_ROW_SHARE = 0.1
# A Gram matrix gives weights to about 1e-16, so it serves cuts that may drop this much.
_GRAM_TOLERANCE = 1e-13
#: The multiply-adds of a cut, per entry of a block and per vector in it, with the sweep to it.
OPERATIONS_PER_ENTRY = 10


class Cut(NamedTuple):
    """The vectors that each sector keeps, as columns, and the share of the weight that goes."""

    bases: Blocks
    lost: float


class Cutter:
    """Makes the cuts of one job, and remembers how much they drop."""

    def __init__(self, max_bond: int | None, cutoff: float, budget: Budget) -> None:
        self.max_bond, self.cutoff, self.budget = max_bond, cutoff, budget
        self._n_cuts, self._lost = 0, 0.0

    def afresh(self, cutoff: float | None = None) -> "Cutter":
        """One with the same budget, for a state whose losses say nothing about ours."""
        return Cutter(self.max_bond, self.cutoff if cutoff is None else cutoff, self.budget)

    def going_on(self, budget: Budget) -> "Cutter":
        twin = copy.copy(self)
        twin.budget = budget
        return twin

    @property
    def tolerance(self) -> float:
        """The share of the weight that the next cut drops without need."""
        return max(self.cutoff, self.not_worth_keeping)

    @property
    def not_worth_keeping(self) -> float:
        return _NOT_WORTH_KEEPING * self._lost / max(self._n_cuts, 1)

    def cut(self, blocks: Blocks, *, thin_columns: bool = False) -> Cut:
        """The leading left singular vectors of the blocks, which are all of a state.

        Rows of negligible weight are left out first, which is what limits the counts of a mode
        without a Fock cutoff. With `thin_columns`, such columns are set to 0 in `blocks` too.
        A state that vanishes has no bases.
        """
        tolerance, lost_in_columns = self.tolerance, 0.0
        if thin_columns:
            turned = {label: block.T for label, block in blocks.items()}
            columns, lost_in_columns, _ = _weighty_rows(turned, tolerance)
            for label, block in blocks.items():
                block[:, ~columns[label]] = 0
            blocks = {label: block[:, columns[label]] for label, block in blocks.items()}
        rows, lost, total = _weighty_rows(blocks, tolerance)
        dense = {t: part for t, block in blocks.items() if (part := block[rows[t]]).size}
        if not dense:
            return Cut({}, 0.0)
        operations = OPERATIONS_PER_ENTRY * sum(b.size * min(b.shape) for b in dense.values())
        self.budget.spend(operations, len(dense))

        kind = _ByGram if tolerance >= _GRAM_TOLERANCE else _BySingularValues
        with small_blocks.paused(operations):
            sectors = {label: kind(block, self.max_bond) for label, block in dense.items()}
        shares = np.concatenate([sector.weights for sector in sectors.values()]) / total
        lost += sum(sector.rest for sector in sectors.values()) / total
        kept, lost = kept_values(shares, NOISE, tolerance - lost_in_columns, self.max_bond, lost)
        lost += (1 - lost) * lost_in_columns
        ends = np.cumsum([len(sector.weights) for sector in sectors.values()])
        ranks = np.bincount(ends.searchsorted(kept, "right"), minlength=len(ends)).tolist()
        bases = {}
        for (label, sector), rank in zip(sectors.items(), ranks, strict=True):
            if rank:
                bases[label] = np.zeros((len(blocks[label]), rank), complex)
                bases[label][rows[label]] = sector.vectors(rank)
        self._n_cuts, self._lost = self._n_cuts + 1, self._lost + lost
        return Cut(bases, lost)


def _weighty_rows(blocks: Blocks, tolerance: float) -> tuple[Blocks, float, float]:
    """Which rows of each block stay, the share of the others, and the weight of all."""
    weights = np.concatenate([np.vecdot(block, block).real for block in blocks.values()])
    total = float(weights.sum())
    least = _ROW_SHARE * tolerance / max(int(np.count_nonzero(weights)), 1)
    stays = weights > max(least, NOISE) * total
    lost = float(weights[~stays & (weights > NOISE * total)].sum()) if least > NOISE else 0.0
    rows, start = {}, 0
    for label, block in blocks.items():
        rows[label], start = stays[start : start + len(block)], start + len(block)
    return rows, lost / total if lost else 0.0, total


class _BySingularValues:
    """The Schmidt `weights` of a sector in descending order, each with all its digits."""

    rest = 0.0

    def __init__(self, block: Array, most: int | None) -> None:
        self._basis, values = left_singular(block)
        self.weights = values**2

    def vectors(self, rank: int) -> Array:
        return self._basis[:, :rank]


class _ByGram:
    """The same from the smaller Gram matrix, which is quicker. `rest` is the weight past `most`."""

    def __init__(self, block: Array, most: int | None) -> None:
        self._block, self._is_tall = block, block.shape[0] > block.shape[1]
        gram = block.conj().T @ block if self._is_tall else block @ block.conj().T
        self._vectors, self.weights, self.rest = leading_eigenvectors(gram, most)

    def vectors(self, rank: int) -> Array:
        leading = self._vectors[:, :rank]
        return orthonormal(self._block @ leading) if self._is_tall else leading
