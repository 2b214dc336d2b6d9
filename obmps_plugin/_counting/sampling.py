"""The job of drawing samples, with or without conditions on them."""

import functools
import math
from collections.abc import Iterator
from contextlib import nullcontext

import numpy as np

from .._base import limits, speeds
from .._base.accuracy import NEVER
from .._base.engines import Engine, ranked
from .._base.errors import holding_warnings
from .._base.jobs import Job, known, preferred
from .._base.progress import Progress
from .._base.routes import IMPOSSIBLE, Cost, Route, exact, fastest_first
from .._base.types import Array
from .._fock.basis import Basis
from .._gaussian.hard_rows import REMEDY
from .._gaussian.reach import can_be_met
from .._gaussian.stepwise import quickest_drawer
from .._model.model import Model
from .._sampling.drawer import Drawer, entropy_of
from . import tables
from .conditions import Conditions
from .prepared import Prepared
from .shots import ShotDrawer
from .table import Table, listed_under

Offer = Route[Iterator[Array]] | None

# Conditions are met through the distribution if it costs less than this, however rare they are.
_SMALL_OPERATIONS, _SMALL_BYTES = 3e8, 3e8
# Otherwise shots are rejected. We give up if none passes in some seconds' worth of tries, which is
# kept between these numbers.
_FEWEST_TRIES, _MOST_TRIES = 500, 2_000_000
_SHOTS_AT_ONCE = 2**14
# Drawers are compared on so many shots, and as if a herald were met once in so many tries.
_USUAL_SHOTS, _TRIES_PER_HERALD = 1000, 20


class Drawing:
    """The question: so many accepted `shots` of a model. `basis` lists what they may show."""

    def __init__(
        self, prepared: Prepared, shots: int, rng: np.random.Generator, conditions: Conditions
    ) -> None:
        self.prepared, self.shots, self.rng, self.conditions = prepared, shots, rng, conditions
        model = prepared.model
        light = "Gaussian light" if model.is_gaussian else f"{model.n_sent} photons"
        self.what = f"drawing {shots} samples of {light}"

    @functools.cached_property
    def basis(self) -> Basis:
        return listed_under(self.prepared, self.conditions)

    @functools.cached_property
    def tabled(self) -> Offer:
        """The route through the distribution, where single shots may be rejected or dear."""
        model = self.prepared.model
        if not (self.conditions or needs_whole_state(model)) or model.transfer.is_long:
            return None
        return _from_distribution(self) if self.basis.size < _SMALL_BYTES else None

    @property
    def has_small_table(self) -> bool:
        cost = self.tabled.cost if self.tabled else IMPOSSIBLE
        return cost.operations <= _SMALL_OPERATIONS and cost.memory <= _SMALL_BYTES


def samples(
    prepared: Prepared,
    shots: int,
    rng: np.random.Generator,
    conditions: Conditions,
    kept_bytes: float = 0,
) -> Job[Iterator[Array]]:
    """`shots` accepted readings, batch by batch, for a caller who keeps `kept_bytes` of them."""
    if shots == 0:
        return known(iter(()))
    model, question = prepared.model, Drawing(prepared, shots, rng, conditions)
    if conditions and not question.basis.totals:
        raise conditions.unmet("never be met: too many or too few photons would arrive")

    def remedy() -> str:
        if shots > 1 and samples(prepared, 1, rng, conditions).cost.fits():
            return "Draw fewer at a time."
        if model.is_gaussian:
            return REMEDY
        if model.sources.is_coherent:
            return "Shorter kets, fewer of them or a shallower circuit cost less."
        if needs_whole_state(model):
            return (
                "Partly overlapping photons in one input mode cost as much as a probability. "
                "Give them overlaps of 0 or 1 in `gram`, or use `indistinguishability`."
            )
        return "Fewer photons, more loss or a shallower circuit cost less."

    engines = _OF_GAUSSIAN_LIGHT if model.is_gaussian and not conditions else _ENGINES
    routes = (route.beside(memory=kept_bytes) for route in ranked(engines, question, is_fixed=True))
    return Job(question.what, routes, remedy, is_fixed=True)


def needs_whole_state(model: Model) -> bool:
    """Whether a shot cannot begin by drawing which photons take part."""
    return model.sources.is_coherent or model.kinds.shares_a_mode


def drawer_for(prepared: Prepared, conditions: Conditions) -> Drawer:
    """The quickest. It may leave out shots that cannot meet the conditions."""
    model, drawers = prepared.model, list[Drawer]()
    if model.is_gaussian:
        return quickest_drawer(model, conditions.herald, _USUAL_SHOTS)
    if not needs_whole_state(model):
        drawers.append(ShotDrawer(model, conditions.least_total))
        if model.sources.is_fock or not conditions.herald:
            return drawers[0]
    from .coherent_shots import DoubledDrawer, StateDrawer

    drawers.append(DoubledDrawer(prepared.doubled.schedule, conditions.herald))
    if (of_the_state := StateDrawer.of(model)) is not None:
        drawers.append(of_the_state)

    def offered(drawer: Drawer) -> Route[Drawer]:
        tries = 1 if drawer.meets_heralds else _TRIES_PER_HERALD ** min(len(conditions.herald), 4)
        return exact(drawer.name, drawer.cost(_USUAL_SHOTS * tries), lambda: drawer)

    return preferred(fastest_first(map(offered, drawers)))


def _table(question: Drawing, rival: float) -> Offer:
    """A large one cannot be held against rejection, whose cost shows only as it runs."""
    is_wanted = question.has_small_table or needs_whole_state(question.prepared.model)
    return question.tabled if is_wanted else None


def _from_distribution(question: Drawing) -> Route[Iterator[Array]]:
    basis, conditions, shots, rng = (
        question.basis,
        question.conditions,
        question.shots,
        question.rng,
    )
    model = question.prepared.model
    route = next(tables.routes(Table.of_all_modes(question.prepared, conditions.herald, basis)))

    def draw() -> Iterator[Array]:
        # A value that is no more than rounding is drawn too rarely for its error to show. Bright
        # Gaussian light may lose the digits of likely ones.
        with nullcontext() if model.is_gaussian else holding_warnings():
            chances = listed = route.value().probabilities
        if conditions.postselect:
            kept, chances = basis.places(conditions.selected(basis)), np.zeros(len(listed))
            chances[kept] = listed[kept]
        cumulative = np.cumsum(chances)
        is_rounding = cumulative[-1] < NEVER
        if model.is_gaussian and conditions == Conditions(conditions.herald):
            is_rounding = not (cumulative[-1] and can_be_met(model, conditions.herald))
        if is_rounding:
            raise conditions.unmet(f"almost never be met: the chance is {cumulative[-1]:.1g}")
        sizes = (min(_SHOTS_AT_ONCE, shots - done) for done in range(0, shots, _SHOTS_AT_ONCE))
        places = (
            np.searchsorted(cumulative, rng.random(n) * cumulative[-1], "right") for n in sizes
        )
        return (basis.patterns_at(batch).astype(np.int64) for batch in places)

    entries = len(basis.caps) + 4
    cost = route.cost.beside(
        seconds=shots * entries * speeds.SORTED_ENTRY,
        memory=10 * entries * min(shots, _SHOTS_AT_ONCE),
    )
    return exact("distribution", cost, draw)


def _shot_by_shot(question: Drawing, rival: float) -> Offer:
    shots, rng, conditions = question.shots, question.rng, question.conditions
    drawer = drawer_for(question.prepared, conditions)
    if conditions.least_total > drawer.most_survivors:
        raise conditions.unmet("never be met: too few photons pass the input")
    if not conditions:
        return drawer.route(shots, rng)
    seconds = drawer.rates.operations_per_shot * speeds.SAMPLER
    patience = min(max(speeds.PATIENCE / seconds, _FEWEST_TRIES), _MOST_TRIES)

    def draw() -> Iterator[Array]:
        if not drawer.is_possible():
            raise conditions.unmet("almost never be met: its chance cannot be told from 0")
        return _by_rejection(drawer, entropy_of(rng), shots, conditions, patience, question.what)

    # Tries are drawn in whole chunks. Rarer conditions than one in `patience` are given up.
    chunk = Cost(0, 0, drawer.cost(drawer.chunk_size).memory)
    route = exact(drawer.name, drawer.cost(shots).then(chunk), draw)
    if not (drawer.meets_heralds and conditions == Conditions(conditions.herald)):
        route.worst = drawer.cost(shots * patience).then(chunk)
    return route


def _by_rejection(
    drawer: Drawer,
    entropy: list[int],
    shots: int,
    conditions: Conditions,
    patience: float,
    what: str,
) -> Iterator[Array]:
    chunks = found = 0
    with Progress("Sampling", shots) as progress:
        while found < shots:
            tries = chunks * drawer.chunk_size
            if not found and tries >= patience:
                raise conditions.unmet(
                    f"almost never be met: none of {tries} tries did. Use `probability` instead"
                )
            expected = (shots - found) * tries / found if found else tries
            limits.require(
                f"{what}, of which about {found} in {tries} are accepted,",
                "Draw fewer, or relax the conditions.",
                operations=drawer.cost(expected).operations,
            )
            more = int(min(max(expected / drawer.chunk_size, 1), 4 * chunks + 1))
            for batch in drawer.chunks(entropy, more * drawer.chunk_size, chunks, label=""):
                accepted = conditions.accepted(batch)[: shots - found]
                found += len(accepted)
                progress.advance(len(accepted))
                yield accepted
                if found == shots:
                    return
            chunks += more


#: Conditions are met through a small table, however rare they are.
_ENGINES: tuple[Engine[Drawing, Iterator[Array]], ...] = (
    Engine(_table),
    Engine(_shot_by_shot, 0.0, lambda question: math.inf if question.has_small_table else 0.0),
)
#: Without conditions, a table pays only for many shots of few modes.
_OF_GAUSSIAN_LIGHT: tuple[Engine[Drawing, Iterator[Array]], ...] = (
    Engine(_shot_by_shot),
    Engine(_table, 5 * speeds.CHUNK),
)
