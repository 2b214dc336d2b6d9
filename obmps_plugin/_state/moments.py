"""Norms, and expectation values of ladder operators.

An annihilator on an output mode is a sum of annihilators on the sources, so a normal-ordered
product can be taken on the input side. There the matrix enters only through the overlaps A†A of
its columns, and where those are diagonal each factor of the input contributes on its own.
"""

import itertools
import math
from collections import Counter

import numpy as np

from .._base import limits
from .._base.checks import is_sparse
from .._base.chunks import checkpoint
from .._base.errors import TooLargeError
from .._base.fock import patterns_of, ranks
from .._base.matrices import dense, submatrix
from .._base.scaled import Scaled, root_factorials
from .._base.types import Array, Matrix
from .._networks.definition import Definition, Factor
from .._networks.lines import unique_rows
from .._networks.tables import sector_amplitudes, table_fits, visible_totals

# Columns whose overlap is below this, relative to their lengths, are orthogonal but for rounding.
_ORTHOGONAL = 1e-13
# Past this order, bunched photons could cancel on the input side, so a table is preferred.
_HIGH_ORDER = 8


def norm(definition: Definition) -> Scaled:
    """The norm: in closed form, or else from a table, a permanent or a sweep."""
    if not visible_totals(definition):
        return Scaled(0.0)
    lengths = _orthogonal_lengths(definition)
    if lengths is not None:
        product = Scaled(1.0)
        for factor in definition.factors:
            weights, scale = _weighted(factor, lengths)
            product = product.times(Scaled(float(np.linalg.norm(weights)))).times(scale)
        return product
    if _has_table(definition):
        from scipy.linalg import norm as length  # It does not underflow as a sum of squares would.

        sectors = (sector_amplitudes(definition, total) for total in _totals(definition))
        return Scaled(math.hypot(*(length(sector) for sector in sectors)))
    if definition.single_term is not None:
        mantissa, exponent = _bordered(definition, Counter(), Counter()).normalized()
        root = Scaled(math.sqrt(abs(mantissa) * 2 ** (exponent % 2)), exponent // 2)
        coefficient = definition.single_term[1]
        return root.times(Scaled(abs(coefficient.mantissa), coefficient.exponent))
    from .._networks.conversion import swept_norm

    return swept_norm(definition)


def expectation(definition: Definition, create: list[int], annihilate: list[int]) -> complex:
    """⟨Π a†_create Π a_annihilate⟩ over the squared norm."""
    size = norm(definition).normalized()
    if size.mantissa == 0:
        raise ValueError("The state has norm 0, so it has no expectation values")
    order, most = max(len(create), len(annihilate)), visible_totals(definition)[-1]
    if order > most or (definition.is_definite and len(create) != len(annihilate)):
        return 0j
    if not order:
        return 1 + 0j
    bra, ket = Counter(create), Counter(annihilate)
    lengths = _orthogonal_lengths(definition)
    if lengths is not None and not (order > _HIGH_ORDER and _has_table(definition)):
        return _by_factors(definition, lengths, bra, ket)
    if _has_table(definition):
        return _by_table(definition, bra, ket, size)
    if definition.single_term is None:
        return _by_mps(definition, bra, ket)
    mantissa, exponent = _bordered(definition, Counter(), Counter()).normalized()
    return _bordered(definition, bra, ket).times(Scaled(1 / abs(mantissa), -exponent)).value()


def _has_table(definition: Definition) -> bool:
    return table_fits(definition, patterns=2e6, work=5e7)


def _totals(definition: Definition) -> list[int]:
    heralded = definition.n_heralded
    return [n for n in visible_totals(definition) if definition.count_terms(n + heralded)]


def _overlaps(definition: Definition, sources: Array) -> Matrix:
    """A†A over the visible rows, without the entries that are only rounding."""
    block = submatrix(definition.matrix[: definition.n_modes], None, sources)
    if not is_sparse(block):
        limits.require("The overlaps of the sources", memory=48 * len(sources) ** 2)
    with np.errstate(over="ignore", invalid="ignore"):
        gram = block.conj().T @ block
    lengths = np.sqrt(gram.diagonal().real)
    if not np.isfinite(lengths).all():
        raise OverflowError("The columns of `matrix` are too long to be squared in a float")
    if not is_sparse(gram):
        return np.where(np.abs(gram) > _ORTHOGONAL * np.outer(lengths, lengths), gram, 0)
    gram = gram.tocoo()
    gram.data[np.abs(gram.data) <= _ORTHOGONAL * lengths[gram.row] * lengths[gram.col]] = 0
    gram.eliminate_zeros()
    return gram.tocsr()


def _orthogonal_lengths(definition: Definition) -> Array | None:
    """The length of each occupied column, if these are orthogonal and no photon is heralded."""
    if definition.n_heralded:
        return None
    sources = np.flatnonzero(definition.largest_counts)
    gram = _overlaps(definition, sources)
    if (gram != 0).sum() > np.count_nonzero(gram.diagonal()):
        return None
    lengths = np.zeros(definition.matrix.shape[1])
    lengths[sources] = np.sqrt(gram.diagonal().real)
    return lengths


def _weighted(factor: Factor, lengths: Array) -> tuple[Array, Scaled]:
    """The factor's amplitudes behind columns of these lengths, with a power of two taken out."""
    own = lengths[list(factor.modes)]
    alive = ~factor.counts[:, own == 0].any(axis=1) & (factor.amplitudes != 0)
    if not alive.any():
        return np.zeros(len(alive), complex), Scaled(0.0)
    amplitudes = factor.amplitudes[alive]
    logs = factor.counts[alive] @ np.log2(np.where(own > 0, own, 1)) + np.log2(np.abs(amplitudes))
    exponent = round(float(logs.max()))
    weights = np.zeros(len(alive), complex)
    weights[alive] = np.sign(amplitudes) * np.exp2(logs - exponent)
    return weights, Scaled(1.0, exponent)


def _by_factors(
    definition: Definition, lengths: Array, bra: Counter[int], ket: Counter[int]
) -> complex:
    """One coefficient of the product of the factors' generating polynomials.

    The polynomials have a variable for each mode of `bra` and of `ket`, and are cut off at the
    powers asked for. So the time is linear in the sources, and exponential only in the order.
    """
    shape = tuple(count + 1 for count in (*bra.values(), *ket.values()))
    size = math.prod(shape)
    limits.require(
        f"An expectation value of {bra.total() + ket.total()} ladder operators",
        memory=64 * size,
        operations=len(definition.factors) * 10 * math.prod(n * (n + 1) // 2 for n in shape),
    )
    rows = dense(definition.matrix[np.array([*bra, *ket])]) / np.where(lengths > 0, lengths, 1)
    product = np.zeros(shape, complex)
    product.flat[0] = 1
    for factor in definition.factors:
        checkpoint()
        own = rows[:, list(factor.modes)]
        if not own.any():
            continue
        weights = _weighted(factor, lengths)[0]
        state = factor.counts, weights / np.linalg.norm(weights)
        moments = _overlap_table(
            _lowered(state, own[: len(bra)], bra), _lowered(state, own[len(bra) :], ket)
        )
        grown = np.zeros(shape, complex)
        for powers, value in moments:
            upper = tuple(slice(power, None) for power in powers)
            lower = tuple(slice(n - power) for n, power in zip(shape, powers, strict=True))
            grown[upper] += value * product[lower]
        product = grown
    roots = root_factorials(np.array(shape) - 1)
    return Scaled(complex(product.flat[-1])).times(roots).times(roots).value()


_Terms = tuple[Array, Array]


def _lowered(state: _Terms, rows: Array, most: Counter[int]) -> dict[tuple[int, ...], _Terms]:
    """Π b^m/m! applied to a factor, for all powers m up to `most` that leave something."""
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


def _by_table(
    definition: Definition, bra: Counter[int], ket: Counter[int], size: Scaled
) -> complex:
    """Sum over the patterns that are left when either side's photons have been taken out."""
    totals, n_modes = _totals(definition), definition.n_modes
    sectors = {total: sector_amplitudes(definition, total) / size.value() for total in totals}
    result = 0j
    for left in (total - ket.total() for total in totals):
        if left < 0 or left + bra.total() not in sectors:
            continue
        rest, sides = patterns_of(n_modes, left, np.dtype(np.int32)), []
        for taken in (bra, ket):
            patterns, weights = rest.copy(), np.ones(len(rest))
            for mode in taken.elements():
                patterns[:, mode] += 1
                weights *= np.sqrt(patterns[:, mode])
            sides.append(weights * sectors[left + taken.total()][ranks(patterns)])
        result += complex(np.vdot(*sides))
    return result


def _bordered(definition: Definition, bra: Counter[int], ket: Counter[int]) -> Scaled:
    """For a Fock input, one permanent: the sources' overlaps, bordered by the rows taken out."""
    from scipy.sparse import block_array, csr_array

    from .._permanents.amplitudes import amplitude

    assert definition.single_term is not None
    photons = definition.single_term[0]
    sources = np.flatnonzero(photons)
    heralds = dict(enumerate(definition.herald_counts.tolist(), definition.n_modes))
    borders, counts = [], []
    for taken in (bra, ket):
        rows = {**heralds, **taken}
        borders.append(csr_array(submatrix(definition.matrix, np.array(list(rows), int), sources)))
        counts.append(np.concatenate([photons[sources], np.array(list(rows.values()), np.int64)]))
    gram = csr_array(_overlaps(definition, sources))
    whole = block_array([[gram, borders[0].conj().T], [borders[1], None]], format="csr")
    ladders = root_factorials(np.array([*bra.values(), *ket.values()], np.int64))
    try:
        return amplitude(whole, counts[1], counts[0]).times(ladders)
    except TooLargeError as error:
        raise TooLargeError(
            "With heralds, or with columns that are not orthogonal, norms and expectation values "
            f"are permanents. {error}"
        ) from None


def _by_mps(definition: Definition, bra: Counter[int], ket: Counter[int]) -> complex:
    from .._networks.conversion import convert
    from .._networks.costs import Output

    dim = definition.lossless_cutoff
    state = convert(definition, dim, Output("The MPS behind this expectation value", dim)).state
    overlap = np.ones((1, 1), complex)
    for mode in range(max([*bra, *ket]) + 1):
        checkpoint()
        tensor, sides = state.tensor(mode, dim), []
        for taken in (bra, ket):
            side = tensor
            for _ in range(taken[mode]):
                side = side[..., 1:] * np.sqrt(np.arange(1, side.shape[-1]))
            sides.append(side[..., : max(dim - max(bra[mode], ket[mode]), 0)])
        carried = np.tensordot(overlap, sides[1], 1)
        overlap = np.tensordot(sides[0].conj(), carried, ([0, 2], [0, 2]))
    return complex(overlap.trace())
