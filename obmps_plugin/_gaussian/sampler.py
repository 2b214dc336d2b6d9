"""Exact shots of Gaussian light and counted photons behind passive optics.

A mixed state is a pure one, displaced at random. The kernel `gaussian_shots` draws from that, and
hands back the rows whose state takes large hafnians, or more care than it has.
"""

import functools
import math

import numpy as np

from .._base import limits, matrices, speeds
from .._base.accuracy import EPSILON
from .._base.chunks import checkpoint
from .._base.jobs import Job
from .._base.routes import Cost, Result, Route, fastest_first
from .._base.scaled import Scaled, shift_array
from .._base.types import Array
from .._kernels import gaussian_shots as kernel
from .._kernels.gaussian_shots import MOST_LEVELS, MOST_PHOTONS, Shots
from .._kernels.wick_merge import Forms
from .._model.factors import Factor
from .._model.field import Field
from .._model.symplectic import williamson
from .._sampling.drawer import Drawer
from .._sampling.sampler import OUT_OF_REACH, Rates
from . import merge
from .hafnians import Kernel, operations_of
from .merge import Counts
from .scene import Layer, Scene

REMEDY = "Less squeezing, more loss, fewer sources or a shallower circuit cost less."

_MOST_ENTRIES = 2**22
# The price of a shot is the mean of so many rough ones.
_TRIAL_SHOTS = 24
# A normal mode with fewer thermal photons than this has only rounding.
_NO_NOISE = 1e-13


class GaussianDrawer(Drawer):
    """The layers are independent, so their counts add."""

    name = "hafnian chain"

    def __init__(self, scene: Scene) -> None:
        self._detectors = scene.detectors
        only_clicks = np.array([kind._resolution <= 1 for kind in scene.detectors.kinds])
        self._layers = [
            _LayerSampler(
                layer,
                scene.columns,
                [] if place else scene.counted,
                only_clicks[scene.detectors.which],
            )
            for place, layer in enumerate(scene.layers)
        ]
        self.width = 2 * scene.n_modes + 14 * max(len(layer.bargmann) for layer in self._layers)
        self.rates = functools.reduce(Rates.alongside, (layer.rates() for layer in self._layers))

    @staticmethod
    def takes(scene: Scene) -> bool:
        """Whether the photons are counted ones that enter beside the Gaussian light."""
        field, first = scene.fields[0], len(scene.layers[0].sources)
        links = field.pairing[:first, first:]
        is_own = (links == 1).any(axis=0) & (np.count_nonzero(links, axis=0) == 1)
        inputs = links.any(axis=1)
        is_empty = not (field.number[:first][inputs].any() or field.mean[:first][inputs].any())
        return not scene.kets and bool(is_own.all()) and is_empty

    def draw(self, shots: int, rng: np.random.Generator) -> Array:
        counts = functools.reduce(np.add, (layer.draw(shots, rng) for layer in self._layers))
        return self._detectors.drawn(counts, rng)


class _LayerSampler:
    def __init__(
        self, layer: Layer, columns: Array, photons: list[Factor], only_clicks: Array
    ) -> None:
        n, self._only_clicks = len(layer.sources), only_clicks
        self._photons = [ket._replace(modes=tuple(m - n for m in ket.modes)) for ket in photons]
        self._inputs = np.nonzero(layer.field.pairing[n:, :n])[1]
        columns = columns[:, layer.sources]
        self._detectors, states = np.nonzero(((columns != 0) + 0.0) @ (layer.states.T != 0))
        limits.require("The sampler", REMEDY, memory=48 * (len(states) + n) ** 2)
        self._rows = rows = columns[self._detectors] * layer.states[states]
        self._field = layer.field.part(np.arange(n))._replace(is_pure=layer.field.is_pure)
        pure, self._noise = _split(self._field)
        self._squeezing = pure.emptied(n).pairing
        self._husimi = np.linalg.cholesky((pure.excess + np.eye(2 * n)) / 2)
        # The vacuum that enters beside the sources fills I - rows·rows†.
        passed, axes = np.linalg.eigh(rows.conj().T @ rows)
        self._crowding = axes / (1 + np.sqrt((1 - passed).clip(0))) @ axes.conj().T
        first = len(self._inputs)
        self.bargmann = np.zeros((first + len(rows),) * 2, complex)
        self.bargmann[first:, first:] = rows @ self._squeezing @ rows.T
        self.bargmann[first:, :first] = rows[:, self._inputs]
        self.bargmann[:first, first:] = rows[:, self._inputs].T
        self._most_entries = np.ones(MOST_PHOTONS + 1)

    def _inputs_of(self, shots: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """The displacement of each source, and the photons of each hidden mode."""
        shifts = self._field.mean + _complex(
            rng.normal(size=(shots, len(self._noise))) @ self._noise
        )
        photons = np.zeros((shots, len(self._inputs)), np.int64)
        for ket in self._photons:
            terms = rng.choice(len(ket.counts), shots, p=ket.chances / ket.chances.sum())
            photons[:, list(ket.modes)] = ket.counts[terms]
        return shifts, photons

    def draw(self, shots: int, rng: np.random.Generator) -> Array:
        (shifts, photons), rows, first = self._inputs_of(shots, rng), self._rows, len(self._inputs)
        readings = np.zeros((shots, len(self._only_clicks)), np.int64)
        inputs = shifts + _complex(rng.normal(size=(shots, len(self._husimi))) @ self._husimi.T)
        loops = (shifts + (inputs - shifts).conj() @ self._squeezing) @ rows.T
        if not self.bargmann.any():  # What is seen is classical, as one arm of a pair source is.
            np.add.at(readings.T, self._detectors, rng.poisson(np.abs(loops.T) ** 2))
            return readings
        turns = np.exp(2j * np.pi * rng.random(photons.shape))
        inputs[:, self._inputs] = np.sqrt(rng.standard_gamma(photons + 1)) * turns
        vacuum = _complex(rng.normal(0, 0.5**0.5, (shots, 2 * len(rows))))
        outcomes = vacuum + (inputs - vacuum @ rows.conj() @ self._crowding.T) @ rows.T
        state = Shots(
            np.ascontiguousarray(np.hstack([inputs[:, self._inputs].conj(), loops])),
            np.pad(np.ascontiguousarray(outcomes.conj()), [(0, 0), (first, 0)]),
            np.pad(photons, [(0, 0), (0, len(rows))]),
            np.full(shots, first),
            readings,
        )
        space = np.empty((3, int(self._most_entries.max())), complex)
        fixed = self.bargmann, np.pad(self._detectors, (first, 0)), self._only_clicks
        shot, given = 0, np.zeros(0, complex)
        while (
            shot := kernel.draw(state, shot, given, *fixed, self._most_entries, space, rng)
        ) < shots:
            checkpoint()
            given = self._hard_row(state.loops[shot], state.counts[shot], state.rows[shot]).run()
        return readings

    def _linked(self, counts: Array, row: int) -> Array:
        members = np.empty(len(counts), np.int64)
        return members[: kernel.n_linked_rows(self.bargmann, counts, row, members)]

    def _hard_row(self, loops: Array, counts: Array, row: int) -> Job[Array]:
        """The amplitudes of a row."""
        members = np.append(self._linked(counts, row), row)
        state = Kernel(self.bargmann[members][:, members], loops[members])
        photons = counts[members[:-1]]
        routes = fastest_first([_on_a_circle(state, photons), _by_the_merge(state, photons)])
        return Job(f"a shot of {photons.sum()} photons or more", routes, REMEDY, is_fixed=True)

    def rates(self) -> Rates:
        """From rough shots, in which the light is thermal. They also set the size of the table."""
        n_rows, first, rng = len(self.bargmann), len(self._inputs), np.random.default_rng(0)
        per_shot = 40.0 * n_rows * len(self._husimi) + 500 * (n_rows + 1)
        if not self.bargmann.any():
            return Rates(per_shot, 1e5)
        spread = np.sqrt(self._field.number.diagonal().real.clip(0))
        sizes = (_TRIAL_SHOTS, 2 * len(spread))
        light = self._field.mean + spread * _complex(rng.normal(0, 0.5**0.5, sizes))
        photons = self._inputs_of(_TRIAL_SHOTS, rng)[1]
        power = (
            np.abs(light @ self._rows.T) ** 2 + photons @ np.abs(self._rows.T[self._inputs]) ** 2
        )
        counts = rng.poisson(power.clip(0, 1e9))
        counts = np.hstack(
            [photons, np.where(self._only_clicks[self._detectors], counts > 0, counts)]
        )
        is_dense = self.bargmann[first:, first:].all()
        # A dense circuit's hardest row is its last. Another's is that of the largest group.
        groups = [
            np.flatnonzero(shot) if is_dense else self._largest_group(shot) for shot in counts
        ]
        n_photons = np.array(
            [shot[group].sum() for shot, group in zip(counts, groups, strict=True)]
        )
        logs = [np.log1p(shot[group]).sum() for shot, group in zip(counts, groups, strict=True)]
        entries = np.exp(np.minimum(logs, 100))
        limit = np.minimum(
            _hard_seconds(np.arange(MOST_PHOTONS + 1)) / _ENTRY_SECONDS, _MOST_ENTRIES
        )
        self._most_entries = np.minimum(limit, max(256 * entries.max(), 2**12))
        is_easy = (n_photons <= MOST_PHOTONS) & (entries <= limit[n_photons.clip(0, MOST_PHOTONS)])
        seconds, memory = entries * _ENTRY_SECONDS, 48 * self._most_entries.max()
        if not is_easy.all():
            worst = int(np.where(is_easy, 0, entries).argmax())
            members = np.append(groups[worst], groups[worst][-1])
            state = Kernel(self.bargmann[members][:, members], np.ones(len(members), complex))
            routes = _on_a_circle, _by_the_merge
            hard = min(route(state, counts[worst, groups[worst]]).cost for route in routes)
            seconds, memory = np.where(is_easy, seconds, hard.seconds / 2), memory + hard.memory
        # The rows before the last cost a few times as much in all, or as much each in a long chain.
        repeats = 4 if is_dense else max(4, n_rows / 4)
        per_shot += 4 * n_rows**2 + 2500 * n_rows + repeats * seconds.mean() / speeds.SAMPLER
        return Rates(min(per_shot, OUT_OF_REACH), 1e6, 0, min(memory, OUT_OF_REACH))

    def _largest_group(self, counts: Array) -> Array:
        lit = np.flatnonzero(counts)
        return lit[max(matrices.connected(self.bargmann[lit][:, lit]), key=len, default=lit)]


#: To grow the table by one entry, and to read that a few times.
_ENTRY_SECONDS = 1e-8


def _hard_seconds(n_photons: Array) -> Array:
    return (n_photons + 1) * (operations_of(n_photons) * speeds.HAFNIAN + speeds.PERMANENT)


def _complex(quadratures: Array) -> Array:
    real, imaginary = np.hsplit(quadratures, 2)
    return np.asarray(real + 1j * imaginary)


def _is_pure(field: Field) -> bool:
    """N·(N + 1) = M̄·M. Unlike the normal modes, that shows however strong the squeezing is."""
    photons = np.trace(field.number + field.number @ field.number).real
    return bool(photons - np.vdot(field.pairing, field.pairing).real <= 16 * EPSILON * photons)


def _split(field: Field) -> tuple[Field, Array]:
    """A pure field without a mean, and rows whose sum with normal weights is its displacement."""
    n = field.n_modes
    if field.is_pure:
        return field._replace(mean=0 * field.mean), np.zeros((0, 2 * n))
    parts, noise = [], [np.zeros((0, 2 * n))]
    for modes in matrices.connected((field.number != 0) | (field.pairing != 0)):
        part = field.part(modes)
        if _is_pure(part):
            parts.append((modes.tolist(), part._replace(mean=0 * part.mean, is_pure=True)))
            continue
        if part.pairing.any():
            variances, symplectic = williamson(2 * part.excess + np.eye(2 * len(modes)))
            widths = np.tile(np.where(variances > 1 + _NO_NOISE, variances - 1, 0) / 4, 2)
            if widths.any():
                part = Field.of_covariance(symplectic @ symplectic.T, np.zeros(2 * len(modes)))
            parts.append((modes.tolist(), part._replace(mean=0 * part.mean, is_pure=True)))
        else:
            widths, symplectic = np.linalg.eigh(part.excess / 2)
        rows = np.zeros((2 * len(modes), 2 * n))
        rows[:, np.append(modes, modes + n)] = (symplectic * np.sqrt(widths.clip(0))).T
        noise.append(rows[widths > 0])
    return Field.joined(n, parts), np.concatenate(noise)


def _on_a_circle(state: Kernel, photons: Array) -> Route[Array]:
    """The polynomial P(z) of the kernel, from loop hafnians at roots of unity."""
    slopes, loop = state.matrix[-1, :-1], state.loops[-1]
    n_points, radius = int(photons[slopes != 0].sum()) + 1, math.hypot(1, abs(loop))
    if n_points > MOST_LEVELS / 2:
        return Route("hafnian", Cost(math.inf, math.inf), lambda: None)

    def job_at(point: int) -> Job[Scaled]:
        z = radius * np.exp(2j * np.pi * point / n_points)
        return Kernel(state.matrix[:-1, :-1], state.loops[:-1] + slopes * z).job(photons)

    def run() -> Result[Array] | None:
        values = [job_at(point).run().normalized() for point in range(n_points)]
        mantissas, exponents = map(np.array, zip(*values, strict=True))
        scaled = shift_array(mantissas, exponents - exponents.max())
        coefficients = np.fft.fft(scaled) / n_points
        # Rounding in a high power would grow by the root of its factorial.
        coefficients[np.abs(coefficients) < 1e-13 * np.abs(coefficients).max()] = 0
        polynomial = np.trim_zeros(coefficients, "b")
        polynomial = polynomial * radius ** -np.arange(len(polynomial), dtype=float)
        levels = np.zeros((3, MOST_LEVELS), complex)
        levels[2] = np.sqrt(np.arange(MOST_LEVELS))
        n_levels = kernel.levels_of(polynomial, loop, state.matrix[-1, -1], levels)
        counts = np.arange(n_levels)
        # The circle must be where the state is, or its coefficients have too few digits there.
        mean = (
            counts
            @ np.abs(levels[0, :n_levels]) ** 2
            / (np.linalg.norm(levels[0, :n_levels]) ** 2 or 1)
        )
        return (
            Result(levels[0, :n_levels].copy()) if n_levels and mean < _MOST_ON_A_CIRCLE else None
        )

    cost = job_at(0).cost.beside(seconds=speeds.PERMANENT).repeated(n_points)
    return Route("hafnian", cost, run, may_miss=True)


_MOST_ON_A_CIRCLE = 12


def _by_the_merge(state: Kernel, photons: Array) -> Route[Array]:
    """All the amplitudes with fewer photons, which keeps its digits for bright light."""
    size, earlier = len(state.loops), Counts.box(photons.tolist())
    no_rows = np.zeros((1, 0, size), complex)
    forms = Forms(np.zeros((1, 1), np.int64), no_rows, no_rows, no_rows, np.zeros(0))

    def cost_of(n_levels: int) -> Cost:
        entries = earlier.size * n_levels
        return Cost.of(
            entries * (2 * size + 30) * size, speeds.WICK_MERGE, entries * (40 * size + 60)
        )

    def run() -> Result[Array]:
        n_levels = first_levels
        while True:
            cost = cost_of(n_levels)
            limits.require(
                "A shot of such bright light",
                REMEDY,
                memory=cost.memory,
                operations=cost.operations,
            )
            lattices = merge.lattice_of(()), merge.lattice_of((earlier, Counts.box([n_levels - 1])))
            arrays = (
                state.matrix[None].copy(),
                state.loops[None],
                forms,
                np.eye(size, dtype=complex),
            )
            mantissas, exponents = (
                a[0, -n_levels:] for a in merge.run(*arrays, *lattices, cost.seconds)
            )
            found = shift_array(mantissas, (exponents - exponents.max()).clip(-5000))
            weights = np.abs(found := found / np.abs(found).max()) ** 2
            if weights[-2:].sum() < kernel.TAIL * weights.sum():
                return Result(found)
            n_levels *= 2

    first_levels = int(photons.sum() + 1.5 * abs(state.loops[-1]) ** 2) + 24
    return Route("wick merge", cost_of(2 * first_levels), run)
