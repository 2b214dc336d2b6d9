"""Where a list of patterns may end, since Gaussian light has no last photon number."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._base import speeds
from .._base.errors import holding_warnings
from .._model.model import Model
from . import patterns
from .scene import scene_of
from .tails import TAIL, Tail

# Of more bins, each is given as many photons as all of them together.
_MOST_CAPPED = 32


class Reach(NamedTuple):
    """The most photons in some bins: in each, and in all. Dark counts are not among them."""

    caps: tuple[int, ...]
    total: int


def log_chance_of(model: Model, herald: Mapping[int, int]) -> float:
    """The logarithm of the chance of a `herald`. It is only rough if that would take long."""
    if not herald:
        return 0.0
    scene, readings = scene_of(model.part(list(herald))), np.array(list(herald.values()))
    chance = patterns.job(scene, readings)
    if chance.cost.fits() and chance.cost.seconds < speeds.PATIENCE:
        with holding_warnings():
            return float(chance.run().logs().ravel()[0])
    total = int(readings.sum())
    return Tail(scene, range(len(herald))).log_reaching(total) - total * math.log(len(herald))


def reach(
    model: Model,
    bins: Sequence[Sequence[int]],
    herald: Mapping[int, int],
    lowest: int = 0,
    log_share: float = math.log(TAIL),
) -> Reach:
    """Beyond it lies at most a share of the events with the `herald` and a total of `lowest`."""
    scene, modes = scene_of(model), list(itertools.chain(*bins))
    if not modes:
        return Reach((0,) * len(bins), 0)
    tail = Tail(scene, modes, has_dark=False)
    log_chance = log_share - math.log(2)
    if (of_the_herald := log_chance_of(model, herald)) > -math.inf:
        log_chance += of_the_herald
    if lowest:
        log_chance += Tail(scene, modes).log_reaching(lowest)
    total = tail.highest(log_chance)
    if 1 < len(bins) <= _MOST_CAPPED:
        log_chance -= math.log(len(bins))
        caps = (Tail(scene, own, has_dark=False).highest(log_chance) for own in bins)
        return Reach(tuple(min(cap, total) for cap in caps), total)
    is_lit = np.count_nonzero(scene.columns, axis=1)
    return Reach(tuple(total * bool(is_lit[list(own)].any()) for own in bins), total)
