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
from .._fock.cones import Cones
from .._fock.masks import Masks
from .._fock.orders import narrow_order
from .._kernels.pair_merge import overlaps
from .._model.isometry import Isometry
from .sampler import OUT_OF_REACH, Rates

# A mode takes all its photons at once, which cancels badly if more than this many can reach it.
_MOST_OPEN_PHOTONS = 28
# The bond's quadratic form is a dense matrix on each sector.
_LARGEST_SECTOR = 7000

#: Per Σ r: the shots in that sector, and their vectors.
_Sectors = dict[int, tuple[Array, Array]]


class _OpenSources:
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


_bond = functools.lru_cache(maxsize=64)(_OpenSources)


class ModeByModeSampler:
    """Costs the square of the largest sector per mode, however many photons there are."""

    name = "mode by mode"

    def __init__(self, isometry: Isometry) -> None:
        n_rows, self._most = isometry.matrix.shape[0], isometry.most
        block = Block.of(isometry.matrix, np.ones(n_rows, np.int64), isometry.most)

        def cones(order: Array) -> Cones:
            return Cones(block.rows, block.columns, order, len(self._most))

        order, squares = narrow_order(block, lambda rows: (self._sectors(cones(rows)) ** 2).sum())
        self._cones, self._targets = cones(order), isometry.targets[order]
        by_source = block.by_column
        self._places, self._values = self._cones.places[by_source], block.values[by_source]
        self._starts = block.column_starts
        widest = self._sectors(self._cones).max()
        too_wide = (
            self._cones.at_rows(self._most).max() > _MOST_OPEN_PHOTONS or widest > _LARGEST_SECTOR
        )
        self.rates = Rates(
            operations_per_shot=max(3 * squares + 3000 * n_rows, OUT_OF_REACH if too_wide else 0),
            operations_per_call=3e6 * n_rows + 50 * squares,
            bytes_per_shot=100 * widest,
            bytes_per_call=200 * widest**2,
        )

    def _sectors(self, cones: Cones) -> Array:
        """About the largest sector at each row: all the states, over the width of their totals."""
        log_states = cones.at_rows(np.log1p(self._most))
        variance = cones.at_rows(self._most * (self._most + 2.0) / 12).clip(0)
        return np.exp(np.minimum(log_states, 300)) / np.sqrt(1 + 2 * np.pi * variance)

    def draw(self, counts: Array, rng: np.random.Generator, out: Array) -> None:
        sectors: _Sectors = {0: (np.arange(len(counts)), np.ones((len(counts), 1), complex))}
        # The open sources, and their columns from the present row to the last that they reach.
        sources, ahead = np.zeros(0, np.int64), np.zeros((0, 0), complex)
        with Progress("Sampling", len(self._targets)) as progress:
            for k, opening in enumerate(self._cones.opening()):
                checkpoint()
                for source in opening.tolist():
                    sectors = self._opened(sectors, sources, source, counts[:, source])
                    sources, ahead = np.append(sources, source), self._with_column(ahead, source)
                staying, drawn = self._cones.last[sources] > k, out[:, self._targets[k]]
                uniforms = rng.random(len(out))
                sectors = self._measured(sectors, sources, staying, ahead, uniforms, drawn)
                sources, ahead = sources[staying], ahead[1:, staying]
                progress.advance()

    def _with_column(self, ahead: Array, source: int) -> Array:
        first, entries = self._cones.first[source], slice(*self._starts[source : source + 2])
        height = max(len(ahead), self._cones.last[source] - first + 1)
        wider = np.zeros((height, ahead.shape[1] + 1), complex)
        wider[: len(ahead), :-1] = ahead
        wider[self._places[entries] - first, -1] = self._values[entries]
        return wider

    def _bond(self, sources: Array) -> _OpenSources:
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
        self,
        sectors: _Sectors,
        sources: Array,
        staying: Array,
        ahead: Array,
        uniforms: Array,
        out: Array,
    ) -> _Sectors:
        """Draw the count of the first row of `ahead` into `out`, and project the shots on it."""
        old, new = self._bond(sources), self._bond(sources[staying])
        row, rest = ahead[0], ahead[1:, staying]
        forms = new.forms(rest.conj().T @ rest, max(sectors))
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
