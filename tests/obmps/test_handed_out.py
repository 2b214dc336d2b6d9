"""An MPS of any norm gives the entanglement of its normalised state."""

import copy
import pickle

import numpy as np
import pytest
import quimb.tensor as qtn

import obmps_plugin as ob
from tests.support import expand, haar

MATRIX, PHOTONS = haar(4), [1, 1, 1, 0]


def heralded_ket():
    ket = np.zeros((3, 3, 3), complex)
    for (first, *rest), amplitude in expand(MATRIX, PHOTONS).items():
        if first == 1:
            ket[tuple(rest)] = amplitude
    return ket


def heralded(size=1.0):
    return ob.OBMPS(size * MATRIX, PHOTONS).project({0: 1}).to_mps(3)


@pytest.mark.parametrize("size", [1.0, 1e-40, 1e-60, 1e-200, 1e70])
@pytest.mark.parametrize("cut", [1, 2])
def test_entanglement_is_that_of_the_normalised_state(size, cut):
    weights = np.linalg.svd(heralded_ket().reshape(3**cut, -1), compute_uv=False) ** 2
    weights /= weights.sum()
    psi = heralded(size)
    for twin in (psi, psi.copy(), copy.deepcopy(psi), pickle.loads(pickle.dumps(psi)), psi.H):
        assert twin.schmidt_values(cut) == pytest.approx(weights, rel=1e-10)
        assert twin.entropy(cut) == pytest.approx(-weights @ np.log2(weights), rel=1e-10)
        assert twin.schmidt_gap(cut) == pytest.approx(weights[0] - weights[1], rel=1e-10)
    negativity = psi.logneg_subsys(range(cut), range(cut, 3))
    assert negativity == pytest.approx(2 * np.log2(np.sqrt(weights).sum()), rel=1e-10)


@pytest.mark.parametrize("size", [1.0, 1e-40, 1e-57, 1e-200, 1e70])
def test_it_is_normalised_at_any_norm(size):
    ket, psi = heralded_ket(), heralded(size)
    bra, chance = psi.H, np.linalg.norm(ket) ** 2
    with np.errstate(over="ignore"):
        assert psi.normalize(bra) == pytest.approx(chance * np.float64(size) ** 6, rel=1e-10, abs=0)
    assert np.ravel(psi.to_dense()) == pytest.approx(ket.ravel() / chance**0.5, abs=1e-12)
    assert bra @ psi == pytest.approx(1)


def test_tiny_tensors_are_normalised_too():
    psi, ket = heralded(), heralded_ket()
    for tensor in psi:
        tensor.modify(data=1e-170 * tensor.data)
    psi.normalize()
    assert np.ravel(psi.to_dense()) == pytest.approx(ket.ravel() / np.linalg.norm(ket), abs=1e-12)


@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
def test_a_norm_that_is_spread_over_a_long_chain(dtype):
    matrix = np.eye(400)
    matrix[:2, :2] = [[0.6, 0.8], [-0.8, 0.6]]
    psi = ob.OBMPS(matrix, [1] + [0] * 399).to_mps().astype(dtype)
    for tensor in psi:
        tensor.modify(data=0.1 * tensor.data)
    assert psi.schmidt_values(1) == pytest.approx([0.64, 0.36], rel=1e-4)
    psi.normalize()
    assert psi.amplitude([1] + [0] * 399) == pytest.approx(0.6, rel=1e-4)


def test_it_keeps_its_norm_and_is_a_quimb_mps():
    psi, chance = heralded(), np.linalg.norm(heralded_ket()) ** 2
    psi.entropy(1)
    assert isinstance(psi, qtn.MatrixProductState)
    assert psi.H @ psi == pytest.approx(chance)
    other = qtn.MPS_rand_state(3, 2, phys_dim=3, dtype="complex128", seed=0)
    for total in (psi + other, other + psi):
        assert np.allclose(total.to_dense(), psi.to_dense() + other.to_dense())
    assert (psi + psi).entropy(1) == pytest.approx(psi.entropy(1))
    gated = psi.gate_split(np.eye(9), (0, 1))
    assert qtn.MPO_identity(3, phys_dim=3).apply(gated).entropy(1) == pytest.approx(psi.entropy(1))


def test_every_maker_gives_such_a_state():
    psi = heralded()
    entropy, circ = psi.entropy(1), ob.Circuit.from_mps(psi)
    circ.kerr(0.3, 0)
    for made in (circ.psi, ob.apply_interferometer(np.eye(3), psi)):
        assert made.entropy(1) == pytest.approx(entropy)


def test_a_state_of_norm_0_says_so():
    psi = ob.OBMPS(np.eye(3), [1, 0, 0]).project({0: 0}).to_mps(2)
    for query in (psi.normalize, lambda: psi.entropy(1)):
        with pytest.raises(ValueError, match="norm 0"):
            query()
