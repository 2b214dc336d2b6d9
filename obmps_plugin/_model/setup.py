"""`Setup`: the checked arguments of an experiment, from which each query makes its model."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from .._base import matrices
from .._base.types import Array, Matrix
from .._loops.wiring import Optics, matrix_of
from .factors import Factor
from .imperfections import Imperfections
from .model import Model
from .transfer import Transfer


@dataclasses.dataclass(frozen=True, eq=False)
class Setup:
    """The input is the `factors` if there are any, and else the `photons`.

    `known_loss` is I - A†A of the occupied columns, where a circuit's gates have told it.
    """

    optics: Optics
    photons: Array | None
    factors: tuple[Factor, ...] | None
    given: Imperfections
    known_loss: Matrix | None = None

    def model(self, unmeasured: Sequence[int] = ()) -> Model:
        """That of the counts, and of the coherences in the `unmeasured` modes."""
        if self.factors is not None:
            return Model.of_sources(
                self.optics, self.factors, self.given, self.known_loss, unmeasured
            )
        assert self.photons is not None
        return Model.of_experiment(self.optics, self.photons, self.given, self.known_loss)

    @property
    def log_weight(self) -> float:
        """That of sources which were cut off. A model's sources are normalised."""
        return sum(math.log(factor.chances.sum()) for factor in self.factors or ())

    @property
    def most(self) -> Array:
        """The most photons in each input mode."""
        if self.photons is not None:
            return self.photons
        most = np.zeros(self.optics.shape[1], np.int64)
        for factor in self.factors or ():
            most[list(factor.modes)] = factor.counts.max(axis=0)
        return most


class Preparing:
    """Setups in which the photon of each pair of input modes is in a superposition of the two."""

    def __init__(self, setup: Setup, pairs: Sequence[tuple[int, int]]) -> None:
        self._setup, most, given = setup, setup.most, setup.given
        self._occupied, rails = np.flatnonzero(most), np.array(pairs, np.int64).reshape(-1, 2)
        inputs = np.union1d(self._occupied, rails)
        optics = matrix_of(setup.optics)
        self._transfer = Transfer.of(optics, inputs, given.transmission[inputs], given.efficiency)
        self._unprepared = (inputs[:, None] == self._occupied) + 0j
        self._rails = inputs.searchsorted(rails)
        self._sources = self._occupied.searchsorted(rails[most[rails] > 0])
        # The new matrix holds all the loss.
        self._lossless = dataclasses.replace(
            given, transmission=np.ones(optics.shape[1]), efficiency=np.ones(optics.shape[0])
        )

    def setup(self, amplitudes: Sequence[Array]) -> Setup:
        """With these `amplitudes` of the two rails, for each pair."""
        mixing = self._unprepared.copy()
        for rails, source, own in zip(self._rails, self._sources, amplitudes, strict=True):
            mixing[rails, source] = own
        matrix = np.zeros(self._setup.optics.shape, complex)
        matrix[:, self._occupied] = self._transfer.columns @ mixing
        loss = mixing.conj().T @ matrices.dense(self._transfer.loss) @ mixing
        return dataclasses.replace(
            self._setup, optics=matrix, given=self._lossless, known_loss=loss
        )
