"""Small loops, with complex and unequal splitters and bunched inputs, against plain expansions."""

import collections
import math

import numpy as np
import pytest
import thewalrus

import obmps_plugin as ob
from obmps_plugin._circuit import loops as circuit_loops
from obmps_plugin._fock.cones import Cones
from obmps_plugin._loops import finding
from tests import oracle
from tests.loops.circuits import NAME, circuit, matrix_of, settings
from tests.support import expand, fit, forcing

PHOTONS = [2, 0, 1, 0, 0, 1, 0, 1, 0, 0]
FEW = [2, 0, 0, 1, 0, 0, 0, 0, 0, 0]
LENGTHS = [[1], [1, 1], [1, 3]]
FORMS = ["gates", "matrix", "reversed"]
UNEQUAL = {"transmission": np.linspace(0.95, 0.6, 10), "efficiency": np.linspace(0.7, 1, 10)}


@pytest.fixture(autouse=True)
def always_looking(monkeypatch):
    """So few modes would not be searched for loops."""

    def both_ways(block):
        for order in (np.arange(block.shape[0]), np.arange(block.shape[0])[::-1]):
            yield order, Cones(block.rows, block.columns, order, block.shape[1]), 1

    monkeypatch.setattr(finding, "glances", both_ways)
    monkeypatch.setattr(circuit_loops, "_LONGER_CHAIN", 1)


def case(form, lengths, lossy=False, photons=PHOTONS):
    """The matrix, the photons, and how to make a state and an experiment of them."""
    loops = settings(len(photons), lengths, len(lengths), lossy)
    matrix = matrix_of(len(photons), loops)
    if form == "gates":
        circ = circuit(photons, loops)
        return matrix, photons, lambda: circ.state, circ.experiment
    if form == "reversed":
        matrix, photons = matrix[::-1, ::-1], photons[::-1]
    return (
        matrix,
        photons,
        lambda: ob.OBMPS(matrix, photons),
        lambda **noise: ob.Experiment(matrix, photons, **noise),
    )


def some(values, number=25):
    keys = sorted(values, key=lambda key: abs(values[key]))
    return [keys[i] for i in np.unique(np.linspace(0, len(keys) - 1, number).astype(int))]


@pytest.mark.parametrize("lossy", [False, True])
@pytest.mark.parametrize("lengths", [*LENGTHS, [2, 1, 3], [9]], ids=str)
def test_the_matrix(lengths, lossy):
    loops = settings(10, lengths, lossy=lossy)
    assert circuit(PHOTONS, loops).matrix == pytest.approx(matrix_of(10, loops), abs=1e-15)


@pytest.mark.parametrize("lossy", [False, True])
@pytest.mark.parametrize("lengths", LENGTHS, ids=str)
@pytest.mark.parametrize("form", FORMS)
def test_amplitudes(form, lengths, lossy):
    matrix, photons, state, _ = case(form, lengths, lossy, [3, 1, 2, 1, 0, 2, 1, 1, 2, 1])
    for pattern in ([1, 2, 0, 2, 1, 1, 0, 3, 1, 3], [0, 1, 1, 3, 0, 2, 1, 1, 1, 4]):
        pattern = pattern[:: -1 if form == "reversed" else 1]
        norm = math.prod(map(math.factorial, [*photons, *pattern])) ** 0.5
        right = thewalrus.perm(matrix.repeat(pattern, 0).repeat(photons, 1), "bbfg") / norm
        with forcing(NAME):
            assert state().amplitude(pattern) == pytest.approx(right, rel=1e-8, abs=0)


def test_a_pattern_that_no_path_leads_to():
    state = case("gates", [1])[2]()
    with forcing(NAME):
        assert state.amplitude([5] + [0] * 9) == 0


@pytest.mark.parametrize("detectors", ["counting", "threshold"])
@pytest.mark.parametrize("lossy", [False, True])
@pytest.mark.parametrize("lengths", LENGTHS, ids=str)
@pytest.mark.parametrize("form", FORMS)
def test_probabilities(form, lengths, lossy, detectors):
    matrix, photons, _, lab = case(form, lengths, lossy, FEW)
    noise = {**UNEQUAL, "detectors": detectors}
    right = oracle.distribution(matrix, photons, **noise)
    with forcing(NAME):
        found = [lab(**noise).probability(pattern) for pattern in some(right)]
        batch = lab(**noise).probabilities(some(right))
    assert found == pytest.approx([right[pattern] for pattern in some(right)], rel=1e-9, abs=0)
    assert batch == pytest.approx(found, rel=1e-9, abs=0)


@pytest.mark.parametrize("detectors", ["counting", "threshold"])
@pytest.mark.parametrize("lossy", [False, True])
@pytest.mark.parametrize("lengths", LENGTHS, ids=str)
def test_marginals_and_bins(lengths, lossy, detectors):
    matrix, photons, _, lab = case("gates", lengths, lossy, FEW)
    noise = {**UNEQUAL, "detectors": detectors}
    whole = oracle.distribution(matrix, photons, **noise)
    for bins in ([[7], [2]], [[0]], [[9], [1], [4]], [[8, 1, 3], [5, 6]]):
        right = collections.defaultdict(float)
        for pattern, p in whole.items():
            right[tuple(sum(pattern[k] for k in modes) for modes in bins)] += p
        with forcing(NAME):
            if all(len(modes) == 1 for modes in bins):
                found = lab(**noise).marginal([mode for (mode,) in bins])
            else:
                found = lab(**noise).binned(bins)
        assert [found[key] for key in right] == pytest.approx([*right.values()], rel=1e-10, abs=0)
        assert found.total == pytest.approx(1, abs=1e-13)


@pytest.mark.parametrize(
    "noise",
    [
        {},
        {**UNEQUAL, "indistinguishability": 0.7, "g2": 0.05},
        {**UNEQUAL, "indistinguishability": 0.9, "detectors": "threshold"},
    ],
    ids=["ideal", "impure", "clicks"],
)
@pytest.mark.parametrize("lossy", [False, True])
@pytest.mark.parametrize("lengths", [[1], [1, 2]], ids=str)
@pytest.mark.parametrize("form", FORMS)
def test_samples(form, lengths, lossy, noise):
    photons = [2, 0, 0, 0, 0, 1, 0, 0]
    noise = {key: value[:8] if key in UNEQUAL else value for key, value in noise.items()}
    matrix, photons, _, lab = case(form, lengths, lossy, photons)
    with forcing(NAME):
        samples = lab(**noise).sample(20_000, seed=1)
    assert fit(samples, oracle.distribution(matrix, photons, **noise)) > 1e-4


def test_heralded_samples():
    matrix, photons, _, lab = case("gates", [1, 3], True, FEW)
    whole = oracle.distribution(matrix, photons)
    right = {t[:2] + t[3:]: p for t, p in whole.items() if t[2] == 1}
    with forcing(NAME):
        assert fit(lab().sample(5000, seed=2, herald={2: 1}), right) > 1e-4


@pytest.mark.parametrize("lengths", LENGTHS, ids=str)
@pytest.mark.parametrize("form", FORMS)
def test_samples_of_a_state(form, lengths):
    matrix, photons, state, _ = case(form, lengths)
    right = {pattern: abs(value) ** 2 for pattern, value in expand(matrix, photons).items()}
    with forcing(NAME):
        assert fit(state().sample(30_000, seed=3), right) > 1e-4


def amplitude_in(mps, pattern):
    return mps.isel({mps.site_ind(i): count for i, count in enumerate(pattern)}).contract()


@pytest.mark.parametrize("herald", [{}, {3: 1, 6: 0}], ids=["whole", "heralded"])
@pytest.mark.parametrize("lossy", [False, True])
@pytest.mark.parametrize("lengths", LENGTHS, ids=str)
@pytest.mark.parametrize("form", FORMS)
def test_the_mps(form, lengths, lossy, herald):
    matrix, photons, state, _ = case(form, lengths, lossy)
    right = {
        tuple(count for k, count in enumerate(pattern) if k not in herald): value
        for pattern, value in expand(matrix, photons).items()
        if all(pattern[k] == count for k, count in herald.items())
    }
    with forcing(NAME):
        mps = state().project(herald).to_mps()
    found = [amplitude_in(mps, pattern) for pattern in some(right)]
    assert found == pytest.approx([right[pattern] for pattern in some(right)], abs=1e-13)
    assert mps.H @ mps == pytest.approx(sum(abs(value) ** 2 for value in right.values()))


def test_other_gates_between_the_loops():
    loops = settings(10, [1, 2], lossy=True)
    circ = circuit(FEW, loops[:1])
    circ.phase(0.7, 3)
    circ.loss(0.8, 5)
    circ.bs(0.4, 1.1, 6, 4)
    circ.loop(*loops[1])
    between = np.eye(10, dtype=complex)
    between[3, 3], between[5, 5] = np.exp(0.7j), 0.8**0.5
    between[np.ix_([6, 4], [6, 4])] = matrix_of(2, [(1, 0.4, 1.1, 1)])
    matrix = matrix_of(10, loops[1:]) @ between @ matrix_of(10, loops[:1])
    right = oracle.distribution(matrix, FEW)
    with forcing(NAME):
        found = circ.experiment().probabilities(some(right))
    assert found == pytest.approx([right[pattern] for pattern in some(right)], rel=1e-9, abs=0)
