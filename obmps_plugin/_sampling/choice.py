"""Picking a sampler, from the problem alone."""

import functools
from collections.abc import Iterator

import numpy as np

from .._base import matrices, speeds
from .._base.jobs import preferred, seconds_to_beat
from .._base.routes import Cost, Route, exact, fastest_first
from .._base.types import Array
from .._loops.wiring import Wiring
from .._model.isometry import Isometry
from .clifford import GlynnSampler, Independent, MergeSampler
from .mode_by_mode import ModeByModeSampler
from .sampler import Rates, Sampler

# The shots that a call's overhead is weighed against.
_USUAL_SHOTS = 500


class Together:
    """Samplers of separate sources, as one. It takes the name of the slowest."""

    def __init__(self, parts: list[tuple[Array, Sampler]]) -> None:
        self._parts = parts
        samplers = [sampler for _, sampler in parts]
        self.rates = functools.reduce(Rates.alongside, (sampler.rates for sampler in samplers))
        interfering = [sampler for sampler in samplers if sampler.name != Independent.name]
        self.name = max(interfering or samplers, key=_seconds_per_shot).name

    def draw(self, counts: Array, rng: np.random.Generator, out: Array) -> None:
        for sources, sampler in self._parts:
            sampler.draw(counts.take(sources, axis=1), rng, out)


def choose(isometry: Isometry) -> Sampler:
    """The cheapest exact sampler for identical photons."""
    return preferred(_routes(isometry.part(np.arange(len(isometry.most)))))


def quickest(samplers: list[Sampler]) -> Sampler:
    return preferred(fastest_first(map(_offered, samplers)))


def needs_no_rival(wiring: Wiring, sampler: Sampler) -> bool:
    """Whether a `sampler` on a circuit's gates beats forming its matrix, or looking into that."""
    seconds = _seconds_per_shot(sampler)
    if wiring.is_long:
        return seconds < speeds.CHUNK * wiring.shape[0]
    return seconds_to_beat(Cost(seconds)) < speeds.CALL * wiring.shape[0] / 10


def _seconds_per_shot(sampler: Sampler) -> float:
    rates = sampler.rates
    return (rates.operations_per_shot + rates.operations_per_call / _USUAL_SHOTS) * speeds.SAMPLER


def _offered(sampler: Sampler) -> Route[Sampler]:
    return exact(sampler.name, Cost(_seconds_per_shot(sampler)), lambda: sampler)


def _routes(isometry: Isometry) -> Iterator[Route[Sampler]]:
    if len(isometry.most) <= 1:
        yield _offered(Independent(isometry))
        return
    routes = fastest_first([_offered(GlynnSampler(isometry)), _offered(MergeSampler(isometry))])
    n_rows, n_sources = isometry.matrix.shape
    has_zeros = np.count_nonzero(matrices.values_of(isometry.matrix)) < n_rows * n_sources
    if routes[0].cost.seconds <= speeds.QUICK_SHOT or not has_zeros:
        yield from routes
        routes = []
    routes.append(_offered(ModeByModeSampler(isometry)))
    reached = (isometry.matrix != 0).astype(np.float32)
    if len(apart := matrices.connected(reached.T @ reached)) > 1:
        routes.append(
            _offered(Together([(sources, choose(isometry.part(sources))) for sources in apart]))
        )
    if len(apart) == 1 and has_zeros:
        from .memory_modes import MemorySampler

        seconds = seconds_to_beat(*routes)
        if (sampler := MemorySampler.found_in(isometry, seconds, _USUAL_SHOTS)) is not None:
            routes.append(_offered(sampler))
    yield from fastest_first(routes)
