"""Data that the model cannot have made, and causes that look like distinguishable photons."""

import functools
import math
import re

import numpy as np
import pytest

import obmps_plugin as ob
from tests import oracle
from tests.support import SPLITTER, forcing, haar

X = "indistinguishability"
LOSSY = {"transmission": 0.3, "detectors": "threshold"}
THRESHOLD = 'detectors="threshold"'


def chip(n_modes, **model):
    return ob.Experiment(haar(n_modes, 1), [1, 1, 1] + [0] * (n_modes - 3), **model)


@functools.cache
def chances(n_modes, **model):
    whole = oracle.distribution(haar(n_modes, 1), [1, 1, 1] + [0] * (n_modes - 3), **model)
    return {pattern: chance for pattern, chance in whole.items() if sum(pattern) == 3}


def threefolds(size, n_modes, seed=0, **model):
    table = chances(n_modes, **model)
    weights = np.array(list(table.values())).clip(0)
    counts = np.random.default_rng(seed).multinomial(size, weights / weights.sum()).tolist()
    return {pattern: count for pattern, count in zip(table, counts, strict=True) if count}


@pytest.mark.parametrize("route", ["listed", "simulated"])
@pytest.mark.parametrize("seed", range(3))
def test_clicks_are_not_taken_for_distinguishable_photons(seed, route):
    clicks = threefolds(300, 12, seed, detectors="threshold", **{X: 0.9})
    with forcing(route):
        report = ob.validate(clicks, chip(12, **{X: 0.9}))
    assert re.match(f"Rejected: .*{THRESHOLD}", report.verdict)
    assert math.isnan(report.indistinguishability)
    with pytest.raises(ValueError, match=THRESHOLD):
        ob.fit(clicks, chip(12), X)
    result = ob.fit(clicks, chip(12, detectors="threshold"), X)
    assert abs(result.experiment.indistinguishability - 0.9) < 3 * result.stderr[X]


def test_a_few_clicks_give_no_indistinguishability():
    lab = ob.Experiment(SPLITTER, [1, 1], **{X: 0.1})
    report = ob.validate([[1, 1]] * 8, lab)
    assert math.isnan(report.indistinguishability)
    assert THRESHOLD in str(report)
    assert ob.fit([[1, 1]] * 8, lab, X).unidentified == (X,)
    with pytest.raises(ValueError, match=THRESHOLD):
        ob.fit([[1, 1]] * 20, lab, X)


def test_clicks_that_hide_a_photon_name_the_detectors_too():
    assert THRESHOLD in str(ob.validate([[1, 0], [0, 1]] * 50, ob.Experiment(SPLITTER, [1, 1])))


@pytest.mark.parametrize("seed", range(5))
def test_a_little_bunching_does_not_hide_the_detectors(seed):
    stray = threefolds(300, 12, seed, detectors="threshold", **{X: 0.9}) | {(2, 1) + (0,) * 10: 1}
    wires = chip(8, detectors=ob.Detector.multiplexed(2), **{X: 0.9})
    for samples, n_modes in (stray, 12), (wires.sample(1000, seed=seed, min_photons=3), 8):
        assert "`detectors`" in ob.validate(samples, chip(n_modes, **{X: 0.9})).verdict
        with pytest.raises(ValueError, match="`detectors`"):
            ob.fit(samples, chip(n_modes), X)


@pytest.mark.parametrize("seed", range(4))
def test_the_error_stays_sound_beside_fitted_efficiencies(seed):
    true = chip(8, efficiency=np.linspace(0.4, 0.8, 8), detectors="threshold", **{X: 0.95})
    samples = true.sample(50_000, seed=seed, min_photons=3)
    report = ob.validate(samples, chip(8, **{X: 0.95}, **LOSSY))
    assert abs(report.indistinguishability - 0.95) < 3 * report.indistinguishability_stderr < 0.07


def test_detectors_that_resolve_some_pairs_are_named():
    true = chip(8, detectors=ob.Detector.multiplexed(4), **{X: 0.9})
    samples = true.sample(20_000, seed=1, min_photons=3)
    report = ob.validate(samples, chip(8, **{X: 0.9}))
    assert re.match(r"Rejected: other `detectors` .* resolve 7\d%", report.verdict)
    assert abs(report.indistinguishability - 0.9) < 3 * report.indistinguishability_stderr
    with pytest.raises(ValueError, match="`detectors`"):
        ob.fit(samples, chip(8), X)


@pytest.mark.parametrize("model", [LOSSY, {"detectors": "threshold"}], ids=["lossy", "lossless"])
def test_second_photons_are_named(model):
    clicks = threefolds(100_000, 8, g2=0.05, **{X: 0.95}, **LOSSY)
    report = ob.validate(clicks, chip(8, **{X: 0.95}, **model))
    g2 = re.match(r"Rejected: a `g2` of (\S+),", report.verdict)[1]
    assert (float(g2), X in report.verdict) == (pytest.approx(0.05, abs=0.01), False)
    assert abs(report.indistinguishability - 0.95) < 3 * report.indistinguishability_stderr < 0.06
    with pytest.raises(ValueError, match="`g2`"):
        ob.fit(clicks, chip(8, **model), X)
    assert ob.fit(clicks, chip(8, **model), X, allow_misfit=True).converged


@pytest.mark.parametrize("size", [1000, 3000, 10_000])
def test_errors_cover_second_photons_that_the_shots_cannot_show(size):
    n_covered = 0
    for seed in range(20):
        clicks = threefolds(size, 8, seed, g2=0.05, **{X: 0.95}, **LOSSY)
        report = ob.validate(clicks, chip(8, **LOSSY))
        result = ob.fit(clicks, chip(8, **LOSSY), X, allow_misfit=True)
        n_covered += (
            abs(report.indistinguishability - 0.95) < 3 * report.indistinguishability_stderr
        )
        n_covered += abs(result.experiment.indistinguishability - 0.95) < 3 * result.stderr[X]
    assert n_covered >= 38


def test_a_given_g2_keeps_the_error_tight():
    clicks = threefolds(10_000, 8, g2=0.05, **{X: 0.95}, **LOSSY)
    given, left_out = (ob.fit(clicks, chip(8, g2=g2, **LOSSY), X) for g2 in (0.05, 0))
    assert abs(given.experiment.indistinguishability - 0.95) < 3 * given.stderr[X] < 0.04
    assert left_out.stderr[X] > 2 * given.stderr[X]
    assert ("`g2`" in str(given), "`g2`" in str(left_out)) == (False, True)


def test_second_photons_are_allowed_for_where_they_are_too_dear_to_fit():
    matrix, photons, loss = haar(16), [1] * 8 + [0] * 8, LOSSY | {"transmission": 0.5}
    true = ob.Experiment(matrix, photons, g2=0.05, **{X: 0.6}, **loss)
    report = ob.validate(
        true.sample(100_000, seed=1, min_photons=4),
        ob.Experiment(matrix, photons, **loss),
        budget=2e10,
    )
    assert "`g2`" in str(report)
    assert abs(report.indistinguishability - 0.6) < 3 * report.indistinguishability_stderr


def test_sparse_counts_of_another_chip_are_refused():
    samples = chip(16, **{X: 0.9}).sample(400, seed=1)
    with pytest.raises(ValueError, match="orientation"):
        ob.fit(samples, ob.Experiment(haar(16, 1).T, [1, 1, 1] + [0] * 13), X)
