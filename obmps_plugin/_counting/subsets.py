"""Marginals and bins: what a few detectors see, without the full distribution."""

import decimal
import math

import numpy as np

from .._base import limits
from .._base.errors import AccuracyWarning, warn
from .._base.types import Array
from .._fock.basis import Basis
from .._fock.masks import Masks
from .._permanents.quick import TOLERANCE
from .distribution import Distribution
from .generating import Group, Model
from .routes import polynomial as expansion
from .routes.identical import folded
from .solver import MOST_PHOTONS, Solver, plain_numbers

# An expansion that takes less time than this needs no rival.
_QUICK = 1e8


def binned(model: Model, bins: list[list[int]]) -> Distribution:
    """The distribution of the total in each bin of modes."""
    if not model.threshold or all(len(modes) == 1 for modes in bins):
        return _distribution(model.observed(bins))
    clicks = _distribution(model.observed([[mode] for modes in bins for mode in modes]))
    sizes = tuple(len(modes) for modes in bins)
    basis = Basis(sizes, clicks._basis.lowest, clicks._basis.highest)
    members = np.repeat(np.eye(len(bins), dtype=np.int64), sizes, axis=0)
    places = basis.places(clicks.patterns @ members)
    return Distribution(basis, np.bincount(places, clicks.probabilities, basis.starts[-1]))


def all_click(model: Model, modes: list[int]) -> float:
    """The probability that the threshold detectors of all the `modes` click."""
    observed, pattern = (
        model.observed([[mode] for mode in modes]),
        np.ones((1, len(modes)), np.int64),
    )
    solver = Solver(observed)
    if _moments_time(observed) < solver.dearest(pattern)[0]:
        (value,), (error,) = _from_moments(observed, pattern)
        if error <= TOLERANCE * value:
            return float(value)
    return float(plain_numbers(solver.probabilities(pattern))[0])


def _distribution(model: Model) -> Distribution:
    solver = Solver(model)
    if model.n_photons > MOST_PHOTONS:  # Refused there, before any pattern is counted.
        return solver.distribution({}, 0)
    basis, costs = solver.basis({}, 0), solver.costs({}, 0)
    time = expansion.TIME * costs["operations"] if limits.fits(**costs) else math.inf
    if time < _QUICK or basis.size > 1e6:
        return solver.distribution({}, 0)
    patterns = basis.patterns().astype(np.int64)
    values, errors = np.zeros(len(patterns)), np.full(len(patterns), np.inf)
    if _moments_time(model) < time:
        values, errors = _from_moments(model, patterns)
    doubtful = ~(errors <= TOLERANCE * values)
    if doubtful.any():
        each, operations = solver.dearest(patterns[doubtful])
        if time <= each * doubtful.sum():
            return solver.distribution({}, 0)
        if limits.fits(operations=operations * doubtful.sum()) or not errors.max() < 1e-6:
            values[doubtful] = plain_numbers(solver.separately(patterns[doubtful]))
        else:
            warn(
                f"Rounding leaves an absolute error of up to {errors[doubtful].max():.0e} in "
                f"{doubtful.sum()} of these probabilities, and no accurate method fits the limits.",
                AccuracyWarning,
            )
    return Distribution(basis, values.clip(0))


def _all_counts(model: Model) -> Masks:
    return Masks((model.n_photons,) * model.n_detectors, model.n_photons)


def _moments_time(model: Model) -> float:
    n, n_modes = model.n_photons, model.n_detectors
    if model.is_binned or n > 500 or (n + 1.0) ** min(n_modes, 30) > 1e7:
        return math.inf
    if not (model.is_plain or (n_modes == 1 and None not in map(_overlap, model.groups))):
        return math.inf
    pairs = float((_all_counts(model).sizes ** 2).sum())
    fits = limits.fits(operations=n * n_modes * pairs, memory=80 * pairs)
    return 5 * n * n_modes * pairs + 3e4 * n * n if fits else math.inf


def _from_moments(model: Model, patterns: Array) -> tuple[Array, Array]:
    """Probabilities and their errors, from P(t) = Σ_u Π_k (-1)**(u_k - t_k)·C(u_k, t_k)·B(u).

    The binomial moments B of identical photons in a few modes take polynomial time.
    """
    if model.n_detectors == 1:
        values = _one_mode(model)
        values = np.array([values[0], values[1:].sum()]) if model.threshold else values
        return values[patterns[:, 0]], np.zeros(len(patterns))
    (group,), masks = model.groups, _all_counts(model)
    moments = folded(model.group_columns(group), group.counts, np.ones(len(group.counts)), masks)
    values = np.zeros([cap + 1 for cap in masks.caps])
    values[tuple(Basis(masks.caps, 0, masks.top).patterns().T)] = np.concatenate(moments[::-1])
    orders = range(masks.top + 1)
    signed = np.array([[(-1.0) ** (u - t) * math.comb(u, t) for u in orders] for t in orders])
    if model.threshold:
        signed = np.array([signed[0], np.append(0, -signed[0, 1:])])
    sizes = np.abs(values)
    for _ in masks.caps:
        values = np.tensordot(values, signed, (0, 1))
        sizes = np.tensordot(sizes, np.abs(signed), (0, 1))
    index = tuple(patterns.T)
    return values[index], sizes[index] * math.sqrt(masks.top) * 2.0**-51


def _overlap(group: Group) -> float | None:
    """1 for identical photons, the one overlap of single photons that have just one, or None."""
    if group.is_identical:
        return 1.0
    overlaps = group.gram[~np.eye(len(group.gram), dtype=bool)]
    alike = (overlaps == abs(overlaps[0])).all() and group.counts.max() == 1
    return float(overlaps[0].real) if alike and not group.is_mixed else None


def _one_mode(model: Model) -> Array:
    """The same sum for one mode, in enough digits that its cancellation costs none of a float's.

    Groups do not interfere, so their series Σ_u B(u)·y**u multiply.
    """
    n = model.n_photons
    with decimal.localcontext(decimal.Context(prec=350 + n // 2)):
        moments = np.array([decimal.Decimal(1)])
        for group in model.groups:
            moments = np.convolve(moments, _binomial_moments(model.group_columns(group)[0], group))
        # Horner's rule for Σ_u B(u)·(z - 1)**u.
        powers = np.array([decimal.Decimal(0)])
        for u in range(n, -1, -1):
            powers = np.append(moments[u], powers) - np.append(powers, 0)
    return powers[: n + 1].astype(float)


def _binomial_moments(row: Array, group: Group) -> Array:
    moments = np.array([decimal.Decimal(1)])
    for entry, count in zip(row.tolist(), group.counts.tolist(), strict=True):
        share = decimal.Decimal(entry.real) ** 2 + decimal.Decimal(entry.imag) ** 2
        terms = [decimal.Decimal(1)]
        for m in range(1, count + 1):
            terms.append(terms[-1] * share * (count - m + 1) / m**2)
        moments = np.convolve(moments, np.array(terms))
    # u photons bunch by the permanent of their Gram matrix, which is u! if they are identical.
    overlap, permanent = decimal.Decimal(_overlap(group) or 0), decimal.Decimal(1)
    for u in range(1, len(moments)):
        permanent = u * overlap * permanent + (1 - overlap) ** u
        moments[u] *= permanent
    return moments
