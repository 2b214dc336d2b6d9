"""`crosscheck` of Gaussian light. The peers are also asked directly, from their own squeezers."""

import numpy as np
import pytest

import obmps_plugin as ob
from obmps_plugin.adapters._import_sf import import_sf
from tests.support import haar

PEERS = {"thewalrus", "strawberryfields"}
SQUEEZERS = {0: ob.squeezed(0.5, 1.0), 2: ob.squeezed(0.3)}
STATES = np.array([[1, 0], [0.6j, 0.8], [0.6, 0.8j]])
DETECTORS = [
    ob.Detector.multiplexed(3),
    ob.Detector.saturating(2),
    ob.Detector([[1, 0.2, 0.1], [0, 0.8, 0.9]]),
]


def lab(sources=SQUEEZERS, matrix=None, **imperfections):
    matrix = haar(3, 1) if matrix is None else matrix
    return ob.Experiment.from_sources(matrix, sources, **imperfections)


@pytest.mark.parametrize(
    ("sources", "given"),
    [
        (SQUEEZERS, {}),
        ({0: ob.squeezed(1e-3)}, {"efficiency": 0.1}),
        ({0: ob.squeezed(0.5)}, {"matrix": [[1]]}),
        ({0: ob.thermal(0.4), 1: ob.coherent(0.3 + 0.5j)}, {"matrix": haar(3)[:2]}),
        (SQUEEZERS, {"efficiency": [0.5, 0.6, 0.7], "transmission": 0.8}),
        (SQUEEZERS, {"detectors": "threshold", "dark_counts": 0.01, "indistinguishability": 0.8}),
        (SQUEEZERS, {"detectors": DETECTORS, "dark_counts": 0.02}),
        (
            {(2, 0): ob.photon_pairs(0.4, 1, schmidt=[0.8, 0.2]), 1: ob.coherent(0.4j)},
            {"gram": STATES.conj() @ STATES.T, "detectors": "threshold"},
        ),
        (
            {1: ob.squeezed(0.4), 0: 2, 2: ob.mixture([0.2, 0.8])},
            {"brightness": [0.8, 1, 1], "detectors": "threshold", "indistinguishability": 0.9},
        ),
    ],
)
def test_both_peers_agree(sources, given):
    report = ob.crosscheck(lab(sources, **given))
    assert report.ok, report
    assert report.references.keys() == PEERS
    assert np.count_nonzero(report.values > 1e-9) >= 3


def test_the_references_are_those_of_a_program():
    from thewalrus import threshold_detection_prob

    sf = import_sf()
    program = sf.Program(3)
    with program.context as q:
        sf.ops.Sgate(0.5, 1.0) | q[0]
        sf.ops.Sgate(0.3) | q[2]
        sf.ops.Interferometer(haar(3, 1)) | q
        for mode in q:
            sf.ops.LossChannel(0.7) | mode
    state = sf.Engine("gaussian").run(program).state
    counts = ob.crosscheck(lab(efficiency=0.7), patterns=[[1, 0, 1], [0, 2, 0], [0, 1, 0]])
    clicks = ob.crosscheck(lab(efficiency=0.7, detectors="threshold"))
    of_counts = [state.fock_prob(pattern) for pattern in counts.patterns.tolist()]
    of_clicks = [threshold_detection_prob(state.means(), state.cov(), t) for t in clicks.patterns]
    for name in PEERS:
        assert counts.references[name] == pytest.approx(of_counts, abs=1e-13)
        assert clicks.references[name] == pytest.approx(of_clicks, abs=1e-13)


@pytest.mark.parametrize("r", [0.5, 1e-3])
@pytest.mark.parametrize("detectors", ["counting", "threshold"])
def test_a_fault_of_ours_shows(monkeypatch, r, detectors):
    right = ob.Experiment.probabilities
    monkeypatch.setattr(
        ob.Experiment,
        "probabilities",
        lambda self, patterns: right(self, patterns) * (1 + 1e-3 * (patterns.sum(axis=1) == 2)),
    )
    patterns = [[0, 0, 0], [1, 1, 0], [1, 0, 1]]
    report = ob.crosscheck(lab({0: ob.squeezed(r)}, detectors=detectors), patterns=patterns)
    assert report.diagnosis == "obmps_plugin disagrees with thewalrus and strawberryfields."


def test_a_mode_that_is_barely_lit_is_no_mismatch():
    """thewalrus's `hafnian` would give 0 for it."""
    dim = lab({0: ob.thermal(0.3)}, matrix=[[0.9], [1.5e-4]])
    report = ob.crosscheck(dim, patterns=[[1, 0], [0, 1]])
    assert report.ok
    assert report.references["thewalrus"][1] > 1e-9


@pytest.mark.parametrize(
    ("sources", "given", "reason"),
    [
        ({0: ob.squeezed(0.4), 1: [0.6, 0.8]}, {}, "no kets"),
        ({0: ob.squeezed(0.4), 1: 1}, {"g2": [0, 0.02, 0]}, "no `g2`"),
        ({0: ob.squeezed(1e-7)}, {"efficiency": 0.1}, "rounding error"),
    ],
)
def test_what_a_peer_cannot_do_is_no_agreement(sources, given, reason):
    report = ob.crosscheck(lab(sources, **given))
    assert not report.ok
    assert all(reason in report.skipped[name] for name in PEERS)


def test_a_bright_pattern_is_skipped():
    bright = lab(dict.fromkeys(range(40), ob.squeezed(1)), haar(40), detectors="threshold")
    assert "would take" in ob.crosscheck(bright, patterns=[[1] * 40]).skipped["thewalrus"]


def test_perceval_is_skipped():
    pytest.importorskip("perceval")
    assert "no Gaussian light" in ob.crosscheck(lab(), against="perceval").skipped["perceval"]


def test_your_own_values():
    patterns = [(1, 1, 0), (0, 0, 2), (1, 0, 1), (2, 1, 1)]
    right, transposed = (
        dict(zip(patterns, lab(matrix=matrix).probabilities(patterns), strict=True))
        for matrix in (haar(3, 1), haar(3, 1).T)
    )
    ob.testing.assert_agrees(right, lab())
    with pytest.raises(AssertionError, match="transposed"):
        ob.testing.assert_agrees(transposed, lab())


@pytest.mark.parametrize("herald", [{}, {0: 1}])
def test_amplitudes(herald):
    displaced = ob.Gaussian(ob.squeezed(0.5, 1.0).cov, [0.3, 0.9])
    state = ob.OBMPS.from_kets(haar(3, 1), [displaced, 1, ob.squeezed(0.3)]).project(herald)
    report = ob.crosscheck(state, against="thewalrus")
    assert report.ok, report
    assert len(set(report.patterns[abs(report.values) > 1e-6].sum(axis=1))) > 2
