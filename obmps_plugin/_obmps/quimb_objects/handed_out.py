"""The MPS that users get. It is quimb's, but right at any norm, where that assumes 1."""

import itertools
import math
from typing import Any

import numpy as np

from ..._kernels.announcing import announcing

with announcing():  # quimb compiles some functions at its first import.
    import quimb.tensor as qtn

# Within so many decades of 1, a norm can be squared and multiplied even in single precision.
_ORDINARY_DECADES = 10


class MatrixProductState(qtn.MatrixProductState):
    """A quimb MPS whose squared norm may be a herald's chance, however small.

    Its Schmidt values, entropy and Schmidt gap are those of the normalised state.
    """

    __module__ = "obmps_plugin"

    def schmidt_values(self, i: int, *args: Any, **options: Any) -> Any:
        """The weights of the Schmidt vectors left of site `i`, which add up to 1."""
        if self.cyclic:
            return super().schmidt_values(i, *args, **options)
        # To move the centre could take a norm that is spread over the sites out of a float's range.
        is_safe = args or options.get("info") or not self._has_a_spread_norm()
        values = (self if is_safe else self._normalised()).singular_values(i, *args, **options)
        if isinstance(values, np.ndarray) and not values.any():
            raise ValueError("The state has norm 0, so it has no Schmidt values")
        weights = (values / values.max()) ** 2
        return weights / weights.sum()

    def bipartite_schmidt_state(self, sz_a: int, *args: Any, **options: Any) -> Any:
        """That of the normalised state."""
        return super(MatrixProductState, self._normalised()).bipartite_schmidt_state(
            sz_a, *args, **{**options, "info": None}
        )

    def logneg_subsys(self, *args: Any, **options: Any) -> Any:
        """The logarithmic negativity of the normalised state."""
        return super(MatrixProductState, self._normalised()).logneg_subsys(*args, **options)

    def normalize(self, bra: Any = None, eps: float = 1e-15, insert: int | None = None) -> Any:
        """Scale to norm 1 in place, along with any `bra`, and return the squared norm before."""
        # Other backends' values may be traced, so nothing may depend on them.
        if self.backend != "numpy" or self.cyclic:
            return super().normalize(bra, eps, insert)
        logs = self._log_factors()
        log_norm = float(self.exponent) + sum(logs)
        if max(map(abs, itertools.accumulate(logs))) < _ORDINARY_DECADES:
            # As in quimb, only one site changes, so the others stay isometries.
            shares = {-1 if insert is None else insert: sum(logs)}
        else:
            shares = dict(enumerate(logs))
        for state in [self] if bra is None else [self, bra]:
            state.exponent = 0.0
            for site, log in shares.items():
                state[site].modify(data=state[site].data / 10 ** (log / 2) / 10 ** (log / 2))
        return 10 ** (2 * log_norm) if log_norm < 154 else math.inf

    def _log_factors(self) -> list[float]:
        """The decades by which each site changes the norm of the chain up to it."""
        logs, weights = [], np.ones((1, 1))  # The overlaps of the states on the last bond.
        for site in range(self.L):
            left = list(self[site].bonds(self[site - 1])) if site else []
            right = list(self[site].bonds(self[site + 1])) if site < self.L - 1 else []
            middle = [index for index in self[site].inds if index not in left + right]
            array = self[site].transpose(*left, *middle, *right).data.astype(complex)
            array = array.reshape(len(weights), -1, math.prod(map(self.ind_size, right)))
            largest = float(np.abs(array).max()) or 1.0
            array /= largest
            weights = np.tensordot(array.conj(), np.tensordot(weights, array, 1), ((0, 1), (0, 1)))
            if not (size := float(np.abs(weights).max())) > 0:
                raise ValueError("The state has norm 0, so it cannot be normalised")
            weights /= size
            logs.append(math.log10(largest) + math.log10(size) / 2)
        return logs

    def _has_a_spread_norm(self) -> bool:
        if self.backend != "numpy":
            return False
        sizes = (float(np.abs(tensor.data).max()) or 1.0 for tensor in self)
        return abs(sum(map(math.log10, sizes))) > 3 * _ORDINARY_DECADES

    def _normalised(self) -> "MatrixProductState":
        twin: MatrixProductState = self.copy()
        twin.normalize()
        return twin
