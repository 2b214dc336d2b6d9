"""Time-bin samplers with fibre loops. No peer runs them, so the baseline is plain NumPy."""

import functools
import math
import tracemalloc
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.linalg import expm

import obmps_plugin as ob

from .harness import Row, best, memory, race, seconds, timed, within

_THETA, _PHI = math.pi / 4, 0.3


def circuit(photons: list[int], *lengths: int, transmission: float = 1) -> ob.Circuit:
    circ = ob.Circuit(photons)
    for length in lengths:
        circ.loop(length, _THETA, _PHI, transmission)
    return circ


@functools.cache
def _chances(held: int) -> np.ndarray:
    """Of each count that leaves, when one photon meets `held` in the loop. Races don't time it."""
    total = held + 1
    leaving = np.arange(total)
    raising = np.diag(np.sqrt((leaving + 1) * (total - leaving)), -1)
    return np.asarray(expm(_THETA * (raising - raising.T))[:, held] ** 2)


def _chain_rule(n: int, shots: int) -> np.ndarray:
    """Shot by shot and bin by bin, draw the photons that leave the loop."""
    rng, samples = np.random.default_rng(0), np.zeros((shots, n), int)
    for sample in samples:
        held = 1
        for k in range(n - 1):
            sample[k] = np.searchsorted(np.cumsum(_chances(held)[:-1]), rng.random())
            held += 1 - sample[k]
        sample[-1] = held
    return samples


def _chain_rule_of_all_shots(n: int, shots: int) -> np.ndarray:
    """The same for all shots at once, which only a single loop of equal splitters allows."""
    rng, samples = np.random.default_rng(0), np.zeros((shots, n), int)
    sums = np.ones((n, n + 1))
    for held in range(n):
        sums[held, : held + 1] = np.cumsum(_chances(held)[:-1])
    holding = np.ones(shots, int)
    for k in range(n - 1):
        samples[:, k] = (sums[holding, : holding.max() + 2] < rng.random((shots, 1))).sum(axis=1)
        holding += 1 - samples[:, k]
    samples[:, -1] = holding
    return samples


def _same_statistics(ours: np.ndarray, theirs: np.ndarray) -> None:
    squares = [(samples**2).sum(axis=1) for samples in (ours, theirs)]
    error = math.hypot(*(values.std() / len(values) ** 0.5 for values in squares))
    if abs(squares[0].mean() - squares[1].mean()) > 4 * error:
        raise AssertionError("The samples differ")


def _against_numpy(n: int, shots: int) -> Iterator[Row]:
    matrix, job = circuit([1] * n, 1).matrix, f"One loop, {n} photons, {shots:,} shots"

    def by_gates() -> np.ndarray:
        return circuit([1] * n, 1).state.sample(shots, seed=1)

    def by_matrix() -> np.ndarray:
        return ob.OBMPS(matrix, [1] * n).sample(shots, seed=1)

    plain, at_once = (
        functools.partial(rule, n, shots) for rule in (_chain_rule, _chain_rule_of_all_shots)
    )
    _same_statistics(by_gates(), plain())
    _same_statistics(by_matrix(), at_once())
    yield race(job, by_gates, "NumPy's chain rule", plain, 10)
    yield race("The same from its matrix", by_matrix, "NumPy's chain rule", plain, 10)
    yield race("From the gates again", by_gates, "NumPy, all shots at once", at_once, None)


def _peak(job: Callable[[], Any]) -> int:
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _scaling() -> Iterator[Row]:
    jobs = [lambda n=n: circuit([1] * n, 1).state.sample(100, seed=1) for n in (1000, 10_000)]
    # Equally long runs meet the machine's slow spells and Python's garbage collector alike.
    ten_short, long = best(lambda: timed(jobs[0], 10), jobs[1])
    short, (small, large) = ten_short / 10, map(_peak, jobs)
    yield Row(
        "Build one loop of 10,000 photons, and draw 100 shots",
        f"{seconds(long)}, {large / 1e6:.0f} MB",
        f"1,000 photons, {seconds(short)}, {small / 1e6:.1f} MB",
        f"{long / short:.1f}×, {large / small:.1f}×",
        "linear: 12×",
        max(long / short, large / small) <= 12,
    )


def _log_probabilities(n: int) -> Iterator[Row]:
    circ, lossy = circuit([1] * n, 1), circuit([1] * n, 1, transmission=0.9)
    matrix, sample = circ.matrix, circ.state.sample(1, seed=1)
    lossy_sample = lossy.experiment().sample(1, seed=1)
    job = f"One loop, {n} photons: the log-probability of a sample"
    yield within(job, lambda: circ.experiment().log_probabilities(sample), 0.01)
    yield within(
        "The same from its matrix",
        lambda: ob.Experiment(matrix, [1] * n).log_probabilities(sample),
        0.02,
    )
    (taken,) = best(lambda: lossy.experiment().log_probabilities(lossy_sample))
    yield Row("The same from its gates, with loss in the loop", seconds(taken))


def _three_loops() -> Iterator[Row]:
    circ = circuit([1, 0] * 50, 1, 3, 9)
    for name, state in (
        ("Loops of 1, 3 and 9, 50 photons in 100 bins, 10 shots", circ.state),
        ("The same from its matrix", ob.OBMPS(circ.matrix, [1, 0] * 50)),
    ):
        times = [timed(functools.partial(state.sample, 10, seed=seed)) for seed in range(3)]
        shown = f"{seconds(min(times))} to {seconds(max(times))}, by the seed"
        yield Row(name, shown, target="60 s", met=max(times) <= 60)
    setup = "from benchmarks.loops import circuit; circuit([1] * 40, 1, 2).state.sample(1)"
    run = "circuit([1, 0] * 50, 1, 3, 9).state.sample(10, seed=0)"
    yield memory("Its memory, from the gates", setup, run, 4e9)


def loops() -> Iterator[Row]:
    """Loops"""
    yield from _against_numpy(50, 1000)
    yield from _scaling()
    yield from _log_probabilities(200)
    matrix = circuit([1] * 50, 1).matrix
    yield within("One loop, 50 photons: the exact MPS", circuit([1] * 50, 1).state.to_mps, 1)
    yield within("The same from its matrix", lambda: ob.OBMPS(matrix, [1] * 50).to_mps(), 1)
    yield from _three_loops()
