"""Whole programs on our backends, Python overhead included."""

from collections.abc import Iterator

import obmps_plugin as ob
from obmps_plugin.adapters.perceval import SamplingBackend, StrongBackend
from obmps_plugin.adapters.strawberryfields import OBMPSBackend, sf

from .harness import Row, haar, race, within
from .perceval_backends import sampling_job, strong_job


def _build_circuit() -> object:
    circuit = ob.Circuit([1, 0] * 500)
    for layer in range(10):
        for i in range(layer % 2, 999, 2):
            circuit.bs(0.3 + 0.001 * i, 0.1 * layer, i, i + 1)
    return circuit.matrix


def _strawberry_fields() -> object:
    program = sf.Program(24)
    with program.context as q:
        for mode in q[:12]:
            sf.ops.Fock(1) | mode
        sf.ops.Interferometer(haar(24)) | q
        sf.ops.MeasureFock() | q
    return sf.Engine(OBMPSBackend()).run(program, shots=1000).samples


def backends() -> Iterator[Row]:
    """Drop-in use, end to end"""
    for n in (6, 8):
        ours, theirs = (strong_job(backend, n, 2 * n) for backend in (StrongBackend(), "SLOS"))
        yield race(
            f"`Processor.probs`, n = {n}, M = {2 * n}", ours, "Perceval's SLOS", theirs, None
        )
    for n, shots in ((10, 10_000), (16, 500)):
        ours, theirs = (
            sampling_job(backend, n, 2 * n, shots)
            for backend in (SamplingBackend(), "CliffordClifford2017")
        )
        job = f"`Processor.samples`, {shots:,} of n = {n}, M = {2 * n}"
        yield race(job, ours, "Perceval's Clifford2017", theirs, None)
    yield within("A `Circuit` of 1,000 modes and 5,000 gates", _build_circuit, 1)
    yield within("Strawberry Fields, 1,000 shots of 12 photons in 24 modes", _strawberry_fields, 10)
