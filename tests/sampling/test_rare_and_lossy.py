"""Shots under rare conditions, and shots of kets under loss."""

import numpy as np
import pytest

import obmps_plugin as ob
from obmps_plugin._counting.coherent_shots import StateDrawer
from obmps_plugin._counting.shots import ShotDrawer
from tests import oracle
from tests.counting.labs import sources as as_sources
from tests.routes.jobs import first, lossy
from tests.support import fit, haar

FAINT = {"transmission": [0.02, 0.05, 0.03, 0.04], "efficiency": [0.9, 0.6, 1, 0.8]}
DARK = [0.01, 0.03, 0, 0.005]
CASES = {
    "dark clicks": ({0: 2, 1: 1, 3: 1}, {"dark_counts": DARK, "detectors": "threshold"}),
    "more than were sent": ({0: 1, 2: 1}, {"dark_counts": DARK, "indistinguishability": 0.7}),
    "brightness": ({0: 2, 1: 1}, {"brightness": 0.6, "g2": 0.3, "indistinguishability": 0.7}),
    "mixtures": ({0: [0.7, 0.2, 0.1], 1: 1, 3: [0.5, 0, 0.5]}, {"dark_counts": DARK}),
}


@pytest.mark.parametrize("name", CASES)
def test_shots_with_too_few_photons_are_left_out_without_a_bias(name):
    sources, given = CASES[name]
    lab = ob.Experiment.from_sources(lossy(4), as_sources(sources), **FAINT, **given)
    exact = oracle.of_sources(lossy(4), sources, **FAINT, **given)
    exact = {pattern: chance for pattern, chance in exact.items() if sum(pattern) >= 3}
    drawer = ShotDrawer(lab._statistics.model, 3)
    shots = drawer.draw(60_000, np.random.default_rng(0))
    kept = shots[shots.sum(axis=1) >= 3]
    assert sum(exact.values()) < 1e-3
    assert len(kept) > 5000
    assert fit(kept, exact) > 1e-3
    chance = drawer.chance_of_enough() * len(kept) / len(shots)
    assert chance == pytest.approx(sum(exact.values()), rel=0.04)


def test_rare_eightfold_clicks_with_dark_counts():
    noise = {"transmission": 0.05, "dark_counts": 1e-6, "detectors": "threshold"}
    shots = ob.Experiment(haar(30), first(8, 30), **noise).sample(100, seed=1, min_photons=8)
    assert shots.sum(axis=1).tolist() == [8] * 100


@pytest.mark.parametrize(
    ("matrix", "given"),
    [
        (haar(3), {"efficiency": [0.7, 0.4, 0.9], "transmission": 0.8}),
        (0.8 * haar(3), {"transmission": [0.9, 0.5, 0.9], "indistinguishability": 0.6}),
        (lossy(3), {"efficiency": 0.7, "dark_counts": 0.02, "detectors": "threshold"}),
    ],
)
def test_the_shared_loss_of_kets_may_come_last(matrix, given):
    sources = {0: {(0,): 0.6, (1,): 0.64j, (2,): 0.48}, 1: {(0,): 0.6, (1,): -0.8}, 2: 1}
    lab = ob.Experiment.from_sources(matrix, sources, **given)
    shots = StateDrawer(lab._statistics.model).draw(30_000, np.random.default_rng(0))
    assert fit(shots, oracle.of_sources(matrix, sources, **given)) > 1e-3


def test_an_efficiency_costs_the_samples_of_kets_nothing():
    ket = np.array([0.94, 0, 0.31, 0, 0.12, 0, 0.05])
    sources = dict.fromkeys(range(8), ket / np.linalg.norm(ket))
    ideal, thinned = (
        ob.Experiment.from_sources(haar(8), sources, efficiency=share).plan("sample", 1000)
        for share in (1.0, 0.7)
    )
    assert thinned.operations < 1.2 * ideal.operations
    assert thinned.memory < 1.2 * ideal.memory


def test_rare_photons_of_a_long_mixture():
    """Thinned thermal light is thermal, so two photons or more are two more than it has."""
    lab = ob.Experiment.from_sources([[1]], {0: ob.thermal(20.0, 600)}, transmission=0.01)
    shots = ShotDrawer(lab._statistics.model, 2).draw(20_000, np.random.default_rng(0))
    assert fit(shots, {(n + 2,): (0.2 / 1.2) ** n for n in range(20)}) > 1e-3
