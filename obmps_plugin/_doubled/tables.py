"""Taking tables through the steps of a doubled merge."""

from typing import NamedTuple

import numpy as np

from .._base import speeds
from .._base.chunks import checkpoint, spans
from .._base.types import Array
from .._kernels.doubled_merge import apply_series, close_sources
from .emitters import parts_of, weights_of
from .layout import FORWARD, VACUUM, Layout, Window, all_powers, powers_of
from .schedule import Closing, Schedule, Series, Step

#: *Twins* are copies of a table that start from these numbers. They differ only in their rounding.
TWINS = np.array([1, 0.7390851332151607, 0.5671432904097838, 0.9159655941772190])


class Tables(NamedTuple):
    """A row of `values` for each table. All are 0 outside the `window`."""

    window: Window
    values: Array

    @classmethod
    def at_the_start(cls, layout: Layout, numbers: Array) -> "Tables":
        """No photon is placed yet. At the end none is left, so the adjoints start from it too."""
        values = np.zeros((len(numbers), layout.length(VACUUM)), complex)
        values[:, 0] = numbers
        return cls(VACUUM, values)


def from_twins(values: Array) -> tuple[Array, Array]:
    """Real results and their rounding errors, from those of twins along the last axis."""
    values = values.real / TWINS[: values.shape[-1]]
    # So few twins can agree by chance, so their spread counts four times.
    return values[..., 0], 4 * np.abs(values - values[..., :1]).max(axis=-1)


class Walker:
    """Takes the steps of a `schedule`, on one thread."""

    def __init__(self, schedule: Schedule, layout: Layout) -> None:
        self._schedule, self.layout = schedule, layout
        self._scratch = np.empty((3, 4 * int(layout.n_entries)), complex)
        self._slots, digits = layout.masks.slots()
        self._lone_slots, self._lone_digits = layout.lone.slots()
        self._roots = np.sqrt(np.outer(digits, digits))
        self._last_form: tuple[Series | None, Array, Array] = None, digits, digits

    def take(
        self, step: Step, tables: Tables, weights: Array | None = None, direction: int = FORWARD
    ) -> Tables:
        """`weights` has a row for each table, or one for all. By default, every power counts 1."""
        if isinstance(step, Closing):
            return self._close(step, tables, direction)
        weights = all_powers(step) if weights is None else weights
        powers, layout = powers_of(weights), self.layout
        if powers == VACUUM:  # No photon is placed, so the tables are only scaled.
            window = layout.after(step, tables.window, powers, direction)
            return Tables(window, tables.values[:, : layout.length(window)] * weights[:, :1])
        new = self._empty(layout.after(step, tables.window, powers, direction), len(tables.values))
        if not new.values.size:
            return new
        weights = weights[:, : powers[1] + 1] + np.zeros((len(new.values), 1))
        form, chances = self._form(step)
        work = layout.products(step, tables.window, new.window, powers[1], direction)
        quads_per_call = int(speeds.CHUNK / speeds.DOUBLED_MERGE / 4 / work) + 1
        for start, stop in spans(len(new.values), 4 * quads_per_call):
            checkpoint()
            apply_series(
                new.values[start:stop],
                tables.values[start:stop],
                self._windows(tables, new),
                weights[start:stop],
                direction,
                layout.entries,
                layout.moves(False, direction),
                form,
                layout.moves(True, direction),
                chances,
                not layout.imbalance,
                self._scratch,
            )
        return new

    def joined(self, tables: Tables, adjoints: Tables) -> tuple[Array, Array]:
        """The entries that both hold. Their products add up to the result of all the steps."""
        (first, stop), (other, other_stop) = map(self.layout.span, (tables.window, adjoints.window))
        start = max(first, other)
        end = max(min(stop, other_stop), start)
        return (
            tables.values[:, start - first : end - first],
            adjoints.values[:, start - other : end - other],
        )

    def _empty(self, window: Window, n_tables: int) -> Tables:
        return Tables(window, np.zeros((n_tables, self.layout.length(window)), complex))

    def _windows(self, *tables: Tables) -> Array:
        return np.array([(*window, self.layout.span(window)[0]) for window, _ in tables])

    def _form(self, step: Series) -> tuple[Array, Array]:
        """The coefficient of each move: of a bra's with a ket's, and of a lone one."""
        if self._last_form[0] is not step:
            schedule, layout = self._schedule, self.layout
            is_lone, slots = schedule.is_lone[step.kinds], schedule.slots[step.kinds]
            form = np.zeros((len(layout.masks.caps),) * 2, complex)
            chances, paired = np.zeros(len(layout.lone.caps), complex), slots[~is_lone]
            form[paired[:, None], paired], chances[slots[is_lone]] = schedule.form(step)
            form = form[self._slots[:, None], self._slots] * self._roots
            self._last_form = step, form, chances[self._lone_slots] * self._lone_digits
        return self._last_form[1:]

    def _close(self, step: Closing, tables: Tables, direction: int) -> Tables:
        layout = self.layout
        new = self._empty(layout.after(step, tables.window, VACUUM, direction), len(tables.values))
        if not new.values.size:
            return new
        ends, shapes, start = [weights_of(end, layout.tops) for end in step.ends], [], 0
        for weights in ends:
            shapes.append((start, *weights.shape[1:]))
            start += weights.size
        opened, closed = (tables, new) if direction == FORWARD else (new, tables)
        checkpoint()
        close_sources(
            closed.values,
            opened.values,
            self._windows(opened, closed),
            direction,
            layout.entries,
            self._digits(step, is_lone=False),
            self._digits(step, is_lone=True),
            np.concatenate(ends, axis=None),
            np.array(shapes),
        )
        return new

    def _digits(self, step: Closing, is_lone: bool) -> Array:
        """In one lattice: each emitter's part of each state, and then the state without them."""
        layout, rows, emptied = self.layout, [], list[int]()
        for end, all_slots in zip(step.ends, step.slots, strict=True):
            pairs = zip(all_slots, end.is_lone, strict=True)
            slots = tuple(slot for slot, lone in pairs if lone == is_lone)
            rows.append(layout.digits(is_lone, slots, parts_of(end, layout.tops)[is_lone]))
            emptied += slots
        return np.array([*rows, layout.digits(is_lone, tuple(emptied), None)])
