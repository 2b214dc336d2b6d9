"""How much more memory this process can take before the system refuses it, or kills it.

The machine's free memory is only one ceiling. A container, a batch system such as SLURM, and
``ulimit`` each set their own, and the lowest counts.
"""

import contextlib
import functools
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

_ROOT = Path("/")
# Version 1 writes "no limit" as a number near 2**63.
_NO_LIMIT = 2**60


class _Layout(NamedTuple):
    """The names that one version of Linux's control groups gives to its figures."""

    #: The files that hold a limit. Past ``memory.high`` the kernel stalls the process.
    limits: tuple[str, ...]
    usage: str
    #: The lines of ``memory.stat`` that count caches, which the kernel drops on demand.
    cached: tuple[str, ...]


_VERSION_2 = _Layout(
    ("memory.max", "memory.high"),
    "memory.current",
    ("active_file", "inactive_file", "slab_reclaimable"),
)
_VERSION_1 = _Layout(
    ("memory.limit_in_bytes",),
    "memory.usage_in_bytes",
    ("total_active_file", "total_inactive_file"),
)
# In version 1, this line of ``memory.stat`` has the limit of groups that a container cannot see.
_INHERITED = "hierarchical_memory_limit"


@functools.cache
def installed_bytes() -> float:
    import psutil

    return float(psutil.virtual_memory().total)


def free_bytes() -> float:
    """The room under the lowest ceiling."""
    import psutil

    held = psutil.Process().memory_info()
    rooms = [
        psutil.virtual_memory().available,
        *_under_control_groups(held.rss),
        *_under_slurm(held.rss),
        *_under_ulimit(held.vms, getattr(held, "data", held.rss)),
    ]
    return float(max(min(rooms), 0))


def _under_control_groups(own_bytes: int) -> Iterator[int]:
    """The room in each group around the process. Other processes of a group use it up too."""
    for folder, layout in _group_folders():
        lines = re.findall(r"^(\w+) (\d+)$", _text(folder / "memory.stat"), re.MULTILINE)
        statistics = {name: int(value) for name, value in lines}
        limits = [statistics.get(_INHERITED), *(_number(folder / name) for name in layout.limits)]
        limit = min((limit for limit in limits if limit is not None), default=_NO_LIMIT)
        if limit >= _NO_LIMIT:
            continue
        cached = sum(statistics.get(name, 0) for name in layout.cached)
        usage = _number(folder / layout.usage)
        yield limit - (own_bytes if usage is None else max(usage - cached, 0))


def _group_folders() -> Iterator[tuple[Path, _Layout]]:
    """The process's own group and all above it. SLURM sets its limit some levels up."""
    paths = {_VERSION_2: "/", _VERSION_1: "/"}
    for controllers, path in re.findall(
        r"^\d+:([^:]*):(.*)$", _text(_ROOT / "proc/self/cgroup"), re.MULTILINE
    ):
        if not controllers:
            paths[_VERSION_2] = path
        elif "memory" in controllers.split(","):
            paths[_VERSION_1] = path
    for layout, mount, top in _mounts(_ROOT):
        # A container often mounts its own group, `top`, and not the whole tree.
        group = Path(paths[layout])
        inside = group.relative_to(top if group.is_relative_to(top) else group.anchor)
        for level in (inside, *inside.parents):
            yield mount / level, layout


@functools.cache
def _mounts(root: Path) -> list[tuple[_Layout, Path, str]]:
    """Where the groups' files are, and which group stands at the top there."""
    found = []
    for line in _text(root / "proc/self/mountinfo").splitlines():
        mount, _, system = (part.split() for part in line.partition(" - "))
        if system[:1] == ["cgroup2"]:
            found.append((_VERSION_2, root / mount[4].lstrip("/"), mount[3]))
        elif system[:1] == ["cgroup"] and "memory" in system[-1].split(","):
            found.append((_VERSION_1, root / mount[4].lstrip("/"), mount[3]))
    usual = root / "sys/fs/cgroup"
    return found or [(_VERSION_2, usual, "/"), (_VERSION_1, usual / "memory", "/")]


def _under_slurm(own_bytes: int) -> Iterator[int]:
    """Some clusters use no control groups, and kill a job that passes the MiB it asked for."""

    def setting(name: str) -> int:
        value = os.environ.get(name, "")
        return int(value) if value.isdecimal() else 0

    # Older versions only list the GPUs.
    n_gpus = setting("SLURM_GPUS_ON_NODE") or os.environ.get("SLURM_JOB_GPUS", "").count(",") + 1
    per_gpu = setting("SLURM_MEM_PER_GPU") * n_gpus
    per_cpu = setting("SLURM_MEM_PER_CPU") * (setting("SLURM_CPUS_ON_NODE") or 1)
    if granted := per_gpu or setting("SLURM_MEM_PER_NODE") or per_cpu:
        yield granted * 2**20 - own_bytes


def _under_ulimit(address_space: int, data: int) -> Iterator[int]:
    """``ulimit -v`` and ``ulimit -d`` count what is reserved, whether or not it is in use."""
    with contextlib.suppress(ImportError):  # Windows has no such limits.
        import resource

        for kind, reserved in ((resource.RLIMIT_AS, address_space), (resource.RLIMIT_DATA, data)):
            limit = resource.getrlimit(kind)[0]
            if limit != resource.RLIM_INFINITY:
                yield limit - reserved


def _text(path: Path) -> str:
    try:
        with open(path, "rb", buffering=0) as file:
            return file.read().decode(errors="replace")
    except OSError:
        return ""


def _number(path: Path) -> int | None:
    """None for a missing file, and for "max"."""
    text = _text(path).strip()
    return int(text) if text.isdecimal() else None
