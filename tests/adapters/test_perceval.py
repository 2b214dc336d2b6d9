"""The Perceval backends, against Perceval's own and against plain expansions."""

import copy
import importlib
import itertools
import sys

import exqalibur as xq
import perceval as pcvl
import pytest

import obmps_plugin as ob
from obmps_plugin.adapters.perceval import SamplingBackend, StrongBackend, _outputs
from tests.support import SPLITTER, expand, fit, haar

NOISE = pcvl.NoiseModel(indistinguishability=0.8, g2=0.05, transmittance=0.7)


def prepared(backend, matrix, photons):
    backend.set_circuit(pcvl.Unitary(pcvl.Matrix(matrix)))
    backend.set_input_state(pcvl.BasicState(photons))
    return backend


def plain(distribution):
    return {tuple(state): value for state, value in distribution.items()}


def assert_same(ours, theirs):
    a, b = plain(ours["results"]), plain(theirs["results"])
    assert b
    for pattern in a | b:
        assert a.get(pattern, 0) == pytest.approx(b.get(pattern, 0), abs=1e-10)
    assert ours["global_perf"] == pytest.approx(theirs["global_perf"], rel=1e-9, abs=0)


@pytest.mark.parametrize("photons", [[2, 0, 1, 1], [0, 1, 0, 0], [0, 0, 0, 0]])
def test_every_query_matches_the_expansion(photons):
    backend, right = prepared(StrongBackend(), haar(4, 1), photons), expand(haar(4, 1), photons)
    squares = {pattern: abs(value) ** 2 for pattern, value in right.items()}
    order = [tuple(state) for state in pcvl.utils.allstate_iterator(pcvl.BasicState(photons))]
    assert {t: backend.prob_amplitude(pcvl.BasicState(t)) for t in right} == pytest.approx(right)
    assert backend.all_prob_ampli() == pytest.approx([right[t] for t in order])
    assert backend.all_prob() == pytest.approx([squares[t] for t in order])
    assert plain(backend.prob_distribution()) == pytest.approx(squares)
    assert plain(dict(backend.prob_iterator())) == pytest.approx(squares)
    assert plain(dict(iter(backend.evolve()))) == pytest.approx(right)
    assert backend.prob_amplitude(pcvl.BasicState([5, 0, 0, 0])) == 0


@pytest.mark.parametrize("call", [-1e9, 1e9], ids=["reading by reading", "one expansion"])
@pytest.mark.parametrize(
    "masks",
    [["1   0"], ["*2*1*"], ["11010"], ["4   1"], ["     "], ["1   0", " 1  0"], ["0 1  ", "0 1  "]],
)
def test_masks_select_what_perceval_selects(masks, call, monkeypatch):
    monkeypatch.setattr(_outputs, "_CALL", call)
    backend = StrongBackend()
    for photons in [1, 0, 2, 0, 0], [0, 1, 0, 0, 0], [0] * 5:
        right, n = expand(haar(5, 2), photons), sum(photons)
        for total, at_least in itertools.product([None, 2, 3, 4, 6], [[], [0], [1, 3, 4]]):
            backend.set_mask(masks, total, at_least)
            prepared(backend, haar(5, 2), photons)
            mask = xq.FSMask(5, total or n, masks, at_least)
            allowed = [tuple(state) for state in xq.FSArray(5, n, mask)]
            assert backend.all_prob_ampli() == pytest.approx(
                [right[t] for t in allowed], rel=1e-6, abs=0
            )
            expected = {t: abs(right[t]) ** 2 for t in allowed}
            assert plain(backend.prob_distribution()) == pytest.approx(expected, rel=1e-6, abs=0)
    backend.clear_mask()
    assert len(backend.all_prob(pcvl.BasicState([1, 0, 2, 0, 0]))) == 35


@pytest.mark.parametrize(("total", "at_least"), [(10, []), (11, []), (10, [0, 1])])
def test_masks_prune_the_work(total, at_least):
    backend = prepared(StrongBackend(), haar(20), [1] * 10 + [0] * 10)
    with ob.options(max_operations=1e7):
        with pytest.raises(ob.TooLargeError):
            backend.all_prob()
        backend.set_mask("1" * 8 + " " * 12, total, at_least)
        state, probability = backend.prob_iterator()[7]
    assert probability == pytest.approx(
        prepared(pcvl.NaiveBackend(), haar(20), [1] * 10 + [0] * 10).probability(state),
        rel=1e-9,
        abs=0,
    )


def test_heavy_bunching():
    backend = prepared(StrongBackend(), SPLITTER, [40, 40])
    assert backend.probability(pcvl.BasicState([40, 40])) == pytest.approx(0.015717809314206)
    assert backend.all_prob()[40] == pytest.approx(0.015717809314206)


def gate(backend, name, photons, noise=None):
    processor = pcvl.Processor(backend, 4, noise=noise)
    processor.add(0, pcvl.BS.H(theta=1.0))
    processor.add(0, pcvl.catalog[name].build_experiment())
    processor.min_detected_photons_filter(2)
    processor.with_input(pcvl.BasicState(photons))
    return processor


@pytest.mark.parametrize("noise", [None, NOISE])
@pytest.mark.parametrize(
    ("name", "success"), [("heralded cnot", 2 / 27), ("postprocessed cnot", 1 / 9)]
)
def test_catalogue_gates(name, success, noise):
    for photons in [1, 0, 1, 0], [0, 1, 0, 1]:
        ours = gate(StrongBackend(), name, photons, noise).probs(precision=0)
        assert_same(ours, gate("SLOS", name, photons, noise).probs(precision=0))
        assert noise or ours["global_perf"] == pytest.approx(success)


def chip(backend, features):
    processor = pcvl.Processor(backend, 4, noise=NOISE if "noise" in features else None)
    processor.add(0, pcvl.Unitary(pcvl.Matrix(haar(4, 3))))
    if "loss" in features:
        processor.add(1, pcvl.LC(0.3))
        processor.add(0, pcvl.Unitary(pcvl.Matrix(haar(3, 4))))
    if "herald" in features:
        processor.add_herald(3, 1)
    if "detectors" in features:
        processor.add(0, pcvl.Detector.ppnr(2))
        processor.add(3, pcvl.Detector.threshold())
    if "selection" in features:
        processor.set_postselection(pcvl.PostSelect("[0,1] > 0"))
    processor.min_detected_photons_filter(1)
    processor.with_input(pcvl.BasicState([1, 1, 0] if "herald" in features else [1, 1, 0, 1]))
    return processor


FEATURES = ("noise", "loss", "herald", "detectors", "selection")
MIXES = [mix for size in range(6) for mix in itertools.combinations(FEATURES, size)]


@pytest.mark.parametrize("features", MIXES, ids="+".join)
def test_processor_features(features):
    theirs = chip("SLOS", features).probs(precision=0)
    assert_same(chip(StrongBackend(), features).probs(precision=0), theirs)


def test_superposed_input():
    state = pcvl.StateVector([1, 1, 0]) + 1j * pcvl.StateVector([0, 0, 2])
    results = []
    for backend in StrongBackend(), "SLOS":
        processor = pcvl.Processor(backend, pcvl.Unitary(pcvl.Matrix(haar(3, 5))))
        processor.min_detected_photons_filter(0)
        processor.with_input(state)
        results.append(processor.probs(precision=0))
    assert_same(*results)


def test_a_used_backend_can_be_copied_and_given_another_circuit():
    backend = prepared(StrongBackend(), haar(3, 1), [1, 1, 0])
    backend.set_mask("1  ")
    first = plain(backend.prob_distribution())
    assert plain(copy.deepcopy(backend).prob_distribution()) == first
    prepared(backend, haar(3, 2), [1, 1, 0])
    assert backend.all_prob_ampli()[0] == pytest.approx(expand(haar(3, 2), [1, 1, 0])[1, 1, 0])


@pytest.mark.parametrize(
    "features", [(), ("noise",), ("herald", "selection"), ("noise", "herald", "detectors")]
)
def test_samples_follow_slos(features):
    pcvl.random_seed(1)
    samples = chip(SamplingBackend(), features).samples(3000)["results"]
    right = plain(chip("SLOS", features).probs(precision=0)["results"])
    assert len(samples) == 3000
    assert fit([list(state) for state in samples], right) > 1e-3


def test_samples_of_a_rounded_unitary_and_of_the_vacuum():
    backend = prepared(SamplingBackend(seed=1), haar(3, 1).round(9), [2, 0, 1])
    right = {t: abs(value) ** 2 for t, value in expand(haar(3, 1), [2, 0, 1]).items()}
    assert fit([list(state) for state in backend.samples(2000)], right) > 1e-3
    assert len(backend.samples(0)) == 0
    assert prepared(backend, haar(3), [0, 0, 0]).sample() == pcvl.BasicState([0, 0, 0])


def test_seeds():
    def run(features, backend_seed, global_seed):
        backend = SamplingBackend(seed=backend_seed)
        pcvl.random_seed(global_seed)
        return [tuple(state) for state in chip(backend, features).samples(50)["results"]]

    assert run(["noise"], None, 1) == run(["noise"], None, 1) != run(["noise"], None, 2)
    assert run([], 5, 1) == run([], 5, 2) != run([], 6, 1)
    for seed in None, 1:
        backend = prepared(SamplingBackend(seed=seed), haar(4), [1, 1, 1, 0])
        assert list(backend.samples(30)) != list(backend.samples(30))


def test_bad_input():
    with pytest.raises(RuntimeError, match="set_input_state"):
        StrongBackend().all_prob()
    with pytest.raises(ValueError, match="`output_state` has 2 modes"):
        prepared(StrongBackend(), haar(3), [1, 0, 0]).prob_amplitude(pcvl.BasicState([1, 0]))
    with pytest.raises(TypeError, match="plain FockState"):
        prepared(StrongBackend(), haar(2), "|{0},{1}>").all_prob()
    with pytest.raises(ValueError, match="`count`"):
        prepared(SamplingBackend(), haar(2), [1, 0]).samples(-1)
    with pytest.raises(ValueError, match="`seed`"):
        SamplingBackend(seed=-1)


def test_the_extra_is_named_when_perceval_is_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "perceval", None)
    monkeypatch.delitem(sys.modules, "obmps_plugin.adapters.perceval")
    with pytest.raises(ImportError, match=r"obmps_plugin\[perceval\]"):
        importlib.import_module("obmps_plugin.adapters.perceval")
