"""Patterns of clicks, by inclusion and exclusion, with as many digits as that sum cancels.

A count, or a photon that is sent in, is a click too: in the limit of a detector that sees very
little of its mode. That costs more digits, and no other method.
"""

import functools
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from .._base import speeds
from .._base.accuracy import TOLERANCE, VANISHED
from .._base.chunks import run_chunks
from .._base.routes import IMPOSSIBLE, Cost, Result, Route
from .._base.types import Array
from .._kernels.click_tree import no_clicks
from .._kernels.limbs import BITS, FEWEST_LIMBS, MOST_LIMBS
from .._kernels.vectors import LONG
from .._model.field import Field
from .merge import Values
from .scene import Scene, Unit

NAME = "click tree"

# The first limb of a determinant, and that of an exponent, must hold it.
_MOST_EXCESS, _MOST_DISPLACED = 1000, 2.0**19
_LANE_BITS, _MOST_LEAF_BITS, _MOST_UNITS = LONG.bit_length() - 1, 11, 60
# Each length of unrolled arithmetic is compiled by itself, which only long sums are worth.
_MOST_UNROLLED_LIMBS, _FEWEST_UNROLLED_UNITS = 7, 13
_SURE_BITS = -math.log2(TOLERANCE / 10)


class _Light(NamedTuple):
    """One layer as `no_clicks` takes it, with the unit of each row."""

    excess: Array
    ends: Array
    owners: Array
    series: Array
    squarings: int


class Clicks:
    """The chance that all the `clicking` units click, with each pattern of the `free` ones.

    Bit k of a pattern's place is the reading of free unit k. `shares` is the light that must show
    no count. Each of the `counted` units is in it, and adds a factor of its normally ordered count.
    """

    def __init__(
        self,
        scene: Scene,
        shares: Array,
        clicking: Sequence[Unit],
        free: Sequence[Unit] = (),
        counted: Sequence[Unit] = (),
    ) -> None:
        assert scene.fock_input is not None
        self._scene, self._shares, self._n_free = scene, shares, len(free)
        hidden = np.repeat(np.arange(len(scene.fock_input)), scene.fock_input).tolist()
        self._n_hidden = len(hidden)
        first = len(scene.layers[0].sources)
        self._units = [*free, *clicking, *counted, *(scene.hidden_unit(first + h) for h in hidden)]
        self._n_clicks = len(free) + len(clicking)
        self._log_repeats = sum(math.lgamma(n + 1) for n in scene.fock_input.tolist())

    @functools.cached_property
    def _fields(self) -> list[Field]:
        return self._scene.tilted(self._shares)

    @functools.cached_property
    def _layers(self) -> list[tuple[Field, Array]]:
        """The field that the units see of each layer, and the unit of each mode."""
        layers = []
        for layer, field in enumerate(self._fields):
            rows = [unit.rows[layer] for unit in self._units]
            owners = np.repeat(np.arange(len(rows)), [len(part) for part in rows])
            layers.append((field.behind(np.concatenate(rows)), owners))
        dark = np.array([unit.dark for unit in self._units])
        lit = np.flatnonzero(dark)  # Dark counts are coherent light.
        layers.append((Field.vacuum(len(lit))._replace(mean=np.sqrt(dark[lit]) + 0j), lit))
        return [(field, owners) for field, owners in layers if len(owners)]

    @functools.cached_property
    def _log_guess(self) -> tuple[float, float]:
        """log₂ of the chance if the units were independent: with the photons, and at its least."""
        gaussian, photons = np.zeros((2, len(self._units)))
        for field, owners in self._layers:
            np.add.at(gaussian, owners, field.photons.clip(0))
            hidden = owners >= len(self._units) - self._n_hidden
            linked = np.abs(field.pairing[:, hidden]) ** 2 + np.abs(field.number[:, hidden]) ** 2
            np.add.at(photons, owners, linked.sum(axis=1))
        likely, least = gaussian + photons, np.where(gaussian > 0, gaussian, photons)
        logs = [float(np.log2(n[n > 0] / (1 + n[n > 0])).sum()) for n in (likely, least)]
        # A free unit is also asked for its silence, which is rarest if its light is coherent.
        return logs[0], logs[1] - float(likely[: self._n_free].sum()) / math.log(2)

    @functools.cached_property
    def _brightest(self) -> tuple[float, float]:
        """The largest excess of a quadrature, and the photons of all the displacements."""
        fields = [field for field, _ in self._layers]
        excess = max((np.abs(f.number).max() + np.abs(f.pairing).max() for f in fields), default=0)
        return float(excess), max((float(np.vdot(f.mean, f.mean).real) for f in fields), default=0)

    def _digits(self, log_value: float) -> tuple[int, int, float]:
        """For a value of this log₂: the limbs, those by which counted modes are dimmed, and the
        log₂ of the error."""
        n_counted, (excess, displaced) = len(self._units) - self._n_clicks, self._brightest
        wanted = _SURE_BITS - min(log_value, 0)
        lost = len(self._units) / 2 + 6 + 3 * math.log2(1 + excess)
        lost += _squarings(displaced) if displaced else 0
        dimming = math.ceil((wanted + lost) / (2 * BITS)) if n_counted else 0
        lost += 2 * BITS * dimming * n_counted
        n_limbs = max(math.ceil((wanted + lost) / BITS) + 1, FEWEST_LIMBS)
        log_error = lost - BITS * (n_limbs - 1)
        return n_limbs, dimming, max(log_error, -wanted) if n_counted else log_error

    @functools.cached_property
    def _products_per_leaf(self) -> float:
        """The later units have ever fewer leaves, and ever larger matrices."""
        products = 0.0
        for layer in range(len(self._scene.layers)):
            ends = 2 * np.cumsum([0, *(len(unit.rows[layer]) for unit in self._units)]) + 1.0
            steps = np.diff(ends**3 / 6 + ends**2 / 2 + 2 * ends)
            products += float(steps @ np.exp2(-1.0 - np.arange(len(steps)))) + 10
        return products + 40 * any(unit.dark for unit in self._units)

    def _cost(self, n_limbs: int) -> Cost:
        n_rows = 2.0 * sum(len(rows) for unit in self._units for rows in unit.rows)
        n_leaves = 2.0 ** max(len(self._units), _LANE_BITS)
        products = n_leaves * self._products_per_leaf + 2 * n_rows**3 / len(self._scene.layers) ** 2
        memory = n_limbs * (8 * LONG * 2**_MOST_LEAF_BITS + 40 * 2.0**self._n_free)
        memory += n_limbs * n_rows**2 * (40 + 1.4 * LONG * min(len(self._units), _MOST_LEAF_BITS))
        cost = Cost.of(products * (n_limbs + 3) * (n_limbs + 2) / 2, speeds.LIMB, memory)
        return cost.then(self._scene.tilting_cost).beside(seconds=(40 + 5 * n_limbs) * speeds.CALL)

    def route(self) -> Route[Values] | None:
        if len(self._units) > _MOST_UNITS:
            return Route(NAME, IMPOSSIBLE, lambda: None)
        if not (least := self._cost(FEWEST_LIMBS)).fits():
            return Route(NAME, least, lambda: None)
        excess, displaced = self._brightest
        n_limbs = self._digits(self._log_guess[0])[0]
        if excess > _MOST_EXCESS or displaced > _MOST_DISPLACED or n_limbs > MOST_LIMBS:
            return None
        return Route(NAME, self._cost(n_limbs), self._run)

    def _run(self) -> Result[Values]:
        """A value that turns out smaller than it was taken for is done again."""
        log_value, vanished = self._log_guess[0], self._log_guess[1] + math.log2(VANISHED / 1000)
        while True:
            n_limbs, dimming, log_error = self._digits(log_value)
            found = self._with(n_limbs, dimming)
            with np.errstate(divide="ignore"):
                logs = np.log2(found.mantissas.clip(0)) + found.exponents
            is_noise, least = logs < log_error + 3, float(logs.min())
            found = Values(np.where(is_noise, 0, found.mantissas), found.exponents)
            found = found.times_exp(sum(f.log_weight for f in self._fields) - self._log_repeats)
            if least >= log_error - math.log2(TOLERANCE) or log_error < vanished:
                return Result(found)
            log_value = vanished + _SURE_BITS - 1 if is_noise.any() else least - 1
            if (more := self._digits(log_value)[0]) > MOST_LIMBS or not self._cost(more).fits():
                return Result(found, log_error * math.log(2), least * math.log(2))

    def _with(self, n_limbs: int, dimming: int) -> Values:
        n_units, n_free = len(self._units), self._n_free
        offsets = dimming * (np.arange(n_units) >= self._n_clicks)
        lights = [_light(*layer, offsets, n_limbs) for layer in self._layers]
        leaf_seconds = self._products_per_leaf * n_limbs**2 * speeds.LIMB
        n_bits = min(max(round(math.log2(speeds.CHUNK / leaf_seconds)), 6), _MOST_LEAF_BITS)
        n_bits = max(min(n_bits, n_units - _LANE_BITS), 0)
        inner = min(n_bits + _LANE_BITS, n_units)
        sums = np.zeros((2 ** max(n_free - inner, 0), 2 ** min(n_free, inner), n_limbs), np.int64)
        shared, chunks = (lights, n_limbs, n_units, n_free, n_bits), range(2 ** (n_units - inner))
        for chunk, part in zip(chunks, run_chunks(_chunk, shared, chunks, "Clicks"), strict=True):
            heralded, place = divmod(chunk, len(sums))
            sums[place] += -part if heralded.bit_count() % 2 else part
        for bit in range(n_free):  # From "any count" and "no click", to "no click" and "a click".
            halves = sums.reshape(-1, 2, 2**bit * n_limbs)
            halves[:, 0], halves[:, 1] = halves[:, 1].copy(), halves[:, 0] - halves[:, 1]
        mantissas, exponents = _as_floats(sums.reshape(-1, n_limbs))
        return Values(mantissas, exponents + 2 * BITS * int(offsets.sum()))


def _signs(n_bits: int) -> Array:
    return 1.0 - 2 * (np.bitwise_count(np.arange(2**n_bits)) & 1)


def _chunk(shared: tuple[list[_Light], int, int, int, int], chunk: int) -> Array:
    """The signed sum over the units that are not free, for those subsets whose last are `chunk`."""
    lights, n_limbs, n_units, n_free, n_bits = shared
    subsets = (chunk << _LANE_BITS | np.arange(LONG)) << n_bits | 2**n_bits - 1
    out = np.zeros((2**n_bits, n_limbs, LONG))
    out[:, 0] = 1
    is_unrolled = n_limbs <= _MOST_UNROLLED_LIMBS and n_units >= _FEWEST_UNROLLED_UNITS
    limbs = (0,) * n_limbs if is_unrolled else np.empty(n_limbs)
    for light in lights:
        present = np.where(
            light.owners[:, None] < 0, 1.0, subsets >> light.owners[:, None].clip(0) & 1
        )
        no_clicks(
            light.excess,
            light.ends,
            present,
            light.series,
            light.squarings,
            out,
            light is lights[0],
            limbs,
        )
    n_lanes, n_kept = min(_LANE_BITS, n_units), min(n_free, n_bits)
    lanes = (_signs(n_bits - n_kept) @ out.reshape(2 ** (n_bits - n_kept), -1)).reshape(-1, LONG).T
    n_summed = n_lanes - min(n_free - n_kept, n_lanes)
    sums = _signs(n_summed) @ lanes[: 2**n_lanes].reshape(2**n_summed, -1)
    return sums.reshape(-1, n_limbs).astype(np.int64)


def _squarings(displaced: float) -> int:
    """So many halvings bring every exponent below 1/16."""
    return max(math.ceil(math.log2(2 * displaced)) + 4, 0)


def _light(field: Field, owners: Array, offsets: Array, n_limbs: int) -> _Light:
    """N and M are added as limbs, since for faint light they differ much in size."""
    n, is_displaced = field.n_modes, bool(field.mean.any())
    parts = np.zeros((2, 2 * n + 1, 2 * n + 1))
    for part, moments, sign in (parts[0], field.number, 1), (parts[1], field.pairing, -1):
        part[1::2, 1::2], part[1::2, 2::2] = moments.real, moments.imag
        part[2::2, 1::2], part[2::2, 2::2] = -sign * moments.imag, sign * moments.real
    parts[0, 1:, 0] = math.sqrt(2) * field.mean.view(float)
    rows = np.append(-1, owners.repeat(2))[not is_displaced :]
    shifts = np.where(rows < 0, 0, offsets[rows])
    rest, shifts = parts[:, -len(rows) :, -len(rows) :], shifts[:, None] + shifts
    excess = np.zeros((len(rows), len(rows), n_limbs))
    for limb in range(n_limbs):
        whole = np.rint(rest) * (shifts <= limb)
        excess[..., limb], rest = (
            whole.sum(axis=0),
            (rest - whole) * np.where(shifts <= limb, 2.0**BITS, 1),
        )
    ends = np.searchsorted(rows, np.arange(len(offsets) + 1))
    if not is_displaced:
        return _Light(excess, ends, rows, np.zeros((0, n_limbs)), 0)
    squarings = _squarings(float(np.vdot(field.mean, field.mean).real))
    return _Light(excess, ends, rows, _series(n_limbs, squarings), squarings)


@functools.lru_cache(maxsize=32)
def _series(n_limbs: int, squarings: int) -> Array:
    """The numbers that the kernel's exponential takes."""
    terms = [Fraction(1)]
    while terms[-1] * 2 ** (BITS * (n_limbs - 1)) > 16 ** (len(terms) - 1):
        terms.append(terms[-1] / len(terms))
    limbs = np.zeros((len(terms) + 1, n_limbs))
    for place, number in enumerate([Fraction(1, 2 ** (squarings + 1)), *terms[::-1]]):
        for limb in range(n_limbs):
            limbs[place, limb] = whole = round(number)
            number = (number - whole) * 2**BITS
    return limbs


def _as_floats(limbs: Array) -> Values:
    """From rows of limbs that were added without their carries."""
    for limb in range(limbs.shape[1] - 1, 0, -1):
        carry = limbs[:, limb] + 2 ** (BITS - 1) >> BITS
        limbs[:, limb] -= carry << BITS
        limbs[:, limb - 1] += carry
    first = (limbs != 0).argmax(axis=1)
    padded = np.hstack([limbs, np.zeros((len(limbs), FEWEST_LIMBS), np.int64)])
    leading = np.take_along_axis(padded, first[:, None] + np.arange(FEWEST_LIMBS), axis=1)
    return Values(leading @ np.exp2(-BITS * np.arange(FEWEST_LIMBS)), -BITS * first)
