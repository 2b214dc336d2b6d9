"""The state of one row of a shot, where the sampler's kernel has too little room or care."""

import numpy as np

from .._base import limits, speeds
from .._base.accuracy import EPSILON
from .._base.chunks import run_chunks, spans
from .._base.jobs import Job
from .._base.routes import IMPOSSIBLE, Cost, Result, Route, fastest_first, log
from .._base.scaled import shift_array
from .._base.types import Array
from .._kernels import gaussian_shots as kernel
from .._kernels.gaussian_shots import MOST_LEVELS
from .._kernels.hafnian_line import add_batches, kinds_of, work_of
from .._kernels.wick_merge import Forms
from . import merge
from .hafnians import Kernel
from .merge import Counts

REMEDY = "Less squeezing, more loss, fewer sources or a shallower circuit cost less."

# Such rows are rare, and no number of shots could show this error in their chances.
_GOAL = 1e-7


def job(state: Kernel, photons: Array) -> Job[Array]:
    """The amplitudes of the last index of `state`, if the others have these `photons`."""
    routes = fastest_first([_by_signs(state, photons), _by_the_merge(state, photons)])
    what = f"a shot of {photons.sum()} photons or more"
    return Job(what, routes, REMEDY, goal=_GOAL, is_fixed=True)


def _by_signs(state: Kernel, photons: Array) -> Route[Array]:
    """The kernel's polynomial P(z), a few batches at a time."""
    if not 0 < photons.sum() <= kernel.MOST_FOR_SIGNS:
        return Route("hafnian", IMPOSSIBLE, lambda: None)
    kinds, loop = kinds_of(photons), state.loops[-1]
    n_batches, steps = work_of(kinds)
    cost = Cost.of(n_batches * steps, speeds.HAFNIAN_LINE, 50.0 * photons.sum() * len(kinds) ** 3)

    def run() -> Result[Array] | None:
        matrix = np.ascontiguousarray(state.matrix)
        tasks = list(spans(int(n_batches), n_batches * speeds.CHUNK / cost.seconds))
        parts = run_chunks(_batches, (matrix, state.loops, matrix[-1], kinds), tasks, "")
        polynomial, sizes = sum(parts, np.zeros((2, 1), complex))[:, : photons.sum() + 1].copy()
        levels = np.zeros((3, MOST_LEVELS), complex)
        levels[2] = np.sqrt(np.arange(MOST_LEVELS))
        if not (n_levels := kernel.levels_of(polynomial, loop, matrix[-1, -1], levels)):
            return None
        error = EPSILON * kernel.cancelled(polynomial, sizes.real.copy(), loop)
        return Result(levels[0, :n_levels].copy(), log(error))

    return Route("hafnian", cost, run, may_miss=True)


def _batches(shared: tuple[Array, Array, Array, Array], span: tuple[int, int]) -> Array:
    return np.array(add_batches(*shared, *span))


def _by_the_merge(state: Kernel, photons: Array) -> Route[Array]:
    """All the amplitudes with fewer photons, which keeps its digits for bright light."""
    size, earlier = len(state.loops), Counts.box(photons.tolist())
    no_rows = np.zeros((1, 0, size), complex)
    forms = Forms(np.zeros((1, 1), np.int64), no_rows, no_rows, no_rows, np.zeros(0))

    def cost_of(n_levels: int) -> Cost:
        entries = earlier.size * n_levels
        return Cost.of(
            entries * (2 * size + 30) * size, speeds.WICK_MERGE, entries * (40 * size + 60)
        )

    def run() -> Result[Array]:
        n_levels = first_levels
        while True:
            cost = cost_of(n_levels)
            limits.require(
                "A shot of such bright light",
                REMEDY,
                memory=cost.memory,
                operations=cost.operations,
            )
            lattices = merge.lattice_of(()), merge.lattice_of((earlier, Counts.box([n_levels - 1])))
            arrays = (
                state.matrix[None].copy(),
                state.loops[None],
                forms,
                np.eye(size, dtype=complex),
            )
            mantissas, exponents = (
                a[0, -n_levels:] for a in merge.run(*arrays, *lattices, cost.seconds)
            )
            found = shift_array(mantissas, (exponents - exponents.max()).clip(-5000))
            weights = np.abs(found := found / np.abs(found).max()) ** 2
            if weights[-2:].sum() < kernel.TAIL * weights.sum():
                return Result(found)
            n_levels *= 2

    first_levels = int(photons.sum() + 1.5 * abs(state.loops[-1]) ** 2) + 24
    return Route("wick merge", cost_of(2 * first_levels), run)
