"""Options for threads, limits and progress, held in a context variable."""

import dataclasses
import math
import numbers
import os
import sys
from collections.abc import Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

from . import checks


@dataclasses.dataclass(frozen=True)
class Settings:
    """The options in force. None stands for a default that is looked up when it is needed."""

    threads: int | None = None
    max_memory: float | None = None
    max_operations: float = 1e14
    executor: Any = None
    progbar: bool | None = None
    #: Only a plan is wanted, so routes price themselves closely where a run would take a bound.
    is_planning: bool = False
    #: For tests: the routes that must be taken, and a list that receives those that run.
    forced_routes: tuple[str, ...] = ()
    route_log: list[str] | None = None


_DEFAULTS = Settings()
_settings: ContextVar[Settings] = ContextVar("obmps_plugin.options", default=_DEFAULTS)
current = _settings.get


class _Unchanged:
    def __repr__(self) -> str:
        return "unchanged"


_UNCHANGED: Any = _Unchanged()


def options(
    *,
    threads: int | None = _UNCHANGED,
    max_memory: float | None = _UNCHANGED,
    max_operations: float | None = _UNCHANGED,
    executor: Any = _UNCHANGED,
    progbar: bool | None = _UNCHANGED,
) -> AbstractContextManager[None]:
    """Set options inside a ``with`` block. None restores an option's default.

    Parameters
    ----------
    threads : int
        Defaults to ``NUMBA_NUM_THREADS``, ``OMP_NUM_THREADS`` or the cores this process may use.
    max_memory : float
        Bytes that one job may take. Defaults to 80% of what is free, under the limits of a
        container, a SLURM job or ``ulimit`` too.
    max_operations : float
        Multiply-adds that one job may take. Defaults to 1e14.
    executor : dask.distributed.Client or concurrent.futures.Executor
        Runs the chunks of long jobs in place of local threads.
    progbar : bool
        By default, a run of over two seconds shows a bar in a terminal or notebook.

    Examples
    --------
    >>> import numpy as np, obmps_plugin as ob
    >>> with ob.options(max_operations=1e3):
    ...     ob.permanent(np.arange(400).reshape(20, 20))
    Traceback (most recent call last):
    obmps_plugin.TooLargeError: ...
    """
    given = {
        "threads": threads,
        "max_memory": max_memory,
        "max_operations": max_operations,
        "executor": executor,
        "progbar": progbar,
    }
    return changed(
        {name: _checked(name, value) for name, value in given.items() if value is not _UNCHANGED}
    )


def _checked(name: str, value: Any) -> Any:
    if value is None:
        return getattr(_DEFAULTS, name)
    if name == "threads":
        return checks.integer(value, name, 1)
    if name == "executor":
        if isinstance(value, type) or not callable(getattr(value, "submit", None)):
            raise TypeError(
                f"`executor` must be a Dask Client or a concurrent.futures.Executor, not {value!r}"
            )
        return value
    if name == "progbar":
        if not isinstance(value, Hashable) or value not in (True, False):
            raise TypeError(f"`progbar` must be True, False or None, not {value!r}")
        return bool(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"`{name}` must be a number, not {value!r}")
    if value != value or value <= 0:
        raise ValueError(f"`{name}` must be positive, not {value}")
    return float(value) if value <= sys.float_info.max else math.inf


@contextmanager
def changed(changes: dict[str, Any]) -> Iterator[None]:
    with using(dataclasses.replace(current(), **changes)):
        yield


@contextmanager
def using(settings: Settings) -> Iterator[None]:
    """Put a whole snapshot of the options in force."""
    token = _settings.set(settings)
    try:
        yield
    finally:
        _settings.reset(token)


def thread_count() -> int:
    """The number of threads that a job may use."""
    threads = current().threads
    if threads is not None:
        return threads
    for variable in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        first = os.environ.get(variable, "").partition(",")[0].strip()
        if first.isdecimal() and int(first) > 0:
            return int(first)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
