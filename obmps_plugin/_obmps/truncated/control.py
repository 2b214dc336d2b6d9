"""Measuring the error of a state whose later steps can magnify what earlier cuts dropped.

A control run takes the sources in the opposite order, and so makes other errors. The distance
between the two results is shared out in proportion to what each has dropped.
"""

import math
from typing import NamedTuple

from ..._base.progress import Progress
from . import photons
from .cutting import Cutter
from .mps import SectorMPS
from .sources import SourceWindows
from .sums import distance

# A state that has nothing in common with its control is still given this share of its weight.
_LEAST_KEPT = 1e-3


class Controlled(NamedTuple):
    """A state, its measured rounding error, and its measured error over what it dropped."""

    state: SectorMPS
    rounding: float = 0.0
    magnification: float = 1.0


def controlled(sources: SourceWindows, cap: float, cutter: Cutter) -> Controlled:
    """The state built photon by photon, with a control run where the `sources` need one."""
    orders = [sources.turns, sources.turns[::-1]] if sources.needs_control else [sources.turns]
    states = []
    with Progress("Photons", len(orders) * sum(t.n_sweeps for t in sources.turns)) as progress:
        for turns in orders:
            states.append(photons.built(sources, turns, cap, cutter.afresh(), progress))
            cutter.budget.set_aside = 2 * states[0].n_bytes
    cutter.budget.set_aside = 0.0
    if len(states) == 1:
        return Controlled(states[0])
    # The run that has dropped less is the result, and the other its control.
    state, control = sorted(states, key=lambda state: (state.is_zero, -state.log_kept))
    dropped = -math.expm1(state.log_kept)
    dropped_by_both, apart = dropped - math.expm1(control.log_kept), distance(state, control)
    if not dropped_by_both:
        return Controlled(state, rounding=apart)
    if state.is_zero:
        return Controlled(state, magnification=math.inf if dropped else 1.0)
    measured = min(apart**2 * dropped / dropped_by_both, 1 - _LEAST_KEPT)
    if measured <= dropped:
        return Controlled(state)
    state.scale = state.scale * math.sqrt((1 - measured) / (1 - dropped))
    state.log_kept = math.log1p(-measured)
    return Controlled(state, magnification=measured / dropped)
