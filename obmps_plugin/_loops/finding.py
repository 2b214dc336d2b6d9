"""Finding the memory modes of a plain matrix, one row after another.

What is left of the open columns is kept as Q·C. The columns of Q are orthonormal, and are the
memory modes. C says how much of each source is in them, and so which of them are only rounding.
"""

import math
from collections.abc import Iterator

import numpy as np

from .._base import speeds
from .._base.accuracy import EPSILON
from .._base.chunks import checkpoint
from .._base.types import Array
from .._fock.block import Block
from .._fock.cones import Cones
from .program import NONE, Program, Writer

#: A direction with less than this share of the memory's amplitude is rounding.
RANK_NOISE = 1e-14
# No state of more memory modes could be held, unless it had next to no photons.
_MOST_MODES = 64
# A glance at a cut looks at this many rows and columns, after a first look at a smaller corner.
_GLANCE, _CORNER = 32, 6


def search_seconds(n_rows: int, rank: float = 1) -> float:
    """What `program_of` takes."""
    return n_rows * (8 + 2 * rank) * speeds.CALL


def is_plainly_dense(matrix: Array) -> bool:
    """Whether it has no zeros, and a corner of full rank."""
    return bool(matrix.all()) and _rank(matrix[-_CORNER:, -_CORNER:]) == _CORNER


def glances(block: Block) -> Iterator[tuple[Array, Cones, int]]:
    """The directions along the rows in which the columns seem to have a low rank, with that rank.

    That is a guess from the middle cut, and is far quicker than `program_of`.
    """
    n_rows, n_sources = block.shape
    if block.is_full and is_plainly_dense(block.values.reshape(block.shape)):
        return
    for order in (np.arange(n_rows), np.arange(n_rows)[::-1]):
        cones = Cones(block.rows, block.columns, order, n_sources)
        cut = n_rows // 2
        # The sources that cross the cut and have opened last, in the first rows behind it.
        sources = np.flatnonzero((cones.first < cut) & (cones.last >= cut))
        sources = sources[np.argsort(-cones.first[sources], kind="stable")[:_GLANCE]]
        places = np.full(n_sources, -1)
        places[sources] = np.arange(len(sources))
        is_near = (cones.places >= cut) & (cones.places < cut + _GLANCE)
        chosen = is_near & (places[block.columns] >= 0)
        behind = np.zeros((min(_GLANCE, n_rows - cut), len(sources)), complex)
        behind[cones.places[chosen] - cut, places[block.columns[chosen]]] = block.values[chosen]
        rank = _rank(behind)
        if rank < min(behind.shape) or not len(sources):
            yield order, cones, max(rank, 1)


def _rank(matrix: Array) -> int:
    for axis in (0, 1):
        matrix = matrix / np.abs(matrix).max(axis, keepdims=True, initial=1e-300)
    return int(np.linalg.matrix_rank(matrix, 1e-9)) if matrix.size else 0


def program_of(block: Block, order: Array, noise: float = RANK_NOISE) -> Program | None:
    """The program that taps the rows in this `order`, unless it needs too many memory modes.

    The columns must be about 1 long. A direction of less than `noise` is left out.
    """
    cones = Cones(block.rows, block.columns, order, block.shape[1])
    places, values = cones.places[block.by_column], block.values[block.by_column]
    starts, memory = block.column_starts.tolist(), _Memory(noise)
    for place, (row, opening) in enumerate(zip(order.tolist(), cones.opening(), strict=True)):
        checkpoint()
        for source in opening.tolist():
            entries = slice(starts[source], starts[source + 1])
            column = np.zeros(max(cones.last[source] + 1 - place, memory.n_rows), complex)
            column[places[entries] - place] = values[entries]
            memory.open(source, column)
            if memory.n_modes > _MOST_MODES:
                return None
        memory.emit(row)
    return memory.writer.program(block.shape, max(memory.dropped, 4 * EPSILON))


class _Memory:
    """Q† and C, each with a row per slot, and the steps that have led to them."""

    def __init__(self, noise: float) -> None:
        self.writer, self._noise = Writer(), noise
        self._modes, self._content = np.zeros((0, 0), complex), np.zeros((0, 0), complex)
        #: The largest amplitude that was left out.
        self.dropped = 0.0

    @property
    def n_modes(self) -> int:
        return len(self._modes)

    @property
    def n_rows(self) -> int:
        """The rows ahead that the memory reaches."""
        return int(self._modes.shape[1])

    def open(self, source: int, column: Array) -> None:
        """Add a column. In an isometry it is orthogonal to the memory, and just a new mode."""
        n_modes, n_rows = self._modes.shape
        modes = np.zeros((n_modes + 1, len(column)), complex)
        content = np.zeros((n_modes + 1, self._content.shape[1] + 1), complex)
        modes[:-1, :n_rows], content[:-1, :-1] = self._modes, self._content
        self._modes, self._content = modes[:-1], content[:-1]
        new, inside = _orthogonal_part(column.conj(), self._modes)
        length, overlap, shared = _length(new), _length(inside), 0j
        least = self._noise * math.hypot(length, overlap)
        if overlap > least:
            shared = self._gather(inside.conj(), np.ones(n_modes))
        else:
            self.dropped = max(self.dropped, overlap)
        self.writer.open(source)
        if shared:  # That part of the source's photon joins the slot below the new one.
            self.writer.mix(n_modes - 1, (length if length > least else 0, 0, shared, 1))
            content[-2, -1] = shared
        elif abs(length - 1) > self._noise:
            self.writer.tap(NONE, 0, length)
        if length > least:
            modes[-1], content[-1, -1] = new / length, length
            self._modes, self._content = modes, content
        else:
            self.writer.pop(NONE, 0)
            self.dropped = max(self.dropped, length)

    def emit(self, row: int) -> None:
        """Tap the first row ahead, and let go of what the rows behind it do not need."""
        if not self.n_modes:
            self._modes = self._modes[:, 1:]
            return
        weights = np.sqrt(np.vecdot(self._content, self._content).real)
        least = self._noise * max(weights.tolist())
        leaving = self._gather(self._modes[:, 0], weights).conjugate()
        self._modes = self._modes[:, 1:]
        if not leaving:
            return
        tail = self._modes[-1]
        staying, weight = _length(tail), _length(self._content[-1])
        if staying * weight > least:
            tail = _orthogonal_part(tail, self._modes[:-1])[0]
            staying = _length(tail)
        if staying * weight > least:
            self.writer.tap(row, leaving, staying)
            self._modes[-1] = tail / staying
            self._content[-1] *= staying
        else:
            self._pop(row, leaving, staying * weight)
        self._drop_the_faintest(least)
        while self.n_modes and not self.n_rows:
            self._pop(NONE, 0, _length(self._content[-1]))

    def _drop_the_faintest(self, least: float) -> None:
        """A tap can lower the rank by one. This also keeps C square."""
        if self.n_modes <= 1:
            self._content = np.full((self.n_modes,) * 2, _length(self._content), complex)
            return
        directions, sizes, _ = np.linalg.svd(self._content, full_matrices=False)
        self._content = directions * sizes
        if sizes[-1] <= least:
            self._gather(directions[:, -1], np.ones(self.n_modes))
            self._pop(NONE, 0, float(sizes[-1]))

    def _pop(self, row: int, leaving: complex, dropped: float) -> None:
        self.writer.pop(row, leaving)
        self._modes, self._content = self._modes[:-1], self._content[:-1]
        self.dropped = max(self.dropped, dropped)

    def _gather(self, direction: Array, weights: Array) -> complex:
        """Rotate the slots until `direction` lies along the top one, and return its entry there."""
        *others, top = direction.tolist()
        sizes = (np.abs(direction) * weights).tolist()
        least = 4 * EPSILON * max(sizes)
        for slot in reversed(range(len(others))):
            if sizes[slot] > least:
                length = math.hypot(abs(top), abs(others[slot]))
                a, b, top = top / length, others[slot] / length, length
                self.writer.mix(slot, (a.conjugate(), b.conjugate(), -b, a))
                rotation = np.array([[a, -b], [b.conjugate(), a.conjugate()]])
                for rows in (self._modes, self._content):
                    pair = rows[slot :: len(others) - slot]
                    pair[:] = rotation @ pair
        return complex(top)


def _length(vector: Array) -> float:
    return math.sqrt(np.vdot(vector, vector).real)


def _orthogonal_part(vector: Array, basis: Array) -> tuple[Array, Array]:
    """What is left of `vector` beside the orthonormal rows of `basis`, and its parts along them."""
    conjugate = basis.conj()
    inside = conjugate @ vector
    left = vector - inside @ basis
    if _length(inside) > 1e-3 * _length(left):  # Then one pass leaves too much rounding.
        again = conjugate @ left
        left, inside = left - again @ basis, inside + again
    return left, inside
