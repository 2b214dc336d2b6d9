"""Sinks for a lossy matrix that keep the rank of its cuts.

Each source gets one sink, which it meets as it opens. Going back through the steps, P is the
overlaps of the slots' photons in all later outputs and sinks. The sink of the source on top makes
that slot's photon 1 long, and orthogonal to the others.
"""

import math

import numpy as np

from .._base import limits, matrices
from .._base.accuracy import NEGLIGIBLE
from .._base.types import Array
from .._fock.block import Block
from .._kernels.memory_modes import MIX, OPEN, POP
from .finding import program_of
from .program import NONE, Program, in_order


def with_sinks(program: Program, margin: float, noise: float) -> Program | None:
    """A program for the same matrix that loses no photon unseen, if one is found.

    With a `margin` above rounding, every photon has that much more chance to be lost. The sinks are
    then right even if some input passes whole. `noise` is as in `program_of`.
    """
    n_rows, n_sources = program.shape
    memory = 100 * (n_rows + n_sources) * n_sources
    if not limits.fits(memory=memory) or (sinks := _sinks(program, margin)) is None:
        return None
    rows = np.zeros((n_sources, n_sources), complex)
    opened = in_order(program.openings)
    stops = program.openings[opened] + 1
    met = program.lone_photons(stops, 0.0)
    for source, (sources, photons) in zip(opened.tolist(), met, strict=True):
        rows[source, sources] = photons[:, : len(sinks[source])] @ sinks[source]
    whole = np.vstack([matrices.dense(program.columns()[0]), rows])
    order = in_order(np.append(program.outputs, program.openings))
    ones = np.ones(len(whole), np.int64)
    found = program_of(Block.of(whole, ones, ones[:n_sources]), order, noise)
    return found and found.with_outputs(np.append(np.arange(n_rows), np.full(n_sources, NONE)))


def _sinks(program: Program, margin: float) -> dict[int, Array] | None:
    """For each source, the amplitudes from the slots into its sink."""
    overlaps, sinks = np.zeros((program.width,) * 2, complex), {}
    for step in reversed(range(len(program))):
        kind, gate, top = program.kinds[step], program.gates[step], program.slots[step] - 1
        if kind == MIX:
            pair = [top, program.targets[step]]
            overlaps[pair] = gate.conj().T @ overlaps[pair]
            overlaps[:, pair] = overlaps[:, pair] @ gate
        elif kind == OPEN:
            new = top + 1
            lost, shared = 1 + margin - overlaps[new, new].real, overlaps[new, :new]
            sink = np.zeros(new + 1, complex)
            if margin or max(lost, np.abs(shared).max(initial=0)) > NEGLIGIBLE:
                if lost <= 0:
                    return None
                sink[:new], sink[new] = -shared / math.sqrt(lost), math.sqrt(lost)
            overlaps[:new, :new] += np.outer(sink[:new].conj(), sink[:new])
            sinks[int(program.targets[step])] = sink
        else:
            staying = 0 if kind == POP else gate[1, 0]
            overlaps[top] *= np.conj(staying)
            overlaps[:, top] *= staying
            overlaps[top, top] += abs(gate[0, 0]) ** 2
    return sinks
