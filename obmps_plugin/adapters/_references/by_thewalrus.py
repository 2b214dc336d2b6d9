"""thewalrus as a reference.

Only its permanent is used. Its functions for probabilities miss loss or tall matrices, cancel under
heavy loss, and start numba's own threads, which do not survive a fork.
"""

import functools
from collections.abc import Callable

from ..._base.types import Array
from .base import by_permanents
from .planning import plan_for
from .uncompiled import calling, compiled_late

# Above this size, one permanent in plain Python would take much of the time that compiling does.
_LARGEST_UNCOMPILED = 14


@functools.cache
def _perm(patience: float) -> Callable[[Array], complex]:
    from thewalrus import _permanent as theirs

    return calling(theirs.perm, perm_bbfg=compiled_late(theirs.perm_bbfg, patience))


def _permanent(matrix: Array) -> complex:
    return complex(_perm(1.0 if len(matrix) <= _LARGEST_UNCOMPILED else 0.0)(matrix))


plan = functools.partial(plan_for, by_permanents(_permanent, 2e-9))
