"""Amplitudes of states with heralds, superpositions or kets."""

from collections.abc import Iterator

import numpy as np

from .._base import limits, speeds
from .._base.accuracy import CAUTION
from .._base.chunks import checkpoint
from .._base.jobs import Job, in_turn, known, remedies
from .._base.progress import Progress
from .._base.routes import Cost, Result, Route, exact, fastest_first, log
from .._base.scaled import Scaled
from .._base.types import Array
from .._fock.basis import ranks
from .._obmps.definition import Definition
from .._obmps.exact.tables import sector, table_fits
from .._permanents import amplitudes as fock
from .ket_merge import KetMerge

# Up to this many terms, a permanent for each is as cheap as anything.
_FEW_TERMS = 8
# Where whole kets have cancelled, this many permanents are still worth their time.
_MOST_TERMS = 1e5
# What one term costs at the least, in multiply-adds and in Python's calls.
_TERM_OPERATIONS, _TERM_CALLS = 1e5, 10


def amplitude(definition: Definition, pattern: Array, method: str = "auto") -> Job[Scaled]:
    """⟨pattern|state⟩, from only the part of the input that has as many photons."""
    pattern = np.concatenate([pattern, definition.herald_counts])
    if definition.light.single_term is not None:
        photons, coefficient = definition.light.single_term
        job = fock.amplitude(definition.matrix, pattern, photons, method)
        return job.then(lambda value: value * coefficient)
    return Job(
        f"this amplitude of {pattern.sum()} photons",
        _routes(definition.within(pattern), pattern, method),
        "Shorter kets, fewer terms or fewer photons cost less.",
        "Bunched photons cancel in it.",
        goal=CAUTION,
    )


def _routes(definition: Definition, pattern: Array, method: str) -> Iterator[Route[Scaled]]:
    """A permanent for each term of the input, or one merge that takes in a whole ket at a time."""
    total = int(pattern.sum())
    n_terms = definition.light.count_terms(total)
    if n_terms <= _FEW_TERMS:
        jobs = list(_terms(definition, pattern, method))
        yield in_turn(jobs, lambda values: sum(values, Scaled(0j)))
        return
    is_product = all(len(factor.modes) == 1 for factor in definition.light.factors)
    merge = KetMerge(definition, pattern) if is_product and method != "glynn" else None
    masks = min(merge.widest if merge else np.inf, 2.0 ** min(total, 60))
    each = Cost.of(_TERM_OPERATIONS + masks * total / 2, speeds.GLYNN, n_terms * 16 * len(pattern))
    each = each.beside(
        seconds=_TERM_CALLS * speeds.CALL + speeds.PERMANENT * (pattern.max() > 1 and total > 8)
    )

    def added_up() -> Scaled:
        result = Scaled(0j)
        with Progress("Terms", n_terms) as progress:
            for term in _terms(definition, pattern, method):
                checkpoint()
                result += term.run()
                progress.advance()
        return result

    def merged() -> Result[Scaled]:
        assert merge is not None
        value = merge.amplitude()
        patience = np.inf if n_terms <= _MOST_TERMS else 0.0
        return Result(value, log(merge.error(value)), patience=patience)

    routes = [exact("each term", each.repeated(limits.as_float(n_terms)), added_up)]
    if merge is not None:
        routes.append(Route("ket merge", merge.cost, merged, may_miss=merge.may_cancel))
    yield from fastest_first(routes)


def _terms(definition: Definition, pattern: Array, method: str) -> Iterator[Job[Scaled]]:
    terms = definition.light.scaled_terms(int(pattern.sum()))
    for photons, mantissa, exponent in zip(*terms, strict=True):
        job = fock.amplitude(definition.matrix, pattern, photons, method)
        yield job.then(Scaled(complex(mantissa), int(exponent)).__mul__)


def amplitudes(definition: Definition, patterns: Array) -> Job[Array]:
    """One amplitude per row. Patterns with equally many photons are worked out together."""
    totals = patterns.sum(axis=1)
    distinct = np.unique(totals).tolist()

    def joined(parts: list[Array]) -> Array:
        result = np.zeros(len(patterns), complex)
        for total, part in zip(distinct, parts, strict=True):
            result[totals == total] = part
        return result

    route = in_turn([_of_total(definition, patterns[totals == n], n) for n in distinct], joined)
    route.cost = route.cost.beside(memory=2 * patterns.nbytes + 48 * len(patterns))

    def remedy() -> str:
        dearest = patterns[fock.least_bunched(patterns)]
        return remedies(("Pass fewer patterns at a time.", lambda: amplitude(definition, dearest)))

    what = f"a batch of {len(patterns)} amplitudes"
    return Job(what, [route], remedy, batch=(len(patterns), "amplitudes"))


def _of_total(definition: Definition, patterns: Array, total: int) -> Job[Array]:
    if not definition.light.count_terms(total + definition.n_heralded):
        return known(np.zeros(len(patterns), complex))
    what, batch = f"{len(patterns)} amplitudes of {total} photons", (len(patterns), "amplitudes")
    return Job(what, _batch_routes(definition, patterns, total), batch=batch)


def _batch_routes(definition: Definition, patterns: Array, total: int) -> Iterator[Route[Array]]:
    """From the table of all amplitudes if that is not much longer, by term, or by pattern."""
    n_patterns, n_terms = len(patterns), definition.light.count_terms(total + definition.n_heralded)
    if n_terms > 1 and table_fits(definition, 8 * n_patterns, 1e5 * n_patterns**2, [total]):
        yield sector(definition, total).then(lambda table: table[ranks(patterns)]).as_route()
    if n_terms <= _FEW_TERMS * n_patterns:
        whole = np.hstack([patterns, np.tile(definition.herald_counts, (n_patterns, 1))])
        inputs, weights = definition.light.terms(total + definition.n_heralded)

        def by_term() -> Array:
            values = np.zeros(n_patterns, complex)
            for photons, weight in zip(inputs, weights, strict=True):
                values += weight * fock.amplitudes(definition.matrix, whole, photons).run()
            return values

        dearest = fock.amplitudes(definition.matrix, whole, inputs[fock.least_bunched(inputs)])
        yield exact("each term", dearest.cost.repeated(n_terms), by_term)

    def by_pattern() -> Array:
        return np.array([amplitude(definition, pattern).run().value() for pattern in patterns])

    each = amplitude(definition, patterns[fock.least_bunched(patterns)]).cost
    yield exact("each pattern", each.repeated(n_patterns), by_pattern)
