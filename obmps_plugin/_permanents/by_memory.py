"""The permanent of a block whose cuts have a low rank.

The rank is found in the balanced block, where every photon has a weight near 1. So an entry counts
as rounding only if it is negligible for this very permanent, however small that is.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from .._base import speeds
from .._base.routes import Result, Route, fastest_first
from .._base.scaled import Scaled, root_factorials
from .._base.types import Array
from .._fock.block import Block


def route(block: Block, balanced: Callable[[], Block], seconds: float) -> Route[Scaled] | None:
    """The route to the permanent of the `balanced` block, if it may take less than `seconds`."""
    from .._loops import finding

    if seconds < speeds.QUICK_LOOP + 2 * finding.search_seconds(block.shape[0]):
        return None
    from .._loops.costs import guessed_seconds

    guesses = []
    for order, cones, rank in finding.glances(block):
        opened = np.bincount(cones.first, block.column_counts, len(order))
        held = np.cumsum(opened - block.row_counts[order]).mean()
        # The amplitude is computed twice, to measure its error.
        guesses.append((2 * guessed_seconds(len(order), rank, held), order))
    found: list[Route[Scaled]] = []
    for guess, order in sorted(guesses, key=lambda pair: pair[0]):
        if guess < seconds and (candidate := _along(balanced(), order)) is not None:
            found.append(candidate)
            # A second search is worth its time only if it promises much.
            seconds = min(seconds, candidate.cost.seconds / 4)
    return fastest_first(found)[0] if found else None


def _along(block: Block, order: Array) -> Route[Scaled] | None:
    from .._loops import amplitude, finding

    lengths = np.sqrt(np.bincount(block.columns, np.abs(block.values) ** 2))
    block, undo = block.rescaled(np.ones(len(order)), 1 / lengths)
    if (program := finding.program_of(block, order)) is None:
        return None
    inner = amplitude.route(program, block.column_counts, block.row_counts)
    factor = undo * root_factorials(np.append(block.row_counts, block.column_counts))

    def run() -> Result[Scaled]:
        result = inner.run()
        assert result is not None
        value, log_error = result.value * factor, result.log_error + factor.log()
        return dataclasses.replace(result, value=value, log_error=log_error, log_size=value.log())

    return Route(inner.name, inner.cost, run, may_miss=True)
