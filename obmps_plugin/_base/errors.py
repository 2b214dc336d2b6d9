"""The package's own error and warnings."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

#: The arguments of calls to `warn`.
Held = list[tuple[str, type[Warning]]]

_held: ContextVar[Held | None] = ContextVar("held_warnings", default=None)

#: A cutoff that drops more than this share of the weight gives a `TruncationWarning`.
NOTICEABLE = 1e-3


class TooLargeError(RuntimeError):
    """A job would pass ``max_memory`` or ``max_operations``, and was refused before it began."""

    __module__ = "obmps_plugin"


class TruncationWarning(UserWarning):
    """A cutoff dropped a noticeable part of a state."""

    __module__ = "obmps_plugin"


class AccuracyWarning(UserWarning):
    """Rounding may have spoilt a result, and no accurate method fits the limits."""

    __module__ = "obmps_plugin"


@contextmanager
def holding_warnings() -> Iterator[Held]:
    """Collect this thread's calls to `warn`, for a worker to send to the user's process."""
    held: Held = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the first caller outside this package."""
    if (held := _held.get()) is not None:
        held.append((message, category))
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "obmps_plugin":
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
