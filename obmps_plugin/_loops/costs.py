"""What the steps of a program cost, from the photons that the memory holds."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from .._base import speeds
from .._base.types import Array
from .._fock.patterns import unique_rows
from .._kernels.memory_modes import MIX, OPEN, TAP
from .program import Program

#: The multiply-adds of the kernels' speed that a step takes before any arithmetic.
STEP_OPERATIONS = 100.0
#: The bytes of a step, in a program, its shaken copy and their costs.
STEP_BYTES = 400
# The chance that a shot holds more photons than it is budgeted for, at any of its steps.
_RARE = 1e-3
# The memory's photons are judged at about this many steps, where the sources that are left out
# weigh less than the second figure.
_N_GLANCES, _FAINT = 24, 1e-4
# At a glance, the chances of at most this many photon numbers stand for all.
_N_NUMBERS = 64


def n_patterns(n_slots: Array | int, n_photons: Array | float) -> Array:
    """C(m + r - 1, m) as floats, up to 1e130."""
    n_slots = np.maximum(n_slots, 1)
    logs = gammaln(n_photons + n_slots) - gammaln(n_photons + 1) - gammaln(n_slots)
    return np.exp(np.minimum(logs, 300))


def most_on_top(program: Program, most: Array) -> Array:
    """For each step, the most photons that the top slot can hold, if the step before opened it."""
    opened = np.where(program.kinds == OPEN, program.spread(most), np.inf)
    return np.append(np.inf, opened[:-1])


class StepWork(NamedTuple):
    """For some steps: the multiply-adds on one vector, its entries, and those of a gate's table."""

    operations: Array
    entries: Array
    table: Array

    @classmethod
    def of(cls, kinds: Array, slots: Array, held: Array, on_top: Array) -> "StepWork":
        """With `held` photons in `slots` slots, once any new source is open."""
        entries, is_mix = n_patterns(slots, held), kinds == MIX
        # A gate sums over the ways to share out the pair's photons, which the top slot limits.
        in_pair = 2 * held / np.maximum(slots, 2)
        n_terms = np.minimum(in_pair, on_top) + 1
        table = (held + 1.0) ** 2 * (np.minimum(held, on_top) + 1)
        return cls(entries * np.where(is_mix, n_terms + 2, 1), entries, np.where(is_mix, table, 0))


def density_work(program: Program, held: Array, most: Array) -> tuple[Array, Array]:
    """The multiply-adds and entries of each step, for the blocks `held` and sources of `most`."""
    (low, high), slots = held.T, program.widths
    n_blocks, fullest = (high - low + 1)[1:], np.maximum(high[:-1], high[1:])
    work = StepWork.of(program.kinds, slots, fullest, most_on_top(program, most))
    # A block of m photons grows as m^(2·slots - 2), so all of them add up to a few of the largest.
    entries = work.entries**2 * np.minimum(n_blocks, 1 + fullest / (2 * slots - 1))
    # A tap leads from each block to many others.
    taps = np.where(program.kinds == TAP, n_blocks / (2 * slots - 1), 0)
    operations = entries * (work.operations / work.entries + taps) + 2 * n_blocks**2
    return operations + work.table + 4 * STEP_OPERATIONS, entries + work.table


def most_held(program: Program, photons: Array, stops: Array, log_chance: float) -> Array:
    """Before each of these steps, a number of photons that the memory passes only that rarely.

    If photon j is in the memory with the chance p_j, then m are with less than m!·e_m(p). The
    symmetric polynomial e_m is below the product of the first m tail sums of the p_j.
    """
    most = np.zeros(len(stops), np.int64)
    floor = np.exp(log_chance - 7)  # A thousandth of that chance is not worth following.
    for i, (sources, vectors) in enumerate(program.lone_photons(stops, floor)):
        chances = np.vecdot(vectors, vectors).real.repeat(photons[sources])
        tails = np.sort(chances).cumsum()[::-1]
        logs = np.log(tails[tails > 0]).cumsum()
        logs += gammaln(np.arange(len(logs)) + 2)  # Entry m - 1 now has the bound for m photons.
        most[i] = np.flatnonzero(logs > log_chance).max(initial=-1) + 1
    return most


def guessed_seconds(n_rows: int, rank: int, held: float) -> float:
    """For one sweep that has `held` photons in a memory of this `rank` throughout."""
    entries = float(n_patterns(rank + 1, held + 1))
    return n_rows * (STEP_OPERATIONS + entries * (2 + 3 * rank)) * speeds.MEMORY_MODES


class ShotCosts(NamedTuple):
    """What the samples of a program cost."""

    operations: float  #: The mean multiply-adds of a shot.
    table_operations: float  #: Those of the gates' tables, which shots share.
    usual_entries: float  #: The most entries that a shot has on average, at any step.
    rare_entries: float  #: Those that it passes only rarely.

    @classmethod
    def of(cls, program: Program, most: Array, presence: Array) -> "ShotCosts":
        """A source has up to `most` photons, each with the chance `presence`."""
        if not len(program):
            return cls(0.0, 0.0, 0.0, 0.0)
        # The memory is fullest just after a source has opened.
        full = np.flatnonzero(program.kinds == OPEN) + 1
        stops = np.unique(full[np.linspace(0, len(full) - 1, _N_GLANCES).astype(int)])
        mean, variance = _occupation(program, stops, most, presence)
        opened = np.cumsum(program.spread(most))[stops - 1]
        held, chances = _chances(mean, variance, opened)
        # Each step counts as if it held the photons of the glance before it.
        glance = stops.searchsorted(np.arange(len(program)), "right").clip(1) - 1
        on_top = np.minimum(most_on_top(program, most), held.max()).astype(np.int64)
        # Steps that agree in all of this are priced once, for each photon number of their glance.
        steps = np.column_stack([glance, program.kinds, program.widths, on_top])
        distinct, numbers = unique_rows(steps)
        (glance, kinds, slots, on_top), repeats = distinct.T, np.bincount(numbers)
        work = StepWork.of(kinds[:, None], slots[:, None], held[glance], on_top[:, None])
        operations = (chances[glance] * work.operations).sum(axis=1)
        entries = (chances[glance] * work.entries).sum(axis=1)
        at_least = chances[:, ::-1].cumsum(axis=1)[:, ::-1]
        is_likely = at_least[glance] > _RARE / len(full)
        tables = work.table.max(axis=1, where=is_likely, initial=0)
        return cls(
            float(repeats @ operations) + len(program) * STEP_OPERATIONS / 10,
            float(repeats @ tables) + len(program) * STEP_OPERATIONS,
            float(entries.max()),
            float((work.entries + work.table).max(where=is_likely, initial=0)),
        )


def _occupation(program: Program, stops: Array, most: Array, presence: Array) -> Array:
    """The mean and the variance of the photons in memory."""
    moments = []
    for sources, photons in program.lone_photons(stops, _FAINT):
        inside, emitted = np.vecdot(photons, photons).real, most[sources] * presence[sources]
        mean, one_body = emitted @ inside, (photons.T * emitted) @ photons.conj()
        # Thermal light would have mean + tr(one_body²). A source with a fixed count has less.
        bunching = np.vdot(one_body, one_body).real
        within_sources = (emitted * (emitted + presence[sources])) @ inside**2
        moments.append((mean, mean - within_sources + bunching))
    return np.array(moments).T


def _chances(mean: Array, variance: Array, most: Array) -> tuple[Array, Array]:
    """For each glance, some photon numbers and their chances.

    They are negative binomial if the photons bunch, as thermal light does, and else normal.
    """
    mean, variance = mean.clip(1e-9)[:, None], variance.clip(0.05)[:, None]  # Both are divided by.
    # The tail of bunched light is long, and it is the dear end.
    highest = np.minimum(mean + 14 * np.sqrt(variance) + 4, most[:, None])
    lowest = np.minimum(mean - 8 * np.sqrt(variance), highest).clip(0).astype(np.int64)
    stride = ((highest - lowest) // _N_NUMBERS + 1).astype(np.int64)
    held = lowest + stride * np.arange(min(_N_NUMBERS, int((highest - lowest).max()) + 2))
    # That is the light of `n_modes` thermal modes, each empty with the chance `empty`.
    empty = (mean / variance).clip(1e-12, 1 - 1e-6)
    n_modes = mean * empty / (1 - empty)
    bunched = gammaln(held + n_modes) - gammaln(held + 1) + held * np.log1p(-empty)
    logs = np.where(variance > mean, bunched, -((held - mean) ** 2) / (2 * variance))
    logs[held > highest] = -np.inf
    chances = np.exp(logs - logs.max(axis=1, keepdims=True))
    return held, chances / chances.sum(axis=1, keepdims=True)


def pieces(operations: Array) -> list[tuple[int, int]]:
    """Runs of steps that each take about the time of a chunk."""
    if not len(operations):
        return []
    done = np.cumsum(operations) * (speeds.MEMORY_MODES / speeds.CHUNK) // 1
    ends = [*(np.flatnonzero(np.diff(done)) + 1).tolist(), len(operations)]
    return list(zip([0, *ends[:-1]], ends, strict=True))
