"""The short ways that small queries take, against a plain expansion and the long ways."""

import itertools
import math

import numpy as np
import pytest

import obmps_plugin as ob
from obmps_plugin._counting.engines.coincidence import coincidence
from obmps_plugin._fock.basis import Basis
from tests.support import expand, haar


@pytest.mark.parametrize("photons", [(1, 1, 0, 1), (2, 0, 1, 0), (0, 3, 0, 2)])
@pytest.mark.parametrize("detectors", ["counting", "threshold"])
def test_coincidences_under_any_loss(photons, detectors):
    matrix = haar(4, 1) @ np.diag([1, 0.9, 0.7, 0.8]) @ haar(4, 2)
    before, after = np.array([0.9, 0.5, 0.7, 1.0]), np.array([0.3, 0.8, 0.6, 0.9])
    lab = ob.Experiment(matrix, photons, transmission=before, efficiency=after, detectors=detectors)
    for pattern, amplitude in expand(after[:, None] ** 0.5 * matrix * before**0.5, photons).items():
        if detectors == "counting" or max(pattern) == 1:
            assert coincidence(lab._statistics.model, np.array(pattern)) is not None
            assert lab.probability(pattern) == pytest.approx(abs(amplitude) ** 2, rel=1e-11, abs=0)


def test_a_tiny_coincidence_keeps_its_digits():
    lab = ob.Experiment(haar(3), [1, 1, 1], transmission=1e-100)
    right = abs(expand(haar(3), [1, 1, 1])[2, 0, 1]) ** 2 * 1e-300
    assert lab.probability([2, 0, 1]) == pytest.approx(right, rel=1e-11, abs=0)


def test_a_small_job_still_keeps_to_the_limits():
    with ob.options(max_operations=2), pytest.raises(ob.TooLargeError):
        ob.Experiment(haar(4), [1, 1, 1, 1]).probability([1, 1, 1, 1])


@pytest.mark.parametrize("caps", [(4, 4, 4), (1, 1, 1, 1), (2, 0, 4, 1), (5,), ()])
@pytest.mark.parametrize(("lowest", "highest"), [(0, 4), (2, 3), (0, 0), (0, -1)])
def test_a_pattern_finds_its_place(caps, lowest, highest):
    patterns = list(itertools.product(range(6), repeat=len(caps)))
    listed = [p for p in patterns if lowest <= sum(p) <= highest and np.less_equal(p, caps).all()]
    listed.sort(key=lambda pattern: (sum(pattern), pattern), reverse=True)
    places, basis = {p: k for k, p in enumerate(listed)}, Basis(caps, lowest, highest)
    assert [basis.place(p) for p in patterns] == [places.get(p, -1) for p in patterns]


@pytest.mark.parametrize("n", [300, 400])
def test_a_pattern_of_many_photons_finds_its_place(n):
    found = ob.Experiment([[0.6, 0.8], [0.8, -0.6]], [n, 0]).distribution()
    for k in 0, 100, 200, n:
        right = math.comb(n, k) * 0.36**k * 0.64 ** (n - k)
        assert found[k, n - k] == pytest.approx(right, rel=1e-9, abs=0)
    assert found[100, 100] == found[n, 1] == 0


@pytest.mark.parametrize("conditions", [{}, {"postselect": {(0, 1): 1}}])
def test_a_pattern_may_come_in_any_form(conditions):
    found = ob.Experiment(haar(3), [2, 1, 0]).distribution(**conditions)
    right = abs(expand(haar(3), [2, 1, 0])[0, 1, 2]) ** 2
    for form in tuple, list, np.array, np.float64, lambda p: tuple(np.int8(p)):
        assert found[form([0, 1, 2])] == pytest.approx(right)
    assert found[0, 0, 300] == found[1, 1, 0] == 0
    for wrong in (0, -1, 4), (0, 1.5, 1.5), (0, 3), "012":
        assert wrong not in found
        with pytest.raises((ValueError, TypeError), match="`pattern`"):
            found[wrong]
