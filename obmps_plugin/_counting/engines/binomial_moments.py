"""The counts of a few modes from their binomial moments, in polynomial time.

With B(u) = ⟨Π_k C(n_k, u_k)⟩, the probabilities are

    P(t) = Σ_u B(u) · Π_k (-1)**(u_k - t_k) · C(u_k, t_k).

The signs alternate, so for one mode the sum is taken in many digits, and for more it has an error.
"""

import decimal
import math

import numpy as np

from ..._base import matrices, speeds
from ..._base.accuracy import EPSILON, SMALL_LOSS
from ..._base.routes import Cost
from ..._base.types import Array
from ..._model.model import Group
from ..generating import Gamma
from .output_masks import BinomialMoments

# Beyond these, the binomial coefficients leave a float, and the table of all counts grows large.
_MOST_PHOTONS, _MOST_COUNTS = 500, 1e7


def cost(gamma: Gamma) -> Cost | None:
    """That of `probabilities`, if it applies."""
    n, n_modes = gamma.n_photons, gamma.n_detectors
    if gamma.is_binned or n > _MOST_PHOTONS or (n + 1.0) ** min(n_modes, 30) > _MOST_COUNTS:
        return None
    if is_exact(gamma):
        return Cost.of(n * n, speeds.DECIMAL_ENTRY, 2000 * n).beside(seconds=speeds.PATTERN)
    moments = BinomialMoments.of(gamma, (n,) * n_modes) if n_modes else None
    return moments.cost if moments else None


def is_exact(gamma: Gamma) -> bool:
    """Whether the sum is taken in many digits."""
    return gamma.n_detectors == 1 and None not in map(_overlap, gamma.groups)


def probabilities(gamma: Gamma, patterns: Array) -> tuple[Array, Array]:
    """The probabilities of the `patterns`, and their absolute errors."""
    if is_exact(gamma):
        values = _one_mode(gamma)
        values = np.array([values[0], values[1:].sum()]) if gamma.threshold else values
        return values[patterns[:, 0]], np.zeros(len(patterns))
    n = gamma.n_photons
    moments = BinomialMoments.of(gamma, (n,) * gamma.n_detectors)
    assert moments is not None
    values, doubts = moments.run()
    orders = range(n + 1)
    signed = np.array([[(-1.0) ** (u - t) * math.comb(u, t) for u in orders] for t in orders])
    if gamma.threshold:  # A click is all but the count 0.
        signed = np.array([signed[0], np.append(0, -signed[0, 1:])])
    errors = np.maximum(doubts, np.abs(values) * math.sqrt(n) * 4 * EPSILON)
    for _ in range(gamma.n_detectors):
        values = np.tensordot(values, signed, (0, 1))
        errors = np.tensordot(errors, np.abs(signed), (0, 1))
    index = tuple(patterns.T)
    return values[index], errors[index]


def _overlap(group: Group) -> float | None:
    """1 for identical photons, the one overlap of single photons that have just one, or None."""
    if group.overlaps.is_identical:
        return 1.0
    is_simple = group.counts.max() == 1 and not group.shares_a_mode
    return group.overlaps.shared_overlap if is_simple else None


def _one_mode(gamma: Gamma) -> Array:
    """The sum for one mode, in enough digits that its cancellation costs none of a float's.

    Groups do not interfere, so their series Σ_u B(u)·y**u multiply.
    """
    n, (row,) = gamma.n_photons, matrices.dense(gamma.columns)
    with decimal.localcontext(decimal.Context(prec=350 + n // 2)):
        shares = [
            1 - decimal.Decimal(lost)
            if lost < SMALL_LOSS
            else decimal.Decimal(entry.real) ** 2 + decimal.Decimal(entry.imag) ** 2
            for entry, lost in zip(row.tolist(), gamma.lost.tolist(), strict=True)
        ]
        moments = np.array([decimal.Decimal(1)])
        for group in gamma.groups:
            moments = np.convolve(moments, _of_group(shares, group))
        # Horner's rule for Σ_u B(u)·(z - 1)**u.
        powers = np.array([decimal.Decimal(0)])
        for u in range(n, -1, -1):
            powers = np.append(moments[u], powers) - np.append(powers, 0)
    return powers[: n + 1].astype(float)


def _of_group(shares: list[decimal.Decimal], group: Group) -> Array:
    """B(u) of one group, if the mode takes these `shares` of each source's power."""
    presence = decimal.Decimal(group.presence)
    if group.absence < SMALL_LOSS:
        presence = 1 - decimal.Decimal(group.absence)
    moments = np.array([decimal.Decimal(1)])
    for source, count in zip(group.sources.tolist(), group.counts.tolist(), strict=True):
        terms = [decimal.Decimal(1)]
        for m in range(1, count + 1):
            terms.append(terms[-1] * presence * shares[source] * (count - m + 1) / m**2)
        moments = np.convolve(moments, np.array(terms))
    # u photons bunch by the permanent of their Gram matrix, which is u! if they are identical.
    overlap, permanent = decimal.Decimal(_overlap(group) or 0), decimal.Decimal(1)
    for u in range(1, len(moments)):
        permanent = u * overlap * permanent + (1 - overlap) ** u
        moments[u] *= permanent
    return moments
