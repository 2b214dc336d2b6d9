"""Light cones: where along the rows each source opens and closes.

Take the rows of a matrix in some order. A source *opens* at the first row that it reaches, and
*closes* at the last. In between, a merge, a sweep or a sampler must remember how many of its
photons are placed, so the cost is exponential in the open sources, and linear in the rest.

    source    0  1  2
    row 0     x  .  .      open: 0
    row 1     x  x  .      open: 0, 1
    row 2     .  .  x      open: 1, 2
    row 3     .  x  x      open: 1, 2
"""

import itertools

import numpy as np

from .._base.types import Array


class Cones:
    """The light cones of the non-zero entries at (`rows`, `sources`), along the rows in `order`.

    Rows that `order` leaves out do not count.

    Attributes
    ----------
    first, last : array
        For each source, the places in `order` where it opens and closes. A source that reaches no
        row has ``first > last``.
    places : array
        The place of each entry, or -1 if its row is left out.
    """

    def __init__(self, rows: Array, sources: Array, order: Array, n_sources: int) -> None:
        self.n_places = len(order)
        place_of_row = np.full(max(rows.max(initial=0), order.max(initial=0)) + 1, -1)
        place_of_row[order] = np.arange(self.n_places)
        self.places = place_of_row[rows]
        counted = self.places >= 0
        self.first, self.last = np.full(n_sources, self.n_places), np.full(n_sources, -1)
        np.minimum.at(self.first, sources[counted], self.places[counted])
        np.maximum.at(self.last, sources[counted], self.places[counted])

    def at_rows(self, weights: Array) -> Array:
        """For each row, the sum of the `weights` of the sources that are open there."""
        return self._open_sum(weights, self.last + 1)

    def at_bonds(self, weights: Array) -> Array:
        """The same for the bond after each row, which the sources that close there have left."""
        return self._open_sum(weights, self.last)

    def _open_sum(self, weights: Array, ends: Array) -> Array:
        lit, size = self.last >= 0, self.n_places + 1
        opened = np.bincount(self.first[lit], weights[lit], size)
        return np.cumsum(opened - np.bincount(ends[lit], weights[lit], size))[:-1]

    def opening(self) -> list[Array]:
        """For each row, the sources that open there."""
        return grouped(self.first, self.n_places)

    def table(self) -> Array:
        """Whether each source is open at each row, as [row, source]."""
        places = np.arange(self.n_places)[:, None]
        return (self.first <= places) & (places <= self.last)


def grouped(labels: Array, n_groups: int) -> list[Array]:
    """For each label below `n_groups`, the ascending indices at which `labels` has it."""
    order = np.argsort(labels, kind="stable")
    starts = np.searchsorted(labels[order], np.arange(n_groups + 1)).tolist()
    return [order[start:stop] for start, stop in itertools.pairwise(starts)]
