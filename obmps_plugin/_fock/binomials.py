"""The chance that some of so many photons pass, each on its own."""

import numpy as np
from scipy.special import binom, gammaln, xlogy

from .._base.types import Array

# The binomial coefficients of more photons leave the range of a float.
_MOST_EXACT_TRIES = 1000


def binomials(tries: Array, passed: Array, passing: Array | float, failing: Array | float) -> Array:
    """C(tries, passed)·passing**passed·failing**(tries - passed), or 0 if too many would pass.

    Both chances are given, since one minus the other may have lost its digits.
    """
    if np.max(tries, initial=0) > _MOST_EXACT_TRIES:
        return binomials_by_logs(tries, passed, passing, failing)
    with np.errstate(under="ignore"):
        return binom(tries, passed) * passing**passed * failing ** np.maximum(tries - passed, 0)


def binomials_by_logs(
    tries: Array, passed: Array, passing: Array | float, failing: Array | float
) -> Array:
    """The same with a digit or two fewer, and right even where one of the factors is no float."""
    failed = np.maximum(tries - passed, 0)
    logs = gammaln(tries + 1) - gammaln(passed + 1.0) - gammaln(failed + 1)
    logs = logs + xlogy(passed, passing) + xlogy(failed, failing)
    return np.where(passed <= tries, np.exp(logs.clip(max=700)), 0)
