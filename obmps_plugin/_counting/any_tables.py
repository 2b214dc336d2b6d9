"""Distributions, marginals and bins of models that are not plain."""

import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from .._base import speeds
from .._base.chunks import spans
from .._base.jobs import Job, seconds_to_beat
from .._base.routes import Cost, Route, fastest_first
from .._base.types import Array
from .._fock.basis import Basis
from .._model.detector import COUNTING
from .._model.model import Model
from .conditions import SHORTER_SOURCES, Conditions, readings_of
from .distribution import Distribution, basis_of
from .routes import each_input, purified
from .routes.readout import Readout

if TYPE_CHECKING:
    from .statistics import Statistics

Value = TypeVar("Value")

# The memory modes of a loop hold no more photons within the range of a float.
_MOST_IN_A_LOOP = 200
_ROWS_AT_ONCE = 2**12


def routes(lab: "Statistics", herald: dict[int, int], basis: Basis) -> Iterator[Route[Array]]:
    """Those to the patterns of `basis` in the modes outside `herald`."""
    model, found = lab.model, []
    bins = [[mode] for mode in Conditions(herald).free_modes(model.n_modes)]
    if model.detectors.is_plain:
        conditions = Conditions(herald, basis.lowest, basis.highest)
        found += _by_inputs(model, basis, lambda own: lab.of(own).distribution(conditions))
        found += filter(None, [purified.table(model, bins, herald, basis)])
    else:
        readout = Readout(model.detectors, herald, model.sources.most_photons)
        plain, conditions = lab.with_plain_detectors, readout.conditions(basis)

        def read(causes: Distribution) -> Array:
            return _placed(readout.readings(basis_of(causes), causes.probabilities, basis), basis)

        cost = readout.cost(plain.listing(conditions), basis)
        found.append(_followed_by(plain.distribution(conditions), read, cost))
    yield from _with_the_tree(found, lambda limit: lab.doubled.table(bins, herald, basis, limit))


def binned(lab: "Statistics", bins: list[list[int]]) -> Job[Distribution]:
    """The total of the readings in each bin of modes."""
    modes = [mode for own in bins for mode in own]
    cone, places = lab.of(lab.model.seen_by(modes)), iter(range(len(modes)))
    own_bins = [[next(places) for _ in own] for own in bins]
    basis = readings_of(cone.model.detectors, own_bins, cone.model.sources.most_photons)

    def listed(route: Route[Array]) -> Route[Distribution]:
        return route.then(lambda values: Distribution(basis, values))

    if lab.model.detectors.is_plain:
        by_inputs = _by_inputs(cone.model, basis, lambda own: lab.of(own).binned(own_bins))
        squared = purified.table(cone.model, own_bins, {}, basis)
        found = [listed(route) for route in (*by_inputs, squared) if route]
    else:
        found = [_read_in_bins(lab, cone.model, bins, own_bins)]
    return Job(
        f"a marginal behind up to {cone.model.sources.most_photons} photons",
        _with_the_tree(found, lambda limit: listed(cone.doubled.table(own_bins, {}, basis, limit))),
        "Fewer modes, or fewer photons in their light cone, cost less."
        + f" {SHORTER_SOURCES}" * (cone.model.sources.kets is not None),
        batch=(int(min(basis.size, 1e18)), "probabilities"),
    )


def _read_in_bins(
    lab: "Statistics", cone: Model, bins: list[list[int]], own_bins: list[list[int]]
) -> Route[Distribution]:
    """Counting detectors add up to one that counts the whole bin. Others are read one by one."""
    detectors, photons = cone.detectors, cone.sources.most_photons
    if lab.model.detectors.kinds == (COUNTING,):
        detectors, own_bins = detectors.of_bins(own_bins), [[place] for place in range(len(bins))]
    else:
        bins = [[mode] for own in bins for mode in own]
    each = [[place] for place in range(len(bins))]
    members = np.repeat(np.eye(len(own_bins), dtype=np.int64), list(map(len, own_bins)), axis=0)
    readout, plain = Readout(detectors, {}, photons), lab.with_plain_detectors

    def read(causes: Distribution) -> Distribution:
        most = photons if plain.model.detectors.threshold else basis_of(causes).highest
        shown, basis = (readings_of(detectors, own, most) for own in (each, own_bins))
        parts = readout.readings(basis_of(causes), causes.probabilities, shown)
        summed = (
            (patterns[start:stop] @ members, values[start:stop])
            for patterns, values in parts
            for start, stop in spans(len(values), _ROWS_AT_ONCE)
        )
        return Distribution(basis, _placed(summed, basis))

    most = photons if lab.model.transfer.wiring is None else min(photons, _MOST_IN_A_LOOP)
    causes, shown = (readings_of(own, each, most) for own in (detectors.plain(), detectors))
    if not plain.model.detectors.threshold:
        causes = Basis((most,) * len(bins), 0, most)
    return _followed_by(plain.binned(bins), read, readout.cost(causes, shown))


def _followed_by(
    job: Job[Distribution], read: Callable[[Distribution], Value], cost: Cost
) -> Route[Value]:
    route = job.then(read).as_route()
    route.cost, route.worst = route.cost.then(cost), route.worst and route.worst.then(cost)
    return route


def _placed(parts: Iterator[tuple[Array, Array]], basis: Basis) -> Array:
    """The sum of the probabilities of each pattern of `basis`."""
    out = np.zeros(basis.starts[-1])
    for patterns, values in parts:
        places = basis.places(patterns)
        np.add.at(out, places[places >= 0], values[places >= 0])
    return out


def _by_inputs(
    model: Model, basis: Basis, job_of: Callable[[Model], Job[Distribution]]
) -> list[Route[Array]]:
    def add_up(results: Iterator[tuple[Distribution, float]]) -> Array:
        sums: dict[Basis, Array] = {}  # Inputs of one photon number mostly list the same patterns.
        for found, log_chance in results:
            sums[basis_of(found)] = (
                sums.get(basis_of(found), 0) + math.exp(log_chance) * found.probabilities
            )
        return _placed(((own.patterns(), values) for own, values in sums.items()), basis)

    if (route := each_input.route(model, job_of, add_up)) is None:
        return []
    listing = basis.size * (4 * len(basis.caps) + 10)
    memory = basis.size * (2 * len(basis.caps) + 64)
    route.cost = route.cost.beside(seconds=listing * speeds.ARRAY_ENTRY, memory=memory)
    return [route]


def _with_the_tree(
    rivals: list[Route[Value]], tree: Callable[[float], Route[Value]]
) -> Iterator[Route[Value]]:
    """The doubled merge is priced only if its rivals are not quick."""
    if (seconds := seconds_to_beat(*rivals)) <= speeds.CHUNK:
        yield from fastest_first(rivals)
        yield tree(math.inf)
    else:
        yield from fastest_first([*rivals, tree(seconds)])
