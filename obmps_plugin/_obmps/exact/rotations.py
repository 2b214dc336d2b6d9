"""The table of an input with many terms, by two-mode rotations that act on all terms at once.

Errors are rounding against the norm of each photon number's part, however bunched it is. That
suits norms, samples and MPSs. A single tiny amplitude is better summed term by term.
"""

from collections.abc import Iterator

import numpy as np

from ..._base import speeds
from ..._base.accuracy import LEAST_HERALDED
from ..._base.chunks import checkpoint
from ..._base.matrices import dense, submatrix
from ..._base.progress import Progress
from ..._base.routes import Cost
from ..._base.types import Array
from ..._fock.basis import ranks
from ..._fock.patterns import basis_size, count_dtype, patterns_of, unique_rows
from ..definition import Definition

_MOST_MODES, _MOST_PATTERNS, _MOST_PHOTONS = 12, 4e6, 600


def can_rotate(definition: Definition) -> bool:
    width, most = _width(definition), definition.light.photon_range[1]
    small = 2 <= width <= _MOST_MODES and most <= _MOST_PHOTONS
    return small and basis_size(width + 1, most) <= _MOST_PATTERNS


def cost(definition: Definition) -> Cost:
    width, most = _width(definition), definition.light.photon_range[1]
    size = basis_size(width + 1, most)
    rotating = Cost.of(size * most * width**2, speeds.LINEAR_ALGEBRA, size * (80 + 10 * width))
    python = 5 * speeds.CALL * most * width**2
    return rotating.beside(seconds=python + 4 * speeds.ARRAY_ENTRY * size * width**2)


def _width(definition: Definition) -> int:
    """The modes of the square matrix that holds all the sources, and all rows with photons."""
    rows = definition.n_modes + np.count_nonzero(definition.herald_counts)
    return int(max(rows, np.count_nonzero(definition.light.most)))


def rotated_table(definition: Definition) -> tuple[Array, Array] | None:
    """(patterns, amplitudes), or None if a rare herald or a gain would magnify the rounding."""
    width, n_modes = _width(definition), definition.n_modes
    fewest, most = definition.light.photon_range
    heralds, sources = np.flatnonzero(definition.herald_counts), definition.sources
    rows = np.concatenate([np.arange(n_modes), n_modes + heralds])
    square = np.zeros((width, width), complex)
    square[: len(rows), : len(sources)] = dense(submatrix(definition.matrix, rows, sources))

    # A further mode takes up the slack, which lists the totals in rising order.
    patterns = patterns_of(width + 1, most, count_dtype(most))[:, 1:]
    vector = np.zeros(len(patterns), complex)
    for total in range(fewest, most + 1):
        photons, weights = definition.light.terms(total)
        padded = np.pad(photons[:, sources], [(0, 0), (0, width - len(sources))])
        vector[int(basis_size(width + 1, total - 1)) + ranks(padded)] = weights

    # Any matrix is a unitary, a gain or loss on each mode, and another unitary.
    left, gains, right = np.linalg.svd(square)
    with np.errstate(over="ignore", invalid="ignore"):
        bound = np.linalg.norm(vector * gains[0] ** patterns.sum(axis=1))
    if not np.isfinite(bound):
        return None
    orders = [_pair_order(patterns, mode) for mode in range(width - 1)]
    with Progress("Rotations", width * (width - 1)) as progress:
        for scales, unitary in ((np.ones(width), right), (gains, left)):
            phases, gates = _givens(unitary)
            for mode, factor in enumerate(scales * phases):
                vector *= (factor ** np.arange(most + 1))[patterns[:, mode]]
            for mode, gate in gates:
                checkpoint()
                order, stops = orders[mode]
                for run, block in zip(np.split(order, stops), _blocks(gate, most), strict=True):
                    vector[run] = (vector[run].reshape(-1, len(block)) @ block.T).ravel()
                progress.advance()
    wanted = np.pad(definition.herald_counts[heralds], (0, width - len(rows)))
    found = (patterns[:, n_modes:] == wanted).all(axis=1) & (vector != 0)
    if np.linalg.norm(vector[found]) < LEAST_HERALDED * bound:
        return None
    return patterns[found, :n_modes], vector[found]


def _pair_order(patterns: Array, mode: int) -> tuple[Array, Array]:
    """The patterns by the photons in a pair of modes, the rest, and then the pair's first count."""
    pair = patterns[:, mode] + patterns[:, mode + 1]
    keys = np.column_stack([pair, np.delete(patterns, [mode, mode + 1], axis=1), patterns[:, mode]])
    order = np.empty(len(patterns), np.int64)
    order[unique_rows(keys)[1]] = np.arange(len(patterns))
    return order, np.bincount(pair).cumsum()[:-1]


def _givens(unitary: Array) -> tuple[Array, list[tuple[int, Array]]]:
    """Phases, and the gates on neighbouring modes that follow them, which make up `unitary`."""
    rest, gates = unitary.copy(), []
    for column in range(len(rest) - 1):
        for mode in reversed(range(column, len(rest) - 1)):
            a, b = rest[mode : mode + 2, column]
            if b != 0:
                length = np.hypot(abs(a), abs(b))
                gate = np.array([[a, -b.conjugate()], [b, a.conjugate()]]) / length
                rest[mode : mode + 2] = gate.conj().T @ rest[mode : mode + 2]
                gates.append((mode, gate))
    return rest.diagonal(), gates[::-1]


def _blocks(gate: Array, most: int) -> Iterator[Array]:
    """⟨k, n − k|gate|r, n − r⟩ for n = 0, 1, .... Averaging over both sources keeps it stable."""
    block = np.ones((1, 1), complex)
    yield block
    for n in range(1, most + 1):
        roots = np.sqrt(np.arange(1, n + 1))
        sides = (slice(1, None), roots), (slice(n), roots[::-1])
        grown = np.zeros((n + 1, n + 1), complex)
        for i, (rows, row_roots) in enumerate(sides):
            for j, (columns, column_roots) in enumerate(sides):
                grown[rows, columns] += np.outer(gate[i, j] / n * row_roots, column_roots) * block
        block = grown
        yield block
