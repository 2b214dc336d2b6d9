"""One description of every imperfection, from which all the queries start.

Photons of one source and one internal state are a *kind*. Kinds that overlap, directly or through
others, form a *group*, and groups do not interfere. The counts have the generating function

    Γ(z) = E[Π z_v**t_v] = Π_groups Per((E + Σ_v z_v·A_v†A_v)[s, s] ∘ G) / Per(I[s, s] ∘ G),

where A_v are the rows of A that detector v sees, and E = I - A†A.
"""

import dataclasses
import functools
import math

import numpy as np

from .._base.matrices import connected
from .._base.types import Array
from .._model.overlaps import EXACT
from .._model.transfer import Transfer
from .._permanents.amplitudes import amplitude
from .routes.identical import Identical

#: A probability below this may have lost digits on the way, unless it carries an exponent.
UNDERFLOW = 1e-280


@dataclasses.dataclass(frozen=True, eq=False)
class Group:
    """Kinds of photon that interfere with each other.

    Attributes
    ----------
    sources, counts : array
        The source of each kind, and its number of photons.
    gram : array
        The overlaps of the kinds' internal states.
    presence : float
        The chance that each photon is emitted at all.
    """

    sources: Array
    counts: Array
    gram: Array
    presence: float = 1.0

    @functools.cached_property
    def is_identical(self) -> bool:
        return bool((np.abs(self.gram) > 1 - EXACT).all())

    @functools.cached_property
    def shared(self) -> Array:
        """I[s, s] ∘ G: the overlaps of kinds that enter by the same mode."""
        return np.where(self.sources[:, None] == self.sources, self.gram, 0)

    @functools.cached_property
    def is_mixed(self) -> bool:
        """Whether partly overlapping photons share an input mode."""
        return bool(np.count_nonzero(self.shared) > len(self.sources))

    @functools.cached_property
    def norm(self) -> float:
        """Per(I[s, s] ∘ G) / s!"""
        if not self.is_mixed:
            return 1.0
        return amplitude(self.shared, self.counts, self.counts).value().real

    def part(self, kinds: Array) -> "Group":
        gram = self.gram[kinds][:, kinds]
        return Group(self.sources[kinds], self.counts[kinds], gram, self.presence)

    def split(self) -> list["Group"]:
        return [self.part(kinds) for kinds in connected(self.gram != 0)]


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """Photons, and the detectors that watch them.

    Attributes
    ----------
    columns : array, rows × sources
        A.
    loss : array
        E, which includes the light in modes that no detector watches.
    groups : tuple of Group
    owners : array
        The detector that sees each row. They ascend, and a detector may see several rows.
    n_detectors : int
    threshold : bool
        Whether detectors only click.
    """

    columns: Array
    loss: Array
    groups: tuple[Group, ...]
    owners: Array
    n_detectors: int
    threshold: bool

    @functools.cached_property
    def counts(self) -> Array:
        """The photons of every kind, group after group."""
        return np.concatenate([np.zeros(0, np.int64), *(group.counts for group in self.groups)])

    @functools.cached_property
    def n_photons(self) -> int:
        """The most photons that can arrive."""
        return sum(int(group.counts.sum()) for group in self.groups)

    @functools.cached_property
    def n_certain(self) -> int:
        """The photons of the groups that lose none."""
        return sum(int(group.counts.sum()) for group in self.groups if self.keeps_all(group))

    @functools.cached_property
    def can_underflow(self) -> bool:
        """Whether a product of one chance per photon can fall below `UNDERFLOW`."""
        roots = np.append(np.abs(self.columns), np.sqrt(np.abs(self.loss.diagonal())))
        least = 2 * math.log(roots[roots > 0].min(initial=1))
        each = (group.counts.sum() * (least + math.log(group.presence)) for group in self.groups)
        return bool(sum(each) < math.log(UNDERFLOW))

    def keeps_all(self, group: Group) -> bool:
        return group.presence == 1 and not self.loss.diagonal()[group.sources].any()

    @functools.cached_property
    def is_plain(self) -> bool:
        """Whether the photons are identical, and each detector sees one row."""
        if self.is_binned or len(self.groups) != 1:
            return False
        return self.groups[0].is_identical and self.groups[0].presence == 1

    @functools.cached_property
    def is_binned(self) -> bool:
        return not np.array_equal(self.owners, np.arange(self.n_detectors))

    @functools.cached_property
    def identical(self) -> Identical:
        """The solver of a model that `is_plain`."""
        (group,) = self.groups
        loss = self.loss.take(group.sources, axis=0).take(group.sources, axis=1)
        return Identical(self.group_columns(group), loss, group.counts)

    def group_columns(self, group: Group) -> Array:
        return self.columns.take(group.sources, axis=1) * math.sqrt(group.presence)

    def group_loss(self, group: Group) -> Array:
        """E[s, s] ∘ G, where a photon that is not emitted counts as lost."""
        loss = self.loss.take(group.sources, axis=0).take(group.sources, axis=1) * group.gram
        if group.presence == 1:
            return loss
        return group.presence * loss + (1 - group.presence) * group.shared

    def forms(self, group: Group, detectors: Array) -> Array:
        """(A_v†A_v)[s, s] ∘ G for each of the `detectors`, then `group_loss`."""
        columns = self.group_columns(group)
        if self.is_binned:
            parts = [columns[self.owners == v] for v in detectors]
            seen = np.reshape([part.conj().T @ part for part in parts], (-1, *group.gram.shape))
        else:
            seen = columns[detectors, :, None].conj() * columns[detectors, None, :]
        return np.concatenate([seen * group.gram, self.group_loss(group)[None]])

    def observed(self, bins: list[list[int]]) -> "Model":
        """With a detector on each bin of rows, and without the photons that reach none of them."""
        rows = np.array([row for rows in bins for row in rows], np.int64)
        reaching = np.count_nonzero(self.columns[rows], axis=0) > 0
        others = np.delete(self.columns[:, reaching], rows, axis=0)
        loss = self.loss[reaching][:, reaching] + others.conj().T @ others
        places = np.cumsum(reaching) - 1
        groups = [
            dataclasses.replace(part, sources=places[part.sources])
            for group in self.groups
            for part in group.part(np.flatnonzero(reaching[group.sources])).split()
        ]
        owners = np.repeat(np.arange(len(bins)), [len(rows) for rows in bins])
        columns = self.columns[rows][:, reaching]
        return Model(columns, loss, tuple(groups), owners, len(bins), self.threshold)

    def classical(self) -> "Model":
        """The same photons, all distinguishable."""
        groups = [g.part(np.array([kind])) for g in self.groups for kind in range(len(g.counts))]
        return dataclasses.replace(self, groups=tuple(groups))


def second_photon_chance(g2: float) -> float:
    """(1 - g2 - √(1 - 2·g2)) / g2, in a form that does not cancel for a small g2."""
    return g2 / (1 - g2 + math.sqrt(1 - 2 * g2))


def build(
    transfer: Transfer,
    counts: Array,
    indistinguishability: float | None,
    gram: Array | None,
    g2: float,
    threshold: bool,
) -> Model:
    """The model of sources that hold `counts` photons."""
    n = len(counts)
    if gram is not None:
        whole = _kinds(np.repeat(np.arange(n), counts), gram)
    else:
        # Each photon is in the common state with chance √x, or else in one of its own. Summed
        # over those choices, Γ is that of identical photons within a source, and overlaps √x
        # between sources: a private photon adds only to the diagonal, as (1 - √x)·I does.
        overlap = 1.0 if indistinguishability is None else math.sqrt(indistinguishability)
        whole = Group(np.arange(n), counts, np.where(np.eye(n, dtype=bool), 1 + 0j, overlap))
    groups = [whole] if n and whole.gram.all() else whole.split()
    if chance := second_photon_chance(g2):
        one = np.ones((1, 1), complex)
        groups += [Group(np.array([j]), counts[j : j + 1], one, chance) for j in range(n)]
    # The widest merge goes first, while its polynomials are short.
    groups.sort(key=lambda group: -len(group.counts))
    n_modes = len(transfer.core)
    columns, loss = transfer.columns(), transfer.loss()
    return Model(columns, loss, tuple(groups), np.arange(n_modes), n_modes, threshold)


def _kinds(sources: Array, gram: Array) -> Group:
    """Merge the photons of a source whose states differ by a phase at most."""
    alike = (sources[:, None] == sources) & (np.abs(gram) > 1 - EXACT)
    if np.count_nonzero(alike) == len(sources):
        return Group(sources, np.ones_like(sources), np.where(np.abs(gram) < EXACT, 0, gram))
    kinds = connected(alike)
    firsts = np.array([kind[0] for kind in kinds], np.int64)
    overlaps = gram[firsts][:, firsts]
    counts = np.array([len(kind) for kind in kinds], np.int64)
    return Group(sources[firsts], counts, np.where(np.abs(overlaps) < EXACT, 0, overlaps))
