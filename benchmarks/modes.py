"""Shallow circuits, whose time and memory must be linear in the modes."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

import obmps_plugin as ob

from .harness import Row, peak_bytes, seconds, timed

_DEPTH = 3
_SIZES = 2_000, 20_000
_NOISE = {"indistinguishability": 0.9, "transmission": 0.8, "g2": 0.01}
# Ten times the modes may take this many times as much. The rest is caches and noise.
_LINEAR = 15


def _angles(n_modes: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(0.3, 1.2, (_DEPTH, n_modes, 2))


def matrix(n_modes: int) -> Any:
    """A brickwork as a sparse matrix."""
    product = scipy.sparse.eye_array(n_modes, dtype=complex, format="csr")
    for layer, (theta, phi) in enumerate(_angles(n_modes).transpose(0, 2, 1)):
        is_upper = (np.arange(n_modes) % 2 == layer % 2)[:-1]
        crossed = (np.sin(theta) * np.exp(1j * phi))[:-1] * is_upper
        straight = np.ones(n_modes)
        straight[:-1][is_upper] = straight[1:][is_upper] = np.cos(theta[:-1][is_upper])
        gates = scipy.sparse.diags_array([crossed, straight, -crossed.conj()], offsets=[-1, 0, 1])
        product = gates.tocsr() @ product
    return product


def experiment(n_modes: int, **noise: Any) -> ob.Experiment:
    return ob.Experiment(matrix(n_modes), [1, 0] * (n_modes // 2), **noise)


def circuit(n_modes: int, is_lossy: bool = False) -> ob.Circuit:
    circ = ob.Circuit([1, 0] * (n_modes // 2))
    for layer, angles in enumerate(_angles(n_modes).tolist()):
        for i in range(layer % 2, n_modes - 1, 2):
            circ.bs(*angles[i], i, i + 1)
            if is_lossy and layer == 1:
                circ.loss(0.9, i)
    return circ


def one_gate(n_modes: int) -> ob.Circuit:
    circ = ob.Circuit([1, 1, 1] + [0] * (n_modes - 3))
    circ.bs(0.7, 0.1, 0, 1)
    return circ


_JOBS = {
    "An `Experiment` and a marginal": "experiment(M).marginal([100, 101])",
    "The same with x, loss and `g2`": f"experiment(M, **{_NOISE}).marginal([100, 101])",
    "A noisy `Experiment` and a moment": f"experiment(M, **{_NOISE}).moment([100, 101, 102])",
    "A `Circuit` and a marginal": "circuit(M).compute_marginal([100, 101])",
    "The same with loss inside": "circuit(M, True).compute_marginal([100, 101])",
    "Three photons, one gate, and a marginal": "one_gate(M).compute_marginal([0, 1])",
    "100 noisy samples": f"experiment(M, **{_NOISE}).sample(100, seed=0)",
    "100 samples of the lossy `Circuit`": "list(circuit(M, True).sample(100, seed=0))",
}


def modes() -> Iterator[Row]:
    """Depth 3 with a photon in every other mode, at 20,000 modes and at 2,000"""
    for name, code in _JOBS.items():
        setup = f"from benchmarks.modes import *; M = 600; {code}"
        (small, large), (few, many) = zip(
            *(
                (
                    min(
                        timed(lambda size=size, code=code: eval(code, globals(), {"M": size}))
                        for _ in range(2)
                    ),
                    peak_bytes(setup, f"M = {size}; {code}"),
                )
                for size in _SIZES
            ),
            strict=True,
        )
        is_sample = "sample" in code
        yield Row(
            name,
            f"{seconds(large)}, {many / 1e6:,.0f} MB",
            f"2,000 modes, {seconds(small)}, {few / 1e6:,.0f} MB",
            f"{large / small:.1f}× as long",
            f"at most {_LINEAR}×, 500 MB" + ", 5 s" * (not is_sample),
            large <= _LINEAR * small and not many > 5e8 and (is_sample or large <= 5),
        )
