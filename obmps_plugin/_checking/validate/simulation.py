"""Seeded shots of a model, selected as the data were, and with the totals that those have."""

import math
from typing import NamedTuple

import numpy as np

from ..._base import limits, speeds
from ..._base.errors import TooLargeError
from ..._counting.conditions import Conditions
from ..._counting.sampling import drawer_for
from ..._counting.statistics import Statistics
from ..._fock.patterns import count_dtype
from ..._sampling.drawer import Drawer, entropy_of
from ..shots import Shots

#: No table of patterns is made with more entries.
MOST_ENTRIES = 3e7
_SIMULATED_PER_SHOT, _FEWEST_SIMULATED, _FEWEST_TRIES = 20, 20_000, 1000


class Simulation(NamedTuple):
    """The `shots` that were kept of so many `tries`, and the probability that each stands for."""

    shots: Shots
    tries: int
    chance: float


def _drawer(statistics: Statistics, data: Shots, herald: dict[int, int]) -> Drawer:
    return drawer_for(statistics, Conditions(herald, int(data.totals.min()) - sum(herald.values())))


def shortest_seconds(statistics: Statistics, data: Shots, selection: Conditions) -> float:
    """Those of the shortest simulation, or infinity if it does not fit the limits."""
    try:
        cost = _drawer(statistics, data, selection.herald).cost(_FEWEST_TRIES)
    except TooLargeError:
        return math.inf
    return cost.seconds if cost.fits() else math.inf


def is_affordable(
    statistics: Statistics, data: Shots, selection: Conditions, seconds: float
) -> bool:
    """Whether the shortest simulation takes little more than the `seconds`."""
    return shortest_seconds(statistics, data, selection) <= 3 * seconds + speeds.PATIENCE


def simulated(
    statistics: Statistics,
    data: Shots,
    selection: Conditions,
    seconds: float,
    *,
    stream: int,
    tries: int = 0,
    uses_all: float = 0,
) -> Simulation:
    """From so many `tries`, or else from enough, within the `seconds`.

    However few would be enough for a mean, it goes on for the seconds of `uses_all`.
    """
    herald = selection.herald
    # Shots in which too few photons pass the input are never drawn, however heavy the loss.
    drawer = _drawer(statistics, data, herald)
    per_shot = drawer.rates.operations_per_shot * speeds.SAMPLER
    most = tries or int(max(seconds / per_shot, _FEWEST_TRIES))
    _, operations, memory = drawer.cost(most)
    limits.require(f"Simulating {most} shots to compare with", operations=operations, memory=memory)
    sizes = data.per_total(int(data.totals.max()) + 2)
    parts, done, found = [data.patterns[:0].astype(np.int8)], 0, np.zeros(len(sizes))
    entropy = entropy_of(data.generator(stream))
    for batch in drawer.chunks(entropy, most, label="Simulating") if drawer.is_possible() else ():
        totals = np.minimum(batch.sum(axis=1), len(sizes) - 1)
        kept = selection.are_met(batch) & (sizes[totals] > 0)
        parts.append(batch[kept].astype(count_dtype(len(sizes))))
        done += len(batch)
        found += np.bincount(totals[kept], minlength=len(sizes))
        # The variance that the simulation adds to a mean over the data, against their own.
        added = (sizes**2 / found.clip(0.5)).sum() / sizes.sum()
        enough = added * _SIMULATED_PER_SHOT <= 1 and found.sum() >= _FEWEST_SIMULATED
        is_full = found.sum() * batch.shape[1] >= MOST_ENTRIES
        if not tries and (is_full or (enough and done * per_shot >= uses_all)):
            break
    chance = drawer.chance_of_enough()
    if herald and drawer.meets_heralds:
        chance *= statistics.moment([], herald).run()
    done = max(done, 1)
    return Simulation(Shots(np.concatenate(parts), np.ones(int(found.sum()))), done, chance / done)
