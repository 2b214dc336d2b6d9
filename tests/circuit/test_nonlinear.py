"""Circuits that go on as an MPS, against dense arrays and Strawberry Fields' `fock` backend."""

import contextlib
import functools
import pickle

import numpy as np
import pytest
import quimb.tensor as qtn

import obmps_plugin as ob
from obmps_plugin._base.jobs import watching
from obmps_plugin._obmps.truncated import gates as on_mps
from tests.circuit import tensors
from tests.obmps.test_interferometer import random_mps
from tests.state.references import dense
from tests.support import fit, haar

MIX = [("BS", 0.7, 0.4, 0, 1), ("BS", 1.0, -0.8, 2, 1), ("PHASE", 1.1, 1)]
KERRS = [
    *MIX,
    ("KERR", 0.6, 1),
    ("MZ", 0.9, -0.5, 2, 0),
    ("CROSS_KERR", -0.8, 0, 2),
    ("INTERFEROMETER", haar(2, 3), 2, 1),
    ("CROSS_KERR", 0.4, 1, 0),
    *MIX,
]
ACTIVE = [
    ("SQUEEZE", 0.1, 0.5, 1),
    *MIX,
    ("TWO_MODE_SQUEEZE", 0.08, 0.7, 2, 0),
    ("KERR", 0.6, 1),
    ("BS", 0.5, 0.1, 1, 2),
    ("SQUEEZE", -0.06, 1.0, 0),
    ("DISPLACE", 0.25, 2.0, 2),
    ("BS", 0.9, 0.3, 0, 2),
]
LOSSY = [*MIX[:1], ("LOSS", 0.7, 1), *KERRS[1:6], ("LOSS", 0.8, 0), *KERRS[6:], ("LOSS", 0.6, 2)]


def built(photons, gates, **keywords):
    circ = ob.Circuit.from_kets(photons, **keywords)
    circ.apply_gates(gates)
    return circ


def as_dict(array):
    return {index: array[index] for index in np.ndindex(array.shape)}


def check_mixed_queries(circ, kets, atol):
    dim, chances = kets[0].shape[0], tensors.probabilities(kets)
    close = functools.partial(np.testing.assert_allclose, atol=atol)
    close(circ.compute_marginal([2, 0], cutoff_dim=dim), chances.sum(axis=1).T)
    close(circ.compute_marginal([1, 2, 0], cutoff_dim=dim), chances.transpose(1, 2, 0))
    close(circ.compute_marginal(2, {0: 1}, cutoff_dim=dim), chances[1].sum(axis=0))
    close(circ.compute_marginal([], {1: 1}), chances[:, 1].sum())
    close(circ.partial_trace(1, cutoff_dim=dim), tensors.density(kets, [1]))
    rho = tensors.density(kets, [2, 0])
    close(circ.partial_trace([2, 0], cutoff_dim=dim), rho)
    operator = np.triu(np.ones((dim**2, dim**2))) * 1j / dim**2
    close(circ.local_expectation(operator, (2, 0)), np.trace(rho @ operator))
    assert fit(list(circ.sample(4000, seed=1)), as_dict(chances)) > 1e-3


@pytest.mark.parametrize("photons", [[2, 0, 1], [np.array([0.6, 0.5j, -0.4]), 0, 1]])
def test_kerr_gates_are_exact_in_every_query(photons):
    circ = built(photons, KERRS)
    (ket,) = kets = tensors.branches(tensors.product_ket(photons, 4), KERRS)
    np.testing.assert_allclose(dense(circ.psi), ket, atol=1e-13)
    np.testing.assert_allclose(circ.to_dense().ravel(), ket.ravel(), atol=1e-13)
    np.testing.assert_allclose(circ.to_dense(True).ravel(), ket.T.ravel(), atol=1e-13)
    assert circ.amplitude("102") == pytest.approx(ket[1, 0, 2], abs=1e-13)
    assert circ.amplitude([9, 0, 0]) == 0
    assert circ.fidelity_estimate() == 1
    check_mixed_queries(circ, kets, 1e-13)


def test_displacement_and_squeezing_anywhere():
    circ = built([1, 0, 0], ACTIVE, cutoff_dim=16)
    (ket,) = kets = tensors.branches(tensors.product_ket([1, 0, 0], 16), ACTIVE)
    np.testing.assert_allclose(dense(circ.psi), ket, atol=1e-6)
    assert circ.fidelity_estimate() == pytest.approx(1, abs=1e-11)
    check_mixed_queries(circ, kets, 1e-6)


def test_against_the_fock_backend_of_strawberry_fields():
    from obmps_plugin.adapters.strawberryfields import sf

    gates = [("DISPLACE", 0.3, 0.2, 0), *ACTIVE[:-1], ("CROSS_KERR", 0.5, 1, 2)]
    gates = [g for g in gates if g[:3] != ("BS", 1.0, -0.8)] + [("BS", 0.4, 1.0, 0, 1)]
    gates[4] = ("TWO_MODE_SQUEEZE", 0.08, 0.7, 1, 2)
    names = {"BS": "BSgate", "PHASE": "Rgate", "KERR": "Kgate", "CROSS_KERR": "CKgate"}
    names |= {"DISPLACE": "Dgate", "SQUEEZE": "Sgate", "TWO_MODE_SQUEEZE": "S2gate"}
    program, circ = sf.Program(3), ob.Circuit([0, 0, 0], cutoff_dim=12)
    with program.context as q:
        for label, *rest in gates:
            params, modes = rest[: tensors.N_PARAMS[label]], rest[tensors.N_PARAMS[label] :]
            getattr(sf.ops, names[label])(*params) | [q[mode] for mode in modes]
            circ.apply_gate(names[label], *rest)
    theirs = sf.Engine("fock", backend_options={"cutoff_dim": 12}).run(program).state.ket()
    np.testing.assert_allclose(dense(circ.psi), theirs, atol=3e-6)


def test_gates_on_untouched_modes_are_input_kets():
    opening = [
        ("SQUEEZE", 0.3, 0.5, 0),
        ("DISPLACE", 0.2, 1.0, 1),
        ("KERR", 0.4, 1),
        ("TWO_MODE_SQUEEZE", 0.1, 0.3, 2, 1),
    ]
    circ = built([0, 1, 0], [*opening, *MIX, ("LOSS", 0.7, 0)], cutoff_dim=20)
    kets = tensors.branches(tensors.product_ket([0, 1, 0], 20), [*opening, *MIX, ("LOSS", 0.7, 0)])
    with watching() as ran:
        marginal = circ.compute_marginal([0], cutoff_dim=20)
    assert "rotations" not in ran
    np.testing.assert_allclose(marginal, tensors.probabilities(kets).sum(axis=(1, 2)), atol=1e-8)
    np.testing.assert_allclose(circ.matrix, built([0] * 3, [*MIX, ("LOSS", 0.7, 0)]).matrix)

    circ = built([0, 0, 0], [opening[0], *MIX], cutoff_dim=12)
    same = built([ob.squeezed(0.3, 0.5, 12), 0, 0], MIX)
    assert circ.state.amplitude([2, 1, 1]) == pytest.approx(same.amplitude("211"), rel=1e-12)
    circ.displace(0.1, 0, 2)
    with pytest.raises(ValueError, match="DISPLACE on mode 2 is not linear"):
        _ = circ.state


def test_a_gate_that_changes_the_input_is_seen_after_a_query():
    circ = built([1, 0, 0], MIX[:1], cutoff_dim=12, max_bond=8)
    before = circ.amplitude("100"), circ.psi
    circ.displace(0.5, 0, 2)
    assert circ.amplitude("101") == pytest.approx(before[0] * 0.5 * np.exp(-0.125))
    assert abs(circ.psi.H @ before[1]) == pytest.approx(np.exp(-0.125))


@pytest.mark.parametrize("before", [[], [("PHASE", 1.0, 0)]])
def test_what_the_fock_cutoff_drops_is_reported(before):
    circ, info = built([0, 0], [*before, ("DISPLACE", 1.0, 0.3, 0)], cutoff_dim=3), {}
    kept = 2.5 / np.e
    assert circ.fidelity_estimate() == pytest.approx(kept, rel=1e-12)
    assert circ.to_mps(info=info).norm() ** 2 == pytest.approx(kept, rel=1e-12)
    assert info == pytest.approx({"discarded_weight": 1 - kept, "discarded_fraction": 1 - kept})
    for query in (
        lambda: circ.psi,
        lambda: circ.amplitude("00"),
        lambda: circ.compute_marginal(0),
        lambda: circ.partial_trace(0),
        lambda: circ.sample(1),
        circ.to_dense,
    ):
        with pytest.warns(ob.TruncationWarning, match="8.03%"):
            query()


def test_a_passing_high_count_is_not_lost():
    there, back = ("BS", np.pi / 4, 0, 0, 1), ("BS", -np.pi / 4, 0, 0, 1)
    circ = built([1, 1], [there, ("KERR", np.pi / 2, 0)], cutoff_dim=2)
    assert circ.fidelity_estimate() == pytest.approx(0, abs=1e-15)
    circ.apply_gate(back)
    assert circ.amplitude("11") == pytest.approx(1)


def test_loss_and_a_nonlinear_gate():
    circ = built([2, 0, 1], LOSSY)
    kets = tensors.branches(tensors.product_ket([2, 0, 1], 4), LOSSY)
    assert circ.plan("sample", 10).method == "trajectories"
    check_mixed_queries(circ, kets, 1e-13)
    assert circ.amplitude("111") == pytest.approx(kets[0][1, 1, 1], abs=1e-13)
    assert list(circ.sample(20, seed=3)) == list(circ.sample(20, seed=3))
    first = [sum(shot) for shot in circ.sample(3000, seed=0)]
    assert abs(np.mean(first[:1500]) - np.mean(first[1500:])) < 0.12  # The shots are shuffled.
    for query in (lambda: circ.psi, circ.to_dense, lambda: circ.amplitude("110")):
        with pytest.raises(ValueError, match="mixed"):
            query()


def test_a_lossy_interferometer_squeezing_and_a_kerr_gate():
    first, second = haar(2, 1), haar(2, 2)
    around = [*MIX, ("SQUEEZE", 0.1, 0.3, 1), ("KERR", 0.9, 1)], [("KERR", 0.5, 2), *MIX]
    lossy = ("INTERFEROMETER", second @ np.diag([0.6, 1]) @ first, 2, 0)
    parts = [("INTERFEROMETER", first, 2, 0), ("LOSS", 0.36, 2), ("INTERFEROMETER", second, 2, 0)]
    circ = built([1, 0, 1], [*around[0], lossy, *around[1]], cutoff_dim=12)
    kets = tensors.branches(tensors.product_ket([1, 0, 1], 12), [*around[0], *parts, *around[1]])
    check_mixed_queries(circ, kets, 1e-4)


def test_dephasing_and_a_nonlinear_gate():
    def gates(noise):
        return [*KERRS[:4], noise, *KERRS[4:]]

    circ = built([2, 0, 1], gates(("DEPHASE", 0.8, 1)))
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    ket = tensors.product_ket([2, 0, 1], 4)
    right = sum(
        weight * tensors.probabilities(tensors.branches(ket, gates(("PHASE", 0.8 * node, 1))))
        for node, weight in zip(nodes, weights / weights.sum(), strict=True)
    )
    assert fit(list(circ.sample(600, seed=0)), as_dict(right)) > 1e-3
    mean = circ.average(lambda drawn: abs(drawn.amplitude("111")) ** 2, 100, seed=0)
    assert abs(mean.mean - right[1, 1, 1]) < 4 * mean.stderr
    for query in (lambda: circ.psi, circ.fidelity_estimate, lambda: circ.compute_marginal(0)):
        with pytest.raises(ValueError, match="dephased"):
            query()


def test_from_mps():
    psi = random_mps([2, 3, 2], 2, site_ind_id="q{}")
    ket = np.zeros((5, 5, 5), complex)
    ket[:2, :3, :2] = np.asarray(psi.to_dense()).reshape(2, 3, 2)
    circ = ob.Circuit.from_mps(psi)
    psi[0].modify(data=0 * psi[0].data)
    circ.apply_gates(MIX)
    np.testing.assert_allclose(circ.matrix, built([0] * 3, MIX).matrix)
    with pytest.raises(ValueError, match="its input is an MPS"):
        circ.experiment()
    circ.apply_gates(KERRS[3:])
    kets = tensors.branches(ket, KERRS)
    for twin in (circ, pickle.loads(pickle.dumps(circ))):
        np.testing.assert_allclose(dense(twin.psi), kets[0], atol=1e-12)
        assert twin.psi.site_ind_id == "q{}"
    check_mixed_queries(circ, kets, 1e-11)
    assert b"obmps_plugin." not in pickle.dumps(circ)
    with pytest.raises(ValueError, match="KERR on mode 1 is not linear"):
        _ = circ.matrix


def test_from_superposition():
    circ = ob.Circuit.from_superposition({(2, 0, 1): 0.6, (0, 1, 0): 0.8j}, cutoff_dim=4)
    ket = 0.6 * tensors.product_ket([2, 0, 1], 4) + 0.8j * tensors.product_ket([0, 1, 0], 4)
    gates = [("KERR", 0.3, 0), *KERRS]
    circ.apply_gates(gates)
    np.testing.assert_allclose(dense(circ.psi), tensors.branches(ket, gates)[0], atol=1e-13)


def layer(number, n_modes):
    angles = np.random.default_rng(number).uniform(0, 6, (n_modes, 2))
    return [("BS", *angles[i], i, i + 1) for i in range(number % 2, n_modes - 1, 2)]


@pytest.fixture
def rotations(monkeypatch):
    """The modes at which rotations are applied."""
    modes, rotate = [], on_mps._rotate
    monkeypatch.setattr(
        on_mps, "_rotate", lambda s, m, *rest: (modes.append(m), rotate(s, m, *rest))
    )
    return modes


@pytest.mark.parametrize("kerr", [0.0, 0.4])
def test_psi_goes_on_from_the_last_layer(kerr, rotations):
    circ, states = ob.Circuit([1, 0] * 12, cutoff_dim=9, max_bond=24), []
    for number in range(12):
        circ.apply_gates(layer(number, 24) + [("KERR", kerr, 5)] * bool(kerr))
        rotations.clear()
        with watching() as ran:
            states.append(circ.to_mps(info={}))
        assert len(rotations) <= 12
    assert ran[0] == "rotations"
    assert not {"sweep", "photon by photon"} & set(ran)
    finer = circ.to_mps(max_bond=200, info={})
    fidelity = abs(finer.H @ states[-1] / finer.norm() / states[-1].norm()) ** 2
    assert circ.fidelity_estimate() == pytest.approx(states[-1].norm() ** 2, rel=1e-10)
    assert circ.fidelity_estimate() == pytest.approx(fidelity, abs=0.05)
    assert fidelity < 0.99
    assert abs(states[0].H @ states[1]) < 1


def test_a_run_of_linear_gates_folds_into_one_matrix(rotations):
    circ = built([1, 1, 0], [*MIX, ("KERR", 0.3, 1), *MIX * 20])
    assert circ.psi.norm() == pytest.approx(1)
    assert len(rotations) == 3


def test_a_linear_circuit_keeps_its_exact_queries():
    gates = [gate for number in range(6) for gate in layer(number, 8)]
    cut, exact = built([1, 0] * 4, gates, cutoff_dim=3, max_bond=2), built([1, 0] * 4, gates)
    assert cut.amplitude([0, 0, 0, 4, 0, 0, 0, 0]) == exact.amplitude([0, 0, 0, 4, 0, 0, 0, 0]) != 0
    np.testing.assert_array_equal(cut.compute_marginal([3]), exact.compute_marginal([3]))
    with pytest.warns(ob.TruncationWarning):
        assert (cut.psi.max_bond(), cut.psi.phys_dim(0)) == (2, 3)
    assert cut.to_mps(5, max_bond=100).H @ exact.psi == pytest.approx(1)
    assert (exact.fidelity_estimate(), cut.fidelity_estimate() < 0.9) == (1, True)
    capped = built([1, 0] * 4, gates, cutoff_dim=3)
    assert capped.fidelity_estimate() == pytest.approx(exact.to_mps(3, info={}).norm() ** 2)


def test_a_copy_and_a_returned_state_go_their_own_ways():
    circ = built([2, 0, 1], KERRS[:4])
    before, twin = dense(circ.psi), circ.copy()
    twin.apply_gates(KERRS[4:])
    assert twin.psi.norm() == pytest.approx(1)
    circ.psi[1].data[...] = 0
    np.testing.assert_array_equal(dense(circ.psi), before)


def test_a_refusal_in_mid_run_loses_nothing():
    circ = ob.Circuit.from_mps(qtn.MPS_computational_state("1" * 16))
    circ.interferometer(haar(16))
    assert circ.plan("psi").is_upper_bound
    with ob.options(max_memory=1e7), pytest.raises(ob.TooLargeError, match="max_bond"):
        _ = circ.psi
    circ.interferometer(haar(16).conj().T)
    assert circ.amplitude("1" * 16) == pytest.approx(1)


def test_slight_loss_counts_wherever_it_stands():
    dim, kerr = [("INTERFEROMETER", 0.9999 * np.eye(2))] * 3, [("KERR", 0.0, 0)]
    for gates in ([("PHASE", 0.0, 0), *kerr, *dim], dim + kerr):
        circ = ob.Circuit([1, 0], max_bond=50)
        for gate in gates:
            circ.apply_gate(gate)
            with contextlib.suppress(ValueError):  # A linear circuit takes it for rounding.
                _ = circ.psi
        assert circ.compute_marginal(0)[0] == pytest.approx(1 - 0.9999**6, rel=1e-9, abs=0)


def test_signals_and_idlers_that_lie_far_apart():
    pairs = [("TWO_MODE_SQUEEZE", 0.2, 0.0, i, i + 6) for i in range(6)]
    circ = built([0] * 12, pairs, cutoff_dim=6, max_bond=32)
    with ob.options(max_memory=1e8, max_operations=1e11):
        assert 0.995 < circ.fidelity_estimate() < 1 - 1e-4
        psi = circ.to_mps(info={})
    assert psi.amplitude([1, 0, 0, 0, 0, 0] * 2) == pytest.approx(
        np.tanh(0.2) / np.cosh(0.2) ** 6, rel=1e-3
    )


def test_counts_above_the_circuits_cutoff_are_there_if_asked_for():
    gates = [("BS", np.pi / 4, 0, 0, 1), ("KERR", 1.0, 0)]
    circ = built([2, 2], gates, cutoff_dim=3)
    assert circ.compute_marginal(0, cutoff_dim=5) == pytest.approx([3 / 8, 0, 1 / 4, 0, 3 / 8])
    losses = [("LOSS", 0.05, 0), ("LOSS", 0.05, 1)]
    circ.apply_gates(losses)
    right = tensors.probabilities(tensors.branches(tensors.product_ket([2, 2], 5), gates + losses))
    assert fit(list(circ.sample(20_000, seed=0)), as_dict(right)) > 1e-3


def test_a_kerr_gate_on_a_photon_count_is_a_global_phase():
    circ = built([2, 0], [("KERR", 0.3, 0), ("BS", 0.5, 0, 0, 1)])
    assert circ.amplitude("20") == pytest.approx(np.exp(1.2j) * np.cos(0.5) ** 2)
    assert circ.experiment().probability([2, 0]) == pytest.approx(np.cos(0.5) ** 4)


def test_drawing():
    from matplotlib import pyplot

    circ = ob.Circuit.from_mps(qtn.MPS_computational_state("100"), cutoff_dim=4)
    circ.apply_gates([*ACTIVE, ("CROSS_KERR", 0.5, 0, 1)])
    texts = {text.get_text() for text in circ.draw().texts}
    assert {"|ψ⟩", "K\nκ=0.6", "CK\nκ=0.5", "D\nr=0.25\nφ=2", "S\nr=0.1\nφ=0.5"} <= texts
    assert {"S2\nr=0.08\nφ=0.7"} <= texts or {"S2\nr=0.08", "S2\nφ=0.7"} <= texts
    pyplot.close("all")
