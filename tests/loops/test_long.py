"""Loops that no dense route could take, against exact fractions and against moments."""

import math
import pickle
import tracemalloc
import warnings
from fractions import Fraction

import numpy as np
import pytest

import obmps_plugin as ob
from obmps_plugin._base.jobs import watching
from obmps_plugin._loops.wiring import Wiring
from tests.loops.circuits import NAME, circuit, log_probability_of_one_loop, matrix_of, settings
from tests.support import forcing

COS, SIN = Fraction(3, 5), Fraction(4, 5)


def one_loop(photons, form="gates", cos=COS, sin=SIN, share=1, **noise):
    """The phases change no probability of one loop."""
    phis = np.random.default_rng(0).uniform(-3, 3, len(photons) - 1)
    loops = [(1, math.atan2(sin, cos), phis, float(share))]
    if form == "gates":
        return circuit(photons, loops).experiment(**noise)
    return ob.Experiment(matrix_of(len(photons), loops), photons, **noise)


@pytest.mark.parametrize("form", ["gates", "matrix"])
def test_the_log_probability_of_a_sample_of_200_photons(form):
    photons = [2, 1, 0, 1] * 50
    lab = one_loop(photons, form)
    samples = lab.sample(3, seed=0)
    right = [log_probability_of_one_loop(COS, SIN, photons, t.tolist()) for t in samples]
    assert lab.log_probabilities(samples) == pytest.approx(right, abs=1e-9)
    assert lab.plan("probability", samples[0]).seconds < 0.1


@pytest.mark.parametrize("detectors", ["counting", "threshold"])
@pytest.mark.parametrize("form", ["gates", "matrix"])
def test_the_same_with_loss_in_the_loop(form, detectors):
    photons, share = [1] * 30, Fraction(3, 4)
    lab = one_loop(photons, form, share=share, detectors=detectors)
    pattern = lab.sample(1, seed=1)[0].tolist()
    right = log_probability_of_one_loop(COS, SIN, photons, pattern, share, detectors == "threshold")
    assert lab.log_probabilities([pattern]) == pytest.approx([right], abs=1e-9)
    assert lab.plan("probability", pattern).method == NAME


def test_an_amplitude_below_the_range_of_floats():
    photons = [1] * 3000
    state = circuit(photons, [(1, math.atan2(SIN, COS), 0.3, 1)]).state
    mantissa, exponent = state.amplitude(photons, strip_exponent=True)
    right = log_probability_of_one_loop(COS, SIN, photons, photons) / 2
    assert right < -800
    assert math.log(abs(mantissa)) + exponent * math.log(10) == pytest.approx(right, abs=1e-9)


@pytest.mark.parametrize("form", ["gates", "matrix"])
@pytest.mark.parametrize("cos", [Fraction(3, 5), Fraction(200, 10001), Fraction(9999, 10001)])
def test_photons_that_stay_in_the_loop_for_all_bins(form, cos):
    """They pass entries of the matrix that are far below the rounding of the large ones."""
    sin = Fraction(math.isqrt(cos.denominator**2 - cos.numerator**2), cos.denominator)
    photons, pattern = [1] * 40, [0] * 20 + [3] + [0] * 18 + [37]
    right = log_probability_of_one_loop(cos, sin, photons, pattern)
    found = one_loop(photons, form, cos, sin).log_probabilities([pattern])
    assert found == pytest.approx([right], abs=1e-8)


@pytest.mark.parametrize("size", [1e-13, 1e-16, 1e-40])
def test_a_path_at_rounding_level_is_not_taken_for_noise(size):
    """The pattern needs a photon to go back in time, which only one tiny entry allows."""
    n = 40
    matrix = matrix_of(n, settings(n, [1]))
    matrix[0, 30] = size
    pattern = [3, 0, 0] + [1] * (n - 3)
    minor = np.delete(matrix, 30, axis=1)
    right = 3 * size * ob.permanent(minor, row_counts=[2, *pattern[1:]]) / math.sqrt(6)
    with ob.options(max_operations=1e9), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = ob.OBMPS(matrix, [1] * n).amplitude(pattern)
    assert right != 0
    assert caught or found == pytest.approx(right, rel=1e-8, abs=0)


def test_an_amplitude_that_cancels_is_zero_or_warned_of():
    """Balanced splitters suppress this pattern, by Hong, Ou and Mandel at the first of them."""
    state = circuit([1] * 60, [(1, math.pi / 4, 0.2, 1)]).state
    other = abs(state.amplitude([2, 0] * 30))
    assert other > 0
    assert abs(state.amplitude([1, 1] + [2, 0] * 29)) < 1e-12 * other


NOISY = {"indistinguishability": 0.9, "g2": 0.03, "transmission": 0.9, "efficiency": 0.8}


@pytest.mark.parametrize("noise", [{}, NOISY], ids=["ideal", "noisy"])
@pytest.mark.parametrize(("form", "lengths"), [("gates", [1, 2]), ("matrix", [1]), ("back", [1])])
def test_samples_against_moments(form, lengths, noise):
    photons, shots = [1, 2, 0, 1] * 15, 4000
    loops = settings(60, lengths, lossy=bool(noise))
    matrix = matrix_of(60, loops)[:: -1 if form == "back" else 1]
    plain = ob.Experiment(matrix, photons, **noise)
    lab = circuit(photons, loops).experiment(**noise) if form == "gates" else plain
    assert NAME in lab.plan("sample", shots).method
    samples = lab.sample(shots, seed=4).astype(float)
    for modes in [[0], [31], [59], [10, 11], [30, 32], [58, 59], [5, 50]]:
        products = samples[:, modes].prod(axis=1)
        assert abs(products.mean() - plain.moment(modes)) < 4 * products.std() / shots**0.5


def test_clicks_against_moments():
    loops, photons = settings(60, [1], lossy=True), [1, 2, 0, 1] * 15
    lab = circuit(photons, loops).experiment(efficiency=0.8, detectors="threshold")
    samples = lab.sample(4000, seed=4)
    for modes in [[0], [31], [10, 11], [58, 59]]:
        products = samples[:, modes].prod(axis=1)
        assert abs(products.mean() - lab.moment(modes)) < 4 * products.std() / 4000**0.5


@pytest.mark.parametrize("form", ["gates", "matrix", "reversed"])
def test_the_exact_mps_of_50_photons(form):
    loops, photons = settings(50, [1]), [1] * 50
    matrix = matrix_of(50, loops)[:: -1 if form == "reversed" else 1]
    state = circuit(photons, loops).state if form == "gates" else ob.OBMPS(matrix, photons)
    assert state.plan("to_mps").method == NAME
    mps = state.to_mps()
    assert mps.max_bond() <= 51
    assert mps.H @ mps == pytest.approx(1, abs=1e-12)
    counted = mps.copy()
    for site in (20, 22):
        counted.gate_(np.diag(np.arange(mps.phys_dim(site))), site, contract=True)
    assert mps.H @ counted == pytest.approx(ob.Experiment(matrix, photons).moment([20, 22]))


def test_a_marginal_against_moments():
    loops, photons = settings(300, [1], lossy=True), [1] * 300
    lab = circuit(photons, loops).experiment(efficiency=0.9)
    assert lab.plan("marginal", [150, 152]).method == NAME
    marginal = lab.marginal([150, 152])
    right = ob.Experiment(matrix_of(300, loops), photons, efficiency=0.9).moment([150, 152])
    assert marginal.probabilities @ marginal.patterns.prod(axis=1) == pytest.approx(right, 1e-10)


def test_ten_thousand_bins_never_form_their_matrix(monkeypatch):
    monkeypatch.setattr(Wiring, "matrix", property(lambda _: pytest.fail("It was formed")))
    circ = circuit([1] * 10_000, [(1, 0.9, 0.4, 1)])
    lab = pickle.loads(pickle.dumps(circ.experiment(efficiency=0.9)))
    sample = circ.state.sample(1, seed=0)[0]
    lab.sample(1)
    tracemalloc.start()
    assert sample.sum() == 10_000
    assert circ.state.amplitude(sample, strip_exponent=True)[1] < -1000
    assert lab.sample(2, seed=1).sum(axis=1) == pytest.approx([9000] * 2, abs=150)
    assert lab.moment([5000]) == pytest.approx(0.9)
    assert lab.plan("sample", 100).method.startswith(NAME)
    repr(lab), repr(circ), repr(circ.state)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 60e6


def test_a_long_loop_gives_its_matrix_when_asked():
    loops = settings(800, [1], lossy=True)
    found = circuit([1] * 800, loops).matrix
    found = found.toarray() if hasattr(found, "toarray") else found
    assert np.abs(found - matrix_of(800, loops)).max() < 1e-15


def test_three_loops_are_priced_on_a_quantile():
    plan = circuit([1, 0] * 50, [(n, math.pi / 4, 0.3, 1) for n in (1, 3, 9)]).plan("sample", 10)
    assert NAME in plan.method
    assert plan.memory < 4e9


def test_a_rare_shot_raises_and_is_not_drawn_again(monkeypatch):
    from obmps_plugin._loops.costs import ShotCosts

    monkeypatch.setattr(ShotCosts, "of", lambda *_: ShotCosts(1e3, 1e3, 10, 10))
    lab = circuit([1] * 60, [(n, math.pi / 4, 0.3, 1) for n in (1, 3, 6)]).experiment()
    with ob.options(max_memory=3e6), pytest.raises(ob.TooLargeError, match=r"A rare shot.*bias"):
        lab.sample(20, seed=0)


def test_a_seed_gives_the_same_samples_on_any_threads():
    lab = one_loop([1] * 100, share=0.9, indistinguishability=0.9)
    with ob.options(threads=1):
        alone = lab.sample(6000, seed=5)
    with ob.options(threads=3):
        assert (lab.sample(6000, seed=5) == alone).all()
    assert (pickle.loads(pickle.dumps(lab)).sample(6000, seed=5) == alone).all()


@pytest.mark.parametrize("n_bins", [248, 300, 1000])
def test_a_photon_whose_entry_of_the_matrix_underflows(n_bins):
    state = circuit([1] + [0] * (n_bins - 1), [(1, 0.05, 0, 1)]).state
    mantissa, exponent = state.amplitude([0] * (n_bins - 1) + [1], strip_exponent=True)
    right = (n_bins - 1) * math.log10(math.sin(0.05))
    assert math.log10(abs(mantissa)) + exponent == pytest.approx(right, abs=1e-10)


@pytest.mark.parametrize(("n", "theta"), [(150, 0.005), (1000, 0.3)])
def test_an_amplitude_that_underflows_in_one_step_is_no_silent_zero(n, theta):
    circ, pattern = circuit([1] * n, [(1, theta, 0, 1)]), [0] * (n - 1) + [n]
    with pytest.warns(ob.AccuracyWarning):
        circ.state.amplitude(pattern, strip_exponent=True)
    with pytest.warns(ob.AccuracyWarning):
        circ.experiment().log_probabilities([pattern] * 2)


@pytest.mark.parametrize("n", [44, 10_000])
def test_a_forbidden_pattern_takes_no_dear_route(n):
    circ = circuit([1] * n, [(1, math.pi / 4, 0, 1)])
    allowed = circ.experiment().log_probabilities([[2, 0] + [1] * (n - 2)] * 2)
    with watching() as routes:
        forbidden = circ.experiment().log_probabilities([[1] * n])
        assert abs(circ.amplitude([1] * n)) < 1e-15
    assert set(routes) == {NAME}
    assert not forbidden[0] > allowed[0] - 60


def test_the_norm_of_a_long_loop_comes_from_its_gates(monkeypatch):
    photons, loops = [1, 2, 0] * 4, settings(12, [1, 2], lossy=True)
    with forcing(NAME):
        found = circuit(photons, loops).state.norm()
    assert found == pytest.approx(ob.OBMPS(matrix_of(12, loops), photons).norm(), rel=1e-10, abs=0)
    monkeypatch.setattr(Wiring, "matrix", property(lambda _: pytest.fail("It was formed")))
    assert circuit([1] * 3000, [(1, 0.9, 0.4, 1)]).state.norm() == 1
    # Each bin holds one photon in the loop on average, which 1 - 1e-6 of the power survives.
    lossy = circuit([1] * 3000, [(1, 0.9, 0.4, 1 - 1e-6)]).state.norm()
    assert -2 * math.log(lossy) == pytest.approx(2999e-6, rel=1e-3)
