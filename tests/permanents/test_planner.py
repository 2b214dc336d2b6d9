"""The planner's choices, its accuracy guard, its limits, and bad input."""

import math
import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import thewalrus

import obmps_plugin as ob
from obmps_plugin._base.jobs import watching
from tests.support import SPLITTER, brickwork, gaussian, haar


def fourier(n):
    return np.exp(2j * np.pi * np.outer(range(n), range(n)) / n) / n**0.5


def test_choices():
    assert ob.plan(gaussian(6, 6)) == ob.Plan("merge", 6 * 2**5, 1024, None)
    for n in (16, 24):
        plan = ob.plan(gaussian(n, n))
        assert (plan.method, plan.fallback) == ("glynn", "merge")
        assert plan.operations == pytest.approx(n * 2 ** (n - 1))
        assert plan.memory < 1e6
    assert ob.plan(gaussian(50, 50)).fallback is None
    assert ob.plan(SPLITTER, row_counts=[100, 100], col_counts=[100, 100]).method == "merge"


def test_the_mask_goes_on_the_cheaper_side():
    matrix, single, bunched = gaussian(60, 3), [1] * 60, [20] * 3
    assert ob.plan(matrix, row_counts=single, col_counts=bunched).operations < 1e6
    assert ob.plan(matrix.T, row_counts=bunched, col_counts=single).operations < 1e6


def test_heavy_bunching_keeps_a_light_cone_cheap():
    matrix = brickwork(40, 3)
    plans = [ob.plan(matrix, row_counts=[k] * 40, col_counts=[k] * 40) for k in (8, 9)]
    assert plans[1].operations < 3 * plans[0].operations


def test_glynn_uses_repeats():
    plan = ob.plan(gaussian(14, 14), row_counts=[2] * 14, col_counts=[2] * 14)
    assert plan.method == "glynn"
    assert plan.operations == pytest.approx(28 * 3**13)


def test_blocks_are_planned_apart():
    parts = [gaussian(n, n, n) for n in (18, 18, 3, 1, 17)]
    matrix = scipy.linalg.block_diag(*parts)
    matrix[:18, 18:] = 1  # In no term.
    assert ob.plan(matrix).operations < 1e7
    assert ob.permanent(matrix) == pytest.approx(math.prod(map(ob.permanent, parts)), rel=1e-10)


@pytest.mark.parametrize("n", [18, 22])
def test_a_poor_glynn_sum_is_replaced_by_the_merge(n):
    matrix = np.eye(n) + 1e-3 * gaussian(n, n)
    matrix[:2, :2] = [[1, 1], [1, -1 + 1e-9]]
    matrix[:2, 2:] *= 1e-9
    with watching() as ran:
        value = ob.permanent(matrix)
    assert (ran[0], ran[-1]) == ("glynn", "merge/dense")
    # The permanent is linear in each row, so the part that cancels can be taken out, exactly.
    right = (1 + matrix[1, 1]) * thewalrus.perm(matrix[2:, 2:])
    for row in (0, 1):
        part = matrix.copy()
        part[row] *= 1e9 * (np.arange(n) >= 2)
        part[0, 2:] *= 1 - row
        right += 1e-9 * thewalrus.perm(part)
    # That is 1e-9 of the permanent's scale, and so below the floor, where 1e-14 of it is promised.
    assert abs(right) == pytest.approx(1e-9, rel=0.1, abs=0)
    assert abs(value - right) < 1e-15


def test_a_poor_glynn_sum_warns_when_no_merge_fits():
    matrix = haar(44)[:22, :22]
    minors = [ob.permanent(np.delete(matrix[1:], j, axis=1), method="merge") for j in range(22)]
    matrix[0, 0] -= (1 - 1e-8) * (matrix[0] @ minors) / minors[0]
    with ob.options(max_memory=2e6):
        assert ob.plan(matrix).fallback is None
        with pytest.warns(ob.AccuracyWarning, match="max_memory") as caught:
            ob.permanent(matrix)
    assert caught[0].filename == __file__
    with pytest.warns(ob.AccuracyWarning):
        ob.permanent(matrix, method="glynn")


@pytest.mark.parametrize("max_memory", [None, 2e6])
@pytest.mark.parametrize("n", [4, 12, 22])
def test_a_suppressed_amplitude_does_not_warn(n, max_memory):
    classical = math.sqrt(math.factorial(n) / n**n)
    with ob.options(max_memory=max_memory):
        assert abs(ob.permanent(fourier(n))) < 1e-12 * classical
        assert abs(ob.permanent(fourier(n), method="glynn")) < 1e-12 * classical
        for pattern in ([101, 101], [199, 3]):
            assert abs(ob.OBMPS(SPLITTER, [101, 101]).amplitude(pattern)) < 1e-14


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"matrix": gaussian(60, 60)}, r"60 photons needs about 3\.46e\+19 operations"),
        ({"matrix": gaussian(40, 40), "method": "merge"}, "merge of 40 photons.*TB"),
        ({"matrix": gaussian(1100, 1100)}, "operations"),
        ({"matrix": SPLITTER, "row_counts": [5e8] * 2, "col_counts": [5e8] * 2}, r"1e\+09 photons"),
    ],
)
def test_too_large(arguments, message):
    ob.plan(gaussian(30, 30))  # Load the kernels that planning needs.
    tracemalloc.start()
    with pytest.raises(ob.TooLargeError, match=message):
        ob.permanent(**arguments)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3e8


@pytest.mark.parametrize("n", [6, 12, 22])
def test_limits_reach_every_path(n):
    with ob.options(max_operations=50), pytest.raises(ob.TooLargeError, match="max_operations"):
        ob.permanent(gaussian(n, n))
    with ob.options(max_memory=100), pytest.raises(ob.TooLargeError, match="max_memory"):
        ob.permanent(gaussian(n, n), method="merge")


@pytest.mark.parametrize(
    ("matrix", "keywords", "message"),
    [
        (np.ones((2, 3)), {}, "`matrix` must be square"),
        ([1, 2], {}, "`matrix` must have two dimensions"),
        ([[1, 2], [3]], {}, "`matrix`.*one length"),
        ([["1", "2"], ["3", "4"]], {}, "`matrix` must hold numbers"),
        (None, {}, "`matrix` must hold numbers"),
        (np.full((3, 3), np.nan), {}, "`matrix` must be finite"),
        (np.full((12, 12), complex(1, np.inf)), {}, "`matrix` must be finite"),
        (scipy.sparse.csr_array([[np.nan]]), {}, "`matrix` must be finite"),
        (np.ma.masked_equal(np.eye(2), 0), {}, "`matrix` has masked"),
        (np.eye(2), {"method": "glyn"}, "`method` must be one of"),
        (np.eye(2), {"row_counts": [1]}, "`row_counts` has 1 entries"),
        (np.eye(2), {"row_counts": [3, -1]}, "`row_counts` must not be negative"),
        (np.eye(2), {"col_counts": [1.5, 0.5]}, "`col_counts` must hold whole"),
        (np.eye(2), {"col_counts": [2, 1]}, "2 rows and 3 columns"),
    ],
)
def test_bad_input(matrix, keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ob.permanent(matrix, **keywords)
