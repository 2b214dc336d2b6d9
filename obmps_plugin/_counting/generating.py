"""The generating function of the counts, from which every probability follows.

With A the transfer matrix, E = I - A†A its loss, and G the overlaps of a group's photons,

    Γ(z) = E[Π_v z_v**t_v] = Π_groups Per((E + Σ_v z_v·A_v†A_v)[s, s] ∘ G) / Per(I[s, s] ∘ G).

There is a variable z_v for each *detector* v, which sees the rows A_v: one mode, or a bin of modes.
[s, s] repeats each row and column once per photon, and ∘ multiplies entry by entry. The probability
of the pattern t is the coefficient of Π z_v**t_v. The matrices (A_v†A_v) ∘ G and E ∘ G that the
variables multiply are called *forms*.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from .._base import matrices
from .._base.accuracy import ORTHOGONAL, UNDERFLOW
from .._base.types import Array, Matrix
from .._fock.basis import Basis
from .._model.model import Group, Model
from .._permanents.amplitudes import amplitude


@dataclasses.dataclass(frozen=True, eq=False)
class Gamma:
    """Γ of a model with a Fock input.

    Attributes
    ----------
    groups : tuple of Group
    owners : array
        The detector that sees each row. They ascend.
    threshold : bool
        Whether the detectors only click.
    """

    model: Model
    groups: tuple[Group, ...]
    owners: Array
    n_detectors: int
    threshold: bool

    @classmethod
    def of(cls, model: Model) -> "Gamma":
        """With a detector on each mode."""
        n_modes = model.n_modes
        return cls(model, model.groups, np.arange(n_modes), n_modes, model.detectors.threshold)

    @classmethod
    def of_bins(cls, model: Model, sizes: Sequence[int]) -> "Gamma":
        """With a detector on each bin of consecutive modes. The bins have these `sizes`."""
        owners = np.repeat(np.arange(len(sizes)), sizes).astype(np.int64)
        return cls(model, model.groups, owners, len(sizes), model.detectors.threshold)

    @property
    def columns(self) -> Matrix:
        """A."""
        return self.model.transfer.columns

    @property
    def loss(self) -> Matrix:
        """E, which includes the light in modes that no detector watches."""
        return self.model.transfer.loss

    @functools.cached_property
    def lost(self) -> Array:
        """The diagonal of E: the chance that a lone photon of each source is lost."""
        return self.loss.diagonal().real

    @functools.cached_property
    def counts(self) -> Array:
        """The photons of every kind, group after group."""
        return _joined([group.counts for group in self.groups])

    @functools.cached_property
    def sources(self) -> Array:
        """The source of every kind."""
        return _joined([group.sources for group in self.groups])

    @functools.cached_property
    def presence(self) -> Array:
        """The chance that each photon of a kind is emitted."""
        sizes = [len(group.counts) for group in self.groups]
        return np.repeat([group.presence for group in self.groups], sizes)

    @functools.cached_property
    def kind_columns(self) -> Array:
        """A dense column of A for every kind, times the root of its `presence`."""
        return matrices.dense(self.columns).take(self.sources, axis=1) * np.sqrt(self.presence)

    @functools.cached_property
    def gram(self) -> Array:
        """G of all the kinds."""
        return block_diagonal([group.gram for group in self.groups])

    @functools.cached_property
    def n_photons(self) -> int:
        """The most photons that can arrive."""
        return sum(group.n_photons for group in self.groups)

    @functools.cached_property
    def n_certain(self) -> int:
        """The photons of the groups that lose none."""
        return sum(group.n_photons for group in self.groups if self.keeps_all(group))

    @property
    def least_total(self) -> int:
        """No pattern has a smaller total. All the photons may make one click."""
        return min(self.n_certain, 1) if self.threshold else self.n_certain

    def keeps_all(self, group: Group) -> bool:
        can_lose = self.model.transfer.can_lose
        return group.presence == 1 and not np.count_nonzero(can_lose[group.sources])

    @functools.cached_property
    def can_underflow(self) -> bool:
        """Whether a product of one chance per photon can fall below `UNDERFLOW`."""
        roots = np.append(np.abs(matrices.values_of(self.columns)), np.sqrt(np.abs(self.lost)))
        least = 2 * math.log(roots[roots > 0].min(initial=1))
        each = (group.n_photons * (least + math.log(group.presence)) for group in self.groups)
        return bool(sum(each) < math.log(UNDERFLOW))

    @functools.cached_property
    def is_identical(self) -> bool:
        """Whether the photons are identical and always emitted, and each detector sees one row."""
        if self.is_binned or len(self.groups) != 1:
            return False
        return self.groups[0].overlaps.is_identical and self.groups[0].presence == 1

    @functools.cached_property
    def is_binned(self) -> bool:
        return self.owners.tolist() != list(range(self.n_detectors))

    @property
    def interferes(self) -> bool:
        """Whether the photons of any two kinds overlap."""
        return any(len(group.counts) > 1 for group in self.groups)

    @functools.cached_property
    def shares_a_mode(self) -> bool:
        """Whether partly overlapping photons of some group enter by the same mode."""
        return any(group.shares_a_mode for group in self.groups)

    @functools.cached_property
    def norms(self) -> list[float]:
        """Per(I[s, s] ∘ G) / s! of each group."""
        return [
            amplitude(group.shared, group.counts, group.counts).run().value().real
            if group.shares_a_mode
            else 1.0
            for group in self.groups
        ]

    def rows(self, detectors: Array) -> tuple[Array, Array]:
        """The rows of A that some detectors see, as a dense array, and the owner of each."""
        rows = np.flatnonzero(np.isin(self.owners, detectors)) if self.is_binned else detectors
        return matrices.dense(matrices.submatrix(self.columns, rows, None)), self.owners[rows]

    def group_loss(self, group: Group) -> Array:
        """E[s, s] ∘ G, where a photon that is not emitted counts as lost."""
        if len(group.sources) == 1:
            return group.presence * self.lost[group.sources, None] + group.absence + 0j
        loss = matrices.dense(matrices.submatrix(self.loss, group.sources, group.sources))
        if not group.absence:
            return loss * group.gram
        return group.presence * loss * group.gram + group.absence * group.shared

    def forms(self, detectors: Array) -> Iterator[Array]:
        """For each group, the forms of the `detectors` and then that of the loss."""
        all_rows, owners = self.rows(detectors)
        for group in self.groups:
            rows = all_rows.take(group.sources, axis=1) * math.sqrt(group.presence)
            if self.is_binned:
                parts = [rows[owners == detector] for detector in detectors]
                shape = -1, len(group.sources), len(group.sources)
                seen = np.reshape([part.conj().T @ part for part in parts], shape)
            else:
                seen = rows[:, :, None].conj() * rows[:, None, :]
            seen = seen * group.gram if len(group.sources) > 1 else seen
            yield np.concatenate([seen, self.group_loss(group)[None]])

    def has_diagonal_forms(self) -> bool:
        """Whether no detector, nor the loss, can mistake one photon for another."""
        if self.shares_a_mode or self.model.transfer.is_large:
            return False
        for detector in np.arange(self.n_detectors)[:, None]:
            for forms in self.forms(detector):
                lengths = np.sqrt(np.abs(np.diagonal(forms, 0, 1, 2)))
                overlaps = np.abs(np.triu(forms, 1))
                if (overlaps > ORTHOGONAL * lengths[:, :, None] * lengths[:, None, :]).any():
                    return False
        return True

    def classical(self) -> "Gamma":
        """The same photons, all distinguishable."""
        kinds = (
            group.part(kind)
            for group in self.groups
            for kind in np.arange(len(group.counts))[:, None]
        )
        return dataclasses.replace(self, groups=tuple(kinds))

    def basis(self, herald: dict[int, int], lowest: int, highest: int | None = None) -> Basis:
        """The patterns that the detectors outside `herald` can show, within these totals."""
        n_free, heralded = self.n_detectors - len(herald), sum(herald.values())
        left = self.n_photons - heralded
        cap = 1 if self.threshold else max(left, 0)
        most = min(left, n_free * cap, left if highest is None else highest)
        caps = (1 if self.threshold else max(most, 0),) * n_free
        lowest = max(lowest, self.least_total - heralded, 0)
        return Basis(caps, lowest, most) if lowest <= most else Basis(caps, 0, -1)


def block_diagonal(blocks: list[Array]) -> Array:
    """A matrix over all kinds, from one for each group."""
    size = sum(map(len, blocks))
    matrix, start = np.zeros((size, size), complex), 0
    for block in blocks:
        matrix[start : start + len(block), start : start + len(block)] = block
        start += len(block)
    return matrix


def _joined(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate([np.zeros(0, np.int64), *parts])
