"""What the steps of a program cost, from the photons that the memory holds."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from .._base import speeds
from .._base.types import Array
from .._kernels.memory_modes import MIX, OPEN, TAP
from .program import Program

#: The multiply-adds of the kernels' speed that a step takes before any arithmetic.
STEP_OPERATIONS = 100.0
# The chance that a shot holds more photons than it is budgeted for, at any of its steps.
_RARE = 1e-3
# The memory's photons are judged at about this many steps, where the sources that are left out
# weigh less than the second figure.
_N_GLANCES, _FAINT = 24, 1e-4


def n_patterns(n_slots: Array | int, n_photons: Array | float) -> Array:
    """C(m + r - 1, m) as floats, up to 1e130."""
    n_slots = np.maximum(n_slots, 1)
    logs = gammaln(n_photons + n_slots) - gammaln(n_photons + 1) - gammaln(n_slots)
    return np.exp(np.minimum(logs, 300))


def most_on_top(program: Program, most: Array) -> Array:
    """For each step, the most photons that the top slot can hold, if the step before opened it."""
    opened = np.where(program.kinds == OPEN, program.spread(most), np.inf)
    return np.append(np.inf, opened[:-1])


class Work(NamedTuple):
    """For some steps: the multiply-adds on one vector, its entries, and those of a gate's table."""

    operations: Array
    entries: Array
    table: Array

    @classmethod
    def of(cls, kinds: Array, slots: Array, held: Array, on_top: Array) -> "Work":
        """With `held` photons in `slots` slots, once any new source is open."""
        entries, mixes = n_patterns(slots, held), kinds == MIX
        inputs = np.minimum(2 * held / np.maximum(slots, 2), on_top) + 1
        table = mixes * (held + 1.0) ** 2 * (np.minimum(held, on_top) + 1)
        return cls(entries * (1 + mixes * (inputs + 1)), entries, table)


def density_work(program: Program, held: Array, most: Array) -> tuple[Array, Array]:
    """The multiply-adds and entries of each step, for the blocks `held` and sources of `most`."""
    (low, high), slots = held.T, np.maximum(program.slots[:-1], program.slots[1:])
    high, n_blocks = np.maximum(high[:-1], high[1:]), (high - low + 1)[1:]
    work = Work.of(program.kinds, slots, high, most_on_top(program, most))
    # The blocks shrink with their photon number, and a tap leads from each to many others.
    entries = work.entries**2 * np.minimum(n_blocks, 1 + high / (2 * slots - 1))
    taps = np.where(program.kinds == TAP, n_blocks / (2 * slots - 1), 0)
    operations = entries * (work.operations / work.entries + taps) + 2 * n_blocks**2
    return operations + work.table + 4 * STEP_OPERATIONS, entries + work.table


def most_held(program: Program, photons: Array, stops: Array, log_chance: float) -> Array:
    """Before each of these steps, a number of photons that the memory passes only that rarely.

    If photon j is in the memory with the chance p_j, then m are with less than m!·e_m(p). The
    symmetric polynomial e_m is below the product of the first m tail sums of the p_j.
    """
    most = np.zeros(len(stops), np.int64)
    for i, (sources, vectors) in enumerate(program.lone_photons(stops, np.exp(log_chance - 7))):
        chances = np.vecdot(vectors, vectors).real.repeat(photons[sources])
        tails = np.sort(chances).cumsum()[::-1]
        logs = np.log(tails[tails > 0]).cumsum()
        logs += gammaln(np.arange(len(logs)) + 2)
        most[i] = np.flatnonzero(logs > log_chance).max(initial=-1) + 1
    return most


def guessed_seconds(n_rows: int, rank: int, held: float) -> float:
    """For one sweep that has `held` photons in a memory of this `rank` throughout."""
    entries = float(n_patterns(rank + 1, held + 1))
    return n_rows * (STEP_OPERATIONS + entries * (2 + 3 * rank)) * speeds.MEMORY_MODES


class ShotCosts(NamedTuple):
    """The mean multiply-adds of a shot and of the tables that shots share, the most entries that a
    shot has on average at any step, and those that it passes only rarely."""

    operations: float
    table_operations: float
    usual_entries: float
    rare_entries: float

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
        steps = np.column_stack([glance, program.kinds, program.slots[1:], on_top])
        steps[program.is_tap, 2] = program.slots[:-1][program.is_tap]
        glance, kinds, slots, on_top, repeats = _distinct(steps)
        work = Work.of(kinds[:, None], slots[:, None], held[glance], on_top[:, None])
        operations, entries = ((chances[glance] * part).sum(axis=1) for part in work[:2])
        tails = chances[:, ::-1].cumsum(axis=1)[:, ::-1]
        is_likely = tails[glance] > _RARE / len(full)
        return cls(
            float(repeats @ operations) + len(program) * STEP_OPERATIONS / 10,
            float(repeats @ (work.table * is_likely).max(axis=1)) + len(program) * STEP_OPERATIONS,
            float(entries.max()),
            float(((work.entries + work.table) * is_likely).max()),
        )


def _distinct(rows: Array) -> tuple[Array, ...]:
    """The columns of the distinct rows, and how often each occurs."""
    shape = rows.max(axis=0) + 1
    codes, repeats = np.unique(np.ravel_multi_index(tuple(rows.T), shape), return_counts=True)
    return *np.unravel_index(codes, shape), repeats


def _occupation(program: Program, stops: Array, most: Array, presence: Array) -> Array:
    """The mean and the variance of the photons in memory. The last term is their bunching."""
    moments, means = [], most * presence
    for sources, photons in program.lone_photons(stops, _FAINT):
        weights, own = np.vecdot(photons, photons).real, means[sources]
        one_body = (photons.T * own) @ photons.conj()
        alone = (own * (own + presence[sources])) @ weights**2
        moments.append((own @ weights, own @ weights - alone + np.vdot(one_body, one_body).real))
    return np.array(moments).T


def _chances(mean: Array, variance: Array, most: Array) -> tuple[Array, Array]:
    """For each glance, some photon numbers and their chances.

    They are negative binomial if the photons bunch, as thermal light does, and else normal.
    """
    mean, variance = mean.clip(1e-9)[:, None], variance.clip(0.05)[:, None]
    highest = np.minimum(mean + 14 * np.sqrt(variance) + 4, most[:, None])
    lowest = np.minimum(mean - 8 * np.sqrt(variance), highest).clip(0).astype(np.int64)
    stride = ((highest - lowest) // 64 + 1).astype(np.int64)
    held = lowest + stride * np.arange(min(64, int((highest - lowest).max()) + 2))
    share = (mean / variance).clip(1e-12, 1 - 1e-6)
    n_modes = mean * share / (1 - share)
    bunched = gammaln(held + n_modes) - gammaln(held + 1) + held * np.log1p(-share)
    logs = np.where(variance > mean, bunched, -((held - mean) ** 2) / (2 * variance))
    logs[held > highest] = -np.inf
    chances = np.exp(logs - logs.max(axis=1, keepdims=True))
    return held, chances / chances.sum(axis=1, keepdims=True)


def pieces(operations: Array) -> list[tuple[int, int]]:
    """Runs of steps that each take about the time of a chunk."""
    done = np.cumsum(operations) * (speeds.MEMORY_MODES / speeds.CHUNK) // 1
    ends = [*(np.flatnonzero(np.diff(done)) + 1).tolist(), len(operations)]
    return list(zip([0, *ends[:-1]], ends, strict=True))
