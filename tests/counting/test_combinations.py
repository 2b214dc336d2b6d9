"""Every imperfection with every other, on every query, against a plain expansion."""

import collections
import itertools

import numpy as np
import pytest

import obmps_plugin as ob
from tests import oracle
from tests.support import fit, gaussian, haar

U = haar(4, seed=5)
INPUTS = {"single": [1, 1, 0, 1], "bunched": [2, 0, 1, 0]}
LOSSES = {
    "none": (U, {}),
    "uniform": (U, {"transmission": 0.6}),
    "input": (U, {"transmission": [0.9, 0.5, 0.7, 1.0]}),
    "detector": (U, {"efficiency": [0.8, 0.95, 0.4, 0.6]}),
    "inner": (haar(4, seed=6) @ np.diag([0.9, 0.6, 1.0, 0.8]) @ U, {}),
}
STATES = gaussian(3, 3, seed=7) + 1
STATES /= np.linalg.norm(STATES, axis=0)
PHOTONS = {
    "identical": {},
    "x": {"indistinguishability": 0.7},
    "gram": {"gram": STATES.conj().T @ STATES},
}


def summed(exact, key):
    result = collections.defaultdict(float)
    for pattern, probability in exact.items():
        if (reduced := key(pattern)) is not None:
            result[reduced] += probability
    return dict(result)


def assert_same(distribution, exact):
    assert all(pattern in distribution for pattern, p in exact.items() if p > 1e-25)
    expected = [exact.get(pattern, 0) for pattern in distribution]
    np.testing.assert_allclose(distribution.probabilities, expected, rtol=1e-10, atol=1e-25)


@pytest.mark.parametrize("detectors", ["counting", "threshold"])
@pytest.mark.parametrize("g2", [0, 0.2])
@pytest.mark.parametrize("photons", PHOTONS)
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("inputs", INPUTS)
def test_every_query(inputs, loss, photons, g2, detectors):
    matrix, losses = LOSSES[loss]
    arguments = {**losses, **PHOTONS[photons], "g2": g2, "detectors": detectors}
    experiment = ob.Experiment(matrix, INPUTS[inputs], **arguments)
    exact = oracle.distribution(matrix, INPUTS[inputs], **arguments)

    assert_same(experiment.distribution(), exact)

    patterns = list(itertools.product(range(2 if detectors == "threshold" else 4), repeat=4))
    expected = np.array([exact.get(pattern, 0) for pattern in patterns])
    np.testing.assert_allclose(experiment.probabilities(patterns), expected, rtol=1e-10, atol=1e-25)
    logarithms = experiment.log_probabilities(patterns)
    np.testing.assert_allclose(np.exp(logarithms), expected, rtol=1e-10, atol=1e-25)
    for pattern in sorted(exact)[:: max(1, len(exact) // 12)]:
        assert experiment.probability(pattern) == pytest.approx(exact[pattern], rel=1e-9, abs=1e-25)

    heralded = summed(
        exact, lambda t: (t[0], t[2]) if (t[1], t[3]) == (1, 0) and t[0] + t[2] >= 1 else None
    )
    conditions = {"herald": {3: 0, 1: 1}, "min_photons": 1}
    assert_same(experiment.distribution(**conditions), heralded)
    at_least_two = summed(exact, lambda t: t if sum(t) >= 2 else None)
    assert_same(experiment.distribution(min_photons=2), at_least_two)

    assert_same(experiment.marginal([2, 0]), summed(exact, lambda t: (t[2], t[0])))
    assert_same(experiment.binned([[3, 0], [1]]), summed(exact, lambda t: (t[0] + t[3], t[1])))

    for modes in ([], [1], [0, 2], [3, 3], [0, 1, 3], [2, 0, 2, 1]):
        moment = sum(p * np.prod([t[k] for k in modes]) for t, p in exact.items())
        assert experiment.moment(modes) == pytest.approx(moment, rel=1e-10, abs=0)

    assert fit(experiment.sample(20_000, seed=1), exact) > 1e-4
    assert fit(experiment.sample(2000, seed=2, **conditions), heralded) > 1e-4
