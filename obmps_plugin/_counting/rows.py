"""Probabilities as rows of (mantissa, power of two), which cannot underflow."""

import math

import numpy as np

from .._base.scaled import Scaled, shift_array
from .._base.types import Array


def plain_numbers(rows: Array) -> Array:
    return np.minimum(shift_array(rows[:, 0], rows[:, 1].astype(np.int64)), 1.0)


def logarithms(rows: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.minimum(np.log(rows[:, 0]) + rows[:, 1] * np.log(2), 0.0)


def as_row(value: Scaled) -> Array:
    return np.array([[value.mantissa.real, value.exponent]])


def as_scaled(rows: Array) -> Scaled:
    """The sum of all the rows."""
    ((mantissa, exponent),) = added(rows[:, None])
    return Scaled(mantissa, int(exponent))


def times_exp(rows: Array, logs: Array | float) -> Array:
    powers = np.rint(logs / math.log(2))
    return np.column_stack([rows[:, 0] * np.exp(logs - powers * math.log(2)), rows[:, 1] + powers])


def added(terms: Array) -> Array:
    """The sum along the first axis."""
    mantissas, shifts = np.frexp(terms[..., 0])
    exponents = np.where(mantissas > 0, terms[..., 1] + shifts, -(2**40)).astype(np.int64)
    top = exponents.max(axis=0, initial=-(2**40))
    sums = shift_array(mantissas, (exponents - top).clip(-2000)).sum(axis=0)
    return np.column_stack([sums, top * (sums > 0)])
