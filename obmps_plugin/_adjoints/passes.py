"""The steps of the polynomial merge, each beside the chain rule back through it.

Each step takes one photon of the bra. It pairs with a photon of the ket, which moves the row of the
table, and goes to a detector or is lost, which moves the column. With `g2` a step comes first in
which the source emits nothing, one photon, or a second one too.

``by_x`` is the derivative in x of the real sum whose gradient is wanted.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .._kernels.steps import Moves
from .._model.detectors import Detectors
from . import masks
from .masks import Merge
from .noise import NoiseParameters, Slopes, infinite
from .readings import PhotonStep, ReadingStep
from .tape import Tape, staying


class _Formula(NamedTuple):
    """The moves of a step's `rows`, and its coefficients. `undo` adds their slopes to `Slopes`."""

    rows: Moves
    coefficients: Array
    undo: Callable[[Slopes, Array], None]


class Passes:
    """Passes to the `lit` detectors and the qubits' `rails`. What is not `watched` is lost."""

    def __init__(
        self,
        noise: NoiseParameters,
        detectors: Detectors,
        watched: Array,
        lit: list[int],
        rails: Array,
    ) -> None:
        self._noise, self._detectors = noise, detectors
        self._watched, self._lit, self._rails = watched, lit, rails
        #: The mode of each channel in the ket and in the bra. A qubit has four channels.
        self._ket_modes = kets = np.append(lit, rails[:, [0, 0, 1, 1]]).astype(np.int64)
        self._bra_modes = bras = np.append(lit, rails[:, [0, 1, 0, 1]]).astype(np.int64)
        columns, efficiency = noise.columns, noise.efficiency
        #: The efficiency of each channel. A coherence between two rails has the root of each one's.
        roots = np.sqrt(np.abs(efficiency[kets] * efficiency[bras]))
        self._shares = np.where(kets == bras, efficiency[kets], roots)
        #: The amplitudes [kind, channel].
        self._in_ket, self._in_bra = columns[kets].T, columns[bras].T.conj()
        #: Σ_k η_k·conj(U_ki)·U_kj over the watched modes, as [bra, ket].
        self._seen = (columns[watched].conj().T * efficiency[watched]) @ columns[watched]

    def forward(
        self,
        order: list[int],
        merge: Merge,
        steps: list[PhotonStep | ReadingStep],
        wanted: frozenset[str],
    ) -> tuple[Tape, Callable[[Array], Slopes]]:
        """The tape, and a function from the weights of its last columns to the slopes."""
        tape, undos, photons = Tape(keeps=bool(wanted)), [], self._photons(order, merge)
        for step in steps:
            if isinstance(step, ReadingStep):
                formula = self._reading(step, len(tape.table))
            else:
                formula = next(photons)(step.channels, len(tape.table))
            tape.step(formula.rows, step.moves, formula.coefficients)
            undos.append(formula.undo)

        def backward(by_column: Array) -> Slopes:
            slopes = Slopes(self._noise.columns.shape, len(self._shares))
            by_step = tape.slopes(np.broadcast_to(by_column, tape.table.shape))
            for undo, by_coefficient in zip(undos, by_step, strict=True):
                undo(slopes, by_coefficient)
            self._undo_channels(slopes)
            if "efficiency" in wanted:
                self._undo_shares(slopes)
            return slopes

        return tape, backward

    def _photons(self, order: list[int], merge: Merge) -> Iterator[partial[_Formula]]:
        for bra, kets, moves in zip(order, merge.reach, masks.moves_of(merge, 0), strict=True):
            if self._noise.has_g2:
                yield partial(self._emitting, bra)
            yield partial(self._pairing, bra, list(kets), moves)

    def _reading(self, step: ReadingStep, n_rows: int) -> _Formula:
        mode = self._lit[step.digit]
        # [reading, count]. A dark count is one more photon, so its slope needs one more column.
        response = step.watch.rows(self._detectors.response(mode, step.watch.reading, step.width))

        def undo(slopes: Slopes, by_coefficient: Array) -> None:
            slopes.dark_counts[mode] = (by_coefficient[0] @ np.diff(response).ravel()).real

        return _Formula(staying(n_rows), response[:, :-1].reshape(1, -1), undo)

    def _emitting(self, bra: int, channels: Array, n_rows: int) -> _Formula:
        """The second photon. If the source may fail, a copy of the rows stands for that."""
        noise, paths = self._noise, self._paths(bra, [bra], channels)
        bright, second, passing = noise.brightness[bra], noise.second[bra], noise.transmission[bra]
        coefficients = np.zeros((2, paths.shape[1]), complex)  # [emits or fails, slot]
        coefficients[0] = bright * second * passing * paths
        coefficients[:, -1] += bright, 1 - bright
        starts, states, _ = staying(2 * n_rows if noise.has_failures else n_rows)
        copies, sources = np.divmod(states, max(n_rows, 1))

        def undo(slopes: Slopes, by_coefficient: Array) -> None:
            by_emitting, by_failing = by_coefficient
            by_product = (by_emitting @ paths[0]).real
            by_unseen = (by_emitting[-1] - by_failing[-1]).real
            slopes.brightness[bra] += by_product * second * passing + by_unseen
            slopes.second[bra] += by_product * bright * passing
            slopes.transmission[bra] += by_product * bright * second
            by_path = by_emitting[None] * (bright * second * passing)
            self._undo_paths(slopes, bra, [bra], channels, by_path)

        return _Formula((starts, sources, copies), coefficients, undo)

    def _pairing(
        self, bra: int, kets: list[int], moves: Moves, channels: Array, n_rows: int
    ) -> _Formula:
        """One row of B ∘ G, as [ket, slot]."""
        noise, paths = self._noise, self._paths(bra, kets, channels)
        # Without `g2`, a photon that is not emitted is as good as lost.
        bright = 1 if noise.has_g2 else noise.brightness[bra]
        passing, overlaps = noise.transmission[bra] * bright, noise.overlaps[bra, kets, None]
        row_of_b = passing * paths
        row_of_b[:, -1] += noise.share_a_mode[bra, kets]
        coefficients = overlaps * row_of_b
        if noise.has_failures:  # A photon that was not emitted pairs with itself, and is not seen.
            coefficients = np.vstack([coefficients, np.eye(paths.shape[1])[-1]])
            moves = _with_copies(moves, kets.index(bra), n_rows // 2, len(kets))

        def undo(slopes: Slopes, by_coefficient: Array) -> None:
            by_pair = by_coefficient[: len(kets)]
            slopes.overlaps[bra, kets] += (by_pair * row_of_b).sum(axis=1)
            by_row = by_pair * overlaps
            by_passing = (by_row * paths).sum().real
            slopes.transmission[bra] += by_passing * bright
            if not noise.has_g2:
                slopes.brightness[bra] += by_passing * noise.transmission[bra]
            self._undo_paths(slopes, bra, kets, channels, by_row * passing)

        return _Formula(moves, coefficients, undo)

    def _paths(self, bra: int, kets: list[int], channels: Array) -> Array:
        """[ket, slot]: the coefficient of each channel, and less all of them that of the loss."""
        paths = np.empty((len(kets), len(channels) + 1), complex)
        weights = self._in_bra[bra, channels] * self._shares[channels]
        paths[:, :-1] = self._in_ket[kets][:, channels] * weights
        paths[:, -1] = -self._seen[bra, kets]
        return paths

    def _undo_paths(
        self, slopes: Slopes, bra: int, kets: list[int], channels: Array, by_path: Array
    ) -> None:
        by_channel = by_path[:, :-1] * self._in_bra[bra, channels]
        slopes.in_ket[np.array(kets)[:, None], channels] += by_channel * self._shares[channels]
        slopes.shares[channels] += (by_channel * self._in_ket[kets][:, channels]).sum(axis=0).real
        slopes.seen[bra, kets] -= by_path[:, -1]

    def _undo_channels(self, slopes: Slopes) -> None:
        """From the slopes of `_seen` and `_in_ket` to those of the matrix and the efficiency."""
        watched, columns = self._watched, self._noise.columns[self._watched]
        through_loss = columns.conj() @ slopes.seen
        slopes.kets[watched] = self._noise.efficiency[watched, None] * through_loss
        slopes.efficiency[watched] = (through_loss * columns).sum(axis=1).real
        np.add.at(slopes.kets, self._ket_modes, slopes.in_ket.T)

    def _undo_shares(self, slopes: Slopes) -> None:
        efficiency = self._noise.efficiency
        if (efficiency[self._rails] <= 0).any():
            raise infinite("the `efficiency` of a qubit's rail", "at 0")
        is_coherence = self._ket_modes != self._bra_modes
        for modes in (self._ket_modes, self._bra_modes):
            ratios = np.ones(len(modes))
            np.divide(self._shares, efficiency[modes], out=ratios, where=is_coherence)
            np.add.at(slopes.efficiency, modes, slopes.shares * ratios / 2)


def _with_copies(moves: Moves, slot: int, offset: int, new_slot: int) -> Moves:
    """Each move by `slot` once more, from the state `offset` further on and by `new_slot`."""
    starts, sources, slots = moves
    copied = np.flatnonzero(slots == slot)
    sources = np.insert(sources, copied, sources[copied] + offset)
    return starts + copied.searchsorted(starts), sources, np.insert(slots, copied, new_slot)
