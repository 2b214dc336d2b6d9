"""The engines of a `Table`. Each gives its route, or None where it does not apply.

`rival` is the seconds of the best route so far. `tables.py` lists them, beside the reductions.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from .._base import limits, speeds
from .._base.accuracy import ALL_NOISE, FLOOR, USELESS_ERROR
from .._base.routes import Cost, Result, Route, exact, log
from .._base.types import Array
from . import generating
from .conditions import with_heralds
from .distribution import Distribution
from .engines import binomial_moments, circles, ideal, purified
from .probabilities import MOST_PHOTONS, Probabilities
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
    if table.coefficients is None:
        return None
    question = table.coefficients.gamma, table.heralded_units, table.basis
    if question[0].n_photons > MOST_PHOTONS or not ideal.applies(*question):
        return None
    squared = functools.partial(ideal.distribution, *question)
    return _listed(table, exact("all amplitudes", ideal.cost(*question), squared))


def polynomial_merge(table: Table, rival: float) -> Offer:
    if table.coefficients is None:
        return None
    return _listed(table, table.coefficients.by_merge(table.heralded_units, table.basis))


def independent_photons(table: Table, rival: float) -> Offer:
    """Photons whose columns are orthogonal within every bin, as in one of all the modes."""
    if table.coefficients is None or not table.is_binned:
        return None
    if not (gamma := table.coefficients.gamma).has_diagonal_forms():
        return None
    return _listed(
        table, Probabilities(gamma.classical()).by_merge(table.heralded_units, table.basis)
    )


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
    return _listed(table, cone.lab.doubled.table(cone.bins, cone.herald, table.basis, rival))


def quick_beside_doubling(table: Table) -> float:
    if not table.model.is_plain:
        return speeds.CHUNK
    return generating.quick_beside_doubling(table.cone.model.transfer.columns)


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
    if table.is_whole or table.coefficients is None:
        return None
    gamma = table.coefficients.gamma
    if gamma.n_photons > MOST_PHOTONS or table.basis.size > _MOST_PATTERNS:
        return None
    n_bytes = table.basis.size * (9 * gamma.n_detectors + 32)
    return n_bytes if limits.fits(memory=n_bytes) else None


def _patterns(table: Table) -> Array:
    return with_heralds(table.basis.patterns(), table.heralded_units).astype(np.int64)


def each_pattern(table: Table, rival: float) -> Offer:
    n_bytes, coefficients = _bytes_to_list(table), table.coefficients
    if n_bytes is None or coefficients is None:
        return None
    each = coefficients.cost_of_each(_patterns(table))

    def compute() -> Array:
        return plain_numbers(coefficients.separately(_patterns(table), each))

    cost = each.repeated(table.basis.size).beside(memory=n_bytes)
    return _listed(table, exact("each pattern", cost, compute))


def quick_beside_each_pattern(table: Table) -> float:
    """To price one pattern of clicks takes a plan for each number of photons that is seen."""
    if table.is_whole or table.coefficients is None:
        return math.inf
    gamma = table.coefficients.gamma
    pricing = gamma.threshold * gamma.n_photons**3 * speeds.CALL / 4
    return max(speeds.CHUNK, table.basis.size * speeds.PATTERN, pricing)


def from_binomial_moments(table: Table, rival: float) -> Offer:
    if table.is_whole or table.coefficients is None:
        return None
    gamma = table.coefficients.gamma
    estimates = functools.partial(binomial_moments.probabilities, gamma)
    cost, may_miss = binomial_moments.cost(gamma), len(table.units) > 1
    return _estimated(table, "binomial moments", cost, estimates, rival, may_miss)


def on_circles(table: Table, rival: float) -> Offer:
    if table.is_whole or table.coefficients is None:
        return None
    gamma = table.coefficients.gamma
    estimates = functools.partial(circles.probabilities, gamma, table.lab.tolerance)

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
    coefficients = table.coefficients
    if cost is None or coefficients is None or (n_bytes := _bytes_to_list(table)) is None:
        return None

    def run() -> Result[Array] | None:
        patterns = _patterns(table)
        values, errors = estimates(patterns)
        doubtful = ~(errors <= table.lab.tolerance * values)
        if not doubtful.any():
            return Result(values.clip(0))
        each = coefficients.cost_of_each(patterns[doubtful])
        again = each.repeated(int(doubtful.sum()))
        has_vanished = (values + errors)[doubtful] < FLOOR * classical(patterns[doubtful])
        if again.fits() and again.seconds < rival and not has_vanished.any():
            values[doubtful] = plain_numbers(coefficients.separately(patterns[doubtful], each))
            return Result(values.clip(0))
        if not errors.max() < USELESS_ERROR:
            return None
        worst = (errors / np.maximum(values, errors).clip(1e-300))[doubtful].max()
        return Result(values.clip(0), log(worst), n_doubtful=int(doubtful.sum()))

    return _listed(table, Route(name, cost.beside(memory=n_bytes), run, may_miss))
