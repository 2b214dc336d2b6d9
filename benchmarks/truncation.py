"""Truncated MPSs, against quimb with the same bond."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import expm

import obmps_plugin as ob

from .harness import Row, best, memory, peak_bytes, ratio, seconds, within
from .mps import Gate, fock_splitter, mesh

_WARM_UP = "from benchmarks.mps import mesh; ob.OBMPS(haar(4), [1] * 4).to_mps();"


def _by_quimb(psi: Any, gates: list[Gate], max_bond: int) -> Any:
    """As quimb's `CircuitMPS` does it: each gate is split at the centre of a canonical MPS."""
    psi, centre = psi.copy(), dict[str, Any]()
    for theta, phi, mode in gates:
        splitter = fock_splitter(theta, phi, psi.phys_dim(0))
        psi.gate_with_auto_swap_(splitter, (mode, mode + 1), info=centre, max_bond=max_bond)
    return psi


def _fidelity(mps: Any, reference: Any) -> float:
    """Both are normalised first. Counts that only one of them holds add nothing to the overlap."""
    shared = slice(min(mps.phys_dim(0), reference.phys_dim(0)))
    left = np.ones((1, 1))
    for ours, theirs in zip(_arrays(mps), _arrays(reference), strict=True):
        with_ours = np.tensordot(left, ours[..., shared].conj(), (0, 0))
        left = np.tensordot(with_ours, theirs[..., shared], ([0, 2], [0, 2]))
    return abs(left.item() / mps.norm() / reference.norm()) ** 2


def _arrays(mps: Any) -> list[np.ndarray]:
    mps = mps.copy()
    mps.permute_arrays("lrp")
    first, *inner, last = mps.arrays
    return [first[None], *inner, last[:, None]]


def _race(
    job: str, ours: Callable[[], Any], theirs: Callable[[], Any], reference: Any, target: float
) -> Iterator[Row]:
    """The times, and the fidelities with a `reference` that has a far larger bond."""
    start = time.perf_counter()
    their_state, their_time = theirs(), time.perf_counter() - start
    our_time, *again = best(ours, theirs) if their_time < 30 else best(ours)
    peer = f"quimb, `cutoff_dim` {their_state.phys_dim(0)}"
    yield ratio(job, our_time, peer, min([their_time, *again]), target)
    our_fidelity, their_fidelity = (_fidelity(mps, reference) for mps in (ours(), their_state))
    yield Row(
        "Its fidelity",
        f"{our_fidelity:.4f}",
        f"quimb, {their_fidelity:.4f}",
        target="no worse",
        met=our_fidelity >= their_fidelity,
    )


def _brickwork(n_modes: int, depth: int, max_bond: int, dim: int) -> Iterator[Row]:
    gates, matrix = mesh(n_modes, depth, 0)
    photons = [1, 0] * (n_modes // 2)
    state, start = ob.OBMPS(matrix, photons), ob.Circuit(photons).to_mps(dim)
    yield from _race(
        f"{n_modes // 2} photons in {n_modes} modes, depth {depth}, `max_bond={max_bond}`",
        partial(state.to_mps, max_bond=max_bond, info={}),
        partial(_by_quimb, start, gates, max_bond),
        state.to_mps(10, max_bond=400, info={}),
        20,
    )


def _ten_times_the_modes() -> Iterator[Row]:
    states = [ob.OBMPS(mesh(m, 12, 0)[1], [1, 0] * (m // 2)) for m in (40, 400)]
    # Both runs are equally long. The best of many short ones would miss the machine's slow spells.
    ten_small, large = best(
        lambda: [states[0].to_mps(max_bond=48, info={}).L for _ in range(10)],
        partial(states[1].to_mps, max_bond=48, info={}),
    )
    times = ten_small / 10, large
    setup = _WARM_UP + "state = ob.OBMPS(mesh({0}, 12, 0)[1], [1, 0] * ({0} // 2))"
    sizes = [peak_bytes(setup.format(m), "state.to_mps(max_bond=48, info={})") for m in (40, 400)]
    for name, shown, (small, large) in (
        ("time", seconds(times[1]), times),
        ("memory", f"{sizes[1] / 1e6:.0f} MB", sizes),
    ):
        job, growth = f"200 photons in 400 modes, depth 12, {name}", large / small
        yield Row(job, shown, "40 modes", f"{growth:.3g}× as much", "at most 13×", not growth > 13)


def _from_an_mps(job: str, source: Any, dim: int, target: float) -> Iterator[Row]:
    """The input has been through five layers, and has the bond 32."""
    before, (gates, matrix) = mesh(32, 5, 1)[1], mesh(32, 6, 2)
    state = ob.OBMPS.from_kets(before, [source, 0] * 16)
    psi = state.to_mps(dim)
    yield from _race(
        job,
        partial(ob.apply_interferometer, matrix, psi, cutoff_dim=dim, max_bond=48, info={}),
        partial(_by_quimb, psi, gates, 48),
        state.evolve(matrix).to_mps(dim + 1, max_bond=160, cutoff=1e-7, info={}),
        target,
    )


def truncation() -> Iterator[Row]:
    """Truncated MPSs"""
    yield from _brickwork(40, 12, 48, 8)
    yield from _ten_times_the_modes()
    hopping = np.eye(64, k=1) + np.eye(64, k=-1)
    guides = partial(ob.OBMPS(expm(-1j * hopping), [1, 0] * 32).to_mps, cutoff=1e-10)
    yield within("64 waveguides, exp(−iH), `cutoff=1e-10`", guides, 1)
    yield from _from_an_mps("A brickwork of depth 6 on an MPS of 16 photons", 1, 8, 10)
    yield from _from_an_mps("The same with no definite photon number", [0.6, 0.8], 6, 1)
    yield from _brickwork(64, 20, 128, 7)
    setup = _WARM_UP + "state = ob.OBMPS(mesh(64, 20, 0)[1], [1, 0] * 32)"
    yield memory("Its memory", setup, "state.to_mps(max_bond=128, info={})", 1e9)
