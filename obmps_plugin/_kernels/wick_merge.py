"""The merge for Gaussian numbers v: means of products of quadratic forms Q_k and lines ℓ_i.

    T[r, s] = ⟨ Π Q_k^r_k / r_k! · Π ℓ_i^s_i / √s_i! ⟩.

A detector is a form, Q = Σ β·α over all the light that it sees, plus its dark counts. An index of
a ket or a bra is a line. With the `pairs` C and the `singles` μ of v, Wick's theorem says

    ⟨v·f(v)⟩ = μ·⟨f⟩ + C·⟨∇f⟩.

So each entry needs only those with one factor fewer, if ⟨v·f⟩ is carried along, and for s = 0 also
⟨v vᵀ·f⟩. No sum over pairs of patterns is left. As in `quadratic_merge`, a step is averaged over
all the factors that could have come last, which keeps the digits at high counts.

Independent light, such as another spectral mode, is another *layer* of v. Lines are in the first.
Each entry has a power of two of its own.
"""

import math
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .compiling import helper, kernel, lean_helper

#: The exponent of an entry that is 0, with all that it carries.
NOTHING = -(2**30)

_RANGE = 1e60
# From this many multiply-adds on, a product of matrices goes to BLAS.
_LARGE_PRODUCT = 2000


class Forms(NamedTuple):
    """Q_k = dark[k] + ½ Σ (rows[i]·v)(mirrored[i]·v), for i from ``starts[k]`` on, by layer."""

    starts: Array
    rows: Array
    mirrored: Array
    #: C times each of the `rows`.
    pulled: Array
    dark: Array


class Lattice(NamedTuple):
    """Some `counts`, and for each and each index the place with one fewer there, or -1."""

    counts: Array
    lower: Array


class Carried(NamedTuple):
    """T, and what the last few r carry. Those take turns in the first axis."""

    values: Array
    exponents: Array
    #: ⟨v·f⟩ for each s, and then for s = 0 in each further layer.
    vectors: Array
    matrices: Array


@helper
def _multiply(out: Array, left: Array, right: Array) -> None:
    if left.size * right.shape[1] >= _LARGE_PRODUCT:
        np.dot(left, right, out)
        return
    for i in range(len(out)):
        row = out[i]
        row[:] = 0
        for j in range(len(right)):
            factor = left[i, j]
            if factor != 0:
                term = right[j]
                for k in range(len(row)):
                    row[k] += factor * term[k]


@lean_helper
def _dot(left: Array, right: Array) -> complex:
    total = 0j
    for k in range(len(left)):
        total += left[k] * right[k]
    return total


@lean_helper
def _add(out: Array, factor: complex, term: Array) -> None:
    for k in range(len(out)):
        out[k] += factor * term[k]


@lean_helper
def _share(exponent: int, top: int) -> float:
    return 1.0 if exponent == top else math.ldexp(1.0, max(exponent - top, -1100))


@lean_helper
def _vector_from_forms(
    carried: Carried, forms: Forms, lower: Array, r: int, s: int, layer: int, top: int
) -> None:
    """C·⟨∇f⟩, as far as the forms in f give it."""
    span, slot = len(carried.vectors), s if layer == 0 else carried.values.shape[1] + layer - 1
    vector = carried.vectors[r % span, slot]
    vector[:] = 0
    for k in range(lower.shape[1]):
        below = lower[r, k]
        if below >= 0:
            share, earlier = _share(carried.exponents[below, s], top), below % span
            for i in range(forms.starts[layer, k], forms.starts[layer, k + 1]):
                weight = share * _dot(forms.mirrored[layer, i], carried.vectors[earlier, slot])
                _add(vector, weight, forms.pulled[layer, i])


@helper
def _of_forms(
    carried: Carried,
    forms: Forms,
    lattice: Lattice,
    pairs: Array,
    singles: Array,
    work: Array,
    r: int,
    top: int,
) -> complex:
    """T[r, 0], from the trace of each form with the matrix below."""
    span, n_layers, lower = len(carried.vectors), len(pairs), lattice.lower
    gradients, pulled = work[0], work[1]
    value = 0j
    for layer in range(n_layers):
        n_rows = 0
        for k in range(lower.shape[1]):
            first, stop = forms.starts[layer, k], forms.starts[layer, k + 1]
            below = lower[r, k]
            if below < 0:
                continue
            share = _share(carried.exponents[below, 0], top)
            if layer == 0:
                value += share * forms.dark[k] * carried.values[below, 0]
            found = gradients[n_rows : n_rows + stop - first]
            _multiply(
                found, forms.mirrored[layer, first:stop], carried.matrices[below % span, layer]
            )
            for i in range(first, stop):
                value += share / 2 * _dot(forms.rows[layer, i], gradients[n_rows])
                for j in range(pulled.shape[1]):
                    pulled[n_rows, j] = share * forms.pulled[layer, i, j]
                n_rows += 1
        _multiply(carried.matrices[r % span, layer], pulled[:n_rows].T, gradients[:n_rows])
        _vector_from_forms(carried, forms, lower, r, 0, layer, top)
    value = value / lattice.counts[r].sum() if r else 1 + 0j
    for layer in range(n_layers):
        vector = carried.vectors[r % span, carried.values.shape[1] + layer - 1 if layer else 0]
        _add(vector, value, singles[layer])
        matrix = carried.matrices[r % span, layer]
        for j in range(len(matrix)):
            _add(matrix[j], value, pairs[layer, j])
            if singles[layer, j] != 0:
                _add(matrix[j], singles[layer, j], vector)
    return value


@lean_helper
def _of_lines(
    carried: Carried, lines: Array, powers: Lattice, singles: Array, r: int, s: int, top: int
) -> complex:
    """T[r, s]. `lines` has each line, and then C times each."""
    vectors = carried.vectors[r % len(carried.vectors)]
    value, total = 0j, 0
    for i in range(powers.lower.shape[1]):
        below = powers.lower[s, i]
        if below >= 0:
            weight = math.sqrt(powers.counts[s, i]) * _share(carried.exponents[r, below], top)
            value += weight * _dot(lines[0, i], vectors[below])
            total += powers.counts[s, i]
            _add(vectors[s], weight * carried.values[r, below], lines[1, i])
    value /= total
    _add(vectors[s], value, singles[0])
    return value


@lean_helper
def _largest(numbers: Array) -> float:
    largest = 0.0
    for number in numbers.flat:
        largest = max(largest, abs(number.real), abs(number.imag))
    return largest


@lean_helper
def _scale(numbers: Array, factor: float) -> None:
    for i in range(numbers.size):
        numbers.flat[i] *= factor


@lean_helper
def _keep_in_range(carried: Carried, r: int, s: int) -> None:
    turn, value = r % len(carried.vectors), carried.values[r, s]
    size = max(abs(value.real), abs(value.imag))
    if 1 / _RANGE < size < _RANGE:
        return
    others = carried.vectors[turn, carried.values.shape[1] :]
    size = max(size, _largest(carried.vectors[turn, s]))
    if s == 0:
        size = max(size, _largest(others), _largest(carried.matrices[turn]))
    if size == 0:
        carried.exponents[r, s] = NOTHING
    elif not 1 / _RANGE < size < _RANGE:
        shift = max(math.frexp(size)[1], -1000)
        factor = math.ldexp(1.0, -shift)
        carried.values[r, s] *= factor
        carried.exponents[r, s] += shift
        _scale(carried.vectors[turn, s], factor)
        if s == 0:
            _scale(others, factor)
            _scale(carried.matrices[turn], factor)


@kernel
def fill(
    carried: Carried,
    forms: Forms,
    lattice: Lattice,
    lines: Array,
    powers: Lattice,
    pairs: Array,
    singles: Array,
    start: int,
    stop: int,
) -> None:
    """The entries `start` to `stop` of T, in C order. r runs over `lattice`, and s `powers`."""
    work = np.empty((2, forms.rows.shape[1], pairs.shape[1]), np.complex128)
    for place in range(start, stop):
        r, s = divmod(place, len(powers.counts))
        top = NOTHING if place else 0
        for below in lattice.lower[r]:
            if below >= 0:
                top = max(top, carried.exponents[below, s])
        for below in powers.lower[s]:
            if below >= 0:
                top = max(top, carried.exponents[r, below])
        if s == 0:
            value = _of_forms(carried, forms, lattice, pairs, singles, work, r, top)
        else:
            _vector_from_forms(carried, forms, lattice.lower, r, s, 0, top)
            value = _of_lines(carried, lines, powers, singles, r, s, top)
        carried.values[r, s], carried.exponents[r, s] = value, top
        _keep_in_range(carried, r, s)


@kernel
def total_counts(ratios: Array, shifts: Array, values: Array, exponents: Array) -> None:
    """The merge of one form, in its normal modes: the coefficients of zⁿ in

    Π (1 - ratio·z)^(-½) · exp(shift·z / (1 - ratio·z)).
    """
    once, twice = np.zeros(len(ratios)), np.zeros(len(ratios))  # The series over 1 - ratio·z.
    value, exponent = 1.0, 0
    for n in range(len(values)):
        values[n], exponents[n] = value, exponent
        following = size = 0.0
        for i in range(len(ratios)):
            once[i] = value + ratios[i] * once[i]
            twice[i] = once[i] + ratios[i] * twice[i]
            following += ratios[i] / 2 * once[i] + shifts[i] * twice[i]
            size = max(size, abs(once[i]), abs(twice[i]))
        value = following / (n + 1)
        if size and not 1 / _RANGE < size < _RANGE:
            shift = max(math.frexp(size)[1], -1000)
            factor, exponent = math.ldexp(1.0, -shift), exponent + shift
            value *= factor
            once *= factor
            twice *= factor
