"""The amplitude of a product of kets, in a time that does not grow with its number of terms."""

import math

import numpy as np

from .._base import speeds
from .._base.accuracy import EPSILON
from .._base.chunks import checkpoint
from .._base.matrices import dense, submatrix
from .._base.progress import Progress
from .._base.routes import Cost
from .._base.scaled import Scaled
from .._base.types import Array
from .._fock.cones import Cones
from .._obmps.definition import Definition

# With fewer photons in every mode, the merge loses no digit that counts.
_BUNCHED = 4


class KetMerge:
    """The merge with its mask on the pattern's side, which takes in a whole ket at a time.

    The table has an axis for each row that is open, and holds the amplitudes of the photons placed
    so far. A ket is a polynomial in its source's creation operator, applied by Horner's rule.
    """

    def __init__(self, definition: Definition, pattern: Array) -> None:
        rows = np.flatnonzero(pattern)
        modes = np.array([factor.modes[0] for factor in definition.light.factors])
        block = dense(submatrix(definition.matrix, rows, modes))
        place = definition.order.argsort()[rows]
        starts = np.where(block != 0, place[:, None], -1).max(axis=0, initial=-1)
        order = starts.argsort(kind="stable")
        self._factors = [definition.light.factors[index] for index in order]
        self._block, self._counts = block[:, order], pattern[rows]
        # The sources pass one by one here, so it is the rows that open and close.
        lit_rows, lit_sources = np.nonzero(self._block)
        self._open = Cones(lit_sources, lit_rows, np.arange(len(modes)), len(rows)).table().T
        entries = 2.0 ** np.minimum(np.log2(self._counts + 1) @ self._open, 900)
        # Each photon of a ket raises each row that its source reaches, in the entries where that
        # row is not yet full.
        photons = definition.light.most[modes[order]]
        not_full = (self._counts / (self._counts + 1))[lit_rows]
        passes = photons * np.bincount(lit_sources, not_full, minlength=len(modes))
        #: The most entries that the table has.
        self.widest = float(entries.max())
        self.may_cancel = bool(self._counts.max(initial=0) >= _BUNCHED)
        cost = Cost.of(
            float(entries @ passes), speeds.ARRAY_ENTRY, 80 * self.widest + 36 * block.size
        )
        cost = cost.beside(seconds=2 * speeds.CALL * float(photons[lit_sources].sum()))
        self.cost = cost.beside(seconds=cost.seconds * self.may_cancel)

    def amplitude(self, *, moduli: bool = False) -> Scaled:
        """With `moduli`, the sum of the moduli of its terms."""
        if not self._open.any(axis=1).all():
            return Scaled(0j)
        block = np.abs(self._block) if moduli else self._block
        table, exponent = np.ones((), complex), 0
        axes: list[int] = []
        with Progress("Kets", len(self._factors)) as progress:
            for slot, factor in enumerate(self._factors):
                checkpoint()
                is_open = self._open[:, slot]
                table = table[tuple(slice(None) if is_open[row] else -1 for row in axes)]
                axes = [row for row in axes if is_open[row]]
                for row in np.setdiff1d(np.flatnonzero(is_open), axes).tolist():
                    table = np.multiply.outer(np.eye(1, self._counts[row] + 1)[0], table)
                    axes.insert(0, row)
                ket = np.zeros(factor.counts.max() + 1, complex)
                ket[factor.counts[:, 0]] = (
                    np.abs(factor.amplitudes) if moduli else factor.amplitudes
                )
                table = _with_ket(table, block[axes, slot], ket)
                shift = max(math.frexp(np.abs(table).max())[1], -1000)
                table, exponent = np.asarray(table * 2.0**-shift), exponent + shift
                progress.advance()
        return Scaled(complex(table.flat[-1]), exponent)

    def error(self, value: Scaled) -> float:
        """The relative error that bunching may have caused, from the sum of the terms' moduli."""
        if not self.may_cancel:
            return 0.0
        moduli = self.amplitude(moduli=True)
        if moduli.mantissa == 0:
            return 0.0
        # Rounding errors of different rows do not line up, which √(K!) allows for.
        lost = moduli.log() - value.log() - math.lgamma(self._open.sum(axis=0).max() + 1) / 2
        return math.exp(min(lost + math.log(2 * EPSILON), 0.0))


def _with_ket(table: Array, column: Array, ket: Array) -> Array:
    """Σ_c ket[c]·(b†)**c/√(c!) on the table, where b† = Σ_k column[k]·a†_k, by Horner's rule."""
    result = ket[-1] * table
    for count in range(len(ket) - 1, 0, -1):
        raised = ket[count - 1] * table
        for axis in np.flatnonzero(column).tolist():
            weights = column[axis] * np.sqrt(np.arange(1, table.shape[axis]) / count)
            raised.swapaxes(axis, -1)[..., 1:] += weights * result.swapaxes(axis, -1)[..., :-1]
        result = raised
    return np.asarray(result)
