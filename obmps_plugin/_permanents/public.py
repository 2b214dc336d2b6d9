"""`permanent` and `plan`."""

from typing import Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.jobs import planned
from .._base.options import current
from .._base.plans import Plan
from .._base.types import Array, Matrix, MatrixLike
from .._kernels.small_merge import small_merge
from . import planner, quick

_COMPLEX, _FLOAT = np.dtype(complex), np.dtype(float)
_SMALL_OPERATIONS = quick.SMALL * 2 ** (quick.SMALL - 1)


@overload
def permanent(
    matrix: MatrixLike,
    *,
    row_counts: ArrayLike | None = ...,
    col_counts: ArrayLike | None = ...,
    method: str = ...,
    strip_exponent: Literal[False] = ...,
) -> complex: ...
@overload
def permanent(
    matrix: MatrixLike,
    *,
    row_counts: ArrayLike | None = ...,
    col_counts: ArrayLike | None = ...,
    method: str = ...,
    strip_exponent: Literal[True],
) -> tuple[complex, float]: ...
def permanent(
    matrix: MatrixLike,
    *,
    row_counts: ArrayLike | None = None,
    col_counts: ArrayLike | None = None,
    method: str = "auto",
    strip_exponent: bool = False,
) -> Any:
    """The permanent, Σ_σ Π_k matrix[k, σ(k)].

    Parameters
    ----------
    matrix : array_like or scipy.sparse
        Square, once its rows and columns are repeated. It is computed in double precision.
    row_counts, col_counts : array_like of int, optional
        How often each row and column is taken. Repeats lower the cost.
    method : {"auto", "merge", "glynn"}
        "auto" takes the fastest method that is also accurate. `plan` shows its choice.
    strip_exponent : bool
        Return (mantissa, power of ten), which reaches beyond the range of a float.

    Returns
    -------
    float or complex
        A float for a real matrix.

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
    >>> permanent([[1, 2], [3, 4]])
    10.0
    >>> mantissa, power = permanent([[1]], row_counts=[200], col_counts=[200], strip_exponent=True)
    >>> round(mantissa, 6), power  # 200!
    (7.886579, 374.0)
    """
    # A small clean array skips the checks, which would take longer than its permanent. The kernels
    # turn down whatever is not finite.
    if (
        type(matrix) is np.ndarray
        and row_counts is None
        and col_counts is None
        and strip_exponent is False
        and matrix.ndim == 2
        and (n := len(matrix)) == matrix.shape[1]
        and ((kind := matrix.dtype) is _COMPLEX or kind is _FLOAT)
        and type(method) is str
        and matrix.flags.writeable  # numba would compile the kernels again for a read-only array.
    ):
        if n <= quick.SMALL and method == "auto" and current().max_operations >= _SMALL_OPERATIONS:
            value = small_merge(np.ascontiguousarray(matrix))
            if value == value:  # It is not NaN.
                return value
        elif n <= quick.LARGEST and kind is _COMPLEX and method in planner.METHODS:
            value = quick.permanent(np.ascontiguousarray(matrix), method)
            if value is not None:
                return value

    matrix, rows, columns = _checked(matrix, row_counts, col_counts)
    result = planner.permanent(
        matrix, rows, columns, checks.choice(method, "method", planner.METHODS)
    ).run()
    if strip_exponent:
        mantissa, power = result.stripped()
        return (mantissa if matrix.dtype.kind == "c" else mantissa.real), power
    value = result.value()
    if matrix.dtype.kind == "c":
        return value
    entries = matrix.data if checks.is_sparse(matrix) else matrix
    return float(round(value.real)) if (entries == np.rint(entries)).all() else value.real


def plan(
    matrix: MatrixLike, *, row_counts: ArrayLike | None = None, col_counts: ArrayLike | None = None
) -> Plan:
    """What `permanent` would do with these arguments, under the current `options`.

    For an amplitude, pass the pattern as `row_counts` and the photons as `col_counts`.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> plan(rng.normal(size=(24, 24))).method
    'glynn'
    >>> plan(np.triu(np.tril(rng.normal(size=(200, 200)), 2), -2)).method
    'merge'
    """
    arguments = _checked(matrix, row_counts, col_counts)
    return planned(lambda: planner.permanent(*arguments))


def _checked(matrix: MatrixLike, row_counts: Any, col_counts: Any) -> tuple[Matrix, Array, Array]:
    matrix = checks.matrix(matrix, keep_real=True)
    m, n = matrix.shape
    rows, columns = np.ones(m, np.int64), np.ones(n, np.int64)
    if row_counts is not None:
        rows = checks.counts(row_counts, "row_counts", m, "rows")
    if col_counts is not None:
        columns = checks.counts(col_counts, "col_counts", n, "columns")
    if rows.sum() != columns.sum():
        if row_counts is None and col_counts is None:
            raise ValueError(f"`matrix` must be square, but has shape {matrix.shape}")
        raise ValueError(
            f"`row_counts` and `col_counts` must make `matrix` square, but give {rows.sum()} rows "
            f"and {columns.sum()} columns"
        )
    return matrix, rows, columns
