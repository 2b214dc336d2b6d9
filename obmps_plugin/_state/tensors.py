"""A state as quimb's MPS, MPOs and networks, with an account of what a cutoff drops."""

import math
from collections.abc import MutableMapping
from typing import Any

from .._base import checks, limits
from .._base.errors import NOTICEABLE, TruncationWarning, warn
from .._base.scaled import Scaled
from .._base.types import Array
from .._networks import operators, photon_mpo
from .._networks.conversion import convert
from .._networks.costs import Output
from .._networks.definition import Definition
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
) -> Any:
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

    # The sweep knows what the bonds drop, but never sees what lies above `cutoff_dim`.
    norm = expectations.norm(definition) if dim < definition.lossless_cutoff else None
    state = convert(definition, dim, Output("The MPS", dim, max_bond, cutoff))
    dropped = state.dropped
    if norm is None:
        norm = Scaled(abs(state.scale.mantissa) / math.sqrt(1 - dropped), state.scale.exponent)
    elif norm.mantissa:
        dropped = max(dropped, -math.expm1(2 * min(state.scale.log() - norm.log(), 0.0)))
    if info is not None:
        weight = norm.times(norm).times(Scaled(dropped))
        info["discarded_weight"] = weight.value().real if weight.log() < 709 else math.inf
        info["discarded_fraction"] = dropped
    elif dropped > NOTICEABLE:
        warn(
            f"The MPS lacks {100 * dropped:.3g}% of the state's weight, and is not renormalised. "
            "Relax `cutoff_dim`, `max_bond` or `cutoff`, or pass `info={}` to read the loss there.",
            TruncationWarning,
        )
    from .._networks.wrapping import as_mps

    return as_mps([state.tensor(mode, dim) for mode in range(definition.n_modes)], state.scale)


def to_mpo(definition: Definition, cutoff_dim: int | None) -> Any:
    arrays, scale = operators.operator_arrays(definition, _dimension(definition, cutoff_dim))
    from .._networks.wrapping import as_mpo

    return as_mpo(arrays, scale)


def photon_mpos(definition: Definition, photons: Array, cutoff_dim: int | None) -> list[Any]:
    dim = _dimension(definition, cutoff_dim)
    _require_tensors("The photons' MPOs", int(photons.sum()) * definition.n_modes, dim)
    from .._networks.wrapping import as_mpo

    columns = photon_mpo.photon_columns(definition, photons)
    return [as_mpo(photon_mpo.photon_chain(column, dim), Scaled(1.0)) for column in columns]


def to_tn(definition: Definition, photons: Array, cutoff_dim: int | None) -> Any:
    from .._networks.lines import Cones

    dim, cones = _dimension(definition, cutoff_dim), Cones(definition)
    _require_tensors("The grid", float(photons @ (cones.last - cones.first + 1.0).clip(1)), dim)
    from .._networks.wrapping import as_grid

    return as_grid(photon_mpo.photon_columns(definition, photons), definition.n_modes, dim)


def _require_tensors(name: str, n_tensors: float, dim: int) -> None:
    limits.require(
        f"{name} with `cutoff_dim` {dim}",
        "A smaller `cutoff_dim` needs less.",
        memory=n_tensors * (64 * dim**2 + _TENSOR_BYTES),
    )
