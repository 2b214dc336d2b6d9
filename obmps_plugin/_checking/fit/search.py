"""Climbing the likelihood, and what its curvature says of the errors.

The information matrix is Σ score·scoreᵀ over the events. It needs the slope of each event alone,
so it takes differences of the values. The climb itself uses the adjoint gradients.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from ..._adjoints.batches import added
from ..._base import limits
from ..._base.chunks import checkpoint
from ..._base.errors import TooLargeError
from ..._base.progress import Progress
from ..._base.types import Array
from ..second_photons import G2_STEP, Leeway
from .likelihood import Run
from .parameters import Numbers, Parameters

# A Newton step would gain less than this in the log-likelihood: the point is within a twentieth
# of a standard error.
_CONVERGED = 1e-3
# The curvature is measured again after so many steps.
_STEPS_PER_ROUND = 250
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
        return self.gain < _CONVERGED


class Search:
    def __init__(self, runs: Sequence[Run], parameters: Parameters, max_steps: int) -> None:
        self._runs, self._parameters, self._max_steps = runs, parameters, max_steps
        self.weights = np.concatenate([run.shots.weights for run in runs])
        size = len(parameters.start)
        limits.require(
            f"A fit of {size} numbers", memory=24 * size * (len(self.weights) + 3 * size)
        )

    def logs(self, coordinates: Array) -> Array:
        """Those of all distinct events."""
        checkpoint()
        free = self._parameters.at(coordinates)[0]
        return np.concatenate([run.logs(free)[0] for run in self._runs])

    def _with_gradient(self, coordinates: Array) -> tuple[float, Array]:
        (free, pullback), total, parts = self._parameters.at(coordinates), 0.0, []
        for run in self._runs:
            logs, own = run.logs(free, frozenset(free))
            is_possible = np.isfinite(logs)
            total += run.shots.weights @ np.where(is_possible, logs, _IMPOSSIBLE)
            parts.append(own(run.shots.weights * is_possible))
        return total, pullback(added([{name: 0 * own for name, own in free.items()}, *parts]))

    def _information(self, coordinates: Array) -> Array:
        logs, scores = self.logs(coordinates), np.empty((len(coordinates), len(self.weights)))
        is_bounded = np.isfinite(self._parameters.low)
        steps = np.where(is_bounded, 1e-6 * coordinates.clip(1e-3), 1e-7)
        steps[coordinates + steps > self._parameters.high] *= -1
        for place, step in enumerate(steps.tolist()):
            moved = coordinates.copy()
            moved[place] += step
            with np.errstate(invalid="ignore"):
                scores[place] = np.nan_to_num(self.logs(moved) - logs, posinf=0, neginf=0) / step
        return np.asarray((scores * self.weights) @ scores.T)

    def _summit(self, coordinates: Array, low: Array, high: Array) -> Summit:
        (height, gradient), information = (
            self._with_gradient(coordinates),
            self._information(coordinates),
        )
        reach = 1e-3 / np.sqrt(information.diagonal() + 1)
        is_held = np.where(gradient > 0, high - coordinates, coordinates - low) <= reach
        free, own = np.flatnonzero(~is_held), gradient[~is_held]
        gain = own @ np.linalg.solve(information[free][:, free] + np.eye(len(free)), own) / 2
        # At the end of a range, the slope limits the error as a curvature of its square would.
        is_at_an_end = is_held & (low < high)
        information += np.diag((gradient * is_at_an_end) ** 2)
        return Summit(coordinates, height, information, float(gain))

    def leeway(self, summit: Summit) -> Leeway | None:
        """What a `g2` would change. None if that is too dear to tell."""
        free, pullback = self._parameters.at(summit.coordinates)
        slope, curvature, parts = 0.0, 0.0, []
        for run in self._runs:
            logs, own = run.logs(free, frozenset(free))
            try:
                with_g2 = run.logs(free | {"g2": np.asarray(G2_STEP)})[0]
            except TooLargeError:
                return None
            scores = np.where(np.isfinite(logs), with_g2 - logs.clip(_IMPOSSIBLE), 0) / G2_STEP
            slope += float(run.shots.weights @ scores)
            curvature += float(run.shots.weights @ scores**2)
            parts.append(own(run.shots.weights * scores))
        cross = pullback(added([{name: 0 * own for name, own in free.items()}, *parts]))
        inverse = np.linalg.inv(summit.information + np.eye(len(cross)))
        return Leeway.of(slope, curvature, cross, inverse)

    def climb(self, start: Array, pinned: Sequence[int] = ()) -> Summit:
        """From `start`, with the coordinates `pinned` staying there."""
        low, high = self._parameters.low.copy(), self._parameters.high.copy()
        low[list(pinned)] = high[list(pinned)] = start[list(pinned)]
        summit, steps_left = self._summit(start, low, high), self._max_steps
        with Progress("Fitting", self._max_steps) as progress:
            while not summit.has_converged and steps_left > 0:
                found, n_steps = self._round(
                    summit, low, high, min(steps_left, _STEPS_PER_ROUND), progress
                )
                before, summit = summit, self._summit(found, low, high)
                steps_left -= max(n_steps, 1)
                if not summit.log_likelihood > before.log_likelihood + 1e-7:
                    break
        return summit

    def _round(
        self, summit: Summit, low: Array, high: Array, most: int, progress: Progress
    ) -> tuple[Array, int]:
        """L-BFGS-B, in units of the standard error that each coordinate would have alone."""
        curvatures, start = summit.information.diagonal() + 1, summit.coordinates
        for name, block in self._parameters.blocks.items():
            if not isinstance(block, Numbers):  # Unequal units would let the phases drift.
                curvatures[self._parameters.slices[name]] = curvatures[
                    self._parameters.slices[name]
                ].mean()
        units = curvatures**-0.5

        def loss(step: Array) -> tuple[float, Array]:
            height, gradient = self._with_gradient((start + step * units).clip(low, high))
            return summit.log_likelihood - height, -gradient * units

        found = minimize(
            loss,
            0 * start,
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds((low - start) / units, (high - start) / units),
            callback=lambda _: progress.advance(),
            options={"maxiter": most, "maxcor": 40, "ftol": 1e-13, "gtol": 1e-4},
        )
        if not math.isfinite(found.fun):
            return start, most
        return (start + found.x * units).clip(low, high), int(found.get("nit", most))
