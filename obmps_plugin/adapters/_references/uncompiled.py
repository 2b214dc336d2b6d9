"""Running a peer's numba functions as the plain Python that they are written in.

thewalrus and Strawberry Fields compile anew in every process, for many seconds, where a small case
needs milliseconds. numba's own switch would turn off the user's compilation too. Nothing of the
peers is changed here: other callers get the compiled functions as before.
"""

import sys
import time
import types
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from ..._kernels.announcing import announcing

_seconds_spent: defaultdict[Any, float] = defaultdict(float)
_plain_modules: dict[str, types.ModuleType] = {}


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


def plain(value: Any) -> Any:
    """A copy of a module or a function of thewalrus, in which nothing at all is compiled."""
    value = getattr(value, "py_func", value)
    if isinstance(value, types.FunctionType) and value.__module__.startswith("thewalrus"):
        names = vars(plain(sys.modules[value.__module__]))
        return types.FunctionType(value.__code__, names, None, value.__defaults__)
    if not (isinstance(value, types.ModuleType) and value.__name__.startswith("thewalrus")):
        return value
    if (name := value.__name__) not in _plain_modules:
        _plain_modules[name] = copy = types.ModuleType(name)
        vars(copy).update({key: plain(member) for key, member in vars(value).items()})
    return _plain_modules[name]


def calling(function: Any, **others: Any) -> Callable[..., Any]:
    """A copy of a Python `function` for which some global names mean `others`."""
    names = function.__globals__ | others
    return types.FunctionType(function.__code__, names, None, function.__defaults__)
