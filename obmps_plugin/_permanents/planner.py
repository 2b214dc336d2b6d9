"""The job of a permanent: split it into blocks, and list the routes of each."""

import functools
import math
import operator
from collections.abc import Callable, Iterator

import numpy as np

from .._base import limits, speeds
from .._base.errors import TooLargeError
from .._base.jobs import Job, in_turn, remedies
from .._base.matrices import dense, submatrix
from .._base.routes import FREE, Result, Route, exact, fastest_first
from .._base.scaled import Scaled
from .._base.types import Array, Matrix
from .._fock.block import Block
from .._loops import NAME as BY_MEMORY
from .._loops.choice import beats, seconds_to_beat
from .._stored import old_names
from . import by_memory, quick, reductions, rounding
from .methods import HEAVY_COUNT, LARGEST_LOG, Method, glynn_method, merge_methods

__getattr__ = old_names(__name__)

METHODS = ("auto", "merge", "glynn")

#: Rounding in the matrix itself moves an amplitude of more photons by over the tolerance.
MOST_PHOTONS = 10**6
# Blocks of up to this many photons share one merge, which saves planning each of them.
_TINY_BLOCK = 8
# A more careful merge may take this many times as long as the first.
_CARE = 100


def permanent(matrix: Matrix, rows: Array, columns: Array, method: str = "auto") -> Job[Scaled]:
    """The permanent, with row k taken ``rows[k]`` times and column j ``columns[j]`` times."""
    n = sum(rows.tolist())
    remedy: str | Callable[[], str] = (
        "Fewer photons, bunched ones or a shallower circuit cost less."
    )
    if method != "auto":
        auto = '`method="auto"` would fit.', lambda: permanent(matrix, rows, columns)
        remedy = functools.partial(remedies, auto)
    what = f"a {'merge' if method == 'merge' else 'permanent'} of {n} photons"
    return Job(what, _routes(matrix, rows, columns, n, method), remedy)


def _routes(
    matrix: Matrix, rows: Array, columns: Array, n: int, method: str
) -> Iterator[Route[Scaled]]:
    used_rows, used_columns = rows.nonzero()[0], columns.nonzero()[0]
    matrix = submatrix(matrix, used_rows, used_columns)
    rows, columns = rows[used_rows], columns[used_columns]
    square = None
    if n <= quick.LARGEST and matrix.shape == (n, n):
        square = dense(matrix)
    elif n <= quick.SMALL:
        square = np.ascontiguousarray(dense(matrix).repeat(rows, axis=0).repeat(columns, axis=1))
    if square is not None and (route := quick.route(square, method)) is not None:
        yield route
        if route.may_miss and route.cost.fits():  # Glynn's sum has cancelled, so the merge is next.
            yield _by_blocks(matrix, rows, columns, method, skip_glynn=method == "auto")
            return
    yield _by_blocks(matrix, rows, columns, method)


def _by_blocks(
    matrix: Matrix, rows: Array, columns: Array, method: str, *, skip_glynn: bool = False
) -> Route[Scaled]:
    """The product of the permanents of the independent blocks."""
    n = int(rows.sum())
    if n > MOST_PHOTONS:
        sides = [np.log(counts + 1.0) for counts in (rows, columns)]
        estimate = n * math.exp(min(LARGEST_LOG, *(side.sum() - side.max() for side in sides)))
        raise TooLargeError(
            f"A permanent of {limits.amount(n)} photons needs up to {limits.amount(estimate)} "
            f"operations, and would lose its accuracy. The limit is {MOST_PHOTONS:,} photons."
        )
    blocks = reductions.split(Block.of(matrix, rows, columns)) if n else []
    if blocks is None:
        return exact("merge/no term", FREE, lambda: Scaled(0j))
    tiny, jobs = [], []
    for block in blocks:
        if block.n_photons <= _TINY_BLOCK and method != "glynn":
            tiny.append(block)
        else:
            jobs.append(_OneBlock(reductions.without_twins(block), method, skip_glynn).job())
    if tiny:
        jobs.append(_OneBlock(reductions.joined(tiny), "merge", skip_glynn).job())
    if not jobs:
        return exact("merge/no term", FREE, lambda: Scaled(1.0))
    route = in_turn(jobs, lambda values: functools.reduce(operator.mul, values))
    route.cost = route.cost.beside(seconds=speeds.PERMANENT * len(jobs))
    return route


class _OneBlock:
    """The routes of a block that does not split, the fastest first.

    Glynn's sum bounds its own error. If the bound is poor, a merge takes over, and if no merge
    fits, further sums measure the error. A merge is measured only where photons bunch.
    """

    def __init__(self, block: Block, method: str, skip_glynn: bool) -> None:
        self._block, self._method, self._skip_glynn = block, method, skip_glynn

    def job(self) -> Job[Scaled]:
        advice = "The photons are too heavily bunched for double precision."
        job = Job(
            f"this permanent of {self._block.n_photons} photons", self._routes(), advice=advice
        )
        if job.route.name == BY_MEMORY:
            job.advice = "No other method fits `max_memory` and `max_operations`."
        elif job.route.name == "glynn":
            job.advice = (
                'The merge is more accurate: use `method="merge"`, with a `max_memory` to fit it.'
            )
        return job.then(lambda value: value * self._balancing[1])

    @functools.cached_property
    def _balancing(self) -> tuple[Block, Scaled]:
        return reductions.balanced(self._block)

    @property
    def _balanced(self) -> Block:
        """What the routes compute. The second part of `_balancing` restores its permanent."""
        return self._balancing[0]

    def _routes(self) -> Iterator[Route[Scaled]]:
        """A block that takes long by its masks or signs may have cuts of low rank."""
        routes = self._general_routes()
        first = next(routes)
        if self._method == "auto":
            route = by_memory.route(self._block, lambda: self._balanced, seconds_to_beat(first))
            if route and beats(route, first):
                yield route
        yield first
        yield from routes

    def _general_routes(self) -> Iterator[Route[Scaled]]:
        block = self._block
        merges = [] if self._method == "glynn" else fastest_first(merge_methods(block))
        fitting = [merge for merge in merges if merge.cost.fits()]
        # Under heavy bunching the merge costs about as much as Glynn, and stays in range.
        merge_only = bool(fitting) and (block.largest_count > HEAVY_COUNT or self._skip_glynn)
        if self._method != "merge" and not merge_only:
            glynn = glynn_method(block)
            if not merges or glynn.cost.seconds < (fitting or merges)[0].cost.seconds:
                yield self._glynn_route(glynn, has_fallback=bool(fitting))
            elif not fitting:  # Glynn is slower, but may fit where the merge does not.
                yield self._merge_route(merges[0])
                yield self._glynn_route(glynn, has_fallback=False)
                return
        if fitting:
            yield from self._merge_routes(fitting)
        elif merges:  # For the refusal to quote.
            yield self._merge_route(merges[0])

    def _merge_routes(self, fitting: list[Method]) -> Iterator[Route[Scaled]]:
        block, first = self._block, fitting[0]
        yield self._merge_route(first)
        # With the mask on the other side, or with mixed rows, a merge often cancels less.
        for merge in fitting[1:]:
            if merge.cost.seconds <= _CARE * first.cost.seconds:
                yield self._merge_route(merge)
        if first.is_hasty and rounding.may_cancel(block):
            careful = fastest_first(merge_methods(block, careful=True))
            is_heavy = block.largest_count > HEAVY_COUNT
            longest = _CARE * careful[0].cost.seconds if is_heavy else speeds.MILD_BUNCHING_PATIENCE
            yield from (self._merge_route(m) for m in careful if m.cost.seconds <= longest)

    def _glynn_route(self, glynn: Method, has_fallback: bool) -> Route[Scaled]:
        def run() -> Result[Scaled] | None:
            result = glynn.compute(self._balanced)
            if result.is_accurate:
                return result
            return None if has_fallback else rounding.of_permanent(self._balanced, glynn, result)

        return Route(glynn.name, glynn.cost, run, may_miss=True)

    def _merge_route(self, merge: Method) -> Route[Scaled]:
        is_checked = rounding.may_cancel(self._block)

        def run() -> Result[Scaled]:
            result = merge.compute(self._balanced)
            return rounding.of_permanent(self._balanced, merge, result) if is_checked else result

        cost = merge.cost.beside(seconds=merge.cost.seconds) if is_checked else merge.cost
        return Route(merge.name, cost, run)
