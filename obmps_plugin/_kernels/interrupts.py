"""Ctrl-C while numba compiles: our kernels, or those of quimb and thewalrus that our calls need.

LLVM calls back into Python, and an exception raised there is printed and dropped. The program then
runs on, or numba fails with "no compiled object yet". So while the main thread holds the compiler's
lock, a Ctrl-C waits for the compiler's next pass, or for its end. A second one does not wait.
"""

import signal
import threading
from collections.abc import Callable
from typing import Any

from numba.core import event
from numba.core.compiler_lock import global_compiler_lock


class _Delayed:
    """A signal handler that stands in for the `usual` one."""

    def __init__(self, usual: Callable[..., Any]) -> None:
        self.usual, self._is_waiting = usual, False

    def __call__(self, *_: Any) -> None:
        if self._is_waiting:
            self.deliver()
        else:
            self._is_waiting = True

    def deliver(self) -> None:
        if self._is_waiting:
            self._is_waiting = False
            self.usual(signal.SIGINT, None)


def _handler() -> Any:
    """That of Ctrl-C, or None outside the main thread, which alone hears it."""
    is_main = threading.current_thread() is threading.main_thread()
    return signal.getsignal(signal.SIGINT) if is_main else None


class _AroundTheLock(event.Listener):
    """The lock is taken again and again while it is held. Only the outermost time counts."""

    def on_start(self, _: Any) -> None:
        if not global_compiler_lock.is_locked() and callable(usual := _handler()):
            signal.signal(signal.SIGINT, _Delayed(usual))

    def on_end(self, _: Any) -> None:
        if not global_compiler_lock.is_locked() and isinstance(delayed := _handler(), _Delayed):
            signal.signal(signal.SIGINT, delayed.usual)
            delayed.deliver()


class _BetweenPasses(event.Listener):
    def on_start(self, _: Any) -> None:
        if isinstance(delayed := _handler(), _Delayed):
            delayed.deliver()

    def on_end(self, _: Any) -> None:
        pass


def keep_interrupts() -> None:
    """From now on, no compilation in this process loses a Ctrl-C."""
    event.register("numba:compiler_lock", _AroundTheLock())
    event.register("numba:run_pass", _BetweenPasses())
