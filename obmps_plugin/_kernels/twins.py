"""Plain, slow twins of the kernels: what each one computes, with no tricks. Tests compare them."""

import collections
import itertools
import math
from collections.abc import Sequence

import numpy as np

from .._base.types import Array

Counts = tuple[int, ...]


def _raised(counts: Counts, j: int) -> Counts:
    return (*counts[:j], counts[j] + 1, *counts[j + 1 :])


def merge(rows: Array, repeats: Sequence[int], caps: Sequence[int]) -> dict[Counts, complex]:
    """The last layer of the normalised merge: {r: ⟨repeats|rows|r⟩}. Twin of every merge."""
    layer = {(0,) * len(caps): 1 + 0j}
    for row, count in zip(rows, repeats, strict=True):
        for q in range(count):
            merged: dict[Counts, complex] = collections.defaultdict(complex)
            for r, value in layer.items():
                for j, cap in enumerate(caps):
                    if r[j] < cap:
                        merged[_raised(r, j)] += row[j] * math.sqrt((r[j] + 1) / (q + 1)) * value
            layer = merged
    return dict(layer)


def glynn_terms(matrix: Array, counts: Sequence[int]) -> list[complex]:
    """The terms of `glynn_sum`."""
    roots = [np.exp(2j * np.pi * np.arange(count + 1) / (count + 1)) for count in counts[1:]]
    return [np.prod(z) * np.prod(np.append(1, z) @ matrix) for z in itertools.product(*roots)]


def glynn_minors(matrix: Array, counts: Sequence[int]) -> Array:
    columns = range(matrix.shape[1])
    return np.array([sum(glynn_terms(np.delete(matrix, j, axis=1), counts)) for j in columns])


def lattice_states(caps: Sequence[int], top: int) -> list[Counts]:
    """The states of a lattice, in its order."""
    states = itertools.product(*(range(cap, -1, -1) for cap in caps))
    return sorted((r for r in states if sum(r) <= top), key=sum)


def add_photon(amplitudes: dict[Counts, complex], column: Array) -> dict[Counts, complex]:
    grown: dict[Counts, complex] = collections.defaultdict(complex)
    for pattern, value in amplitudes.items():
        for k, entry in enumerate(column):
            grown[_raised(pattern, k)] += entry * math.sqrt(pattern[k] + 1) * value
    return dict(grown)


def lose_photon(probabilities: dict[Counts, float]) -> dict[Counts, float]:
    fewer: dict[Counts, float] = collections.defaultdict(float)
    for pattern, value in probabilities.items():
        for k, count in enumerate(pattern):
            if count:
                fewer[(*pattern[:k], count - 1, *pattern[k + 1 :])] += count * value
    return dict(fewer)


def polynomial_permanent(forms: Array) -> dict[Counts, complex]:
    """Per(Σ_v z_v·forms[v]) by powers of z. Twin of `merge_polynomials` and `mixed_permanents`."""
    n_variables, n, _ = forms.shape
    terms: dict[Counts, complex] = collections.defaultdict(complex)
    for order in itertools.permutations(range(n)):
        for picks in itertools.product(range(n_variables), repeat=n):
            powers = tuple(picks.count(v) for v in range(n_variables))
            terms[powers] += forms[picks, range(n), order].prod()
    return dict(terms)


def moment_sum(rows: Array, gram: Array) -> complex:
    """The factorial moment of single photons."""
    q, n = rows.shape
    return sum(
        (rows[range(q), bra].conj() * rows[range(q), ket] * gram[bra, ket]).prod()
        for bra in itertools.permutations(range(n), q)
        for ket in itertools.permutations(bra)
    )
