"""Amplitudes, marginals and density matrices of a `SectorMPS`. None is renormalised."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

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


def fidelity(first: SectorMPS, second: SectorMPS) -> float:
    """The squared overlap of the two normalised states."""
    if first.is_zero or second.is_zero:
        return 0.0
    overlaps = np.ones((1, 1), complex)  # Of the states on the two bonds.
    for bra, ket in zip(first.sites, second.sites, strict=True):
        checkpoint()
        dim = min(bra.dimension, ket.dimension)
        widest = max(bra.left.size, ket.left.size) * max(bra.right.size, ket.right.size)
        limits.require("The overlap of two states", memory=64 * dim * widest)
        kets = np.tensordot(overlaps, ket.dense(dim), 1)
        overlaps = np.tensordot(bra.dense(dim).conj(), kets, ((0, 1), (0, 1)))
    return float(abs(overlaps.item()) ** 2)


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
        return result if state.is_zero else result + 1
    first, last = min(concerned), max(concerned)
    state.move_centre(first)
    lengths: list[int] = []

    def arrays() -> Iterator[tuple[Array, bool]]:
        for index, site in enumerate(state.sites[first : last + 1], first):
            checkpoint()
            if index in fixed:
                yield site.at_count(fixed[index])[:, None], False
            elif index in kept:
                lengths.append(min(dim, site.dimension))
                yield site.dense(lengths[-1]), True
            else:
                yield site.dense(site.dimension), False

    n_left = state.sites[first].left.size
    places = np.argsort(np.argsort(kept)).astype(int)  # The axes come in the order of the chain.
    if is_diagonal:
        values = _diagonal(arrays(), n_left, last - first).reshape(lengths).transpose(places)
    else:
        flat, order = _whole(arrays(), n_left), np.append(places, places + len(kept))
        values = flat.reshape([*lengths, *lengths]).transpose(order)
    result[tuple(map(slice, values.shape))] = values
    return result


def _require(entries: float) -> None:
    limits.require("The state of these modes", "Ask for fewer modes.", memory=48 * entries)


def _diagonal(arrays: Iterable[tuple[Array, bool]], n_left: int, last: int) -> Array:
    """From each site's array, and whether its count stays open."""
    left = np.eye(n_left, dtype=complex)[None]  # [open counts, ket's bond, bra's bond]
    for place, (array, is_open) in enumerate(arrays):
        n_left, depth, n_right = array.shape
        # The count c is summed over unless it stays open, and the last bond is traced out.
        count = "c" if is_open else ""
        formula = f"lcr,plcr->p{count}" if place == last else f"lcr,plcs->p{count}rs"
        widest = max(n_left, n_right) if is_open and place < last else n_left
        _require(len(left) * depth * n_right * widest)
        left = np.einsum(formula, array, np.tensordot(left, array.conj(), 1), optimize=True)
        if is_open:
            left = left.reshape(-1, *left.shape[2:])
    return left


def _whole(arrays: Iterable[tuple[Array, bool]], n_left: int) -> Array:
    """Likewise. Kets alone are carried along, which is far less than a ket and a bra."""
    kets = np.eye(n_left, dtype=complex)[:, None]  # [what is traced out, open counts, bond]
    for array, is_open in arrays:
        n_traced, n_open, _ = kets.shape
        if n_traced > 2 * kets[0].size:
            triangle = np.asarray(np.linalg.qr(kets.reshape(n_traced, -1), "r"))
            kets = triangle.reshape(-1, *kets.shape[1:])
        _require(len(kets) * n_open * array[0].size)
        kets = np.tensordot(kets, array, 1)
        if is_open:
            kets = kets.reshape(len(kets), -1, array.shape[2])
        else:
            kets = kets.transpose(0, 2, 1, 3).reshape(-1, n_open, array.shape[2])
    return np.asarray(np.tensordot(kets, kets.conj(), ((0, 2), (0, 2))))


def weight(state: SectorMPS) -> float:
    """The squared norm."""
    if (log := 2 * state.scale.log()) > 709:
        raise OverflowError("The state's squared norm is too large for a float. Normalise it first")
    return math.exp(log)
