"""Amplitudes of states with heralds, superpositions or kets."""

import math

import numpy as np

from .._base import limits
from .._base.chunks import checkpoint
from .._base.errors import AccuracyWarning, warn
from .._base.matrices import dense, submatrix
from .._base.progress import Progress
from .._base.scaled import Scaled
from .._base.types import Array
from .._fock.patterns import ranks
from .._networks.definition import Definition
from .._networks.tables import sector_amplitudes, table_fits
from .._permanents import amplitudes as fock

# Up to this many terms, a permanent for each is as cheap as anything.
_FEW_TERMS = 8
# Where whole kets have cancelled, this many permanents are still worth their time.
_MOST_TERMS = 1e5


def amplitude(definition: Definition, pattern: Array, method: str = "auto") -> Scaled:
    """⟨pattern|state⟩, from only the part of the input that has as many photons."""
    pattern = np.concatenate([pattern, definition.herald_counts])
    if definition.single_term is not None:
        photons, coefficient = definition.single_term
        return fock.amplitude(definition.matrix, pattern, photons, method).times(coefficient)
    definition = definition.within(pattern)
    total = int(pattern.sum())
    n_terms = definition.count_terms(total)
    lone = all(len(factor.modes) == 1 for factor in definition.factors)
    if n_terms > _FEW_TERMS and lone and method != "glynn":
        kets = _Kets(definition, pattern)
        if kets.operations < n_terms * (1e5 + min(kets.widest, 2.0 ** min(total, 60)) * total / 8):
            value = kets.merged()
            error = kets.error(value)
            if error < 1e-12 or (n_terms > _MOST_TERMS and error < 1e-9):
                return value
            if n_terms > _MOST_TERMS:
                warn(
                    f"Bunched photons cancel in this amplitude, which may be off by {error:.0e} of "
                    "its size.",
                    AccuracyWarning,
                )
                return value
    limits.require(f"A sum of {limits.amount(n_terms)} permanents", operations=1e5 * n_terms)
    result = Scaled(0j)
    with Progress("Terms", n_terms) as progress:
        for photons, weight, exponent in zip(*definition.scaled_terms(total), strict=True):
            checkpoint()
            term = fock.amplitude(definition.matrix, pattern, photons, method)
            result = result.plus(term.times(Scaled(complex(weight), int(exponent))))
            progress.advance()
    return result


def amplitudes(definition: Definition, patterns: Array) -> Array:
    """One amplitude per row. Patterns with equally many photons are worked out together."""
    result = np.zeros(len(patterns), complex)
    totals = patterns.sum(axis=1)
    for total in np.unique(totals).tolist():
        own = patterns[totals == total]
        n_terms = definition.count_terms(total + definition.n_heralded)
        if not n_terms:
            continue
        if n_terms > 1 and table_fits(definition, 8 * len(own), 1e5 * len(own) ** 2, [total]):
            values = sector_amplitudes(definition, total)[ranks(own)]
        elif n_terms <= _FEW_TERMS * len(own):
            heralds = np.broadcast_to(
                definition.herald_counts, (len(own), len(definition.herald_counts))
            )
            whole, values = np.hstack([own, heralds]), np.zeros(len(own), complex)
            terms = definition.terms(total + definition.n_heralded)
            for photons, weight in zip(*terms, strict=True):
                values += weight * fock.amplitudes(definition.matrix, whole, photons)
        else:
            values = np.array([amplitude(definition, pattern).value() for pattern in own])
        result[totals == total] = values
    return result


class _Kets:
    """The merge with its mask on the pattern's side, which takes in a whole ket at a time.

    The table has an axis for each row that is open, and holds the amplitudes of the photons placed
    so far. A ket is a polynomial in its source's creation operator, applied by Horner's rule.
    """

    def __init__(self, definition: Definition, pattern: Array) -> None:
        rows = np.flatnonzero(pattern)
        modes = np.array([factor.modes[0] for factor in definition.factors])
        block = dense(submatrix(definition.matrix, rows, modes))
        place = definition.order.argsort()[rows]
        starts = np.where(block != 0, place[:, None], -1).max(axis=0, initial=-1)
        order = starts.argsort(kind="stable")
        self._factors = [definition.factors[index] for index in order]
        self._block, self._counts = block[:, order], pattern[rows]
        lit = self._block != 0
        self._open = (lit.cumsum(axis=1) > 0) & (lit[:, ::-1].cumsum(axis=1)[:, ::-1] > 0)
        bits = np.minimum(np.log2(self._counts + 1) @ self._open, 900)
        depths = np.array([factor.counts.max() for factor in self._factors])
        self.widest = 2.0 ** bits.max()
        self.operations = float((2.0**bits + 2e3) * lit.sum(axis=0) @ depths)

    def merged(self, *, moduli: bool = False) -> Scaled:
        limits.require(
            "An amplitude of these kets", memory=80 * self.widest, operations=self.operations
        )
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
        counts = self._counts.tolist()
        if max(counts, default=0) < 4:
            return 0.0
        moduli = self.merged(moduli=True)
        if moduli.mantissa == 0:
            return 0.0
        # Rounding errors of different rows do not line up, which √(K!) allows for.
        lost = moduli.log() - value.log() - math.lgamma(self._open.sum(axis=0).max() + 1) / 2
        return math.exp(min(lost + math.log(2e-16), 0.0))


def _with_ket(table: Array, column: Array, ket: Array) -> Array:
    result = ket[-1] * table
    for count in range(len(ket) - 1, 0, -1):
        raised = ket[count - 1] * table
        for axis in np.flatnonzero(column).tolist():
            weights = column[axis] * np.sqrt(np.arange(1, table.shape[axis]) / count)
            raised.swapaxes(axis, -1)[..., 1:] += weights * result.swapaxes(axis, -1)[..., :-1]
        result = raised
    return np.asarray(result)
