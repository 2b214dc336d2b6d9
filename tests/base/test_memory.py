"""`max_memory`: its default sees every ceiling, and jobs stay within it or are refused."""

import os
import subprocess
import sys
import tracemalloc

import numpy as np
import psutil
import pytest

import obmps_plugin as ob
from obmps_plugin._base import free_memory, limits
from tests.support import brickwork, haar

MB = 10**6
V2_MOUNT = "30 23 0:26 {top} /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw\n"
V1_MOUNT = "40 36 0:36 {top} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory\n"
JOB = "sys/fs/cgroup/system.slice/slurmstepd.scope/job_7"

#: A machine's files, and the bytes that they leave free.
MACHINES = {
    "SLURM, version 2": (
        {
            "proc/self/cgroup": "0::/system.slice/slurmstepd.scope/job_7/step_0/user/task_0\n",
            "proc/self/mountinfo": V2_MOUNT.format(top="/"),
            f"{JOB}/memory.max": 500 * MB,
            f"{JOB}/memory.current": 100 * MB,
            f"{JOB}/step_0/user/task_0/memory.max": "max",
        },
        400 * MB,
    ),
    "SLURM, version 1": (
        {
            "proc/self/cgroup": "5:cpu,cpuacct:/other\n4:memory:/slurm/uid_1/job_7/step_0\n0::/\n",
            "proc/self/mountinfo": V1_MOUNT.format(top="/"),
            "sys/fs/cgroup/memory/memory.limit_in_bytes": 2**63 - 4096,
            "sys/fs/cgroup/memory/slurm/uid_1/job_7/memory.limit_in_bytes": 500 * MB,
            "sys/fs/cgroup/memory/slurm/uid_1/job_7/memory.usage_in_bytes": 300 * MB,
            "sys/fs/cgroup/memory/slurm/uid_1/job_7/memory.stat": f"total_inactive_file {MB}\n",
        },
        201 * MB,
    ),
    "a container that others fill": (
        {
            "proc/self/cgroup": "0::/\n",
            "sys/fs/cgroup/memory.max": 8000 * MB,
            "sys/fs/cgroup/memory.current": 7900 * MB,
        },
        100 * MB,
    ),
    "a container full of cached files": (
        {
            "sys/fs/cgroup/memory.max": 900 * MB,
            "sys/fs/cgroup/memory.current": 900 * MB,
            "sys/fs/cgroup/memory.stat": f"active_file {200 * MB}\ninactive_file {300 * MB}\n",
        },
        500 * MB,
    ),
    "a container full of the kernel's caches": (
        {
            "sys/fs/cgroup/memory.max": 900 * MB,
            "sys/fs/cgroup/memory.current": 900 * MB,
            "sys/fs/cgroup/memory.stat": f"slab_reclaimable {400 * MB}\nslab {450 * MB}\n",
        },
        400 * MB,
    ),
    "a group that stalls before it kills": (
        {
            "sys/fs/cgroup/memory.max": "max",
            "sys/fs/cgroup/memory.high": 500 * MB,
            "sys/fs/cgroup/memory.current": 200 * MB,
        },
        300 * MB,
    ),
    "a limit that is inherited from a hidden group": (
        {
            "sys/fs/cgroup/memory/memory.limit_in_bytes": 2**63 - 4096,
            "sys/fs/cgroup/memory/memory.usage_in_bytes": 100 * MB,
            "sys/fs/cgroup/memory/memory.stat": f"hierarchical_memory_limit {450 * MB}\n",
        },
        350 * MB,
    ),
    "a container that mounts its own group": (
        {
            "proc/self/cgroup": "4:memory:/docker/abc/inner\n",
            "proc/self/mountinfo": V1_MOUNT.format(top="/docker/abc"),
            "sys/fs/cgroup/memory/inner/memory.limit_in_bytes": 300 * MB,
            "sys/fs/cgroup/memory/inner/memory.usage_in_bytes": 50 * MB,
        },
        250 * MB,
    ),
}


@pytest.mark.parametrize("machine", MACHINES)
def test_control_groups(machine, tmp_path, monkeypatch):
    files, free = MACHINES[machine]
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}")
    monkeypatch.setattr(free_memory, "_ROOT", tmp_path)
    assert limits.memory_limit() == 0.8 * free
    with pytest.raises(ob.TooLargeError, match=f"this machine has only {free // MB} MB free"):
        ob.OBMPS(haar(21), [1] * 11 + [0] * 10).amplitudes()


@pytest.mark.parametrize(
    ("memory", "units", "n_units"),
    [
        ("SLURM_MEM_PER_NODE", {"SLURM_CPUS_ON_NODE": 2}, 1),
        ("SLURM_MEM_PER_CPU", {"SLURM_CPUS_ON_NODE": 2}, 2),
        ("SLURM_MEM_PER_GPU", {"SLURM_GPUS_ON_NODE": 2, "SLURM_CPUS_ON_NODE": 8}, 2),
        ("SLURM_MEM_PER_GPU", {"SLURM_JOB_GPUS": "0,3"}, 2),
        ("SLURM_MEM_PER_GPU", {}, 1),
    ],
)
def test_slurm_without_control_groups(memory, units, n_units, monkeypatch):
    granted = psutil.Process().memory_info().rss // 2**21 * 2 + 400
    for name, value in {memory: granted // n_units, **units}.items():
        monkeypatch.setenv(name, str(value))
    assert free_memory.free_bytes() == pytest.approx(400 * 2**20, rel=0.1)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce these limits")
@pytest.mark.parametrize(("limit", "used"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_ulimit(limit, used):
    code = f"""
import resource, numpy as np, psutil, obmps_plugin as ob
def amplitudes(n):
    return ob.OBMPS(np.fft.fft(np.eye(2 * n)) / (2 * n) ** 0.5, [1, 0] * n).amplitudes()
amplitudes(7)
resource.setrlimit(resource.{limit}, (psutil.Process().memory_info().{used} + 300_000_000,) * 2)
print(len(amplitudes(9)))
try:
    amplitudes(10)
except ob.TooLargeError:
    print("refused")
"""
    output = subprocess.check_output([sys.executable, "-c", code], text=True, env=os.environ)
    assert output.split() == ["3124550", "refused"]


def rows(n_rows, n, n_modes):
    return np.random.default_rng(0).multinomial(n, np.ones(n_modes) / n_modes, n_rows)


def shallow_circuit(photons, transmission=1.0, sigma=0.0):
    circ = ob.Circuit.from_kets(photons)
    for layer in range(3):
        for i in range(layer % 2, circ.N - 1, 2):
            circ.bs(0.7, 0.3 * i, i, i + 1)
            circ.loss(transmission, i)
        circ.dephase(sigma, 1)
    return circ


def lab(n, **noise):
    return ob.Experiment(haar(2 * n), [1, 0] * n, **noise)


def two_terms(n):
    return ob.OBMPS.from_superposition(haar(2 * n), {(1, 0) * n: 0.6, (0, 1) * n: 0.8j})


#: The object, the query and its arguments. Each needs some tens of megabytes.
JOBS = {
    "a wide sample": lambda: (ob.OBMPS(brickwork(1500, 2), [1, 0] * 750), "sample", 20),
    "a sample of a tall dense matrix": lambda: (
        ob.OBMPS(np.linalg.qr(np.random.default_rng(0).normal(size=(50_000, 6)))[0], [1] * 6),
        "sample",
        2,
    ),
    "many samples": lambda: (ob.OBMPS(haar(8), [1, 0] * 4), "sample", 200_000),
    "many noisy samples": lambda: (
        lab(4, g2=0.1, efficiency=np.linspace(0.5, 1, 8)),
        "sample",
        150_000,
    ),
    "samples from a table": lambda: (two_terms(7), "sample", 50_000),
    "many probabilities": lambda: (lab(4, transmission=0.9), "probabilities", rows(300_000, 3, 8)),
    "many noisy probabilities": lambda: (
        lab(4, indistinguishability=0.9),
        "log_probabilities",
        rows(200_000, 4, 8),
    ),
    "many amplitudes": lambda: (ob.OBMPS(haar(8), [1, 0] * 4), "amplitudes", rows(300_000, 4, 8)),
    "many amplitudes of two terms": lambda: (two_terms(4), "amplitudes", rows(150_000, 4, 8)),
    "all amplitudes of two terms": lambda: (two_terms(8), "amplitudes"),
    "a lossy distribution": lambda: (lab(8, transmission=0.8), "distribution"),
    "a noisy distribution": lambda: (
        lab(7, transmission=0.8, indistinguishability=0.9),
        "distribution",
    ),
    "dark counts": lambda: (
        ob.Experiment(haar(20), [1] * 3 + [0] * 17, dark_counts=1e-4),
        "distribution",
    ),
    "dark counts in modes that no photon reaches": lambda: (
        ob.Experiment(brickwork(16, 4), [1] * 4 + [0] * 12, dark_counts=1e-6),
        "distribution",
    ),
    "clicks behind unequal detectors": lambda: (
        lab(8, efficiency=np.linspace(0.5, 1, 16), detectors=["threshold", "counting"] * 8),
        "distribution",
    ),
    "samples of real detectors": lambda: (
        lab(8, dark_counts=1e-3, detectors=ob.Detector.multiplexed(3)),
        "sample",
        100_000,
    ),
    "many probabilities of real detectors": lambda: (
        lab(3, dark_counts=1e-3, detectors="threshold"),
        "probabilities",
        rows(200_000, 3, 6).clip(0, 1),
    ),
    "an MPS": lambda: (ob.OBMPS(haar(14), [1, 0] * 7), "to_mps"),
    "an MPO": lambda: (ob.OBMPS(haar(10), [1, 0] * 5), "to_mpo"),
    "a norm of many sources": lambda: (ob.OBMPS(haar(600), [1] * 600), "norm"),
    "a correlator of many sources": lambda: (lab(400, g2=0.01), "moment", [0, 1]),
    "a density matrix": lambda: (shallow_circuit([1, 2, 1, 0], 0.9), "partial_trace", [0, 1, 2, 3]),
    "a marginal of kets": lambda: (
        shallow_circuit([ob.coherent(0.5, 4)] * 8, 0.9),
        "compute_marginal",
        [3],
    ),
}


@pytest.mark.parametrize("job", JOBS)
def test_a_job_stays_within_the_limit_or_is_refused(job):
    subject, query, *arguments = JOBS[job]()
    getattr(subject, query)(*arguments)  # Compile, and import.
    needed = subject.plan(query, *arguments).memory
    for limit in (needed / 4, 1.01 * needed, 3 * needed):
        subject, query, *arguments = JOBS[job]()
        tracemalloc.start()
        try:
            with ob.options(max_memory=limit, threads=2):
                getattr(subject, query)(*arguments)
            assert tracemalloc.get_traced_memory()[1] < limit + MB
        except ob.TooLargeError:
            assert limit < needed
        finally:
            tracemalloc.stop()
