"""`Prepared`: a model, with what its engines keep from one query to the next."""

import functools
from typing import TYPE_CHECKING

from .._base.accuracy import TOLERANCE
from .._model.model import Model
from .generating import Gamma
from .inputs import Inputs
from .probabilities import Probabilities

if TYPE_CHECKING:
    from .engines.doubled import Doubled


class Prepared:
    """Every query starts from one. `tolerance` is the relative error of a pattern's probability."""

    def __init__(self, model: Model, tolerance: float = TOLERANCE) -> None:
        self.model, self.tolerance = model, tolerance

    def of(self, model: Model) -> "Prepared":
        """Another model, as accurate as this one."""
        return Prepared(model, self.tolerance)

    @functools.cached_property
    def with_plain_detectors(self) -> "Prepared":
        return self.of(self.model.with_detectors(self.model.detectors.plain()))

    @functools.cached_property
    def gamma(self) -> Gamma:
        """The generating function of a plain model."""
        assert self.model.is_plain
        return Gamma.of(self.model)

    @functools.cached_property
    def coefficients(self) -> Probabilities:
        """Those of `gamma`."""
        return Probabilities(self.gamma, self.tolerance)

    @functools.cached_property
    def inputs(self) -> Inputs:
        """The Fock inputs of sources that are only mixed."""
        return Inputs(self.model)

    @functools.cached_property
    def doubled(self) -> "Doubled":
        from .engines.doubled import Doubled

        return Doubled(self.model, self.tolerance)
