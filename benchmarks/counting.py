"""Distributions, samples, loss and distinguishability. Our times include making the Experiment."""

import itertools
import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import exqalibur
import numpy as np
import perceval as pcvl
from exqalibur import permanent_cx
from thewalrus._permanent import fock_threshold_prob

import obmps_plugin as ob

from .harness import (
    Job,
    Row,
    agree,
    best,
    brickwork,
    first_modes,
    haar,
    memory,
    race,
    ratio,
    seconds,
    within,
)


def _ours(matrix: np.ndarray, n: int, query: str, *arguments: Any, **noise: Any) -> Job:
    photons = first_modes(n, len(matrix))
    return lambda: getattr(ob.Experiment(matrix, photons, **noise), query)(*arguments)


def _raw(engine: Any, matrix: np.ndarray, n: int, query: str, *arguments: Any) -> Any:
    backend = engine()
    backend.set_unitary(matrix)
    backend.set_input_state(exqalibur.FockState(first_modes(n, len(matrix))))
    return getattr(backend, query)(*arguments)


def _gram(n: int) -> np.ndarray:
    """Of full rank, with overlaps near 0.8."""
    rng = np.random.default_rng(0)
    states = 2.8 + rng.normal(size=(n, n)) + 1j * rng.normal(size=(n, n))
    states /= np.linalg.norm(states, axis=0)
    return states.conj().T @ states


def distributions() -> Iterator[Row]:
    """Whole distributions of ideal photons, M = 2n"""
    for n in (9, 10):
        u = haar(2 * n)
        peers = [
            partial(_raw, e, u, n, "all_probabilities") for e in (exqalibur.SLOS_V2, exqalibur.SLAP)
        ]
        ours = _ours(u, n, "distribution")
        if n == 9:
            agree(ours().probabilities, peers[0]())
        times = best(ours, *peers)
        yield ratio(f"n = {n}", times[0], "Perceval's faster of SLOS and SLAP", min(times[1:]), 15)
    statement = "ob.Experiment(haar({0} * 2), first_modes({0}, {0} * 2)).distribution()"
    yield memory("Memory, n = 10", statement.format(3), statement.format(10), 1e9)


def samples() -> Iterator[Row]:
    """Exact samples, with the time per sample"""
    for n, ours, theirs in ((10, 10_000, 10_000), (16, 2000, 200), (20, 500, 20), (24, 100, 3)):
        u = haar(2 * n)
        times = best(
            _ours(u, n, "sample", ours),
            partial(_raw, exqalibur.Clifford2017, u, n, "samples", theirs),
        )
        job = f"n = {n}, M = {2 * n}"
        yield ratio(
            job, times[0] / ours, "Perceval's Clifford2017", times[1] / theirs, 3 if n == 10 else 8
        )

    matrix, photons = brickwork(64, 6), [1, 0] * 32
    mps = ob.OBMPS(matrix, photons).to_mps()
    times = best(lambda: ob.Experiment(matrix, photons).sample(1000), lambda: list(mps.sample(20)))
    yield ratio(
        "1,000 of 32 photons in 64 modes, depth 6", times[0] / 1000, "quimb", times[1] / 20, 20
    )

    u = haar(40)
    for transmission in (0.5, 0.8, 0.95):
        noisy = _ours(u, 20, "sample", 500, gram=_gram(20), transmission=transmission)
        times = best(noisy, _ours(u, 20, "sample", 500))
        job = f"n = 20, full-rank Gram matrix, transmission {transmission}"
        yield _beside_ideal(job, times[0] / 500, times[1] / 500, 1.5)
    job = _ours(haar(120), 60, "sample", 1000, transmission=0.15)
    yield within("All 1,000 of 60 photons at transmission 0.15, M = 120", job, 10)

    thinned, ideal = best(partial(_of_kets, 0.7), partial(_of_kets, 1.0))
    yield _beside_ideal(
        "8 kets of up to 6 photons, efficiency 0.7", thinned / 1000, ideal / 1000, 1.2
    )
    noise = {"transmission": 0.05, "dark_counts": 1e-6, "detectors": "threshold"}
    yield within(
        "All 100 eightfold clicks at transmission 0.05, with dark counts, M = 30",
        lambda: ob.Experiment(haar(30), first_modes(8, 30), **noise).sample(100, min_photons=8),
        1,
    )


def _of_kets(efficiency: float) -> None:
    ket = np.array([0.94, 0, 0.31, 0, 0.12, 0, 0.05])
    sources = dict.fromkeys(range(8), ket / np.linalg.norm(ket))
    ob.Experiment.from_sources(haar(8), sources, efficiency=efficiency).sample(1000, seed=1)


def _beside_ideal(job: str, noisy: float, ideal: float, most: float) -> Row:
    shown, target = f"{noisy / ideal:.2g}× as long", f"at most {most:g}×"
    return Row(job, seconds(noisy), "our ideal time", shown, target, noisy <= most * ideal)


def loss() -> Iterator[Row]:
    """One pattern under loss"""
    u, pattern = haar(24), first_modes(8, 24)
    lossy = haar(24, 1) @ np.diag(np.linspace(0.6, 0.95, 24)) @ u

    def bordered() -> float:
        a = lossy[:, :12]
        matrix = np.block(
            [[np.eye(12) - a.conj().T @ a, a[:8].conj().T], [a[:8], np.zeros((8, 8))]]
        )
        return permanent_cx(np.ascontiguousarray(matrix), "glynn").real

    def over_survivors() -> float:
        cut = np.ascontiguousarray(u[:8, list(itertools.combinations(range(12), 8))].swapaxes(0, 1))
        return 0.7**8 * 0.3**4 * sum(abs(permanent_cx(a, "glynn")) ** 2 for a in cut)

    for name, matrix, noise, theirs, target in (
        ("unequal loss inside", lossy, {}, bordered, 8),
        ("uniform loss", u, {"transmission": 0.7}, over_survivors, 20),
    ):
        ready = partial(ob.Experiment(matrix, first_modes(12, 24), **noise).probability, pattern)
        agree(ready(), theirs())
        times = best(ready, _ours(matrix, 12, "probability", pattern, **noise), theirs)
        yield ratio(
            f"12 in, 8 out, {name}, on an existing `Experiment`",
            times[0],
            "Perceval",
            times[2],
            target,
        )
        yield ratio("The same, with making the `Experiment`", times[1], "Perceval", times[2], None)
    yield within(
        "60 in, 4 out",
        _ours(haar(120), 60, "probability", first_modes(4, 120), transmission=0.1),
        1,
    )

    n, u = 24, haar(48)
    lost = (2, 6, 10, 12, 14, 16, 18, 20)
    jobs = [_ours(u, n, "probability", first_modes(n - m, 48), transmission=0.5) for m in lost]
    whole, *times = best(partial(ob.permanent, u[:n, :n], method="merge"), *jobs)
    for m, taken in zip(lost, times, strict=True):
        paper = sum(math.comb(n - 1, i) for i in range(1, n - m + 1)) / (2 ** (n - 1) - 1)
        yield Row(
            f"24 in, {m} lost",
            seconds(taken),
            f"the paper's c_L/c, {paper:.2g}",
            f"{taken / whole:.2g} of a whole merge",
        )


def imperfections() -> Iterator[Row]:
    """Distinguishable photons and threshold detectors"""
    u = haar(12)

    def processor() -> Any:
        noise = pcvl.NoiseModel(indistinguishability=0.92, transmittance=0.7)
        job = pcvl.Processor("SLOS", pcvl.Unitary(pcvl.Matrix(u)), noise=noise)
        job.min_detected_photons_filter(0)
        job.with_input(pcvl.BasicState(first_modes(6, 12)))
        return job.probs(precision=0)["results"]

    noise = {"indistinguishability": 0.92, "transmission": 0.7}
    ours, theirs = _ours(u, 6, "distribution", **noise), processor()
    agree([theirs[pcvl.BasicState(list(t))] for t in ours()], ours().probabilities)
    yield race(
        "Distribution, n = 6, M = 12, x = 0.92, transmission 0.7", ours, "Perceval", processor, 100
    )
    yield within("The same, n = 8, M = 16", _ours(haar(16), 8, "distribution", **noise), 60)
    small, large = (
        f"ob.Experiment(haar({2 * n}), first_modes({n}, {2 * n}), **{noise}).distribution()"
        for n in (3, 8)
    )
    yield memory("Its memory", small, large, 2e9)

    rows, gram = haar(20)[:10, :10], _gram(10)
    chosen = np.array(list(itertools.product((1, 0), repeat=10)))

    def inclusion_exclusion() -> float:
        forms = (rows.conj()[:, :, None] * rows[:, None, :] * gram).reshape(10, 100)
        values = [permanent_cx(a, "glynn") for a in (chosen @ forms).reshape(-1, 10, 10)]
        return ((-1) ** chosen.sum(axis=1) @ values).real

    ours = _ours(haar(20), 10, "probability", first_modes(10, 20), gram=gram)
    agree(ours(), inclusion_exclusion())
    yield race(
        "One pattern, n = 10, full-rank Gram matrix", ours, "Perceval", inclusion_exclusion, 8
    )
    yield within(
        "The same, n = 14",
        _ours(haar(28), 14, "probability", first_modes(14, 28), gram=_gram(14)),
        10,
    )

    clicks = first_modes(8, 24)
    for transmission in (0.7, 0.01):
        matrix = haar(24) * transmission**0.5
        ours = _ours(matrix, 12, "probability", clicks, detectors="threshold")
        theirs = partial(fock_threshold_prob, first_modes(12, 24), clicks, matrix)
        if transmission > 0.5:  # At heavy loss, thewalrus gives rounding noise.
            agree(ours(), theirs(), 1e-6)
        yield race(
            f"12 photons in, 8 clicks, transmission {transmission}", ours, "thewalrus", theirs, 5
        )

    u = haar(200)

    def correlators() -> list[float]:
        experiment = ob.Experiment(u, first_modes(100, 200), **noise)
        return [
            experiment.moment(pair)
            for pair in itertools.combinations_with_replacement(range(200), 2)
        ]

    yield within("All 20,100 correlators of 100 photons in 200 modes", correlators, 10)
