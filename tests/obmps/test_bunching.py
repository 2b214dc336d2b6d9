"""Inputs for which whole lines cancel, against sums with 150 digits and closed forms."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import binom

import obmps_plugin as ob
from obmps_plugin._base.routes import IMPOSSIBLE, Route
from obmps_plugin._obmps.truncated.routes import Growing
from tests.state.references import dense, entry, two_source_amplitude
from tests.support import SPLITTER, brickwork, forcing, haar


@pytest.mark.parametrize("n", [6, 10, 14, 20, 60])
@pytest.mark.parametrize("matrix", [SPLITTER, haar(2, 5)])
def test_two_modes(matrix, n):
    array = dense(ob.OBMPS(matrix, [n, n]).to_mps())
    for k in {0, 1, n // 2, n - 1, n, n + 2, 2 * n}:
        right = two_source_amplitude(matrix, (n, n), (k, 2 * n - k))
        assert array[k, 2 * n - k] == pytest.approx(right, abs=1e-13)
    assert np.linalg.norm(array) == pytest.approx(1, abs=1e-13)


@pytest.mark.parametrize("n", [4, 8, 12, 60])
def test_odd_counts_take_no_room_on_the_bond(n):
    assert ob.OBMPS(SPLITTER, [n, n]).to_mps().bond_sizes() == [n + 1]


def test_thousands_of_photons_in_one_source():
    mps = ob.OBMPS([[0.6], [0.8]], [2500]).to_mps()
    right = two_source_amplitude([[0.6, 0], [0.8, 0]], (250, 0), (90, 160))
    assert entry(ob.OBMPS([[0.6], [0.8]], [250]).to_mps(), (90, 160)) == pytest.approx(right)

    assert entry(mps, (900, 1600)) == pytest.approx(binom.pmf(900, 2500, 0.36) ** 0.5, rel=1e-11)


@pytest.mark.parametrize(
    ("n_modes", "photons", "herald"),
    [(3, (40, 40), {}), (4, (30, 30), {1: 20}), (3, (60, 60), {0: 50}), (6, (14, 12), {})],
)
def test_more_modes_and_heralds(n_modes, photons, herald):
    matrix = haar(n_modes, 4)[:, :2]
    state = ob.OBMPS(matrix, photons).project(herald)
    mps = state.to_mps()
    for pattern in state.sample(4, seed=0).tolist():
        whole = list(pattern)
        for mode, count in herald.items():
            whole.insert(mode, count)
        right = two_source_amplitude(matrix, photons, whole)
        assert entry(mps, pattern) == pytest.approx(right, abs=1e-13)
    assert mps[0].norm() == pytest.approx(state.norm(), abs=1e-13)


def test_bunches_along_a_chip_that_has_no_table():
    first, second = haar(2, 1), haar(3, 2)[:, :2]
    matrix = block_diag(first, np.ones((4, 1)) / 2, second)
    state, info = ob.OBMPS(matrix, [30, 30, 1, 20, 16]).project({7: 10}), {}
    mps = state.to_mps()
    for a, b in [(30, 13), (7, 20), (55, 2)]:
        right = two_source_amplitude(first, (30, 30), (a, 60 - a)) / 2
        right *= two_source_amplitude(second, (20, 16), (b, 10, 26 - b))
        assert entry(mps, (a, 60 - a, 0, 1, 0, 0, b, 26 - b)) == pytest.approx(right, abs=1e-14)
    cut = state.to_mps(40, max_bond=9, info=info)
    assert info["discarded_weight"] == pytest.approx(mps.norm() ** 2 - cut.norm() ** 2, abs=1e-13)


def test_a_superposition_of_bunches_on_such_a_chip():
    gate = haar(2, 1)
    matrix = block_diag(gate, np.ones((6, 1)) / 6**0.5)
    mps = ob.OBMPS.from_superposition(matrix, {(30, 30, 1): 0.6, (20, 25, 0): 0.8j}).to_mps()
    right = 0.6 * two_source_amplitude(gate, (30, 30), (28, 32)) / 6**0.5
    assert entry(mps, (28, 32, 0, 0, 1, 0, 0, 0)) == pytest.approx(right, abs=1e-14)
    right = 0.8j * two_source_amplitude(gate, (20, 25), (22, 23))
    assert entry(mps, (22, 23, 0, 0, 0, 0, 0, 0)) == pytest.approx(right, abs=1e-14)


def test_strong_squeezers_make_two_mode_squeezed_vacuum():
    kets = [ob.squeezed(1.5, 0, 81), ob.squeezed(1.5, np.pi, 81)]
    state = ob.OBMPS.from_kets(SPLITTER, kets)
    right = np.diag((-np.tanh(1.5)) ** np.arange(41) / np.cosh(1.5))
    np.testing.assert_allclose(dense(state.to_mps())[:41, :41], right, atol=1e-13)
    assert state.amplitude([40, 40]) == pytest.approx(right[40, 40], rel=1e-11, abs=0)


def test_bright_coherent_states_stay_coherent():
    alphas, matrix = np.array([4, 3.5j + 1]), haar(2, 3)
    state = ob.OBMPS.from_kets(matrix, [ob.coherent(alpha, 61) for alpha in alphas])
    right = np.outer(*(ob.coherent(beta, 31) for beta in matrix @ alphas))
    np.testing.assert_allclose(dense(state.to_mps())[:31, :31], right, atol=1e-13)


def test_lines_that_cancel_say_so_where_nothing_else_fits():
    with forcing("sweep"), pytest.warns(ob.AccuracyWarning, match="cancel"):
        ob.OBMPS(SPLITTER, [40, 40]).to_mps()


@pytest.mark.parametrize("herald", [{0: 39, 1: 41}, {2: 39, 3: 41}])
def test_cancellation_that_lies_wholly_among_the_heralds(herald):
    gate, rest = haar(2, 1), np.array([[0.6], [0.8]])
    blocks = [gate, rest] if 0 in herald else [rest, gate]
    terms = {(40, 40, 1) if 0 in herald else (1, 40, 40): 1, (0, 0, 0): 1}
    state = ob.OBMPS.from_superposition(block_diag(*blocks), terms).project(herald)
    state = state.evolve(np.eye(6, 2))
    right = 0.6 * two_source_amplitude(gate, (40, 40), (39, 41))
    assert entry(state.to_mps(), (1, 0, 0, 0, 0, 0)) == pytest.approx(right, abs=1e-13)


def test_the_weight_above_a_low_cutoff_is_right_for_bunches():
    info = {}
    mps = ob.OBMPS(SPLITTER, [60, 60]).to_mps(63, info=info)
    kept = sum(
        abs(two_source_amplitude(SPLITTER, (60, 60), (k, 120 - k))) ** 2 for k in (58, 60, 62)
    )
    assert mps.norm() ** 2 == pytest.approx(kept, abs=1e-13)
    assert info["discarded_weight"] == pytest.approx(1 - kept, abs=1e-13)


def test_no_estimate_stands_in_for_a_sweep_that_has_cancelled(monkeypatch):
    monkeypatch.setattr(Growing, "exactly", lambda _: Route("", IMPOSSIBLE, None))
    state = ob.OBMPS(brickwork(12, 1), [14] * 12)
    plan = state.plan("to_mps", max_bond=20)
    assert (plan.method, plan.fallback) == ("sweep", None)
