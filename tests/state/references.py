"""States as dictionaries {pattern: amplitude}, worked out term by term without the package."""

import collections
import itertools
import math

import mpmath
import numpy as np

from tests.support import expand


def superposed(matrix, terms):
    state = collections.defaultdict(complex)
    for photons, weight in terms.items():
        for pattern, value in expand(matrix, photons).items():
            state[pattern] += weight * value
    return dict(state)


def product(kets):
    lists = [[(ket, 1)] if np.ndim(ket) == 0 else list(enumerate(ket)) for ket in kets]
    return {
        tuple(count for count, _ in choice): math.prod(value for _, value in choice)
        for choice in itertools.product(*lists)
    }


def heralded(state, herald):
    return {
        tuple(count for mode, count in enumerate(pattern) if mode not in herald): value
        for pattern, value in state.items()
        if all(pattern[mode] == count for mode, count in herald.items())
    }


def lowered(state, modes):
    for mode in modes:
        state = {
            (*p[:mode], p[mode] - 1, *p[mode + 1 :]): value * math.sqrt(p[mode])
            for p, value in state.items()
            if p[mode]
        }
    return state


def overlap(bra, ket):
    return sum(np.conj(bra.get(pattern, 0)) * value for pattern, value in ket.items())


def moment(state, create, annihilate):
    return overlap(lowered(state, create), lowered(state, annihilate)) / overlap(state, state)


def as_array(state, n_modes, cutoff_dim):
    array = np.zeros((cutoff_dim,) * n_modes, complex)
    for pattern, value in state.items():
        if max(pattern) < cutoff_dim:
            array[pattern] = value
    return array


def dense(mps):
    return np.asarray(mps.to_dense()).reshape([mps.phys_dim(0)] * mps.L)


def entry(mps, pattern):
    """One amplitude of an MPS that is too large to be made dense."""
    return complex(mps.isel({f"k{mode}": int(n) for mode, n in enumerate(pattern)}).contract())


def two_source_amplitude(matrix, photons, pattern):
    """From the product of the rows' binomials, with 150 digits. `matrix` has two columns."""
    with mpmath.workdps(150):
        polynomial = [mpmath.mpc(1)]
        for (u, v), count in zip(np.asarray(matrix, complex), pattern, strict=True):
            for _ in range(count):
                pairs = zip([0, *polynomial], [*polynomial, 0], strict=True)
                polynomial = [a * mpmath.mpc(u) + b * mpmath.mpc(v) for a, b in pairs]
        ratio = mpmath.mpf(math.prod(map(math.factorial, photons)))
        ratio /= math.prod(math.factorial(int(count)) for count in pattern)
        return complex(polynomial[photons[0]] * mpmath.sqrt(ratio))
