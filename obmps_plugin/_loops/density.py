"""The probability of one pattern under loss, or of clicks: follow the memory's density matrix.

The readings fix the fewest photons that the memory must hold at each step. It may hold any number
more, which are lost later. Those are followed up to a *slack*, which grows until it adds nothing.
"""

import math
from collections.abc import Iterator

import numpy as np

from .._base import speeds
from .._base.accuracy import TOLERANCE
from .._base.chunks import checkpoint
from .._base.progress import Progress
from .._base.routes import Cost, Result, Route, patience_after
from .._base.scaled import Scaled
from .._base.types import Array
from .._kernels.memory_density import weigh
from .._kernels.memory_modes import OPEN, count_patterns
from . import NAME
from .amplitude import measured
from .chances import Chances
from .costs import density_work, pieces
from .program import Program

_FIRST_SLACK = 10


class Density:
    """The probability of the `pattern` that `chances` shows, from up to `most` photons a source."""

    def __init__(self, program: Program, most: Array, pattern: Array, chances: Chances) -> None:
        self._program, self._chances, self._most, counts = program, chances, most, chances.counts
        self._is_reached = bool(counts[program.is_tap].sum() == pattern.sum())
        #: Before each step, the photons that have come in and have not been seen to leave.
        self._unseen = np.append(0, np.cumsum(np.where(program.kinds == OPEN, counts, -counts)))
        self._needed = self._unseen - np.minimum.accumulate(self._unseen[::-1])[::-1]

    def route(self) -> Route[Scaled]:
        if not self._is_reached or self._needed[0]:
            return Route(NAME, Cost(5 * speeds.CALL), lambda: Result(Scaled(0j)))
        slacks = list(self._slacks())
        first, whole = (self._cost(slack) for slack in (slacks[:2][-1], slacks[-1]))
        cost, worst = first.repeated(min(len(slacks) + 1, 3)), whole.repeated(len(slacks[:3]) + 1)

        def run() -> Result[Scaled]:
            result = self._result(slacks)
            result.patience = min(result.patience, patience_after(cost))
            return result

        return Route(NAME, cost, run, may_miss=True, worst=worst if len(slacks) > 2 else None)

    def _slacks(self) -> Iterator[int]:
        """The last one leaves nothing out."""
        slack, whole = _FIRST_SLACK + 2 * int(self._most.max()), (self._unseen - self._needed).max()
        while slack < whole:
            yield slack
            slack += slack // 3
        yield int(whole)

    def _held(self, slack: int) -> Array:
        return np.column_stack([self._needed, np.minimum(self._unseen, self._needed + slack)])

    def _cost(self, slack: int) -> Cost:
        operations, entries = density_work(self._program, self._held(slack), self._most)
        memory = 32 * entries.max() + len(operations) * (400 + 32 * slack)
        return Cost.of(operations.sum(), speeds.MEMORY_MODES, memory).beside(
            seconds=20 * speeds.CALL + len(operations) * slack * speeds.SORTED_ENTRY
        )

    def _result(self, slacks: list[int]) -> Result[Scaled]:
        slack, found, added = slacks[0], self._value(self._program, slacks[0]), math.inf
        for wider in slacks[1:]:
            if not self._cost(wider).fits():
                break
            slack, before, found = wider, found[0], self._value(self._program, wider)
            if found[0].mantissa:
                added = (found[0] - before).log()
            if added < found[0].log() + math.log(TOLERANCE / 10):
                break
        n_held = int(self._held(slack).max())
        can_underflow = self._program.can_underflow(n_held, 2) or self._chances.can_underflow(
            n_held
        )
        result = measured(self._program, lambda p: self._value(p, slack), can_underflow, 2, found)
        if slack < slacks[-1] and added > result.log_error:
            result.log_error = added
            result.is_zero = result.is_zero if added < math.inf else None
        result.value = Scaled(max(result.value.mantissa.real, 0.0), result.value.exponent)
        return result

    def _value(self, program: Program, slack: int) -> tuple[Scaled, float]:
        held, rho, exponent, least = self._held(slack), np.ones(1, complex), 0, 1.0
        fewer = count_patterns(program.width, int(held.max()))
        with Progress("Probability", len(program)) as progress:
            for first, stop in pieces(density_work(program, held, self._most)[0]):
                checkpoint()
                chances = self._chances.table(slice(first, stop), held[first : stop + 1].max())
                rho, power, share = weigh(program.steps, first, stop, chances, held, rho, fewer)
                exponent, least = exponent + power, min(least, share)
                progress.advance(stop - first)
        return Scaled(float(rho.sum().real), exponent), least
