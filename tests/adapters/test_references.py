"""Each reference, run for real, agrees with the plain expansions or says why it cannot."""

import collections
import itertools
import math
import sys

import numpy as np
import pytest
from scipy.sparse import csr_array

import obmps_plugin as ob
from obmps_plugin.adapters._references import by_perceval, by_strawberryfields, by_thewalrus
from obmps_plugin.adapters._references.base import Skip
from obmps_plugin.adapters._references.isometry import CountsCase
from obmps_plugin.adapters._references.states import StateCase
from tests import oracle
from tests.support import SPLITTER, brickwork, expand, gaussian, haar

Factor = collections.namedtuple("Factor", "modes counts amplitudes")
REFERENCES = {"thewalrus": by_thewalrus, "sf": by_strawberryfields, "pcvl": by_perceval}


@pytest.fixture(params=REFERENCES)
def plan(request):
    if request.param == "pcvl":
        pytest.importorskip("perceval")
    return REFERENCES[request.param].plan


def fock_case(matrix, photons):
    return StateCase(matrix, (), [Factor(tuple(range(len(photons))), [photons], [1.0])])


def random_gram(n, rank):
    states = gaussian(rank, n, 5)
    states /= np.linalg.norm(states, axis=0)
    return states.conj().T @ states


def assert_matches(plan, case, exact, rtol=1e-11):
    """Every photon number is right relative to its own largest value, and within the estimate."""
    patterns, expected = np.array(list(exact)), np.array(list(exact.values()))
    values, errors, scales = plan(case, patterns)()
    for total in set(patterns.sum(axis=1)):
        sector = patterns.sum(axis=1) == total
        size = max(abs(expected[sector]).max(), 1e-3 * scales[sector].max())
        assert abs(values - expected)[sector].max() <= rtol * size
        assert abs(values - expected)[sector].max() <= errors[sector].max() + 1e-14 * size
        assert errors[sector].max() <= 1e-7 * size


@pytest.mark.parametrize(
    ("matrix", "photons"),
    [
        pytest.param(haar(4), (1, 1, 0, 1), id="unitary"),
        pytest.param(haar(3), (2, 0, 2), id="bunched"),
        pytest.param(haar(3), (0, 0, 0), id="vacuum"),
        pytest.param(haar(3), (0, 1, 0), id="one photon"),
        pytest.param(np.array([[0.6j]]), (3,), id="one mode"),
        pytest.param(np.eye(3)[[1, 2, 0]], (2, 1, 0), id="permutation"),
        pytest.param(np.eye(3), (1, 1, 0), id="identity"),
        pytest.param(np.round(haar(3), 4), (1, 1, 1), id="rounded"),
        pytest.param(3 * gaussian(2, 4), (1, 1, 0, 2), id="wide with gain"),
        pytest.param(gaussian(7, 2), (2, 1), id="tall"),
        pytest.param(1e-30 * haar(3), (1, 1, 1), id="faint"),
        pytest.param(haar(4) * [1e8, 1, 1e-6, 1], (1, 1, 1, 1), id="badly scaled"),
        pytest.param(brickwork(6, 2), (1, 0, 1, 0, 1, 0), id="light cone"),
        pytest.param(haar(2), (6, 5), id="eleven photons"),
    ],
)
def test_fock_states(plan, matrix, photons):
    exact = dict.fromkeys(map(tuple, ob.fock_basis(len(matrix), sum(photons)).tolist()), 0)
    exact |= expand(matrix, photons) | {(sum(photons) + 1,) + (0,) * (len(matrix) - 1): 0}
    assert_matches(plan, fock_case(matrix, photons), exact)


def test_a_heralded_product_of_superpositions_in_a_sparse_matrix(plan):
    matrix = gaussian(4, 4, 3) / 3
    pair = Factor((3, 0), [[1, 0], [0, 2], [1, 1]], [0.5, 0.3j, -0.8])
    ket = Factor((1,), [[0], [1], [2]], [0.7j, 0, 0.4])
    exact = collections.defaultdict(complex)
    for ((d, a), u), ((b,), v) in itertools.product(
        zip(pair.counts, pair.amplitudes, strict=True), zip(ket.counts, ket.amplitudes, strict=True)
    ):
        for pattern, amplitude in expand(matrix, (a, b, 0, d)).items():
            if pattern[2:] == (1, 0):
                exact[pattern[:2]] += u * v * amplitude
    assert_matches(plan, StateCase(csr_array(matrix), (1, 0), [pair, ket]), exact)


LOSSES = {
    "lossless": (haar(3), {}),
    "outer": (haar(3), {"transmission": np.array([0.9, 0.5, 0.7]), "efficiency": [1, 0.6, 0.8]}),
    "inner": (haar(5)[:2, :3], {}),
    "heavy": (haar(3), {"transmission": 1e-7}),
}
SOURCES = {
    "identical": {},
    "visibility": {"indistinguishability": 0.8},
    "g2 and visibility": {"indistinguishability": 0.8, "g2": 0.1},
    "gram": {"gram": random_gram(3, 3)},
    "g2 and gram": {"gram": random_gram(3, 2), "g2": 0.05},
}


@pytest.mark.parametrize(
    ("photons", "detectors"), [((1, 1, 1), "counting"), ((2, 0, 1), "threshold")]
)
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("source", SOURCES)
def test_experiments(plan, photons, detectors, loss, source):
    matrix, options = LOSSES[loss]
    options = options | SOURCES[source] | {"detectors": detectors}
    exact = {(0,) * len(matrix): 0} | oracle.distribution(matrix, photons, **options)
    assert_matches(plan, CountsCase(matrix, photons, **options), exact, rtol=1e-9)


@pytest.mark.parametrize(
    ("matrix", "photons", "options"),
    [
        (np.round(haar(3, 1), 4), (1, 1, 1), {}),
        (1.0009 * haar(3), (1, 0, 1), {"transmission": 0.5}),
        (haar(3), (0, 0, 0), {"indistinguishability": 0.5, "g2": 0.1}),
        (haar(3), (2, 1, 0), {"indistinguishability": 0.0}),
        (haar(3), (1, 1, 1), {"transmission": [0, 1, 1], "efficiency": [1, 1, 0]}),
        (haar(2), (2, 1), {"gram": np.ones((3, 3))}),
        (haar(2), (2, 1), {"gram": np.eye(3)}),
        (haar(2), (3, 1), {"gram": random_gram(4, 4), "efficiency": 0.7}),
    ],
)
def test_experiments_at_the_edges(plan, matrix, photons, options):
    exact = oracle.distribution(matrix, photons, **options)
    assert_matches(plan, CountsCase(matrix, photons, **options), exact, rtol=1e-9)


@pytest.mark.parametrize("n", [4, 7, 10])
def test_the_error_estimate_covers_heavy_bunching(plan, n):
    exact = math.comb(n, n // 2) / 2**n * (-1) ** (n // 2) if n % 2 == 0 else 0
    (value,), (error,), _ = plan(fock_case(SPLITTER, (n, n)), np.array([[n, n]]))()
    assert abs(value - exact) <= error < 1e-9


@pytest.mark.parametrize(
    "case",
    [
        fock_case(haar(40), (1,) * 40),
        fock_case(SPLITTER, (500, 500)),
        CountsCase(haar(40), (1,) * 40, transmission=0.5),
        CountsCase(haar(30), (1,) * 30, indistinguishability=0.5, g2=0.1),
        CountsCase(haar(14), (1,) * 14, gram=random_gram(14, 14)),
    ],
)
def test_large_cases_are_skipped_while_planning(plan, case):
    photons = case.photons if isinstance(case, CountsCase) else case.factors[0].counts[0]
    with pytest.raises(Skip, match=r"would take|too many|not accurate"):
        plan(case, np.array([photons]))


def test_the_options_limit_a_reference(plan):
    with ob.options(max_operations=10), pytest.raises(Skip, match="max_operations"):
        plan(fock_case(haar(3), (1, 1, 1)), np.array([[1, 1, 1]]))


def test_a_missing_perceval_is_skipped(monkeypatch):
    monkeypatch.setitem(sys.modules, "perceval", None)
    with pytest.raises(Skip, match="not installed"):
        by_perceval.plan(fock_case(haar(2), (1, 1)), np.array([[1, 1]]))
