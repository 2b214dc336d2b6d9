"""Distinguishable photons: one permanent of positive entries, which has light cones.

A column holds the chances of one kind of photon to reach each detector, and to be lost.
"""

import numpy as np

from ..._base import matrices, speeds
from ..._base.routes import Route
from ..._base.scaled import Scaled, root_factorials
from ..._base.types import Array, Matrix
from ..._permanents import planner
from ..generating import Gamma


def chances(gamma: Gamma, detectors: Array) -> Matrix:
    """For each kind, the chance that a photon reaches each of the `detectors`, and of its loss."""
    rows = abs(matrices.submatrix(gamma.columns, detectors, gamma.sources)) ** 2
    absence = np.repeat([g.absence for g in gamma.groups], [len(g.counts) for g in gamma.groups])
    lost = gamma.presence * gamma.lost[gamma.sources] + absence
    return matrices.stacked(matrices.rescaled(rows, columns=gamma.presence), lost[None])


def route(gamma: Gamma, detectors: Array, counts: Array) -> Route[Scaled] | None:
    """For the pattern with `counts` at some `detectors`, and nothing at the others."""
    if gamma.interferes or gamma.threshold or gamma.is_binned:
        return None
    wanted = np.append(counts, gamma.n_photons - counts.sum())
    job = planner.permanent(chances(gamma, detectors), wanted, gamma.counts)
    route = job.then(lambda value: value / root_factorials(np.tile(wanted, 2))).as_route(
        "intensities"
    )
    route.cost = route.cost._replace(seconds=max(route.cost.seconds, speeds.PERMANENT))
    return route
