"""validate: its numbers against a plain expansion, and its verdicts against known sources."""

import collections
import math

import numpy as np
import perceval as pcvl
import pytest
from matplotlib.figure import Figure
from scipy.optimize import minimize_scalar

import obmps_plugin as ob
from obmps_plugin._checking.validate import prediction, trial
from tests import oracle
from tests.support import SPLITTER, forcing, haar

MATRIX, PHOTONS = haar(5, 3), [1, 1, 1, 0, 0]
UNEVEN = {"transmission": [0.9, 0.6, 0.8, 1, 1], "efficiency": [0.9, 0.5, 0.7, 1, 0.8]}
MODELS = {
    "lossless": {},
    "input loss": {"transmission": UNEVEN["transmission"]},
    "any loss": {**UNEVEN, "g2": 0.04},
    "clicks": {**UNEVEN, "detectors": "threshold"},
}


@pytest.fixture(params=["listed", "simulated"])
def route(request):
    with forcing(request.param):
        yield request.param


def chip(x=None, photons=PHOTONS, **model):
    return ob.Experiment(MATRIX, photons, indistinguishability=x, **model)


def drawn(probabilities, shots, seed=0):
    """{pattern: count}, without the package's samplers."""
    chances = np.array(list(probabilities.values())).clip(0)
    counts = np.random.default_rng(seed).multinomial(shots, chances / chances.sum())
    return {t: int(count) for t, count in zip(probabilities, counts, strict=True) if count}


def conditional(x, photons=PHOTONS, **model):
    whole = oracle.distribution(MATRIX, photons, indistinguishability=x, **model)
    totals = collections.Counter()
    for pattern, p in whole.items():
        totals[sum(pattern)] += p
    return {t: p / totals[sum(t)] for t, p in whole.items() if p > 1e-20}


@pytest.mark.parametrize(
    ("name", "photons"),
    [*((name, [2, 0, 1, 0, 0]) for name in MODELS), ("clicks", PHOTONS), ("input loss", PHOTONS)],
)
def test_numbers_match_a_plain_expansion(name, photons):
    model = {**MODELS[name], "photons": photons}
    given, classical = conditional(0.7, **model), conditional(0, **model)
    seen = drawn(given, 3000)  # Every total is equally likely, as after some selection.
    report = ob.validate(seen, chip(0.7, **model))
    assert (report.ok, report.shots, report.impossible) == (True, 3000, 0)
    ratio = sum(count * math.log(given[t] / classical[t]) for t, count in seen.items())
    assert report.log_likelihood_ratio == pytest.approx(ratio, rel=1e-9)

    shares = collections.Counter()
    for pattern, count in seen.items():
        shares[sum(pattern)] += count / 3000
    observed = sum(count * np.outer(t, t) for t, count in seen.items()) / 3000
    predicted = sum(shares[sum(t)] * p * np.outer(t, t) for t, p in given.items())
    assert report.observed_correlators == pytest.approx(observed)
    assert report.predicted_correlators == pytest.approx(predicted)

    def cost(x):
        chances = conditional(x, **model)
        return -sum(count * math.log(chances[t]) for t, count in seen.items())

    if "g2" not in model:  # The plain expansion of six photons is slow.
        best = minimize_scalar(cost, bounds=(0, 1)).x
        assert report.indistinguishability == pytest.approx(best, abs=1e-4)


def test_a_hong_ou_mandel_dip_has_the_binomial_error():
    dip = ob.Experiment(SPLITTER, [1, 1], indistinguishability=0.8)
    report = ob.validate([[1, 1], [2, 0], [0, 2]], dip, counts=[10**5, 450_000, 450_000])
    assert report.ok
    assert report.indistinguishability == pytest.approx(0.8, abs=1e-6)
    assert report.indistinguishability_stderr == pytest.approx(6e-4, rel=0.01)
    assert report.correlator_stderr[0, 1] == pytest.approx(3e-4)
    assert report.log_likelihood_ratio_stderr == pytest.approx(300 * math.log(9), rel=1e-4)


def test_perceval_samples():
    matrix, photons = haar(10, 1), [1] * 5 + [0] * 5
    noise = pcvl.NoiseModel(indistinguishability=0.85)
    processor = pcvl.Processor("SLOS", pcvl.Unitary(matrix), noise=noise)
    processor.min_detected_photons_filter(0)
    processor.with_input(pcvl.BasicState(photons))
    # Perceval's own sampler ignores its seed, so draw from its distribution instead.
    chances = dict(
        sorted((tuple(t), p) for t, p in processor.probs(precision=0)["results"].items())
    )
    samples = pcvl.BSSamples()
    for pattern, count in drawn(chances, 5000).items():
        for _ in range(count):
            samples.append(pcvl.FockState(list(pattern)))
    report = ob.validate(samples, ob.Experiment(matrix, photons, indistinguishability=0.85))
    assert report.ok
    assert abs(report.indistinguishability - 0.85) < 2 * report.indistinguishability_stderr < 0.03
    tally = pcvl.utils.samples_to_sample_count(samples)
    ideal = ob.validate(tally, ob.Experiment(matrix, photons))
    assert (ideal.ok, ideal.shots, ideal.log_likelihood_ratio > 0) == (False, 5000, True)
    assert "uniform" not in ideal.verdict
    assert ideal.indistinguishability == pytest.approx(report.indistinguishability, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "x"), [("lossless", 0), ("lossless", 1), ("input loss", 0.85), ("clicks", 0.9)]
)
def test_true_samples_pass_and_the_errors_cover(name, x, route):
    given, model = conditional(x, **MODELS[name]), chip(x, **MODELS[name])
    reports = [ob.validate(drawn(given, 2000, seed), model) for seed in range(20)]
    assert all(report.ok for report in reports)
    pulls = np.array(
        [(r.indistinguishability - x) / r.indistinguishability_stderr for r in reports]
    )
    assert np.abs(pulls).max() < 3.5
    assert 0.4 < np.sqrt(np.mean(pulls**2)) < 1.4
    gaps = [
        (r.observed_correlators - r.predicted_correlators) / r.correlator_stderr for r in reports
    ]
    assert 0.8 < np.sqrt(np.mean(np.square(gaps))) < 1.2


@pytest.mark.parametrize("shots", [1, 3, 10, 40])
def test_few_true_shots_raise_no_alarm(shots):
    given, model = conditional(1), chip()
    reports = [ob.validate(drawn(given, shots, seed), model) for seed in range(15)]
    assert not any(report.verdict.startswith("Rejected") for report in reports)
    assert shots > 3 or all("Cannot tell" in report.verdict and not report.ok for report in reports)


@pytest.mark.parametrize("name", ["lossless", "clicks"])
def test_impostors_are_rejected(name, route):
    model = MODELS[name]
    given = conditional(1, **model)
    impostors = {
        "distinguishable photons": conditional(0, **model),
        "uniform": dict.fromkeys(given, 1),
        "correlators": oracle.distribution(MATRIX.T, PHOTONS, **model),
        "frequencies": {max((t for t in given if sum(t) == 3), key=given.get): 1},
    }
    for reason, chances in impostors.items():
        report = ob.validate(drawn(chances, 2000), chip(**model))
        assert not report.ok
        assert report.verdict.startswith("Rejected")
        assert reason in report.verdict


def test_a_conjugated_gram_matrix_is_rejected_though_its_correlators_agree():
    states = np.array([[1, 0], [1, 1], [1, 1j]]) / np.sqrt([[1], [2], [2]])
    gram = states.conj() @ states.T
    seen = drawn(oracle.distribution(MATRIX, PHOTONS, gram=gram), 20000)
    assert ob.validate(seen, chip(gram=gram)).ok
    verdict = ob.validate(seen, chip(gram=gram.conj())).verdict
    assert "frequencies differ" in verdict
    assert "correlators" not in verdict


@pytest.mark.parametrize("detectors", ["counting", "threshold"])
def test_selected_shots_under_heavy_loss(detectors, route):
    model = {"transmission": 1e-3, "detectors": detectors}
    kept = {t: p for t, p in conditional(0.9, **model).items() if sum(t) == 3}
    report = ob.validate(drawn(kept, 3000), chip(0.9, **model))
    assert report.ok
    assert abs(report.indistinguishability - 0.9) < 3 * report.indistinguishability_stderr < 0.2
    assert ("simulated" in str(report)) == (route == "simulated")


def test_simulated_click_totals_stay_within_their_error(monkeypatch):
    model = chip(0.3, **MODELS["clicks"])
    data = [drawn(conditional(0.3, **MODELS["clicks"]), 500, seed) for seed in range(12)]
    exact = [ob.validate(seen, model) for seen in data]
    monkeypatch.setattr(prediction.Prediction, "seconds_of_totals", lambda *_: math.inf)
    pulls = []
    for seen, right in zip(data, exact, strict=True):
        with forcing("simulated"):
            report = ob.validate(seen, model)
        added = report.log_likelihood_ratio_stderr**2 - right.log_likelihood_ratio_stderr**2
        pulls.append((report.log_likelihood_ratio - right.log_likelihood_ratio) / math.sqrt(added))
        assert not report.verdict.startswith("Rejected")
    assert 0.4 < np.sqrt(np.mean(np.square(pulls))) < 1.6


def test_totals_too_rare_to_simulate_are_left_out():
    seen = drawn(conditional(1), 900) | {(0,) * 5: 7}
    with forcing("simulated"):
        report = ob.validate(seen, chip(transmission=0.9999), budget=8e8)
    assert (report.ok, report.impossible) == (True, 0)
    assert "7 shots are left out" in str(report)


def test_impossible_shots_are_counted():
    tritter = ob.Experiment(np.fft.fft(np.eye(3)) / np.sqrt(3), [1, 1, 1])
    seen = {(1, 1, 1): 300, (3, 0, 0): 200, (0, 3, 0): 200, (0, 0, 3): 200}
    clean = ob.validate(seen, tritter)
    report = ob.validate({**seen, (2, 1, 0): 2, (1, 0, 0): 1, (10**9, 0, 0): 1}, tritter)
    assert (report.ok, report.shots, report.impossible) == (True, 904, 4)
    assert "4 of 904" in report.verdict
    assert report.log_likelihood_ratio == pytest.approx(clean.log_likelihood_ratio)
    assert report.indistinguishability < clean.indistinguishability == 1
    assert not ob.validate({**seen, (2, 1, 0): 50}, tritter).ok
    for pattern in [2, 1, 0], [1, 0, 0], [4, 0, 0]:
        report = ob.validate([pattern], tritter)
        assert (report.ok, report.impossible) == (False, 1)
        assert str(report).startswith("Rejected: 1 of 1 shots are impossible")


def test_outcomes_that_only_bunching_makes_likely_are_possible():
    report = ob.validate([[60, 0], [0, 60]], ob.Experiment(SPLITTER, [30, 30]))
    assert report.impossible == 0
    assert report.log_likelihood_ratio == pytest.approx(2 * math.log(math.comb(60, 30)))


def test_rounding_in_place_of_a_zero_is_impossible_too():
    swap = ob.Experiment([[np.cos(np.pi / 2), -1], [1, np.cos(np.pi / 2)]], [1, 0])
    assert ob.validate([[0, 1], [1, 0]], swap).impossible == 1


@pytest.mark.parametrize(
    "experiment",
    [
        chip(photons=[0, 1, 0, 0, 0]),
        chip(photons=[3, 0, 0, 0, 0]),
        chip(photons=[0] * 5),
        ob.Experiment(np.eye(3), [1, 1, 0], transmission=0.8),
        ob.Experiment(SPLITTER, [1, 1], detectors="threshold", indistinguishability=0.5),
    ],
    ids=["one photon", "one source", "vacuum", "identity", "clicks alone"],
)
def test_shots_without_interference_cannot_tell(experiment, route):
    report = ob.validate(experiment.sample(500, seed=1), experiment)
    assert not report.ok
    assert report.verdict.startswith("Cannot tell")
    assert math.isnan(report.indistinguishability)
    assert "Indistinguishability:  unknown" in str(report)


def test_a_dear_fit_takes_part_of_the_shots_and_says_so(monkeypatch):
    seen = drawn(conditional(0.8), 5000)
    whole = ob.validate(seen, chip(0.8))
    monkeypatch.setattr(trial, "affordable_share", lambda *_: 0.25)
    part = ob.validate(seen, chip(0.8))
    assert "chosen at random" in str(part)
    assert "chosen at random" not in str(whole)
    assert part.log_likelihood_ratio == whole.log_likelihood_ratio
    assert part.indistinguishability_stderr > 1.6 * whole.indistinguishability_stderr
    assert abs(part.indistinguishability - 0.8) < 3 * part.indistinguishability_stderr


def test_counts_stand_for_repeated_rows():
    samples = chip(0.9).sample(500, seed=2)
    rows, counts = np.unique(samples, axis=0, return_counts=True)
    tallied = ob.validate([*rows, [9, 0, 0, 0, 0]], chip(0.9), counts=[*counts, 0])
    assert str(tallied) == str(ob.validate(samples, chip(0.9)))


def test_plot():
    report = ob.validate(drawn(conditional(1), 500), chip())
    ax = Figure().subplots()
    assert report.plot(ax) is ax
    (x, y), pairs = ax.lines[-1].get_data(), np.triu_indices(5, 1)
    residuals = report.observed_correlators - report.predicted_correlators
    assert list(x) == list(report.predicted_correlators[pairs])
    assert list(y) == list(residuals[pairs] / report.correlator_stderr[pairs])
    assert ax.get_title().startswith("Consistent")


@pytest.mark.parametrize(
    ("samples", "counts", "message"),
    [
        ([], None, "`samples` holds no shots"),
        ([[1, 1]], [0], "`samples` holds no shots"),
        ([[1, 1, 0]], None, "`samples` has rows of 3"),
        ([[1, -1]], None, "`samples` must not be negative"),
        ([[2, 0]], None, "`samples` holds a count of 2"),
        ([[1, 1]], [1, 2], "`counts` has 2 entries"),
        ([[1, 1]], [0.5], "`counts` must hold whole numbers"),
        ({(1, 1): 2}, [2], "leave `counts` out"),
    ],
)
def test_bad_input(samples, counts, message):
    with pytest.raises(ValueError, match=message):
        ob.validate(samples, ob.Experiment(SPLITTER, [1, 1], detectors="threshold"), counts=counts)


def test_a_state_is_not_an_experiment():
    with pytest.raises(TypeError, match="`experiment` must be an Experiment"):
        ob.validate([[1, 1]], ob.OBMPS(SPLITTER, [1, 1]))


def test_a_rejection_names_a_model_that_was_set_up_wrongly():
    seen = drawn(conditional(1), 3000)
    coincidences = {"".join(map(str, t)): count for t, count in seen.items() if max(t) == 1}
    assert '"threshold"' in str(ob.validate(coincidences, chip()))
    assert ob.validate(coincidences, chip(detectors="threshold")).ok
    lossy = drawn(conditional(1, transmission=0.8), 3000)
    assert "`transmission`" in str(ob.validate(lossy, chip()))
    assert "`" not in str(ob.validate(seen, chip(0.3)))
