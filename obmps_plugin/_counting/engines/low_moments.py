"""Moments of orders 1 and 2 in closed form.

Over the pairs of photons i ≠ j, ⟨a†_k a†_m a_m a_k⟩ adds up |p_ij|² + |G_ij|²·p_ij·conj(p_ji),
where p_ij = A_ki·A_mj is the amplitude for i to reach mode k, and j mode m.
"""

import functools

import numpy as np

from ..._base import matrices, speeds
from ..._base.accuracy import FLOOR
from ..._base.chunks import checkpoint
from ..._base.routes import Cost, Route, exact
from ..._base.types import Array
from ..generating import Gamma, block_diagonal
from ..inputs import Inputs


class LowMoments:
    """Those of the photons that arrive. With `inputs`, the sources are a mixture of those.

    No partly overlapping photons may share an input mode.
    """

    def __init__(self, gamma: Gamma, inputs: Inputs | None) -> None:
        self._gamma, self._counts, self._inputs = gamma, gamma.counts, inputs
        n_kinds, entries = len(self._counts), matrices.values_of(gamma.columns).size
        self._table_bytes = 40 * n_kinds**2 + 48 * n_kinds * gamma.n_detectors
        mean = Cost(entries * speeds.ARRAY_ENTRY, n_kinds, 32 * entries)
        pair = Cost.of(2 * n_kinds**2, speeds.LINEAR_ALGEBRA, self._table_bytes)
        self._costs = [cost.beside(seconds=3 * speeds.CALL) for cost in (mean, pair)]

    def cost(self, order: int) -> Cost:
        return self._costs[order - 1]

    @functools.cached_property
    def means(self) -> Array:
        """⟨n_k⟩ of every mode."""
        gamma = self._gamma
        photons = gamma.presence * (self._counts if self._inputs is None else self._inputs.means)
        by_source = np.bincount(gamma.sources, photons, gamma.columns.shape[1])
        return np.asarray(abs(gamma.columns) ** 2 @ by_source)

    def _pairs(self) -> Array:
        """The ordered pairs of different photons, for each two kinds."""
        if self._inputs is not None:
            return self._inputs.pairs()
        return (np.outer(self._counts, self._counts) - np.diag(self._counts)).astype(float)

    @functools.cached_property
    def _pair_tables(self) -> tuple[Array, Array, Array]:
        """|A|²; that times the ordered pairs of photons per pair of kinds; the exchange weights."""
        pairs = self._pairs()
        exchange = pairs * np.abs(self._gamma.gram) ** 2
        np.fill_diagonal(exchange, 0)
        intensities = np.abs(self._gamma.kind_columns) ** 2
        return intensities, intensities @ pairs, exchange

    def normal_ordered(self, modes: list[int]) -> float:
        """⟨a†_k a†_m a_m a_k⟩ of two `modes`, or the same of fewer."""
        if len(modes) < 2:
            return float(self.means[modes[0]]) if modes else 1.0
        intensities, paired, exchange = self._pair_tables
        k, m = modes
        parts = (
            (self._gamma.kind_columns[k] * self._gamma.kind_columns[m].conj())
            .view(float)
            .reshape(-1, 2)
        )
        direct = float(paired[k] @ intensities[m])
        value = direct + float(np.vdot(parts, exchange @ parts))
        return value if value >= FLOOR * direct else self._pair_as_squares(k, m)

    def all_of_order(self, order: int) -> Route[Array]:
        """Every ⟨n_k⟩, or every ⟨n_k n_l⟩, by the same sums over whole rows."""
        n_modes, n_kinds = self._gamma.n_detectors, len(self._counts)

        def compute() -> Array:
            intensities, paired, exchange = self._pair_tables
            values = paired @ intensities.T
            for k in range(n_modes):
                checkpoint()
                near = np.flatnonzero(
                    self._gamma.kind_columns[k]
                )  # Only these kinds can be exchanged.
                paths = (
                    self._gamma.kind_columns[k, near] * self._gamma.kind_columns[k:, near].conj()
                )
                weights, direct = exchange[np.ix_(near, near)], values[k, k:].copy()
                for part in paths.real, paths.imag:
                    values[k, k:] += np.einsum("ij,ij->i", part @ weights, part)
                for m in (k + np.flatnonzero(values[k, k:] < FLOOR * direct)).tolist():
                    values[k, m] = self._pair_as_squares(k, m)
                values[k:, k] = values[k, k:]
            values[np.diag_indices(n_modes)] += self.means
            return values

        if order == 1:
            return exact("closed form", self.cost(1), lambda: self.means.copy())
        near = float(np.mean(matrices.column_counts(self._gamma.columns.T) ** 2.0))
        operations = n_modes * n_kinds * (n_modes + n_kinds) / 4 + n_modes**2 * near / 2
        cost = Cost.of(operations, speeds.LINEAR_ALGEBRA, self._table_bytes + 8 * n_modes**2)
        return exact("closed form", cost.beside(seconds=6 * n_modes * speeds.CALL), compute)

    def _pair_as_squares(self, k: int, m: int) -> float:
        """The same as a sum of positive terms, for a dip that nearly vanishes."""
        paths = np.outer(self._gamma.kind_columns[k], self._gamma.kind_columns[m])
        alike = np.abs(self._gamma.gram) ** 2
        np.fill_diagonal(alike, 0)
        groups = self._gamma.groups
        unlike = block_diagonal([group.overlaps.unlikeness() for group in groups]).real
        unlike = np.where(alike > 0, unlike, 1)
        terms = alike * np.abs(paths + paths.T) ** 2 / 2 + unlike * np.abs(paths) ** 2
        return float((self._pairs() * terms).sum())
