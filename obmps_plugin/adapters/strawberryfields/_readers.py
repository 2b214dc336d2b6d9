"""The two ways to a state's numbers: from the history as one linear circuit, or from an MPS.

Both number the state's modes from 0, and give results that are conditioned on all readings.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from ..._base import limits
from ..._base.accuracy import NEGLIGIBLE
from ..._base.types import Array
from ..._circuit.output import PatternValues, Readings
from ..._densities.arrays import Cut, dense_ket
from ..._obmps.truncated import measuring
from ..._state.obmps import OBMPS
from ._mps import WireMPS
from ._view import View


class ExactReader:
    """The state's modes are the first `n_modes` of the `view`."""

    def __init__(self, view: View, n_modes: int) -> None:
        self._light, self._given = view.light, view.given
        #: Modes of the circuit that are not part of the state, and have no known count.
        self._unseen = [k for k in range(n_modes, len(view.wires)) if k not in view.given.counts]

    @functools.cached_property
    def _success(self) -> float:
        return self._light.chance(self._given) if self._given.modes else 1.0

    @functools.cached_property
    def has_ket(self) -> bool:
        return not self._light.reaches(self._unseen) and not self._light.is_lossy

    @property
    def ket_is_quickest(self) -> bool:
        """Whether all probabilities are best taken from the ket."""
        return self._light.photons is None and self.has_ket

    @property
    def weight(self) -> float:
        return 1.0 if self._given.modes else self._light.weight

    @property
    def obmps(self) -> OBMPS:
        if self._light.reaches(self._unseen):
            raise ValueError(
                "The state is mixed and has no `obmps`: it was prepared so, or some of its light "
                "went to modes that were left out, deleted, prepared anew, or measured without "
                "one known count."
            )
        herald = self._given.counts | dict.fromkeys(self._unseen, 0)
        return self._light.state.project(herald) if herald else self._light.state

    def levels(self, modes: list[int]) -> int:
        """The smallest Fock dimension that loses nothing of `modes`."""
        definition = self._light.definition
        left = definition.light.photon_range[1] - sum(self._given.counts.values())
        return min(int(definition.reach[modes].max(initial=0)), left) + 1

    def ket(self, dim: int) -> Cut:
        ket, missing = dense_ket(self.obmps._definition, dim).run()
        return ket / math.sqrt(self._success), missing

    def density(self, modes: list[int], dim: int, dark: Sequence[int] = ()) -> Cut:
        """ρ[ket, bra] of `modes`, jointly with no photon in the `dark` modes."""
        given = Readings(self._given.counts | dict.fromkeys(dark, 0), self._given.clicks)
        rho, missing = self._light.density(modes, dim, given).run()
        return rho / self._success, missing

    def chance(self, pattern: list[int]) -> float:
        given = Readings(dict(enumerate(pattern)) | self._given.counts, self._given.clicks)
        return self._light.chance(given) / self._success

    def marginal(self, modes: list[int], dim: int) -> Cut:
        array, missing = self._light.marginal(modes, dim, self._given).run()
        return array / self._success, missing

    def counts(self, modes: list[int]) -> PatternValues:
        patterns, probabilities = self._light.counts(modes, self._given).run()
        return patterns, probabilities / self._success

    def number_moments(self, mode: int) -> tuple[float, float] | None:
        """⟨n⟩ and ⟨n²⟩, if there is a quicker way to them than `counts`."""
        return None if self._given.modes else self._light.number_moments(mode)


class MPSReader:
    """The state's modes are these `wires`."""

    def __init__(self, mps: WireMPS, wires: list[int]) -> None:
        mps = mps.only(wires)
        self._state, self._sites = mps.state, [mps.wires.index(wire) for wire in wires]
        self.weight = measuring.weight(self._state)
        self.has_ket = None not in mps.wires and self._state.sites[0].left.size == 1
        self.ket_is_quickest = self.has_ket

    def levels(self, modes: list[int]) -> int:
        return max((self._state.sites[self._sites[mode]].dimension for mode in modes), default=1)

    def ket(self, dim: int) -> Cut:
        sites = self._state.sites
        limits.require("A dense state", "Lower `cutoff_dim`.", memory=48 * dim ** len(sites))
        ket: Array = np.ones((1, 1), complex)
        for site in sites:
            ket = (ket @ site.dense(dim).reshape(site.left.size, -1)).reshape(-1, site.right.size)
        missing = _missing(float(np.vdot(ket, ket).real))
        ket = ket.reshape((dim,) * len(sites)).transpose(self._sites)
        return ket * self._state.scale.value(), missing

    def _reduced(
        self, modes: list[int], dim: int, fixed: dict[int, int], *, is_diagonal: bool
    ) -> Array:
        """Of the normalised state, jointly with the `fixed` counts."""
        kept, at_sites = [self._sites[k] for k in modes], {self._sites[k]: fixed[k] for k in fixed}
        array = measuring.reduced_state(self._state.copy(), kept, dim, at_sites, is_diagonal)
        return np.maximum(array.real, 0) if is_diagonal else array.reshape(dim ** len(modes), -1)

    def density(self, modes: list[int], dim: int, dark: Sequence[int] = ()) -> Cut:
        rho = self._reduced(modes, dim, dict.fromkeys(dark, 0), is_diagonal=False)
        return rho * self.weight, 0.0 if dark else _missing(rho.trace().real)

    def chance(self, pattern: list[int]) -> float:
        return float(self._reduced([], 1, dict(enumerate(pattern)), is_diagonal=True)) * self.weight

    def marginal(self, modes: list[int], dim: int) -> Cut:
        array = self._reduced(modes, dim, {}, is_diagonal=True)
        return array * self.weight, _missing(array.sum())

    def counts(self, modes: list[int]) -> PatternValues:
        array = self.marginal(modes, self.levels(modes))[0]
        return np.argwhere(array > 0), array[array > 0]

    def number_moments(self, mode: int) -> None:
        return None


def _missing(inside: float) -> float:
    """The share of a normalised state that an array with the weight `inside` lacks."""
    missing = 1 - float(inside)
    return missing if missing > NEGLIGIBLE else 0.0
