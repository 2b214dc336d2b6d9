"""Whole Perceval jobs, from building the Processor to its results, on any backend.

`backend` is the name of one of Perceval's own, such as "SLOS" or "CliffordClifford2017", or an
instance of ours. Each job has `n` photons in the first of `m` Haar-random modes. An instance serves
as a template: every run gets a fresh copy, as a name does, so that no cache outlives a run.
"""

import copy
from collections.abc import Callable

import perceval as pcvl
from scipy.stats import unitary_group

Backend = str | pcvl.ABackend
Noise = pcvl.NoiseModel | None


def _builder(backend: Backend, n: int, m: int, noise: Noise) -> Callable[[], pcvl.Processor]:
    matrix = pcvl.Matrix(unitary_group.rvs(m, random_state=0))

    def build() -> pcvl.Processor:
        processor = pcvl.Processor(copy.deepcopy(backend), pcvl.Unitary(matrix), noise=noise)
        processor.min_detected_photons_filter(0)
        processor.with_input(pcvl.BasicState([1] * n + [0] * (m - n)))
        return processor

    return build


def strong_job(backend: Backend, n: int, m: int, noise: Noise = None) -> Callable[[], object]:
    """A callable that returns the whole output distribution."""
    build = _builder(backend, n, m, noise)
    return lambda: build().probs(precision=0)["results"]


def sampling_job(
    backend: Backend, n: int, m: int, shots: int, noise: Noise = None
) -> Callable[[], object]:
    """A callable that returns `shots` samples."""
    build = _builder(backend, n, m, noise)
    return lambda: build().samples(shots)["results"]
