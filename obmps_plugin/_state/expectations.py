"""Norms and expectation values: in closed form, or from a table, a permanent or a sweep."""

import dataclasses
import functools
import math
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._base import speeds
from .._base.chunks import checkpoint
from .._base.jobs import Job, in_turn, known
from .._base.matrices import dense, submatrix
from .._base.optics import Optics
from .._base.routes import Cost, Result, Route, after, exact
from .._base.scaled import Scaled, root_factorials
from .._fock.patterns import unique_rows
from .._loops.choice import on_the_gates
from .._obmps.definition import Definition
from .._obmps.exact.tables import has_table, scaled_table, visible_totals, whole_table
from .._obmps.lines import SAFE_DIGITS, SweptCones, bunching
from . import heisenberg

Make = Callable[[], Route[Any]]

# Past this order, bunched photons could cancel on the input side, so a table is preferred.
_HIGH_ORDER = 8
_NARROW_BITS = 7
_NO_STATE = "The state has norm 0, so it has no expectation values"
_REMEDY = (
    "With heralds, or with columns that are not orthogonal, norms and expectation values cost as "
    "much as permanents. Fewer photons, shorter kets or a shallower circuit cost less."
)


def norm(definition: Definition) -> Job[Scaled]:
    if not visible_totals(definition):
        return known(Scaled(0.0))

    def by_matrix() -> Job[Scaled]:
        routes = after(heisenberg.overlaps_cost(definition), _norm_routes(definition))
        return Job("the norm of this state", routes, _REMEDY)

    if (wiring := definition.wiring) is None or not (wiring.is_long or wiring.is_lossy):
        return by_matrix()
    from . import loops

    by_gates = functools.partial(loops.norm, wiring, definition.light.most)
    return on_the_gates(wiring, "the norm of this state", by_gates, by_matrix)


def _norm_routes(definition: Definition) -> Iterator[Route[Scaled]]:
    """A table adds positive terms, so it comes before a permanent, which may cancel."""
    if (lengths := heisenberg.orthogonal_lengths(definition)) is not None:
        cost = Cost(5 * speeds.CALL * len(definition.light.factors))
        yield exact("closed form", cost, lambda: heisenberg.closed_norm(definition, lengths))
    if (small := _tabled(definition, [])) is not None:
        yield exact("table", whole_table(small).cost, lambda: _norm_of_table(small))
    term = definition.light.single_term

    def by_permanent() -> Route[Scaled]:
        assert term is not None
        squared = _bordered(definition, Counter(), Counter())
        return squared.then(lambda value: _root(value) * abs(term[1])).as_route(
            "bordered permanent"
        )

    def by_sweep() -> Route[Scaled]:
        from .._obmps.exact.conversion import swept_norm

        return swept_norm(definition)

    yield from (make() for make in _dear_routes(definition, by_permanent, by_sweep))


def _dear_routes(definition: Definition, permanent: Make, sweep: Make) -> list[Make]:
    """A Fock input has a permanent, which comes first unless its light cones are narrow."""
    if definition.light.single_term is None:
        return [sweep]
    return [sweep, permanent] if _is_narrow(definition) else [permanent, sweep]


def _norm_of_table(definition: Definition) -> Scaled:
    from scipy.linalg import norm as length  # It does not underflow as a sum of squares would.

    _, amplitudes, scale = scaled_table(definition)
    return scale * float(length(amplitudes))


def _root(squared: Scaled) -> Scaled:
    mantissa, exponent = squared.normalized()
    return Scaled(math.sqrt(abs(mantissa) * 2 ** (exponent % 2)), exponent // 2)


def expectation(definition: Definition, create: list[int], annihilate: list[int]) -> Job[complex]:
    """⟨Π a†_create Π a_annihilate⟩ over the squared norm."""
    totals, order = visible_totals(definition), max(len(create), len(annihilate))
    unbalanced = definition.light.is_definite and len(create) != len(annihilate)
    if not totals or not order or order > totals[-1] or unbalanced:
        return norm(definition).then(lambda size: _if_there_is_a_state(size, complex(not order)))
    return Job(
        f"an expectation value of {len(create) + len(annihilate)} ladder operators",
        after(
            heisenberg.overlaps_cost(definition),
            _expectation_routes(definition, create, annihilate),
        ),
        _REMEDY,
        "Bunched photons cancel in it.",
    )


def _if_there_is_a_state(size: Scaled, value: complex) -> complex:
    if size.mantissa == 0:
        raise ValueError(_NO_STATE)
    return value


def _expectation_routes(
    definition: Definition, create: list[int], annihilate: list[int]
) -> Iterator[Route[complex]]:
    bra, ket, modes = Counter(create), Counter(annihilate), sorted({*create, *annihilate})
    lengths = heisenberg.orthogonal_lengths(definition)
    is_high = max(len(create), len(annihilate)) > _HIGH_ORDER

    def on_the_input_side() -> Result[complex]:
        assert lengths is not None
        _if_there_is_a_state(heisenberg.closed_norm(definition, lengths), 0)
        if is_high:
            result = heisenberg.watched_moment(definition, lengths, bra, ket)
            result.patience = speeds.PATIENCE
            return result
        return Result(heisenberg.moment(definition, lengths, bra, ket))

    closed = Route("closed form", heisenberg.moment_cost(definition, bra, ket), on_the_input_side)
    if lengths is not None and not is_high:
        yield closed
    if (small := _tabled(definition, modes)) is not None:
        sides = [[modes.index(mode) for mode in side] for side in (create, annihilate)]
        yield exact("table", whole_table(small).cost, lambda: _by_table(small, *sides))
    if lengths is not None and is_high:
        yield closed

    def ratio(values: list[Scaled]) -> complex:
        assert definition.light.single_term is not None
        _if_there_is_a_state(values[0] * definition.light.single_term[1], 0)
        return (values[1] / abs(values[0])).value()

    def by_permanents() -> Route[complex]:
        jobs = [_bordered(definition, Counter(), Counter()), _bordered(definition, bra, ket)]
        return dataclasses.replace(in_turn(jobs, ratio), name="bordered permanent")

    def by_sweep() -> Route[complex]:
        return _by_mps(definition, bra, ket).as_route()

    if lengths is None:
        yield from (make() for make in _dear_routes(definition, by_permanents, by_sweep))


def _is_narrow(definition: Definition) -> bool:
    """Whether a sweep is cheap. Where a herald is rare, it keeps twice a permanent's digits."""
    narrow = SweptCones(definition).widest(definition.light.most) <= _NARROW_BITS
    return narrow and bunching(definition) <= SAFE_DIGITS


def _tabled(definition: Definition, modes: list[int]) -> Definition | None:
    """A state with a cheap table, whose first modes behave as `modes` do, if there is one.

    The other visible rows count only through their overlaps, so a row per source stands for them.
    """
    sources, n_modes = np.flatnonzero(definition.light.most), definition.n_modes
    others, heralded = (
        np.delete(np.arange(n_modes), modes),
        np.arange(n_modes, len(definition.order)),
    )
    height = len(modes) + min(len(others), len(sources)) + len(heralded)
    shape = Definition(
        Optics(np.broadcast_to(0j, (height, definition.matrix.shape[1]))),
        definition.light,
        definition.herald_counts,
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
    return dataclasses.replace(shape, optics=Optics(matrix))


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


def _bordered(definition: Definition, bra: Counter[int], ket: Counter[int]) -> Job[Scaled]:
    """For a Fock input, one permanent: the sources' overlaps, bordered by the rows taken out."""
    from scipy.sparse import block_array, csr_array

    from .._permanents.amplitudes import amplitude

    assert definition.light.single_term is not None
    photons = definition.light.single_term[0]
    sources = np.flatnonzero(photons)
    heralds = dict(enumerate(definition.herald_counts.tolist(), definition.n_modes))
    gram, exponents = heisenberg.source_overlaps(definition, sources)
    borders, counts = [], []
    for taken in (bra, ket):
        rows = {**heralds, **taken}
        border = submatrix(definition.matrix, np.array(list(rows), int), sources)
        borders.append(csr_array(border * np.exp2(-exponents)))
        counts.append(np.concatenate([photons[sources], np.array(list(rows.values()), np.int64)]))
    whole = block_array([[csr_array(gram), borders[0].conj().T], [borders[1], None]], format="csr")
    ladders = root_factorials(np.array([*bra.values(), *ket.values()], np.int64))
    ladders = ladders * Scaled(1.0, 2 * int(exponents @ photons[sources]))
    return amplitude(whole, counts[1], counts[0]).then(lambda value: value * ladders)


def _by_mps(definition: Definition, bra: Counter[int], ket: Counter[int]) -> Job[complex]:
    from .._obmps.costs import Request
    from .._obmps.exact.conversion import convert

    dim = definition.lossless_cutoff
    job = convert(definition, dim, Request("the MPS behind this expectation value", dim))
    return job.then(lambda state: _along(state, dim, bra, ket))


def _along(state: Any, dim: int, bra: Counter[int], ket: Counter[int]) -> complex:
    """Contract a right-canonical state with itself, up to the last mode that loses a photon."""
    _if_there_is_a_state(state.scale, 0)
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
