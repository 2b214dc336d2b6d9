"""The accuracy rule of the manual, on both sides of its floor, against exact arithmetic."""

import itertools
import math
import pickle
import warnings
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from scipy.linalg import block_diag

import obmps_plugin as ob
from obmps_plugin._base.jobs import watching
from obmps_plugin._counting.engines import output_masks
from tests import oracle
from tests.support import SPLITTER, brickwork, forcing, gaussian, haar

# The manual's numbers, written out so that a change of the code's own shows here.
TOLERANCE, FLOOR = 1e-9, 1e-5
#: Detunings of a Hong-Ou-Mandel dip, from far above the floor to far below it.
DETUNINGS = [1e-2, 1e-4, 2e-5, 1e-6, 1e-10, 1e-14]
NEARLY_ONE = 1 - 1e-12


def close(value, rel=TOLERANCE):
    return pytest.approx(value, rel=rel, abs=0)


def assert_keeps_the_rule(value, right, scale):
    assert abs(value - right) <= TOLERANCE * max(abs(right), FLOOR * scale)


def splitter(detuning):
    """A splitter off balance, and its exact amplitude of a coincidence."""
    c, s = math.cos(math.pi / 4 + detuning), math.sin(math.pi / 4 + detuning)
    return np.array([[c, 1j * s], [1j * s, c]]), float(Fraction(c) ** 2 - Fraction(s) ** 2)


def exact_permanent(matrix):
    with mpmath.workdps(60):
        layer = {0: mpmath.mpc(1)}
        for row in matrix.tolist():
            grown = {}
            for (mask, value), (j, entry) in itertools.product(layer.items(), enumerate(row)):
                if not mask >> j & 1:
                    grown[mask | 1 << j] = grown.get(mask | 1 << j, 0) + value * entry
            layer = grown
        return complex(*layer.values())


@pytest.mark.parametrize("detuning", DETUNINGS)
def test_an_amplitude_in_a_dip(detuning):
    matrix, right = splitter(detuning)
    assert_keeps_the_rule(ob.OBMPS(matrix, [1, 1]).amplitude([1, 1]), right, 0.5**0.5)


@pytest.mark.parametrize("method", ["auto", "merge"])
@pytest.mark.parametrize("detuning", DETUNINGS)
def test_a_suppressed_permanent(detuning, method):
    n = 10
    matrix = np.fft.fft(np.eye(n)) / n**0.5 * (1 + detuning * gaussian(n, n))
    scale = math.sqrt(math.factorial(n) / n**n)
    assert_keeps_the_rule(ob.permanent(matrix, method=method), exact_permanent(matrix), scale)


@pytest.mark.parametrize("detuning", DETUNINGS)
def test_glynns_sum_alone_keeps_the_rule_or_warns(detuning):
    n = 10
    matrix = np.fft.fft(np.eye(n)) / n**0.5 * (1 + detuning * gaussian(n, n))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        value = ob.permanent(matrix, method="glynn")
    assert bool(caught) == (detuning in (1e-10, 1e-14)) or detuning == 1e-6
    if not caught:
        assert_keeps_the_rule(value, exact_permanent(matrix), math.sqrt(math.factorial(n) / n**n))


@pytest.mark.parametrize("detuning", DETUNINGS)
@pytest.mark.parametrize("detectors", ["counting", "threshold"])
@pytest.mark.parametrize("x", [None, NEARLY_ONE, 1 - 1e-6])
def test_a_probability_in_a_dip(detuning, detectors, x):
    """A third photon goes its own way, and may be lost."""
    dip, amplitude = splitter(detuning)
    lab = ob.Experiment(
        block_diag(dip, 1),
        [1] * 3,
        transmission=[1, 1, 0.6],
        indistinguishability=x,
        detectors=detectors,
    )
    classical = float(abs(dip[0, 0]) ** 4 + abs(dip[0, 1]) ** 4)
    right = 0.4 * ((x or 1) * amplitude**2 + (1 - (x or 1)) * classical)
    for value in (
        lab.probability([1, 1, 0]),
        lab.probabilities([[1, 1, 0]] * 5)[0],
        lab.distribution()[1, 1, 0],
        lab.marginal([2, 0, 1])[0, 1, 1],
    ):
        assert_keeps_the_rule(value, right, 0.4 * classical)
        # Sums of squares do better than the rule asks.
        assert value == close(right) if x or detuning > 1e-7 else 0 < value < 1e-19
    assert_keeps_the_rule(0.4 * lab.moment([0, 1]), right, 0.4 * classical)


@pytest.mark.parametrize("detuning", DETUNINGS)
@pytest.mark.parametrize("x", [None, NEARLY_ONE])
def test_a_high_moment_in_a_dip(detuning, x):
    dip, amplitude = splitter(detuning)
    classical = float(abs(dip[0, 0]) ** 4 + abs(dip[0, 1]) ** 4)
    right = (x or 1) * amplitude**2 + (1 - (x or 1)) * classical
    lab = ob.Experiment(block_diag(dip, 1), [1] * 3, indistinguishability=x)
    assert_keeps_the_rule(lab.moment([0, 1, 2]), right, classical)


def test_a_tiny_probability_that_is_dear_to_confirm_warns_and_is_not_made_zero():
    """The first two photons are identical and meet in a dip. The other nine are only alike."""
    n, (dip, amplitude) = 11, splitter(1e-7)
    states = block_diag([[1, 1]], gaussian(n - 2, n - 2) + 2)
    states[0, 2:] = 1
    states /= np.linalg.norm(states, axis=0)
    gram, rest = states.conj().T @ states, haar(n - 2)
    others = ob.Experiment(rest, [1] * (n - 2), gram=gram[2:, 2:]).probability([1] * (n - 2))
    lab = ob.Experiment(block_diag(dip, rest), [1] * n, gram=gram)
    with pytest.warns(ob.AccuracyWarning, match=r"\(1, 1, 1, .* 11 photons"):
        value = lab.probability([1] * n)
    assert value == close(amplitude**2 * others, rel=0.3)


def test_few_of_many_photons_in_a_dip():
    """The masks on the outputs cancel there, so a sum of squares takes over."""
    dip, amplitude = splitter(1e-6)
    lab = ob.Experiment(block_diag(dip, haar(58)), [1] * 60, transmission=0.1)
    pattern = [1, 1, 2] + [0] * 57
    chances = np.abs(haar(58)[0]) ** 2
    two_more = (1 - chances @ chances) * 0.9**56  # Two of the other 58 bunch into one mode.
    with watching() as ran:
        assert lab.probability(pattern) == close(1e-4 * amplitude**2 * two_more)
    assert ran[0] == "output masks"
    assert len(ran) > 1


@pytest.mark.parametrize("n", [10, 25, 40])
def test_a_high_moment_of_twin_beams(n):
    chances = {
        2 * i: Fraction(math.comb(2 * i, i) * math.comb(2 * (n - i), n - i), 4**n)
        for i in range(n + 1)
    }
    right = float(sum(chance * t**n * (2 * n - t) ** n for t, chance in chances.items()))
    assert ob.Experiment(SPLITTER, [n, n]).moment([0] * n + [1] * n) == close(right)


def test_binomial_moments_of_twin_beams_know_their_error():
    n, twins = 30, np.array([30, 30])
    gamma = ob.Experiment(SPLITTER, twins)._statistics.gamma
    values, errors = output_masks.BinomialMoments.of(gamma, (n, n)).run()
    both_halves = math.comb(n, n // 2) ** 2 / 4**n
    assert 1e-9 * both_halves < abs(values[n, n] - both_halves) <= errors[n, n]
    lab = ob.Experiment(SPLITTER, twins, transmission=0.9)
    assert lab.marginal([0, 1])[n, n] == close(0.9 ** (2 * n) * both_halves)


def test_a_small_loss_beside_a_dip():
    dip, _ = splitter(2e-3)
    lab = ob.Experiment(dip, [1, 1], efficiency=[1 - 5e-16, 1 - 3e-5])
    exact = oracle.distribution(dip, [1, 1], efficiency=lab.efficiency)
    assert lab.probability([1, 0]) == close(exact[1, 0])
    lab = ob.Experiment(SPLITTER, [1, 1], efficiency=[1, 0.999], indistinguishability=NEARLY_ONE)
    assert_keeps_the_rule(lab.probability([1, 0]), 0.001 * (1 - NEARLY_ONE) / 2, 0.001 / 2)


def test_suppression_laws_give_no_false_warning():
    fourier = np.fft.fft(np.eye(8)) / 8**0.5
    two_states = ob.Experiment(fourier, [1] * 8, gram=ob.dichotomic_gram([1, 0.5] * 4))
    distribution = two_states.distribution()
    is_forbidden = 2 * distribution.patterns @ np.arange(8) % 8 != 0
    assert distribution.probabilities[is_forbidden].max() < 1e-28
    assert distribution.total == close(1)
    assert ob.Experiment(fourier, [1] * 8, g2=0.01).probability([1] * 8) < 1e-28
    assert ob.Experiment(SPLITTER, [20, 20], g2=0.01).probability([19, 21]) < 1e-28
    assert ob.Experiment(fourier, [1] * 8, detectors="threshold").probability([1] * 8) < 1e-28


# Digits near 1.


@pytest.mark.parametrize("n_modes", [3, 600])
@pytest.mark.parametrize("lost", [1e-12, 2e-13, 1e-7])
def test_a_small_loss_in_a_circuit(lost, n_modes):
    passing = 1 - lost
    right = (1 - passing) * math.cos(0.4) ** 2
    circ = ob.Circuit([1, 0, 1] + [0] * (n_modes - 3))
    circ.bs(0.4, 0.3, 0, 1)
    circ.loss(passing, 0)
    circ.loss(0.5, 2)
    circ.bs(0.9, 0.1, 0, 1)
    dark = [0, 0, 1] + [0] * (n_modes - 3)
    lab = circ.experiment()
    assert lab.probability(dark) == close(right / 2)
    assert pickle.loads(pickle.dumps(lab)).probability(dark) == close(right / 2)
    assert lab.marginal([0, 1])[0, 0] == close(right)
    assert circ.compute_marginal([0, 1])[0, 0] == close(right)
    for route in ("table", "source by source"):
        with forcing(route):
            assert circ.partial_trace([0, 1])[0, 0] == close(right)


def test_a_small_loss_of_kets_and_under_dephasing():
    kets, noisy = ob.Circuit.from_kets([[0, 0.6, 0.8j], 0]), ob.Circuit([1, 0])
    noisy.dephase(0.3, 0)
    for circ in (kets, noisy):
        circ.loss(NEARLY_ONE, 0)
        circ.bs(0.7, 0.2, 0, 1)
    lost = 1 - NEARLY_ONE
    assert kets.compute_marginal([0, 1])[0, 0] == close(0.36 * lost + 0.64 * lost**2)
    assert noisy.average(lambda drawn: drawn.compute_marginal([0, 1])[0, 0], 3).mean == close(lost)


@pytest.mark.parametrize("n_modes", [2, 520])
def test_loss_gates_beside_a_rounded_gate_that_amplifies(n_modes):
    circ, rounded = ob.Circuit([1, 1] + [0] * (n_modes - 2)), [[0.7072, 0.7072], [0.7072, -0.7072]]
    circ.apply_gates([("LOSS", 0.9, 0), ("LOSS", 0.9, 1), ("INTERFEROMETER", rounded, 0, 1)])
    exact = oracle.distribution(np.array(rounded)[:1] * 0.9**0.5, [1, 1])
    assert circ.compute_marginal([0]) == close([exact[(count,)] for count in range(3)])


def test_a_weak_tap_into_a_lossy_mode():
    circ = ob.Circuit([1, 0])
    circ.bs(1e-7, 0.2, 0, 1)
    circ.interferometer([[0.5]], [1])
    circ.loss(0.4, 1)
    assert circ.experiment().probability([0, 0]) == close(0.9 * math.sin(1e-7) ** 2)


@pytest.mark.parametrize(
    "losses",
    [
        {"transmission": [NEARLY_ONE, 1 - 3e-12]},
        {"efficiency": [NEARLY_ONE, 1 - 3e-12]},
        {"transmission": NEARLY_ONE, "efficiency": 1 - 1e-13},
    ],
)
def test_small_losses_in_an_experiment(losses):
    exact = oracle.distribution(haar(2), [1, 2], **losses)
    lab = ob.Experiment(haar(2), [1, 2], **losses)
    assert lab.probabilities(list(exact)) == close(list(exact.values()))
    assert [lab.distribution()[pattern] for pattern in exact] == close(list(exact.values()))


def test_a_small_loss_in_a_marginal_from_moments():
    lab = ob.Experiment(np.eye(1), [3], transmission=NEARLY_ONE)
    with forcing("binomial moments"):
        assert lab.marginal([0])[(2,)] == close(3 * (1 - NEARLY_ONE))


def test_a_second_photon_that_is_nearly_certain():
    g2 = 0.5 - 2**-54
    with mpmath.workdps(40):
        alone = float(1 - (1 - mpmath.mpf(g2) - mpmath.sqrt(1 - 2 * mpmath.mpf(g2))) / g2)
    assert ob.Experiment([[1]], [1], g2=g2).probability([1]) == close(alone, 1e-12)


@pytest.mark.parametrize("phase", [1, np.exp(0.3j)])
def test_a_gram_matrix_near_one(phase):
    overlap = complex(NEARLY_ONE * phase)
    right = float(1 - Fraction(overlap.real) ** 2 - Fraction(overlap.imag) ** 2) / 2
    lab = ob.Experiment(SPLITTER, [1, 1], gram=[[1, overlap], [overlap.conjugate(), 1]])
    assert lab.probability([1, 1]) == close(right)


@pytest.mark.parametrize("lost", [1e-12, 1e-14])
def test_the_references_take_such_cases_too(lost):
    circ = ob.Circuit([1, 1])
    circ.bs(0.7, 0.1, 0, 1)
    circ.loss(1 - lost, 0)
    report = ob.crosscheck(circ.experiment(), against="thewalrus")
    assert report.ok


# Warnings.


def test_kets_that_cancel_warn():
    kets = [ob.coherent(5, 61), ob.coherent(5j, 61)] * 3
    state = ob.OBMPS.from_kets(np.fft.fft(np.eye(6))[:2] / 6**0.5, kets)
    with pytest.warns(ob.AccuracyWarning, match="Bunched photons cancel"):
        state.amplitude([20, 40])


def test_a_distribution_with_many_suppressed_outcomes_warns_once():
    n = 8
    lab = ob.Experiment(np.fft.fft(np.eye(n)) / n**0.5, [1] * n, indistinguishability=1 - 1e-9)
    with pytest.warns(ob.AccuracyWarning, match=r"\d+ of these 6435 probabilities") as caught:
        distribution = lab.distribution()
    assert len(caught) == 1
    # To first order the suppressed outcomes grow with 1 - x, and none is made 0.
    wider = ob.Experiment(lab.matrix, lab.photons, indistinguishability=1 - 1e-5)
    assert distribution[[1] * n] == close(1e-4 * wider.probability([1] * n), rel=1e-4)


def test_a_marginal_whose_tails_cancel_warns():
    lab = ob.Experiment(haar(44), [1] * 44)
    with ob.options(max_operations=1e8), pytest.warns(ob.AccuracyWarning, match="tail") as caught:
        marginal = lab.marginal([0, 1])
    assert len(caught) == 1
    assert marginal.total == close(1)


@pytest.mark.parametrize("threads", [1, 2])
def test_a_batch_gives_one_warning_with_a_count(threads):
    noise = {"transmission": 0.02, "indistinguishability": 0.8, "detectors": "threshold"}
    lab = ob.Experiment(haar(24, 1), [1] * 12 + [0] * 12, **noise)
    doubtful = [np.roll([1, 0, 0] * 8, shift) for shift in range(3)]
    with ob.options(max_memory=2e6, threads=threads), pytest.warns(ob.AccuracyWarning) as caught:
        lab.probabilities([*doubtful, [0] * 24, [1] + [0] * 23])
    (warning,) = caught
    assert str(warning.message).startswith("3 of these 5 probabilities may be inaccurate. For ex")
    assert warning.filename == __file__


def test_long_bunched_chains_keep_the_rule():
    """Against the same merge with the modes in reverse, which rounds differently."""
    for seed in range(3):
        matrix, photons = brickwork(120, 2, seed), [3] * 120
        (pattern,) = ob.OBMPS(matrix, photons).sample(1, seed=seed)
        one = ob.OBMPS(matrix, photons).amplitude(pattern)
        other = ob.OBMPS(matrix[::-1, ::-1].T, pattern[::-1]).amplitude(photons)
        assert one == close(other, 2 * TOLERANCE)


# Messages.


def test_a_moment_beyond_a_float_names_its_argument():
    assert ob.Experiment(SPLITTER, [1, 0]).moment([0] * 1100) == close(0.5)
    assert ob.Experiment(np.eye(2), [1, 1]).moment([0] * 1100) == close(1)
    with pytest.raises(OverflowError, match=r"`modes`.*order 1100"):
        ob.Experiment(SPLITTER, [1, 1]).moment([0] * 1100)


@pytest.mark.parametrize(
    "query",
    [
        lambda lab: lab.probability([1] * 20 + [0] * 20),
        lambda lab: lab.probabilities(np.eye(40, dtype=int)[:2] * 20),
        lambda lab: lab.distribution(),
        lambda lab: lab.marginal(range(10)),
        lambda lab: lab.sample(10**6),
    ],
)
def test_a_refusal_counts_the_photons_that_were_asked_for(query):
    lab = ob.Experiment(haar(40), [1] * 20 + [0] * 20, g2=0.02, transmission=0.9)
    with ob.options(max_operations=1e6), pytest.raises(ob.TooLargeError, match=" 20 photons"):
        query(lab)


def test_modes_in_the_place_of_a_seed():
    circ = ob.Circuit([1, 0, 2])
    with pytest.raises(ValueError, match="`qubits`"):
        circ.sample(2, (0, 1))
    assert list(circ.sample(1, [2024, 7])) == [(1, 0, 2)]
    assert list(circ.sample(1, (0, 1), qubits=[2])) == [(2,)]
