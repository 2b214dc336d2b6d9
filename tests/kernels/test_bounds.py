"""Each raw load and store is checked whenever numba checks its own indexing."""

import numba
import numpy as np
import pytest

from obmps_plugin._kernels import strips, vectors
from obmps_plugin._kernels.vectors import SPAN, WIDE, splat_quad, splat_span, splat_wide

STARTS = (0,) * (SPAN - 1) + (1,)
SPARE = 8 * WIDE

#: An access at place i of the array a, beside a long b, and the last i that fits 2·WIDE entries.
ACCESSES = {
    "at": (lambda a, b, i: vectors.at(a, i), 2 * WIDE - 1),
    "put": (lambda a, b, i: vectors.put(a, i, 1j), 2 * WIDE - 1),
    "load_quad": (lambda a, b, i: vectors.lane_sum(vectors.load_quad(a, i)), WIDE // 2 - 1),
    "load_wide": (lambda a, b, i: vectors.lane_sum(vectors.load_wide(a, i)), 1),
    "store": (lambda a, b, i: vectors.store(a, i, splat_quad(1j)), WIDE // 2 - 1),
    "put_quad": (lambda a, b, i: vectors.put_quad(a, i, 3, 1j), WIDE // 2 - 1),
    "put_wide": (lambda a, b, i: vectors.put_wide(a, i, 0, 1j), 1),
    "load_span": (lambda a, b, i: vectors.lane_sum(vectors.load_span(a, i)), 2 * WIDE - SPAN),
    "store_span": (lambda a, b, i: vectors.store_span(a, i, splat_span(1.0)), 2 * WIDE - SPAN),
    "gather_span": (
        lambda a, b, i: vectors.lane_sum(vectors.gather_span(a, STARTS, i)),
        2 * WIDE - 2,
    ),
    "scatter_span": (
        lambda a, b, i: vectors.scatter_span(a, STARTS, i, splat_span(1.0)),
        2 * WIDE - 2,
    ),
    "add_to_both": (
        lambda a, b, i: vectors.lane_sum(vectors.add_to_both(b, 0, a, i, b, splat_wide(1j))),
        1,
    ),
    "add_strip": (
        lambda a, b, i: len(strips.quads_of(strips.add_strip(strips.empty_strip(1), b, 0, a, i))),
        WIDE // 2 - 4,
    ),
    "add_inner": (
        lambda a, b, i: len(strips.quads_of(strips.add_inner(strips.empty_strip(2), b, a, i))),
        WIDE // 2 - 4,
    ),
}


@pytest.mark.parametrize("name", ACCESSES)
def test_one_step_past_either_end(name):
    access, last = ACCESSES[name]
    checked = numba.njit(boundscheck=True)(access)
    array, other = np.zeros(2 * SPARE, complex)[SPARE:][: 2 * WIDE], np.zeros(SPARE, complex)
    for place in (0, last):
        checked(array, other, place)
    for place in (-1, last + 1):
        with pytest.raises(IndexError, match="raw load or store"):
            checked(array, other, place)


def test_an_array_with_gaps_is_refused():
    with pytest.raises(TypeError, match="C order"):
        numba.njit(lambda a: vectors.at(a, 1))(np.zeros(8)[::2])
