"""Combinations that need three features or more to go wrong, each with its right value."""

import numpy as np
import pytest

import obmps_plugin as ob
from tests import oracle
from tests.counting import labs
from tests.densities.test_states import dense
from tests.support import brickwork, forcing, haar


@pytest.mark.parametrize("seed", range(6))
def test_a_pair_source_whose_arms_open_far_apart(seed):
    """The second arm has no slot yet when the first is merged."""
    matrix, pairs = brickwork(8, 2, seed), labs.pairs(0.25, 0, 2)
    sources = {(5, 4): pairs, (2, 0): pairs}
    exact = oracle.of_sources(matrix, sources, detectors="threshold")
    lab = ob.Experiment.from_sources(matrix, sources, detectors="threshold")
    both = sum(chance for pattern, chance in exact.items() if pattern[2] and pattern[5])
    with forcing("doubled merge"):
        assert lab.moment([2, 5]) == pytest.approx(both, rel=1e-10)


def test_a_marginal_of_clicks_beside_a_counting_detector():
    """The photons leave one in each mode with chance 1/3, or all in one with 2/9 for each."""
    fourier, dark = np.fft.fft(np.eye(3)) / np.sqrt(3), 1e-6
    kinds = ["threshold", "counting", "threshold"]
    marginal = ob.Experiment(fourier, [1, 1, 1], detectors=kinds, dark_counts=dark).marginal([0, 2])
    quiet = np.exp(-dark)
    assert marginal[0, 1] == pytest.approx(2 / 9 * quiet * (2 - quiet), rel=1e-12)
    assert marginal.total == pytest.approx(1, rel=1e-12)


def test_a_moment_that_lives_on_dark_counts():
    dark, kinds = 1e-6, ["counting", "threshold", "counting"]
    lab = ob.Experiment(np.eye(3), [0, 0, 1], detectors=kinds, dark_counts=dark)
    with forcing("marginal"):
        found = lab.moment([1, 0, 0])
    assert found == pytest.approx(-np.expm1(-dark) * (dark + dark**2), rel=1e-12, abs=0)


@pytest.mark.parametrize("seed", range(20))
def test_modes_that_take_all_of_some_lossy_inputs(seed):
    """Rounding leaves the loss of such an input a little below 0."""
    matrix, sources = haar(3, seed) * [1, 1, 0.7] @ haar(3, seed + 50), {0: 1, 1: 2, 2: 1}
    with forcing("source by source"):
        rho = ob.Experiment(matrix, [1, 2, 1]).density_matrix([2, 0, 1])
    exact = oracle.reduced_state(matrix, sources, [2, 0, 1])
    exact = {sides: entry for sides, entry in exact.items() if abs(entry) > 1e-15}
    assert rho.matrix == pytest.approx(dense(exact, rho.patterns), abs=1e-12)
