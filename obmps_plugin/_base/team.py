"""Threads that fill one table together, pass after pass."""

import functools
import itertools
import operator
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Self

from .chunks import Output, Task, checkpoint
from .options import thread_count


class Team:
    """The calling thread and its helpers, which last as long as a ``with`` block.

    A pass may take only milliseconds. So the helpers start once, and the caller works beside them.
    They see no options, and should run nothing but kernels.
    """

    def __init__(self, n_threads: int | None = None) -> None:
        self._wanted = n_threads
        self._pool: ThreadPoolExecutor | None = None
        self._has_ended = False

    @functools.cached_property
    def n_threads(self) -> int:
        """The caller counts as one. If it is the only one, the tasks run strictly in order."""
        return self._wanted or thread_count()

    def map(self, function: Callable[[Task], Output], tasks: Iterable[Task]) -> Iterator[Output]:
        """Yield ``function(task)`` for each task, in order. A free thread takes the next one."""
        n_tasks = operator.length_hint(tasks, 1 << 30)
        waiting, taking = enumerate(tasks), threading.Lock()
        finished: dict[int, Output] = {}

        def take_one() -> bool:
            with taking:
                taken = None if self._has_ended else next(waiting, None)
            if taken is not None:
                finished[taken[0]] = function(taken[1])
            return taken is not None

        def take_all() -> None:
            while take_one():
                pass

        helpers = []
        if n_tasks > 1 and (n_threads := self.n_threads) > 1:
            pool = self._pool = self._pool or ThreadPoolExecutor(n_threads - 1, "obmps")
            helpers = [pool.submit(take_all) for _ in range(min(n_threads, n_tasks) - 1)]
        for place in itertools.count():
            while place not in finished and take_one():
                checkpoint()
            if place not in finished:
                for helper in helpers:
                    helper.result()
                if place not in finished:
                    return
            yield finished.pop(place)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._has_ended = True
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)
