"""Plans against the runs that they predict."""

import gc
import tracemalloc
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import obmps_plugin as ob

from .harness import Row, brickwork, first_modes, haar, seconds, timed

_TIME_FACTOR, _MEMORY_FACTOR = 3, 1.5
# Below this, Python's own objects outweigh the arrays, and no limit is at stake.
_SMALL_BYTES = 4e6


def _state(n: int) -> ob.OBMPS:
    return ob.OBMPS(haar(2 * n), first_modes(n, 2 * n))


def _shallow(n_modes: int, depth: int) -> ob.OBMPS:
    return ob.OBMPS(brickwork(n_modes, depth), [1, 0] * (n_modes // 2))


def _two_terms(n: int) -> ob.OBMPS:
    return ob.OBMPS.from_superposition(haar(2 * n), {(1, 0) * n: 0.6, (0, 1) * n: 0.8j})


def _lab(n: int, is_lossy: bool = False, **noise: Any) -> ob.Experiment:
    inner = haar(2 * n, 1) * np.linspace(0.6, 0.95, 2 * n) if is_lossy else np.eye(2 * n)
    return ob.Experiment(inner @ haar(2 * n), first_modes(n, 2 * n), **noise)


def _circuit(kets: list[Any], depth: int, transmission: float = 1, sigma: float = 0) -> ob.Circuit:
    circ = ob.Circuit.from_kets(kets)
    for layer in range(depth):
        for i in range(layer % 2, circ.N - 1, 2):
            circ.bs(0.7, 0.3 * i + layer, i, i + 1)
            circ.loss(transmission, i)
        circ.dephase(sigma, 1)
    return circ


def _loops(photons: list[int], *lengths: int, transmission: float = 1) -> ob.Circuit:
    circ = ob.Circuit(photons)
    for length in lengths:
        circ.loop(length, np.pi / 4, 0.3, transmission)
    return circ


def _pairs(matrix: np.ndarray, n: int, length: int) -> ob.Experiment:
    sources = {(2 * k, 2 * k + 1): ob.photon_pairs(0.4, k, length) for k in range(n)}
    return ob.Experiment.from_sources(matrix, sources, **_NOISY)


def _patterns(rows: int, n: int, n_modes: int) -> np.ndarray:
    return np.random.default_rng(0).multinomial(n, np.ones(n_modes) / n_modes, rows)


_X = {"indistinguishability": 0.9}
_NOISY = {"indistinguishability": 0.9, "transmission": 0.7}
_CLICKS = {"detectors": "threshold"}

#: Each gives the object, the query, its arguments and, as a last dict, its keywords.
_JOBS: dict[str, Callable[[], tuple[Any, ...]]] = {
    "Amplitude, n = 27": lambda: (_state(27), "amplitude", first_modes(27, 54)),
    "The same by the merge, n = 25": lambda: (
        _state(25),
        "amplitude",
        first_modes(25, 50),
        {"method": "merge"},
    ),
    "Amplitude, 100 photons, depth 22": lambda: (_shallow(200, 22), "amplitude", [1, 0] * 100),
    "200,000 amplitudes, n = 10": lambda: (_state(10), "amplitudes", _patterns(200_000, 10, 20)),
    "100 amplitudes, n = 21": lambda: (_state(21), "amplitudes", _patterns(100, 21, 42)),
    "All amplitudes, n = 10": lambda: (_state(10), "amplitudes"),
    "All amplitudes of two terms, n = 9": lambda: (_two_terms(9), "amplitudes"),
    "Amplitude of 16 squeezed states": lambda: (
        ob.OBMPS.from_kets(haar(16), [ob.squeezed(0.5, 0, 9)] * 16),
        "amplitude",
        [1] * 16,
    ),
    "Heralded norm, n = 25": lambda: (_state(25).project({0: 1}), "norm"),
    "Heralded norm, 500 photons, depth 4": lambda: (_shallow(1000, 4).project({9: 1}), "norm"),
    "Correlator, 1,000 sources": lambda: (
        ob.OBMPS(haar(1000), [1] * 1000),
        "expectation",
        [0, 1],
        [0, 1],
    ),
    "MPS, n = 9": lambda: (_state(9), "to_mps"),
    "MPS, n = 10, `max_bond=64`": lambda: (_state(10), "to_mps", {"max_bond": 64}),
    "MPS, 20 photons, depth 16, `max_bond=96`": lambda: (
        _shallow(40, 16),
        "to_mps",
        {"max_bond": 96},
    ),
    "MPS, 200 photons, depth 6": lambda: (_shallow(400, 6), "to_mps"),
    "MPS, 20 photons, depth 8": lambda: (_shallow(40, 8), "to_mps"),
    "MPS of 45 and 45 photons in 4 modes": lambda: (ob.OBMPS(haar(4), [45, 45, 0, 0]), "to_mps"),
    "MPO, n = 7": lambda: (_state(7), "to_mpo"),
    "20,000 samples, n = 10": lambda: (_state(10), "sample", 20_000),
    "200 samples, n = 20": lambda: (_state(20), "sample", 200),
    "1,000 samples, 200 photons, depth 6": lambda: (_shallow(400, 6), "sample", 1000),
    "Samples of two terms from their table, n = 8": lambda: (_two_terms(8), "sample", 10**6),
    "Samples of two terms by rejection, n = 12": lambda: (_two_terms(12), "sample", 5000),
    "Samples of 100 kets along their MPS": lambda: (
        ob.OBMPS.from_kets(brickwork(100, 2), [[0.9, 0.3j, 0.1]] * 100),
        "sample",
        2000,
    ),
    "24 in, 12 out": lambda: (_lab(24, transmission=0.5), "probability", first_modes(12, 48)),
    "100 in, 9 out": lambda: (_lab(100, transmission=0.1), "probability", first_modes(9, 200)),
    "17 in, 9 out, inner loss": lambda: (_lab(17, True), "probability", first_modes(9, 34)),
    "2,000 patterns, 12 in, 8 out, inner loss": lambda: (
        _lab(12, True),
        "probabilities",
        _patterns(2000, 8, 24),
    ),
    "One pattern, n = 14, x = 0.9": lambda: (_lab(14, **_X), "probability", first_modes(14, 28)),
    "The same with loss, 15 in, 10 out": lambda: (
        _lab(15, **_NOISY),
        "probability",
        first_modes(10, 30),
    ),
    "17 in, 11 clicks": lambda: (
        _lab(17, transmission=0.7, **_CLICKS),
        "probability",
        first_modes(11, 34),
    ),
    "200 noisy patterns, n = 10": lambda: (_lab(10, **_X), "probabilities", _patterns(200, 10, 20)),
    "300,000 noisy patterns, n = 4": lambda: (
        _lab(4, **_NOISY),
        "probabilities",
        _patterns(300_000, 3, 8),
    ),
    "Distribution, n = 10": lambda: (_lab(10), "distribution"),
    "The same with loss, n = 9": lambda: (_lab(9, transmission=0.7), "distribution"),
    "The same with x, n = 8": lambda: (_lab(8, **_NOISY), "distribution"),
    "The same with clicks, n = 9": lambda: (_lab(9, **_NOISY, **_CLICKS), "distribution"),
    "Three modes, n = 14, x = 0.9": lambda: (_lab(14, **_NOISY), "marginal", [0, 1, 2]),
    "One mode, n = 400, x = 0.9": lambda: (_lab(400, **_NOISY), "marginal", [0]),
    "Two modes of clicks, n = 100": lambda: (_lab(100, **_CLICKS), "marginal", [0, 1]),
    "Moment of order 9, n = 100": lambda: (_lab(100), "moment", range(9)),
    "Moment of order 4, n = 50, a Gram matrix": lambda: (
        _lab(50, gram=ob.dichotomic_gram(np.linspace(0.5, 1, 50))),
        "moment",
        range(4),
    ),
    "Two modes, n = 35, x = 0.9": lambda: (_lab(35, **_X), "marginal", [0, 1]),
    "Noisy samples, n = 20": lambda: (_lab(20, **_NOISY, g2=0.02), "sample", 5000),
    "A million noisy samples, n = 4": lambda: (_lab(4, **_NOISY), "sample", 10**6),
    "A pattern of 50 photons at depth 10, x = 0.9": lambda: (
        ob.Experiment(brickwork(100, 10), [1, 0] * 50, **_NOISY, **_CLICKS),
        "probability",
        [1, 0, 0] * 33 + [1],
    ),
    "The clicks of 60 photons at depth 6": lambda: (
        ob.Experiment(brickwork(120, 6), [1, 0] * 60, **_NOISY, **_CLICKS),
        "binned",
        [range(120)],
    ),
    "Distribution with dark counts, n = 5": lambda: (
        _lab(5, **_NOISY, dark_counts=3e-3),
        "distribution",
    ),
    "Brightness and g2, n = 5": lambda: (_lab(5, **_X, brightness=0.5, g2=0.02), "distribution"),
    "Dark clicks, 18 in, 9 out": lambda: (
        _lab(18, **_NOISY, **_CLICKS, dark_counts=1e-3),
        "probability",
        first_modes(9, 36),
    ),
    "Two sources of 5 pairs": lambda: (_pairs(haar(4), 2, 6), "distribution"),
    "Samples of 30 kets beside 30 mixtures": lambda: (
        ob.Experiment.from_sources(
            brickwork(60, 2),
            dict(enumerate([[0.8, 0.6], ob.mixture([0.78, 0.18, 0.04])] * 30)),
            **_NOISY,
        ),
        "sample",
        500,
    ),
    "Density MPO, 24 photons, depth 6, `max_bond=64`": lambda: (
        ob.Experiment(brickwork(48, 6), [1, 0] * 24, transmission=0.3),
        "density_mpo",
        4,
        {"max_bond": 64},
    ),
    "Density matrix, n = 5": lambda: (_lab(5, transmission=0.7), "density_matrix"),
    "Three qubits, n = 7, x and g2": lambda: (
        _lab(7, **_NOISY, g2=0.01),
        "qubit_state",
        [(0, 1), (2, 3), (4, 5)],
    ),
    "`Circuit`: two modes behind 30 sources": lambda: (
        _circuit([1] * 30, 30, 0.99),
        "partial_trace",
        [14, 15],
    ),
    "`Circuit`: a marginal of kets": lambda: (
        _circuit([ob.coherent(0.5, 4)] * 12, 3, 0.9),
        "compute_marginal",
        [5],
    ),
    "One loop, 200 shots of 5,000 photons": lambda: (_loops([1] * 5000, 1).state, "sample", 200),
    "Two loops, an amplitude": lambda: (_loops([1] * 60, 1, 7).state, "amplitude", [1] * 60),
    "Two lossy loops, a probability": lambda: (
        _loops([1] * 24, 1, 2, transmission=0.9).experiment(),
        "probability",
        [1, 1, 0] * 8,
    ),
    "One loop, the MPS of 100 photons": lambda: (_loops([1] * 100, 1).state, "to_mps"),
    "`Circuit`: a dense ket": lambda: (_circuit([1, 1, 0, 1, 1, 1, 1, 1], 8), "to_dense"),
    "`Circuit`: dephased samples": lambda: (_circuit([1, 0] * 6, 8, 0.95, 0.2), "sample", 10_000),
}


def _prepared(make: Callable[[], tuple[Any, ...]]) -> tuple[Callable[[], Any], Callable[[], Any]]:
    """The plan and the run of a job, on an object that has answered nothing yet."""
    subject, query, *arguments = make()
    keywords = arguments.pop() if arguments and isinstance(arguments[-1], dict) else {}
    if query in ("to_mps", "density_mpo"):
        keywords["info"] = {}

    def run() -> None:
        result = getattr(subject, query)(*arguments, **keywords)
        for _ in result if isinstance(result, Iterator) else ():
            pass

    return lambda: subject.plan(query, *arguments, **keywords), run


def _peak_bytes(run: Callable[[], Any]) -> int:
    """What Python, NumPy and the kernels allocate. LAPACK's own workspace is not seen."""
    gc.collect()
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _factor(planned: float, measured: float) -> float:
    return max(planned / measured, measured / planned)


def plans() -> Iterator[Row]:
    """Plans against their runs"""
    for name, make in _JOBS.items():
        plan = _prepared(make)[0]()
        taken = min(timed(_prepared(make)[1]) for _ in range(3))
        peak = _peak_bytes(_prepared(make)[1])
        is_small = max(peak, plan.memory) < _SMALL_BYTES
        bytes_ = "both small" if is_small else f"{plan.memory / peak:.2f}×"
        yield Row(
            f"{name} ({plan.method})",
            f"{seconds(taken)}, {peak / 1e6:,.0f} MB",
            f"its plan, {seconds(plan.seconds)}, {plan.memory / 1e6:,.0f} MB",
            f"{plan.seconds / taken:.2f}×, {bytes_}",
            f"{_TIME_FACTOR}×, {_MEMORY_FACTOR}×",
            _factor(plan.seconds, taken) <= _TIME_FACTOR
            and (is_small or _factor(plan.memory, peak) <= _MEMORY_FACTOR),
        )
