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
        coefficients, error = _transform(gamma, forms, radii)
        weights = np.exp(counts @ np.log(radii))
        is_better = error < errors * weights
        values[is_better] = coefficients[tuple(patterns[is_better].T)] / weights[is_better]
        errors[is_better] = error / weights[is_better]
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


def _transform(gamma: Gamma, forms: list[Array], radii: Array) -> tuple[Array, float]:
    """Each coefficient times Π radii**counts, and the error that they share."""
    n, shape = gamma.n_photons, _half_grid(gamma)
    turns = np.indices(shape).reshape(len(shape), -1).T / (n + 1)
    points = np.column_stack([np.exp(-2j * np.pi * turns), np.ones(len(turns))]) * radii
    values, sizes = np.ones(len(points), complex), np.ones(len(points))
    for its_forms, group, norm in zip(forms, gamma.groups, gamma.norms, strict=True):
        found, errors = _permanents(its_forms, group.counts, points)
        # To first order, the errors of a product are each factor's times the others' moduli.
        sizes = sizes * np.abs(found / norm) + np.abs(values) * errors / (EPSILON * norm)
        values = values * found / norm
    error = EPSILON * float((sizes + n * np.abs(values)).max())
    return np.fft.irfftn(values.reshape(shape), (n + 1,) * len(shape), range(len(shape))), error


def _glynn(counts: Array) -> Method:
    return glynn_method(Block.of(np.ones((len(counts),) * 2, complex), counts, counts))


def _permanents(forms: Array, counts: Array, points: Array) -> tuple[Array, Array]:
    """Per((Σ_v z_v·forms[v])[s, s]) / s! at each of the `points`, and the errors of those."""
    values, errors = np.zeros(len(points), complex), np.zeros(len(points))
    if len(counts) == 1:
        return (points @ forms[:, 0, 0]) ** counts[0], errors
    glynn, repeats = _glynn(counts), math.prod(map(math.factorial, counts.tolist()))
    with Progress("Distribution", len(points)) as progress:
        for k, point in enumerate(points):
            matrix = np.tensordot(point, forms, 1)
            if matrix.any(axis=0).all() and matrix.any(axis=1).all():
                result = glynn.compute(Block.of(matrix, counts, counts))
                values[k] = result.value.value() / repeats
                errors[k] = math.exp(result.log_error) / repeats
            progress.advance()
    return values, errors
