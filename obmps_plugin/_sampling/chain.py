"""Sampling a shallow circuit mode by mode, with a bond only for the open sources.

Once some modes are drawn, a shot is a vector over r, the photons that each open source still has to
place. The columns are orthonormal, so sources that are not yet open drop out of its norm, which is
a quadratic form in the permanents of the open columns' overlaps on the remaining rows. That form is
the same for every shot, so all shots advance together, in sectors of equal Σ r.
"""

import functools
import math

import numpy as np

from .._base.chunks import checkpoint
from .._base.progress import Progress
from .._base.types import Array
from .._fock.block import Block
from .._fock.masks import Masks
from .._fock.orders import narrow_order
from .._kernels.pair_merge import overlaps
from .isometry import Isometry

# A mode takes all its photons at once, which cancels badly if more than this many can reach it.
_MOST_OPEN_PHOTONS = 28
# The bond's quadratic form is a dense matrix on each sector.
_LARGEST_SECTOR = 7000

#: Per Σ r: the shots in that sector, and their vectors.
_Sectors = dict[int, tuple[Array, Array]]


class _Bond:
    """The vectors r of some open sources."""

    def __init__(self, caps: tuple[int, ...]) -> None:
        masks = Masks(caps, sum(caps))
        self.lattice = levels, starts, _, slots = masks.build()
        self.entries, digits = masks.slots()
        self.roots = np.sqrt(digits)
        self.states = np.repeat(np.arange(levels[-1]), np.diff(starts))
        self.digits = np.zeros((levels[-1], len(caps)), np.int64)
        self.digits[self.states, self.entries[slots]] = digits[slots]
        self.strides = np.cumprod([1, *(cap + 1 for cap in caps)])[:-1]
        self.places = np.empty(levels[-1], np.int64)
        self.places[self.digits @ self.strides] = np.arange(levels[-1]) - np.repeat(
            levels[:-1], np.diff(levels)
        )
        self.top = masks.top

    def sector(self, level: int) -> Array:
        return self.digits[self.lattice[0][level] : self.lattice[0][level + 1]]

    def lowering(self, level: int, row: Array) -> Array:
        """The matrix that takes one photon out of a sector, into the mode of `row`."""
        levels, starts, sources, slots = self.lattice
        moves = slice(starts[levels[level]], starts[levels[level + 1]])
        matrix = np.zeros((len(self.sector(level)), len(self.sector(level - 1))), complex)
        places = self.states[moves] - levels[level], sources[moves] - levels[level - 1]
        matrix[places] = (row[self.entries] * self.roots)[slots[moves]]
        return matrix

    def forms(self, gram: Array, top: int) -> list[Array]:
        forms = [np.ones((1, 1), complex)]
        for level in range(1, min(top, self.top) + 1):
            forms.append(overlaps(forms[-1], self.lattice, level, gram, self.entries, self.roots))
        return forms


_bond = functools.lru_cache(maxsize=64)(_Bond)


class ChainSampler:
    """Costs the square of the largest sector per mode, however many photons there are."""

    def __init__(self, isometry: Isometry) -> None:
        block = Block.of(isometry.matrix, np.ones(len(isometry.matrix), np.int64), isometry.most)
        order, squares = narrow_order(block, lambda order: (_widths(block, order)[0] ** 2).sum())
        sizes, photons = _widths(block, order)
        self._matrix, self._targets = isometry.matrix[order], isometry.targets[order]
        self._first, self._last = _reach(block, order)
        self._most = isometry.most
        self.operations = 3 * squares + 3000 * len(order)
        if photons > _MOST_OPEN_PHOTONS or sizes.max() > _LARGEST_SECTOR:
            self.operations = max(self.operations, 1e30)
        self.overhead = 3e6 * len(order) + 50 * squares
        self.memory = 200 * sizes.max() ** 2 + 2e5 * sizes.max()

    def draw(self, counts: Array, rng: np.random.Generator, out: Array) -> None:
        sectors: _Sectors = {0: (np.arange(len(counts)), np.ones((len(counts), 1), complex))}
        sources = np.zeros(0, np.int64)
        with Progress("Sampling", len(self._matrix)) as progress:
            for k, target in enumerate(self._targets):
                checkpoint()
                for source in np.flatnonzero(self._first == k).tolist():
                    sectors = self._opened(sectors, sources, source, counts[:, source])
                    sources = np.append(sources, source)
                sectors = self._measured(sectors, sources, k, rng.random(len(out)), out[:, target])
                sources = sources[self._last[sources] > k]
                progress.advance()

    def _bond(self, sources: Array) -> _Bond:
        return _bond(tuple(self._most[sources].tolist()))

    def _opened(self, sectors: _Sectors, sources: Array, source: int, counts: Array) -> _Sectors:
        old, new = self._bond(sources), self._bond(np.append(sources, source))
        pieces = []
        for level, (shots, vectors) in sectors.items():
            codes = old.sector(level) @ old.strides
            for count in np.unique(counts[shots]).tolist():
                chosen = counts[shots] == count
                wider = np.zeros((chosen.sum(), len(new.sector(level + count))), complex)
                wider[:, new.places[codes + count * new.strides[-1]]] = vectors[chosen]
                pieces.append((level + count, shots[chosen], wider))
        return _gathered(pieces)

    def _measured(
        self, sectors: _Sectors, sources: Array, k: int, uniforms: Array, out: Array
    ) -> _Sectors:
        staying = self._last[sources] > k
        old, new = self._bond(sources), self._bond(sources[staying])
        rest = self._matrix[k + 1 : self._last[sources].max(initial=k) + 1, sources[staying]]
        forms = new.forms(rest.conj().T @ rest, max(sectors))
        row = self._matrix[k, sources]
        lowerings = {level: old.lowering(level, row) for level in range(1, max(sectors) + 1)}
        # A source that closes here must have placed all its photons. Fock order survives that.
        kept = [~old.sector(level)[:, ~staying].any(axis=1) for level in range(len(forms))]
        pieces = []
        for level, (shots, vectors) in sectors.items():
            options, weights = {}, np.zeros((level + 1, len(shots)))
            for count in range(level + 1):
                if count:
                    vectors = vectors @ (lowerings[level - count + 1] / math.sqrt(count))
                if (left := level - count) < len(forms):
                    options[count] = option = np.ascontiguousarray(vectors[:, kept[left]])
                    image = option @ forms[left].T
                    weights[count] = np.einsum("si,si->s", option.view(float), image.view(float))
            cumulative = np.cumsum(np.maximum(weights, 0), axis=0)
            drawn = (cumulative <= uniforms[shots] * cumulative[-1]).sum(axis=0)
            out[shots] += drawn
            for count in np.unique(drawn).tolist():
                chosen = drawn == count
                scale = weights[count, chosen, None] ** -0.5
                pieces.append((level - count, shots[chosen], options[count][chosen] * scale))
        return _gathered(pieces)


def _gathered(pieces: list[tuple[int, Array, Array]]) -> _Sectors:
    return {
        level: (
            np.concatenate([piece[1] for piece in pieces if piece[0] == level]),
            np.concatenate([piece[2] for piece in pieces if piece[0] == level]),
        )
        for level in {piece[0] for piece in pieces}
    }


def _reach(block: Block, order: Array) -> tuple[Array, Array]:
    """The first and last place in `order` that each column reaches."""
    _, _, starts, rows = block.graph
    places = np.argsort(order)[rows]
    return np.minimum.reduceat(places, starts[:-1]), np.maximum.reduceat(places, starts[:-1])


def _widths(block: Block, order: Array) -> tuple[Array, float]:
    """About the largest sector at each row, and the most photons that are ever open."""
    first, last = _reach(block, order)

    def open_sum(weights: Array) -> Array:
        size = len(order) + 1
        return np.cumsum(np.bincount(first, weights, size) - np.bincount(last + 1, weights, size))

    most = block.column_counts.astype(float)
    spread = np.sqrt(1 + 2 * np.pi * open_sum(most * (most + 2) / 12).clip(0))
    return np.exp(np.minimum(open_sum(np.log1p(most)), 300)) / spread, open_sum(most).max()
