"""Norms and expectation values: a table of engines for each.

Both are in order of accuracy, and not of speed. A table adds positive terms, and where a herald is
rare a sweep keeps twice the digits of a permanent. So those come first while they are cheap.
"""

import dataclasses
import functools
import math
from collections import Counter

from .._base import speeds
from .._base.engines import Engine, ranked
from .._base.jobs import Job, in_turn, known
from .._base.routes import Cost, Result, Route, after, exact, log
from .._base.scaled import Scaled
from .._base.types import Array
from .._loops.choice import on_the_gates
from .._obmps.definition import Definition
from .._obmps.exact.tables import visible_totals, whole_table
from .._obmps.lines import SAFE_DIGITS, SweptCones, bunching
from . import contractions, heisenberg
from .contractions import require_state

# Past this order, bunched photons could cancel on the input side, so a table is preferred.
_HIGH_ORDER = 8
# A sweep is cheap if its bonds have no more than 2 to this power of states.
_NARROW_BITS = 7
_REMEDY = (
    "With heralds, or with columns that are not orthogonal, norms and expectation values cost as "
    "much as permanents. Fewer photons, shorter kets or a shallower circuit cost less."
)


@dataclasses.dataclass
class _Sandwich:
    """The state with itself, with photons taken from some modes of the `bra` and of the `ket`."""

    definition: Definition
    bra: Counter[int] = dataclasses.field(default_factory=Counter)
    ket: Counter[int] = dataclasses.field(default_factory=Counter)

    @property
    def is_high(self) -> bool:
        return max(self.bra.total(), self.ket.total()) > _HIGH_ORDER

    @functools.cached_property
    def lengths(self) -> Array | None:
        """Those of the columns, if there is a closed form."""
        return heisenberg.orthogonal_lengths(self.definition)

    @functools.cached_property
    def is_narrow(self) -> bool:
        """Whether a sweep is cheap, and its lines do not cancel."""
        widest = SweptCones(self.definition).widest(self.definition.light.most)
        return widest <= _NARROW_BITS and bunching(self.definition) <= SAFE_DIGITS


def norm(definition: Definition) -> Job[Scaled]:
    if not visible_totals(definition):
        return known(Scaled(0.0))
    what, wiring = "the norm of this state", definition.wiring

    def by_matrix() -> Job[Scaled]:
        routes = ranked(_NORM_ENGINES, _Sandwich(definition), patience=math.inf)
        return Job(what, after(heisenberg.overlaps_cost(definition), routes), _REMEDY)

    if wiring is None or not (wiring.is_long or wiring.is_lossy):
        return by_matrix()
    from .loops import squared_norm

    def by_gates() -> Route[Scaled]:
        squared = squared_norm(wiring, definition.light.most)

        def run() -> Result[Scaled]:
            result = squared.run()
            assert result is not None
            # The root of noise is far from 0, so a square that has vanished is no excuse here.
            return Result(_root(result.value), log(result.error))

        return dataclasses.replace(squared, run=run)

    return on_the_gates(wiring, what, by_gates, by_matrix)


def _root(squared: Scaled) -> Scaled:
    mantissa, exponent = squared.normalized()
    return Scaled(math.sqrt(abs(mantissa) * 2 ** (exponent % 2)), exponent // 2)


def _closed_norm(asked: _Sandwich, rival: float) -> Route[Scaled] | None:
    if (lengths := asked.lengths) is None:
        return None
    cost = Cost(5 * speeds.CALL * len(asked.definition.light.factors))
    return exact("closed form", cost, lambda: heisenberg.closed_norm(asked.definition, lengths))


def _norm_of_table(asked: _Sandwich, rival: float) -> Route[Scaled] | None:
    if (small := contractions.with_small_table(asked.definition, [])) is None:
        return None
    return exact("table", whole_table(small).cost, lambda: contractions.norm_of_table(small))


def _swept_norm(asked: _Sandwich, rival: float) -> Route[Scaled]:
    from .._obmps.exact.conversion import swept_norm

    return swept_norm(asked.definition)


def _norm_of_permanent(asked: _Sandwich, rival: float) -> Route[Scaled] | None:
    if (term := asked.definition.light.single_term) is None:
        return None
    squared = contractions.bordered_permanent(asked.definition, Counter(), Counter())
    job = squared.then(lambda value: _root(value) * abs(term[1]))
    return job.as_route("bordered permanent")


_NORM_ENGINES: tuple[Engine[_Sandwich, Scaled], ...] = (
    Engine(_closed_norm),
    Engine(_norm_of_table),
    Engine(lambda asked, rival: _swept_norm(asked, rival) if asked.is_narrow else None),
    Engine(_norm_of_permanent),
    Engine(lambda asked, rival: None if asked.is_narrow else _swept_norm(asked, rival)),
)


def expectation(definition: Definition, create: list[int], annihilate: list[int]) -> Job[complex]:
    """⟨Π a†_create Π a_annihilate⟩ over the squared norm."""
    totals, order = visible_totals(definition), max(len(create), len(annihilate))
    unbalanced = definition.light.is_definite and len(create) != len(annihilate)
    if not totals or not order or order > totals[-1] or unbalanced:
        return norm(definition).then(require_state).then(lambda _: 0j if order else 1 + 0j)
    asked = _Sandwich(definition, Counter(create), Counter(annihilate))
    return Job(
        f"an expectation value of {len(create) + len(annihilate)} ladder operators",
        after(heisenberg.overlaps_cost(definition), ranked(_ENGINES, asked, patience=math.inf)),
        _REMEDY,
        "Bunched photons cancel in it.",
    )


def _on_the_input_side(asked: _Sandwich, rival: float) -> Route[complex] | None:
    definition, lengths, bra, ket = asked.definition, asked.lengths, asked.bra, asked.ket
    if lengths is None:
        return None

    def run() -> Result[complex]:
        require_state(heisenberg.closed_norm(definition, lengths))
        if asked.is_high:
            return heisenberg.watched_moment(definition, lengths, bra, ket)
        return Result(heisenberg.moment(definition, lengths, bra, ket))

    return Route("closed form", heisenberg.moment_cost(definition, bra, ket), run)


def _in_table(asked: _Sandwich, rival: float) -> Route[complex] | None:
    modes = sorted({*asked.bra, *asked.ket})
    if (small := contractions.with_small_table(asked.definition, modes)) is None:
        return None
    bra, ket = ([modes.index(mode) for mode in side.elements()] for side in (asked.bra, asked.ket))
    return exact("table", whole_table(small).cost, lambda: contractions.in_table(small, bra, ket))


def _along_mps(asked: _Sandwich, rival: float) -> Route[complex] | None:
    if asked.lengths is not None:
        return None
    return contractions.along_mps(asked.definition, asked.bra, asked.ket).as_route()


def _ratio_of_permanents(asked: _Sandwich, rival: float) -> Route[complex] | None:
    if asked.lengths is not None or (term := asked.definition.light.single_term) is None:
        return None

    def ratio(values: list[Scaled]) -> complex:
        squared_norm, moment = values
        require_state(squared_norm * term[1])
        return (moment / abs(squared_norm)).value()

    sides = (Counter[int](), Counter[int]()), (asked.bra, asked.ket)
    jobs = [contractions.bordered_permanent(asked.definition, bra, ket) for bra, ket in sides]
    return dataclasses.replace(in_turn(jobs, ratio), name="bordered permanent")


_ENGINES: tuple[Engine[_Sandwich, complex], ...] = (
    Engine(lambda asked, rival: None if asked.is_high else _on_the_input_side(asked, rival)),
    Engine(_in_table),
    Engine(lambda asked, rival: _on_the_input_side(asked, rival) if asked.is_high else None),
    Engine(lambda asked, rival: _along_mps(asked, rival) if asked.is_narrow else None),
    Engine(_ratio_of_permanents),
    Engine(lambda asked, rival: None if asked.is_narrow else _along_mps(asked, rival)),
)
