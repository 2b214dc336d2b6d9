"""Real detectors, dark counts and brightness: against Perceval, closed forms and the oracle."""

import math
import pickle

import numpy as np
import perceval as pcvl
import pytest
from scipy.special import logsumexp
from scipy.stats import binom, poisson

import obmps_plugin as ob
from tests import oracle
from tests.counting import labs
from tests.loops.circuits import circuit, matrix_of, settings
from tests.support import SPLITTER, fit, forcing, haar

U, PHOTONS = haar(4, 3), [2, 0, 1, 1]
NOISE = {"indistinguishability": 0.8, "transmission": 0.7}


def close(value, rel=1e-10):
    return pytest.approx(value, rel=rel, abs=0)


@pytest.mark.parametrize(("brightness", "g2"), [(1, 0), (0.6, 0), (0.6, 0.1), (0.4, 0.9)])
def test_against_percevals_detectors_and_brightness(brightness, g2):
    kinds = [ob.Detector.multiplexed(3), "threshold", "counting", ob.Detector.saturating(2)]
    theirs = pcvl.Detector.ppnr(3), pcvl.Detector.threshold(), pcvl.Detector.pnr()
    noise = pcvl.NoiseModel(
        brightness=brightness, g2=g2, indistinguishability=0.8, transmittance=0.7
    )
    processor = pcvl.Processor("SLOS", pcvl.Unitary(pcvl.Matrix(U)), noise=noise)
    for mode, detector in enumerate([*theirs, pcvl.Detector.ppnr(None, 2)]):
        processor.add(mode, detector)
    processor.min_detected_photons_filter(0)
    processor.with_input(pcvl.BasicState([2, 0, 1, 0]))
    results = {tuple(t): p for t, p in processor.probs(precision=0)["results"].items()}
    lab = ob.Experiment(U, [2, 0, 1, 0], brightness=brightness, g2=g2, detectors=kinds, **NOISE)
    found = lab.distribution()
    assert max(abs(found[t] - results.get(t, 0)) for t in {*found, *results}) < 1e-12
    assert ob.crosscheck(lab, against="perceval").ok


@pytest.mark.parametrize("route", ["contour", "doubled merge", "each input"])
@pytest.mark.parametrize("kind", ["threshold", "multiplexed", "poor clicks"])
@pytest.mark.parametrize("overlaps", [NOISE, {"gram": ob.dichotomic_gram([1, 1, 0, 0.4])}])
def test_each_route_to_a_pattern(route, kind, overlaps):
    given = {"brightness": [0.5, 1, 0.8, 1], "g2": [0.2, 0, 0.1, 0.3], "dark_counts": 0.02}
    given |= overlaps
    exact = oracle.distribution(U, PHOTONS, detectors=labs.DETECTORS[kind], **given)
    lab = ob.Experiment(U, PHOTONS, detectors=labs.detectors(labs.DETECTORS[kind]), **given)
    for pattern in [(1, 0, 1, 1), (0, 0, 0, 1), (1, 1, 1, 1)]:
        with forcing(route):
            assert lab.probability(pattern) == close(exact[pattern], 1e-9)


@pytest.mark.parametrize("route", ["each input", "doubled merge"])
def test_each_route_to_a_distribution(route):
    given = {"brightness": 0.5, "g2": 0.2, **NOISE}
    exact = oracle.distribution(U, [1, 0, 1, 1], **given)
    lab = ob.Experiment(U, [1, 0, 1, 1], **given)
    with forcing(route):
        found, marginal = lab.distribution(), lab.marginal([2])
    assert dict(found) == close(exact)
    assert marginal[1] == close(sum(p for t, p in exact.items() if t[2] == 1))


def test_dark_counts_alone_are_poissonian_far_into_their_tail():
    lab = ob.Experiment(np.eye(2), [0, 0], dark_counts=[0.3, 2.0])
    assert lab.probability([40, 3]) == close(poisson.pmf(40, 0.3) * poisson.pmf(3, 2.0))
    assert lab.moment([1, 1, 0]) == close((2 + 4) * 0.3)
    found = lab.distribution()
    highest = found.patterns[0].sum()
    assert poisson.sf(highest, 2.3) < 1e-15 < poisson.sf(highest - 1, 2.3)
    assert lab.distribution(min_photons=50).total == close(poisson.sf(49, 2.3))


def test_a_dark_count_is_one_more_photon_after_the_efficiency():
    lab = ob.Experiment([[1]], [1], efficiency=0, dark_counts=0.1, detectors="threshold")
    assert lab.probability([1]) == close(-math.expm1(-0.1))
    dip = ob.Experiment(SPLITTER, [1, 1], dark_counts=1e-12, detectors="threshold")
    assert dip.probability([1, 1]) == close(1e-12, 1e-3)


def test_a_vast_distribution_is_refused_in_favour_of_max_photons():
    lab = ob.Experiment(haar(40), [1] * 3 + [0] * 37, dark_counts=0.01)
    with pytest.raises(ob.TooLargeError, match=r"With `max_photons=\d+` it would fit"):
        lab.distribution()
    assert lab.distribution(max_photons=4).total == close(poisson.cdf(1, 0.4))


@pytest.mark.parametrize("kind", ["counting", "threshold", "multiplexed", "unequal"])
def test_loops_take_any_detectors(kind):
    photons, loops = [1, 2, 0, 0, 1, 0, 0, 0], settings(8, [1], lossy=True)
    described = labs.DETECTORS[kind] * (2 if kind == "unequal" else 1)
    given = {"dark_counts": [0.02, 0, 0, 0.01, 0, 0, 0, 0], "efficiency": 0.8, "brightness": 0.9}
    exact = oracle.distribution(matrix_of(8, loops), photons, detectors=described, **given)
    lab = circuit(photons, loops).experiment(detectors=labs.detectors(described), **given)
    patterns = sorted(exact, key=exact.get)[-400::40]
    with forcing("memory modes"):
        assert lab.probabilities(patterns) == close([exact[t] for t in patterns])
        assert fit(lab.sample(5000, seed=1), exact) > 1e-4


def test_a_long_loop_with_dark_counts_stays_on_its_gates():
    circ = circuit([1] * 600, [(1, 0.9, 0.4, 0.9)])
    lab = circ.experiment(dark_counts=0.01, detectors=ob.Detector.multiplexed(4))
    (sample,) = lab.sample(1, seed=0)
    assert lab.plan("probability", sample).method == "memory modes"
    assert -1000 < lab.log_probabilities([sample])[0] < -300
    counting, mean = circ.experiment(dark_counts=0.01), circ.experiment().moment([300])
    marginal = counting.marginal([300])
    assert marginal.probabilities @ marginal.patterns[:, 0] == close(mean + 0.01)


@pytest.mark.parametrize(
    "given", [{"dark_counts": 1e-4}, {"detectors": ob.Detector.multiplexed(4)}]
)
def test_a_pattern_with_one_cause_costs_one_permanent(given):
    pattern = [1] * 20 + [0] * 20
    lab = ob.Experiment(haar(40), pattern, **given)
    right = abs(ob.permanent(haar(40)[:20, :20])) ** 2 * math.exp(-40 * lab.dark_counts)
    assert lab.plan("probability", pattern).seconds < 0.1
    assert lab.probability(pattern) == close(right, 1e-8)


def test_a_reading_beyond_the_range_of_a_float_is_no_silent_zero():
    with pytest.warns(ob.AccuracyWarning):
        ob.Experiment([[1]], [2000], detectors=ob.Detector.multiplexed(4)).log_probabilities([[1]])
    with pytest.warns(ob.AccuracyWarning):
        ob.Experiment(SPLITTER, [1, 0], dark_counts=1e-4).log_probabilities([[70, 0]])
    blinded = ob.Experiment(SPLITTER, [1, 1], dark_counts=500, detectors="threshold")
    assert blinded.log_probabilities([[0, 1]])[0] == close(-500 - math.log(2))


@pytest.mark.parametrize("loss", [{"transmission": 0.999}, {"brightness": 0.999}], ids=str)
@pytest.mark.parametrize("reading", [3, 50])
def test_a_source_that_loses_hundreds_against_the_odds(loss, reading):
    lab, dark = ob.Experiment([[1]], [300], dark_counts=1e-3, **loss), np.arange(reading + 1)
    right = logsumexp(binom.logpmf(reading - dark, 300, 0.999) + poisson.logpmf(dark, 1e-3))
    assert lab.log_probabilities([[reading]])[0] == close(right)


def test_a_batch_whose_chances_of_loss_leave_a_float():
    lab, counts = ob.Experiment([[1]], [900], transmission=0.01), np.arange(830, 901)
    assert lab.log_probabilities(counts[:, None]) == close(binom.logpmf(counts, 900, 0.01))


def test_equal_detectors_are_equal_and_pickle():
    click = ob.Detector([[1, 0, 0], [0, 1, 1], [0, 0, 0]])
    assert click == ob.Detector.saturating(1) == ob.Detector.multiplexed(1)
    for detector in (click, ob.Detector.multiplexed(5), ob.Detector(labs.RESPONSE)):
        assert pickle.loads(pickle.dumps(detector)) == detector
        assert eval(repr(detector), vars(ob) | {"Detector": ob.Detector}) == detector
    assert ob.Experiment(U, PHOTONS, detectors=click).plan("probability", [1, 1, 0, 1]) == (
        ob.Experiment(U, PHOTONS, detectors="threshold").plan("probability", [1, 1, 0, 1])
    )


def test_attributes_keep_the_shape_that_was_given():
    lab = ob.Experiment(U, PHOTONS, g2=[0.1, 0, 0, 0.2], brightness=0.5, dark_counts=0.01)
    assert (lab.g2.tolist(), lab.brightness, lab.dark_counts) == ([0.1, 0, 0, 0.2], 0.5, 0.01)
    assert "g2=0 to 0.2, brightness=0.5, dark_counts=0.01, counting detectors" in repr(lab)


WIRES = ob.Experiment(
    U, PHOTONS, detectors=["counting", "threshold", *[ob.Detector.multiplexed(2)] * 2]
)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ob.Detector([[1, 0.1], [0, 0.8]]), "`response`.*1 photons gives 0.9"),
        (lambda: ob.Detector([[1.1, 0], [-0.1, 1]]), "`response`"),
        (lambda: ob.Detector([1, 0]), "`response`"),
        (lambda: ob.Detector.multiplexed(0), "`wires`"),
        (lambda: ob.Detector.saturating(1.5), "`most`"),
        (lambda: ob.Experiment(U, PHOTONS, dark_counts=-1e-3), "`dark_counts`"),
        (lambda: ob.Experiment(U, PHOTONS, dark_counts=[0.1] * 3), "`dark_counts`"),
        (lambda: ob.Experiment(U, PHOTONS, brightness=1.2), "`brightness`"),
        (lambda: ob.Experiment(U, PHOTONS, brightness=0.9, g2=0.6), "`g2` times `brightness`"),
        (lambda: ob.Experiment(U, PHOTONS, indistinguishability=[1, 1]), "`indistinguishability`"),
        (lambda: ob.Experiment(U, PHOTONS, detectors=["counting"] * 3), "`detectors`"),
        (lambda: ob.Experiment(U, PHOTONS, detectors=np.eye(4)), "`detectors`.*Detector"),
        (lambda: WIRES.probability([0, 0, 3, 0]), "`pattern`.*mode 2 reports at most 2"),
        (lambda: WIRES.probabilities([[0, 2, 0, 0]]), "`patterns`.*mode 1"),
        (lambda: WIRES.distribution(herald={3: 3}), "`herald`.*mode 3"),
        (lambda: ob.validate([[2, 0, 1]], WIRES, herald={0: 1}), "`samples`.*mode 1"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
