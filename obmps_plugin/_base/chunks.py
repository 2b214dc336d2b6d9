"""Running the chunks of one job: in turn, on threads, or on an executor.

A chunk is ``function(shared, task)``, and takes some tens of milliseconds, so that Ctrl-C and the
progress bar stay prompt. The problem alone decides how a job is cut, and results come back in
order, so they do not depend on where the chunks ran. Chunks that write into one table go to a
`Team` instead.
"""

import contextlib
import dataclasses
import itertools
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any, TypeVar

from . import limits, speeds
from .errors import Held, holding_warnings, warn
from .executors import Parcel, Workers
from .options import Settings, current, thread_count, using
from .progress import Progress

Task = TypeVar("Task")
Output = TypeVar("Output")
#: The outputs of some chunks, and the warnings that they gave.
Reply = tuple[list[Any], list[Held]]

#: The multiply-adds of Glynn's sum in one chunk.
CHUNK_OPERATIONS = round(speeds.CHUNK / speeds.GLYNN, -6)

# A task costs a cluster milliseconds, so each carries up to this many chunks.
_CHUNKS_PER_TASK = 16
_POLL_SECONDS = 0.1

# Set in a pool's threads: the flags of every job above, any of which stops the work below.
_stop_flags: ContextVar[tuple[threading.Event, ...]] = ContextVar("stop_flags", default=())


def checkpoint() -> None:
    """Stop here if this thread serves a job that was interrupted. Call between long steps."""
    for flag in _stop_flags.get():
        if flag.is_set():
            raise CancelledError


def run_chunks(
    function: Callable[[Any, Task], Output],
    shared: Any,
    tasks: Sequence[Task],
    label: str,
    *,
    memory: float = 0,
) -> Iterator[Output]:
    """Yield ``function(shared, task)`` for each task, in order.

    Parameters
    ----------
    label : str
        Names the job in the progress bar. An empty label shows no bar.
    memory : float
        Bytes that one running chunk holds. No more threads run than `max_memory` has room for.
    """
    if len(tasks) == 1:  # It keeps the caller's options, and may spread its own work.
        yield function(shared, tasks[0])
        return
    settings = current()
    executor = settings.executor
    threads = limits.threads_with_room(min(thread_count(), len(tasks)), memory)
    inner = dataclasses.replace(settings, threads=1, executor=None, progbar=False)
    # A chunk can take minutes, and the job's bar waits for the first. That one may show its own.
    first = inner if settings.progbar is False else dataclasses.replace(inner, progbar=None)
    calls = ((function, inner if i else first, shared, [task]) for i, task in enumerate(tasks))
    if executor is not None:
        replies = _on_executor(executor, function, inner, shared, tasks)
    elif threads > 1:
        replies = _on_threads(threads, calls)
    else:
        replies = (_run_batch(*call) for call in calls)
    with contextlib.closing(replies), Progress(label, len(tasks)) as progress:
        for outputs, held in replies:
            for warning in held:
                warn(*warning)
            if label:
                progress.advance(len(outputs))
            yield from outputs


def spans(total: int, step: float) -> list[tuple[int, int]]:
    """Cut ``range(total)`` into (start, stop) pairs of about `step` items, one at least."""
    width = int(max(1, min(step, total)))
    return [(start, min(start + width, total)) for start in range(0, total, width)]


def _run_batch(
    function: Callable[[Any, Any], Any], settings: Settings, shared: Any, tasks: Sequence[Any]
) -> Reply:
    with using(settings), holding_warnings() as held:
        outputs = []
        for task in tasks:
            checkpoint()
            outputs.append(function(shared, task))
        return outputs, held


def _on_threads(threads: int, calls: Iterable[tuple[Any, ...]]) -> Generator[Reply, None, None]:
    # A pool per call: one that outlived the call would be dead in a forked child.
    stop = threading.Event()
    flags = (*_stop_flags.get(), stop)
    pool = ThreadPoolExecutor(threads, "obmps", lambda: _stop_flags.set(flags))
    try:
        yield from _in_order(
            (pool.submit(_run_batch, *call) for call in calls), lambda: 4 * threads
        )
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


def _on_executor(
    executor: Any,
    function: Callable[[Any, Any], Any],
    settings: Settings,
    shared: Any,
    tasks: Sequence[Any],
) -> Generator[Reply, None, None]:
    def submitted(workers: Workers) -> Iterator[Any]:
        sent, start = workers.share(shared), 0
        while start < len(tasks):
            # Tasks shrink towards the end, so that the workers finish together.
            size = max(1, min(_CHUNKS_PER_TASK, (len(tasks) - start) // (6 * workers.count())))
            batch = Parcel(_run_batch, function, settings, tasks=tasks[start : start + size])
            yield workers.submit(batch.call, sent)
            start += size

    with Workers(executor) as workers:
        yield from _in_order(submitted(workers), lambda: 3 * workers.count())


def _in_order(futures: Iterator[Any], window: Callable[[], int]) -> Generator[Any, None, None]:
    """Yield each future's result, with at most ``window()`` in flight. Leaving cancels the rest.

    Taking a future from `futures` submits it. The window may widen while we wait for a result.
    """
    flying: deque[Any] = deque()

    def top_up() -> None:
        flying.extend(itertools.islice(futures, max(window() - len(flying), 0)))

    try:
        top_up()
        while flying:
            _wait(flying[0], meanwhile=top_up)
            yield flying.popleft().result()
            top_up()
    finally:
        for future in flying:
            with contextlib.suppress(Exception):  # A lost cluster must not hide why we leave.
                future.cancel()


def _wait(future: Any, meanwhile: Callable[[], None]) -> None:
    # An endless wait does not see Ctrl-C on every platform. Dask's `result(timeout=...)` will not
    # do either: it can raise UnboundLocalError if the time runs out while it fetches the result.
    if not future.done():
        woken = threading.Event()
        future.add_done_callback(lambda _: woken.set())
        while not (woken.wait(_POLL_SECONDS) or future.done()):
            checkpoint()
            meanwhile()
