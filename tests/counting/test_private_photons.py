"""A few modes of many photons that have one `indistinguishability`."""

import math

import numpy as np
import pytest

import obmps_plugin as ob
from obmps_plugin._base.jobs import watching
from tests import oracle
from tests.routes.jobs import first, lossy
from tests.support import SPLITTER, forcing, haar

PHASES = np.exp(0.7j * np.arange(4) ** 2)
NOISES = {
    "bunched": ([2, 0, 3, 1, 0], {"indistinguishability": 0.6, "transmission": 0.8}),
    "each source": ([1, 2, 1, 0, 1], {"indistinguishability": [0.9, 0.3, 0.0, 1, 1]}),
    "g2": ([1, 1, 0, 1, 0], {"indistinguishability": 0.8, "g2": 0.1, "efficiency": 0.9}),
    "gram": ([1, 1, 1, 1, 0], {"gram": 0.3 * np.eye(4) + 0.7 * np.outer(PHASES.conj(), PHASES)}),
    "distinguishable": ([2, 1, 0, 1, 0], {"indistinguishability": 0.0}),
}


@pytest.mark.parametrize("modes", [[3], [4, 1], [0, 2, 1]])
@pytest.mark.parametrize("detectors", ["counting", "threshold"])
@pytest.mark.parametrize("name", NOISES)
def test_marginals_agree_with_the_expansion(name, detectors, modes):
    (photons, given), expected = NOISES[name], {}
    for pattern, chance in oracle.distribution(
        lossy(5), photons, detectors=detectors, **given
    ).items():
        key = tuple(pattern[mode] for mode in modes)
        expected[key] = expected.get(key, 0) + chance
    with forcing("binomial moments"):
        found = ob.Experiment(lossy(5), photons, detectors=detectors, **given).marginal(modes)
    assert {key: found[key] for key in expected} == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize("modes", [[3, 0, 1], [4, 4, 1, 4], [2] * 7, [0, 1, 0, 1, 2]])
@pytest.mark.parametrize("dark_counts", [0.0, 0.03])
@pytest.mark.parametrize("name", NOISES)
def test_moments_agree_with_the_expansion(name, dark_counts, modes):
    photons, given = NOISES[name]
    counts = np.arange(30)
    dark = np.exp(-dark_counts) * dark_counts**counts / np.cumprod(counts.clip(1), dtype=float)
    expected = sum(
        chance * math.prod(dark @ (pattern[k] + counts) ** modes.count(k) for k in set(modes))
        for pattern, chance in oracle.distribution(lossy(5), photons, **given).items()
    )
    lab = ob.Experiment(lossy(5), photons, dark_counts=dark_counts, **given)
    for route in "output masks", "pair merge", "doubled merge", "marginal":
        with forcing(route):
            assert lab.moment(modes) == pytest.approx(expected, rel=1e-9, abs=0)


def test_two_modes_of_forty_photons():
    """If all photons leave by one mode, they bunch by the permanent of their Gram matrix."""
    n, matrix, common = 40, haar(80), math.sqrt(0.99)
    found = ob.Experiment(matrix, first(n, 80), indistinguishability=0.99).marginal([5, 2])
    bunching = sum(math.perm(n, k) * common**k * (1 - common) ** (n - k) for k in range(n + 1))
    assert found[0, n] == pytest.approx(bunching * np.prod(abs(matrix[2, :n]) ** 2), 1e-9, 0)
    paths = np.outer(matrix[5, :n], matrix[2, :n]) * (1 - np.eye(n))
    pairs = (abs(paths) ** 2 + 0.99 * paths * paths.T.conj()).sum().real
    assert found.probabilities @ found.patterns.prod(axis=1, dtype=float) == pytest.approx(
        pairs, 1e-9
    )
    assert found.total == pytest.approx(1, rel=1e-12)


@pytest.mark.parametrize("route", ["output masks", "pair merge"])
def test_a_dip_keeps_its_digits_in_a_higher_moment(route):
    x = 1 - 1e-12
    with forcing(route):
        found = ob.Experiment(SPLITTER, [1, 1], indistinguishability=x).moment([0, 0, 1])
    assert found == pytest.approx((1 - x) / 2, rel=1e-9, abs=0)


def test_the_last_digits_of_a_tail_are_not_worth_minutes():
    """The Fourier matrix fills both modes, so the sum leaves about seven digits."""
    lab = ob.Experiment(np.fft.fft(np.eye(23)) / math.sqrt(23), [1] * 23, indistinguishability=0.4)
    with watching() as ran, pytest.warns(ob.AccuracyWarning, match="e-0[789]"):
        assert lab.marginal([0, 1]).total == pytest.approx(1, rel=1e-9)
    assert ran == ["binomial moments"]
