"""The job of a density MPO: its two engines, and the account that goes out with the result."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from .._base import limits
from .._base.accuracy import NOTICEABLE
from .._base.engines import Engine, ranked
from .._base.errors import TruncationWarning, warn
from .._base.jobs import Job
from .._base.routes import Route
from .._obmps.truncated.truncation import EXACT, Truncation
from .._state.accounts import Info
from . import mpo_of_matrix
from .finished import WHAT, FinishedMPO
from .mpo import DensityMPO
from .reduced import Reduced

# An MPO may come from a density matrix of up to this many patterns. Its cuts are then exact, which
# is worth these seconds.
_MOST_PATTERNS, _WORTH = 10_000, 0.2


class WantedMPO(NamedTuple):
    """A `state` of all modes but the heralded. `chance` gives its trace, if that is quick."""

    state: Reduced
    cut: Truncation
    chance: Callable[[], float | None]


def job(wanted: WantedMPO, weight: float, info: Info) -> Job[Any]:
    """A quimb MPO, times the `weight` of the sources."""
    cut = wanted.cut

    def handed_out(mpo: FinishedMPO) -> Any:
        trace = mpo.trace.value().real
        if info is not None:
            lost = weight**2 * abs((mpo.whole * mpo.dropped).value())
            info.update(discarded_weight=lost, discarded_fraction=mpo.dropped, trace=trace * weight)
        elif cut != EXACT:
            _warn_of_cuts(mpo.dropped, trace, wanted.chance())
        return mpo._replace(scale=mpo.scale * weight).as_quimb(cut.cutoff_dim)

    def remedy() -> str:
        if wanted.state.cone.is_gaussian:
            return "Lower `cutoff_dim`, or use `density_matrix` for a few modes."
        for bond in (2**power for power in range(10, 0, -1)):
            smaller = cut._replace(max_bond=bond, cutoff=0)
            if bond < (cut.max_bond or math.inf) and _grown(wanted, smaller).cost.fits():
                return (
                    f"With `max_bond={bond}` it would fit, and a `cutoff` may find smaller bonds."
                )
        return "Lower `cutoff_dim`, or use `density_matrix` for a few modes."

    smallest = 16 * len(wanted.state.modes) * (cut.cutoff_dim or 1) ** 2
    limits.require(WHAT, "Lower `cutoff_dim`.", memory=smallest)
    advice = "`density_matrix` of a few modes keeps its digits."
    return Job(WHAT, ranked(_ENGINES, wanted), remedy, advice).then(handed_out)


def _from_the_matrix(wanted: WantedMPO, rival: float) -> Route[FinishedMPO] | None:
    if wanted.state.cone.is_gaussian:
        return mpo_of_matrix.of_gaussian_light(wanted.state, wanted.cut)
    if wanted.state.basis.size >= _MOST_PATTERNS:
        return None
    return mpo_of_matrix.route(wanted.state, wanted.cut)


def _photon_by_photon(wanted: WantedMPO, rival: float) -> Route[FinishedMPO] | None:
    if wanted.state.cone.is_gaussian:
        return None
    route = _grown(wanted, wanted.cut)
    return None if (route.worst or route.cost).seconds + _WORTH > rival else route


def _grown(wanted: WantedMPO, cut: Truncation) -> Route[FinishedMPO]:
    return DensityMPO(wanted.state.model, wanted.state.herald, cut).route(wanted.chance)


_ENGINES: tuple[Engine[WantedMPO, FinishedMPO], ...] = (
    Engine(_from_the_matrix),
    Engine(_photon_by_photon, _WORTH),
)


def _warn_of_cuts(dropped: float, trace: float, right: float | None) -> None:
    """A cut that is small in this norm can still move the trace."""
    moved = ""
    if right and abs(trace - right) > NOTICEABLE * right:
        moved = f", and its trace is off by {100 * (trace / right - 1):+.3g}%"
    if right != 0 and (dropped > NOTICEABLE or moved):
        warn(
            f"The MPO lacks {100 * dropped:.3g}% of its squared norm{moved}. Relax `cutoff_dim`, "
            "`max_bond` or `cutoff`, or pass `info={}` to read both there.",
            TruncationWarning,
        )
