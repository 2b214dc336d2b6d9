"""The larger isometry: every imperfection as ideal optics on more modes.

Loss sends a photon into a *sink*, an output mode that nobody watches. Its rows R complete the
transfer matrix A to an isometry, so R†R = I - A†A. Photons with internal states φ_j split each row
k into one row per basis state α, with the entries A[k, j]·φ_j[α]. Ideal photons in this isometry,
summed over all that the detectors do not see, are the imperfect ones.

This is the only module that builds sinks, but for those of loops, in `_loops/sinks.py`.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from .._base import banded, matrices
from .._base.accuracy import CLEAR_PIVOT, DARK, EPSILON, NEGLIGIBLE
from .._base.checks import is_sparse
from .._base.types import Array, Matrix
from .._fock.block import Block
from .._fock.cones import Cones
from .._fock.orders import narrow_order

# Up to this many sources may all stay open.
_FEW_SOURCES = 8


@dataclasses.dataclass(frozen=True, eq=False)
class Isometry:
    """Orthonormal columns, with the identical photons that may enter each.

    Attributes
    ----------
    matrix : rows × sources, dense or sparse
    targets : array
        The column of the samples that each row counts towards.
    most : array
        The most photons that a source holds.
    presence : array
        The chance that each of a source's photons is there. Costs follow it.
    sink : int
        The target of the sinks, if there are any.
    """

    matrix: Matrix
    targets: Array
    most: Array
    presence: Array
    sink: int = -1

    @functools.cached_property
    def by_source(self) -> tuple[Array, Array, Array]:
        """(starts, rows, values): source j has the non-zero entries from ``starts[j]`` on."""
        sources, rows, values = matrices.entries(self.matrix.T)
        return np.searchsorted(sources, np.arange(len(self.most) + 1)), rows, values

    def part(self, sources: Array) -> "Isometry":
        """Some of the sources, and the rows that they reach."""
        if is_sparse(self.matrix):
            matrix, rows = self._sparse_part(sources)
        else:
            matrix = self.matrix[:, sources]
            rows = np.flatnonzero(matrix.any(axis=1))
            matrix = matrix[rows]
        most, presence = self.most[sources], self.presence[sources]
        return Isometry(matrix, self.targets[rows], most, presence, self.sink)

    def _sparse_part(self, sources: Array) -> tuple[Matrix, Array]:
        """In a time that does not grow with the rest, since there may be thousands of parts."""
        starts, all_rows, values = self.by_source
        lengths = starts[sources + 1] - starts[sources]
        columns = np.repeat(np.arange(len(sources)), lengths)
        entries = np.arange(len(columns)) + (starts[sources + 1] - np.cumsum(lengths))[columns]
        rows, places = np.unique(all_rows[entries], return_inverse=True)
        shape = len(rows), len(sources)
        return matrices.from_entries(places, columns, values[entries], shape), rows


def fewest_rows(overlaps: Array) -> Array:
    """R with R†R equal to a positive semidefinite matrix, and as few rows as its rank.

    For the loss I - A†A these are the sinks, and for a Gram matrix the internal states. This is
    Cholesky's method with the largest pivot first, so a small diagonal entry keeps its digits
    beside large ones. What is left of one counts as zero within its own rounding.
    """
    size, diagonal = len(overlaps), overlaps.diagonal().real.clip(0)  # Rounding may go below.
    zero = 8 * size * EPSILON * diagonal
    try:
        rows = np.linalg.cholesky(overlaps).conj().T
        if (rows.diagonal().real ** 2 > np.maximum(CLEAR_PIVOT * diagonal, zero)).all():
            return np.ascontiguousarray(rows, complex)
    except np.linalg.LinAlgError:
        pass
    rows, left = np.zeros((size, size), complex), diagonal.copy()
    for rank in range(size):
        if not (candidates := np.where(left > zero, left, 0)).any():
            return rows[:rank]
        pivot = candidates.argmax()
        row = (overlaps[pivot] - rows[:rank, pivot].conj() @ rows[:rank]) / math.sqrt(left[pivot])
        # No entry can pass what is left of its column. If one does, it is rounding.
        room = np.sqrt(left.clip(0) + zero)
        rows[rank] = row * (room / np.maximum(np.abs(row), room).clip(1e-300))
        left -= np.abs(rows[rank]) ** 2
        left[pivot] = 0
    return rows


def purified(core: Matrix, loss: Matrix, modes: list[int], sources: Array) -> Array:
    """The rows of some modes, above a few that stand for all other modes and for the sinks.

    Unseen rows count only through their overlaps, so there are no more of them than `sources`.
    """
    columns = matrices.submatrix(core, None, sources)
    is_other = matrices.largest_entries(columns, axis=1) > 0
    is_other[modes] = False
    seen, others = (
        matrices.dense(matrices.submatrix(columns, rows, None))
        for rows in (np.array(modes, np.int64), np.flatnonzero(is_other))
    )
    sinks = fewest_rows(matrices.dense(matrices.submatrix(loss, sources, sources)))
    unseen = np.vstack([others, sinks])
    if len(unseen) > len(sources):
        unseen = np.asarray(np.linalg.qr(unseen, mode="r"))
    return np.vstack([seen, unseen])


def with_sinks(columns: Matrix, most_power: float | Array) -> Matrix:
    """`columns` over √`most_power`, above sinks that keep the zeros of their light cones.

    No input may pass with more than `most_power`. `columns` may be a stack of dense matrices, with
    a `most_power` for each. The sinks take at least `NEGLIGIBLE` of every photon, a margin that
    makes the loss positive definite, as Cholesky's factor needs.
    """
    n_sources = columns.shape[-1]
    seen = columns / np.sqrt(most_power * (1 + NEGLIGIBLE))
    if columns.ndim == 3:
        loss = np.eye(n_sources) - seen.conj().swapaxes(1, 2) @ seen
        return np.concatenate([seen, banded.cholesky(loss, np.arange(n_sources))], axis=1)
    loss = matrices.diagonal_like(seen, np.ones(n_sources)) - matrices.column_overlaps(seen)
    along_the_chip = np.argsort((abs(seen) > 0).argmax(axis=0), kind="stable")
    return matrices.stacked(seen, banded.cholesky(loss, along_the_chip))


def with_sinks_in_place(core: Matrix, loss: Matrix) -> tuple[Matrix, Array]:
    """The whole isometry for a sweep along its rows, and the row of each mode in it.

    The rows of a long circuit, sinks included, come in an order that keeps few sources open.
    """
    (n_modes, n_sources), is_lossy = core.shape, matrices.values_of(loss).any()
    if n_sources <= _FEW_SOURCES or matrices.column_counts(core).sum() >= n_modes * n_sources / 2:
        sinks = fewest_rows(matrices.dense(loss))
        return np.vstack([matrices.dense(core), sinks]), np.arange(n_modes)
    whole = with_sinks(core, 1.0) if is_lossy else core
    ones = np.ones(n_sources, np.int64)
    block = Block.of(whole, np.ones(whole.shape[0], np.int64), ones)

    def cost(order: Array) -> float:
        n_open = Cones(block.rows, block.columns, order, n_sources).at_bonds(ones)
        return float(np.exp2(n_open.clip(0, 500)).sum())

    order, _ = narrow_order(block, cost)
    return whole[order], np.argsort(order)[:n_modes]


def orthonormalised(columns: Matrix) -> tuple[Matrix, Array] | None:
    """The columns scaled to length 1, and their lengths, if they are orthogonal and none is 0."""
    with np.errstate(over="ignore"):
        lengths = np.sqrt(matrices.column_powers(columns))
    if not (np.isfinite(lengths).all() and (lengths > DARK).all()):
        return None
    units = matrices.rescaled(columns, columns=1 / lengths)
    skew = matrices.column_overlaps(units) - matrices.diagonal_like(units, np.ones(len(lengths)))
    return (units, lengths) if matrices.largest_entry(skew) < NEGLIGIBLE else None


def behind_input_loss(core: Matrix) -> tuple[Matrix, Array]:
    """An isometry, and a transmission before it, that together act as `core` on its rows.

    As much loss as possible goes to the input, since a photon lost there costs a sampler nothing.
    """
    n_sources = core.shape[1]
    is_lit = matrices.column_powers(core) > DARK**2
    lit, dark = np.flatnonzero(is_lit), np.flatnonzero(~is_lit)
    columns = matrices.submatrix(core, None, lit) if len(dark) else core
    transmission = np.zeros(n_sources)
    if (orthogonal := orthonormalised(columns)) is not None:
        matrix, transmission[lit] = orthogonal[0], orthogonal[1] ** 2
    else:
        transmission[lit] = most_power = banded.largest_eigenvalue(
            matrices.column_overlaps(columns)
        )
        matrix = with_sinks(columns, most_power)
    if len(dark):  # Each gets a sink of its own, which no photon ever reaches.
        rows, places, values = matrices.entries(matrix)
        matrix = matrices.from_entries(
            np.append(rows, matrix.shape[0] + np.arange(len(dark))),
            np.append(lit[places], dark),
            np.append(values, np.ones(len(dark))),
            (matrix.shape[0] + len(dark), n_sources),
        )
    return matrix, np.where(transmission > 1 - NEGLIGIBLE, 1, transmission)


def with_internal_states(matrix: Matrix, states: Array) -> Matrix:
    """Row k as one row per basis state α, with the entries ``matrix[k, j] * states[α, j]``."""
    n_states, (n_rows, n_sources) = len(states), matrix.shape
    if not is_sparse(matrix):
        return (matrix[:, None] * states).reshape(n_rows * n_states, n_sources)
    rows, sources, values = matrices.entries(matrix)
    return matrices.from_entries(
        (rows * n_states + np.arange(n_states)[:, None]).ravel(),
        np.tile(sources, n_states),
        (values * states[:, sources]).ravel(),
        (n_rows * n_states, n_sources),
    )


def with_overlaps(matrix: Matrix, between: Callable[[Array, Array], Array]) -> tuple[Matrix, Array]:
    """Each row as one for each internal state that reaches it, and the row that each came from.

    ``between(i, j)`` gives the overlaps of sources. Unlike `with_internal_states`, this takes a
    basis for each row alone, which keeps a shallow circuit small.
    """
    rows, sources, values = matrices.entries(matrix)
    starts = np.searchsorted(rows, np.arange(matrix.shape[0] + 1))
    parts, origins = [(rows[:0], sources[:0], values[:0])], list[int]()
    for row in np.unique(rows).tolist():
        in_row = slice(*starts[row : row + 2])
        block = fewest_rows(between(sources[in_row, None], sources[in_row])) * values[in_row]
        states, places, entries = matrices.entries(block)
        parts.append((len(origins) + states, sources[in_row][places], entries))
        origins += [row] * len(block)
    rows, sources, values = map(np.concatenate, zip(*parts, strict=True))
    shape = len(origins), matrix.shape[1]
    return matrices.from_entries(rows, sources, values, shape), np.array(origins, np.int64)
