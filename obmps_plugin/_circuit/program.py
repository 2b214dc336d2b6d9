"""A list of gates as the operations that an MPS goes through."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._base import matrices
from .._base.types import Array
from .._obmps.truncated import gates as on_mps
from .._obmps.truncated import givens
from .._obmps.truncated.cutting import Cutter
from .._obmps.truncated.givens import Step
from .._obmps.truncated.mps import SectorMPS
from .._obmps.truncated.truncation import EXACT, Truncation
from .._state.interferometer import is_unitary
from . import loops, nonlinear, product
from .gates import MOST_DENSE_MODES, PHOTON_STEPS, Gate, block


class Sink(NamedTuple):
    """A new site in vacuum after `site`, which takes the photons that are lost there."""

    site: int


#: The steps of a run of linear gates, a new site, or any other gate with sites for its modes.
Operation = list[Step] | Sink | Gate


def is_lossy(gate: Gate) -> bool:
    if gate.label == "INTERFEROMETER":
        return not is_unitary(gate.params[0])
    return gate._is_loss


def with_plain_losses(gates: Sequence[Gate]) -> Iterator[Gate]:
    """The gates, with each lossy interferometer as two unitary ones and losses between them."""
    for gate in gates:
        if gate.label == "INTERFEROMETER" and is_lossy(gate):
            after, gains, before = np.linalg.svd(matrices.dense(gate.params[0]))
            yield gate._replace(params=(before,))
            for mode, gain in zip(gate.qubits, gains.tolist(), strict=True):
                if gain < 1 - 1e-14:  # More than the rounding of the decomposition.
                    yield Gate("LOSS", (gain**2,), (mode,))
            yield gate._replace(params=(after,))
        else:
            yield gate


class MPSProgram:
    """The `operations` of some gates, and the site that each mode has in the end.

    With `keeps_sinks`, a loss is a splitter into a new site, so the state stays pure. Otherwise
    it stays a gate, as dephasing does, for `trajectories` to draw.
    """

    def __init__(
        self,
        gates: Sequence[Gate],
        sites: Array,
        n_sites: int,
        cut: Truncation,
        *,
        keeps_sinks: bool,
    ) -> None:
        self.operations: list[Operation] = []
        self.sites, self.n_sites = sites.copy(), n_sites
        self._cut = cut
        run: list[Gate] = []
        for gate in with_plain_losses(gates):
            if not (gate._is_loss or gate._is_noise or gate.label in PHOTON_STEPS):
                run.append(gate)
                continue
            self._fold(run)
            run = []
            places = self.sites[list(gate.qubits)].tolist()
            if gate._is_loss and keeps_sinks:
                self._split_off(places[0], gate.params[0])
            else:
                self.operations.append(gate._replace(qubits=tuple(places)))
        self._fold(run)

    def _split_off(self, site: int, transmission: float) -> None:
        passed, lost = math.sqrt(transmission), math.sqrt(1 - transmission)
        splitter = np.array([[passed, -lost], [lost, passed]], complex)
        self.operations += [Sink(site), [Step(site, splitter)]]
        self.sites[self.sites > site] += 1
        self.n_sites += 1

    def _fold(self, run: list[Gate]) -> None:
        """Add a run of unitary gates: as one matrix, unless that needs no fewer rotations."""
        steps = [step for gate in run for step in self._steps_of(gate)]
        modes = np.unique([mode for gate in run for mode in gate.qubits])
        is_long_loop = len(modes) > MOST_DENSE_MODES and loops.has_loops(len(self.sites), run)
        if givens.n_rotations(steps) > 1 and len(run) > 1 and not is_long_loop:
            renamed = (g._replace(qubits=tuple(modes.searchsorted(g.qubits).tolist())) for g in run)
            matrix = product.followed_by(product.identity(len(modes)), renamed)
            has_noise = any(step.neglected for step in steps)
            folded = givens.steps_of(matrix, self.sites[modes], self._cut if has_noise else EXACT)
            steps = min(steps, folded, key=givens.n_rotations)
        if steps:
            self.operations.append(steps)

    def _steps_of(self, gate: Gate) -> list[Step]:
        places = self.sites[list(gate.qubits)]
        if gate.label == "INTERFEROMETER" or (len(places) == 2 and abs(places[0] - places[1]) > 1):
            return givens.steps_of(block(gate), places, self._cut)
        order = places.argsort()
        return [Step(int(places.min()), np.ascontiguousarray(block(gate)[order][:, order]))]

    @property
    def n_cuts(self) -> Array:
        """How often each bond of the final chain is cut."""
        n_cuts = np.zeros(self.n_sites - 1 - sum(isinstance(o, Sink) for o in self.operations))
        for operation in self.operations:
            if isinstance(operation, Sink):
                n_cuts = np.insert(n_cuts, operation.site, 0)
            elif isinstance(operation, list):
                n_cuts += givens.cuts_per_bond(operation, len(n_cuts) + 1)
            else:
                n_cuts[min(operation.qubits) : max(operation.qubits)] += 2
        return n_cuts


def perform(operation: Operation, state: SectorMPS, cutter: Cutter, cut: Truncation) -> None:
    """Apply any operation but one that is drawn."""
    if isinstance(operation, Sink):
        state.insert_vacuum(operation.site)
    elif isinstance(operation, list):
        on_mps.apply_steps(state, operation, cutter, on_mps.room_for(state, cut))
    else:
        nonlinear.apply(operation, state, cutter, cut.cutoff_dim)
