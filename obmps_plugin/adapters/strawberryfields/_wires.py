"""The history of a Strawberry Fields run, as gates on wires.

A mode that is measured, deleted or prepared anew leaves its wire behind and goes on along a new
one. The whole run is then one linear circuit, of which some outputs were read and some ignored.
"""

import copy
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..._base.accuracy import NEVER
from ..._base.types import Array
from ..._circuit.circuit import Circuit
from ..._circuit.gates import Gate
from ..._mixed.light import Light, Readings
from ..._model.factors import Factor
from ..._sampling.batches import collect

_MOST_REJECTED = 2**21


class View(NamedTuple):
    """The part of a history that bears on some wires, which are its first modes."""

    circuit: Circuit
    wires: list[int]
    given: Readings

    @property
    def light(self) -> Light:
        return self.circuit._light("state")


class Wires:
    """Preparations, gates and readings so far."""

    def __init__(self, n_modes: int) -> None:
        #: The wire of each mode that exists.
        self.of_mode = {mode: mode for mode in range(n_modes)}
        self.n_modes = self.n_wires = n_modes
        self._gates: list[Gate] = []
        self._factors: list[Factor] = []
        self._used: set[int] = set()
        self._counts: dict[int, int] = {}
        self._clicks: set[int] = set()
        # Wires that were read in many shots, so that no one reading holds for what follows.
        self._spread: set[int] = set()
        # What each wire shows in the shots already drawn, until a gate acts on it.
        self._drawn: dict[int, Array] = {}

    def copy(self) -> "Wires":
        twin = copy.copy(self)
        vars(twin).update({name: copy.copy(value) for name, value in vars(self).items()})
        twin._drawn = {}
        return twin

    def add_mode(self) -> None:
        self._renew(self.n_modes)
        self.n_modes += 1

    def _renew(self, mode: int) -> None:
        self.of_mode[mode] = self.n_wires
        self.n_wires += 1

    def _use(self, modes: Iterable[int]) -> tuple[int, ...]:
        wires = tuple(self.of_mode[mode] for mode in modes)
        self._used.update(wires)
        for wire in wires:
            self._drawn.pop(wire, None)
        return wires

    def prepare(self, modes: Sequence[int], counts: Array, amplitudes: Array) -> None:
        """Replace whatever the modes hold by a state with these terms."""
        for mode in modes:
            if self.of_mode[mode] in self._used:
                self._renew(mode)
        if counts.any() or amplitudes[0] != 1:
            self._factors.append(Factor(self._use(modes), counts, amplitudes))

    def apply(self, gate: Gate) -> None:
        self._gates.append(gate._replace(qubits=self._use(gate.qubits)))

    def view(self, wires: Sequence[int]) -> View:
        """`wires`, and all that gates or kets link to them. The rest is independent of them."""
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        groups = [gate.qubits for gate in self._gates] + [f.modes for f in self._factors]
        pairs = np.array([(g[0], wire) for g in groups for wire in g], np.int64).reshape(-1, 2)
        links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(self.n_wires,) * 2)
        labels = connected_components(links, directed=False)[1]
        linked = np.flatnonzero(np.isin(labels, labels[list(wires)])).tolist()
        place = {wire: k for k, wire in enumerate(dict.fromkeys([*wires, *linked]))}
        gates = [
            gate._replace(qubits=tuple(place[wire] for wire in gate.qubits))
            for gate in self._gates
            if gate.qubits[0] in place
        ]
        factors = [
            _renumbered(factor, [place[wire] for wire in factor.modes])
            for factor in self._factors
            if factor.modes[0] in place
        ]
        factors.sort(key=lambda factor: factor.modes)
        given = Readings(
            {k: self._counts[wire] for wire, k in place.items() if wire in self._counts},
            [k for wire, k in place.items() if wire in self._clicks],
        )
        return View(Circuit._of(len(place), factors, gates), list(place), given)

    def measure(
        self, modes: Sequence[int], shots: int, threshold: bool, rng: np.random.Generator
    ) -> Array:
        """Readings of shape (shots, modes). The modes are left in vacuum."""
        wires = [self.of_mode[mode] for mode in modes]
        missing = [wire for wire in wires if len(self._drawn.get(wire, ())) != shots]
        if missing:
            view = self._unspread(missing)
            unread = [wire for k, wire in enumerate(view.wires) if k not in view.given.counts]
            self._drawn.update(zip(unread, _sample(view, shots, rng).T, strict=True))
        readings = np.column_stack([self._drawn[wire] for wire in wires])
        if threshold:
            readings = readings.clip(max=1)
        if shots == 1:
            self._record(wires, readings[0].tolist(), threshold)
        else:
            self._spread.update(wires)
        for mode in modes:
            self._renew(mode)
        return readings

    def select(self, modes: Sequence[int], readings: list[int], threshold: bool) -> None:
        """Keep only the events with these readings. The modes are left in vacuum."""
        wires = [self.of_mode[mode] for mode in modes]
        view = self._unspread(wires)
        counts = {k: count for k, count in enumerate(readings) if not (threshold and count)}
        clicks = [k for k in range(len(wires)) if k not in counts]
        given = Readings(view.given.counts | counts, [*view.given.clicks, *clicks])
        before = view.light.chance(view.given)
        if not view.light.chance(given) > NEVER * before:
            # The error that Strawberry Fields' own backend raises.
            raise ZeroDivisionError(
                f"Measurement has zero probability: `select` asks for {readings} in modes "
                f"{list(modes)}, which has a probability below {NEVER}."
            )
        self._record(wires, readings, threshold)
        for wire in view.wires:
            self._drawn.pop(wire, None)
        for mode in modes:
            self._renew(mode)

    def _record(self, wires: list[int], readings: list[int], threshold: bool) -> None:
        for wire, reading in zip(wires, readings, strict=True):
            if threshold and reading:
                self._clicks.add(wire)
            else:
                self._counts[wire] = reading

    def _unspread(self, wires: list[int]) -> View:
        view = self.view(wires)
        if self._spread.intersection(view.wires):
            raise ValueError(
                "A measurement in the middle of a circuit cannot be followed by gates and more "
                "measurements when it has several `shots`. Run one shot at a time, and call "
                "`engine.reset()` between runs."
            )
        return view


def _renumbered(factor: Factor, modes: list[int]) -> Factor:
    order = np.argsort(modes)
    counts = np.ascontiguousarray(factor.counts[:, order])
    return Factor(tuple(sorted(modes)), counts, factor.amplitudes)


def _sample(view: View, shots: int, rng: np.random.Generator) -> Array:
    """Counts of the modes without a known count, in shots that agree with all readings."""
    counts, clicks = view.given
    unread = [k for k in range(len(view.wires)) if k not in counts]
    clicked = [unread.index(k) for k in clicks]
    kept: list[Array] = []
    found, batch, tried = 0, shots, 0
    while found < shots:
        if tried > _MOST_REJECTED + 1000 * found:
            raise ValueError("The clicks of `MeasureThreshold` are too rare to sample after them")
        batches = view.light.sample(batch, rng, counts, is_kept=True).run()
        samples = collect(batches, batch, len(unread))
        kept.append(samples[samples[:, clicked].all(axis=1)])
        found, tried, batch = found + len(kept[-1]), tried + batch, min(8 * batch, 2**16)
    return np.concatenate(kept)[:shots]
