"""Pure Gaussian light, alone or with kets: its amplitudes behind any matrix, and its terms."""

import math

import numpy as np

from .._base import speeds
from .._base.chunks import checkpoint
from .._base.engines import Engine, ranked
from .._base.jobs import Job
from .._base.optics import Optics
from .._base.routes import Route, exact
from .._base.types import Array
from .._model.factors import Factor
from .._model.gaussian import GaussianFactor
from .._model.light import GaussianLight, Light
from .._model.model import Model
from .hafnians import Kernel
from .merge import Counts, Merge, Side, Values
from .scene import Scene
from .tails import TAIL, Tail

_FEWER = "Fewer photons, or shorter kets beside the Gaussian light, cost less."


class PureLight:
    """The state c·exp(½ a†·B·a† + γ·a†)|0⟩ of the sources and the hidden modes of a `light`."""

    def __init__(self, light: GaussianLight) -> None:
        unseen = Optics(np.zeros((1, light.n_inputs), complex))
        self.scene, self._sources = Scene(Model.of_pure_input(unseen, light, None)), light.most > 0
        self._field = self.scene.fields[0].emptied(len(self.scene.layers[0].sources))
        self._log_size = (self._field.log_weight + light.log_weight) / 2
        constants = [ket.amplitudes[0] for ket in light.factors if not ket.counts.any()]
        self._phase = math.prod([*np.sign(constants), *(own.phase for own in light.gaussians)])

    def _rows(self, matrix: Array) -> Array:
        return self.scene.layers[0].rows(matrix[:, self._sources])[:, 0]

    def _whole(self, found: Values, phase: complex = 1) -> Values:
        return Values(found.mantissas * (phase * self._phase), found.exponents).times_exp(
            self._log_size
        )

    def table(self, matrix: Array, counts: Counts) -> Route[Values]:
        """The amplitude of each of the `counts` behind a `matrix`."""
        merge = Merge(self.scene, [], [Side(self._rows(matrix), counts)], is_ket=True)
        return exact("wick merge", merge.cost, lambda: self._whole(merge.run([self._field])))

    def amplitudes(self, matrix: Array, patterns: Array) -> Job[Values]:
        many = "an amplitude" if len(patterns) == 1 else f"a batch of {len(patterns)} amplitudes"
        what = f"{many} of up to {patterns.sum(axis=1).max()} photons of Gaussian light"
        batch = (len(patterns), "amplitudes") if len(patterns) > 1 else None
        return Job(what, ranked(_ENGINES, (self, matrix, patterns)), _FEWER, batch=batch)

    def by_hafnians(self, matrix: Array, patterns: Array) -> Route[Values] | None:
        if (photons := self.scene.fock_input) is None:
            return None
        hidden = np.eye(self._field.n_modes)[self._field.n_modes - len(photons) :]
        kernel = Kernel.of(self._field.behind(np.vstack([self._rows(matrix), hidden])), is_ket=True)
        route = kernel.route(np.hstack([patterns, np.tile(photons, (len(patterns), 1))]))
        phase = math.prod(ket.amplitudes[0] for ket in self.scene.hidden)
        return route.then(lambda found: self._whole(found, phase))


_Question = tuple[PureLight, Array, Array]


def _hafnians(question: _Question, rival: float) -> Route[Values] | None:
    return question[0].by_hafnians(*question[1:])


def _looked_up(question: _Question, rival: float) -> Route[Values]:
    light, matrix, patterns = question
    lit = patterns.any(axis=0)
    counts = Counts(tuple(patterns.max(axis=0)[lit].tolist()), int(patterns.sum(axis=1).max()))

    def picked(found: Values) -> Values:
        places = counts.places(patterns[:, lit])
        return Values(found.mantissas.ravel()[places], found.exponents.ravel()[places])

    return light.table(matrix[lit], counts).then(picked)


def _one_by_one(question: _Question, rival: float) -> Route[Values] | None:
    light, matrix, patterns = question
    if len(patterns) == 1:
        return None

    def amplitude(pattern: Array) -> Job[Values]:
        checkpoint()
        return light.amplitudes(matrix, pattern[None])

    each = amplitude(patterns[np.log1p(patterns).sum(axis=1).argmax()]).cost
    cost = each.beside(seconds=speeds.PATTERN).repeated(len(patterns))
    return exact(
        "each pattern", cost, lambda: Values.joined([amplitude(p).run() for p in patterns])
    )


_ENGINES: tuple[Engine[_Question, Values], ...] = (
    Engine(_hafnians),
    Engine(_looked_up, speeds.QUICK),
    Engine(_one_by_one),
)


def listed(light: Light, n_heralded: int = 0) -> Light:
    """With each Gaussian source as a ket. They lack less than `TAIL` of their weight together.

    That also holds of the terms that have enough photons for some heralds.
    """
    if not isinstance(light, GaussianLight):
        return light
    log_share = math.log(TAIL / len(light.gaussians))
    kets = [
        source if isinstance(source, Factor) else _as_a_ket(source, log_share, n_heralded)
        for source in light.sources
    ]
    return Light(light.n_inputs, kets)


def _as_a_ket(source: GaussianFactor, log_share: float, n_heralded: int) -> Factor:
    n_modes = len(source.modes)
    alone = GaussianLight(n_modes, (), None, (source._replace(modes=tuple(range(n_modes))),))
    unmixed = np.eye(n_modes, dtype=complex)
    tail = Tail(Scene(Model.of_pure_input(Optics(unmixed), alone, None)), range(n_modes))
    most = tail.highest(log_share + tail.log_reaching(n_heralded))
    counts = Counts((most,) * n_modes, most)
    table = Job("the terms of Gaussian light", [PureLight(alone).table(unmixed, counts)])
    amplitudes = table.run().plain()
    occurs = amplitudes != 0
    return Factor(source.modes, counts.patterns[occurs].astype(np.int64), amplitudes[occurs])
