"""Choosing, for each block of a permanent, the fastest route that is also accurate."""

import dataclasses
import math

import numpy as np

from .._base import limits
from .._base.errors import TooLargeError
from .._base.matrices import dense, submatrix
from .._base.scaled import Scaled
from .._base.types import Array, Matrix
from .._fock.block import Block
from . import quick, reductions
from .rounding import accurate
from .routes import HEAVY_COUNT, Route, fastest, fits, glynn_route, merge_routes

METHODS = ("auto", "merge", "glynn")

#: Rounding in the matrix itself moves an amplitude of more photons by over the tolerance.
MOST_PHOTONS = 10**6
# Blocks of up to this many photons share one merge, which saves planning each of them.
_TINY_BLOCK = 8


@dataclasses.dataclass(frozen=True)
class Plan:
    """How `permanent` would compute a matrix with ``method="auto"``.

    Attributes
    ----------
    method : str
        "merge" or "glynn". For a matrix of several blocks, that of the costliest.
    operations : float
        Estimated multiply-adds.
    memory : float
        Estimated bytes.
    fallback : str or None
        "merge" if Glynn's result would be replaced by a merge when its error estimate is poor.
        None if the plan is a merge already, or if no merge fits the limits.
    """

    method: str
    operations: float
    memory: float
    fallback: str | None

    def __repr__(self) -> str:
        return (
            f"Plan(method={self.method!r}, operations={self.operations:.3g}, "
            f"memory={self.memory:.3g}, fallback={self.fallback!r})"
        )


@dataclasses.dataclass(frozen=True)
class _Job:
    block: Block
    route: Route


def _occupied(matrix: Matrix, rows: Array, columns: Array) -> tuple[Matrix, Array, Array]:
    used_rows, used_columns = rows.nonzero()[0], columns.nonzero()[0]
    return submatrix(matrix, used_rows, used_columns), rows[used_rows], columns[used_columns]


def _expanded(matrix: Matrix, rows: Array, columns: Array) -> Array | None:
    """The square matrix with its repeats written out, if it may be small enough for `quick`."""
    n = int(rows.sum())
    if n <= quick.LARGEST and matrix.shape == (n, n):
        return dense(matrix)
    if n <= quick.SMALL:
        return np.ascontiguousarray(dense(matrix).repeat(rows, axis=0).repeat(columns, axis=1))
    return None


def _choose(block: Block, method: str) -> Route:
    routes = [] if method == "glynn" else merge_routes(block)
    # Under heavy bunching the merge costs about as much as Glynn, and stays in range.
    merge_only = block.largest_count > HEAVY_COUNT and any(map(fits, routes))
    if method != "merge" and not merge_only:
        routes.append(glynn_route(block))
    return fastest(routes)


def _jobs(matrix: Matrix, rows: Array, columns: Array, method: str) -> list[_Job] | None:
    """A job per block, or None if the permanent has no term."""
    n = int(rows.sum())
    if n > MOST_PHOTONS:
        sides = [np.log(counts + 1.0) for counts in (rows, columns)]
        estimate = n * math.exp(min(680, *(side.sum() - side.max() for side in sides)))
        raise TooLargeError(
            f"A permanent of {limits.amount(n)} photons needs up to {limits.amount(estimate)} "
            f"operations, and would lose its accuracy. The limit is {MOST_PHOTONS:,} photons."
        )
    parts = reductions.split(Block.of(matrix, rows, columns)) if n else []
    if parts is None:
        return None
    tiny = [part for part in parts if part.n_photons <= _TINY_BLOCK and method != "glynn"]
    jobs = []
    for part in parts:
        if part.n_photons > _TINY_BLOCK or method == "glynn":
            part = reductions.without_twins(part)
            jobs.append(_Job(part, _choose(part, method)))
    if tiny:
        part = reductions.joined(tiny)
        jobs.append(_Job(part, _choose(part, "merge")))
    return jobs


def _totals(jobs: list[_Job]) -> dict[str, float]:
    return {
        "operations": float(sum(job.route.operations for job in jobs)),
        "memory": float(max((job.route.memory for job in jobs), default=0)),
    }


def plan(matrix: Matrix, rows: Array, columns: Array) -> Plan:
    """What `evaluate` would do by itself."""
    matrix, rows, columns = _occupied(matrix, rows, columns)
    square = _expanded(matrix, rows, columns)
    if square is not None and (method := quick.method_for(square, "auto")):
        operations, memory = quick.costs(len(square), "merge")
        backed = method == "glynn" and limits.fits(operations=operations, memory=memory)
        operations, memory = quick.costs(len(square), method)
        return Plan(method, float(operations), float(memory), "merge" if backed else None)
    jobs = _jobs(matrix, rows, columns, "auto")
    if not jobs:
        return Plan("merge", 0.0, 0.0, None)
    main = max(jobs, key=lambda job: job.route.time)
    backed = main.route.method == "glynn" and any(map(fits, merge_routes(main.block)))
    return Plan(main.route.method, **_totals(jobs), fallback="merge" if backed else None)


def evaluate(matrix: Matrix, rows: Array, columns: Array, method: str = "auto") -> Scaled:
    """The permanent, with row k taken ``rows[k]`` times and column j ``columns[j]`` times."""
    matrix, rows, columns = _occupied(matrix, rows, columns)
    square = _expanded(matrix, rows, columns)
    if square is not None and (value := quick.permanent(square, method)) is not None:
        return Scaled(value)
    jobs = _jobs(matrix, rows, columns, method)
    if jobs is None:
        return Scaled(0j)
    remedy = "Fewer photons, bunched ones or a shallower circuit cost less."
    if method != "auto":
        remedy = '`method="auto"` picks a method that fits, if there is one.'
    kind = "merge" if method == "merge" else "permanent"
    limits.require(f"A {kind} of {rows.sum()} photons", remedy, **_totals(jobs))
    product = Scaled(1.0)
    for job in jobs:
        block, undo = reductions.balanced(job.block)
        product = product.times(undo).times(accurate(block, job.route, method))
    return product
