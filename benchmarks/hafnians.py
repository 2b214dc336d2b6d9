"""Hafnians against thewalrus and, if it is installed, piquasso."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import thewalrus

import obmps_plugin as ob

from .harness import Job, Row, absent, agree, best, haar, memory, race, ratio

_TARGETS = {32: 6, 36: 12, 40: 12}


def matrix(n: int) -> np.ndarray:
    """That of n outputs, behind 2n equal squeezers in 4n modes."""
    rows = haar(4 * n)[:n, : 2 * n]
    product = rows @ rows.T
    return (product + product.T) / 2


def _on_threads(threads: int, *arguments: np.ndarray, **keywords: np.ndarray) -> complex:
    with ob.options(threads=threads):
        return ob.hafnian(*arguments, **keywords)


def _peers(entries: np.ndarray, loops: np.ndarray | None, counts: np.ndarray) -> dict[str, Job]:
    peers: dict[str, Job] = {}
    if counts.max() > 1:
        peers["thewalrus"] = partial(thewalrus.hafnian_repeated, entries, counts.tolist())
    elif loops is None:
        peers["thewalrus"] = partial(thewalrus.hafnian, entries, method="recursive")
    else:
        peers["thewalrus"] = partial(thewalrus.hafnian, entries, loop=True)
    if not absent("", "piquasso"):
        from piquasso._math import hafnian as theirs

        peers["piquasso"] = partial(theirs.hafnian_with_reduction, entries, counts)
        if loops is not None:
            peers["piquasso"] = partial(theirs.loop_hafnian_with_reduction, entries, loops, counts)
    return peers


def _row(job: str, ours: Job, peers: dict[str, Job], target: float | None) -> Row:
    agree(ours(), list(peers.values())[-1]())
    our_time, *times = best(ours, *peers.values())
    return ratio(job, our_time, list(peers)[int(np.argmin(times))], min(times), target)


def hafnians() -> Iterator[Row]:
    """Hafnians, against the faster of thewalrus and piquasso"""
    if row := absent("Against piquasso", "piquasso"):
        yield row
    for n in 4, 8, 12, 20, 28, 32, 36, 40:
        entries = matrix(n)
        peers = _peers(entries, None, np.ones(n, np.int64))
        yield _row(f"{n} rows", partial(ob.hafnian, entries), peers, _TARGETS.get(n, 1))
    for n in 4, 7, 13, 20, 28, 36:
        entries = matrix(n)
        loops = entries.diagonal().copy()
        peers = _peers(entries, loops, np.ones(n, np.int64))
        yield _row(f"{n} rows, with loops", partial(ob.hafnian, entries, loops=loops), peers, 1)
    for n, repeats in (4, 2), (16, 2), (8, 4), (4, 10):
        entries, counts = matrix(n), np.full(n, repeats)
        ours, peers = partial(ob.hafnian, entries, counts=counts), _peers(entries, None, counts)
        yield _row(f"{n} rows, each {repeats} times", ours, peers, 1)
    one, two = (partial(_on_threads, threads, matrix(44)) for threads in (1, 2))
    yield race("44 rows, two threads", two, "one thread", one, 1.7)
    setup = "from benchmarks.hafnians import matrix; ob.hafnian(matrix(34)); a = matrix(44)"
    yield memory("Memory, 44 rows", setup, "ob.hafnian(a)", 100e6)
