"""Matrices and plain expansions for the tests. Only `forcing` uses the package."""

import collections
import contextlib
import itertools
import math

import numpy as np
from scipy.linalg import expm
from scipy.stats import chi2, unitary_group

SPLITTER = np.array([[1, 1], [1, -1]]) / np.sqrt(2)


def haar(n_modes, seed=0):
    return unitary_group.rvs(n_modes, random_state=seed) if n_modes > 1 else np.array([[1j]])


def gaussian(rows, columns, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(rows, columns)) + 1j * rng.normal(size=(rows, columns))


def brickwork(n_modes, depth, seed=0):
    """Layers of random two-mode gates, with exact zeros outside the light cone."""
    rng = np.random.default_rng(seed)
    matrix = np.eye(n_modes, dtype=complex)
    for layer in range(depth):
        for i in range(layer % 2, n_modes - 1, 2):
            gate = np.linalg.qr(rng.normal(size=(2, 2)) + 1j * rng.normal(size=(2, 2)))[0]
            matrix[i : i + 2] = gate @ matrix[i : i + 2]
    return matrix


def waveguides(n_modes, length):
    """Coupled waveguides. The matrix has no exact zeros."""
    return expm(-1j * length * (np.eye(n_modes, k=1) + np.eye(n_modes, k=-1)))


def permanent_by_definition(matrix):
    matrix = np.asarray(matrix)
    rows = np.arange(len(matrix))
    return sum(matrix[rows, list(order)].prod() for order in itertools.permutations(rows))


def expand(matrix, photons):
    """{pattern: amplitude}, by multiplying out the creation operators term by term."""
    matrix = np.asarray(matrix)
    terms = {(0,) * len(matrix): 1.0 + 0j}
    for source in np.repeat(np.arange(len(photons)), photons):
        grown = collections.defaultdict(complex)
        for pattern, value in terms.items():
            for k in np.flatnonzero(matrix[:, source]):
                grown[(*pattern[:k], pattern[k] + 1, *pattern[k + 1 :])] += (
                    value * matrix[k, source]
                )
        terms = grown
    scale = math.prod(map(math.factorial, photons))
    return {
        pattern: value * math.sqrt(math.prod(map(math.factorial, pattern)) / scale)
        for pattern, value in terms.items()
    }


def fit(samples, probabilities):
    """The chi-squared p-value of samples against {pattern: probability}; 0 if one is impossible."""
    seen = collections.Counter(map(tuple, np.asarray(samples).tolist()))
    if any(probabilities.get(pattern, 0) < 1e-20 for pattern in seen):
        return 0.0
    scale = len(samples) / sum(probabilities.values())
    cells, expected, observed = [], 0.0, 0
    for pattern in sorted(probabilities, key=probabilities.get):  # pool the rare patterns
        expected += scale * probabilities[pattern]
        observed += seen[pattern]
        if expected >= 5:
            cells.append((observed - expected) ** 2 / expected)
            expected, observed = 0.0, 0
    if len(cells) < 2:
        raise ValueError("The samples fall into one cell, so any would pass. Assert them directly.")
    return chi2.sf(sum(cells), len(cells) - 1)


@contextlib.contextmanager
def forcing(*names):
    """Make every job that has one of these routes take it, and assert that all of them ran."""
    from obmps_plugin._base.jobs import watching

    with watching(*names) as ran:
        yield ran
    assert set(names) <= set(ran), f"{names} were forced, but {ran} ran"
