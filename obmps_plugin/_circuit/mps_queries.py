"""The queries of a circuit whose state is an MPS: after a nonlinear gate, or from a user's MPS."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from .._base import checks, limits
from .._base.accuracy import NEGLIGIBLE
from .._base.jobs import Job
from .._base.routes import Route
from .._base.types import Array
from .._densities import arrays
from .._densities.arrays import Cut
from .._obmps.truncated import measuring
from .._obmps.truncated.mps import SectorMPS
from .._obmps.truncated.truncation import Truncation
from .._state.accounts import Info, handed_out, warn_of_error, whole_norm
from .._state.sampling import along_canonical
from . import control, evolution, trajectories
from .builder import Builder
from .evolution import Evolved
from .output import NOTHING, Readings
from .program import is_lossy

Value = TypeVar("Value")


def to_mps(circuit: Builder, cut: Truncation, info: Info) -> Job[Any]:
    """The gates keep to the circuit's own `cutoff_dim`, and that of `cut` is for the result."""
    names = circuit._given.names if circuit._given else {}
    on_the_way = cut._replace(cutoff_dim=circuit._truncation.cutoff_dim)

    def wrapped(evolved: Evolved) -> Any:
        state = evolved.finished(cut.cutoff_dim)
        error = control.error_of_state(circuit, on_the_way, evolved, cut.cutoff_dim, is_asked=False)
        canonical = state.canonical()._replace(dropped=state.dropped)
        canonical = canonical._replace(dropped=error, whole_norm=whole_norm(canonical))
        return handed_out(canonical, cut.cutoff_dim or state.dimension, info, **names)

    return evolution.evolved(circuit, on_the_way).then(wrapped)


def fidelity_estimate(circuit: Builder) -> Job[float]:
    cut = circuit._truncation

    def kept(evolved: Evolved) -> float:
        return 1 - control.error_of_state(circuit, cut, evolved, cut.cutoff_dim, is_asked=True)

    return evolution.evolved(circuit, cut).then(kept)


class MPSOutput:
    """What `Output` is to a linear circuit. A dimension of None is known only after the run."""

    def __init__(self, circuit: Builder) -> None:
        self._circuit, self._cut = circuit, circuit._truncation

    @property
    def is_lossy(self) -> bool:
        return any(map(is_lossy, self._circuit._gates))

    def cutoff(self, cutoff_dim: int | None) -> int | None:
        if cutoff_dim is None:
            return self._cut.cutoff_dim
        return checks.integer(cutoff_dim, "cutoff_dim", 1)

    def _asked(
        self, question: Callable[[SectorMPS, Array], Value], dim: int | None = None
    ) -> Job[Value]:
        """The job that puts a `question` to the state and the sites of its modes.

        With a `dim` above the circuit's, it also sees the higher counts that the state holds.
        """
        circuit, cut = self._circuit, self._cut
        cutoff_dim = cut.cutoff_dim and max(cut.cutoff_dim, dim or 1)

        def answer(evolved: Evolved) -> Value:
            value = question(evolved.finished(cutoff_dim), evolved.sites)
            error = control.error_of_state(circuit, cut, evolved, cutoff_dim, is_asked=False)
            warn_of_error(error)
            return value

        return evolution.evolved(circuit, cut).then(answer)

    def amplitude(self, pattern: Array, if_mixed: str) -> Job[complex]:
        """With loss, the error `if_mixed` is raised unless the pattern holds all the photons."""

        def amplitude(state: SectorMPS, sites: Array) -> complex:
            if len(state.sites) > len(sites) and pattern.sum() < state.most_photons:
                raise ValueError(if_mixed)
            with_sinks = np.zeros(len(state.sites), np.int64)
            with_sinks[sites] = pattern
            return measuring.amplitude(state, with_sinks.tolist()).value()

        return self._asked(amplitude)

    def marginal(self, modes: list[int], dim: int | None, given: Readings = NOTHING) -> Job[Cut]:
        return self._reduced("an array of probabilities", modes, dim, given, is_diagonal=True)

    def density(self, modes: list[int], dim: int | None) -> Job[Cut]:
        return self._reduced("a density matrix", modes, dim, NOTHING, is_diagonal=False)

    def _reduced(
        self, what: str, modes: list[int], dim: int | None, given: Readings, is_diagonal: bool
    ) -> Job[Cut]:
        def reduced(state: SectorMPS, sites: Array) -> Cut:
            size = dim or max(state.sites[site].dimension for site in sites.tolist())
            fixed = {int(sites[mode]): count for mode, count in given.counts.items()}
            array = measuring.reduced_state(state, sites[modes].tolist(), size, fixed, is_diagonal)
            whole = float(measuring.reduced_state(state, [], size, fixed, True).real)
            if is_diagonal:
                array = np.maximum(array.real, 0)
            else:
                array = array.reshape(size ** len(modes), -1)
            inside = float((array.sum() if is_diagonal else array.trace()).real)
            missing = 1 - inside / whole if whole > inside + NEGLIGIBLE * whole else 0.0
            return np.asarray(array * measuring.weight(state)), missing

        return self._array_job(what, reduced, dim, len(modes) if is_diagonal else 2 * len(modes))

    def ket(self, dim: int | None) -> Job[Cut]:
        """The amplitudes of a pure state, with an axis per mode."""

        def dense(state: SectorMPS, sites: Array) -> Cut:
            size = dim or state.dimension
            limits.require("A dense state", "Lower `cutoff_dim`.", memory=48 * size ** len(sites))
            ket = np.ones((1, 1), complex)
            for site in [] if state.is_zero else state.sites:
                ket = np.tensordot(ket, site.dense(size), 1).reshape(-1, site.right.size)
            missing = 0.0 if state.is_zero else max(1 - float(np.vdot(ket, ket).real), 0.0)
            ket = np.broadcast_to(ket, (size ** len(sites), 1)) * state.scale.value()
            return ket.reshape((size,) * len(sites)), missing

        return self._array_job("a dense state", dense, dim, self._circuit.N)

    def _array_job(
        self, what: str, question: Callable[[SectorMPS, Array], Cut], dim: int | None, n_axes: int
    ) -> Job[Cut]:
        def routes() -> Iterator[Route[Cut]]:
            yield self._asked(question, dim).as_route()

        return arrays.array_job(what, routes(), dim or 1, n_axes, 32, evolution.REMEDY)

    def sample(self, shots: int, rng: np.random.Generator) -> Job[Iterator[Array]]:
        if self.is_lossy or self._circuit._is_dephased:
            job = trajectories.sample(self._circuit, shots, rng)
        else:
            limits.require(f"{shots} samples", memory=16 * shots * self._circuit.N)
            job = self._asked(lambda s, _: along_canonical(s.canonical(), s.dimension, shots, rng))
        return job.then(lambda samples: iter([samples]))
