"""Reading the numbers that a user wants checked: a mapping, or a quimb MPS."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base import checks
from .._base.types import Array


class KnownAmplitudes(dict[tuple[int, ...], complex]):
    """A mapping that is known to hold amplitudes, even if they look like probabilities."""


def is_mps(values: Any) -> bool:
    tensor = sys.modules.get("quimb.tensor")
    return tensor is not None and isinstance(values, tensor.MatrixProductState)


def is_distribution(values: Any) -> bool:
    return isinstance(values, Mapping) and all(
        hasattr(values, name) for name in ("patterns", "probabilities")
    )


def check_kind(values: Any, n_modes: int) -> None:
    if is_mps(values):
        if n_modes != values.L:
            raise ValueError(f"`values` has {values.L} sites, but there are {n_modes} output modes")
    elif not isinstance(values, Mapping):
        raise TypeError(
            "`values` must map patterns to numbers, as dict(zip(map(tuple, patterns), numbers)) "
            f"does, or be a quimb MatrixProductState, not {type(values).__name__}"
        )


def from_mapping(values: Any, n_modes: int, patterns: Array | None) -> tuple[Array, Array]:
    """The patterns and their numbers. Of `patterns`, those that are not listed have 0."""
    if is_distribution(values):
        keys, numbers = values.patterns, values.probabilities
    else:
        keys, numbers = [as_pattern(key, "values") for key in values], list(values.values())
    keys = checks.patterns(keys, n_modes, "values")
    numbers = checks.numbers_array(numbers, "values", finite=False)
    if numbers.ndim != 1:
        raise ValueError("`values` must hold one number per pattern")
    if patterns is None:
        return keys, numbers
    every, places = np.unique(np.vstack([keys, patterns]), axis=0, return_inverse=True)
    spread = np.zeros(len(every), numbers.dtype)
    spread[places[: len(keys)]] = numbers
    return patterns, spread[places[len(keys) :]]


def as_pattern(key: Any, name: str) -> tuple[Any, ...]:
    """Any sequence of counts will do, such as Perceval's states, and so will "1101"."""
    if isinstance(key, str) and key.isdecimal():
        return tuple(map(int, key))
    if not isinstance(key, str | bytes | frozenset):
        try:
            return tuple(key)
        except TypeError:
            pass
    raise TypeError(f"`{name}` must have patterns such as (1, 0, 1) as keys, not {key!r}")


def fitting(mps: Any, patterns: Array) -> Array:
    """Whether each pattern lies below the Fock cutoff of the MPS."""
    dimensions = [mps.phys_dim(site) for site in range(mps.L)]
    return np.asarray((patterns < dimensions).all(axis=1))


def from_mps(mps: Any, patterns: Array) -> Array:
    amplitudes = np.zeros(len(patterns), complex)
    for row in np.flatnonzero(fitting(mps, patterns)):
        fixed = {mps.site_ind(site): count for site, count in enumerate(patterns[row].tolist())}
        amplitudes[row] = mps.isel(fixed).contract(all, optimize="greedy")
    return amplitudes
