import functools
import math

import numpy as np
import pytest

import obmps_plugin as ob
from tests.support import gaussian, haar, permanent_by_definition


def test_the_tensor_of_three_photons_in_the_paper():
    assert ob.sierpinski([2, 3, 5]).toarray().tolist() == [
        [1, 0, 0, 0, 0, 0, 0, 0],
        [5, 1, 0, 0, 0, 0, 0, 0],
        [3, 0, 1, 0, 0, 0, 0, 0],
        [15, 3, 5, 1, 0, 0, 0, 0],
        [2, 0, 0, 0, 1, 0, 0, 0],
        [10, 2, 0, 0, 5, 1, 0, 0],
        [6, 0, 2, 0, 3, 0, 1, 0],
        [30, 6, 10, 2, 15, 3, 5, 1],
    ]


def test_the_four_photon_example_in_the_paper():
    """Photons in modes 1 to 4 are seen in modes 1, 3, 7 and 8, counted from 1."""
    matrix, rows = haar(8, 1), [0, 2, 6, 7]
    a, b, c, d = (ob.sierpinski(matrix[row, :4], 1) for row in rows)
    right = permanent_by_definition(matrix[rows, :4])
    assert ((a @ b) @ (c @ d))[15, 0] == pytest.approx(right, abs=1e-15)
    assert np.count_nonzero((a @ b).toarray()[15]) == 6
    state = ob.OBMPS(matrix, [1, 1, 1, 1, 0, 0, 0, 0])
    assert state.amplitude([1, 0, 1, 0, 0, 0, 1, 1]) == pytest.approx(right, abs=1e-15)


@pytest.mark.parametrize("zeros", [[], [1], [0, 4], [0, 1, 2, 3, 4]])
def test_lines_are_parts_of_the_kronecker_product(zeros):
    u = gaussian(1, 5)[0]
    u[zeros] = 0
    whole = functools.reduce(np.kron, [np.array([[1, 0], [x, 1]]) for x in u])
    taken = np.bitwise_count(np.arange(32)[:, None] ^ np.arange(32))
    np.testing.assert_allclose(ob.sierpinski(u).toarray(), whole, rtol=1e-14)
    for count in range(7):
        line = ob.sierpinski(u, count)
        np.testing.assert_allclose(line.toarray(), whole * (taken == count), rtol=1e-14)
        assert line.nnz == np.count_nonzero(whole * (taken == count))


def test_one_line_does_not_cost_the_whole_tensor():
    with ob.options(max_memory=1e8):
        assert ob.sierpinski(np.ones(22), 20).nnz == math.comb(22, 20) * 4
        with pytest.raises(ob.TooLargeError, match="count"):
            ob.sierpinski(np.ones(22))


def test_no_photons():
    assert ob.sierpinski([]).toarray().tolist() == [[1]]
    assert ob.sierpinski([], 1).nnz == 0


@pytest.mark.parametrize(
    ("arguments", "name"),
    [(([[1, 2]],), "coefficients"), (([np.nan],), "coefficients"), (([1], -1), "count")],
)
def test_bad_input(arguments, name):
    with pytest.raises(ValueError, match=name):
        ob.sierpinski(*arguments)
