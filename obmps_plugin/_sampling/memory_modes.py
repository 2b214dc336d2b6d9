"""Samplers that follow the memory modes of a circuit with loops, and draw each output in turn.

Sources still to come are orthogonal to the memory, so the squared norm of its state is the
probability of the outputs so far.
"""

import numpy as np

from .._base import limits, matrices, speeds
from .._base.accuracy import NEGLIGIBLE
from .._base.chunks import CHUNK_OPERATIONS, checkpoint
from .._base.progress import Progress
from .._base.types import Array
from .._fock.block import Block
from .._kernels.lone_photons import draw_exits
from .._kernels.memory_modes import count_patterns
from .._kernels.memory_runs import draw_shots
from .._loops import NAME, finding
from .._loops.costs import ShotCosts, guessed_seconds
from .._loops.program import NONE, Program
from .._loops.sinks import with_sinks
from .._model.isometry import Isometry
from .clifford import Independent
from .sampler import Rates

# The memory's multiply-adds, in those of the samplers' speed.
_WEIGHT = speeds.MEMORY_MODES / speeds.SAMPLER


class MemorySampler:
    """Identical photons in a `program` that loses none unseen.

    `most` and `presence` are as in an `Isometry`.
    """

    name = NAME

    def __init__(self, program: Program, most: Array, presence: Array) -> None:
        self._program, costs = program, ShotCosts.of(program, most, presence)
        self._n_taps = int(program.is_tap.sum())
        self.rates = Rates(
            operations_per_shot=_WEIGHT * costs.operations,
            operations_per_call=_WEIGHT * costs.table_operations + 1e5,
            bytes_per_shot=20 * costs.usual_entries + 8 * self._n_taps,
            bytes_per_call=16 * costs.rare_entries,
        )

    @classmethod
    def found_in(
        cls, isometry: Isometry, seconds: float, usual_shots: int
    ) -> "MemorySampler | None":
        """One for the matrix, if that has cuts of low rank and a shot may beat these `seconds`."""
        seen = np.flatnonzero(isometry.targets != isometry.sink)
        if seconds * usual_shots < 2 * finding.search_seconds(len(seen)):
            return None
        is_lossy = len(seen) < len(isometry.targets)
        matrix = matrices.submatrix(isometry.matrix, seen if is_lossy else None, None)
        block, means = Block.of(matrix, 0 * seen, isometry.most), isometry.most * isometry.presence
        weights, samplers = np.abs(block.values) ** 2 * means[block.columns], []
        for order, cones, rank in finding.glances(block):
            held = weights @ (cones.places - cones.first[block.columns]) / len(order)
            n_searches = 3 if is_lossy else 1  # Finding the sinks takes two more.
            searching = n_searches * finding.search_seconds(len(order), rank) / usual_shots
            if searching + guessed_seconds(len(order), rank, held) > seconds:
                continue
            program = finding.program_of(
                block, order, finding.RANK_NOISE if is_lossy else NEGLIGIBLE
            )
            if is_lossy and program is not None:
                program = with_sinks(program, NEGLIGIBLE, 2 * NEGLIGIBLE)
            if program is not None:
                program = program.with_outputs(isometry.targets[seen])
                samplers.append(cls(program, isometry.most, isometry.presence))
                seconds = min(seconds, samplers[-1].rates.operations_per_shot * speeds.SAMPLER / 4)
        return min(samplers, key=lambda sampler: sampler.rates.operations_per_shot, default=None)

    def draw(self, counts: Array, rng: np.random.Generator, out: Array) -> None:
        n_steps, uniforms = len(self._program), rng.random((self._n_taps, len(counts)))
        fewer = count_patterns(self._program.width, int(counts.sum(axis=1).max(initial=0)))
        cursor, held = np.zeros(2, np.int64), np.zeros(len(counts), np.int64)
        states, budget = np.ones(len(counts), complex), CHUNK_OPERATIONS / _WEIGHT / 3
        with Progress("Sampling", n_steps) as progress:
            while (done := int(cursor[0])) < n_steps:
                checkpoint()
                arrays = states, held, counts, uniforms, out, fewer
                if needed := draw_shots(self._program.steps, cursor, *arrays, budget):
                    _lengthen(states, needed, int(held.max()))
                progress.advance(int(cursor[0]) - done)


def _lengthen(states: Array, needed: float, held: int) -> None:
    """A shot that is too large must stop the run: to drop or redraw it would bias the others."""
    limits.require(
        f"A rare shot, with {held} photons in the memory modes and more coming in,",
        "No shot is dropped or drawn again, as that would bias the others. Do not try other seeds "
        "until one passes.",
        memory=16 * needed,
    )
    states.resize(int(needed), refcheck=False)  # In place: nothing else refers to its data.


class LonePhotons:
    """Photons that do not interfere. The columns of the counts are the program's `sources`."""

    name = Independent.name

    def __init__(self, program: Program, sources: Array, means: Array) -> None:
        self._program, self._openings = program, program.openings[sources]
        photons = float(means.sum())
        self.rates = Rates(500 * program.width * photons, 1e5, bytes_per_shot=64 * photons)

    def draw(self, counts: Array, rng: np.random.Generator, out: Array) -> None:
        shots, kinds = np.nonzero(counts)
        if len(shots):
            shots, kinds = (index.repeat(counts[shots, kinds]) for index in (shots, kinds))
            exits = draw_exits(self._program.steps, self._openings[kinds], rng.random(len(shots)))
            outputs = self._program.targets[exits]
            np.add.at(out, (shots[outputs != NONE], outputs[outputs != NONE]), 1)
