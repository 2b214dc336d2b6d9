"""The paper's MPO of one photon.

The interferometer turns the creation operator of input j into Σ_k u_k a†_k, where u_k is
``U[k, j]``, the paper's u^j_k. Section I ("Operator-basis MPS representation of evolved bosonic
ladder operators"), Eqs. (2) to (4), writes that sum as an MPO of bond dimension 2::

    |              up          up                up
    |              |           |                 |
    |            .---.       .---.             .---.                [ 1        0 ]
    |     1 --l--| W |---r---| W |---  ...  ---| W |--r-- 0     W = [            ]
    |            '---'       '---'             '---'                [ u_k a†   1 ]
    |              |           |                 |
    |             down        down              down
    |            mode 0      mode 1          last mode

The bond l is the row of W, and r its column. A bond is 1 if the photon is created to its right,
and 0 if to its left. The ends are fixed at 1 and 0, and W never leads from 0 back to 1, so each
term of the product has exactly one a†.

The paper's physical index is the power of a†. We write a† out as a matrix on the Fock states below
`cutoff_dim`, as its Section III describes, with the count before on the leg down, and the count
after on the leg up. Arrays have the order ``lrud`` (left, right, up, down), and modes count from 0.
Several photons are a product of these MPOs (Eqs. (5) and (6)), which `lines` builds directly.
"""

import math

import numpy as np

from .._base.types import Array
from .definition import Definition


def photon_tensors(coefficients: Array, cutoff_dim: int) -> Array:
    """The tensor W = [[1, 0], [u_k a†, 1]] for each of the `coefficients` u_k.

    Returns an array of shape (modes, 2, 2, cutoff_dim, cutoff_dim).
    """
    tensors = np.zeros((len(coefficients), 2, 2, cutoff_dim, cutoff_dim), complex)
    tensors[:, 0, 0] = tensors[:, 1, 1] = np.eye(cutoff_dim)
    tensors[:, 1, 0] = coefficients[:, None, None] * np.diag(np.sqrt(np.arange(1, cutoff_dim)), -1)
    return tensors


def photon_chain(coefficients: Array, cutoff_dim: int) -> list[Array]:
    """One photon's MPO, as an array for each mode.

    The first keeps only row 1 of W and the last only column 0, so the outer bonds have size 1.
    """
    arrays = list(photon_tensors(coefficients, cutoff_dim))
    arrays[0] = arrays[0][1:]
    arrays[-1] = arrays[-1][:, :1]
    return arrays


def photon_columns(definition: Definition, photons: Array) -> list[Array]:
    """The coefficients u_k of each photon of the Fock input `photons`, as vectors over the modes.

    A source of s photons is (a†)^s / √(s!) on the vacuum. Its (q+1)-th photon gets the source's
    column of U over √(q + 1), so that the product of all the MPOs carries that normalisation.
    """
    columns, rows, values = definition.nonzeros
    result = []
    for source in np.flatnonzero(photons):
        column = np.zeros(definition.n_modes, complex)
        column[rows[columns == source]] = values[columns == source]
        result += [column / math.sqrt(placed + 1) for placed in range(photons[source])]
    return result
