"""Threads, and workers on a Dask cluster."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from distributed import Client, LocalCluster

import obmps_plugin as ob

from .harness import Row, best, haar, memory, race, ratio, submatrix


def _permanent(n: int, **options: Any) -> complex:
    with ob.options(**options):
        return ob.permanent(submatrix(n))


def _on_threads(threads: int, job: Callable[[], object]) -> object:
    with ob.options(threads=threads):
        return job()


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
    times = []
    for workers in (1, 2):
        cluster = LocalCluster(
            host="127.0.0.1",
            n_workers=workers,
            threads_per_worker=1,
            dashboard_address="127.0.0.1:0",
        )
        with cluster, Client(cluster) as client:
            _permanent(27, executor=client)
            times += best(partial(_permanent, 32, executor=client))
    yield ratio("n = 32, two Dask workers", times[1], "one worker", times[0], 1.6)
