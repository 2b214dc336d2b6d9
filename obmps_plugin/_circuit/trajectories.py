"""Samples of an MPS behind loss and dephasing, by drawing what each of them does.

Shots that have lost the same photons so far share one state. Loss after a mode's last gate needs
no state at all: it thins the counts that were drawn.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import binom

from .._base.jobs import Job
from .._base.options import changed
from .._base.progress import Progress
from .._base.routes import Cost, Result, Route
from .._base.types import Array
from .._obmps.blas import small_blocks
from .._obmps.truncated import gates as on_mps
from .._obmps.truncated import measuring
from .._obmps.truncated.budget import Budget
from .._obmps.truncated.cutting import Cutter
from .._obmps.truncated.mps import SectorMPS
from .._state.accounts import warn_of_loss
from .._state.sampling import along_canonical
from . import evolution
from .builder import Builder
from .gates import Gate
from .program import MPSProgram, perform

# After these gates on one mode, its count is what it was, or less.
_THINNING = ("LOSS", "PHASE", "DEPHASE", "KERR")


class _Branch(NamedTuple):
    """Some `shots` that are about to meet operation number `place`, with this `outcome` of it."""

    place: int
    state: SectorMPS
    cutter: Cutter
    shots: int
    outcome: float | None = None


class _MeanLosses:
    """The truncation of the trajectories, averaged over the shots."""

    def __init__(self) -> None:
        self.dropped, self.lost_amplitudes = 0.0, dict[int, float]()

    def add(self, state: SectorMPS, share: float) -> None:
        self.dropped += share * state.dropped
        for site, amplitude in state.lost_amplitudes.items():
            self.lost_amplitudes[site] = self.lost_amplitudes.get(site, 0.0) + share * amplitude


def sample(circuit: Builder, shots: int, rng: np.random.Generator) -> Job[Array]:
    cut = circuit._truncation
    start = evolution.start(circuit, cut)
    if not (first := start.job.route).cost.fits():
        return start.job  # type: ignore[return-value]
    gates, transmissions = _without_last_losses(circuit._later_gates(start.n_gates), circuit.N)
    program = MPSProgram(gates, start.sites, circuit.N, cut, keeps_sinks=False)
    outlook = evolution.outlook_after(start.outlook, gates, program, cut)
    least, worst = outlook.costs(program.n_cuts, cut.max_bond)
    n_drawn = sum(map(_is_drawn, program.operations))
    # Each drawn gate on the way to a shot holds a state for the shots that wait there.
    worst = worst.repeated(shots if n_drawn else 1).beside(memory=n_drawn * worst.memory / 2)
    samples = Cost(0, 0, 0).beside(memory=32 * shots * circuit.N)

    def run() -> Result[Array]:
        before = start.job.run()
        cutter = before.cutter.going_on(Budget(evolution.WHAT, circuit.N, 1))
        counts = _drawn(circuit, program, _Branch(0, before.state.copy(), cutter, shots), rng)
        return Result(rng.binomial(rng.permutation(counts), transmissions))

    route = Route(
        "trajectories",
        first.cost.then(least).then(samples),
        run,
        worst=(first.worst or first.cost).then(worst).then(samples),
    )
    return Job(f"drawing {shots} samples of {circuit.N} modes", [route], evolution.REMEDY)


def _without_last_losses(gates: Sequence[Gate], n_modes: int) -> tuple[list[Gate], Array]:
    """The gates that need the state, and the transmission of each mode after them."""
    needed, transmissions, is_used = [], np.ones(n_modes), np.zeros(n_modes, bool)
    for gate in reversed(gates):
        if gate.label not in _THINNING or is_used[gate.qubits[0]]:
            is_used[list(gate.qubits)] = True
            needed.append(gate)
        elif gate.label == "LOSS":
            transmissions[gate.qubits[0]] *= gate.params[0]
    return needed[::-1], transmissions


def _is_drawn(operation: object) -> bool:
    return isinstance(operation, Gate) and operation.label in ("LOSS", "DEPHASE")


def _drawn(circuit: Builder, program: MPSProgram, root: _Branch, rng: np.random.Generator) -> Array:
    """The samples, in the order of their branches."""
    cut, operations = circuit._truncation, program.operations
    batches, waiting = [np.zeros((0, circuit.N), np.int64)], [root] if root.shots else []
    losses = _MeanLosses()
    with (
        small_blocks,
        Progress("Trajectories", root.shots) as progress,
        changed({"progbar": False}),
    ):
        while waiting:
            place, state, cutter, shots, outcome = waiting.pop()
            state, cutter = state.copy(), cutter.going_on(cutter.budget)
            cutter.budget.set_aside = sum({id(b.state): b.state.n_bytes for b in waiting}.values())
            if outcome is not None:
                _apply_outcome(operations[place], outcome, state)  # type: ignore[arg-type]
                place += 1
            while place < len(operations) and not _is_drawn(operations[place]):
                perform(operations[place], state, cutter, cut)
                place += 1
            if state.is_zero:
                raise ValueError(
                    "The state has norm 0, or the circuit's `cutoff_dim` left nothing of it"
                )
            if place < len(operations):
                outcomes = _outcomes(operations[place], state, shots, rng)  # type: ignore[arg-type]
                waiting += [_Branch(place, state, cutter, n, drawn) for drawn, n in outcomes]
                continue
            state.move_centre(0)
            batches.append(along_canonical(state.canonical(), state.dimension, shots, rng))
            losses.add(state, shots / root.shots)
            progress.advance(shots)
    warn_of_loss(losses)
    return np.concatenate(batches)


def _outcomes(
    gate: Gate, state: SectorMPS, shots: int, rng: np.random.Generator
) -> list[tuple[float, int]]:
    """Each phase or number of lost photons that is drawn, and for how many shots."""
    if gate.label == "DEPHASE":
        return [(phase, 1) for phase in rng.normal(0, gate.params[0], shots).tolist()]
    weights = measuring.count_weights(state, gate.qubits[0])
    counts = np.arange(len(weights))
    chances = _chances_to_lose(gate.params[0], len(counts)) @ weights
    numbers = rng.multinomial(shots, chances / chances.sum()).tolist()
    return [(lost, number) for lost, number in enumerate(numbers) if number]


@functools.lru_cache(maxsize=256)
def _chances_to_lose(transmission: float, dimension: int) -> Array:
    """[photons lost, photons there]."""
    counts = np.arange(dimension)
    return np.asarray(binom.pmf(counts[:, None], counts, 1 - transmission))


def _apply_outcome(gate: Gate, outcome: float, state: SectorMPS) -> None:
    mode = gate.qubits[0]
    if gate.label == "DEPHASE":
        on_mps.rephase(state, mode, lambda counts: np.exp(1j * outcome * counts))
        return
    site, lost = state.sites[mode], int(outcome)
    roots = np.sqrt(_chances_to_lose(gate.params[0], site.dimension)[lost])
    array = (site.dense(site.dimension) * roots[:, None])[:, lost:]
    state.put_centre(mode, site._replace(offset=site.offset - lost).with_dense(array))
