"""The plain expansion agrees with closed forms and with Perceval."""

import itertools
import math

import numpy as np
import pytest

from tests.oracle import distribution
from tests.support import SPLITTER, expand, gaussian, haar, permanent_by_definition


def assert_same(first, second, atol=1e-12):
    for pattern in first.keys() | second.keys():
        assert abs(first.get(pattern, 0) - second.get(pattern, 0)) <= atol, pattern


def by_perceval(unitary, photons, n_seen, threshold=False, **noise):
    pcvl = pytest.importorskip("perceval")
    circuit = pcvl.Unitary(pcvl.Matrix(unitary))
    processor = pcvl.Processor("SLOS", circuit, noise=pcvl.NoiseModel(**noise))
    if threshold:
        for mode in range(n_seen):
            processor.add(mode, pcvl.Detector.threshold())
    processor.min_detected_photons_filter(0)
    processor.with_input(pcvl.BasicState(photons))
    result = {}
    for state, p in processor.probs(precision=0)["results"].items():
        pattern = tuple(state)[:n_seen]
        result[pattern] = result.get(pattern, 0) + p
    return result


@pytest.mark.parametrize("photons", [(1, 1, 1), (2, 0, 1), (0, 3, 0)])
@pytest.mark.parametrize("x", [1.0, 0.7, 0.0])
@pytest.mark.parametrize(("g2", "transmission"), [(0, 1), (0.1, 1), (0, 0.6), (0.5, 0.8)])
@pytest.mark.parametrize("detectors", ["counting", "threshold"])
def test_the_source_is_percevals(photons, x, g2, transmission, detectors):
    noise = {"indistinguishability": x, "g2": g2}
    ours = distribution(haar(3), photons, transmission=transmission, detectors=detectors, **noise)
    threshold = detectors == "threshold"
    theirs = by_perceval(haar(3), photons, 3, threshold, transmittance=transmission, **noise)
    assert_same(ours, theirs)


def test_inner_loss_is_a_unitary_with_unseen_modes():
    unitary, noise = haar(5, 1), {"indistinguishability": 0.8, "g2": 0.05}
    ours = distribution(unitary[:3, :2], (2, 1), **noise)
    assert_same(ours, by_perceval(unitary, (2, 1, 0, 0, 0), 3, **noise))


def test_unequal_losses_multiply_into_the_matrix():
    passed, detected = np.array([0.9, 0.5, 0.2]), np.array([0.3, 1.0, 0.6])
    matrix = haar(5)[:3, :3]
    whole = np.sqrt(detected)[:, None] * matrix * np.sqrt(passed)
    apart = distribution(matrix, (2, 1, 1), transmission=passed, efficiency=detected, g2=0.1)
    assert_same(apart, distribution(whole, (2, 1, 1), g2=0.1), 1e-14)


def test_ideal_photons_follow_their_amplitudes():
    squares = {t: abs(a) ** 2 for t, a in expand(haar(4), (2, 0, 1, 1)).items()}
    assert_same(distribution(haar(4), (2, 0, 1, 1)), squares, 1e-14)


def test_hong_ou_mandel():
    assert distribution(SPLITTER, (1, 1), indistinguishability=0.9)[1, 1] == pytest.approx(0.05)
    gram = [[1, 0.6j], [-0.6j, 1]]
    assert distribution(SPLITTER, (1, 1), gram=gram)[1, 1] == pytest.approx(0.32)


@pytest.mark.parametrize("photons", [(1, 1, 1), (2, 0, 1)])
def test_a_complex_gram_matrix_gives_the_generating_function(photons):
    states = gaussian(3, 3, 2)
    states /= np.linalg.norm(states, axis=0)
    gram, matrix, z = states.conj().T @ states, haar(5)[:3, :3], np.array([0.3, -1.1, 1.7j])
    s = np.ix_(*[np.repeat(range(3), photons)] * 2)
    form = np.eye(3) + matrix.conj().T @ np.diag(z - 1) @ matrix
    exact = permanent_by_definition(form[s] * gram) / permanent_by_definition(np.eye(3)[s] * gram)
    ours = distribution(matrix, photons, gram=gram)
    assert sum(p * np.prod(z**t) for t, p in ours.items()) == pytest.approx(exact, abs=1e-13)


def test_a_uniform_gram_matrix_is_the_visibility_of_single_photons():
    gram = np.where(np.eye(3), 1, 0.8)
    ours = distribution(haar(3), (1, 1, 1), gram=gram, g2=0.2, efficiency=0.7)
    same = distribution(haar(3), (1, 1, 1), indistinguishability=0.64, g2=0.2, efficiency=0.7)
    assert_same(ours, same, 1e-14)


@pytest.mark.parametrize("where", ["transmission", "efficiency"])
def test_tiny_probabilities_keep_their_digits(where):
    ours = distribution(haar(4), (1, 1, 1, 1), **{where: 1e-6})
    for k in range(5):
        total = sum(p for t, p in ours.items() if sum(t) == k)
        exact = math.comb(4, k) * 1e-6**k * (1 - 1e-6) ** (4 - k)
        assert total == pytest.approx(exact, rel=1e-12, abs=0)


def test_everything_at_once_sums_to_one():
    states = gaussian(4, 4)
    states /= np.linalg.norm(states, axis=0)
    ours = distribution(
        np.round(haar(4), 4),
        (2, 1, 0, 1),
        transmission=[0.9, 0.8, 0.7, 0.6],
        efficiency=0.5,
        gram=states.conj().T @ states,
        g2=0.1,
        detectors="threshold",
    )
    assert set(ours) == set(itertools.product((0, 1), repeat=4))
    assert sum(ours.values()) == pytest.approx(1, abs=1e-12)


def test_rounding_is_divided_out_and_the_vacuum_stays():
    assert_same(distribution(1.0005 * haar(2), (1, 1)), distribution(haar(2), (1, 1)), 1e-14)
    assert distribution(haar(2), (0, 0), transmission=0.5, g2=0.1) == {(0, 0): 1.0}
    assert distribution(haar(2), (0, 0), gram=np.zeros((0, 0))) == {(0, 0): 1.0}
