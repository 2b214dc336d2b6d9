"""Random phases: the matrices of many draws at once, and samples with new phases for each shot."""

import functools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from .._base import limits, speeds
from .._base.accuracy import NEGLIGIBLE, PRINTED_GAIN
from .._base.chunks import checkpoint
from .._base.jobs import Job
from .._base.optics import Optics
from .._base.routes import Cost, Route
from .._base.types import Array, Matrix
from .._model.core import refuse_gain
from .._model.factors import Factor, occupied_modes
from .._model.isometry import with_sinks
from .._model.light import Emitter
from .._sampling.drawer import Drawer
from .._sampling.sampler import Rates
from . import loops, product
from .gates import MOST_DENSE_MODES, Gate
from .gaussian_output import GaussianOutput
from .output import Output

# With more photons, light cones, loss and bunching save more than planning for them costs.
_FEW_PHOTONS = 16

_Draw = Callable[[int, np.random.Generator], Array]


class NoisyGates:
    """The noisy gates of a circuit, and some columns of its matrix for each draw of their phases.

    Dense columns go through the gates for many draws at once, and through those before the noise
    only once. A large circuit with many columns has none: each draw multiplies its own sparse rows.
    """

    def __init__(self, n_modes: int, columns: Array, gates: Sequence[Gate]) -> None:
        #: The places of the noisy gates in the circuit.
        self.places = [place for place, gate in enumerate(gates) if gate._is_noise]
        self._sigmas = np.array([gates[place].params[0] for place in self.places])
        first = self.places[0] if self.places else len(gates)
        self._gates, self._columns = tuple(gates[first:]), None
        #: The numbers that one draw holds.
        self.entries = len(self.places) + 1
        #: Its multiply-adds. Without dense columns, a gate takes about four calls of NumPy.
        self.operations = 4 * speeds.CALL / speeds.SAMPLER * len(gates)
        if n_modes <= MOST_DENSE_MODES or len(columns) <= _FEW_PHOTONS:
            limits.require(f"The matrix of {n_modes} modes", memory=32 * n_modes * len(columns))
            self._columns = np.zeros((n_modes, len(columns)), complex)
            self._columns[columns, np.arange(len(columns))] = 1
            product.propagate(self._columns, gates[:first])
            self.entries += self._columns.size
            self.operations = 4.0 * len(columns) * sum(len(g.qubits) ** 2 for g in self._gates)

    def draw(self, draws: int, rng: np.random.Generator) -> tuple[Array, Array | list[None]]:
        """Phases of shape (draws, noisy gates), and matrices of shape (draws, modes, columns)."""
        phases = rng.standard_normal((draws, len(self._sigmas))) * self._sigmas
        if self._columns is None:
            return phases, [None] * draws
        rows = np.repeat(self._columns[:, None], draws, axis=1)
        product.propagate(rows, self._gates, phases.T)
        return phases, rows.transpose(1, 0, 2)


def with_phases(gates: Sequence[Gate], places: list[int], phases: Array) -> list[Gate]:
    """The gates, with a phase shift in place of each noisy one."""
    drawn = list(gates)
    for place, phase in zip(places, phases.tolist(), strict=True):
        drawn[place] = Gate("PHASE", (phase,), gates[place].qubits, gates[place].round)
    return drawn


class _Dephased(Drawer):
    def __init__(self, name: str, draw: _Draw, rates: Rates, width: int) -> None:
        self.name, self._draw, self.rates, self.width = name, draw, rates, width

    def draw(self, shots: int, rng: np.random.Generator) -> Array:
        return self._draw(shots, rng)


class _Shots:
    """Draws samples, each with its own phases, in either of two ways."""

    def __init__(self, n_modes: int, factors: Sequence[Factor], gates: Sequence[Gate]) -> None:
        self._n_modes, self._factors, self._gates = n_modes, factors, tuple(gates)
        unmixed = Output(Optics(product.identity(n_modes)), factors, False)
        unmixed.require_a_norm()
        self._inputs = unmixed.model.sources
        self._noise = NoisyGates(n_modes, occupied_modes(factors), gates)
        self._may_lose = any(gate.label in ("LOSS", "INTERFEROMETER") for gate in gates)
        self._n_photons = 0 if unmixed.photons is None else int(unmixed.photons.sum())

    def routes(self, shots: int, rng: np.random.Generator) -> Iterator[Route[Iterator[Array]]]:
        """A few photons go straight to a kernel. Otherwise each draw chooses its own sampler."""

        def route(name: str, draw: _Draw, each: Cost) -> Route[Iterator[Array]]:
            per_shot = max(each.operations, each.seconds / speeds.SAMPLER) + self._noise.operations
            per_call = speeds.CALL / speeds.SAMPLER * len(self._gates)
            # A shot holds its matrix a few times over, with the sinks.
            width = 12 * self._noise.entries + self._n_modes
            rates = Rates(per_shot, per_call, bytes_per_call=each.memory)
            return _Dephased(name, draw, rates, width).route(shots, rng)

        if 0 < (n := self._n_photons) <= _FEW_PHOTONS:
            each = Cost.of(3 * n * 2**n, speeds.SAMPLER).beside(seconds=speeds.CALL)
            yield route("clifford/glynn", self._by_kernel, each)
        any_rng = np.random.default_rng(0)  # All draws cost about the same.
        phases, columns = self._noise.draw(1, any_rng)
        each = self._output(phases[0], columns[0]).sample(1, any_rng).cost
        yield route("each draw", self._one_by_one, each.beside(seconds=speeds.EXPERIMENT))

    def _one_by_one(self, shots: int, rng: np.random.Generator) -> Array:
        phases, columns = self._noise.draw(shots, rng)
        samples = np.empty((shots, self._n_modes), np.int64)
        for shot in range(shots):
            checkpoint()
            samples[shot] = next(self._output(phases[shot], columns[shot]).sample(1, rng).run())[0]
        return samples

    def _output(self, phases: Array, columns: Matrix | None) -> Output:
        if columns is not None:
            return Output(Optics(columns), self._inputs.factors, self._may_lose)
        gates = with_phases(self._gates, self._noise.places, phases)
        optics = loops.multiplied(self._n_modes, self._factors, gates)
        return Output(optics, self._factors, self._may_lose)

    def _by_kernel(self, shots: int, rng: np.random.Generator) -> Array:
        from .._kernels.samplers import glynn_shots

        columns = np.asarray(self._noise.draw(shots, rng)[1])
        isometries = _completed(columns) if self._may_lose else columns
        by_source = np.ascontiguousarray(isometries.transpose(0, 2, 1))
        counts, targets = self._inputs.counts[None].copy(), np.arange(isometries.shape[1])
        uniforms = rng.random((len(columns), 1, 2, int(counts.sum())))
        out = np.zeros((len(columns), 1, len(targets)), np.int64)
        for isometry, numbers, sample in zip(by_source, uniforms, out, strict=True):
            glynn_shots(isometry, counts, numbers, targets, sample)
        return out[:, 0, : self._n_modes]


def _completed(columns: Array) -> Array:
    """Each matrix of a stack as an isometry, with rounding divided out as an `Experiment` does."""
    overlaps = columns.conj().transpose(0, 2, 1) @ columns
    if np.abs(overlaps - np.eye(overlaps.shape[1])).max() < NEGLIGIBLE:
        return columns
    most_power = np.maximum(np.linalg.eigvalsh(overlaps)[:, -1], 1)
    if (gain := most_power.max() ** 0.5) > 1 + PRINTED_GAIN + NEGLIGIBLE:
        refuse_gain(gain)
    return with_sinks(columns, most_power[:, None, None])


def sample(
    n_modes: int,
    factors: Sequence[Factor],
    gates: Sequence[Gate],
    shots: int,
    rng: np.random.Generator,
) -> Job[Iterator[Array]]:
    """Batches of samples of the input `factors` behind the dephased `gates`."""
    drawer = _Shots(n_modes, factors, gates)

    def remedy() -> str:
        if next(drawer.routes(1, rng)).cost.fits():
            return "Draw fewer at a time."
        return "Fewer photons, more loss or a shallower circuit cost less."

    what = f"drawing {shots} samples with dephasing"
    return Job(what, drawer.routes(shots, rng), remedy, is_fixed=True)


def sample_of_gaussian_light(
    n_modes: int,
    inputs: Sequence[Emitter],
    gates: Sequence[Gate],
    shots: int,
    rng: np.random.Generator,
) -> Job[Iterator[Array]]:
    """The same for a circuit with squeezers. Each shot has a state of its own."""
    noise = NoisyGates(n_modes, np.zeros(0, np.int64), gates)
    draw = functools.partial(_gaussian_shots, n_modes, tuple(inputs), tuple(gates), noise)
    one = GaussianOutput(
        n_modes, inputs, with_phases(gates, noise.places, np.ones(len(noise.places)))
    )
    each = one.sample(1, rng).cost.beside(seconds=speeds.EXPERIMENT + 4 * speeds.CALL * len(gates))
    rates = Rates(each.seconds / speeds.SAMPLER, 0, bytes_per_call=each.memory)
    route = _Dephased("each draw", draw, rates, n_modes + noise.entries).route(shots, rng)
    return Job(f"drawing {shots} samples with dephasing", [route], is_fixed=True)


def _gaussian_shots(
    n_modes: int,
    inputs: Sequence[Emitter],
    gates: Sequence[Gate],
    noise: NoisyGates,
    shots: int,
    rng: np.random.Generator,
) -> Array:
    samples = np.empty((shots, n_modes), np.int64)
    for shot, phases in enumerate(noise.draw(shots, rng)[0]):
        output = GaussianOutput(n_modes, inputs, with_phases(gates, noise.places, phases))
        samples[shot] = next(output.sample(1, rng).run())[0]
    return samples
