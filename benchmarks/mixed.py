"""Density MPOs against quimb, and density matrices and gates against Perceval."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import perceval as pcvl
import quimb.tensor as qtn

import obmps_plugin as ob
from tests.densities import gates

from .harness import (
    Row,
    agree,
    best,
    first_modes,
    haar,
    peak_bytes,
    race,
    ratio,
    seconds,
    timed,
    within,
)
from .mps import Gate, fock_splitter, mesh

_DIM, _BOND, _TRANSMISSION = 4, 48, 0.3
_NOISE = {"indistinguishability": 0.95, "g2": 0.01, "transmission": 0.8}


def ours(matrix: np.ndarray, max_bond: int = _BOND) -> Any:
    lab = ob.Experiment(matrix, [1, 0] * (len(matrix) // 2), transmission=_TRANSMISSION)
    return lab.density_mpo(_DIM, max_bond=max_bond, info={})


@functools.cache  # Making the gates is not part of the race.
def _on_both_sides(theta: float, phi: float) -> np.ndarray:
    gate = fock_splitter(theta, phi, _DIM).reshape((_DIM,) * 4)
    return np.einsum("abcd,efgh->aebfcgdh", gate, gate.conj()).reshape(_DIM**4, -1)


def _by_quimb(splitters: list[Gate], n_modes: int) -> Any:
    """ρ as an MPS of dimension d². Each gate is split at the centre of the canonical form."""
    chances = ([1 - _TRANSMISSION, _TRANSMISSION, 0, 0], [1, 0, 0, 0])
    rho = qtn.MPS_product_state([np.diag(own).ravel() + 0j for own in chances * (n_modes // 2)])
    centre: dict[str, Any] = {}
    for theta, phi, mode in splitters:
        gate = _on_both_sides(theta, phi)
        rho.gate_with_auto_swap_(gate, (mode, mode + 1), info=centre, max_bond=_BOND)
    return rho


def _as_vector(rho: Any) -> Any:
    rho = rho.copy()
    for site in range(rho.L):
        rho[site].fuse_({f"v{site}": (rho.upper_ind(site), rho.lower_ind(site))})
    return rho.reindex({f"v{site}": f"k{site}" for site in range(rho.L)})


def _error(vector: Any, reference: Any) -> float:
    def overlap(a: Any, b: Any) -> float:
        return float(
            qtn.TensorNetwork([a.conj(mangle_inner=True), b]).contract(all, optimize="greedy").real
        )

    whole = overlap(reference, reference)
    return ((overlap(vector, vector) + whole - 2 * overlap(vector, reference)) / whole) ** 0.5


def _mpo() -> Iterator[Row]:
    (splitters, matrix), (_, longer), found = mesh(24, 6, 0), mesh(240, 6, 0), []
    their_time = min(timed(lambda: found.append(_by_quimb(splitters, 24))) for _ in range(2))
    (our_time,) = best(lambda: ours(matrix))
    job = "Density MPO, 12 photons in 24 modes, depth 6, `cutoff_dim=4`, `max_bond=48`"
    yield ratio(job, our_time, "quimb", their_time, 15)
    reference = _as_vector(ours(matrix, 256))
    mine, theirs = (_error(own, reference) for own in (_as_vector(ours(matrix)), found[0]))
    against = f"quimb, {theirs:.2e}"
    yield Row(
        "Its relative error in the Frobenius norm",
        f"{mine:.2e}",
        against,
        "",
        "no worse",
        mine <= theirs,
    )

    ten_short, long = best(lambda: timed(lambda: ours(matrix), 10), lambda: ours(longer))
    setup = "from benchmarks.mixed import ours, mesh; ours(mesh(8, 6, 0)[1]); u = mesh({}, 6, 0)[1]"
    small, large = (peak_bytes(setup.format(n), "ours(u)") for n in (24, 240))
    factors = 10 * long / ten_short, large / small
    yield Row(
        "The same with 240 modes",
        f"{seconds(long)}, {large / 1e6:.0f} MB",
        f"24 modes, {seconds(ten_short / 10)}, {small / 1e6:.0f} MB",
        "{:.1f}×, {:.1f}×".format(*factors),
        "at most 13×",
        not max(factors) > 13,
    )


def _matrix() -> Row:
    matrix, photons = haar(8), first_modes(4, 8)

    def mine() -> Any:
        return ob.Experiment(matrix, photons, transmission=0.7).density_matrix()

    def theirs() -> Any:
        rho = pcvl.DensityMatrix.from_svd(pcvl.BasicState(photons))
        rho.apply_loss(list(range(8)), 0.3)
        simulator = pcvl.Simulator(pcvl.BackendFactory.get_backend("SLOS"))
        simulator.set_circuit(pcvl.Unitary(pcvl.Matrix(matrix)))
        return simulator.evolve_density_matrix(rho)

    found, other = mine(), theirs()
    places = [other.index[pcvl.BasicState(pattern)] for pattern in found.patterns.tolist()]
    agree(found.matrix, other.mat.toarray()[places][:, places], 1e-5)
    return race("Density matrix, n = 4, M = 8, transmission 0.7", mine, "Perceval", theirs, 30)


def perceval_choi(
    matrix: np.ndarray, herald: dict[int, int], *, clicks: bool, is_exact: bool, **noise: float
) -> np.ndarray:
    """That of a gate on the pairs (0, 1) and (2, 3), with the trace 1.

    Perceval divides each run by the chance that enough photons are detected. With clicks that
    depends a little on the input, which moves the result by some percent.
    """
    from perceval.algorithm.tomography import ProcessTomography

    experiment = pcvl.Experiment(pcvl.Unitary(pcvl.Matrix(matrix)))
    for qubit in range(2):
        experiment.add_port(2 * qubit, pcvl.Port(pcvl.Encoding.DUAL_RAIL, f"q{qubit}"))
    for mode, count in herald.items():
        experiment.add_herald(mode, count)
        experiment.add(mode, pcvl.Detector.threshold() if clicks else pcvl.Detector.pnr())
    experiment.set_postselection(pcvl.PostSelect("[0, 1] == 1 & [2, 3] == 1"))
    experiment.min_detected_photons_filter(2)
    computer = pcvl.SimulatedComputer("SLOS")
    computer.noise = pcvl.NoiseModel(transmittance=noise.pop("transmission"), **noise)
    precision = {"max_shots_per_call": 10**18} if is_exact else {}
    chi = ProcessTomography(computer, experiment, **precision).chi_matrix()
    paulis = np.array([np.eye(2), [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    vectors = np.array([np.kron(a, b).T.ravel() for a, b in itertools.product(paulis, repeat=2)])
    return np.asarray(vectors.T @ chi @ vectors.conj() / 4)


def _process() -> Row:
    matrix, herald = gates.heralded_cz(), {4: 1, 5: 1}

    def mine(detectors: str = "threshold") -> Any:
        lab = ob.Experiment(matrix, [1, 0, 1, 0, 1, 1], detectors=detectors, **_NOISE)
        return lab.qubit_process(gates.QUBITS, herald=herald).choi

    def theirs(clicks: bool = True) -> Any:
        return perceval_choi(matrix, herald, clicks=clicks, is_exact=False, **_NOISE)

    agree(mine("counting") / mine("counting").trace(), theirs(clicks=False), 1e-3)
    job = "Process of the heralded CZ, x = 0.95, g2 = 0.01, transmission 0.8, clicks"
    return race(job, mine, "Perceval's tomography", theirs, 30)


def mixed() -> Iterator[Row]:
    """Mixed states and gates"""
    yield _matrix()
    yield _process()

    def ghz() -> Any:
        lab = ob.Experiment(gates.ghz_generator(), [1, 0] * 6, detectors="threshold", **_NOISE)
        return lab.qubit_state(gates.GHZ_QUBITS, herald=gates.GHZ_HERALD)

    yield within("State of a six-photon GHZ generator, with that noise", ghz, 1)
    yield from _mpo()
