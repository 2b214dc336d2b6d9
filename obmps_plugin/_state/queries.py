"""The queries of an `OBMPS`: each checks a user's arguments, and gives a job.

The methods of the same names run these jobs, and `plan` prices them. Each imports what it needs
when it is called, so that one amplitude loads no sweep.
"""

from typing import Any

from .._base import checks, limits
from .._base.jobs import Job
from .._base.scaled import Scaled
from .._base.types import Array, Seed
from .._obmps.definition import Definition


def amplitude(
    state: Definition, pattern: Any, *, method: str = "auto", strip_exponent: bool = False
) -> Job[Any]:
    from .._permanents import amplitudes as fock
    from .._permanents.planner import METHODS

    pattern = checks.counts(pattern, "pattern", state.n_modes, "output modes")
    method = checks.choice(method, "method", METHODS)
    if state.is_gaussian:
        if method != "auto":
            raise ValueError(
                f"`method` {method!r} is one of permanents, but Gaussian light has none"
            )
        job = _gaussian().amplitudes(state, pattern[None]).then(_gaussian().first_of)
    elif state.light.photons is not None and state.wiring is not None and method == "auto":
        from .loops import amplitude as behind_loops

        job = behind_loops(state.wiring, pattern, state.light.photons)
    elif state.light.photons is not None:
        job = fock.amplitude(state.matrix, pattern, state.light.photons, method)
    else:
        from .amplitudes import amplitude as of_any_input

        job = of_any_input(state, pattern, method)
    return job.then(Scaled.stripped if strip_exponent else Scaled.value)


def amplitudes(state: Definition, patterns: Any = None) -> Job[Array]:
    if patterns is None:
        from .._obmps.exact.tables import sector

        if state.n_photons is None:
            raise ValueError(
                "The state has no definite photon number, so `patterns` is needed. "
                f"`ob.fock_basis({state.n_modes}, n)` lists those with n photons."
            )
        return sector(state, state.n_photons)
    limits.require_copy(patterns, "patterns")
    patterns = checks.patterns(patterns, state.n_modes)
    if state.is_gaussian:
        return _gaussian().amplitudes(state, patterns).then(lambda found: found.plain())
    if state.light.photons is not None and state.wiring is not None and len(patterns):
        from .loops import amplitudes as behind_loops

        return behind_loops(state.wiring, patterns, state.light.photons)
    if state.light.photons is not None:
        from .._permanents.amplitudes import amplitudes as of_fock_input

        return of_fock_input(state.matrix, patterns, state.light.photons)
    from .amplitudes import amplitudes as of_any_input

    return of_any_input(state, patterns)


def norm(state: Definition) -> Job[float]:
    from . import expectations

    def as_float(size: Scaled) -> float:
        if size.log() > 709:
            raise OverflowError(f"The norm is about 1e+{size.stripped()[1]:.0f}: no float holds it")
        return size.value().real

    return (_gaussian() if state.is_gaussian else expectations).norm(state).then(as_float)


def expectation(state: Definition, create: Any, annihilate: Any) -> Job[complex]:
    from . import expectations

    n_modes = state.n_modes
    return (_gaussian() if state.is_gaussian else expectations).expectation(
        state,
        checks.modes(create, n_modes, "create", repeats=True),
        checks.modes(annihilate, n_modes, "annihilate", repeats=True),
    )


def sample(state: Definition, shots: int, *, seed: Seed = None) -> Job[Array]:
    from . import sampling

    sampler = _gaussian() if state.is_gaussian else sampling
    return sampler.sample(state, checks.integer(shots, "shots"), checks.generator(seed))


def photon_mpos(state: Definition, cutoff_dim: int | None = None) -> Job[list[Any]]:
    from . import tensors

    return tensors.photon_mpos(state, _fock_input(state, "photon_mpos"), cutoff_dim)


def to_mpo(state: Definition, cutoff_dim: int | None = None) -> Job[Any]:
    from . import tensors

    if state.is_gaussian:
        state, cutoff_dim = _gaussian().as_kets(state, cutoff_dim)
    return tensors.to_mpo(state, cutoff_dim)


def to_tn(state: Definition, cutoff_dim: int | None = None) -> Job[Any]:
    from . import tensors

    return tensors.to_tn(state, _fock_input(state, "to_tn"), cutoff_dim)


def to_mps(
    state: Definition,
    cutoff_dim: int | None = None,
    *,
    max_bond: int | None = None,
    cutoff: float = 0.0,
    info: Any = None,
) -> Job[Any]:
    from . import tensors

    if state.is_gaussian:
        state, cutoff_dim = _gaussian().as_kets(state, cutoff_dim)
    return tensors.to_mps(state, cutoff_dim, max_bond, cutoff, info)


def _gaussian() -> Any:
    from . import gaussian

    return gaussian


def _fock_input(state: Definition, method: str) -> Array:
    term = state.light.single_term
    if term is None or term[1].stripped() != (1, 0) or len(state.herald_counts):
        raise ValueError(
            f"`{method}` needs a plain Fock input: a superposition, a ket or a heralded state "
            "is not a product of photons. `to_mpo` and `to_mps` take any state."
        )
    return term[0]


QUERIES = amplitude, amplitudes, norm, expectation, sample, photon_mpos, to_mpo, to_tn, to_mps
