"""The entries of a doubled merge's tables, where they are not 0, and what a step on them costs."""

import functools
from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

import numpy as np

from .._base import speeds
from .._base.routes import Cost
from .._base.types import Array
from .._fock.basis import Basis
from .._fock.masks import Masks
from .._kernels.doubled_merge import Entries, Moves
from .emitters import extent_of
from .schedule import LOSS, Closing, Schedule, Series, Step

FORWARD, BACKWARD = 1, -1

#: The lowest and the highest total of a table, or power of a series. It is empty if they cross.
Window: TypeAlias = tuple[int, int]
VACUUM: Window = 0, 0
EMPTY: Window = 1, 0

# No table of more entries can be numbered, let alone held.
_MOST_ENTRIES = 1e15
# The lattices of a smaller layout are kept between jobs.
_KEPT_STATES = 2**16


def is_empty(window: Window) -> bool:
    return window[0] > window[1]


def overlap(one: Window, other: Window) -> Window:
    return max(one[0], other[0]), min(one[1], other[1])


def powers_of(weights: Array) -> Window:
    """The powers that have a weight in some row."""
    used = np.flatnonzero(weights.any(axis=0))
    return (int(used[0]), int(used[-1])) if len(used) else EMPTY


def layout_for(schedule: Schedule, placed: Iterable[tuple[Series, int]]) -> "Layout":
    """The smallest, if each step places at most so many photons."""
    paired = lone = 0
    for step, most in placed:
        if most and (paired < schedule.tops[0] or lone < schedule.tops[1]):
            is_lone = schedule.is_lone[step.kinds]
            if not is_lone.all():
                paired += most
            if is_lone.any():
                lone += most
    return layout_within(schedule, paired, lone)


def layout_within(schedule: Schedule, paired: float, lone: float) -> "Layout":
    """That for at most so many photons in each lattice."""
    tops = [int(min(most, top)) for most, top in zip((paired, lone), schedule.tops, strict=True)]
    masks, lone_masks = (
        Masks(tuple(min(cap, top) for cap in caps), top)
        for caps, top in zip(schedule.caps, tops, strict=True)
    )
    arguments = masks, lone_masks, min(schedule.imbalance, masks.top)
    layout = _kept(*arguments)
    return layout if layout.n_states <= _KEPT_STATES else Layout(*arguments)


class Work(NamedTuple):
    """What one quad of tables takes: multiply-adds of quads, and calls of a kernel."""

    products: float
    calls: float

    def plus(self, other: "Work") -> "Work":
        return Work(self.products + other.products, self.calls + other.calls)


def _with_kets(by_level: Array, imbalance: int) -> Array:
    """Each level's number, times the sum of those that are at most `imbalance` levels away."""
    nearby = np.convolve(by_level, np.ones(2 * imbalance + 1))
    return by_level * nearby[imbalance : imbalance + len(by_level)]


class Layout:
    """Bras and kets of `masks` whose levels differ by up to `imbalance`, with `lone` masks."""

    def __init__(self, masks: Masks, lone: Masks, imbalance: int) -> None:
        self.masks, self.lone, self.imbalance = masks, lone, imbalance
        self.tops = masks.top, lone.top
        self.n_states = self.n_entries = np.inf
        if masks.is_vast or lone.is_vast:
            return
        self.n_states = float(masks.sizes.sum() + lone.sizes.sum())
        if self.n_states > _MOST_ENTRIES:
            return
        # By the level of the bra: its pairs with a ket, and their pairs of moves.
        pairs, moves = _with_kets(masks.sizes, imbalance), _with_kets(masks.moves, imbalance)
        self._firsts = (np.append(0, pairs.cumsum()) * lone.sizes.sum()).tolist()
        self.n_entries = self._firsts[-1]
        # By total: the moves of half the entries if the others are their conjugates, and a pass.
        products = np.convolve(moves, lone.sizes) + np.convolve(pairs, lone.moves)
        products = products / (1 if imbalance else 2) + 3 * np.convolve(pairs, lone.sizes)
        self._products = np.append(0, products.cumsum())
        self._known_work: dict[tuple[Window, Window, int, int], float] = {}
        self._digits: dict[tuple[bool, tuple[int, ...], Basis | None], Array] = {}

    # Windows.

    @property
    def is_vast(self) -> bool:
        return not self.n_entries <= _MOST_ENTRIES

    def span(self, window: Window) -> tuple[int, int]:
        """The entries that a table with this window stores."""
        low, high = max(window[0] - self.lone.top, 0), min(window[1], self.masks.top)
        if is_empty(window) or low > high:
            return 0, 0
        return int(self._firsts[low]), int(self._firsts[high + 1])

    def length(self, window: Window) -> int:
        first, stop = self.span(window)
        return stop - first

    def after(self, step: Step, window: Window, powers: Window, direction: int) -> Window:
        """The window behind a step. A `Closing` has no `powers`."""
        room = step.room
        if isinstance(step, Closing):  # It takes its emitters' photons out of the table.
            extents = list(map(extent_of, step.ends))
            most = sum(extent.most for extent in extents)
            powers = -most, -sum(extent.fewest for extent in extents)
            if direction == FORWARD:
                room -= most
        if is_empty(window) or is_empty(powers):
            return EMPTY
        low, high = powers if direction == FORWARD else (-powers[1], -powers[0])
        return max(window[0] + low, 0), min(window[1] + high, room, sum(self.tops))

    # Costs.

    def products(self, step: Step, before: Window, after: Window, power: int, way: int) -> float:
        """The multiply-adds of quads for a step that goes up to this `power`."""
        passes = 4.0 * (self.length(before) + self.length(after))
        if isinstance(step, Closing) or is_empty(after):
            return 2 * passes
        if (key := (before, after, power, way)) not in self._known_work:
            # Each power of the form moves the window by one, and is cut off at the result's end.
            lowest, highest = (before[0], after[1]) if way == FORWARD else (after[0], before[1])
            shifts = way * np.arange(1, power + 1)
            low = np.maximum(before[0] + shifts, lowest)
            high = np.minimum(before[1] + shifts, highest) + 1
            work = self._products.take(high, mode="clip") - self._products.take(low, mode="clip")
            self._known_work[key] = float(work.clip(0).sum())
        return passes + self._known_work[key]

    def cost(self, work: Work, held_entries: float) -> Cost:
        """That of some work, while tables of so many entries are held."""
        lattices = 3 * (self.masks.memory + self.lone.memory)
        indices = self.n_states * (16 + 2 * (len(self.masks.caps) + len(self.lone.caps)))
        scratch = 3 * 64 * self.n_entries  # Three rows of quads.
        memory = scratch + 16 * held_entries + lattices + indices
        cost = Cost.of(4 * work.products, speeds.DOUBLED_MERGE, memory)
        return cost.beside(seconds=work.calls * speeds.DOUBLED_STEP)

    # What the kernels take.

    @functools.cached_property
    def _lattices(self) -> tuple[tuple[Array, ...], ...]:
        return self.masks.build(), self.lone.build()

    @functools.cached_property
    def entries(self) -> Entries:
        (levels, *_), (lone_levels, *_) = self._lattices
        bra_levels = np.arange(self.masks.top + 1)
        ends = bra_levels - self.imbalance, bra_levels + self.imbalance + 1
        kets = np.column_stack([levels.take(end, mode="clip") for end in ends])
        first, stop = kets.repeat(np.diff(levels), axis=0).T
        origins = (stop - first).cumsum() - stop  # So that each bra's kets follow the last one's.
        return levels, kets, origins, lone_levels

    @functools.cached_property
    def _moves_out(self) -> list[Moves]:
        turned = []
        for _, starts, sources, slots in self._lattices:
            order, states = np.argsort(sources, kind="stable"), np.arange(len(starts))
            targets = states[:-1].astype(np.int32).repeat(np.diff(starts))
            turned.append((np.searchsorted(sources[order], states), targets[order], slots[order]))
        return turned

    def moves(self, is_lone: bool, direction: int) -> Moves:
        if direction == BACKWARD:
            return self._moves_out[is_lone]
        _, starts, sources, slots = self._lattices[is_lone]
        return starts, sources, slots

    @functools.cached_property
    def _states(self) -> list[Array]:
        """The photons in each slot, for each state of the two lattices."""
        return [
            np.concatenate([Basis(masks.caps, n, n).patterns() for n in range(masks.top + 1)])
            for masks in (self.masks, self.lone)
        ]

    def digits(self, is_lone: bool, slots: tuple[int, ...], part: Basis | None) -> Array:
        """For each state, the place of its `slots` in `part`, or with None the state without."""
        if (digits := self._digits.get((is_lone, slots, part))) is not None:
            return digits
        masks, states = self.lone if is_lone else self.masks, self._states[is_lone]
        if part is not None:
            digits = part.places(states[:, list(slots)])
        else:
            rest = states.copy()
            rest[:, list(slots)] = 0
            (levels, *_), totals = self._lattices[is_lone], rest.sum(axis=1, dtype=np.int64)
            digits = levels[totals] + Basis(masks.caps, 0, masks.top).ranks(rest, totals)
        if len(self._digits) * len(states) > 64 * _KEPT_STATES:  # That is 32 MB.
            self._digits = {}
        self._digits[is_lone, slots, part] = digits
        return digits


_kept = functools.lru_cache(maxsize=8)(Layout)


def all_powers(step: Series) -> Array:
    """The weights of a loss, or of a detector that nobody watches."""
    return np.ones((1, step.reach + 1))


def is_detector(step: Step) -> bool:
    return isinstance(step, Series) and step.mode != LOSS
