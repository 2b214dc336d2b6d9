"""Arrays as quimb objects."""

from typing import Any

import numpy as np

from ..._base.scaled import Scaled
from ..._base.types import Array
from ..._kernels.announcing import announcing
from ..photon_mpo import photon_chain
from .handed_out import MatrixProductState

with announcing():  # quimb compiles some functions at its first import.
    import quimb.tensor as qtn

# Past this power of two the factor goes into quimb's `exponent`, so that its square is a float.
_LARGEST_EXPONENT = 500


def _opened(arrays: list[Array]) -> list[Array]:
    """Without the bonds of size 1 at the ends, which quimb would read as a ring."""
    arrays = list(arrays)
    arrays[-1] = arrays[-1][:, 0]
    arrays[0] = arrays[0][0]
    return arrays


def _scaled(kind: Any, arrays: list[Array], scale: Scaled, **names: str) -> Any:
    factor, power = scale.normalized(), 0.0
    if abs(factor.exponent) > _LARGEST_EXPONENT:
        mantissa, power = factor.stripped()
        factor = Scaled(mantissa)
    arrays[0] *= factor.value()
    network = kind(_opened(arrays), **names)
    network.exponent = power
    return network


def as_mps(arrays: list[Array], scale: Scaled, **names: str) -> Any:
    """From ``lrp`` arrays. The first one is scaled in place."""
    return _scaled(MatrixProductState, arrays, scale, **names)


def as_mpo(arrays: list[Array], scale: Scaled) -> Any:
    """From ``lrud`` arrays. The first one is scaled in place."""
    return _scaled(qtn.MatrixProductOperator, arrays, scale)


def as_grid(columns: list[Array], n_modes: int, cutoff_dim: int) -> Any:
    """A row of tensors per photon, inside its light cone, above a row of vacua."""
    wires = [qtn.rand_uuid() for _ in range(n_modes)]
    tops = [
        qtn.Tensor(np.eye(1, cutoff_dim, dtype=complex)[0], [wire], [f"I{mode}", "VACUUM"])
        for mode, wire in enumerate(wires)
    ]
    tensors = list(tops)
    for photon, column in enumerate(columns):
        first, stop = cone(column)
        bonds = [qtn.rand_uuid() for _ in range(stop - first - 1)]
        for i, array in enumerate(_opened(photon_chain(column[first:stop], cutoff_dim))):
            mode, wire = first + i, qtn.rand_uuid()
            indices = [*bonds[max(i - 1, 0) : i + 1], wire, wires[mode]]
            tops[mode] = qtn.Tensor(array, indices, [f"I{mode}", f"PHOTON{photon}"])
            tensors.append(tops[mode])
            wires[mode] = wire
    for mode, (top, wire) in enumerate(zip(tops, wires, strict=True)):
        top.reindex_({wire: f"k{mode}"})
    return qtn.TensorNetwork(tensors, virtual=True).view_as_(
        qtn.TensorNetworkGenVector, sites=range(n_modes), site_tag_id="I{}", site_ind_id="k{}"
    )


def cone(column: Array) -> tuple[int, int]:
    """The range of modes that a photon reaches. One that reaches none keeps a zero at mode 0."""
    reached = np.flatnonzero(column)
    return (int(reached[0]), int(reached[-1]) + 1) if len(reached) else (0, 1)
