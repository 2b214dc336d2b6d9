"""Any case, planned for any peer."""

from typing import TypeAlias

from ..._base.types import Array
from .base import Peer, Work
from .counts import plan_counts
from .isometry import CountsCase
from .sources import plan_sources
from .states import StateCase, plan_state

Case: TypeAlias = StateCase | CountsCase


def plan_for(peer: Peer, case: Case, patterns: Array) -> Work:
    if isinstance(case, StateCase):
        return plan_state(peer, case, patterns)
    return (plan_counts if case.sources is None else plan_sources)(peer, case, patterns)
