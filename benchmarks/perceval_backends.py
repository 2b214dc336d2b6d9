"""Whole Perceval jobs, from building the Processor to its results.

`kind` is Perceval's ``Processor`` or ours. Each job has `n` photons in the first of `m` Haar-random
modes, and every run builds its processor anew, so that no cache outlives it.
"""

from collections.abc import Callable
from typing import Any

import perceval as pcvl
from scipy.stats import unitary_group

Noise = pcvl.NoiseModel | None


def _builder(kind: type, backend: str, n: int, m: int, noise: Noise) -> Callable[[], Any]:
    matrix = pcvl.Matrix(unitary_group.rvs(m, random_state=0))

    def build() -> pcvl.Processor:
        processor = kind(backend, pcvl.Unitary(matrix), noise=noise)
        processor.min_detected_photons_filter(0)
        processor.with_input(pcvl.BasicState([1] * n + [0] * (m - n)))
        return processor

    return build


def strong_job(
    kind: type, n: int, m: int, noise: Noise = None, precision: float | None = 0
) -> Callable[[], Any]:
    """A callable that returns the whole output distribution."""
    build = _builder(kind, "SLOS", n, m, noise)
    return lambda: build().probs(precision=precision)["results"]


def sampling_job(kind: type, n: int, m: int, shots: int, noise: Noise = None) -> Callable[[], Any]:
    """A callable that returns `shots` samples."""
    build = _builder(kind, "CliffordClifford2017", n, m, noise)
    return lambda: build().samples(shots)["results"]


def gate_job(kind: type, noise: Noise) -> Callable[[], Any]:
    """A callable that returns what the catalogue's heralded CNOT makes of |1⟩|0⟩."""
    gate = pcvl.catalog["heralded cnot"].build_experiment()

    def run() -> Any:
        processor = kind("SLOS", 4, noise=noise)
        processor.add(0, gate)
        processor.min_detected_photons_filter(2)
        processor.with_input(pcvl.BasicState([0, 1, 1, 0]))
        return processor.probs()["results"]

    return run
