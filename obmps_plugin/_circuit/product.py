"""Multiplying a circuit's gates out: its matrix, and its loss with all the digits.

A gate mixes a few rows of the matrix. A large matrix starts as a sparse identity, and keeps only
the entries inside the light cones, so a shallow circuit is linear in its modes.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._base import checks, limits, matrices
from .._base.chunks import checkpoint
from .._base.types import Array, Matrix
from .._model.transfer import cleaned
from .gates import Gate, block

#: Up to this many modes, a circuit's matrix is always dense.
MOST_DENSE_MODES = 512
# From this share of non-zero entries on, dense rows are faster.
_DENSE_SHARE = 1 / 8
# With fewer entries, Python's sets are quicker than NumPy's.
_SHORT_ROWS = 100
# What the gates lose is added up after this many rows.
_SINKS_AT_ONCE = 4096


class Product(NamedTuple):
    """The matrix of some gates, and I - A†A of its occupied columns A."""

    matrix: Matrix
    loss: Matrix


def identity(n_modes: int, n_sources: int) -> Product:
    if n_modes <= MOST_DENSE_MODES:
        limits.require(f"The matrix of {n_modes} modes", memory=32 * n_modes**2)
        return Product(np.eye(n_modes, dtype=complex), np.zeros((n_sources, n_sources), complex))
    from scipy.sparse import csr_array, eye_array

    nothing = csr_array((n_sources, n_sources), dtype=complex)
    return Product(eye_array(n_modes, dtype=complex, format="csr"), nothing)


def followed_by(product: Product, gates: Iterable[Gate], sources: Array) -> Product:
    """A new product, with more gates after it. None of them is noisy."""
    rows: _DenseRows | _SparseRows
    is_sparse = checks.is_sparse(product.matrix)
    rows = _SparseRows(product.matrix) if is_sparse else _DenseRows(product.matrix.copy())
    loss = _Loss(product.loss, sources, product.matrix.shape[1])
    for gate in gates:
        checkpoint()
        modes, matrix = list(gate.qubits), block(gate)
        if gate.label == "LOSS" and gate.params[0] < 1:
            loss.add_sink(math.sqrt(1 - gate.params[0]), *rows.taken(modes))
        elif gate.label == "INTERFEROMETER" and modes:
            lost = cleaned(np.eye(len(modes)) - matrix.conj().T @ matrix)
            if lost.any():
                loss.add(lost, *rows.taken(modes))
        if modes:
            rows = rows.mixed(modes, matrix)
    return Product(rows.matrix(), loss.total())


def propagate(rows: Array, gates: Iterable[Gate], phases: Array | None = None) -> None:
    """Send dense `rows` through the gates, in place.

    With `phases` of shape (noisy gates, draws), `rows` has the shape (modes, draws, columns).
    """
    factors = iter(() if phases is None else np.exp(1j * phases))
    for gate in gates:
        if gate._is_noise:
            rows[gate.qubits[0]] *= next(factors)[:, None]
        elif gate.qubits:
            _mix(rows, list(gate.qubits), block(gate))


def _mix(rows: Array, modes: list[int], matrix: Array) -> None:
    if len(modes) == 1:
        rows[modes[0]] *= matrix[0, 0]
    else:
        chosen = rows[modes]
        rows[modes] = (matrix @ chosen.reshape(len(modes), -1)).reshape(chosen.shape)


class _DenseRows:
    def __init__(self, array: Array) -> None:
        self._array, self._columns = array, np.arange(array.shape[1])

    def taken(self, modes: list[int]) -> tuple[Array, Array]:
        """The columns in which some rows have entries, and those entries."""
        return self._columns, self._array[modes]

    def mixed(self, modes: list[int], matrix: Array) -> "_DenseRows":
        _mix(self._array, modes, matrix)
        return self

    def matrix(self) -> Matrix:
        return self._array


class _SparseRows:
    """Each row as its columns and their values. Rows that a gate has mixed share their columns."""

    def __init__(self, matrix: Matrix) -> None:
        self._start, self._changed = matrix, dict[int, tuple[Array, Array]]()
        self._n_entries, self._checked_at = int(matrix.nnz), int(matrix.nnz)

    def _row(self, mode: int) -> tuple[Array, Array]:
        if (row := self._changed.get(mode)) is not None:
            return row
        own = slice(self._start.indptr[mode], self._start.indptr[mode + 1])
        return self._start.indices[own], self._start.data[own]

    def taken(self, modes: list[int]) -> tuple[Array, Array]:
        rows = [self._row(mode) for mode in modes]
        if len(rows) == 1:
            return rows[0][0], rows[0][1][None]
        if all(own is rows[0][0] for own, _ in rows):
            return rows[0][0], np.array([entries for _, entries in rows])
        if sum(len(own) for own, _ in rows) < _SHORT_ROWS:
            columns = np.array(sorted({j for own, _ in rows for j in own.tolist()}), np.int64)
        else:
            columns = np.unique(np.concatenate([own for own, _ in rows]))
        values = np.zeros((len(rows), len(columns)), complex)
        for row, (own, entries) in zip(values, rows, strict=True):
            row[columns.searchsorted(own)] = entries
        return columns, values

    def mixed(self, modes: list[int], matrix: Array) -> "_SparseRows | _DenseRows":
        columns, values = self.taken(modes)
        for mode, row in zip(modes, matrix @ values, strict=True):
            self._n_entries += len(columns) - len(self._row(mode)[0])
            self._changed[mode] = columns, row
        n_modes = self._start.shape[0]
        if self._n_entries > 1.2 * self._checked_at:
            self._checked_at = self._n_entries
            limits.require(f"The matrix of {n_modes} modes", memory=60 * self._n_entries)
            if self._n_entries > _DENSE_SHARE * n_modes**2 and limits.fits(memory=32 * n_modes**2):
                return _DenseRows(self.matrix().toarray())
        return self

    def matrix(self) -> Matrix:
        columns, values = zip(*map(self._row, range(self._start.shape[0])), strict=True)
        starts = np.cumsum([0, *map(len, columns)])
        arrays = np.concatenate(values), np.concatenate(columns), starts
        return matrices.sparse(arrays, shape=self._start.shape)


class _Loss:
    """Adds up what each gate loses. As 1 - |A|², a small loss would have no digits."""

    def __init__(self, loss: Matrix, sources: Array, n_inputs: int) -> None:
        self._loss, self._sinks = loss, list[tuple[Array, Array]]()
        self._source_of = np.full(n_inputs, -1)
        self._source_of[sources] = np.arange(len(sources))

    def _of_sources(self, columns: Array, rows: Array) -> tuple[Array, Array]:
        sources = self._source_of[columns]
        return sources[sources >= 0], rows[:, sources >= 0]

    def add_sink(self, share: float, columns: Array, rows: Array) -> None:
        """One row loses this share of its amplitude."""
        sources, (row,) = self._of_sources(columns, rows)
        self._sinks.append((sources, share * row))
        if len(self._sinks) >= _SINKS_AT_ONCE:
            self.total()

    def add(self, lost: Array, columns: Array, rows: Array) -> None:
        """Some rows pass a matrix U with I - U†U = `lost`."""
        sources, rows = self._of_sources(columns, rows)
        pairs = np.repeat(sources, len(sources)), np.tile(sources, len(sources))
        added = rows.conj().T @ lost @ rows
        self._include(matrices.from_entries(*pairs, added.ravel(), self._loss.shape))

    def total(self) -> Matrix:
        if self._sinks:
            sources, values = zip(*self._sinks, strict=True)
            rows = np.repeat(np.arange(len(sources)), list(map(len, sources)))
            shape = len(sources), self._loss.shape[0]
            sinks = matrices.from_entries(
                rows, np.concatenate(sources), np.concatenate(values), shape
            )
            self._sinks.clear()
            self._include(matrices.column_overlaps(sinks))
        return self._loss

    def _include(self, added: Matrix) -> None:
        self._loss = self._loss + added
