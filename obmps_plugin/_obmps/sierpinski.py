"""The paper's Sierpiński generator: the tensor of one mode for n photons, made from bitmasks.

That tensor is the Kronecker product of the n single-photon tensors [[1, 0], [u a†, 1]] of
`photon_mpo`. Its nonzero entries form a Sierpiński triangle (Section III, "Inverse change of
basis", Eq. (12) and Fig. 1; Appendix B). Each bond is a *mask*, a set of photons, and the part
with the power (a†)^c is the *line* of c photons (Eqs. (6) and (9))::

    |             .------.
    |     A ------| mode |------ B        A: the photons created in this mode or a later one
    |             '------'                B: those created in a later one
    |                 |
    |             c = |A∖B|

The entry is the product of the coefficients u of the photons in A∖B if B ⊆ A, and 0 otherwise.
For two photons with the coefficients u and v, where the first is the most significant bit::

             B = 00     01     10     11
    A = 00        1
        01        v      1
        10        u      .      1
        11       uv      u      v      1

A line has C(n, c)·2^(n-c) entries, and all lines together have 3^n.

As the paper proposes, we generate one line without the others: we list the masks A∖B, and then the
B that go with each. We depart from it in the normalisation. Our lines are the plain coefficients
of (a†)^c, without the 1/√(c!) that Eq. (6) implies. The Fock amplitude from the input s to the
pattern t is their product, from the full mask to the empty one, times √(Π t_k! / Π s_j!).

States do not pass through this module: `lines` builds the same tensors on smaller bonds.
"""

import math
from typing import Any

import numpy as np

from .._base import checks, limits
from .._base.types import Array


def sierpinski(coefficients: Any, count: int | None = None) -> Any:
    """One line of a mode's tensor, or the sum of all its lines.

    Rows and columns are masks of photons, with the first photon as the most significant bit. The
    line of `count` photons holds the product of the coefficients in A∖B at (row A, column B), where
    B ⊆ A and A∖B has `count` photons. Time and memory are proportional to the entries and rows.

    Parameters
    ----------
    coefficients : array_like
        For each photon, its amplitude ``U[mode, source]`` to reach the mode.
    count : int, optional
        The photons that the mode takes. By default, all lines are added.

    Returns
    -------
    scipy.sparse.csr_array
        Of shape (2**n, 2**n), and real if the coefficients are.

    Examples
    --------
    >>> sierpinski([2, 3]).toarray()
    array([[1., 0., 0., 0.],
           [3., 1., 0., 0.],
           [2., 0., 1., 0.],
           [6., 2., 3., 1.]])
    >>> sierpinski([2, 3, 5], count=2).nnz
    6
    """
    from scipy.sparse import csr_array

    coefficients = checks.numbers_array(coefficients, "coefficients")
    if coefficients.ndim != 1:
        raise ValueError(
            f"`coefficients` must hold one number per photon, but has shape {coefficients.shape}"
        )
    n = len(coefficients)
    reaching = int(np.count_nonzero(coefficients))
    if count is None:
        entries = 3**reaching * 2 ** (n - reaching)
    else:
        count = checks.integer(count, "count")
        entries = math.comb(reaching, count) * 2 ** max(n - count, 0)
    limits.require(
        f"The Sierpiński tensor of {n} photons",
        "A single line, chosen with `count`, is smaller." if count is None else "",
        memory=80 * entries + 8 * 2**n,
        operations=entries,
    )
    rows, columns, values = _entries(coefficients, count)
    return csr_array((values, (rows, columns)), shape=(2**n, 2**n))


def _entries(coefficients: Array, count: int | None) -> tuple[Array, Array, Array]:
    """The rows A, columns B and values of the nonzero entries.

    First list the masks A∖B that the mode can take. Then pair each with every B that avoids it.
    """
    n = len(coefficients)
    bits = 1 << np.arange(n - 1, -1, -1)
    reaching = np.flatnonzero(coefficients)
    # Each photon that reaches the mode doubles the list: it is left out, or taken.
    taken, products = np.zeros(1, np.int64), np.ones(1, coefficients.dtype)
    for n_decided, photon in enumerate(reaching, 1):
        taken = np.concatenate([taken, taken | bits[photon]])
        products = np.concatenate([products, products * coefficients[photon]])
        if count is not None:
            # Drop the masks that can no longer end up with `count` photons.
            missing = count - np.bitwise_count(taken).astype(int)
            alive = (missing >= 0) & (missing <= len(reaching) - n_decided)
            taken, products = taken[alive], products[alive]

    # Masks of one size have equally many B, so they share a rectangular array.
    sizes = np.bitwise_count(taken)
    groups = [(taken[:0], taken[:0], products[:0])]
    for size in np.unique(sizes).tolist():
        if count not in (None, size):
            continue
        masks = taken[sizes == size]
        free = (2**n - 1) ^ masks
        submasks = np.zeros((len(masks), 1), np.int64)
        # Each free bit doubles the B. For free = 101: [000], [000 001], [000 001 100 101].
        for _ in range(n - size):
            lowest = free & -free
            submasks = np.hstack([submasks, submasks | lowest[:, None]])
            free ^= lowest
        values = np.repeat(products[sizes == size], submasks.shape[1])
        groups.append(((submasks | masks[:, None]).ravel(), submasks.ravel(), values))
    rows, columns, values = map(np.concatenate, zip(*groups, strict=True))
    return rows, columns, values
