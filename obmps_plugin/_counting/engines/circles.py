"""All the coefficients of Γ in a few variables, from its values on circles.

Γ has a degree of n in each variable, so a Fourier transform over n + 1 points on a circle gives all
of them, and each point is a permanent per group. The coefficients are real, so half of the points
are the conjugates of the others. The transform has one absolute error, which drowns the tails.
A circle of another radius r weighs the count t with r**t, and so brings a tail to the top.
"""

import math

import numpy as np

from ..._base import speeds
from ..._base.accuracy import EPSILON
from ..._base.progress import Progress
from ..._base.routes import FREE, Cost
from ..._base.scaled import root_factorials
from ..._base.types import Array
from ..._fock.block import Block
from ..._permanents.methods import Method, glynn_method
from ..generating import Gamma

_MOST_POINTS = 1e5
# For each variable, so many sets of radii are usually needed, and so many are tried.
_USUAL_RADII, _MOST_RADII = 2, 8
_SECONDS_PER_POINT = 30 * speeds.CALL


def cost(gamma: Gamma) -> Cost | None:
    """That of `probabilities`, if it applies."""
    n, n_variables = gamma.n_photons, gamma.n_detectors
    if gamma.threshold or not n_variables or n_variables * math.log(n + 1) > math.log(_MOST_POINTS):
        return None
    point = FREE
    for group in gamma.groups:
        if len(group.counts) > 1:
            point = point.then(_glynn(group.counts).cost.beside(seconds=_SECONDS_PER_POINT))
    n_points = math.prod(_half_grid(gamma))
    forms = 48 * (n_variables + 1) * sum(len(group.counts) ** 2 for group in gamma.groups)
    point = point.beside(seconds=len(gamma.groups) * speeds.CALL)
    return point.repeated(n_points * _USUAL_RADII * n_variables).beside(
        memory=forms + 200 * n_points
    )


def probabilities(gamma: Gamma, tolerance: float, patterns: Array) -> tuple[Array, Array]:
    """The probabilities of the `patterns`, and their absolute errors."""
    n, forms = gamma.n_photons, list(gamma.forms(np.arange(gamma.n_detectors)))
    # From here on the loss is one more variable, whose point stays on the real axis.
    counts = np.column_stack([patterns, n - patterns.sum(axis=1)])
    means = sum(
        np.diagonal(its_forms, 0, 1, 2).real @ group.counts
        for its_forms, group in zip(forms, gamma.groups, strict=True)
    )
    values, errors = np.zeros(len(patterns)), np.full(len(patterns), np.inf)
    radii, is_tried = np.ones(counts.shape[1]), np.zeros(len(patterns), bool)
    for _ in range(_MOST_RADII * gamma.n_detectors):
        shares, error, log_total = _transform(gamma, forms, radii)
        with np.errstate(over="ignore", under="ignore"):
            factors = np.exp(log_total - counts @ np.log(radii))
            is_better = error * factors < errors
            values[is_better] = shares[tuple(patterns[is_better].T)] * factors[is_better]
            errors[is_better] = error * factors[is_better]
        doubtful = np.flatnonzero(~(errors <= tolerance * values) & ~is_tried)
        if not len(doubtful):
            break
        # Make the doubtful pattern that lies farthest from the mean a usual one.
        worst = doubtful[np.abs(counts[doubtful] - means).sum(axis=1).argmax()]
        radii, is_tried[worst] = (counts[worst] + 1.0) / (means + 1.0), True
        radii /= radii.max()
    return values, errors


def _half_grid(gamma: Gamma) -> tuple[int, ...]:
    """The points of each variable, as `numpy.fft.irfftn` takes them."""
    return (gamma.n_photons + 1,) * (gamma.n_detectors - 1) + ((gamma.n_photons + 1) // 2 + 1,)


def _transform(gamma: Gamma, forms: list[Array], radii: Array) -> tuple[Array, float, float]:
    """The share of each term in Γ(radii), the error of those, and the logarithm of Γ(radii)."""
    n, shape = gamma.n_photons, _half_grid(gamma)
    turns = np.indices(shape).reshape(len(shape), -1).T / (n + 1)
    points = np.column_stack([np.exp(-2j * np.pi * turns), np.ones(len(turns))]) * radii
    values, errors, log_total = np.ones(len(points), complex), np.zeros(len(points)), 0.0
    for its_forms, group, norm in zip(forms, gamma.groups, gamma.norms, strict=True):
        found, its_errors, log_first = _permanents(its_forms, group.counts, points)
        # To first order, the errors of a product are each factor's times the others' moduli.
        errors = errors * np.abs(found) + np.abs(values) * its_errors
        values, log_total = values * found, log_total + log_first - math.log(norm)
    shares = np.fft.irfftn(values.reshape(shape), (n + 1,) * len(shape), range(len(shape)))
    return shares, float(errors.max()) + (n + 1) * EPSILON, log_total


def _glynn(counts: Array) -> Method:
    return glynn_method(Block.of(np.ones((len(counts),) * 2, complex), counts, counts))


def _permanents(forms: Array, counts: Array, points: Array) -> tuple[Array, Array, float]:
    """Per((Σ_v z_v·forms[v])[s, s]) / s! at each of the `points`, and the errors of those.

    The first point is real, and has the largest value, which a float may not hold. So the values
    are in units of that one, whose logarithm comes last.
    """
    values, errors = np.zeros(len(points), complex), np.zeros(len(points))
    if len(counts) == 1:
        bases = points @ forms[:, 0, 0]
        return (bases / bases[0].real) ** counts[0], errors, counts[0] * math.log(bases[0].real)
    glynn = _glynn(counts)
    with Progress("Distribution", len(points)) as progress:
        for k, point in enumerate(points):
            matrix = np.tensordot(point, forms, 1)
            if matrix.any(axis=0).all() and matrix.any(axis=1).all():
                result = glynn.compute(Block.of(matrix, counts, counts))
                if k == 0:
                    first = abs(result.value)
                values[k] = (result.value / first).value()
                errors[k] = math.exp(result.log_error - first.log())
            progress.advance()
    return values, errors, first.log() - 2 * root_factorials(counts).log()
