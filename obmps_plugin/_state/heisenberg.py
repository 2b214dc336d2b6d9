"""Norms and expectation values on the input side, where the sources' columns are orthogonal.

An annihilator on an output mode is a sum of annihilators on the sources, so a normal-ordered
product can be taken on the input side. There the matrix enters only through the overlaps A†A of
its columns, and where those are diagonal each factor of the input contributes on its own.
"""

import itertools
import math
from collections import Counter

import numpy as np

from .._base import limits, speeds
from .._base.accuracy import EPSILON, ORTHOGONAL
from .._base.checks import is_sparse
from .._base.chunks import checkpoint
from .._base.matrices import compact
from .._base.routes import FREE, Cost, Result, log
from .._base.scaled import Scaled, root_factorials
from .._base.types import Array, Matrix
from .._fock.patterns import unique_rows
from .._obmps.definition import Definition
from .._obmps.lines import bunching

# From this many digits of `bunching` on, a moment of high order may cancel.
_RISKY_DIGITS = 6


def source_overlaps(definition: Definition) -> tuple[Matrix, Array]:
    """A†A over the visible rows, without the entries that are only rounding, and exponents.

    A column whose square would leave the range of a float is first divided by 2 to its exponent.
    """
    sources = definition.sources
    block = compact(definition.matrix[: definition.n_modes], sources)
    if not is_sparse(block):
        memory = 32 * len(sources) ** 2 + 2 * block.nbytes
        limits.require("The overlaps of the sources", memory=memory)
    columns, rows, values = definition.nonzeros
    largest = np.zeros(definition.matrix.shape[1])
    np.maximum.at(largest, columns, np.where(rows < definition.n_modes, np.abs(values), 0))
    exponents = np.frexp(largest[sources])[1].clip(-1000, 1000).astype(np.int64)
    exponents[np.abs(exponents) < 100] = 0
    if exponents.any():
        block = block * np.exp2(-exponents)
    gram = block.conj().T @ block
    lengths = np.sqrt(gram.diagonal().real)
    if not is_sparse(gram):
        return np.where(np.abs(gram) > ORTHOGONAL * np.outer(lengths, lengths), gram, 0), exponents
    gram = gram.tocoo()
    gram.data[np.abs(gram.data) <= ORTHOGONAL * lengths[gram.row] * lengths[gram.col]] = 0
    gram.eliminate_zeros()
    return gram.tocsr(), exponents


def _is_unitary(definition: Definition) -> bool:
    """Whether its gates say so."""
    return definition.wiring is not None and not definition.wiring.is_lossy


def overlaps_cost(definition: Definition) -> Cost:
    """What `orthogonal_lengths` takes, if the light cones are wide enough to make it count."""
    if _is_unitary(definition):
        return FREE
    n_entries, n_sources = len(definition.nonzeros[0]), len(definition.sources)
    if definition.n_heralded or n_entries < definition.n_modes * n_sources / 8:
        return FREE
    seconds = n_entries * (n_sources * speeds.LINEAR_ALGEBRA + 20 * speeds.ARRAY_ENTRY)
    return Cost(seconds, 0, 56 * n_entries + 32 * n_sources**2)


def orthogonal_lengths(definition: Definition) -> Array | None:
    """The length of each occupied column, if these are orthogonal and no photon is heralded."""
    if definition.n_heralded:
        return None
    if _is_unitary(definition):
        return (definition.light.most > 0).astype(float)
    gram, exponents = source_overlaps(definition)
    if (gram != 0).sum() > np.count_nonzero(gram.diagonal()):
        return None
    lengths = np.zeros(definition.matrix.shape[1])
    lengths[definition.sources] = np.ldexp(np.sqrt(gram.diagonal().real), exponents)
    return lengths


def closed_norm(definition: Definition, lengths: Array) -> Scaled:
    product = Scaled(1.0)
    for factor in definition.light.factors:
        weights, scale = factor.behind(lengths[list(factor.modes)])
        product = product * float(np.linalg.norm(weights)) * scale
    return product


def moment_cost(definition: Definition, bra: Counter[int], ket: Counter[int]) -> Cost:
    shape = [count + 1 for count in (*bra.values(), *ket.values())]
    size, n_factors = math.prod(shape), len(definition.light.factors)
    operations = n_factors * 10 * math.prod(n * (n + 1) // 2 for n in shape)
    work = Cost.of(operations, speeds.ARRAY_ENTRY / 10, 64 * size)
    return work.beside(seconds=n_factors * speeds.CALL * (10 + 2 * len(shape) ** 2))


def moment(definition: Definition, lengths: Array, bra: Counter[int], ket: Counter[int]) -> complex:
    """One coefficient of the product of the factors' generating polynomials.

    The polynomials have a variable for each mode of `bra` and of `ket`, and are cut off at the
    powers asked for. So the time is linear in the sources, and exponential only in the order.
    """
    shape = tuple(count + 1 for count in (*bra.values(), *ket.values()))
    rows = definition.optics.rows(np.array([*bra, *ket])) / np.where(lengths > 0, lengths, 1)
    product = np.zeros(shape, complex)
    product.flat[0] = 1
    for factor in definition.light.factors:
        checkpoint()
        block = rows[:, list(factor.modes)]
        if not block.any():
            continue
        weights = factor.behind(lengths[list(factor.modes)])[0]
        state = factor.counts, weights / np.linalg.norm(weights)
        bras, kets = (
            _lowered(state, block[: len(bra)], bra),
            _lowered(state, block[len(bra) :], ket),
        )
        grown = np.zeros(shape, complex)
        for powers, value in _overlap_table(bras, kets):
            upper = tuple(slice(power, None) for power in powers)
            lower = tuple(slice(n - power) for n, power in zip(shape, powers, strict=True))
            grown[upper] += value * product[lower]
        product = grown
    roots = root_factorials(np.array(shape) - 1)
    return (Scaled(complex(product.flat[-1])) * roots * roots).value()


#: A factor's counts and amplitudes.
_Terms = tuple[Array, Array]


def _lowered(state: _Terms, rows: Array, most: Counter[int]) -> dict[tuple[int, ...], _Terms]:
    """Π b^m/m! applied to a factor, for all powers m up to `most` that leave something.

    Each of the `rows` gives one b = Σ_j row[j]·a_j: the factor's part of an output's annihilator.
    """
    states: dict[tuple[int, ...], _Terms] = {(): state}
    for row, limit in zip(rows, most.values(), strict=True):
        grown = {}
        for powers, (counts, weights) in states.items():
            grown[(*powers, 0)] = counts, weights
            for power in range(1, limit + 1):
                terms, slots = np.nonzero(counts * (row != 0))
                if not len(terms):
                    break
                weights = weights[terms] * row[slots] * np.sqrt(counts[terms, slots]) / power
                counts = counts[terms]
                counts[np.arange(len(terms)), slots] -= 1
                if len(row) > 1:
                    counts, same = unique_rows(counts)
                    weights = np.bincount(same, weights.real) + 1j * np.bincount(same, weights.imag)
                grown[(*powers, power)] = counts, weights
        states = grown
    return states


def _overlap_table(
    bras: dict[tuple[int, ...], _Terms], kets: dict[tuple[int, ...], _Terms]
) -> list[tuple[tuple[int, ...], complex]]:
    """The overlaps that are not 0, each with the powers of its bra and its ket."""
    states = [*bras.values(), *kets.values()]
    basis, places = unique_rows(np.concatenate([counts for counts, _ in states]))
    limits.require("The lowered terms of the input", memory=32 * len(states) * len(basis))
    vectors = np.zeros((len(states), len(basis)), complex)
    owners = np.arange(len(states)).repeat([len(weights) for _, weights in states])
    vectors[owners, places] = np.concatenate([weights for _, weights in states])
    overlaps = (vectors[: len(bras)].conj() @ vectors[len(bras) :].T).ravel().tolist()
    pairs = zip(itertools.product(bras, kets), overlaps, strict=True)
    return [(left + right, value) for (left, right), value in pairs if value]


def watched_moment(
    definition: Definition, lengths: Array, bra: Counter[int], ket: Counter[int]
) -> Result[complex]:
    """`moment`, with a second pass over moduli to see how much has cancelled."""
    value = moment(definition, lengths, bra, ket)
    if bunching(definition) <= _RISKY_DIGITS:
        return Result(value)
    factors = [f._replace(amplitudes=np.abs(f.amplitudes) + 0j) for f in definition.light.factors]
    moduli = definition.with_parts(abs(definition.matrix), factors)
    error = EPSILON * abs(moment(moduli, lengths, bra, ket))
    return Result(value, log(error), log(abs(value)), patience=speeds.PATIENCE)
