"""Bad input, sources that would mislead, and jobs that are too large."""

import math

import numpy as np
import pytest
import scipy.sparse

import obmps_plugin as ob
from tests.gaussian.labs import both, close, gram, state
from tests.support import SPLITTER, brickwork, haar

from_sources = ob.Experiment.from_sources


def test_fifty_squeezers_are_whole_or_refused():
    with pytest.raises(ValueError, match=r"lack.*Leave `cutoff_dim` out.*or normalise"):
        from_sources(haar(50), dict.fromkeys(range(50), ob.squeezed(1, 0, 10)), transmission=0.4)
    lab = from_sources(haar(50), dict.fromkeys(range(50), ob.squeezed(1)), transmission=0.4)
    assert lab.moment([0]) == close(0.4 * math.sinh(1) ** 2)


def test_the_weight_of_all_the_sources_counts():
    ket = [0.6, (0.64 - 6e-4) ** 0.5]
    lab = from_sources(np.eye(3), {0: ket, 2: ob.thermal(1)})
    assert lab.marginal([2])[1] == close(0.25 * (1 - 6e-4))
    with pytest.raises(ValueError, match=r"lack 0\.12%"):
        from_sources(np.eye(3), {0: ket, 1: ket, 2: ob.thermal(1)})


def test_the_arms_of_a_pair_differ_only_without_a_cutoff():
    with pytest.raises(ValueError, match="`indistinguishability` can change nothing"):
        from_sources(SPLITTER, {(0, 1): ob.photon_pairs(0.05, 0, 3)}, indistinguishability=0.5)
    lab = from_sources(SPLITTER, {(0, 1): ob.photon_pairs(0.05)}, indistinguishability=0.5)
    assert lab.probability([1, 1]) == close((math.tanh(0.05) / math.cosh(0.05)) ** 2 / 4)


def two(sources, **given):
    return lambda: from_sources(SPLITTER, sources, **given)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ob.Gaussian([[2, 0.5], [0.4, 2]]), "`cov` must be symmetric"),
        (lambda: ob.Gaussian(np.diag([0.5, 1.9])), "`cov` breaks the uncertainty relation"),
        (lambda: ob.Gaussian(np.diag([0.5, 2, 0.5, 2])), "`cov` breaks the uncertainty relation"),
        (lambda: ob.Gaussian(np.eye(3)), "`cov`"),
        (lambda: ob.Gaussian([[1, np.nan], [np.nan, 1]]), "`cov`"),
        (lambda: ob.Gaussian(np.eye(2), [0, np.nan]), "`means`"),
        (lambda: ob.Gaussian(np.eye(2), [0, 0, 0]), "`means`"),
        (lambda: ob.Gaussian(np.eye(2), hbar=0), "`hbar`"),
        (lambda: ob.squeezed(np.nan), "`r`"),
        (lambda: ob.squeezed(1, np.inf), "`phi`"),
        (lambda: ob.squeezed(100), "`r`"),
        (lambda: ob.coherent(complex(0, np.nan)), "`alpha`"),
        (lambda: ob.thermal(np.nan), "`mean`"),
        (lambda: ob.thermal(-1), "`mean`"),
        (lambda: ob.photon_pairs(0.1, schmidt=[0.5, 0.4]), "`schmidt` must add up to 1"),
        (lambda: ob.photon_pairs(0.1, schmidt=[1.5, -0.5]), "`schmidt`"),
        (lambda: ob.photon_pairs(0.1, schmidt=[1, np.nan]), "`schmidt`"),
        (lambda: ob.photon_pairs(0.1, 0, 3, schmidt=[1]), "`schmidt` or `cutoff_dim`"),
        (lambda: ob.OBMPS.from_kets(SPLITTER, [ob.thermal(1), 0]), "`kets.*mixed state"),
        (lambda: ob.hafnian([[0, 1], [2, 0]]), "`matrix`.*symmetric"),
        (lambda: ob.hafnian([[0, np.nan], [np.nan, 0]]), "`matrix`"),
        (two({0: ob.photon_pairs(0.1)}), r"`sources\[0\]`.*2 modes"),
        (two({0: ob.squeezed(0.1)}, g2=0.1), "`g2` belongs to photon counts"),
        (two({0: ob.squeezed(0.1)}, brightness=0.5), "`brightness` belongs to photon counts"),
        (two({(0, 1): ob.photon_pairs(0.1)}, gram=gram(3)), "`gram`.*2 arms"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("noise", [0, 0.05])
def test_a_covariance_printed_to_six_digits_is_accepted(noise):
    _, cov, means = source = state(3, 1, noise)
    printed = ob.Gaussian([[float(f"{entry:.6g}") for entry in row] for row in cov], means)
    right = both(haar(3), {(0, 1, 2): source})[1].exactly({0: 2, 1: 1, 2: 0})
    found = from_sources(haar(3), {(0, 1, 2): printed}).probability([2, 1, 0])
    assert found == pytest.approx(right, rel=1e-3)


SQUEEZERS = dict.fromkeys(range(40), ob.squeezed(2.0))
BLINDING = {0: ob.coherent(1e30), 1: ob.squeezed(13), 2: ob.thermal(1e12)}
UNEQUAL = ["threshold", "counting", ob.Detector.saturating(3)] * 20
LARGE = {
    "counts": (SQUEEZERS, {}),
    "clicks": (SQUEEZERS, {"detectors": "threshold"}),
    "photons": (SQUEEZERS | dict.fromkeys(range(40, 60), 1), {"dark_counts": 0.01}),
    "kets": (SQUEEZERS | {50: [0.6, 0.8]}, {"detectors": ob.Detector.multiplexed(4)}),
    "blinding": (BLINDING, {}),
    "blinding and unequal": (BLINDING, {"detectors": UNEQUAL}),
}


@pytest.mark.parametrize("name", LARGE)
def test_too_many_photons_are_planned_and_refused(name):
    sources, given = LARGE[name]
    lab = from_sources(haar(60), sources, transmission=0.9, **given)
    for query, arguments, conditions in [
        ("probability", [[1] * 60], {}),
        ("probabilities", [[[1] * 60, [0] * 60]], {}),
        ("distribution", [], {}),
        ("distribution", [], {"herald": {0: 1}, "postselect": {(1, 2): 1}}),
        ("marginal", [range(59)], {}),
        ("binned", [[range(k, k + 6) for k in range(0, 60, 6)]], {}),
        ("moment", [range(60)], {}),
        ("sample", [1000], {}),
        ("sample", [1000], {"herald": {0: 1}}),
        ("density_matrix", [], {}),
        ("density_mpo", [3], {}),
    ]:
        with ob.options(max_operations=1e12):
            plan = lab.plan(query, *arguments, **conditions)
            assert plan.operations > 1e12 or plan.memory > 1e12, query
            with pytest.raises(ob.TooLargeError):
                getattr(lab, query)(*arguments, **conditions)


def test_a_reading_beyond_all_memory_is_refused():
    lab = from_sources(SPLITTER, {0: ob.thermal(1), 1: ob.squeezed(1)})
    for patterns in [[10**12, 1]], [[10**12, 1], [10**12, 0]]:
        with pytest.raises(ob.TooLargeError):
            lab.probabilities(patterns)


def test_low_moments_beside_many_photons_are_polynomial():
    matrix, sources = haar(60), {0: ob.squeezed(1)} | dict.fromkeys(range(1, 60), 1)
    lab, means = from_sources(matrix, sources), np.array([math.sinh(1) ** 2] + [1] * 59)
    assert lab.moment([7]) == close(abs(matrix[7]) ** 2 @ means)
    paths = matrix[7].conj() * matrix[9]
    own = abs(paths) ** 2 @ (np.append(3 * means[0] ** 2 + means[0], [0] * 59) - 2 * means**2)
    right = lab.moment([7]) * lab.moment([9]) + abs(paths @ means) ** 2 + own
    assert lab.moment([7, 9]) == close(right)


def test_light_cones_pay():
    matrix = brickwork(600, 2)
    sources = {k: ("squeezed", 0.3, k) for k in range(600)}
    lab = from_sources(
        scipy.sparse.csr_array(matrix),
        {k: ob.squeezed(0.3, k) for k in range(600)},
        indistinguishability=0.9,
    )
    assert lab.plan("marginal", [300, 301]).memory < 1e7
    cone = {k: sources[k] for k in range(297, 305)}
    right = both(matrix[300:302], cone, indistinguishability=0.9)[1].exactly({0: 2, 1: 1})
    assert lab.marginal([300, 301])[2, 1] == close(right)
