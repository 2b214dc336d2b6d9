"""A state as quimb's MPS, MPOs and networks, with an account of what a cutoff drops."""

import math
from collections.abc import Callable, MutableMapping
from typing import Any

from .._base import checks, limits, speeds
from .._base.accuracy import NOTICEABLE
from .._base.errors import TruncationWarning, warn
from .._base.jobs import Job, combined, remedies
from .._base.routes import Cost, exact
from .._base.scaled import Scaled
from .._base.types import Array
from .._networks import operators, photon_mpo
from .._networks.conversion import convert
from .._networks.costs import Request
from .._networks.definition import Definition
from .._networks.lines import SweptCones
from .._networks.sweeps import Canonical
from . import expectations

# What a tensor costs quimb, beside its array.
_TENSOR_BYTES = 1500


def _dimension(definition: Definition, cutoff_dim: int | None) -> int:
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
    dim = _dimension(definition, cutoff_dim)
    if max_bond is not None:
        max_bond = checks.integer(max_bond, "max_bond", 1)
    cutoff = checks.real(cutoff, "cutoff", 0)
    if cutoff >= 1:
        raise ValueError(
            f"`cutoff` is the share of weight that a bond may drop, and must be below 1, not "
            f"{cutoff:g}. The Fock dimension is `cutoff_dim`."
        )
    if info is not None and not isinstance(info, MutableMapping):
        raise TypeError(f"`info` must be a dict to write into, not {type(info).__name__}")

    state = convert(definition, dim, Request("the MPS", dim, max_bond, cutoff, can_be_cut=True))
    if dim >= definition.lossless_cutoff:
        return state.then(lambda state: _accounted(None, state, definition.n_modes, dim, info))
    # The sweep knows what the bonds drop, but never sees what lies above `cutoff_dim`.
    both = combined([expectations.norm(definition), state], tuple)
    return both.then(lambda pair: _accounted(pair[0], pair[1], definition.n_modes, dim, info))


def _accounted(norm: Scaled | None, state: Canonical, n_modes: int, dim: int, info: Any) -> Any:
    """The quimb MPS, with what it lacks of the exact `norm` written to `info` or warned of."""
    dropped = state.dropped
    if norm is None:
        norm = Scaled(abs(state.scale.mantissa) / math.sqrt(1 - dropped), state.scale.exponent)
    elif norm.mantissa:
        dropped = max(dropped, -math.expm1(2 * min(state.scale.log() - norm.log(), 0.0)))
    if info is not None:
        weight = norm * norm * dropped
        info["discarded_weight"] = weight.value().real if weight.log() < 709 else math.inf
        info["discarded_fraction"] = dropped
    elif dropped > NOTICEABLE:
        warn(
            f"The MPS lacks {100 * dropped:.3g}% of the state's weight, and is not renormalised. "
            "Relax `cutoff_dim`, `max_bond` or `cutoff`, or pass `info={}` to read the loss there.",
            TruncationWarning,
        )
    from .._networks.wrapping import as_mps

    return as_mps([state.tensor(mode, dim) for mode in range(n_modes)], state.scale)


def to_mpo(definition: Definition, cutoff_dim: int | None) -> Job[Any]:
    def wrapped(result: tuple[list[Array], Scaled]) -> Any:
        from .._networks.wrapping import as_mpo

        return as_mpo(*result)

    job = operators.operator_arrays(definition, _dimension(definition, cutoff_dim)).then(wrapped)
    others: list[tuple[str, Callable[[], Job[Any]]]] = [
        ("`to_mps` would fit.", lambda: to_mps(definition, cutoff_dim, None, 0.0, None))
    ]
    if (term := definition.single_term) and not len(definition.herald_counts):
        others.append(("`to_tn` would fit.", lambda: to_tn(definition, term[0], cutoff_dim)))
        others.append(
            ("`photon_mpos` would fit.", lambda: photon_mpos(definition, term[0], cutoff_dim))
        )
    job.remedy = lambda: remedies(*others)
    return job


def photon_mpos(definition: Definition, photons: Array, cutoff_dim: int | None) -> Job[list[Any]]:
    dim = _dimension(definition, cutoff_dim)

    def build() -> list[Any]:
        from .._networks.wrapping import as_mpo

        columns = photon_mpo.photon_columns(definition, photons)
        return [as_mpo(photon_mpo.photon_chain(column, dim), Scaled(1.0)) for column in columns]

    return _of_tensors(
        "the list of the photons' MPOs", int(photons.sum()) * definition.n_modes, dim, build
    )


def to_tn(definition: Definition, photons: Array, cutoff_dim: int | None) -> Job[Any]:
    dim, cones = _dimension(definition, cutoff_dim), SweptCones(definition)

    def build() -> Any:
        from .._networks.wrapping import as_grid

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
