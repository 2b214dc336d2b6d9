"""Squeezers and displacements without a cutoff, against their generators in a large Fock space."""

import functools
import math
import pickle

import numpy as np
import pytest
import quimb.tensor as qtn
from scipy import sparse
from scipy.sparse.linalg import expm_multiply
from thewalrus import symplectic

import obmps_plugin as ob
from obmps_plugin._base.jobs import watching
from tests.support import fit, haar

DIM = 36


def evolved(kets, gates, dim=DIM):
    """The amplitudes, with an axis per mode."""
    n_modes, single = len(kets), sparse.diags(np.sqrt(np.arange(1.0, dim)), 1)
    a = [
        functools.reduce(
            sparse.kron, [single if k == j else sparse.eye(dim) for k in range(n_modes)]
        )
        for j in range(n_modes)
    ]
    vectors = [np.eye(dim)[k] if np.ndim(k) == 0 else np.pad(k, (0, dim - len(k))) for k in kets]
    ket = functools.reduce(np.kron, vectors).astype(complex)
    for label, *rest in gates:
        if label in ("PHASE", "KERR"):
            counts = (a[rest[1]].T @ a[rest[1]]).diagonal()
            ket = ket * np.exp(1j * rest[0] * counts ** (1 if label == "PHASE" else 2))
            continue
        z, (first, last) = rest[0] * np.exp(1j * rest[1]), (a[rest[2]], a[rest[-1]])
        half = {
            "BS": z * last.T @ first,
            "DISPLACE": z * first.T,
            "SQUEEZE": -z / 2 * first.T @ first.T,
            "TWO_MODE_SQUEEZE": z * first.T @ last.T,
        }[label]
        ket = expm_multiply((half - half.conj().T).tocsr(), ket)
    return ket.reshape((dim,) * n_modes)


def circuit(kets, gates, **cut):
    circ = ob.Circuit.from_kets(kets, **cut)
    circ.apply_gates(gates)
    return circ


AT_THE_INPUT = [
    ("SQUEEZE", 0.25, 0.7, 0),
    ("DISPLACE", 0.4, -1.1, 0),
    ("TWO_MODE_SQUEEZE", 0.2, 2.0, 2, 1),
    ("BS", 0.6, 0.3, 0, 1),
    ("BS", 1.1, -0.8, 2, 0),
]
INSIDE = [
    ("BS", 0.6, 0.3, 0, 1),
    ("DISPLACE", 0.4, -1.1, 1),
    ("SQUEEZE", -0.2, 0.7, 1),
    ("PHASE", 0.9, 1),
    ("TWO_MODE_SQUEEZE", 0.15, 2.0, 2, 1),
    ("BS", 1.1, -0.8, 2, 0),
    ("SQUEEZE", 0.1, -2.4, 0),
    ("DISPLACE", 0.3, 0.5, 2),
    ("BS", 0.4, 1.8, 1, 2),
]
INPUTS = {"vacuum": [0, 0, 0], "photons": [2, 1, 0], "kets": [[0.6, 0.48j, -0.64], 0, [0, 0.5j]]}


@functools.cache
def case(light, where):
    gates = {"input": AT_THE_INPUT, "inside": INSIDE}[where]
    return circuit(INPUTS[light], gates), evolved(INPUTS[light], gates)


every_case = pytest.mark.parametrize(
    ("light", "where"), [(light, where) for light in INPUTS for where in ("input", "inside")]
)
close = functools.partial(np.testing.assert_allclose, rtol=1e-9, atol=1e-14)


@every_case
def test_amplitudes_have_their_true_phase(light, where):
    circ, ket = case(light, where)
    for pattern in (0, 0, 0), (1, 0, 2), (3, 2, 2), (0, 9, 1):
        close(circ.amplitude(pattern), ket[pattern])
    with pytest.warns(ob.TruncationWarning, match="leaves out"):
        close(np.asarray(circ.to_dense(cutoff_dim=3)).reshape(3, 3, 3), ket[:3, :3, :3])


@every_case
def test_marginals_and_states_are_exact(light, where):
    circ, ket = case(light, where)
    chances = np.abs(ket) ** 2
    close(circ.compute_marginal([2, 0], cutoff_dim=11), chances.sum(axis=1).T[:11, :11])
    close(circ.compute_marginal([1], fix={0: 2}, cutoff_dim=11), chances[2].sum(axis=1)[:11])
    assert circ.compute_marginal([1]).sum() == pytest.approx(chances.sum(), rel=2e-12)
    close(circ.partial_trace(1, cutoff_dim=11), np.einsum("aib,ajb->ij", ket, ket.conj())[:11, :11])
    close(circ.local_expectation(np.diag(np.arange(30)), 0), chances.sum(axis=(1, 2)) @ range(DIM))


@every_case
def test_samples_follow_the_state(light, where):
    circ, ket = case(light, where)
    chances = dict(np.ndenumerate(np.abs(ket[:20, :20, :20]) ** 2))
    assert fit(list(circ.sample(3000, seed=3)), chances) > 1e-3


@pytest.mark.parametrize("where", ["input", "inside"])
def test_the_default_mps_lacks_less_than_the_tail(where):
    gates = [(label, 0.2 * size, *rest) for label, size, *rest in INSIDE[where == "input" :]]
    gates = gates if where == "inside" else [g for g in gates if g[0] != "TWO_MODE_SQUEEZE"][:4]
    psi, ket = circuit([1, 0, 0], gates).psi, evolved([1, 0, 0], gates, 20)
    dim = psi.phys_dim()
    found = np.pad(np.asarray(psi.to_dense()).reshape((dim,) * 3), (0, 20 - dim))
    assert np.linalg.norm(found - ket) ** 2 < 1e-12


@pytest.mark.parametrize(
    "gates",
    [
        [
            ("DISPLACE", 1.2, 0.4, 0),
            ("KERR", 0.7, 0),
            ("DISPLACE", 1.2, 3.5, 0),
            ("BS", 1, 2, 0, 1),
        ],
        [("BS", 1, 2, 0, 1), ("KERR", 0.7, 0), ("SQUEEZE", 0.3, 1, 0), ("DISPLACE", 0.5, 1, 1)],
        [("BS", 1, 2, 0, 1), ("KERR", 0.7, 0), ("TWO_MODE_SQUEEZE", 0.3, 1, 1, 0)],
    ],
)
def test_beside_a_kerr_gate_the_levels_follow_the_state(gates):
    psi, ket = circuit([1, 1], gates).psi, evolved([1, 1], gates, 90)
    dim = psi.phys_dim()
    found = np.pad(np.asarray(psi.to_dense()).reshape(dim, dim), (0, max(90 - dim, 0)))
    assert np.linalg.norm(found[:90, :90] - ket) ** 2 < 1e-12


def test_a_given_mps_can_be_squeezed():
    circ = ob.Circuit.from_mps(qtn.MPS_computational_state("10"))
    circ.squeeze(0.3, 0.5, 0)
    close(circ.amplitude([5, 0]), evolved([1, 0], [("SQUEEZE", 0.3, 0.5, 0)])[5, 0])


def test_loss_between_squeezers_is_a_splitter_into_a_third_mode():
    before, after = INSIDE[:3], [("TWO_MODE_SQUEEZE", 0.2, 1.0, 0, 1), ("BS", 0.7, 0.2, 0, 1)]
    circ = circuit([1, 1], [*before, ("LOSS", 0.6, 1), *after])
    ket = evolved([1, 1, 0], [*before, ("BS", math.acos(0.6**0.5), 0, 1, 2), *after])
    chances = (np.abs(ket) ** 2).sum(axis=2)
    close(circ.compute_marginal([0, 1], cutoff_dim=11), chances[:11, :11])
    lab = circ.experiment(efficiency=0.5, detectors="threshold")
    silent = 0.5 ** np.arange(DIM)
    close(lab.probability([1, 0]), (1 - silent) @ chances @ silent)
    for query in (lambda: circ.psi), lambda: circ.amplitude([1, 1]):
        with pytest.raises(ValueError, match="mixed"):
            query()


@pytest.mark.parametrize("cut", [{}, {"cutoff_dim": 4}])
def test_the_covariance_is_that_of_thewalrus(cut):
    unitary, circ = (
        haar(3, 4),
        ob.Circuit.from_kets([ob.squeezed(0.4, 1), ob.coherent(1j), 0], **cut),
    )
    circ.interferometer(unitary)
    circ.loss(0.7, 1)
    circ.two_mode_squeeze(0.9, 0.3, 1, 2)
    circ.displace(0.5, 2.0, 2)
    circ.loss(0.4, 2)
    gate = symplectic.interferometer(unitary) @ symplectic.squeezing([0.4, 0, 0], [1, 0, 0])
    means = symplectic.interferometer(unitary) @ [0, 0, 0, 0, 2, 0]
    means, cov = symplectic.loss(means, gate @ gate.T, 0.7, 1)
    gate = symplectic.expand(symplectic.two_mode_squeezing(0.9, 0.3), [1, 2], 3)
    means = gate @ means + symplectic.expand_vector(0.5 * np.exp(2j), 2, 3)
    means, cov = symplectic.loss(means, gate @ cov @ gate.T, 0.4, 2)
    close(circ.gaussian.cov, cov)
    close(circ.gaussian.means, means)


def test_only_gaussian_circuits_have_a_covariance():
    close(ob.Circuit([0, 0]).gaussian.cov, np.eye(4))
    for kets, gates, reason in [
        ([1, 0], [("SQUEEZE", 0.1, 0, 1)], "photons or kets"),
        ([1], [("SQUEEZE", 0.1, 0, 0)], "photons or kets"),
        ([0], [("KERR", 0.1, 0)], "KERR on mode 0"),
        ([0], [("SQUEEZE", 0.1, 0, 0), ("DEPHASE", 0.1, 0)], "dephased"),
    ]:
        with pytest.raises(ValueError, match=reason):
            _ = circuit(kets, gates).gaussian


def test_squeezers_at_the_input_are_sources_with_all_their_imperfections():
    circ = circuit([0, 0, 1], [("TWO_MODE_SQUEEZE", 0.3, 0.4, 0, 1), (haar(3, 1), 0, 1, 2)])
    given = {"transmission": [0.5, 0.7, 0.9], "indistinguishability": 0.6}
    lab = ob.Experiment.from_sources(haar(3, 1), {(0, 1): ob.photon_pairs(0.3, 0.4), 2: 1}, **given)
    close(circ.experiment(**given).probability([2, 0, 1]), lab.probability([2, 0, 1]))
    close(circ.matrix, haar(3, 1))


@pytest.mark.parametrize("given", [{"transmission": 0.9}, {"indistinguishability": 0.9}])
def test_behind_a_squeezer_in_mid_circuit_the_sources_are_ideal(given):
    circ = case("photons", "inside")[0]
    with pytest.raises(ValueError, match=f"`{next(iter(given))}` belongs to the sources"):
        circ.experiment(**given)
    with pytest.raises(ValueError, match="mid-circuit"):
        _ = circ.matrix


def test_a_squeezer_can_be_undone():
    gates = [("BS", 0.3, 0, 0, 1), ("SQUEEZE", 2, 1, 0), ("SQUEEZE", -2, 1, 0)]
    close(circuit([1, 0], gates).amplitude([1, 0]), math.cos(0.3))


def test_dephased_squeezers_are_sampled_and_averaged():
    gates = [("DISPLACE", 1, 0, 0), ("DEPHASE", 0.8, 0), ("DISPLACE", -1, 0, 0)]
    circ, (phases, weights) = circuit([0], gates), np.polynomial.hermite_e.hermegauss(60)
    means, weights = np.abs(np.exp(0.8j * phases) - 1) ** 2, weights / weights.sum()
    chances = {(n,): weights @ (np.exp(-means) * means**n) / math.factorial(n) for n in range(25)}
    assert fit(list(circ.sample(600, seed=1)), chances) > 1e-3
    dark = circ.average(lambda drawn: abs(drawn.amplitude([0])) ** 2, 200, seed=1)
    assert abs(dark.mean - chances[0,]) < 4 * dark.stderr


def test_copies_and_pickles_go_their_own_way():
    circ = circuit([ob.squeezed(0.3, 0.2), 1], [("BS", 0.5, 0.1, 0, 1)])
    first, twin = circ.amplitude([2, 1]), pickle.loads(pickle.dumps(circ))
    other = circ.copy()
    other.squeeze(0.2, 0, 1)
    gates = [("SQUEEZE", 0.3, 0.2, 0), ("BS", 0.5, 0.1, 0, 1), ("SQUEEZE", 0.2, 0, 1)]
    close(other.amplitude([2, 1]), evolved([0, 1], gates)[2, 1])
    close([first, circ.amplitude([2, 1]), twin.amplitude([2, 1])], evolved([0, 1], gates[:2])[2, 1])
    close(circ.with_params([0, 0]).amplitude([2, 1]), evolved([0, 1], gates[:1])[2, 1])
    assert circ.draw().get_ylabel() == "mode"


def test_bad_gates_are_refused_and_add_nothing():
    circ = ob.Circuit([0])
    with pytest.raises(ValueError, match="`r`"):
        circ.apply_gates([("PHASE", 1, 0), ("SQUEEZE", 400, 0, 0)])
    assert circ.num_gates == 0
    with pytest.raises(ValueError, match=r"`kets\[0\]` must be a ket, but is a mixed state"):
        ob.Circuit.from_kets([ob.thermal(0.2)])
    with pytest.raises(ValueError, match=r"`kets\[1\]` must be a state of one mode"):
        ob.OBMPS.from_kets(np.eye(2), [0, ob.photon_pairs(0.2)])


# The same light as an `OBMPS`.

KETS = [ob.squeezed(0.3, 0.8), ob.coherent(0.4 - 0.3j), [0.6j, 0.3, -0.5]]
CUT = [ob.squeezed(0.3, 0.8, 30), ob.coherent(0.4 - 0.3j, 16), KETS[2]]


@pytest.mark.parametrize("last", [KETS[2], 2, [0.5j]])
@pytest.mark.parametrize("route", ["hafnian", "wick merge", "each pattern"])
def test_amplitudes_behind_any_matrix_are_those_of_long_kets(last, route):
    matrix = haar(4, 2)[:, :3] * [1.3, 0.7, 1j]
    state, listed = (ob.OBMPS.from_kets(matrix, [*kets[:2], last]) for kets in (KETS, CUT))
    patterns = [[0, 0, 0], [2, 0, 1], [1, 4, 2], [0, 1, 0]]
    with watching(route):
        found = state.project({1: 2}).amplitudes(patterns)
    close(found, listed.project({1: 2}).amplitudes(patterns))


@pytest.mark.parametrize("herald", [{}, {1: 2}])
@pytest.mark.parametrize("gains", [1, [0.9, 0.6, 0.8]])
def test_a_lossy_matrix_gives_the_branch_with_no_loss(herald, gains):
    state, listed = (ob.OBMPS.from_kets(haar(3, 5) * gains, k).project(herald) for k in (KETS, CUT))
    state = pickle.loads(pickle.dumps(state))
    close(state.norm(), listed.norm())
    for create, annihilate in ([0], [1]), ([], [0, 0]), ([1, 0, 1], [1]):
        close(state.expectation(create, annihilate), listed.expectation(create, annihilate))
    patterns = np.array(list(np.ndindex((14,) * state.n_modes)))
    patterns = patterns[patterns.sum(axis=1) < 14]
    amplitudes = listed.amplitudes(patterns)
    chances = dict(zip(map(tuple, patterns.tolist()), np.abs(amplitudes) ** 2, strict=True))
    assert fit(state.sample(2000, seed=2), chances) > 1e-3
    mps = state.to_mps()
    dense = np.asarray(mps.to_dense()).reshape((mps.phys_dim(),) * state.n_modes)
    assert np.linalg.norm(dense[tuple(patterns.T)] - amplitudes) < 1e-6 * state.norm()
    assert state.n_photons is None
    assert "Gaussian light" in repr(state)


def test_many_sources_multiply_their_amplitudes():
    r = np.linspace(0.1, 0.9, 150)
    state = ob.OBMPS.from_kets(np.eye(151), [*map(ob.squeezed, r), 1])
    right = -np.tanh(r[0]) / np.sqrt(2 * np.cosh(r).prod())
    np.testing.assert_allclose(state.amplitude([2] + [0] * 149 + [1]), right, rtol=1e-11)


@pytest.mark.parametrize("photons", [[0, 0], [3, 2]])
@pytest.mark.parametrize("matrix", [0.7075 * np.array([[1, 1], [1, -1]]), haar(2, 1).round(3)])
def test_a_rounded_matrix_in_mid_circuit_keeps_the_weight(photons, matrix):
    gates = [("SQUEEZE", 0.5, 0, 0), (matrix, 0, 1), ("DISPLACE", 0.3, 0, 0), ("DISPLACE", 0, 0, 1)]
    assert circuit(photons, gates).experiment().distribution().total == pytest.approx(1, rel=1e-10)


def test_the_loss_of_a_rounded_matrix_makes_the_output_mixed():
    circ = circuit([0, 0], [("SQUEEZE", 1.5, 0, 0), (0.707 * np.array([[1, 1], [1, -1]]), 0, 1)])
    lab = ob.Experiment.from_sources(np.eye(2), {(0, 1): circ.gaussian})
    passed, chances = 2 * 0.707**2, np.abs(ob.squeezed(1.5, 0, 40)) ** 2
    right = chances[1:] @ (np.arange(1, 40) * passed * (1 - passed) ** np.arange(39)) / 2
    close(lab.probability([1, 0]), right)


def test_undoing_too_much_squeezing_is_refused():
    with pytest.raises(ValueError, match="`r` of SQUEEZE on mode 0 undoes"):
        circuit([0], [("SQUEEZE", 6, 1, 0), ("SQUEEZE", -6, 1, 0)]).amplitude([0])
