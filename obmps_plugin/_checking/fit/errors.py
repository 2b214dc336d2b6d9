"""Standard errors, and the quantities that have none.

Every coordinate has a range of about 1. An error that grows with that range comes from the range,
and not from the counts, so its quantity is *unidentified*. Phases that no count can show are taken
out first, and so is a common factor of the efficiencies if the counts leave it open.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from ..._base.types import Array
from .parameters import SHARES, Block, Matrix, Numbers, Parameters
from .search import Summit

# With half the range, the variance of an unidentified quantity falls by more than this factor.
_FROM_THE_RANGE = 1.5
_STEP = 1e-6
_COLUMNS = "column norms of matrix"


class Errors(NamedTuple):
    stderr: dict[str, Any]
    unidentified: list[str]
    #: The arguments whose common factor is open.
    unscaled: list[str]


def errors_at(summit: Summit, parameters: Parameters, unscaled: Collection[str] = ()) -> Errors:
    """By the curvature. The common factors of `unscaled` are known to be open."""
    weights, vectors = np.linalg.eigh(summit.information)
    spreads = [vectors / np.sqrt(weights.clip(0) + 1 / size**2) for size in (1, 0.5)]
    found = Errors({}, [], [])
    for name, block in parameters.blocks.items():
        own = parameters.slices[name]
        value, slopes = _slopes(block, summit.coordinates[own])

        def variances(rows: Array, own: slice = own) -> tuple[Array, Array]:
            wide, narrow = ((np.abs(rows @ spread[own]) ** 2).sum(axis=1) for spread in spreads)
            return wide, wide > _FROM_THE_RANGE * narrow

        flat = value.ravel()
        is_used = np.abs(slopes @ summit.information[own]).max(axis=1) > 1e-6 * np.abs(slopes).max()
        is_share = name in SHARES or (isinstance(block, Matrix) and block.is_lossy)
        parts = [(name, is_used)] * is_share
        if is_share and isinstance(block, Matrix):
            columns = np.indices(value.shape)[1].ravel()
            parts += [(_COLUMNS, is_used & (columns == column)) for column in block.lit]
        for label, part in parts:
            if not part.any():
                continue
            # For numbers this is the change of their mean, and for a matrix that of its norm.
            along = (flat.conj() if isinstance(block, Matrix) else 1) * part
            factor = (along @ slopes).real / (along @ flat).real
            if label in unscaled or variances(factor[None])[1][0]:
                found.unscaled.append(label)
                if slopes.shape[1] > 1 and np.count_nonzero(part) > 1:
                    slopes = slopes - np.outer(flat * part, factor)
        variance, is_open = variances(slopes)
        stderr = np.where(is_open, np.nan, np.sqrt(variance)).reshape(value.shape)
        if isinstance(block, Matrix):
            stderr[:, np.delete(np.arange(value.shape[1]), block.lit)] = np.nan
        found.stderr[name] = stderr if stderr.ndim else float(stderr)
        found.unidentified.extend(named(block, np.isnan(stderr), found.unscaled))
    return found


def _slopes(block: Block, coordinates: Array) -> tuple[Array, Array]:
    """The value, and [entry, coordinate]: its derivatives, without its gauges."""
    value, steps = block.at(coordinates)[0], _STEP * np.eye(len(coordinates))
    changes = [block.at(coordinates + step)[0] - block.at(coordinates - step)[0] for step in steps]
    slopes = np.reshape(changes, (len(steps), -1)) / (2 * _STEP)
    if gauges := block.gauges(value):
        ways, real = np.reshape(gauges, (len(gauges), -1)).view(float), slopes.view(float)
        slopes = (real - real @ np.linalg.pinv(ways, 1e-10) @ ways).view(complex)
        slopes[np.abs(slopes) < 1e-8] = 0
    return value, slopes.T


def named(block: Block, is_open: Array, unscaled: list[str]) -> list[str]:
    if is_open.all():
        return [block.name]
    names = [f"overall {block.name}"] * (block.name in unscaled)
    if isinstance(block, Numbers):
        return names + [f"{block.name}[{mode}]" for mode in np.flatnonzero(is_open)]
    names += [_COLUMNS] * (isinstance(block, Matrix) and _COLUMNS in unscaled)
    is_whole = is_open.all(axis=0)
    names += [f"{block.name}[:, {column}]" for column in np.flatnonzero(is_whole)]
    names += [f"{block.name}[{k}, {j}]" for k, j in np.argwhere(is_open & ~is_whole)]
    return [f"phases of {block.name}", *names]
