"""The references by name."""

from collections.abc import Callable

import numpy as np

from ..._base.types import Array
from . import by_perceval, by_strawberryfields, by_thewalrus
from .base import Skip, Work, nobody
from .counts import plan_counts
from .isometry import CountsCase
from .states import StateCase, plan_state

ENGINES: dict[str, Callable[[StateCase | CountsCase, Array], Work]] = {
    "thewalrus": by_thewalrus.plan,
    "strawberryfields": by_strawberryfields.plan,
    "perceval": by_perceval.plan,
}


def scales_of(case: StateCase | CountsCase, patterns: Array) -> Array:
    """Roughly the values without interference, with no peer run. Zeros where that is costly."""
    try:
        if isinstance(case, StateCase):
            return plan_state(nobody, case, patterns)().scales
        return plan_counts(nobody, case, patterns)().scales
    except Skip:
        return np.zeros(len(patterns))
