"""The history of a Strawberry Fields run, as events on wires.

A mode that is measured, deleted or prepared anew leaves its wire behind and goes on along a new
one. With linear gates the whole run is then one circuit, of which some outputs were read and some
ignored, and the exact routes serve it. Without a `cutoff_dim`, so it is with squeezers and
displacements, whose light is then *uncut*. Other gates, and many rounds of new photons and
readings, need a state that follows the events: a `SmallState` while that fits, or a `WireMPS`.
"""

import copy
from collections.abc import Iterable, Mapping, Sequence
from itertools import takewhile
from typing import Any

import numpy as np

from ..._base.accuracy import NEVER, NOTICEABLE
from ..._base.types import Array
from ..._circuit.gates import PHOTON_STEPS, Gate
from ..._circuit.opening import Opening
from ..._fock.patterns import basis_size
from ..._model.factors import Factor
from ..._obmps.truncated.truncation import EXACT, Truncation
from ..._state.accounts import warn_of_loss
from ._arguments import warn_of_lack
from ._events import Dropped, Event, Reading, as_losses, is_gaussian, prepared, wires_of
from ._mps import WireMPS
from ._small import MOST_WIRES, NotSmallError, SmallState
from ._view import View

# The exact routes pay for every photon so far. They serve so many rounds, unless the patterns of
# the photons that are still inside are so few.
_MOST_ROUNDS, _FEW_PATTERNS = 3, 20_000
# With uncut light in more than a few modes, they serve until so many photons have been read.
_FEW_MODES, _MOST_READ = 2, 20
# They would also pay for the count of an ancilla as for photons.
_MOST_IN_AN_ANCILLA = 15


class Wires:
    """Preparations, gates and readings so far. Only a `WireMPS` keeps to the truncation `cut`."""

    def __init__(self, n_modes: int, cut: Truncation = EXACT) -> None:
        #: The wire of each mode that exists.
        self.of_mode = {mode: mode for mode in range(n_modes)}
        self.n_modes = self.n_wires = n_modes
        self.cut = cut
        self._events: list[Event] = []
        # What each wire was prepared in, until something acts on it. Then that becomes an event.
        self._waiting: dict[int, Factor] = {}
        # The wires that anything has acted on, and those that light may have reached.
        self._used: set[int] = set()
        self._lit: set[int] = set()
        # The mode of each wire that has replaced another, or that purifies an input.
        self._owners: dict[int, int] = {}
        # The wires that purify an input, and those of them whose input is a mixture of counts.
        self._ancillas: set[int] = set()
        self._of_mixtures: set[int] = set()
        # Wires that were read in many shots, so that no one reading holds for what follows.
        self._spread: set[int] = set()
        # What each wire shows in the shots already drawn, until a gate acts on it.
        self._drawn: dict[int, Array] = {}
        # A round begins when light is prepared after a reading. Photons are inside until read.
        self._n_rounds = self._most_inside = self._n_read = 0
        self._has_readings = self._has_just_read = False
        self._has_large_ancilla = self._has_warned = self.is_uncut = False
        # Whether no gate has to act in the Fock basis. Those of uncut light do not.
        self._is_linear = True
        self._mps: WireMPS | None = None
        # It draws the single shots of many rounds, and is None once the state has outgrown it.
        self._small: SmallState | None = SmallState(cut.cutoff)

    def __getstate__(self) -> dict[str, Any]:
        """Plain data, which the pickles of a backend and of a state hold in place of this."""
        waiting = {wire: tuple(factor) for wire, factor in self._waiting.items()}
        kinds = [(type(event).__name__, *event) for event in self._events]
        kept = {k: value for k, value in vars(self).items() if k not in ("_mps", "_small")}
        return kept | {"_events": kinds, "_waiting": waiting, "cut": tuple(self.cut)}

    @classmethod
    def restored(cls, stored: "Wires | dict[str, Any]") -> "Wires":
        """From that data. Pickles of the formats 0.1 and 0.2 hold the object itself."""
        if isinstance(stored, Wires):
            return stored
        wires = cls(0)
        wires.__setstate__(stored)
        return wires

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(Wires(0)) | state)
        self._waiting = {wire: Factor(*fields) for wire, fields in self._waiting.items()}
        if "_events" in state:
            kinds = {kind.__name__: kind for kind in (Factor, Gate, Reading, Dropped)}
            self._events = [kinds[name](*fields) for name, *fields in state["_events"]]
            self.cut = Truncation(*state["cut"])
            return
        # Format 0.1 kept each kind of event by itself.
        factors, gates, counts, clicks = map(
            vars(self).pop, ("_factors", "_gates", "_counts", "_clicks")
        )
        readings = counts | dict.fromkeys(clicks)
        ended = set(range(self.n_wires)) - set(self.of_mode.values()) - set(readings)
        self._events = [*factors, *gates, *map(Reading._make, readings.items())]
        self._events += map(Dropped, sorted(ended))
        self._lit, self._has_readings = set(self._used), bool(readings)
        self._most_inside = sum(int(factor.totals.max()) for factor in factors)

    def copy(self) -> "Wires":
        twin = object.__new__(Wires)
        vars(twin).update({name: copy.copy(value) for name, value in vars(self).items()})
        twin._drawn = {}
        return twin

    def of_modes(self, modes: Iterable[int]) -> list[int]:
        return [self.of_mode[mode] for mode in modes]

    # What happens.

    def add_mode(self) -> None:
        self.of_mode[self.n_modes] = self._new_wire(self.n_modes)
        self.n_modes += 1

    def delete(self, mode: int) -> None:
        if (wire := self.of_mode.pop(mode)) in self._used:
            self._add(Dropped(wire))

    def _new_wire(self, mode: int) -> int:
        self._owners[self.n_wires] = mode
        self.n_wires += 1
        return self.n_wires - 1

    def _end(self, mode: int, event: Reading | Dropped) -> None:
        """The mode goes on in vacuum, along a new wire."""
        self._add(event)
        self.of_mode[mode] = self._new_wire(mode)

    def _add(self, event: Event) -> None:
        self._let_in(wires_of(event))
        self._events.append(event)

    def _let_in(self, wires: Iterable[int]) -> None:
        """Make events of the preparations that wait on these wires."""
        for wire in wires:
            if (factor := self._waiting.get(wire)) is None:
                continue
            for entangled in factor.modes:
                del self._waiting[entangled]
            self._events.append(factor)
            self._most_inside += int(factor.totals.max())
            self._count_round()

    def _count_round(self) -> None:
        if self._has_just_read:
            self._n_rounds, self._has_just_read = self._n_rounds + 1, False

    def _use(self, modes: Iterable[int]) -> tuple[int, ...]:
        wires = tuple(self.of_modes(modes))
        self._used.update(wires)
        self._forget_shots(wires)
        return wires

    def empty(self, modes: Iterable[int]) -> None:
        for mode in modes:
            if (wire := self.of_mode[mode]) in self._used:
                self._end(mode, Dropped(wire))

    def prepare(self, modes: Sequence[int], counts: Array, amplitudes: Array) -> None:
        """Replace whatever the modes hold by a state with these terms.

        One more column of `counts` than there are modes is that of an ancilla.
        """
        self.empty(modes)
        if not counts.any() and amplitudes[0] == 1:
            return
        wires = self._use(modes)
        if counts.shape[1] > len(modes):
            self._ancillas.add(ancilla := self._new_wire(modes[-1]))
            self._has_large_ancilla |= counts[:, -1].max() > _MOST_IN_AN_ANCILLA
            if len(modes) == 1 and not np.ptp(counts.sum(axis=1)):
                self._of_mixtures.add(ancilla)
            wires += (ancilla,)
        self._wait(prepared(wires, counts, amplitudes))

    def _wait(self, factor: Factor) -> None:
        self._waiting |= dict.fromkeys(factor.modes, factor)
        self._lit.update(factor.modes)

    def apply(self, gate: Gate) -> None:
        self._act(gate._replace(qubits=self._use(gate.qubits)))

    def _act(self, gate: Gate) -> None:
        """Its `qubits` are wires."""
        adds_light = PHOTON_STEPS.get(gate.label)
        if adds_light or not self._lit.isdisjoint(gate.qubits):
            self._lit.update(gate.qubits)
        if adds_light and self.cut.cutoff_dim is None:
            self.is_uncut = True
            self._count_round()
        elif gate.label in PHOTON_STEPS:
            self._is_linear = False
        self._add(gate)

    def amplify(self, mode: int, r: float) -> None:
        """With the gain cosh²r, as a two-mode squeezer does whose idler no one sees."""
        idler = self._new_wire(mode)
        self._act(Gate("TWO_MODE_SQUEEZE", (r, 0.0), (*self._use([mode]), idler)))
        self._add(Dropped(idler))

    def apply_nonlinear(self, gate: Gate) -> None:
        """On vacuum, or on an input of its own modes alone, such a gate only changes the input."""
        wires = self.of_modes(gate.qubits)
        inputs = {self._waiting[w].modes: self._waiting[w] for w in wires if w in self._waiting}
        is_mid_circuit = any(wire in self._lit and wire not in self._waiting for wire in wires)
        if is_mid_circuit or not all(map(set(wires).issuperset, inputs)):
            self.apply(gate)
            return
        self.empty(mode for mode in gate.qubits if self.of_mode[mode] not in self._waiting)
        on_wires = gate._replace(qubits=self._use(gate.qubits))
        opening = Opening(tuple(inputs.values())).behind([on_wires], self.cut.cutoff_dim)
        if opening.dropped == 1:
            raise ValueError(f"`cutoff_dim` leaves nothing of modes {list(gate.qubits)}")
        warn_of_lack(opening.dropped, list(gate.qubits))
        self._wait(opening.factors[0])

    # The ways to its state.

    def _linked(self, wires: Sequence[int]) -> tuple[list[int], list[Event]]:
        """`wires`, then all that gates or kets link to them, and the events on those.

        The rest is independent of them.
        """
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        waiting = {factor.modes: factor for factor in self._waiting.values()}
        events = [*self._events, *waiting.values()]
        pairs = [(group[0], wire) for group in map(wires_of, events) for wire in group[1:]]
        ends = tuple(np.array(pairs, np.int64).reshape(-1, 2).T)
        links = coo_array((np.ones(len(pairs)), ends), shape=(self.n_wires,) * 2)
        labels = connected_components(links, directed=False)[1]
        linked = dict.fromkeys([*wires, *np.flatnonzero(np.isin(labels, labels[wires])).tolist()])
        return list(linked), [event for event in events if wires_of(event)[0] in linked]

    def view(self, wires: Sequence[int]) -> View:
        linked, events = self._linked(list(wires))
        if self.is_uncut and self._is_linear:
            gone = {event.wire for event in events if isinstance(event, Dropped)}
            gone -= {wire for event in events if isinstance(event, Factor) for wire in event.modes}
            events = [e for e in events if not isinstance(e, Dropped) or e.wire in gone]
            events, linked = as_losses(events, [wire for wire in linked if wire not in gone])
        return View.of(events, linked, self.cut)

    def gaussian_history(self, wires: list[int]) -> list[Event] | None:
        """The events that make the state of `wires`, if they are all Gaussian."""
        if not self._waiting and all(map(is_gaussian, self._events)):
            return self._events
        if not self.is_uncut:
            return None
        events = self._linked(wires)[1]
        return events if all(map(is_gaussian, events)) else None

    def _by_mode(self, wires: Iterable[int]) -> list[int]:
        """In an order that keeps neighbours together in an MPS."""
        return sorted(wires, key=lambda wire: (self._owners.get(wire, wire), wire))

    @property
    def _is_in_rounds(self) -> bool:
        """Whether a state that follows the events is cheaper than the exact routes."""
        if not self._n_rounds:
            return False
        if self.is_uncut:  # Its many levels make such a state dear in all but a few modes.
            most = MOST_WIRES if self._n_read > _MOST_READ else _FEW_MODES
            return self._n_rounds > _MOST_ROUNDS and len(self.of_mode) <= most
        if self._n_rounds > _MOST_ROUNDS:
            return True
        return basis_size(len(self.of_mode), self._most_inside) <= _FEW_PATTERNS

    def needs_mps(self, view: View) -> bool:
        """Whether the exact routes cannot give the state of a view, or would pay too much."""
        if view.needs_mps or (view.given.modes and self._is_in_rounds):
            return True
        is_large = self._has_large_ancilla and not view.is_uncut
        return is_large and not self._ancillas.isdisjoint(view.wires)

    def mps(self, wires: Iterable[int]) -> WireMPS:
        """Up to date for these `wires`. In linear optics a `cutoff_dim` cuts no gate."""
        self._let_in(wires)
        self._take_over()
        mps = self._mps or self._first_mps()
        cut = self.cut._replace(cutoff_dim=None) if self._is_linear else self.cut
        if later := self._events[mps.n_events :]:
            mps = mps.behind(later, cut, self._ancillas)
        if not self._has_warned:
            warn_of_loss(mps.state)
            self._has_warned = mps.state.dropped > NOTICEABLE
        self._mps = mps
        return mps

    def _small_state(self, wires: list[int]) -> SmallState | None:
        if self._small is None:
            return None
        self._let_in(wires)
        try:
            self._small = self._small.behind(self._events[self._small.n_events :], self._ancillas)
        except NotSmallError:
            self._take_over()
            self._small = None
        return self._small

    def _take_over(self) -> None:
        """Let the MPS start from the small state, if that is further on.

        With a definite photon number it goes through the history instead, and keeps its sectors.
        """
        if self._small and self._small.n_events > (self._mps.n_events if self._mps else 0):
            sources = (event for event in self._events if isinstance(event, Factor))
            if self.is_uncut or any(np.ptp(source.totals) for source in sources):
                self._mps = WireMPS.of_small(self._small, self.cut)

    def _first_mps(self) -> WireMPS:
        """Until a wire ends, the history is a plain circuit."""
        first = list(takewhile(lambda event: isinstance(event, Gate | Factor), self._events))
        wires = self._by_mode({wire for event in first for wire in wires_of(event)})
        if wires and (view := View.of(first, wires, self.cut)).circuit._needs_mps:
            return WireMPS.of_view(view, self._ancillas, len(first))
        return WireMPS(self.cut)

    def behind(self, gate: Gate) -> "Wires":
        """A copy after a linear gate, which loses nothing to the `cutoff_dim`."""
        twin = self.copy()
        if not self._is_linear and self.cut.cutoff_dim:
            twin.mps(self.of_modes(gate.qubits))
            twin._is_linear = True
        twin.apply(gate)
        return twin

    # Measurements.

    def measure(
        self,
        modes: Sequence[int],
        shots: int,
        threshold: bool,
        rng: np.random.Generator,
        upcoming: Mapping[int, bool] | None = None,
    ) -> Array:
        """Readings of shape (shots, modes). The modes are left in vacuum.

        `upcoming` has the modes that may be read next, each with whether its detector only clicks.
        """
        wires = self.of_modes(modes)
        if missing := [wire for wire in wires if not self._is_drawn(wire, shots, threshold)]:
            later = dict.fromkeys(self.of_mode, False) if upcoming is None else upcoming
            detectors = {self.of_mode[k]: later[k] for k in later if k in self.of_mode}
            self._draw(missing, wires, detectors | dict.fromkeys(wires, threshold), shots, rng)
        readings = np.column_stack([self._drawn.pop(wire) for wire in wires])
        if threshold:
            readings = (readings > 0).astype(np.int64)
        if shots == 1:
            self._record(modes, readings[0].tolist(), threshold)
        else:
            self._spread.update(wires)
            for mode, wire in zip(modes, wires, strict=True):
                self._end(mode, Dropped(wire))
        return readings

    def _is_drawn(self, wire: int, shots: int, threshold: bool) -> bool:
        drawn = self._drawn.get(wire)
        return drawn is not None and len(drawn) == shots and (threshold or drawn.dtype != bool)

    def _draw(
        self,
        missing: list[int],
        wires: list[int],
        detectors: dict[int, bool],
        shots: int,
        rng: np.random.Generator,
    ) -> None:
        """Draw the `missing` wires jointly with others, which later measurements may take."""
        if not self._follows_events(missing):
            view = self.view(missing)
            if view.is_uncut:
                self._forget_shots(view.wires)
                self._drawn.update(view.sample_uncut(detectors, shots, rng))
                return
            if view.needs_mps:
                view = self.view(self._by_mode(view.wires))
            self._drawn.update(view.sample(self._of_mixtures, shots, rng))
        elif shots == 1:  # It is conditioned on all readings, so no earlier draw has to stay.
            small = self._small_state(wires)
            counts = small.draw(wires, rng) if small else self.mps(wires).sample(wires, 1, rng)
            self._drawn = dict(zip(wires, counts.T, strict=True))
        else:  # All linked modes are drawn at once. Others keep the shots that they have.
            linked = set(self._linked(missing)[0])
            living = [wire for wire in self.of_mode.values() if wire in linked]
            counts = self.mps(living).sample(living, shots, rng)
            self._drawn.update(zip(living, counts.T, strict=True))

    def _forget_shots(self, wires: Iterable[int]) -> None:
        for wire in wires:
            self._drawn.pop(wire, None)

    def _follows_events(self, wires: list[int], is_selected: bool = False) -> bool:
        """Whether a measurement reads a state that follows the events, and not a `View`."""
        if self._spread and self._spread.intersection(self._linked(wires)[0]):
            raise ValueError(
                "A measurement in the middle of a circuit cannot be followed by gates and more "
                "measurements when it has several `shots`. Run one shot at a time, and call "
                "`engine.reset()` between runs."
            )
        if self._is_linear and (self.is_uncut or not self._has_large_ancilla):
            return self._is_in_rounds
        if is_selected or self._has_readings:
            return True
        # A circuit samples its own nonlinear gates, and its mixtures of counts.
        return self._is_linear and self._ancillas != self._of_mixtures

    def select(self, modes: Sequence[int], readings: list[int], threshold: bool) -> None:
        """Keep only the events with these readings. The modes are left in vacuum."""
        wires, counts = self.of_modes(modes), _counts(readings, threshold)
        if self._follows_events(wires, is_selected=True):
            is_possible = self.mps(wires).chance_of(list(map(Reading, wires, counts))) > NEVER
            changed = list(self._drawn)
        else:
            view = self.view(wires)
            is_possible = view.having_read(list(enumerate(counts))).chance > NEVER * view.chance
            changed = view.wires
        if not is_possible:
            # The error that Strawberry Fields' own backend raises.
            raise ZeroDivisionError(
                f"Measurement has zero probability: `select` asks for {readings} in modes "
                f"{list(modes)}, which has a probability below {NEVER}."
            )
        self._record(modes, readings, threshold)
        self._forget_shots(changed)

    def _record(self, modes: Sequence[int], readings: list[int], threshold: bool) -> None:
        for mode, count in zip(modes, _counts(readings, threshold), strict=True):
            self._end(mode, Reading(self.of_mode[mode], count))
        self._most_inside -= sum(readings)
        self._n_read += sum(readings)
        self._has_readings = self._has_just_read = True
        if self.is_uncut and self._lit.isdisjoint(self.of_mode.values()):  # It all starts anew.
            self._n_rounds, self._n_read, self._has_just_read = 0, 0, False


def _counts(readings: list[int], threshold: bool) -> list[int | None]:
    """What the readings say of the counts. None is a click."""
    return [None if threshold and reading else reading for reading in readings]
