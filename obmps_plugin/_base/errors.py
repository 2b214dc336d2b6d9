"""The package's own error and warnings."""

import math
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import NamedTuple

_EXAMPLE = ". For example: "


class Held(NamedTuple):
    """A warning that waits to be issued, and the number of results that it is about."""

    message: str
    category: type[Warning]
    n_results: int = 1


#: While this holds a list, `warn` adds to it. A worker sends the list to the user's process, and a
#: batch turns it into one warning.
held_warnings: ContextVar[list[Held] | None] = ContextVar("held_warnings", default=None)


class TooLargeError(RuntimeError):
    """A job would pass ``max_memory`` or ``max_operations``, and was refused.

    That happens before it begins, unless its size shows only on the way, as a growing bond does.
    """

    __module__ = "obmps_plugin"

    # The operations and bytes that were asked for, which `plan` reports.
    _needs: tuple[float, float] = math.inf, math.inf


class TruncationWarning(UserWarning):
    """A cutoff dropped a noticeable part of a state."""

    __module__ = "obmps_plugin"


class AccuracyWarning(UserWarning):
    """Rounding may have spoilt a result, and no accurate method fits the limits."""

    __module__ = "obmps_plugin"


@contextmanager
def holding_warnings() -> Iterator[list[Held]]:
    """Collect this thread's calls to `warn`."""
    held: list[Held] = []
    token = held_warnings.set(held)
    try:
        yield held
    finally:
        held_warnings.reset(token)


@contextmanager
def one_warning(results: str) -> Iterator[None]:
    """Turn all the accuracy warnings of a block into one, which counts the `results`."""
    with holding_warnings() as held:
        yield
    release(held, results)


def release(held: list[Held], results: str = "", most: float = math.inf) -> None:
    """Issue held warnings, with those about accuracy joined into one.

    `results` names a batch ("of these 200 probabilities") of at most `most` values. Without it, all
    the warnings are about one value, and the first speaks for them.
    """
    doubts = [warning for warning in held if warning.category is AccuracyWarning]
    if doubts and results:
        count = int(min(sum(doubt.n_results for doubt in doubts), most))
        example = doubts[0].message.rpartition(_EXAMPLE)[2]
        warn(f"{count} {results} may be inaccurate{_EXAMPLE}{example}", AccuracyWarning, count)
    elif doubts:
        warn(doubts[0].message, AccuracyWarning)
    for warning in held:
        if warning.category is not AccuracyWarning:
            warn(*warning)


def warn(message: str, category: type[Warning], n_results: int = 1) -> None:
    """Issue a warning that points at the first caller outside this package."""
    if (held := held_warnings.get()) is not None:
        held.append(Held(message, category, n_results))
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "obmps_plugin":
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
