"""Amplitudes, marginals and density matrices of a `SectorMPS`. None is renormalised."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..._base import limits
from ..._base.chunks import checkpoint
from ..._base.scaled import Scaled
from ..._base.types import Array
from .mps import SectorMPS


def amplitude(state: SectorMPS, pattern: Sequence[int]) -> Scaled:
    value, vector = state.scale, np.ones(1, complex)
    for site, count in zip(state.sites, pattern, strict=True):
        if value.mantissa == 0:
            break
        vector = vector @ site.at_count(count)
        size = float(np.abs(vector).max())
        value, vector = value * size, vector / (size or 1)
    return value * complex(vector[0])


def count_weights(state: SectorMPS, site: int) -> Array:
    """The chance of each count at a site, in the normalised state. The centre moves there."""
    state.move_centre(site)
    centre = state.sites[site]
    counts = np.broadcast_to(centre.counts, centre.tensor.shape)
    return np.bincount(counts.ravel(), np.abs(centre.tensor.ravel()) ** 2)


def mean_count(state: SectorMPS, site: int) -> float:
    weights = count_weights(state, site)
    return float(weights @ np.arange(len(weights)))


def reduced_state(
    state: SectorMPS, kept: Sequence[int], dim: int, fixed: Mapping[int, int], is_diagonal: bool
) -> Array:
    """ρ[ket, bra] of the sites `kept`, or its diagonal, jointly with the `fixed` counts.

    It is that of the normalised state, with an axis for each ket and then for each bra. The centre
    moves to the first site concerned, so that only the sites up to the last are contracted.
    """
    n_axes = len(kept) * (1 if is_diagonal else 2)
    limits.require(f"An array with {n_axes} axes of length {dim}", memory=32 * dim**n_axes)
    result = np.zeros((dim,) * n_axes, complex)
    if state.is_zero or not (concerned := [*kept, *fixed]):
        return result + (not state.is_zero)
    first, last = min(concerned), max(concerned)
    state.move_centre(first)
    # The part on the left: [open counts, ket's bond, bra's bond].
    left = np.eye(state.sites[first].left.size, dtype=complex)[None]
    lengths: list[int] = []
    for index in range(first, last + 1):
        checkpoint()
        site = state.sites[index]
        if index in fixed:
            array = site.at_count(fixed[index])[:, None]
        else:
            array = site.dense(min(dim, site.dimension) if index in kept else site.dimension)
        axes = "" if index not in kept else "c" if is_diagonal else "cd"
        lengths += [array.shape[1]] * len(axes)
        left = _absorbed(left, array, axes, is_last=index == last)
    # The axes stand in the order of the chain, with each ket before its bra.
    places = np.argsort(np.argsort(kept))
    order = places if is_diagonal else np.concatenate([2 * places, 2 * places + 1])
    values = left.reshape(lengths).transpose(order.astype(int))
    result[tuple(map(slice, values.shape))] = values
    return result


def _absorbed(left: Array, array: Array, axes: str, is_last: bool) -> Array:
    """With one more site. `axes` says which of its ket's count c and its bra's d stay open."""
    n_left, depth, n_right = array.shape
    entries = len(left) * max(
        depth * n_left * n_right, depth ** len(axes) * n_right ** (2 - 2 * is_last)
    )
    limits.require("The state of these modes", "Ask for fewer modes.", memory=48 * entries)
    with_bra = np.tensordot(left, array.conj(), 1)
    bra, bonds = "d" if axes == "cd" else "c", "" if is_last else "rs"
    formula = f"lcr,pl{bra}{'r' if is_last else 's'}->p{axes}{bonds}"
    result = np.einsum(formula, array, with_bra, optimize=True)
    return np.asarray(result.reshape(-1, *result.shape[1 + len(axes) :]))


def weight(state: SectorMPS) -> float:
    """The squared norm."""
    if (log := 2 * state.scale.log()) > 709:
        raise OverflowError("The state's squared norm is too large for a float. Normalise it first")
    return math.exp(log)
