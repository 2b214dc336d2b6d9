"""`DensityMatrix`: a state on a list of patterns."""

import dataclasses
from typing import Any, Self

from .._base.types import Array
from .._fock.basis import Basis


class DensityMatrix:
    """A state on some `patterns`, as `Experiment.density_matrix` returns it."""

    __module__ = "obmps_plugin"

    def __init__(self, _basis: Basis, _matrix: Array, /) -> None:
        self._basis, self._matrix = _basis, _matrix
        _matrix.flags.writeable = False

    def __reduce__(self) -> tuple[Any, ...]:
        return self._restored, (*dataclasses.astuple(self._basis), self._matrix)

    @classmethod
    def _restored(cls, caps: tuple[int, ...], lowest: int, highest: int, matrix: Array) -> Self:
        """Stored pickles name this method, so its arguments must not change."""
        return cls(Basis(caps, lowest, highest), matrix)

    @property
    def patterns(self) -> Array:
        """One per row, in the order of a `Distribution`."""
        return self._basis.patterns()

    @property
    def matrix(self) -> Array:
        """``matrix[ket, bra]``. Its trace is the chance of the heralds."""
        return self._matrix

    def __repr__(self) -> str:
        trace = self._matrix.trace().real
        return f"<DensityMatrix of {len(self._matrix)} patterns, trace {trace:.6g}>"
