"""The queries of an `OBMPS`: each checks a user's arguments, and gives a job.

The methods of the same names run these jobs, and `plan` prices them. Each imports what it needs
when it is called, so that one amplitude loads no sweep.
"""

from typing import Any, NamedTuple

from .._base import checks, limits
from .._base.jobs import Job
from .._base.scaled import Scaled
from .._base.types import Array, Seed
from .._networks.definition import Definition


class State(NamedTuple):
    """What an `OBMPS` holds."""

    definition: Definition
    #: The input, if the state was made from photon counts and has no heralds.
    photons: Array | None


def amplitude(
    state: State, pattern: Any, *, method: str = "auto", strip_exponent: bool = False
) -> Job[Any]:
    from .._permanents import amplitudes as fock
    from .._permanents.planner import METHODS

    pattern = checks.counts(pattern, "pattern", state.definition.n_modes, "output modes")
    method = checks.choice(method, "method", METHODS)
    if state.photons is not None and state.definition.wiring is not None and method == "auto":
        from .loops import amplitude as behind_loops

        job = behind_loops(state.definition.wiring, pattern, state.photons)
    elif state.photons is not None:
        job = fock.amplitude(state.definition.matrix, pattern, state.photons, method)
    else:
        from .amplitudes import amplitude as of_any_input

        job = of_any_input(state.definition, pattern, method)
    return job.then(Scaled.stripped if strip_exponent else Scaled.value)


def amplitudes(state: State, patterns: Any = None) -> Job[Array]:
    definition = state.definition
    if patterns is None:
        from .._networks.tables import sector

        if definition.n_photons is None:
            raise ValueError(
                "The state has no definite photon number, so `patterns` is needed. "
                f"`ob.fock_basis({definition.n_modes}, n)` lists those with n photons."
            )
        return sector(definition, definition.n_photons)
    limits.require_copy(patterns, "patterns")
    patterns = checks.patterns(patterns, definition.n_modes)
    if state.photons is not None and definition.wiring is not None and len(patterns):
        from .loops import amplitudes as behind_loops

        return behind_loops(definition.wiring, patterns, state.photons)
    if state.photons is not None:
        from .._permanents.amplitudes import amplitudes as of_fock_input

        return of_fock_input(definition.matrix, patterns, state.photons)
    from .amplitudes import amplitudes as of_any_input

    return of_any_input(definition, patterns)


def norm(state: State) -> Job[float]:
    from . import expectations

    def as_float(size: Scaled) -> float:
        if size.log() > 709:
            raise OverflowError(f"The norm is about 1e+{size.stripped()[1]:.0f}: no float holds it")
        return size.value().real

    return expectations.norm(state.definition).then(as_float)


def expectation(state: State, create: Any, annihilate: Any) -> Job[complex]:
    from . import expectations

    n_modes = state.definition.n_modes
    return expectations.expectation(
        state.definition,
        checks.modes(create, n_modes, "create", repeats=True),
        checks.modes(annihilate, n_modes, "annihilate", repeats=True),
    )


def sample(state: State, shots: int, *, seed: Seed = None) -> Job[Array]:
    from . import sampling

    return sampling.sample(state.definition, checks.integer(shots, "shots"), checks.generator(seed))


def photon_mpos(state: State, cutoff_dim: int | None = None) -> Job[list[Any]]:
    from . import tensors

    return tensors.photon_mpos(state.definition, _fock_input(state, "photon_mpos"), cutoff_dim)


def to_mpo(state: State, cutoff_dim: int | None = None) -> Job[Any]:
    from . import tensors

    return tensors.to_mpo(state.definition, cutoff_dim)


def to_tn(state: State, cutoff_dim: int | None = None) -> Job[Any]:
    from . import tensors

    return tensors.to_tn(state.definition, _fock_input(state, "to_tn"), cutoff_dim)


def to_mps(
    state: State,
    cutoff_dim: int | None = None,
    *,
    max_bond: int | None = None,
    cutoff: float = 0.0,
    info: Any = None,
) -> Job[Any]:
    from . import tensors

    return tensors.to_mps(state.definition, cutoff_dim, max_bond, cutoff, info)


def _fock_input(state: State, method: str) -> Array:
    term = state.definition.single_term
    if term is None or term[1].stripped() != (1, 0) or len(state.definition.herald_counts):
        raise ValueError(
            f"`{method}` needs a plain Fock input: a superposition, a ket or a heralded state "
            "is not a product of photons. `to_mpo` and `to_mps` take any state."
        )
    return term[0]


QUERIES = amplitude, amplitudes, norm, expectation, sample, photon_mpos, to_mpo, to_tn, to_mps
