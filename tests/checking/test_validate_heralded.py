"""Samples that were selected by heralds, against a plain expansion."""

import collections
import math

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import obmps_plugin as ob
from tests import oracle
from tests.support import forcing, haar

MATRIX, PHOTONS, HERALD = haar(5, 3), [1, 1, 1, 0, 0], {3: 0, 1: 1}
LOSS = {"transmission": [0.9, 0.6, 0.8, 1, 1]}


def conditional(x, model):
    """The chances of the other modes' patterns, given the heralds and the total."""
    whole = oracle.distribution(MATRIX, PHOTONS, indistinguishability=x, **model)
    kept = {t[::2]: p for t, p in whole.items() if (t[1], t[3]) == (1, 0) and p > 1e-20}
    totals = collections.Counter()
    for pattern, p in kept.items():
        totals[sum(pattern)] += p
    return {t: p / totals[sum(t)] for t, p in kept.items()}


@pytest.mark.parametrize("is_exact", [True, False])
@pytest.mark.parametrize("model", [{}, LOSS, {**LOSS, "detectors": "threshold"}])
def test_numbers_are_conditioned_on_the_heralds(model, is_exact):
    given, classical = conditional(0.7, model), conditional(0, model)
    rng = np.random.default_rng(0)
    seen = {t: int(rng.poisson(2000 * p)) for t, p in given.items()}
    chip = ob.Experiment(MATRIX, PHOTONS, indistinguishability=0.7, **model)
    with forcing("listed" if is_exact else "simulated"):
        report = ob.validate(seen, chip, herald=HERALD)
    assert not report.verdict.startswith("Rejected")

    def cost(x):
        chances = conditional(x, model)
        return -sum(count * math.log(chances[t]) for t, count in seen.items())

    ratio = sum(count * math.log(given[t] / classical[t]) for t, count in seen.items())
    best = minimize_scalar(cost, bounds=(0.01, 0.99), options={"xatol": 1e-6}).x
    if is_exact or "detectors" not in model:
        assert report.ok
        assert report.log_likelihood_ratio == pytest.approx(ratio)
        assert report.indistinguishability == pytest.approx(best, abs=1e-5)
    else:  # The totals of clicks are simulated.
        assert abs(report.log_likelihood_ratio - ratio) < 3 * report.log_likelihood_ratio_stderr
        assert abs(report.indistinguishability - best) < 3 * report.indistinguishability_stderr
    sizes = collections.Counter()
    for pattern, count in seen.items():
        sizes[sum(pattern)] += count / report.shots
    expected = sum(sizes[sum(t)] * p * np.outer(t, t) for t, p in given.items())
    # A simulation has twenty times the shots, so one error of the data is over four of its own.
    allowed = 1e-12 if is_exact else report.correlator_stderr
    assert (abs(report.predicted_correlators - expected) <= allowed).all()

    others = {t: int(rng.poisson(2000 * p)) for t, p in classical.items()}
    assert ob.validate(others, chip, herald=HERALD).verdict.startswith("Rejected")


@pytest.mark.parametrize("is_tally", [False, True])
def test_a_file_of_heralded_shots_goes_straight_in(tmp_path, is_tally):
    chip = ob.Experiment(MATRIX, PHOTONS, indistinguishability=0.7)
    shots = chip.sample(1000, seed=2, herald=HERALD)
    table = np.column_stack(np.unique(shots, axis=0, return_counts=True)) if is_tally else shots
    np.savetxt(tmp_path / "s.txt", table, "%d")
    loaded = ob.load_samples(tmp_path / "s.txt", 3)
    report = ob.validate(loaded.patterns, chip, counts=loaded.counts, herald=HERALD)
    assert (report.ok, report.shots) == (True, 1000)
    with pytest.raises(TypeError, match="counts=counts"):
        ob.validate(loaded, chip, herald=HERALD)


@pytest.mark.parametrize(
    ("samples", "herald", "message"),
    [
        ([[1, 1, 1, 0, 0]], HERALD, "`herald` leaves 3 of the 5 output modes"),
        (np.ones((2, 4), int), HERALD, "`herald` leaves 3 of the 5 output modes"),
        ([[1, 1, 0, 0]], {5: 1}, "`herald`"),
        ([[1, 1, 0, 0]], {0: -1}, "`herald"),
        ([[]], dict.fromkeys(range(5), 0), "`herald` leaves no mode"),
    ],
)
def test_the_herald_is_checked(samples, herald, message):
    with pytest.raises(ValueError, match=message):
        ob.validate(samples, ob.Experiment(MATRIX, PHOTONS), herald=herald)
