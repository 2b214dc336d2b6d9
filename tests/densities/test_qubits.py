"""Dual-rail qubits and their gates: closed forms, a plain expansion, and Perceval's tomography."""

import itertools
import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure

import obmps_plugin as ob
from tests import oracle
from tests.counting import labs
from tests.counting.test_combinations import STATES, every_pair
from tests.densities import gates
from tests.densities.gates import CZ, QUBITS
from tests.support import SPLITTER, brickwork, forcing, haar

HERALD = {4: 1, 5: 1}


def close(value):
    return pytest.approx(value, abs=1e-11 * np.abs(value).max())


def postselected(**given):
    return ob.Experiment(gates.postselected_cz(), [1, 0, 1, 0, 0, 0], **given)


def heralded(**given):
    return ob.Experiment(gates.heralded_cz(), [1, 0, 1, 0, 1, 1], **given)


def test_ideal_gates():
    gate = postselected().qubit_process(iter(QUBITS))
    assert (gate.fidelity(CZ), gate.success, gate.leakage) == pytest.approx((1, 1 / 9, 8 / 9))
    gate = pickle.loads(pickle.dumps(heralded().qubit_process(QUBITS, herald=HERALD)))
    assert (gate.fidelity(CZ), gate.success, gate.leakage) == pytest.approx((1, 2 / 27, 0))
    assert gate.truth_table == close(2 / 27 * np.eye(4))
    assert gate.fidelity(np.eye(4)) == pytest.approx(1 / 4)


@pytest.mark.parametrize("x", [0, 0.3, 0.95])
def test_the_postselected_cz_of_distinguishable_photons(x):
    gate = postselected(indistinguishability=x).qubit_process(QUBITS)
    assert (gate.fidelity(CZ), gate.success) == pytest.approx(((1 + x) / (4 - 2 * x), (2 - x) / 9))


def test_the_order_of_inputs_and_outputs():
    """Complex gates on both qubits, which leave in other pairs and in the other order."""
    first, second = haar(2, 1), haar(2, 2)
    matrix = np.zeros((5, 4), complex)
    matrix[np.ix_([4, 2], [0, 1])], matrix[np.ix_([0, 1], [2, 3])] = first, second
    lab = ob.Experiment(matrix, [0, 1, 1, 0])
    gate, target = lab.qubit_process(QUBITS, outputs=[(4, 2), (0, 1)]), np.kron(first, second)
    assert gate.choi == close(np.outer(target.T, target.T.conj()))
    assert gate.truth_table == close(abs(target) ** 2)
    assert gate.fidelity(target) == pytest.approx(1) != gate.fidelity(target.T)


SOURCES = labs.SOURCES | {"single": {0: 1, 1: 1, 3: 1}, "bunched": {0: 2, 2: 1}}
AXES = {
    "sources": list(SOURCES),
    "photons": ["identical", "x", "gram"],
    "loss": ["none", "input", "inner"],
    "g2": [0, 0.1],
    "herald": [{}, {2: 1}, {2: 0}],
    "detectors": ["counting", "threshold", "response"],
}


@pytest.mark.parametrize(
    "case", every_pair(AXES), ids=lambda case: "-".join(map(str, case.values()))
)
def test_a_state_under_every_imperfection(case):
    sources, described = SOURCES[case["sources"]], labs.DETECTORS[case["detectors"]]
    is_count = np.array([isinstance(sources.get(mode), int) for mode in range(5)])
    matrix = (
        haar(5, 1) if case["loss"] != "inner" else haar(5, 1) * np.linspace(0.6, 1, 5) @ haar(5)
    )
    given = {"g2": case["g2"] * is_count * [1, 0, 1, 0, 0], "dark_counts": 0.01}
    given |= {"brightness": np.where(is_count, 0.8, 1)}
    given |= {"transmission": [0.9, 0.5, 0.7, 1, 1]} if case["loss"] == "input" else {}
    if case["photons"] == "gram":
        given["gram"] = (STATES.conj().T @ STATES)[: len(sources), : len(sources)]
    elif case["photons"] == "x":
        given["indistinguishability"] = [0.9, 0.9, 0.4, 1, 1]
    lab = ob.Experiment.from_sources(
        matrix, labs.sources(sources), detectors=labs.detectors(described), **given
    )
    qubits, herald = [(4, 0), (1, 3)], case["herald"]
    exact = oracle.qubit_state(matrix, sources, qubits, herald=herald, detectors=described, **given)
    assert lab.qubit_state(qubits, herald=herald) == close(exact)


def test_a_bell_state_generator():
    matrix, photons, herald = gates.bell_generator(), [1] * 4 + [0] * 4, {4: 1, 5: 1, 6: 0, 7: 0}
    ideal = ob.Experiment(matrix, photons).qubit_state(QUBITS, herald=herald)
    assert ideal == close(np.outer([1, 0, 0, -1], [1, 0, 0, -1]) / 64)
    given = {"indistinguishability": 0.9, "transmission": 0.8, "detectors": "threshold"}
    exact = oracle.qubit_state(matrix, dict.fromkeys(range(4), 1), QUBITS, herald=herald, **given)
    rho = ob.Experiment(matrix, photons, **given).qubit_state(QUBITS, herald=herald)
    assert rho == close(exact)


@pytest.mark.parametrize("x", [1, 0.7])
def test_the_fusion_of_two_bell_pairs(x):
    bell = {(1, 0, 1, 0): 0.5**0.5, (0, 1, 0, 1): 0.5**0.5}
    sources, qubits = {(0, 1, 2, 3): bell, (4, 5, 6, 7): bell}, [(0, 1), (6, 7)]
    given = {"indistinguishability": x, "efficiency": 0.9, "detectors": "threshold"}
    herald = {2: 1, 3: 0, 4: 1, 5: 0}
    rho = ob.Experiment.from_sources(gates.fusion(), sources, **given).qubit_state(
        qubits, herald=herald
    )
    assert rho == close(oracle.qubit_state(gates.fusion(), sources, qubits, herald=herald, **given))
    assert rho[3, 0] / rho[0, 0] == pytest.approx(x * np.exp(0.3j))


def test_a_pair_whose_halves_never_meet_stays_entangled():
    sources = {(0, 2): ob.photon_pairs(0.1, 0, 3), (1, 3): ob.photon_pairs(0.1, 0.5, 3)}
    rho = ob.Experiment.from_sources(np.eye(4), sources).qubit_state(QUBITS)
    assert rho[3, 0] / rho[0, 0] == pytest.approx(np.exp(0.5j))


def test_a_ghz_generator():
    lab = ob.Experiment(gates.ghz_generator(), [1, 0] * 6)
    rho = lab.qubit_state(gates.GHZ_QUBITS, herald=gates.GHZ_HERALD)
    assert np.vdot(rho, rho) == pytest.approx(rho.trace() ** 2, abs=0)
    assert np.einsum("abcb", rho.reshape(2, 4, 2, 4)) == close(np.eye(2) * rho.trace() / 2)


def test_qubits_in_a_long_chain():
    lab = ob.Experiment(brickwork(400, 3), [1, 0] * 200, indistinguishability=0.9, g2=0.02)
    rho, marginal = lab.qubit_state([(200, 201), (203, 202)]), lab.marginal([200, 201, 203, 202])
    right = [marginal[(*a, *b)] for a, b in itertools.product([(1, 0), (0, 1)], repeat=2)]
    assert rho.diagonal().real == close(right)


def test_identical_photons_take_a_polynomial_time():
    given, qubits = {"herald": {2: 1}, "transmission": 0.7}, [(4, 0), (1, 3)]
    exact = oracle.qubit_state(haar(5), {0: 2, 1: 1, 3: 1}, qubits, **given)
    with forcing("source by source"):
        lab = ob.Experiment(haar(5), [2, 1, 0, 1, 0], transmission=0.7)
        assert lab.qubit_state(qubits, herald={2: 1}) == close(exact)
    lab = ob.Experiment(haar(30), [1] * 24 + [0] * 6, transmission=0.5)
    assert lab.qubit_state([(3, 1)])[1, 1] == close(lab.marginal([3, 1])[0, 1])


def test_a_process_is_what_tomography_prepares():
    """The second photon follows the first, and each rail has its own transmission."""
    matrix, herald = haar(4, 2), {2: 1}
    given = {"g2": [0.3, 0.1, 0.05, 0], "brightness": [0.1, 0.8, 0.9, 1], "dark_counts": 0.01}
    given |= {"transmission": [0.5, 0.9, 0.8, 1], "indistinguishability": [0.1, 0.9, 0.8, 1]}
    lab = ob.Experiment(matrix, [0, 1, 1, 0], detectors="threshold", **given)
    gate, chances = lab.qubit_process([(0, 1)], herald=herald, outputs=[(3, 0)]), []
    given |= {"detectors": "threshold", "herald": herald, "rails": (0, 1)}
    for ket in ([1, 0], [0, 1], [0.5**0.5] * 2, [0.5**0.5, 1j * 0.5**0.5]):
        prepared = np.eye(4, dtype=complex)
        prepared[:2, 1] = ket
        exact = oracle.qubit_state(matrix, {1: 1, 2: 1}, [(3, 0)], prepared=prepared, **given)
        assert np.einsum("iajb,i,j", gate.choi.reshape((2,) * 4), ket, np.conj(ket)) == close(exact)
        chances += oracle.reduced_state(
            matrix, {1: 1, 2: 1}, [], prepared=prepared, **given
        ).values()
    assert gate.leakage == pytest.approx(1 - gate.success / np.mean(chances[:2]).real)


def test_a_noisy_gate_against_percevals_tomography():
    from benchmarks.mixed import perceval_choi

    given = {"indistinguishability": 0.9, "transmission": 0.8, "g2": 0.03}
    gate = ob.Experiment(haar(5), [1, 0, 1, 0, 1], **given).qubit_process(QUBITS, herald={4: 1})
    theirs = perceval_choi(haar(5), {4: 1}, clicks=False, is_exact=True, **given)
    assert gate.choi / gate.choi.trace() == pytest.approx(theirs, abs=1e-10)


def test_a_herald_that_never_fires():
    lab = ob.Experiment(np.kron(np.eye(2), SPLITTER), [1, 0, 1, 1], transmission=0.9)
    for herald in ({2: 3}, {2: 1, 3: 1}):
        assert not lab.qubit_state([(0, 1)], herald=herald).any()
        gate = lab.qubit_process([(0, 1)], herald=herald)
        assert (gate.choi.any(), gate.success, np.isnan(gate.leakage)) == (False, 0, True)
        with pytest.raises(ValueError, match="the herald never fires"):
            gate.fidelity(np.eye(2))
        gate.plot(Figure().subplots(1, 2))


def test_plot():
    gate, ax = postselected(indistinguishability=0.8).qubit_process(QUBITS), Figure().subplots(1, 2)
    table, matrix = gate.plot(ax)
    assert np.asarray(table.images[0].get_array()) == close(gate.truth_table / gate.success)
    assert matrix.images[0].get_alpha() == close(abs(gate.choi) / abs(gate.choi).max())
    with pytest.raises(TypeError, match="`ax`"):
        gate.plot(table)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda lab: lab.qubit_state([(0, 1), (1, 2)]), "`qubits` must name each mode once"),
        (lambda lab: lab.qubit_state([0, 1]), "`qubits` must list pairs"),
        (lambda lab: lab.qubit_state([]), "`qubits` must list pairs"),
        (lambda lab: lab.qubit_state([(0, 6)]), "`qubits`"),
        (lambda lab: lab.qubit_state(QUBITS, herald={3: 1}), "`herald` and `qubits`"),
        (lambda lab: lab.qubit_process([(0, 1)], outputs=[(4, 2)], herald=HERALD), "`outputs`"),
        (lambda lab: lab.qubit_process(QUBITS, outputs=[(0, 1)]), "`outputs`"),
        (lambda lab: lab.qubit_process([(0, 2)]), "`qubits`.*exactly one input photon.*holds 2"),
        (lambda lab: lab.qubit_process([(1, 3)]), "`qubits`.*holds 0"),
        (lambda lab: lab.qubit_process(QUBITS).fidelity(np.eye(2)), "`unitary`.*shape"),
        (lambda lab: lab.qubit_process([(0, 1)]).fidelity([[1, 1], [1, -1]]), "`unitary`"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(heralded())
