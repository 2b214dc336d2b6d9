"""Bins of many photons, heralds beside them, and all the moments at once."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
import thewalrus
from scipy.linalg import block_diag
from scipy.stats import binom

import obmps_plugin as ob
from obmps_plugin._counting.rows import plain_numbers
from obmps_plugin._counting.table import Table
from tests.routes.jobs import first, gram, loops, lossy
from tests.support import SPLITTER, brickwork, forcing, haar


def test_a_bin_of_all_modes_is_binomial():
    lab = ob.Experiment(haar(200), first(100, 200), transmission=0.7, indistinguishability=0.9)
    found = lab.binned([range(200)])
    assert found.probabilities == pytest.approx(binom.pmf(found.patterns[:, 0], 100, 0.7), rel=1e-9)
    assert len(found) == 101


def test_unequal_detectors_make_the_total_interfere():
    """Behind each splitter of 36:64, one detector is blind. It sees 0, 1 or 2 photons."""
    matrix = np.kron(np.eye(8), [[0.6, -0.8], [0.8j, 0.6j]])
    found = ob.Experiment(matrix, [1] * 16, efficiency=[1, 0] * 8).binned([range(16)])
    expected = np.polynomial.polynomial.polypow([0.4608, 0.0784, 0.4608], 8)
    assert [found[k,] for k in range(17)] == pytest.approx(expected, rel=1e-9)


def test_the_ends_of_a_large_bin_are_permanents():
    n, matrix = 20, haar(40)
    lab = ob.Experiment(matrix, first(n, 40))
    assert lab.plan("binned", [range(20)]).method == "circles"
    found = lab.binned([range(20)])
    for count, rows in (n, matrix[:20, :n]), (0, matrix[20:, :n]):
        assert found[count,] == pytest.approx(thewalrus.perm(rows.conj().T @ rows).real, rel=1e-9)
    assert found.total == pytest.approx(1, rel=1e-12)


@pytest.mark.parametrize(
    ("bins", "herald"),
    [([[0, 5]], None), ([range(15)], None), ([[1, 2, 3], [9, 7]], None), ([[1, 2, 3]], {0: 2})],
)
@pytest.mark.parametrize(
    "given",
    [{"transmission": 0.1, "g2": 0.02}, {"transmission": 0.1, "gram": gram(3, 6)}],
    ids=["faint", "gram"],
)
def test_circles_keep_the_digits_of_far_tails(bins, herald, given):
    photons = [1] * 6 + [0] * 10 if "g2" in given else [3, 1, 0, 2] + [0] * 12
    lab = ob.Experiment(lossy(16), photons, **given)
    with forcing("polynomial merge"):
        expected = lab.binned(bins, herald=herald).probabilities
    with forcing("circles"):
        assert lab.binned(bins, herald=herald).probabilities == pytest.approx(expected, 1e-9, 0)
    assert expected.min() < 1e-6


@pytest.mark.parametrize(("photons", "transmission"), [(50, 0.01), (72, 0.9)])
def test_circles_of_bunched_sources_stay_within_the_range_of_a_float(photons, transmission):
    """Equal loss thins the lossless counts binomially."""
    sent, counts = [photons] * 3 + [0] * 17, np.arange(3 * photons + 1)
    with forcing("polynomial merge"):
        lossless = ob.Experiment(haar(20), sent).binned([range(10)])
    expected = binom.pmf(counts[:, None], counts, transmission) @ [lossless[k,] for k in counts]
    lab = ob.Experiment(haar(20), sent, transmission=transmission)
    assert lab.plan("binned", [range(10)]).method == "circles"
    found = lab.binned([range(10)])
    assert [found[k,] for k in counts] == pytest.approx(expected, rel=1e-9, abs=1e-300)
    # One pattern by itself, where its contour cancels to 3e-9.
    alone = Table(lab._statistics, [list(range(10))], {}).generating.scaled_probabilities(
        np.array([[30]])
    )
    assert plain_numbers(alone.run())[0] == pytest.approx(expected[30], rel=1e-9, abs=0)


def test_many_bins_are_refused_within_the_memory():
    lab = ob.Experiment(haar(400), first(200, 400))
    tracemalloc.start()
    with ob.options(max_memory=5e7), pytest.raises(ob.TooLargeError, match="100 bins"):
        lab.binned(np.arange(200).reshape(-1, 2).tolist())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e7


def test_a_small_bin_of_many_photons_adds_up_its_modes():
    matrix = haar(60)
    found = ob.Experiment(matrix, first(30, 60)).binned([[0, 1]])
    form = matrix[:2, :30].conj().T @ matrix[:2, :30]
    mean, counts = form.trace().real, found.patterns[:, 0]
    pairs = mean**2 + (np.abs(form) ** 2).sum() - 2 * (np.diag(form).real ** 2).sum()
    assert counts @ found.probabilities == pytest.approx(mean, rel=1e-9)
    assert (counts * (counts - 1.0)) @ found.probabilities == pytest.approx(pairs, rel=1e-9)


@pytest.mark.parametrize("detectors", ["counting", "threshold", ob.Detector.multiplexed(2)])
def test_a_herald_in_a_long_loop(detectors):
    lab = loops(400, 1, transmission=0.9).experiment(detectors=detectors)
    joint, found = lab.marginal([200, 199]), lab.marginal([200], herald={199: 1})
    assert [found[k,] for k in range(3)] == pytest.approx([joint[k, 1] for k in range(3)], rel=1e-9)


@pytest.mark.parametrize("matrix", [lossy(9), brickwork(9, 2), np.kron(np.eye(4), SPLITTER)])
def test_all_moments_are_those_of_the_distribution(matrix):
    n_modes = len(matrix)
    lab = ob.Experiment(matrix, first(4, n_modes), transmission=0.8)
    whole = lab.distribution()
    weighted = whole.patterns.T * whole.probabilities
    assert lab.plan("moments", 2).method == "closed form"
    assert lab.moments(1) == pytest.approx(weighted.sum(axis=1), rel=1e-12)
    assert lab.moments(2) == pytest.approx(weighted @ whole.patterns, rel=1e-9, abs=1e-28)


def test_moments_are_priced_by_the_modes_that_light_reaches():
    matrix = block_diag(haar(32), np.eye(40))
    lab = ob.Experiment(matrix, first(26, 72), detectors="threshold", gram=gram(8, 26))
    assert lab.plan("moments", 2).operations > 400 * lab.plan("moment", [0, 1]).operations


def test_means_keep_a_sparse_matrix_sparse():
    matrix = scipy.sparse.kron(scipy.sparse.eye(4000), haar(2))
    lab = ob.Experiment(matrix, [2, 0] * 4000, transmission=0.8, dark_counts=0.01)
    with ob.options(max_memory=1e7):
        assert lab.plan("moments", 1).method == "closed form"
        expected = np.tile(1.6 * np.abs(haar(2)[:, 0]) ** 2 + 0.01, 4000)
        assert lab.moments(1) == pytest.approx(expected, rel=1e-12)


def test_a_herald_that_no_light_can_give():
    assert ob.Experiment(haar(3), [1, 1, 0]).moment([0], herald={1: 10**9}) == 0
    with pytest.raises(ob.TooLargeError):
        ob.Experiment(haar(3), [1, 1, 0], dark_counts=0.01).moment([0], herald={1: 10**12})


def test_arguments():
    lab = ob.Experiment(haar(3), [1, 1, 0], detectors="threshold")
    for query, argument in ("marginal", [0, 1]), ("binned", [[0, 1]]), ("moment", [1, 1]):
        with pytest.raises(ValueError, match=r"`herald` and `(modes|bins)` both name mode 1"):
            getattr(lab, query)(argument, herald={1: 1})
        with pytest.raises(ValueError, match="`herald`"):
            getattr(lab, query)(argument, herald={2: 2})
    for order in 0, 3, 1.5:
        with pytest.raises(ValueError, match="`order`"):
            lab.moments(order)
    assert len(ob.Experiment(haar(3), [1, 1, 0]).marginal([0], herald={1: 3})) == 0
