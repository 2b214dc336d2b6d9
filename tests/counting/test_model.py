"""One model of the light: no imperfection can be dropped between its users."""

import dataclasses
import inspect
import pickle

import numpy as np
import pytest

import obmps_plugin as ob
from obmps_plugin._cli import parser
from obmps_plugin._counting.experiment import statistics_of
from obmps_plugin._model import imperfections, isometry
from obmps_plugin.adapters._references.isometry import CountsCase
from tests import oracle
from tests.support import brickwork, gaussian, haar

#: A value of each imperfection that changes the counts.
VALUES = {
    "transmission": [0.9, 0.5, 0.7],
    "efficiency": [0.6, 0.9, 0.8],
    "indistinguishability": 0.7,
    "gram": [[1, 0.6j], [-0.6j, 1]],
    "g2": 0.2,
    "detectors": "threshold",
    "brightness": [0.6, 0.9, 0.8],
    "dark_counts": [0.01, 0.0, 0.02],
}


def keywords(function):
    return [
        p.name for p in inspect.signature(function).parameters.values() if p.kind == p.KEYWORD_ONLY
    ]


def test_every_list_of_imperfections_is_the_models():
    names = list(imperfections.NAMES)
    assert keywords(ob.Experiment) == keywords(oracle.distribution) == list(VALUES) == names
    assert list(parser.IMPERFECTIONS) == list(CountsCase._fields[2:-1]) == names


@pytest.mark.parametrize("name", VALUES)
def test_each_imperfection_reaches_every_user_of_the_model(name):
    circ = ob.Circuit([1, 0, 1])
    circ.interferometer(haar(3))
    exact = oracle.distribution(haar(3), [1, 0, 1], **{name: VALUES[name]})
    exact = {pattern: p for pattern, p in exact.items() if sum(pattern) <= 4}
    lab = pickle.loads(pickle.dumps(circ.experiment(**{name: VALUES[name]})))
    report = ob.crosscheck(lab, against="thewalrus", patterns=list(exact))
    assert report.references["thewalrus"] == pytest.approx(list(exact.values()), rel=1e-9, abs=0)
    assert report.ok
    # `validate` compares with these photons made distinguishable, and all else the same.
    rest = {} if name in ("gram", "indistinguishability") else {name: VALUES[name]}
    classical = oracle.distribution(haar(3), [1, 0, 1], indistinguishability=0, **rest)
    classical = {pattern: p for pattern, p in classical.items() if sum(pattern) <= 4}
    found = statistics_of(lab).with_indistinguishability(0).probabilities(np.array(list(classical)))
    assert found.run() == pytest.approx(list(classical.values()), rel=1e-9, abs=0)


def test_the_references_refuse_an_imperfection_that_they_do_not_know():
    lab = ob.Experiment(haar(3), [1, 0, 1])
    wider = dataclasses.make_dataclass("Wider", ["jitter"], bases=(type(lab._given),), frozen=True)
    lab._given = wider(**lab._given.as_arguments(), jitter=0.1)
    with pytest.raises(NotImplementedError, match="`jitter`"):
        ob.crosscheck(lab)


def test_a_circuits_experiment_names_an_unknown_argument():
    with pytest.raises(TypeError, match="'efficency'"):
        ob.Circuit([1]).experiment(efficency=0.5)


@pytest.mark.parametrize("rank", [0, 1, 3, 6])
def test_sinks_are_as_few_as_the_rank_and_keep_small_losses(rank):
    rows = gaussian(rank, 6) * [1, 1e-7, 0.3, 1, 1e-3, 1]
    loss = rows.conj().T @ rows
    sinks = isometry.fewest_rows(loss)
    assert len(sinks) == rank
    np.testing.assert_allclose(sinks.conj().T @ sinks, loss, rtol=1e-12)


def test_the_larger_isometry_keeps_the_light_cones():
    core = (np.linspace(0.5, 0.9, 40)[:, None] * brickwork(40, 2))[:, ::2] * (np.arange(20) != 7)
    matrix, transmission = isometry.behind_input_loss(core)
    np.testing.assert_allclose(matrix.conj().T @ matrix, np.eye(20), atol=1e-14)
    np.testing.assert_allclose(matrix[:40] * np.sqrt(transmission), core, rtol=1e-11)
    assert np.count_nonzero(matrix, axis=1).max() <= 3
