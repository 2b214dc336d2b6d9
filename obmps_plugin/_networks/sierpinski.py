"""The Sierpiński tensor of one mode, generated from bitmasks."""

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
    """Pair each mask A∖B that the mode takes with every submask B of its complement."""
    n = len(coefficients)
    bits = 1 << np.arange(n - 1, -1, -1)
    reaching = np.flatnonzero(coefficients)
    taken, products = np.zeros(1, np.int64), np.ones(1, coefficients.dtype)
    for done, photon in enumerate(reaching, 1):
        taken = np.concatenate([taken, taken | bits[photon]])
        products = np.concatenate([products, products * coefficients[photon]])
        if count is not None:
            missing = count - np.bitwise_count(taken).astype(int)
            alive = (missing >= 0) & (missing <= len(reaching) - done)
            taken, products = taken[alive], products[alive]

    sizes = np.bitwise_count(taken)
    parts = [(taken[:0], taken[:0], products[:0])]
    for size in np.unique(sizes).tolist():
        if count not in (None, size):
            continue
        masks = taken[sizes == size]
        free = (2**n - 1) ^ masks
        submasks = np.zeros((len(masks), 1), np.int64)
        for _ in range(n - size):
            lowest = free & -free
            submasks = np.hstack([submasks, submasks | lowest[:, None]])
            free ^= lowest
        values = np.repeat(products[sizes == size], submasks.shape[1])
        parts.append(((submasks | masks[:, None]).ravel(), submasks.ravel(), values))
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return rows, columns, values
