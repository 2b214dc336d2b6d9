"""Refusing a job that would pass ``max_memory`` or ``max_operations``."""

import math
import sys
from contextvars import ContextVar
from typing import Any

from . import speeds
from .errors import TooLargeError
from .free_memory import free_bytes, installed_bytes
from .options import current

# Asking the system what is free costs more than a small job does.
_ALWAYS_FREE = 32e6
# A million cores for a year, and the memory of the largest machines.
_HOPELESS_SECONDS, _HOPELESS_BYTES = 3e13, 1e14

#: The bytes that the running job was admitted with, which include those of one thread.
job_memory: ContextVar[float] = ContextVar("job_memory", default=0.0)
#: While routes are being compared, a list that keeps one reading of the free memory for them all.
kept_reading: ContextVar[list[float] | None] = ContextVar("kept_reading", default=None)


def memory_limit() -> float:
    """The bytes that one job may take."""
    if (limit := current().max_memory) is not None:
        return limit
    if (kept := kept_reading.get()) is None:
        kept = []
    if not kept:
        kept.append(free_bytes())
    return max(0.8 * kept[0], _ALWAYS_FREE)


def threads_with_room(threads: int, memory: float) -> int:
    """How many of the `threads` can each hold `memory` bytes, beside what their job holds."""
    held = max(job_memory.get(), memory)
    if not memory or fits(memory=held + (threads - 1) * memory):
        return threads
    return max(1, 1 + int((memory_limit() - held) // memory))


def fits(*, memory: float = 0, operations: float = 0) -> bool:
    """Whether a job of this many bytes and multiply-adds is within the limits."""
    settings = current()
    if operations > settings.max_operations:
        return False
    if settings.max_memory is None and (memory <= _ALWAYS_FREE or memory > installed_bytes()):
        return memory <= _ALWAYS_FREE
    return memory <= memory_limit()


def require(job: str, remedy: str = "", *, memory: float = 0, operations: float = 0) -> None:
    """Raise TooLargeError unless the job fits. The arguments are those of `refusal`."""
    if not fits(memory=memory, operations=operations):
        raise refusal(job, remedy, memory=memory, operations=operations)


def require_copy(counts: Any, name: str, copies: int = 1) -> None:
    """Refuse an array of counts if its checked `copies` would pass the limit."""
    n_entries = getattr(counts, "size", 0)
    if isinstance(n_entries, int) and n_entries > 1000:
        require(f"Reading `{name}`", memory=8 * copies * n_entries)


def refusal(
    job: str, remedy: str = "", *, memory: float = 0, operations: float = 0, seconds: float = 0
) -> TooLargeError:
    """The error for a job that does not fit.

    `job` starts the message ("a merge of 40 photons"), and `remedy` is a sentence that gives a way
    out. The estimates may be integers of any size, or infinite.
    """
    passed = {}
    if not fits(operations=operations):
        allowed = amount(current().max_operations)
        passed["max_operations"] = f"{amount(operations)} operations", allowed
    if not fits(memory=memory) or not passed:
        passed["max_memory"] = f"{size(memory)} of memory", size(memory_limit())
    needs = " and ".join(need for need, _ in passed.values())
    allowed = " and ".join(f"`{option}` is {limit}" for option, (_, limit) in passed.items())
    parts = (
        f"{job[0].upper()}{job[1:]} needs about {needs}, but {allowed}.",
        remedy,
        _on_raising(
            list(passed),
            memory,
            seconds if 0 < seconds < math.inf else as_float(operations) * speeds.GLYNN,
        ),
    )
    error = TooLargeError(" ".join(filter(None, parts)))
    error._needs = as_float(operations), as_float(memory)
    return error


def _on_raising(options: list[str], memory: float, seconds: float) -> str:
    """Whether higher limits would help. They do not bring memory, or shorten a run of ages."""
    if seconds > _HOPELESS_SECONDS or memory > _HOPELESS_BYTES:
        return f"No `{'` or `'.join(options)}` brings that within reach."
    call = f"`ob.options({', '.join(f'{option}=...' for option in options)})` changes that"
    if "max_memory" in options and memory > (free := free_bytes()):
        call += f", but this machine has only {size(free)} free"
    if "max_operations" in options and seconds > 60:
        return f"{call}. One core would take about {duration(seconds)}."
    return f"{call}."


def as_float(number: float) -> float:
    """A count of any size. One beyond a float is infinite."""
    return float(number) if number <= sys.float_info.max else math.inf


def amount(number: float) -> str:
    """A number of any size to three digits."""
    if number == math.inf:
        return "1e+308 or more"
    if number > sys.float_info.max:
        return f"1e+{math.floor(math.log10(number))}"
    return f"{number:.3g}"


def size(n_bytes: float) -> str:
    """Bytes in the unit that reads best."""
    for power, unit in enumerate(("bytes", "kB", "MB", "GB", "TB", "PB")):
        if n_bytes < 999.5 * 1000**power:
            return f"{n_bytes / 1000**power:.3g} {unit}"
    return f"{amount(n_bytes)} bytes"


def duration(seconds: float) -> str:
    """A time in the unit that reads best."""
    for unit, length in (("years", 3.156e7), ("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{amount(float(f'{seconds / length:.2g}'))} {unit}"
    return f"{float(f'{seconds:.2g}'):g} seconds"
