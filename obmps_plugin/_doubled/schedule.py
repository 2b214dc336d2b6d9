"""The steps of a doubled merge, in an order that keeps few sources open.

A kind of photon holds a *slot*, an entry of the masks, from its first row until its emitter
closes. The slot then goes to the next kind, so one pair of lattices serves all the steps.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from .._base import matrices
from .._base.chunks import checkpoint
from .._base.types import Array, Matrix
from .._fock.block import Block
from .._fock.cones import Cones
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
        self.model, self._overlaps, n_first = model, model.kinds.overlaps, len(model.kinds.counts)
        emitters, sources = emitters_of(model)
        loss = model.transfer.loss if loss is None else loss
        columns = matrices.submatrix(model.transfer.columns, None, sources)
        self._pairs = {pair[0]: matrices.dense(columns[list(pair)]) for pair in pairs}
        if pairs:  # Only the zeros of the joint row count.
            rows, places, values = matrices.entries(columns)
            joint = np.arange(model.n_modes)
            joint[[second for _, second in pairs]] = [first for first, _ in pairs]
            values = np.where(np.isin(rows, pairs), 1, values)
            columns = matrices.sparse((values, (joint[rows], places)), shape=columns.shape)
        self._shared_loss = self._between_kinds(loss, sources[:n_first])
        reached = (matrices.submatrix(columns, None, np.arange(n_first)) != 0).astype(np.float32)
        self.is_lone = np.ones(len(sources), bool)
        for links in (self._shared_loss, self._between_kinds(reached.T @ reached)):
            self.is_lone[links[0]] = False

        self._emitter_of, self._most = np.zeros((2, len(sources)), np.int64)
        self._kinds_of, self._ends = [emitter.kinds for emitter in emitters], []
        lost = loss.diagonal().real.clip(0)[sources]
        for place, (kinds, emission) in enumerate(emitters):
            self._emitter_of[kinds], self._most[kinds] = place, emission.most
            if emission.is_coherent:
                self.is_lone[kinds] = False
            own = (tuple(values[kinds].tolist()) for values in (self.is_lone, lost))
            self._ends.append(End(emission, *own))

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
        values = values * self._overlaps.between(first, second) * (first != second)
        return first[values != 0], second[values != 0], values[values != 0]

    def _order(self) -> Array:
        """A row that only one emitter reaches, as a herald's, comes just before that closes."""
        n_rows, n_emitters = self._block.shape[0], len(self._ends)
        links = np.unique(self._block.rows * n_emitters + self._emitter_of[self._block.columns])
        rows, emitters = np.divmod(links, max(n_emitters, 1))
        is_shared = np.bincount(rows, minlength=n_rows) > 1
        shared, own = np.flatnonzero(is_shared), is_shared[rows]
        bits = np.bincount(self._emitter_of, np.log2(self._most + 1) * (2 - self.is_lone))
        block = Block(
            shared.searchsorted(rows[own]),
            emitters[own],
            np.ones(np.count_nonzero(own)),
            np.ones(len(shared), np.int64),
            np.exp2(bits.clip(1, 40)).astype(np.int64) - 1,
        )

        def cones(order: Array) -> Cones:
            return Cones(block.rows, block.columns, order, n_emitters)

        def entries(order: Array) -> float:
            return len(order) * 2.0 ** min(cones(order).at_rows(bits).max(initial=0), 900)

        order = narrow_order(block, entries, _FEW_ENTRIES)[0] if len(shared) else shared
        places, owners = np.full((2, n_rows), -1)
        places[shared[order]] = np.arange(len(order))
        places[rows[~own]], owners[rows[~own]] = cones(order).last[emitters[~own]], emitters[~own]
        return np.lexsort((owners, places))

    def _steps(self, order: Array) -> Iterator[Step]:
        block, n_kinds = self._block, len(self._most)
        cones = Cones(block.rows, block.columns, order, n_kinds)
        closes = np.zeros(len(self._ends), np.int64)
        np.maximum.at(closes, self._emitter_of, cones.last)
        # The loss that two kinds share is taken when the first of them closes.
        first, second, values = self._shared_loss
        when = np.minimum(closes[self._emitter_of[first]], closes[self._emitter_of[second]])
        opens = np.minimum(cones.first, closes[self._emitter_of])
        np.minimum.at(opens, first, when)

        n_places, starts = max(len(order), 1), block.graph[0].tolist()
        opening, closing, losing = (_by_place(x, n_places) for x in (opens, closes, when))
        held, is_open = np.zeros(3, np.int64), set[int]()
        spread, closed_spread = sum(end.emission.spread for end in self._ends), 0
        for place in range(n_places):
            checkpoint()
            for kind in opening[place].tolist():
                self.slots[kind] = self._pools[int(self.is_lone[kind])].take(int(self._most[kind]))
                if (emitter := int(self._emitter_of[kind])) not in is_open:
                    is_open.add(emitter)
                    held += extent_of(self._ends[emitter])[1:]
            room, paired, lone = held.tolist()
            self.tops = max(self.tops[0], paired), max(self.tops[1], lone)
            for row in order[place : place + 1].tolist():
                kinds, row_values = (
                    part[starts[row] : starts[row + 1]] for part in (block.columns, block.values)
                )
                row_values = self._pairs[row][:, kinds] if row in self._pairs else row_values
                yield Series(row, kinds, row_values, min(int(self._most[kinds].sum()), room), room)
            if len(own := losing[place]):
                kinds = np.unique(ends := np.array([first[own], second[own]]))
                form = np.zeros((len(kinds), len(kinds)), complex)
                form[tuple(kinds.searchsorted(ends))] = values[own]
                most = self._most[kinds]
                closed = most[closes[self._emitter_of[kinds]] == place].sum()
                yield Series(LOSS, kinds, form, int(min(2 * closed, most.sum(), room)), room)
            if emitters := closing[place].tolist():
                slots = [tuple(self.slots[self._kinds_of[e]].tolist()) for e in emitters]
                yield Closing([self._ends[e] for e in emitters], slots, room)
                for emitter, own_slots in zip(emitters, slots, strict=True):
                    end = self._ends[emitter]
                    held -= extent_of(end)[1:]
                    closed_spread += end.emission.spread
                    for slot, is_lone in zip(own_slots, end.is_lone, strict=True):
                        self._pools[is_lone].free.append(slot)
                self.imbalance = max(self.imbalance, min(closed_spread, spread - closed_spread))


def _by_place(places: Array, n_places: int) -> list[Array]:
    """For each place, the indices at which `places` has it."""
    order = np.argsort(places, kind="stable")
    starts = np.searchsorted(places[order], np.arange(n_places + 1)).tolist()
    return [order[start:stop] for start, stop in itertools.pairwise(starts)]
