"""Measuring the rounding error of a permanent or a hafnian, where no bound is tight enough."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from .._base.accuracy import GLYNN_CAUTION, TOLERANCE, VANISHED
from .._base.routes import Result
from .._base.scaled import Scaled, root_factorials
from .._fock.block import Block
from . import reductions
from .methods import HEAVY_COUNT, Method

# Two errors can happen to be alike. So an estimate within this factor of the tolerance gets more
# runs, up to this many.
_MARGIN, _MOST_RUNS = 30, 3


def may_cancel(block: Block) -> bool:
    """Whether a merge can lose digits. Mild bunching costs some only along a long chain."""
    is_long = block.n_photons > 100
    return block.largest_count > (2 if is_long else HEAVY_COUNT)


def of_permanent(block: Block, method: Method, first: Result[Scaled]) -> Result[Scaled]:
    def again(rng: np.random.Generator) -> Scaled:
        moved, undo = block.rescaled(*(rng.uniform(0.99, 1.01, size) for size in block.shape))
        return method.compute(moved).value * undo

    return measured(first, again, lambda: _scales(block, method))


def measured(
    first: Result[Scaled],
    again: Callable[[np.random.Generator], Scaled],
    log_scales: Callable[[], Iterator[float]],
) -> Result[Scaled]:
    """The `first` result, with its error taken from runs that round differently.

    Scaling rows and columns changes a permanent or a hafnian by a known factor, but changes every
    rounding. `again` does so at random. `log_scales` are those of the accuracy rule.
    """
    if first.log_error == math.inf:
        return first
    value, log_error = first.value, -math.inf
    rng = np.random.default_rng(0)
    for _ in range(_MOST_RUNS):
        difference = value - again(rng)
        log_error = max(log_error, (difference * 2).log())  # Twice, to be safe.
        if not TOLERANCE / _MARGIN < Result(value, log_error, value.log()).error <= TOLERANCE:
            break
    # Two runs can both round to zero, but not if Glynn's cautious bound is far below the scale.
    largest = max(value.log(), log_error - math.log(2), first.log_error - math.log(GLYNN_CAUTION))
    if value.mantissa == 0:
        log_error = max(log_error, first.log_error)

    def is_zero() -> bool:
        return any(largest < scale + math.log(VANISHED) for scale in log_scales())

    return Result(value, log_error, value.log(), is_zero=is_zero)


def _scales(block: Block, method: Method) -> Iterator[float]:
    """Logarithms of the size that the permanent would have, if interference did not cancel it."""
    squares, undo = reductions.balanced(block.with_values(np.abs(block.values) ** 2 + 1e-300))
    repeats = max(root_factorials(c).log() for c in (block.row_counts, block.column_counts))
    yield (method.compute(squares).value * undo).log() / 2 + repeats
    # Bunched photons reach outcomes that distinguishable ones hardly do. Detuning shows their size.
    step = 1e-3 / block.n_photons
    rng = np.random.default_rng(1)
    detuned = block.values * (1 + step * rng.uniform(-1, 1, len(block.values)))
    yield method.compute(block.with_values(detuned)).value.log() - math.log(step)
