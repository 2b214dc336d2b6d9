"""validate within a budget, and what it blames for a rejection."""

import re
import warnings

import numpy as np
import pytest

import obmps_plugin as ob
from obmps_plugin._checking.validate import trial
from tests.support import brickwork, forcing, haar

UNEQUAL = np.linspace(0.7, 1, 8)


def small(x=0.92, **noise):
    given = {"transmission": 0.3, "detectors": "threshold", "indistinguishability": x}
    return ob.Experiment(haar(8, 2), [1] * 4 + [0] * 4, **given, **noise)


def large(x=0.95, n=12, **noise):
    given = {"transmission": 0.7, "g2": 0.02, "detectors": "threshold", "indistinguishability": x}
    return ob.Experiment(haar(2 * n), [1] * n + [0] * n, **given, **noise)


def is_near(report, x):
    return abs(report.indistinguishability - x) < 3 * report.indistinguishability_stderr


def test_dark_counts_get_the_blame_and_not_the_source():
    samples = small(dark_counts=1e-3).sample(40_000, seed=1, min_photons=4, max_photons=4)
    report = ob.validate(samples, small())
    dark = float(re.match(r"Rejected: (\S+) more dark counts", report.verdict)[1])
    assert 0.7e-3 < dark < 1.3e-3
    assert "indistinguishability" not in report.verdict
    assert is_near(report, 0.92)
    assert ob.validate(samples, small(dark_counts=1e-3)).ok


def test_unequal_efficiencies_get_the_blame():
    report = ob.validate(small(efficiency=UNEQUAL).sample(20_000, seed=1, min_photons=3), small())
    assert re.match(r"Rejected: unequal efficiencies.*mode 0 to mode 7 is 0.[67]", report.verdict)
    assert "indistinguishability" not in report.verdict
    assert is_near(report, 0.92)


@pytest.mark.parametrize("noise", [{}, {"efficiency": UNEQUAL, "dark_counts": 5e-3}])
def test_the_source_gets_the_blame_that_it_deserves(noise):
    report = ob.validate(small(0.8, **noise).sample(50_000, seed=1, min_photons=3), small())
    assert "an indistinguishability of" in report.verdict
    assert ("dark" in report.verdict, "efficiencies" in report.verdict) == (bool(noise),) * 2
    assert is_near(report, 0.8)


def test_the_budget_pays_for_the_fewest_clicks_and_the_correlators_use_all():
    samples = large().sample(3000, seed=1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        report = ob.validate(samples, large(), budget=4e9)
    assert report.ok
    assert 0 < report.likelihood_shots < 3000
    pattern = (
        r"4e\+09 operations pays for the likelihoods of (\d+) shots, with totals of up to (\d+)"
    )
    used, highest = map(int, re.search(pattern, " ".join(str(report).split())).groups())
    totals = samples.sum(axis=1)
    assert (totals < highest).sum() < used == report.likelihood_shots <= (totals <= highest).sum()
    assert report.observed_correlators == pytest.approx(samples.T @ samples / 3000, abs=2e-3)
    assert is_near(report, 0.95)


@pytest.mark.parametrize("has_likelihoods", [True, False])
def test_distinguishable_photons_are_rejected(has_likelihoods, monkeypatch):
    if not has_likelihoods:
        monkeypatch.setattr(trial, "affordable", lambda shots, *_: (0 * shots.weights, 0))
    report = ob.validate(large(0).sample(3000, seed=1), large(), budget=4e9)
    assert report.verdict.startswith("Rejected")
    assert "distinguishable photons" in report.verdict
    assert bool(report.likelihood_shots) == has_likelihoods


@pytest.mark.parametrize(
    ("noise", "cause"),
    [({"efficiency": np.linspace(0.5, 1, 18)}, "efficiencies"), ({"dark_counts": 0.1}, "dark")],
)
def test_the_means_show_other_causes_in_a_large_experiment(noise, cause):
    report = ob.validate(large(n=9, **noise).sample(30_000, seed=2), large(n=9), budget=2e10)
    assert cause in report.verdict.split(";")[0]
    assert "an indistinguishability" not in report.verdict


def test_the_correlators_estimate_is_calibrated(monkeypatch):
    monkeypatch.setattr(trial, "affordable_share", lambda *_: 0)
    lab, pulls = large(0.6, n=4), []
    for seed in range(25):
        report = ob.validate(lab.sample(3000, seed=seed), lab, budget=4e9)
        assert report.ok
        pulls.append((report.indistinguishability - 0.6) / report.indistinguishability_stderr)
    assert abs(np.mean(pulls)) < 0.6
    assert 0.6 < np.std(pulls) < 1.4


def test_a_long_chain():
    def chain(x):
        given = {"indistinguishability": x, "transmission": 0.8, "detectors": "threshold"}
        return ob.Experiment(brickwork(100, 3), [1, 0] * 50, **given)

    report = ob.validate(chain(0.9).sample(300, seed=1), chain(0.9), budget=2e10)
    assert (report.ok, report.likelihood_shots, report.impossible) == (True, 300, 0)
    assert is_near(report, 0.9)
    report = ob.validate(chain(0.3).sample(300, seed=1), chain(0.9), budget=2e10)
    assert "an indistinguishability of" in report.verdict
    assert is_near(report, 0.3)


def test_a_loop_of_50_photons():
    circ = ob.Circuit([1] * 50)
    circ.loop(1, 0.7)
    assert ob.validate(circ.experiment().sample(500, seed=1), circ.experiment(), budget=4e9).ok


def test_heralded_pairs():
    def lab(x):
        sources = {(0, 2): ob.photon_pairs(0.2, 0, 4), (1, 3): ob.photon_pairs(0.2, 0, 4)}
        matrix = np.eye(5, dtype=complex)
        matrix[2:, 2:] = haar(3)
        given = {"indistinguishability": x, "efficiency": 0.6, "detectors": "threshold"}
        return ob.Experiment.from_sources(matrix, sources, **given)

    herald = {0: 1, 1: 1}
    samples = lab(0.8).sample(100_000, seed=1, herald=herald)
    assert ob.validate(samples, lab(0.8), herald=herald).ok
    report = ob.validate(samples, lab(1), herald=herald)
    assert not report.ok
    assert is_near(report, 0.8)


def test_it_has_a_progress_bar(capsys):
    samples = small().sample(100, seed=1)
    with ob.options(progbar=True):
        ob.validate(samples, small())
    assert "Validating" in capsys.readouterr().err


def test_a_bad_budget_is_named():
    with pytest.raises(ValueError, match="`budget`"):
        ob.validate([[1] + [0] * 7], small(), budget=60)


def six_modes(**noise):
    given = {"transmission": 0.5, "indistinguishability": 0.9, "detectors": "threshold"}
    return ob.Experiment(haar(6), [1, 1, 1, 0, 0, 0], **given, **noise)


@pytest.mark.parametrize(
    ("true", "assumed", "named"),
    [
        ([0, 0, 0.03, 0, 0, 0], 0, "more dark counts per shot in mode 2"),
        (0.005, 0.02, "fewer dark"),
    ],
)
def test_other_faults_of_the_dark_counts(true, assumed, named):
    samples = six_modes(dark_counts=true).sample(100_000, seed=1)
    report = ob.validate(samples, six_modes(dark_counts=assumed))
    assert named in report.verdict
    assert not re.search("indistinguishability|efficiencies", report.verdict)
    assert is_near(report, 0.9)


def test_the_photons_of_one_source_are_told_from_distinguishable_ones():
    lab = ob.Experiment.from_sources(haar(4), {(0, 1): ob.photon_pairs(0.4, 0, 4)}, efficiency=0.6)
    assert ob.validate(lab.sample(5000, seed=1), lab).ok
    lab = ob.Experiment.from_sources(haar(4), {(0, 1): {(1, 1): 1}})
    classical = ob.Experiment(haar(4), [1, 1, 0, 0], indistinguishability=0).sample(2000, seed=1)
    assert ob.validate(classical, lab).verdict.startswith("Rejected: distinguishable photons")


def test_the_x_between_sources_whose_own_photons_interfere():
    def lab(x):
        sources = {(0, 1): {(2, 0): 0.6, (0, 2): 0.8j}, 2: 1}
        return ob.Experiment.from_sources(haar(4), sources, indistinguishability=x)

    report = ob.validate(lab(0.3).sample(20_000, seed=1), lab(0.3))
    assert report.ok
    assert is_near(report, 0.3)
    assert report.indistinguishability_stderr < 0.05


def test_a_fit_that_is_too_dear_is_left_out():
    sources = dict.fromkeys(range(6), ob.coherent(0.5, 6))
    lab = ob.Experiment.from_sources(haar(6), sources, efficiency=0.5, detectors="threshold")
    report = ob.validate(lab.sample(3000, seed=1), lab, budget=1e10)
    assert not report.verdict.startswith("Rejected")
    assert np.isnan(report.indistinguishability)


@pytest.mark.parametrize("route", ["listed", "simulated"])
def test_postselected_samples(route):
    rails = {(0, 1, 2): 1, (3, 4, 5): 1}
    samples = six_modes().sample(20_000, seed=1, postselect=rails)
    with forcing(route):
        report = ob.validate(samples, six_modes(), postselect=rails)
    assert not report.verdict.startswith("Rejected")
    assert is_near(report, 0.9)
    with pytest.raises(ValueError, match="`postselect`"):
        ob.validate(samples, six_modes(), postselect={(0, 1): 1})
