"""Exact shots of Gaussian light and counted photons behind passive optics.

A mixed state is a pure one, displaced at random. The kernel `gaussian_shots` draws from that, and
hands back the rows whose state takes large hafnians, or more care than it has.
"""

import functools

import numpy as np

from .._base import limits, matrices, speeds
from .._base.chunks import checkpoint
from .._base.jobs import Job
from .._base.types import Array
from .._kernels import gaussian_shots as kernel
from .._kernels.gaussian_shots import MOST_PHOTONS, Shots
from .._model.factors import Factor
from .._sampling.drawer import Drawer
from .._sampling.sampler import OUT_OF_REACH, Rates
from . import hard_rows, noise
from .hafnians import Kernel
from .hard_rows import REMEDY
from .scene import Layer, Scene

# For each number of photons: with more entries, a sum over signs is quicker than the table.
_MOST_ENTRIES = 600 + np.arange(MOST_PHOTONS + 1.0) ** 4 / 40
# To grow the table by one entry, and to read that a few times.
_ENTRY_SECONDS = 6e-9
# A row that takes longer leaves the kernel, so that Ctrl-C stays prompt.
_MOST_STEPS = speeds.CHUNK / speeds.HAFNIAN_LINE
# The price of a shot is the mean of so many rough ones.
_TRIAL_SHOTS, _MOST_FOR_RARE_SHOTS = 96, 20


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
        rows, self._gain = columns[self._detectors] * layer.states[states], 1.0
        self._field = layer.field.part(np.arange(n))._replace(is_pure=layer.field.is_pure)
        if not photons:
            self._field, rows, self._gain = noise.before_an_amplifier(self._field, rows)
        self._rows, n = rows, self._field.n_modes
        pure, self._noise = noise.pure_and_displaced(self._field)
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
        counts = self._unamplified(shots, rng)
        if self._gain > 1:  # Each photon, and the vacuum of each row, brings thermal light.
            seeds = counts + np.bincount(self._detectors, minlength=counts.shape[1])
            counts += rng.poisson(rng.standard_gamma(seeds) * (self._gain - 1))
        return counts

    def _unamplified(self, shots: int, rng: np.random.Generator) -> Array:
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
        space = np.empty((3, int(_MOST_ENTRIES[-1])), complex)
        fixed = self.bargmann, np.pad(self._detectors, (first, 0)), self._only_clicks
        shot, given = 0, np.zeros(0, complex)
        room = _MOST_ENTRIES, _MOST_STEPS, space
        while (shot := kernel.draw(state, shot, given, *fixed, *room, rng)) < shots:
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
        return hard_rows.job(state, counts[members[:-1]])

    def rates(self) -> Rates:
        """From rough shots, in which only the wide quadrature of each source has light."""
        n_rows, first, rng = len(self.bargmann), len(self._inputs), np.random.default_rng(0)
        per_shot = 40.0 * n_rows * len(self._husimi) + 500 * (n_rows + 1)
        if not self.bargmann.any():
            return Rates(per_shot, 1e5)
        number, pairing = self._field.number.diagonal().real.clip(0), self._field.pairing.diagonal()
        wide = np.minimum((number + np.abs(pairing)) / 2, number)
        normal = rng.normal(size=(_TRIAL_SHOTS, 2 * len(number)))
        light = self._field.mean + _complex(normal * np.sqrt(np.append(wide, number - wide)))
        photons = self._inputs_of(_TRIAL_SHOTS, rng)[1]
        of_photons = photons @ np.abs(self._rows.T[self._inputs]) ** 2
        counts = rng.poisson((np.abs(light @ self._rows.T) ** 2 + of_photons).clip(0, 1e9))
        clicked = np.where(self._only_clicks[self._detectors], counts > 0, counts)
        counts, is_dense = np.hstack([photons, clicked]), self.bargmann[first:, first:].all()
        # A dense circuit's hardest row is its last. Another's is that of the largest group.
        if not is_dense:
            counts = np.array([self._largest_group(shot) for shot in counts[: _TRIAL_SHOTS // 4]])
        entries = np.exp(np.minimum(np.log1p(counts).sum(axis=1), 100))
        pairs = counts.sum(axis=1) / 2
        by_signs = pairs**2 * (45 + 1.5 * pairs) * np.sqrt(entries) / 8 * speeds.HAFNIAN_LINE
        seconds, memory = np.minimum(entries * _ENTRY_SECONDS, by_signs), 48 * _MOST_ENTRIES[-1]
        if (is_hard := (seconds > speeds.CHUNK) | (2 * pairs > MOST_PHOTONS)).any():
            worst = counts[np.where(is_hard, entries, 0).argmax()]
            members = np.append(lit := np.flatnonzero(worst), lit[-1])
            state = Kernel(self.bargmann[members][:, members], np.ones(len(members), complex))
            hard = hard_rows.job(state, worst[lit]).cost
            seconds, memory = np.where(is_hard, hard.seconds / 2, seconds), memory + hard.memory
        # The rows before the last cost a few times as much in all, or as much each in a long chain.
        repeats = 4 if is_dense else max(4, n_rows / 4)
        # Shots too rare for the trials take much of the time, the more the wider those spread.
        rare = min(2 * np.exp(np.log(seconds + speeds.CALL).var()), _MOST_FOR_RARE_SHOTS)
        per_shot += 4 * n_rows**2 + 2000 * n_rows + repeats * rare * seconds.mean() / speeds.SAMPLER
        return Rates(min(per_shot, OUT_OF_REACH), 1e6, 0, min(memory, OUT_OF_REACH))

    def _largest_group(self, counts: Array) -> Array:
        """The counts of the most rows that are linked, and 0 for the others."""
        lit = np.flatnonzero(counts)
        group = lit[max(matrices.connected(self.bargmann[lit][:, lit]), key=len, default=lit)]
        return np.where(np.isin(np.arange(len(counts)), group), counts, 0)


def _complex(quadratures: Array) -> Array:
    real, imaginary = np.hsplit(quadratures, 2)
    return np.asarray(real + 1j * imaginary)
