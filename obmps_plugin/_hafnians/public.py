"""`hafnian`."""

import math
from typing import Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks, limits, matrices
from .._base.accuracy import EPSILON, TOLERANCE
from .._base.options import current
from .._base.types import Array, Matrix, MatrixLike
from .._kernels.hafnian import clean_hafnian
from .._kernels.repeated_pairs import clean_by_pairs
from . import engines
from .graph import Graph

_NO_LOOPS = {np.dtype(complex): np.zeros(0, complex), np.dtype(float): np.zeros(0)}
_ONCE = np.zeros(0, np.int64)
# Up to this many rows are one call of a kernel, of no more than so many multiply-adds.
_QUICK_ROWS, _QUICK_OPERATIONS = 32, 1e8
# With more rows than this, repeats may make pairs quicker. One call takes at most so many steps.
_FEW_ROWS, _QUICK_STEPS = 12, 1e7
# A smaller value may have lost terms to underflow, if the matrix was not balanced.
_LEAST_QUICK = 1e-150
# Mirrored entries may differ by so many roundings of the largest in their rows.
_ROUNDINGS = 200


@overload
def hafnian(
    matrix: MatrixLike,
    *,
    loops: ArrayLike | None = ...,
    counts: ArrayLike | None = ...,
    strip_exponent: Literal[False] = ...,
) -> complex: ...
@overload
def hafnian(
    matrix: MatrixLike,
    *,
    loops: ArrayLike | None = ...,
    counts: ArrayLike | None = ...,
    strip_exponent: Literal[True],
) -> tuple[complex, float]: ...
def hafnian(
    matrix: MatrixLike,
    *,
    loops: ArrayLike | None = None,
    counts: ArrayLike | None = None,
    strip_exponent: bool = False,
) -> Any:
    """The hafnian: over all ways to pair the indices up, the sum of Π matrix[i, j] over the pairs.

    Parameters
    ----------
    matrix : array_like or scipy.sparse
        Symmetric. It is computed in double precision. Its diagonal counts only between repeats.
    loops : array_like, optional
        For the loop hafnian: index i may also stay single, with the factor ``loops[i]``.
        thewalrus's ``loop=True`` is ``loops=matrix.diagonal()``.
    counts : array_like of int, optional
        How often each index is taken.
    strip_exponent : bool
        Return (mantissa, power of ten), which reaches beyond the range of a float.

    Returns
    -------
    float or complex
        A float if `matrix` and `loops` are real. For whole entries it is rounded to a whole number,
        whose digits past the ninth need not be right.

    Raises
    ------
    TooLargeError
        Before any work, if the job would pass a limit in `options`.

    Warns
    -----
    AccuracyWarning
        If the result may miss the accuracy that the manual's conventions promise.

    Examples
    --------
    >>> hafnian([[0, 1, 2, 3], [1, 0, 4, 5], [2, 4, 0, 6], [3, 5, 6, 0]])  # 1·6 + 2·5 + 3·4
    28.0
    >>> hafnian([[2]], loops=[3], counts=[3])  # 3³ + three times 2·3
    45.0
    """
    if strip_exponent is False and (value := _quick(matrix, loops, counts)) is not None:
        return value
    graph = _checked(matrix, loops, counts)
    is_real = graph.values.dtype.kind != "c"
    if not strip_exponent and len(graph.counts) <= _QUICK_ROWS:
        loops = graph.loops if graph.has_loops else None
        if (value := _quick(graph.dense(), loops, graph.counts)) is not None:
            return value
    result = engines.job(graph).run()
    if strip_exponent:
        mantissa, power = result.stripped()
        return (mantissa.real if is_real else mantissa), power
    return _real(result.value().real, graph.values, graph.loops) if is_real else result.value()


def _quick(matrix: Any, loops: Any, counts: Any) -> complex | None:
    """Small clean arrays skip the checks, which would take longer than their hafnian."""
    if not (_is_clean(matrix) and matrix.ndim == 2 and len(matrix) == matrix.shape[1]):
        return None
    n_rows = n = len(matrix)
    if loops is None:
        loops = _NO_LOOPS[matrix.dtype]
    elif type(loops) is np.ndarray and loops.dtype == matrix.dtype and loops.shape == (n,):
        loops = loops.copy()  # A diagonal is a strided, read-only view.
    else:
        return None
    if counts is None:
        counts = _ONCE
    else:
        is_int64 = type(counts) is np.ndarray and counts.dtype == np.int64 and counts.flags.carray
        if not (is_int64 and counts.shape == (n,) and min(listed := counts.tolist() or [0]) >= 0):
            listed = (counts := checks.counts(counts, "counts", n, "rows")).tolist()
        n_rows = sum(listed)
    if n > _QUICK_ROWS or current().max_operations < _QUICK_OPERATIONS:
        return None
    if n_rows > _FEW_ROWS and n_rows > n and (n_rows % 2 == 0 or len(loops)):
        most_steps = min(2.0 ** min(n_rows / 2, 30) * n_rows, _QUICK_STEPS)  # As long as the signs.
        value, error = clean_by_pairs(matrix, loops, counts, _ROUNDINGS * EPSILON, most_steps)
        if error <= TOLERANCE * abs(value):
            return value if matrix.dtype.kind == "c" else _real(value.real, matrix, loops)
    if n_rows > _QUICK_ROWS:
        return None
    value, size = clean_hafnian(matrix, loops, counts, _ROUNDINGS * EPSILON)
    error = engines.error_of_signs(n_rows, size)
    if not (abs(value) > _LEAST_QUICK and error <= TOLERANCE * abs(value)):
        return None
    return _real(value, matrix, loops) if size and type(value) is float else value


def _is_clean(array: Any) -> bool:
    """numba would compile the kernels again for any other kind of array."""
    return type(array) is np.ndarray and array.dtype in _NO_LOOPS and array.flags.carray


def _real(value: float, *entries: Array) -> float:
    """Whole entries have a whole hafnian, such as a number of perfect matchings."""
    return float(round(value)) if all((part == np.rint(part)).all() for part in entries) else value


def _checked(matrix: MatrixLike, loops: Any, counts: Any) -> Graph:
    given = getattr(matrix, "dtype", None)
    is_narrow = isinstance(given, np.dtype) and given.kind in "fc"
    rounding = max(float(np.finfo(given).eps) / 2, EPSILON) if is_narrow else EPSILON
    checked = checks.matrix(matrix, keep_real=True)
    if (n := checked.shape[0]) != checked.shape[1]:
        raise ValueError(f"`matrix` must be square, but has shape {checked.shape}")
    weights = np.zeros(n) if loops is None else checks.numbers_array(loops, "loops")
    if weights.shape != (n,):
        raise ValueError(
            f"`loops` must have an entry for each of the {n} rows, such as `matrix.diagonal()`, "
            f"but has shape {weights.shape}"
        )
    repeats = np.ones(n, np.int64) if counts is None else checks.counts(counts, "counts", n, "rows")
    used = np.flatnonzero(repeats)
    # Checking the matrix takes some copies of it, and the graph some numbers for each entry.
    memory = 3 * matrices.n_bytes(checked) + 130 * np.count_nonzero(matrices.values_of(checked))
    limits.require(f"A hafnian of {n} rows", memory=float(memory))
    part = matrices.submatrix(_symmetric(checked, rounding), used, used)
    has_no_band = len(used) > 0 and matrices.column_counts(part).min() > engines.MOST_ROWS
    if has_no_band and (weights.any() or repeats.sum() % 2 == 0):
        what = f"A hafnian of {repeats.sum()} rows"
        raise limits.refusal(what, engines.REMEDY, operations=math.inf)
    return Graph.of(part, weights[used], repeats[used])


def _symmetric(matrix: Matrix, rounding: float) -> Matrix:
    """The mean of the two triangles, if they differ by no more than `rounding` explains."""
    rows, columns, differences = matrices.entries(matrix / 2 - matrix.T / 2)
    if not len(rows):
        return matrix
    roots = np.sqrt(np.maximum(*(matrices.largest_entries(matrix, axis) for axis in (0, 1))))
    allowed = max(_ROUNDINGS * EPSILON, 8 * rounding) * roots[rows] * roots[columns]
    if (is_off := np.abs(differences) > allowed).any():
        i, j = int(rows[is_off][0]), int(columns[is_off][0])
        raise ValueError(
            f"`matrix` must be symmetric, but has {matrix[i, j]} at [{i}, {j}] and {matrix[j, i]} "
            f"at [{j}, {i}]. If that is rounding, pass `(matrix + matrix.T) / 2`."
        )
    return matrix / 2 + matrix.T / 2
