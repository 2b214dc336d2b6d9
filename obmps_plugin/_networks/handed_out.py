"""The MPS that users get. It is quimb's, but right at any norm, where that assumes 1."""

import math
from typing import Any

import numpy as np

from .._kernels.announcing import announcing

with announcing():  # quimb compiles some functions at its first import.
    import quimb.tensor as qtn

# A tensor whose entries are within this factor of 1 can be squared and multiplied safely.
_ORDINARY = 1e30


class MatrixProductState(qtn.MatrixProductState):
    """A quimb MPS whose squared norm may be a herald's chance, however small.

    Its Schmidt values, entropy and Schmidt gap are those of the normalised state. Stored pickles
    name this class, so it must stay here.
    """

    def schmidt_values(self, i: int, *args: Any, **options: Any) -> Any:
        """The weights of the Schmidt vectors left of site `i`, which add up to 1."""
        if self.cyclic:
            return super().schmidt_values(i, *args, **options)
        values = self.singular_values(i, *args, **options)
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
        if self.backend != "numpy":  # Its values may be traced, so nothing may depend on them.
            return super().normalize(bra, eps, insert)
        plain, log_norm = self.copy(), float(self.exponent)
        plain.exponent, sizes = 0.0, [float(np.abs(tensor.data).max()) for tensor in self]
        extreme = {k: size for k, size in enumerate(sizes) if not 1 / _ORDINARY < size < _ORDINARY}
        with np.errstate(all="ignore"):
            _divide(plain, extreme)
            mantissa, power = plain.norm(strip_exponent=True)
        if not abs(mantissa) > 0:
            raise ValueError("The state has norm 0, so it cannot be normalised")
        for state in [self] if bra is None else [self, bra]:
            state.exponent = 0.0
            _divide(state, extreme)
            site = state[-1 if insert is None else insert]
            site.modify(data=site.data / (float(abs(mantissa)) * 10.0 ** float(power)))
        log_norm += power + math.log10(abs(mantissa)) + sum(map(math.log10, extreme.values()))
        return 10.0 ** float(2 * log_norm) if log_norm < 154 else math.inf

    def _normalised(self) -> "MatrixProductState":
        twin: MatrixProductState = self.copy()
        twin.normalize()
        return twin


def _divide(state: Any, sizes: dict[int, float]) -> None:
    tensors = list(state)
    for place, size in sizes.items():
        tensors[place].modify(data=tensors[place].data / size)
