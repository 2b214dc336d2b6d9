"""A run's history as one circuit, some of whose outputs were read, and its samples."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._base.types import Array
from ..._circuit.circuit import Circuit
from ..._circuit.gates import PHOTON_STEPS, Gate
from ..._circuit.mps_queries import MPSOutput
from ..._circuit.output import Output, Readings
from ..._counting.conditions import Conditions
from ..._counting.statistics import Statistics
from ..._model.factors import Factor, MixedFactor
from ..._obmps.truncated.truncation import EXACT, Truncation
from ..._sampling.drawer import collect
from ._events import Event, Reading, prepared, wires_of

# Shots that lack a click are drawn in vain: so many at most, and so many more for each good one.
_MOST_REJECTED, _REJECTED_PER_SHOT = 2**21, 1000
_LARGEST_BATCH = 2**16


class View(NamedTuple):
    """A part of a history. Mode k of the `circuit` is ``wires[k]``."""

    circuit: Circuit
    wires: list[int]
    given: Readings

    @classmethod
    def of(cls, events: Iterable[Event], wires: list[int], cut: Truncation) -> "View":
        """The `events` on `wires`, which no event may link to others."""
        mode_of = {wire: mode for mode, wire in enumerate(wires)}
        gates, factors, readings = [], [], {}
        for event in events:
            if wires_of(event)[0] not in mode_of:
                continue
            modes = tuple(mode_of[wire] for wire in wires_of(event))
            if isinstance(event, Gate):
                gates.append(event._replace(qubits=modes))
            elif isinstance(event, Factor):
                factors.append(prepared(modes, event.counts, event.amplitudes))
            elif isinstance(event, Reading):
                readings[modes[0]] = event.photons
        factors.sort(key=lambda factor: factor.modes)
        is_linear = not any(gate.label in PHOTON_STEPS for gate in gates)
        circuit = Circuit._of(len(wires), factors, gates, EXACT if is_linear else cut)
        return cls(circuit, wires, Readings({})).having_read(sorted(readings.items()))

    def having_read(self, readings: Sequence[tuple[int, int | None]]) -> "View":
        """With the counts of some more modes. None is a click."""
        counts = {mode: count for mode, count in readings if count is not None}
        clicks = [mode for mode, count in readings if count is None]
        given = Readings(self.given.counts | counts, [*self.given.clicks, *clicks])
        return self._replace(given=given)

    @property
    def is_uncut(self) -> bool:
        """Whether it has squeezers or displacements, and no list of their photon numbers."""
        return self.circuit._is_gaussian

    @property
    def needs_mps(self) -> bool:
        return not self.is_uncut and self.circuit._needs_mps

    @property
    def light(self) -> Output:
        if self.is_uncut:
            return self.circuit._gaussian_output("state")
        return self.circuit._output("state")

    @property
    def chance(self) -> float:
        """That of its readings."""
        return self.light.chance(self.given)

    def sample_uncut(
        self, detectors: Mapping[int, bool], shots: int, rng: np.random.Generator
    ) -> dict[int, Array]:
        """`sample`, for some wires alone. Those whose detector only clicks give booleans."""
        modes = [mode for mode, wire in enumerate(self.wires) if wire in detectors]
        clicking = [mode for mode in modes if detectors[self.wires[mode]]]
        model = self.light._reading(self.given._replace(clicks=[*self.given.clicks, *clicking]))
        cone = model.seen_by([*modes, *self.given.herald])
        herald = dict(enumerate(self.given.herald.values(), len(modes)))
        samples = Statistics(cone).samples(shots, rng, Conditions(herald)).run()
        columns = zip((self.wires[mode] for mode in modes), samples.T, strict=True)
        return {wire: column > 0 if detectors[wire] else column for wire, column in columns}

    def sample(
        self, ancillas: Collection[int], shots: int, rng: np.random.Generator
    ) -> dict[int, Array]:
        """For each wire without a known count, its counts in shots that agree with all readings.

        The `ancillas` are wires that purify mixtures of counts. Their own counts mean nothing.
        """
        circuit, (counts, clicks) = self.circuit, self.given
        if circuit._needs_mps:
            assert not self.given.modes
            samples = collect(MPSOutput(circuit).sample(shots, rng).run(), shots, circuit.N)
            return dict(zip(self.wires, samples.T, strict=True))
        unread = [wire for mode, wire in enumerate(self.wires) if mode not in counts]
        if mixed := {mode for mode, wire in enumerate(self.wires) if wire in ancillas}:
            factors = [_unpurified(factor, mixed) for factor in circuit._factors]
            lab = Circuit._of(circuit.N, factors, circuit._gates, circuit._truncation).experiment()

        def drawn(number: int) -> Array:
            if mixed:
                return lab.sample(number, seed=rng, herald=counts)
            batches = self.light.sample(number, rng, counts, is_kept=True).run()
            return collect(batches, number, len(unread))

        clicked = [unread.index(self.wires[mode]) for mode in clicks]
        kept: list[Array] = []
        found, batch, tried = 0, shots, 0
        while found < shots:
            if tried > _MOST_REJECTED + _REJECTED_PER_SHOT * found:
                raise ValueError(
                    "The clicks of `MeasureThreshold` are too rare to sample after them"
                )
            samples = drawn(batch)
            kept.append(samples[samples[:, clicked].all(axis=1)])
            found, tried = found + len(kept[-1]), tried + batch
            batch = min(8 * batch, _LARGEST_BATCH)
        return dict(zip(unread, np.concatenate(kept)[:shots].T, strict=True))


def _unpurified(factor: Factor, ancillas: Collection[int]) -> Factor:
    """A mixture of counts needs no ancilla for its samples, and is far cheaper without."""
    seen = [column for column, mode in enumerate(factor.modes) if mode not in ancillas]
    if len(seen) == len(factor.modes):
        return factor
    return MixedFactor((factor.modes[seen[0]],), factor.counts[:, seen], factor.amplitudes)
