"""`Prepared`: a model, with what its engines keep from one query to the next."""

import abc
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Self

from .._base import matrices, speeds
from .._base.accuracy import TOLERANCE
from .._base.jobs import Job
from .._base.types import Array
from .._model.model import Model
from .engines.identical import Identical
from .engines.low_moments import LowMoments
from .generating import Gamma
from .inputs import Inputs

if TYPE_CHECKING:
    from .engines.doubled import Doubled
    from .engines.memory_modes import MemoryRoutes

#: What a refusal suggests.
Remedy = Callable[[], str] | str


class Prepared(abc.ABC):
    """Every query starts from one. `tolerance` is the relative error of a pattern's probability."""

    def __init__(self, model: Model, tolerance: float = TOLERANCE) -> None:
        self.model, self.tolerance = model, tolerance

    @abc.abstractmethod
    def scaled_probabilities(self, patterns: Array) -> Job[Array]:
        """A row (mantissa, power of two) for each pattern. Reductions ask simpler models here."""

    def of(self, model: Model) -> Self:
        """Another model, as accurate as this one."""
        return type(self)(model, self.tolerance)

    def of_gamma(self, gamma: Gamma) -> Self:
        """For a Γ that is not that of its model: of bins, or of only some of the photons."""
        other = self.of(gamma.model)
        other.gamma = gamma
        return other

    @functools.cached_property
    def with_plain_detectors(self) -> Self:
        return self.of(self.model.with_detectors(self.model.detectors.plain()))

    @functools.cached_property
    def gamma(self) -> Gamma:
        """The generating function. Unless the model is plain, that of the nearest plain one.

        That has the sources' fullest Fock input, and the plain detectors behind the real ones.
        """
        return Gamma.of(self.model) if self.model.is_plain else self.inputs.gamma

    @functools.cached_property
    def identical(self) -> Identical | None:
        """The photons of a plain model, if they are identical."""
        if not (self.model.is_plain and self.gamma.is_identical):
            return None
        gamma = self.gamma
        columns, loss = gamma.columns, gamma.loss
        if len(gamma.sources) != columns.shape[1]:
            columns = matrices.submatrix(columns, None, gamma.sources)
            loss = matrices.submatrix(loss, gamma.sources, gamma.sources)
        return Identical(columns, loss, gamma.counts)

    @functools.cached_property
    def inputs(self) -> Inputs:
        """The Fock inputs of sources that are only mixed."""
        return Inputs(self.model)

    @functools.cached_property
    def low_moments(self) -> LowMoments | None:
        """The closed forms of orders 1 and 2, unless terms or overlapping photons share a mode."""
        sources = self.model.sources
        if sources.is_coherent or self.gamma.shares_a_mode:
            return None
        return LowMoments(self.gamma, None if sources.is_fock else self.inputs)

    @functools.cached_property
    def memory(self) -> "MemoryRoutes":
        """For identical photons behind loops."""
        from .engines.memory_modes import MemoryRoutes

        return MemoryRoutes(self.gamma, None if self.model.is_plain else self.model.detectors)

    @property
    def can_double(self) -> bool:
        """Whether the doubled merge answers for `gamma`. It knows only the whole model."""
        if not self.model.is_plain:
            return True
        return not self.gamma.is_binned and self.gamma.groups is self.model.groups

    @functools.cached_property
    def doubled(self) -> "Doubled":
        from .engines.doubled import Doubled

        return Doubled(self.model, self.tolerance)

    @functools.cached_property
    def quick_beside_doubling(self) -> float:
        """A route of so few seconds is taken unasked. Without light cones, doubling seldom wins."""
        columns = self.model.transfer.columns
        n_entries = columns.shape[0] * columns.shape[1]
        has_light_cones = matrices.column_counts(columns).sum() < 0.8 * n_entries
        return speeds.QUICK if has_light_cones or not self.model.is_plain else speeds.CHUNK
