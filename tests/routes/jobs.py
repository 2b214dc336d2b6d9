"""Varied jobs, each as (object, query, arguments), for tests of which route a job takes."""

import numpy as np
from scipy.linalg import block_diag

import obmps_plugin as ob
from tests.support import SPLITTER, brickwork, gaussian, haar, waveguides


def first(n, n_modes):
    return [1] * n + [0] * (n_modes - n)


def lossy(n_modes):
    return haar(n_modes) @ np.diag(np.linspace(0.6, 0.95, n_modes)) @ haar(n_modes, 1)


def gram(rank, n):
    states = gaussian(rank, n)
    states /= np.linalg.norm(states, axis=0)
    return states.conj().T @ states


def spread(shots, n, n_modes):
    return np.random.default_rng(0).multinomial(n, np.ones(n_modes) / n_modes, shots)


def state(n, n_modes=None):
    return ob.OBMPS(haar(n_modes or 2 * n), first(n, n_modes or 2 * n))


def shallow(n_modes, depth):
    return ob.OBMPS(brickwork(n_modes, depth), [1, 0] * (n_modes // 2))


def squeezers(n, n_modes, length, matrix=None):
    kets = [ob.squeezed(0.3, 0.1 * k, length) for k in range(n)] + [0] * (n_modes - n)
    return ob.OBMPS.from_kets(haar(n_modes) if matrix is None else matrix, kets)


def two_terms(n):
    terms = {tuple(first(n, 2 * n)): 0.6, tuple(first(n, 2 * n)[::-1]): 0.8j}
    return ob.OBMPS.from_superposition(haar(2 * n), terms)


def lab(n, matrix=None, **imperfections):
    return ob.Experiment(
        haar(2 * n) if matrix is None else matrix, first(n, 2 * n), **imperfections
    )


def chain(n_modes, depth, **imperfections):
    return ob.Experiment(brickwork(n_modes, depth), [1, 0] * (n_modes // 2), **imperfections)


def circuit(photons, depth, transmission=1.0, sigma=0.0):
    circ = ob.Circuit.from_kets(photons)
    for layer in range(depth):
        for i in range(layer % 2, circ.N - 1, 2):
            circ.bs(0.5 + 0.1 * i, 0.3 * layer, i, i + 1)
        circ.loss(transmission, layer % circ.N)
        circ.dephase(sigma, 1)
    return circ


def loops(n_modes, *lengths, transmission=1.0):
    circ = ob.Circuit([1] * n_modes)
    for length in lengths:
        circ.loop(length, 0.7, 0.3, transmission)
    return circ


def pairs(n, n_modes, matrix=None, **imperfections):
    kets = (ob.photon_pairs(0.3, k, 3) for k in range(n))
    sources = {(2 * k, 2 * k + 1): ket / np.linalg.norm(ket) for k, ket in enumerate(kets)}
    matrix = haar(n_modes) if matrix is None else matrix
    return ob.Experiment.from_sources(matrix, sources, **imperfections)


def x(value):
    return {"indistinguishability": value}


CLICKS = {"detectors": "threshold"}
WEAK = [0.9, 0.3j, 0.1]

JOBS = {
    "a small amplitude": lambda: (state(5), "amplitude", first(5, 10)),
    "a dense amplitude": lambda: (state(14), "amplitude", first(14, 28)),
    "a large dense amplitude": lambda: (state(22), "amplitude", first(22, 44)),
    "a shallow amplitude": lambda: (shallow(120, 4), "amplitude", [1, 0] * 60),
    "a bunched amplitude": lambda: (ob.OBMPS(SPLITTER, [40, 40]), "amplitude", [30, 50]),
    "a suppressed amplitude": lambda: (
        ob.OBMPS(np.fft.fft(np.eye(12)) / 12**0.5, [1] * 12),
        "amplitude",
        [1] * 12,
    ),
    "many small amplitudes": lambda: (state(6), "amplitudes", spread(200, 6, 12)),
    "some large amplitudes": lambda: (state(17), "amplitudes", spread(3, 17, 34)),
    "all amplitudes": lambda: (state(5), "amplitudes"),
    "an amplitude of two terms": lambda: (two_terms(4), "amplitude", first(4, 8)),
    "an amplitude of kets": lambda: (squeezers(6, 6, 9), "amplitude", [2, 1, 1, 2, 1, 1]),
    "an amplitude of two long kets": lambda: (squeezers(2, 18, 19), "amplitude", [1] * 18),
    "a few amplitudes of kets": lambda: (squeezers(8, 8, 9), "amplitudes", spread(3, 8, 8)),
    "many amplitudes of kets": lambda: (squeezers(3, 4, 5), "amplitudes", spread(30, 4, 4)),
    "a few amplitudes of two terms": lambda: (two_terms(7), "amplitudes", spread(3, 7, 14)),
    "the norm behind a unitary": lambda: (state(30), "norm"),
    "a small heralded norm": lambda: (state(4).project({0: 1}), "norm"),
    "a wide heralded norm": lambda: (state(15).project({0: 1}), "norm"),
    "a long heralded norm": lambda: (shallow(100, 3).project({5: 1}), "norm"),
    "the heralded norm of long kets": lambda: (squeezers(3, 3, 17).project({0: 2}), "norm"),
    "a correlator": lambda: (state(30), "expectation", [0, 1], [0, 1]),
    "a small heralded correlator": lambda: (state(4).project({0: 1}), "expectation", [0], [1]),
    "a wide heralded correlator": lambda: (state(14).project({0: 1}), "expectation", [0], [1]),
    "a long heralded correlator": lambda: (
        shallow(100, 3).project({5: 1}),
        "expectation",
        [3],
        [4],
    ),
    "dense samples": lambda: (state(10), "sample", 10),
    "bunched samples": lambda: (ob.OBMPS(haar(30), [20, 20] + [0] * 28), "sample", 10),
    "shallow samples": lambda: (shallow(80, 4), "sample", 10),
    "samples of separate chips": lambda: (
        ob.OBMPS(block_diag(*(haar(8, seed) for seed in range(6))), [1] * 48),
        "sample",
        10,
    ),
    "samples of one source": lambda: (ob.OBMPS(haar(3), [50, 0, 0]), "sample", 10),
    "samples of a small superposition": lambda: (two_terms(3), "sample", 10),
    "samples of a wide superposition": lambda: (two_terms(11), "sample", 10),
    "samples of weak kets": lambda: (
        ob.OBMPS.from_kets(haar(14), [ob.coherent(0.1, 5)] * 14),
        "sample",
        10,
    ),
    "samples of a long chain of kets": lambda: (
        ob.OBMPS.from_kets(brickwork(40, 2), [WEAK] * 40),
        "sample",
        10,
    ),
    "a dense MPS": lambda: (state(5), "to_mps"),
    "a shallow MPS": lambda: (shallow(60, 4), "to_mps"),
    "a bunched MPS": lambda: (ob.OBMPS(SPLITTER, [40, 40]), "to_mps"),
    "a long bunched MPS": lambda: (ob.OBMPS(brickwork(12, 1), [14] * 12), "to_mps"),
    "a cut MPS that a sweep makes quickly": lambda: (shallow(20, 4), "to_mps", {"cutoff": 1e-6}),
    "the cut MPS of waveguides": lambda: (
        ob.OBMPS(waveguides(32, 0.5), [1, 0] * 16),
        "to_mps",
        {"cutoff": 1e-8},
    ),
    "the cut MPS of squeezed states": lambda: (
        ob.OBMPS.from_kets(haar(6), [ob.squeezed(0.2, 0, 9)] * 6),
        "to_mps",
        {"cutoff": 1e-5},
    ),
    "the MPS of many sources in two modes": lambda: (
        ob.OBMPS(haar(30)[:2], [1] * 30),
        "to_mps",
    ),
    "an MPO": lambda: (state(3), "to_mpo"),
    "a heralded MPO": lambda: (state(3).project({0: 1}), "to_mpo"),
    "an ideal probability": lambda: (lab(6), "log_probabilities", [first(6, 12)]),
    "loss at the input": lambda: (lab(8, transmission=0.7), "probability", first(4, 16)),
    "much loss at the input": lambda: (lab(16, transmission=0.7), "probability", first(9, 32)),
    "few of many photons": lambda: (lab(60, transmission=0.1), "probability", first(4, 120)),
    "inner loss": lambda: (lab(8, lossy(16)), "probability", first(6, 16)),
    "much inner loss": lambda: (lab(13, lossy(26)), "probability", first(4, 26)),
    "a Gram matrix": lambda: (lab(9, gram=gram(9, 9)), "probability", first(9, 18)),
    "a lossy Gram matrix": lambda: (
        lab(7, gram=gram(7, 7), transmission=0.8),
        "probability",
        first(4, 14),
    ),
    "identical clicks": lambda: (lab(10, transmission=0.7, **CLICKS), "probability", first(7, 20)),
    "dim clicks": lambda: (
        lab(8, transmission=0.01, **x(0.8), **CLICKS),
        "probability",
        first(6, 16),
    ),
    "a dip that nearly vanishes": lambda: (
        ob.Experiment(SPLITTER, [1, 1], **x(1 - 1e-9)),
        "probability",
        [1, 1],
    ),
    "a long classical chain": lambda: (chain(80, 3, **x(0)), "probability", [1, 0] * 40),
    "many noisy probabilities": lambda: (lab(4, **x(0.9)), "probabilities", spread(300, 4, 8)),
    "a few noisy probabilities": lambda: (lab(8, **x(0.9)), "probabilities", spread(3, 8, 16)),
    "an ideal distribution": lambda: (lab(5), "distribution"),
    "a uniformly lossy distribution": lambda: (lab(5, transmission=0.7), "distribution"),
    "a noisy distribution": lambda: (lab(4, transmission=0.7, g2=0.02, **x(0.9)), "distribution"),
    "a small marginal": lambda: (lab(5, **x(0.9)), "marginal", [0, 3]),
    "one mode of many photons": lambda: (lab(40, **x(0.9)), "marginal", [3]),
    "two modes of many photons": lambda: (lab(24), "marginal", [3, 5]),
    "a shallow marginal": lambda: (chain(200, 3, transmission=0.8, **x(0.9)), "marginal", [7, 8]),
    "bins": lambda: (lab(8, efficiency=0.9), "binned", [[0, 1, 2], [5, 6]]),
    "a pair moment": lambda: (lab(30, **x(0.9)), "moment", [0, 1]),
    "a high moment": lambda: (lab(30), "moment", [0, 1, 2, 3]),
    "a high noisy moment": lambda: (lab(10, **x(0.9)), "moment", [0, 1, 2]),
    "a moment of clicks": lambda: (lab(30, **CLICKS), "moment", [0, 1]),
    "noisy samples": lambda: (lab(10, transmission=0.8, **x(0.9)), "sample", 10),
    "noisy shallow samples": lambda: (chain(120, 4, g2=0.02, **x(0.95)), "sample", 10),
    "overlapping photons in one mode": lambda: (
        ob.Experiment(haar(3), [2, 1, 0], gram=gram(2, 3)),
        "sample",
        10,
    ),
    "a circuit's marginal": lambda: (circuit([1, 0] * 20, 3, 0.9), "compute_marginal", [4, 5]),
    "a marginal of kets": lambda: (circuit([WEAK] * 6, 2, 0.9), "compute_marginal", [2]),
    "a small density matrix": lambda: (circuit([1, 1, 0], 3), "partial_trace", [0, 1]),
    "one mode behind many sources": lambda: (circuit([1] * 16, 12), "partial_trace", [7]),
    "a noisy shallow probability": lambda: (
        chain(120, 4, transmission=0.8, **x(0.9), **CLICKS),
        "probability",
        [1, 0, 0, 1, 0] * 24,
    ),
    "the clicks of a whole chain": lambda: (
        chain(60, 3, **x(0.9), **CLICKS),
        "binned",
        [range(60)],
    ),
    "dark clicks": lambda: (
        lab(14, transmission=0.6, dark_counts=1e-3, **CLICKS),
        "probability",
        first(7, 28),
    ),
    "a distribution of wires": lambda: (
        lab(5, transmission=0.7, detectors=ob.Detector.multiplexed(4), **x(0.9)),
        "distribution",
    ),
    "dim sources with g2": lambda: (lab(5, brightness=0.5, g2=0.02), "distribution"),
    "a distribution of pairs": lambda: (pairs(2, 8, efficiency=0.8, **CLICKS), "distribution"),
    "samples of many pairs": lambda: (pairs(20, 40, brickwork(40, 2), **x(0.9)), "sample", 10),
    "samples of thermal light": lambda: (
        ob.Experiment.from_sources(haar(20), dict.fromkeys(range(10), ob.thermal(0.5, 12))),
        "sample",
        10,
    ),
    "samples of a loop": lambda: (loops(50, 1), "sample", 10),
    "noisy samples of two loops": lambda: (
        loops(30, 1, 3, transmission=0.9).experiment(**x(0.9)),
        "sample",
        10,
    ),
    "an amplitude of a loop's matrix": lambda: (
        ob.OBMPS(loops(80, 1).matrix, [1] * 80),
        "amplitude",
        [0] * 3 + [1] * 76 + [4],
    ),
    "a probability of a lossy loop": lambda: (
        loops(60, 1, transmission=0.9).experiment(),
        "probability",
        [1, 1, 0] * 20,
    ),
    "the MPS of a loop": lambda: (loops(50, 1).state, "to_mps"),
    "a density MPO": lambda: (chain(24, 4, transmission=0.3), "density_mpo", 4),
    "a density matrix": lambda: (lab(4, transmission=0.7), "density_matrix"),
    "the state of two modes": lambda: (lab(16, transmission=0.7), "density_matrix", [0, 1]),
    "noisy qubits": lambda: (lab(4, g2=0.01, **x(0.9)), "qubit_state", [(0, 1), (2, 3)]),
    "a small dense ket": lambda: (circuit([1, 1, 0], 3), "to_dense"),
}
