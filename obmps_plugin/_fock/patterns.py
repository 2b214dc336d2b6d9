"""The Fock basis of one photon number: its size, and its patterns in order."""

import math

import numpy as np

from .._base import checks, limits
from .._base.types import Array


def basis_size(n_modes: int, n_photons: int) -> float:
    """The number of patterns: an exact integer, or infinity where it passes 1e300."""
    if n_modes == 0 or n_photons < 0:
        return int(n_photons == 0)
    slots = n_modes + n_photons
    if math.lgamma(slots) - math.lgamma(n_modes) - math.lgamma(n_photons + 1) > 690:
        return math.inf
    return math.comb(slots - 1, n_photons)


def count_dtype(largest: int) -> np.dtype:
    """The smallest signed integer type that holds counts up to `largest`."""
    return np.min_scalar_type(-largest - 1)


def fock_basis(n_modes: int, n_photons: int) -> Array:
    """All patterns of `n_photons` in `n_modes`, from (n, 0, ..., 0) down to (0, ..., 0, n).

    Returns
    -------
    numpy.ndarray
        Integers, with one pattern per row.

    Examples
    --------
    >>> fock_basis(3, 2).tolist()
    [[2, 0, 0], [1, 1, 0], [1, 0, 1], [0, 2, 0], [0, 1, 1], [0, 0, 2]]
    """
    n_modes = int(checks.whole_numbers(checks.integer(n_modes, "n_modes"), "n_modes"))
    n_photons = int(checks.whole_numbers(checks.integer(n_photons, "n_photons"), "n_photons"))
    return patterns_of(n_modes, n_photons, np.dtype(np.int64))


def patterns_of(n_modes: int, n_photons: int, dtype: np.dtype) -> Array:
    """`fock_basis` in a chosen integer type."""
    total = basis_size(n_modes, n_photons)
    limits.require(
        f"The Fock basis of {n_photons} photons in {n_modes} modes",
        memory=total * n_modes * dtype.itemsize,
    )
    table = np.zeros((int(total), n_modes), dtype)
    fill_patterns(table, n_photons)
    return table


def fill_patterns(table: Array, n_photons: int) -> None:
    """Write the Fock basis into a table of zeros that has its shape."""
    rows, n_modes = table.shape
    if n_modes == 0:
        return
    # Grow the table from its lower right corner, one mode at a time. The basis of the last m + 1
    # modes ends with that of the last m. Above it stand the patterns with 1, 2, ... photons in
    # the new mode, and each such block is the top of the block below, one photon short.
    #
    #     2 | 0 0
    #     1 | 1 0     <- the top two rows of the corner, less one photon in its first mode
    #     1 | 0 1
    #     0 | 2 0
    #     0 | 1 1     <- the corner
    #     0 | 0 2
    table[-1, -1] = n_photons
    for known in range(1, n_modes):
        first = n_modes - known
        corner = end = rows - int(basis_size(known, n_photons))
        for count in range(1, n_photons + 1):
            height = int(basis_size(known, n_photons - count))
            block = table[end - height : end]
            block[:, first:] = table[corner : corner + height, first:]
            block[:, first] -= count
            block[:, first - 1] = count
            end -= height


def turns(counts: Array) -> Array:
    """For each photon, how many of the same mode come before it: (2, 3) gives 0 1 0 1 2."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def unique_rows(table: Array) -> tuple[Array, Array]:
    """The distinct rows of a table of counts in ascending order, and the number of each row."""
    # A row becomes one number, with a digit for each column. Where that would overflow, the
    # numbers so far are replaced by their ranks.
    codes, bound = np.zeros(len(table), np.int64), 1
    radices = table.max(axis=0, initial=0) + np.int64(1)
    for column, radix in zip(table.T, radices.tolist(), strict=True):
        if bound * radix >= 2**62:
            codes, bound = np.unique(codes, return_inverse=True)[1], len(table)
        codes, bound = codes * radix + column, bound * radix
    _, firsts, numbers = np.unique(codes, return_index=True, return_inverse=True)
    return table[firsts], numbers
