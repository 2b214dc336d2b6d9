"""The amplitude of one pattern: project each output on its count."""

import math
from collections.abc import Callable

import numpy as np

from .._base import speeds
from .._base.accuracy import VANISHED
from .._base.chunks import checkpoint
from .._base.progress import Progress
from .._base.routes import Cost, Result, Route
from .._base.scaled import Scaled
from .._base.types import Array
from .._kernels.memory_modes import OPEN, count_patterns
from .._kernels.memory_runs import project
from . import NAME
from .costs import STEP_OPERATIONS, Work, most_on_top, pieces
from .program import Program

#: If a tap leaves less than this share, what is left may have lost digits to underflow.
LEAST_SHARE = 1e-140
# Detuned gates bring a value that has vanished up to about this share of its scale.
_DETUNING = 1e-7


def route(program: Program, photons: Array, pattern: Array) -> Route[Scaled]:
    """⟨pattern|U|photons⟩, for counts by source and by output. No sink takes a photon."""
    counts = program.spread(photons, pattern)
    after = np.cumsum(np.where(program.kinds == OPEN, counts, -counts))
    if (
        counts.sum() != photons.sum() + pattern.sum()
        or after.min(initial=0) < 0
        or after[-1:].any()
    ):
        return Route(NAME, Cost(5 * speeds.CALL), lambda: Result(Scaled(0j)))
    before = np.append(0, after[:-1])
    slots = np.maximum(program.slots[:-1], program.slots[1:])
    work = Work.of(program.kinds, slots, np.maximum(before, after), most_on_top(program, photons))
    operations, most = work.operations + work.table + STEP_OPERATIONS, int(after.max(initial=0))
    memory = 16 * (2 * work.entries + work.table).max(initial=0) + 400 * len(program)
    cost = Cost.of(2 * operations.sum(), speeds.MEMORY_MODES, memory + 8 * program.width * most)

    def value_of(gates: Program) -> tuple[Scaled, float]:
        state, exponent, least = np.ones((1, 1), complex), 0, 1.0
        fewer = count_patterns(program.width, most)
        with Progress("Amplitude", len(program)) as progress:
            for first, stop in pieces(operations) if len(program) else ():
                checkpoint()
                held = before[first]
                state, power, share = project(gates.steps, first, stop, counts, state, held, fewer)
                exponent, least = exponent + power, min(least, share)
                progress.advance(stop - first)
        return Scaled(complex(state.sum()), exponent), least

    def run() -> Result[Scaled]:
        return measured(program, value_of, program.can_underflow(most), 1)

    return Route(NAME, cost.beside(seconds=25 * speeds.CALL), run, may_miss=True)


def measured(
    program: Program,
    value_of: Callable[[Program], tuple[Scaled, float]],
    can_underflow: bool,
    power: int,
    first: tuple[Scaled, float] | None = None,
) -> Result[Scaled]:
    """A value, with its error taken from a second run whose gates round differently.

    `value_of` also gives the least share that a tap has left. The value is this `power` of an
    amplitude.
    """
    value, least = first or value_of(program)
    if not math.isfinite(abs(value.mantissa)) or (can_underflow and least < LEAST_SHARE):
        return Result(value if math.isfinite(abs(value.mantissa)) else Scaled(0j), math.inf)
    error = (value - value_of(program.shaken())[0]).log()
    result = Result(value, error, value.log())
    if not result.is_accurate:
        scale = value_of(program.shaken(_DETUNING ** (1 / power)))[0] / _DETUNING
        if value.log() < scale.log() + math.log(VANISHED):  # No dear route could do better.
            result.is_zero, result.patience = lambda: True, speeds.CHUNK
    return result
