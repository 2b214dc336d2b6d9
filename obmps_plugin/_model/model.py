"""`Model`: all that is known of the light, from the sources to the detectors.

    Sources ──▶ Transfer ──▶ Detectors
       ╰─ Overlaps

`Experiment`, `Circuit`, `validate` and the command all start from one. A changed model is a copy
with one part replaced, so no part can be forgotten on the way.
"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence

import numpy as np

from .._base.matrices import filled
from .._base.optics import Optics
from .._base.types import Array, Matrix
from . import coherence
from .detectors import Detectors
from .factors import Factor, MixedFactor
from .gaussian import GaussianFactor
from .imperfections import Imperfections, anywhere
from .light import GaussianLight, Light
from .overlaps import GramOverlaps, Overlaps, Visibilities, with_visibilities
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
    is_second : bool
        Whether these are the photons that `g2` adds.
    """

    sources: Array
    counts: Array
    overlaps: Overlaps
    presence: float = 1.0
    absence: float = 0.0
    is_second: bool = False

    @property
    def gram(self) -> Array:
        return self.overlaps.gram

    @functools.cached_property
    def n_photons(self) -> int:
        return sum(self.counts.tolist())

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
        chances = self.presence, self.absence
        return Group(self.sources[kinds], self.counts[kinds], overlaps, *chances, self.is_second)


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """Sources, what becomes of their light, how alike their photons are, and the detectors."""

    sources: Sources
    transfer: Transfer
    overlaps: Overlaps
    detectors: Detectors

    @classmethod
    def of_photons(
        cls, optics: Optics, photons: Array, given: Imperfections, known_loss: Matrix | None = None
    ) -> "Model":
        occupied = photons.nonzero()[0]
        if given.gram is None:
            overlaps: Overlaps = Visibilities(_visibilities(given, occupied))
        else:
            overlaps = GramOverlaps(given.gram)
        # To lose one of two partly overlapping photons in a mode is not the same as not to emit it.
        is_shared = given.gram is not None and photons.max(initial=0) > 1
        sources, transfer = _emitted(optics, photons, given, known_loss, is_shared)
        return cls(sources, transfer, overlaps, _detectors(given))

    @classmethod
    def of_sources(
        cls,
        optics: Optics,
        light: Light,
        given: Imperfections,
        known_loss: Matrix | None = None,
        unmeasured: Sequence[int] = (),
    ) -> "Model":
        """The factors are normalised, and lose the coherences that no count can show. Those that
        reach an `unmeasured` mode stay.

        Each of the light's `arms` has one internal state, and a row of `given.gram`.
        """
        factors, most, emitter = light.factors, light.most, np.zeros(light.n_inputs, np.int64)
        modes = [mode for arm in light.arms for mode in arm]
        emitter[modes] = [place for place, arm in enumerate(light.arms) for _ in arm]
        occupied = np.flatnonzero(most)
        sources, transfer = _emitted(optics, most, given, known_loss, False)
        emitter = emitter[occupied]
        kets = tuple(_on_sources(ket, most, occupied).normalised() for ket in factors)
        if gaussians := _gaussians_of(light, occupied):
            regions = 0 * occupied
        else:
            regions = coherence.regions_of(transfer)
            shown = regions[transfer.reaching(np.array(unmeasured, np.int64))]
            regions[np.isin(regions, shown)] = coherence.UNMEASURED
            kets = coherence.as_mixtures(kets, regions)
        distinct, owners = np.unique(emitter * (len(occupied) + 1) + regions, return_inverse=True)
        shared = owners if len(distinct) < len(occupied) else None
        sources = dataclasses.replace(sources, kets=kets, owners=shared, gaussians=gaussians)
        if given.gram is None:
            visibility = _visibilities(given, occupied)
            overlaps = with_visibilities(visibility, sources.owners, sources.gram_rows)
        else:
            overlaps = GramOverlaps(given.gram).part(emitter)
        model = cls(sources, transfer, overlaps, _detectors(given))
        if gaussians:
            return model
        return model.seen_by(range(model.n_modes), np.arange(len(occupied)))

    @classmethod
    def of_pure_input(cls, optics: Optics, light: Light, known_loss: Matrix | None) -> "Model":
        """Identical photons and perfect detectors."""
        most, occupied, kets = light.most, np.flatnonzero(light.most), None
        if light.photons is None:
            kets = tuple(_on_sources(ket, most, occupied) for ket in light.factors)
        gaussians = _gaussians_of(light, occupied)
        if gaussians:  # Their engines take normalised kets.
            kets = tuple(ket.normalised() for ket in kets or ())
        return cls(
            Sources(most[occupied], kets, gaussians=gaussians),
            Transfer.of(optics, occupied, known_loss=known_loss),
            Visibilities.equal(len(occupied)),
            Detectors.of(optics.shape[0]),
        )

    @property
    def n_modes(self) -> int:
        return len(self.transfer.efficiency)

    @property
    def n_sent(self) -> int:
        """The photons that the user asked for, without those that `g2` adds."""
        return int(self.sources.most.sum())

    @property
    def photons_in_words(self) -> str:
        """For messages."""
        sources = self.sources
        if self.is_gaussian:
            return "Gaussian light"
        return (
            f"{self.n_sent} photons" if sources.is_fock else f"up to {sources.most_photons} photons"
        )

    @property
    def is_gaussian(self) -> bool:
        """Whether some of its light is. Such a model has engines of its own."""
        return bool(self.sources.gaussians)

    @property
    def is_plain(self) -> bool:
        """Whether it has a Fock input and plain detectors, and so a generating function `Gamma`."""
        return self.sources.is_fock and self.detectors.is_plain

    @functools.cached_property
    def kinds(self) -> Group:
        """All kinds of photon but those of `g2`, each with the most photons that it can have."""
        if self.sources.kets is None:
            return Group(*self.overlaps.kinds(self.sources.most))
        return Group(np.arange(len(self.sources.most)), self.sources.most, self.overlaps)

    @functools.cached_property
    def groups(self) -> tuple[Group, ...]:
        """The photons of a Fock input, from the group with the most kinds down."""
        counts, whole = self.sources.counts, self.kinds
        linked = whole.overlaps.linked()
        groups = [whole] if len(linked) == 1 else [whole.part(kinds) for kinds in linked]
        if self.sources.g2 is not None:
            alone, (second, no_second) = Visibilities.equal(1), self.sources.second_photon
            groups += [
                Group(source, counts[source], alone, second[source[0]], no_second[source[0]], True)
                for source in np.flatnonzero(second)[:, None]
            ]
        return tuple(sorted(groups, key=lambda group: -len(group.counts)))

    def with_indistinguishability(self, x: float) -> "Model":
        sources = self.sources
        visibility = np.full(len(sources.most), float(x))
        overlaps = with_visibilities(visibility, sources.owners, sources.gram_rows)
        return dataclasses.replace(self, overlaps=overlaps)

    @property
    def has_identical_photons(self) -> bool:
        has_one_layer = all(len(source.layers) == 1 for source in self.sources.gaussians)
        return self.sources.g2 is None and self.overlaps.is_identical and has_one_layer

    def as_identical(self) -> "Model":
        """The same model, if its photons are identical, with one kind for each source."""
        if self.is_gaussian:  # Its engines take the phases of the internal states as they are.
            return self
        model = self.with_indistinguishability(1)
        if self.sources.kets:  # The phase of a source's internal state goes into its ket.
            phases = self.overlaps.states[0]
            kets = tuple(
                ket._replace(
                    amplitudes=ket.amplitudes * (phases[list(ket.modes)] ** ket.counts).prod(1)
                )
                for ket in self.sources.kets
            )
            model = dataclasses.replace(model, sources=dataclasses.replace(self.sources, kets=kets))
        if (brightness := self.sources.brightness) is None:
            return model
        passing = self.transfer.transmission * brightness
        transfer = dataclasses.replace(self.transfer, transmission=passing, blocked=1 - passing)
        sources = dataclasses.replace(model.sources, brightness=None)
        return dataclasses.replace(model, sources=sources, transfer=transfer)

    def without_interference(self) -> "Model":
        """With distinguishable sources, each of which is only a mixture of its terms."""
        kets = self.sources.kets and tuple(MixedFactor(*ket) for ket in self.sources.kets)
        sources = dataclasses.replace(self.sources, kets=kets, owners=None)
        return dataclasses.replace(self, sources=sources).with_indistinguishability(0)

    def with_detectors(self, detectors: Detectors) -> "Model":
        return dataclasses.replace(self, detectors=detectors)

    def with_input(self, photons: Array) -> "Model":
        """That of one Fock input, with these `photons` of each of the `kinds`."""
        counts = np.bincount(self.kinds.sources, photons, len(self.sources.most)).astype(np.int64)
        lit = np.flatnonzero(counts)
        sources = Sources(counts, g2=self.sources.g2, owners=self.sources.owners).part(lit)
        transfer = self.transfer.part(np.arange(self.n_modes), lit)
        return Model(sources, transfer, self.kinds.overlaps.for_photons(photons), self.detectors)

    def at_its_fullest(self) -> "Model":
        """With the Fock input that has the most photons of every kind."""
        sources = dataclasses.replace(self.sources, kets=None, brightness=None)
        is_per_photon = self.sources.kets is None
        overlaps = self.overlaps if is_per_photon else self.overlaps.for_photons(sources.most)
        return Model(sources, self.transfer, overlaps, self.detectors)

    def part(self, modes: Sequence[int], sources: Array | None = None) -> "Model":
        """The model of some modes alone, with the `sources` in their light cone."""
        rows = np.array(modes, np.int64)
        if sources is None:
            sources = self.sources.entangled_with(self.transfer.reaching(rows))
        overlaps = self.overlaps.of_sources(sources, self.sources.gram_rows)
        transfer, detectors = self.transfer.part(rows, sources), self.detectors.part(rows)
        return Model(self.sources.part(sources), transfer, overlaps, detectors)

    def seen_by(self, modes: Sequence[int], sources: Array | None = None) -> "Model":
        """That `part`, with a Fock input if each of its kets has one term."""
        cone = self.part(modes, sources)
        light = cone.sources
        if light.kets is None or light.gaussians or any(len(k.amplitudes) > 1 for k in light.kets):
            return cone
        light, overlaps = (
            dataclasses.replace(light, kets=None),
            cone.overlaps.for_photons(light.most),
        )
        return Model(light, cone.transfer, overlaps, cone.detectors)


def _emitted(
    optics: Optics, most: Array, given: Imperfections, known_loss: Matrix | None, is_shared: bool
) -> tuple[Sources, Transfer]:
    """A photon that is not emitted counts as lost, unless a second one depends on it."""
    occupied = most.nonzero()[0]
    sources, passing = Sources(most[occupied]), given.transmission[occupied]
    if anywhere(given.g2 > 0) or anywhere(given.brightness < 1):
        g2, brightness = (_at(value, occupied) for value in (given.g2, given.brightness))
        is_loss = (g2 * brightness == 0) & (not is_shared)
        passing = passing * np.where(is_loss, brightness, 1)
        sources = Sources(sources.most, None, g2 * brightness, np.where(is_loss, 1, brightness))
        sources = sources.part(np.arange(len(occupied)))
    return sources, Transfer.of(optics, occupied, passing, given.efficiency, known_loss)


def _gaussians_of(light: Light, occupied: Array) -> tuple[GaussianFactor, ...]:
    """As light of sources, which are the `occupied` input modes."""
    if not isinstance(light, GaussianLight):
        return ()
    places = dict(zip(occupied.tolist(), itertools.count()))
    return tuple(source.part(places) for source in light.gaussians)


def _at(value: float | Array, modes: Array) -> Array:
    return value[modes] if isinstance(value, np.ndarray) else filled(len(modes), value)


def _visibilities(given: Imperfections, modes: Array) -> Array:
    return _at(1.0 if given.indistinguishability is None else given.indistinguishability, modes)


def _detectors(given: Imperfections) -> Detectors:
    return Detectors.of(len(given.efficiency), given.detectors, given.dark_counts)


def _on_sources(ket: Factor, most: Array, occupied: Array) -> Factor:
    """A factor of input modes, as one of sources. Its modes that are always empty go."""
    modes = np.array(ket.modes)
    used = most[modes] > 0
    sources = np.searchsorted(occupied, modes[used])
    return ket._replace(modes=tuple(sources.tolist()), counts=ket.counts[:, used])
