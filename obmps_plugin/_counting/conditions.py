"""Conditions on the readings, and the patterns that a distribution lists under them."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from .._base import limits
from .._base.types import Array
from .._fock.basis import Basis
from .._gaussian.reach import Reach, reach
from .._model.detector import COUNTING
from .._model.detectors import Detectors
from .._model.model import Model


def with_shorter_sources(remedy: str, model: Model) -> str:
    """With what a refusal says of kets and mixtures."""
    if not model.sources.kets or model.is_gaussian:
        return remedy
    cut = "Kets and mixtures cost more the longer they are. Gaussian light needs no `cutoff_dim`."
    return f"{remedy} {cut}".strip()


@dataclasses.dataclass(frozen=True)
class Conditions:
    """Readings of some modes, the range of the others' total, and the sums of some modes."""

    herald: dict[int, int]
    min_photons: int = 0
    max_photons: int | None = None
    postselect: dict[tuple[int, ...], int] = dataclasses.field(default_factory=dict)

    def __bool__(self) -> bool:
        limited = self.min_photons > 0 or self.max_photons is not None
        return bool(self.herald or self.postselect) or limited

    def free_modes(self, n_modes: int) -> list[int]:
        return [mode for mode in range(n_modes) if mode not in self.herald]

    @property
    def _sums(self) -> list[tuple[list[int], int]]:
        """Each postselection, as one of modes that are not heralded."""
        return [
            (
                [mode for mode in modes if mode not in self.herald],
                total - sum(self.herald.get(mode, 0) for mode in modes),
            )
            for modes, total in self.postselect.items()
        ]

    @property
    def _are_apart(self) -> bool:
        named = [mode for modes, _ in self._sums for mode in modes]
        return len(set(named)) == len(named)

    @property
    def lowest(self) -> int:
        """The least total outside the heralds."""
        totals = [0, *(total for _, total in self._sums)]
        return max(self.min_photons, sum(totals) if self._are_apart else max(totals))

    def highest(self, n_modes: int) -> float:
        most = math.inf if self.max_photons is None else self.max_photons
        named = {mode for modes, _ in self._sums for mode in modes}
        if self.postselect and len(named) + len(self.herald) == n_modes:
            return min(most, sum(total for _, total in self._sums))
        return most

    @property
    def least_total(self) -> int:
        return sum(self.herald.values()) + self.lowest

    def are_met(self, patterns: Array) -> Array:
        """Whether each pattern of all the modes meets `herald` and `postselect`."""
        met = (patterns[:, list(self.herald)] == list(self.herald.values())).all(axis=1)
        for modes, total in self.postselect.items():
            met &= patterns[:, list(modes)].sum(axis=1) == total
        return np.asarray(met)

    def accepted(self, patterns: Array) -> Array:
        """The `patterns` that meet them all, without the heralded modes."""
        rest = np.delete(patterns[self.are_met(patterns)], list(self.herald), axis=1)
        totals = rest.sum(axis=1)
        return rest[(totals >= self.min_photons) & (totals <= self.highest(patterns.shape[1]))]

    def selected(self, basis: Basis) -> Array:
        """The patterns of `basis` that meet `postselect`, in its order. It grows mode by mode."""
        free, sums = self.free_modes(len(basis.caps) + len(self.herald)), self._sums
        members = np.array([np.isin(free, modes) for modes, _ in sums], np.int64)
        later = (members * basis.caps)[:, ::-1].cumsum(axis=1)[:, ::-1]
        patterns, missing = np.zeros((1, 0), basis.dtype), np.array([[total for _, total in sums]])
        totals, needs = np.zeros(1, np.int64), np.sum if self._are_apart else np.max
        job = "Listing the patterns of `postselect`", "Set `max_photons`, or select more modes."
        wanted = missing[0]
        if self._are_apart and ((wanted >= 0) & (wanted <= members @ basis.caps)).all():
            others = tuple(np.array(basis.caps)[~members.any(axis=0)].tolist())
            ends = (max(end - int(wanted.sum()), 0) for end in (basis.lowest, basis.highest))
            limits.require(*job, memory=40 * Basis(others, *ends).size)
        for place, cap in enumerate(basis.caps):
            size = len(patterns) * (cap + 1)
            limits.require(*job, memory=size * (40 + 32 * len(sums) + 2 * place))
            parents, fewer = np.divmod(np.arange(size), cap + 1)
            totals = totals[parents] + (counts := cap - fewer)
            missing = missing[parents] - counts[:, None] * members[:, place]
            room = later[:, place] - cap * members[:, place]
            kept = ((missing >= 0) & (missing <= room)).all(axis=1)
            kept &= totals + needs(missing, axis=1) <= basis.highest
            patterns = np.column_stack([patterns[parents[kept]], counts[kept].astype(basis.dtype)])
            totals, missing = totals[kept], missing[kept]
        kept = (totals >= basis.lowest) & (totals <= basis.highest) & ~missing.any(axis=1)
        return patterns[kept][np.argsort(-totals[kept], kind="stable")]

    def unmet(self, reason: str) -> ValueError:
        arguments, unset = dataclasses.asdict(self), dataclasses.asdict(Conditions({}))
        names = "herald", "postselect", "min_photons", "max_photons"
        given = [f"`{name}`={arguments[name]}" for name in names if arguments[name] != unset[name]]
        return ValueError(f"{' with '.join(given)} can {reason}")


def require_apart(herald: dict[int, int], modes: Sequence[int], name: str) -> None:
    """Refuse a heralded mode among the `modes` of the argument `name`."""
    if shared := sorted(herald.keys() & modes):
        raise ValueError(
            f"`herald` and `{name}` both name mode {shared[0]}. The herald fixes its reading, so "
            f"leave it out of `{name}`."
        )


def with_heralds(rows: Array, herald: dict[int, int]) -> Array:
    """Patterns of all the modes, from those of the modes that `herald`, in order, leaves."""
    if not herald:
        return rows
    places = np.array(list(herald)) - np.arange(len(herald))
    wide = np.promote_types(rows.dtype, np.min_scalar_type(-max(herald.values()) - 1))
    return np.insert(rows.astype(wide), places, list(herald.values()), axis=1)


def listing(model: Model, conditions: Conditions) -> Basis:
    """What the detectors outside the heralds can show, before `postselect`."""
    detectors, herald, most = model.detectors, conditions.herald, model.sources.most_photons
    free, lowest = np.array(conditions.free_modes(model.n_modes), np.int64), conditions.lowest
    bins, highest = free[:, None].tolist(), conditions.highest(model.n_modes)
    if model.is_gaussian:
        if lowest == highest:  # However rare that total is.
            return readings_of(detectors, bins, most, lowest, highest)
        arriving = reach(model, bins, herald, lowest, conditions._sums)
        return readings_within(detectors, bins, arriving, lowest, highest)
    most -= detectors.photons_taken_by(herald)
    if detectors.kinds == (COUNTING,):
        lowest = max(lowest, certain_photons(model) - sum(herald.values()))
    return readings_of(detectors, bins, most, lowest, highest)


def readings_within(
    detectors: Detectors,
    bins: Sequence[Sequence[int]],
    photons: Reach,
    lowest: int = 0,
    highest: float = math.inf,
) -> Basis:
    """`readings_of`, if each bin also has its own limit."""
    basis = readings_of(detectors, bins, photons.total, lowest, highest)
    if len(bins) < 2 or (lowest and detectors.has_dark_counts):
        return basis
    limit = photons.caps
    if not detectors.never_add:
        limit = tuple(
            cap if own == photons.total else readings_of(detectors, [modes], own).highest
            for modes, cap, own in zip(bins, basis.caps, photons.caps, strict=True)
        )
    caps = tuple(map(min, basis.caps, limit))
    most = min(basis.highest, sum(caps))
    return Basis(caps, basis.lowest, most) if basis.lowest <= most else Basis(caps, 0, -1)


def readings_of(
    detectors: Detectors,
    bins: Sequence[Sequence[int]],
    photons: int,
    lowest: int = 0,
    highest: float = math.inf,
) -> Basis:
    """The totals that some `bins` can show if up to so many `photons` arrive."""
    read = detectors.part(np.array([mode for modes in bins for mode in modes], np.int64))
    # Dark counts can reach any total, so the list goes on past the `lowest` that is asked for.
    arriving = max(photons, lowest if read.has_dark_counts else 0) + read.most_dark_counts
    most = read.most_total(arriving)
    most = int(min(most, highest)) if photons >= 0 else -1
    caps = tuple(int(min(detectors.highest[list(modes)].sum(), max(most, 0))) for modes in bins)
    return Basis(caps, lowest, most) if lowest <= most else Basis(caps, 0, -1)


def certain_photons(model: Model) -> int:
    """No shot brings fewer to the detectors."""
    sources, arrives = model.sources, ~model.transfer.can_lose
    if sources.brightness is not None:
        arrives &= sources.brightness == 1
    if sources.kets is None:
        return int(sources.most @ arrives)
    return sum(int((ket.counts @ arrives[list(ket.modes)]).min()) for ket in sources.kets)
