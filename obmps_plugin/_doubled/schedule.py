"""The steps of a doubled merge, in an order that keeps few sources open.

A kind of photon holds a *slot*, an entry of the masks, from its first row until its emitter
closes. The slot then goes to the next kind, so one pair of lattices serves all the steps.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from .._base import matrices
from .._base.chunks import checkpoint
from .._base.types import Array, Matrix
from .._fock.block import Block
from .._fock.cones import Cones, grouped
from .._fock.orders import narrow_order
from .._model.model import Model
from .emitters import End, emitters_of, extent_of

#: The `mode` of a step that loses photons.
LOSS = -1
# With so few entries in all its tables, no other order of the rows is worth looking for.
_FEW_ENTRIES = 1e6


class Series(NamedTuple):
    """A step that places photons: in the detector of a `mode`, or where they are lost.

    Attributes
    ----------
    kinds, amplitudes : array
        The kinds that reach the detector, and their entries in its row. For a loss, the form's
        matrix stands for the row.
    reach, room : int
        The most photons that the step can place, and that the open emitters have in all.
    observable : array, optional
        For a pair of modes, which has two rows of `amplitudes`: the 2×2 matrix to measure on them.
    """

    mode: int
    kinds: Array
    amplitudes: Array
    reach: int
    room: int
    observable: Array | None = None


class Closing(NamedTuple):
    """A step that closes some emitters, each with its `ends` and its `slots`."""

    ends: list[End]
    slots: list[tuple[int, ...]]
    room: int


Step: TypeAlias = Series | Closing


@dataclasses.dataclass
class _Slots:
    """Those of one lattice, with the most photons that each must hold."""

    caps: list[int] = dataclasses.field(default_factory=list)
    free: list[int] = dataclasses.field(default_factory=list)

    def take(self, cap: int) -> int:
        """The free slot that suits best, or a new one."""
        if not self.free:
            self.caps.append(cap)
            return len(self.caps) - 1
        slot = min(self.free, key=lambda slot: (self.caps[slot] < cap, abs(self.caps[slot] - cap)))
        self.free.remove(slot)
        self.caps[slot] = max(self.caps[slot], cap)
        return slot


class Schedule:
    """The steps for a `model`. Another `loss` may take the place of its own.

    Each of the `pairs` of modes is one step, in the name of its first mode.

    Attributes
    ----------
    is_lone, slots : array
        For each kind, whether it interferes with no other, and its slot in its lattice.
    caps, tops : pair
        For the lattice of bras and kets and for the lone one: the most photons in each slot, and
        in all slots together.
    imbalance : int
        By how many photons a bra and its ket can differ.
    """

    def __init__(
        self, model: Model, loss: Matrix | None = None, pairs: Sequence[tuple[int, int]] = ()
    ) -> None:
        self.model, self._overlaps = model, model.kinds.overlaps
        emitters, sources = emitters_of(model)
        loss = model.transfer.loss if loss is None else loss
        columns = matrices.submatrix(model.transfer.columns, None, sources)
        self._pairs = {pair[0]: matrices.dense(columns[list(pair)]) for pair in pairs}
        if pairs:
            columns = _with_joint_rows(columns, pairs)

        # Two kinds interfere if they overlap, and share a detector or a loss. The second photons
        # of `g2` come last, and never do.
        n_first = len(model.kinds.counts)
        reached = (matrices.submatrix(columns, None, np.arange(n_first)) != 0).astype(np.float32)
        self._shared_loss = self._between_kinds(loss, sources[:n_first])
        self.is_lone = np.ones(len(sources), bool)
        for linked, _, _ in (self._shared_loss, self._between_kinds(reached.T @ reached)):
            self.is_lone[linked] = False

        self._emitter_of, self._most = np.zeros((2, len(sources)), np.int64)
        self._kinds_of, self._ends = [emitter.kinds for emitter in emitters], []
        lost = loss.diagonal().real.clip(0)[sources]
        for place, (kinds, emission) in enumerate(emitters):
            self._emitter_of[kinds], self._most[kinds] = place, emission.most
            if emission.is_coherent:
                self.is_lone[kinds] = False
            is_lone = tuple(self.is_lone[kinds].tolist())
            self._ends.append(End(emission, is_lone, tuple(lost[kinds].tolist())))

        self.slots, self._pools = np.zeros(len(sources), np.int64), (_Slots(), _Slots())
        self.tops, self.imbalance = (0, 0), 0
        self._block = Block.of(columns, np.ones(model.n_modes, np.int64), self._most)
        self.steps = list(self._steps(self._order()))
        self.caps = tuple(tuple(pool.caps) for pool in self._pools)
        # An open emitter counts with all its photons, also those of a kind that has no slot yet.
        # The kernels need a state in every level, so no top may pass what the slots hold.
        self.tops = min(self.tops[0], sum(self.caps[0])), min(self.tops[1], sum(self.caps[1]))

    def form(self, step: Series) -> tuple[Array, Array]:
        """F among the step's kinds that are not lone, and its diagonal for those that are."""
        if step.mode == LOSS:
            return step.amplitudes, np.zeros(0)
        is_lone, rows = self.is_lone[step.kinds], np.atleast_2d(step.amplitudes)
        measured = rows if step.observable is None else step.observable @ rows
        kinds, form = step.kinds[~is_lone], rows[:, ~is_lone].conj().T @ measured[:, ~is_lone]
        chances = (rows[:, is_lone].conj() * measured[:, is_lone]).sum(axis=0).real
        return form * self._overlaps.between(kinds[:, None], kinds), chances

    def _between_kinds(self, matrix: Matrix, sources: Array | None = None) -> tuple[Array, ...]:
        """The non-zero entries of matrix ∘ G off its diagonal."""
        first, second, values = matrices.entries(matrices.submatrix(matrix, sources, sources))
        values = values * self._overlaps.between(first, second)
        kept = (values != 0) & (first != second)
        return first[kept], second[kept], values[kept]

    def _order(self) -> Array:
        """A row that only one emitter reaches, as a herald's, comes just before that closes."""
        n_rows, n_emitters = self._block.shape[0], len(self._ends)
        links = np.unique(self._block.rows * n_emitters + self._emitter_of[self._block.columns])
        rows, emitters = np.divmod(links, max(n_emitters, 1))
        is_shared = np.bincount(rows, minlength=n_rows) > 1
        shared, in_shared = np.flatnonzero(is_shared), is_shared[rows]
        # An open emitter multiplies the entries by 2**bits. The search sees it as a column of
        # 2**bits - 1 photons, in a matrix of the shared rows.
        n_masks = np.where(self.is_lone, 1, 2)
        bits = np.bincount(self._emitter_of, n_masks * np.log2(self._most + 1))
        block = Block(
            shared.searchsorted(rows[in_shared]),
            emitters[in_shared],
            np.ones(np.count_nonzero(in_shared)),
            np.ones(len(shared), np.int64),
            np.exp2(bits.clip(1, 40)).astype(np.int64) - 1,
        )

        def cones(order: Array) -> Cones:
            return Cones(block.rows, block.columns, order, n_emitters)

        def entries(order: Array) -> float:
            most_bits = cones(order).at_rows(bits).max(initial=0)
            return len(order) * 2.0 ** min(most_bits, 900)  # No more fit in a float.

        order = narrow_order(block, entries, _FEW_ENTRIES)[0] if len(shared) else shared
        places, owners = np.full((2, n_rows), -1)
        places[shared[order]] = np.arange(len(order))
        private, owner = rows[~in_shared], emitters[~in_shared]
        places[private], owners[private] = cones(order).last[owner], owner
        return np.lexsort((owners, places))

    def _steps(self, order: Array) -> Iterator[Step]:
        """At each place in `order`: kinds open, a row detects, loss is taken, emitters close."""
        cones = Cones(self._block.rows, self._block.columns, order, len(self._most))
        emitter_closes = np.zeros(len(self._ends), np.int64)
        np.maximum.at(emitter_closes, self._emitter_of, cones.last)
        kind_closes = emitter_closes[self._emitter_of]
        # The loss that two kinds share is taken when the first of them closes.
        first, second, _ = self._shared_loss
        loss_places = np.minimum(kind_closes[first], kind_closes[second])
        kind_opens = np.minimum(cones.first, kind_closes)
        np.minimum.at(kind_opens, first, loss_places)

        n_places = max(len(order), 1)
        opening, losing = grouped(kind_opens, n_places), grouped(loss_places, n_places)
        closing = grouped(emitter_closes, n_places)
        # The most photons of the open emitters: in all, and in each of the two lattices.
        held, is_open = np.zeros(3, np.int64), set[int]()
        spread, closed_spread = sum(end.emission.spread for end in self._ends), 0
        for place in range(n_places):
            checkpoint()
            for kind in opening[place].tolist():
                self.slots[kind] = self._pools[int(self.is_lone[kind])].take(int(self._most[kind]))
                if (emitter := int(self._emitter_of[kind])) not in is_open:
                    is_open.add(emitter)
                    held += _most_photons(self._ends[emitter])
            room, paired, lone = held.tolist()
            self.tops = max(self.tops[0], paired), max(self.tops[1], lone)
            if len(order):
                yield self._detection(int(order[place]), room)
            if len(losing[place]):
                yield self._loss(losing[place], kind_closes, place, room)
            if emitters := closing[place].tolist():
                step = self._closing(emitters, room)
                yield step
                for end in step.ends:
                    held -= _most_photons(end)
                    closed_spread += end.emission.spread
                # What the closed emitters leave between bra and ket, the others must make up.
                self.imbalance = max(self.imbalance, min(closed_spread, spread - closed_spread))

    def _detection(self, row: int, room: int) -> Series:
        entries = slice(*self._block.row_starts[row : row + 2].tolist())
        kinds = self._block.columns[entries]
        values = self._pairs[row][:, kinds] if row in self._pairs else self._block.values[entries]
        return Series(row, kinds, values, min(int(self._most[kinds].sum()), room), room)

    def _loss(self, entries: Array, kind_closes: Array, place: int, room: int) -> Series:
        """The step for some `entries` of the shared loss, each of which has a kind that closes."""
        first, second, values = (part[entries] for part in self._shared_loss)
        kinds = np.union1d(first, second)
        form = np.zeros((len(kinds), len(kinds)), complex)
        form[kinds.searchsorted(first), kinds.searchsorted(second)] = values
        # So each power takes one of the closing photons, from the bra or from the ket.
        most = self._most[kinds]
        reach = min(2 * most[kind_closes[kinds] == place].sum(), most.sum(), room)
        return Series(LOSS, kinds, form, int(reach), room)

    def _closing(self, emitters: list[int], room: int) -> Closing:
        """The step that closes these `emitters`. Their slots are free from now on."""
        ends = [self._ends[emitter] for emitter in emitters]
        slots = [tuple(self.slots[self._kinds_of[emitter]].tolist()) for emitter in emitters]
        for end, freed in zip(ends, slots, strict=True):
            for slot, is_lone in zip(freed, end.is_lone, strict=True):
                self._pools[is_lone].free.append(slot)
        return Closing(ends, slots, room)


def _most_photons(end: End) -> tuple[int, int, int]:
    extent = extent_of(end)
    return extent.most, extent.paired, extent.lone


def _with_joint_rows(columns: Matrix, pairs: Sequence[tuple[int, int]]) -> Matrix:
    """With each pair's rows moved into its first. Only the zeros of that joint row count."""
    rows, kinds, values = matrices.entries(columns)
    joint = np.arange(columns.shape[0])
    joint[[second for _, second in pairs]] = [first for first, _ in pairs]
    values = np.where(np.isin(rows, pairs), 1, values)
    return matrices.sparse((values, (joint[rows], kinds)), shape=columns.shape)
