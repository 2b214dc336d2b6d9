"""Against the real Strawberry Fields and thewalrus."""

import numpy as np
import pytest
import thewalrus
from thewalrus import quantum, symplectic

import obmps_plugin as ob
from obmps_plugin.adapters.strawberryfields import sf
from tests.state.references import dense
from tests.support import haar

DIM = 6


def fock_backend(n_modes, build):
    program = sf.Program(n_modes)
    with program.context as q:
        build(q)
    return sf.Engine("fock", backend_options={"cutoff_dim": DIM}).run(program).state.ket()


def test_kets_are_those_of_strawberry_fields():
    ket = fock_backend(1, lambda q: sf.ops.Coherent(0.7, 2.1) | q[0])
    np.testing.assert_allclose(ob.coherent(0.7 * np.exp(2.1j), DIM), ket, atol=1e-15)
    for r, phi in [(0.4, 0.9), (-0.3, 2.5)]:
        ket = fock_backend(1, lambda q, r=r, phi=phi: sf.ops.Squeezed(r, phi) | q[0])
        np.testing.assert_allclose(ob.squeezed(r, phi, DIM), ket, atol=1e-15)


def test_a_cat_a_squeezer_and_a_photon_side_by_side():
    matrix = haar(3, 2)
    cat = ob.coherent(0.8j, DIM) + ob.coherent(-0.8j, DIM)
    kets = [cat / np.linalg.norm(cat), ob.squeezed(0.4, 0.9, DIM), np.eye(DIM)[1]]

    def build(q):
        sf.ops.Ket(np.einsum("i,j,k", *kets)) | q
        sf.ops.Interferometer(matrix) | q

    right = fock_backend(3, build)
    exact = np.indices(right.shape).sum(axis=0) < DIM  # The backend cuts off every gate.
    state = ob.OBMPS.from_kets(matrix, [*kets[:2], 1])
    np.testing.assert_allclose(state.amplitudes(np.argwhere(exact)), right[exact], atol=1e-12)
    np.testing.assert_allclose(dense(state.to_mps(DIM, info={}))[exact], right[exact], atol=1e-12)
    heralded = dense(state.project({1: 2}).to_mps(DIM, info={}))
    np.testing.assert_allclose(heralded[exact[:, 2]], right[:, 2][exact[:, 2]], atol=1e-12)


def test_a_fock_input_against_the_permanent_of_thewalrus():
    matrix, pattern = haar(12, 4), np.array([1, 0, 2, 0, 0, 1, 1, 0, 0, 0, 1, 0])
    state = ob.OBMPS(matrix, [1] * 6 + [0] * 6)
    right = thewalrus.perm(matrix[:, :6].repeat(pattern, axis=0)) / 2**0.5
    assert state.amplitude(pattern) == pytest.approx(right, abs=1e-14)
    assert state.to_mps().amplitude(pattern) == pytest.approx(right, abs=1e-14)


def test_gaussian_amplitudes_and_moments_of_thewalrus():
    matrix, r, phi = haar(5, 6), np.array([0.3, 0.5, 0, 0.4, 0]), np.array([0.2, 1.7, 0, -1, 0])
    alphas = np.array([0, 0, 0.5 + 0.2j, 0, -0.3j])
    kets = [
        ob.coherent(alpha, 40) if alpha else ob.squeezed(*squeezing, 40)
        for alpha, *squeezing in zip(alphas, r, phi, strict=True)
    ]
    state = ob.OBMPS.from_kets(matrix, kets)
    mixing = symplectic.interferometer(matrix)
    gates = mixing @ symplectic.squeezing(r, phi)
    means, cov = mixing @ np.concatenate([2 * alphas.real, 2 * alphas.imag]), gates @ gates.T
    right = quantum.state_vector(means, cov, cutoff=6)
    for pattern in ([0] * 5, [1, 0, 0, 0, 0], [1, 1, 1, 1, 1], [2, 0, 3, 1, 2], [5, 0, 0, 4, 0]):
        assert state.amplitude(pattern) == pytest.approx(right[tuple(pattern)], rel=1e-10, abs=0)
    first, second = (quantum.photon_number_mean(means, cov, mode) for mode in (0, 3))
    both = quantum.photon_number_covar(means, cov, 0, 3) + first * second
    assert state.expectation([0], [0]) == pytest.approx(first, abs=1e-10)
    assert state.expectation([0, 3], [0, 3]) == pytest.approx(both, abs=1e-10)
