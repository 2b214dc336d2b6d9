"""Whole programs on our backends, Python overhead included."""

from collections.abc import Callable, Iterator
from typing import Any

import perceval as pcvl

import obmps_plugin as ob
from obmps_plugin.adapters.perceval import Processor
from obmps_plugin.adapters.strawberryfields import OBMPSBackend, sf

from .harness import Row, agree, best, haar, race, seconds, within
from .perceval_backends import gate_job, sampling_job, strong_job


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


def _perceval() -> Iterator[Row]:
    noise, kinds = (
        pcvl.NoiseModel(indistinguishability=0.92, transmittance=0.7),
        (
            Processor,
            pcvl.Processor,
        ),
    )
    for precision, target in (None, 10), (0, 200):
        ours, theirs = (strong_job(kind, 6, 12, noise, precision) for kind in kinds)
        peer = f"SLOS at {'its default precision' if precision is None else '`precision=0`'}"
        yield race("Noisy `probs`, n = 6, M = 12", ours, peer, theirs, target)
    found, right = ours(), theirs()
    agree([found[state] for state in right], list(right.values()))
    for n in 6, 8:
        ours, theirs = (strong_job(kind, n, 2 * n, precision=None) for kind in kinds)
        yield race(f"Ideal `probs`, n = {n}, M = {2 * n}", ours, "SLOS", theirs, 1)
    for n, shots, target in (10, 10_000, 1.5), (20, 1000, 8):
        ours, theirs = (sampling_job(kind, n, 2 * n, shots, noise) for kind in kinds)
        job = f"Noisy `samples`, {shots:,} of n = {n}, M = {2 * n}"
        yield race(job, ours, "Perceval's sampler", theirs, target)
    for g2 in 0, 0.01:
        noise = pcvl.NoiseModel(indistinguishability=0.92, transmittance=0.7, g2=g2)
        ours, theirs = (gate_job(kind, noise) for kind in kinds)
        yield race(f"The heralded CNOT with that noise, g2 = {g2}", ours, "SLOS", theirs, 1)


def _loop(backend: str, shots: int) -> Callable[[], object]:
    def run() -> object:
        program = sf.TDMProgram(N=2)
        with program.context([0.9, 0.6, 1.1, 0.7], [0.0, 0.4, 1.3, 2.0]) as (p, q):
            sf.ops.Fock(1) | q[1]
            sf.ops.BSgate(p[0], p[1]) | (q[0], q[1])
            sf.ops.MeasureFock() | q[0]
        return sf.Engine(backend, backend_options={"cutoff_dim": 8}).run(program, shots=shots)

    return run


def _rounds(n_rounds: int) -> Callable[[], object]:
    mixer = sf.ops.Interferometer(haar(3))

    def run() -> object:
        program = sf.Program(3)
        with program.context as q:
            for _ in range(n_rounds):
                sf.ops.Fock(1) | q[0]
                mixer | q
                sf.ops.MeasureFock() | q[0]
        return sf.Engine("obmps", backend_options={"seed": 1}).run(program)

    return run


def _kerr(backend: str) -> Callable[[], Any]:
    matrix = haar(6)

    def run() -> Any:
        program = sf.Program(6)
        with program.context as q:
            for mode in q:
                sf.ops.Sgate(0.2) | mode
            sf.ops.Interferometer(matrix) | q
            sf.ops.Kgate(0.4) | q[2]
        return sf.Engine(backend, backend_options={"cutoff_dim": 6}).run(program).state.ket()

    return run


def _linear(job: str, few: Callable[[], object], many: Callable[[], object]) -> Row:
    short, long = best(few, many)
    against, result = f"a tenth of them, {seconds(short)}", f"{long / short:.1f}× as long"
    return Row(job, seconds(long), against, result, "linear", long <= 13 * short)


def backends() -> Iterator[Row]:
    """Drop-in use, end to end"""
    yield from _perceval()
    for shots in 20, 200:
        job = f"A `TDMProgram` with one loop and 4 bins, {shots} shots"
        yield race(job, _loop("obmps", shots), "`fock`", _loop("fock", shots), 1)
    yield _linear("The same 200 shots", _loop("obmps", 20), _loop("obmps", 200))
    yield _linear("Three modes, 300 rounds of a photon and a reading", _rounds(30), _rounds(300))
    ours, theirs = _kerr("obmps"), _kerr("fock")
    agree(ours(), theirs(), 1e-2)  # The fock backend cuts off after each splitter of its mesh.
    job = "The ket of 6 squeezers, a mesh and a Kerr gate, `cutoff_dim=6`"
    yield race(job, ours, "`fock`", theirs, 1)
    yield within("A `Circuit` of 1,000 modes and 5,000 gates", _build_circuit, 1)
    yield within("Strawberry Fields, 1,000 shots of 12 photons in 24 modes", _strawberry_fields, 10)
