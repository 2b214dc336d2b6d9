"""Checks of the arrays. Shapes are checked at once, but under ``jit`` values come only later."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base import checks, limits
from .._base.types import Array
from .._model.gaussian import Gaussian
from .._model.imperfections import MOST_DARK_COUNTS, NAMES
from ._calls import framework_of, is_complex

#: An imperfection may pass the end of its range by this, so that differences work there.
SLACK = 0.01
_OF_OUTPUTS = "efficiency", "dark_counts"


def array(value: Any, name: str) -> Any:
    """A framework's array as it is, and anything else as one of NumPy."""
    if framework_of(value):
        return value
    if checks.is_sparse(value):
        limits.require(f"`{name}` as a dense array", memory=64 * value.shape[0] * value.shape[1])
        value = value.toarray()
    if _holds_framework_arrays(value):
        raise TypeError(f"`{name}` is a list of a framework's arrays: stack them into one")
    return checks.numbers_array(value, name)


def _holds_framework_arrays(value: Any) -> bool:
    is_list = isinstance(value, list | tuple)
    return is_list and any(framework_of(item) or _holds_framework_arrays(item) for item in value)


def static(value: Any, name: str) -> Any:
    """Counts decide which work is done, so they must be known when a function is traced."""
    if framework_of(value) == "jax" and isinstance(value, sys.modules["jax"].core.Tracer):
        raise TypeError(f"`{name}` cannot be traced by JAX: pass a list or a NumPy array")
    return value


def fixed_zeros(value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`fixed_zeros` must be True or False, not {value!r}")
    return bool(value)


def matrix_and_photons(matrix: Any, photons: Any) -> tuple[Any, Array]:
    matrix = matrices(matrix)
    photons = static(photons, "photons")
    listed = photons if isinstance(photons, list | tuple) else [photons]
    if Gaussian in map(type, photons.values() if isinstance(photons, Mapping) else listed):
        raise TypeError("`photons` must be a count for each input: Gaussian light has no gradients")
    return matrix, checks.counts(photons, "photons", matrix.shape[-1], "input modes")


def matrices(value: Any) -> Any:
    matrix = array(value, "matrix")
    if matrix.ndim < 2:
        raise ValueError(
            f"`matrix` must have two dimensions, after those of a batch, not {tuple(matrix.shape)}"
        )
    return matrix


def imperfections(given: Mapping[str, Any], n_modes: int, photons: Array) -> dict[str, Any]:
    """Those that are numbers."""
    if unknown := sorted(given.keys() - set(NAMES)):
        raise TypeError(f"`{unknown[0]}` is no argument. The imperfections are {', '.join(NAMES)}.")
    arrays = {
        name: array(value, name)
        for name, value in given.items()
        if name != "detectors" and not (value is None and name in ("indistinguishability", "gram"))
    }
    if "gram" in arrays and "indistinguishability" in arrays:
        raise ValueError("Give `gram` or `indistinguishability`, not both")
    if "gram" in arrays and "brightness" in arrays and photons.max(initial=0) > 1:
        raise ValueError(
            "`brightness` has no gradients if `gram` holds several photons of one input mode. "
            "Use `indistinguishability`, or `Experiment` for the values alone."
        )
    for name, value in arrays.items():
        shape, n = tuple(value.shape), int(photons.sum())
        length, of = (n_modes, "output") if name in _OF_OUTPUTS else (len(photons), "input")
        if name == "gram":
            if shape != (n, n):
                raise ValueError(f"`gram` must have a row and a column per photon, not {shape}")
        elif is_complex(value):
            raise TypeError(f"`{name}` must be real")
        elif shape not in ((), (length,)):
            raise ValueError(
                f"`{name}` must be one number or one for each of the {length} {of} modes, "
                f"but has shape {shape}"
            )
    return arrays


def check_ranges(given: Mapping[str, Array]) -> None:
    for name in given.keys() - {"matrix", "gram"}:
        lowest = 0 if name == "indistinguishability" else -SLACK
        highest, value = MOST_DARK_COUNTS if name == "dark_counts" else 1, given[name]
        if (outside := value[(value < lowest) | (value > highest + SLACK)]).size:
            raise ValueError(f"`{name}` must lie in [0, {highest}], not {outside[0]}")
    if "g2" in given and (product := np.max(given["g2"] * given.get("brightness", 1))) > 0.5:
        raise ValueError(f"`g2` times `brightness` must be at most 0.5, not {product:g}")
    if (gram := given.get("gram")) is not None and gram.size:
        skew = max(np.abs(gram - gram.conj().T).max(), np.abs(gram.diagonal() - 1).max())
        if skew > SLACK or np.linalg.eigvalsh(gram)[0] < -SLACK * len(gram):
            raise ValueError("`gram` must be positive semidefinite, with 1 on its diagonal")
