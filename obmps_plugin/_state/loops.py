"""Amplitudes and the norm of a Fock input behind the gates of a circuit with loops."""

import dataclasses
import functools
import math

import numpy as np

from .._base.jobs import Job
from .._base.routes import FREE, Result, Route, exact, log
from .._base.scaled import Scaled
from .._base.types import Array
from .._loops import NAME
from .._loops.amplitude import route as by_memory
from .._loops.chances import Chances, Thinned
from .._loops.choice import on_the_gates
from .._loops.density import Density
from .._loops.wiring import Wiring
from .._permanents import amplitudes as fock


def amplitude(wiring: Wiring, pattern: Array, photons: Array) -> Job[Scaled]:
    return on_the_gates(
        wiring,
        f"an amplitude of {photons.sum()} photons",
        lambda: by_memory(wiring.program, photons[wiring.sources], pattern),
        lambda: fock.amplitude(wiring.matrix, pattern, photons),
    )


def amplitudes(wiring: Wiring, patterns: Array, photons: Array) -> Job[Array]:
    def by_pattern() -> Route[Array]:
        each = by_memory(wiring.program, photons[wiring.sources], patterns[dearest]).cost
        compute = functools.partial(
            fock.in_batches, _each, (wiring, photons), patterns, each, "Amplitudes"
        )
        return exact(NAME, each.repeated(len(patterns)).beside(memory=patterns.nbytes), compute)

    # The later a pattern's photons leave, or the earlier, the more of them the memory holds.
    delays = np.abs((patterns - photons).cumsum(axis=1)).max(axis=1)
    dearest = (delays * (patterns.sum(axis=1) == photons.sum())).argmax()
    what = f"a batch of {len(patterns)} amplitudes of {photons.sum()} photons"
    job = on_the_gates(
        wiring, what, by_pattern, lambda: fock.amplitudes(wiring.matrix, patterns, photons)
    )
    job.batch = len(patterns), "amplitudes"
    return job


def norm(wiring: Wiring, photons: Array) -> Route[Scaled]:
    """The root of the chance that no photon is lost."""
    if not wiring.is_lossy:
        return exact("closed form", FREE, lambda: Scaled(1.0))
    program, counts, empty = wiring.program, photons[wiring.sources], np.zeros(wiring.shape[0], int)
    sources, unwatched = (
        Thinned(counts, counts * 0.0 + 1, counts * 0.0),
        Thinned(empty, empty * 0.0, empty + 1.0),
    )
    chances = Chances(program, sources, unwatched, False)
    chances.forbid_loss(program)
    squared = Density(program, counts, empty, chances).route()

    def run() -> Result[Scaled]:
        result = squared.run()
        assert result is not None
        half, odd = divmod(result.value.exponent, 2)
        return Result(
            Scaled(math.sqrt(result.value.mantissa.real * 2**odd), half), log(result.error)
        )

    return dataclasses.replace(squared, run=run)


def _each(shared: tuple[Wiring, Array], patterns: Array) -> Array:
    wiring, photons = shared
    return np.array([amplitude(wiring, row, photons).run().value() for row in patterns], complex)
