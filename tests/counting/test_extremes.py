"""Patterns that cannot happen, numbers beyond a float, and jobs beyond the machine."""

import math
from contextlib import nullcontext

import numpy as np
import pytest
from scipy.linalg import block_diag

import obmps_plugin as ob
from obmps_plugin._base.jobs import watching
from tests import oracle
from tests.support import SPLITTER, expand, forcing, haar


@pytest.mark.parametrize(
    ("noise", "patterns"),
    [
        ({"indistinguishability": 0.5}, [[1, 0], [0, 1]]),
        ({"indistinguishability": 0.5}, [[3, 0], [2, 2]]),
        ({"g2": 0.1}, [[5, 0], [5, 0]]),
        ({"detectors": "threshold"}, [[0, 0], [0, 0]]),
    ],
)
def test_a_batch_in_which_no_total_is_possible(noise, patterns):
    assert ob.Experiment(SPLITTER, [1, 1], **noise).probabilities(patterns).tolist() == [0, 0]


@pytest.mark.parametrize("faint", [0, 1e-30])
def test_a_pattern_that_the_light_cones_forbid(faint):
    """Every detector is reached, but the first two ask for more photons than can get there."""
    matrix = block_diag(haar(2, 1), haar(2, 2))
    matrix[0, 2] = faint
    photons, pattern = [1, 1, 4, 4], np.array([2, 1, 4, 3])
    experiment = ob.Experiment(matrix, photons, gram=np.ones((10, 10)))
    expected = abs(expand(matrix, photons).get(tuple(pattern), 0)) ** 2
    assert experiment.probability(pattern) == pytest.approx(expected, rel=1e-9, abs=0)
    partial = ob.Experiment(matrix, photons, indistinguishability=0.9).probability(pattern)
    assert 0 < partial < 1e-55 if faint else partial == 0
    # The contour cancels in the faint case, and says so. It sees that the other has no path.
    with forcing("contour"), pytest.warns(ob.AccuracyWarning) if faint else nullcontext():
        value = ob.Experiment(matrix, photons, indistinguishability=0.9).probability(pattern)
    assert faint or value == 0


def test_clicks_that_the_light_cones_forbid():
    matrix = block_diag(haar(2, 1), haar(2, 2))
    noise = {"indistinguishability": 0.9, "transmission": 0.9, "detectors": "threshold"}
    assert ob.Experiment(matrix, [1, 0, 2, 2], **noise).probability([1, 1, 1, 0]) == 0


@pytest.mark.parametrize("n", [1070, 2000])
def test_the_logarithm_of_a_click_beyond_a_float(n):
    experiment = ob.Experiment(SPLITTER, [n, 0], detectors="threshold")
    assert experiment.log_probabilities([[1, 0]]) == pytest.approx([-n * math.log(2)], abs=1e-9)


def test_logarithms_of_a_batch_beyond_a_float():
    matrix, photons, patterns = haar(4), [1] * 4, ob.fock_basis(4, 4)
    exact = oracle.distribution(matrix, photons, indistinguishability=0.5)
    expected = np.log([exact[tuple(pattern)] for pattern in patterns]) + 4 * math.log(1e-100)
    experiment = ob.Experiment(matrix, photons, indistinguishability=0.5, transmission=1e-100)
    assert experiment.log_probabilities(patterns) == pytest.approx(expected, abs=1e-9)


def test_a_source_that_loses_next_to_nothing():
    matrix, pattern = haar(3), (7, 7, 6)
    expected = sum(
        10 * 0.95 * 0.05**19 * abs(expand(matrix, survivors)[pattern]) ** 2
        for survivors in ([1, 9, 10], [1, 10, 9])
    )
    experiment = ob.Experiment(matrix, [1, 10, 10], transmission=[1 - 1e-16, 0.05, 0.05])
    assert experiment.probability(pattern) == pytest.approx(expected, rel=1e-10, abs=0)
    assert experiment.plan("probability", pattern).method == "stopped merge"


def test_sources_that_lose_next_to_everything():
    matrix, pattern = haar(4), (1, 1, 1, 0)
    pairs = ([0, 1, 1, 1], [1, 0, 1, 1], [1, 1, 0, 1])
    expected = math.log(sum(abs(expand(matrix, s)[pattern]) ** 2 for s in pairs))
    experiment = ob.Experiment(matrix, [1] * 4, transmission=[1e-200] * 3 + [1])
    assert experiment.log_probabilities([pattern]) == pytest.approx(
        [expected + 2 * math.log(1e-200)], abs=1e-9
    )


@pytest.mark.parametrize("detectors", ["counting", "threshold"])
@pytest.mark.parametrize(
    ("photons", "x", "g2"),
    [([1, 1, 1, 1], 0.7, 0), ([1, 0, 1, 1], 0.3, 0.2), ([2, 0, 1, 0], 1, 0.2)],
)
def test_one_mode_of_imperfect_photons_from_moments(photons, x, g2, detectors):
    noise = {"indistinguishability": x, "g2": g2, "transmission": 0.8, "detectors": detectors}
    with forcing("binomial moments"):
        marginal = ob.Experiment(haar(4), photons, **noise).marginal([2])
    exact = oracle.distribution(haar(4)[2:3], photons, **noise)
    values = [marginal[pattern] for pattern in exact]
    assert values == pytest.approx(list(exact.values()), rel=1e-11, abs=0)


@pytest.mark.parametrize(
    ("photons", "noise"),
    [
        ([1, 1, 1], {"gram": ob.dichotomic_gram([0.1, 0.5, 0.8])}),
        ([1, 1, 1], {"gram": 1.25 * np.eye(3) - 0.25}),
        ([2, 1, 0], {"gram": 0.5 * np.eye(3) + 0.5}),
    ],
)
def test_other_overlaps_do_not_take_that_route(photons, noise):
    with watching("binomial moments") as ran:
        ob.Experiment(haar(3), photons, **noise).marginal([2])
    assert "polynomial merge" in ran
    assert "binomial moments" not in ran


def test_one_mode_of_a_hundred_imperfect_photons():
    noise = {"indistinguishability": 0.9, "g2": 0.02, "transmission": 0.8}
    experiment = ob.Experiment(haar(200), [1, 0] * 100, **noise)
    marginal = experiment.marginal([7])
    for power in range(3):
        assert marginal.probabilities @ marginal.patterns[:, 0].astype(float) ** power == (
            pytest.approx(experiment.moment([7] * power), rel=1e-11)
        )


@pytest.mark.parametrize(
    ("n", "query"),
    [
        (10**9, lambda experiment: experiment.sample(1)),
        (10**9, lambda experiment: experiment.marginal([0])),
        (10**9, lambda experiment: experiment.probability([1, 0])),
        (10**5, lambda experiment: experiment.sample(1, min_photons=50_000)),
    ],
)
def test_a_bright_source_is_refused_at_once(n, query):
    experiment = ob.Experiment(SPLITTER, [n, 0], transmission=0.5, g2=0.01)
    with ob.options(max_memory=1e9), pytest.raises(ob.TooLargeError):
        query(experiment)


def test_a_herald_beyond_any_count():
    with pytest.raises(ValueError, match="herald"):
        ob.Experiment(SPLITTER, [1, 1]).distribution(herald={0: 10**30})


def test_a_refused_sample_says_why_it_needs_the_distribution():
    gram = ob.dichotomic_gram(np.linspace(0, 1, 20))
    with pytest.raises(ob.TooLargeError, match="Partly overlapping photons in one input mode"):
        ob.Experiment(haar(30), [2] * 10 + [0] * 20, gram=gram).sample(2)


def test_one_photon_lost_of_more_than_24():
    """Each minor is a coefficient of Π_j (Σ_k U[k, j]·x_k), over the photons that arrive."""
    n, counts = 26, (6, 5, 4, 4, 3, 3)
    matrix, shares = haar(n, 2), np.linspace(0.6, 0.9, n)
    right = 0.0
    for lost in range(n):
        table = np.zeros(np.add(counts, 1), complex)
        table.flat[0] = 1
        for j in np.delete(np.arange(n), lost):
            table, before = np.zeros_like(table), table
            for k in range(len(counts)):
                table.swapaxes(0, k)[1:] += matrix[k, j] * before.swapaxes(0, k)[:-1]
        right += abs(table[counts]) ** 2 * (1 - shares[lost]) / shares[lost]
    right *= shares.prod() * math.prod(map(math.factorial, counts))
    lab, pattern = ob.Experiment(matrix, [1] * n, transmission=shares), [*counts] + [0] * 20
    assert lab.plan("probability", pattern).method == "stopped merge"
    assert lab.probability(pattern) == pytest.approx(right, rel=1e-11, abs=0)
