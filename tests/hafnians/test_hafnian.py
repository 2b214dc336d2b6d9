"""`hafnian` against its definition, closed forms and thewalrus."""

import functools
import math
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import scipy.sparse
import thewalrus

import obmps_plugin as ob
from obmps_plugin._base import speeds
from obmps_plugin._base.jobs import watching
from obmps_plugin._hafnians import engines
from obmps_plugin._kernels import hafnian_line
from obmps_plugin._kernels.hafnian import signed_sum
from tests.kernels import twins
from tests.support import forcing, gaussian, haar

ROUTES = "glynn", "pairs", "merge/box", "merge/cones"


def close(value, rel=1e-9):
    return pytest.approx(value, rel=rel, abs=0)


def symmetric(n, seed=0):
    matrix = gaussian(n, n, seed)
    return matrix + matrix.T


def by_definition(matrix, loops=None, counts=None, digits=60):
    """The first index stays single, or takes each of the others in turn."""
    n = len(matrix)
    with mpmath.workdps(digits):
        entries = [[mpmath.mpc(complex(entry)) for entry in row] for row in matrix]
        singles = [mpmath.mpc(complex(entry)) for entry in ([0] * n if loops is None else loops)]

        @functools.cache
        def of(left):
            if not any(left):
                return mpmath.mpc(1)
            i = next(i for i in range(n) if left[i])
            rest = tuple(count - (k == i) for k, count in enumerate(left))
            total = singles[i] * of(rest) if singles[i] else 0
            for j in range(i, n):
                if rest[j] and entries[i][j]:
                    fewer = tuple(count - (k == j) for k, count in enumerate(rest))
                    total += rest[j] * entries[i][j] * of(fewer)
            return total

        return mpmath.mpc(of((1,) * n if counts is None else tuple(map(int, counts))))


@pytest.mark.parametrize("has_loops", [False, True])
@pytest.mark.parametrize("part", [np.asarray, np.real])
@pytest.mark.parametrize("n", [0, 1, 2, 3, 6, 9, 10, 11, 12, 13, 16])
def test_the_definition(n, part, has_loops):
    matrix = np.array(part(symmetric(n, n)))
    loops = np.array(part(gaussian(1, n, 1)[0])) if has_loops else None
    right = complex(by_definition(matrix, loops))
    for given in matrix, matrix.tolist():
        found = ob.hafnian(given, loops=loops)
        assert found == close(right, 1e-11)
        assert n == 0 or isinstance(found, float if part is np.real else complex)


@pytest.mark.parametrize("has_loops", [False, True])
@pytest.mark.parametrize(
    ("counts", "route"),
    [
        (counts, route)
        for counts in [[3, 0, 4, 1, 2, 4], [1] * 12, [5, 5], [2, 2, 2, 3, 1, 6]]
        for route in ROUTES
        if route != "pairs" or max(counts) > 1
    ],
)
def test_every_route_takes_repeats_loops_and_bad_scales(counts, has_loops, route):
    n, rng = len(counts), np.random.default_rng(0)
    scales = 10.0 ** rng.uniform(-60, 60, n)
    matrix = symmetric(n) * np.outer(scales, scales)
    loops = gaussian(1, n, 1)[0] * scales if has_loops else None
    with forcing(route):
        mantissa, power = ob.hafnian(matrix, loops=loops, counts=counts, strip_exponent=True)
    right = by_definition(matrix, loops, counts) / mpmath.mpf(10) ** int(power)
    assert mantissa == close(complex(right), 1e-10)


@pytest.mark.parametrize("has_loops", [False, True])
@pytest.mark.parametrize("counts", [[0, 0, 0], [2, 0, 1], [3, 0, 4, 1], [9, 1, 3], [12, 0, 14]])
def test_small_repeats(counts, has_loops):
    matrix, loops = symmetric(len(counts)), gaussian(1, len(counts), 1)[0] if has_loops else None
    right = complex(by_definition(matrix, loops, counts))
    for given in matrix, matrix.tolist():
        assert ob.hafnian(given, loops=loops, counts=counts) == close(right)


@pytest.mark.parametrize("has_loops", [False, True])
def test_the_kernel_agrees_with_its_twin(has_loops):
    matrix, loops = symmetric(14), gaussian(1, 14, 1)[0] * has_loops
    right = twins.signed_hafnian(matrix, loops)
    assert right == close(complex(by_definition(matrix, loops)), 1e-11)
    parts = (signed_sum(matrix, loops[: 14 * has_loops], *span) for span in [(0, 1), (1, 4)])
    assert sum(value for value, _ in parts) == close(right, 1e-11)


@pytest.mark.parametrize("n", [20, 26])
def test_thewalrus_agrees(n):
    matrix = symmetric(n)
    assert ob.hafnian(matrix) == close(thewalrus.hafnian(matrix, method="recursive"))
    assert ob.hafnian(matrix, loops=matrix.diagonal()) == close(
        thewalrus.hafnian(matrix, loop=True)
    )


@pytest.mark.parametrize("n", [18, 30, 36])
def test_closed_forms(n):
    """Rank one gives (n - 1)!! times a product, and a bipartite matrix a permanent."""
    vector = gaussian(1, n)[0]
    right = math.prod(range(1, n, 2)) * vector.prod()
    assert ob.hafnian(np.outer(vector, vector)) == close(right)
    block, zeros = haar(n)[: n // 2, : n // 2], np.zeros((n // 2, n // 2))
    order = np.random.default_rng(0).permutation(n)
    bipartite = np.block([[zeros, block], [block.T, zeros]])[np.ix_(order, order)]
    assert ob.hafnian(bipartite) == close(thewalrus.perm(block))


def test_whole_entries_count_matchings():
    assert ob.hafnian(np.ones((20, 20), bool)) == 654_729_075
    assert ob.hafnian(np.ones((20, 20))) == 654_729_075
    assert ob.hafnian(np.ones((15, 15), np.int8), loops=[1] * 15) == 10_349_536


def test_a_long_band_is_linear():
    """A strip of 2 × n squares has a Fibonacci number of domino tilings."""
    n, previous, right = 500, 1, 1
    for _ in range(n - 1):
        previous, right = right, previous + right
    path = scipy.sparse.diags_array([np.ones(n - 1)] * 2, offsets=[-1, 1])
    strip = scipy.sparse.kronsum(path, scipy.sparse.csr_array([[0, 1], [1, 0]]), format="csr")
    order = np.random.default_rng(0).permutation(2 * n)
    assert ob.hafnian(strip[order][:, order]) == close(right)


@pytest.mark.parametrize("n", [40, 300])
def test_twin_beams_keep_their_digits(n):
    """Behind a splitter. The terms of their exact sum alternate in sign."""
    angle = 0.3
    turn = np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])
    matrix = turn @ np.array([[0, 1], [1, 0]]) @ turn.T
    a, b, c = (Fraction(matrix[place]) for place in [(0, 0), (0, 1), (1, 1)])
    right = math.factorial(n) ** 2 * sum(
        b ** (n - 2 * k) * (a * c / 4) ** k / (math.factorial(n - 2 * k) * math.factorial(k) ** 2)
        for k in range(n // 2 + 1)
    )
    mantissa, power = ob.hafnian(matrix, counts=[n, n], strip_exponent=True)
    assert mantissa == close(float(right / 10 ** int(power)))


@pytest.mark.parametrize(
    ("matrix", "loops", "counts"),
    [
        ([[0.5, 0.4], [0.4, 0]], [-21, 8], [30, 400]),
        ([[-0.5, 0.2], [0.2, -0.3]], [30, 10], [300, 300]),
    ],
)
def test_bright_displaced_light_is_right_or_warns(matrix, loops, counts):
    """Pairs that join the two modes, times a Hermite polynomial of each."""
    (a, b), (_, c) = (map(Fraction, row) for row in matrix)

    def hermite(pair, single, most):
        values = [Fraction(1), Fraction(single)]
        for n in range(1, most):
            values.append(single * values[n] + n * pair * values[n - 1])
        return values[::-1]

    terms = zip(hermite(a, loops[0], counts[0]), hermite(c, loops[1], counts[1]), strict=False)
    right = sum(
        math.comb(counts[0], k) * math.perm(counts[1], k) * b**k * one * other
        for k, (one, other) in enumerate(terms)
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ob.AccuracyWarning)
        mantissa, power = ob.hafnian(matrix, loops=loops, counts=counts, strip_exponent=True)
    assert caught or mantissa == close(float(right / 10 ** int(power)))


def test_faint_states_may_be_the_only_ones_that_end():
    matrix = np.full((6, 6), 1e-100)
    matrix[5] = matrix[:, 5] = 1e100
    assert ob.hafnian(matrix) == close(15e-100)
    matrix = np.ones((12, 12))
    matrix[:8, :8] = 1e-170  # Four of the eight find a partner outside, and the rest each other.
    mantissa, power = ob.hafnian(matrix, strip_exponent=True)
    assert mantissa * 10 ** (power + 340) == close(math.perm(8, 4) * 3)


def test_unequal_twin_beams_are_impossible():
    block = np.ones((19, 21))
    assert ob.hafnian(np.block([[np.zeros((19, 19)), block], [block.T, np.zeros((21, 21))]])) == 0


def test_twin_beams_behind_an_even_splitter():
    """They are two squeezers, and the entries between those are only rounding."""
    matrix = np.array([[1, 2e-17], [-2e-17, -1]])
    assert ob.hafnian(matrix, counts=[6, 6]) == close(-(15**2))
    assert abs(ob.hafnian(matrix, counts=[7, 7])) < 1e-12


def structured(kind, n, rng):
    """Matrices on which the terms of a sum over signs are far larger than their total."""
    matrix = symmetric(n, int(rng.integers(1000)))
    if kind == "sparse":
        mask = np.triu(rng.random((n, n)) < 0.25)
        return matrix * (mask | mask.T)
    if kind == "one matching":
        return matrix * (np.add.outer(np.arange(n), np.arange(n)) <= n - 1)
    if kind == "no matching":
        matrix[: n // 2 + 1, : n // 2 + 1] = 0
    if kind == "faint matchings":
        matrix[: n // 2 + 1, : n // 2 + 1] *= 1e-13
    if kind == "wild entries":
        powers = np.triu(rng.uniform(-12, 3, (n, n)), 1)
        return matrix * 10.0 ** (powers + powers.T)
    if kind == "one large pair":
        matrix[-1, 0] = matrix[0, -1] = 3e3
    return matrix


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "kind",
    ["sparse", "one matching", "no matching", "faint matchings", "wild entries", "one large pair"],
)
def test_no_structure_costs_digits(kind, seed):
    rng, n = np.random.default_rng(seed), 16
    order = rng.permutation(n) if seed else np.arange(n)
    matrix = structured(kind, n, rng)[np.ix_(order, order)]
    assert ob.hafnian(matrix) == close(complex(by_definition(matrix)))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", ["sparse", "one matching", "faint matchings", "wild entries", ""])
def test_no_structure_costs_digits_with_repeats(kind, seed):
    rng = np.random.default_rng(seed)
    matrix, counts = structured(kind, 5, rng), rng.integers(1, 9, 5)
    matrix = np.ascontiguousarray(matrix.real) if seed % 3 == 2 else matrix
    loops = matrix[0] * 10.0 ** (seed - 3) if seed % 2 else None
    counts[0] += counts.sum() % 2 if loops is None else 0
    right = complex(by_definition(matrix, loops, counts))
    assert ob.hafnian(matrix, loops=loops, counts=counts) == close(right)


def test_an_outcome_that_interference_forbids_is_as_good_as_zero():
    """Seven photons in the Fourier matrix never leave as a pattern whose modes add up to 1."""
    n = 7
    block = np.fft.fft(np.eye(n))[[0, 0, 0, 1, 2, 2, 3]] / math.sqrt(n)
    bipartite = np.block([[0 * block, block], [block.T, 0 * block]])
    assert abs(ob.hafnian(bipartite)) < 1e-14 * math.sqrt(thewalrus.perm(abs(block) ** 2))


def test_a_sum_that_cancels_with_no_other_route_warns():
    """Every matching needs one of the faint entries between two odd blocks."""
    matrix = symmetric(34) * np.kron([[1, 1e-30], [1e-30, 1]], np.ones((17, 17)))
    with ob.options(max_memory=2e7), watching() as ran, pytest.warns(ob.AccuracyWarning):
        ob.hafnian(matrix)
    assert set(ran) == {"glynn"}


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.complex64, np.longdouble, object])
def test_narrow_types_are_computed_in_double_precision(dtype):
    matrix = symmetric(12)
    matrix = (matrix if dtype is np.complex64 else matrix.real).astype(dtype)
    assert ob.hafnian(matrix) == close(complex(by_definition(matrix)), 1e-11)


def test_any_layout_and_tiny_entries():
    matrix = symmetric(24)[::2, ::2]
    frozen = matrix.copy()
    frozen.flags.writeable = False
    right = complex(by_definition(matrix))
    for given in matrix, np.asfortranarray(matrix), frozen, scipy.sparse.csr_array(matrix):
        assert ob.hafnian(given) == close(right, 1e-11)
    assert ob.hafnian(matrix * 1e-40) == close(right * 1e-240)
    mantissa, power = ob.hafnian(matrix * 1e-300, strip_exponent=True)
    assert mantissa * 10 ** (power + 1800) == close(right)


def test_a_product_that_rounding_has_made_unsymmetric():
    unitary = haar(12)
    for kind, error in (complex, 1e-11), (np.complex64, 1e-4):
        matrix = (unitary * np.linspace(0.1, 0.9, 12)).astype(kind) @ unitary.T.astype(kind)
        assert (matrix != matrix.T).any()
        assert ob.hafnian(matrix) == close(complex(by_definition(matrix)), error)


def test_threads_and_an_executor_give_the_same_value(monkeypatch):
    monkeypatch.setattr(engines, "_CHUNK_SECONDS", speeds.CHUNK / 100)
    matrix, values = symmetric(26).tolist(), set()
    with ThreadPoolExecutor(2) as pool:
        for given in {"threads": 1}, {"threads": 3}, {"executor": pool}:
            with ob.options(**given), forcing("glynn"):
                values.add(ob.hafnian(matrix, strip_exponent=True))
    ((mantissa, power),) = values
    assert mantissa * 10**power == close(ob.hafnian(np.array(matrix)), 1e-11)


def test_memory_does_not_grow_with_the_tree():
    tracemalloc.start()
    with ob.options(threads=1):
        ob.hafnian(symmetric(38))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e7


@pytest.mark.parametrize(("n", "counts"), [(100, None), (300, None), (5, [10**6] * 5)])
def test_a_job_past_the_limits_is_refused(n, counts):
    with pytest.raises(ob.TooLargeError, match="hafnian of"):
        ob.hafnian(symmetric(n), counts=counts)


def test_the_limits_hold_for_small_arrays_too():
    with ob.options(max_operations=100), pytest.raises(ob.TooLargeError):
        ob.hafnian(symmetric(14))


def spoilt(place, value):
    matrix = symmetric(12)
    matrix[place] = value
    return matrix


@pytest.mark.parametrize(
    ("matrix", "given", "message"),
    [
        (gaussian(4, 4), {}, "`matrix` must be symmetric"),
        (gaussian(4, 4) * 1e-200, {}, "`matrix` must be symmetric"),
        (spoilt((3, 7), symmetric(12)[3, 7] * (1 + 1e-9)), {}, r"symmetric, but has .* \[3, 7\]"),
        (spoilt((2, 2), np.nan), {}, "`matrix` must be finite"),
        (spoilt((2, 5), np.inf), {}, "`matrix` must be finite"),
        (np.ones((2, 4)), {}, "`matrix` must be square"),
        (np.ones(4), {}, "`matrix` must have two dimensions"),
        (np.ones((4, 4)), {"loops": True}, r"`loops` .* `matrix.diagonal\(\)`"),
        (np.ones((4, 4)), {"loops": np.ones(3)}, "`loops`"),
        (np.ones((2, 2)), {"loops": np.array([1, np.nan])}, "`loops` must be finite"),
        (np.ones((2, 2)), {"counts": [1, -1]}, "`counts`"),
        (np.ones((2, 2)), {"counts": [1, 1, 2]}, "`counts`"),
    ],
)
def test_bad_input_is_named(matrix, given, message):
    with pytest.raises(ValueError, match=message):
        ob.hafnian(matrix, **given)


@pytest.mark.parametrize("counts", [[1], [4, 0, 2], [3, 3, 2, 1, 1, 0, 1], [1] * 13, [9, 6, 4]])
def test_a_line_of_loops(counts):
    matrix, (loops, slopes) = symmetric(len(counts)), gaussian(2, len(counts), 1)
    kinds = hafnian_line.kinds_of(np.array(counts))
    batches = range(int(hafnian_line.work_of(kinds)[0]))
    found = sum(
        hafnian_line.add_batches(matrix, loops, slopes, kinds, k, k + 1)[0] for k in batches
    )
    for z in 0, 0.7 - 0.4j, 30j:
        right = complex(by_definition(matrix, loops + slopes * z, counts))
        assert np.polyval(found[::-1], z) == close(right, 1e-11)
