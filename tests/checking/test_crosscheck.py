"""`crosscheck` confirms right results, catches wrong ones, and says what it could not check."""

import numpy as np
import pytest
from scipy.sparse import csr_array

import obmps_plugin as ob
from tests import oracle
from tests.support import SPLITTER, brickwork, expand, gaussian, haar

ENGINES = ("thewalrus", "strawberryfields", "perceval")
STATES = gaussian(3, 3, 4) / np.linalg.norm(gaussian(3, 3, 4), axis=0)
GRAM = STATES.conj().T @ STATES


class Spoilt:
    """A state or experiment whose results pass through `spoil`."""

    def __init__(self, right, spoil):
        self._right, self._spoil = right, spoil

    def __getattr__(self, name):
        return getattr(self._right, name)

    def amplitudes(self, patterns):
        return self._spoil(self._right.amplitudes(patterns), patterns)

    def probabilities(self, patterns):
        return self._spoil(self._right.probabilities(patterns), patterns)


def test_the_report_of_a_state():
    report = ob.crosscheck(ob.OBMPS(haar(4), (2, 0, 1, 0)))
    exact = expand(haar(4), (2, 0, 1, 0))
    assert report.ok is True
    assert report
    assert report.max_error < 1e-13
    assert (report.skipped, report.diagnosis) == ({}, None)
    assert list(report.references) == ["thewalrus", "strawberryfields"]
    np.testing.assert_array_equal(report.patterns, ob.fock_basis(4, 3))
    for values in (report.values, *report.references.values()):
        np.testing.assert_allclose(values, [exact[tuple(t)] for t in report.patterns], atol=1e-13)
    lines = str(report).splitlines()
    assert repr(report) == str(report)
    assert lines[0].startswith("OK")
    assert lines[2].split() == ["pattern", "obmps_plugin", "thewalrus", "strawberryfields"]
    assert [complex(cell) for cell in lines[3].split()[1:]] == pytest.approx(
        [exact[3, 0, 0, 0]] * 3, abs=1e-8
    )


SUBJECTS = {
    "lossy and tall": lambda: ob.OBMPS(haar(5)[:4, :3], (1, 2, 0)),
    "sparse": lambda: ob.OBMPS(csr_array(brickwork(4, 2)), (1, 0, 1, 1)),
    "vacuum": lambda: ob.OBMPS(haar(3), (0, 0, 0)),
    "gain": lambda: ob.OBMPS(1e3 * haar(3), (1, 1, 1)),
    "superposition": lambda: ob.OBMPS.from_superposition(
        haar(3), {(1, 1, 0): 0.6, (0, 0, 3): 0.8j}
    ),
    "kets": lambda: ob.OBMPS.from_kets(haar(3), [[0.8, 0.5j, -0.3], 1, [0.6, 0, 0.8]]),
    "herald": lambda: ob.OBMPS(haar(4), (1, 1, 1, 1)).project({1: 1}).evolve(haar(3, 1)),
    "ideal": lambda: ob.Experiment(haar(3), (1, 1, 1)),
    "rounded": lambda: ob.Experiment(np.round(haar(3), 4), (1, 1, 1)),
    "finely rounded": lambda: ob.Experiment(np.round(haar(3), 11), (1, 1, 1)),
    "faint": lambda: ob.Experiment(haar(3), (2, 1, 0), transmission=1e-5),
    "noisy source": lambda: ob.Experiment(haar(3), (2, 1, 0), indistinguishability=0.8, g2=0.05),
    "everything": lambda: ob.Experiment(
        0.9 * haar(3),
        (2, 0, 1),
        transmission=[0.9, 0.8, 0.7],
        efficiency=0.6,
        gram=GRAM,
        g2=0.02,
        detectors="threshold",
    ),
}


@pytest.mark.parametrize("name", SUBJECTS)
def test_every_kind_is_confirmed_by_all_engines(name):
    pytest.importorskip("perceval")
    report = ob.crosscheck(SUBJECTS[name](), against=ENGINES)
    assert report.ok, report
    assert tuple(report.references) == ENGINES, report


@pytest.mark.parametrize(
    "options",
    [{}, {"efficiency": 0.5}, {"g2": 0.1}, {"detectors": "threshold"}],
)
def test_all_outcomes_are_checked_when_they_are_few(options):
    report = ob.crosscheck(ob.Experiment(haar(3), (1, 1, 0), **options), against="thewalrus")
    exact = oracle.distribution(haar(3), (1, 1, 0), **options)
    assert sorted(map(tuple, report.patterns.tolist())) == sorted(exact)


@pytest.mark.parametrize(
    "spoil",
    [
        pytest.param(lambda values, _: values.conj(), id="conjugated"),
        pytest.param(lambda values, _: -values, id="sign"),
        pytest.param(lambda values, t: values * np.where(t[:, 0] == 3, 1.0001, 1), id="one"),
        pytest.param(lambda values, t: np.where(t[:, 0] == 3, np.nan, values), id="nan"),
        pytest.param(lambda values, _: 0 * values, id="zero"),
    ],
)
@pytest.mark.parametrize("size", [1, 1e-20, 1e20])
def test_a_wrong_state_is_caught_at_any_size(spoil, size):
    report = ob.crosscheck(Spoilt(ob.OBMPS(size * haar(3), (1, 1, 1)), spoil))
    assert not report
    assert report.diagnosis == "obmps_plugin disagrees with thewalrus and strawberryfields."
    assert str(report).startswith("MISMATCH")
    assert " *" in str(report)


@pytest.mark.parametrize("transmission", [1, 1e-6])
def test_a_wrong_experiment_is_caught_under_any_loss(transmission):
    right = ob.Experiment(haar(3), (1, 1, 1), gram=GRAM, transmission=transmission)
    wrong = ob.Experiment(haar(3), (1, 1, 1), gram=GRAM.conj(), transmission=transmission)
    assert ob.crosscheck(right)
    report = ob.crosscheck(Spoilt(right, lambda _, patterns: wrong.probabilities(patterns)))
    assert not report
    assert len(report.references) == 2


def test_a_value_that_vanishes_by_interference_agrees():
    for subject in (ob.OBMPS(SPLITTER, (3, 3)), ob.Experiment(SPLITTER, (3, 3))):
        report = ob.crosscheck(subject, patterns=[(3, 3)])
        assert report.ok
        assert not report.skipped


def test_the_selection_is_fixed_likely_and_bunched():
    state = ob.OBMPS(csr_array(brickwork(30, 3)), [1, 1, 1, 0, 0, 0] * 2 + [0] * 18)
    first, second = (ob.crosscheck(state, against=["thewalrus"]) for _ in range(2))
    assert first.ok
    np.testing.assert_array_equal(first.patterns, second.patterns)
    assert len(np.unique(first.patterns, axis=0)) == 32
    assert (abs(first.values) > 1e-3).sum() > 24
    assert first.patterns[:4].max() >= 3


def test_the_selection_covers_lost_and_extra_photons():
    experiment = ob.Experiment(haar(12), [1] * 4 + [0] * 8, transmission=0.3, g2=0.01)
    report = ob.crosscheck(experiment, against="thewalrus")
    assert report.ok
    assert set(report.patterns.sum(axis=1)) >= {1, 3, 4, 5}


def test_strawberry_fields_takes_a_few_photons_in_many_modes():
    report = ob.crosscheck(ob.OBMPS(haar(40), [1] * 3 + [0] * 37))
    assert report.ok
    assert not report.skipped


def test_an_engine_that_cannot_take_the_case_is_skipped():
    report = ob.crosscheck(ob.OBMPS(haar(10), [1] * 10))
    assert report.ok
    assert list(report.references) == ["thewalrus"]
    assert "would take" in report.skipped["strawberryfields"]
    assert report.skipped["strawberryfields"] in str(report)


def test_underflow_confirms_nothing():
    report = ob.crosscheck(ob.OBMPS(1e-120 * haar(3), (1, 1, 1)))
    assert not report.ok
    assert not report.references


@pytest.mark.parametrize(
    "check",
    [
        lambda: ob.crosscheck(ob.OBMPS(haar(50), [1] * 50)),
        lambda: ob.crosscheck(ob.OBMPS(SPLITTER, (100, 100))),
        lambda: ob.crosscheck(ob.Experiment(haar(50), [1] * 50, transmission=0.5)),
        lambda: ob.crosscheck(ob.OBMPS(SPLITTER, (1, 1)), patterns=[]),
        lambda: ob.crosscheck(ob.OBMPS(SPLITTER, (1, 1)), against=()),
        lambda: ob.crosscheck(ob.OBMPS(SPLITTER, (1, 1)), values={}),
    ],
)
def test_no_comparison_is_not_ok(check):
    report = check()
    assert not report.ok
    assert np.isnan(report.max_error)
    assert str(report).startswith("NOT CHECKED")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("against", ["walrus"]),
        ("against", None),
        ("patterns", [(1, 1, 0)]),
        ("patterns", [(1.5, 0.5)]),
        ("atol", -1),
        ("atol", np.nan),
        ("values", [0.5, 0, 0.5]),
        ("values", {(1, 1, 0): 0.5}),
        ("values", {(1, 1): "0.5"}),
        ("values", {2: 0.5}),
    ],
)
def test_bad_input_names_the_argument(name, value):
    with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
        ob.crosscheck(ob.OBMPS(SPLITTER, (1, 1)), **{name: value})


def test_a_bare_matrix_is_refused():
    with pytest.raises(TypeError, match="`state_or_experiment`"):
        ob.crosscheck(SPLITTER)
