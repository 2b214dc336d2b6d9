"""Amplitudes of states with heralds, superpositions or kets: the engines for one, and for many.

A herald is just more rows of the pattern. An amplitude of N photons needs only the terms of the
input that have N photons, and each of those is a permanent.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._base import limits, speeds
from .._base.accuracy import CAUTION
from .._base.chunks import checkpoint
from .._base.engines import Engine, ranked
from .._base.jobs import Job, in_turn, known, remedies
from .._base.progress import Progress
from .._base.routes import Cost, Route, exact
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
# A permanent of more photons is split, scaled and ordered first, if some are bunched.
_SMALL_PERMANENT = 8


def amplitude(definition: Definition, pattern: Array, method: str = "auto") -> Job[Scaled]:
    """⟨pattern|state⟩."""
    pattern = np.concatenate([pattern, definition.herald_counts])
    if definition.light.single_term is not None:
        photons, coefficient = definition.light.single_term
        job = fock.amplitude(definition.matrix, pattern, photons, method)
        return job.then(lambda value: value * coefficient)
    return Job(
        f"this amplitude of {pattern.sum()} photons",
        ranked(_ENGINES, _OneAmplitude(definition.within(pattern), pattern, method)),
        "Shorter kets, fewer terms or fewer photons cost less.",
        "Bunched photons cancel in it.",
        goal=CAUTION,
    )


@dataclasses.dataclass
class _OneAmplitude:
    """The `pattern` includes the heralds."""

    definition: Definition
    pattern: Array
    method: str

    @functools.cached_property
    def n_terms(self) -> float:
        return self.definition.light.count_terms(int(self.pattern.sum()))

    @functools.cached_property
    def merge(self) -> KetMerge | None:
        if self.n_terms <= _FEW_TERMS or self.method == "glynn":
            return None
        is_product = all(len(factor.modes) == 1 for factor in self.definition.light.factors)
        return KetMerge(self.definition, self.pattern) if is_product else None

    def terms(self) -> Iterator[Job[Scaled]]:
        terms = self.definition.light.scaled_terms(int(self.pattern.sum()))
        for photons, mantissa, exponent in zip(*terms, strict=True):
            job = fock.amplitude(self.definition.matrix, self.pattern, photons, self.method)
            yield job.then(Scaled(complex(mantissa), int(exponent)).__mul__)


def _each_term(asked: _OneAmplitude, rival: float) -> Route[Scaled]:
    """A permanent for each. Many are priced by a formula, and made only as they run."""
    if asked.n_terms <= _FEW_TERMS:
        return in_turn(list(asked.terms()), lambda values: sum(values, Scaled(0j)))
    total, memory = int(asked.pattern.sum()), asked.n_terms * 16 * len(asked.pattern)
    masks = min(asked.merge.widest if asked.merge else math.inf, 2.0 ** min(total, 60))
    each = Cost.of(_TERM_OPERATIONS + masks * total / 2, speeds.GLYNN, memory)
    each = each.beside(seconds=_TERM_CALLS * speeds.CALL)
    if asked.pattern.max() > 1 and total > _SMALL_PERMANENT:
        each = each.beside(seconds=speeds.PERMANENT)

    def added_up() -> Scaled:
        result = Scaled(0j)
        with Progress("Terms", asked.n_terms) as progress:
            for term in asked.terms():
                checkpoint()
                result += term.run()
                progress.advance()
        return result

    return exact("each term", each.repeated(limits.as_float(asked.n_terms)), added_up)


def _ket_merge(asked: _OneAmplitude, rival: float) -> Route[Scaled] | None:
    patience = math.inf if asked.n_terms <= _MOST_TERMS else 0.0
    return None if asked.merge is None else asked.merge.route(patience)


_ENGINES: tuple[Engine[_OneAmplitude, Scaled], ...] = Engine(_each_term), Engine(_ket_merge, 0.0)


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


class _ManyAmplitudes(NamedTuple):
    """The `patterns` have `total` photons each, which `n_terms` of the input can give."""

    definition: Definition
    patterns: Array
    total: int
    n_terms: float


def _of_total(definition: Definition, patterns: Array, total: int) -> Job[Array]:
    if not (n_terms := definition.light.count_terms(total + definition.n_heralded)):
        return known(np.zeros(len(patterns), complex))
    asked = _ManyAmplitudes(definition, patterns, total, n_terms)
    what, batch = f"{len(patterns)} amplitudes of {total} photons", (len(patterns), "amplitudes")
    return Job(what, ranked(_BATCH_ENGINES, asked, patience=math.inf), batch=batch)


def _looked_up(asked: _ManyAmplitudes, rival: float) -> Route[Array] | None:
    """In the table of all amplitudes, if that is not much longer than the batch."""
    definition, patterns, total, n_terms = asked
    longest, most_work = 8 * len(patterns), 1e5 * len(patterns) ** 2
    if n_terms == 1 or not table_fits(definition, longest, most_work, [total]):
        return None
    return sector(definition, total).then(lambda table: table[ranks(patterns)]).as_route()


def _batch_for_each_term(asked: _ManyAmplitudes, rival: float) -> Route[Array] | None:
    definition, patterns, total, n_terms = asked
    if n_terms > _FEW_TERMS * len(patterns):
        return None
    whole = np.hstack([patterns, np.tile(definition.herald_counts, (len(patterns), 1))])
    inputs, weights = definition.light.terms(total + definition.n_heralded)

    def added_up() -> Array:
        values = np.zeros(len(patterns), complex)
        for photons, weight in zip(inputs, weights, strict=True):
            values += weight * fock.amplitudes(definition.matrix, whole, photons).run()
        return values

    dearest = fock.amplitudes(definition.matrix, whole, inputs[fock.least_bunched(inputs)])
    return exact("each term", dearest.cost.repeated(n_terms), added_up)


def _each_pattern(asked: _ManyAmplitudes, rival: float) -> Route[Array]:
    definition, patterns = asked.definition, asked.patterns

    def compute() -> Array:
        return np.array([amplitude(definition, pattern).run().value() for pattern in patterns])

    each = amplitude(definition, patterns[fock.least_bunched(patterns)]).cost
    return exact("each pattern", each.repeated(len(patterns)), compute)


#: In order of preference. Prices would mislead, as they leave out the making of many small jobs.
_BATCH_ENGINES: tuple[Engine[_ManyAmplitudes, Array], ...] = (
    Engine(_looked_up),
    Engine(_batch_for_each_term),
    Engine(_each_pattern),
)
