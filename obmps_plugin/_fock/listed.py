"""Patterns that no formula ranks, such as those of a postselection, as a table."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from .._base.types import Array


class Listed:
    """Some distinct patterns, with the methods of a `Basis` that a distribution uses."""

    def __init__(self, table: Array) -> None:
        self._table, self.size = table, len(table)
        self.caps = tuple(table.max(axis=0, initial=0).tolist())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Listed) and np.array_equal(self._table, other._table)

    @functools.cached_property
    def _sorted(self) -> tuple[Array, Array]:
        keys = self._keys(self._table)
        order = np.argsort(keys)
        return keys[order], order

    def _keys(self, patterns: Array) -> Array:
        """Each pattern as one string of bytes. The added 0 gives one to a pattern of no modes."""
        rows = np.zeros((len(patterns), len(self.caps) + 1), self._table.dtype)
        rows[:, 1:] = patterns
        return rows.view(f"V{rows.shape[1] * rows.itemsize}")[:, 0]

    def places(self, patterns: Array) -> Array:
        """The place of each pattern, or -1 if it is not listed."""
        if not len(self._table):
            return np.full(len(patterns), -1)
        keys, order = self._sorted
        places = order.take(keys.searchsorted(self._keys(patterns)), mode="clip")
        return np.where((self._table[places] == patterns).all(axis=1), places, -1)

    @functools.cached_property
    def place(self) -> Callable[[Sequence[int]], int]:
        """As `Basis.place`. A short table is worth a dictionary."""
        if self._table.size > 2**20:
            return lambda pattern: int(self.places(np.array([[*bytes(pattern)]], np.int64))[0])
        known = {tuple(row): place for place, row in enumerate(self._table.tolist())}
        return lambda pattern: known.get(tuple(bytes(pattern)), -1)

    def patterns_at(self, places: Array) -> Array:
        return self._table[places]

    def patterns(self) -> Array:
        return self._table
