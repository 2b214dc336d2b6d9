"""Climbing the likelihood, to a summit with its information matrix Σ score·scoreᵀ."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from ..._base.progress import Progress
from ..._base.types import Array
from .likelihood import Likelihood
from .parameters import FreeNumbers

# A Newton step would gain less than this in the log-likelihood: the point is within a twentieth
# of a standard error.
CONVERGED = 1e-3
# The curvature is measured again after so many steps, unless those have gained less than this.
_STEPS_PER_ROUND, _STUCK = 250, 1e-7
# A coordinate is at the end of its range within this many of its standard errors.
_AT_THE_END = 1e-3
# On the way, an impossible event counts as this logarithm.
_IMPOSSIBLE = -700.0


class Summit(NamedTuple):
    """Where a climb has ended, and what a further Newton step would gain there."""

    coordinates: Array
    log_likelihood: float
    information: Array
    gain: float

    @property
    def has_converged(self) -> bool:
        return self.gain < CONVERGED


class Search:
    """Every coordinate has a range of about 1, which adds 1 to the diagonal of the information."""

    def __init__(self, likelihood: Likelihood, max_steps: int) -> None:
        self._likelihood, self._max_steps = likelihood, max_steps
        self.parameters = likelihood.parameters

    def climb(self, start: Array, pinned: Sequence[int] = ()) -> Summit:
        """From `start`, with the coordinates `pinned` staying there."""
        low, high = self.parameters.low.copy(), self.parameters.high.copy()
        low[list(pinned)] = high[list(pinned)] = start[list(pinned)]
        summit, steps_left = self._summit(start, low, high), self._max_steps
        with Progress("Fitting", self._max_steps) as progress:
            while not summit.has_converged and steps_left > 0:
                most = min(steps_left, _STEPS_PER_ROUND)
                found, n_steps = self._round(summit, low, high, most, progress)
                before, summit = summit, self._summit(found, low, high)
                steps_left -= max(n_steps, 1)
                if not summit.log_likelihood > before.log_likelihood + _STUCK:
                    break
        return summit

    def _with_gradient(self, coordinates: Array) -> tuple[float, Array]:
        logs, pullback = self._likelihood.with_pullback(coordinates)
        weights, is_possible = self._likelihood.weights, np.isfinite(logs)
        height = weights @ np.where(is_possible, logs, _IMPOSSIBLE)
        return height, pullback(np.where(is_possible, weights, 0))

    def _summit(self, coordinates: Array, low: Array, high: Array) -> Summit:
        height, gradient = self._with_gradient(coordinates)
        _, scores = self._likelihood.with_scores(coordinates)
        information = (scores * self._likelihood.weights) @ scores.T
        room_uphill = np.where(gradient > 0, high - coordinates, coordinates - low)
        is_held = room_uphill <= _AT_THE_END / np.sqrt(information.diagonal() + 1)
        free = np.flatnonzero(~is_held)
        curvature = information[np.ix_(free, free)] + np.eye(len(free))
        gain = gradient[free] @ np.linalg.solve(curvature, gradient[free]) / 2
        # At the end of a range, the slope limits the error as a curvature of its square would.
        information += np.diag(np.where(is_held & (low < high), gradient**2, 0))
        return Summit(coordinates, height, information, float(gain))

    def _round(
        self, summit: Summit, low: Array, high: Array, most: int, progress: Progress
    ) -> tuple[Array, int]:
        """L-BFGS-B, in units of the standard error that each coordinate would have alone."""
        curvatures, start = summit.information.diagonal() + 1, summit.coordinates
        for name, span in self.parameters.slices.items():
            if not isinstance(self.parameters.blocks[name], FreeNumbers):
                curvatures[span] = curvatures[span].mean()  # Unequal units let the phases drift.
        units = curvatures**-0.5

        def loss(step: Array) -> tuple[float, Array]:
            height, gradient = self._with_gradient((start + step * units).clip(low, high))
            return summit.log_likelihood - height, -gradient * units

        found = minimize(
            loss,
            np.zeros(len(start)),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds((low - start) / units, (high - start) / units),
            callback=lambda _: progress.advance(),
            options={"maxiter": most, "maxcor": 40, "ftol": 1e-13, "gtol": 1e-4},
        )
        if not math.isfinite(found.fun):
            return start, most
        return (start + found.x * units).clip(low, high), int(found.get("nit", most))
