"""`Detector`: the chance of each reading, given the photons that arrive."""

import functools
import math
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks, limits
from .._base.accuracy import EPSILON, TOLERANCE
from .._base.types import Array


class Detector:
    """One mode's detector. It is immutable.

    Parameters
    ----------
    response : array_like
        ``response[reading, photons]``: the chance of each reading if that many photons arrive,
        after `efficiency` and with the dark counts. Each column adds up to 1. The last one holds
        for all higher numbers too.

    Examples
    --------
    >>> import obmps_plugin as ob
    >>> mistakes_pairs = Detector([[1, 0, 0], [0, 1, 0.3], [0, 0, 0.7]])
    >>> round(ob.Experiment([[1]], [3], detectors=mistakes_pairs).probability([1]), 12)
    0.3
    """

    __module__ = "obmps_plugin"

    def __init__(self, response: ArrayLike) -> None:
        matrix = checks.reals(response, "response", 0, 1 + TOLERANCE)
        if matrix.ndim != 2 or not matrix.size:
            raise ValueError(
                f"`response` must be a matrix [reading, photons], but has shape {matrix.shape}"
            )
        sums = matrix.sum(axis=0)
        if (worst := np.abs(sums - 1)).max() > TOLERANCE:
            raise ValueError(
                f"Each column of `response` must add up to 1, but that of {worst.argmax()} photons "
                f"gives {sums[worst.argmax()]:.12g}. The layout is response[reading, photons]."
            )
        matrix = matrix[: np.flatnonzero(matrix.any(axis=1))[-1] + 1]
        changes = np.flatnonzero(np.diff(matrix).any(axis=0))
        matrix = matrix[:, : changes.max(initial=-1) + 2]
        if np.array_equal(matrix, np.eye(len(matrix))) and len(matrix) > 1:
            self.__setstate__({"most": len(matrix) - 1})
        else:
            divisors = np.where(worst > 8 * EPSILON, sums, 1)[: matrix.shape[1]]
            self.__setstate__({"response": matrix / divisors})

    @classmethod
    def multiplexed(cls, wires: int) -> Self:
        """Each photon hits one of `wires` click detectors at random. The reading is their clicks.

        Examples
        --------
        >>> Detector.multiplexed(4).response(2).tolist()
        [[1.0, 0.0, 0.0], [0.0, 1.0, 0.25], [0.0, 0.0, 0.75]]
        """
        wires = checks.integer(wires, "wires", 1)
        return cls._of({"wires": wires} if wires > 1 else {"most": 1})

    @classmethod
    def saturating(cls, most: int) -> Self:
        """It counts up to `most` photons, and shows that reading for any more.

        Examples
        --------
        >>> Detector.saturating(2).response(3).argmax(axis=0).tolist()
        [0, 1, 2, 2]
        """
        return cls._of({"most": checks.integer(most, "most", 1)})

    @classmethod
    def _of(cls, state: dict[str, Any]) -> Self:
        detector = object.__new__(cls)
        detector.__setstate__(state)
        return detector

    def __getstate__(self) -> dict[str, Any]:
        return self._state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._state, self._matrix, self._wires = state, state.get("response"), state.get("wires")
        #: The highest reading, and the count from which more photons make no difference.
        self._highest: float
        self._resolution: float
        if self._matrix is not None:
            self._highest, self._resolution = (length - 1 for length in self._matrix.shape)
        elif self._wires:
            self._highest, self._resolution = self._wires, math.inf
        else:
            self._highest = self._resolution = state["most"]
        data = None if self._matrix is None else self._matrix.tobytes()
        self._key = self._highest, self._resolution, data

    def response(self, photons: int) -> Array:
        """``response[reading, n]``, for n from 0 to `photons`.

        Examples
        --------
        >>> Detector([[1, 0.2], [0, 0.8]]).response(2).tolist()
        [[1.0, 0.2, 0.2], [0.0, 0.8, 0.8]]
        """
        photons = checks.integer(photons, "photons")
        highest = min(self._highest, photons) if self._matrix is None else self._highest
        return self._table(int(highest), photons).copy()

    def _table(self, highest: int, photons: int) -> Array:
        """The response up to the reading `highest`."""
        limits.require("A detector's response", memory=16 * (highest + 1) * (photons + 1))
        if self._wires:
            return _of_wires(self._wires, highest, photons)
        columns = np.minimum(np.arange(photons + 1), min(self._resolution, photons)).astype(int)
        if self._matrix is None:
            return (np.arange(highest + 1)[:, None] == columns).astype(float)
        table = np.zeros((highest + 1, photons + 1))
        table[: len(self._matrix)] = self._matrix[: highest + 1, columns]
        return table

    def _drawn(self, counts: Array, rng: np.random.Generator) -> Array:
        """A reading for each of these counts."""
        most = int(counts.max(initial=0))
        if self._matrix is None and not self._wires:
            return counts if most <= self._highest else np.minimum(counts, int(self._highest))
        table = self.response(most)
        readings, is_random = table.argmax(axis=0)[counts], (table.max(axis=0) < 1)[counts]
        levels = table.cumsum(axis=0)[:, counts[is_random]]
        readings[is_random] = (levels <= rng.random(levels.shape[1]) * levels[-1]).sum(axis=0)
        return readings

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Detector) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        if self._matrix is not None:
            return f"Detector({self._matrix.tolist()})"
        return f"Detector.{'multiplexed' if self._wires else 'saturating'}({self._highest})"


COUNTING, THRESHOLD = Detector._of({"most": math.inf}), Detector.saturating(1)
BY_NAME = {"counting": COUNTING, "threshold": THRESHOLD}


@functools.lru_cache(maxsize=64)
def _of_wires(wires: int, highest: int, photons: int) -> Array:
    """One more photon hits a wire that has fired, or a fresh one."""
    table, fired = np.zeros((highest + 1, photons + 1)), np.arange(highest + 1).clip(0, wires)
    table[0, 0] = 1
    for count in range(photons):
        table[:, count + 1] = table[:, count] * (fired / wires)
        table[1:, count + 1] += table[:-1, count] * ((wires - fired[:-1]) / wires)
    table.flags.writeable = False
    return table
