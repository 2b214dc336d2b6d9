"""`Block`: a matrix as a list of its non-zero entries, with a photon count on each side."""

import dataclasses
import functools
import math

import numpy as np

from .._base.matrices import entries
from .._base.scaled import Scaled, product_of_powers, shift_array
from .._base.types import Array, Matrix
from .._kernels.ordering import Graph


@dataclasses.dataclass(frozen=True, eq=False)
class Block:
    """The non-zero entries of a matrix, sorted by row, and how often each row and column counts."""

    rows: Array
    columns: Array
    values: Array
    row_counts: Array
    column_counts: Array

    @classmethod
    def of(cls, matrix: Matrix, row_counts: Array, column_counts: Array) -> "Block":
        return cls(*entries(matrix), row_counts, column_counts)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.row_counts), len(self.column_counts)

    @functools.cached_property
    def n_photons(self) -> int:
        return int(self.row_counts.sum())

    @functools.cached_property
    def largest_count(self) -> int:
        return int(max(self.row_counts.max(), self.column_counts.max()))

    @property
    def is_full(self) -> bool:
        return len(self.values) == math.prod(self.shape)

    @functools.cached_property
    def by_column(self) -> Array:
        return np.argsort(self.columns, kind="stable")

    @functools.cached_property
    def row_starts(self) -> Array:
        """Where the entries of each row begin, and where the last ones end."""
        return np.searchsorted(self.rows, np.arange(self.shape[0] + 1))

    @functools.cached_property
    def column_starts(self) -> Array:
        """The same for the columns, in the list `by_column`."""
        return np.searchsorted(self.columns[self.by_column], np.arange(self.shape[1] + 1))

    @property
    def graph(self) -> Graph:
        return self.row_starts, self.columns, self.column_starts, self.rows[self.by_column]

    def transposed(self) -> "Block":
        order = self.by_column
        return Block(
            self.columns[order],
            self.rows[order],
            self.values[order],
            self.column_counts,
            self.row_counts,
        )

    def with_values(self, values: Array) -> "Block":
        return dataclasses.replace(self, values=values)

    def toarray(self) -> Array:
        array = np.zeros(self.shape, self.values.dtype)
        array[self.rows, self.columns] = self.values
        return array

    def rescaled(self, row_factors: Array, column_factors: Array) -> tuple["Block", Scaled]:
        """Rows and columns times positive factors, and what restores the permanent."""
        factors = np.concatenate([row_factors, column_factors])
        counts = np.concatenate([self.row_counts, self.column_counts])
        undo = product_of_powers(1 / factors, counts)
        values = self.values * (row_factors[self.rows] * column_factors[self.columns])
        return self.with_values(values), undo

    def shifted(self, row_shifts: Array, column_shifts: Array) -> tuple["Block", Scaled]:
        """`rescaled` by powers of two, which is exact."""
        values = shift_array(self.values, row_shifts[self.rows] + column_shifts[self.columns])
        exponent = row_shifts @ self.row_counts + column_shifts @ self.column_counts
        return self.with_values(values), Scaled(1.0, -int(exponent))
