"""The job of a hafnian: its independent parts, and the engines of each."""

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from .._base import speeds
from .._base.accuracy import EPSILON, UNDERFLOW
from .._base.chunks import run_chunks, spans
from .._base.engines import Engine, ranked
from .._base.jobs import Job, combined, known
from .._base.progress import Progress
from .._base.routes import Cost, Result, Route, patience_after
from .._base.scaled import Scaled, root_factorials
from .._base.types import Array
from .._kernels.hafnian import PAIRS_WITHOUT_A_BIT, signed_sum, written_out
from .._kernels.quadratic_merge import fill_box
from .._kernels.repeated_pairs import by_pairs, paired, steps_of
from .._permanents import rounding
from . import cone_merge
from .graph import Graph

Offer = Route[Scaled] | None
Method = Callable[[Graph], Result[Scaled]]

REMEDY = "Fewer rows, more repeats among them, or a narrower band cost less."

# With more repeats of an index, a merge may lose digits.
_MOST_SAFE_REPEATS = 2
#: The leaves of the signed sum are numbered in 63 bits.
MOST_ROWS = 130
# A few runs may by chance agree this much better than they are right.
_CAUTION = 4
# A chunk of the signed sum sets up its levels anew, so it is longer than usual.
_CHUNK_SECONDS = 4 * speeds.CHUNK


def job(graph: Graph) -> Job[Scaled]:
    if (parts := graph.parts()) is None:
        return known(Scaled(0j))
    if not parts:
        return known(Scaled(1.0))
    return combined(
        list(map(_of_a_part, parts)), lambda values: math.prod(values[1:], start=values[0])
    )


def _of_a_part(graph: Graph) -> Job[Scaled]:
    return Job(f"a hafnian of {graph.size} rows", ranked(_ENGINES, graph), REMEDY)


def error_of_signs(n_rows: int, size: float) -> float:
    """That of the signed sum, whose terms have this `size` in all."""
    return math.sqrt(n_rows) * EPSILON * size


def _on_balanced(method: Method, graph: Graph) -> Result[Scaled]:
    balanced, factor = graph.balanced()
    found, shift = method(balanced), factor.log()
    return Result(found.value * factor, found.log_error + shift, found.log_size + shift)


def _measured(graph: Graph, method: Method, first: Result[Scaled], cost: Cost) -> Result[Scaled]:
    """With an error from runs that round differently."""

    def again(rng: np.random.Generator) -> Scaled:
        moved, undo = graph.rescaled(rng.uniform(0.98, 1, len(graph.counts)))
        return method(moved).value * undo

    result = rounding.measured(first, again, lambda: _log_scales(graph, method))
    if result.is_zero is None:
        return result
    result.log_error += math.log(_CAUTION)
    if not result.is_accurate and result.is_zero():
        result.is_zero = lambda: True  # It is known now, and was dear to find.
        result.patience = patience_after(cost)  # A true 0 is not worth hours of another route.
    return result


def _log_scales(graph: Graph, method: Method) -> Iterator[float]:
    """Those of the accuracy rule: the value if its terms had random phases, and its sensitivity."""
    graph, factor = graph.balanced()
    # With loops or many repeats, the terms of an ordinary value cancel far more than random ones.
    if not graph.has_loops and graph.counts.max() <= _MOST_SAFE_REPEATS:
        squares = np.maximum(np.abs(graph.values) ** 2, UNDERFLOW)
        yield method(graph.with_values(squares, graph.loops.real)).value.log() / 2 + factor.log()
    step = 1e-3 / graph.size
    of_rows, of_loops = np.random.default_rng(1).uniform(-1, 1, (2, len(graph.counts)))
    of_entries = of_rows[graph.rows] * of_rows[graph.columns]  # That keeps the matrix symmetric.
    detuned = graph.with_values(
        graph.values * (1 + step * of_entries), graph.loops * (1 + step * of_loops)
    )
    yield method(detuned).value.log() - math.log(step) + factor.log()


def _as_merge(name: str, graph: Graph, method: Method, cost: Cost) -> Route[Scaled]:
    may_miss = bool(graph.counts.max() > _MOST_SAFE_REPEATS)

    def run() -> Result[Scaled]:
        first = method(graph)
        return _measured(graph, method, first, cost) if may_miss else first

    return Route(name, cost.repeated(2 if may_miss else 1), run, may_miss)


# The sum over signs.


def _signs(graph: Graph, rival: float) -> Offer:
    if not 2 * PAIRS_WITHOUT_A_BIT <= graph.size <= MOST_ROWS:
        return None
    cost = _cost_of_signs(graph)

    def run() -> Result[Scaled]:
        method = functools.partial(_on_balanced, _by_signs)
        first = method(graph)
        return first if first.is_accurate else _measured(graph, method, first, cost)

    return Route("glynn", cost, run, may_miss=True)


def _cost_of_signs(graph: Graph) -> Cost:
    """Level k has 2^(k - 1) matrices, and each entry of the next takes two products."""
    n_pairs = (graph.size + 1) // 2
    levels = np.arange(n_pairs)
    rows = 2 * (n_pairs - levels) + graph.has_loops
    entries = 1 + (rows - 2) * (rows - 3) / 2
    operations = (2.0 ** (levels - 1) * entries * (levels + 1) * (levels + 2))[:-1].sum()
    speed = speeds.HAFNIAN if graph.values.dtype.kind == "c" else speeds.HAFNIAN / 3
    return Cost.of(operations, speed, 64 * float((levels + 2) @ rows**2))


def _by_signs(graph: Graph) -> Result[Scaled]:
    matrix, loops = written_out(graph.dense(), graph.loops_if_any, graph.counts)
    cost, n_leaves = _cost_of_signs(graph), 2 ** (len(matrix) // 2 - PAIRS_WITHOUT_A_BIT)
    step = 2 ** max(round(math.log2(n_leaves * _CHUNK_SECONDS / cost.seconds)), 0)
    shared = matrix, loops, min(step, n_leaves)
    starts = range(0, n_leaves, step)
    sums, sizes = np.array(
        list(run_chunks(_some_leaves, shared, starts, "Hafnian", memory=cost.memory)), complex
    ).T
    value, size = Scaled(complex(math.fsum(sums.real), math.fsum(sums.imag))), sizes.real.sum()
    return Result(value, math.log(max(error_of_signs(graph.size, size), UNDERFLOW)), value.log())


def _some_leaves(shared: tuple[Array, Array, int], start: int) -> tuple[complex, float]:
    matrix, loops, step = shared
    return signed_sum(matrix, loops, start, start + step)


# The merges.


def _box(graph: Graph, rival: float) -> Offer:
    """All the hafnians with fewer repeats. That suits a few indices with many."""
    size = math.exp(min(float(np.log1p(graph.counts).sum()), 600))
    cost = Cost.of(size * (len(graph.counts) + 4) ** 2 / 4, speeds.MOMENT_SUM, 16 * size)
    method = functools.partial(_on_balanced, functools.partial(_by_box, cost))
    return _as_merge("merge/box", graph, method, cost)


def _by_box(cost: Cost, graph: Graph) -> Result[Scaled]:
    # Scaled so, the last entry is near 1 unless it cancels, however many the repeats.
    graph, undo = graph.rescaled(np.exp(graph.log_balance()) * np.sqrt(graph.counts))
    matrix, loops = graph.dense(), graph.loops_if_any
    table = np.empty(math.prod((graph.counts + 1).tolist()), matrix.dtype)
    with Progress("Hafnian", len(table)) as progress:
        for start, stop in spans(len(table), len(table) * speeds.CHUNK / cost.seconds):
            fill_box(table, matrix, loops, graph.counts, start, stop)
            progress.advance(stop - start)
    last = complex(table[-1])
    if not UNDERFLOW < abs(last) < math.inf:  # It may have left the range of a float on the way.
        return Result(Scaled(0j), math.inf)
    return Result(Scaled(last) * undo * root_factorials(graph.counts))


def _pairs(graph: Graph, rival: float) -> Offer:
    """One coefficient of a generating function, in which pairs of indices repeat."""
    if graph.size < 1.5 * len(graph.counts) or len(graph.counts) > MOST_ROWS:
        return None
    kinds = paired(graph.counts)
    entries = math.exp(min(np.log1p(kinds[:, 2]).sum(), 600))
    cost = Cost.of(steps_of(kinds), speeds.SCALAR_MERGE, 32 * entries + 80 * 3.0 ** len(kinds))
    if cost.seconds > speeds.PATIENCE / 4:  # It is one call, which Ctrl-C cannot end.
        return None
    method = functools.partial(_on_balanced, functools.partial(_by_pairs, kinds))

    def run() -> Result[Scaled]:
        return _measured(graph, method, method(graph), cost)

    return Route("pairs", cost.repeated(2), run, may_miss=True)


def _by_pairs(kinds: Array, graph: Graph) -> Result[Scaled]:
    value, log = by_pairs(graph.dense(), graph.loops_if_any, kinds, 0.0)
    if not UNDERFLOW < abs(value) < math.inf:
        return Result(Scaled(0j), math.inf)
    power = round(log / math.log(2))
    value = value if graph.values.dtype.kind == "c" else value.real
    return Result(Scaled(value * math.exp(log - power * math.log(2)), power))


def _light_cones(graph: Graph, rival: float) -> Offer:
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    orders = graph, graph.part(reverse_cuthill_mckee(graph.links, symmetric_mode=True))
    costs = [cone_merge.cost(ordered) for ordered in orders]
    cost, ordered = min(costs), orders[costs.index(min(costs))]
    return _as_merge("merge/cones", ordered, lambda part: Result(cone_merge.hafnian(part)), cost)


#: In the order in which they are priced.
_ENGINES: tuple[Engine[Graph, Scaled], ...] = (
    Engine(_signs),
    Engine(_pairs, 0.0),
    Engine(_box, 0.0),
    Engine(_light_cones, speeds.CHUNK),
)
