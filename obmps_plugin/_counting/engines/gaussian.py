"""The engines of a `Table` of Gaussian light. `_gaussian` has their methods."""

import math

import numpy as np

from ..._base import speeds
from ..._base.accuracy import UNDERFLOW
from ..._base.chunks import checkpoint
from ..._base.routes import Cost, Route, exact
from ..._base.types import Array
from ..._fock.basis import Basis
from ..._gaussian import means, patterns
from ..._gaussian.hafnians import QUICK_ROWS
from ..._gaussian.merge import Counts, Values
from ..._gaussian.reach import log_chance_of, reach_of
from ..._gaussian.readings import Reading, shown
from ..._gaussian.scene import Scene, scene_of
from ..._gaussian.tails import TAIL, Tail, Total, far_enough
from ..._model.detector import COUNTING, THRESHOLD
from ..._model.detectors import Detectors
from ..conditions import with_heralds
from ..distribution import Distribution, placed
from ..table import Table
from .readout import Readout

Offer = Route[Distribution] | None

# No more patterns are listed, to be taken one at a time.
_MOST_PATTERNS = 1e7
# Nor so many that their overheads take more seconds.
_LONGEST = 200.0
# A table of clicks knows a loss only as 1 minus what passes. A smaller one has too few digits.
_LEAST_LOSS = 1e-6


def _scene(table: Table) -> Scene:
    return scene_of(table.cone.model)


def _are_counted(table: Table) -> list[bool]:
    """For each bin, whether all its detectors count."""
    kind = table.cone.model.detectors.kind
    return [all(kind(mode) == COUNTING for mode in modes) for modes in table.cone.bins]


def _readings(scene: Scene, herald: dict[int, int]) -> list[Reading]:
    return [shown([mode], scene.detectors.kind(mode), count) for mode, count in herald.items()]


def _chances(found: Values) -> Array:
    return np.asarray(found.plain().real.clip(0, 1).ravel())


def _with_listing(route: Route[Distribution], size: float, n_bins: int) -> Route[Distribution]:
    entries = size * (n_bins + 2)
    return route.beside(seconds=8 * entries * speeds.ARRAY_ENTRY, memory=12 * entries)


def _counts(table: Table, basis: Basis) -> Route[Distribution]:
    """As if the detectors of the bins counted."""
    scene, counts = _scene(table), Counts(basis.caps, basis.highest)
    question = means.Mean(scene, _readings(scene, table.cone.herald), table.cone.bins, counts)
    route = means.as_one(means.routes(question), counts.size)
    listed = route.then(lambda found: placed([(counts.patterns, _chances(found))], basis))
    return _with_listing(listed, counts.size, len(basis.caps))


def merge(table: Table, rival: float) -> Offer:
    return _counts(table, table.basis) if all(_are_counted(table)) else None


def one_total(table: Table, rival: float) -> Offer:
    """One bin, however many modes it has."""
    scene, basis = _scene(table), table.basis
    if _are_counted(table) != [True] or table.herald or scene.hidden:
        return None

    def compute() -> Distribution:
        total = Total.of(scene.fields, scene.unit(table.cone.bins[0]))
        chances = _chances(total.probabilities(basis.highest + 1))
        return placed([(np.arange(len(chances))[:, None], chances)], basis)

    terms = (basis.highest + 1.0) * sum(2 * field.n_modes + 20 for field in scene.fields)
    cost = scene.tilting_cost.then(Cost.of(terms, speeds.ARRAY_ENTRY, 100.0 * basis.highest))
    return exact("normal modes", cost, compute)


def click_tree(table: Table, rival: float) -> Offer:
    """Every pattern of some click detectors at once."""
    scene, bins = _scene(table), table.cone.bins
    if any(len(modes) != 1 or scene.detectors.kind(modes[0]) != THRESHOLD for modes in bins):
        return None
    losses = 1 - np.append(scene.transfer.transmission, scene.transfer.efficiency)
    if ((losses > 0) & (losses < _LEAST_LOSS)).any():
        return None
    route = patterns.by_clicks(scene, table.cone.herald, [modes[0] for modes in bins])
    if route is None:
        return None

    def picked(found: Values) -> Distribution:
        places = table.basis.patterns() @ 2 ** np.arange(len(bins))
        chances = _chances(found)
        if scene.hidden and not table.basis.lowest and chances[0] < _LEAST_LOSS:
            silence = with_heralds(np.zeros((1, len(bins)), np.int64), table.cone.herald)[0]
            chances[:1] = _chances(patterns.job(scene, silence).run())  # It may take a loss.
        return Distribution(table.basis, chances[places])

    return _with_listing(route.then(picked), table.basis.size, len(bins))


def from_counts(table: Table, rival: float) -> Offer:
    """Any detectors, from the counts that cause their readings. It suits faint light."""
    cone, scene, basis, are_counted = table.cone, _scene(table), table.basis, _are_counted(table)
    pairs = list(zip(cone.bins, are_counted, strict=True))
    if all(are_counted) or any(len(modes) != 1 and not counted for modes, counted in pairs):
        return None
    kinds = tuple(COUNTING if counted else scene.detectors.kind(own[0]) for own, counted in pairs)
    of_the_herald = max(log_chance_of(cone.model, cone.herald), math.log(UNDERFLOW))

    def within(log_chance: float, least: int) -> Route[Distribution]:
        caps, total = reach_of(scene, cone.bins, log_chance, least, has_dark=True)
        causes = Basis(caps, 0, total)
        readout = Readout(Detectors.of(len(kinds), kinds), {}, causes.highest)
        route = _counts(table, causes).then(
            lambda found: placed(readout.readings(causes, found.probabilities, basis), basis)
        )
        if route.cost.fits():
            route.cost = route.cost.then(readout.cost(causes, basis))
        return route

    def logs_of(found: Distribution) -> Array:
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(found.probabilities))

    tail = Tail(scene, [mode for own in cone.bins for mode in own])
    log_chance = tail.log_reaching(basis.highest) + of_the_herald + math.log(TAIL)
    unread = sum(kind._resolution for kind in kinds if kind._matrix is not None)
    needed = basis.highest + int(unread) + sum(cone.herald.values())
    return far_enough(within, logs_of, log_chance, tail.surely_shows(needed))


def each_pattern(table: Table, rival: float) -> Offer:
    """By a hafnian each if the photons are counted, and else by any route."""
    scene, basis = _scene(table), table.basis
    is_quick = patterns.has_hafnians(scene) and basis.highest <= QUICK_ROWS
    each = speeds.SORTED_ENTRY if is_quick else speeds.PATTERN
    if table.is_binned or not basis.size < min(_MOST_PATTERNS, min(rival, _LONGEST) / each):
        return None
    if not Cost(0, 0, memory := 60 * basis.size * (scene.n_modes + 2)).fits():
        return None
    listed = with_heralds(basis.patterns(), table.heralded_units).astype(np.int64)
    route = patterns.by_hafnians(scene, listed) or patterns.each_pattern(scene, listed)
    return route.then(lambda found: Distribution(basis, _chances(found))).beside(memory=memory)


def each_reading(table: Table, rival: float) -> Offer:
    """Bins that count, beside single detectors that do not: a merge for each reading of those."""
    cone, scene, basis = table.cone, _scene(table), table.basis
    are_counted = np.array(_are_counted(table), bool)
    others = [own for own, counted in zip(cone.bins, are_counted, strict=True) if not counted]
    if not (others and are_counted.any()) or any(len(own) != 1 for own in others):
        return None
    caps, bins = np.array(basis.caps), [own for own in cone.bins if own not in others]
    own_caps = tuple(caps[~are_counted].tolist())
    shown_by_others = Basis(own_caps, 0, min(basis.highest, sum(own_caps)))
    if not shown_by_others.size < _MOST_PATTERNS:
        return None

    def counts_beside(readings: list[int]) -> Counts:
        return Counts(tuple(caps[are_counted].tolist()), basis.highest - sum(readings))

    def route_of(readings: list[int], counts: Counts) -> Route[Values]:
        herald = cone.herald | {own[0]: n for own, n in zip(others, readings, strict=True)}
        question = means.Mean(scene, _readings(scene, herald), bins, counts)
        return means.as_one(means.routes(question), counts.size)

    def part(readings: list[int]) -> tuple[Array, Array]:
        checkpoint()
        counts = counts_beside(readings)
        listed = np.empty((int(counts.size), len(caps)), np.int64)
        listed[:, are_counted], listed[:, ~are_counted] = counts.patterns, readings
        return listed, _chances(route_of(readings, counts).value())

    each = route_of(list(own_caps), counts_beside([])).cost
    route = exact(
        means.NAME,
        each.beside(seconds=speeds.PATTERN).repeated(shown_by_others.size),
        lambda: placed(map(part, shown_by_others.patterns().tolist()), basis),
    )
    return _with_listing(route, basis.size, len(caps))
