"""`Setup`: the checked arguments of an experiment, from which each query makes its model."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from .._base import matrices
from .._base.optics import Optics
from .._base.types import Array, Matrix
from .imperfections import Imperfections
from .light import Light
from .model import Model
from .transfer import Transfer


@dataclasses.dataclass(frozen=True, eq=False)
class Setup:
    """`known_loss` is I - A†A of the occupied columns, where a circuit's gates have told it."""

    optics: Optics
    light: Light
    given: Imperfections
    known_loss: Matrix | None = None

    def model(self, unmeasured: Sequence[int] = ()) -> Model:
        """That of the counts, and of the coherences in the `unmeasured` modes."""
        if self.light.kets is None:
            return Model.of_photons(self.optics, self.light.most, self.given, self.known_loss)
        return Model.of_sources(self.optics, self.light, self.given, self.known_loss, unmeasured)


class Preparing:
    """Setups in which the photon of each pair of input modes is in a superposition of the two."""

    def __init__(self, setup: Setup, pairs: Sequence[tuple[int, int]]) -> None:
        self._setup, most, given = setup, setup.light.most, setup.given
        self._occupied, rails = np.flatnonzero(most), np.array(pairs, np.int64).reshape(-1, 2)
        inputs = np.union1d(self._occupied, rails)
        optics = Optics(setup.optics.matrix)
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
        for rails, source, pair in zip(self._rails, self._sources, amplitudes, strict=True):
            mixing[rails, source] = pair
        matrix = np.zeros(self._setup.optics.shape, complex)
        matrix[:, self._occupied] = self._transfer.columns @ mixing
        loss = mixing.conj().T @ matrices.dense(self._transfer.loss) @ mixing
        return dataclasses.replace(
            self._setup, optics=Optics(matrix), given=self._lossless, known_loss=loss
        )
