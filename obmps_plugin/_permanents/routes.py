"""The ways to compute the permanent of one block, each with its cost."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base import limits
from .._base.chunks import CHUNK_OPERATIONS, checkpoint, run_chunks
from .._base.progress import Progress
from .._base.scaled import Scaled, root_factorials
from .._base.types import Array
from .._fock.block import Block
from .._fock.orders import interleaved, narrow_order
from .._kernels import banded_merge, glynn
from . import dense_merge

#: With more photons than this in a mode, the order of the rows decides the accuracy.
HEAVY_COUNT = 8

# The time of a multiply-add in each kernel, in units of Glynn's complex one.
_REAL_GLYNN_TIME, _DENSE_TIME, _BANDED_TIME = 0.3, 2.5, 8.0
# What a step of the banded merge costs before it does any arithmetic, in its multiply-adds.
_STEP_OPERATIONS = 1500
# Searching for a row order costs about this many.
_SEARCH_OPERATIONS = 1e5
# Beyond this many photons, no dense kernel has a cost that a float can hold.
_MOST_DENSE = 1000


class Value(NamedTuple):
    """A permanent, and the logarithm of a bound on its rounding error if the route tracks one."""

    number: Scaled
    log_error: float = -math.inf


@dataclasses.dataclass(frozen=True)
class Route:
    """A method with its costs. `run` takes the block, or any other with the same structure."""

    method: str
    operations: float
    memory: float
    time: float
    run: Callable[[Block], Value]
    #: The repeats of a row are merged one after another, which is cheap but can cancel.
    hasty: bool = False


def fits(route: Route) -> bool:
    return limits.fits(operations=route.operations, memory=route.memory)


def fastest(routes: list[Route]) -> Route:
    routes = sorted(routes, key=lambda route: route.time)
    return next(filter(fits, routes), routes[0])


def glynn_error(n_photons: int) -> float:
    """The rounding error of Glynn's sum, per unit of the summed sizes of its terms."""
    return math.sqrt(n_photons) * 2.0**-53


def glynn_route(block: Block) -> Route:
    terms = [
        float(np.log(counts + 1.0).sum() - math.log(counts.min() + 1))
        for counts in (block.row_counts, block.column_counts)
    ]
    flip = terms[1] < terms[0]
    counts = block.column_counts if flip else block.row_counts
    n = block.n_photons
    operations = n * math.exp(min(terms)) if min(terms) < 680 else math.inf
    real = block.values.dtype.kind == "f" and counts.max() == 1
    # The tables hold the settings of the first rows, for every column.
    table = min(math.exp(min(*terms, 40)), 64.0 * (counts.max() + 1) + 256)
    return Route(
        "glynn",
        operations,
        16.0 * n * (3 * len(counts) + 4 * table),
        operations * (_REAL_GLYNN_TIME if real else 1),
        lambda block: _run_glynn(block.transposed() if flip else block, real),
    )


def _run_glynn(block: Block, real: bool) -> Value:
    order = np.argsort(block.row_counts, kind="stable")
    counts = block.row_counts[order]
    matrix = np.repeat(block.toarray()[order], block.column_counts, axis=1)
    matrix = np.ascontiguousarray(matrix, float if real else complex)
    scaled, mantissa, exponent = glynn.balance(matrix, counts, 30)
    outer, settings = glynn.split_rows(counts)
    per_setting = block.n_photons * math.prod((counts[1:outer] + 1).tolist())
    step = max(1, int(CHUNK_OPERATIONS // per_setting))
    shared = scaled, counts, step, int(settings)
    total = lost = 0j
    size = 0.0
    for part, sizes in run_chunks(_glynn_chunk, shared, range(0, int(settings), step), "Permanent"):
        addend = part - lost
        moved = total + addend
        lost, total, size = (moved - total) - addend, moved, size + sizes
    if not (math.isfinite(size) and size > 0):  # Thousands of factors can leave a float's range.
        return Value(Scaled(0j), math.inf)
    error = Scaled(size * mantissa * glynn_error(block.n_photons), exponent)
    return Value(Scaled(total * mantissa, exponent), error.log())


def _glynn_chunk(shared: tuple[Array, Array, int, int], start: int) -> tuple[complex, float]:
    matrix, counts, step, settings = shared
    return glynn.glynn_sum(matrix, counts, start, min(start + step, settings))


def merge_routes(block: Block, careful: bool = False) -> list[Route]:
    """The light-cone merge with the mask on either side, and the dense one where it applies.

    If `careful`, repeated rows are interleaved whatever that costs.
    """
    routes = [_banded_route(block, False, careful)]
    if routes[0].operations > _SEARCH_OPERATIONS or block.largest_count > HEAVY_COUNT:
        routes.append(_banded_route(block.transposed(), True, careful))
    n = block.n_photons
    if dense_merge.FEWEST_COLUMNS <= n <= _MOST_DENSE:
        operations = float(dense_merge.operations(n))
        time = _DENSE_TIME * operations
        routes.append(Route("merge", operations, float(dense_merge.memory(n)), time, _run_dense))
    return routes


def _run_dense(block: Block) -> Value:
    matrix = np.repeat(block.toarray()[interleaved(block.row_counts)], block.column_counts, axis=1)
    return Value(Scaled(dense_merge.merge(matrix)))


def _banded_route(block: Block, flip: bool, careful: bool = False) -> Route:
    starts, counts = block.graph[0], block.row_counts
    reach = np.bincount(block.columns, counts[block.rows], block.shape[1]).astype(np.int64)
    overhead = _STEP_OPERATIONS * block.n_photons

    def costs(steps: Array) -> tuple[float, float]:
        return banded_merge.layer_costs(starts, block.columns, steps, block.column_counts, reach)

    order, _ = narrow_order(
        block,
        lambda order: costs(np.repeat(order, counts[order]))[0],
        overhead + _SEARCH_OPERATIONS,
    )
    steps = np.repeat(order, counts[order])
    operations, numbers = costs(steps)
    hasty = True
    if careful or block.largest_count > HEAVY_COUNT:
        # Interleave all the rows if that is cheap, and otherwise those that share a column.
        places = np.argsort(order)
        spread = np.ptp(places) * len(block.values) / math.prod(block.shape) + 1
        local, mixed = interleaved(counts, places, spread), interleaved(counts)
        if costs(mixed)[0] > max(CHUNK_OPERATIONS, 4 * costs(local)[0]):
            mixed = local
        # That widens a light cone, at times ten-thousandfold. The plain order then gets a try.
        if careful or costs(mixed)[0] <= max(CHUNK_OPERATIONS, 50 * operations):
            steps, hasty = mixed, False
            operations, numbers = costs(steps)
    return Route(
        "merge",
        operations,
        20 * numbers + 100.0 * (len(block.values) + block.n_photons),
        _BANDED_TIME * (operations + overhead),
        lambda block: _run_banded(block.transposed() if flip else block, steps),
        hasty,
    )


def _run_banded(block: Block, steps: Array) -> Value:
    starts, counts = block.graph[0], block.row_counts
    turns = np.empty(len(steps))
    turns[np.argsort(steps, kind="stable")] = np.arange(len(steps)) - np.repeat(
        np.cumsum(counts) - counts, counts
    )
    factors = (turns + 1) ** -0.5
    rows = starts, block.columns, block.values.astype(complex)
    book, cursor = banded_merge.begin(starts, block.columns, counts, block.column_counts)
    layers = np.ones(1, complex), np.ones(0, complex)
    budget = CHUNK_OPERATIONS / 2
    with Progress("Merging", len(steps)) as progress:
        while (done := cursor[banded_merge.STEP]) < len(steps):
            checkpoint()
            layers = banded_merge.advance(rows, steps, factors, book, cursor, *layers, budget)
            progress.advance(int(cursor[banded_merge.STEP] - done))
    amplitude = Scaled(complex(layers[0][0]), int(cursor[banded_merge.EXPONENT]))
    return Value(amplitude.times(root_factorials(np.concatenate([counts, block.column_counts]))))
