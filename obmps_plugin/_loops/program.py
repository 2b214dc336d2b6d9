"""`Program`: the steps that take photons from their sources through the memory modes."""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

from .._base import limits, matrices
from .._base.accuracy import EPSILON
from .._base.types import Array, Matrix
from .._kernels import lone_photons
from .._kernels.memory_modes import MIX, OPEN, POP, TAP, Steps

#: The source of a mode that opens in vacuum, and the output of a tap that nobody watches.
NONE = -1

Gate = tuple[complex, complex, complex, complex]


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """The steps of `_kernels.memory_modes`, for a matrix of this `shape`: outputs by sources.

    Attributes
    ----------
    kinds, targets, gates : array
        For each step its kind, its source, other slot or output, and its 2×2 gate.
    noise : float
        How far the gates may be off, beyond their rounding, since they were found in a matrix.
    """

    shape: tuple[int, int]
    kinds: Array
    targets: Array
    gates: Array
    noise: float = 0.0

    def __len__(self) -> int:
        return len(self.kinds)

    @functools.cached_property
    def slots(self) -> Array:
        """The slots in use before each step, and after the last."""
        return np.append(0, np.cumsum((self.kinds == OPEN).astype(np.int64) - (self.kinds == POP)))

    @property
    def widths(self) -> Array:
        """The slots that each step works on, with any that it opens or pops."""
        return np.maximum(self.slots[:-1], self.slots[1:])

    @property
    def width(self) -> int:
        return int(self.slots.max())

    @property
    def steps(self) -> Steps:
        return self.kinds, self.targets, self.gates, self.slots

    @functools.cached_property
    def is_tap(self) -> Array:
        return self.kinds >= TAP

    @functools.cached_property
    def is_sink(self) -> Array:
        """Whether a step can lose a photon."""
        return self.is_tap & (self.targets == NONE) & (self.gates[:, 0, 0] != 0)

    @functools.cached_property
    def openings(self) -> Array:
        """The step at which each source opens, or `NONE` if it reaches nothing."""
        return self._steps_of(self.kinds == OPEN, self.shape[1])

    @functools.cached_property
    def outputs(self) -> Array:
        """The step that taps each output, or `NONE` if no light reaches it."""
        return self._steps_of(self.is_tap, self.shape[0])

    def _steps_of(self, chosen: Array, n_targets: int) -> Array:
        steps, found = np.full(n_targets, NONE), np.flatnonzero(chosen & (self.targets != NONE))
        steps[self.targets[found]] = found
        return steps

    def spread(self, by_source: Array, by_output: Array | None = None, default: float = 0) -> Array:
        """A value for each step: that of the source it opens, or of the output it taps."""
        values = np.full(len(self) + 1, default, by_source.dtype)  # `NONE` writes to the last.
        values[self.openings] = by_source
        if by_output is not None:
            values[self.outputs] = by_output
        return values[:-1]

    def held(self, counts: Array) -> Array:
        """The photons in memory before each step and after the last, from the `spread` counts."""
        return np.append(0, np.cumsum(np.where(self.kinds == OPEN, counts, -counts)))

    def with_outputs(self, outputs: Array) -> "Program":
        """With output k renamed ``outputs[k]``, which may be `NONE`."""
        renamed = self.spread(np.arange(self.shape[1]), outputs, NONE)
        targets = np.where(self.is_tap, renamed, self.targets)
        shape = int(outputs.max(initial=NONE)) + 1, self.shape[1]
        return dataclasses.replace(self, shape=shape, targets=targets)

    def shaken(self, size: float = 4 * EPSILON) -> "Program":
        """With every gate off by about this relative `size`, and by its `noise`."""
        shifts = np.random.default_rng(0).standard_normal((len(self), 2, 4)).view(complex)
        is_noisy = (self.kinds == MIX)[:, None, None] | (self.gates != 0)
        gates = self.gates + shifts * (size * self.gates + np.where(is_noisy, self.noise, 0))
        return dataclasses.replace(self, gates=gates)

    def can_underflow(self, n_photons: int, power: int = 1) -> bool:
        """Whether this `power` of an amplitude of `n_photons` in one gate can leave a float."""
        sizes = np.abs(self.gates)
        return underflows(sizes, power * n_photons)

    def columns(self) -> tuple[Matrix, Matrix]:
        """The matrix that the steps make, and below it the rows of their sinks."""
        sources, steps, values = self._exits()
        n_outputs, n_sources = self.shape

        def matrix(chosen: Array, row_of_step: Array, n_rows: int) -> Matrix:
            rows, shape = row_of_step[steps[chosen]], (n_rows, n_sources)
            return matrices.from_entries(rows, sources[chosen], values[chosen], shape)

        is_lost, n_sinks = self.is_sink[steps], int(self.is_sink.sum())
        sinks = matrix(is_lost, np.cumsum(self.is_sink) - 1, n_sinks)
        return matrix(~is_lost, self.targets, n_outputs), sinks

    def _exits(self) -> tuple[Array, Array, Array]:
        """Each way for a photon to leave, as its source, its step and its amplitude."""
        steps, values = np.zeros(0, np.int64), np.zeros(0, complex)
        if not len(self):
            return steps, steps, values
        starts = lone_photons.exits(self.steps, self.openings, steps, values)  # It only counts.
        limits.require(f"The matrix of {self.shape[0]} modes", memory=100 * int(starts[-1]))
        steps, values = np.empty(starts[-1], np.int64), np.empty(starts[-1], complex)
        lone_photons.exits(self.steps, self.openings, steps, values)
        return np.repeat(np.arange(self.shape[1]), np.diff(starts)), steps, values

    def lone_photons(self, stops: Array, floor: float) -> Iterator[tuple[Array, Array]]:
        """Before each of these steps: the open sources, and a photon of each as a row over slots.

        A source is left out, or has a row of zeros, once its weight in the memory is below `floor`.
        """
        sources = in_order(self.openings)
        openings, photons = self.openings[sources], np.zeros((len(sources), self.width), complex)
        step = oldest = 0
        for stop, n_open in zip(stops.tolist(), openings.searchsorted(stops).tolist(), strict=True):
            recent = slice(oldest, n_open)
            lone_photons.carry(self.steps, step, stop, photons[recent], openings[recent], floor)
            yield sources[recent], photons[recent]
            is_alive = np.vecdot(photons[recent], photons[recent]).real > floor
            oldest = oldest + int(is_alive.argmax()) if is_alive.any() else n_open
            step = stop

    def reaching(self) -> Iterator[tuple[int, int]]:
        """For each tap, its step and the sources that can reach it, as the bits of an integer."""
        bits: list[int] = []
        # Whether each entry of a gate [[a, b], [c, d]] lets light through.
        links = (self.gates != 0).reshape(-1, 4).tolist()
        steps = zip(self.kinds.tolist(), self.targets.tolist(), links, strict=True)
        for step, (kind, target, (a, b, c, d)) in enumerate(steps):
            if kind == OPEN:
                bits.append(0 if target == NONE else 1 << target)
            elif kind == MIX:
                top, other = bits[-1], bits[target]
                bits[-1] = (top if a else 0) | (other if b else 0)
                bits[target] = (top if c else 0) | (other if d else 0)
            else:
                top = bits.pop()
                yield step, top if a else 0
                if kind == TAP:
                    bits.append(top if c else 0)


def in_order(steps: Array) -> Array:
    """The indices of the `steps` that are not `NONE`, from the earliest to the latest."""
    return np.argsort(steps)[np.count_nonzero(steps == NONE) :]


def underflows(factors: Array, n_factors: int) -> bool:
    """Whether a product of so many of the non-zero `factors` can have a square beyond a float."""
    return bool(n_factors * np.log10(factors[factors > 0].min(initial=1)) < -150)


class Writer:
    """Collects the steps of a `Program`."""

    def __init__(self) -> None:
        self._steps: list[tuple[int, int]] = []
        self._gates: list[Gate] = []

    def _add(self, kind: int, target: int, gate: Gate) -> None:
        self._steps.append((kind, target))
        self._gates.append(gate)

    def open(self, source: int) -> None:
        self._add(OPEN, source, (0, 0, 0, 0))

    def mix(self, slot: int, gate: Gate) -> None:
        """`gate` lists ``gate[out, in]`` row by row, with the top first."""
        self._add(MIX, slot, gate)

    def tap(self, output: int, leaving: complex, staying: complex) -> None:
        self._add(TAP, output, (leaving, 0, staying, 0))

    def pop(self, output: int, leaving: complex) -> None:
        self._add(POP, output, (leaving, 0, 0, 0))

    def program(self, shape: tuple[int, int], noise: float = 0.0) -> Program:
        kinds, targets = np.array(self._steps, np.int64).reshape(-1, 2).T.copy()
        gates = np.array(self._gates, complex).reshape(-1, 2, 2)
        return Program(shape, kinds, targets, gates, noise)
