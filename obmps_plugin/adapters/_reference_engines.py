"""The references by name."""

from collections.abc import Callable

import numpy as np

from .._base.types import Array
from . import _reference_perceval, _reference_sf, _reference_thewalrus
from ._reference_base import Skip, Work, nobody
from ._reference_counts import plan_counts
from ._reference_isometry import CountsCase
from ._reference_states import StateCase, plan_state

ENGINES: dict[str, Callable[[StateCase | CountsCase, Array], Work]] = {
    "thewalrus": _reference_thewalrus.plan,
    "strawberryfields": _reference_sf.plan,
    "perceval": _reference_perceval.plan,
}


def scales_of(case: StateCase | CountsCase, patterns: Array) -> Array:
    """Roughly the values without interference, with no peer run. Zeros where that is costly."""
    try:
        if isinstance(case, StateCase):
            return plan_state(nobody, case, patterns)().scales
        return plan_counts(nobody, case, patterns)().scales
    except Skip:
        return np.zeros(len(patterns))
