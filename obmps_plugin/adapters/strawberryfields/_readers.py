"""The ways to a state's numbers: from the history as one circuit, or from an MPS.

All number the state's modes from 0, and give results that are conditioned on all readings.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from ..._base import limits
from ..._base.accuracy import NEGLIGIBLE
from ..._base.jobs import Job
from ..._base.types import Array
from ..._circuit.gaussian_output import GaussianOutput
from ..._circuit.output import PatternValues, Readings
from ..._counting.statistics import Statistics
from ..._densities.arrays import Cut, dense_ket
from ..._gaussian import means
from ..._gaussian.merge import Counts, Side
from ..._gaussian.readings import shown
from ..._gaussian.scene import Scene
from ..._model.model import Model
from ..._obmps.truncated import measuring
from ..._state.gaussian import levels_needed
from ..._state.obmps import OBMPS
from ._mps import WireMPS
from ._view import View


class ExactReader:
    """The state's modes are the first `n_modes` of the `view`."""

    def __init__(self, view: View, n_modes: int) -> None:
        self._light, self._given = view.light, view.given
        #: Modes of the circuit that are not part of the state, and have no known count.
        self._unseen = [k for k in range(n_modes, len(view.wires)) if k not in view.given.counts]
        self._vacuum = dict.fromkeys(self._unseen, 0)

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
        herald = self._given.counts | self._vacuum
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


class UncutReader(ExactReader):
    """For light that has no last photon number. Its moments need no list of counts."""

    _light: GaussianOutput

    def __init__(self, view: View, n_modes: int) -> None:
        super().__init__(view, n_modes)
        self._has_discarded = any(g._is_loss and not g.params[0] for g in view.circuit._gates)

    @property
    def ket_is_quickest(self) -> bool:
        return self.has_ket and not self._given.modes

    @property
    def obmps(self) -> OBMPS:
        if self._light.inside is not None or self._has_discarded:
            raise ValueError(
                "The state has no `obmps`, which needs pure light behind one matrix. It has a "
                "squeezer or a displacement in mid-circuit, thermal light, or a discarded mode."
            )
        return super().obmps

    def _cone(self, modes: list[int]) -> tuple[Model, dict[int, int]]:
        """The model of `modes` and then of the readings, and those as its herald."""
        herald = self._given.herald
        cone = self._light._reading(self._given).seen_by([*modes, *herald])
        return cone, dict(enumerate(herald.values(), len(modes)))

    def levels(self, modes: list[int]) -> int:
        cone, herald = self._cone(modes)
        if not cone.is_gaussian:
            return super().levels(modes)
        return levels_needed(cone, len(modes), herald)

    def ket(self, dim: int) -> Cut:
        ket, missing = self._light.ket(dim, self._given.counts | self._vacuum).run()
        return ket / math.sqrt(self._success), missing

    def moment(self, modes: list[int]) -> float:
        """The mean of the product of their counts. A mode may be named several times."""
        distinct = sorted(set(modes))
        cone, herald = self._cone(distinct)
        mean = Statistics(cone).moment([distinct.index(mode) for mode in modes], herald).run()
        return self._light.weight * mean / self._success

    def number_moments(self, mode: int) -> tuple[float, float]:
        return self.moment([mode]), self.moment([mode, mode])

    def normal_moments(self, modes: list[int], order: int) -> Array | None:
        """T[p, q] = ⟨a†^q a^p⟩/√(p! q!), for powers up to `order` in each of `modes`.

        It is None if no Gaussian light reaches them, so that they have a last level.
        """
        cone, herald = self._cone(modes)
        if not cone.is_gaussian:
            return None
        scene, powers = Scene(cone), Counts.box([order] * len(modes))
        rows = scene.layers[0].rows(scene.columns[: len(modes)])[:, 0]
        readings = [shown([k], scene.detectors.kind(k), n) for k, n in herald.items()]
        sides = [Side(rows, powers, is_bra) for is_bra in (False, True)]
        routes = means.routes(means.Mean(scene, readings, sides=sides))
        found = Job("the moments of quadratures", routes, "Fewer photons cost less.").run()
        return found.plain() * (self._light.weight / self._success)

    def totals(self, modes: list[int]) -> PatternValues:
        """The total counts of `modes`, as rows of one entry, and their probabilities."""
        cone, herald = self._cone(modes)
        found = Statistics(cone).binned([list(range(len(modes)))], herald).run()
        return found.patterns, found.probabilities * (self._light.weight / self._success)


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
