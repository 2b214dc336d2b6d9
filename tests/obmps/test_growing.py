"""An MPS that is cut while it is built, against plain expansions and closed forms."""

import itertools
import re
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag
from scipy.sparse import csr_array

import obmps_plugin as ob
from obmps_plugin._base.jobs import Job, watching
from obmps_plugin._base.routes import IMPOSSIBLE, Route
from obmps_plugin._state import expectations
from tests.obmps.test_mps import CASES
from tests.state.references import as_array, dense, entry, heralded, product, superposed
from tests.support import SPLITTER, brickwork, expand, forcing, gaussian, haar, waveguides

PHOTONS, ROTATIONS = "photon by photon", "rotations"
INPUTS = {
    "bunched": {(2, 0, 1, 2): 1},
    "definite": {(2, 0, 1, 0): 0.6, (0, 1, 1, 1): 0.5j, (1, 0, 0, 2): -0.3},
    "parity": product([[0.8, 0, 0.5j], 1, [0.6, 0, -0.3], 0]),
    "any": product([[0.8, 0.4j, 0.2], 0, 1, [0.5, 0.7]]),
}


def grown(state, route=PHOTONS, *args, **options):
    info = {}
    with forcing(route):
        return state.to_mps(*args, info=info, **options), info


def infidelity(mps, exact):
    return 1 - abs(mps.H @ exact) ** 2 / abs((mps.H @ mps) * (exact.H @ exact))


@pytest.mark.parametrize("kind", [np.array, csr_array])
@pytest.mark.parametrize("name", CASES)
def test_without_a_cut_it_is_exact_canonical_and_smallest(name, kind):
    matrix, photons = CASES[name]
    mps, info = grown(ob.OBMPS(kind(matrix), photons))
    dim = mps.phys_dim(0)
    right = as_array(expand(matrix, photons), len(matrix), dim)
    np.testing.assert_allclose(dense(mps), right, atol=1e-13)
    ranks = [np.linalg.matrix_rank(right.reshape(dim**k, -1), 1e-13) for k in range(1, mps.L)]
    assert mps.bond_sizes() == ranks
    assert sum(mps.count_canonized()) == mps.L - 1
    assert info == {"discarded_weight": 0, "discarded_fraction": 0}


@pytest.mark.parametrize("dim", [None, 2])
@pytest.mark.parametrize("herald", [{}, {0: 1}, {4: 1, 2: 0}, {1: 2, 2: 1}])
@pytest.mark.parametrize("name", INPUTS)
def test_superpositions_heralds_loss_and_a_fock_cutoff_together(name, herald, dim):
    matrix = gaussian(5, 4, 2) / 3
    reference = heralded(superposed(matrix, INPUTS[name]), herald)
    state = ob.OBMPS.from_superposition(matrix, INPUTS[name]).project(herald)
    mps, info = grown(state, PHOTONS, dim)
    right = as_array(reference, state.n_modes, mps.phys_dim(0))
    np.testing.assert_allclose(dense(mps), right, atol=1e-13)
    weight = sum(abs(value) ** 2 for value in reference.values())
    assert info["discarded_weight"] == pytest.approx(weight - np.vdot(right, right).real, abs=1e-12)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_any_small_state(seed):
    rng = np.random.default_rng(seed)
    n_modes, n_inputs = rng.integers(1, 6), rng.integers(1, 4)
    matrix = gaussian(n_modes, n_inputs, seed) * (rng.random((n_modes, n_inputs)) < 0.7)
    kets = [
        rng.integers(3) if rng.random() < 0.5 else gaussian(3, 1, seed + j).ravel()
        for j in range(n_inputs)
    ]
    herald = {int(m): int(rng.integers(2)) for m in rng.permutation(n_modes)[: n_modes // 2]}
    state = ob.OBMPS.from_kets(matrix, kets).project(herald)
    with watching(PHOTONS):  # A state that vanishes takes no route.
        mps = state.to_mps()
    reference = heralded(superposed(matrix, product(kets)), herald)
    right = as_array(reference, state.n_modes, mps.phys_dim(0))
    np.testing.assert_allclose(dense(mps), right, atol=1e-12 * max(1, np.abs(right).max()))


MESH = brickwork(16, 8, 1)
ESTIMATED = {
    "unitary": lambda: ob.OBMPS(MESH, [1, 0] * 8),
    "lossy": lambda: ob.OBMPS(np.linspace(0.3, 1, 16)[:, None] * MESH, [1, 0] * 8),
    "overlapping": lambda: ob.OBMPS(gaussian(6, 12), [1] * 12),
    "bunched": lambda: ob.OBMPS(haar(5), [6, 6, 6, 0, 0]),
    "heralded": lambda: ob.OBMPS(MESH, [1, 0] * 8).project({5: 1, 12: 1}),
    "rarely heralded": lambda: ob.OBMPS(MESH, [1, 0] * 8).project({8: 4}),
    "heralded kets": lambda: ob.OBMPS.from_kets(haar(6), [[0.9, 0, 0.4j]] * 4 + [0, 0]).project(
        {2: 3}
    ),
}


@pytest.mark.parametrize("name", ESTIMATED)
def test_the_discarded_fraction_estimates_the_infidelity(name):
    state = ESTIMATED[name]()
    with forcing("sweep"):
        exact = state.to_mps()
    for options in ({"max_bond": exact.max_bond() // 4}, {"cutoff": 1e-3}):
        mps, info = grown(state, **options)
        assert mps.max_bond() <= options.get("max_bond", exact.max_bond())
        assert 0.5 < info["discarded_fraction"] / infidelity(mps, exact) < 2.5
        with forcing("sweep"):
            best = state.to_mps(max_bond=mps.max_bond(), info={})
        assert infidelity(mps, exact) < 2 * infidelity(best, exact) + 16 * options.get("cutoff", 0)


def test_behind_a_unitary_the_norm_lacks_just_what_is_reported():
    mps, info = grown(ob.OBMPS(0.9 * MESH, [1, 0] * 8), max_bond=12)
    assert info["discarded_fraction"] > 0.05
    assert mps.norm() ** 2 + info["discarded_weight"] == pytest.approx(0.81**8, rel=1e-12)
    with forcing(PHOTONS), pytest.warns(ob.TruncationWarning):
        ob.OBMPS(MESH, [1, 0] * 8).to_mps(max_bond=12)


def test_the_tails_of_a_column_are_in_the_account():
    mps, info = grown(ob.OBMPS([[1e-6], [0.6], [0.8j], [1e-6]], [1]), cutoff=1e-10)
    assert mps.bond_sizes() == [1, 2, 1]
    assert info["discarded_weight"] == pytest.approx(2e-12, rel=1e-3, abs=0)


def test_a_herald_far_out_in_a_tail_keeps_its_photon():
    state = ob.OBMPS(waveguides(24, 0.4), [1, 0, 1, 1] + [0] * 20).project({12: 1})
    mps, info = grown(state, cutoff=1e-8)
    assert state.norm() < 1e-8
    pattern = [1, 0, 1] + [0] * 20
    assert entry(mps, pattern) == pytest.approx(state.amplitude(pattern), rel=1e-3, abs=0)
    assert info["discarded_fraction"] < 1e-6


@pytest.mark.parametrize("options", [{"cutoff": 1e-4}, {"max_bond": 3}])
def test_a_herald_that_interference_makes_rare_is_right_or_says_so(options):
    angle = np.pi / 4 + 1e-4
    dip = block_diag([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]], np.eye(4))
    mixed = block_diag(np.eye(2), haar(4, 1))[[2, 0, 3, 4, 1, 5]] @ dip
    state = ob.OBMPS(mixed, [1, 1, 1, 1, 0, 1]).project({1: 1, 4: 1})
    with forcing("sweep"):
        exact = state.to_mps()
    mps, info = grown(state, **options)
    error = min(np.linalg.norm(dense(mps) - dense(exact)) / exact.norm(), 1) ** 2
    assert error < 3 * info["discarded_fraction"] + 1e-12
    assert "max_bond" in options or error < 1e-3


def test_waveguides_cost_what_their_entanglement_costs():
    state, info = ob.OBMPS(waveguides(64, 1), [1, 0] * 32), {}
    assert state.plan("to_mps", cutoff=1e-10).is_upper_bound
    with ob.options(max_memory=3e8):
        mps = state.to_mps(8, cutoff=1e-10, info=info)
    assert mps.max_bond() < 40
    assert info["discarded_fraction"] < 1e-7
    # Fock inputs have ⟨a†_i a_j⟩ = Σ conj(U_is)·U_js.
    lower = np.diag(np.sqrt(np.arange(1, 8)), 1)
    right = np.vdot(state.matrix[30, ::2], state.matrix[31, ::2])
    ours = mps.local_expectation_canonical(np.kron(lower.T, lower), (30, 31))
    assert ours == pytest.approx(right, abs=1e-6)


def test_a_matrix_without_zeros_has_an_exact_mps():
    state = ob.OBMPS(waveguides(60, 0.2), [1, 0] * 30)
    banded = ob.OBMPS(np.where(abs(state.matrix) > 1e-17, state.matrix, 0), [1, 0] * 30)
    mps = state.to_mps()
    for pattern in ([1, 0] * 30, [0, 2, 0, 0] + [1, 0] * 28):
        assert entry(mps, pattern) == pytest.approx(banded.amplitude(pattern), abs=1e-13)


def test_a_deep_circuit_of_weak_splitters():
    circ, info = ob.Circuit([1, 0] * 20), {}
    for layer, phase in enumerate(np.random.default_rng(0).uniform(0, 6, (20, 40))):
        circ.apply_gates(("BS", 0.15, phase[i], i, i + 1) for i in range(layer % 2, 39, 2))
    mps = circ.state.to_mps(max_bond=32, info=info)
    assert info["discarded_fraction"] < 1e-4
    right = circ.amplitude([1, 0] * 20)
    assert entry(mps, [1, 0] * 20) == pytest.approx(right, rel=1e-2, abs=0)


@pytest.mark.parametrize("columns", [slice(None), slice(0, 6, 2)])
def test_kets_by_rotations(columns):
    matrix = (haar(6, 3) * np.linspace(0.7, 1, 6))[:, columns]
    kets = [[0.8, 0.4j, 0.2], 1, [0.6, 0, 0.5], 0, 0, 0][: matrix.shape[1]]
    mps, info = grown(ob.OBMPS.from_kets(matrix, kets), ROTATIONS, 3, cutoff=1e-24)
    reference = superposed(matrix, product(kets))
    right = as_array(reference, 6, 3)
    np.testing.assert_allclose(dense(mps), right, atol=1e-11)
    weight = sum(abs(value) ** 2 for value in reference.values())
    assert info["discarded_weight"] == pytest.approx(weight - np.vdot(right, right).real, abs=1e-12)


def test_coherent_states_stay_a_product():
    alphas, matrix = gaussian(12, 1).ravel() / 2, haar(12)
    state = ob.OBMPS.from_kets(matrix, [ob.coherent(alpha, 30) for alpha in alphas])
    mps = state.to_mps(20, cutoff=1e-14)
    assert mps.max_bond() == 1
    pattern = [0, 1, 2] * 4
    right = np.prod([ob.coherent(b, 3)[n] for b, n in zip(matrix @ alphas, pattern, strict=True)])
    assert entry(mps, pattern) == pytest.approx(right, rel=1e-5, abs=0)


@pytest.mark.parametrize("herald", [{}, {3: 2}])
def test_six_squeezed_states_in_a_mesh_against_hafnians(herald):
    from thewalrus import hafnian_repeated

    matrix, r, info = brickwork(8, 8, 2), 0.3, {}
    state = ob.OBMPS.from_kets(matrix, [ob.squeezed(r, 0, 9)] * 6 + [0, 0]).project(herald)
    mps = state.to_mps(7, max_bond=40, cutoff=1e-7, info=info)
    assert info["discarded_fraction"] < 1e-3
    pairs = -np.tanh(r) * matrix[:, :6] @ matrix[:, :6].T
    for whole in ([1, 0, 1, 2, 0, 0, 0, 0], [0, 0, 0, 2, 0, 0, 0, 0], [0, 1, 0, 2, 0, 0, 1, 0]):
        right = hafnian_repeated(pairs, whole) / np.sqrt(2 * np.cosh(r) ** 6)
        pattern = [count for mode, count in enumerate(whole) if mode not in herald]
        assert abs(entry(mps, pattern) - right) < info["discarded_weight"] ** 0.5


def test_a_fock_cutoff_is_reported_where_the_exact_norm_is_too_dear():
    matrix = np.linspace(0.7, 1, 80)[:, None] * waveguides(80, 0.6)
    state, info = ob.OBMPS(matrix, [1, 0] * 40), {}
    with ob.options(max_operations=1e11):
        whole, cut = state.to_mps(cutoff=1e-9), state.to_mps(3, cutoff=1e-9, info=info)
    assert info["discarded_fraction"] > 1e-3
    right = 1 - (cut.norm() / whole.norm()) ** 2
    assert info["discarded_fraction"] == pytest.approx(right, abs=1e-6)


def test_a_growing_bond_is_stopped_before_it_passes_the_memory():
    ob.OBMPS(SPLITTER, [1, 1]).to_mps()
    state = ob.OBMPS.from_kets(gaussian(12, 8), [[0.6, 0.8]] * 8)
    tracemalloc.start()
    with (
        ob.options(max_memory=5e6),
        forcing(PHOTONS),
        pytest.raises(ob.TooLargeError, match=r"had grown to \d+") as caught,
    ):
        state.to_mps(cutoff=1e-14)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 5e5 < peak < 5e6
    bond = int(re.search(r"max_bond=(\d+)", str(caught.value))[1])
    with ob.options(max_memory=5e6):
        assert grown(state, max_bond=bond)[0].max_bond() == bond


def test_the_operations_are_counted_on_the_way():
    state = ob.OBMPS.from_kets(gaussian(12, 8), [[0.6, 0.8]] * 8)
    with (
        ob.options(max_operations=1e7),
        forcing(PHOTONS),
        pytest.raises(ob.TooLargeError, match="max_operations"),
    ):
        state.to_mps(cutoff=1e-14)


def test_the_bond_that_a_refusal_names_fits():
    state = ob.OBMPS(haar(40), [1] * 20 + [0] * 20)
    with ob.options(max_memory=5e6):
        with pytest.raises(ob.TooLargeError, match="max_bond=") as caught:
            state.to_mps()
        bond = int(re.search(r"max_bond=(\d+)", str(caught.value))[1])
        assert state.to_mps(max_bond=bond, info={}).max_bond() == bond


def test_a_route_that_turns_out_slower_gives_way_to_the_sweep():
    state = ob.OBMPS.from_kets(gaussian(14, 8) / 4, [[0.6, 0.8]] * 8)
    with watching() as ran:
        mps = state.to_mps(cutoff=1e-20)
    assert (ran[0], ran[-1]) == (PHOTONS, "sweep")
    for pattern in itertools.islice(ob.fock_basis(14, 5), 0, None, 2000):
        assert entry(mps, pattern) == pytest.approx(state.amplitude(pattern), abs=1e-9)


@pytest.mark.parametrize(
    ("length", "count", "options"),
    [
        (0.2, 7, {"cutoff": 1e-6}),
        (0.03, 3, {"cutoff": 1e-5}),
        (0.15, 5, {"cutoff": 1e-4}),
        (0.1, 7, {"cutoff": 1e-8}),
        (0.01, 7, {"max_bond": 16}),
    ],
)
def test_a_herald_that_needs_photons_from_far_away(length, count, options, monkeypatch):
    state = ob.OBMPS(waveguides(11, length), [1] * 11).project({5: count})
    with forcing("sweep"):
        exact = state.to_mps()
    monkeypatch.setattr(expectations, "norm", lambda _: Job("", [Route("", IMPOSSIBLE, None)]))
    mps, info = grown(state, **options)  # It must do without the exact norm as a check.
    assert infidelity(mps, exact) < 2.5 * info["discarded_fraction"] + 1e-13
    assert info["discarded_fraction"] < 11 * options.get("cutoff", 1e-9)
