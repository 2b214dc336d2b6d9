"""Samples of a run's history as one circuit."""

from collections.abc import Collection

import numpy as np

from ..._base.types import Array
from ..._circuit.circuit import Circuit
from ..._circuit.mps_queries import MPSOutput
from ..._circuit.output import Readings
from ..._model.factors import Factor, MixedFactor
from ..._sampling.batches import collect

_MOST_REJECTED = 2**21


def sample(
    circuit: Circuit, given: Readings, mixed: Collection[int], shots: int, rng: np.random.Generator
) -> Array:
    """Counts of the modes without a known count, in shots that agree with all readings.

    The modes `mixed` are the ancillas of mixtures of counts. Their own columns mean nothing.
    """
    if circuit._needs_mps:
        assert not given.modes
        return collect(MPSOutput(circuit).sample(shots, rng).run(), shots, circuit.N)
    counts, clicks = given
    unread = [k for k in range(circuit.N) if k not in counts]
    if mixed:
        factors = [_unpurified(factor, mixed) for factor in circuit._factors]
        lab = Circuit._of(circuit.N, factors, circuit._gates, circuit._truncation).experiment()

    def drawn(number: int) -> Array:
        if mixed:
            return lab.sample(number, seed=rng, herald=counts)
        batches = circuit._light("state").sample(number, rng, counts, is_kept=True).run()
        return collect(batches, number, len(unread))

    clicked = [unread.index(k) for k in clicks]
    kept: list[Array] = []
    found, batch, tried = 0, shots, 0
    while found < shots:
        if tried > _MOST_REJECTED + 1000 * found:
            raise ValueError("The clicks of `MeasureThreshold` are too rare to sample after them")
        samples = drawn(batch)
        kept.append(samples[samples[:, clicked].all(axis=1)])
        found, tried, batch = found + len(kept[-1]), tried + batch, min(8 * batch, 2**16)
    return np.concatenate(kept)[:shots]


def _unpurified(factor: Factor, ancillas: Collection[int]) -> Factor:
    """A mixture of counts needs no ancilla for its samples, and is far cheaper without."""
    own = [k for k, mode in enumerate(factor.modes) if mode not in ancillas]
    if len(own) == len(factor.modes):
        return factor
    return MixedFactor((factor.modes[own[0]],), factor.counts[:, own], factor.amplitudes)
