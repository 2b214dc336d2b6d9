"""Any case, planned for any peer."""

from typing import TypeAlias

from ..._base.types import Array
from . import gaussian
from .base import Peer, Skip, Work
from .counts import plan_counts
from .isometry import CountsCase
from .sources import plan_sources
from .states import StateCase, plan_state

Case: TypeAlias = StateCase | CountsCase


def plan_for(
    peer: Peer, case: Case, patterns: Array, of_gaussians: gaussian.GaussianPeer | None = None
) -> Work:
    if isinstance(case, StateCase):
        return plan_state(peer, case, patterns)
    if case.is_gaussian:
        if of_gaussians is None:
            raise Skip("it has no Gaussian light")
        return gaussian.plan(of_gaussians, case, patterns)
    return (plan_counts if case.sources is None else plan_sources)(peer, case, patterns)
