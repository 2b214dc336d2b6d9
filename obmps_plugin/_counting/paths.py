"""How a shot's photons get from the input to the detectors: through the matrix, or the gates."""

import abc

import numpy as np

from .._base import matrices
from .._base.types import Array
from .._loops.wiring import Wiring
from .._model.isometry import Isometry, behind_input_loss, with_internal_states
from .._model.model import Group
from .._model.overlaps import Visibilities
from .._sampling.choice import Together, choose, needs_no_rival, quickest
from .._sampling.clifford import Independent
from .._sampling.sampler import Sampler
from .generating import Gamma


class Paths(abc.ABC):
    """The way of the photons from the input to the detectors.

    Attributes
    ----------
    passing, interfering : array
        For each kind, the chance that a photon passes the input, and that it then interferes.
    sampler : Sampler
        It gets the interfering photons of every kind, and after them the others.
    """

    held_bytes = 0.0

    def _set_up(
        self, gamma: Gamma, least: int, emitted: Array | float, transmission: Array
    ) -> None:
        self.passing = transmission[gamma.sources] * gamma.presence
        self.interfering = np.zeros(len(gamma.counts))
        # For the costs: a condition puts more photons in a shot than pass on average.
        boost = max(1, least / (gamma.counts @ self.passing + 1e-300))
        likely = np.minimum(self.passing * emitted * boost, 1)
        parts: list[tuple[Array, Sampler]] = []
        end = 0
        for group in gamma.groups:
            kinds = np.arange(end, end := end + len(group.counts))
            if len(kinds) == 1:
                continue
            private, states = group.overlaps.as_mixture()
            if (norms := np.linalg.norm(states, axis=0)).all():
                self.interfering[kinds] = 1 - private
                presence = likely[kinds] * (1 - private)
                parts.append((kinds, self._together(group, states / norms, presence)))
        alone = self._alone(gamma, likely * (1 - self.interfering))
        self.sampler = Together([*parts, (np.arange(end, 2 * end), alone)])

    @abc.abstractmethod
    def _together(self, group: Group, states: Array, presence: Array) -> Sampler:
        """The sampler of a group's photons, in these internal `states`."""

    @abc.abstractmethod
    def _alone(self, gamma: Gamma, presence: Array) -> Sampler:
        """That of photons which interfere with no others."""


class _ThroughTheMatrix(Paths):
    def __init__(self, gamma: Gamma, least: int, emitted: Array | float) -> None:
        transfer, self._sink = gamma.model.transfer, gamma.n_detectors
        self._matrix, transmission = behind_input_loss(transfer.core)
        # All the sinks count towards one more column of the samples, which is dropped.
        self._targets = np.minimum(np.arange(self._matrix.shape[0]), self._sink)
        self._set_up(gamma, least, emitted, transmission * transfer.transmission)

    def _together(self, group: Group, states: Array, presence: Array) -> Sampler:
        rows = with_internal_states(matrices.submatrix(self._matrix, None, group.sources), states)
        targets = self._targets.repeat(len(states))
        return choose(Isometry(rows, targets, group.counts, presence, self._sink))

    def _alone(self, gamma: Gamma, presence: Array) -> Sampler:
        columns = matrices.submatrix(self._matrix, None, gamma.sources)
        self.held_bytes = 4 * matrices.n_bytes(columns)
        return Independent(Isometry(columns, self._targets, gamma.counts, presence))


class _ThroughTheGates(Paths):
    """For a circuit with loops, whose sources are each one kind."""

    def __init__(self, gamma: Gamma, least: int, emitted: Array | float, wiring: Wiring) -> None:
        self._program = wiring.program
        self.held_bytes = 100 * len(self._program)
        self._set_up(gamma, least, emitted, gamma.model.transfer.transmission)

    def _together(self, group: Group, states: Array, presence: Array) -> Sampler:
        from .._sampling.memory_modes import MemorySampler

        return MemorySampler(self._program, group.counts, presence)

    def _alone(self, gamma: Gamma, presence: Array) -> Sampler:
        from .._sampling.memory_modes import LonePhotons

        return LonePhotons(self._program, gamma.sources, gamma.counts * presence)


def quickest_paths(gamma: Gamma, least: int, emitted: Array | float) -> Paths:
    """Priced for shots with `least` survivors, and this share of each kind `emitted`."""
    wiring = gamma.model.transfer.wiring
    if wiring is None or not isinstance(gamma.model.overlaps, Visibilities):
        return _ThroughTheMatrix(gamma, least, emitted)
    by_gates = _ThroughTheGates(gamma, least, emitted, wiring)
    if needs_no_rival(wiring, by_gates.sampler):
        return by_gates
    by_matrix = _ThroughTheMatrix(gamma, least, emitted)
    return (
        by_gates
        if quickest([by_gates.sampler, by_matrix.sampler]) is by_gates.sampler
        else by_matrix
    )
