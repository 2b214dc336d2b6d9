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
from .._kernels.memory_modes import count_patterns
from .._kernels.memory_runs import project
from . import NAME
from .costs import STEP_BYTES, STEP_OPERATIONS, StepWork, most_on_top, pieces
from .program import Program

#: If a tap leaves less than this share, what is left may have lost digits to underflow.
LEAST_SHARE = 1e-140
# Detuned gates bring a value that has vanished up to about this share of its scale.
_DETUNING = 1e-7


def route(program: Program, photons: Array, pattern: Array) -> Route[Scaled]:
    """⟨pattern|U|photons⟩, for counts by source and by output. No sink takes a photon."""
    counts = program.spread(photons, pattern)
    held = program.held(counts)
    is_connected = counts.sum() == photons.sum() + pattern.sum()
    if not is_connected or held.min() < 0 or held[-1]:
        return no_chance()
    fullest, most = np.maximum(held[:-1], held[1:]), int(held.max())
    work = StepWork.of(program.kinds, program.widths, fullest, most_on_top(program, photons))
    operations = work.operations + work.table + STEP_OPERATIONS
    memory = 16 * (2 * work.entries + work.table).max(initial=0) + STEP_BYTES * len(program)
    # It runs twice, to measure its error.
    cost = Cost.of(2 * operations.sum(), speeds.MEMORY_MODES, memory + 8 * program.width * most)

    def value_of(gates: Program) -> tuple[Scaled, float]:
        state, exponent, least = np.ones((1, 1), complex), 0, 1.0
        fewer = count_patterns(program.width, most)
        with Progress("Amplitude", len(program)) as progress:
            for first, stop in pieces(operations):
                checkpoint()
                state, power, share = project(
                    gates.steps, first, stop, counts, state, held[first], fewer
                )
                exponent, least = exponent + power, min(least, share)
                progress.advance(stop - first)
        return Scaled(complex(state.sum()), exponent), least

    def run() -> Result[Scaled]:
        return measured(program, value_of, program.can_underflow(most), power=1)

    return Route(NAME, cost.beside(seconds=25 * speeds.CALL), run, may_miss=True)


def no_chance() -> Route[Scaled]:
    """The route of a pattern that the light cones or the photon numbers rule out."""
    return Route(NAME, Cost(5 * speeds.CALL), lambda: Result(Scaled(0j)))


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
    if not math.isfinite(abs(value.mantissa)):
        return Result(Scaled(0j), math.inf)
    if can_underflow and least < LEAST_SHARE:
        return Result(value, math.inf)
    error = (value - value_of(program.shaken())[0]).log()
    result = Result(value, error, value.log())
    if not result.is_accurate:
        scale = value_of(program.shaken(_DETUNING ** (1 / power)))[0] / _DETUNING
        if value.log() < scale.log() + math.log(VANISHED):  # No dear route could do better.
            result.is_zero, result.patience = lambda: True, speeds.CHUNK
    return result
