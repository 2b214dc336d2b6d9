"""The probabilities of given patterns: the reductions of a batch, and the list of its engines.

Results are rows of (mantissa, power of two). `one_pattern` has the engines of a single one.
"""

import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np

from .._base import speeds
from .._base.accuracy import UNDERFLOW
from .._base.engines import Engine, ranked
from .._base.jobs import Job, in_turn, known
from .._base.routes import FREE, REFUSED, Cost, Result, Route
from .._base.types import Array
from .._fock.basis import Basis
from .._fock.patterns import unique_rows
from .._gaussian import patterns as gaussian
from .._gaussian.merge import Values
from .._gaussian.scene import scene_of
from .._loops.choice import on_the_gates, or_by_memory
from . import merged_table, one_pattern, rows, tables
from .engines.readout import is_beyond_a_float
from .one_pattern import Offer, each_pattern
from .prepared import Prepared, Remedy
from .table import Table

# A batch is looked up in a distribution of at most this many patterns.
_LARGEST_TABLE = 1e8


class Batch:
    """The question: how likely the detectors of a model are to show each of the `patterns`."""

    def __init__(self, prepared: Prepared, patterns: Array) -> None:
        self.prepared, self.patterns = prepared, patterns

    @functools.cached_property
    def _unique(self) -> tuple[Array, Array]:
        return unique_rows(self.patterns)

    @property
    def distinct(self) -> Array:
        return self._unique[0]

    def repeated(self, route: Offer) -> Offer:
        """From the route of the `distinct` patterns. They are copied into chunks, or sorted."""
        if route is None:
            return None
        distinct, inverse = self._unique
        return route.then(lambda found: found[inverse]).beside(memory=3 * distinct.nbytes)


def job(prepared: Prepared, patterns: Array, remedy: Remedy = "") -> Job[Array]:
    if not len(patterns):
        return known(np.zeros((0, 2)))
    if prepared.model.is_gaussian:
        return _by_matrix(prepared, patterns, remedy)
    found = _along_loops(prepared, patterns, remedy)
    if prepared.model.detectors.is_plain:
        return found
    return found.then(functools.partial(_checked_for_underflow, prepared, patterns))


def _what(prepared: Prepared, patterns: Array) -> str:
    many = f"a batch of {len(patterns)} probabilities" if len(patterns) > 1 else "a probability"
    return f"{many} of {prepared.model.photons_in_words}"


def _along_loops(prepared: Prepared, patterns: Array, remedy: Remedy) -> Job[Array]:
    """Identical photons may be followed through the memory modes, which needs no matrix."""
    model, usual = prepared.model, functools.partial(_by_matrix, prepared, patterns, remedy)
    if not (model.sources.is_fock and prepared.gamma.is_identical):
        return usual()
    alone = functools.partial(_by_matrix, prepared)
    if (wiring := model.transfer.wiring) is None:
        if not model.is_plain:
            return usual()
        return or_by_memory(usual(), lambda rival: prepared.memory.found(patterns, alone, rival))
    found = on_the_gates(
        wiring, _what(prepared, patterns), lambda: prepared.memory.route(patterns, alone), usual
    )
    found.batch = (len(patterns), "probabilities") if len(patterns) > 1 else None
    return found


def _by_matrix(prepared: Prepared, patterns: Array, remedy: Remedy = "") -> Job[Array]:
    is_gaussian = prepared.model.is_gaussian
    if len(patterns) == 1 and is_gaussian:
        found = gaussian.job(scene_of(prepared.model), patterns[0])
        found.remedy = remedy or found.remedy
        return found.then(Values.as_rows)
    if len(patterns) == 1:
        return one_pattern.job(prepared, patterns[0], remedy)

    def routes() -> Iterator[Route[Array]]:
        memory = patterns.nbytes + 64 * len(patterns)  # The patterns, their order and the results.
        sorting = patterns.size * 4 * speeds.ARRAY_ENTRY + len(patterns) * 3 * speeds.SORTED_ENTRY
        if not (at_least := Cost(sorting, 0, memory)).fits():
            yield Route(REFUSED, at_least, lambda: None)
        batch = Batch(prepared, patterns)
        # An amplitude or a small merge for each pattern is quicker than any job for each.
        quick = speeds.CHUNK + len(patterns) * speeds.PATTERN if _is_identical(batch) else 0.0
        for route in ranked(
            _OF_GAUSSIAN_LIGHT if is_gaussian else _ENGINES, batch, patience=10 * quick
        ):
            yield route.beside(seconds=sorting, memory=memory)

    return Job(_what(prepared, patterns), routes(), remedy, batch=(len(patterns), "probabilities"))


def _checked_for_underflow(prepared: Prepared, patterns: Array, found: Array) -> Array:
    tiny = itertools.compress(patterns, rows.logarithms(found) < math.log(UNDERFLOW))
    if not (n_doubtful := sum(is_beyond_a_float(prepared.model, pattern) for pattern in tiny)):
        return found
    doubted = Route("readings", FREE, lambda: Result(found, math.inf, n_doubtful=n_doubtful))
    advice = "A detector shows its reading with a chance below the range of a float."
    return Job(f"the logarithm of {_what(prepared, patterns)}", [doubted], advice=advice).run()


def _is_identical(batch: Batch) -> bool:
    return batch.prepared.identical is not None and not batch.prepared.gamma.threshold


def _identical(batch: Batch, rival: float) -> Offer:
    """Identical photons that are counted. The patterns of one total share their tables."""
    photons, patterns = batch.prepared.identical, batch.patterns
    if photons is None or not _is_identical(batch):
        return None
    totals = patterns.sum(axis=1)
    distinct = np.unique(totals).tolist()

    def joined(parts: list[Array]) -> Array:
        out = np.zeros((len(patterns), 2))
        for total, part in zip(distinct, parts, strict=True):
            out[totals == total] = part
        return out

    if len(distinct) == 1:
        route = photons.probabilities(patterns, distinct[0]).as_route()
    else:
        route = in_turn([photons.probabilities(patterns[totals == k], k) for k in distinct], joined)
    return route.beside(memory=patterns.nbytes)


def _singly(prepared: Prepared, patterns: Array) -> Route[Array]:
    if prepared.model.is_gaussian:
        return gaussian.each_pattern(scene_of(prepared.model), patterns).then(Values.as_rows)
    return each_pattern(prepared, patterns)


def _each_pattern(batch: Batch, rival: float) -> Offer:
    return batch.repeated(_singly(batch.prepared, batch.distinct))


def _hafnians(batch: Batch, rival: float) -> Offer:
    route = gaussian.by_hafnians(scene_of(batch.prepared.model), batch.distinct)
    return None if route is None else batch.repeated(route.then(Values.as_rows))


def _doubled_merge(batch: Batch, rival: float) -> Offer:
    prepared = batch.prepared
    if not prepared.can_double:
        return None
    alone = functools.partial(_by_matrix, prepared)
    return batch.repeated(prepared.doubled.of_patterns(batch.distinct, alone))


def _each_input(batch: Batch, rival: float) -> Offer:
    return batch.repeated(one_pattern.over_inputs(batch.prepared, batch.distinct, rival))


def _looked_up(batch: Batch, rival: float) -> Offer:
    """From the table of all patterns with such totals."""
    prepared, patterns = batch.prepared, batch.distinct
    totals = patterns.sum(axis=1)
    if prepared.model.is_plain:
        basis = prepared.gamma.basis({}, int(totals.min()), int(totals.max()))
    else:
        basis = Basis(tuple(patterns.max(axis=0).tolist()), int(totals.min()), int(totals.max()))
    if not basis.totals:
        return known(np.zeros((len(batch.patterns), 2))).as_route()
    if prepared.model.is_gaussian and basis.highest > _LARGEST_TABLE:
        return None
    if not basis.size < min(_LARGEST_TABLE, rival / speeds.SORTED_ENTRY):
        return None
    places = basis.places(patterns)
    is_listed = places >= 0

    def picked(table: Array) -> Array:
        out = np.zeros((len(patterns), 2))
        out[is_listed, 0] = table[places[is_listed]]
        # A table without small values has lost none to underflow, so its zeros are true ones.
        has_small = not table.any() or table[table > 0].min() < math.sqrt(UNDERFLOW)
        can_underflow = has_small or (prepared.model.is_plain and prepared.gamma.can_underflow)
        if prepared.model.is_gaussian:  # Bright light is hardly ever silent.
            can_underflow |= sum(f.photons.sum() for f in scene_of(prepared.model).fields) > 100
        if can_underflow and (tiny := is_listed & (out[:, 0] < UNDERFLOW)).any():
            out[tiny] = _singly(prepared, patterns[tiny]).value()
        return out

    if prepared.model.is_plain:
        whole = merged_table.route(prepared, {}, basis, places[is_listed])
    else:
        table = tables.job(Table.of_all_modes(prepared, {}, basis))
        whole = table.then(lambda found: found.probabilities).as_route()
    return batch.repeated(whole.then(picked))


#: In the order in which they are priced.
_ENGINES: tuple[Engine[Batch, Array], ...] = (
    Engine(_identical),
    Engine(_each_pattern, 0.0),
    Engine(_doubled_merge, speeds.QUICK, lambda batch: batch.prepared.quick_beside_doubling),
    Engine(_looked_up, 0.0),
    Engine(_each_input, speeds.QUICK),
)
_OF_GAUSSIAN_LIGHT: tuple[Engine[Batch, Array], ...] = (
    Engine(_looked_up),
    Engine(_hafnians, speeds.QUICK),
    Engine(_each_pattern, speeds.CHUNK, lambda batch: len(batch.distinct) * speeds.PATTERN),
)
