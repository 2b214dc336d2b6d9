"""Every query of Gaussian light, with several other features at once, against `Truth`."""

import functools
import pickle

import numpy as np
import pytest
import scipy.sparse

from obmps_plugin._base.jobs import watching
from tests.gaussian.labs import (
    ENTANGLED,
    KET,
    NOISY,
    as_dict,
    assert_lists,
    both,
    close,
    gram,
    lab_of,
    state,
    totals,
    under,
)
from tests.support import brickwork, fit, forcing, haar

DENSE, UNITARY, SHALLOW = haar(4, 1)[:3], haar(3, 2), brickwork(4, 1, 3)[:3]
SQUEEZED, COHERENT, THERMAL = ("squeezed", 0.2, 0.7), ("coherent", 0.4 - 0.3j), ("thermal", 0.15)
PAIRS, SPECTRAL = ("pairs", 0.22, 2.1, [1]), ("pairs", 0.25, 0.4, [0.5, 0.3, 0.2])
LOSSY = {"transmission": [0.9, 0.5, 0.7, 1], "efficiency": [0.8, 1, 0.6]}
DARK = {"dark_counts": [0.02, 0, 0.07]}
CLICKS = {"detectors": "threshold"}
IMPURE = {"g2": [0, 0.1, 0, 0], "brightness": [1, 0.8, 1, 1]}

CASES = {
    "pure": (UNITARY, {0: SQUEEZED, 2: COHERENT, 1: 2}, {}),
    "pure kets": (UNITARY, {(2, 0): ENTANGLED, 1: state(1, 1, 0)}, {"gram": gram(2, 1)}),
    "lossy": (DENSE, {(3, 1): state(2), 0: THERMAL, 2: 1}, LOSSY),
    "gram": (DENSE, {3: COHERENT, (2, 0): PAIRS, 1: 2}, LOSSY | DARK | {"gram": gram(4)}),
    "gram of kets": (DENSE, {2: KET, (3, 0): state(2, 1), 1: [0.3, 0.7]}, {"gram": gram(4, 3)}),
    "g2": (DENSE, {(0, 2): SPECTRAL, 1: 2, 3: COHERENT}, IMPURE | {"indistinguishability": 0.8}),
    "clicks": (DENSE, {(1, 3): SPECTRAL, 0: state(1), 2: SQUEEZED}, CLICKS | LOSSY | DARK),
    "clicks of photons": (
        DENSE,
        {1: 2, (0, 3): PAIRS, 2: COHERENT},
        CLICKS | DARK | {"indistinguishability": [0.9, 0.5, 1, 0.7], "brightness": [1, 0.7, 1, 1]},
    ),
    "clicks of mixtures": (
        DENSE,
        {1: 2, 0: [0.3, 0.6, 0.1], (2, 3): PAIRS},
        CLICKS | IMPURE | {"gram": gram(4)},
    ),
    "clicks of kets": (DENSE, {(0, 3): ENTANGLED, 2: SQUEEZED, 1: 1}, CLICKS | IMPURE),
    "multiplexed": (
        DENSE,
        {(0, 1): state(2, 2), 3: 1},
        DARK | {"detectors": ("multiplexed", 3), "gram": gram(3)},
    ),
    "saturating": (DENSE, {0: SQUEEZED, 1: KET}, LOSSY | {"detectors": ("saturating", 2)}),
    "unequal": (
        DENSE,
        {(2, 1): SPECTRAL, 0: COHERENT, 3: 1},
        DARK | {"detectors": [NOISY, "counting", "threshold"], "gram": gram(4, 2, 1)},
    ),
    "half a pair in the cone": (
        SHALLOW,
        {0: SQUEEZED, (3, 1): SPECTRAL},
        {"detectors": ["counting", "counting", "threshold"], "dark_counts": 0.03},
    ),
    "a cone of photons": (SHALLOW, {2: state(1), 0: KET, 1: 1}, IMPURE | {"gram": gram(3)}),
    "an empty cone": (
        SHALLOW,
        {(1, 0): PAIRS},
        DARK | {"detectors": ("multiplexed", 2), "indistinguishability": 0.6},
    ),
}
each_case = pytest.mark.parametrize("name", CASES)
HERALDS = {2: 1}, {2: 0}


@functools.cache
def case(name):
    """The experiment has been through a pickle."""
    matrix, sources, given = CASES[name]
    lab, truth = both(matrix, sources, **given)
    return pickle.loads(pickle.dumps(lab)), truth


def few_patterns(table):
    return np.array(list(np.ndindex(*np.minimum(table.shape, 3))))


@each_case
def test_patterns(name):
    lab, truth = case(name)
    patterns = few_patterns(truth.table)
    right = close(truth.table[tuple(patterns.T)], 1e-15)
    assert lab.probabilities(patterns) == right
    assert np.exp(lab.log_probabilities(patterns)) == right
    assert [lab.probability(pattern) for pattern in patterns] == right
    assert lab.probability(patterns[-1]) == close(
        truth.exactly(dict(enumerate(patterns[-1].tolist())))
    )


@each_case
@pytest.mark.parametrize(
    "conditions",
    [
        {},
        {"herald": {1: 1}},
        {"herald": {0: 0}, "min_photons": 1, "max_photons": 3},
        {"postselect": {(2, 0): 1}},
        {"min_photons": 2, "max_photons": 2},
    ],
    ids=str,
)
def test_distributions(name, conditions):
    lab, truth = case(name)
    assert_lists(lab.distribution(**conditions), under(truth.table, **conditions))


@each_case
def test_marginals_and_bins(name):
    lab, truth = case(name)
    for modes in [0], [2], [2, 0]:
        assert_lists(lab.marginal(modes), totals(truth.table, [[mode] for mode in modes]))
    for bins in [[2, 0], [1]], [[0, 1, 2]]:
        assert_lists(lab.binned(bins), totals(truth.table, bins))
    for herald in HERALDS:
        assert_lists(lab.marginal([1], herald=herald), totals(truth.table, [[1]], herald))
        assert_lists(lab.binned([[0, 1]], herald=herald), totals(truth.table, [[0, 1]], herald))
    assert_lists(lab.marginal([2], herald={0: 1}), totals(truth.table, [[2]], {0: 1}))


@each_case
def test_moments(name):
    lab, truth = case(name)
    table, n = truth.table, np.indices(truth.table.shape)
    assert lab.moments(1) == close(np.tensordot(n, table, 3), 1e-12)
    assert lab.moments(2) == close(np.tensordot(n[:, None] * n, table, 3), 1e-12)
    for modes in [1], [2, 0], [1, 1], [0, 2, 1], [2, 0, 2]:
        assert lab.moment(modes) == close((table * n[modes].prod(axis=0)).sum(), 1e-11)
    for modes in [], [1, 0, 1]:
        right = (table * n[modes].prod(axis=0))[:, :, 1].sum()
        assert lab.moment(modes, herald={2: 1}) == close(right, 1e-12)


@each_case
@pytest.mark.parametrize(
    "conditions", [{}, {"herald": {1: 1}}, {"postselect": {(0, 1): 1}, "max_photons": 2}], ids=str
)
def test_samples(name, conditions):
    lab, truth = case(name)
    right = as_dict(under(truth.table, **conditions))
    assert fit(lab.sample(10_000, seed=1, **conditions), right) > 1e-4


@pytest.mark.parametrize(
    ("name", "route"),
    [
        ("pure", "hafnian"),
        ("pure", "wick merge/signed"),
        ("lossy", "hafnian"),
        ("lossy", "wick merge/signed"),
        ("clicks", "click tree"),
        ("clicks", "wick merge/signed"),
        ("clicks", "wick merge/counts"),
        ("clicks of photons", "click tree"),
        ("clicks of mixtures", "click tree"),
        ("clicks of photons", "wick merge/counts"),
        ("clicks of kets", "wick merge/counts"),
        ("multiplexed", "click tree"),
        ("multiplexed", "wick merge/counts"),
        ("saturating", "wick merge/counts"),
        ("unequal", "wick merge/counts"),
    ],
)
def test_each_route_of_a_pattern(name, route):
    lab, truth = case(name)
    patterns = few_patterns(truth.table)[1::3]
    with forcing(route):
        found = [lab.probability(pattern) for pattern in patterns]
    assert found == close(truth.table[tuple(patterns.T)], 1e-15)


@pytest.mark.parametrize(
    ("name", "route"),
    [
        ("pure", "hafnian"),
        ("pure", "wick merge/pure"),
        ("pure", "wick merge/signed"),
        ("pure kets", "wick merge/pure"),
        ("lossy", "hafnian"),
        ("gram", "each pattern"),
        ("clicks", "click tree"),
        ("clicks", "each pattern"),
        ("clicks of photons", "click tree"),
        ("clicks of mixtures", "click tree"),
        ("clicks of kets", "wick merge/counts"),
        ("multiplexed", "each pattern"),
        ("saturating", "wick merge/signed"),
    ],
)
def test_each_route_of_a_table(name, route):
    lab, truth = case(name)
    for conditions in {"max_photons": 4}, {"herald": {1: 1}, "max_photons": 3}:
        with forcing(route):
            assert_lists(lab.distribution(**conditions), under(truth.table, **conditions))


def test_a_merge_for_each_reading_of_the_detectors_that_do_not_count():
    lab, truth = case("unequal")
    with forcing("wick merge"):
        assert_lists(lab.distribution(), truth.table)
        assert_lists(lab.marginal([1, 0], herald={2: 1}), totals(truth.table, [[1], [0]], {2: 1}))


def test_a_total_from_the_normal_modes():
    lab, truth = both(DENSE, {(0, 2): SPECTRAL, (3, 1): state(2)}, gram=gram(4), **LOSSY, **DARK)
    with forcing("normal modes"):
        assert_lists(lab.binned([[0, 2]]), totals(truth.table, [[0, 2]]))


@pytest.mark.parametrize("name", ["half a pair in the cone", "a cone of photons", "g2"])
def test_a_sparse_matrix(name):
    (matrix, sources, given), table = CASES[name], case(name)[1].table
    lab = lab_of(scipy.sparse.csr_array(matrix), sources, **given)
    assert_lists(lab.distribution(max_photons=4), under(table, max_photons=4))
    assert_lists(lab.marginal([0], herald={2: 0}), totals(table, [[0]], {2: 0}))
    assert lab.moments(1) == close(np.tensordot(np.indices(table.shape), table, 3), 1e-12)
    assert fit(lab.sample(10_000, seed=1), as_dict(table)) > 1e-4


def test_a_cone_without_gaussian_light_takes_the_routes_of_photons():
    with watching() as ran:
        case("a cone of photons")[0].marginal([0, 1])
    assert ran
    assert not any(name.startswith(("wick", "hafnian")) for name in ran)
