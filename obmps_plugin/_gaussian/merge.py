"""The general engine: means of Π (count of a unit)^r / r!, and of powers of single modes.

Behind a `tilted` field, the first are probabilities and the second Fock matrix elements. Without a
tilt they are binomial moments, and normally ordered ones. `_kernels.wick_merge` has the method.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base import limits, speeds
from .._base.chunks import checkpoint, spans
from .._base.progress import Progress
from .._base.routes import IMPOSSIBLE, Cost
from .._base.scaled import shift_array
from .._base.types import Array
from .._fock.basis import Basis
from .._kernels import wick_merge as kernel
from .._kernels.wick_merge import NOTHING, Carried, Forms, Lattice
from .._model.factors import Factor
from .._model.field import Field
from .scene import Scene, Unit

_MOST_ENTRIES = 2**31


class Values(NamedTuple):
    """The numbers ``mantissas * 2**exponents``."""

    mantissas: Array
    exponents: Array

    @classmethod
    def joined(cls, parts: Sequence["Values"]) -> "Values":
        return cls(*(np.concatenate(arrays, axis=None) for arrays in zip(*parts, strict=True)))

    def logs(self) -> Array:
        """The natural logarithms of the moduli."""
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(np.abs(self.mantissas)) + self.exponents * math.log(2))

    def squared(self) -> "Values":
        """The moduli squared."""
        mantissas, shifts = np.frexp(np.abs(self.mantissas))
        return Values(mantissas**2, 2 * (self.exponents + shifts))

    def plain(self) -> Array:
        return shift_array(self.mantissas, self.exponents.clip(-5000, 5000))

    def times_exp(self, log: float) -> "Values":
        power = round(max(log / math.log(2), NOTHING))
        factor = math.exp(min(log - power * math.log(2), 1))
        return Values(self.mantissas * factor, self.exponents + power)

    def reshaped(self, *shape: int) -> "Values":
        return Values(self.mantissas.reshape(shape), self.exponents.reshape(shape))

    def weighed(self, weights: Array, axis: int) -> "Values":
        """The sum along an `axis`, with these `weights`."""
        used = np.flatnonzero(weights)
        terms, exponents = (np.moveaxis(array, axis, -1)[..., used] for array in self)
        terms = terms * weights[used]
        sizes = np.where(terms != 0, exponents + np.frexp(np.abs(terms))[1], NOTHING)
        top = sizes.max(axis=-1, initial=NOTHING)
        shifts = (exponents - top[..., None]).clip(-5000, 5000)
        return Values(np.asarray(shift_array(terms, shifts).sum(axis=-1)), np.asarray(top))

    def plus(self, other: "Values") -> "Values":
        return Values(*map(np.array, zip(self, other, strict=True))).weighed(np.ones(2), 0)

    def as_rows(self) -> Array:
        """Probabilities, as rows of (mantissa, power of two)."""
        mantissas = self.mantissas.real.clip(0).ravel()
        return np.column_stack([mantissas, self.exponents.ravel() * (mantissas > 0)])


class Counts(NamedTuple):
    """The counts of some indices: up to `caps` each, and `highest` in all."""

    caps: tuple[int, ...]
    highest: int

    @classmethod
    def box(cls, caps: Sequence[int]) -> "Counts":
        return cls(tuple(caps), sum(caps))

    @property
    def size(self) -> float:
        if self.highest >= sum(self.caps):
            return limits.as_float(math.prod(cap + 1 for cap in self.caps))
        return Basis(self.caps, 0, self.highest).size

    @property
    def reach(self) -> float:
        """The share of its entries that lie between one and those below it, at most."""
        first = next((place for place, cap in enumerate(self.caps) if cap), None)
        if first is None or not self.size < math.inf:
            return 1.0
        return Counts(self.caps[first + 1 :], self.highest).size / self.size

    @property
    def patterns(self) -> Array:
        """In the order of a dictionary."""
        return lattice_of((self,)).counts

    def places(self, patterns: Array) -> Array:
        """Where some of those stand among them."""
        basis = Basis(self.caps, 0, self.highest)
        return np.asarray(basis.places(self.patterns).argsort()[basis.places(patterns)])


def lattice_of(parts: tuple[Counts, ...]) -> Lattice:
    """All combinations of the `parts`, of which the first varies slowest."""
    is_small = math.prod(part.size for part in parts) < 2**12
    return _cached_lattice(parts) if is_small else _lattice(parts)


def _lattice(parts: tuple[Counts, ...]) -> Lattice:
    counts, can_rise = np.zeros((1, 0), np.int32), []
    for caps, highest in parts:
        left = np.full(len(counts), highest)
        for cap in caps:
            ways = np.minimum(left, cap) + 1
            new = np.arange(ways.sum()) - np.repeat(ways.cumsum() - ways, ways)
            counts = np.column_stack([counts.repeat(ways, axis=0), new.astype(np.int32)])
            left = left.repeat(ways) - new
    first = 0
    for caps, highest in parts:
        own, first = counts[:, first : first + len(caps)], first + len(caps)
        has_room = own.sum(axis=1) < highest
        can_rise += [has_room & (column < cap) for column, cap in zip(own.T, caps, strict=True)]
    lower = np.full(counts.shape, -1, np.int32)
    for index, rises in enumerate(can_rise):  # To add one to an index keeps the order.
        lower[counts[:, index] > 0, index] = np.flatnonzero(rises)
    return Lattice(counts, lower)


_cached_lattice = functools.lru_cache(maxsize=64)(_lattice)


class Axis(NamedTuple):
    """Some `units` and their `counts`. With `weights` for those, the axis is summed over."""

    units: Sequence[Unit]
    counts: Counts
    weights: Array | None = None


class Side(NamedTuple):
    """Powers of some modes, which are `rows` on the first layer: their α, or their β in a bra."""

    rows: Array
    counts: Counts
    is_bra: bool = False
    weights: Array | None = None


class Merge:
    """One question of a `Scene`. Its answer has an axis for each that has no weights.

    With `is_ket`, the light must be pure, and the answer is an amplitude without the vacuum's.
    """

    def __init__(
        self, scene: Scene, axes: Sequence[Axis], sides: Sequence[Side] = (), is_ket: bool = False
    ) -> None:
        self._axes, self._sides, self._is_ket = list(axes), list(sides), is_ket
        self._n_modes = [field.n_modes for field in scene.fields]
        for ket in [] if is_ket else scene.counted:
            units = [scene.hidden_unit(mode) for mode in ket.modes]
            self._axes.append(Axis(units, *_listed(ket, ket.chances)))
        for ket in scene.hidden if is_ket else scene.kets:
            rows = np.eye(self._n_modes[0], dtype=complex)[list(ket.modes)]
            counts, weights = _listed(ket, ket.amplitudes)
            self._sides.append(Side(rows, counts, False, weights))
            if not is_ket:
                self._sides.append(Side(rows, counts, True, weights.conj()))
        # The merge holds least if the axis that it walks most finely goes first.
        self._order = sorted(range(len(self._axes)), key=lambda i: self._axes[i].counts.reach)

    @functools.cached_property
    def cost(self) -> Cost:
        n_forms = math.prod(axis.counts.size for axis in self._axes)
        n_powers = math.prod(side.counts.size for side in self._sides)
        if not n_forms * n_powers < _MOST_ENTRIES:
            return Cost(*[n_forms * n_powers * 100] * 3) if n_forms * n_powers else IMPOSSIBLE
        n_lines = sum(len(side.rows) for side in self._sides)
        n_units = sum(len(axis.units) for axis in self._axes)
        span = n_forms * min((axis.counts.reach for axis in self._axes), default=1) + 1
        seconds = operations = held = 0.0
        for layer, n_modes in enumerate(self._n_modes):
            n_rows = busy = 0.0
            for units, counts, _ in self._axes:
                own = sum(len(unit.rows[layer]) for unit in units)
                n_rows, busy = n_rows + own, busy + own * min(counts.highest / len(units or [0]), 1)
            size = 2 * min(n_modes, n_rows + (0 if layer else n_lines))
            of_forms = n_forms * size**2 * (4 * busy + 3)
            of_lines = (
                0 if layer else n_forms * (n_powers - 1) * (size + 4) * (4 * busy + 2 * n_lines)
            )
            speed = speeds.LINEAR_ALGEBRA if size > 24 else speeds.WICK_MERGE
            seconds += of_forms * speed + of_lines * speeds.WICK_MERGE
            operations += of_forms + of_lines
            held += 16 * span * size * (size + (1 if layer else n_powers)) + 200 * n_modes**2
        entries = n_forms * n_powers
        listing = n_forms * n_units + n_powers * n_lines
        seconds += (20 * entries + 8 * listing) * speeds.ARRAY_ENTRY
        seconds += (20 + 3 * n_units + 10 * len(self._axes + self._sides)) * speeds.CALL
        return Cost(seconds, operations, held + 100 * entries + 24 * listing)

    def run(self, fields: Sequence[Field]) -> Values:
        """For the scene's own fields, or tilted ones."""
        axes = [self._axes[place] for place in self._order]
        lattice = lattice_of(tuple(axis.counts for axis in axes))
        powers = lattice_of(tuple(side.counts for side in self._sides))
        units = [unit for axis in axes for unit in axis.units]
        found = run(*_arrays(fields, units, self._sides), lattice, powers, self.cost.seconds)
        parts: list[Axis | Side] = [*self._axes, *self._sides]
        walked = [*self._order, *range(len(axes), len(parts))]
        found = found.reshaped(*(int(parts[place].counts.size) for place in walked))
        found = Values(*(array.transpose(np.argsort(walked)) for array in found))
        for place in reversed(range(len(parts))):
            if (weights := parts[place].weights) is not None:
                found = found.weighed(weights, place)
        return found if self._is_ket else found.times_exp(sum(field.log_weight for field in fields))


def _listed(ket: Factor, values: Array) -> tuple[Counts, Array]:
    """The counts up to those of a factor, and its `values` on them."""
    counts = Counts(tuple(ket.counts.max(axis=0).tolist()), int(ket.totals.max()))
    limits.require("The terms of a source", memory=counts.size * (32 + 24 * len(ket.modes)))
    by_pattern = dict(zip(map(tuple, ket.counts.tolist()), values.tolist(), strict=True))
    return counts, np.array([by_pattern.get(tuple(row), 0) for row in counts.patterns.tolist()])


def _arrays(
    fields: Sequence[Field], units: Sequence[Unit], sides: Sequence[Side]
) -> tuple[Array, Array, Forms, Array]:
    """The layers, forms and lines, as the kernel takes them."""
    no_rows = np.zeros((0, fields[0].n_modes), complex)
    lines = np.concatenate([no_rows, *(side.rows for side in sides)])
    layers = []
    for layer, field in enumerate(fields):
        own = [lines if layer == 0 else np.zeros((0, field.n_modes), complex)]
        rows = np.concatenate([*(unit.rows[layer] for unit in units), *own])
        if len(rows) <= field.n_modes:  # The modes that are seen are fewer than the sources.
            field, rows = field.behind(rows), np.eye(len(rows), dtype=complex)
        layers.append((field, rows))
    sizes = [[0, *(2 * len(unit.rows[layer]) for unit in units)] for layer in range(len(fields))]
    starts = np.cumsum(sizes, axis=1)
    size = 2 * max(field.n_modes for field, _ in layers)
    pairs, singles = (
        np.zeros((len(layers), size, size), complex),
        np.zeros((len(layers), size), complex),
    )
    both, mirrored = np.zeros((2, len(layers), starts.max(), size), complex)
    for layer, (field, rows) in enumerate(layers):
        n, stop = field.n_modes, starts[layer, -1]
        pairs[layer, : 2 * n, : 2 * n], singles[layer, : 2 * n] = field.contractions, field.singles
        counted = rows[: stop // 2]
        both[layer, :stop:2, :n] = mirrored[layer, 1:stop:2, :n] = counted
        both[layer, 1:stop:2, n : 2 * n] = mirrored[layer, :stop:2, n : 2 * n] = counted.conj()
    dark = np.array([unit.dark for unit in units], float)
    n, lines = layers[0][0].n_modes, layers[0][1][starts[0, -1] // 2 :]
    is_bra = np.array([side.is_bra for side in sides for _ in side.rows], bool)
    doubled = np.zeros((len(lines), size), complex)
    doubled[~is_bra, :n], doubled[is_bra, n : 2 * n] = lines[~is_bra], lines[is_bra].conj()
    return pairs, singles, Forms(starts, both, mirrored, both @ pairs, dark), doubled


def run(
    pairs: Array,
    singles: Array,
    forms: Forms,
    lines: Array,
    lattice: Lattice,
    powers: Lattice,
    seconds: float,
) -> Values:
    """The kernel's whole table, which takes about so many `seconds`."""
    n_forms, n_powers, (n_layers, size) = len(lattice.counts), len(powers.counts), singles.shape
    distances = np.where(lattice.lower < 0, 0, np.arange(n_forms)[:, None] - lattice.lower)
    span = int(distances.max(initial=0)) + 1
    carried = Carried(
        np.empty((n_forms, n_powers), complex),
        np.empty((n_forms, n_powers), np.int64),
        np.empty((span, n_powers + n_layers - 1, size), complex),
        np.empty((span, n_layers, size, size), complex),
    )
    lines, total = np.array([lines, lines @ pairs[0]]), n_forms * n_powers
    with Progress("Merge", total) as progress:
        for start, stop in spans(total, total * speeds.CHUNK / seconds):
            checkpoint()
            kernel.fill(carried, forms, lattice, lines, powers, pairs, singles, start, stop)
            progress.advance(stop - start)
    return Values(carried.values, carried.exponents)
