"""Gradients of permanents, of amplitudes and of a circuit's matrix."""

import math
import pickle

import numpy as np
import pytest

import obmps_plugin as ob
from obmps_plugin import diff
from obmps_plugin._kernels.steps import take_step, undo_step
from tests.diff.differences import assert_gradients, slope
from tests.kernels import twins
from tests.support import brickwork, expand, forcing, gaussian, haar, permanent_by_definition


def close(value):
    return pytest.approx(value, abs=1e-11 * np.abs(value).max())


def minors(matrix, permanent=ob.permanent):
    rest = [np.delete(np.arange(len(matrix)), k) for k in range(len(matrix))]
    return np.array([[permanent(matrix[rows][:, columns]) for columns in rest] for rows in rest])


SQUARES = {
    "dense": gaussian(7, 7),
    "banded": np.triu(np.tril(gaussian(7, 7), 1), -2),
    "triangular": np.triu(gaussian(7, 7)),
    "equal rows": gaussian(3, 7)[[0, 1, 0, 2, 0, 1, 1]],
    "an empty column": gaussian(7, 7) * (np.arange(7) != 3),
    "an empty row": gaussian(7, 7) * (np.arange(7) != 3)[:, None],
    "badly scaled": gaussian(7, 7) * 1e40 ** np.arange(-3.0, 4)[:, None],
}


@pytest.mark.parametrize("name", SQUARES)
def test_the_gradient_of_a_permanent_is_its_minors(name):
    matrix = SQUARES[name]
    right = minors(matrix, permanent_by_definition)
    for routes in ([], ["merge"]):
        with forcing(*routes):
            value, pullback = diff.vjp(diff.permanent, matrix)
        assert value == close(permanent_by_definition(matrix))
        found = pullback(2j)["matrix"]
        assert (abs(found - 2j * right.conj()) <= 1e-11 * abs(right).max(axis=1)[:, None]).all()


@pytest.mark.parametrize("n", [7, 11, 12, 13, 15])
def test_glynns_minors(n):
    matrix = gaussian(n, n) * (gaussian(n, n, 1).real > -1)
    with forcing("glynn"):
        value, pullback = diff.vjp(diff.permanent, matrix)
        assert diff.permanent(matrix) == close(value) == ob.permanent(matrix, method="merge")
    assert pullback(1)["matrix"].conj() == close(minors(matrix))


def test_a_permanent_in_many_chunks():
    matrix = gaussian(22, 22)
    value, pullback = diff.vjp(diff.permanent, matrix)
    found = pullback(1)["matrix"].conj()
    assert (found * matrix).sum(axis=1) == close(np.full(22, value))
    assert found[20, 0] == close(ob.permanent(np.delete(matrix, 20, 0)[:, 1:]))


def test_a_sum_that_cancels_gives_way_to_the_merge():
    matrix = np.triu(np.ones((14, 14))) + 1e-30
    with forcing() as ran:
        value, pullback = diff.vjp(diff.permanent, np.fft.fft(np.eye(8)))
    assert (ran, abs(value) < 1e-10) == (["glynn", "merge"], True)
    value, pullback = diff.vjp(diff.permanent, matrix)
    assert value.dtype == float
    assert value == close(1.0)
    assert pullback(1)["matrix"] == close(minors(matrix))


def test_a_long_band_with_all_its_zeros():
    matrix = np.triu(np.tril(gaussian(40, 40), 1), -1)
    found = diff.vjp(diff.permanent, matrix)[1](1)["matrix"].conj()
    for row, column in [(0, 39), (39, 0), (12, 30), (20, 20)]:
        assert found[row, column] == close(
            ob.permanent(np.delete(np.delete(matrix, row, 0), column, 1))
        )
    fixed = diff.vjp(diff.permanent, matrix, fixed_zeros=True)[1](1)["matrix"].conj()
    assert fixed == close(found * (matrix != 0))


@pytest.mark.parametrize("matrix", [haar(4), brickwork(4, 1), gaussian(3, 4)], ids=len)
@pytest.mark.parametrize("photons", [[1, 0, 1, 1], [3, 0, 0, 2], [0] * 4, [4, 3, 0, 1]], ids=str)
@pytest.mark.parametrize("route", [None, "all amplitudes", "each pattern"])
def test_amplitudes_against_a_plain_expansion(matrix, photons, route):
    every = ob.fock_basis(len(matrix), sum(photons))
    patterns = every if route is None else np.vstack([every[::-7], every[:2], every[:1] + 1])

    def oracle(given):
        terms = expand(given["matrix"], photons)
        return np.array([terms.get(tuple(pattern), 0) for pattern in patterns.tolist()])

    with forcing(*[route] * bool(route and any(photons))):
        listed = patterns if route else None
        assert_gradients(diff.amplitudes, oracle, {"matrix": matrix}, photons, listed)


def test_heavy_bunching():
    splitter = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
    value, pullback = diff.vjp(diff.amplitudes, splitter, [60, 60], [[60, 60]])
    assert abs(value[0]) == close(math.comb(60, 30) / 2**60)
    assert np.vdot(pullback([1])["matrix"], splitter) == close(120 * value[0])


def test_a_step_against_its_twin():
    rng = np.random.default_rng(0)
    rows, columns = (
        (np.array(starts), *rng.integers(3, size=(2, starts[-1]), dtype=np.int32))
        for starts in ([0, 2, 2, 5], [0, 1, 4])
    )
    old, coefficients, new, weights = (
        gaussian(3, 3),
        gaussian(3, 3, 1),
        0j * np.eye(3, 2),
        gaussian(3, 2),
    )
    take_step(new, old, coefficients, rows, columns, (0, 3, 0, 2))
    assert new == close(twins.step(old, coefficients, rows, columns))
    by_old, by_coefficient, way = 0 * old, 0 * old, gaussian(3, 3, 2)
    undo_step(by_old, by_coefficient, weights, old, coefficients, rows, columns, (0, 3, 0, 2))
    for slopes, arrays in ((by_old, (way, coefficients)), (by_coefficient, (old, way))):
        assert (slopes * way).sum() == close((weights * twins.step(*arrays, rows, columns)).sum())


def every_gate(angles):
    circ, a = ob.Circuit([1, 0, 1, 0]), iter(angles)
    circ.kerr(0.3, 0)
    circ.bs(next(a), next(a), 3, 0)
    circ.loss(0.7, 0)
    circ.mz(next(a), next(a), 0, 2)
    circ.interferometer(haar(3) * [1, 0, 0.5], [2, 0, 1])
    circ.phase(next(a), 1)
    circ.loss(0, 2)
    circ.mz(next(a), next(a), 2, 1)
    circ.dephase(0, 1)
    circ.bs(next(a), next(a), 1, 3)
    return circ


def test_a_circuits_matrix_and_its_gradient():
    (start, angles), weights = gaussian(2, 9).real, gaussian(4, 4)
    circ = every_gate(start)
    value, pullback = diff.vjp(diff.matrix, circ, angles)
    assert value == close(every_gate(angles).matrix)
    right = [
        slope(lambda step, way=way: np.vdot(weights, every_gate(angles + step * way).matrix).real)
        for way in np.eye(9)
    ]
    for _ in range(2):
        assert pullback(weights)["params"] == pytest.approx(right, abs=1e-10)


def test_with_params_makes_a_copy():
    start, angles = gaussian(2, 9).real
    circ = every_gate(start)
    before, twin = circ.matrix, pickle.loads(pickle.dumps(circ.with_params(angles)))
    assert (circ.params.tolist(), twin.params.tolist()) == (start.tolist(), angles.tolist())
    assert circ.matrix is before or (circ.matrix == before).all()
    for other in (twin, circ.with_params(angles)):
        assert other.matrix == close(every_gate(angles).matrix)
        assert other.compute_marginal([0, 1]) == close(every_gate(angles).compute_marginal([0, 1]))
    with pytest.raises(ValueError, match=r"`params`.*9 angles"):
        circ.with_params(angles[1:])


@pytest.mark.parametrize("n_modes", [1, 2, 5, 6])
def test_a_mesh_moves_in_every_direction_of_the_unitaries(n_modes):
    circ = ob.Circuit.mesh([1] * n_modes, seed=1)
    assert circ.params.tolist() == ob.Circuit.mesh([1] * n_modes, seed=1).params.tolist()
    pullback, units = diff.vjp(diff.matrix, circ, circ.params)[1], np.eye(n_modes**2)
    rows = [pullback(unit.reshape(n_modes, -1))["params"] for unit in [*units, *1j * units]]
    assert np.linalg.matrix_rank(rows) == len(circ.params) == n_modes**2


def test_circuits_without_a_matrix_are_refused():
    for gate, message in [(("KERR", 0.1, 0), "not linear"), (("DEPHASE", 0.1, 0), "dephased")]:
        circ = ob.Circuit.mesh([1, 1], seed=1)
        circ.apply_gate(*gate)
        assert circ.with_params(0 * circ.params).gates[-1].params == (0.1,)
        with pytest.raises(ValueError, match=message):
            diff.matrix(circ, circ.params)
