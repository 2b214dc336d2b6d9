"""The same chunks on a real Dask cluster of two processes, and on a process pool."""

import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster, get_worker

import obmps_plugin as ob
from obmps_plugin._base import chunks
from obmps_plugin._counting.experiment import statistics_of
from tests.support import SPLITTER, gaussian, haar

EXPERIMENT = ob.Experiment(haar(28), [1, 0] * 14, transmission=0.95, indistinguishability=0.95)
PATTERNS = np.random.default_rng(0).multinomial(14, np.ones(28) / 28, 1500)


def dephased():
    circuit = ob.Circuit([1, 1])
    circuit.bs(0.7, 0.2, 0, 1)
    circuit.dephase(0.5, 0)
    circuit.bs(0.7, 0.2, 0, 1)
    return circuit


JOBS = {
    "permanent": lambda: ob.permanent(gaussian(26, 26)),
    "amplitudes": lambda: ob.OBMPS(haar(28), [1, 0] * 14).amplitudes(PATTERNS),
    "probabilities": lambda: ob.Experiment(haar(28), [1, 0] * 14, transmission=0.9).probabilities(
        np.minimum(PATTERNS, 1)
    ),
    "samples": lambda: EXPERIMENT.sample(1500, seed=1),
    "heralded samples": lambda: EXPERIMENT.sample(500, seed=1, herald={0: 1}),
    "dephasing": lambda: dephased().average(lambda c: c.amplitude("11"), 600, seed=1).mean,
}


@pytest.fixture(scope="module")
def client():
    arguments = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(host="127.0.0.1", **arguments) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture
def submitted(client, monkeypatch):
    """The arguments and the future of each submission. The real client still does the work."""
    calls, submit = [], client.submit

    def recording(function, *arguments, **keywords):
        calls.append((arguments, submit(function, *arguments, **keywords)))
        return calls[-1][1]

    monkeypatch.setattr(client, "submit", recording)
    return calls


@pytest.mark.parametrize("job", JOBS)
def test_a_cluster_gives_the_local_result(job, client, submitted):
    local = JOBS[job]()
    with ob.options(executor=client):
        assert np.array_equal(JOBS[job](), local)
    assert len(submitted) > 2


def test_polling_does_not_disturb_the_fetching_of_results(client, monkeypatch):
    monkeypatch.setattr(chunks, "_POLL_SECONDS", 0.001)
    with ob.options(executor=client):
        results = chunks.run_chunks(lambda size, i: np.full(size, i), 10**5, range(200), "")
        assert [result[-1] for result in results] == list(range(200))


def test_a_worker_s_warning_reaches_the_user(client):
    def chunk(matrix, method):
        return ob.permanent(matrix, method=method)

    # Glynn's terms are far larger than this permanent.
    matrix = np.kron(SPLITTER + np.diag([1e-10, 0]), np.ones((5, 5)))
    with ob.options(executor=client), pytest.warns(ob.AccuracyWarning) as caught:
        list(chunks.run_chunks(chunk, matrix, ["glynn", "glynn"], ""))
    assert [warning.filename for warning in caught] == [__file__] * 2


def test_a_closed_client_is_named(client):
    with Client(client.scheduler.address, set_as_default=False) as closed:
        pass
    with ob.options(executor=closed), pytest.raises(ValueError, match=r"`executor`.*closed"):
        JOBS["permanent"]()


def test_a_process_pool_gives_the_local_result():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for job in ("permanent", "samples"):
            local = JOBS[job]()
            with ob.options(executor=pool):
                assert np.array_equal(JOBS[job](), local)


def test_the_matrix_is_sent_once_and_few_tasks_fly(client, submitted):
    results, n_sent = [], []
    with ob.options(executor=client):
        for result in chunks.run_chunks(lambda m, i: m[i], np.arange(2000), range(2000), ""):
            results.append(result)
            n_sent.append(len(submitted) - 1)
    sizes = [len(future.result()[0]) for _, future in submitted[1:]]
    assert sizes == sorted(sizes, reverse=True)
    assert (sizes[0], sizes[-1]) == (16, 1)
    n_finished = np.repeat(np.arange(len(sizes)), sizes)
    assert (n_sent - n_finished).max() <= 7
    assert results == list(range(2000))
    (_, matrix), *tasks = submitted
    assert sizes.count(16) > 110
    assert sum(sizes) == 2000
    assert all(arguments == (matrix,) for arguments, _ in tasks)


def test_a_killed_worker_changes_nothing(client):
    local = EXPERIMENT.sample(12_000, seed=2)
    workers = client.run(os.getpid)
    with ob.options(executor=client):
        batches = statistics_of(EXPERIMENT).sample_batches(12_000, np.random.default_rng(2)).run()
        first = next(batches)
        os.kill(min(workers.values()), getattr(signal, "SIGKILL", signal.SIGTERM))
        assert np.array_equal(np.vstack([first, *batches]), local)
    assert set(client.run(os.getpid, on_error="ignore").values()) != set(workers.values())
    client.wait_for_workers(2)


def waiting(flag, task):
    for _ in range(3000):
        if os.path.exists(flag):
            return task
        time.sleep(0.01)
    raise TimeoutError("The tasks for the new workers were never submitted")


THREADED = {
    "host": "127.0.0.1",
    "protocol": "tcp",
    "processes": False,
    "dashboard_address": "127.0.0.1:0",
}


def test_every_worker_gets_tasks_without_having_to_steal_them():
    def name_of_worker(_, task):
        time.sleep(0.01)
        return get_worker().name

    with (
        dask.config.set({"distributed.scheduler.work-stealing": False}),
        LocalCluster(n_workers=3, threads_per_worker=1, **THREADED) as cluster,
        Client(cluster, set_as_default=False) as own,
        ob.options(executor=own),
    ):
        own.wait_for_workers(3)
        for _ in range(2):
            assert set(chunks.run_chunks(name_of_worker, None, range(60), "")) == {0, 1, 2}


@pytest.mark.parametrize("as_executor", [False, True])
def test_workers_that_arrive_late_are_used(as_executor, tmp_path, monkeypatch):
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **THREADED) as cluster,
        Client(cluster, set_as_default=False) as own,
    ):
        flag, calls, submit = tmp_path / "go", [], own.submit

        def counting(*arguments, **keywords):
            """No task ends until there are three in flight for each of the four workers."""
            calls.append(submit(*arguments, **keywords))
            if len(calls) == 1 + 3:
                cluster.scale(4)
            if len(calls) == 1 + 12:
                flag.touch()
            return calls[-1]

        monkeypatch.setattr(own, "submit", counting)
        with ob.options(executor=own.get_executor() if as_executor else own, threads=1):
            assert list(chunks.run_chunks(waiting, str(flag), range(14), "")) == list(range(14))


@pytest.mark.parametrize("as_executor", [False, True])
def test_a_client_that_closes_in_mid_job_is_named(client, as_executor):
    own = Client(client.scheduler.address, set_as_default=False)
    with ob.options(executor=own.get_executor() if as_executor else own):
        results = chunks.run_chunks(lambda _, task: time.sleep(0.02), None, range(2000), "")
        next(results)
        own.close()
        with pytest.raises(ConnectionError, match=r"`executor` was closed"):
            list(results)


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_ctrl_c_cancels_what_is_outstanding(client, submitted):
    def interrupt():
        while len(submitted) < 4:
            time.sleep(0.01)
        time.sleep(0.3)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)

    previous = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    threading.Thread(target=interrupt, daemon=True).start()
    try:
        with ob.options(executor=client), pytest.raises(KeyboardInterrupt):
            ob.permanent(gaussian(40, 40))
    finally:
        signal.signal(signal.SIGUSR1, previous)
    assert all(future.done() for _, future in submitted[1:])
    assert any(future.cancelled() for _, future in submitted)
