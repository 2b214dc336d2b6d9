"""Standard errors, and the quantities that have none.

Every coordinate has a range of about 1. An error that grows with that range comes from the range,
and not from the counts, so its quantity is *unidentified*. Phases that no count can show are taken
out first, and so is a common factor of the efficiencies if the counts leave it open.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from ..._base.types import Array
from .parameters import SHARES, Free, FreeMatrix, FreeNumbers, Parameters
from .search import Summit

# With half the range, the variance of an unidentified quantity falls by more than this factor.
_FROM_THE_RANGE = 1.5
_STEP = 1e-6
# With less information, relative to the slopes, an entry changes no count.
_NO_EFFECT = 1e-6
_COLUMNS = "column norms of matrix"


class Errors(NamedTuple):
    stderr: dict[str, Any]
    #: The arguments whose common factor is open.
    unscaled: list[str]


def errors_at(summit: Summit, parameters: Parameters, unscaled: Collection[str] = ()) -> Errors:
    """By the curvature. The common factors of `unscaled` are known to be open."""
    curvatures, directions = np.linalg.eigh(summit.information)
    # Roots of the coordinates' covariance, if their range is 1 and if it is a half.
    spreads = [directions / np.sqrt(curvatures.clip(0) + 1 / size**2) for size in (1, 0.5)]

    def stderr_of(slopes: Array, span: slice) -> Array:
        """Of the quantities that have these rows of `slopes` in a `span` of the coordinates."""
        wide, narrow = ((np.abs(slopes @ spread[span]) ** 2).sum(axis=1) for spread in spreads)
        return np.where(wide > _FROM_THE_RANGE * narrow, np.nan, np.sqrt(wide))

    found = Errors({}, [])
    for name, block in parameters.blocks.items():
        span = parameters.slices[name]
        value, slopes = _slopes(block, summit.coordinates[span])
        effects = np.abs(slopes @ summit.information[span]).max(axis=1)
        for label, part in _common_factors(block, effects > _NO_EFFECT * np.abs(slopes).max()):
            entries = np.where(part, value.ravel(), 0)
            # The relative change of the numbers' mean, or of the norm of a matrix.
            along = entries.conj() if isinstance(block, FreeMatrix) else part.astype(float)
            factor = (along @ slopes).real / (along @ entries).real
            if label in unscaled or np.isnan(stderr_of(factor[None], span)[0]):
                found.unscaled.append(label)
                if slopes.shape[1] > 1 and np.count_nonzero(part) > 1:
                    slopes = slopes - np.outer(entries, factor)
        stderr = stderr_of(slopes, span).reshape(value.shape)
        if isinstance(block, FreeMatrix):
            stderr[:, np.delete(np.arange(value.shape[1]), block.lit)] = np.nan
        found.stderr[name] = stderr if stderr.ndim else float(stderr)
    return found


def _common_factors(block: Free, is_used: Array) -> list[tuple[str, Array]]:
    """The name of each factor that may be open, and which of the used entries it multiplies."""
    parts = []
    if block.name in SHARES:
        parts = [(block.name, is_used)]
    elif isinstance(block, FreeMatrix) and block.is_lossy:
        columns = np.indices(block.given.shape)[1].ravel()
        parts = [(block.name, is_used), *((_COLUMNS, is_used & (columns == j)) for j in block.lit)]
    return [(label, part) for label, part in parts if part.any()]


def _slopes(block: Free, coordinates: Array) -> tuple[Array, Array]:
    """The value, and [entry, coordinate]: its derivatives, without its gauges."""
    value, steps = block.at(coordinates)[0], _STEP * np.eye(len(coordinates))
    changes = [block.at(coordinates + step)[0] - block.at(coordinates - step)[0] for step in steps]
    slopes = np.reshape(changes, (len(steps), -1)) / (2 * _STEP)
    if gauges := block.gauges(value):
        ways, real = np.reshape(gauges, (len(gauges), -1)).view(float), slopes.view(float)
        slopes = (real - real @ np.linalg.pinv(ways, 1e-10) @ ways).view(complex)
        slopes[np.abs(slopes) < 1e-8] = 0
    return value, slopes.T


def unidentified(parameters: Parameters, errors: Errors) -> tuple[str, ...]:
    """The names of all that the counts cannot fix."""
    names = []
    for name, block in parameters.blocks.items():
        if (is_open := np.isnan(errors.stderr[name])).all():
            names.append(name)
            continue
        if not isinstance(block, FreeNumbers):
            names.append(f"phases of {name}")
        if name in errors.unscaled:
            names.append(f"overall {name}")
        if isinstance(block, FreeNumbers):
            names += [f"{name}[{mode}]" for mode in np.flatnonzero(is_open)]
            continue
        if isinstance(block, FreeMatrix) and _COLUMNS in errors.unscaled:
            names.append(_COLUMNS)
        is_whole = is_open.all(axis=0)
        names += [f"{name}[:, {column}]" for column in np.flatnonzero(is_whole)]
        names += [f"{name}[{k}, {j}]" for k, j in np.argwhere(is_open & ~is_whole)]
    return tuple(names)
