"""How far second photons could move an estimate that was made without them.

Behind loss, a source's second photon can take the place of one that was lost. That looks very much
like a lower indistinguishability, so the error of that must allow for a `g2` that nobody gave.
"""

import math
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .._model.model import Model

#: The slope of a log-probability in g2 is taken from 0 to here.
G2_STEP = 1e-3
MOST_G2 = 0.5
IF_LOSSY = (
    "The indistinguishability is that of a chip without any loss. Behind loss, second photons "
    "lower it: give a `transmission` to allow for a `g2`."
)
# A g2 explains the shots as well as none does, if its log-likelihood is within this: odds of 20.
_AS_WELL = 3.0
# The error is such that so many of it reach two sigma beyond the value for that g2.
_SIGMAS = 3


def may_lack_g2(model: Model) -> bool:
    """Whether its sources are single photons, for which no `g2` was given."""
    return model.sources.kets is None and model.sources.g2 is None


class Leeway(NamedTuple):
    """The largest `g2` that fits as well as none, the `shift` of the other parameters there, and
    the `gain` in log-likelihood at the best g2."""

    g2: float
    shift: Array
    gain: float

    @classmethod
    def of(cls, slope: float, curvature: float, cross: Array, inverse: Array) -> "Leeway":
        """From the log-likelihood's `slope` in g2, at the best of the other parameters.

        The information matrix has the entry `curvature` for g2, the entries `cross` between g2 and
        the others, and a block for the others with this `inverse`.
        """
        following = -inverse @ cross  # How the others move with g2, to stay at their best.
        curvature = max(curvature + float(cross @ following), 1e-9)
        best = min(max(slope / curvature, 0.0), MOST_G2)
        most = min((slope + math.sqrt(slope**2 + 2 * _AS_WELL * curvature)) / curvature, MOST_G2)
        return cls(most, following * most, best * (slope - curvature * best / 2))

    def note(self) -> str:
        return (
            f"A `g2` of up to {self.g2:.2g} fits as well as none, and would raise the "
            "indistinguishability. Its error allows for that: give the measured `g2` to narrow it."
        )


def widened(stderr: Array | float, value: Array | float, with_g2: Array | float) -> Array:
    """The error of a `value`, which could as well be the one `with_g2`."""
    return np.maximum(stderr, (np.abs(with_g2 - value) + 2 * stderr) / _SIGMAS)
