"""The sources of a state as its photons' MPOs need them: each on a window of the chain."""

import functools
from typing import NamedTuple

import numpy as np

from ..._base.scaled import Scaled, root_factorials
from ..._base.types import Array
from ..._model.factors import Factor
from ..definition import Definition
from ..lines import SweptCones
from .cutting import NOISE
from .sites import common_modulus


class Turn(NamedTuple):
    """One step of the construction: a photon, or a whole superposition of some input modes.

    Attributes
    ----------
    first, columns
        The window begins at site `first`, and has a row in `columns` for each of its sites. There
        is a column of length 1 for each input mode.
    factor
        The terms, with norm 1. A single photon is the one term |1⟩.
    means
        The mean count of each input mode.
    """

    first: int
    columns: Array
    factor: Factor
    means: Array

    @property
    def stop(self) -> int:
        return self.first + len(self.columns)

    @property
    def is_photon(self) -> bool:
        return len(self.factor.amplitudes) == 1

    @property
    def n_sweeps(self) -> int:
        """About how often it cuts the bonds of its window."""
        counts = self.factor.counts
        if self.is_photon:
            return int(counts.sum())
        return len(counts) + int(counts.max() if counts.shape[1] == 1 else counts.sum())


_PHOTON = Factor((0,), np.ones((1, 1), np.int64), np.ones(1, complex))


class SourceWindows:
    """A state as `scale` times its `turns`, applied to the vacuum.

    The chain has a site for each visible mode, and for each herald on one photon or more.

    Parameters
    ----------
    cutoff : float
        The share of the weight that each source may lose with the two tails of its column.

    Attributes
    ----------
    heralds : dict
        The count at each heralded site.
    windows : list of Turn
        Each factor of the input as a whole. `turns` splits a photon count into its photons.
    lost : float
        The share of the weight that went with those tails.
    """

    def __init__(self, definition: Definition, cutoff: float) -> None:
        self._cones, self._cutoff = SweptCones(definition), cutoff
        rows, heralds = self._cones.rows[::-1].tolist(), definition.heralds
        self.n_sites = len(rows)
        self.heralds = {site: heralds[row] for site, row in enumerate(rows) if row in heralds}
        self.scale, self.lost = Scaled(1.0), 0.0
        whole = list(filter(None, map(self._normalised, definition.light.factors)))
        extras = (extra for turn in whole for extra in turn.factor.extras.tolist())
        self.modulus = common_modulus(extras)
        self.windows = self._without_tails(whole)

    def _normalised(self, factor: Factor) -> Turn | None:
        """A whole factor as one turn, with its size moved into `scale`. None for the vacuum."""
        last, block = self._cones.block(list(factor.modes))
        lengths = np.hypot.reduce(np.abs(block), axis=0, initial=0.0)
        amplitudes, size = factor.behind(lengths)
        used = amplitudes != 0
        counts, amplitudes = factor.counts[used], amplitudes[used]
        norm = float(np.linalg.norm(amplitudes))
        self.scale = self.scale * size * (complex(amplitudes[0]) if len(counts) == 1 else norm)
        if not counts.any():
            return None
        if len(counts) == 1:  # Its photons come one by one, and make √(count!) times the state.
            self.scale = self.scale / root_factorials(counts[0])
        amplitudes = amplitudes / norm
        columns = block[::-1] / np.where(lengths > 0, lengths, 1)
        means = np.abs(amplitudes) ** 2 @ counts
        first = self.n_sites - last - len(block)
        return Turn(first, columns, Factor(factor.modes, counts, amplitudes), means)

    def _without_tails(self, turns: list[Turn]) -> list[Turn]:
        # A photon weighs more in a mode that is occupied.
        self._importance = np.ones(self.n_sites)
        for turn in turns:
            self._importance[turn.first : turn.stop] += np.abs(turn.columns) ** 2 @ turn.means
        self._is_heralded = np.isin(np.arange(self.n_sites), list(self.heralds))
        shortened = [self.shortened(turn, self._cutoff) for turn in turns]
        self.lost = sum(lost for _, lost in shortened)
        return [window for window, _ in shortened]

    def shortened(self, turn: Turn, cutoff: float) -> tuple[Turn, float]:
        """Without the tails that weigh up to `cutoff`, and the weight of those.

        A herald may pick out the faintest entry and the rarest term, or send a photon away. So its
        site stays, and the tails are held against what the column has in the other sites.
        """
        sites, powers = slice(turn.first, turn.stop), np.abs(turn.columns) ** 2
        counts, is_heralded = turn.means, self._is_heralded[sites]
        if self.heralds:
            counts = turn.factor.counts.max(axis=0)
            powers = powers / np.maximum(powers[~is_heralded].sum(axis=0), 1e-200)
        weights = powers @ counts * self._importance[sites]
        weights[is_heralded & turn.columns.any(axis=1)] = 1
        allowed, heaviest = max(cutoff, NOISE) / 2, int(weights.argmax())
        start = min(int(weights.cumsum().searchsorted(allowed)), heaviest)
        stop = max(len(weights) - int(weights[::-1].cumsum().searchsorted(allowed)), heaviest + 1)
        lost = float(weights[:start].sum() + weights[stop:].sum())
        window = turn._replace(first=turn.first + start, columns=turn.columns[start:stop])
        return window, lost if lost > NOISE else 0.0

    @property
    def needs_control(self) -> bool:
        """Heralds and sums can magnify what earlier cuts have dropped. Single photons hardly do."""
        return bool(self.heralds) or not all(window.is_photon for window in self.windows)

    @functools.cached_property
    def turns(self) -> list[Turn]:
        """From left to right. Bunched sources take turns, so that no error outgrows the state."""
        timed = []  # Each turn, after how far its source has got, and its place in the chain.
        for window in self.windows:
            if not window.is_photon:
                timed.append((0.5, _middle(window), window))
                continue
            counts = window.factor.counts[0]
            for source in np.flatnonzero(counts):
                photon = Turn(window.first, window.columns[:, [source]], _PHOTON, np.ones(1))
                place, count = _middle(photon), int(counts[source])
                timed += [((placed + 0.5) / count, place, photon) for placed in range(count)]
        return [turn for *_, turn in sorted(timed, key=lambda entry: entry[:2])]


def _middle(turn: Turn) -> float:
    weights = (np.abs(turn.columns) ** 2).sum(axis=1)
    return turn.first + float(weights @ np.arange(len(weights))) / max(weights.sum(), 1e-300)
