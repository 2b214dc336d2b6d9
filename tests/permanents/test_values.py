"""Permanents against closed forms, laws and thewalrus."""

import math
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import thewalrus
from hypothesis import given
from hypothesis import strategies as st

import obmps_plugin as ob
from tests.support import SPLITTER, brickwork, gaussian, haar, permanent_by_definition

METHODS = ["auto", "merge", "glynn"]
seeds = st.integers(0, 10**6)


def near(value, rel=1e-11):
    return pytest.approx(value, rel=rel, abs=0)


def dominoes(side):
    cells = [(i, j) for i in range(side) for j in range(side)]
    black, white = (np.array([c for c in cells if sum(c) % 2 == k]) for k in (0, 1))
    return (np.abs(black[:, None] - white).sum(axis=2) == 1).astype(int)


def shuffled(matrix, seed=0):
    rng = np.random.default_rng(seed)
    return matrix[rng.permutation(matrix.shape[0])][:, rng.permutation(matrix.shape[1])]


def two_mode_amplitude(matrix, photons, pattern):
    """The binomial sum, in as many digits as it needs."""
    with mpmath.workdps(50 + sum(photons)):
        (a, b), (c, d) = ([mpmath.mpc(complex(x)) for x in row] for row in matrix)
        (s, r), t = photons, pattern[0]
        total = mpmath.fsum(
            math.comb(s, i)
            * math.comb(r, t - i)
            * a**i
            * c ** (s - i)
            * b ** (t - i)
            * d ** (r - t + i)
            for i in range(max(0, t - r), min(s, t) + 1)
        )
        ratio = mpmath.fprod(map(mpmath.factorial, pattern)) / mpmath.fprod(
            map(mpmath.factorial, photons)
        )
        return total * mpmath.sqrt(ratio)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("n", [1, 2, 5, 7])
def test_the_definition(n, method):
    matrix = gaussian(n, n, n)
    assert ob.permanent(matrix, method=method) == near(permanent_by_definition(matrix))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("n", [9, 12, 17, 21, 23])
def test_thewalrus(n, method):
    matrix = haar(2 * n, n)[:n, :n]
    assert ob.permanent(matrix, method=method) == near(thewalrus.perm(matrix), 1e-9)
    real = ob.permanent(matrix.real, method=method)
    assert type(real) is float
    assert real == near(thewalrus.perm(matrix.real + 0j).real, 1e-8)


@given(seeds, st.integers(1, 13), st.sampled_from([0.4, 0.7, 1]), st.sampled_from(METHODS))
def test_laws(seed, n, density, method):
    rng = np.random.default_rng(seed)
    matrix = gaussian(n, n, seed) * ((rng.random((n, n)) < density) | np.eye(n, dtype=bool))
    value = ob.permanent(matrix, method=method)
    assert ob.permanent(matrix.T) == near(value, 1e-9)
    assert ob.permanent(shuffled(matrix, seed), method=method) == near(value, 1e-9)
    scales = 10.0 ** rng.integers(-20, 20, (2, n))
    scaled = ob.permanent(scales[0][:, None] * matrix * scales[1], method=method)
    assert scaled == near(value * (scales[0] * scales[1]).prod(), 1e-9)


@given(seeds, st.integers(1, 12), st.sampled_from(METHODS))
def test_counts_repeat_rows_and_columns(seed, n, method):
    rng = np.random.default_rng(seed)
    m, k = rng.integers(1, 7, 2)
    t, s = rng.multinomial(n, np.ones(m) / m), rng.multinomial(n, np.ones(k) / k)
    matrix = np.exp(2j * np.pi * rng.random((m, k))) * rng.uniform(0.7, 1, (m, k))
    expected = thewalrus.perm(matrix.repeat(t, axis=0).repeat(s, axis=1))
    assert ob.permanent(matrix, row_counts=t, col_counts=s, method=method) == near(expected, 1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_empty_and_zero(method):
    assert ob.permanent(np.zeros((0, 0)), method=method) == ob.permanent([], method=method) == 1
    assert ob.permanent(np.ones((2, 3)), row_counts=[0, 0], col_counts=[0] * 3, method=method) == 1
    matrix = gaussian(40, 40)
    matrix[:21, :20] = 0  # Too large a block of zeros for any term to avoid.
    assert ob.permanent(matrix, method=method) == 0
    assert ob.permanent(matrix, method=method, strip_exponent=True) == (0, 0)


def test_narrow_types_and_layouts():
    assert ob.permanent(np.ones((3, 3), bool)) == 6
    assert ob.permanent(np.ones((21, 21), np.int8)) == near(math.factorial(21), 1e-14)
    assert ob.permanent([[Fraction(1, 2), 10**30], [1, 1]]) == near(1e30)
    for n in (5, 12):
        single = gaussian(n, n).astype(np.complex64)
        assert ob.permanent(single) == ob.permanent(single.astype(complex))
        wide = gaussian(2 * n, 2 * n)
        frozen = wide[::2, ::-2].copy()
        frozen.flags.writeable = False
        value = ob.permanent(frozen.copy())
        for form in (
            wide[::2, ::-2],
            frozen,
            np.asfortranarray(frozen),
            frozen.tolist(),
            frozen.astype(">c16"),
        ):
            assert ob.permanent(form) == value


def test_bad_scaling():
    matrix = np.ones((4, 4))
    matrix[0] *= 1e6
    assert ob.permanent(matrix) == 2.4e7
    matrix = np.ones((6, 6))
    matrix[:, 2] *= 1e8
    assert ob.permanent(matrix) == 7.2e10
    assert ob.permanent([[1e-200, 1e200], [1e-200, 1e200]]) == near(2)


@pytest.mark.parametrize("n", [6, 12, 22])
def test_scaling_that_no_row_or_column_shows(n):
    """A similarity keeps the permanent, though entries then span hundreds of decades."""
    matrix, ramp = gaussian(n, n, 1), 10.0 ** np.linspace(-140, 140, n)
    assert ob.permanent(ramp[:, None] * matrix / ramp) == near(ob.permanent(matrix), 1e-9)


def test_cancellation():
    assert ob.permanent(np.triu(np.ones((20, 20)))) == 1
    assert ob.permanent(np.ones((26, 26))) == near(math.factorial(26), 1e-14)
    assert ob.permanent(1 - np.eye(21)) == near(18795307255050944540)  # OEIS A000166
    nearly = np.triu(gaussian(20, 20)) + 1e-90 * np.tril(gaussian(20, 20, 1), -1)
    assert ob.permanent(nearly) == near(nearly.diagonal().prod(), 1e-9)
    hessenberg = np.triu(np.ones((24, 24)), -1)
    assert ob.permanent(hessenberg) == near(2.0**23)


def test_more_terms_than_32_bits_count():
    """The last chunk has every outer sign flipped, so it is the first chunk of another matrix."""
    from obmps_plugin._kernels import glynn

    n, counts = 46, np.ones(46, int)
    matrix, last = gaussian(n, n).real / 7, int(glynn.split_rows(counts)[1]) - 1
    assert last > 2**32
    flipped = matrix.copy()
    flipped[glynn.split_rows(counts)[0] :] *= -1
    assert glynn.glynn_sum(matrix, counts, last, last + 1) == near(
        glynn.glynn_sum(flipped, counts, 0, 1)
    )


def test_thirty_two_rows():
    u, v = gaussian(2, 32, 3).real
    matrix = np.outer(u[:8], v).repeat(4, axis=0)
    assert ob.permanent(matrix) == near(math.factorial(32) * u[:8].prod() ** 4 * v.prod(), 1e-9)


@pytest.mark.parametrize("seed", [None, 0, 1, 2])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix, scipy.sparse.coo_array])
def test_domino_tilings(form, seed):
    matrix = dominoes(16) if seed is None else shuffled(dominoes(16), seed)
    assert ob.plan(form(matrix)).operations < 3e7
    assert ob.permanent(form(matrix)) == near(2.4448887702508928e30, 1e-13)  # OEIS A004003


def test_light_cones_cost_in_proportion_to_the_photons():
    costs = []
    for n in (100, 400):
        photons = np.arange(2 * n) % 2
        matrix = brickwork(2 * n, 10)[photons > 0][:, photons > 0]
        costs.append(ob.plan(matrix).operations)
        assert ob.plan(shuffled(matrix)).operations < 2 * costs[-1]
        mantissa, power = ob.permanent(matrix, strip_exponent=True)
        assert ob.permanent(shuffled(matrix).T, strip_exponent=True) == (near(mantissa), power)
    assert costs[1] < 4.5 * costs[0] < 1e7


def test_a_light_cone_against_thewalrus():
    matrix = brickwork(40, 6)[::2, 1::2]
    assert ob.plan(matrix).method == "merge"
    assert ob.permanent(matrix) == near(thewalrus.perm(matrix), 1e-6)


def test_values_beyond_a_float():
    n = 3000
    ladder = scipy.sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    a, b = 1, 1
    for _ in range(n):
        a, b = b, a + b
    digits = str(a)  # A Fibonacci number.
    mantissa = int(digits[:17]) / 1e16
    assert ob.permanent(ladder, strip_exponent=True) == (near(mantissa), len(digits) - 1)
    tiny = ob.permanent(ladder * 1e-100j, strip_exponent=True)
    assert tiny == (near(mantissa), len(digits) - 1 - 100 * n)
    assert ob.permanent(ladder * 1e-100) == 0
    with pytest.raises(OverflowError, match="strip_exponent"):
        ob.permanent(ladder)


@pytest.mark.parametrize(
    ("matrix", "photons", "pattern"),
    [
        (SPLITTER, (171, 0), (85, 86)),
        (SPLITTER, (40, 40), (40, 40)),
        (SPLITTER, (100, 100), (100, 100)),
        (SPLITTER, (100, 100), (198, 2)),
        (SPLITTER, (700, 700), (600, 800)),
        (haar(2, 1), (150, 60), (90, 120)),
        (haar(2, 2), (300, 300), (590, 10)),
        (gaussian(2, 2, 3), (80, 120), (70, 130)),
        ([[0.999, -0.04], [0.04, 0.999]], (100, 100), (30, 170)),
    ],
)
def test_heavy_bunching(matrix, photons, pattern):
    mantissa, power = ob.OBMPS(matrix, photons).amplitude(pattern, strip_exponent=True)
    expected = two_mode_amplitude(matrix, photons, pattern) / mpmath.mpf(10) ** power
    assert mantissa == near(complex(expected), 1e-12)


def test_heavy_bunching_spread_over_single_detectors():
    """Behind a splitter, two trees fan 60 photons each out to one detector apiece."""
    n = 60
    matrix = np.kron(SPLITTER, np.exp(1j * np.arange(n))[:, None] / n**0.5)
    fan = math.factorial(n) / n**n * np.exp(2j * np.arange(n).sum())
    expected = complex(two_mode_amplitude(SPLITTER, (n, n), (n, n))) * fan
    assert ob.OBMPS(matrix, [n, n]).amplitude([1] * (2 * n)) == near(expected)


def test_many_bunched_splitters_side_by_side():
    gates = [haar(2, seed) for seed in range(30)]
    amplitude = ob.OBMPS(scipy.linalg.block_diag(*gates), [30, 20] * 30).amplitude([24, 26] * 30)
    assert amplitude == near(
        complex(mpmath.fprod(two_mode_amplitude(g, (30, 20), (24, 26)) for g in gates))
    )


@pytest.mark.parametrize("photons", [[1] * 10, [3, 0, 2, 1, 1], [1] * 16, [20, 0, 10]])
def test_batches_equal_single_amplitudes(photons):
    m, n = len(photons) + 3, sum(photons)
    state = ob.OBMPS(haar(m, 2)[:, : len(photons)], photons)
    patterns = np.random.default_rng(0).multinomial(n, np.ones(m) / m, 11)
    patterns[4, 0] += 1
    expected = [state.amplitude(pattern, method="merge") for pattern in patterns]
    assert expected[4] == 0
    assert state.amplitudes(patterns) == near(expected, 1e-10)


@pytest.mark.parametrize(
    ("seed", "exact"),
    [
        (334, 2.8491699506204565e-15 + 1.4339838210816948e-15j),
        (356, -1.3820542010972025e-13 - 6.9514946793263357e-14j),
    ],
)
def test_mild_bunching_along_a_chain(seed, exact):
    """The values come from multiplying out the polynomial in exact integers."""
    amplitude = ob.OBMPS(brickwork(14, 2, seed), [8] * 14).amplitude([8] * 14)
    assert abs(amplitude / exact - 1) < 1e-9
