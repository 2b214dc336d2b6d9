"""Running a peer's numba functions as the plain Python that they are written in.

thewalrus and Strawberry Fields compile anew in every process, for many seconds, where a small case
needs milliseconds. numba's own switch would turn off the user's compilation too. Nothing of the
peers is changed here: other callers get the compiled functions as before.
"""

import time
import types
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from ..._kernels.announcing import announcing

_seconds_spent: defaultdict[Any, float] = defaultdict(float)


def compiled_late(function: Any, patience: float) -> Callable[..., Any]:
    """A numba `function` that is compiled once plain Python has taken `patience` seconds in all.

    With a `patience` near its compilation time, no run is much slower than the better choice.
    """

    def call(*args: Any, **kwargs: Any) -> Any:
        if function.signatures or _seconds_spent[function] >= patience:
            with announcing():
                return function(*args, **kwargs)
        start = time.perf_counter()
        value = function.py_func(*args, **kwargs)
        _seconds_spent[function] += time.perf_counter() - start
        return value

    return call


def calling(function: Any, **others: Any) -> Callable[..., Any]:
    """A copy of a Python `function` for which some global names mean `others`."""
    names = function.__globals__ | others
    return types.FunctionType(function.__code__, names, None, function.__defaults__)
