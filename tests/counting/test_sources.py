"""Kets, pairs, thermal light and mixtures: against thewalrus, closed forms and the oracle."""

import itertools
import math

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import poisson
from thewalrus import symplectic, threshold_detection_prob
from thewalrus.quantum import density_matrix_element

import obmps_plugin as ob
from obmps_plugin._counting.coherent_shots import StateDrawer
from obmps_plugin._counting.experiment import statistics_of
from obmps_plugin.adapters.strawberryfields import sf
from tests import oracle
from tests.counting import labs
from tests.support import SPLITTER, brickwork, fit, forcing, haar

from_sources = ob.Experiment.from_sources


def close(value, rel=1e-10):
    return pytest.approx(value, rel=rel, abs=0)


def test_photon_pairs_are_the_s2gate_on_vacuum():
    program = sf.Program(2)
    with program.context as q:
        sf.ops.S2gate(0.4, 0.9) | q
    ket = sf.Engine("fock", backend_options={"cutoff_dim": 5}).run(program).state.ket()
    assert ob.photon_pairs(0.4, 0.9, 5) == pytest.approx(ket, abs=1e-14)


def test_lossy_pair_sources_against_thewalrus():
    settings = {(0, 2): (0.12, 0.7), (3, 1): (0.1, -1.9)}
    passing, seen = np.array([0.9, 0.6, 0.7, 0.8]), np.array([0.5, 0.9, 1, 0.7])
    squeezers = np.eye(8)
    for modes, (r, phi) in settings.items():
        squeezers = (
            symplectic.expand(symplectic.two_mode_squeezing(r, phi), list(modes), 4) @ squeezers
        )
    matrix = seen[:, None] ** 0.5 * haar(4, 1) * passing**0.5
    means, covariance = symplectic.passive_transformation(
        np.zeros(8), squeezers @ squeezers.T, matrix
    )
    sources = {modes: ob.photon_pairs(r, phi, 7) for modes, (r, phi) in settings.items()}
    given = {"transmission": passing, "efficiency": seen}

    patterns = [t for t in itertools.product(range(3), repeat=4) if sum(t) <= 3]
    theirs = [density_matrix_element(means, covariance, list(t), list(t)).real for t in patterns]
    ours = from_sources(haar(4, 1), sources, **given).probabilities(patterns)
    assert ours == pytest.approx(theirs, abs=1e-12)
    clicks = from_sources(haar(4, 1), sources, detectors="threshold", **given).distribution()
    for pattern, chance in clicks.items():
        right = threshold_detection_prob(means, covariance, np.array(pattern)).real
        assert chance == pytest.approx(right, abs=1e-12)


def test_coherent_states_interfere_by_their_overlap():
    a, b, x = 0.8, 0.5 * np.exp(0.6j), 0.49
    sources = {0: ob.coherent(a, 18), 1: ob.coherent(b, 18)}
    lab = from_sources(haar(2), sources, indistinguishability=x, efficiency=[0.9, 0.6])
    first, second = haar(2).T * [[a], [b]]
    means = abs(first) ** 2 + abs(second) ** 2 + 2 * x**0.5 * (first.conj() * second).real
    means *= [0.9, 0.6]
    assert lab.probability([3, 1]) == close(poisson.pmf([3, 1], means).prod())
    assert lab.moment([0, 1, 1]) == close(means[0] * (means[1] + means[1] ** 2))


def test_thermal_light_bunches():
    lab = from_sources(SPLITTER, {0: ob.thermal(0.4, 40)}, efficiency=0.5)
    assert lab.moment([0, 1]) == close(2 * 0.1**2)
    assert lab.marginal([1])[3] == close(0.1**3 / 1.1**4)


def test_the_correlators_of_many_dim_sources_take_no_table():
    lab = ob.Experiment(haar(300), [1] * 300, brightness=0.5, g2=0.04, indistinguishability=0.9)
    assert lab.plan("moment", [0, 1]).method == "closed form"
    second = (1 - 0.02 - math.sqrt(1 - 0.04)) / 0.04
    assert lab.moment([7]) == close(0.5 + second)


def test_a_source_that_was_cut_off_is_not_renormalised():
    lab = from_sources(np.eye(2), {0: [0.707, 0.707], 1: ob.mixture([0.4, 0.5995])})
    assert lab.distribution().total == close(2 * 0.707**2 * 0.9995)
    assert lab.marginal([0])[1] == lab.moment([0]) == close(0.707**2 * 0.9995)
    assert lab.sample(4000, seed=0).mean(axis=0) == pytest.approx([0.5, 0.6], abs=0.03)
    assert (lab.photons, lab.n_photons) == (None, None)


def test_photon_counts_are_the_usual_experiment_with_a_gram_row_for_each_source():
    gram, matrix = np.array([[1, 0.6j, 0.2], [-0.6j, 1, 0.5], [0.2, 0.5, 1]]), haar(4)
    lab = from_sources(matrix, {3: 1, 0: 2, 1: 1}, gram=gram, g2=0.1)
    rows = [1, 1, 2, 0]
    exact = oracle.distribution(matrix, [2, 1, 0, 1], gram=gram[rows][:, rows], g2=0.1)
    assert dict(lab.distribution()) == close(exact)
    assert (lab.photons, lab.n_photons) == ((2, 1, 0, 1), 4)


@pytest.mark.parametrize("apart", [True, False])
def test_heralded_pairs_against_the_oracle(apart):
    """Idlers with detectors of their own make the pairs a mixture."""
    matrix = block_diag(np.eye(2), haar(2)) if apart else block_diag(haar(2, 1), haar(2))
    sources = {(0, 2): labs.pairs(0.5, 0.3, 2), (1, 3): labs.pairs(0.4, 2.0, 1)}
    given = {"indistinguishability": 0.8, "efficiency": [0.5, 0.6, 0.9, 1]}
    exact, lab = oracle.of_sources(matrix, sources, **given), from_sources(matrix, sources, **given)
    assert lab.probabilities(list(exact)) == pytest.approx(
        list(exact.values()), rel=1e-10, abs=1e-20
    )
    assert (lab.plan("sample", 10).method == "distribution") != apart
    assert fit(lab.sample(20_000, seed=1), exact) > 1e-4


CHAIN = {mode: {(0,): 0.8, (1,): 0.6 * 1j**mode} for mode in (0, 2, 3, 5)} | {6: 1}


@pytest.mark.parametrize("detectors", ["counting", "multiplexed"])
def test_kets_in_a_shallow_circuit_close_one_after_another(detectors):
    matrix, described = brickwork(7, 2), labs.DETECTORS[detectors]
    given = {"indistinguishability": 0.7, "efficiency": [1, 1, 0.6, 1, 1, 0.8, 1]}
    exact = oracle.of_sources(matrix, CHAIN, detectors=described, **given)
    lab = from_sources(matrix, CHAIN, detectors=labs.detectors(described), **given)
    likely = sorted(exact, key=exact.get)[-300::30]
    with forcing("table"):
        assert [lab.probability(t) for t in likely[-3:]] == close([exact[t] for t in likely[-3:]])
    with forcing("doubled merge"):
        assert [lab.probability(t) for t in likely] == close([exact[t] for t in likely])
        whole = lab.distribution()
        assert [whole[t] for t in likely] == close([exact[t] for t in likely])
        assert fit(lab.sample(20_000, seed=1), exact) > 1e-4


@pytest.mark.parametrize("detectors", ["counting", "threshold"])
@pytest.mark.parametrize("overlaps", [{}, {"gram": np.array([[1, 0.6j], [-0.6j, 1]])}])
def test_pure_sources_as_one_state(overlaps, detectors):
    sources = labs.SOURCES["pairs"] | {3: {(0,): 0.6, (1,): 0.8j}}
    given = {"efficiency": [1, 0.7, 1, 0.9], "detectors": detectors, **overlaps}
    exact, lab = (
        oracle.of_sources(haar(4), sources, **given),
        from_sources(haar(4), sources, **given),
    )
    heralded = {t[2:]: p for t, p in exact.items() if t[:2] == (1, 0)}
    with forcing("table"):
        assert dict(lab.distribution(herald={0: 1, 1: 0})) == close(heralded)
        assert lab.binned([[0, 2]])[1] == close(
            sum(p for t, p in exact.items() if t[0] + t[2] == 1)
        )
    assert (
        fit(StateDrawer(statistics_of(lab).model).draw(20_000, np.random.default_rng(0)), exact)
        > 1e-4
    )


def test_samples_of_a_long_chain_of_pairs_against_its_moments():
    sources = {(k, k + 1): ob.photon_pairs(0.6, k, 3) for k in range(1, 39, 2)}
    sources = {modes: ket / np.linalg.norm(ket) for modes, ket in sources.items()}
    lab = from_sources(brickwork(40, 2), sources, indistinguishability=0.6, transmission=0.8)
    assert lab.plan("sample", 3000).method == "mps"
    samples = lab.sample(3000, seed=1)
    for modes in ([0], [20], [19, 20], [8, 10], [38, 39]):
        products = samples[:, modes].prod(axis=1)
        right = lab.moment(modes) / lab.moment([])
        assert abs(products.mean() - right) < 4 * products.std() / 3000**0.5


def test_heralds_of_any_rarity_are_met_without_rejection():
    sources = {(k, 6 + k): ob.photon_pairs(1e-3, 0, 2) for k in range(6)}
    lab = from_sources(block_diag(np.eye(6), haar(6)), sources, indistinguishability=0.9)
    with forcing("doubled merge"):
        samples = lab.sample(3000, seed=1, herald={0: 1, 1: 0, 2: 1, 3: 1, 4: 0, 5: 0})
    exact = oracle.distribution(haar(6), [1, 0, 1, 1, 0, 0], indistinguishability=0.9)
    assert fit(samples, exact) > 1e-4


def test_a_herald_that_interference_forbids_is_refused():
    sources = {0: ob.mixture([0, 1]), 1: 1, 2: [0.6, 0.8], 3: [0.6, 0.8j]}
    lab = from_sources(block_diag(SPLITTER, haar(2)), sources)
    with forcing("doubled merge"), pytest.raises(ValueError, match=r"`herald`.*never be met"):
        lab.sample(5, herald={0: 1, 1: 1})


def test_many_weak_kets_are_drawn_from_their_state():
    lab = from_sources(haar(14), dict.fromkeys(range(14), ob.coherent(0.1, 5)), dark_counts=0.01)
    assert lab.plan("sample", 100).method == "photon number"
    right = abs(haar(14).sum(axis=1) * 0.1) ** 2 + 0.01
    assert (
        abs(lab.sample(20_000, seed=1).mean(axis=0) - right) < 4 * (right / 20_000) ** 0.5
    ).all()


def test_a_mixture_is_drawn_first():
    lab = from_sources(haar(40), dict.fromkeys(range(20), ob.thermal(0.3, 15)), transmission=0.9)
    assert lab.plan("sample", 10).method == "clifford"
    samples = lab.sample(4000, seed=1)
    for modes in ([3], [5, 6], [7, 7]):
        products = samples[:, modes].prod(axis=1)
        assert abs(products.mean() - lab.moment(modes)) < 4 * products.std() / 4000**0.5


@pytest.mark.parametrize("kind", ["kets", "superposition"])
def test_a_circuits_experiment(kind):
    if kind == "kets":
        circ = ob.Circuit.from_kets([[0.6, 0.8j], 1, [0.8, 0, -0.6]])
        sources = {0: {(0,): 0.6, (1,): 0.8j}, 1: 1, 2: {(0,): 0.8, (2,): -0.6}}
    else:
        circ = ob.Circuit.from_superposition({(2, 1, 0): 0.6, (0, 1, 2): 0.8j})
        sources = {(0, 2): {(2, 0): 0.6, (0, 2): 0.8j}, 1: 1}
    circ.interferometer(haar(3))
    circ.loss(0.7, 1)
    circ.bs(0.4, 0.2, 1, 2)
    given = {"indistinguishability": 0.8, "g2": [0, 0.1, 0], "detectors": "threshold"}
    exact = oracle.of_sources(circ.matrix, sources, **given)
    assert dict(circ.experiment(**given).distribution()) == close(exact)


def test_the_references_check_pair_sources():
    sources = {(0, 1): ob.photon_pairs(0.3, 0.2, 3), (2, 3): ob.photon_pairs(0.2, 1.0, 3)}
    lab = from_sources(
        haar(4), sources, efficiency=0.7, indistinguishability=0.9, detectors="threshold"
    )
    report = ob.crosscheck(lab, against=["thewalrus", "perceval"])
    assert (report.ok, len(report.patterns), len(report.references)) == (True, 16, 2), report
    wrong = from_sources(
        haar(4).T, sources, efficiency=0.7, indistinguishability=0.9, detectors="threshold"
    )
    assert "transposed" in ob.crosscheck(lab, against=[], values=wrong.distribution()).diagnosis


def three(sources, **imperfections):
    return lambda: from_sources(haar(3), sources, **imperfections)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (three([1, 1, 0]), "`sources`"),
        (three({3: 1}), "`sources`"),
        (three({0: 1, (1, 0): np.eye(2) / 2}), "`sources` puts two sources on mode 0"),
        (three({(0, 1): [0.6, 0.8]}), r"`sources\[\(0, 1\)\]`.*axis"),
        (three({0: np.eye(2) / 2}), r"`sources\[0\]`.*axis"),
        (three({0: [0.8, 0.8]}), r"`sources\[0\]` has the weight 1.28"),
        (three({0: [0, 0]}), r"`sources\[0\]` has the weight 0"),
        (three({0: -1}), r"`sources\[0\]`"),
        (three({(0, 1): 1}), r"`sources\[\(0, 1\)\]`"),
        (three({(0, 1): {(1,): 1}}), r"`sources\[\(0, 1\)\]`"),
        (three({0: 1, 1: [0.6, 0.8]}, g2=0.1), "`g2` belongs to photon counts"),
        (three({0: ob.thermal(1, 3)}, brightness=0.5), "`brightness` belongs"),
        (
            three({(0, 1): np.eye(2) / 2}, indistinguishability=[1, 0.5, 1]),
            "`indistinguishability`",
        ),
        (three({0: 2, 1: 1}, gram=np.eye(3)), "`gram`.*2 sources"),
        (three({0: 1}, efficency=1), "`from_sources`.*'efficency'"),
        (lambda: ob.mixture([0.7, 0.7]), "`probabilities`"),
        (lambda: ob.mixture([-0.1, 0.7]), "`probabilities`"),
        (lambda: ob.thermal(-1, 3), "`mean`"),
        (lambda: ob.photon_pairs(0.1, 0, 0), "`cutoff_dim`"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
