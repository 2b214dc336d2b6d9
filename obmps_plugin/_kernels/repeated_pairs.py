"""A hafnian with many repeats, as one coefficient of a generating function.

The loop hafnian is the mean of Π x_i^count_i, for Gaussian numbers x with the covariance B and the
means γ. Put the factors into pairs, of which few kinds e occur, each m_e times. Then

    F(z) = ⟨exp(Σ z_e·x_u·x_v)⟩ = exp(N / 2D) / √D,

and the hafnian is Π m_e! times the coefficient of z^m. The polynomials D and N have the degree 2 in
each z_e, so three values of each give them. With θ = Σ z_e·∂_e, W = F/D and Y = W·θD/D,

    2·θF = (θN - θD)·W - N·Y,

which gives each coefficient from a few before it. That is Π (m_e + 1) entries, about the root of
what a merge over single indices takes.
"""

import cmath
import math

import numpy as np

from .._base.types import Array
from .compiling import helper, kernel
from .hafnian import is_clean

# Two errors can happen to be alike, so their difference counts this many times.
_CAUTION = 100


@kernel
def paired(counts: Array) -> Array:
    """A row (u, v, m) for each kind of pair. The partner of an odd one out is -1."""
    left, kinds, n_kinds = counts.copy(), np.empty((len(counts) + 1, 3), np.int64), 0
    while left.any():
        u = v = int(left.argmax())
        most, left[u] = left[u], 0
        if left.any():
            v = int(left.argmax())
            times = left[v]
            left[u], left[v] = most - times, 0
        elif most > 1:
            times, left[u] = most // 2, most % 2
        else:
            v, times = -1, 1
        kinds[n_kinds, 0], kinds[n_kinds, 1], kinds[n_kinds, 2] = u, v, times
        n_kinds += 1
    return kinds[:n_kinds]


@kernel
def steps_of(kinds: Array) -> float:
    """The multiply-adds of `by_pairs`, roughly."""
    terms, tried = 1.0, 3.0 ** len(kinds)
    for times in kinds[:, 2]:
        terms *= 3.0 * times
    return terms + tried * (40 + np.prod(kinds[:, 2] + 1.0) / 4)


@helper
def _first_level(matrix: Array, loops: Array, kinds: Array, level: Array) -> None:
    """B for both indices of each kind, behind a row for γ. A missing partner is the number 1."""
    level[:] = 0
    for j in range(2 * len(kinds)):
        row = kinds[j // 2, j % 2]
        level[j + 1, 0] = 1 if row < 0 else loops[row] if len(loops) else 0
        for k in range(j + 1):
            column = kinds[k // 2, k % 2]
            if min(row, column) >= 0:
                level[j + 1, k + 1] = matrix[row, column]


@helper
def _radii(level: Array, kinds: Array) -> Array:
    """For each z_e, a size at which it starts to matter."""
    squares = np.zeros(len(level))
    for j in range(1, len(level)):
        for k in range(1, j + 1):
            square = level[j, k].real ** 2 + level[j, k].imag ** 2
            squares[j], squares[k] = squares[j] + square, squares[k] + square * (j > k)
    radii = np.empty(len(kinds))
    for e in range(len(kinds)):
        u, v, times = 2 * e + 1, 2 * e + 2, kinds[e, 2]
        of_u = math.sqrt(squares[u]) + abs(level[u, 0]) ** 2 / times
        radii[e] = 1 / math.sqrt(of_u * (math.sqrt(squares[v]) + abs(level[v, 0]) ** 2 / times))
    return radii


@helper
def _polynomials(levels: Array, steps: Array) -> Array:
    """The coefficients of D and of N in z_e/steps[e]. That of e has the stride 3^e."""
    n_kinds, third = len(steps), cmath.rect(1.0, 2 * math.pi / 3)
    turns = np.array([1, third, third.conjugate()])
    values, dets = np.empty((2, 3**n_kinds), np.complex128), np.ones(n_kinds + 1, np.complex128)
    digits, changed = np.zeros(n_kinds + 1, np.int64), n_kinds - 1
    for point in range(values.shape[1]):
        for e in range(changed, -1, -1):  # To take a pair out leaves the others Gaussian.
            old, new, u, v = levels[e + 1], levels[e], 2 * e + 1, 2 * e + 2
            z = steps[e] * turns[digits[e]]
            linked, by_u, by_v = 1 - z * old[v, u], z * old[v, v], z * old[u, u]
            det = linked * linked - by_u * by_v
            dets[e], factor = dets[e + 1] * det, z * det.conjugate() * (1 / abs(det) ** 2)
            for j in range(u):
                with_u = factor * (by_u * old[u, j] + linked * old[v, j])
                with_v = factor * (by_v * old[v, j] + linked * old[u, j])
                for k in range(j + 1):
                    new[j, k] = old[j, k] + with_u * old[u, k] + with_v * old[v, k]
        values[0, point], values[1, point], changed = dets[0], dets[0] * levels[0, 0, 0], 0
        while digits[changed] == 2:
            digits[changed], changed = 0, changed + 1
        digits[changed] += 1
    flat = values.ravel()
    for e in range(n_kinds):
        stride = 3**e
        for block in range(0, len(flat), 3 * stride):
            for i in range(block, block + stride):
                a, b, c = (
                    flat[i] * (1 / 3),
                    flat[i + stride] * (1 / 3),
                    flat[i + 2 * stride] * (1 / 3),
                )
                flat[i], flat[i + stride] = a + b + c, a + b * turns[2] + c * turns[1]
                flat[i + 2 * stride] = a + b * turns[1] + c * turns[2]
    return values


@helper
def _coefficient(polynomials: Array, times: Array, has_loops: bool) -> complex:
    """That of F at these `times`. A mask has two bits for each e: a power from 1 on, and 2."""
    d, n, n_terms, size = polynomials[0], polynomials[1], 1, 1
    needs, degrees, back = np.zeros((3, len(d)), np.int64)
    for e in range(len(times)):
        for k in range(n_terms, 3 * n_terms):
            needs[k] = needs[k - n_terms] | 1 << 2 * e + (k >= 2 * n_terms)
            degrees[k], back[k] = degrees[k - n_terms] + 1, back[k - n_terms] + size
        n_terms, size = 3 * n_terms, size * (times[e] + 1)
    w, y = np.zeros(size, np.complex128), np.zeros(size if has_loops else 0, np.complex128)
    powers, usable = np.zeros(len(times), np.int64), np.empty(n_terms, np.int64)
    w[0] = value = 1 + 0j
    has = known = total = n_usable = 0
    for place in range(1, size):
        e = 0
        while powers[e] == times[e]:
            total, has, powers[e], e = total - times[e], has & ~(3 << 2 * e), 0, e + 1
        powers[e], total = powers[e] + 1, total + 1
        has |= 1 << 2 * e + (powers[e] > 1)
        if has != known:
            n_usable, known = 0, has
            for k in range(1, n_terms):
                usable[n_usable] = k
                n_usable += needs[k] & ~has == 0
        plain = graded = of_loops = of_y = 0j
        for k in usable[:n_usable]:
            term = d[k] * w[place - back[k]]
            plain += term
            graded += complex(degrees[k] * term.real, degrees[k] * term.imag)
            if has_loops:
                of_loops += n[k] * (degrees[k] * w[place - back[k]] - y[place - back[k]])
                of_y += d[k] * y[place - back[k]]
        value = (of_loops - graded) * (0.5 / total)
        if has_loops:
            w[place], y[place] = value - plain, graded - of_y
        else:  # 2·D·θF = -θD·F needs no W, so F takes its place.
            w[place] = value = -value - plain
    return value


@kernel
def by_pairs(matrix: Array, loops: Array, kinds: Array, shift: float) -> tuple[complex, float]:
    """The hafnian over e^log, and that log. Another `shift` from 0 to 1 rounds differently."""
    levels = np.empty((len(kinds) + 1, 2 * len(kinds) + 1, 2 * len(kinds) + 1), np.complex128)
    _first_level(matrix, loops, kinds, levels[-1])
    radii, times = _radii(levels[-1], kinds) * (0.9 - shift / 8), kinds[:, 2].copy()
    steps, log, phase = np.empty(len(kinds), np.complex128), 0.0, 1 + 0j
    for e in range(len(kinds)):  # No z_e is real, where D is most likely to vanish.
        angle = 0.4 + shift / 4 + e
        steps[e], phase = cmath.rect(radii[e], angle), phase * cmath.rect(1.0, -angle * times[e])
        log += math.lgamma(times[e] + 1) - times[e] * math.log(radii[e])
    return phase * _coefficient(_polynomials(levels, steps), times, len(loops) > 0), log


@kernel
def clean_by_pairs(
    matrix: Array, loops: Array, counts: Array, asymmetry: float, most_steps: float
) -> tuple[complex, float]:
    """The hafnian and its error, from two runs. That is NaN if the job does not suit."""
    kinds = paired(counts)
    if not (steps_of(kinds) <= most_steps and is_clean(matrix, loops, asymmetry)):
        return 0j, np.nan
    first, log = by_pairs(matrix, loops, kinds, 0.0)
    second, other_log = by_pairs(matrix, loops, kinds, 1.0)
    if not (1e-150 < abs(first) < 1e150 and abs(log) < 350):
        return 0j, np.nan
    value = first * math.exp(log)
    return value, _CAUTION * abs(value - second * math.exp(other_log))
