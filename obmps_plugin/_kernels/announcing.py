"""Telling a terminal what numba is compiling, so that a first run is not silent."""

import contextlib
import sys
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

from numba.core import event

from .._base.options import current
from .._base.progress import is_watched

# The compilations of the user's own code are none of our business.
_is_ours = ContextVar("is_ours", default=False)


@contextlib.contextmanager
def announcing() -> Iterator[None]:
    """Whatever this thread compiles inside the block is named on a line that goes away again."""
    token = _is_ours.set(True)
    try:
        yield
    finally:
        _is_ours.reset(token)


class _Announcer(event.Listener):
    """numba compiles under a lock, so one line serves all threads."""

    _depth = _width = 0

    def on_start(self, compilation: Any) -> None:
        if not _is_ours.get():
            return
        self._depth += 1
        if self._depth == 1 and current().progbar is not False and is_watched():
            function = compilation.data["dispatcher"].py_func
            line = f"Compiling {function.__module__.partition('.')[0]}'s {function.__name__} ..."
            self._width = len(line)
            _write(f"\r{line}")

    def on_end(self, compilation: Any) -> None:
        if not _is_ours.get():
            return
        self._depth -= 1
        if self._width and not self._depth:
            _write(f"\r{' ' * self._width}\r")
            self._width = 0


def _write(text: str) -> None:
    with contextlib.suppress(OSError, ValueError):  # A closed terminal must not stop the work.
        print(text, end="", file=sys.stderr, flush=True)


event.register("numba:compile", _Announcer())
