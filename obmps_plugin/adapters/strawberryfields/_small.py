"""The state of a few modes behind linear and Kerr gates as one array, quicker than a `WireMPS`.

Its first axis numbers the pure states of a mixture, and takes in all light that no one reads.
Each other axis is a wire, with as many counts as have any weight. No gate is cut off.
A loss waits until its wire is mixed with another. By then a reading has often shrunk the array.
"""

import functools
import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from ..._base import limits, matrices
from ..._base.accuracy import NEVER
from ..._base.types import Array
from ..._circuit.gates import PHOTON_STEPS, Gate, block
from ..._circuit.opening import Opening
from ..._circuit.program import with_plain_losses
from ..._model.factors import Factor
from ..._obmps.truncated import givens
from ._events import Dropped, Event, Reading, ket_of, prepared, shape_of

_MOST_ENTRIES, MOST_WIRES = 2**20, 8
# A smaller array is not worth asking for the free memory.
_FEW_ENTRIES = 1e5
# Up to this size, the matrix of a gate is quicker dense.
_MOST_DENSE_ENTRIES = 4096
# Light without a `cutoff_dim` is listed down to about this weight.
_UNLISTED = 1e-15
# The wire that takes lost photons, and ends at once.
_SINK = -1


class NotSmallError(Exception):
    """The array would be too large."""


class SmallState:
    """The normalised state behind the first `n_events`. Other wires than its own are in vacuum."""

    def __init__(self, cutoff: float) -> None:
        # Counts of less weight are let go, or the array would grow for ever. No one would notice.
        self._least = min(max(cutoff, NEVER), 1e-10)
        self._array, self._wires, self.n_events = np.ones(1, complex), list[int](), 0
        # The transmission of each loss that waits.
        self._passing: dict[int, float] = {}

    def behind(self, events: Sequence[Event], ancillas: Collection[int]) -> "SmallState":
        """A copy after these further `events`."""
        state = SmallState(self._least)
        state._array, state._wires = self._array, list(self._wires)
        state._passing = dict(self._passing)
        for event in events:
            if isinstance(event, Gate):
                for gate in with_plain_losses([event]):
                    state._apply(gate)
            elif isinstance(event, Factor):
                state._prepare(event, ancillas)
            elif event.wire in state._wires:
                state._end(event)
        state.n_events = self.n_events + len(events)
        return state

    def draw(self, wires: Sequence[int], rng: np.random.Generator) -> Array:
        """The counts of one shot, as a row."""
        levels = (self._array.real**2 + self._array.imag**2).cumsum()
        place = levels.searchsorted(rng.random() * levels[-1], "right")
        counts = dict(zip(self._wires, np.unravel_index(place, self._array.shape)[1:], strict=True))
        for wire in self._passing.keys() & wires:
            counts[wire] = rng.binomial(counts[wire], self._passing[wire])
        return np.array([[counts.get(wire, 0) for wire in wires]])

    def as_ket(self) -> tuple[Array, list[int], list[Gate]]:
        """The array with as few pure states as will do, its wires, and the losses that wait."""
        rows = self._array.reshape(len(self._array), -1)
        if len(rows) > 1:
            _, sizes, states = np.linalg.svd(rows, full_matrices=False)
            rows = (sizes[:, None] * states)[sizes**2 > NEVER]
        losses = [Gate("LOSS", (share,), (wire,)) for wire, share in self._passing.items()]
        return rows.reshape(-1, *self._array.shape[1:]), list(self._wires), losses

    def _require(self, growth: float, n_new: int = 0) -> None:
        n_wires, size = len(self._wires) + n_new, self._array.size * growth
        most = _MOST_ENTRIES * (8 if n_wires <= 3 else 1)  # An MPS of few sites would save nothing.
        if n_wires > MOST_WIRES or size > most:
            raise NotSmallError
        if size > _FEW_ENTRIES and not limits.fits(memory=64 * size):
            raise NotSmallError

    def _axis(self, wire: int) -> int:
        if wire not in self._wires:
            self._require(1, 1)
            self._array, self._wires = self._array[..., None], [*self._wires, wire]
        return self._wires.index(wire) + 1

    def _prepare(self, factor: Factor, ancillas: Collection[int]) -> None:
        self._require(math.prod(shape_of(factor)), len(factor.modes))
        ket = ket_of(factor) / np.linalg.norm(factor.amplitudes)
        self._array = np.multiply.outer(self._array, ket)
        self._wires += factor.modes
        for wire in factor.modes:
            if wire in ancillas:
                self._end(Dropped(wire))

    def _apply(self, gate: Gate) -> None:
        if PHOTON_STEPS.get(gate.label):
            if not set(gate.qubits).isdisjoint(self._wires):
                raise NotSmallError
            self._least = max(self._least, _UNLISTED)
            source = _from_vacuum(gate.label, gate.params, len(gate.qubits))
            self._prepare(prepared(gate.qubits, source.counts, source.amplitudes), ())
            return
        if gate.label == "LOSS":
            if (wire := gate.qubits[0]) in self._wires and gate.params[0] < 1:
                self._passing[wire] = self._passing.get(wire, 1.0) * gate.params[0]
            return
        self._require(1, len(set(gate.qubits).difference(self._wires)))
        if gate.label in PHOTON_STEPS:
            self._kerr(gate)
            return
        matrix = np.ascontiguousarray(matrices.dense(block(gate)), complex)
        is_mesh = gate.label == "INTERFEROMETER"
        for step in _steps(matrix.tobytes()) if is_mesh else [givens.Step(0, matrix)]:
            if len(step.matrix) == 2:
                self._rotate(gate.qubits[step.mode], gate.qubits[step.mode + 1], step.matrix)
            else:
                axis = self._axis(gate.qubits[step.mode])
                phases = step.matrix.item() ** np.arange(self._array.shape[axis])
                self._array = (self._array.swapaxes(axis, -1) * phases).swapaxes(axis, -1)

    def _kerr(self, gate: Gate) -> None:
        self._lose(gate.qubits)
        first, second = self._axis(gate.qubits[0]), self._axis(gate.qubits[-1])
        counts = np.indices(self._array.shape, sparse=True)
        self._array = self._array * np.exp(1j * gate.params[0] * counts[first] * counts[second])

    def _lose(self, wires: Sequence[int]) -> None:
        for wire in wires:
            if (share := self._passing.pop(wire, None)) is not None:
                passed, lost = math.sqrt(share), math.sqrt(1 - share)
                self._rotate(wire, _SINK, np.array([[passed, -lost], [lost, passed]], complex))
                self._end(Dropped(_SINK))

    def _rotate(self, first: int, second: int, matrix: Array) -> None:
        self._lose([first, second])
        axes = self._axis(first), self._axis(second)
        order = [*axes, *(k for k in range(self._array.ndim) if k not in axes)]
        array = self._array.transpose(order)
        dims, levels = array.shape[:2], sum(array.shape[:2]) - 1
        self._require(levels**2 / math.prod(dims))
        gate = _rotation(np.asarray(matrix, complex).tobytes(), dims)
        turned = gate @ array.reshape(math.prod(dims), -1)
        is_used = np.vecdot(turned, turned).real.reshape(levels, levels) > self._least
        of_first, of_second = (slice(counts.max() + 1) for counts in is_used.nonzero())
        turned = turned.reshape(levels, levels, *array.shape[2:])[of_first, of_second]
        self._array = turned.swapaxes(0, 2).swapaxes(1, 2)  # The mixture's axis is first again.
        others = [wire for wire in self._wires if wire not in (first, second)]
        self._wires = [first, second, *others]

    def _end(self, event: Reading | Dropped) -> None:
        axis = self._axis(event.wire)
        array = self._array.transpose(axis, *range(axis), *range(axis + 1, self._array.ndim))
        share = self._passing.pop(event.wire, 1.0)
        if isinstance(event, Reading):
            chances = _chances(event.photons, len(array), share)
            array = (array[chances > 0].T * np.sqrt(chances[chances > 0])).T
        # Each count of the wire gives other pure states of the mixture.
        shape, rows = array.shape[2:], array.reshape(-1, math.prod(array.shape[2:]))
        if len(rows) > rows.shape[1]:  # The same mixture, of no more states than it has entries.
            rows = np.asarray(np.linalg.qr(rows, "r"))
        if not (weight := np.vdot(rows, rows).real) > NEVER**0.5:  # Only `select` is so rare.
            raise NotSmallError
        self._array = rows.reshape(-1, *shape) / math.sqrt(weight)
        self._wires.remove(event.wire)


def _chances(reading: int | None, levels: int, share: float) -> Array:
    """That of a count, or of a click for None, from each number of photons before a loss."""
    if reading is None:
        log_lost = math.log1p(-share) if share < 1 else -1e3  # Not -inf, which meets a 0 below.
        return -np.expm1(log_lost * np.arange(levels))
    lost = (math.comb(n, reading) * (1 - share) ** max(n - reading, 0) for n in range(levels))
    return share**reading * np.fromiter(lost, float)


@functools.lru_cache(maxsize=64)
def _from_vacuum(label: str, params: tuple[float, ...], n_modes: int) -> Factor:
    return Opening(()).behind([Gate(label, params, tuple(range(n_modes)))], None).factors[0]


@functools.lru_cache(maxsize=64)
def _steps(matrix: bytes) -> list[givens.Step]:
    entries = np.frombuffer(matrix, complex)
    size = math.isqrt(len(entries))
    return givens.steps_of(entries.reshape(size, size).copy(), np.arange(size))


@functools.lru_cache(maxsize=256)
def _rotation(matrix: bytes, dims: tuple[int, int]) -> Any:
    """A 2×2 matrix on two modes' counts below `dims`, in the Fock basis. It is sparse if large."""
    from ..._kernels.pairs import rotation_entries

    levels, unitary = sum(dims) - 1, np.frombuffer(matrix, complex).reshape(2, 2).copy()
    spans, targets, values = rotation_entries(unitary, dims, (0, levels - 1), levels)
    # Each pair of input counts is a column, whose entries lie in one span of the `values`.
    starts, stops = spans.reshape(-1, 2).T
    order = starts.argsort()
    columns = np.repeat(order, (stops - starts)[order])
    rows, shape = targets[: len(columns)] @ [levels, 1], (levels**2, len(starts))
    if math.prod(shape) > _MOST_DENSE_ENTRIES:
        return matrices.sparse((values[: len(columns)], (rows, columns)), shape=shape)
    gate = np.zeros(shape, complex)
    gate[rows, columns] = values[: len(columns)]
    return gate
