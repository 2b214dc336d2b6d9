"""Gaussian light against thewalrus, and against the plain expansion of long kets."""

import numpy as np
import pytest
from thewalrus import quantum, symplectic, threshold_detection_prob

import obmps_plugin as ob
from tests import oracle
from tests.counting.labs import pairs
from tests.gaussian.labs import KET, NOISY, both, close, gram, state
from tests.support import haar


@pytest.mark.parametrize(("noise", "passing"), [(0, [1, 1, 1]), (0.05, [0.9, 0.5, 0.7])])
def test_any_state_against_thewalrus(noise, passing):
    _, cov, means = source = state(3, 4, noise)
    means, cov = symplectic.passive_transformation(means, cov, haar(3) * np.sqrt(passing))
    lab, truth = both(haar(3), {(0, 1, 2): source}, transmission=passing)
    patterns = [list(pattern) for pattern in np.ndindex(3, 3, 3)]
    theirs = [quantum.density_matrix_element(means, cov, t, t).real for t in patterns]
    assert lab.probabilities(patterns) == close(theirs)
    assert truth.table[:3, :3, :3].ravel() == close(theirs, 1e-15)
    first = lab.moments(1)
    assert first == close(quantum.photon_number_mean_vector(means, cov))
    assert lab.moments(2) - np.outer(first, first) == close(
        quantum.photon_number_covmat(means, cov)
    )

    lab, truth = both(haar(3), {(0, 1, 2): source}, transmission=passing, detectors="threshold")
    for pattern, chance in lab.distribution().items():
        theirs = threshold_detection_prob(means, cov, np.array(pattern)).real
        assert [chance, truth.exactly(dict(enumerate(pattern)))] == close([theirs] * 2)


def test_hbar_and_the_order_of_the_modes():
    _, cov, means = state(2, 1)
    swapped = [1, 0, 3, 2]
    light = ob.Gaussian(cov[swapped][:, swapped] / 2, means[swapped] / 2**0.5, hbar=1)
    lab = ob.Experiment.from_sources(np.eye(2), {(1, 0): light})
    assert lab.probability([2, 1]) == close(
        quantum.density_matrix_element(means, cov, [2, 1], [2, 1]).real
    )


def test_faint_light_beside_photons_against_long_kets():
    """What the kets leave out has a weight of 1e-13. It cannot interfere with a count."""
    whole = {(2, 0): ("pairs", 0.006, 0.8, [1]), 1: 1, 3: KET}
    ket = {n: a / 0.9996**0.5 for n, a in pairs(0.006, 0.8, 2).items()}
    given = {"efficiency": [0.9, 0.7, 1], "g2": [0, 0.1, 0, 0], "brightness": [1, 0.8, 1, 1]}
    given |= {"detectors": ["counting", NOISY, "threshold"], "dark_counts": [0, 0.01, 0.02]}
    matrix, overlaps = haar(4)[:3], gram(3)
    exact = oracle.of_sources(matrix, whole | {(2, 0): ket}, gram=overlaps, **given)
    arms = [0, 0, 1, 2]
    lab, truth = both(matrix, whole, gram=overlaps[arms][:, arms], **given)
    right = close(list(exact.values()), 1e-12)
    assert lab.probabilities(list(exact)) == right
    assert truth.table[tuple(np.transpose(list(exact)))] == right
