"""Running the chunks of one job: in turn, on threads, or on an executor.

A chunk is ``function(shared, task)``, and takes some tens of milliseconds, so that Ctrl-C and the
progress bar stay prompt. The problem alone decides how a job is cut, and results come back in
order, so they do not depend on where the chunks ran.
"""

import contextlib
import dataclasses
import itertools
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any, TypeVar

from . import limits
from .errors import Held, holding_warnings, warn
from .options import Settings, current, thread_count, using
from .progress import Progress

Task = TypeVar("Task")
Result = TypeVar("Result")

#: Multiply-adds in a chunk of the usual size.
CHUNK_OPERATIONS = 1e8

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
    function: Callable[[Any, Task], Result],
    shared: Any,
    tasks: Sequence[Task],
    label: str,
    *,
    local: bool = False,
    memory: float = 0,
) -> Iterator[Result]:
    """Yield ``function(shared, task)`` for each task, in order.

    Parameters
    ----------
    label : str
        Names the job in the progress bar. An empty label shows no bar.
    local : bool
        The chunks write into `shared`, or do not pickle, so they stay off the executor.
    memory : float
        Bytes that one running chunk holds. No more threads run than `max_memory` has room for.
    """
    if len(tasks) == 1:  # It keeps the caller's options, and may spread its own work.
        yield function(shared, tasks[0])
        return
    settings = current()
    executor = None if local else settings.executor
    threads = min(thread_count(), len(tasks))
    if not limits.fits(memory=threads * memory):
        threads = max(1, int(limits.memory_limit() // memory))
    inner = dataclasses.replace(settings, threads=1, executor=None, progbar=False)
    # A chunk can take minutes, and the job's bar waits for the first. That one may show its own.
    first = inner if settings.progbar is False else dataclasses.replace(inner, progbar=None)
    calls = ((function, inner if i else first, shared, [task]) for i, task in enumerate(tasks))
    if executor is not None:
        batches = _on_executor(executor, function, inner, shared, tasks)
    elif threads > 1:
        batches = _on_threads(threads, calls)
    else:
        batches = (_run_batch(*call) for call in calls)
    with contextlib.closing(batches), Progress(label, len(tasks)) as progress:
        for batch in batches:
            if label:
                progress.advance(len(batch))
            yield from batch


def spans(total: int, step: float) -> list[tuple[int, int]]:
    """Cut ``range(total)`` into (start, stop) pairs of about `step` items, one at least."""
    width = int(max(1, min(step, total)))
    return [(start, min(start + width, total)) for start in range(0, total, width)]


def _run_batch(
    function: Callable[[Any, Any], Any], settings: Settings, shared: Any, tasks: Sequence[Any]
) -> list[Any]:
    with using(settings):
        results = []
        for task in tasks:
            checkpoint()
            results.append(function(shared, task))
        return results


def _on_threads(threads: int, calls: Iterable[tuple[Any, ...]]) -> Generator[list[Any], None, None]:
    # A pool per call: one that outlived the call would be dead in a forked child.
    stop = threading.Event()
    flags = (*_stop_flags.get(), stop)
    pool = ThreadPoolExecutor(threads, "obmps", lambda: _stop_flags.set(flags))
    try:
        yield from _in_order(lambda call: pool.submit(_run_batch, *call), calls, window=4 * threads)
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


def _on_executor(
    executor: Any,
    function: Callable[[Any, Any], Any],
    settings: Settings,
    shared: Any,
    tasks: Sequence[Any],
) -> Generator[list[Any], None, None]:
    distributed = sys.modules.get("distributed")
    keywords = {}
    if distributed is not None and isinstance(executor, distributed.Client):
        if executor.status in ("closing", "closed"):
            raise ValueError("`executor` is a Dask Client that has been closed")
        workers = max(1, sum(executor.nthreads().values()))
        keywords["pure"] = False
        # As a task rather than scattered data: the scheduler can then remake it if its worker dies.
        shared = executor.submit(_Parcel(shared).open, **keywords)
    else:
        workers = getattr(executor, "_max_workers", None) or thread_count()
    step = max(1, min(_CHUNKS_PER_TASK, len(tasks) // (8 * workers)))
    batches = (_Parcel(tasks[start : start + step]) for start in range(0, len(tasks), step))
    replies = _in_order(
        lambda batch: executor.submit(_Parcel(function, settings, batch).run, shared, **keywords),
        batches,
        window=3 * workers,
    )
    with contextlib.closing(replies):
        for results, held in replies:
            for message, category in held:
                warn(message, category)
            yield results


class _Parcel:
    """Hides its contents from Dask, which would search lists and tuples for tasks."""

    def __init__(self, *contents: Any) -> None:
        self.contents = contents

    def open(self) -> Any:
        return self.contents[0]

    def run(self, shared: Any) -> tuple[list[Any], Held]:
        function, settings, batch = self.contents
        with holding_warnings() as held:
            return _run_batch(function, settings, shared, batch.open()), held


def _in_order(
    submit: Callable[[Any], Any], batches: Iterable[Any], window: int
) -> Generator[Any, None, None]:
    """Yield each batch's result, with at most `window` in flight. Leaving cancels the rest."""
    batches = iter(batches)
    flying: deque[Any] = deque()
    try:
        while True:
            for batch in itertools.islice(batches, window - len(flying)):
                flying.append(submit(batch))
            if not flying:
                return
            result = _wait(flying[0])
            flying.popleft()
            yield result
    finally:
        for future in flying:
            future.cancel()


def _wait(future: Any) -> Any:
    # An endless wait does not see Ctrl-C on every platform. Dask's `result(timeout=...)` will not
    # do either: it can raise UnboundLocalError if the time runs out while it fetches the result.
    if not future.done():
        woken = threading.Event()
        future.add_done_callback(lambda _: woken.set())
        while not (woken.wait(_POLL_SECONDS) or future.done()):
            checkpoint()
    return future.result()
