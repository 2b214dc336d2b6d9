"""A pattern of click or multiplexed detectors, from Γ at a few real points.

The chance that such a detector shows its reading behind c photons is a short sum Σ a·z**c. A click
is 1**c - 0**c, and W wires have the points z = 0, 1/W, 2/W, ... A dark count is a photon, so a
Poisson mean d multiplies each a by exp(-d·(1 - z)). The pattern's probability is then the same sum
over Γ(z), with one term for each choice of points. The terms cancel, so it comes with an error.

A photon that is emitted with the chance β, and may then bring a second one, has the factor
1 - β + β·F·L, where F is the first photon's part and L the second's linear form. That is
L·(β·F + (1 - β)/L): the first photon counts as lost with a weight that depends on z.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._base import speeds
from ..._base.accuracy import EPSILON, UNDERFLOW
from ..._base.chunks import run_chunks
from ..._base.routes import Cost, Result, Route
from ..._base.scaled import Scaled
from ..._base.types import Array
from ..._model.detectors import Detectors
from ..._model.model import Model
from ..generating import Gamma
from . import contour

_MOST_POINTS = 2**14
# Binomial coefficients of more clicks leave no digit.
_MOST_WIRES_FIRED = 30


class _Sums(NamedTuple):
    gamma: Gamma
    brightness: Array | None
    forms: list[Array]
    sums: list[tuple[Array, Array]]
    step: int


def route(model: Model, fullest: Gamma, pattern: Array) -> Route[Scaled] | None:
    """None unless every detector has such a sum. The sources must be photon counts."""
    brightness, sums, log_factor = model.sources.brightness, {}, 0.0
    if brightness is not None and (
        fullest.shares_a_mode or not model.sources.second_photon[1].all()
    ):
        return None
    for mode, reading in enumerate(pattern.tolist()):
        if (found := _points(model.detectors, mode, reading)) is None:
            return None
        if found[0].any():
            sums[mode] = found
        elif len(found[1]):
            log_factor += math.log(found[1][0])
        else:
            return Route("contour", Cost(0.0), lambda: Result(Scaled(0j)))
    log_points = sum(math.log(len(points)) for points, _ in sums.values())
    each = sum(contour.point_cost(group, len(sums) + 1) + 30 for group in fullest.groups)
    memory = 32 * (len(sums) + 2) * sum(len(group.counts) ** 2 for group in fullest.groups)
    step = int(min(_MOST_POINTS, speeds.CHUNK / (each * speeds.CONTOUR) + 1))
    memory += 48 * step * (len(sums) + len(model.sources.most) + 2)
    cost = Cost.of(math.exp(min(log_points, 80)) * each, speeds.CONTOUR, 1e6 + memory)

    def run() -> Result[Scaled]:
        forms = list(fullest.forms(np.array(list(sums), np.int64)))
        shared = _Sums(fullest, brightness, forms, list(sums.values()), step)
        starts = range(0, math.prod(len(points) for points, _ in shared.sums), step)
        parts = np.array(list(run_chunks(_chunk, shared, starts, "Probability")))
        power = round(log_factor / math.log(2))
        unit = Scaled(math.exp(log_factor - power * math.log(2)) / math.prod(fullest.norms), power)
        value = unit * max(math.fsum(parts[:, 0]), 0.0)
        error = 2 * EPSILON * max(math.sqrt(fullest.n_photons) * parts[:, 1].sum(), UNDERFLOW)
        return Result(value, (unit * error).log(), value.log())

    return Route("contour", cost.beside(seconds=speeds.PATTERN), run, may_miss=True)


def _points(detectors: Detectors, mode: int, reading: int) -> tuple[Array, Array] | None:
    """The z and the a of one detector."""
    kind, dark = detectors.kind(mode), float(detectors.dark[mode])
    if kind._matrix is None and not reading:
        return np.zeros(1), np.array([math.exp(-dark)])
    if kind._resolution <= 1:
        unlit, lit = detectors.response(mode, reading, 1)[reading]
        points, weights = np.array([0.0, 1.0]), np.array([unlit - lit, lit])
        return points[weights != 0], weights[weights != 0]
    if not kind._wires or reading > _MOST_WIRES_FIRED:
        return None
    points, ways = np.arange(reading + 1) / kind._wires, math.comb(kind._wires, reading)
    signed = [(-1.0) ** (reading - i) * math.comb(reading, i) * ways for i in range(reading + 1)]
    return points, signed * np.exp(-dark * (1 - points))


def _chunk(shared: _Sums, start: int) -> tuple[float, float]:
    gamma, brightness, forms, sums, step = shared
    numbers = np.arange(start, min(start + step, math.prod(len(values) for values, _ in sums)))
    points, terms = np.ones((len(numbers), len(sums) + 1), complex), np.ones(len(numbers), complex)
    for variable, (values, weights) in enumerate(sums):
        numbers, digits = np.divmod(numbers, len(values))
        points[:, variable] = values[digits]
        terms *= weights[digits]
    seconds = np.ones((len(points), len(gamma.model.sources.most)), complex)
    for group, its_forms in zip(gamma.groups, forms, strict=True):
        if group.is_second:
            seconds[:, group.sources[0]] = points @ its_forms[:, 0, 0]
    for group, its_forms in zip(gamma.groups, forms, strict=True):
        if brightness is None or group.is_second:
            terms *= contour.values_at(its_forms, group.counts, points)
            continue
        # Each kind has one more variable, whose form is a 1 on the diagonal.
        emitted, unit = brightness[group.sources], np.eye(len(group.sources))
        wider = np.concatenate([its_forms * emitted, unit[:, None] * unit[:, :, None]])
        absent = (1 - emitted) / seconds[:, group.sources]
        terms *= contour.values_at(wider, group.counts, np.hstack([points, absent]))
    size = float(np.abs(terms).sum())
    return (float(terms.real.sum()), size) if size < 1e290 else (0.0, math.inf)
