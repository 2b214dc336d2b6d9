"""Threads, forks, Ctrl-C and the progress bar."""

import io
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import obmps_plugin as ob
from obmps_plugin._base import chunks, options, progress
from tests.support import gaussian

posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and fork")


@pytest.mark.parametrize("method", ["merge", "glynn"])
def test_threads_change_no_digit(method):
    matrix, values = gaussian(25, 25), set()
    for threads in (1, 2, 5):
        with ob.options(threads=threads):
            values.add(ob.permanent(matrix, method=method))
    assert len(values) == 1


def test_calls_from_several_threads():
    matrices = [gaussian(n, n, n) for n in (5, 14, 21, 24, 24, 22)]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(ob.permanent, matrices)) == [ob.permanent(m) for m in matrices]


def test_chunks_get_a_snapshot_and_come_back_in_order():
    def chunk(shared, task):
        time.sleep(0.01 * (task % 3))
        return shared + task, threading.get_ident(), options.current()

    with ob.options(threads=3, max_operations=7):
        results = list(chunks.run_chunks(chunk, 10, range(20), ""))
    values, threads, settings = zip(*results, strict=True)
    assert values == tuple(range(10, 30))
    assert 1 < len(set(threads)) <= 3
    assert settings[0] == options.Settings(threads=1, max_operations=7, progbar=None)
    assert set(settings[1:]) == {options.Settings(threads=1, max_operations=7, progbar=False)}

    with ob.options(threads=3, max_memory=150):
        assert len({r[1] for r in chunks.run_chunks(chunk, 0, range(6), "", memory=100)}) == 1


def test_a_failing_chunk_stops_the_others():
    started = []

    def chunk(_, task):
        started.append(task)
        while task:
            chunks.checkpoint()
            time.sleep(0.001)
        raise TimeoutError("mine")

    with ob.options(threads=2), pytest.raises(TimeoutError, match="mine"):
        list(chunks.run_chunks(chunk, None, range(10**9), ""))
    assert len(started) < 10


@posix
def test_a_forked_child():
    code = """
import os, numpy as np, obmps_plugin as ob
matrix = np.random.default_rng(0).normal(size=(26, 26))
with ob.options(threads=2):
    before = ob.permanent(matrix)
    if (child := os.fork()) == 0:
        os._exit(int(ob.permanent(matrix) != before))
raise SystemExit(os.waitpid(child, 0)[1] != 0)
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=300)


@posix
@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize(
    "job",
    [
        lambda n: ob.permanent(gaussian(n, n)),
        lambda n: ob.Experiment(np.linalg.qr(gaussian(4 * n, n))[0], [1] * n).sample(4, seed=0),
        lambda n: ob.OBMPS(gaussian(2 * n, n), [1] * n).to_mps(max_bond=1 + 8 * (n - 26), info={}),
    ],
)
def test_ctrl_c_ends_a_run_of_hours(job, threads, monkeypatch):
    job(26)  # Compile first. A shot of over 24 photons calls kernels of its own.
    before = threading.active_count()
    # Python itself drops a Ctrl-C that lands in a weak reference's callback. Then press it again.
    monkeypatch.setattr(sys, "unraisablehook", lambda _: signal.setitimer(signal.ITIMER_REAL, 0.1))
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        with ob.options(threads=threads, max_operations=1e18), pytest.raises(KeyboardInterrupt):  # noqa: PT012
            signal.setitimer(signal.ITIMER_REAL, 0.7)
            job(44)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
    assert threading.active_count() <= before


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "progbar", "delay", "shown"),
    [
        (Terminal, None, 0, True),
        (Terminal, None, 1e9, False),
        (Terminal, False, 0, False),
        (io.StringIO, None, 0, False),
        (io.StringIO, True, 1e9, True),
    ],
)
def test_the_progress_bar(stream, progbar, delay, shown, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(progress, "_DELAY", delay)
    with ob.options(progbar=progbar):
        ob.permanent(gaussian(25, 25))
    text = sys.stderr.getvalue()
    assert ("Permanent" in text and "left" in text) if shown else text == ""


def test_a_growing_mps_shows_a_bar_and_gives_blas_its_threads_back(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    with threadpool_limits(2, "blas"), ob.options(progbar=True):
        psi = ob.OBMPS(gaussian(20, 20), [1] * 20).to_mps(max_bond=2, info={})
        ob.apply_interferometer([[0, 1], [1, 0]], psi, modes=[0, 1])
        assert {i["num_threads"] for i in threadpool_info() if i["user_api"] == "blas"} == {2}
    assert all(label in sys.stderr.getvalue() for label in ("Photons", "Rotations"))


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("progbar", [None, False])
def test_a_long_first_chunk_shows_its_own_bar(threads, progbar, monkeypatch):
    def chunk(_, task):
        with progress.Progress(f"Chunk {task}", 2) as inner:
            inner.advance()

    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(progress, "_DELAY", 0)
    with ob.options(threads=threads, progbar=progbar):
        list(chunks.run_chunks(chunk, None, range(3), ""))
    text = sys.stderr.getvalue()
    assert [f"Chunk {task}" in text for task in range(3)] == [progbar is None, False, False]


def test_a_new_bar_knows_the_time_left(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    with progress.Progress("Job", 4) as bar, monkeypatch.context() as patch:
        later = time.monotonic() + 100
        patch.setattr(time, "monotonic", lambda: later)
        bar.advance()
    assert "Job:  25%" in sys.stderr.getvalue()
    assert "0:05:00 left" in sys.stderr.getvalue()


@posix
def test_ctrl_c_in_a_kernel_that_returns_arrays():
    def band(width):
        return np.triu(np.tril(gaussian(200, 200), width), -width)

    ob.permanent(band(6))  # Compile first.
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):  # noqa: PT012
            signal.setitimer(signal.ITIMER_REAL, 0.5)
            ob.permanent(band(12))
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
