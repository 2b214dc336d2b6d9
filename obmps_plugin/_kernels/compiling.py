"""The decorators that compile kernels, with a disk cache that is safe to rely on."""

import contextlib
import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache

_FOLDER = Path(__file__).parent
_SIBLING = re.compile(r"^from \.(\w+) import ", re.MULTILINE)


@functools.cache
def _digest(module: str) -> str:
    """A hash of a kernel module and of every sibling that it imports, however indirectly."""
    source = (_FOLDER / f"{module}.py").read_text(encoding="utf-8")
    siblings = "".join(_digest(name) for name in _SIBLING.findall(source))
    return hashlib.sha256((source + siblings).encode()).hexdigest()


class _Cache(FunctionCache):
    """numba's cache, which by itself misses a change to a helper in another file."""

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        module = self._py_func.__module__.rpartition(".")[2]
        return (*super()._index_key(sig, codegen), _digest(module))

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except OSError:
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):  # A full disk costs only the next compilation.
            super().save_overload(sig, data)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first call: serial, without the GIL, and cached wherever a folder is writable.

    Threads come from outside. ``parallel=True`` would kill forked children, and abort when two
    threads call at once.
    """
    compiled = numba.njit(nogil=True, error_model="numpy", fastmath={"contract"})(function)
    # numba raises RuntimeError when it can write nowhere. Each process then compiles for itself.
    with contextlib.suppress(RuntimeError):
        compiled._cache = _Cache(function)
    return compiled


def helper(function: Callable[..., Any]) -> Any:
    """A function that only kernels call, and that LLVM inlines into them."""
    return numba.njit(
        error_model="numpy",
        fastmath={"contract"},
        forceinline=True,
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
    )(function)
