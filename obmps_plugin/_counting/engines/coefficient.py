"""One pattern as a coefficient of Γ, by the contour or by the polynomial merge.

Both scale the variables so that the pattern is a typical one, and both hold their rounding against
the value for distinguishable photons.
"""

import functools

import numpy as np

from ..._base import matrices
from ..._base.accuracy import FLOOR, PAIR_SUM_ERROR, UNDERFLOW
from ..._base.routes import Cost, Result, Route, patience_after
from ..._base.scaled import Scaled
from ..._base.types import Array
from ..._fock.basis import Basis
from ..generating import Gamma
from . import contour
from .polynomial import PolynomialMerge


class Coefficient:
    """That of `pattern` in `gamma`. Above an error of `tolerance`, it looks for the cause."""

    def __init__(self, gamma: Gamma, pattern: Array, tolerance: float) -> None:
        self._gamma, self._pattern, self._tolerance = gamma, pattern, tolerance
        self._detectors = pattern.nonzero()[0]
        self._counts = pattern[self._detectors]
        self._total = int(self._counts.sum())

    def on_a_contour(self) -> Route[Scaled]:
        cost = contour.cost(self._gamma, self._counts)
        return Route("contour", cost, self._by_contour, may_miss=True)

    def merged(self) -> Route[Scaled]:
        cost = self._polynomial_merge(self._gamma).cost
        return Route("polynomial merge", cost, self._by_polynomials, may_miss=True)

    @functools.cached_property
    def _forms(self) -> list[Array]:
        return list(self._gamma.forms(self._detectors))

    @functools.cached_property
    def _alone(self) -> Array:
        """The chance that a lone photon of each kind reaches each detector, or is lost."""
        return np.concatenate([form.diagonal(0, 1, 2).real for form in self._forms], axis=1)

    @functools.cached_property
    def _has_paths(self) -> bool:
        """Whether the zeros of the matrix let even distinguishable photons give the pattern."""
        gamma, reach = self._gamma, self._alone != 0
        n_lost = 0 if gamma.threshold else gamma.n_photons - self._total
        wanted = np.array([*self._counts.tolist(), n_lost])
        if wanted.any() and reach[wanted > 0].all():
            return True
        return bool(reach.any(axis=0).all()) and _can_supply(reach, wanted, gamma.counts)

    def _scales(self) -> tuple[Array, int]:
        """Factors for the variables that keep the result in range, and the exponent they cost."""
        powers = contour.radii(self._gamma, self._alone, self._counts)
        counts_and_lost = [*self._counts.tolist(), self._gamma.n_photons - self._total]
        return 2.0**powers, -int(powers @ counts_and_lost)

    def _by_contour(self) -> Result[Scaled]:
        if not self._has_paths:
            return Result(Scaled(0j))
        scales, exponent = self._scales()
        value, error = contour.coefficient(self._gamma, self._forms, self._counts, scales)
        result = _with_error(max(value, 0.0), error, exponent)
        if result.error > self._tolerance:
            classical = self._gamma.classical()
            forms = list(classical.forms(self._detectors))
            scale, doubt = contour.coefficient(classical, forms, self._counts, scales)
            if max(value, error) < FLOOR**2 * (scale - doubt):
                _mark_as_vanishing(
                    result, (max(value, 0) + error) / scale, contour.cost(self._gamma, self._counts)
                )
        return result

    def _polynomial_merge(self, gamma: Gamma) -> PolynomialMerge:
        """With every detector as a herald, so that one coefficient is left."""
        return PolynomialMerge(gamma, dict(enumerate(self._pattern.tolist())), Basis((), 0, 0))

    def _by_polynomials(self) -> Result[Scaled]:
        if not self._has_paths:
            return Result(Scaled(0j))
        scales, exponent = self._scales()
        merge = self._polynomial_merge(self._gamma)
        value = float(merge.run(scales)[0])
        scale = float(self._polynomial_merge(self._gamma.classical()).run(scales)[0])
        result = _with_error(
            value, PAIR_SUM_ERROR * scale if scale >= UNDERFLOW else UNDERFLOW, exponent
        )
        if value < FLOOR**2 * scale:
            _mark_as_vanishing(result, value / scale + PAIR_SUM_ERROR, merge.cost)
        return result


def _with_error(mantissa: float, error: float, exponent: int) -> Result[Scaled]:
    value = Scaled(mantissa, exponent)
    return Result(value, Scaled(error, exponent).log(), value.log())


def _mark_as_vanishing(result: Result[Scaled], share: float, cost: Cost) -> None:
    """Such a value is often a true 0, and is not worth a confirmation of hours."""
    result.patience = patience_after(cost)
    result.remark = (
        f"It nearly vanishes by interference, to {share:.0e} or less of its value for "
        "distinguishable photons."
    )


def _can_supply(reach: Array, wanted: Array, counts: Array) -> bool:
    """Whether each row can have its `wanted` photons, from the columns that `reach` it."""
    from scipy.sparse.csgraph import maximum_flow

    n_rows = len(wanted)
    # Photons flow from a first node through the rows and the columns to a last node.
    capacities = np.zeros((n_rows + len(counts) + 2,) * 2, np.int32)
    capacities[0, 1 : n_rows + 1], capacities[n_rows + 1 : -1, -1] = wanted, counts
    capacities[1 : n_rows + 1, n_rows + 1 : -1] = reach * counts
    flow = maximum_flow(matrices.sparse(capacities), 0, len(capacities) - 1)
    return bool(flow.flow_value == wanted.sum())
