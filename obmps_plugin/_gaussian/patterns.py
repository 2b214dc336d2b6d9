"""The probabilities of given readings of all the detectors of a scene."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from .._base import speeds
from .._base.chunks import run_chunks, spans
from .._base.engines import Engine, ranked
from .._base.jobs import Job
from .._base.routes import FREE, Result, Route, exact, log
from .._base.types import Array
from .._model.detector import THRESHOLD
from . import means
from .clicks import Clicks
from .hafnians import Kernel
from .merge import Values
from .readings import shown
from .scene import Scene, Unit

_FEWER = "Fewer detected photons, or clicks, cost less."


@dataclasses.dataclass
class _Outcome:
    scene: Scene
    pattern: Array

    @functools.cached_property
    def as_mean(self) -> means.Mean:
        kind, readings = self.scene.detectors.kind, enumerate(self.pattern.tolist())
        return means.Mean(self.scene, [shown([k], kind(k), n) for k, n in readings])


def job(scene: Scene, pattern: Array) -> Job[Values]:
    """The answer has one entry."""
    listed = tuple(pattern.tolist()) if len(pattern) <= 32 else "a pattern"
    what = f"the probability of {listed} from Gaussian light"
    return Job(what, ranked(_ENGINES, _Outcome(scene, pattern)), _FEWER)


def each_pattern(scene: Scene, patterns: Array) -> Route[Values]:
    """Each takes its own fastest route. One is priced for each number of lit detectors."""
    spread, lit = np.log1p(patterns, dtype=float).sum(axis=1), np.count_nonzero(patterns, axis=1)
    cost = FREE
    for n_lit, size in zip(*np.unique(lit, return_counts=True), strict=True):
        dearest = int(np.where(lit == n_lit, spread, -1).argmax())
        each = job(scene, patterns[dearest]).cost.beside(seconds=2 * speeds.PATTERN)
        cost = cost.then(each.repeated(int(size)))

    def compute() -> Values:
        step = len(patterns) * speeds.CHUNK / cost.seconds
        tasks = [patterns[start:stop] for start, stop in spans(len(patterns), step)]
        found = run_chunks(_one_by_one, scene, tasks, "Probabilities", memory=cost.memory)
        return Values.joined(list(found))

    return exact("each pattern", cost, compute)


def _one_by_one(scene: Scene, patterns: Array) -> Values:
    return Values.joined([job(scene, pattern).run() for pattern in patterns])


def by_hafnians(scene: Scene, patterns: Array) -> Route[Values] | None:
    """Identical photons that are counted. Pure light needs only the amplitude."""
    if not has_hafnians(scene):
        return None
    assert scene.fock_input is not None
    field = scene.emptied_outputs
    counts = np.hstack([patterns, np.tile(scene.fock_input, (len(patterns), 1))]).astype(np.int64)
    route = Kernel.of(field, field.is_pure).route(counts if field.is_pure else np.tile(counts, 2))

    def as_chances(found: Values) -> Values:
        return (found.squared() if field.is_pure else found).times_exp(field.log_weight)

    return route.then(as_chances)


def has_hafnians(scene: Scene) -> bool:
    detectors = scene.detectors
    is_counted = detectors.is_plain and not detectors.threshold
    return is_counted and scene.has_one_state and scene.fock_input is not None


def by_clicks(
    scene: Scene, readings: Mapping[int, int], free: Sequence[int] = ()
) -> Route[Values] | None:
    """Some `readings`, with every pattern of the `free` click detectors. Bit k is the k-th's."""
    if scene.kets or math.prod(len(ket.counts) for ket in scene.counted) > _MOST_INPUTS:
        return None
    shares, log_factor = np.zeros(scene.n_modes), 0.0
    clicking, counted = list[Unit](), list[Unit]()
    for mode, reading in readings.items():
        kind = scene.detectors.kind(mode)
        if kind._matrix is not None or (1 < reading == kind._highest and not kind._wires):
            return None
        shares[mode] = 1
        if not reading:
            continue
        if reading > _MOST_IN_ONE_DETECTOR:
            return None
        if wires := kind._wires or int(kind == THRESHOLD):
            shares[mode] -= reading / wires
            clicking += [scene.unit([mode]).scaled(1 / wires)] * reading
            log_factor += math.log(math.comb(wires, reading))
        else:
            counted += [scene.unit([mode])] * reading
            log_factor -= math.lgamma(reading + 1)
    if not (clicking or free):
        return None
    units, routes = [scene.unit([k]) for k in free], []
    for chance, definite in scene.each_fock_input():
        if (route := Clicks(definite, shares, clicking, units, counted).route()) is None:
            return None
        routes.append(route.then(functools.partial(Values.times_exp, log=log_factor + log(chance))))
    return functools.reduce(_added, routes)


def _added(first: Route[Values], second: Route[Values]) -> Route[Values]:
    """Chances cannot cancel, so the sum is as accurate as the worse of the two."""

    def run() -> Result[Values]:
        one, other = first.run(), second.run()
        assert one is not None and other is not None  # noqa: PT018
        worse = max(one, other, key=lambda result: result.error)
        return dataclasses.replace(worse, value=one.value.plus(other.value))

    return Route(first.name, first.cost.then(second.cost), run)


_MOST_IN_ONE_DETECTOR = 64
# A mixture of more Fock inputs is left to the merge, which takes them all at once.
_MOST_INPUTS = 64


def _hafnian(outcome: _Outcome, rival: float) -> Route[Values] | None:
    return by_hafnians(outcome.scene, outcome.pattern[None])


def _clicks(outcome: _Outcome, rival: float) -> Route[Values] | None:
    return by_clicks(outcome.scene, dict(enumerate(outcome.pattern.tolist())))


def _by_a_merge(engine: Engine[means.Mean, Values]) -> Engine[_Outcome, Values]:
    """Each is a rival of the others here, so the click tree may step in where one cancels."""

    def offer(outcome: _Outcome, rival: float) -> Route[Values] | None:
        route = engine.offer(outcome.as_mean, rival)
        return route and route.then(lambda found: found.reshaped(1))

    return Engine(offer, speeds.CHUNK)


_ENGINES = (Engine(_hafnian), Engine(_clicks), *map(_by_a_merge, means.ENGINES))
