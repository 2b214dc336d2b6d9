"""Every route to a probability, forced in turn, and the cases where routes cancel."""

import math
from fractions import Fraction

import numpy as np
import pytest
import thewalrus
from scipy.linalg import block_diag
from thewalrus._permanent import fock_threshold_prob

import obmps_plugin as ob
from obmps_plugin._counting.engines import double_glynn
from obmps_plugin._counting.experiment import statistics_of
from tests import oracle
from tests.support import SPLITTER, brickwork, expand, forcing, gaussian, haar


def near(value, rel=1e-10):
    return pytest.approx(value, rel=rel, abs=1e-300)


def gram_of(rank, n, seed=0):
    states = gaussian(rank, n, seed)
    states /= np.linalg.norm(states, axis=0)
    return states.conj().T @ states


def lossy(m, seed=0):
    return haar(m, seed) @ np.diag(np.linspace(0.6, 0.95, m)) @ haar(m, seed + 1)


def by_bordered_permanent(matrix, photons, pattern):
    """One lossy pattern from thewalrus."""
    columns = np.repeat(matrix, photons, axis=1)
    sources = np.repeat(np.arange(len(photons)), photons)
    loss = (sources[:, None] == sources) - columns.conj().T @ columns
    rows = np.repeat(columns, pattern, axis=0)
    big = np.block([[loss, rows.conj().T], [rows, np.zeros((len(rows), len(rows)))]])
    return thewalrus.perm(big).real / math.prod(map(math.factorial, [*photons, *pattern]))


AT_INPUT = haar(7) * np.sqrt([0.9, 1, 0.3, 0.8, 0.5, 0.6, 1])
SINGLE, BUNCHED = [1] * 7, [3, 2, 0, 0, 2, 0, 0]


@pytest.mark.parametrize(
    ("matrix", "photons", "route"),
    [
        (AT_INPUT, SINGLE, "stopped merge/dense"),
        *(
            (AT_INPUT, photons, route)
            for photons in (SINGLE, BUNCHED)
            for route in ("stopped merge", "output masks", "bordered permanent")
        ),
        *(
            (lossy(7), photons, route)
            for photons in (SINGLE, BUNCHED)
            for route in ("sink merge", "bordered permanent")
        ),
    ],
)
def test_routes_for_identical_photons(matrix, photons, route):
    for total in (2, 3, 6):
        patterns = np.random.default_rng(total).multinomial(total, [1 / 7] * 7, 5)
        expected = [by_bordered_permanent(matrix, photons, pattern) for pattern in patterns]
        with forcing(route):
            assert ob.Experiment(matrix, photons).probabilities(patterns) == near(expected, 1e-8)


@pytest.mark.parametrize("detectors", ["counting", "threshold"])
@pytest.mark.parametrize("photons", [[1, 1, 1, 0], [2, 0, 1, 0]])
@pytest.mark.parametrize(
    "noise",
    [
        {"g2": 0.1},
        {"transmission": [1, 0.4, 0.7, 1], "efficiency": 0.5, "indistinguishability": 0.99},
        {"gram": gram_of(1, 3), "g2": 0.01},
        {"gram": gram_of(2, 3), "g2": 0.1},
        {"gram": [[1, 0, 0.6j], [0, 1, 0], [-0.6j, 0, 1]]},
        {"indistinguishability": 0.5},
        {"indistinguishability": 0, "g2": 0.5},
    ],
)
@pytest.mark.parametrize("route", ["contour", "polynomial merge", "dilation"])
def test_routes_for_any_model(route, noise, photons, detectors):
    experiment = ob.Experiment(lossy(4), photons, detectors=detectors, **noise)
    exact = oracle.distribution(lossy(4), photons, detectors=detectors, **noise)
    for pattern in sorted(exact)[:: max(1, len(exact) // 16)]:
        with forcing(route):
            assert experiment.probability(pattern) == near(exact[pattern], 1e-9)


@pytest.mark.parametrize("route", ["sink merge", "contour", "polynomial merge", "dilation"])
@pytest.mark.parametrize("photons", [[1, 1, 1, 0], [2, 0, 1, 0]])
@pytest.mark.parametrize(
    "noise", [{}, {"transmission": [1, 0.4, 0.7, 1], "efficiency": 0.5}, {"gram": gram_of(1, 3)}]
)
def test_routes_for_clicks_of_identical_photons(route, noise, photons):
    experiment = ob.Experiment(lossy(4), photons, detectors="threshold", **noise)
    exact = oracle.distribution(lossy(4), photons, detectors="threshold", **noise)
    for pattern in (t for t in exact if 0 < sum(t) < 3):
        with forcing(route):
            assert experiment.probability(pattern) == near(exact[pattern], 1e-9)


def test_the_route_for_distinguishable_photons():
    noise = {"indistinguishability": 0, "g2": 0.5, "efficiency": [1, 0.4, 0.7, 1]}
    experiment = ob.Experiment(lossy(4), [2, 0, 1, 0], **noise)
    for pattern, value in sorted(oracle.distribution(lossy(4), [2, 0, 1, 0], **noise).items())[::9]:
        with forcing("intensities"):
            assert experiment.probability(pattern) == near(value)


@pytest.mark.parametrize("photons", [[1, 1, 1, 1, 1, 1, 0], [2, 1, 0, 3, 1, 0, 1], [1] * 7])
def test_the_double_glynn_sum(photons, monkeypatch):
    monkeypatch.setattr(double_glynn, "CHUNK_OPERATIONS", 1)
    n = sum(photons)
    experiment = ob.Experiment(lossy(7), photons, gram=gram_of(4, n))
    for pattern in np.random.default_rng(0).multinomial(n, [1 / 7] * 7, 3):
        with forcing("double glynn"):
            value = experiment.probability(pattern)
        with forcing("polynomial merge"):
            assert value == near(experiment.probability(pattern))


def test_probabilities_add_where_amplitudes_must_not():
    """One of two photons is lost. Added amplitudes would give 0 at one port, and ½ at the other."""
    experiment = ob.Experiment(SPLITTER, [1, 1], transmission=0.5)
    assert experiment.probabilities([[1, 0], [0, 1]]) == near([0.25, 0.25])


def test_sixty_photons_in_and_a_few_out():
    """On the first rows of a Fourier matrix, every set of survivors gives the same amplitude."""
    n = 60
    matrix = np.exp(2j * np.pi * np.outer(range(n), range(n)) / n) / n**0.5
    experiment = ob.Experiment(matrix, [1] * n, transmission=0.1)
    for k in (4, 9):
        expected = math.comb(n, k) * 0.1**k * 0.9 ** (n - k) * math.factorial(k) / n**k
        assert experiment.probability([0, k] + [0] * (n - 2)) == near(expected)


def test_logarithms_at_five_hundred_photons():
    photons = np.arange(1000) % 2
    matrix = brickwork(1000, 6)
    ideal = ob.Experiment(matrix, photons)
    (pattern,) = ideal.sample(1, seed=0)
    mantissa, power = ob.OBMPS(matrix, photons).amplitude(pattern, strip_exponent=True)
    expected = 2 * (math.log(abs(mantissa)) + power * math.log(10))
    assert ideal.log_probabilities([pattern, photons[::-1] * 2]).tolist() == [
        near(expected),
        -np.inf,
    ]
    dim = ob.Experiment(matrix, photons, transmission=0.1)
    assert dim.probability(pattern) == 0  # No float holds it.
    assert dim.log_probabilities([pattern, 0 * pattern]) == near(
        [expected + 500 * math.log(0.1), 500 * math.log(0.9)]
    )


def test_a_long_lossy_chain_is_a_product_of_its_parts():
    parts = [lossy(4, seed) for seed in range(100)]
    experiment = ob.Experiment(block_diag(*parts), [1, 1, 0, 1] * 100)
    logs = [math.log(by_bordered_permanent(part, [1, 1, 0, 1], [0, 2, 0, 0])) for part in parts]
    assert experiment.log_probabilities([[0, 2, 0, 0] * 100]) == near([sum(logs)])


@pytest.mark.parametrize("losses", [{"transmission": 0.75}, {"efficiency": [0.75, 0.5]}])
def test_heavy_bunching_with_loss(losses):
    """|30, 30⟩ on a splitter, thinned in exact arithmetic."""
    n = 30
    keep = [Fraction(x) for x in np.broadcast_to(next(iter(losses.values())), 2)]
    ideal = {
        2 * i: Fraction(math.comb(2 * i, i) * math.comb(2 * (n - i), n - i), 4**n)
        for i in range(n + 1)
    }

    def thinned(a, b):
        def binomial(t, m, p):
            return math.comb(m, t) * p**t * (1 - p) ** (m - t) if t <= m else 0

        return float(
            sum(
                w * binomial(a, m, keep[0]) * binomial(b, 2 * n - m, keep[1])
                for m, w in ideal.items()
            )
        )

    experiment = ob.Experiment(SPLITTER, [n, n], **losses)
    distribution = experiment.distribution()
    for pattern in [(20, 21), (3, 2), (50, 1), (29, 30), (0, 0), (0, 60)]:
        assert experiment.probability(pattern) == near(thinned(*pattern), 1e-9)
        assert distribution[pattern] == near(thinned(*pattern), 1e-9)


@pytest.mark.parametrize("transmission", [0.9, 0.5, 0.1, 0.01])
@pytest.mark.parametrize("x", [None, 0.8])
def test_clicks_keep_their_relative_accuracy(transmission, x):
    """Against counting probabilities, summed over the patterns that give these clicks."""
    matrix, photons = haar(16, 3), [1] * 8 + [0] * 8
    noise = {"transmission": transmission, "indistinguishability": x}
    clicks = np.array([1, 0] * 6 + [0] * 4)
    counts = np.zeros((28, 16), int)
    counts[:, clicks > 0] = 1 + np.vstack([ob.fock_basis(6, extra) for extra in range(3)])
    expected = ob.Experiment(matrix, photons, **noise).probabilities(counts).sum()
    if x is None:
        assert expected == near(
            sum(by_bordered_permanent(matrix * transmission**0.5, photons, t) for t in counts), 1e-6
        )
    threshold = ob.Experiment(matrix, photons, detectors="threshold", **noise)
    assert threshold.probability(clicks) == near(expected, 1e-9)
    assert threshold.distribution(min_photons=6)[clicks] == near(expected, 1e-9)


def test_a_marginal_of_twin_beams_vanishes_at_odd_counts_without_a_warning():
    marginal = ob.Experiment(SPLITTER, [40, 40]).marginal([0])
    assert marginal[(40,)] == near(0.015717809314206122)
    assert marginal.probabilities[1::2].max() < 1e-15


def test_clicks_against_thewalrus():
    matrix, photons = lossy(6), [2, 1, 0, 1, 1, 0]
    experiment = ob.Experiment(matrix, photons, detectors="threshold")
    for clicks in ([1, 0, 1, 0, 0, 1], [0] * 6, [1, 1, 1, 1, 1, 0]):
        assert experiment.probability(clicks) == near(
            fock_threshold_prob(photons, clicks, matrix), 1e-9
        )


@pytest.mark.parametrize("detectors", ["counting", "threshold"])
@pytest.mark.parametrize(
    "gram", [None, gram_of(1, 3), np.eye(3) + np.diag([1, 0], 1) + np.diag([1, 0], -1)]
)
def test_outcomes_that_nearly_vanish(gram, detectors):
    """A splitter just off balance: coincidences are 1e-14 of the distinguishable photons' rate."""
    c, s = math.cos(math.pi / 4 + 5e-8), math.sin(math.pi / 4 + 5e-8)
    matrix = np.array([[c, -s, 0], [s, c, 0], [0, 0, 1]])
    experiment = ob.Experiment(
        matrix, [1, 1, 1], transmission=[0.5, 0.8, 0.5], gram=gram, detectors=detectors
    )
    expected = 0.2 * float(Fraction(c) ** 2 - Fraction(s) ** 2) ** 2
    assert experiment.probability([1, 1, 0]) == near(expected, 1e-7)
    assert experiment.distribution()[1, 1, 0] == near(expected, 1e-7)


def test_a_route_that_cancels_warns_when_no_other_fits():
    experiment = ob.Experiment(
        haar(24, 1),
        [1] * 12 + [0] * 12,
        transmission=0.02,
        indistinguishability=0.8,
        detectors="threshold",
    )
    with ob.options(max_memory=2e6), pytest.warns(ob.AccuracyWarning, match="max_memory"):
        experiment.probability([1, 0, 0] * 8)


def test_groups_that_are_orthogonal_convolve():
    matrix, first, second = haar(5, 2), [1, 1, 0, 0, 0], [0, 0, 2, 1, 0]
    gram = np.zeros((5, 5))
    gram[:2, :2] = gram[2:, 2:] = 1
    experiment = ob.Experiment(matrix, np.add(first, second), gram=gram)
    assert len(statistics_of(experiment).model.groups) == 2
    expected = sum(
        abs(a * b) ** 2
        for s, a in expand(matrix, first).items()
        for t, b in expand(matrix, second).items()
        if np.array_equal(np.add(s, t), [1, 2, 0, 1, 1])
    )
    assert experiment.probability([1, 2, 0, 1, 1]) == near(expected)


def test_distinguishable_photons_gain_from_light_cones():
    parts = [haar(3, seed) for seed in range(50)]
    experiment = ob.Experiment(block_diag(*parts), [1, 2, 0] * 50, indistinguishability=0)
    each = [oracle.distribution(part, [1, 2, 0], indistinguishability=0)[0, 2, 1] for part in parts]
    assert experiment.probability([0, 2, 1] * 50) == near(math.prod(each))


def test_a_full_rank_gram_matrix_against_inclusion_and_exclusion():
    n, gram = 7, gram_of(7, 7)
    rows = haar(14, 4)[:n, :n]
    expected = 0
    for mask in range(1, 2**n):
        part = rows[[k for k in range(n) if mask >> k & 1]]
        expected += (-1) ** (n - len(part)) * thewalrus.perm(part.conj().T @ part * gram).real
    photons = [1] * n + [0] * n
    assert ob.Experiment(haar(14, 4), photons, gram=gram).probability(photons) == near(
        expected, 1e-8
    )


@pytest.mark.parametrize("detectors", ["counting", "threshold"])
@pytest.mark.parametrize("bins", [[[4]], [[4], [1]]])
def test_marginals_from_moments(bins, detectors):
    experiment = ob.Experiment(lossy(6), [2, 1, 1, 0, 3, 1], detectors=detectors)
    with forcing("polynomial merge"):
        exact = experiment.binned(bins).probabilities
    for route in ("binomial moments", "each pattern"):
        with forcing(route):
            assert experiment.binned(bins).probabilities == near(exact)


def test_a_marginal_of_a_hundred_dense_photons():
    """One mode of a Fourier matrix, from its alternating sum in exact arithmetic."""
    n = 100
    matrix = np.exp(2j * np.pi * np.outer(range(2 * n), range(2 * n)) / (2 * n)) / (2 * n) ** 0.5
    moments = [Fraction(math.perm(n, u), (2 * n) ** u) for u in range(n + 1)]
    exact = [
        sum((-1) ** (u - t) * math.comb(u, t) * moments[u] for u in range(t, n + 1))
        for t in range(n + 1)
    ]
    marginal = ob.Experiment(matrix, [1] * n + [0] * n).marginal([3])
    assert [marginal[(t,)] for t in range(n + 1)] == near(list(map(float, exact)))
    clicks = ob.Experiment(matrix, [1] * n + [0] * n, detectors="threshold")
    assert clicks.moment([3]) == near(1 - float(exact[0]))


def test_a_marginal_that_does_not_fit_is_taken_pattern_by_pattern():
    experiment = ob.Experiment(haar(16, 1), [1] * 16, indistinguishability=0.9)
    expected = experiment.binned([[0, 5]]).probabilities
    with ob.options(max_memory=3e6):
        assert experiment.binned([[0, 5]]).probabilities == near(expected, 1e-9)


def test_marginals_use_the_light_cone():
    matrix, photons = brickwork(600, 2), np.arange(600) % 2
    noise = {"indistinguishability": 0.8, "transmission": 0.9}
    marginal = ob.Experiment(matrix, photons, **noise).marginal([301, 300])
    exact = oracle.distribution(matrix[[301, 300], 298:304], photons[298:304], **noise)
    assert [marginal[pattern] for pattern in exact] == near(list(exact.values()))


def test_correlators_of_a_hundred_photons():
    n, matrix = 100, haar(200, 1)
    a, gram = matrix[:, :n] * 0.8**0.5, gram_of(3, n)
    experiment = ob.Experiment(matrix, [1] * n + [0] * n, transmission=0.8, gram=gram)
    k, m, distinct = 17, 150, 1 - np.eye(n)
    direct = np.outer(abs(a[k]) ** 2, abs(a[m]) ** 2)
    exchange = abs(gram) ** 2 * np.outer(a[k] * a[m].conj(), a[m] * a[k].conj())
    assert experiment.moment([k, m]) == near((distinct * (direct + exchange)).sum().real)
    # Summing over one factor counts the photons: the other n - 2 each arrive with chance 0.8.
    ideal = ob.Experiment(matrix, [1] * n + [0] * n, transmission=0.8)
    triples = sum(ideal.moment([k, m, j]) for j in range(200))
    assert triples == near((2 + 0.8 * (n - 2)) * ideal.moment([k, m]))
    nearly = ob.Experiment(
        matrix, [1] * n + [0] * n, transmission=0.8, indistinguishability=1 - 1e-12
    )
    assert nearly.moment([k, m, 3]) == near(ideal.moment([k, m, 3]))
