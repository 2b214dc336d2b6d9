"""The amplitude of a product of kets, in a time that does not grow with its number of terms."""

import math

import numpy as np

from .._base import speeds
from .._base.accuracy import EPSILON
from .._base.matrices import dense, submatrix
from .._base.progress import Progress
from .._base.routes import Cost, Result, Route
from .._base.scaled import Scaled
from .._base.types import Array
from .._fock.cones import Cones
from .._obmps.definition import Definition
from .._obmps.horner import times_ket

# With fewer photons in every mode, the merge loses no digit that counts.
_BUNCHED = 4


class KetMerge:
    """The merge with its mask on the pattern's side, which takes in a whole ket at a time.

    The table has an axis for each row that is open, and holds the amplitudes of the photons placed
    so far. A row opens empty at the first ket that reaches it, and closes full after the last.
    """

    def __init__(self, definition: Definition, pattern: Array) -> None:
        rows = np.flatnonzero(pattern)
        modes = np.array([factor.modes[0] for factor in definition.light.factors])
        block = dense(submatrix(definition.matrix, rows, modes))
        # The kets come in the order in which their light cones end along the chip.
        places = definition.order.argsort()[rows]
        order = (
            np.where(block != 0, places[:, None], -1).max(axis=0, initial=-1).argsort(kind="stable")
        )
        self._factors = [definition.light.factors[index] for index in order]
        self._block, self._counts = block[:, order], pattern[rows]
        self._photons = definition.light.most[modes[order]]
        lit_rows, lit_kets = np.nonzero(self._block)
        # Whether each row is open at each ket, and the entries that the table then has.
        self._open = Cones(lit_kets, lit_rows, np.arange(len(modes)), len(rows)).table().T
        self._entries = 2.0 ** np.minimum(np.log2(self._counts + 1) @ self._open, 900)
        self.widest = float(self._entries.max())

    def route(self, patience: float) -> Route[Scaled]:
        """If it has cancelled, a better result is worth the seconds of `patience`."""
        # Each photon of a ket raises each row that it reaches, where that row is not yet full.
        is_lit, not_full = self._block != 0, self._counts / (self._counts + 1)
        operations = float(self._entries @ (self._photons * (not_full @ is_lit)))
        cost = Cost.of(operations, speeds.ARRAY_ENTRY, 80 * self.widest + 36 * is_lit.size)
        cost = cost.beside(seconds=2 * speeds.CALL * float((is_lit @ self._photons).sum()))
        if self._counts.max(initial=0) < _BUNCHED:
            return Route("ket merge", cost, lambda: Result(self._amplitude()))

        def watched() -> Result[Scaled]:
            value = self._amplitude()
            return Result(value, self._log_error(value), patience=patience)

        return Route("ket merge", cost.beside(seconds=cost.seconds), watched, may_miss=True)

    def _amplitude(self, *, moduli: bool = False) -> Scaled:
        """With `moduli`, the sum of the moduli of its terms."""
        if not self._open.any(axis=1).all():
            return Scaled(0j)
        block = np.abs(self._block) if moduli else self._block
        table, exponent = np.ones((), complex), 0
        axes: list[int] = []
        with Progress("Kets", len(self._factors)) as progress:
            for ket, (_, counts, amplitudes) in enumerate(self._factors):
                is_open = self._open[:, ket]
                table = table[tuple(slice(None) if is_open[row] else -1 for row in axes)]
                axes = [row for row in axes if is_open[row]]
                for row in np.setdiff1d(np.flatnonzero(is_open), axes).tolist():
                    table = np.multiply.outer(np.eye(1, self._counts[row] + 1)[0], table)
                    axes.insert(0, row)
                weights = np.abs(amplitudes) if moduli else amplitudes
                table = times_ket(table, block[axes, ket, None], counts, weights)
                shift = max(math.frexp(np.abs(table).max())[1], -1000)
                table, exponent = np.asarray(table * 2.0**-shift), exponent + shift
                progress.advance()
        return Scaled(complex(table.flat[-1]), exponent)

    def _log_error(self, value: Scaled) -> float:
        """The relative error that bunching may have caused, from the sum of the terms' moduli."""
        moduli = self._amplitude(moduli=True)
        if moduli.mantissa == 0:
            return -math.inf
        # Rounding errors of different rows do not line up, which √(K!) allows for.
        lost = moduli.log() - value.log() - math.lgamma(self._open.sum(axis=0).max() + 1) / 2
        return min(lost + math.log(2 * EPSILON), 0.0)
