"""Patterns of identical photons, as loop hafnians.

A probability has the indices α and β of each photon, hidden ones included. If the light is pure,
those two halves are not linked, and each is the amplitude.
"""

import math
from typing import NamedTuple

import numpy as np

from .._base import speeds
from .._base.accuracy import EPSILON, TOLERANCE
from .._base.chunks import run_chunks, spans
from .._base.jobs import Job
from .._base.routes import FREE, Cost, Result, Route
from .._base.scaled import Scaled, root_factorials
from .._base.types import Array
from .._hafnians import engines
from .._hafnians.graph import Graph
from .._kernels.hafnian import each_hafnian
from .._model.field import Field
from .merge import Values

#: Up to so many rows, a pattern is one step of a kernel. With heavy repeats, up to half as many.
QUICK_ROWS = 32
# A smaller hafnian may have lost terms to underflow.
_LEAST_QUICK = 1e-150


class Kernel(NamedTuple):
    """exp(½ zᵀ·matrix·z + loops·z), whose coefficients of z^t/√t! are wanted."""

    matrix: Array
    loops: Array

    @classmethod
    def of(cls, field: Field, is_ket: bool) -> "Kernel":
        if is_ket:
            return cls(np.ascontiguousarray(field.pairing), field.mean)
        return cls(field.contractions, field.singles)

    def job(self, counts: Array) -> Job[Scaled]:
        used = np.flatnonzero(counts)
        matrix = self.matrix[used][:, used]
        graph = Graph.of((matrix + matrix.T) / 2, self.loops[used], counts[used])
        return engines.job(graph).then(lambda value: value / root_factorials(counts))

    def route(self, counts: Array) -> Route[Values]:
        """For each row of `counts`."""
        n_rows, n_distinct = counts.sum(axis=1), np.count_nonzero(counts, axis=1)
        is_quick = (n_rows <= QUICK_ROWS // 2) | (n_rows <= np.minimum(2 * n_distinct, QUICK_ROWS))
        quick, slow = np.flatnonzero(is_quick), np.flatnonzero(~is_quick)
        operations = float(operations_of(n_rows[quick]).sum())
        cost = Cost.of(operations, speeds.HAFNIAN, 3 * counts.nbytes).then(self._cost(counts[slow]))

        def run() -> Result[Values]:
            found = Values(np.zeros(len(counts), complex), np.zeros(len(counts), np.int64))
            step = len(quick) * speeds.CHUNK / (operations * speeds.HAFNIAN + 1e-9)
            tasks = [counts[quick[start:stop]] for start, stop in spans(len(quick), step)]
            if tasks:
                found.mantissas[quick] = np.concatenate(
                    [*run_chunks(_some, self, tasks, "Hafnians")]
                )
            again = [*slow, *np.flatnonzero(np.isnan(found.mantissas))]
            if again:
                values = run_chunks(_one, self, list(counts[again]), "Hafnians", memory=cost.memory)
                found.mantissas[again], found.exponents[again] = zip(*values, strict=True)
            return Result(found)

        return Route("hafnian", cost.beside(seconds=10 * speeds.CALL), run)

    def _cost(self, counts: Array) -> Cost:
        """Of many patterns, one is priced for each number of photons and of lit modes."""
        if not len(counts):
            return FREE
        kinds = counts.sum(axis=1) * (counts.shape[1] + 1) + np.count_nonzero(counts, axis=1)
        _, firsts, sizes = np.unique(kinds, return_index=True, return_counts=True)
        total = FREE
        for first, size in zip(firsts.tolist(), sizes.tolist(), strict=True):
            each = self.job(counts[first]).cost.beside(seconds=speeds.PERMANENT)
            total = total.then(each.repeated(size))
        return total


def operations_of(n_rows: Array) -> Array:
    """Those of a dense hafnian, roughly."""
    return np.asarray(np.exp2(np.minimum(n_rows / 2, 900)) * n_rows**2 * 1.5 + 2000)


def _some(kernel: Kernel, counts: Array) -> Array:
    """NaN stands for a value that needs more care."""
    values, sizes = np.empty(len(counts), complex), np.empty(len(counts))
    loops = kernel.loops if kernel.loops.any() else kernel.loops[:0]
    each_hafnian(kernel.matrix, loops, counts, values, sizes)
    moduli, n_rows = np.abs(values), counts.sum(axis=1)
    is_sure = (np.sqrt(n_rows) * EPSILON * sizes <= TOLERANCE / 2 * moduli) & (
        moduli > _LEAST_QUICK
    )
    is_sure &= moduli < math.inf
    if not len(loops):
        is_sure |= n_rows % 2 == 1
    factorials = np.cumprod(np.arange(QUICK_ROWS + 1.0).clip(1))
    return np.where(is_sure, values / np.sqrt(factorials[counts].prod(axis=1)), np.nan)


def _one(kernel: Kernel, counts: Array) -> Scaled:
    return kernel.job(counts).run().normalized()
