"""Multiplying a circuit's gates out: its matrix, and its loss with all the digits.

A gate mixes a few rows of the matrix. A large matrix starts as a sparse identity, and keeps only
the entries inside the light cones, so a shallow circuit is linear in its modes. Gates that are
not linear optics are passed over: where a circuit has a matrix, they are part of its input.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from .._base import checks, limits, matrices
from .._base.accuracy import NEGLIGIBLE
from .._base.chunks import checkpoint
from .._base.types import Array, Matrix
from .._model.core import cleaned
from .._model.isometry import fewest_rows
from .gates import MOST_DENSE_MODES, PHOTON_STEPS, Gate, block

# From this share of non-zero entries on, dense rows are faster.
_DENSE_SHARE = 1 / 8
# A gate on more modes than this takes their rows as one sparse matrix.
_MANY_ROWS = 64
# With fewer entries, Python's sets are quicker than NumPy's.
_SHORT_ROWS = 100
# What the gates lose is added up after this many rows.
_SINKS_AT_ONCE = 4096


def identity(n_modes: int) -> Matrix:
    if n_modes <= MOST_DENSE_MODES:
        limits.require(f"The matrix of {n_modes} modes", memory=32 * n_modes**2)
        return np.eye(n_modes, dtype=complex)
    from scipy.sparse import eye_array

    return eye_array(n_modes, dtype=complex, format="csr")


def followed_by(matrix: Matrix, gates: Iterable[Gate], loss: "_Loss | None" = None) -> Matrix:
    """A new matrix, with more gates after it. None of them is noisy. `loss` gets what they lose."""
    rows: _DenseRows | _SparseRows
    rows = _SparseRows(matrix) if checks.is_sparse(matrix) else _DenseRows(matrix.copy())
    for gate in gates:
        checkpoint()
        if (modes := list(gate.qubits)) and gate.label not in PHOTON_STEPS:
            mixing = matrices.compact(block(gate)) if len(modes) > _MANY_ROWS else block(gate)
            if loss is not None and gate.label in ("LOSS", "INTERFEROMETER"):
                loss.add(gate, mixing, *rows.taken(modes))
            rows = rows.mixed(modes, mixing)
    return rows.matrix()


class SummedLoss:
    """I - A†A of a circuit's occupied columns A, as a sum over its gates, made only if called.

    It goes on from where that of an `earlier` state of the circuit got to.
    """

    def __init__(
        self, n_modes: int, sources: Array, gates: Sequence[Gate], earlier: "SummedLoss | None"
    ) -> None:
        self._n_modes, self._sources, self._gates = n_modes, sources, tuple(gates)
        # How many gates are added up, their matrix and their loss.
        self._known: tuple[int, Matrix, Matrix] | None = earlier._known if earlier else None

    def __call__(self) -> Matrix:
        if self._known is None:
            start = identity(self._n_modes)
            nothing = matrices.zeros_like(matrices.submatrix(start, self._sources, self._sources))
            self._known = 0, start, nothing
        done, matrix, so_far = self._known
        loss = _Loss(so_far, self._sources, self._n_modes)
        matrix = followed_by(matrix, self._gates[done:], loss)
        self._known = len(self._gates), matrix, loss.total()
        return self._known[2]


def propagate(rows: Array, gates: Iterable[Gate], phases: Array | None = None) -> None:
    """Send dense `rows` through the gates, in place.

    With `phases` of shape (noisy gates, draws), `rows` has the shape (modes, draws, columns).
    """
    factors = iter(() if phases is None else np.exp(1j * phases))
    for gate in gates:
        if gate._is_noise:
            rows[gate.qubits[0]] *= next(factors)[:, None]
        elif gate.qubits and gate.label not in PHOTON_STEPS:
            _mix(rows, list(gate.qubits), block(gate))


def _mix(rows: Array, modes: list[int], matrix: Matrix) -> None:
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

    def mixed(self, modes: list[int], matrix: Matrix) -> "_DenseRows":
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
        span = slice(self._start.indptr[mode], self._start.indptr[mode + 1])
        return self._start.indices[span], self._start.data[span]

    def taken(self, modes: list[int]) -> tuple[Array, Matrix]:
        if len(modes) > _MANY_ROWS:
            return np.arange(self._start.shape[1]), self.matrix(modes)
        supports, entries = zip(*map(self._row, modes), strict=True)
        if len(modes) == 1:
            return supports[0], entries[0][None]
        if all(support is supports[0] for support in supports):
            return supports[0], np.array(entries)
        if sum(map(len, supports)) < _SHORT_ROWS:
            columns = np.array(sorted({j for row in supports for j in row.tolist()}), np.int64)
        else:
            columns = np.unique(np.concatenate(supports))
        values = np.zeros((len(modes), len(columns)), complex)
        for row, support, nonzeros in zip(values, supports, entries, strict=True):
            row[columns.searchsorted(support)] = nonzeros
        return columns, values

    def mixed(self, modes: list[int], matrix: Matrix) -> "_SparseRows | _DenseRows":
        columns, values = self.taken(modes)
        if checks.is_sparse(values):
            pairs = float(matrices.column_counts(matrix) @ np.diff(values.indptr))
            memory = 40 * min(pairs, math.prod(values.shape))
            limits.require(f"The matrix of {values.shape[1]} modes", memory=memory)
            mixed = matrices.sparse(matrix @ values)
            cuts = mixed.indptr[1:-1]
            rows = list(zip(np.split(mixed.indices, cuts), np.split(mixed.data, cuts), strict=True))
        else:
            rows = [(columns, row) for row in matrix @ values]
        for mode, row in zip(modes, rows, strict=True):
            self._n_entries += len(row[0]) - len(self._row(mode)[0])
            self._changed[mode] = row
        n_modes = self._start.shape[0]
        if self._n_entries > 1.2 * self._checked_at:  # To ask the limits is slower than a gate.
            self._checked_at = self._n_entries
            limits.require(f"The matrix of {n_modes} modes", memory=60 * self._n_entries)
            if self._n_entries > _DENSE_SHARE * n_modes**2 and limits.fits(memory=32 * n_modes**2):
                return _DenseRows(self.matrix().toarray())
        return self

    def matrix(self, modes: Iterable[int] | None = None) -> Matrix:
        modes = range(self._start.shape[0]) if modes is None else modes
        columns, values = zip(*map(self._row, modes), strict=True)
        starts = np.cumsum([0, *map(len, columns)])
        arrays = np.concatenate(values), np.concatenate(columns), starts
        return matrices.sparse(arrays, shape=(len(columns), self._start.shape[1]))


class _Loss:
    """Adds up what each gate loses. As 1 - |A|², a small loss would have no digits.

    No sum is made in place: an earlier circuit may hold the loss, and a sparse one may turn dense.
    """

    def __init__(self, loss: Matrix, sources: Array, n_inputs: int) -> None:
        self._loss, self._sinks = loss, list[tuple[Array, Array]]()
        self._source_of = np.full(n_inputs, -1)
        self._source_of[sources] = np.arange(len(sources))

    def add(self, gate: Gate, matrix: Matrix, columns: Array, rows: Matrix) -> None:
        """Some `rows`, with entries in these `columns`, are about to pass a gate's `matrix`."""
        occupied = np.flatnonzero(self._source_of[columns] >= 0)
        sources, rows = self._source_of[columns[occupied]], rows[:, occupied]
        if gate.label == "LOSS":
            sinks = math.sqrt(1 - gate.params[0]) * rows
        else:
            unit = matrices.diagonal_like(matrix, np.ones(len(gate.qubits)))
            lost = unit - matrix.conj().T @ matrix
            if matrices.largest_entry(lost) < NEGLIGIBLE:
                return
            if len(gate.qubits) > _MANY_ROWS:
                i, j, added = matrices.entries(rows.conj().T @ cleaned(lost) @ rows)
                shared = matrices.from_entries(sources[i], sources[j], added, self._loss.shape)
                self._loss = self._loss + shared
                return
            sinks = fewest_rows(cleaned(lost)) @ rows
        self._sinks += [(sources[sink != 0], sink[sink != 0]) for sink in sinks]
        if len(self._sinks) >= _SINKS_AT_ONCE:
            self.total()

    def total(self) -> Matrix:
        if self._sinks:
            sources, values = zip(*self._sinks, strict=True)
            rows = np.repeat(np.arange(len(sources)), list(map(len, sources)))
            shape = len(sources), self._loss.shape[0]
            sinks = matrices.from_entries(
                rows, np.concatenate(sources), np.concatenate(values), shape
            )
            self._sinks.clear()
            self._loss = self._loss + matrices.column_overlaps(sinks)
        return self._loss
