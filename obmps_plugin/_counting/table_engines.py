"""The engines of a `Table`. Each gives its route, or None where it does not apply.

`rival` is the seconds of the best route so far. `tables.py` lists them, beside the reductions.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from .._base import limits, speeds
from .._base.accuracy import ALL_NOISE, FLOOR, USELESS_ERROR
from .._base.routes import Cost, Result, Route, exact, log, patience_after
from .._base.types import Array
from . import merged_table, one_pattern
from .conditions import with_heralds
from .distribution import Distribution
from .engines import binomial_moments, circles, ideal, purified
from .merged_table import MOST_PHOTONS
from .rows import plain_numbers
from .table import Table

Offer = Route[Distribution] | None
#: From patterns of all the units: their probabilities, and the absolute errors of those.
Estimates = Callable[[Array], tuple[Array, Array]]

# No more patterns are listed, to be taken one at a time.
_MOST_PATTERNS = 1e6


def _listed(table: Table, route: Route[Array] | None) -> Offer:
    return None if route is None else route.then(functools.partial(Distribution, table.basis))


def all_amplitudes(table: Table, rival: float) -> Offer:
    if table.generating is None:
        return None
    question = table.generating.gamma, table.heralded_units, table.basis
    if question[0].n_photons > MOST_PHOTONS or not ideal.applies(*question):
        return None
    squared = functools.partial(ideal.distribution, *question)
    return _listed(table, exact("all amplitudes", ideal.cost(*question), squared))


def polynomial_merge(table: Table, rival: float) -> Offer:
    if table.generating is None:
        return None
    return _listed(table, merged_table.route(table.generating, table.heralded_units, table.basis))


def independent_photons(table: Table, rival: float) -> Offer:
    """Photons whose columns are orthogonal within every bin, as in one of all the modes."""
    if table.generating is None or not table.is_binned:
        return None
    if not (gamma := table.generating.gamma).has_diagonal_forms():
        return None
    classical = table.prepared.of_gamma(gamma.classical())
    return _listed(table, merged_table.route(classical, table.heralded_units, table.basis))


def squared_table(table: Table, rival: float) -> Offer:
    """Pure sources, from all their amplitudes in the larger isometry."""
    if table.model.sources.is_fock or not table.model.detectors.is_plain:
        return None
    cone = table.cone
    return _listed(table, purified.table(cone.model, cone.bins, cone.herald, table.basis))


def doubled_merge(table: Table, rival: float) -> Offer:
    cone = table.cone
    if cone.model.is_plain and cone.model.sources.most_photons > MOST_PHOTONS:
        return None
    return _listed(table, cone.prepared.doubled.table(cone.bins, cone.herald, table.basis, rival))


def quick_beside_doubling(table: Table) -> float:
    """The doubled merge takes no less time than a few passes over the patterns that it lists."""
    if not table.model.is_plain:
        return speeds.CHUNK
    listing = 4 * table.basis.size * speeds.ARRAY_ENTRY
    return max(table.cone.prepared.quick_beside_doubling, listing)


def along_a_loop(table: Table, rival: float) -> Offer:
    if not runs_along_a_loop(table) or table.herald:
        return None
    from .engines.memory_modes import marginal

    return marginal(table.model, table.bins)


def runs_along_a_loop(table: Table) -> bool:
    """Whether the photons can be followed through the memory modes of a loop."""
    model = table.model
    if table.is_whole or model.transfer.wiring is None or not table.bins:
        return False
    return model.is_plain and model.has_identical_photons


# These list the patterns of a few units.


def _bytes_to_list(table: Table) -> float | None:
    """None unless there is a generating function, and room for a list of its few patterns."""
    if table.is_whole or table.generating is None:
        return None
    gamma = table.generating.gamma
    if gamma.n_photons > MOST_PHOTONS or table.basis.size > _MOST_PATTERNS:
        return None
    n_bytes = table.basis.size * (9 * gamma.n_detectors + 32)
    return n_bytes if limits.fits(memory=n_bytes) else None


def _patterns(table: Table) -> Array:
    return with_heralds(table.basis.patterns(), table.heralded_units).astype(np.int64)


def each_pattern(table: Table, rival: float) -> Offer:
    if (n_bytes := _bytes_to_list(table)) is None or table.generating is None:
        return None
    route = one_pattern.each_pattern(table.generating, _patterns(table))
    return _listed(table, route.then(plain_numbers).beside(memory=n_bytes))


def quick_beside_each_pattern(table: Table) -> float:
    if table.is_whole or table.generating is None:
        return math.inf
    # Pricing a pattern plans some ten permanents, each in a time that grows with the photons.
    pricing = 10 * table.generating.gamma.n_photons * speeds.PERMANENT
    return max(table.basis.size * speeds.PATTERN, pricing)


def from_binomial_moments(table: Table, rival: float) -> Offer:
    if table.is_whole or table.generating is None:
        return None
    gamma = table.generating.gamma
    estimates = functools.partial(binomial_moments.probabilities, gamma)
    cost, may_miss = binomial_moments.cost(gamma), not binomial_moments.is_exact(gamma)
    return _estimated(table, "binomial moments", cost, estimates, rival, may_miss)


def on_circles(table: Table, rival: float) -> Offer:
    if table.is_whole or table.generating is None:
        return None
    gamma = table.generating.gamma
    estimates = functools.partial(circles.probabilities, gamma, table.prepared.tolerance)

    def classical(patterns: Array) -> Array:
        return circles.probabilities(gamma.classical(), ALL_NOISE, patterns)[0]

    return _estimated(table, "circles", circles.cost(gamma), estimates, rival, True, classical)


def _estimated(
    table: Table,
    name: str,
    cost: Cost | None,
    estimates: Estimates,
    rival: float,
    may_miss: bool,
    classical: Callable[[Array], Array] = lambda patterns: np.zeros(len(patterns)),
) -> Offer:
    """A sum that cancels in the tails. Those patterns are done again, if the rival is no faster.

    One that has all but vanished, beside its `classical` value, would take far longer than planned.
    """
    generating = table.generating
    if cost is None or generating is None or (n_bytes := _bytes_to_list(table)) is None:
        return None

    def run() -> Result[Array] | None:
        patterns = _patterns(table)
        values, errors = estimates(patterns)
        doubtful = ~(errors <= table.prepared.tolerance * values)
        if not doubtful.any():
            return Result(values.clip(0))
        worst = (errors / np.maximum(values, errors).clip(1e-300))[doubtful].max()
        patience = math.inf
        if worst < USELESS_ERROR:  # A few digits more are not worth hours that no plan has shown.
            patience = max(patience_after(cost), speeds.MILD_BUNCHING_PATIENCE)
        again = one_pattern.each_pattern(generating, patterns[doubtful])
        has_vanished = (values + errors)[doubtful] < FLOOR * classical(patterns[doubtful])
        if (
            again.cost.fits()
            and again.cost.seconds < min(rival, patience)
            and not has_vanished.any()
        ):
            values[doubtful] = plain_numbers(again.value())
            return Result(values.clip(0))
        if not errors.max() < USELESS_ERROR:
            return None
        return Result(values.clip(0), log(worst), 0.0, int(doubtful.sum()), patience)

    return _listed(table, Route(name, cost.beside(memory=n_bytes), run, may_miss))
