"""Norms and expectation values: in closed form, or from a table, a permanent or a sweep."""

import dataclasses
import math
from collections import Counter

import numpy as np

from .._base.chunks import checkpoint
from .._base.errors import TooLargeError
from .._base.matrices import dense, submatrix
from .._base.scaled import Scaled, root_factorials
from .._networks.definition import Definition
from .._networks.lines import SAFE_DIGITS, Cones, bunching, unique_rows
from .._networks.tables import has_table, scaled_table, visible_totals
from .heisenberg import closed_norm, moment, orthogonal_lengths, overlaps, watched_moment

# Past this order, bunched photons could cancel on the input side, so a table is preferred.
_HIGH_ORDER = 8
_NARROW_BITS = 7
_NO_STATE = "The state has norm 0, so it has no expectation values"


def norm(definition: Definition) -> Scaled:
    """The norm. A table adds positive terms, so it comes before a permanent, which may cancel."""
    if not visible_totals(definition):
        return Scaled(0.0)
    lengths = orthogonal_lengths(definition)
    if lengths is not None:
        return closed_norm(definition, lengths)
    if (small := _tabled(definition, [])) is not None:
        from scipy.linalg import norm as length  # It does not underflow as a sum of squares would.

        _, amplitudes, scale = scaled_table(small)
        return Scaled(float(length(amplitudes))).times(scale)
    if definition.single_term is not None and not _is_narrow(definition):
        mantissa, exponent = _bordered(definition, Counter(), Counter()).normalized()
        root = Scaled(math.sqrt(abs(mantissa) * 2 ** (exponent % 2)), exponent // 2)
        coefficient = definition.single_term[1]
        return root.times(Scaled(abs(coefficient.mantissa), coefficient.exponent))
    from .._networks.conversion import swept_norm

    return swept_norm(definition)


def expectation(definition: Definition, create: list[int], annihilate: list[int]) -> complex:
    """⟨Π a†_create Π a_annihilate⟩ over the squared norm."""
    totals = visible_totals(definition)
    lengths = orthogonal_lengths(definition)
    order, modes = max(len(create), len(annihilate)), sorted({*create, *annihilate})
    unbalanced = definition.is_definite and len(create) != len(annihilate)
    trivial = not totals or not order or order > totals[-1] or unbalanced
    if (trivial or lengths is not None) and norm(definition).mantissa == 0:
        raise ValueError(_NO_STATE)
    if trivial:
        return complex(not order)
    bra, ket = Counter(create), Counter(annihilate)
    if lengths is not None and order <= _HIGH_ORDER:
        return moment(definition, lengths, bra, ket)
    if (small := _tabled(definition, modes)) is not None:
        return _by_table(
            small, *([modes.index(mode) for mode in side] for side in (create, annihilate))
        )
    if lengths is not None:
        return watched_moment(definition, lengths, bra, ket)
    if definition.single_term is None or _is_narrow(definition):
        return _by_mps(definition, bra, ket)
    mantissa, exponent = _bordered(definition, Counter(), Counter()).normalized()
    if mantissa == 0 or definition.single_term[1].mantissa == 0:
        raise ValueError(_NO_STATE)
    return _bordered(definition, bra, ket).times(Scaled(1 / abs(mantissa), -exponent)).value()


def _is_narrow(definition: Definition) -> bool:
    """Whether a sweep is cheap. Where a herald is rare, it keeps twice a permanent's digits."""
    narrow = Cones(definition).widest(definition.largest_counts) <= _NARROW_BITS
    return narrow and bunching(definition) <= SAFE_DIGITS


def _tabled(definition: Definition, modes: list[int]) -> Definition | None:
    """A state with a cheap table, whose first modes behave as `modes` do, if there is one.

    The other visible rows count only through their overlaps, so a row per source stands for them.
    """
    sources, n_modes = np.flatnonzero(definition.largest_counts), definition.n_modes
    others, heralded = (
        np.delete(np.arange(n_modes), modes),
        np.arange(n_modes, len(definition.order)),
    )
    height = len(modes) + min(len(others), len(sources)) + len(heralded)
    shape = Definition(
        np.broadcast_to(0j, (height, definition.matrix.shape[1])),
        definition.herald_counts,
        definition.factors,
        np.arange(height),
    )
    if not has_table(shape, patterns=2e6, work=5e7):
        return None
    rest = dense(submatrix(definition.matrix, others, sources))
    if len(others) > len(sources):
        rest = np.asarray(np.linalg.qr(rest, mode="r"))
    matrix = np.zeros(shape.matrix.shape, complex)
    kept = dense(
        submatrix(definition.matrix, np.concatenate([np.array(modes, int), heralded]), sources)
    )
    matrix[:, sources] = np.vstack([kept[: len(modes)], rest, kept[len(modes) :]])
    return dataclasses.replace(shape, matrix=matrix)


def _by_table(definition: Definition, create: list[int], annihilate: list[int]) -> complex:
    """Take each side's photons out of the patterns, and pair up those that are then equal."""
    patterns, amplitudes, _ = scaled_table(definition)
    if not len(patterns):
        raise ValueError(_NO_STATE)
    amplitudes = amplitudes / np.abs(amplitudes).max()
    lefts, weights = [], []
    for taken in (create, annihilate):
        left, values = patterns.copy(), amplitudes
        for mode in taken:
            alive = left[:, mode] > 0
            left, values = left[alive], values[alive] * np.sqrt(left[alive, mode], dtype=float)
            left[:, mode] -= 1
        lefts.append(left)
        weights.append(values)
    basis, places = unique_rows(np.concatenate(lefts))
    bra = np.zeros(len(basis), complex)
    bra[places[: len(lefts[0])]] = weights[0]
    overlap = np.vdot(bra[places[len(lefts[0]) :]], weights[1])
    return complex(overlap / np.vdot(amplitudes, amplitudes).real)


def _bordered(definition: Definition, bra: Counter[int], ket: Counter[int]) -> Scaled:
    """For a Fock input, one permanent: the sources' overlaps, bordered by the rows taken out."""
    from scipy.sparse import block_array, csr_array

    from .._permanents.amplitudes import amplitude

    assert definition.single_term is not None
    photons = definition.single_term[0]
    sources = np.flatnonzero(photons)
    heralds = dict(enumerate(definition.herald_counts.tolist(), definition.n_modes))
    gram, exponents = overlaps(definition, sources)
    borders, counts = [], []
    for taken in (bra, ket):
        rows = {**heralds, **taken}
        border = submatrix(definition.matrix, np.array(list(rows), int), sources)
        borders.append(csr_array(border * np.exp2(-exponents)))
        counts.append(np.concatenate([photons[sources], np.array(list(rows.values()), np.int64)]))
    whole = block_array([[csr_array(gram), borders[0].conj().T], [borders[1], None]], format="csr")
    ladders = root_factorials(np.array([*bra.values(), *ket.values()], np.int64))
    ladders = ladders.times(Scaled(1.0, 2 * int(exponents @ photons[sources])))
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
    state = convert(definition, dim, Output("The MPS behind this expectation value", dim))
    if state.scale.mantissa == 0:
        raise ValueError(_NO_STATE)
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
