"""Every sampler, by a seeded chi-squared test against a plain expansion."""

import collections
import math

import numpy as np
import pytest
import scipy.linalg

import obmps_plugin as ob
from obmps_plugin._counting import sampling
from obmps_plugin._model.isometry import Isometry
from obmps_plugin._sampling import choice, clifford
from obmps_plugin._sampling.mode_by_mode import ModeByModeSampler
from tests import oracle
from tests.support import SPLITTER, brickwork, expand, fit, forcing, gaussian, haar

SAMPLERS = [clifford.GlynnSampler, clifford.MergeSampler, ModeByModeSampler]
CASES = {
    "dense": (haar(5, 1), [1, 1, 0, 1, 1]),
    "bunched": (haar(3, 2), [3, 1, 2]),
    "shallow": (brickwork(8, 3, 3)[[3, 7, 1, 0, 5, 2, 6, 4]], [1, 0, 2, 0, 0, 1, 0, 1]),
}


def drawn(kind, matrix, photons, shots, present=None):
    sources = np.flatnonzero(photons)
    most = np.array(photons)[sources]
    sampler = kind(Isometry(matrix[:, sources], np.arange(len(matrix)), most, np.ones(len(most))))
    out = np.zeros((shots, len(matrix)), np.int64)
    counts = np.array(photons if present is None else present)[sources]
    sampler.draw(np.tile(counts, (shots, 1)), np.random.default_rng(0), out)
    return out


def exact(matrix, photons):
    return {pattern: abs(value) ** 2 for pattern, value in expand(matrix, photons).items()}


def marginal(distribution):
    return dict(distribution.items())


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("kind", SAMPLERS)
def test_each_sampler(kind, case):
    matrix, photons = CASES[case]
    samples = drawn(kind, matrix, photons, 30_000)
    assert fit(samples, exact(matrix, photons)) > 1e-3
    assert fit(samples, oracle.distribution(matrix, photons, indistinguishability=0)) < 1e-12
    fewer = [max(count - (j % 2 == 0), 0) for j, count in enumerate(photons)]
    assert fit(drawn(kind, matrix, photons, 5000, fewer), exact(matrix, fewer)) > 1e-3


def test_the_test_rejects_distinguishable_photons():
    matrix, photons = CASES["dense"]
    samples = drawn(clifford.Independent, matrix, photons, 30_000)
    assert fit(samples, oracle.distribution(matrix, photons, indistinguishability=0)) > 1e-3
    assert fit(samples, exact(matrix, photons)) < 1e-12


def test_long_shots(monkeypatch):
    monkeypatch.setattr(clifford, "_LONG_SHOT", 2)
    matrix, photons = haar(3, 4), [2, 1, 1]
    assert fit(drawn(clifford.GlynnSampler, matrix, photons, 2000), exact(matrix, photons)) > 1e-3


@pytest.mark.parametrize("n", [16, 26])
def test_many_photons_obey_the_suppression_law(n):
    """On a Fourier matrix the output modes add up to a multiple of n, or of n/2 for even n."""
    matrix = np.exp(2j * np.pi * np.outer(range(n), range(n)) / n) / n**0.5
    samples = ob.Experiment(matrix, [1] * n).sample(200 if n < 20 else 5, seed=0)
    assert (samples.sum(axis=1) == n).all()
    assert not (samples @ np.arange(n) % n).any()


@pytest.mark.parametrize("n", [20, 150])
def test_twin_beams_come_out_even(n):
    samples = ob.Experiment(SPLITTER, [n, n]).sample(3000, seed=1)
    law = {
        (2 * i, 2 * (n - i)): math.comb(2 * i, i) * math.comb(2 * (n - i), n - i) / 4**n
        for i in range(n + 1)
    }
    assert fit(samples, law) > 1e-3


def test_one_photon_on_a_complex_splitter():
    samples = ob.OBMPS(np.array([[1, 1j], [1j, 1]]) / 2**0.5, [1, 0]).sample(4000, seed=0)
    assert fit(samples, {(1, 0): 0.5, (0, 1): 0.5}) > 1e-3


@pytest.mark.parametrize(
    "noise",
    [
        {},
        {"transmission": 0.7, "indistinguishability": 0.8, "g2": 0.05},
        {"efficiency": np.linspace(0.4, 1, 400)},
        {"inner": True},
    ],
)
def test_hundreds_of_photons_in_a_shallow_circuit(noise):
    noise, photons = dict(noise), np.arange(400) % 2
    matrix = brickwork(400, 3)
    if noise.pop("inner", False):
        matrix = brickwork(400, 1, 1) @ (np.linspace(0.7, 1, 400)[::-1, None] * brickwork(400, 2))
    experiment = ob.Experiment(matrix, photons, **noise)
    samples = experiment.sample(2000, seed=3)
    for modes in ([0, 1], [200, 201, 203], [397, 399]):
        assert fit(samples[:, modes], marginal(experiment.marginal(modes))) > 1e-3


def test_separate_circuits_are_sampled_apart():
    matrix = scipy.linalg.block_diag(*(haar(2, seed) for seed in range(12)))
    photons = np.array([20, 15] * 12)
    sampler = choice.choose(Isometry(matrix, np.arange(24), photons, np.ones(24)))
    assert isinstance(sampler, choice.Together)
    samples = ob.Experiment(matrix, photons).sample(2000, seed=0)
    assert fit(samples[:, 6:8], marginal(ob.Experiment(haar(2, 3), [20, 15]).distribution())) > 1e-3


def test_a_lossy_run_is_budgeted_on_the_survivors():
    experiment = ob.Experiment(haar(120), [1] * 60 + [0] * 60, transmission=0.15)
    totals = collections.Counter(experiment.sample(1000, seed=0).sum(axis=1).tolist())
    law = {(k,): math.comb(60, k) * 0.15**k * 0.85 ** (60 - k) for k in range(61)}
    assert fit([[k] for k in totals.elements()], law) > 1e-3
    with pytest.raises(ob.TooLargeError):
        ob.Experiment(haar(120), [1] * 60 + [0] * 60).sample(1)
    with pytest.raises(ob.TooLargeError):
        experiment.sample(1, min_photons=58)


@pytest.mark.parametrize("detectors", ["counting", "threshold"])
def test_conditions_by_rejection(detectors):
    noise = {
        "transmission": [0.02, 0.01, 0.03, 0.02],
        "efficiency": [1, 0.7, 0.9, 0.8],
        "indistinguishability": 0.9,
        "detectors": detectors,
    }
    photons, experiment = [1, 2, 0, 1], ob.Experiment(haar(4), [1, 2, 0, 1], **noise)
    everything = oracle.distribution(haar(4), photons, **noise)
    law = {t[:2] + t[3:]: p for t, p in everything.items() if t[2] == 1 and sum(t) >= 3}
    with forcing("clifford/glynn"):
        samples = experiment.sample(8000, seed=5, herald={2: 1}, min_photons=2)
    assert samples.shape == (8000, 3)
    assert fit(samples, law) > 1e-3


@pytest.mark.parametrize("small", [True, False])
def test_conditions_that_are_never_met(small, monkeypatch):
    if not small:
        monkeypatch.setattr(sampling, "_MOST_TRIES", 10_000)
    experiment = ob.Experiment(SPLITTER, [1, 1])
    route = "distribution" if small else "clifford/merge"
    with forcing(route), pytest.raises(ValueError, match=r"`herald`=\{0: 1\} can almost never"):
        experiment.sample(5, herald={0: 1})
    with pytest.raises(ValueError, match="`min_photons`=3 can never be met"):
        experiment.sample(5, min_photons=3)
    with pytest.raises(ValueError, match="never be met"):
        ob.Experiment(SPLITTER, [1, 1], transmission=[0, 1]).sample(5, min_photons=2)


@pytest.mark.parametrize("conditions", [{}, {"herald": {0: 1}, "min_photons": 9}])
def test_a_seed_alone_decides_the_samples(conditions):
    states = gaussian(2, 13)
    states /= np.linalg.norm(states, axis=0)
    experiment = ob.Experiment(
        haar(26), [1, 0] * 13, transmission=0.9, gram=states.conj().T @ states
    )
    runs = []
    for options in ({"threads": 1}, {"threads": 3}, {"max_memory": 2e7}):
        with ob.options(**options):
            runs.append(experiment.sample(1500, seed=7, **conditions))
    assert np.array_equal(runs[0], runs[1])
    assert np.array_equal(runs[0], runs[2])
    assert len(np.unique(runs[0], axis=0)) > 1490  # No chunk repeats another's stream.
    assert not np.array_equal(runs[0][:20], experiment.sample(20, seed=8, **conditions))


@pytest.mark.parametrize("transmission", [0.7, 1])
@pytest.mark.parametrize("photons", [[2, 1, 1, 0, 3, 1, 0, 1, 1], [1] * 5 + [0] * 4])
def test_shots_in_lanes_are_those_of_the_plain_kernels(monkeypatch, photons, transmission):
    lab = ob.Experiment(haar(9, 1), photons, transmission=transmission)
    in_lanes = lab.sample(1001, seed=1)
    monkeypatch.setattr(clifford, "_MOST_IN_LANES", 0)
    lab = ob.Experiment(haar(9, 1), photons, transmission=transmission)
    assert (in_lanes == lab.sample(1001, seed=1)).all()
    assert lab.plan("sample", 1001).method.startswith("clifford")
