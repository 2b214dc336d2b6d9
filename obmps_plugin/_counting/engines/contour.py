"""One coefficient of Γ from its values: at roots of unity for counts, at 0 and 1 for clicks.

A Fourier transform over the roots picks out one power of each variable. Clicks C have the
probability Σ_{T ⊆ C} (-1)**|C - T|·Γ(1 on T, else 0). Each value of Γ is a permanent per group.
This is fast and needs no memory, but the values cancel, so the sum comes with an error estimate.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._base import speeds
from ..._base.accuracy import EPSILON, UNDERFLOW
from ..._base.chunks import CHUNK_OPERATIONS, run_chunks
from ..._base.routes import Cost
from ..._base.types import Array
from ..._fock.masks import Masks
from ..._kernels.batch_merge import mixed_permanents
from ..._kernels.matching import sinkhorn
from ..._kernels.polynomial import contour_points
from ..._model.model import Group
from ..._permanents import quick
from ..._permanents.amplitudes import MOST_UNORDERED, amplitude
from ..generating import Gamma

_MOST_MASKS = 2**15
_MOST_POINTS = 2**15


class _Points(NamedTuple):
    forms: list[tuple[Array, Array]]
    orders: Array
    threshold: bool
    step: int


def _is_batched(counts: Array) -> bool:
    photons = counts.tolist()
    return sum(photons) <= MOST_UNORDERED and math.prod(s + 1 for s in photons) <= _MOST_MASKS


def _with_lost(gamma: Gamma, counts: Array) -> list[int]:
    seen = counts.tolist()
    return [*seen, gamma.n_photons - sum(seen)]


def _orders(gamma: Gamma, counts: Array) -> list[int]:
    """How many values each variable takes, with the loss last.

    A variable with one value stays at 0. For counts Γ is homogeneous, so of the others, the one
    with the fewest values can stay at 1, which -1 marks.
    """
    orders = [count + 1 for count in _with_lost(gamma, counts)]
    if gamma.threshold:
        return [*orders[:-1], 1]
    orders[orders.index(min((order for order in orders if order > 1), default=orders[0]))] = -1
    return orders


def point_cost(group: Group, n_variables: int) -> float:
    """Multiply-adds for one value of a group's permanent: its entries, and then its merge."""
    n, kinds = group.n_photons, len(group.counts)
    if kinds == 1:
        return 50.0 + 4 * n_variables
    masks = math.exp(min(sum(map(math.log1p, group.counts.tolist())), 600))
    if _is_batched(group.counts):
        return kinds * (masks + n * n_variables)
    setting_up = 10 * speeds.CALL if kinds == n <= quick.LARGEST else speeds.PERMANENT
    return kinds * masks / 2 + setting_up / speeds.CONTOUR


def _operations(gamma: Gamma, counts: Array) -> float:
    """Multiply-adds, for the non-zero `counts` of a pattern."""
    points = math.exp(min(sum(math.log(abs(order)) for order in _orders(gamma, counts)), 80))
    return points * sum(point_cost(group, len(counts) + 1) + 30 for group in gamma.groups)


def cost(gamma: Gamma, counts: Array) -> Cost:
    forms = 32 * (len(counts) + 1) * sum(len(group.counts) ** 2 for group in gamma.groups)
    return Cost.of(_operations(gamma, counts), speeds.CONTOUR, 1e6 + forms)


def radii(gamma: Gamma, alone: Array, counts: Array) -> Array:
    """Powers of two for the variables and the loss, which make the pattern a typical one.

    ``alone[v, j]`` is the chance that a lone photon of kind j goes to the variable v.
    """
    if gamma.threshold:
        return np.zeros(len(counts) + 1, np.int64)
    wanted = np.array(_with_lost(gamma, counts))
    chances, photons = alone + 1e-150, gamma.counts
    rows, columns = np.divmod(np.arange(chances.size), len(photons))
    scales, others = sinkhorn(rows, columns, chances.ravel(), wanted, photons, 10)
    scales *= math.exp(photons @ np.log(others / photons) / gamma.n_photons)
    return np.rint(np.log2(np.where(wanted > 0, scales, 1))).astype(np.int64)


def coefficient(
    gamma: Gamma, forms: list[Array], counts: Array, scales: Array
) -> tuple[float, float]:
    """The probability times Π scales**counts, and an estimate of its rounding error."""
    orders = _orders(gamma, counts)
    scaled = [
        (f * scales[:, None, None], g.counts) for f, g in zip(forms, gamma.groups, strict=True)
    ]
    n_points = math.prod(map(abs, orders))
    step = int(min(_MOST_POINTS, max(1, CHUNK_OPERATIONS * n_points / _operations(gamma, counts))))
    shared = _Points(scaled, np.array(orders), gamma.threshold, step)
    parts = run_chunks(_chunk, shared, range(0, n_points, step), "Probability")
    sums, sizes = zip(*parts, strict=True)
    scale = math.prod(gamma.norms) * (1 if gamma.threshold else n_points)
    # The photons of one kind share their entries, and so the rounding of those.
    error = math.sqrt(gamma.counts @ gamma.counts) * 2 * EPSILON * sum(sizes)
    return math.fsum(sums) / scale, max(error / scale, 2 * EPSILON * UNDERFLOW)


def _chunk(shared: _Points, start: int) -> tuple[float, float]:
    stop = min(start + shared.step, math.prod(np.abs(shared.orders).tolist()))
    points, terms = contour_points(shared.orders, shared.threshold, start, stop)
    with np.errstate(over="ignore", invalid="ignore"):
        for forms, counts in shared.forms:
            terms *= values_at(forms, counts, points)
        size = float(np.abs(terms).sum())
    # The radii of a pattern that needs a faint path blow the other terms up. Nothing is known then.
    return (float(terms.real.sum()), size) if size < 1e290 else (0.0, math.inf)


def values_at(forms: Array, counts: Array, points: Array) -> Array:
    """Per((Σ_v z_v·forms[v])[s, s]) / s! at each of the `points`."""
    if len(counts) == 1:
        return (points @ forms[:, 0, 0]) ** counts[0]
    if _is_batched(counts):
        masks = Masks.below(counts)
        return mixed_permanents(masks.build(), forms, masks.slots()[0], points)
    return np.array(
        [amplitude(np.tensordot(z, forms, 1), counts, counts).run().value() for z in points]
    )
