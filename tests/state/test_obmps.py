import copy
import pickle

import numpy as np
import pytest
from scipy.sparse import coo_matrix, csr_array, issparse

import obmps_plugin as ob
from tests.support import SPLITTER, brickwork, expand, fit, gaussian, haar


@pytest.mark.parametrize("kind", [np.array, np.ndarray.tolist, np.asfortranarray, coo_matrix])
@pytest.mark.parametrize(
    ("matrix", "photons"),
    [
        (haar(4), [2, 0, 1, 1]),
        (gaussian(2, 4), [1, 1, 0, 2]),
        (gaussian(4, 2), [1, 2]),
        (0.5 * haar(3), [1, 1, 0]),
        (haar(1), [3]),
        (haar(3), [0, 0, 0]),
        (np.array([[1, 0], [1j, 0]]), [1, 1]),
    ],
)
def test_amplitudes_and_norm(matrix, photons, kind):
    state, reference = ob.OBMPS(kind(matrix), photons), expand(matrix, photons)
    assert (state.n_modes, state.n_photons) == (len(matrix), sum(photons))
    assert state.photons == tuple(photons)
    basis = ob.fock_basis(len(matrix), sum(photons))
    right = [reference.get(tuple(pattern), 0) for pattern in basis]
    for values in (state.amplitudes(), state.amplitudes(basis), list(map(state.amplitude, basis))):
        np.testing.assert_allclose(values, right, atol=1e-12)
    assert state.amplitude(basis[0] + 1) == 0
    assert state.norm() == pytest.approx(np.linalg.norm(right), rel=1e-13, abs=0)


def test_the_matrix_is_out_by_in():
    state = ob.OBMPS([[0, 1, 0], [0, 0, 1], [1, 0, 0]], [1, 0, 0])
    assert state.amplitudes().tolist() == [0, 0, 1]
    assert state.sample(1).tolist() == [[0, 0, 1]]


@pytest.mark.parametrize(
    ("photons", "pattern", "probability"),
    [((171, 0), (85, 86), 0.060749764626165), ((40, 40), (40, 40), 0.015717809314206)],
)
def test_bunched_amplitudes(photons, pattern, probability):
    value = ob.OBMPS(SPLITTER, photons).amplitude(pattern)
    assert abs(value) ** 2 == pytest.approx(probability, abs=1e-14)


def test_strip_exponent():
    state = ob.OBMPS.from_superposition([[1e-3]], {(200,): 2j, (0,): 1})
    mantissa, power = state.amplitude([200], strip_exponent=True)
    assert (mantissa, power) == (pytest.approx(2j), -600)


@pytest.mark.parametrize("first", [np.array, csr_array])
@pytest.mark.parametrize("second", [np.array, csr_array])
def test_evolve_is_u_then_v(first, second):
    u, v = gaussian(3, 2), gaussian(4, 3, 1)
    state = ob.OBMPS(first(u), [2, 1]).evolve(second(v))
    assert (state.photons, state.n_modes) == ((2, 1), 4)
    assert state.amplitude([1, 0, 2, 0]) == pytest.approx(expand(v @ u, [2, 1])[1, 0, 2, 0])
    after = ob.OBMPS(first(u), [2, 1]).project({0: 1}).evolve(second(v[:, 1:]))
    right = expand(np.vstack([u[:1], v[:, 1:] @ u[1:]]), [2, 1])[1, 0, 1, 0, 1]
    assert after.amplitude([0, 1, 0, 1]) == pytest.approx(right)


@pytest.mark.parametrize(
    "clone", [lambda s: s, copy.deepcopy, lambda s: pickle.loads(pickle.dumps(s))]
)
def test_immutable_also_when_copied(clone):
    matrix, photons = haar(3), np.array([1, 1, 0])
    state = clone(ob.OBMPS(matrix, photons))
    others = [state.project({0: 1}), ob.OBMPS.from_kets(matrix, [[0.6, 0.8], 1, 0])]
    matrix[:], photons[:] = 0, 0
    assert state.amplitude([1, 0, 1]) == pytest.approx(expand(haar(3), [1, 1, 0])[1, 0, 1])
    for each in (state, *map(clone, others)):
        assert each.norm() > 0.1
        with pytest.raises(ValueError, match="read-only"):
            each.matrix[0, 0] = 1
        with pytest.raises(AttributeError, match="immutable"):
            each.matrix = matrix


def test_a_sparse_matrix_comes_back_as_a_copy():
    state = ob.OBMPS(csr_array(SPLITTER), [1, 1])
    assert issparse(state.matrix)
    state.matrix.data[:] = 0
    assert state.norm() == pytest.approx(1)


def test_repr():
    state = ob.OBMPS(haar(3), [1, 0, 1])
    assert repr(state.project({0: 1})) == (
        "<OBMPS: 1 photon in 2 modes, from input (1, 0, 1), after 1 herald>"
    )
    assert (
        repr(ob.OBMPS(np.eye(50), [2] * 50)) == "<OBMPS: 100 photons in 50 modes, from 50 sources>"
    )
    assert "no definite" in repr(ob.OBMPS.from_kets(SPLITTER, [[1, 1], 0]))


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda s: ob.OBMPS(SPLITTER, [1]), "photons"),
        (lambda s: ob.OBMPS(SPLITTER, [1, -1]), "photons"),
        (lambda s: ob.OBMPS([[np.nan]], [1]), "matrix"),
        (lambda s: s.amplitude([2]), "pattern"),
        (lambda s: s.amplitude([1.5, 0.5]), "pattern"),
        (lambda s: s.amplitude([1, 1], method="glyn"), "method"),
        (lambda s: s.amplitudes([1, 1]), "patterns"),
        (lambda s: s.evolve(np.eye(3)), "matrix"),
        (lambda s: s.project({2: 0}), "herald"),
        (lambda s: s.project({0: -1}), "herald"),
        (lambda s: s.project([0, 1]), "herald"),
        (lambda s: s.expectation([0], [2]), "annihilate"),
        (lambda s: s.expectation([-1], [0]), "create"),
        (lambda s: s.sample(-1), "shots"),
        (lambda s: s.sample(1, seed="x"), "seed"),
        (lambda s: s.from_superposition(SPLITTER, {}), "terms"),
        (lambda s: s.from_superposition(SPLITTER, [(1, 0)]), "terms"),
        (lambda s: s.from_superposition(SPLITTER, {(1,): 1}), "terms"),
        (lambda s: s.from_superposition(SPLITTER, {(1, 0): np.inf}), "terms"),
        (lambda s: s.from_kets(SPLITTER, [1]), "kets"),
        (lambda s: s.from_kets(SPLITTER, 1), "kets"),
        (lambda s: s.from_kets(SPLITTER, [1, 0.5]), r"kets\[1\]"),
        (lambda s: s.from_kets(SPLITTER, [np.eye(2), 0]), r"kets\[0\]"),
        (lambda s: s.from_kets(SPLITTER, [[], 0]), r"kets\[0\]"),
        (lambda s: ob.coherent([1, 2], 3), "alpha"),
        (lambda s: ob.coherent(1, 0), "cutoff_dim"),
        (lambda s: ob.squeezed(1j, 0, 3), "r"),
    ],
)
def test_bad_input_names_the_argument(call, name):
    with pytest.raises((ValueError, TypeError), match=f"`{name}`"):
        call(ob.OBMPS(SPLITTER, [1, 1]))


def test_bunched_samples_have_even_counts():
    samples = ob.OBMPS(SPLITTER, [20, 20]).sample(300, seed=0)
    assert samples.dtype == np.int64
    assert not (samples % 2).any()


def test_samples_of_a_lossy_matrix_are_those_without_loss():
    matrix = np.diag([1, 0.4, 0.7]) @ haar(3)
    state = ob.OBMPS(matrix, [1, 2, 0])
    weights = {p: abs(a) ** 2 for p, a in expand(matrix, [1, 2, 0]).items()}
    assert fit(state.sample(4000, seed=1), weights) > 1e-3
    assert state.sample(0).shape == (0, 3)


def test_samples_of_a_long_heralded_chip():
    matrix = np.diag(np.linspace(1, 0.5, 60)) @ brickwork(60, 3)
    state = ob.OBMPS(matrix, [1, 0] * 30).project({7: 1, 30: 0})
    samples = state.sample(3000, seed=2)
    assert (samples.sum(axis=1) == 29).all()
    for mode in (0, 6, 7, 40):
        error = samples[:, mode].std() / 3000**0.5
        assert abs(samples[:, mode].mean() - state.expectation([mode], [mode])) < 4 * error
    with ob.options(threads=1, max_memory=1e8):
        np.testing.assert_array_equal(state.sample(3000, seed=2), samples)
