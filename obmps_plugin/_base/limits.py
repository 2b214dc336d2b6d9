"""Refusing a job that would pass ``max_memory`` or ``max_operations``."""

import math
import sys
from pathlib import Path

from .errors import TooLargeError
from .options import current

# Asking the system what is free costs more than a small job does.
_ALWAYS_FREE = 32e6
_CGROUP = Path("/sys/fs/cgroup")


def memory_limit() -> float:
    """The bytes that one job may take."""
    limit = current().max_memory
    return limit if limit is not None else 0.8 * _free_memory()


def _free_memory() -> float:
    import psutil

    free = float(psutil.virtual_memory().available)
    # In a container or a batch job, the machine's free memory is not ours to take.
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        try:
            ceiling = int((_CGROUP / name).read_text())
        except (OSError, ValueError):
            continue
        free = min(free, ceiling - psutil.Process().memory_info().rss)
    return max(free, _ALWAYS_FREE)


def fits(*, memory: float = 0, operations: float = 0) -> bool:
    """Whether a job of this many bytes and multiply-adds is within the limits."""
    settings = current()
    if operations > settings.max_operations:
        return False
    if settings.max_memory is None and memory <= _ALWAYS_FREE:
        return True
    return memory <= memory_limit()


def require(job: str, remedy: str = "", *, memory: float = 0, operations: float = 0) -> None:
    """Raise TooLargeError unless the job fits.

    `job` starts the message ("A merge of 40 photons"), and `remedy` is a sentence that gives a way
    out. The estimates may be integers of any size, or infinite.
    """
    if fits(memory=memory, operations=operations):
        return
    passed = {}
    if not fits(operations=operations):
        passed["max_operations"] = (
            f"{amount(operations)} operations",
            amount(current().max_operations),
        )
    if not fits(memory=memory) or not passed:
        passed["max_memory"] = f"{size(memory)} of memory", size(memory_limit())
    needs = " and ".join(need for need, _ in passed.values())
    allowed = " and ".join(f"`{option}` is {limit}" for option, (_, limit) in passed.items())
    options = ", ".join(f"{option}=..." for option in passed)
    parts = (
        f"{job} needs about {needs}, but {allowed}.",
        remedy,
        f"`ob.options({options})` changes that.",
    )
    raise TooLargeError(" ".join(filter(None, parts)))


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
