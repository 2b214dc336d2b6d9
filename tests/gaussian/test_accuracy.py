"""Very faint and very bright light, against mpmath and closed forms. No value has a floor."""

import math
import warnings

import mpmath
import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import binom, poisson

import obmps_plugin as ob
from tests.gaussian.labs import KET, both, close, gram, lab_of
from tests.support import SPLITTER, forcing, haar

from_sources = ob.Experiment.from_sources


def exactly(truth, pattern):
    return truth.exactly(dict(enumerate(map(int, pattern))))


@pytest.mark.parametrize("size", [1e-2, 1e-5, 1e-9])
@pytest.mark.parametrize("photons", [0, 1])
def test_clicks_of_faint_light(size, photons):
    sources = {(0, 3): ("pairs", size, 0.3, [0.8, 0.2]), 1: ("coherent", 2j * size), 2: photons}
    given = {"gram": gram(4), "efficiency": [0.9, 0.5, 0.01, 1], "dark_counts": size**2}
    lab, truth = both(haar(4), sources, detectors="threshold", **given)
    patterns = [[1, 1, 1, 1], [1, 0, 1, 1], [0, 0, 1, 0]]
    right = [exactly(truth, pattern) for pattern in patterns]
    assert [lab.probability(pattern) for pattern in patterns] == close(right)
    assert lab.probabilities(list(np.ndindex(2, 2, 2, 2)))[[15, 11, 2]] == close(right)
    assert lab.moments(2)[0, 2] == close(truth.exactly({0: 1, 2: 1}))
    with forcing("wick merge/counts"):
        assert lab.probability(patterns[1]) == close(right[1])


@pytest.mark.parametrize("size", [1e-6, 3.0])
def test_all_the_correlators_of_clicks(size):
    sources = {(0, 1): ("pairs", size, 0.3, [0.8, 0.2]), 2: ("coherent", size * (1 - 1j))}
    lab, truth = both(haar(3), sources, detectors="threshold", transmission=[0.9, 0.5, 0.7])
    assert lab.plan("moments", 2).method == "closed form"
    right = [[truth.exactly({k: 1, j: 1}) for k in range(3)] for j in range(3)]
    assert lab.moments(2) == close(np.array(right))


@pytest.mark.parametrize("r", [1.5, 0.3])
def test_twenty_clicks(r):
    """Three kinds of detector see equal light but for a phase, so 448 terms stand for 2²⁰."""
    sources = {0: ("squeezed", r, 0.4), (1, 2): ("pairs", r, 2.0, [1]), 3: ("coherent", r * 1j)}
    sizes, rows = np.array([7, 7, 6]), haar(4)[:3]
    matrix = np.exp(1j * np.arange(20))[:, None] * (rows / sizes[:, None] ** 0.5).repeat(sizes, 0)
    lab = lab_of(matrix, sources, detectors="threshold", efficiency=0.6)
    kinds = [("multiplexed", size) for size in sizes.tolist()]
    _, truth = both(rows, sources, detectors=kinds, efficiency=0.6)
    assert lab.probability([1] * 20) == close(exactly(truth, sizes))


def test_clicks_beyond_a_float():
    faint = from_sources(haar(6), {0: ob.squeezed(1e-100)}, detectors="threshold")
    # Three pairs, and one photon in each detector.
    right = 6 * math.log(1e-100) + math.log(15**2 * np.prod(abs(haar(6)[:, 0]) ** 2))
    assert faint.log_probabilities([[1] * 6]) == close([right])
    for alpha in 20, 60:
        bright = from_sources(SPLITTER, {0: ob.coherent(alpha)}, detectors="threshold")
        logs = bright.log_probabilities([[1, 0], [0, 0], [1, 1]])
        assert logs == close([-(alpha**2) / 2, -(alpha**2), 0], 1e-12)


@pytest.mark.parametrize("detectors", ["counting", "threshold"])
def test_a_small_loss_keeps_its_digits(detectors):
    passing, patterns = 1 - 1e-13, list(np.ndindex(2, 2))
    sources = {(0, 1): ob.photon_pairs(1e-6)}
    lab = from_sources(np.eye(2), sources, transmission=passing, detectors=detectors)
    assert lab.probabilities(patterns)[1] == close(1e-12 * (1 - passing))
    for passing in 1 - 1e-13, 1:
        sources = {0: ob.squeezed(0.3), 1: 1}
        lab = from_sources(SPLITTER, sources, transmission=passing, detectors=detectors)
        assert lab.probabilities(patterns)[0] == close((1 - passing) / math.cosh(0.3))


def test_a_detector_without_light_never_clicks():
    lab = from_sources(np.eye(3), {0: ob.thermal(1e4), 1: [0.6, 0.8]}, detectors="threshold")
    assert lab.probability([1, 1, 1]) == 0


@pytest.mark.parametrize("kind", ["threshold", ("multiplexed", 2)])
def test_many_photons_of_a_faint_source_beside_a_bright_one(kind):
    sources = {(0, 1): ("pairs", 1e-3, 0, [1]), 2: ("coherent", 3), 3: KET}
    given = {"efficiency": [1, 1e-9, 1], "detectors": ["counting", kind, "counting"]}
    lab, truth = both(block_diag(np.eye(2), haar(2)[:1]), sources, **given)
    patterns = [[7, 1, 0], [7, 1, 1], [0, 0, 1]]
    right = [exactly(truth, pattern) for pattern in patterns]
    assert lab.probabilities(patterns) == close(right)
    with forcing("wick merge/counts"):
        assert [lab.probability(pattern) for pattern in patterns[:2]] == close(right[:2])


def test_a_table_of_detectors_with_very_unequal_light():
    means = np.array([0.3, 1e-9, 1e-20, 0.01])
    sources = {k: ob.coherent(mean**0.5) for k, mean in enumerate(means)}
    lab = from_sources(np.eye(4), sources, detectors=ob.Detector.multiplexed(3))
    patterns = np.array(list(np.ndindex(4, 4, 4, 4)))
    with forcing("wick merge/signed"):
        found = lab.probabilities(patterns)
    assert found == close(binom.pmf(patterns, 3, -np.expm1(-means / 3)).prod(axis=1))


def test_the_last_totals_of_a_bin_are_complete():
    sources = {0: ("squeezed", 0.16, 3.7)}
    lab, truth = both(haar(3), sources, detectors=["counting", "counting", "threshold"])
    found = lab.binned([[0, 1, 2]])
    n = int(found.patterns.max()) - 1
    right = truth.exactly({(0, 1): n, 2: 0}) + truth.exactly({(0, 1): n - 1, 2: 1})
    assert found[n] == close(right)


def test_rare_conditions_are_listed():
    sources = {0: ob.squeezed(1.0), 1: ob.thermal(1e-6)}
    found = from_sources(np.eye(2), sources).distribution(postselect={(1,): 3})
    assert found.total == close(1e-18 / (1 + 1e-6) ** 4)
    sources[1] = ob.thermal(1e-14)
    found = from_sources(np.eye(2), sources, detectors="threshold").distribution(min_photons=2)
    assert found.total == close(1e-14 * (1 - 1 / math.cosh(1)))
    found = from_sources(np.eye(2), {(0, 1): ob.photon_pairs(1e-3)}).distribution(herald={0: 6})
    assert found[6] == close(math.tanh(1e-3) ** 12 / math.cosh(1e-3) ** 2)


def test_hundreds_of_photons_in_a_mode():
    split = binom.pmf(210, 400, 0.5)
    lab = from_sources(SPLITTER, {0: ob.thermal(300)}, transmission=0.9)
    assert lab.probability([210, 190]) == close((270 / 271) ** 400 / 271 * split)
    lab = from_sources(SPLITTER, {0: ob.squeezed(3, 0.4)})
    of_pairs = math.tanh(3) ** 400 * binom.pmf(200, 400, 0.5) / math.cosh(3)
    assert lab.probability([210, 190]) == close(of_pairs * split)
    assert lab.binned([[0, 1]])[400] == close(of_pairs)
    lab = from_sources(SPLITTER, {0: ob.coherent(50), 1: ob.coherent(5j)}, indistinguishability=0.5)
    patterns = [[0, 0], [1, 2], [300, 200]]
    assert lab.log_probabilities(patterns) == close(poisson.logpmf(patterns, 1262.5).sum(axis=1))
    assert lab.marginal([1])[1300] == close(poisson.pmf(1300, 1262.5))


def test_bright_light_in_many_wires():
    lab = from_sources(SPLITTER, {0: ob.coherent(14)}, detectors=ob.Detector.multiplexed(200))
    fires = -math.expm1(-98 / 200)
    assert lab.probability([80, 70]) == close(binom.pmf([80, 70], 200, fires).prod())
    assert lab.moment([0, 1]) == close((200 * fires) ** 2)


def homodyne(alpha, r, pattern):
    """Coherent and squeezed light on `SPLITTER`, as a sum over the pairs."""
    (a, b), n = pattern, sum(pattern)
    with mpmath.workdps(150):
        amplitude = mpmath.fsum(
            (-mpmath.tanh(r) / 2) ** k
            * mpmath.mpf(alpha) ** (n - 2 * k)
            * sum(
                (-1) ** j * math.comb(2 * k, j) * math.comb(n - 2 * k, b - j) for j in range(b + 1)
            )
            / (math.factorial(k) * math.factorial(n - 2 * k))
            for k in range(n // 2 + 1)
        )
        weight = mpmath.exp(-(alpha**2)) / mpmath.cosh(r) / 2**n
        return float(amplitude**2 * weight * math.factorial(a) * math.factorial(b))


def test_bright_displaced_light_keeps_its_digits_or_warns():
    """A merge of probabilities cancels here. One of amplitudes does so half as much."""
    sources = {0: ob.coherent(12), 1: ob.squeezed(1)}
    patterns = [(77, 77), (103, 100), (60, 48), (90, 99)]
    found = from_sources(SPLITTER, sources).distribution(max_photons=204)
    assert [found[t] for t in patterns] == close([homodyne(12, 1, t) for t in patterns])
    lossy = from_sources(SPLITTER, sources, transmission=0.999)
    with pytest.warns(ob.AccuracyWarning, match=r"\d\d+ of these \d+ probabilities"):
        lossy.distribution()
    with forcing("distribution"), pytest.warns(ob.AccuracyWarning):
        lossy.sample(10, seed=1)


def test_zeros_among_many_photons_give_no_warning():
    lab = from_sources(SPLITTER, {0: ob.squeezed(1.5, 0.4), 1: ob.squeezed(1.5, 0.4 + np.pi)})
    for route in "wick merge/pure", "wick merge/signed":
        with forcing(route), warnings.catch_warnings():
            warnings.simplefilter("error")
            found = lab.distribution(max_photons=80)
        assert found[40, 40] == close(math.tanh(1.5) ** 80 / math.cosh(1.5) ** 2)


def test_many_photons_of_every_kind():
    sources = {0: ("squeezed", 1.0, 0.3), 1: 5}
    lab, truth = both(haar(2), sources, transmission=0.9, indistinguishability=0.9)
    assert lab.probability([12, 9]) == close(exactly(truth, [12, 9]))
    assert lab.moment([0] * 5, herald={1: 8}) == close(truth.exactly({1: 8}, {0: 5}))
