"""The decorators that compile kernels."""

import contextlib
from collections.abc import Callable
from typing import Any, get_args

import numba
from numba.core.registry import CPUDispatcher

from .._base.types import Array
from .announcing import announcing
from .caching import KernelCache, module_of, source_hash
from .interrupts import keep_interrupts

keep_interrupts()


class _Kernel(CPUDispatcher):
    """A compiled function that tells a terminal when it is being compiled."""

    @announcing()
    def compile(self, sig: Any) -> Any:
        return super().compile(sig)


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
    if numba.config.DISABLE_JIT:
        return _needs_jit
    compiled = numba.njit(nogil=True, error_model="numpy", fastmath={"contract"})(function)
    returns_arrays = Array in get_args(function.__annotations__.get("return"))
    compiled.__class__ = _TupleKernel if returns_arrays else _Kernel
    # With no folder to write to, or no source to read, each process compiles for itself.
    with contextlib.suppress(RuntimeError, OSError):
        compiled._cache = KernelCache(function)
    return compiled


def _needs_jit(*_: Any) -> None:
    raise RuntimeError(
        "NUMBA_DISABLE_JIT is set, but the kernels of obmps_plugin use vector instructions that "
        "exist only in compiled code. Unset NUMBA_DISABLE_JIT, or set it to 0."
    )


def lean_helper(function: Callable[..., Any]) -> Any:
    """A `helper` that makes no array. numba then counts no references, which costs atomic steps."""
    return helper(function, _nrt=False)


def helper(function: Callable[..., Any], **options: Any) -> Any:
    """A function that only kernels call, and that LLVM inlines into them."""
    with contextlib.suppress(OSError):
        source_hash(module_of(function))  # Remembered now, while the file is the one imported.
    return numba.njit(
        error_model="numpy",
        fastmath={"contract"},
        forceinline=True,
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        **options,
    )(function)
