"""Each sampler of Gaussian light, and each of its ways to draw a row."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import norm

import obmps_plugin as ob
from obmps_plugin._counting.experiment import statistics_of
from obmps_plugin._gaussian import sampler
from obmps_plugin._gaussian.scene import scene_of
from tests import oracle
from tests.gaussian.labs import as_dict, both, close, lab_of, under
from tests.gaussian.test_queries import case
from tests.support import SPLITTER, brickwork, fit, forcing, haar

from_sources = ob.Experiment.from_sources


@pytest.mark.parametrize(
    "name",
    ["pure", "lossy", "gram", "g2", "clicks", "clicks of photons", "clicks of mixtures", "unequal"],
)
def test_the_chain_of_hafnians(name):
    lab, truth = case(name)
    with forcing("hafnian chain"):
        assert fit(lab.sample(40_000, seed=2), as_dict(truth.table)) > 1e-4


@pytest.mark.parametrize("name", ["pure kets", "gram of kets", "clicks of kets", "saturating"])
@pytest.mark.parametrize("conditions", [{}, {"herald": {1: 1}, "min_photons": 1}], ids=str)
def test_mode_by_mode(name, conditions):
    lab, truth = case(name)
    with forcing("mode by mode"):
        shots = lab.sample(8000, seed=2, **conditions)
    assert fit(shots, as_dict(under(truth.table, **conditions))) > 1e-4


@pytest.mark.parametrize("route", ["hafnian", "wick merge"])
@pytest.mark.parametrize("name", ["lossy", "clicks of photons"])
def test_rows_that_are_too_hard_for_the_kernel(name, route, monkeypatch):
    """They are drawn from the same amplitudes, so a seed gives the same shots."""
    lab, _ = case(name)
    with forcing("hafnian chain"):
        easy = lab.sample(60, seed=3)
    monkeypatch.setattr(sampler, "_MOST_ENTRIES", np.ones_like(sampler._MOST_ENTRIES))
    with forcing("hafnian chain"):
        assert lab.sample(60, seed=3).tolist() == easy.tolist()
    monkeypatch.setattr(sampler, "_MOST_STEPS", 0.0)
    with forcing("hafnian chain", route):
        assert lab.sample(60, seed=3).tolist() == easy.tolist()


@pytest.mark.parametrize("detectors", ["counting", "threshold"])
@pytest.mark.parametrize(
    ("matrix", "given"),
    [
        (haar(3), {"transmission": [0.4, 0.6, 0.5]}),
        (haar(3), {"efficiency": [0.4, 0.6, 0.5]}),
        (haar(3)[:2], {"transmission": 0.6}),
    ],
)
def test_lossy_squeezers_in_every_mode_are_weaker_ones_amplified(matrix, given, detectors):
    sources = {k: ("squeezed", 0.5 + 0.05 * k, k) for k in range(3)}
    lab, truth = both(matrix, sources, detectors=detectors, **given)
    assert sampler.GaussianDrawer(scene_of(statistics_of(lab).model))._layers[0]._gain > 1.03
    with forcing("hafnian chain"):
        assert fit(lab.sample(100_000, seed=2), as_dict(truth.table)) > 1e-4


def test_one_arm_of_a_pair_source_alone_is_thermal():
    matrix = block_diag(haar(2), 0)[:2]
    lab, truth = both(matrix, {(1, 2): ("pairs", 0.5, 0.3, [0.7, 0.3]), 0: ("coherent", 0.5j)})
    with forcing("hafnian chain"):
        assert fit(lab.sample(20_000, seed=1), as_dict(truth.table)) > 1e-4


def test_dark_counts_alone_meet_a_herald():
    lab, truth = both(SPLITTER, {0: ("squeezed", 0.5, 0)}, efficiency=0, dark_counts=0.4)
    with forcing("hafnian chain"):
        shots = lab.sample(2000, seed=1, herald={0: 0})
    assert fit(shots, as_dict(truth.table[0])) > 1e-4


def test_bright_clicks():
    sources = {0: ("squeezed", 2.0, 0.3), 1: ("coherent", 2j), 2: ("thermal", 1.0), 3: 2}
    lab, truth = both(haar(4), sources, detectors="threshold", efficiency=[0.9, 0.1, 0.3, 0.05])
    right = {t: truth.exactly(dict(enumerate(t))) for t in np.ndindex(2, 2, 2, 2)}
    with forcing("hafnian chain"):
        assert fit(lab.sample(20_000, seed=1), right) > 1e-4


def test_a_homodyne_measurement_with_hundreds_of_photons():
    lab = from_sources(SPLITTER, {0: ob.coherent(15), 1: ob.squeezed(0.5)}, efficiency=0.9)
    with forcing("hafnian chain"):
        difference = lab.sample(400, seed=1) @ [1, -1]
    variance = 0.81 * (225 * np.exp(-1) + np.sinh(0.5) ** 2) + 0.09 * (225 + np.sinh(0.5) ** 2)
    assert norm.sf(abs(np.mean(difference**2) / variance - 1) / (2 / 400) ** 0.5) > 1e-4


def test_classical_light_of_any_brightness():
    lab = from_sources(SPLITTER, {0: ob.coherent(2000), 1: ob.thermal(1e4)})
    shots = lab.sample(4000, seed=1)
    assert abs(shots[:, 0].mean() - 2_005_000) < 4 * shots[:, 0].std() / 4000**0.5
    assert shots.sum(axis=1).std() == pytest.approx((4e6 + 1e8 + 1e4) ** 0.5, rel=0.1)


def test_a_long_chain_against_its_light_cones():
    matrix = brickwork(18, 2)
    sources = {k: ("squeezed", 0.25, k) if k % 3 else 1 for k in range(18)}
    given = {"transmission": 0.8, "indistinguishability": 0.8}
    shots = lab_of(matrix, sources, **given).sample(6000, seed=1)
    for k in 0, 9, 15:
        rows = matrix[k : k + 2]
        cone = {j: sources[j] for j in np.flatnonzero(rows.any(axis=0)).tolist()}
        assert fit(shots[:, k : k + 2], as_dict(both(rows, cone, **given)[1].table)) > 1e-4


@pytest.mark.parametrize("route", ["mode by mode", "distribution"])
def test_heralds_of_any_rarity_are_met_without_rejection(route):
    sources = {(k, 4 + k): ob.photon_pairs(1e-6) for k in range(4)}
    lab = from_sources(block_diag(np.eye(4), haar(4)), sources, indistinguishability=0.9)
    with forcing(route):
        shots = lab.sample(3000, seed=1, herald={0: 1, 1: 0, 2: 2, 3: 1})
    exact = oracle.of_sources(haar(4), {0: 1, 2: 2, 3: 1}, indistinguishability=0.9)
    assert fit(shots, exact) > 1e-4


@pytest.mark.parametrize("route", ["mode by mode", "distribution"])
def test_a_herald_that_interference_forbids_is_refused(route):
    lab = from_sources(SPLITTER, {(0, 1): ob.photon_pairs(0.3)})
    with forcing(route), pytest.raises(ValueError, match=r"`herald`.*never be met"):
        lab.sample(5, herald={0: 1})


def long_jobs():
    sources = {k: ob.squeezed(0.6, k) for k in range(6)}
    counts = from_sources(haar(12), sources, transmission=0.8)
    clicks = from_sources(haar(18), sources, transmission=0.8, detectors="threshold")
    patterns = np.random.default_rng(0).multinomial(11, np.ones(12) / 12, 300)
    with forcing("mode by mode"):
        stepwise = case("pure kets")[0].sample(9000, seed=1)
    shots = counts.sample(6000, seed=1), counts.sample(900, seed=1, min_photons=4), stepwise
    return shots, [*counts.probabilities(patterns), clicks.probability([1] * 18)]


def test_threads_and_an_executor_change_nothing():
    with ob.options(threads=1):
        shots, chances = long_jobs()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        submit, submitted = pool.submit, []
        pool.submit = lambda *arguments: submitted.append(1) or submit(*arguments)
        for chosen in {"threads": 3}, {"executor": pool}:
            with ob.options(**chosen):
                other_shots, other_chances = long_jobs()
            assert all(map(np.array_equal, shots, other_shots))
            assert other_chances == close(chances)
    assert len(submitted) > 5
