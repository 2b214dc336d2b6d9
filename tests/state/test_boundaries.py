"""Heralds, superpositions and kets, with every method and in any order."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag
from scipy.sparse import csr_array

import obmps_plugin as ob
from obmps_plugin._obmps.exact.rotations import rotated_table
from tests.state.references import (
    as_array,
    dense,
    entry,
    heralded,
    moment,
    overlap,
    product,
    superposed,
)
from tests.support import SPLITTER, brickwork, fit, forcing, gaussian, haar

KETS = [ob.coherent(0.6 + 0.3j, 3), 1, ob.squeezed(0.5, 1.0, 3), [0.6, 0.8j]]
TERMS = {
    "fock": {(2, 1, 0, 1): -0.5j},
    "noon": {(3, 0, 0, 0): 0.6, (0, 0, 0, 3): 0.8j},
    "bell": {(1, 0, 1, 0): 0.6, (0, 1, 0, 1): -0.8},
    "mixed totals": {(0, 1, 0, 0): 0.5, (1, 1, 0, 0): 1j, (0, 1, 2, 1): -0.7},
    "kets": product(KETS),
}
MATRICES = {
    "unitary": haar(4, 3),
    "input loss": haar(4, 3) * [0.9, 0.5, 1.2, 0.7j],
    "tall": gaussian(5, 4) / 3,
    "sparse": brickwork(4, 2) * [1, 1, 1, 0],
}
MOMENTS = [([], []), ([0], [1]), ([1], []), ([], [0, 0]), ([0, 1], [1, 1]), ([1, 0, 1], [0])]


def make(name, matrix):
    if name == "kets":
        return ob.OBMPS.from_kets(matrix, KETS)
    return ob.OBMPS.from_superposition(matrix, TERMS[name])


def check(state, reference):
    patterns, right = list(reference), list(reference.values())
    np.testing.assert_allclose(state.amplitudes(patterns), right, atol=1e-13)
    for pattern in patterns[:: len(patterns) // 6 + 1]:
        assert state.amplitude(pattern) == pytest.approx(reference[pattern], abs=1e-13)
        assert state.amplitudes([pattern])[0] == pytest.approx(reference[pattern], abs=1e-13)
    assert state.norm() ** 2 == pytest.approx(overlap(reference, reference), abs=1e-13)
    mps = state.to_mps()
    array = as_array(reference, state.n_modes, mps.phys_dim(0))
    np.testing.assert_allclose(dense(mps), array, atol=1e-13)
    assert np.linalg.norm(array) == pytest.approx(state.norm(), abs=1e-13)
    small = as_array(reference, state.n_modes, 2).ravel()
    np.testing.assert_allclose(np.ravel(state.to_mpo(2).to_dense()[:, 0]), small, atol=1e-13)


@pytest.mark.parametrize("route", ["table", "sweep", "bordered permanent"])
@pytest.mark.parametrize("herald", [{}, {2: 0}, {3: 1, 0: 1}])
@pytest.mark.parametrize("kind", MATRICES)
@pytest.mark.parametrize("name", TERMS)
def test_every_method_against_the_plain_expansion(name, kind, herald, route):
    matrix = MATRICES[kind]
    state = make(name, csr_array(matrix) if kind == "sparse" else matrix).project(herald)
    reference = heralded(superposed(matrix, TERMS[name]), herald)
    assert state.photons is None
    if not any(reference.values()):
        assert state.norm() == 0
        assert not dense(state.to_mps()).any()
        return
    if route == "table":
        check(state, reference)
    if route == "bordered permanent" and state._definition.light.single_term is None:
        route = "closed form" if state.plan("norm").method == "closed form" else "sweep"
    with forcing(route):
        assert state.norm() ** 2 == pytest.approx(overlap(reference, reference), abs=1e-13)
        for create, annihilate in MOMENTS:
            right = moment(reference, create, annihilate)
            assert state.expectation(create, annihilate) == pytest.approx(right, abs=1e-11)
    weights = {p: abs(value) ** 2 for p, value in reference.items() if abs(value) > 1e-14}
    with forcing("table" if route == "table" else "mps"):
        samples = state.sample(2000, seed=3)
    if len(weights) == 1:
        assert {*map(tuple, samples.tolist())} == {*weights}
    else:
        assert fit(samples, weights) > 1e-4


@given(
    seed=st.integers(0, 10**6),
    terms=st.dictionaries(
        st.tuples(*[st.integers(0, 2)] * 3),
        st.sampled_from([1, -0.5, 0.7j]),
        min_size=1,
        max_size=4,
    ),
    first=st.tuples(st.integers(0, 3), st.integers(0, 2)),
    second=st.tuples(st.integers(0, 2), st.integers(0, 1)),
)
def test_heralds_and_interferometers_in_any_order(seed, terms, first, second):
    u = gaussian(4, 3, seed) * (gaussian(4, 3, seed + 1).real > -0.6) / 3
    v = gaussian(3, 3, seed + 2) / 2
    state = ob.OBMPS.from_superposition(u, terms)
    state = state.project(dict([first])).evolve(v).project(dict([second]))
    middle = heralded(superposed(u, terms), dict([first]))
    reference = heralded(superposed(v, middle), dict([second]))
    check(state, {(0, 0): 0} | reference)


@given(seed=st.integers(0, 10**6), photons=st.lists(st.integers(0, 2), min_size=3, max_size=4))
def test_the_success_rates_of_all_heralds_add_up_to_one(seed, photons):
    state = ob.OBMPS(haar(len(photons), seed), photons)
    rates = [state.project({1: count}).norm() ** 2 for count in range(sum(photons) + 2)]
    assert sum(rates) == pytest.approx(1, abs=1e-13)
    assert np.arange(len(rates)) @ rates == pytest.approx(state.expectation([1], [1]), abs=1e-12)


def test_the_nonlinear_sign_gate():
    """The matrix of Knill, Laflamme and Milburn, Nature 409, 46."""
    r = 2**0.5
    edge = (3 / r - 2) ** 0.5
    matrix = [[1 - r, r**-0.5, edge], [r**-0.5, 0.5, 0.5 - 1 / r], [edge, 0.5 - 1 / r, r - 0.5]]
    ket = np.array([0.6, 0.48j, 0.64])
    state = ob.OBMPS.from_kets(matrix, [ket, 1, 0]).project({1: 1, 2: 0})
    np.testing.assert_allclose(dense(state.to_mps()), ket * [0.5, 0.5, -0.5], atol=1e-15)
    assert state.norm() ** 2 == pytest.approx(0.25)
    np.testing.assert_array_equal(state.matrix, np.array(matrix)[:1])


def test_the_heralded_cz_gate():
    """The matrix of Knill, Phys. Rev. A 66, 052306, on the qubits' 1-rails and two ancillas."""
    r, a, b = 2**0.5, (3 + 6**0.5) ** 0.5, (3 - 6**0.5) ** 0.5
    gate = np.array(
        [[-1, -r, r, 2], [r, -1, -2, r], [-a, b, -a / r, b / r], [-b, -a, -b / r, -a / r]]
    )
    rails = {(1 - x, 1 - y, x, y): w for (x, y), w in np.ndenumerate([[0.1, 0.7j], [0.5, -0.5]])}
    terms = {(*qubits, 1, 1): weight for qubits, weight in rails.items()}
    state = ob.OBMPS.from_superposition(block_diag(np.eye(2), gate / 3), terms).project(
        {4: 1, 5: 1}
    )
    assert state.n_photons == 2
    assert state.norm() ** 2 == pytest.approx(2 / 27)
    ratios = state.amplitudes(list(rails)) / list(rails.values())
    np.testing.assert_allclose(ratios, np.array([1, 1, 1, -1]) * (2 / 27) ** 0.5, atol=1e-14)


def test_all_modes_heralded():
    state = ob.OBMPS(SPLITTER, [1, 1]).project({0: 0, 1: 2})
    assert (state.n_modes, state.n_photons) == (0, 0)
    assert state.amplitude([]) == pytest.approx(-(0.5**0.5))
    np.testing.assert_allclose(state.amplitudes(), [-(0.5**0.5)])
    assert state.norm() == pytest.approx(0.5**0.5)
    assert state.sample(3).shape == (3, 0)
    assert entry(state.evolve(np.zeros((2, 0))).to_mps(), (0, 0)) == pytest.approx(-(0.5**0.5))
    with pytest.raises(ValueError, match="no modes"):
        state.to_mps()


@pytest.mark.parametrize(
    "state",
    [
        ob.OBMPS(haar(3), [1, 1, 0]).project({0: 3}),
        ob.OBMPS(np.eye(3), [1, 1, 0]).project({2: 1}),
        ob.OBMPS(np.diag([1, 0]), [1, 1]),
        ob.OBMPS.from_kets(SPLITTER, [[0, 0], [1, 1]]),
        ob.OBMPS.from_superposition(SPLITTER, {(1, 0): 0}),
    ],
)
def test_zero_states(state):
    assert state.norm() == 0
    assert not state.amplitudes([[0, 0], [1, 0], [1, 1]]).any()
    assert not dense(state.to_mps()).any()
    assert not state.to_mpo().to_dense().any()
    with pytest.raises(ValueError, match="norm 0"):
        state.sample(1)
    with pytest.raises(ValueError, match="norm 0"):
        state.expectation([0], [0])


def test_photon_number_and_all_amplitudes():
    state = ob.OBMPS.from_superposition(haar(3), {(0, 0, 0): 1, (1, 1, 0): 1j})
    assert state.n_photons is None
    with pytest.raises(ValueError, match="patterns"):
        state.amplitudes()
    after = state.project({0: 1})
    assert after.n_photons == 1
    np.testing.assert_allclose(after.amplitudes(), state.amplitudes([[1, 1, 0], [1, 0, 1]]))


@pytest.mark.parametrize("method", ["photon_mpos", "to_tn"])
def test_methods_without_a_meaning_say_so(method):
    for state in (
        make("noon", haar(4)),
        make("kets", haar(4)),
        ob.OBMPS(haar(2), [1, 1]).project({0: 1}),
    ):
        with pytest.raises(ValueError, match=f"`{method}` needs a plain Fock input"):
            getattr(state, method)()


def coherent_amplitude(betas, pattern):
    pairs = zip(betas, pattern, strict=True)
    return math.prod(np.exp(-(abs(b) ** 2) / 2) * b**n / math.factorial(n) ** 0.5 for b, n in pairs)


@pytest.mark.parametrize(
    ("matrix", "pattern"),
    [(haar(30), [1, 0, 0] * 8 + [2, 0, 0, 0, 0, 1]), (brickwork(150, 4), [1, 0, 1] * 50)],
)
def test_kets_with_far_too_many_terms_to_list(matrix, pattern):
    alphas = gaussian(1, len(matrix))[0] / 2
    state = ob.OBMPS.from_kets(matrix, [ob.coherent(alpha, 12) for alpha in alphas])
    right = coherent_amplitude(matrix @ alphas, pattern)
    assert state.amplitude(pattern) == pytest.approx(right, rel=1e-9, abs=0)


def test_a_short_ket_is_zero_past_its_end():
    state = ob.OBMPS.from_kets(SPLITTER, [ob.coherent(1, 3), 0])
    assert state.amplitude([1, 1]) == pytest.approx(coherent_amplitude(SPLITTER[:, 0], [1, 1]))
    assert state.amplitude([2, 1]) == 0
    assert state.norm() ** 2 == pytest.approx(2.5 / np.e)


def test_a_long_chip_with_kets_or_a_wide_superposition():
    matrix = brickwork(60, 2)
    terms = {(1, 0) * 30: 0.6, (0, 1) * 30: 0.8j}
    for state in (
        ob.OBMPS.from_kets(matrix, [[0.6, 0.8j], 0] * 30),
        ob.OBMPS.from_superposition(matrix, terms),
    ):
        state = state.project({20: 1})
        mps = state.to_mps()
        assert mps.max_bond() <= 8
        for pattern in state.sample(2, seed=0):
            assert entry(mps, pattern) == pytest.approx(state.amplitude(pattern), rel=1e-9, abs=0)


def test_cats_have_exact_zeros_and_bright_kets_do_not_underflow():
    for alpha in (1.5, 2j, 0.3 - 1j):
        assert not (ob.coherent(alpha, 30) + ob.coherent(-alpha, 30))[1::2].any()
    assert np.linalg.norm(ob.coherent(50j, 3200)) == pytest.approx(1, abs=1e-11)
    assert ob.coherent(0, 2).tolist() == ob.squeezed(0, 1, 2).tolist() == [1, 0]


@pytest.mark.parametrize("herald", [{}, {1: 2}, {0: 0, 2: 1}])
@pytest.mark.parametrize("kind", [*MATRICES, "wide"])
def test_rotations_give_the_table_of_the_plain_expansion(kind, herald):
    matrix = MATRICES.get(kind, gaussian(3, 4) / 3)
    patterns, values = rotated_table(make("kets", matrix).project(herald)._definition)
    reference = heralded(superposed(matrix, TERMS["kets"]), herald)
    found = dict(zip(map(tuple, patterns.tolist()), values, strict=True))
    assert max(abs(found.get(p, 0) - reference.get(p, 0)) for p in found | reference) < 1e-14


def test_four_long_kets_with_a_herald():
    matrix, alphas = haar(4, 1), np.array([0.3, 0.2j, -0.3, 0.1 + 0.2j])
    state = ob.OBMPS.from_kets(matrix, [ob.coherent(alpha, 16) for alpha in alphas])
    state, betas, info = state.project({0: 1}), matrix @ alphas, {}
    size = coherent_amplitude(betas[:1], [1])
    right = size * np.einsum("i,j,k", *(ob.coherent(beta, 3) for beta in betas[1:]))
    np.testing.assert_allclose(dense(state.to_mps(3, info=info)), right, atol=1e-14)
    lost = abs(size) ** 2 - np.linalg.norm(right) ** 2
    assert info["discarded_weight"] == pytest.approx(lost, abs=1e-14)
    assert state.expectation([], [2]) == pytest.approx(betas[3], abs=1e-12)


@pytest.mark.parametrize("herald", [{}, {2: 1}])
@pytest.mark.parametrize("name", ["fock", "noon", "bell", "mixed totals"])
def test_samples_by_rejection(name, herald):
    matrix = MATRICES["input loss"]
    state = make(name, matrix).project(herald)
    reference = heralded(superposed(matrix, TERMS[name]), herald)
    with forcing("rejection"):
        samples = state.sample(3000, seed=0)
    assert len(samples) == 3000
    assert fit(samples, {p: abs(value) ** 2 for p, value in reference.items()}) > 1e-4


def test_samples_of_a_state_whose_mps_is_far_too_large():
    terms = {(1,) * 14 + (0,) * 14: 1, (0,) * 14 + (1,) * 14: 1j}
    state = ob.OBMPS.from_superposition(haar(28), terms).project({0: 1})
    assert (state.sample(5, seed=0).sum(axis=1) == 13).all()


def test_a_herald_forbidden_by_interference_on_a_long_chip():
    gate = np.diag([1, 1j]) @ SPLITTER @ np.diag([np.exp(0.3j), 1])
    state = ob.OBMPS(block_diag(gate, brickwork(40, 3)), [1, 1] + [1, 0] * 20)
    assert state.project({0: 1}).norm() < 1e-15


def test_a_very_rare_herald_on_long_kets():
    alphas = np.array([0.1, 0.1j])
    state = ob.OBMPS.from_kets(haar(2), [ob.coherent(alpha, 30) for alpha in alphas])
    right = abs(coherent_amplitude((haar(2) @ alphas)[:1], [12]))
    assert state.project({0: 12}).norm() == pytest.approx(right, rel=1e-10, abs=0)
