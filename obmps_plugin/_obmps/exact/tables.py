"""Tables of all amplitudes of a state, and the chain that holds such a table."""

import contextlib
import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..._base import limits, speeds
from ..._base.chunks import checkpoint
from ..._base.jobs import Job
from ..._base.progress import Progress
from ..._base.routes import FREE, Cost, Result, Route, exact
from ..._base.scaled import Scaled
from ..._base.types import Array
from ..._fock.patterns import basis_size, count_dtype, patterns_of, unique_rows
from ..chains import Bond, Chain, Entries, Rule
from ..definition import Definition
from . import boxed, rotations
from .balancing import balanced

# A call of the expansion costs about as much as this many amplitudes.
_CALL = 5e3
# From this many terms on, rotating them all at once is faster than expanding each.
_MANY_TERMS = 500
# While its largest amplitude is within this factor of 1, a table has lost nothing to underflow.
_RANGE = 1e100
# No limit allows this many patterns, so pricing stops there.
_VAST = 1e20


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
    from ..merge import all_amplitudes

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
    from ..merge.all_amplitudes import all_amplitudes

    herald = dict(enumerate(definition.herald_counts.tolist(), definition.n_modes)) or None
    size = basis_size(definition.n_modes, total)
    n_terms = definition.light.count_terms(total + definition.n_heralded)
    result = None
    with Progress("Terms", n_terms) as progress:
        for photons, weight in zip(
            *definition.light.terms(total + definition.n_heralded), strict=True
        ):
            checkpoint()
            term = all_amplitudes(definition.matrix, photons, herald)
            if weight != 1:
                term *= weight
            result = term if result is None else np.add(result, term, out=result)
            del term
            if n_terms > 1:
                progress.advance()
    if result is None:
        return np.zeros(int(size), complex)
    # The Frobenius norm bounds what each photon gains, and spares most tables this pass.
    gain = float(np.hypot.reduce(np.abs(definition.nonzeros[2]), initial=1.0))
    if math.log(gain) * (total + definition.n_heralded) > 500 and not np.isfinite(result).all():
        raise OverflowError(
            "Some amplitudes are too large for a float. `amplitude` with `strip_exponent=True` "
            "gives each as a mantissa and a power of ten."
        )
    return result


def whole_table(definition: Definition) -> Job[tuple[Array, Array]]:
    """(patterns, amplitudes) for every pattern whose amplitude is not 0."""
    what = f"the table of all amplitudes in {definition.n_modes} modes"
    return Job(what, _table_routes(definition), is_fixed=True)


def _table_routes(definition: Definition) -> Iterator[Route[tuple[Array, Array]]]:
    def by_rotations() -> Result[tuple[Array, Array]] | None:
        table = rotations.rotated_table(definition)
        return None if table is None else Result(table)

    if _rotates(definition):
        yield Route("table/rotations", rotations.cost(definition), by_rotations, may_miss=True)
    cost, size = FREE, 0.0
    for total in reversed(visible_totals(definition)):
        if definition.light.count_terms(total + definition.n_heralded):
            cost = cost.then(sector_cost(definition, total))
            size += limits.as_float(basis_size(definition.n_modes, total))
            if size > _VAST:
                break
    # The sectors, and their copy in one array.
    held = Cost(
        size * definition.n_modes * speeds.ARRAY_ENTRY, 0, size * (32 + 2 * definition.n_modes)
    )
    yield exact("table", cost.then(held), lambda: _term_by_term(definition))


def _term_by_term(definition: Definition) -> tuple[Array, Array]:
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


def table_chain(definition: Definition, cutoff_dim: int, is_boxed: bool = False) -> Chain:
    """The amplitudes in the middle site. The bonds on either side spell out the patterns."""
    patterns, amplitudes, scale = (
        (*boxed.table(definition, cutoff_dim), Scaled(1.0))
        if is_boxed
        else scaled_table(definition)
    )
    inside = patterns.max(axis=1, initial=0) < cutoff_dim
    patterns, amplitudes = patterns[inside], amplitudes[inside]
    n_sites, graded = definition.n_modes, definition.light.is_definite
    limits.require("The table of amplitudes", memory=len(patterns) * (100 + 2 * n_sites))
    if not len(patterns):
        scale = Scaled(0.0)
        patterns, amplitudes = np.zeros((1, n_sites), int), np.zeros(1, complex)
    if not n_sites:
        return Chain([Bond.of(np.zeros(1))], [], [], scale * complex(amplitudes[0]))
    patterns, middle = patterns[:, ::-1], n_sites // 2
    before, heads, head_lines = _spelt(patterns[:, :middle])
    after, tails, tail_lines = _spelt(patterns[:, :middle:-1])
    total = int(patterns[0].sum())
    labels = [total - placed for placed in heads] + tails[::-1]
    lines = [
        *head_lines,
        Entries(before, after, patterns[:, middle].astype(np.int32), amplitudes),
        *(line._replace(before=line.after, after=line.before) for line in tail_lines[::-1]),
    ]
    rules = [Rule(0, -int(graded), 0, int(line.counts.max())) for line in lines]
    return Chain([Bond.of(own * graded) for own in labels], lines, rules, scale)


def _spelt(patterns: Array) -> tuple[Array, list[Array], list[Entries]]:
    """A tree of the patterns: each one's leaf, the photons placed at each node, and the edges."""
    nodes, placed, lines = np.zeros(len(patterns), np.int64), [np.zeros(1, np.int64)], []
    for column in patterns.T:
        edges, nodes = unique_rows(np.column_stack([nodes, column]))
        parents, counts = np.ascontiguousarray(edges.T, np.int32)
        children = np.arange(len(edges), dtype=np.int32)
        lines.append(Entries(parents, children, counts, np.ones(len(edges), complex)))
        placed.append(placed[-1][parents] + counts)
    return nodes.astype(np.int32), placed, lines
