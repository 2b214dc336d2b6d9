"""Tables of all amplitudes of a state: of one photon number, a *sector*, or of all."""

import contextlib
import math
from collections.abc import Sequence

import numpy as np

from ..._base import limits, speeds
from ..._base.chunks import checkpoint
from ..._base.engines import Engine, ranked
from ..._base.jobs import Job
from ..._base.progress import Progress
from ..._base.routes import FREE, Cost, Result, Route, exact
from ..._base.scaled import Scaled
from ..._base.types import Array
from ..._fock.patterns import basis_size, count_dtype, patterns_of
from ..definition import Definition
from ..merge import all_amplitudes
from . import rotations
from .balancing import balanced

# A call of the expansion costs about as much as this many amplitudes.
_CALL = 5e3
# From this many terms on, rotating them all at once is faster than expanding each.
_MANY_TERMS = 500
# While its largest amplitude is within this factor of 1, a table has lost nothing to underflow.
_RANGE = 1e100
# No limit allows this many patterns, so pricing stops there.
_VAST = 1e20

#: The patterns whose amplitude is not 0, and those amplitudes.
Nonzero = tuple[Array, Array]


def visible_totals(definition: Definition) -> range:
    """The photon numbers that the visible modes may hold."""
    fewest, most = (total - definition.n_heralded for total in definition.light.photon_range)
    return range(max(fewest, 0), most + 1)


def table_fits(
    definition: Definition, patterns: float, work: float, totals: Sequence[int] | None = None
) -> bool:
    """Whether the table has at most so many patterns, and so many amplitudes over all terms."""
    for total in reversed(visible_totals(definition) if totals is None else totals):
        size = basis_size(definition.n_modes, total)
        if size > patterns:
            return False
        terms = min(definition.light.count_terms(total + definition.n_heralded), 1e200)
        patterns -= size if terms else 0
        work -= terms * (size + _CALL)
        if work < 0:
            return False
    return True


def has_table(definition: Definition, patterns: float, work: float) -> bool:
    """Whether `whole_table` is cheap, in either of its ways."""
    return _rotates(definition) or table_fits(definition, patterns, work)


def _rotates(definition: Definition) -> bool:
    return definition.light.n_terms >= _MANY_TERMS and rotations.can_rotate(definition)


def sector_cost(definition: Definition, total: int) -> Cost:
    """That of `sector`: all the amplitudes of each term, and their sum."""
    n_terms = definition.light.count_terms(total + definition.n_heralded)
    size = limits.as_float(basis_size(definition.n_modes, total))
    if not n_terms:
        return Cost(0, 0, 16 * size)
    heralded = definition.herald_counts[definition.herald_counts > 0]
    each = all_amplitudes.cost(definition.n_modes, total + definition.n_heralded, heralded)
    if n_terms > 1:  # The sum so far is held too.
        each = each.beside(seconds=size * speeds.ARRAY_ENTRY, memory=16 * size)
    return each._replace(operations=each.operations + _CALL).repeated(n_terms)


def sector(definition: Definition, total: int) -> Job[Array]:
    """The amplitudes of all patterns with `total` visible photons, in the order of the basis."""
    cost = sector_cost(definition, total)
    return Job(
        f"the table of {total} photons in {definition.n_modes} modes",
        [exact("all amplitudes", cost, lambda: _sector_amplitudes(definition, total))],
        "Pass the `patterns` that you need.",
    )


def _sector_amplitudes(definition: Definition, total: int) -> Array:
    inputs, weights = definition.light.terms(total + definition.n_heralded)
    result = None
    with Progress("Terms", len(inputs)) as progress:
        for photons, weight in zip(inputs, weights, strict=True):
            checkpoint()
            term = all_amplitudes.all_amplitudes(definition.matrix, photons, definition.heralds)
            if weight != 1:
                term *= weight
            result = term if result is None else np.add(result, term, out=result)
            del term
            if len(inputs) > 1:
                progress.advance()
    if result is None:
        return np.zeros(int(basis_size(definition.n_modes, total)), complex)
    # The Frobenius norm bounds what each photon gains, and spares most tables this pass.
    gain = float(np.hypot.reduce(np.abs(definition.nonzeros[2]), initial=1.0))
    if math.log(gain) * (total + definition.n_heralded) > 500 and not np.isfinite(result).all():
        raise OverflowError(
            "Some amplitudes are too large for a float. `amplitude` with `strip_exponent=True` "
            "gives each as a mantissa and a power of ten."
        )
    return result


def whole_table(definition: Definition) -> Job[Nonzero]:
    """The amplitudes of all photon numbers. It is fixed, since samples are drawn from it."""
    what = f"the table of all amplitudes in {definition.n_modes} modes"
    return Job(what, ranked(_ENGINES, definition, patience=math.inf, is_fixed=True), is_fixed=True)


def _rotated(definition: Definition, rival: float) -> Route[Nonzero] | None:
    def run() -> Result[Nonzero] | None:
        table = rotations.rotated_table(definition)
        return None if table is None else Result(table)

    if not _rotates(definition):
        return None
    return Route("table/rotations", rotations.cost(definition), run, may_miss=True)


def _term_by_term(definition: Definition, rival: float) -> Route[Nonzero]:
    cost, size, n_modes = FREE, 0.0, definition.n_modes
    for total in reversed(visible_totals(definition)):
        if definition.light.count_terms(total + definition.n_heralded):
            cost = cost.then(sector_cost(definition, total))
            size += limits.as_float(basis_size(n_modes, total))
            if size > _VAST:
                break
    # The sectors, and their copy in one array.
    joining = Cost(size * n_modes * speeds.ARRAY_ENTRY, 0, size * (32 + 2 * n_modes))
    return exact("table", cost.then(joining), lambda: _joined_sectors(definition))


#: In order of preference.
_ENGINES: tuple[Engine[Definition, Nonzero], ...] = Engine(_rotated), Engine(_term_by_term)


def _joined_sectors(definition: Definition) -> Nonzero:
    totals = visible_totals(definition)
    dtype = count_dtype(max(totals.stop, 0))
    patterns, amplitudes = [np.zeros((0, definition.n_modes), dtype)], [np.zeros(0, complex)]
    for total in totals:
        if definition.light.count_terms(total + definition.n_heralded):
            values = sector(definition, total).run()
            patterns.append(patterns_of(definition.n_modes, total, dtype)[values != 0])
            amplitudes.append(values[values != 0])
    return np.concatenate(patterns), np.concatenate(amplitudes)


def scaled_table(definition: Definition) -> tuple[Array, Array, Scaled]:
    """`whole_table` and a factor for it, for a state whose amplitudes may not fit a float."""
    with contextlib.suppress(OverflowError), np.errstate(over="ignore", invalid="ignore"):
        patterns, amplitudes = whole_table(definition).run()
        if 1 / _RANGE < np.abs(amplitudes).max(initial=0) < _RANGE:
            return patterns, amplitudes, Scaled(1.0)
    definition, scale = balanced(definition)
    return *whole_table(definition).run(), scale
