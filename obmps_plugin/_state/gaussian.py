"""The queries of a state whose input has Gaussian light.

A lossy matrix gives the branch in which no photon is lost. That is a herald on empty sinks.
"""

import dataclasses
import functools
import math

import numpy as np

from .._base import matrices
from .._base.jobs import Job, combined, known
from .._base.optics import Optics
from .._base.scaled import Scaled, root_factorials
from .._base.types import Array
from .._gaussian import kets, means, patterns
from .._gaussian.hard_rows import REMEDY
from .._gaussian.kets import PureLight
from .._gaussian.merge import Counts, Side, Values
from .._gaussian.reach import log_chance_of
from .._gaussian.readings import shown
from .._gaussian.scene import Scene, scene_of
from .._gaussian.stepwise import StepwiseDrawer, quickest_drawer
from .._gaussian.tails import TAIL, Tail
from .._model import isometry
from .._model.light import GaussianLight
from .._model.model import Model
from .._obmps.definition import Definition


@functools.lru_cache(maxsize=8)
def pure_light(light: GaussianLight) -> PureLight:
    return PureLight(light)


def amplitudes(state: Definition, counts: Array) -> Job[Values]:
    assert isinstance(state.light, GaussianLight)
    if not len(counts):
        return known(Values(np.zeros(0, complex), np.zeros(0, np.int64)))
    whole = np.hstack([counts, np.tile(state.herald_counts, (len(counts), 1))]).astype(np.int64)
    lit = np.flatnonzero(whole.any(axis=0))
    return pure_light(state.light).amplitudes(matrices.dense(state.matrix[lit]), whole[:, lit])


def first_of(found: Values) -> Scaled:
    return Scaled(complex(found.mantissas.flat[0]), int(found.exponents.flat[0])).normalized()


def _with_sinks(state: Definition) -> tuple[Model, dict[int, int]]:
    """The model of all rows and then of the sinks, and the counts of those that are not visible."""
    model = Model.of_pure_input(state.optics, state.light, None)
    if not model.transfer.has_lossy_core:
        return model, state.heralds
    sinks = isometry.fewest_rows(matrices.dense(model.transfer.loss))
    rows = np.zeros((model.n_modes + len(sinks), state.light.n_inputs), complex)
    rows[:, state.sources] = np.vstack([matrices.dense(model.transfer.columns), sinks])
    empty = dict.fromkeys(range(model.n_modes, len(rows)), 0)
    return Model.of_pure_input(Optics(rows), state.light, None), state.heralds | empty


def _chance(model: Model, herald: dict[int, int]) -> Job[Scaled]:
    if not herald:
        return known(Scaled(1.0))
    job = patterns.job(Scene(model.part(list(herald))), np.array(list(herald.values())))
    return job.then(lambda found: abs(first_of(found)))


def norm(state: Definition) -> Job[Scaled]:
    def root(chance: Scaled) -> Scaled:
        log_norm = (chance.log() + state.light.log_weight) / 2
        one = Values(np.ones(1), np.zeros(1, np.int64))
        return first_of(one.times_exp(log_norm)) if chance.mantissa else chance

    return _chance(*_with_sinks(state)).then(root)


def expectation(state: Definition, create: list[int], annihilate: list[int]) -> Job[complex]:
    (model, herald), modes = _with_sinks(state), sorted({*create, *annihilate})
    if not (modes or herald):
        return known(1 + 0j)
    scene, sides, factor = Scene(model.part([*herald, *modes])), [], Scaled(1.0)
    rows = scene.layers[0].rows(scene.columns[len(herald) :])[:, 0]
    for operators, is_bra in (annihilate, False), (create, True):
        powers = [operators.count(mode) for mode in modes]
        sides.append(Side(rows, Counts.box(powers), is_bra))
        factor = factor * root_factorials(np.array(powers, np.int64))
    readings = [shown([k], scene.detectors.kind(k), n) for k, n in enumerate(herald.values())]
    mean = means.routes(means.Mean(scene, readings, sides=sides))

    def normalised(both: list[Scaled]) -> complex:
        if not both[0].mantissa:
            raise ValueError("The state has norm 0, so it has no expectation values")
        return (factor * both[1] / both[0]).value()

    job = Job(
        f"a product of {len(create + annihilate)} operators", mean, "A lower order costs less."
    )
    highest = job.then(lambda found: first_of(Values(*(array[-1:, -1] for array in found))))
    return combined([_chance(model, herald), highest], normalised)


def sample(state: Definition, shots: int, rng: np.random.Generator) -> Job[Array]:
    model, herald = _with_sinks(state)
    drawer = StepwiseDrawer(model, herald) if herald else quickest_drawer(model, {}, shots)
    if not drawer.is_possible():
        raise ValueError("The state has norm 0, so there is nothing to sample")
    route = drawer.as_array(shots, rng, model.n_modes).then(lambda rows: rows[:, : state.n_modes])
    return Job(f"drawing {shots} samples of Gaussian light", [route], REMEDY, is_fixed=True)


def levels_needed(model: Model, n_modes: int, herald: dict[int, int]) -> int:
    """The Fock dimension that holds all but `TAIL` of the state of the first modes."""
    log_chance = log_chance_of(model, herald) if herald else 0.0
    log_chance = math.log(TAIL / max(n_modes, 1)) + (log_chance if log_chance > -math.inf else 0)
    if model.transfer.is_large:
        tails = (Tail(Scene(model.part([mode])), [0]) for mode in range(n_modes))
    else:
        tails = (Tail(scene_of(model), [mode]) for mode in range(n_modes))
    return 1 + max((tail.highest(log_chance) for tail in tails), default=0)


def as_kets(state: Definition, cutoff_dim: int | None) -> tuple[Definition, int]:
    """The same state from kets, for the methods that list terms, and its Fock dimension."""
    model, herald = _with_sinks(state)
    listed = dataclasses.replace(state, light=kets.listed(state.light, state.n_heralded))
    return listed, levels_needed(model, state.n_modes, herald) if cutoff_dim is None else cutoff_dim
