"""The kernels of Gaussian light against their plain twins."""

import itertools
import math
from fractions import Fraction

import mpmath
import numba
import numpy as np
import pytest
from scipy.linalg import block_diag

from obmps_plugin._gaussian import clicks, merge
from obmps_plugin._gaussian.merge import Counts
from obmps_plugin._kernels import click_tree, gaussian_shots, hafnian, limbs, wick_merge
from obmps_plugin._kernels.vectors import LONG, aligned_blocks
from tests.kernels import twins
from tests.support import gaussian


def close(value):
    return pytest.approx(value, rel=1e-11, abs=0)


def symmetric(n, seed=0):
    return gaussian(n, n, seed) + gaussian(n, n, seed).T


@pytest.mark.parametrize("scale", [1.0, 1e-45])
def test_wick_merge(scale):
    """Two forms in two layers, and two lines. Small entries change their exponents."""
    pairs, singles = np.array([symmetric(3, 1), symmetric(3, 2)]), gaussian(2, 3, 3)
    rows, lines = gaussian(8, 3, 4).reshape(2, 4, 3), gaussian(2, 3, 5)
    starts, dark = np.array([[0, 2, 4]] * 2), np.array([0.3, 0])
    small = rows * scale**0.5
    forms = wick_merge.Forms(
        starts, small, small[:, [1, 0, 3, 2]].copy(), small @ pairs, dark * scale
    )
    lattice, powers = (merge.lattice_of((Counts(caps, 2),)) for caps in ((2, 1), (1, 2)))
    found = merge.run(pairs, singles, forms, lines, lattice, powers, seconds=0.1)

    whole = block_diag(*rows)
    for (i, r), (j, s) in itertools.product(enumerate(lattice.counts), enumerate(powers.counts)):
        right, own = 0, list(np.pad(lines, [(0, 0), (0, 3)]).repeat(s, axis=0))
        for layers in itertools.product([0, 1, None], repeat=r.sum()):
            taken = list(zip(np.repeat([0, 1], r), layers, strict=True))
            factors = [
                whole[4 * at + 2 * k + n] for k, at in taken if at is not None for n in (0, 1)
            ]
            weight = math.prod(dark[k] for k, at in taken if at is None)
            right += weight * twins.wick_mean(block_diag(*pairs), singles.ravel(), factors + own)
        right /= math.prod(map(math.factorial, r)) * math.prod(map(math.factorial, s)) ** 0.5
        assert found.plain()[i, j] == close(right * scale ** r.sum())
    assert found.exponents.any() == (scale < 1)


@pytest.mark.parametrize("scale", [1.0, 1e-12])
def test_total_counts(scale):
    ratios, shifts = np.array([0.6, -0.4, 0, 0.3]), np.array([0.5, 0.2, 1.5, 0])
    values, exponents = np.empty(20), np.empty(20, np.int64)
    wick_merge.total_counts(ratios * scale, shifts * scale, values, exponents)
    right = twins.total_counts(ratios, shifts, 20) * scale ** np.arange(20)
    assert np.ldexp(values, exponents) == close(right)


def as_fraction(number):
    return sum(Fraction(int(limb), 2 ** (limbs.BITS * i)) for i, limb in enumerate(number))


@numba.njit
def with_limbs(numbers):
    """Of the first five numbers a, ... e: e + a·b - c·d, and 1/√a. The sixth is 1."""
    n = numbers.shape[1]
    space = aligned_blocks(len(numbers) * n, LONG // 2).view(np.float64)
    space[: numbers.size] = numbers.ravel()
    limbs.combine(space, n, 6 * n, 4 * n, (1.0, 0, n), (-1.0, 2 * n, 3 * n))
    limbs.put_inverse_root(space, n, 7 * n, 0, 5 * n, 8 * n)
    return space[: numbers.size].copy().reshape(numbers.shape)


@pytest.mark.parametrize("n_limbs", [4, 5, 13, 60])
def test_limbs(n_limbs):
    rng, numbers = np.random.default_rng(n_limbs), np.zeros((10, n_limbs, LONG))
    numbers[:5] = rng.integers(-(2**22), 2**22, (5, n_limbs, LONG))
    numbers[:5, 0], numbers[5, 0] = rng.integers(1, 4, (5, LONG)), 1
    last = Fraction(1, 2 ** (limbs.BITS * (n_limbs - 1)))
    for lane in with_limbs(numbers).transpose(2, 0, 1):
        a, b, c, d, e, _, combined, root = map(as_fraction, lane[:8])
        assert abs(combined - (e + a * b - c * d)) < n_limbs * last
        assert abs(root * root * a - 1) < 4 * n_limbs * last


@pytest.mark.parametrize("is_displaced", [False, True])
def test_click_tree(is_displaced):
    """Five detectors: one sees two modes, one none, and the last two are in the lanes."""
    n_limbs, rng, first = 7, np.random.default_rng(0), int(is_displaced)
    owners = np.repeat([0, 1, 3, 4], [2, 4, 2, 2])
    root, shift = rng.integers(-2, 3, (10, 10)), rng.integers(-2, 3, 10) * is_displaced
    whole = np.block([[0, 0 * shift], [shift[:, None], root @ root.T]])[1 - first :, 1 - first :]
    excess, rows = np.zeros((*whole.shape, n_limbs)), np.append([-1] * first, owners).astype(int)
    excess[..., 1] = whole * 2 ** (limbs.BITS - 5)
    excess[..., 0] = np.rint(excess[..., 1] / 2**limbs.BITS)
    excess[..., 1] -= excess[..., 0] * 2**limbs.BITS
    present = np.where(rows[:, None] < 3, 1.0, np.arange(LONG) >> (rows[:, None] - 3).clip(0) & 1)
    series = clicks._series(n_limbs, 3) if is_displaced else np.zeros((0, n_limbs))
    out, ends = np.zeros((8, n_limbs, LONG)), np.searchsorted(rows, np.arange(6))
    with mpmath.workdps(60):
        for power in 1, 2:
            click_tree.no_clicks(excess, ends, present, series, 3, out, power == 1, out[0])
            for lane, leaf in np.ndindex(4, 8):
                seen = np.flatnonzero((8 * lane + leaf) >> owners & 1)
                right = twins.no_click((root @ root.T)[seen][:, seen] / 32, shift[seen] / 32)
                found = as_fraction(out[leaf, :, lane])
                assert abs(mpmath.mpf(found.numerator) / found.denominator - right**power) < 1e-38


def test_the_levels_of_a_row():
    """A polynomial of the first degree is one earlier photon."""
    bargmann, loops = 0.15 * symmetric(2), gaussian(1, 2)[0]
    space = np.zeros((3, 200), complex)
    space[2] = np.sqrt(np.arange(200))
    polynomial = np.array([loops[0], bargmann[0, 1]])
    n_levels = gaussian_shots.levels_of(polynomial, loops[1], bargmann[1, 1], space)
    right = twins.row_amplitudes(bargmann, loops, [1], n_levels + 9)
    assert space[0, :n_levels] == pytest.approx(right[:n_levels], abs=1e-14)
    assert np.linalg.norm(right[n_levels:]) < 1e-7


def test_shots_row_by_row():
    """The first row has two photons that were added. The last is linked to no other."""
    bargmann, n_shots = block_diag(0.06 * symmetric(4), 0.3), 25
    loops, outcomes = (0.6 * gaussian(n_shots, 5, seed) for seed in (1, 2))
    counts, readings = np.zeros((2, n_shots, 5), np.int64)
    counts[:, 0] = 2
    shots = gaussian_shots.Shots(
        loops.copy(), outcomes, counts, np.ones(n_shots, np.int64), readings
    )
    fixed = (
        bargmann,
        np.arange(5),
        np.zeros(5, bool),
        np.full(51, 4096.0),
        1e8,
        np.empty((3, 4096), complex),
    )
    rng = np.random.default_rng(0)
    assert gaussian_shots.draw(shots, 0, np.zeros(0, complex), *fixed, rng) == n_shots
    assert counts[:, 1:].sum() > 2 * n_shots
    rng = np.random.default_rng(0)
    for own, outcome, found in zip(loops, outcomes, counts.tolist(), strict=True):
        for row in range(1, 5):
            own -= bargmann[row] * outcome[row]
            sums = np.cumsum(abs(twins.row_amplitudes(bargmann, own, found[:row], 22)) ** 2)
            assert found[row] == np.searchsorted(sums, rng.random() * sums[-1])


@pytest.mark.parametrize("has_loops", [False, True])
def test_each_hafnian(has_loops):
    matrix, loops = symmetric(4), gaussian(1, 4)[0] * has_loops
    counts = np.array([[0, 0, 0, 0], [1, 0, 2, 0], [2, 1, 0, 3], [4, 3, 5, 4], [5, 4, 5, 3]])
    values, sizes = np.empty(5, complex), np.empty(5)
    hafnian.each_hafnian(matrix, loops if has_loops else loops[:0], counts, values, sizes)
    right = [twins.row_amplitudes(matrix, loops, row, 1)[0] for row in counts]
    assert values == close(right)
