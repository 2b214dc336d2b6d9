"""The routes to an MPS that cut as they go: photon by photon, and for kets by rotations."""

import functools
import math

import numpy as np

from ..._base.errors import TooLargeError
from ..._base.routes import Cost, Result, Route, log
from ..._base.types import Array
from ..blas import small_blocks
from ..costs import Request, fits_well
from ..definition import Definition
from ..exact.sweeps import Canonical
from .budget import Budget, OutOfTime
from .control import Controlled, controlled
from .cutting import Cutter
from .kets import RotatedKets
from .mps import SectorMPS
from .pricing import Shape, SourceBonds
from .sources import SourceWindows
from .truncation import Truncation

#: The names of the routes whose account is an estimate.
ESTIMATING = PHOTONS, ROTATIONS = "photon by photon", "rotations"

# Of the `cutoff` of a bond, the last pass may drop this share. The earlier cuts share the rest.
_LAST_PASS = 0.5
# If a control run shows this many times the error that was dropped, a finer `cutoff` is tried.
_MAGNIFIED = 30
# The most states that a bond keeps above `max_bond`, until the last pass.
_HEADROOM = 16
# No refusal suggests a larger `max_bond`, which would take hours.
_LARGEST_ADVICE = 256


class Growing:
    """The routes to the part of a state below `cutoff_dim`, for one `request`."""

    def __init__(self, definition: Definition, cutoff_dim: int, request: Request) -> None:
        self._definition, self._request = definition, request
        self._dimension = min(cutoff_dim, definition.lossless_cutoff)
        # Without a definite photon number, a cut can leave counts that the exact state never has.
        is_capped = cutoff_dim < definition.lossless_cutoff or not definition.light.is_definite
        self._cap = self._dimension if is_capped else math.inf

    @functools.cached_property
    def _sources(self) -> SourceWindows:
        return SourceWindows(self._definition, 0.0)

    @functools.cached_property
    def _bonds(self) -> SourceBonds:
        return SourceBonds(self._sources, self._dimension)

    @property
    def _working_bond(self) -> int | None:
        """Before its heralds close and its terms are added up, a state needs larger bonds."""
        max_bond = self._request.max_bond
        if max_bond is None or self._kets or not self._sources.needs_control:
            return max_bond
        return max_bond + min(max_bond, _HEADROOM)

    def _cost(self, bonds: Array, shape: Shape) -> Cost:
        n_runs = 2 if self._sources.needs_control and not shape.joins_sites else 1
        return shape.cost(bonds, self._request.entries_per_pair).repeated(n_runs)

    def exactly(self) -> Route[Canonical]:
        """Build the exact state photon by photon, and cut it once, as a sweep would."""

        def run() -> Result[Canonical]:
            budget = self._budget(math.inf)
            with small_blocks:
                state, rounding, _ = self._by_photons(Cutter(None, 0.0, budget))
                state.finish(Cutter(self._request.max_bond, self._request.cutoff, budget))
            canonical = self._canonical(state)._replace(is_estimate=False)
            return Result(canonical, log(rounding), patience=0.0)

        cost = self._cost(self._bonds.most, self._bonds.shape)
        return Route("photon by photon/exact", cost, run)

    def cut_as_it_goes(self, rival_seconds: float) -> Route[Canonical]:
        """The route whose cost follows the bonds. It gives up once it has taken `rival_seconds`."""
        request = self._request
        least, worst = self.costs()
        name = ROTATIONS if self._kets else PHOTONS

        def run() -> Result[Canonical] | None:
            budget = self._budget(rival_seconds)
            try:
                with small_blocks:
                    state, rounding, _ = self._cut_while_built(budget)
                    state.finish(Cutter(request.max_bond, _LAST_PASS * request.cutoff, budget))
            except (OutOfTime, TooLargeError):
                if rival_seconds == math.inf:
                    raise
                return None
            return Result(self._canonical(state), log(rounding), patience=0.0)

        return Route(name, least, run, may_miss=rival_seconds < math.inf, worst=worst)

    def costs(self) -> tuple[Cost, Cost]:
        """The likely cost at the least, and the worst."""
        request, bonds, shape = self._request, self._bonds, self._bonds.shape
        if self._kets:  # Rotations move photons both ways, so no count is dropped before the end.
            whole = self._definition.lossless_cutoff
            bonds = SourceBonds(self._sources, whole)
            shape = shape._replace(n_cuts=1 + self._kets.n_cuts, dimension=whole, joins_sites=True)
        limit = self._working_bond or math.inf
        worst = self._cost(np.minimum(bonds.most, limit), shape)
        if not request.cuts_bonds and self._definition.light.single_term is None:
            return worst, worst  # A ket ends somewhere, which gives it nearly the full rank.
        likely = np.minimum(bonds.likely(request.cutoff), limit)
        return self._cost(likely, shape._replace(dimension=min(shape.dimension, 2))), worst

    def remedy(self) -> str:
        """Names a bond that is sure to fit."""
        bond = 2 ** int(math.log2(min(self._request.max_bond or math.inf, _LARGEST_ADVICE)))
        while bond and not fits_well(self._with_bond(bond).costs()[1]):
            bond //= 2
        fitting = f"`to_mps(max_bond={bond})` would fit. " if bond else ""
        if self._request.cutoff:
            return f"{fitting}A larger `cutoff` needs less."
        return f"{fitting}With a `cutoff`, the cost follows the entanglement."

    def _with_bond(self, max_bond: int) -> "Growing":
        """The same state under another `max_bond`. It shares the analysis of the sources."""
        request = self._request._replace(max_bond=max_bond)
        other = Growing(self._definition, self._dimension, request)
        other._sources, other._bonds = self._sources, self._bonds
        return other

    def _budget(self, seconds: float) -> Budget:
        request = self._request
        return Budget(
            request.name, self._sources.n_sites, request.entries_per_pair, seconds, self.remedy
        )

    def _canonical(self, state: SectorMPS) -> Canonical:
        canonical = state.canonical()
        if self._definition.n_modes:
            return canonical
        # Every mode is heralded, and one site in vacuum holds what is left: a number.
        scale = state.scale * complex(state.sites[0].tensor.sum())
        return canonical._replace(sites=[], ranks=canonical.ranks[:1], scale=scale)

    def _cut_while_built(self, budget: Budget) -> Controlled:
        """The earlier cuts of a bond share their part of its `cutoff`."""
        max_bond, cutoff = self._working_bond, self._request.cutoff
        if self._kets:
            each = (1 - _LAST_PASS) * cutoff / self._kets.n_cuts.max(initial=1)
            return Controlled(self._kets.rotated(self._cap, Cutter(max_bond, each, budget)))
        # The tails of the columns go, and with them most of the cuts.
        bonds = SourceBonds(SourceWindows(self._definition, cutoff), 1) if cutoff else self._bonds
        each = (1 - _LAST_PASS) * cutoff / bonds.shape.n_cuts.max(initial=1)
        built = self._by_photons(Cutter(max_bond, each, budget))
        is_coarse = built.state.is_zero or -built.state.log_kept > cutoff * self._sources.n_sites
        if cutoff and built.magnification > _MAGNIFIED and is_coarse:
            return self._by_photons(Cutter(max_bond, each / built.magnification, budget))
        return built

    def _by_photons(self, cutter: Cutter) -> Controlled:
        sources = SourceWindows(self._definition, cutter.cutoff) if cutter.cutoff else self._sources
        return controlled(sources, self._cap, cutter)

    @functools.cached_property
    def _kets(self) -> RotatedKets | None:
        """Unlike the terms of a ket, rotations keep the entanglement as low as the state's own."""
        request = self._request
        if not (request.cuts_bonds and self._sources.modulus):
            return None
        return RotatedKets.of(self._definition, Truncation(None, request.max_bond, request.cutoff))
