"""Today's code against release 0.1, which comes out of the git history."""

import contextlib
import functools
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from .harness import Row, ratio, seconds

RELEASE, ROOT = "62ddee8", Path(__file__).parents[1]

# It answers each line of its input with the seconds per call of the job.
_WORKER = """
import sys, timeit, numpy as np, obmps_plugin as ob
from scipy.stats import unitary_group
haar = lambda n: unitary_group.rvs(n, random_state=0)
{setup}
timer = timeit.Timer({job!r}, globals=globals())
timer.timeit(1)
calls = 1 + int(0.005 / min(timer.repeat(3, 1)))
for _ in sys.stdin:
    print(min(timer.repeat(3, calls)) / calls, flush=True)
"""
_SMALL = "U, photons, pattern = haar(8), [1] * 4 + [0] * 4, (0, 1, 0, 1, 1, 0, 1, 0)"
#: The set-up, the timed statement and the target of each job.
JOBS = {
    "The light-cone merge, 18 open sources": (
        "band = np.triu(np.tril(haar(200), 9), -9)",
        "ob.permanent(band, strip_exponent=True)",
        2.5,
    ),
    "The dense merge, n = 24": (
        "A = haar(48)[:24, :24].copy()",
        "ob.permanent(A, method='merge')",
        1.4,
    ),
    "Glynn's sum, n = 24": ("A = haar(48)[:24, :24].copy()", "ob.permanent(A)", None),
    "10,000 samples, n = 10, M = 20": (
        "lab = ob.Experiment(haar(20), [1] * 10 + [0] * 10)",
        "lab.sample(10_000, seed=1)",
        2,
    ),
    "An `Experiment` of 4 photons in 8 modes, and one `probability`": (
        _SMALL,
        "ob.Experiment(U, photons).probability(pattern)",
        3,
    ),
    "The same with x = 0.9 and transmission 0.7": (
        f"{_SMALL}; noise = dict(indistinguishability=0.9, transmission=0.7)",
        "ob.Experiment(U, photons, **noise).probability(pattern)",
        None,
    ),
    "`dist[pattern]`": (
        f"{_SMALL}; dist = ob.Experiment(U, photons).distribution()",
        "dist[pattern]",
        30,
    ),
}
_CROSSCHECK = """
import obmps_plugin as ob
from scipy.stats import unitary_group
assert ob.crosscheck(ob.OBMPS(unitary_group.rvs(6, random_state=1), [1, 1, 1, 1, 0, 0])).ok
"""


@contextlib.contextmanager
def _trees() -> Iterator[tuple[Path, Path]]:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "obmps_plugin"], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        yield ROOT, Path(folder)


def in_turns(trees: tuple[Path, ...], setup: str, job: str, turns: int = 20) -> list[float]:
    """The best time of a job in a process for each tree."""
    command = [sys.executable, "-c", _WORKER.format(setup=setup, job=job)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}

    def timed(worker: subprocess.Popen) -> float:
        print(file=worker.stdin, flush=True)
        return float(worker.stdout.readline())

    with contextlib.ExitStack() as stack:
        workers = [stack.enter_context(subprocess.Popen(command, cwd=t, **pipes)) for t in trees]
        times = [[timed(worker) for worker in workers] for _ in range(turns)]
    return [min(own) for own in zip(*times, strict=True)]


def tuning() -> Iterator[Row]:
    """Against release 0.1"""
    with _trees() as trees:
        for name, (setup, job, target) in JOBS.items():
            ours, theirs = in_turns(trees, setup, job)
            yield ratio(name, ours, "0.1", theirs, target)


def _process(tree: Path, arguments: list[str], cache: str) -> float:
    start, settings = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": cache}
    command = [sys.executable, *arguments]
    subprocess.run(command, cwd=tree, env=settings, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start


def _cold_and_warm(run: Callable[[str], float]) -> tuple[float, float]:
    times = []
    for _ in range(2):
        with tempfile.TemporaryDirectory() as cache:
            times.append((run(cache), run(cache)))
    cold, warm = zip(*times, strict=True)
    return min(cold), min(warm)


def first() -> Iterator[Row]:
    """The first minute, in fresh processes"""
    jobs = {
        "`obmps check`": ["-m", "obmps_plugin", "check"],
        "`crosscheck` of 4 photons in 6 modes": ["-c", _CROSSCHECK],
    }
    with _trees() as trees:
        for name, arguments in jobs.items():
            times = [_cold_and_warm(functools.partial(_process, t, arguments)) for t in trees]
            for cache, ours, theirs in zip(("cold", "warm"), *times, strict=True):
                yield ratio(f"{name}, {cache} cache", ours, "0.1", theirs, 2)
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[0]
    for name, code in (
        ("The README's example", example),
        ("`import quimb.tensor`", "import quimb.tensor"),
    ):
        cold, warm = _cold_and_warm(functools.partial(_process, ROOT, ["-c", code]))
        yield Row(name, f"{seconds(cold)} cold, {seconds(warm)} warm")
