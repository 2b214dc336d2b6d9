"""The doubled merge in long circuits, and at the ends of a float's range."""

import math
import warnings

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import binom

import obmps_plugin as ob
from tests import oracle
from tests.support import SPLITTER, brickwork, forcing, gaussian, haar

NAME = "doubled merge"
CLICKS = {"detectors": "threshold"}


def close(value, rel=1e-9):
    return pytest.approx(value, rel=rel, abs=0)


@pytest.mark.parametrize("noise", [{"transmission": 0.8}, {"efficiency": np.linspace(0.6, 1, 120)}])
def test_identical_photons_in_a_chain_against_their_own_merge(noise):
    lab = ob.Experiment(brickwork(120, 3), [2, 0, 1, 0] * 30, **noise)
    same = ob.Experiment.from_sources(
        lab.matrix,
        dict(enumerate(lab.photons)) | {1: ob.mixture([1 - 1e-30, 1e-30])},
        **noise,
    )
    samples = lab.sample(3, seed=1)
    with forcing(NAME):
        found = same.log_probabilities(samples)
    assert found == pytest.approx(lab.log_probabilities(samples), abs=1e-9)


@pytest.mark.parametrize("g2", [0, 0.05])
def test_a_short_chain_against_the_contour(g2):
    states = gaussian(3, 10) + 1
    states /= np.linalg.norm(states, axis=0)
    given = {"gram": states.conj().T @ states, "efficiency": np.linspace(0.7, 1, 20), "g2": g2}
    lab = ob.Experiment(brickwork(20, 4), [1, 0] * 10, **given, **CLICKS)
    for pattern in lab.sample(3, seed=1):
        with forcing(NAME):
            found = lab.probability(pattern)
        with forcing("contour"):
            assert found == close(lab.probability(pattern))


def test_a_product_of_a_thousand_chips_in_any_order_of_the_modes():
    """The probability is far below the range of a float."""
    given, chips = {"indistinguishability": 0.9, "transmission": 0.8, **CLICKS}, range(4)
    each = [oracle.distribution(haar(3, k), [1, 2, 0], **given)[1, 0, 1] for k in chips]
    matrix = block_diag(*[haar(3, k) for k in chips] * 250)
    rows, columns = (np.random.default_rng(seed).permutation(3000) for seed in (0, 1))
    lab = ob.Experiment(matrix[rows][:, columns], np.tile([1, 2, 0], 1000)[columns], **given)
    pattern = np.tile([1, 0, 1], 1000)[rows]
    assert lab.plan("probability", pattern).method == NAME
    assert lab.log_probabilities([pattern])[0] == close(250 * np.log(each).sum(), 1e-12)


def test_the_cost_is_linear_in_the_photons():
    def operations(n):
        lab = ob.Experiment(brickwork(2 * n, 6), [1, 0] * n, indistinguishability=0.9, **CLICKS)
        return lab.plan("probability", [1, 0, 0, 1] * (n // 2)).operations

    assert operations(200) < 2.2 * operations(100) < 1e9


def test_the_clicks_of_a_whole_chain_against_samples():
    lab = ob.Experiment(
        brickwork(60, 3), [1, 0] * 30, indistinguishability=0.8, transmission=0.7, **CLICKS
    )
    with forcing(NAME):
        totals = lab.binned([range(60)])
    assert totals.total == close(1)
    mean = sum(lab.moment([mode]) for mode in range(60))
    assert totals.probabilities @ totals.patterns[:, 0] == close(mean)


def test_a_batch_agrees_with_its_patterns_one_by_one():
    lab = ob.Experiment(brickwork(40, 3), [1, 0] * 20, indistinguishability=0.9, dark_counts=0.01)
    samples = lab.sample(45, seed=1)
    assert lab.plan("probabilities", samples).method == NAME
    assert lab.probabilities(samples) == close([lab.probability(sample) for sample in samples])


def test_heavy_loss_keeps_its_digits():
    lab = ob.Experiment(
        haar(4), [1, 2, 1, 0], transmission=1e-20, indistinguishability=0.9, **CLICKS
    )
    exact = oracle.distribution(
        haar(4), [1, 2, 1, 0], transmission=1e-20, indistinguishability=0.9, **CLICKS
    )
    with forcing(NAME):
        assert lab.probability([1, 1, 0, 1]) == close(exact[1, 1, 0, 1])


def test_an_underflow_is_no_silent_zero():
    lab = ob.Experiment.from_sources(
        np.eye(1), {0: ob.mixture([0, 0, 0.5, 0.5])}, transmission=1e-200
    )
    assert lab.log_probabilities([[2]])[0] == close(math.log(2) - 400 * math.log(10))
    with forcing(NAME), pytest.warns(ob.AccuracyWarning):
        lab.log_probabilities([[2]])


def test_many_photons_of_one_source():
    lab = ob.Experiment.from_sources([[1]], {0: ob.thermal(50, 1500)}, efficiency=0.5)
    assert lab.probability([100]) == close(25**100 / 26**101)
    lab = ob.Experiment([[1]], [40], brightness=0.5, g2=1e-20)
    assert lab.probability([15]) == close(binom.pmf(15, 40, 0.5))


def test_heavy_bunching_is_right_or_warned_of():
    right = abs(ob.OBMPS(SPLITTER, [40, 40]).amplitude([40, 40])) ** 2
    lab = ob.Experiment.from_sources(SPLITTER, {0: 40, 1: ob.mixture([0.5] + [0] * 39 + [0.5])})
    assert lab.probability([40, 40]) == close(right / 2)
    with forcing(NAME), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = lab.probability([40, 40])
    assert caught or found == close(right / 2)


def test_a_zero_by_interference_gives_no_warning():
    sources = {0: ob.squeezed(0.5, 0, 9), 1: ob.squeezed(0.5, math.pi, 9)}
    lab = ob.Experiment.from_sources(np.array([[1, 1], [1, -1]]) / 2**0.5, sources)
    assert lab.probability([2, 0]) < 1e-16
    assert lab.distribution()[3, 1] < 1e-16
    assert lab.probability([1, 1]) == close((math.tanh(0.5) / math.cosh(0.5)) ** 2)
