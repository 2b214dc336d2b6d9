"""Picking a sampler, from the problem alone."""

import numpy as np

from .._base.matrices import connected
from .._base.types import Array
from .chain import ChainSampler
from .clifford import GlynnSampler, Independent, MergeSampler
from .isometry import Isometry, Sampler

# Below this cost per shot, looking for structure costs more than it can save.
_CHEAP = 1e5
# The shots that a call's overhead is weighed against.
_USUAL_SHOTS = 500


class Together:
    """Samplers of separate sources, as one."""

    def __init__(self, parts: list[tuple[Array, Sampler]]) -> None:
        self._parts = parts
        self.operations = sum(sampler.operations for _, sampler in parts)
        self.overhead = sum(sampler.overhead for _, sampler in parts)
        self.memory = max((sampler.memory for _, sampler in parts), default=0.0)

    def draw(self, counts: Array, rng: np.random.Generator, out: Array) -> None:
        for sources, sampler in self._parts:
            sampler.draw(counts.take(sources, axis=1), rng, out)


def _price(sampler: Sampler) -> float:
    return sampler.operations + sampler.overhead / _USUAL_SHOTS


def choose(isometry: Isometry) -> Sampler:
    """The cheapest exact sampler for identical photons."""
    n_sources = len(isometry.most)
    isometry = isometry.part(np.arange(n_sources))
    if n_sources <= 1:
        return Independent(isometry)
    options: list[Sampler] = [GlynnSampler(isometry), MergeSampler(isometry)]
    if min(map(_price, options)) > _CHEAP and not isometry.matrix.all():
        options.append(ChainSampler(isometry))
        reached = (isometry.matrix != 0).astype(np.float32)
        if len(groups := connected(reached.T @ reached > 0)) > 1:
            options.append(Together([(group, choose(isometry.part(group))) for group in groups]))
    return min(options, key=_price)
