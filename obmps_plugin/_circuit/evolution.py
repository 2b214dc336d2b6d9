"""A circuit's state as an MPS, which goes on from where it was last asked for."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base import speeds
from .._base.jobs import Job, known
from .._base.options import changed
from .._base.progress import Progress
from .._base.routes import Result, Route
from .._base.types import Array
from .._fock.operators import LARGEST_DIMENSION
from .._model.light import Light
from .._obmps.blas import small_blocks
from .._obmps.definition import Definition
from .._obmps.exact.sweeps import Canonical
from .._obmps.truncated import reading
from .._obmps.truncated.budget import Budget
from .._obmps.truncated.cutting import Cutter
from .._obmps.truncated.mps import SectorMPS, log_of_rest
from .._obmps.truncated.pricing import Outlook
from .._obmps.truncated.sites import common_modulus
from .._obmps.truncated.truncation import Truncation
from .._state import tensors
from . import loops
from .builder import Builder
from .gates import PHOTON_STEPS, Gate
from .program import MPSProgram, is_lossy, perform

WHAT = "the MPS of this circuit"
REMEDY = "Give the circuit a `max_bond` or a `cutoff`, or a smaller `cutoff_dim`."
# Without a `cutoff_dim`, the levels that squeezers add show only in the run. This is a guess.
_USUAL_RISE = 40


@dataclasses.dataclass(eq=False)
class Evolved:
    """The `state` behind the first `n_gates`. Later gates work on a copy.

    Mode k is at ``sites[k]``. Any other sites hold the photons that were lost. No mode is held
    to the `cutoff_dim` yet unless a gate needed that, so a passing high count is not lost.
    """

    n_gates: int
    state: SectorMPS
    sites: Array
    cutter: Cutter
    #: Whether a linear circuit had lossy gates, whose loss was too slight for it to count.
    lacks_sinks: bool = False

    def __post_init__(self) -> None:
        self._finished: dict[int | None, SectorMPS] = {}
        #: What `control` has measured, for each `cutoff_dim` of `finished`.
        self.errors: dict[int | None, float] = {}

    def finished(self, cutoff_dim: int | None) -> SectorMPS:
        """A right-canonical copy of the part below `cutoff_dim`."""
        if (state := self._finished.get(cutoff_dim)) is None:
            state = self.state.copy()
            with small_blocks:
                if cutoff_dim is not None:
                    state.cap(cutoff_dim, self.sites.tolist())
                state.finish(Cutter(None, 0.0, Budget(WHAT, len(state.sites))))
            self._finished = {cutoff_dim: state}
        return state.copy()


class Start(NamedTuple):
    """A job that gives the state behind some first gates, and what is known of it beforehand."""

    job: Job[Evolved]
    n_gates: int
    sites: Array
    outlook: Outlook


def evolved(circuit: Builder, cut: Truncation) -> Job[Evolved]:
    """The state behind all gates, with sites for the lost photons. The circuit remembers it."""
    gates = tuple(circuit._gates)
    begun = _resumed(circuit, cut) or start(circuit, cut)
    if begun.n_gates == len(gates):
        return begun.job.then(functools.partial(circuit._remember_mps, cut))
    later = circuit._later_gates(begun.n_gates)
    program = MPSProgram(later, begun.sites, begun.outlook.n_sites, cut, keeps_sinks=True)
    outlook = outlook_after(begun.outlook, later, program, cut)
    least, worst = outlook.costs(program.n_cuts, cut.max_bond)
    # In linear optics a `cutoff_dim` cuts only the result.
    on_the_way = cut if circuit._needs_mps else cut._replace(cutoff_dim=None)

    def run() -> Result[Evolved]:
        before = begun.job.run()
        state = before.state.copy()
        cutter = before.cutter.going_on(Budget(WHAT, program.n_sites, 1))
        with small_blocks, Progress("Gates", len(program.operations)) as progress:
            for operation in program.operations:
                perform(operation, state, cutter, on_the_way)
                progress.advance()
        after = Evolved(len(gates), state, program.sites, cutter, before.lacks_sinks)
        return Result(circuit._remember_mps(cut, after))

    first = begun.job.route
    if not first.cost.fits():
        return begun.job
    worst = (first.worst or first.cost).then(worst)
    return Job(WHAT, [Route("rotations", first.cost.then(least), run, worst=worst)], REMEDY)


def outlook_after(
    outlook: Outlook, gates: Sequence[Gate], program: MPSProgram, cut: Truncation
) -> Outlook:
    """With the photons that `gates` may create, and the sites that their `program` adds."""
    steps = [PHOTON_STEPS.get(gate.label, 0) for gate in gates]
    if program.n_sites > outlook.n_sites:
        outlook = outlook._replace(n_sites=program.n_sites, bonds=None)
    if not any(steps):
        return outlook
    dim = cut.cutoff_dim or min(outlook.dimension + _USUAL_RISE, LARGEST_DIMENSION)
    n_raised = sum(len(gate.qubits) for gate, step in zip(gates, steps, strict=True) if step)
    return outlook._replace(
        dimension=max(dim, outlook.dimension),
        n_photons=outlook.n_photons + n_raised * (dim - 1),
        modulus=common_modulus([outlook.modulus, *steps]),
    )


def _resumed(circuit: Builder, cut: Truncation) -> Start | None:
    """The remembered state, unless the circuit is linear and its matrix is the better way."""
    if (last := circuit._evolved.get(cut)) is None:
        return None
    later = circuit._gates[last.n_gates :]
    if circuit._needs_mps and last.lacks_sinks:
        return None
    if later and not circuit._needs_mps:
        # Rotations drop a little more, so a circuit that has more than doubled starts afresh.
        if len(later) > last.n_gates or any(map(is_lossy, later)):
            return None
        with changed({"is_planning": True}):
            afresh = start(circuit, cut)
            if (afresh.job.route.worst or afresh.job.cost).seconds < speeds.QUICK_MPS:
                return afresh
    return _at(last, cut)


def _at(state: Evolved, cut: Truncation) -> Start:
    return Start(known(state), state.n_gates, state.sites, Outlook.of(state.state, cut.cutoff_dim))


def start(circuit: Builder, cut: Truncation) -> Start:
    """The state where the circuit stops being an input behind one unitary matrix."""
    sites, opening = np.arange(circuit.N), circuit._opening
    if not circuit.N:
        raise ValueError("The circuit has no modes, so it has no tensors")

    def begun(n_gates: int, state: SectorMPS) -> Evolved:
        cutter = Cutter(cut.max_bond, cut.cutoff, Budget(WHAT, circuit.N))
        return Evolved(n_gates, state, sites, cutter, any(map(is_lossy, circuit._gates[:n_gates])))

    if circuit._given is not None:
        given = begun(0, reading.from_arrays(circuit._given.arrays, circuit._given.scale))
        if cut.cuts_bonds:
            with small_blocks:
                given.state.finish(given.cutter)
        return _at(given, cut)
    if circuit._needs_mps:
        definition, n_gates = _unitary_opening(circuit)
    else:
        definition, n_gates = circuit._output("psi").definition, len(circuit._gates)
    dim = definition.lossless_cutoff
    if not (definition.light.is_definite or cut.cuts_bonds):  # Nothing else limits the bonds.
        dim = min(dim, cut.cutoff_dim or dim)

    def as_sectors(canonical: Canonical) -> Evolved:
        state = reading.from_canonical(canonical)
        state.log_kept = log_of_rest(canonical.dropped) + opening.log_kept
        # Later cuts may drop the same vectors as this one, which counts as alike at all bonds.
        each = math.sqrt(canonical.dropped / max(circuit.N - 1, 1))
        state.lost_amplitudes = dict.fromkeys(range(circuit.N - 1) if each else (), each)
        for mode, amplitude in opening.lost_amplitudes.items():
            state.lost_amplitudes[mode] = state.lost_amplitudes.get(mode, 0.0) + amplitude
        return begun(n_gates, state)

    extras = (extra for factor in definition.light.factors for extra in factor.extras.tolist())
    n_photons, modulus = definition.light.photon_range[1], common_modulus(extras)
    dimension = n_photons + 1
    if modulus and cut.cutoff_dim:  # Only a state without a definite photon number is held to it.
        dimension = min(dimension, cut.cutoff_dim)
    job = tensors.canonical(definition, cut._replace(cutoff_dim=dim)).then(as_sectors)
    if circuit._needs_mps:
        job.what, job.remedy = WHAT, REMEDY
    return Start(job, n_gates, sites, Outlook(circuit.N, dimension, n_photons, modulus))


def _unitary_opening(circuit: Builder) -> tuple[Definition, int]:
    """The state behind the gates of the opening that come before any loss or noise."""
    gates = circuit._gates[: circuit._opening.end]
    n_gates = next((i for i, g in enumerate(gates) if g._is_noise or is_lossy(g)), len(gates))
    factors = circuit._opening.factors
    optics = loops.multiplied(circuit.N, factors, gates[:n_gates])
    return Definition.of(optics, Light(circuit.N, factors)), n_gates
