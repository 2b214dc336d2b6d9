"""The references by name."""

from collections.abc import Callable

import numpy as np

from ..._base.types import Array
from . import by_perceval, by_strawberryfields, by_thewalrus, gaussian
from .base import Skip, Work, nobody
from .isometry import CountsCase
from .planning import Case, plan_for

ENGINES: dict[str, Callable[[Case, Array], Work]] = {
    "thewalrus": by_thewalrus.plan,
    "strawberryfields": by_strawberryfields.plan,
    "perceval": by_perceval.plan,
}


def scales_of(case: Case, patterns: Array) -> Array:
    """Roughly the values without interference, with no peer run. Zeros where that is costly."""
    try:
        if isinstance(case, CountsCase) and case.is_gaussian:
            return gaussian.scales(case, patterns)
        return plan_for(nobody, case, patterns)().scales
    except Skip:
        return np.zeros(len(patterns))
