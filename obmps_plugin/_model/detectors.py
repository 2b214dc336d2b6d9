"""What the detectors report of the photons that reach them."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from .._base.matrices import filled
from .._base.types import Array
from .detector import BY_NAME, COUNTING, THRESHOLD, Detector

#: The argument `detectors`, once it is checked.
Chosen: TypeAlias = str | Detector | tuple[str | Detector, ...]

#: A distribution stops where dark counts give a higher total with less than this chance.
DARK_TAIL = 1e-15


@dataclasses.dataclass(frozen=True, eq=False)
class Detectors:
    """One detector per output mode. Their efficiency is a loss, and belongs to the `Transfer`.

    Attributes
    ----------
    kinds : tuple of Detector
        The different ones. Mode k has ``kinds[which[k]]``.
    dark : array
        For each mode, the Poisson mean of its dark counts. Each is one more photon there.
    """

    kinds: tuple[Detector, ...]
    which: Array
    dark: Array

    @classmethod
    def of(cls, n_modes: int, chosen: Chosen = "counting", dark: Array | float = 0) -> "Detectors":
        which, darks = np.zeros(n_modes, np.int64), filled(n_modes, dark)
        if not isinstance(chosen, tuple):
            return cls((BY_NAME[chosen] if isinstance(chosen, str) else chosen,), which, darks)
        each = [BY_NAME[kind] if isinstance(kind, str) else kind for kind in chosen]
        places = {kind: place for place, kind in enumerate(dict.fromkeys(each or [COUNTING]))}
        if len(places) > 1:
            which[:] = [places[kind] for kind in each]
        return cls(tuple(places), which, darks)

    @property
    def has_dark_counts(self) -> bool:
        return bool(np.count_nonzero(self.dark))

    @functools.cached_property
    def threshold(self) -> bool:
        """Whether all only click, and never in the dark."""
        return self.kinds == (THRESHOLD,) and not self.has_dark_counts

    @property
    def is_plain(self) -> bool:
        """Whether all count or all click, and never in the dark."""
        return self.kinds in ((COUNTING,), (THRESHOLD,)) and not self.has_dark_counts

    def plain(self) -> "Detectors":
        """The plain ones whose readings decide those of these."""
        only_click = all(kind._resolution <= 1 for kind in self.kinds)
        return Detectors.of(len(self.which), "threshold" if only_click else "counting")

    def kind(self, mode: int) -> Detector:
        return self.kinds[self.which[mode]]

    def part(self, modes: Array) -> "Detectors":
        if len(self.kinds) == 1 or not len(modes):
            return Detectors(self.kinds[:1], 0 * modes, self.dark[modes])
        used, which = np.unique(self.which[modes], return_inverse=True)
        return Detectors(tuple(self.kinds[i] for i in used), which, self.dark[modes])

    def only_in(self, modes: Sequence[int]) -> "Detectors":
        """For a query that reads only these `modes`. The others then have no say in its route."""
        if self.is_plain or not len(modes):
            return self
        read = self.part(np.array(modes, np.int64))
        which, dark = np.zeros_like(self.which), np.zeros_like(self.dark)
        which[list(modes)], dark[list(modes)] = read.which, read.dark
        return Detectors(read.kinds, which, dark)

    def of_bins(self, bins: Sequence[Sequence[int]]) -> "Detectors":
        """For counting detectors: one that counts all the modes of each bin."""
        return Detectors.of(
            len(bins), dark=np.array([self.dark[list(modes)].sum() for modes in bins])
        )

    # What they can show.

    @functools.cached_property
    def highest(self) -> Array:
        """The highest reading of each, as a float."""
        return np.array([float(kind._highest) for kind in self.kinds])[self.which]

    def possible(self, readings: Array, name: str, modes: Sequence[int] | None = None) -> Array:
        """The `readings` of all or of some `modes`, or an error about the argument `name`."""
        if self.kinds == (COUNTING,) or not readings.size:
            return readings
        modes = range(len(self.which)) if modes is None else modes
        peaks = readings.reshape(-1, len(modes)).max(axis=0)
        for place in np.flatnonzero(peaks > self.highest[list(modes)]).tolist():
            mode, kind = modes[place], self.kind(modes[place])
            reason = f"the detector of mode {mode} reports at most {kind._highest}"
            if self.kinds == (THRESHOLD,):
                reason = "threshold detectors report 0 or 1"
            raise ValueError(f"`{name}` holds a count of {peaks[place]}, but {reason}")
        return readings

    def fewest_photons(self, mode: int, reading: int) -> int:
        """The fewest that the light must bring for this reading, if any number gives it."""
        table = self.kind(mode)._matrix
        if self.dark[mode]:
            return 0
        return reading if table is None else int((table[reading] > 0).argmax())

    def photons_taken_by(self, herald: dict[int, int]) -> int:
        """The fewest that the light must bring for all the readings of a `herald`."""
        return sum(self.fewest_photons(mode, reading) for mode, reading in herald.items())

    @functools.cached_property
    def never_add(self) -> bool:
        """Whether no reading is above the photons that the light brings."""
        return not (self.has_dark_counts or self.can_overcount)

    @property
    def can_overcount(self) -> bool:
        """Whether a reading can be above the photons and the dark counts together."""
        tables = (kind._matrix for kind in self.kinds if kind._matrix is not None)
        return any(np.tril(table, -1).any() for table in tables)

    def most_total(self, photons: int) -> int:
        """The highest total of the readings, if `photons` arrive and no dark count."""
        unlit, per_photon = np.zeros(len(self.kinds)), 1.0
        for place, kind in enumerate(self.kinds):
            if kind._matrix is not None:
                peaks = len(kind._matrix) - 1 - (kind._matrix[::-1] > 0).argmax(axis=0)
                rises = (peaks - peaks[0])[1:] / np.arange(1, len(peaks))
                unlit[place], per_photon = peaks[0], max(per_photon, rises.max(initial=0))
        return int(min(unlit[self.which].sum() + photons * per_photon + 1e-9, self.highest.sum()))

    @functools.cached_property
    def most_dark_counts(self) -> int:
        """All of them together see more with a chance below `DARK_TAIL`."""
        if not self.has_dark_counts:
            return 0
        from scipy.special import pdtrc

        mean = float(self.dark.sum())
        counts = np.arange(int(mean), int(mean) + tail_length(mean))
        return int(counts[(pdtrc(counts, mean) < DARK_TAIL).argmax()])

    # Their chances.

    def response(self, mode: int, highest: int, photons: int) -> Array:
        """``[reading, count]`` up to the reading `highest`, with the mode's dark counts."""
        return _with_dark_counts(self.kind(mode), float(self.dark[mode]), highest, photons)

    def weights(self, mode: int, readings: Array, photons: int) -> Array:
        """For each of the mode's `readings`, its chance if 0, 1, ... `photons` arrive."""
        return self.response(mode, int(readings.max()), photons)[readings]

    @property
    def bytes_per_shot(self) -> int:
        """What `drawn` takes, in copies of a shot's counts."""
        if not self.is_plain:
            return 32 * len(self.which)
        return 8 * len(self.which) if self.threshold else 0

    def drawn(self, counts: Array, rng: np.random.Generator) -> Array:
        """What they show for these counts of photons, with a row per shot."""
        if self.has_dark_counts:
            counts = counts + rng.poisson(self.dark, counts.shape)
        return self.shown(counts, rng)

    def shown(self, counts: Array, rng: np.random.Generator) -> Array:
        """The same for `counts` that include the dark ones."""
        if len(self.kinds) == 1:
            return self.kinds[0]._drawn(counts, rng)
        readings = np.empty_like(counts)
        for place, kind in enumerate(self.kinds):
            readings[:, self.which == place] = kind._drawn(counts[:, self.which == place], rng)
        return readings


def tail_length(mean: float) -> int:
    """This far past the mean or any higher count, Poisson's chances have fallen by 1e18."""
    return int(10 * math.sqrt(mean)) + 25


@functools.lru_cache(maxsize=1024)
def _with_dark_counts(kind: Detector, mean: float, highest: int, photons: int) -> Array:
    if not mean:
        return kind._table(highest, photons)
    needed = kind._resolution if kind._matrix is not None else highest
    n_dark = int(max(needed, mean)) + tail_length(abs(mean))
    table = kind._table(highest, photons + n_dark - 1)
    # A check of a gradient at 0 may step to a negative mean.
    chances = np.cumprod(np.append(math.exp(-mean), mean / np.arange(1, n_dark)))
    windows = np.lib.stride_tricks.sliding_window_view(table, n_dark, axis=1)
    return np.asarray(np.einsum("rcd,d->rc", windows, chances))
