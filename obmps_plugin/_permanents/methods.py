"""The ways to compute the permanent of one block, each with its cost."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base import speeds
from .._base.accuracy import EPSILON
from .._base.chunks import CHUNK_OPERATIONS, run_chunks
from .._base.routes import Cost, Result
from .._base.scaled import Scaled, root_factorials
from .._base.types import Array
from .._fock.block import Block
from .._fock.orders import interleaved, narrow_order
from .._fock.patterns import turns
from .._kernels import banded_merge, glynn
from .._kernels.glynn_in_pairs import glynn_sum_in_pairs
from .._obmps.merge import dense as dense_merge
from .._obmps.merge import light_cone as light_cone_merge

#: With more photons than this in a mode, the order of the rows decides the accuracy.
HEAVY_COUNT = 8
#: The largest argument of `math.exp` that leaves room for a few more factors.
LARGEST_LOG = 680

# Searching for a row order takes about as long as this many multiply-adds.
_SEARCH_OPERATIONS = 1e5
# Beyond this many photons, no dense kernel has a cost that a float can hold.
_MOST_DENSE = 1000
# Glynn's columns go in pairs if so many outer settings pay for the table, and if one setting has so
# few operations that the table, with 8 bytes for each, stays in the cache.
_PAIRED_SETTINGS, _PAIRED_OPERATIONS = 16, 2**18


@dataclasses.dataclass(frozen=True)
class Method:
    """A kernel, set up for one block. `compute` takes that block, or any with the same zeros."""

    name: str
    cost: Cost
    compute: Callable[[Block], Result[Scaled]]
    #: The repeats of a row are merged one after another, which is cheap but can cancel.
    is_hasty: bool = False


def glynn_error(n_photons: int) -> float:
    """The rounding error of Glynn's sum, per unit of the summed sizes of its terms."""
    return math.sqrt(n_photons) * EPSILON


def _log_terms(counts: Array) -> float:
    """The logarithm of Π (t + 1), over all the rows but one of the smallest count."""
    return float(np.log(counts + 1.0).sum() - math.log(counts.min() + 1))


def glynn_method(block: Block) -> Method:
    """Glynn's sum over the side with fewer terms. A row taken t times has t + 1 settings."""
    row_log, column_log = _log_terms(block.row_counts), _log_terms(block.column_counts)
    flip, log_terms, n = column_log < row_log, min(row_log, column_log), block.n_photons
    counts = block.column_counts if flip else block.row_counts
    operations = n * math.exp(log_terms) if log_terms < LARGEST_LOG else math.inf
    real = block.values.dtype.kind == "f" and counts.max() == 1
    # The tables hold the settings of the first rows, for every column.
    table = min(math.exp(min(log_terms, 40)), 64.0 * (counts.max() + 1) + 256)
    memory = 16.0 * n * (3 * len(counts) + 4 * table)
    return Method(
        "glynn",
        Cost.of(operations, speeds.REAL_GLYNN if real else speeds.GLYNN, memory),
        lambda block: _run_glynn(block.transposed() if flip else block, real),
    )


def _run_glynn(block: Block, real: bool) -> Result[Scaled]:
    order = np.argsort(block.row_counts, kind="stable")
    counts = block.row_counts[order]
    matrix = np.repeat(block.toarray()[order], block.column_counts, axis=1)
    matrix = np.ascontiguousarray(matrix, float if real else complex)
    scaled, mantissa, exponent = glynn.balance(matrix, counts, 30)
    outer, settings = glynn.split_rows(counts)
    per_setting = block.n_photons * math.prod((counts[1:outer] + 1).tolist())
    step = max(1, int(CHUNK_OPERATIONS // per_setting))
    in_pairs = not real and settings >= _PAIRED_SETTINGS and per_setting <= _PAIRED_OPERATIONS
    shared = scaled, counts, step, int(settings), in_pairs
    total = lost = 0j  # Kahan's sum: `lost` carries what the last addition rounded away.
    size = 0.0
    for part, sizes in run_chunks(_glynn_chunk, shared, range(0, int(settings), step), "Permanent"):
        addend = part - lost
        moved = total + addend
        lost, total, size = (moved - total) - addend, moved, size + sizes
    if not (math.isfinite(size) and size > 0):  # Thousands of factors can leave a float's range.
        return Result(Scaled(0j), math.inf)
    value = Scaled(total * mantissa, exponent)
    error = Scaled(size * mantissa * glynn_error(block.n_photons), exponent)
    return Result(value, error.log(), value.log())


def _glynn_chunk(shared: tuple[Array, Array, int, int, bool], start: int) -> tuple[complex, float]:
    matrix, counts, step, settings, in_pairs = shared
    summed = glynn_sum_in_pairs if in_pairs else glynn.glynn_sum
    return summed(matrix, counts, start, min(start + step, settings))


def merge_methods(block: Block, careful: bool = False) -> list[Method]:
    """The light-cone merge with the mask on either side, and the dense one where it applies.

    If `careful`, repeated rows are interleaved whatever that costs.
    """
    methods = [_light_cone_method(block, flip=False, careful=careful)]
    if methods[0].cost.operations > _SEARCH_OPERATIONS or block.largest_count > HEAVY_COUNT:
        methods.append(_light_cone_method(block.transposed(), flip=True, careful=careful))
    if dense_merge.FEWEST_COLUMNS <= block.n_photons <= _MOST_DENSE:
        methods.append(Method("merge/dense", dense_merge.cost(block.n_photons), _run_dense))
    return methods


def _run_dense(block: Block) -> Result[Scaled]:
    matrix = np.repeat(block.toarray()[interleaved(block.row_counts)], block.column_counts, axis=1)
    return Result(Scaled(dense_merge.merge(matrix)))


class _Merging(NamedTuple):
    """The row of each step of a light-cone merge, its operations, and the numbers that it holds."""

    steps: Array
    operations: float
    numbers: float


def _light_cone_method(block: Block, flip: bool, careful: bool = False) -> Method:
    counts, setting_up = block.row_counts, speeds.LIGHT_CONE_ROW * block.n_photons
    reach = np.bincount(block.columns, counts[block.rows], block.shape[1]).astype(np.int64)

    def priced(steps: Array) -> _Merging:
        arguments = block.row_starts, block.columns, steps, block.column_counts, reach
        return _Merging(steps, *banded_merge.layer_costs(*arguments))

    def row_by_row(order: Array) -> _Merging:
        return priced(np.repeat(order, counts[order]))

    good_enough = setting_up / speeds.LIGHT_CONE_MERGE + _SEARCH_OPERATIONS
    order, _ = narrow_order(block, lambda order: row_by_row(order).operations, good_enough)
    chosen = hasty = row_by_row(order)
    if careful or block.largest_count > HEAVY_COUNT:
        # Interleave all the rows if that is cheap, and otherwise those that share a column.
        places = np.argsort(order)
        rows_per_column = np.ptp(places) * len(block.values) / math.prod(block.shape) + 1
        mixed = priced(interleaved(counts))
        local = priced(interleaved(counts, places, rows_per_column))
        if mixed.operations > max(CHUNK_OPERATIONS, 4 * local.operations):
            mixed = local
        # That widens a light cone, at times ten-thousandfold. The plain order then gets a try.
        if careful or mixed.operations <= max(CHUNK_OPERATIONS, 50 * hasty.operations):
            chosen = mixed
    memory = 20 * chosen.numbers + 100.0 * (len(block.values) + block.n_photons)
    return Method(
        "merge/light cone, transposed" if flip else "merge/light cone",
        Cost.of(chosen.operations, speeds.LIGHT_CONE_MERGE, memory).beside(seconds=setting_up),
        lambda block: _run_light_cone(block.transposed() if flip else block, chosen.steps),
        is_hasty=chosen is hasty,
    )


def _run_light_cone(block: Block, steps: Array) -> Result[Scaled]:
    counts = block.row_counts
    # The (q + 1)-th photon of a row carries 1/√(q + 1), which keeps the table in range.
    factors = np.empty(len(steps))
    factors[np.argsort(steps, kind="stable")] = (turns(counts) + 1.0) ** -0.5
    rows = block.row_starts, block.columns, block.values.astype(complex)
    amplitude = light_cone_merge.merge(rows, steps, factors, counts, block.column_counts)
    return Result(amplitude * root_factorials(np.concatenate([counts, block.column_counts])))
