"""Random phases: the matrices of many draws at once, and samples with new phases for each shot."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._base.chunks import checkpoint
from .._base.types import Array
from .._counting.experiment import Experiment
from .._mixed.light import Light
from .._model.transfer import NEGLIGIBLE, ROUNDING
from .._networks.definition import Factor
from .._sampling.batches import Batches
from .gates import Gate, propagate

# With more photons, light cones, loss and bunching save more than planning for them costs.
_FEW_PHOTONS = 16
# Python's share of a shot, in multiply-adds: one call of a kernel, or planning a sampler.
_CALL, _PLANNING = 1e4, 5e6


class Noise:
    """Some columns of a dephased circuit's matrix. The gates before the noise act only once."""

    def __init__(self, columns: Array, gates: Sequence[Gate]) -> None:
        #: The places of the noisy gates in the circuit.
        self.places = [place for place, gate in enumerate(gates) if gate._is_noise]
        first = self.places[0] if self.places else len(gates)
        propagate(columns, gates[:first])
        self.columns, self._gates = columns, tuple(gates[first:])
        self._sigmas = np.array([gates[place].params[0] for place in self.places])
        self.operations = float(columns.shape[1] * sum(len(g.qubits) ** 2 for g in self._gates))

    def draw(self, draws: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Phases of shape (draws, noisy gates), and matrices of shape (draws, modes, columns)."""
        phases = rng.standard_normal((draws, len(self._sigmas))) * self._sigmas
        rows = np.repeat(self.columns[:, None], draws, axis=1)
        propagate(rows, self._gates, phases.T)
        return phases, rows.transpose(1, 0, 2)


class _Shots:
    """Draws samples, each with its own phases, and says what that costs."""

    def __init__(self, source: Light, gates: Sequence[Gate]) -> None:
        definition = source.definition
        sources = np.flatnonzero(definition.largest_counts)
        self._sources, self._factors = sources, definition.factors
        self._counts = None if source.photons is None else source.photons[sources]
        self._noise = Noise(definition.matrix[:, sources], gates)
        self._may_lose = any(gate.label in ("LOSS", "INTERFEROMETER") for gate in gates)
        total = definition.input_range[1]
        self._few = self._counts is not None and 0 < total <= _FEW_PHOTONS
        own = _CALL + 3 * total * 2.0**total if self._few else _PLANNING
        self.operations, self.overhead = own + 4 * self._noise.operations, 1e4 * len(gates)
        #: The numbers that one shot holds, as 8-byte entries.
        self.width = 8 * (definition.n_modes + len(sources)) * (len(sources) + 1)
        self.width += 4 * len(self._noise.places)
        self.memory = max(8.0 * self.width, 2e7)

    def require(self, shots: int) -> None:
        """Where each shot plans its own sampler, refuse what one draw's would for all of them."""
        if self._counts is not None and not self._few:
            columns = self._noise.draw(1, np.random.default_rng(0))[1][0]
            Experiment(columns, self._counts)._sample_batches(shots, 0)  # It draws nothing yet.

    def __call__(self, shots: int, rng: np.random.Generator) -> Array:
        matrices = self._noise.draw(shots, rng)[1]
        if self._few:
            return self._by_kernel(matrices, rng)
        samples = np.empty(matrices.shape[:2], np.int64)
        for sample, columns in zip(samples, matrices, strict=True):
            checkpoint()
            if self._counts is not None:
                sample[:] = Experiment(columns, self._counts).sample(1, seed=rng)[0]
            else:
                sample[:] = next(self._light(columns, self._factors).sample(1, rng))[0]
        return samples

    def _light(self, columns: Array, factors: Sequence[Factor]) -> Light:
        matrix = np.zeros((len(columns), len(columns)), complex)
        matrix[:, self._sources] = columns
        return Light(matrix, factors, self._may_lose)

    def _by_kernel(self, matrices: Array, rng: np.random.Generator) -> Array:
        from .._kernels.samplers import glynn_shots

        assert self._counts is not None
        shots, n_modes, _ = matrices.shape
        if self._may_lose:
            matrices = self._with_sinks(matrices)
        columns = np.ascontiguousarray(matrices.transpose(0, 2, 1))
        counts, targets = self._counts[None].copy(), np.arange(matrices.shape[1])
        uniforms = rng.random((shots, 1, 2, int(counts.sum())))
        out = np.zeros((shots, 1, len(targets)), np.int64)
        for own, numbers, sample in zip(columns, uniforms, out, strict=True):
            glynn_shots(own, counts, numbers, targets, sample)
        return out[:, 0, :n_modes]

    def _with_sinks(self, matrices: Array) -> Array:
        """Complete each matrix to an isometry, dividing out rounding as an `Experiment` does."""
        overlaps = matrices.conj().transpose(0, 2, 1) @ matrices
        if np.abs(overlaps - np.eye(overlaps.shape[1])).max() < NEGLIGIBLE:
            return matrices
        powers, vectors = np.linalg.eigh(overlaps)
        gains = np.maximum(powers[:, -1:], 1)
        if gains.max() > (1 + ROUNDING) ** 2:
            assert self._counts is not None
            Experiment(matrices[gains.argmax()], self._counts)  # It refuses the gain.
        sinks = vectors.conj() * np.sqrt((1 - powers / gains).clip(0))[:, None]
        return np.concatenate(
            [matrices / np.sqrt(gains)[:, None], sinks.transpose(0, 2, 1)], axis=1
        )


def sample(
    source: Light, gates: Sequence[Gate], shots: int, rng: np.random.Generator
) -> Iterator[Array]:
    """Batches of samples of the light `source` behind the dephased `gates`."""
    drawer = _Shots(source, gates)
    batches = Batches(drawer, drawer, drawer.width, rng)  # type: ignore[arg-type]
    batches.require(shots, f"Drawing {shots} samples with dephasing")
    drawer.require(shots)
    return batches.run(0, shots)
