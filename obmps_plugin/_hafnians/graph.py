"""`Graph`: what a hafnian is taken of, and how it is split and scaled."""

import dataclasses
import functools
import math

import numpy as np

from .._base import limits, matrices
from .._base.scaled import Scaled, product_of_powers, shift_array
from .._base.types import Array, Matrix

# Each step of the balancing about halves the logarithm of what is out of balance.
_BALANCING_STEPS = 40


@dataclasses.dataclass(frozen=True, eq=False)
class Graph:
    """A symmetric matrix as its non-zero entries, row by row. Index i stands ``counts[i]`` times.

    Attributes
    ----------
    loops : array
        The weight of leaving an index unmatched. All are 0 in a plain hafnian.
    """

    rows: Array
    columns: Array
    values: Array
    loops: Array
    counts: Array

    @classmethod
    def of(cls, matrix: Matrix, loops: Array, counts: Array) -> "Graph":
        """Without the diagonal entries that have no repeats to join."""
        rows, columns, values = matrices.entries(matrix)
        kept, kind = (rows != columns) | (counts[rows] > 1), np.result_type(values, loops)
        return cls(rows[kept], columns[kept], values[kept].astype(kind), loops.astype(kind), counts)

    @functools.cached_property
    def size(self) -> int:
        """The rows, with their repeats."""
        return sum(self.counts.tolist())

    @property
    def has_loops(self) -> bool:
        return bool(self.loops.any())

    @property
    def loops_if_any(self) -> Array:
        """As the kernels take them."""
        return self.loops if self.has_loops else self.loops[:0]

    @property
    def links(self) -> Matrix:
        entries = np.ones(len(self.rows), np.int8), (self.rows, self.columns)
        return matrices.sparse(entries, shape=(len(self.counts),) * 2)

    def dense(self) -> Array:
        n = len(self.counts)
        limits.require(f"A dense matrix of {n} rows", memory=16 * n * n)
        matrix = np.zeros((n, n), self.values.dtype)
        matrix[self.rows, self.columns] = self.values
        return matrix

    def part(self, indices: Array) -> "Graph":
        """Some of the `indices`, in that order."""
        places = np.full(len(self.counts), -1)
        places[indices] = range(len(indices))
        rows, columns = places[self.rows], places[self.columns]
        kept = np.flatnonzero((rows >= 0) & (columns >= 0))
        kept = kept[np.argsort(rows[kept], kind="stable")]
        entries = rows[kept], columns[kept], self.values[kept]
        return Graph(*entries, self.loops[indices], self.counts[indices])

    def parts(self) -> "list[Graph] | None":
        """The independent ones, whose hafnians multiply. None if one plainly has no matching."""
        groups = matrices.connected(self.links)
        parts = [self] if len(groups) == 1 else list(map(self.part, groups))
        return None if any(part._lacks_partners() for part in parts) else parts

    def _lacks_partners(self) -> bool:
        """For a connected one: whether its size is odd, or it has two sides of different sizes."""
        if self.has_loops:
            return False
        n = len(self.counts)
        if self.size % 2 or not len(self.values):
            return True
        if len(self.values) > n * n / 2:
            return False
        # Two copies, with each link crossing over, fall apart exactly if there are two sides.
        ends = np.append(self.rows, self.rows + n), np.append(self.columns + n, self.columns)
        halves = matrices.connected(
            matrices.sparse((np.ones(len(ends[0])), ends), shape=(2 * n,) * 2)
        )
        side = halves[0][halves[0] < n]
        return len(halves) == 2 and 2 * int(self.counts[side].sum()) != self.size

    def with_values(self, values: Array, loops: Array) -> "Graph":
        return dataclasses.replace(self, values=values, loops=loops)

    def rescaled(self, factors: Array) -> tuple["Graph", Scaled]:
        """Each index times its factor, and what restores the hafnian."""
        values = self.values * (factors[self.rows] * factors[self.columns])
        scaled = self.with_values(values, self.loops * factors)
        return scaled, Scaled(1.0) / product_of_powers(factors, self.counts)

    def balanced(self) -> tuple["Graph", Scaled]:
        """Scaled by powers of two, so that the moduli of each repeated row add up to about 1."""
        powers = np.rint(self.log_balance() / math.log(2)).astype(np.int64)
        values = shift_array(self.values, powers[self.rows] + powers[self.columns])
        scaled = self.with_values(values, shift_array(self.loops, powers))
        return scaled, Scaled(1.0, -int(powers @ self.counts))

    def log_balance(self) -> Array:
        """The logarithms of the factors that would balance it exactly, by Sinkhorn's steps."""
        with np.errstate(divide="ignore"):
            log_loops = np.log(np.abs(self.loops))
            weights = np.log(np.abs(self.values)) + np.log(self.counts[self.columns])
        logs = np.zeros(len(self.counts))
        if not len(weights):
            return np.asarray(-log_loops)
        firsts = np.searchsorted(self.rows, np.arange(len(logs)))
        for _ in range(_BALANCING_STEPS):
            sums = np.logaddexp.reduceat(weights + logs[self.columns], firsts)
            excess = logs + np.logaddexp(sums, log_loops)
            logs -= excess / 2
            if np.abs(excess).max() * self.size < 1:
                break
        return logs
