"""Where a list of patterns may end, since Gaussian light has no last photon number."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._base import speeds
from .._base.accuracy import VANISHED
from .._base.errors import holding_warnings
from .._model.model import Model
from . import patterns
from .scene import Scene, scene_of
from .tails import TAIL, Tail

# Of more bins, each is given as many photons as all of them together.
_MOST_CAPPED = 32


class Reach(NamedTuple):
    """The most photons in some bins: in each, and in all."""

    caps: tuple[int, ...]
    total: int


def log_chance_of(model: Model, herald: Mapping[int, int]) -> float:
    """The logarithm of the chance of a `herald`. It is only rough if that would take long."""
    if not herald:
        return 0.0
    scene, total = scene_of(model.part(list(herald))), sum(herald.values())
    if (chance := _log_chance(scene, herald)) is not None:
        return chance
    return Tail(scene, range(len(herald))).log_reaching(total) - total * math.log(len(herald))


def can_be_met(model: Model, herald: Mapping[int, int]) -> bool:
    """A chance far below that for distinguishable photons is the rounding of one that is 0."""
    if not herald:
        return True
    scene = scene_of(model.part(list(herald)))
    chance, scale = (_log_chance(own, herald) for own in (scene, scene.as_distinguishable()))
    return chance is None or chance > (-math.inf if scale is None else scale + math.log(VANISHED))


def _log_chance(scene: Scene, herald: Mapping[int, int]) -> float | None:
    chance = patterns.job(scene, np.array(list(herald.values())))
    if not (chance.cost.fits() and chance.cost.seconds < speeds.PATIENCE):
        return None
    with holding_warnings():
        return float(chance.run().logs()[0])


def reach(
    model: Model,
    bins: Sequence[Sequence[int]],
    herald: Mapping[int, int],
    lowest: int = 0,
    sums: Sequence[tuple[Sequence[int], int]] = (),
) -> Reach:
    """Beyond it lies at most `TAIL` of the events that are wanted. Dark counts are not in it.

    Those have the `herald`, a total of `lowest` or more, and the `sums` in some modes.
    """
    scene, log_chance = scene_of(model), math.log(TAIL)
    if (of_the_herald := log_chance_of(model, herald)) > -math.inf:
        log_chance += of_the_herald
    if lowest:
        wanted = [(list(itertools.chain(*bins)), lowest), *sums]
        log_chance += min(Tail(scene, modes).log_reaching(max(n, 0)) for modes, n in wanted)
    return reach_of(scene, bins, log_chance, lowest)


def reach_of(
    scene: Scene,
    bins: Sequence[Sequence[int]],
    log_chance: float,
    least: int,
    has_dark: bool = False,
) -> Reach:
    """Beyond it lies at most this chance. Each bin with any light has room for `least`."""
    is_lit = scene.is_lit if has_dark else np.count_nonzero(scene.columns, axis=1) > 0
    if not (lit := [own for own in bins if is_lit[list(own)].any()]):
        return Reach((0,) * len(bins), 0)

    def highest(modes: Sequence[int], shares: int) -> int:
        return max(Tail(scene, modes, has_dark).highest(log_chance - math.log(shares)), least)

    total = highest(list(itertools.chain(*lit)), 2)
    caps = [total * bool(is_lit[list(own)].any()) for own in bins]
    if 1 < len(lit) <= _MOST_CAPPED:
        pairs = zip(caps, bins, strict=True)
        caps = [cap and min(cap, highest(own, 2 * len(lit))) for cap, own in pairs]
    return Reach(tuple(caps), total)
