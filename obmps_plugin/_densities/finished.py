"""A finished density MPO, with the account of what it lacks."""

from typing import Any, NamedTuple, cast

import numpy as np

from .._base import limits
from .._base.scaled import Scaled
from .._obmps.truncated.mps import SectorMPS
from .operator_sites import OperatorSite

WHAT = "a density MPO"


class FinishedMPO(NamedTuple):
    """`scale` times the `sites`. It lacks the share `dropped` of the `whole` tr(ρ†ρ)."""

    sites: list[OperatorSite]
    scale: Scaled
    dropped: float
    whole: Scaled

    @classmethod
    def of(cls, state: SectorMPS, dropped: float, norm: Scaled) -> "FinishedMPO":
        sites = cast(list[OperatorSite], state.sites)
        if state.is_zero:
            sites = [OperatorSite.of_vacuum(0)] * len(sites)
        return cls(sites, state.scale, dropped, norm * norm)

    @property
    def trace(self) -> Scaled:
        total, vector = self.scale, np.ones(1)
        for site in self.sites if self.scale.mantissa else ():
            vector = vector @ site.traced(np.ones(1))
            size = float(np.abs(vector).max())
            total, vector = total * size, vector / (size or 1)
        return total * complex(vector.sum())

    def as_quimb(self, dimension: int | None) -> Any:
        from .._obmps.quimb_objects.wrapping import as_mpo

        dimension = dimension or max(site.dimension for site in self.sites)
        pairs = sum(site.left.size * site.right.size for site in self.sites)
        remedy = "Lower `cutoff_dim` or `max_bond`."
        limits.require(
            f"An MPO with `cutoff_dim` {dimension}", remedy, memory=16 * pairs * dimension**2
        )
        return as_mpo([site.as_array(dimension) for site in self.sites], self.scale)
