"""Conversion to a Fock MPS."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import obmps_plugin as ob

from .harness import Row, agree, best, first_modes, memory, peak_bytes, race, ratio, seconds, timed
from .mps import mesh, quimb_gate_by_gate


def _convert(matrix: np.ndarray, photons: list[int]) -> object:
    return ob.OBMPS(matrix, photons).to_mps()


def mps() -> Iterator[Row]:
    """The exact Fock MPS"""
    gates, matrix = mesh(14, 14, 0)
    ours = partial(_convert, matrix, first_modes(7, 14))
    theirs = partial(quimb_gate_by_gate, gates, first_modes(7, 14), 8)
    yield race("Full mesh, n = 7, M = 14", ours, "quimb, gate by gate", theirs, 100)

    gates, matrix = mesh(64, 6, 0)
    ours, theirs = (
        partial(_convert, matrix, [1, 0] * 32),
        partial(quimb_gate_by_gate, gates, [1, 0] * 32, 7),
    )
    agree(ours().H @ theirs(), 1, 1e-6)
    small, peer = best(ours, theirs)
    yield ratio("32 photons in 64 modes, depth 6", small, "quimb, gate by gate", peer, 5)

    longer = partial(_convert, mesh(640, 6, 0)[1], [1, 0] * 320)
    ten_small, large = best(lambda: timed(ours, 10), longer)
    setup = (
        "from benchmarks.mps import mesh; ob.OBMPS(haar(4), [1] * 4).to_mps();"
        "state = ob.OBMPS(mesh({0}, 6, 0)[1], [1, 0] * ({0} // 2))"
    )
    sizes = [peak_bytes(setup.format(m), "state.to_mps()") for m in (64, 640)]
    for name, shown, times in (
        ("time", seconds(large), 10 * large / ten_small),
        ("memory", f"{sizes[1] / 1e6:.0f} MB", sizes[1] / sizes[0]),
    ):
        job = f"320 photons in 640 modes, {name}"
        yield Row(job, shown, "32 photons", f"{times:.3g}× as much", "at most 15×", not times > 15)

    setup = "ob.OBMPS(haar(4), [1] * 4).to_mps()"
    statement = "ob.OBMPS(haar(20), first_modes(10, 20)).to_mps()"
    yield memory("Haar, n = 10, M = 20", setup, statement, 4e9)
    statement = "ob.OBMPS(haar(24), first_modes(12, 24)).to_mps(max_bond=256, info={})"
    yield memory("Haar, n = 12, M = 24, `max_bond=256`", setup, statement, 2e9)
