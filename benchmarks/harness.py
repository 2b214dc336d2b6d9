"""Timing, measuring memory, and the rows of the table."""

import importlib.util
import itertools
import math
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import unitary_group

Job = Callable[[], Any]

# A machine can be slow for seconds on end, so even the quickest race goes on for this long.
_SECONDS_PER_JOB = 4


class Row(NamedTuple):
    job: str
    ours: str
    against: str = ""
    result: str = ""
    target: str = ""
    met: bool = True

    def __str__(self) -> str:
        return f"| {' | '.join(self[:5])}{'' if self.met else ' **missed**'} |"


def haar(n_modes: int, seed: int = 0) -> np.ndarray:
    return unitary_group.rvs(n_modes, random_state=seed)


def first_modes(n: int, n_modes: int) -> list[int]:
    """One photon in each of the first `n` modes."""
    return [1] * n + [0] * (n_modes - n)


def submatrix(n: int) -> np.ndarray:
    return np.ascontiguousarray(haar(2 * n)[:n, :n])


def seconds(value: float) -> str:
    for unit, size in (("s", 1), ("ms", 1e-3)):
        if value >= 0.9995 * size:
            return f"{value / size:.3g} {unit}"
    return f"{value * 1e6:.3g} µs"


def timed(job: Job, calls: int = 1) -> float:
    start = time.perf_counter()
    for _ in range(calls):
        job()
    return (time.perf_counter() - start) / calls


def best(*jobs: Job) -> list[float]:
    """The best time of each job. They take turns, so a slow spell of the machine hits all alike."""
    times = [timed(job) for job in jobs]  # This one may compile.
    times = [t if t > 20 else min(t, timed(job)) for t, job in zip(times, jobs, strict=True)]
    calls = [math.ceil(2e-3 / t) for t in times]
    for turn in itertools.count(1):
        due = [
            i
            for i, own in enumerate(times)
            if turn * calls[i] * own < _SECONDS_PER_JOB or (turn <= 3 and own < 12)
        ]
        if not due:
            break
        for i in due:
            times[i] = min(times[i], timed(jobs[i], calls[i]))
    return times


def ratio(job: str, ours: float, peer: str, theirs: float, target: float | None) -> Row:
    times = theirs / ours
    shown = f"{times:,.0f}×" if times >= 100 else f"{times:.3g}×"
    goal = "" if target is None else f"{target:g}×"
    return Row(
        job, seconds(ours), f"{peer}, {seconds(theirs)}", shown, goal, times >= (target or 0)
    )


def race(job: str, ours: Job, peer: str, theirs: Job, target: float | None) -> Row:
    our_time, their_time = best(ours, theirs)
    return ratio(job, our_time, peer, their_time, target)


def within(job: str, ours: Job, limit: float) -> Row:
    (taken,) = best(ours)
    return Row(job, seconds(taken), target=seconds(limit), met=taken <= limit)


def absent(job: str, *packages: str) -> Row | None:
    missing = [name for name in packages if importlib.util.find_spec(name) is None]
    return Row(job, "", f"skipped: needs {' and '.join(missing)}") if missing else None


def agree(ours: Any, theirs: Any, tolerance: float = 1e-7) -> None:
    """A race counts only if both sides compute the same thing."""
    error = np.abs(np.subtract(ours, theirs)).max() / np.abs(theirs).max()
    if not error <= tolerance:
        raise AssertionError(f"The results differ by {error:.1e}")


_PEAK = """
import numpy as np, psutil, obmps_plugin as ob
from benchmarks.harness import first_modes, haar, submatrix
{setup}
idle = psutil.Process().memory_info().rss
open("/proc/self/clear_refs", "w").write("5")
{statement}
print(1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) - idle)
"""


def peak_bytes(setup: str, statement: str) -> float:
    """Peak memory of `statement` in a fresh process, above its size after `setup`. Linux only."""
    if sys.platform != "linux":
        return math.nan
    code = _PEAK.format(setup=setup, statement=statement)
    return float(subprocess.check_output([sys.executable, "-c", code]))


def memory(job: str, setup: str, statement: str, limit: float) -> Row:
    peak = peak_bytes(setup, statement)
    return Row(job, f"{peak / 1e6:,.0f} MB", target=f"{limit / 1e6:,.0f} MB", met=not peak > limit)


def brickwork(n_modes: int, depth: int) -> np.ndarray:
    gates = iter(unitary_group.rvs(2, n_modes * depth, random_state=0))
    matrix = np.eye(n_modes, dtype=complex)
    for layer in range(depth):
        for i in range(layer % 2, n_modes - 1, 2):
            matrix[i : i + 2] = next(gates) @ matrix[i : i + 2]
    return matrix
