"""The density MPO as a quimb user goes on with it, and its cuts."""

import numpy as np
import pytest
import quimb.tensor as qtn
from scipy.linalg import block_diag, expm

import obmps_plugin as ob
from tests.support import SPLITTER, brickwork, forcing, haar

U, PHOTONS = haar(4, 3), [1, 1, 0, 1]
LAB = ob.Experiment(U, PHOTONS, transmission=0.7, efficiency=[0.9, 0.6, 1, 0.8])
LOWER = np.diag(np.sqrt([1, 2, 3]), 1)


def as_vector(rho):
    """The operator as an MPS, whose entanglement is the operator entanglement."""
    rho = rho.copy()
    for site in range(rho.L):
        rho[site].fuse_({f"v{site}": (rho.upper_ind(site), rho.lower_ind(site))})
    return rho.view_as(qtn.MatrixProductState, site_ind_id="v{}")


def test_trace_purity_and_operator_entanglement():
    rho, matrix = LAB.density_mpo(), LAB.density_matrix().matrix
    assert isinstance(rho, qtn.MatrixProductOperator)
    assert rho.trace() == pytest.approx(1)
    assert rho.apply(rho).trace() == pytest.approx(np.vdot(matrix, matrix))
    assert rho.H @ rho == pytest.approx(np.vdot(matrix, matrix))
    halves = np.reshape(rho.to_dense(), (16,) * 4).transpose(0, 2, 1, 3).reshape(256, 256)
    weights = np.linalg.svd(halves, compute_uv=False) ** 2
    weights = weights[weights > 1e-20] / weights.sum()
    vector = as_vector(rho)
    vector.normalize()
    assert vector.entropy(2) == pytest.approx(-weights @ np.log2(weights))


def test_local_expectations_show_that_it_is_not_the_transpose():
    rho, eye = LAB.density_mpo(), np.eye(4)
    hop = qtn.MPO_product_operator([LOWER.T, eye, LOWER, eye])
    columns = np.sqrt(LAB.efficiency[:, None] * 0.7) * U * PHOTONS
    right = np.vdot(columns[0], columns[2])
    assert abs(right.imag) > 0.01
    assert hop.apply(rho).trace() == pytest.approx(right)
    count = qtn.MPO_product_operator([eye, LOWER.T @ LOWER, eye, eye])
    assert count.apply(rho).trace() == pytest.approx(LAB.moment([1]))


def test_a_pure_state_is_the_projector_on_its_mps():
    psi, rho = ob.OBMPS(U, PHOTONS).to_mps(), ob.Experiment(U, PHOTONS).density_mpo()
    assert rho.apply(psi).to_dense() == pytest.approx(psi.to_dense(), abs=1e-12)


def test_one_mode_and_the_vacuum():
    rho = ob.Experiment([[1]], [2], transmission=0.7).density_mpo()
    assert rho.to_dense() == pytest.approx(np.diag([0.09, 0.42, 0.49]))
    assert ob.Experiment(U, [0] * 4).density_mpo().to_dense().tolist() == [[1]]


def test_a_circuit_with_loss_inside():
    circ = ob.Circuit([1, 0, 2, 0, 1])
    for layer in range(3):
        for mode in range(layer % 2, 4, 2):
            circ.bs(0.5 + mode / 5, layer, mode, mode + 1)
            circ.loss(0.9 - mode / 10, mode)
    assert circ.plan("density_mpo").seconds < 1
    assert (
        np.abs(
            circ.density_mpo(3, info={}).to_dense()
            - circ.partial_trace(range(5)).reshape((5,) * 10)[(slice(3),) * 10].reshape(243, 243)
        ).max()
        < 1e-11
    )


def distance(a, b):
    return ((a.H @ a + b.H @ b - 2 * (a.H @ b)) / (b.H @ b)).real


@pytest.mark.parametrize("cut", [{"max_bond": 12}, {"cutoff": 1e-4}, {"cutoff_dim": 2}], ids=str)
@pytest.mark.parametrize("loss", [{"transmission": 0.5}, {"efficiency": np.linspace(0.4, 0.8, 12)}])
def test_info_tells_what_a_cut_has_cost(cut, loss):
    lab, info = ob.Experiment(brickwork(12, 4), [1, 0] * 6, **loss), {}
    exact, rho = lab.density_mpo(5), lab.density_mpo(**{"cutoff_dim": 5} | cut, info=info)
    assert rho.max_bond() <= cut.get("max_bond", exact.max_bond() - ("cutoff" in cut))
    assert info["trace"] == pytest.approx(rho.trace().real)
    if "cutoff_dim" in cut:
        error = 1 - (rho.H @ rho / (exact.H @ exact)).real
    else:
        error = distance(rho, exact)
    assert 0.3 < info["discarded_fraction"] / error < 3
    assert 0.3 < info["discarded_weight"] / (error * (exact.H @ exact).real) < 3


def weak_coupling(angle, **given):
    chain = expm(1j * angle * (np.eye(4, k=1) + np.eye(4, k=-1)))
    return ob.Experiment(chain, [1] * 4, **given)


def six(transmission):
    return ob.Experiment(haar(6, 1), [1, 1, 1, 1, 0, 0], transmission=transmission)


DELICATE = [
    (ob.Experiment([[1]], [4], transmission=0.7), None, {"cutoff_dim": 3}),
    (ob.Experiment(SPLITTER, [1, 1]), None, {"cutoff_dim": 2}),
    (ob.Experiment(SPLITTER, [1, 1], transmission=0.7), {0: 1}, {"cutoff_dim": 2}),
    (ob.Experiment(SPLITTER, [5, 5], transmission=0.7), None, {"cutoff": 1e-4}),
    (ob.Experiment(SPLITTER, [10, 10], transmission=0.7), None, {"cutoff": 1e-8}),
    (weak_coupling(1e-2), {1: 0}, {"cutoff": 1e-6}),
    (six(0.02), {0: 1, 1: 1}, {"cutoff": 1e-6}),
    (six(0.5), {4: 1, 5: 1, 0: 1}, {"cutoff": 1e-6}),
    (six(0.5), {0: 1, 1: 1}, {"max_bond": 12}),
]


@pytest.mark.parametrize("route", ["photon by photon", "density matrix"])
@pytest.mark.parametrize(("lab", "herald", "cut"), DELICATE)
def test_heralds_and_bunching_keep_an_honest_account(lab, herald, cut, route):
    info, exact = {}, lab.density_matrix(herald=herald)
    with forcing(route):
        rho = lab.density_mpo(herald=herald, info=info, **cut)
    is_held = (exact.patterns < rho.phys_dim(0)).all(axis=1)
    places = np.ravel_multi_index(exact.patterns[is_held].T, (rho.phys_dim(0),) * rho.L)
    found, whole = np.zeros_like(exact.matrix), np.linalg.norm(exact.matrix) ** 2
    found[np.ix_(is_held, is_held)] = rho.to_dense()[np.ix_(places, places)]
    error = np.linalg.norm(found - exact.matrix) ** 2 / whole
    assert error < 10 * cut.get("cutoff", 1)
    for share in (info["discarded_fraction"], info["discarded_weight"] / whole):
        # The control run has an error of its own, of a hundredth of the `cutoff`.
        assert error / 3 - 1e-20 < share < 3 * error + cut.get("cutoff", 1e-18) / 100


@pytest.mark.parametrize(
    ("lab", "herald"),
    [(ob.Experiment(SPLITTER, [20, 20]), {}), (weak_coupling(1e-4), {1: 0, 2: 0})],
)
def test_rounding_that_grows_is_avoided_or_named(lab, herald):
    right = lab.distribution(herald=herald).total
    assert lab.density_mpo(herald=herald).trace() == pytest.approx(right, rel=1e-9, abs=0)
    with forcing("photon by photon"), pytest.warns(ob.AccuracyWarning):
        lab.density_mpo(herald=herald)


def test_without_info_a_cut_warns_of_the_trace_too():
    lab = ob.Experiment(brickwork(12, 4), [1, 0] * 6, transmission=0.3)
    with pytest.warns(ob.TruncationWarning, match="trace is off"):
        lab.density_mpo(cutoff=1e-4)


def test_a_rare_herald_survives_the_cuts():
    sources = {(k, 2 + k): ob.photon_pairs(1e-3, 0, 2) for k in range(2)}
    lab = ob.Experiment.from_sources(block_diag(np.eye(2), U), sources, efficiency=0.8)
    herald, info = {0: 1, 1: 1}, {}
    exact, rho = (
        lab.density_mpo(3, herald=herald),
        lab.density_mpo(3, herald=herald, cutoff=1e-6, info=info),
    )
    assert distance(rho, exact) < 1e-4
    assert info["trace"] == pytest.approx(lab.distribution(herald=herald).total, rel=1e-2, abs=0)


def test_a_long_chain_keeps_its_trace_though_its_norm_leaves_a_float():
    lab, info = ob.Experiment(brickwork(1600, 1), [1, 1] * 800, transmission=0.5), {}
    rho = lab.density_mpo(info=info)
    assert rho.exponent < -150
    assert info["trace"] == pytest.approx(1, abs=1e-9)


def test_a_hopeless_job_is_refused_with_a_bond_that_fits():
    lab = ob.Experiment(haar(24), [1] * 12 + [0] * 12, transmission=0.5)
    with pytest.raises(ob.TooLargeError, match=r"`max_bond=\d+` it would fit"):
        lab.density_mpo()
    with pytest.raises(ob.TooLargeError, match="`density_mpo`"):
        lab.density_matrix()
    assert lab.plan("density_mpo", cutoff=1e-3).is_upper_bound
