"""Experiment and Distribution as a user meets them."""

import math
import pickle

import numpy as np
import perceval as pcvl
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot

import obmps_plugin as ob
from obmps_plugin._fock.basis import Basis
from tests import oracle
from tests.support import SPLITTER, brickwork, gaussian, haar


def close(value):
    return pytest.approx(value, rel=1e-11, abs=1e-15)


@pytest.mark.parametrize(
    ("etas", "coincidences"), [((0.5, 0.5), 0), ((1, 0.8), 0.1), ((1, 0), 0.5)]
)
def test_the_two_state_model(etas, coincidences):
    experiment = ob.Experiment(SPLITTER, [1, 1], gram=ob.dichotomic_gram(etas))
    assert experiment.probability([1, 1]) == close(coincidences)


@pytest.mark.parametrize("photons", [[1, 1, 1, 0], [2, 0, 1, 0], [2, 2, 0, 0]])
@pytest.mark.parametrize(
    ("x", "g2", "transmission"), [(0.83, 0, 1), (0.6, 0.07, 0.7), (1, 0.3, 0.9)]
)
def test_percevals_noise_model(photons, x, g2, transmission):
    matrix = haar(4, 9)
    noise = pcvl.NoiseModel(indistinguishability=x, g2=g2, transmittance=transmission)
    processor = pcvl.Processor("SLOS", pcvl.Unitary(pcvl.Matrix(matrix)), noise=noise)
    processor.min_detected_photons_filter(0)
    processor.with_input(pcvl.BasicState(photons))
    theirs = {tuple(state): p for state, p in processor.probs(precision=0)["results"].items()}
    ours = ob.Experiment(matrix, photons, indistinguishability=x, g2=g2, transmission=transmission)
    assert max(abs(p - theirs.get(t, 0)) for t, p in ours.distribution().items()) < 1e-12


def test_the_gram_matrix_is_not_conjugated():
    """Seron, Novo and Cerf, arXiv:2203.01306: seven photons bunch with probability 0.00751."""
    w = np.exp(2j * np.pi * np.arange(5) / 5)
    states = np.hstack([np.eye(2), np.array([np.ones(5), w]) / 2**0.5])
    rows = np.hstack([np.eye(2), np.array([np.ones(5), w.conj()]) / 2**0.5]) * (2 / 7) ** 0.5
    gram = states.conj().T @ states
    values = [ob.Experiment(rows, [1] * 7, gram=g).binned([[0, 1]])[(7,)] for g in (gram, gram.T)]
    assert values == pytest.approx([0.00751, 0.00180], abs=5e-6)


@given(st.integers(0, 10**6), st.booleans(), st.booleans())
def test_any_contraction(seed, threshold, sparse):
    rng = np.random.default_rng(seed)
    m, k = rng.integers(1, 5, 2)
    matrix = gaussian(m, k, seed) * (rng.random((m, k)) < 0.7)
    matrix /= max(np.linalg.norm(matrix, 2), 1)
    photons = rng.multinomial(rng.integers(4), np.ones(k) / k)
    noise = {
        "transmission": rng.choice([0, 0.3, 1, 1], k),
        "efficiency": rng.choice([0, 0.5, 1, 1], m),
        "indistinguishability": rng.choice([0, 0.4, 1]),
        "detectors": "threshold" if threshold else "counting",
    }
    experiment = ob.Experiment(
        scipy.sparse.csr_array(matrix) if sparse else matrix, photons, **noise
    )
    distribution, exact = experiment.distribution(), oracle.distribution(matrix, photons, **noise)
    assert distribution.total == close(1)
    assert distribution.probabilities == close([exact.get(t, 0) for t in distribution])
    assert [experiment.probability(t) for t in distribution] == close(list(distribution.values()))
    assert [experiment.marginal(modes).total for modes in ([0], [])] == close([1, 1])
    assert experiment.moment([0]) == close(sum(t[0] * p for t, p in exact.items()))
    assert all(exact[tuple(t)] > 0 for t in experiment.sample(50, seed=seed).tolist())


def test_loss_in_the_matrix_reaches_every_query():
    experiment = ob.Experiment(0.7**0.5 * haar(3), [1, 1, 0])
    totals = experiment.binned([[0, 1, 2]])
    assert totals.probabilities == close([0.49, 0.42, 0.09])
    assert np.bincount(experiment.sample(20_000, seed=0).sum(axis=1)) / 2e4 == pytest.approx(
        [0.09, 0.42, 0.49], abs=0.015
    )


def test_rounding_and_gain():
    matrix = haar(6, 1)
    rounded = ob.Experiment(matrix.round(4), [1] * 6)
    assert np.linalg.norm(rounded.matrix, 2) > 1
    assert rounded.distribution().total == close(1)
    with pytest.raises(ValueError, match=r"`matrix`.*1\.05.*nearest_unitary"):
        ob.Experiment(1.05 * matrix, [1] * 6)
    with pytest.raises(ValueError, match="amplifies"):
        ob.Experiment(1e200 * matrix, [1] * 6)
    assert ob.nearest_unitary(1.05 * matrix) == close(matrix)
    assert ob.Experiment([[1, 5], [0, 5]], [1, 0]).probability([1, 0]) == 1  # Column 1 is dark.

    shallow = ob.Experiment(brickwork(12, 2).round(4), [1] + [0] * 10 + [1])
    assert shallow.probability([0] * 5 + [1] + [0] * 6) == 0


def test_vacuum():
    experiment = ob.Experiment(haar(3), [0, 0, 0], g2=0.1, gram=np.zeros((0, 0)))
    assert dict(experiment.distribution()) == {(0, 0, 0): 1}
    assert experiment.probabilities([[0, 0, 0], [0, 1, 0]]).tolist() == [1, 0]
    assert experiment.sample(2).tolist() == [[0, 0, 0]] * 2
    assert experiment.moment([1]) == 0
    assert experiment.probabilities([]).shape == (0,)
    assert experiment.sample(0).shape == (0, 3)


def test_a_herald_gives_the_success_rate():
    """The nonlinear sign gate of Knill, Laflamme and Milburn succeeds one time in four."""
    r, c = 2**0.5, (3 / 2**0.5 - 2) ** 0.5
    gate = [[1 - r, 2**-0.25, c], [2**-0.25, 0.5, 0.5 - 1 / r], [c, 0.5 - 1 / r, r - 0.5]]
    experiment = ob.Experiment(gate, [2, 1, 0])
    assert dict(experiment.distribution(herald={1: 1, 2: 0})) == {(2,): close(0.25)}
    assert dict(experiment.distribution(herald={0: 2, 1: 1, 2: 0})) == {(): close(0.25)}
    assert len(experiment.distribution(herald={1: 4})) == 0
    assert experiment.distribution(min_photons=10**9).total == 0


@pytest.mark.parametrize("noise", [{}, {"transmission": 0.8, "indistinguishability": 0.9}])
def test_conditions_prune_the_work(noise):
    experiment = ob.Experiment(haar(60), [1] * 8 + [0] * 52, **noise)
    herald = dict.fromkeys(range(6), 1)
    with ob.options(max_memory=2e8):
        with pytest.raises(ob.TooLargeError, match=r"`sample`, `marginal`.*`herald`"):
            experiment.distribution()
        heralded = experiment.distribution(herald=herald)
    ((pattern, value),) = heralded.most_likely(1)
    assert experiment.probability([1] * 6 + list(pattern)) == pytest.approx(value, rel=1e-10, abs=0)
    if noise:
        whole, full = (experiment.plan("distribution", min_photons=least) for least in (0, 8))
        assert full.operations < whole.operations


@pytest.mark.parametrize("photons", [[1] * 40, [10**9] + [0] * 39, [10**4] * 40])
@pytest.mark.parametrize("noise", [{}, {"indistinguishability": 0.5, "transmission": 0.9}])
def test_too_large(photons, noise):
    experiment = ob.Experiment(haar(40), photons, **noise)
    with pytest.raises(ob.TooLargeError):
        experiment.distribution()
    with pytest.raises(ob.TooLargeError):
        experiment.sample(10**13)


def test_the_mapping():
    distribution = ob.Experiment(haar(3), [1, 1, 0], transmission=[0.5, 0.9, 1]).distribution()
    assert "_patterns" not in vars(distribution)
    expected = np.vstack([ob.fock_basis(3, n) for n in (2, 1, 0)])
    assert list(distribution) == list(map(tuple, expected.tolist()))
    assert distribution.patterns.tolist() == expected.tolist()
    assert distribution.patterns.dtype == np.int8
    assert [distribution[t] for t in expected] == distribution.probabilities.tolist()
    assert (distribution[3, 0, 0], (3, 0, 0) in distribution, "ab" in distribution) == (
        0,
        False,
        False,
    )
    ranked = sorted(distribution.items(), key=lambda item: -item[1])
    assert distribution.most_likely(3) == ranked[:3]
    assert distribution.most_likely(99) == ranked
    assert pickle.loads(pickle.dumps(distribution)) == distribution
    with pytest.raises(ValueError, match="2 entries"):
        distribution[1, 1]
    for array in (distribution.probabilities, distribution.patterns):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 1
    assert ob.Experiment([[1]], [128]).distribution().patterns.dtype == np.int16
    heralded = ob.Experiment(haar(3), [1, 1, 0]).distribution(herald={0: 1})
    assert heralded.normalized().probabilities == close(heralded.probabilities / heralded.total)


@pytest.mark.parametrize(
    "basis", [Basis((1,) * 6, 2, 4), Basis((3, 0, 2, 1), 0, 6), Basis((), 0, 0)]
)
def test_capped_bases(basis):
    every = np.ndindex(*(cap + 1 for cap in basis.caps))
    listed = sorted((t for t in every if sum(t) in basis.totals), key=lambda t: (sum(t), t))[::-1]
    assert list(map(tuple, basis.patterns().tolist())) == listed
    assert basis.places(basis.patterns().astype(int)).tolist() == list(range(len(listed)))


def test_plot():
    distribution = ob.Experiment(haar(4), [1, 1, 1, 0]).distribution()
    ax = distribution.plot(limit=9)
    heights = sorted((bar.get_height() for bar in ax.patches), reverse=True)
    assert heights == [value for _, value in distribution.most_likely(9)]
    assert "9 likeliest of 20" in ax.get_xlabel()
    assert ax.get_yscale() == "linear"
    pyplot.close(ax.figure)


@pytest.mark.parametrize("conditions", [{}, {"postselect": {(0, 1): 0}}])
def test_the_plot_of_a_lossy_run_shows_its_full_coincidences(conditions):
    found = ob.Experiment(haar(8), [1] * 4 + [0] * 4, transmission=0.2).distribution(**conditions)
    ax = found.plot()
    full = sorted((value for pattern, value in found.items() if sum(pattern) == 4), reverse=True)
    shown = sorted(ax.containers[0].datavalues, reverse=True)
    assert len(ax.patches) == 40
    assert len(shown) >= 10
    assert shown == full[: len(shown)]
    assert ax.get_yscale() == "log"
    assert ax.get_ylim()[0] < shown[-1]
    pyplot.close(ax.figure)


def test_the_plot_of_one_mode_puts_each_bar_at_its_count():
    marginal = ob.Experiment(SPLITTER, [30, 30]).marginal([0])
    ax = marginal.plot()
    bars = {round(bar.get_center()[0]): bar.get_height() for bar in ax.patches}
    assert all(bars[count] == marginal[(count,)] for count in range(0, 61, 2))
    pyplot.close(ax.figure)


def test_long_labels_and_the_legend_leave_the_bars_in_view():
    ax = ob.Experiment(haar(100), [1] + [0] * 99, transmission=0.9).distribution().plot()
    ax.figure.draw_without_rendering()
    assert ax.bbox.height > 2 * ax.figure.dpi
    assert ax.get_legend().get_window_extent().x0 >= ax.bbox.x1
    pyplot.close(ax.figure)


def test_it_is_immutable_and_pickles():
    matrix, transmission = haar(3), np.array([0.5, 0.6, 0.7])
    experiment = ob.Experiment(
        matrix, [1, 1, 0], transmission=transmission, gram=[[1, 0.5j], [-0.5j, 1]]
    )
    before = experiment.probability([1, 0, 1])
    matrix[:] = transmission[:] = 0
    copy = pickle.loads(pickle.dumps(experiment))
    assert copy.probability([1, 0, 1]) == before
    assert repr(copy) == (
        "<Experiment: 2 photons, 3 output modes, transmission=0.5 to 0.7, Gram matrix, "
        "counting detectors>"
    )
    for name in ("matrix", "transmission", "efficiency", "gram"):
        assert not getattr(copy, name).flags.writeable
        with pytest.raises(AttributeError):
            setattr(copy, name, 1)


def test_a_rounded_gram_matrix_is_repaired():
    states = gaussian(2, 6, 1)
    states /= np.linalg.norm(states, axis=0)
    rounded = (states.conj().T @ states).round(4)
    assert np.linalg.eigvalsh(rounded)[0] < -1e-6
    experiment = ob.Experiment(haar(6), [1] * 6, gram=rounded)
    assert np.abs(experiment.gram - rounded).max() < 3e-4
    assert experiment.distribution().total == close(1)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"photons": [1, 1]}, "`photons` has 2 entries, but `matrix` has 3 input modes"),
        ({"transmission": 1.2}, r"`transmission` must lie in \[0, 1\]"),
        ({"transmission": [0.5, 0.5]}, "`transmission` must be one number or one for each"),
        ({"efficiency": [1, -0.1, 1]}, "`efficiency` must lie"),
        ({"efficiency": math.nan}, "`efficiency` must be finite"),
        ({"indistinguishability": 92}, "`indistinguishability` must lie"),
        ({"indistinguishability": 1, "gram": np.eye(3)}, "`gram` or `indistinguishability`"),
        ({"g2": 0.6}, r"`g2` must lie in \[0, 0.5\]"),
        ({"detectors": "pnr"}, "`detectors` must be one of"),
        ({"gram": np.eye(2)}, "`gram` must have a row and a column for each of the 3"),
        ({"gram": 0.99 * np.eye(3)}, "`gram` must have a unit diagonal"),
        ({"gram": np.eye(3) + 0.5j * (1 - np.eye(3))}, "`gram` must be Hermitian"),
        ({"gram": 1.9 * np.eye(3) - 0.9}, "`gram` must be positive"),
    ],
)
def test_bad_arguments(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ob.Experiment(**{"matrix": haar(3), "photons": [1, 1, 1], **keywords})


@pytest.mark.parametrize(
    ("query", "message"),
    [
        (lambda e: e.probability([1, 1]), "`pattern` has 2 entries"),
        (lambda e: e.probability([2, 0, 0]), "`pattern` holds a count of 2, but threshold"),
        (lambda e: e.log_probabilities([[2, 0, 0]]), "`patterns` holds a count of 2"),
        (lambda e: e.probabilities([1, 0, 0]), "`patterns` must hold one pattern per row"),
        (lambda e: e.distribution(herald={0: 2}), "`herald` holds a count of 2"),
        (lambda e: e.distribution(herald={3: 1}), "`herald` names mode 3"),
        (lambda e: e.distribution(herald=[1]), "`herald` must map"),
        (lambda e: e.distribution(min_photons=-1), "`min_photons` must be at least 0"),
        (lambda e: e.sample(-1), "`shots` must be at least 0"),
        (lambda e: e.sample(1, seed="a"), "`seed` must be"),
        (lambda e: e.marginal([0, 0]), "`modes` must name each mode once"),
        (lambda e: e.marginal({2, 0}), "`modes` must be a list"),
        (lambda e: e.moment([-1]), "`modes` names mode -1"),
        (lambda e: e.binned([0, 1]), "`bins` must be a list of lists"),
        (lambda e: e.binned([[0, 1], [1]]), "`bins` must name each mode once"),
        (lambda e: ob.dichotomic_gram([1.5]), "`etas` must lie"),
    ],
)
def test_bad_queries(query, message):
    with pytest.raises((ValueError, TypeError), match=message):
        query(ob.Experiment(haar(3), [1, 1, 1], detectors="threshold"))
