"""thewalrus as a reference.

Only its permanent is used. Its functions for probabilities miss loss or tall matrices, cancel under
heavy loss, and start numba's own threads, which do not survive a fork.
"""

from ..._base.types import Array
from .base import Work, by_permanents
from .counts import plan_counts
from .isometry import CountsCase
from .states import StateCase, plan_state


def _permanent(matrix: Array) -> complex:
    from thewalrus import perm

    return complex(perm(matrix))


_peer = by_permanents(_permanent, 2e-9)


def plan(case: StateCase | CountsCase, patterns: Array) -> Work:
    if isinstance(case, StateCase):
        return plan_state(_peer, case, patterns)
    return plan_counts(_peer, case, patterns)
