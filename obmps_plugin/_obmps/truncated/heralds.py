"""Weights on the heralded sites, so that a cut keeps what matters to the heralded state.

A site that has c of its H photons is weighted by the chance that the photons still to come bring it
the other H − c. If they arrive with random phases, that is their chance as distinguishable photons,
times H!/c!. After the last photon, this weight is the herald itself.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import gammaln, xlogy

from ..._base.scaled import Scaled
from ..._base.types import Array
from .sources import Turn

#: For some sites of a window, a factor for each count. The last factor holds for all above.
Weights = dict[int, Array]


class Heralds:
    """The weights of the sites with these `counts`, while the `turns` are taken in order."""

    def __init__(self, counts: dict[int, int], turns: Sequence[Turn]) -> None:
        self._counts = counts
        # For each site, the logarithms of the chances that 0, 1, ... photons are still to come.
        # There is one such array before each turn that reaches it, and the next turn's is last.
        self._to_come = {site: [np.zeros(1)] for site in counts}
        for turn in reversed(turns):
            for site in self._reached(turn):
                arrivals = _log_arrivals(turn, site - turn.first, counts[site])
                self._to_come[site].append(_added(self._to_come[site][-1], arrivals, counts[site]))

    def _reached(self, turn: Turn) -> list[int]:
        window = range(turn.first, turn.stop) if self._counts else ()
        return [s for s in window if s in self._counts and turn.columns[s - turn.first].any()]

    def _log_weights(self, site: int) -> Array:
        """Of the amplitudes, for the counts 0 to H + 1."""
        chances, wanted = self._to_come[site][-1], self._counts[site]
        counts, logs = wanted - np.arange(len(chances)), np.full(wanted + 2, -np.inf)
        logs[counts] = (chances + gammaln(wanted + 1) - gammaln(counts + 1)) / 2
        return logs

    @property
    def first_weight(self) -> Scaled:
        """That of the vacuum, before the first turn."""
        weight = Scaled(1.0)
        for site in self._counts:
            if (log := float(self._log_weights(site)[0])) == -math.inf:
                return Scaled(0j)
            exponent = round(log / math.log(2))
            weight = weight * Scaled(math.exp(log - exponent * math.log(2)), exponent)
        return weight

    def weights_of(self, turn: Turn) -> tuple[Weights, Weights]:
        """The change of weight when a photon arrives at each count, and when the turn is over."""
        on_arrival, afterwards = {}, {}
        for site in self._reached(turn):
            before = self._log_weights(site)
            self._to_come[site].pop()
            on_arrival[site - turn.first] = _ratios(before[1:], before[:-1])
            afterwards[site - turn.first] = _ratios(self._log_weights(site), before)
        return on_arrival, afterwards


def _log_arrivals(turn: Turn, place: int, most: int) -> Array:
    """The logarithms of the chances that a turn brings 0 to `most` photons to a site, or fewer.

    A superposition is built up photon by photon under its first weights. So none of its lower
    numbers may be rarer than a higher one, or be cut off on the way there.
    """
    sizes = np.abs(turn.columns)
    with np.errstate(divide="ignore"):
        log_hits = 2 * np.log(sizes[place])
    misses = np.maximum((np.delete(sizes, place, axis=0) ** 2).sum(axis=0), 1e-300)
    total = np.full(min(most, int(turn.factor.totals.max())) + 1, -np.inf)
    for counts, amplitude in zip(turn.factor.counts.tolist(), turn.factor.amplitudes, strict=True):
        logs = np.array([2 * math.log(abs(amplitude))])
        for count, log_hit, miss in zip(counts, log_hits, misses, strict=True):
            hits = np.arange(min(count, most) + 1 if log_hit > -np.inf else 1)
            ways = gammaln(count + 1) - gammaln(hits + 1) - gammaln(count - hits + 1)
            chances = ways + hits * max(log_hit, -1e4) + xlogy(count - hits, miss)
            logs = _added(logs, chances, most)
        total[: len(logs)] = np.logaddexp(total[: len(logs)], logs)
    return total if turn.is_photon else np.maximum.accumulate(total[::-1])[::-1]


def _added(first: Array, second: Array, most: int) -> Array:
    """The same logarithms for the sum of two independent numbers, up to `most`."""
    result = np.full(min(len(first) + len(second) - 1, most + 1), -np.inf)
    for number, log in enumerate(second[: len(result)].tolist()):
        part = result[number : number + len(first)]
        part[:] = np.logaddexp(part, first[: len(part)] + log)
    return result


def _ratios(log_new: Array, log_old: Array) -> Array:
    """A count without weight does not occur."""
    return np.exp(log_new - np.where(log_old > -np.inf, log_old, np.inf))
