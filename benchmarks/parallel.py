"""Threads, and workers on a Dask cluster."""

import contextlib
import os
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
from distributed import Client, LocalCluster

import obmps_plugin as ob

from .harness import Row, haar, memory, race, submatrix


def _permanent(n: int, **options: Any) -> complex:
    with ob.options(**options):
        return ob.permanent(submatrix(n))


def _on_threads(threads: int, job: Callable[[], object]) -> object:
    with ob.options(threads=threads):
        return job()


@contextlib.contextmanager
def _cluster(n_workers: int) -> Iterator[Client]:
    cluster = LocalCluster(
        host="127.0.0.1",
        n_workers=n_workers,
        threads_per_worker=1,
        dashboard_address="127.0.0.1:0",
    )
    with cluster, Client(cluster, set_as_default=False) as client:
        yield client


def scale() -> Iterator[Row]:
    """Beyond one thread"""
    band, state = np.triu(np.tril(haar(60), 12), -12), ob.OBMPS(haar(20), [1, 0] * 10)
    for name, job, target in (
        ("n = 28", partial(_permanent, 28), 1.7),
        ("The light-cone merge, 24 open sources", partial(ob.permanent, band), 1.6),
        ("All amplitudes, n = 10, M = 20", state.amplitudes, 1.6),
    ):
        one, two = (partial(_on_threads, threads, job) for threads in (1, 2))
        yield race(f"{name}, two threads", two, "one thread", one, target)
    setup = "a = submatrix(32); ob.permanent(a[:22, :22])"
    yield memory("Memory, n = 32", setup, "ob.permanent(a)", 100e6)
    # Dask writes its allocator settings into our environment. They would slow later benchmarks.
    with mock.patch.dict(os.environ), _cluster(1) as one_worker, _cluster(2) as two_workers:
        one, two = (partial(_permanent, 32, executor=c) for c in (one_worker, two_workers))
        row = race("n = 32, two Dask workers", two, "one worker", one, 1.6)
    yield row
