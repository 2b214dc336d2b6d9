"""Small permanents, which take less time than planning them would."""

import functools

import numpy as np

from .._base import speeds
from .._base.accuracy import TOLERANCE
from .._base.routes import Cost, Result, Route
from .._base.scaled import Scaled
from .._base.types import Array
from .._kernels.glynn import whole_glynn
from .._kernels.glynn_in_pairs import whole_glynn_in_pairs
from .._kernels.small_merge import is_tame, small_merge
from .._obmps.merge import dense as dense_merge
from .methods import glynn_error

#: Up to this size, the scalar merge is the fastest kernel.
SMALL = 8
#: Up to this size, a matrix without zeros goes straight to its kernel.
LARGEST = 20
# From this size on, pairing Glynn's columns saves more than its tables cost.
_FEWEST_IN_PAIRS = 16


def route(matrix: Array, method: str) -> Route[Scaled] | None:
    """The route that takes this square C-contiguous matrix unplanned, if any does."""
    if (name := _route_name(matrix, method)) is None:
        return None

    def run() -> Result[Scaled] | None:
        value = _compute(matrix, name)
        return None if value is None else Result(Scaled(value))

    return Route(name, _cost(len(matrix), name), run, may_miss=name == "glynn")


def permanent(matrix: Array, method: str) -> complex | None:
    """The same route with no job around it. None if the matrix needs the planner after all."""
    name = _route_name(matrix, method)
    return _compute(matrix, name) if name and _cost(len(matrix), name).fits() else None


def _route_name(matrix: Array, method: str) -> str | None:
    # A product of n entries within these bounds stays between 1e-240 and 1e240.
    n = len(matrix)
    if n <= SMALL:
        return "merge/small" if method != "glynn" and is_tame(matrix, 1e30) else None
    if n > LARGEST or np.count_nonzero(matrix) < n * n or not is_tame(matrix, 1e12):
        return None
    return "merge/dense" if method == "merge" else "glynn"


@functools.cache
def _cost(n: int, name: str) -> Cost:
    operations = n * 2**n // 2
    if name == "merge/small":
        return Cost.of(operations, speeds.SCALAR_MERGE, 16 * 2**n).beside(seconds=speeds.CALL)
    if name == "merge/dense":
        return dense_merge.cost(n)
    return Cost.of(operations, speeds.GLYNN, 4096 * n)


def _compute(matrix: Array, name: str) -> complex | None:
    if name == "merge/small":
        return small_merge(matrix)
    if name == "merge/dense":
        return dense_merge.merge(matrix)
    in_pairs = len(matrix) >= _FEWEST_IN_PAIRS and matrix.dtype.kind == "c"
    value, size = (whole_glynn_in_pairs if in_pairs else whole_glynn)(matrix)
    return value if glynn_error(len(matrix)) * size < TOLERANCE * abs(value) else None
