"""Circuits with loops, their matrices by plain NumPy, and exact amplitudes in whole numbers."""

import collections
import math
from fractions import Fraction

import numpy as np

import obmps_plugin as ob

NAME = "memory modes"


def settings(n_modes, lengths, seed=0, lossy=False):
    """(length, θ, φ, transmission) of each loop, unequal in every bin."""
    rng = np.random.default_rng(seed)
    ranges = (0.4, 1.2), (-3, 3), (0.6 if lossy else 1, 1)
    return [(n, *(rng.uniform(*ends, n_modes - n) for ends in ranges)) for n in lengths]


def circuit(photons, loops):
    circ = ob.Circuit(photons)
    for loop in loops:
        circ.loop(*loop)
    return circ


def matrix_of(n_modes, loops):
    matrix = np.eye(n_modes, dtype=complex)
    for length, *values in loops:
        thetas, phis, shares = (np.broadcast_to(v, n_modes - length) for v in values)
        for k, (theta, phi, share) in enumerate(zip(thetas, phis, shares, strict=True)):
            cos, sin = np.cos(theta), np.exp(1j * phi) * np.sin(theta)
            early, late = matrix[k].copy(), matrix[k + length].copy()
            matrix[k] = cos * early - sin.conjugate() * late
            matrix[k + length] = (sin * early + cos * late) * math.sqrt(share)
    return matrix


def splitter_weight(cos, sin, before, after):
    """The exact probability from the counts `before` to those `after`, for rational entries."""
    (m, s), (t, left) = before, after
    total = sum(
        math.comb(m, a) * math.comb(s, t - a) * cos ** (s - t + 2 * a) * (-1) ** (t - a)
        * sin ** (m + t - 2 * a)
        for a in range(max(0, t - s), min(m, t) + 1)
    )  # fmt: skip
    factorials = [math.factorial(n) for n in (t, left, m, s)]
    return total**2 * Fraction(factorials[0] * factorials[1], factorials[2] * factorials[3])


def log_probability_of_one_loop(cos, sin, photons, pattern, share=1, clicks=False):
    """One loop of length 1 is a Markov chain in the photons that it holds."""
    held = {photons[0]: Fraction(1)}
    shows = (lambda count: min(count, 1)) if clicks else int
    for count, seen in zip(photons[1:], pattern, strict=False):
        after = collections.defaultdict(Fraction)
        for m, chance in held.items():
            for t in (t for t in range(m + count + 1) if shows(t) == seen):
                left = m + count - t
                weight = chance * splitter_weight(cos, sin, (m, count), (t, left))
                for kept in range(left + 1) if share < 1 else [left]:
                    thinning = math.comb(left, kept) * share**kept * (1 - share) ** (left - kept)
                    after[kept] += weight * thinning
        held = after
    total = sum(chance for m, chance in held.items() if shows(m) == pattern[-1])
    return math.log(total.numerator) - math.log(total.denominator) if total else -math.inf
