"""The MPS, MPOs and grid, used as someone who knows quimb would go on."""

import numpy as np
import pytest
import quimb.tensor as qtn

import obmps_plugin as ob
from tests.state.references import as_array, dense, heralded, moment, overlap, superposed
from tests.support import SPLITTER, brickwork, expand, fit, gaussian, haar

MATRIX, PHOTONS = haar(4, 7), [1, 2, 0, 0]
REFERENCE = expand(MATRIX, PHOTONS)
ARRAY = as_array(REFERENCE, 4, 4)


@pytest.fixture
def mps():
    return ob.OBMPS(MATRIX, PHOTONS).to_mps()


def fock_mps(photons, dim):
    return qtn.MPS_product_state([np.eye(dim, dtype=complex)[count] for count in photons])


def test_schmidt_values_and_entropy(mps):
    weights = np.linalg.svd(ARRAY.reshape(16, 16), compute_uv=False)[:6] ** 2
    np.testing.assert_allclose(mps.schmidt_values(2), weights, atol=1e-14)
    assert mps.entropy(2) == pytest.approx(-weights @ np.log2(weights))
    assert ob.OBMPS(SPLITTER, [1, 1]).to_mps().entropy(1) == pytest.approx(1)


def test_local_expectation(mps):
    lower = np.diag(np.sqrt([1, 2, 3]), 1)
    value = mps.local_expectation_canonical(np.kron(lower.T, lower), (1, 2))
    assert value == pytest.approx(moment(REFERENCE, [1], [2]))
    value = mps.compute_local_expectation({(3,): lower.T @ lower})
    assert value == pytest.approx(moment(REFERENCE, [3], [3]))


def test_sample(mps):
    samples = [pattern for pattern, _ in mps.sample(300, seed=1)]
    assert fit(samples, {p: abs(a) ** 2 for p, a in REFERENCE.items()}) > 1e-3


def test_a_cross_kerr_gate(mps):
    phases = np.exp(0.7j * np.outer(range(4), range(4)))
    gated = mps.gate_split(np.diag(phases.ravel()), (1, 2), cutoff=1e-28)
    np.testing.assert_allclose(dense(gated), ARRAY * phases[:, :, None], atol=1e-14)


def test_overlaps(mps):
    other = ob.OBMPS(haar(4, 8), [1, 1, 1, 0]).to_mps()
    assert other.H @ mps == pytest.approx(overlap(expand(haar(4, 8), [1, 1, 1, 0]), REFERENCE))


def test_the_mpo_adds_its_photons_to_any_state():
    mpo = ob.OBMPS(MATRIX, PHOTONS).to_mpo(6)
    assert type(mpo) is qtn.MatrixProductOperator
    right = expand(np.hstack([MATRIX, np.eye(4)]), [*PHOTONS, 0, 0, 2, 0])
    result = mpo.apply(fock_mps([0, 0, 2, 0], 6))
    np.testing.assert_allclose(dense(result), as_array(right, 4, 6), atol=1e-14)


@pytest.mark.parametrize(
    ("matrix", "photons"),
    [
        (gaussian(3, 3) / 2, [2, 0, 1]),
        ([[0.5j]], [2]),
        (brickwork(4, 1), [1, 0, 0, 1]),
        (SPLITTER, [7, 6]),
    ],
)
def test_the_photon_mpos_multiply_to_the_mpo(matrix, photons):
    state = ob.OBMPS(matrix, photons)
    mpos, whole = state.photon_mpos(), state.to_mpo().to_dense()
    assert len(mpos) == sum(photons)
    assert all(mpo.L == 1 or set(mpo.bond_sizes()) == {2} for mpo in mpos)
    product = np.linalg.multi_dot([np.asarray(mpo.to_dense()) for mpo in mpos])
    np.testing.assert_allclose(whole, product, atol=1e-12 * np.abs(product).max())
    right = as_array(expand(matrix, photons), len(matrix), mpos[0].phys_dim(0))
    np.testing.assert_allclose(np.ravel(whole[:, 0]), right.ravel(), atol=1e-13)
    np.testing.assert_allclose(np.ravel(state.to_tn().to_dense()), right.ravel(), atol=1e-13)


def test_photon_mpos_applied_in_turn():
    mps = fock_mps([0] * 4, 4)
    for mpo in ob.OBMPS(MATRIX, PHOTONS).photon_mpos():
        mps = mpo.apply(mps)
    np.testing.assert_allclose(dense(mps), ARRAY, atol=1e-14)


def test_the_mpo_of_a_heralded_superposition_on_a_state():
    terms = {(1, 1, 0, 0): 0.6, (0, 2, 1, 0): 0.8j}
    mpo = ob.OBMPS.from_superposition(MATRIX, terms).project({1: 1}).to_mpo(4)
    wider = np.hstack([MATRIX, np.eye(4)[:, 3:]])
    right = heralded(superposed(wider, {(*s, 1): w for s, w in terms.items()}), {1: 1})
    result = mpo.apply(fock_mps([0, 0, 1], 4))
    np.testing.assert_allclose(dense(result), as_array(right, 3, 4), atol=1e-14)


def test_vacuum_and_darkness():
    vacuum, dark = ob.OBMPS(MATRIX, [0] * 4), ob.OBMPS([[1, 0], [1, 0]], [1, 1])
    assert vacuum.photon_mpos() == []
    np.testing.assert_array_equal(vacuum.to_mpo(2).to_dense(), np.eye(16))
    np.testing.assert_array_equal(np.ravel(vacuum.to_tn(2).to_dense()), np.eye(16)[0])
    assert not dark.to_mpo().to_dense().any()
    assert not dark.to_tn().to_dense().any()


def test_operators_follow_the_light_cone():
    state = ob.OBMPS(brickwork(60, 2), [1, 0] * 30)
    mpo, grid = state.to_mpo(), state.to_tn()
    assert (mpo.max_bond(), mpo.phys_dim(0)) == (4, 3)
    assert grid.num_tensors <= 60 + 4 * 30
    assert grid.select("PHOTON7").num_tensors == 4
    pattern = [0, 1] * 30
    value = grid.isel({f"k{k}": n for k, n in enumerate(pattern)}).contract(optimize="greedy")
    assert value == pytest.approx(state.amplitude(pattern), rel=1e-10, abs=0)


def test_a_dense_mpo_of_fourteen_photons_is_refused():
    state = ob.OBMPS(haar(28), [1] * 14 + [0] * 14)
    with pytest.raises(ob.TooLargeError, match="photon_mpos"):
        state.to_mpo()
    assert len(state.photon_mpos()) == 14
