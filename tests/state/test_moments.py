import math

import numpy as np
import pytest
from scipy.sparse import csr_array

import obmps_plugin as ob
from tests.state.references import moment, two_source_amplitude
from tests.support import SPLITTER, brickwork, haar


def test_norm_with_input_loss_at_hundreds_of_photons():
    lengths = np.linspace(0.5, 1.1, 300)
    for matrix in (haar(300) * lengths, csr_array(brickwork(300, 4) * lengths)):
        assert ob.OBMPS(matrix, [2] * 300).norm() == pytest.approx(lengths.prod() ** 2, 1e-11, 0)


def test_norm_of_parallel_columns():
    state = ob.OBMPS(np.full((100, 2), 0.1), [30, 20])
    assert state.norm() ** 2 == pytest.approx(math.comb(50, 20), rel=1e-12)


def test_norms_at_the_ends_of_the_range():
    assert ob.OBMPS([[0.1, 0.1]], [100, 100]).norm() == pytest.approx(
        1e-200 * math.comb(200, 100) ** 0.5, rel=1e-11, abs=0
    )
    assert ob.OBMPS([[1e-3]], [500]).expectation([0], [0]) == pytest.approx(500)
    for kind in (np.array, csr_array):
        state = ob.OBMPS(kind(haar(2) * [1e-200, 1e170]), [1, 1])
        assert state.norm() == pytest.approx(1e-30, rel=1e-12, abs=0)
        assert state.expectation([0], [0]) == pytest.approx(1)
    with pytest.raises(OverflowError, match="norm"):
        ob.OBMPS([[10]], [500]).norm()


def test_moments_of_hundreds_of_photons():
    matrix = haar(400, 1)
    state, a = ob.OBMPS(0.3 * matrix, [1] * 300 + [0] * 100), matrix[:, :300]
    assert state.expectation([3], [8]) == pytest.approx(np.vdot(a[3], a[8]), abs=1e-13)
    p, q = abs(a[3]) ** 2, abs(a[8]) ** 2
    right = p.sum() * q.sum() + abs(np.vdot(a[3], a[8])) ** 2 - 2 * p @ q
    assert state.expectation([3, 8], [8, 3]) == pytest.approx(right, abs=1e-13)
    symmetric = (-1) ** 5 * np.poly(p)[5]
    assert state.expectation([3] * 5, [3] * 5) == pytest.approx(120**2 * symmetric, rel=1e-11)
    assert state.expectation([3], []) == 0


@pytest.mark.parametrize("order", [2, 8, 40])
def test_factorial_moments_of_twin_bunches(order):
    """After a splitter, |n, n⟩ has p(2k) = C(2k, k)·C(2n − 2k, n − k)/4ⁿ."""
    weights = [math.comb(2 * k, k) * math.comb(120 - 2 * k, 60 - k) for k in range(61)]
    right = sum(w * math.perm(2 * k, order) for k, w in enumerate(weights)) / 4**60
    spread = np.vstack([SPLITTER[:1], np.tile(SPLITTER[1:] / 3, (9, 1))])
    for matrix in (SPLITTER, spread):
        value = ob.OBMPS(matrix, [60, 60]).expectation([0] * order, [0] * order)
        assert value == pytest.approx(right, rel=1e-11)


def test_a_high_moment_between_the_two_arms():
    ket = {
        (k, 120 - k): two_source_amplitude(SPLITTER, (60, 60), (k, 120 - k))
        for k in range(0, 121, 2)
    }
    spread = np.vstack([SPLITTER[:1], np.tile(SPLITTER[1:] / 3, (9, 1))])
    value = ob.OBMPS(spread, [60, 60]).expectation([0] * 40, [1] * 40)
    assert value == pytest.approx(moment(ket, [0] * 40, [1] * 40) / 3**40, rel=1e-10)


def test_a_moment_that_cancels_says_so():
    state = ob.OBMPS(np.kron(np.eye(4), SPLITTER), [60] * 8)
    with pytest.warns(ob.AccuracyWarning, match="cancel"):
        state.expectation([0] * 50, [1] * 50)


def test_moments_of_many_coherent_states():
    matrix, alphas = haar(40), np.exp(1j * np.arange(40)) / 2
    state = ob.OBMPS.from_kets(matrix, [ob.coherent(alpha, 20) for alpha in alphas])
    betas = matrix @ alphas
    right = betas[2].conj() * betas[5] ** 2 * betas[2]
    assert state.expectation([2], [5, 2, 5]) == pytest.approx(right, abs=1e-13)


def test_a_dense_heralded_state_with_columns_of_extreme_lengths():
    matrix, photons = haar(24), [1] * 10 + [0] * 14
    plain = ob.OBMPS(matrix, photons).project({0: 1})
    scaled = ob.OBMPS(matrix * np.r_[1e-200, 1e180, np.ones(22)], photons).project({0: 1})
    # Inclusion and exclusion over the photons that reach the heralded mode.
    sums = np.poly(abs(matrix[0, :10]) ** 2)
    rate = -sum(k * math.factorial(k) * sums[k] for k in range(11))
    assert plain.norm() ** 2 == pytest.approx(rate, rel=1e-12, abs=0)
    assert scaled.norm() == pytest.approx(1e-20 * plain.norm(), rel=1e-12, abs=0)
