"""All the amplitudes of a state, by creating its photons one at a time."""

import math
from collections.abc import Iterator

import numpy as np

from ..._base import speeds
from ..._base.chunks import checkpoint
from ..._base.matrices import dense, submatrix
from ..._base.options import thread_count
from ..._base.progress import Progress
from ..._base.routes import Cost
from ..._base.team import Team
from ..._base.types import Array, Matrix
from ..._fock.masks import Masks
from ..._fock.orders import interleaved
from ..._fock.patterns import basis_size
from ..._kernels import creation

# The tail's table of moves should stay in the cache.
_TAIL_STATES = 50_000
_ENTRIES_PER_CALL = 200_000


def cost(n_modes: int, n_photons: int, heralded: Array) -> Cost:
    """That of `all_amplitudes`, with `n_modes` modes left free and these counts in the others."""
    left = n_photons - int(heralded.sum())
    final = basis_size(n_modes, left)
    if final > 1e30 or n_photons > 10**6 or (masks := Masks.below(heralded)).is_vast:
        operations, memory = max(final, 1.0) * n_photons, 16 * max(final, n_photons**2)
        return Cost.of(operations, speeds.ALL_AMPLITUDES, memory)
    # The table's entries after each photon. Two neighbouring layers are alive at once.
    layers = np.convolve(masks.sizes, [float(basis_size(n_modes, k)) for k in range(left + 1)])
    moves = min(n_modes + len(heralded), n_photons)
    memory = 16 * float((layers + np.append(layers[1:], 0)).max()) + masks.memory
    work = Cost.of(float(layers.sum()) * moves, speeds.ALL_AMPLITUDES, memory)
    return work.beside(seconds=8 * speeds.CALL * (n_photons + 2))


def all_amplitudes(matrix: Matrix, photons: Array, herald: dict[int, int] | None = None) -> Array:
    """The amplitudes in the Fock basis of the rows that `herald` leaves free.

    The result is empty if the herald asks for more photons than there are. The caller has held
    `cost` against the limits.
    """
    herald = herald or {}
    n = int(photons.sum())
    watched = [row for row, count in herald.items() if count]
    heralded = np.array([herald[row] for row in watched], np.int64)
    free = np.array([row for row in range(matrix.shape[0]) if row not in herald], np.int64)
    left = n - int(heralded.sum())
    if basis_size(len(free), left) == 0:
        return np.zeros(0, complex)
    sources = photons.nonzero()[0]
    columns = dense(submatrix(matrix, None, sources))
    masks = Masks.below(heralded)
    lattice, (entries, counts) = masks.build(), masks.slots()
    free_rows, herald_rows = columns[free], columns[watched][entries] * np.sqrt(counts)[:, None]
    sizes = [int(basis_size(len(free), k)) for k in range(left + 1)]

    # table[h] has a row for each way to have h photons in the heralded modes.
    table = {0: np.ones((1, 1), complex)}
    turns = [0] * len(sources)
    with Progress("Amplitudes", float(masks.sizes.sum()) * sum(sizes)) as progress:
        for k, source in enumerate(interleaved(photons[sources]).tolist(), 1):
            turns[source] += 1
            factor = 1 / math.sqrt(turns[source])
            grown = {}
            for h in range(max(0, k - left), min(k, masks.top) + 1):
                shape = int(masks.sizes[h]), sizes[k - h]
                if h in table:
                    grown[h] = np.empty(shape, complex)
                    _add_photon(grown[h], table[h], factor * free_rows[:, source], k - h, progress)
                else:
                    grown[h] = np.zeros(shape, complex)
                if h - 1 in table:
                    factors = factor * herald_rows[:, source]
                    creation.add_raised(grown[h], table[h - 1], lattice, h, factors)
            table = grown
    return table[masks.top][0]


def _tail(n_modes: int, n_photons: int) -> Masks:
    """The patterns of the last few modes, whose moves come from a table."""
    n_tail = 1
    while n_tail < n_modes // 2 and basis_size(n_tail + 2, n_photons) <= _TAIL_STATES:
        n_tail += 1
    # Rounding the cap up lets the steps of a heavily bunched state share their lattices.
    cap = n_photons if n_photons <= 16 else 16 * math.ceil(n_photons / 16)
    return Masks((cap,) * n_tail, cap)


def _add_photon(new: Array, old: Array, column: Array, n_photons: int, progress: Progress) -> None:
    masks = _tail(len(column), n_photons)
    n_head = len(column) - len(masks.caps)
    lattice, (entries, counts) = masks.build(), masks.slots()
    tail = column[n_head:][entries] * np.sqrt(counts)
    stack, pointers = creation.begin(n_head, n_photons)
    head, budget = column[:n_head], max(1, _ENTRIES_PER_CALL // len(new))

    def walk(rows: Array, stack: Array, pointers: Array) -> int:
        """Go on from this position, and return the number of patterns passed."""
        first = creation.place_of(pointers)
        return creation.add_photon(rows, old, head, tail, lattice, stack, pointers, budget) - first

    def positions() -> Iterator[tuple[Array, Array]]:
        """A walk that writes no row is quick, and tells each thread where to start."""
        while creation.place_of(pointers) < new.shape[1]:
            position = stack.copy(), pointers.copy()
            walk(new[:0], stack, pointers)
            yield position

    if new.size > _ENTRIES_PER_CALL and thread_count() > 1:
        with Team() as team:
            for n_done in team.map(lambda position: walk(new, *position), positions()):
                progress.advance(n_done * len(new))
        return
    while creation.place_of(pointers) < new.shape[1]:
        checkpoint()
        progress.advance(walk(new, stack, pointers) * len(new))


def lose_photon(fewer: Array, more: Array, n_modes: int, n_photons: int) -> None:
    """Add to `fewer` the probabilities `more` of `n_photons`, less each photon in turn."""
    masks = _tail(n_modes, n_photons)
    _, counts = masks.slots()
    arguments = counts.astype(float), masks.build()
    cursor = creation.begin(n_modes - len(masks.caps), n_photons)
    while creation.lose_photon(fewer, more, *arguments, *cursor, _ENTRIES_PER_CALL) < len(more):
        checkpoint()
