"""Density matrices and MPOs of every kind of source, loss and herald, against a plain expansion."""

import pickle

import numpy as np
import pytest

import obmps_plugin as ob
from tests import oracle
from tests.counting import labs
from tests.counting.test_combinations import LOSSES, every_pair
from tests.support import SPLITTER, brickwork, fit, forcing, haar

SOURCES = labs.SOURCES | {
    "single": {0: 1, 1: 1, 3: 1},
    "bunched": {0: 2, 2: 1},
    "four in a mode": {1: 4},
    "a lone ket": {1: {(0,): 0.6, (1,): 0.48j, (2,): 0.64}},
    "long pairs": {(0, 3): labs.pairs(0.6, 0.4, 2)},
    "thermal": {2: [0.4, 0.3, 0.15, 0.1, 0.05]},
}
AXES = {
    "sources": list(SOURCES),
    "loss": list(LOSSES),
    "herald": [{}, {1: 1}, {3: 1, 0: 0}],
    "detectors": ["counting", "threshold", "multiplexed", "response"],
    "dark_counts": [0, 0.02],
}


def dense(entries, patterns):
    places = {tuple(pattern): place for place, pattern in enumerate(np.asarray(patterns).tolist())}
    rho = np.zeros((len(places),) * 2, complex)
    for (ket, bra), entry in entries.items():
        if entry:
            rho[places[ket], places[bra]] = entry
    return rho


def close(value):
    return pytest.approx(value, abs=1e-11 * np.abs(value).max())


@pytest.mark.parametrize(
    "case", every_pair(AXES), ids=lambda case: "-".join(map(str, case.values()))
)
def test_every_source_loss_and_herald(case):
    (matrix, given), sources, herald = (
        LOSSES[case["loss"]],
        SOURCES[case["sources"]],
        case["herald"],
    )
    is_count = [isinstance(sources.get(mode), int) for mode in range(4)]
    given = given | {"dark_counts": case["dark_counts"], "brightness": np.where(is_count, 0.9, 1)}
    described = labs.DETECTORS[case["detectors"]]
    lab = ob.Experiment.from_sources(
        matrix, labs.sources(sources), detectors=labs.detectors(described), **given
    )
    given |= {"detectors": described, "herald": herald}
    free = [mode for mode in range(4) if mode not in herald]
    exact = oracle.reduced_state(matrix, sources, free, **given)

    rho = pickle.loads(pickle.dumps(lab.density_matrix(herald=herald)))
    assert rho.matrix == close(dense(exact, rho.patterns))
    part = lab.density_matrix(free[:0:-1], herald=herald)
    assert part.matrix == close(
        dense(oracle.reduced_state(matrix, sources, free[:0:-1], **given), part.patterns)
    )

    for route in ("photon by photon", "density matrix"):
        info = {}
        with forcing(route):
            mpo = lab.density_mpo(herald=herald, info=info)
        right = dense(exact, list(np.ndindex((mpo.phys_dim(0),) * len(free))))
        assert np.abs(mpo.to_dense() - right).max() < 1e-11 * np.abs(right).max()
        assert info["trace"] == pytest.approx(right.trace().real, rel=1e-10)
        assert info["discarded_fraction"] < 1e-20


@pytest.mark.parametrize("overlap", [-1, 1j])
def test_the_phase_of_an_overlap_reaches_kets(overlap):
    sources, gram = (
        {mode: {(0,): 0.6, (1,): 0.8} for mode in (0, 1)},
        np.outer([1, np.conj(overlap)], [1, overlap]),
    )
    lab, exact = (
        ob.Experiment.from_sources(haar(3), sources, gram=gram),
        oracle.of_sources(haar(3), sources, gram=gram),
    )
    rho = lab.density_matrix()
    right = [exact[tuple(pattern)] for pattern in rho.patterns.tolist()]
    assert rho.matrix.diagonal().real == close(right)
    assert lab.probabilities(rho.patterns) == close(right)
    assert fit(lab.sample(3000, seed=1), exact) > 1e-4
    assert lab.density_mpo().to_dense()[1, 1] == close(exact[0, 0, 1])


@pytest.mark.parametrize("herald", [{}, {2: 1}])
def test_a_few_modes_source_by_source(herald):
    given = {"efficiency": [0.9, 0.6, 0.8, 1], "detectors": "threshold", "dark_counts": 0.01}
    exact = oracle.reduced_state(haar(4), {0: 2, 1: 1, 3: 1}, [3, 0], herald=herald, **given)
    with forcing("source by source"):
        rho = ob.Experiment(haar(4), [2, 1, 0, 1], **given).density_matrix([3, 0], herald=herald)
    assert rho.matrix == close(dense(exact, rho.patterns))


def test_one_heralded_mode_behind_many_photons():
    lab = ob.Experiment(haar(30), [1] * 24 + [0] * 6, transmission=0.8)
    rho, marginal = lab.density_matrix([4], herald={7: 2}), lab.marginal([4, 7])
    right = [marginal[count, 2] for (count,) in rho.patterns.tolist()]
    assert rho.matrix.diagonal().real == close(right)


@pytest.mark.parametrize("given", [{}, {"transmission": 0.7}])
@pytest.mark.parametrize("herald", [None, {1: 1}])
def test_the_patterns_are_those_of_the_distribution(given, herald):
    lab = ob.Experiment(haar(4), [2, 0, 1, 0], **given)
    rho, distribution = lab.density_matrix(herald=herald), lab.distribution(herald=herald)
    assert rho.patterns.tolist() == distribution.patterns.tolist()
    assert rho.matrix.diagonal().real == close(distribution.probabilities)


def test_a_long_chain_needs_only_its_light_cone():
    lab = ob.Experiment(brickwork(2000, 3), [1, 0] * 1000, transmission=0.8)
    rho = lab.density_matrix([1000, 1001])
    assert rho.matrix.diagonal().real == close(lab.marginal([1000, 1001]).probabilities)


def test_a_herald_that_never_fires_gives_zero():
    lab = ob.Experiment(np.kron(np.eye(2), SPLITTER), [1, 1, 1, 0])
    for herald in ({0: 3}, {0: 1, 1: 1}):
        info = {}
        assert np.abs(lab.density_matrix(herald=herald).matrix).sum() < 1e-30
        assert np.abs(lab.density_mpo(herald=herald, info=info).to_dense()).max() < 1e-15
        assert abs(info["trace"]) < 1e-15


def test_a_dephased_circuit_averages_its_states():
    circ = ob.Circuit([1, 0])
    circ.bs(np.pi / 4, 0, 0, 1)
    circ.dephase(0.7, 1)
    circ.loss(0.8, 0)
    rho = circ.average(lambda drawn: drawn.experiment().density_matrix(), 400, seed=1)
    qubit = circ.average(lambda drawn: drawn.experiment().qubit_state([(0, 1)]), 400, seed=1)
    assert rho.mean.patterns.tolist() == [[1, 0], [0, 1], [0, 0]]
    assert rho.mean.matrix[:2, :2] == close(qubit.mean)
    coherence = 0.8**0.5 / 2 * np.exp(-(0.7**2) / 2)
    assert abs(rho.mean.matrix[0, 1] - coherence) < 4 * rho.stderr.matrix[0, 1] < 0.1


@pytest.mark.parametrize("query", ["density_matrix", "density_mpo"])
@pytest.mark.parametrize(
    "given", [{"indistinguishability": 0.9}, {"gram": [[1, 0.5], [0.5, 1]]}, {"g2": 0.01}], ids=str
)
def test_partly_distinguishable_photons_are_refused_by_name(query, given):
    with pytest.raises(ValueError, match=f"`{query}`.*`{next(iter(given))}`.*`qubit_state`"):
        getattr(ob.Experiment(haar(3), [1, 1, 0], **given), query)()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda lab: lab.density_matrix([0, 1], herald={1: 0}), "`herald` and `modes`"),
        (lambda lab: lab.density_matrix([0, 0]), "`modes`"),
        (lambda lab: lab.density_mpo(herald={0: 1, 1: 1, 2: 0}), "`herald`"),
        (lambda lab: lab.density_mpo(herald={0: 2}), "`herald`"),
        (lambda lab: lab.density_mpo(0), "`cutoff_dim`"),
        (lambda lab: lab.density_mpo(cutoff=4), "`cutoff`"),
        (lambda lab: lab.density_mpo(info=[]), "`info`"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(ob.Experiment(haar(3), [1, 1, 0], detectors="threshold"))
