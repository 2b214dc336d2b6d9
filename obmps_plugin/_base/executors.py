"""The user's executor: a Dask client or a ``concurrent.futures`` pool, behind one interface."""

import functools
import itertools
import os
import sys
import time
import uuid
from collections.abc import Callable
from types import TracebackType
from typing import Any, Self

# Workers come and go, and counting them is a round trip to the scheduler.
_RECOUNT_SECONDS = 0.5
# An executor that does not tell its size gets work for this many workers, at least.
_ASSUMED_WORKERS = 32


def dask_client(executor: Any) -> Any:
    """The client behind `executor`, which may be a ``client.get_executor()``, or None."""
    distributed = sys.modules.get("distributed")
    client = getattr(executor, "_client", executor)
    return client if distributed is not None and isinstance(client, distributed.Client) else None


class Parcel:
    """A call whose arguments are hidden from Dask, which would search lists in them for tasks."""

    def __init__(self, function: Callable[..., Any], *arguments: Any, **keywords: Any) -> None:
        self._call = functools.partial(function, *arguments, **keywords)

    def call(self, *more: Any) -> Any:
        return self._call(*more)


def _unchanged(value: Any) -> Any:
    return value


class Workers:
    """Takes the tasks of one job. Its ``with`` block names the cause if the client goes away."""

    def __init__(self, executor: Any) -> None:
        self._executor, self._client = executor, dask_client(executor)
        self._count, self._counted_at = 1, -float("inf")
        self._job, self._numbers = uuid.uuid4().hex, itertools.count()
        if self._client is not None and self._client.status in ("closing", "closed"):
            raise ValueError("`executor` is a Dask Client that has been closed")

    def count(self) -> int:
        """The tasks that can run at once, as of now."""
        if self._client is None:
            known = getattr(self._executor, "_max_workers", None)
            return known or max(os.cpu_count() or 1, _ASSUMED_WORKERS)
        if self._client.status != "running":
            raise ConnectionError(f"The client's status is {self._client.status!r}")
        if time.monotonic() - self._counted_at > _RECOUNT_SECONDS:
            self._count = max(1, sum(self._client.nthreads().values()))
            self._counted_at = time.monotonic()
        return self._count

    def submit(self, function: Callable[..., Any], *arguments: Any, group: str = "task") -> Any:
        if self._client is None:
            return self._executor.submit(function, *arguments)
        # Those given to `get_executor`, such as the workers to use.
        keywords = getattr(self._executor, "_kwargs", {}) | {"pure": False}
        # Dask spreads a group of tasks over the workers at once only if the group has few inputs.
        # Otherwise they queue beside their data. So each job's tasks and data get a group each.
        key = (f"obmps_{group}-{self._job}", next(self._numbers))
        return self._client.submit(function, *arguments, key=key, **keywords)

    def share(self, data: Any) -> Any:
        """What stands for `data` in every task, so that Dask sends it once."""
        if self._client is None:
            return data
        # As a task rather than scattered data: the scheduler can then remake it if its worker dies.
        return self.submit(Parcel(_unchanged, data).call, group="data")

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        # Dask reports a closed client as a cancellation, which is no Exception.
        stopped_by_user = isinstance(error, KeyboardInterrupt | GeneratorExit | SystemExit)
        if error is None or stopped_by_user or self._client is None:
            return
        if self._client.status != "running":
            raise ConnectionError(
                "The Dask Client in `executor` was closed, or lost its scheduler, during the job"
            ) from error
