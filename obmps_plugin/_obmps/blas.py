"""How many threads BLAS may use."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

from .._base.options import current

# Below this many multiply-adds, more threads gain less than it costs to find the libraries.
_MUCH_ALGEBRA = 1e10


@functools.cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401 - SciPy has a second copy of BLAS, which must be loaded.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def blas_threads(operations: float) -> Iterator[None]:
    """Hold BLAS to the `threads` option, for a job of this many multiply-adds."""
    threads = current().threads
    if threads is None or operations < _MUCH_ALGEBRA:
        yield
        return
    with _libraries().limit(limits=threads):
        yield


class _SmallBlocks:
    """Holds BLAS to one thread while any job works on many small blocks.

    The idle threads of NumPy's BLAS and of SciPy's spin, and would slow such a job five times. The
    setting belongs to the process, so the last job to leave restores it.
    """

    def __init__(self) -> None:
        self._lock, self._n_jobs = threading.Lock(), 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._n_jobs:
                self._limit = _libraries().limit(limits=1)
            self._n_jobs += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._n_jobs -= 1
            if not self._n_jobs:
                self._limit.restore_original_limits()

    @contextlib.contextmanager
    def paused(self, operations: float) -> Iterator[None]:
        """For one decomposition, which gets the threads back if it is large."""
        if operations < _MUCH_ALGEBRA or not self._n_jobs:
            yield
            return
        self.__exit__()
        try:
            with blas_threads(operations if not self._n_jobs else 0):
                yield
        finally:
            self.__enter__()


small_blocks = _SmallBlocks()
