"""Distributions, marginals and bins: the reductions of a `Table`, and the list of its engines.

A reduction asks a simpler table, which takes its own fastest route.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from .._base import speeds
from .._base.chunks import spans
from .._base.engines import Engine, ranked
from .._base.jobs import Job, known
from .._base.routes import Cost, Route, after
from .._base.types import Array
from .._fock.basis import Basis
from .._model.detector import COUNTING
from . import table_engines as engines
from .conditions import readings_of, with_shorter_sources
from .distribution import Distribution, basis_of, placed
from .engines import each_input, gaussian
from .engines.readout import Readout
from .merged_table import MOST_PHOTONS
from .prepared import Remedy
from .table import Table, listed_under
from .table_engines import Offer

# The memory modes of a loop hold no more photons within the range of a float.
_MOST_IN_A_LOOP = 200
# Bins of counting detectors are also added up from their modes, if there are so few.
_FEW_MODES = 4
_ROWS_AT_ONCE = 2**12
_FEWER = "Fewer modes, or fewer photons in their light cone, cost less."
_NEARLY_VANISHING = (
    "Such values nearly vanish by interference, or lie far in a tail. `probability` takes more "
    "care over a single one."
)


def job(table: Table, remedy: Remedy = "") -> Job[Distribution]:
    if table.model.is_gaussian and not table.cone.model.is_gaussian:
        return job(table.cone, remedy)
    if _is_in_a_long_loop(table):
        remedy = "Fewer modes, heralds or photons, or fewer and shorter loops, cost less."
        return Job(_readings(table), routes(table), remedy)
    if not table.basis.totals:
        return known(Distribution(table.basis, np.zeros(0)))
    model = table.cone.model
    if table.is_whole:
        what = f"the distribution of {model.photons_in_words} in {len(table.bins)} modes"
    else:
        what = f"{_readings(table)} behind {model.photons_in_words}"
        remedy = with_shorter_sources(_FEWER, model)
    batch = None
    if model.is_gaussian or model.sources.most_photons <= MOST_PHOTONS:
        batch = int(min(table.basis.size, 1e18)), "probabilities"
    return Job(what, after(table.cone_cost, routes(table)), remedy, _NEARLY_VANISHING, batch)


def _readings(table: Table) -> str:
    """Such as "the marginal of 2 bins and 1 herald"."""
    parts = (len(table.bins), "bin" if table.is_binned else "mode"), (len(table.herald), "herald")
    counted = " and ".join(f"{n} {noun}{'s' if n > 1 else ''}" for n, noun in parts if n)
    return f"the marginal of {counted or 'no mode'}"


def routes(table: Table) -> Iterator[Route[Distribution]]:
    if table.model.is_gaussian:
        return ranked(_OF_GAUSSIAN_LIGHT, table)
    if _is_in_a_long_loop(table):
        return ranked((*_ALONG_LOOPS, *_ENGINES), table, patience=speeds.PATIENCE)
    return ranked((*_ENGINES, *_ALONG_LOOPS) if table.model.transfer.wiring else _ENGINES, table)


def _is_in_a_long_loop(table: Table) -> bool:
    """There, the light cone of thousands of sources takes long even to find."""
    return table.model.transfer.is_long and engines.runs_along_a_loop(table)


def _each_input(table: Table, rival: float) -> Offer:
    """Mixed sources, as a sum over their Fock inputs."""
    if table.model.sources.is_fock or not table.model.detectors.is_plain:
        return None
    cone, basis = table.cone, table.basis

    def add_up(results: each_input.Results[Distribution]) -> Distribution:
        sums: dict[Basis, Array] = {}  # Inputs of one photon number mostly list the same patterns.
        for found, log_chance in results:
            weighted = math.exp(log_chance) * found.probabilities
            sums[basis_of(found)] = sums.get(basis_of(found), 0) + weighted
        return placed(((listed.patterns(), values) for listed, values in sums.items()), basis)

    route = each_input.route(cone.model, lambda model: job(cone.asked_of(model)), add_up)
    if route is not None:
        entries, memory = basis.size * (4 * len(basis.caps) + 10), 2 * len(basis.caps) + 64
        route.cost = route.cost.beside(
            seconds=entries * speeds.ARRAY_ENTRY, memory=basis.size * memory
        )
    return route


def _readout(table: Table, rival: float) -> Offer:
    """Any detectors, from what plain ones would show. Those that count also count a whole bin."""
    if table.model.detectors.is_plain:
        return None
    detectors, photons = table.cone.model.detectors, table.cone.model.sources.most_photons
    if table.is_binned:
        if detectors.kinds != (COUNTING,):
            return None
        detectors = detectors.of_bins(table.cone.units)
    readout, plain = (
        Readout(detectors, table.heralded_units, photons),
        table.prepared.with_plain_detectors,
    )
    herald = {table.units[unit][0]: count for unit, count in readout.plain_herald.items()}
    if table.is_whole:
        listed = listed_under(plain, readout.conditions(table.basis))
        causes = Table.of_all_modes(plain, herald, listed)
        cost = readout.cost(listed, table.basis)
    else:
        bins = [modes for unit, modes in enumerate(table.units) if unit not in readout.plain_herald]
        causes = Table(plain, bins, herald)
        most = photons if table.model.transfer.wiring is None else min(photons, _MOST_IN_A_LOOP)
        cap = min(most, 1) if plain.model.detectors.threshold else most
        listed = Basis((cap,) * len(bins), 0, min(most, cap * len(bins)))
        cost = readout.cost(listed, _behind(most, table))

    def read(found: Distribution) -> Distribution:
        is_shorter = not (table.is_whole or plain.model.detectors.threshold)
        basis = _behind(basis_of(found).highest, table) if is_shorter else table.basis
        return placed(readout.readings(basis_of(found), found.probabilities, basis), basis)

    return _followed_by(job(causes), read, cost)


def _behind(photons: int, table: Table) -> Basis:
    """The part of a table's basis that so many photons can reach. A loop holds far from all."""
    highest = readings_of(table.cone.model.detectors, table.cone.bins, photons).highest
    return _up_to(highest, table.basis)


def _up_to(highest: int, basis: Basis) -> Basis:
    if highest >= basis.highest:
        return basis
    caps = tuple(min(cap, max(highest, 0)) for cap in basis.caps)
    return dataclasses.replace(basis, caps=caps, highest=highest)


def _added_up(table: Table, rival: float) -> Offer:
    """Bins, from the marginal of their modes."""
    if not table.is_binned:
        return None
    sizes = list(map(len, table.bins))
    if table.model.detectors.kinds == (COUNTING,) and (
        table.generating is None or sum(sizes) > _FEW_MODES
    ):
        return None
    members = np.repeat(np.eye(len(sizes), dtype=np.int64), sizes, axis=0)
    marginal = Table(
        table.prepared, [[mode] for mode in itertools.chain(*table.bins)], table.herald
    )
    if table.model.is_gaussian:  # By itself it would end before the last totals are complete.
        cone, basis = table.cone, table.basis
        caps = np.minimum(members @ basis.caps, cone.model.detectors.highest[: len(members)])
        listed = Basis(tuple(caps.astype(int).tolist()), 0, basis.highest)
        marginal = Table.of_all_modes(cone.prepared, cone.herald, listed)

    def add_up(found: Distribution) -> Distribution:
        patterns, values = found.patterns, found.probabilities
        parts = (
            (patterns[a:b] @ members, values[a:b]) for a, b in spans(len(values), _ROWS_AT_ONCE)
        )
        return placed(parts, _up_to(basis_of(found).highest, table.basis))

    inner = job(marginal)
    size = 0.0 if table.model.transfer.wiring else marginal.basis.size
    entries = size * (sum(sizes) + 4)
    return _followed_by(
        inner, add_up, Cost(entries * speeds.SORTED_ENTRY, 0, 3 * entries + 16 * size)
    )


def _heralds_as_bins(table: Table, rival: float) -> Offer:
    """Heralds, by picking their readings from a larger table, for an engine that knows none."""
    if not (table.herald and engines.runs_along_a_loop(table)):
        return None
    n_bins, readings = len(table.bins), list(table.herald.values())

    def pick(found: Distribution) -> Distribution:
        patterns, whole = found.patterns, basis_of(found)
        kept = (patterns[:, n_bins:] == readings).all(axis=1)
        basis = Basis(whole.caps[:n_bins], 0, max(whole.highest - sum(readings), -1))
        return placed([(patterns[kept, :n_bins], found.probabilities[kept])], basis)

    return job(Table(table.prepared, table.units, {})).then(pick).as_route()


def _followed_by(
    inner: Job[Distribution], finish: Callable[[Distribution], Distribution], cost: Cost
) -> Route[Distribution]:
    route = inner.then(finish).as_route()
    route.cost, route.worst = route.cost.then(cost), route.worst and route.worst.then(cost)
    return route


#: In the order in which they are priced: those that are quick to price, or often best, first.
_ENGINES: tuple[Engine[Table, Distribution], ...] = (
    Engine(engines.all_amplitudes),
    Engine(engines.polynomial_merge),
    Engine(_readout),
    Engine(_each_input),
    Engine(engines.squared_table, speeds.QUICK),
    Engine(_added_up),
    Engine(engines.independent_photons),
    Engine(engines.doubled_merge, speeds.QUICK, engines.quick_beside_doubling),
    Engine(engines.from_binomial_moments, speeds.QUICK),
    Engine(engines.on_circles),
    Engine(engines.each_pattern, speeds.CHUNK, engines.quick_beside_each_pattern),
)
_ALONG_LOOPS: tuple[Engine[Table, Distribution], ...] = (
    Engine(engines.along_a_loop, speeds.QUICK_LOOP),
    Engine(_heralds_as_bins, speeds.QUICK_LOOP),
)
_OF_GAUSSIAN_LIGHT: tuple[Engine[Table, Distribution], ...] = (
    Engine(gaussian.one_total),
    Engine(gaussian.click_tree),
    Engine(gaussian.merge, speeds.QUICK),
    Engine(_added_up),
    Engine(gaussian.each_reading),
    Engine(gaussian.from_counts),
    Engine(gaussian.each_pattern),
)
