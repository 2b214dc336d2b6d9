"""`postselect` and `max_photons`."""

import pickle

import numpy as np
import pytest
from scipy.linalg import block_diag

import obmps_plugin as ob
from tests import oracle
from tests.support import fit, haar

U, PHOTONS = haar(5, 2), [1, 0, 2, 0, 1]
NOISE = {"transmission": 0.8, "indistinguishability": 0.9}
LAB = ob.Experiment(U, PHOTONS, **NOISE)


@pytest.mark.parametrize(
    "postselect",
    [
        {(0, 1): 1, (2, 3): 1},
        {(0, 1): 2, (1, 2): 2},
        {(0, 1, 2): 1, (3, 4): 2},
        {4: 0},
        {(4, 1): 2, 4: 1},
    ],
    ids=str,
)
@pytest.mark.parametrize("herald", [{}, {1: 1}], ids=str)
def test_it_lists_the_patterns_that_meet_it_in_the_usual_order(postselect, herald):
    def is_met(pattern):
        sums = (np.sum(np.array(pattern)[np.ravel(own)]) == n for own, n in postselect.items())
        return all(sums) and all(pattern[mode] == count for mode, count in herald.items())

    exact = oracle.distribution(U, PHOTONS, **NOISE)
    exact = {tuple(np.delete(t, list(herald))): exact[t] for t in LAB.distribution() if is_met(t)}
    found = pickle.loads(pickle.dumps(LAB.distribution(postselect=postselect, herald=herald)))
    assert list(found) == list(exact)
    assert dict(found) == pytest.approx(exact, rel=1e-10, abs=0)
    assert (found[(200,) * (5 - len(herald))], found.normalized().total) == (0, pytest.approx(1))
    assert fit(LAB.sample(3000, seed=1, postselect=postselect, herald=herald), exact) > 1e-4


def test_many_qubits_need_no_whole_distribution():
    gates = [haar(4, seed) for seed in range(6)]
    lab = ob.Experiment(block_diag(*gates), [1, 0] * 12, **NOISE)
    rails = {(k, k + 1): 1 for k in range(0, 24, 2)}
    found = lab.distribution(postselect=rails)
    each = [oracle.distribution(gate, [1, 0, 1, 0], **NOISE)[0, 1, 1, 0] for gate in gates]
    assert len(found) == 2**12
    assert found[(0, 1, 1, 0) * 6] == pytest.approx(np.prod(each), rel=1e-10, abs=0)


def test_samples_of_a_large_circuit_are_rejected_until_they_meet_it():
    lab = ob.Experiment(haar(30), [1] * 12 + [0] * 18, transmission=0.6, dark_counts=0.01)
    samples = lab.sample(300, seed=1, postselect={(0, 1): 1}, min_photons=5, max_photons=6)
    assert (set(samples[:, :2].sum(axis=1)), set(samples.sum(axis=1))) == ({1}, {5, 6})


def test_an_average_over_phases_keeps_the_selection():
    circ = ob.Circuit([1, 0, 1, 0])
    circ.interferometer(haar(4))
    circ.dephase(0.4, 1)
    circ.interferometer(haar(4, 1))
    whole = circ.average(lambda c: c.experiment().distribution(), 20, seed=1).mean
    part = circ.average(lambda c: c.experiment().distribution(postselect={(0, 1): 1}), 20, seed=1)
    assert dict(part.mean) == pytest.approx({t: p for t, p in whole.items() if t[0] + t[1] == 1})


def test_a_selection_that_nothing_meets():
    assert len(LAB.distribution(postselect={(0, 1): 5})) == 0
    with pytest.raises(ValueError, match=r"`postselect`.*never be met"):
        LAB.sample(1, postselect={(0, 1): 2, 0: 3})


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"postselect": [(0, 1)]}, "`postselect`"),
        ({"postselect": {(0, 5): 1}}, "`postselect`"),
        ({"postselect": {(0, 0): 1}}, "`postselect`"),
        ({"postselect": {(0, 1): -1}}, "`postselect`"),
        ({"postselect": {(0, 1): 3}}, "`postselect`.*at most 2"),
        ({"max_photons": -1}, "`max_photons`"),
        ({"min_photons": 3, "max_photons": 2}, "`max_photons`"),
    ],
)
def test_bad_input_is_named(given, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ob.Experiment(U, PHOTONS, detectors="threshold").distribution(**given)
