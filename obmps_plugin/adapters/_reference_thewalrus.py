"""thewalrus as a reference.

Only its permanent is used. Its functions for probabilities miss loss or tall matrices, cancel under
heavy loss, and start numba's own threads, which do not survive a fork.
"""

from .._base.types import Array
from ._reference_base import Work, by_permanents
from ._reference_counts import plan_counts
from ._reference_isometry import CountsCase
from ._reference_states import StateCase, plan_state


def _permanent(matrix: Array) -> complex:
    from thewalrus import perm

    return complex(perm(matrix))


_peer = by_permanents(_permanent, 2e-9)


def plan(case: StateCase | CountsCase, patterns: Array) -> Work:
    if isinstance(case, StateCase):
        return plan_state(_peer, case, patterns)
    return plan_counts(_peer, case, patterns)
