"""`Wiring`: a circuit of small gates, which answers for its matrix without forming it."""

import functools
from typing import Any

import numpy as np

from .._base import limits, matrices
from .._base.accuracy import DARK, UNDERFLOW
from .._base.optics import Optics, read_only
from .._base.types import Array, Matrix
from .._kernels.lone_photons import pull_back
from .program import NONE, Program
from .scheduling import Gates, as_tuples, scheduled

# A matrix with more entries in its light cones takes longer to form than most jobs on its gates.
_MANY_ENTRIES = 2**18


class Wiring(Optics):
    """The `gates` of a circuit with loops, and the input modes that are its `sources`.

    `matrix` may be given, if it has been formed already.
    """

    def __init__(self, gates: Gates, sources: Array, matrix: Matrix | None = None) -> None:
        self.gates, self.sources = gates, sources
        self.shape = gates.n_modes, gates.n_modes
        self.is_long = matrix is None
        if matrix is not None:
            self.matrix = read_only(matrix)

    @staticmethod
    def would_be_long(gates: Gates) -> bool:
        """Whether the light cones of all inputs hold many entries, judged by their ends."""
        lowest, highest = list(range(gates.n_modes)), list(range(gates.n_modes))
        for i, j in as_tuples(gates.pairs[gates.pairs[:, 1] != NONE]):
            lowest[i] = lowest[j] = min(lowest[i], lowest[j])
            highest[i] = highest[j] = max(highest[i], highest[j])
        return sum(highest) - sum(lowest) > _MANY_ENTRIES

    @functools.cached_property
    def matrix(self) -> Matrix:
        """``U[out, in]`` of all modes."""
        return read_only(scheduled(self.gates, np.arange(self.gates.n_modes)).columns()[0])

    @functools.cached_property
    def has_sound_matrix(self) -> bool:
        """Whether the matrix is at hand, and no entry of it can have underflowed."""
        if self.is_long:
            return False
        entries, gates = np.abs(matrices.values_of(self.matrix)), np.abs(self.gates.blocks)
        return bool(entries[entries > 0].min(initial=1) * gates[gates > 0].min() > UNDERFLOW)

    @functools.cached_property
    def program(self) -> Program:
        """The narrowest. Modes that no gate links, as in one loop of length 2, come one by one."""
        return scheduled(self.gates, self.sources)

    @functools.cached_property
    def program_in_order(self) -> Program:
        """One that taps the outputs in ascending or in descending order."""
        return scheduled(self.gates, self.sources, in_order=True)

    @property
    def is_lossy(self) -> bool:
        return bool(self.program.is_sink.any())

    def rows(self, modes: Array) -> Array:
        if not self.is_long:
            return super().rows(modes)
        rows = np.zeros((len(modes), self.shape[1]), complex)
        rows[:, self.sources] = self.rows_of_sources(modes)
        return rows

    def rows_of_sources(self, modes: Array) -> Array:
        """Some rows of the sources' columns. Entries that no probability could show are 0."""
        limits.require(f"{len(modes)} rows of the matrix", memory=24 * len(modes) * self.shape[1])
        rows = np.empty((len(modes), len(self.sources)), complex)
        for row, mode in zip(rows, modes, strict=True):
            whole = np.eye(1, self.shape[1], mode, complex)[0]
            pull_back(self.gates.pairs, self.gates.blocks, whole)
            row[:] = whole[self.sources]
        rows[np.abs(rows) < DARK] = 0
        return rows

    def columns(self, chosen: Array | None = None) -> tuple[Matrix, Matrix]:
        """A and I - A†A of the sources, or of the `chosen` ones. The loss has all its digits."""
        program = self.program if chosen is None else scheduled(self.gates, self.sources[chosen])
        columns, sinks = program.columns()
        return columns, matrices.column_overlaps(sinks)

    def reach(self, photons: Array) -> Array:
        """For each output, the most photons that the light cones let into it."""
        program, reach = self.program, np.zeros(self.shape[0], np.int64)
        holding = {int(count): _as_bits(photons == count) for count in np.unique(photons)}
        for step, bits in program.reaching():
            if (output := program.targets[step]) != NONE:
                reach[output] = sum(
                    n * (bits & sources).bit_count() for n, sources in holding.items()
                )
        return reach

    def can_lose(self, is_missed: Array) -> Array:
        """Whether each source reaches a sink, or an output that `is_missed` at times."""
        program, found = self.program, 0
        loses = program.spread(np.zeros(len(self.sources), bool), is_missed) | program.is_sink
        for step, bits in program.reaching() if loses.any() else ():
            found |= bits if loses[step] else 0
        packed = np.frombuffer(found.to_bytes(len(self.sources) // 8 + 1, "little"), np.uint8)
        return np.unpackbits(packed, count=len(self.sources), bitorder="little").astype(bool)

    def as_data(self) -> tuple[Matrix | None, tuple[Any, ...]]:
        return None if self.is_long else self.matrix, (*self.gates, self.sources)


def restored(matrix: Matrix | None, gates: tuple[Any, ...] | None) -> Optics:
    """The inverse of `as_data`."""
    return Optics(matrix) if gates is None else Wiring(Gates(*gates[:-1]), gates[-1], matrix)


def _as_bits(flags: Array) -> int:
    return int.from_bytes(np.packbits(flags, bitorder="little").tobytes(), "little")
