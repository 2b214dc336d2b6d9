"""`Table`: the one question behind distributions, marginals and bins."""

import dataclasses
import functools
import itertools

import numpy as np

from .._base import speeds
from .._base.routes import FREE, Cost
from .._fock.basis import Basis
from .._gaussian.reach import reach
from .._model.model import Model
from .conditions import Conditions, listing, readings_of, readings_within
from .generating import Gamma
from .prepared import Prepared

Bins = list[list[int]]


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """The chances of the total readings in some `bins` of modes, together with a `herald`.

    A *unit* is a bin, or a heralded mode. A marginal has bins of one mode. So has a whole
    distribution, which reads every mode, and lists the patterns `listed`.
    """

    prepared: Prepared
    bins: Bins
    herald: dict[int, int]
    listed: Basis | None = None

    @classmethod
    def of_bins(cls, prepared: Prepared, bins: Bins, herald: dict[int, int]) -> "Table":
        """The detectors of the other modes have no say in its route."""
        read = prepared.model.detectors.only_in([*itertools.chain(*bins), *herald])
        if read is not prepared.model.detectors:
            prepared = prepared.of(prepared.model.with_detectors(read))
        return cls(prepared, bins, herald)

    @classmethod
    def of_all_modes(cls, prepared: Prepared, herald: dict[int, int], basis: Basis) -> "Table":
        """For a plain model, `basis` must come from `listed_under`."""
        bins = [[mode] for mode in range(prepared.model.n_modes) if mode not in herald]
        return cls(prepared, bins, herald, basis)

    @property
    def model(self) -> Model:
        return self.prepared.model

    @property
    def is_whole(self) -> bool:
        return self.listed is not None

    @property
    def is_binned(self) -> bool:
        return not self.is_whole and any(len(modes) != 1 for modes in self.bins)

    def asked_of(self, model: Model) -> "Table":
        """The same question of another model."""
        prepared = self.prepared.of(model)
        if self.listed is None:
            return Table(prepared, self.bins, self.herald)
        conditions = Conditions(self.herald, self.listed.lowest, self.listed.highest)
        return Table(prepared, self.bins, self.herald, listed_under(prepared, conditions))

    @functools.cached_property
    def units(self) -> Bins:
        """In the order of the modes of `cone`."""
        if self.is_whole:
            return [[mode] for mode in range(self.model.n_modes)]
        return [*self.bins, *([mode] for mode in self.herald)]

    @property
    def heralded_units(self) -> dict[int, int]:
        return (
            self.herald if self.is_whole else dict(enumerate(self.herald.values(), len(self.bins)))
        )

    @functools.cached_property
    def cone(self) -> "Table":
        """The same question of the units' modes alone, and the sources that reach them."""
        if self.is_whole:
            return self
        places = itertools.count()
        bins = [[next(places) for _ in modes] for modes in self.bins]
        herald = {next(places): reading for reading in self.herald.values()}
        return Table(
            self.prepared.of(self.model.seen_by([*itertools.chain(*self.units)])), bins, herald
        )

    @property
    def cone_cost(self) -> Cost:
        """What it took to find the loss of the light cone, from the rows of all other modes."""
        if self.is_whole or self.model.transfer.is_large:
            return FREE
        n_sources = len(self.cone.model.sources.most)
        entries = self.model.n_modes * n_sources
        memory = 64 * entries + 48 * n_sources**2
        return Cost(entries * n_sources * speeds.LINEAR_ALGEBRA, 0, memory)

    @functools.cached_property
    def generating(self) -> Prepared | None:
        """With a variable of Γ for each unit, if there is a Γ. Clicks do not add up so."""
        if not self.model.is_plain or (self.model.detectors.threshold and self.is_binned):
            return None
        if self.is_whole:
            return self.prepared
        gamma = Gamma.of_bins(self.cone.model, list(map(len, self.units)))
        return self.prepared.of_gamma(gamma)

    @functools.cached_property
    def basis(self) -> Basis:
        """The totals that the bins can show. A route along a loop may find that fewer can."""
        if self.listed is not None:
            return self.listed
        if self.generating is not None:
            return self.generating.gamma.basis(self.heralded_units, 0)
        cone = self.cone
        if cone.model.is_gaussian:
            arriving = reach(cone.model, cone.bins, cone.herald)
            return readings_within(cone.model.detectors, cone.bins, arriving)
        detectors, photons, lowest = cone.model.detectors, cone.model.sources.most_photons, 0
        photons -= detectors.photons_taken_by(cone.herald)
        if cone.model.is_plain and not any(self.herald.values()):
            lowest = cone.prepared.gamma.least_total
        return readings_of(detectors, cone.bins, photons, lowest)


def listed_under(prepared: Prepared, conditions: Conditions) -> Basis:
    """The patterns of a whole distribution, before `postselect`."""
    if not prepared.model.is_plain:
        return listing(prepared.model, conditions)
    highest = conditions.highest(prepared.model.n_modes)
    most = None if highest == np.inf else int(highest)
    return prepared.gamma.basis(conditions.herald, conditions.lowest, most)
