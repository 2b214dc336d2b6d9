"""Every imperfection with every other, on every query, against a plain expansion."""

import collections
import itertools
import pickle
import random

import numpy as np
import pytest

import obmps_plugin as ob
from tests import oracle
from tests.counting import labs
from tests.support import fit, forcing, gaussian, haar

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


def assert_same(distribution, exact, tail=1e-25):
    """`tail` is the probability that the distribution may leave out."""
    listed = set(distribution)
    assert sum(p for pattern, p in exact.items() if pattern not in listed) <= tail
    expected = [exact.get(pattern, 0) for pattern in distribution]
    np.testing.assert_allclose(distribution.probabilities, expected, rtol=1e-10, atol=1e-25)


def assert_every_query(experiment, exact):
    tail = 1e-15 if np.any(experiment.dark_counts) else 1e-25
    assert_same(experiment.distribution(), exact, tail)

    highest = np.minimum(np.max(list(exact), axis=0) + (experiment.detectors == "counting"), 3)
    patterns = list(np.ndindex(*highest + 1))
    expected = np.array([exact.get(pattern, 0) for pattern in patterns])
    np.testing.assert_allclose(experiment.probabilities(patterns), expected, rtol=1e-10, atol=1e-25)
    logarithms = experiment.log_probabilities(patterns)
    np.testing.assert_allclose(np.exp(logarithms), expected, rtol=1e-10, atol=1e-25)
    likely = sorted(t for t in exact if sum(t) <= 6)
    for pattern in likely[:: max(1, len(likely) // 12)]:
        assert experiment.probability(pattern) == pytest.approx(exact[pattern], rel=1e-9, abs=1e-25)

    heralded = summed(
        exact, lambda t: (t[0], t[2]) if (t[1], t[3]) == (1, 0) and t[0] + t[2] >= 1 else None
    )
    conditions = {"herald": {3: 0, 1: 1}, "min_photons": 1}
    assert_same(experiment.distribution(**conditions), heralded, tail)
    at_least_two = summed(exact, lambda t: t if sum(t) >= 2 else None)
    assert_same(experiment.distribution(min_photons=2), at_least_two, tail)
    selected = summed(exact, lambda t: t[1:] if t[0] == t[1] + t[3] == 1 and t[2] <= 1 else None)
    selection = {"herald": {0: 1}, "postselect": {(3, 1): 1}, "max_photons": 2}
    assert_same(experiment.distribution(**selection), selected)

    assert_same(experiment.marginal([2, 0]), summed(exact, lambda t: (t[2], t[0])), tail)
    bins = summed(exact, lambda t: (t[0] + t[3], t[1]))
    assert_same(experiment.binned([[3, 0], [1]]), bins, tail)

    table, chances = np.array(list(exact)), np.array(list(exact.values()))
    for modes in ([], [1], [0, 2], [3, 3], [0, 1, 3], [2, 0, 2, 1]):
        moment = chances @ table[:, modes].prod(axis=1)
        assert experiment.moment(modes) == pytest.approx(moment, rel=1e-10, abs=0)

    assert fit(experiment.sample(20_000, seed=1), exact) > 1e-4
    assert fit(experiment.sample(2000, seed=2, **conditions), heralded) > 1e-4
    assert fit(experiment.sample(2000, seed=3, **selection), selected) > 1e-4


@pytest.mark.parametrize("detectors", ["counting", "threshold"])
@pytest.mark.parametrize("g2", [0, 0.2])
@pytest.mark.parametrize("photons", PHOTONS)
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("inputs", INPUTS)
def test_every_query(inputs, loss, photons, g2, detectors):
    matrix, losses = LOSSES[loss]
    arguments = {**losses, **PHOTONS[photons], "g2": g2, "detectors": detectors}
    experiment = ob.Experiment(matrix, INPUTS[inputs], **arguments)
    assert_every_query(experiment, oracle.distribution(matrix, INPUTS[inputs], **arguments))


#: With these axes too, all combinations would be thousands. These hold every pair of values.
AXES = {
    "light": [*INPUTS, *labs.SOURCES],
    "loss": list(LOSSES),
    "photons": [*PHOTONS, "each x"],
    "g2": [0, 0.2, "each"],
    "brightness": [1, 0.7, "each"],
    "detectors": list(labs.DETECTORS),
    "dark_counts": [0, 0.004, "each"],
}
EACH = {
    "g2": [0.1, 0.3, 0.0, 0.05],
    "brightness": [0.6, 1.0, 0.8, 0.9],
    "dark_counts": [0.003, 0.0, 0.006, 0.001],
}


def every_pair(axes):
    """Greedily, the best of some random choices each time."""
    rng, cases = random.Random(0), []
    values = [[(name, place) for place in range(len(own))] for name, own in axes.items()]
    left = {pair for two in itertools.combinations(values, 2) for pair in itertools.product(*two)}
    while left:
        tries = ([rng.choice(own) for own in values] for _ in range(60))
        case = max(tries, key=lambda own: len(left.intersection(itertools.combinations(own, 2))))
        if new := left.intersection(itertools.combinations(case, 2)):
            left -= new
            cases.append({name: axes[name][place] for name, place in case})
    return cases


def lab_and_oracle(case):
    matrix, losses = LOSSES[case["loss"]]
    given = {name: EACH[name] if case[name] == "each" else case[name] for name in EACH}
    given |= losses | PHOTONS.get(case["photons"], {"indistinguishability": [0.9, 0.9, 0.4, 1.0]})
    described = labs.DETECTORS[case["detectors"]]
    ours = {"detectors": labs.detectors(described)}
    if case["light"] in INPUTS:
        photons = INPUTS[case["light"]]
        exact = oracle.distribution(matrix, photons, detectors=described, **given)
        return ob.Experiment(matrix, photons, **given, **ours), exact
    sources = labs.SOURCES[case["light"]]
    is_count = [isinstance(sources.get(mode), int) for mode in range(4)]
    given["g2"] = np.where(is_count, given["g2"], 0)
    given["brightness"] = np.where(is_count, given["brightness"], 1)
    if "gram" in given:
        given["gram"] = given["gram"][: len(sources), : len(sources)]
    exact = oracle.of_sources(matrix, sources, detectors=described, **given)
    return ob.Experiment.from_sources(matrix, labs.sources(sources), **given, **ours), exact


CASES = pytest.mark.parametrize(
    "case", every_pair(AXES), ids=lambda case: "-".join(map(str, case.values()))
)


@CASES
def test_every_query_in_a_real_laboratory(case):
    experiment, exact = lab_and_oracle(case)
    assert_every_query(pickle.loads(pickle.dumps(experiment)), exact)


@CASES
def test_the_doubled_merge_gives_every_answer(case):
    experiment, exact = lab_and_oracle(case)
    with forcing("doubled merge"):
        assert_every_query(experiment, exact)


@CASES
def test_the_checks_take_a_real_laboratory(case):
    experiment, exact = lab_and_oracle(case)
    patterns = sorted(exact, key=exact.get)[-6:]
    report = ob.crosscheck(experiment, against="thewalrus", patterns=patterns)
    assert report.ok, report
    expected = [exact[pattern] for pattern in patterns]
    assert report.references["thewalrus"] == pytest.approx(expected, rel=1e-9, abs=0)
    chances = np.array(list(exact.values()))
    counts = np.random.default_rng(1).multinomial(20_000, chances / chances.sum())
    report = ob.validate(list(exact), experiment, counts=counts)
    assert not report.verdict.startswith("Rejected"), report
    assert (report.impossible, report.likelihood_shots) == (0, 20_000)
