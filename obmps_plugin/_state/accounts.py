"""The truncation that a user asks for, and the account of it that comes with an MPS."""

import math
from collections.abc import MutableMapping
from typing import Any, Protocol

from .._base import checks, limits
from .._base.accuracy import NOTICEABLE
from .._base.errors import TruncationWarning, warn
from .._base.scaled import Scaled
from .._base.types import Array
from .._obmps.costs import n_pairs
from .._obmps.exact.sweeps import Canonical
from .._obmps.truncated.truncation import Truncation

Info = MutableMapping[str, Any] | None

# Errors that would add up to this share, and to this many times the dropped weight, get a warning.
_NOTICEABLE_IF_ALIGNED, _MANY_CUTS = 1e-2, 20


def checked_truncation(cutoff_dim: Any, max_bond: Any, cutoff: Any) -> Truncation:
    if cutoff_dim is not None:
        cutoff_dim = checks.integer(cutoff_dim, "cutoff_dim", 1)
    if max_bond is not None:
        max_bond = checks.integer(max_bond, "max_bond", 1)
    cutoff = checks.real(cutoff, "cutoff", 0)
    if cutoff >= 1:
        raise ValueError(
            f"`cutoff` is the share of weight that a bond may drop, and must be below 1, not "
            f"{cutoff:g}. The Fock dimension is `cutoff_dim`."
        )
    return Truncation(cutoff_dim, max_bond, cutoff)


def checked_info(info: Any) -> Info:
    if info is not None and not isinstance(info, MutableMapping):
        raise TypeError(f"`info` must be a dict to write into, not {type(info).__name__}")
    return info


def whole_norm(state: Canonical) -> Scaled:
    """The norm before any cut. It is 0 if nothing is left to tell it from."""
    if state.whole_norm is not None:
        return state.whole_norm
    return abs(state.scale) / math.sqrt(1 - state.dropped) if state.dropped < 1 else Scaled(0.0)


def report(state: Canonical, info: Info) -> None:
    """Write what the state lacks to `info`, or without one warn if that is much."""
    if info is not None:
        norm = whole_norm(state)
        weight = norm * norm * state.dropped
        info["discarded_weight"] = weight.value().real if weight.log() < 709 else math.inf
        info["discarded_fraction"] = state.dropped
    elif state.dropped > NOTICEABLE:
        warn(
            f"The MPS lacks {100 * state.dropped:.3g}% of the state's weight, and is not "
            "renormalised. Relax `cutoff_dim`, `max_bond` or `cutoff`, or pass `info={}` to read "
            "the loss there.",
            TruncationWarning,
        )


class Losses(Protocol):
    """The account of a circuit's state or of its input, as `SectorMPS` describes it."""

    @property
    def dropped(self) -> float: ...

    @property
    def lost_amplitudes(self) -> dict[int, float]: ...


def if_aligned(losses: Losses) -> float:
    """The infidelity if all the cuts at a site had dropped the same vector."""
    return sum(amplitude**2 for amplitude in losses.lost_amplitudes.values())


def warn_of_error(share: float) -> None:
    """For a query of a circuit, which has no `info`."""
    if share > NOTICEABLE:
        warn(
            f"The circuit's state lacks {100 * share:.3g}% of the exact one, and is not "
            "renormalised. Relax its `cutoff_dim`, `max_bond` or `cutoff`.",
            TruncationWarning,
        )


def warn_of_loss(losses: Losses) -> None:
    """For a state that depends on drawn outcomes, so that no finer run can measure its error."""
    if (worst := if_aligned(losses)) > max(_NOTICEABLE_IF_ALIGNED, _MANY_CUTS * losses.dropped):
        warn(
            f"The circuit's state was cut very many times, and those errors may add up to as much "
            f"as {min(100 * worst, 100):.2g}%. Relax its `cutoff_dim`, `max_bond` or `cutoff`.",
            TruncationWarning,
        )
    else:
        warn_of_error(losses.dropped)


def _require_dense(bonds: list[int], dim: int) -> None:
    def n_bytes(most: int) -> float:
        return 16.0 * dim * n_pairs([min(bond, most) for bond in bonds])

    if not limits.fits(memory=n_bytes(bond := max(bonds))):
        memory, bond = n_bytes(bond), 2 ** int(math.log2(bond))
        while bond > 1 and not limits.fits(memory=2 * n_bytes(bond)):  # Building it takes as much.
            bond //= 2
        remedy = f"Try `max_bond={bond}`, or a smaller `cutoff_dim`."
        raise limits.refusal(f"An MPS with `cutoff_dim` {dim}", remedy, memory=memory)


def handed_out(state: Canonical, dim: int, info: Info, **names: str) -> Any:
    """The quimb MPS, with its loss reported. `names` are those of its indices and tags."""
    from .._obmps.quimb_objects.wrapping import as_mps

    mps = as_mps(dense_arrays(state, dim), state.scale, **names)
    report(state, info)
    return mps


def dense_arrays(state: Canonical, dim: int) -> list[Array]:
    if state.is_estimate:  # Otherwise its route has counted it.
        _require_dense(state.bonds, dim)
    return [state.tensor(mode, dim) for mode in range(len(state.sites))]
