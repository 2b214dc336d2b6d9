"""Threads, and workers on a Dask cluster."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from distributed import Client, LocalCluster

import obmps_plugin as ob

from .harness import Row, best, memory, race, ratio, submatrix


def _permanent(n: int, **options: Any) -> complex:
    with ob.options(**options):
        return ob.permanent(submatrix(n))


def scale() -> Iterator[Row]:
    """Beyond one thread"""
    one, two = (partial(_permanent, 28, threads=threads) for threads in (1, 2))
    yield race("n = 28, two threads", two, "one thread", one, 1.7)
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
