"""`Model`: all that is known of the light, from the sources to the detectors.

    Sources ──▶ Transfer ──▶ Detectors
       ╰─ Overlaps

`Experiment`, `Circuit`, `validate` and the command all start from one. A changed model is a copy
with one part replaced, so no part can be forgotten on the way.
"""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from .._base.types import Array, Matrix
from .._loops.wiring import Optics
from .detectors import Detectors
from .factors import Factor
from .imperfections import Imperfections
from .overlaps import EqualOverlaps, GramOverlaps, Overlaps
from .sources import Sources
from .transfer import Transfer


@dataclasses.dataclass(frozen=True, eq=False)
class Group:
    """Kinds of photon that overlap, directly or through others. Groups do not interfere.

    Attributes
    ----------
    sources, counts : array
        The source of each kind, and its number of photons.
    overlaps : Overlaps
        Those of the kinds' internal states.
    presence, absence : float
        The chances that each photon is emitted at all, and that it is not.
    """

    sources: Array
    counts: Array
    overlaps: Overlaps
    presence: float = 1.0
    absence: float = 0.0

    @property
    def gram(self) -> Array:
        return self.overlaps.gram

    @functools.cached_property
    def n_photons(self) -> int:
        return int(self.counts.sum())

    @functools.cached_property
    def shared(self) -> Array:
        """I[s, s] ∘ G: the overlaps of kinds that enter by the same mode."""
        return np.where(self.sources[:, None] == self.sources, self.gram, 0)

    @functools.cached_property
    def shares_a_mode(self) -> bool:
        """Whether partly overlapping photons enter by the same mode."""
        if len(set(self.sources.tolist())) == len(self.sources):
            return False
        return bool(np.count_nonzero(self.shared) > len(self.sources))

    def part(self, kinds: Array) -> "Group":
        overlaps = self.overlaps.part(kinds)
        return Group(self.sources[kinds], self.counts[kinds], overlaps, self.presence, self.absence)


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """Sources, what becomes of their light, how alike their photons are, and the detectors."""

    sources: Sources
    transfer: Transfer
    overlaps: Overlaps
    detectors: Detectors

    @classmethod
    def of_experiment(
        cls, optics: Optics, photons: Array, given: Imperfections, known_loss: Matrix | None = None
    ) -> "Model":
        occupied = np.flatnonzero(photons)
        x = 1.0 if given.indistinguishability is None else given.indistinguishability
        return cls(
            Sources(photons[occupied], g2=given.g2),
            Transfer.of(
                optics, occupied, given.transmission[occupied], given.efficiency, known_loss
            ),
            EqualOverlaps(len(occupied), x) if given.gram is None else GramOverlaps(given.gram),
            Detectors(threshold=given.detectors == "threshold"),
        )

    @classmethod
    def of_pure_input(
        cls, optics: Optics, most: Array, kets: Sequence[Factor] | None, known_loss: Matrix | None
    ) -> "Model":
        """Identical photons and perfect detectors. Input mode j holds at most ``most[j]``."""
        occupied = np.flatnonzero(most)
        if kets is not None:
            kets = tuple(_on_sources(ket, most, occupied) for ket in kets)
        return cls(
            Sources(most[occupied], kets),
            Transfer.of(optics, occupied, known_loss=known_loss),
            EqualOverlaps(len(occupied), 1.0),
            Detectors(),
        )

    @property
    def n_modes(self) -> int:
        return len(self.transfer.efficiency)

    @property
    def n_sent(self) -> int:
        """The photons that the user asked for, without those that `g2` adds."""
        return int(self.sources.most.sum())

    @functools.cached_property
    def groups(self) -> tuple[Group, ...]:
        """The photons of a Fock input, from the group with the most kinds down."""
        counts = self.sources.counts
        whole = Group(*self.overlaps.kinds(counts))
        linked = whole.overlaps.linked()
        groups = [whole] if len(linked) == 1 else [whole.part(kinds) for kinds in linked]
        if self.sources.g2:
            alone, chances = EqualOverlaps(1, 1.0), self.sources.second_photon
            sources = np.arange(len(counts))[:, None]
            groups += [Group(source, counts[source], alone, *chances) for source in sources]
        return tuple(sorted(groups, key=lambda group: -len(group.counts)))

    def with_indistinguishability(self, x: float) -> "Model":
        return dataclasses.replace(self, overlaps=EqualOverlaps(len(self.sources.most), x))

    def seen_by(self, modes: Sequence[int]) -> "Model":
        """The model of some modes alone, with only the sources in their light cone."""
        rows = np.array(modes, np.int64)
        sources = self.sources.entangled_with(self.transfer.reaching(rows))
        return Model(
            self.sources.part(sources),
            self.transfer.part(rows, sources),
            self.overlaps.of_sources(sources, self.sources.most),
            self.detectors.part(rows),
        )


def _on_sources(ket: Factor, most: Array, occupied: Array) -> Factor:
    """A factor of input modes, as one of sources. Its modes that are always empty go."""
    modes = np.array(ket.modes)
    used = most[modes] > 0
    sources = np.searchsorted(occupied, modes[used])
    return Factor(tuple(sources.tolist()), ket.counts[:, used], ket.amplitudes)
