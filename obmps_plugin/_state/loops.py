"""Amplitudes and the norm of a Fock input behind the gates of a circuit with loops."""

import functools

import numpy as np

from .._base.jobs import Job
from .._base.routes import FREE, Route, exact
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
    dearest = np.where(patterns.sum(axis=1) == photons.sum(), delays, 0).argmax()
    what = f"a batch of {len(patterns)} amplitudes of {photons.sum()} photons"
    job = on_the_gates(
        wiring, what, by_pattern, lambda: fock.amplitudes(wiring.matrix, patterns, photons)
    )
    job.batch = len(patterns), "amplitudes"
    return job


def squared_norm(wiring: Wiring, photons: Array) -> Route[Scaled]:
    """The chance that no photon is lost."""
    if not wiring.is_lossy:
        return exact("closed form", FREE, lambda: Scaled(1.0))
    program, counts, empty = wiring.program, photons[wiring.sources], np.zeros(wiring.shape[0], int)
    all_sent = Thinned(counts, np.ones(len(counts)), np.zeros(len(counts)))
    unwatched = Thinned(empty, np.zeros(len(empty)), np.ones(len(empty)))
    chances = Chances(program, all_sent, unwatched, False)
    chances.forbid_loss(program)
    return Density(program, counts, empty, chances).route()


def _each(shared: tuple[Wiring, Array], patterns: Array) -> Array:
    wiring, photons = shared
    return np.array([amplitude(wiring, row, photons).run().value() for row in patterns], complex)
