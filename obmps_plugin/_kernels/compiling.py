"""The decorators that compile kernels, with a disk cache that is safe to rely on."""

import contextlib
import functools
import hashlib
import re
import signal
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, get_args

import numba
from numba.core.caching import FunctionCache
from numba.core.registry import CPUDispatcher

from .._base.types import Array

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


class _Interrupt:
    """A handler of Ctrl-C that remembers it."""

    pressed = False

    def __call__(self, *_: Any) -> None:
        self.pressed = True
        raise KeyboardInterrupt


class _Kernel(CPUDispatcher):
    """A compiled function whose compilation does not lose a Ctrl-C.

    LLVM calls back into Python, and an exception raised there is printed and dropped.
    """

    def compile(self, sig: Any) -> Any:
        if threading.current_thread() is not threading.main_thread():
            return super().compile(sig)
        handler = signal.getsignal(signal.SIGINT)  # Ours, if a calling kernel is being compiled.
        outermost = handler is signal.default_int_handler
        try:
            if outermost:
                signal.signal(signal.SIGINT, handler := _Interrupt())
            return super().compile(sig)
        finally:
            if outermost:
                signal.signal(signal.SIGINT, signal.default_int_handler)
            if isinstance(handler, _Interrupt) and handler.pressed:
                raise KeyboardInterrupt from None


class _TupleKernel(_Kernel):
    """A kernel that returns arrays in a tuple.

    numba runs Python code to wrap each array, which is where a pending Ctrl-C is raised. Inside a
    tuple it overlooks that, and the user would get a SystemError.
    """

    def __call__(self, *arguments: Any) -> Any:
        try:
            return super().__call__(*arguments)
        except SystemError as error:
            cause: BaseException = error
            while isinstance(cause, SystemError) and cause.__cause__ is not None:
                cause = cause.__cause__
            raise cause from None


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first call: serial, without the GIL, and cached wherever a folder is writable.

    Threads come from outside. ``parallel=True`` would kill forked children, and abort when two
    threads call at once.
    """
    compiled = numba.njit(nogil=True, error_model="numpy", fastmath={"contract"})(function)
    returns_arrays = Array in get_args(function.__annotations__.get("return"))
    compiled.__class__ = _TupleKernel if returns_arrays else _Kernel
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
