"""Results as arrays with an axis per mode, and the weight that their Fock cutoff leaves out."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from .._base import limits, speeds
from .._base.accuracy import NOTICEABLE
from .._base.errors import TruncationWarning, warn
from .._base.jobs import Job
from .._base.routes import REFUSED, Cost, Route
from .._base.types import Array
from .._fock.patterns import unique_rows
from .._obmps.definition import Definition
from .._obmps.exact.tables import has_table, whole_table
from .._state import queries

#: An array, and the share of the weight that lies beyond its cutoff.
Cut = tuple[Array, float]

REMEDY = "Shorter kets, fewer modes or a shallower circuit cost less."


def dense_ket(definition: Definition, dim: int, copies: int = 0) -> Job[Cut]:
    """The amplitudes with an axis per mode, for a caller who makes that many `copies`."""
    info: dict[str, float] = {}
    shape, is_tabled = (dim,) * definition.n_modes, has_table(definition, patterns=1e7, work=1e9)
    n_arrays = copies + (1 if is_tabled else 2)  # Contracting an MPS takes one more.

    def from_table(table: tuple[Array, Array]) -> Cut:
        inside, places = flat_places(table[0], dim)
        ket = np.zeros(dim**definition.n_modes, complex)
        ket[places] = table[1][inside]
        return ket.reshape(shape), share_outside(np.abs(table[1]) ** 2, inside)

    def from_mps(mps: Any) -> Cut:
        return np.asarray(mps.to_dense()).reshape(shape), info["discarded_fraction"]

    def routes() -> Iterator[Route[Cut]]:
        if is_tabled:
            yield whole_table(definition).then(from_table).as_route()
        yield queries.to_mps(definition, dim, info=info).then(from_mps).as_route()

    return array_job("a dense state", routes(), dim, definition.n_modes, 16 * n_arrays)


def array_job(
    what: str,
    routes: Iterable[Route[Cut]],
    dim: int,
    n_axes: int,
    entry_bytes: int,
    remedy: str = REMEDY,
) -> Job[Cut]:
    """The job of `routes` that each end by filling one large array."""
    size = limits.as_float(dim**n_axes)
    array = Cost(size * speeds.ARRAY_ENTRY / 4, 0, entry_bytes * size)
    if not array.fits():  # Nothing else needs to be priced.
        smaller = int((limits.memory_limit() / (2 * entry_bytes)) ** (1 / max(n_axes, 1)))
        remedy = f"With `cutoff_dim={smaller}` the array would fit, and leave out higher counts."
        name = f"{what} with {n_axes} axes of length {dim}"
        return Job(name, [Route(REFUSED, array, lambda: None)], remedy if smaller > 1 else "")

    def with_array(route: Route[Cut]) -> Route[Cut]:
        # A route's result, about a quarter of its peak, is still held while the array is filled.
        route.cost = route.cost.then(array.beside(memory=route.cost.memory / 4))
        route.worst = route.worst and route.worst.then(array.beside(memory=route.worst.memory / 4))
        return route

    return Job(what, map(with_array, routes), remedy)


def reported(result: Cut, dim: int | None) -> Array:
    """The array of a result, with a warning if its cutoff hides much of the state."""
    array, missing = result
    if missing > NOTICEABLE:
        warn(f"`cutoff_dim` {dim} leaves out {missing:.3g} of the weight.", TruncationWarning)
    return array


def flat_places(patterns: Array, dim: int) -> tuple[Array, Array]:
    """Which patterns lie below the cutoff, and where those are in a flat array."""
    inside = patterns.max(axis=1, initial=0).astype(np.int64) < dim
    return inside, patterns[inside] @ dim ** np.arange(patterns.shape[1])[::-1]


def share_outside(weights: Array, inside: Array) -> float:
    missing = float(weights[~inside].sum())
    return missing / float(weights.sum()) if missing else 0.0


def added_up(patterns: Array, probabilities: Array) -> tuple[Array, Array]:
    """Each pattern once, with the sum of its probabilities."""
    patterns, places = unique_rows(patterns)
    return patterns, np.bincount(places, probabilities, len(patterns))
