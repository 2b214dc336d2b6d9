"""`GaussianOutput`: what `Output` is to photons, for a circuit with Gaussian light or gates."""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from .._base import checks, matrices
from .._base.accuracy import TOLERANCE
from .._base.jobs import Job
from .._base.optics import Optics
from .._base.routes import Route
from .._base.types import Array
from .._counting import tables
from .._counting.conditions import Conditions
from .._counting.distribution import Distribution
from .._counting.state_queries import chance_of
from .._counting.statistics import Statistics
from .._counting.table import Table
from .._densities import arrays
from .._densities.arrays import Cut
from .._fock.basis import Basis
from .._gaussian.merge import Counts, Values
from .._gaussian.reach import log_chance_of
from .._model import emitters
from .._model.field import Field
from .._model.gaussian import Gaussian
from .._model.light import Emitter, GaussianLight
from .._model.model import Model
from .._obmps.definition import Definition
from .._state import gaussian
from . import product
from .gates import Gate
from .gaussian_gates import split
from .output import NOTHING, Output, PatternValues, Readings


class GaussianOutput(Output):
    """The `inputs` behind `gates` that are neither Kerr gates nor noise. Nothing is cut off.

    Attributes
    ----------
    inside : Gate or None
        A squeezer or a displacement in mid-circuit. The matrix then has only the later gates.
    """

    def __init__(self, n_modes: int, inputs: Sequence[Emitter], gates: Sequence[Gate]) -> None:
        sources, linear, self.inside = split(n_modes, inputs, gates)
        light = emitters.as_light(sources, n_modes)
        assert isinstance(light, GaussianLight)
        self.light, self.photons = light, None
        self._has_loss_gate = any(gate._is_loss for gate in linear)
        self._summed_loss = product.SummedLoss(n_modes, np.flatnonzero(light.most), linear, None)
        optics = Optics(product.followed_by(product.identity(n_modes), linear))
        self.definition = Definition.of(optics, light)

    @functools.cached_property
    def model(self) -> Model:
        return Model.of_pure_input(self.definition.optics, self.light, self.loss)

    @functools.cached_property
    def weight(self) -> float:
        return math.exp(self.light.log_weight)

    @functools.cached_property
    def is_lossy(self) -> bool:
        return super().is_lossy or not all(own.layers[0].is_pure for own in self.light.gaussians)

    @property
    def gaussian(self) -> Gaussian:
        """The whole output, if there is no other light."""
        sources = self.light.gaussians
        for ket in [*self.light.factors, *(ket for own in sources for ket in own.photons)]:
            if ket.counts.any():
                raise ValueError(
                    "The circuit has no `gaussian`, since photons or kets enter it. `experiment` "
                    "and its own queries take those beside Gaussian light."
                )
        parts = [(own.modes, own.layers[0].part(np.arange(len(own.modes)))) for own in sources]
        field = Field.joined(self.light.n_inputs, parts).part(np.flatnonzero(self.light.most))
        behind = field.behind(matrices.dense(self.model.transfer.columns))
        # The moments keep even the loss of a rounded unitary.
        is_pure = not (self.is_lossy or self.model.transfer.has_lossy_core)
        return Gaussian._of(behind._replace(is_pure=is_pure))

    def reaches(self, modes: Sequence[int]) -> bool:
        return bool(len(self.model.transfer.reaching(np.array(modes, np.int64))))

    def cutoff(self, cutoff_dim: int | None) -> int:
        return self._levels if cutoff_dim is None else checks.integer(cutoff_dim, "cutoff_dim", 1)

    @functools.cached_property
    def _levels(self) -> int:
        return gaussian.levels_needed(self.model, self.model.n_modes, {})

    def counts(self, modes: list[int], given: Readings = NOTHING) -> Job[PatternValues]:
        job = Statistics(self._reading(given)).binned([[mode] for mode in modes], given.herald)
        return job.then(lambda found: (found.patterns, found.probabilities * self.weight))

    def chance(self, given: Readings) -> float:
        if not given.modes:
            return self.weight
        return self.weight * chance_of(self._reading(given), given.herald).run()

    def marginal(self, modes: list[int], dim: int, given: Readings = NOTHING) -> Job[Cut]:
        """Only the counts below `dim` are found. The herald's chance tells what that leaves out."""
        cone = self._reading(given).seen_by([*modes, *given.herald])
        if not (modes and cone.is_gaussian):
            return super().marginal(modes, dim, given)
        herald = dict(enumerate(given.herald.values(), len(modes)))

        def filled(found: Distribution) -> Cut:
            array = np.zeros((dim,) * len(modes))
            array[tuple(found.patterns.T)] = found.probabilities * self.weight
            return array, _share_missing(found.total, math.exp(log_chance_of(cone, herald)))

        def routes() -> Iterator[Route[Cut]]:
            prepared = Statistics(cone)
            basis = Basis((dim - 1,) * len(modes), 0, (dim - 1) * len(modes))
            if dim > _FEW_LEVELS:
                likely = prepared.listing(Conditions(herald))
                caps = tuple(min(cap, dim - 1) for cap in likely.caps)
                basis = Basis(caps, 0, min(likely.highest, sum(caps)))
            yield tables.job(Table.of_all_modes(prepared, herald, basis)).then(filled).as_route()

        return arrays.array_job("an array of probabilities", routes(), dim, len(modes), 8, _FEWER)

    def density(self, modes: list[int], dim: int, given: Readings = NOTHING) -> Job[Cut]:
        """A small array gets all its entries, since a coherence is the root of a rare chance."""

        def weighted(found: Cut) -> Cut:
            np.multiply(found[0], self.weight, out=found[0])
            return found

        reduced = self._reduced(modes, given)
        if reduced.cone.is_gaussian and dim ** len(modes) <= _FEW_PATTERNS:
            reduced = reduced.on(Basis((dim - 1,) * len(modes), 0, (dim - 1) * len(modes)))
        return reduced.array(dim).then(weighted)

    def ket(self, dim: int, herald: dict[int, int] | None = None) -> Job[Cut]:
        """The amplitudes of a pure state, with an axis for each mode outside the `herald`."""
        herald = herald or {}
        modes = [mode for mode in range(self.model.n_modes) if mode not in herald]
        n_modes, caps = len(modes), [dim - 1] * len(modes) + list(herald.values())

        def shaped(found: Values) -> Cut:
            # The herald's own counts are the last of each of its boxes.
            ket = found.plain().reshape(dim**n_modes, -1)[:, -1].reshape((dim,) * n_modes)
            whole = self.chance(Readings(herald)) if herald else self.weight
            return ket, _share_missing(float(np.vdot(ket, ket).real), whole)

        def routes() -> Iterator[Route[Cut]]:
            matrix = matrices.dense(self.definition.matrix)[[*modes, *herald]]
            yield gaussian.pure_light(self.light).table(matrix, Counts.box(caps)).then(shaped)

        return arrays.array_job("a dense state", routes(), dim, n_modes, 32, _FEWER)

    def number_moments(self, mode: int) -> tuple[float, float]:
        mean, square = (self._statistics.moment([mode] * power).run() for power in (1, 2))
        return self.weight * mean, self.weight * square

    def sample(
        self,
        shots: int,
        rng: np.random.Generator,
        herald: dict[int, int] | None = None,
        *,
        is_kept: bool = False,
    ) -> Job[Iterator[Array]]:
        kept_bytes = 8 * shots * self.model.n_modes if is_kept else 0
        conditions = Conditions(dict(sorted((herald or {}).items())))
        return self._statistics.sample_batches(shots, rng, conditions, kept_bytes)


_FEWER = "Fewer modes, or a smaller `cutoff_dim`, cost less."
# With more levels, the patterns that are too rare to matter are left at 0.
_FEW_LEVELS = 12
_FEW_PATTERNS = 256


def _share_missing(found: float, whole: float) -> float:
    return 1 - found / whole if whole - found > TOLERANCE / 10 * whole else 0.0
