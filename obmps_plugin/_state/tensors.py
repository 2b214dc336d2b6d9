"""A state as quimb's MPS, MPOs and networks, with an account of what a cutoff drops."""

import math
from collections.abc import Callable
from typing import Any

from .._base import checks, limits, speeds
from .._base.accuracy import NEGLIGIBLE
from .._base.jobs import Job, combined, remedies
from .._base.routes import Cost, exact, patience_after
from .._base.scaled import Scaled
from .._base.types import Array
from .._obmps import operators, photon_mpo
from .._obmps.costs import Request
from .._obmps.definition import Definition
from .._obmps.exact.conversion import convert
from .._obmps.exact.sweeps import Canonical
from .._obmps.lines import SweptCones
from .._obmps.truncated.routes import ESTIMATING
from .._obmps.truncated.truncation import Truncation
from . import expectations
from .accounts import checked_info, checked_truncation, dense_arrays, handed_out, whole_norm

# What a tensor costs quimb, beside its array.
_TENSOR_BYTES = 1500


def dimension(definition: Definition, cutoff_dim: int | None) -> int:
    if not definition.n_modes:
        raise ValueError(
            "The state has no modes left, so it has no tensors; `amplitude([])` is its one number"
        )
    if cutoff_dim is None:
        return definition.lossless_cutoff
    dim = checks.integer(cutoff_dim, "cutoff_dim", 1)
    limits.require(
        f"Even a product state with `cutoff_dim` {limits.amount(dim)}",
        "A smaller `cutoff_dim` needs less.",
        memory=16 * dim * definition.n_modes,
    )
    return dim


def to_mps(
    definition: Definition, cutoff_dim: int | None, max_bond: int | None, cutoff: float, info: Any
) -> Job[Any]:
    dim = dimension(definition, cutoff_dim)
    truncation, info = checked_truncation(dim, max_bond, cutoff), checked_info(info)
    return canonical(definition, truncation).then(lambda state: handed_out(state, dim, info))


def exact_arrays(definition: Definition) -> tuple[list[Array], complex]:
    """The ``lrp`` arrays of the exact, normalised MPS, and the factor in front of it."""
    dim = dimension(definition, None)
    assert not definition.is_gaussian
    state = canonical(definition, checked_truncation(dim, None, 0.0)).run()
    return dense_arrays(state, dim), state.scale.value()


def canonical(definition: Definition, truncation: Truncation) -> Job[Canonical]:
    """The state below a `cutoff_dim`, whose `dropped` share includes what lies above that."""
    dim, max_bond, cutoff = truncation
    assert dim is not None
    state = convert(definition, dim, Request("the MPS", dim, max_bond, cutoff, can_be_cut=True))
    if dim < definition.lossless_cutoff:  # No route sees all that lies above `cutoff_dim`.
        norm = _norm_beside(state, definition, truncation)
        return combined([norm, state], lambda both: _against(both[1], both[0]))
    if not (truncation.cuts_bonds and state.route.name in ESTIMATING):
        return state
    # The exact norm is a check on the estimate, if it comes cheaply.
    norm = expectations.norm(definition)
    cost = norm.route.worst or norm.cost
    if not (cost.fits() and cost.seconds < max(state.cost.seconds, speeds.LONG_SWEEP)):
        return state
    both = combined([norm, state], lambda both: _against(both[1], both[0], NEGLIGIBLE))
    both.route.name, both.route.main_job = state.route.name, state
    return both


def _norm_beside(state: Job[Canonical], definition: Definition, cut: Truncation) -> Job[Scaled]:
    """The exact norm, unless that is far dearer than a `state` that is only an estimate itself."""
    norm = expectations.norm(definition)
    if norm.cost.fits() and norm.cost.seconds < patience_after(state.cost):
        return norm
    request = Request("the norm of this state", 0, cut.max_bond, cut.cutoff, can_be_cut=True)
    uncapped = convert(definition, definition.lossless_cutoff, request).then(whole_norm)
    return uncapped if uncapped.cost.fits() else norm


def _against(state: Canonical, norm: Scaled, rounding: float = 0.0) -> Canonical:
    """With what the state lacks of the exact `norm` as dropped, if that is above `rounding`."""
    if not norm.mantissa:
        return state
    lacking = -math.expm1(2 * min(state.scale.log() - norm.log(), 0.0))
    if lacking > max(state.dropped, rounding):
        return state._replace(dropped=lacking, whole_norm=norm)
    if state.is_estimate and NEGLIGIBLE < state.dropped < 1:
        # The errors have added to the norm. The projection of the exact state has this one.
        phase = state.scale / abs(state.scale)
        state = state._replace(scale=phase * norm * math.sqrt(1 - state.dropped))
    return state._replace(whole_norm=norm)


def to_mpo(definition: Definition, cutoff_dim: int | None) -> Job[Any]:
    def wrapped(result: tuple[list[Array], Scaled]) -> Any:
        from .._obmps.quimb_objects.wrapping import as_mpo

        return as_mpo(*result)

    job = operators.operator_arrays(definition, dimension(definition, cutoff_dim)).then(wrapped)
    others: list[tuple[str, Callable[[], Job[Any]]]] = [
        ("`to_mps` would fit.", lambda: to_mps(definition, cutoff_dim, None, 0.0, None))
    ]
    if (term := definition.light.single_term) and not len(definition.herald_counts):
        others.append(("`to_tn` would fit.", lambda: to_tn(definition, term[0], cutoff_dim)))
        others.append(
            ("`photon_mpos` would fit.", lambda: photon_mpos(definition, term[0], cutoff_dim))
        )
    job.remedy = lambda: remedies(*others)
    return job


def photon_mpos(definition: Definition, photons: Array, cutoff_dim: int | None) -> Job[list[Any]]:
    dim = dimension(definition, cutoff_dim)

    def build() -> list[Any]:
        from .._obmps.quimb_objects.wrapping import as_mpo

        columns = photon_mpo.photon_columns(definition, photons)
        return [as_mpo(photon_mpo.photon_chain(column, dim), Scaled(1.0)) for column in columns]

    return _of_tensors(
        "the list of the photons' MPOs", int(photons.sum()) * definition.n_modes, dim, build
    )


def to_tn(definition: Definition, photons: Array, cutoff_dim: int | None) -> Job[Any]:
    dim, cones = dimension(definition, cutoff_dim), SweptCones(definition)

    def build() -> Any:
        from .._obmps.quimb_objects.wrapping import as_grid

        return as_grid(photon_mpo.photon_columns(definition, photons), definition.n_modes, dim)

    return _of_tensors(
        "the grid", float(photons @ (cones.last - cones.first + 1.0).clip(1)), dim, build
    )


def _of_tensors(name: str, n_tensors: float, dim: int, build: Callable[[], Any]) -> Job[Any]:
    seconds = 4 * (speeds.CALL + dim**2 * speeds.ARRAY_ENTRY)
    cost = Cost(n_tensors * seconds, 0, n_tensors * (64 * dim**2 + _TENSOR_BYTES))
    smallest_fits = dim > 2 and limits.fits(memory=n_tensors * (64 * 2**2 + _TENSOR_BYTES))
    remedy = "A smaller `cutoff_dim` would fit." if smallest_fits else ""
    return Job(f"{name} with `cutoff_dim` {dim}", [exact("photon tensors", cost, build)], remedy)
