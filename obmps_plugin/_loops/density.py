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
from .._kernels.memory_modes import count_patterns
from . import NAME
from .amplitude import measured, no_chance
from .chances import Chances
from .costs import STEP_BYTES, density_work, pieces
from .program import Program

# So many photons, beside those of two sources, are enough for the usual losses.
_FIRST_SLACK = 10


class Density:
    """The probability of the `pattern` that `chances` shows, from up to `most` photons a source."""

    def __init__(self, program: Program, most: Array, pattern: Array, chances: Chances) -> None:
        self._program, self._chances, self._most = program, chances, most
        self._is_reached = bool(chances.counts[program.is_tap].sum() == pattern.sum())
        #: Before each step, the photons that have come in and have not been seen to leave.
        self._unseen = program.held(chances.counts)
        #: Those of them that later detectors must see, since later sources cannot make up for them.
        self._needed = self._unseen - np.minimum.accumulate(self._unseen[::-1])[::-1]

    def route(self) -> Route[Scaled]:
        if not self._is_reached or self._needed[0]:
            return no_chance()
        slacks = list(self._slacks())
        # Usually the second slack adds nothing. At worst all are tried, and the last three take
        # most of the time. One more run measures the rounding.
        usual = slacks[:2]
        cost = self._cost(usual[-1]).repeated(len(usual) + 1)
        worst = self._cost(slacks[-1]).repeated(3 + 1) if len(slacks) > 2 else None

        def run() -> Result[Scaled]:
            result = self._result(slacks)
            result.patience = min(result.patience, patience_after(cost))
            return result

        return Route(NAME, cost, run, may_miss=True, worst=worst)

    def _slacks(self) -> Iterator[int]:
        """The last one leaves nothing out."""
        slack = _FIRST_SLACK + 2 * int(self._most.max())
        whole = (self._unseen - self._needed).max()
        while slack < whole:
            yield slack
            slack += slack // 3
        yield int(whole)

    def _held(self, slack: int) -> Array:
        """The fewest and the most photons that are followed, before each step."""
        return np.column_stack([self._needed, np.minimum(self._unseen, self._needed + slack)])

    def _cost(self, slack: int) -> Cost:
        operations, entries = density_work(self._program, self._held(slack), self._most)
        memory = 32 * entries.max() + len(operations) * (STEP_BYTES + 32 * slack)
        return Cost.of(operations.sum(), speeds.MEMORY_MODES, memory).beside(
            seconds=20 * speeds.CALL + len(operations) * slack * speeds.SORTED_ENTRY
        )

    def _result(self, slacks: list[int]) -> Result[Scaled]:
        slack, log_added = slacks[0], math.inf  # That is what the last widening has added.
        value, least = self._value(self._program, slack)
        for wider in slacks[1:]:
            if not self._cost(wider).fits():
                break
            slack, before = wider, value
            value, least = self._value(self._program, slack)
            if value.mantissa:
                log_added = (value - before).log()
            if log_added < value.log() + math.log(TOLERANCE / 10):
                break
        n_held = int(self._held(slack).max())
        result = measured(
            self._program,
            lambda program: self._value(program, slack),
            self._program.can_underflow(n_held, power=2) or self._chances.can_underflow(n_held),
            power=2,
            first=(value, least),
        )
        if slack < slacks[-1] and log_added > result.log_error:
            result.log_error = log_added
            if log_added == math.inf:  # Nothing shows that the slack was enough.
                result.is_zero = None
        result.value = Scaled(max(result.value.mantissa.real, 0.0), result.value.exponent)
        return result

    def _value(self, program: Program, slack: int) -> tuple[Scaled, float]:
        held, rho, exponent, least = self._held(slack), np.ones(1, complex), 0, 1.0
        fewer = count_patterns(program.width, int(held.max()))
        operations, _ = density_work(program, held, self._most)
        with Progress("Probability", len(program)) as progress:
            for first, stop in pieces(operations):
                checkpoint()
                chances = self._chances.table(slice(first, stop), held[first : stop + 1].max())
                rho, power, share = weigh(program.steps, first, stop, chances, held, rho, fewer)
                exponent, least = exponent + power, min(least, share)
                progress.advance(stop - first)
        return Scaled(float(rho.sum().real), exponent), least
