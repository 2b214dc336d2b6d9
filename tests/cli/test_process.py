"""The command as a process: help, signals, pipes and a Dask cluster."""

import os
import pathlib
import re
import signal
import subprocess
import sys
import time

import pytest

COMMAND = [sys.executable, "-m", "obmps_plugin"]
ENDLESS = ["sample", "haar:6:1", "--input", "111100", "--shots", "1e8"]
COMMANDS = ["amplitude", "distribution", "sample", "mps", "check", "validate", "fit"]


def start(arguments):
    return subprocess.Popen(
        [*COMMAND, *arguments],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        # A test run in the background inherits an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def test_help_loads_nothing_heavy():
    run = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], "--help"], capture_output=True, text=True
    )
    assert run.returncode == 0
    assert "obmps_plugin._cli.parser" in run.stderr
    assert not re.search(r"\| +(numpy|numba|scipy|quimb|thewalrus)\b", run.stderr)


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_has_examples(obmps, command):
    run = obmps(f"{command} --help")
    assert run.code == 0
    assert f"examples:\n  obmps {command}" in run.out


@pytest.mark.parametrize("source", ["help", "manual"])
def test_the_examples_run(obmps, source):
    manual = pathlib.Path(__file__).parents[2] / "docs" / "command.md"
    text = obmps("--help").out if source == "help" else manual.read_text(encoding="utf-8")
    examples = re.findall(r"(?m)^ *obmps ([a-z].*)", text)
    assert {line.split()[0] for line in examples} == set(COMMANDS)
    for line in examples:
        assert obmps(line).code == 0, line


def test_a_closed_pipe_is_quiet():
    with start(ENDLESS) as process:
        try:
            assert process.stdout.readline().split()[0] == "n0"
            process.stdout.close()
            assert process.wait(300) == 141
            assert process.stderr.read() == ""
        finally:
            process.kill()


@pytest.mark.parametrize(
    ("number", "message"), [(signal.SIGINT, "obmps: interrupted\n"), (signal.SIGTERM, "")]
)
def test_an_interrupted_run_keeps_the_old_file(tmp_path, number, message):
    path = tmp_path / "s.csv"
    path.write_text("old")
    with start([*ENDLESS, "--out", path]) as process:
        try:
            while process.poll() is None and not any(
                draft.stat().st_size for draft in tmp_path.glob(".*.part")
            ):
                time.sleep(0.02)
            process.send_signal(number)
            assert process.communicate(timeout=300) == ("", message)
        finally:
            process.kill()
    assert process.returncode == 128 + number
    assert os.listdir(tmp_path) == ["s.csv"]
    assert path.read_text() == "old"


@pytest.mark.parametrize(
    "line",
    [
        "sample haar:12:1 --input 111111111100 --shots 40000 --seed 3 --format csv",
        f"amplitude haar:26:1 --input {'1' * 26} --output {'1' * 26} --method glynn",
    ],
    ids=["sample", "amplitude"],
)
def test_a_cluster_does_the_work_and_gives_the_same_result(obmps, line):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    ) as cluster:
        run = subprocess.run(
            [*COMMAND, *line.split(), "--scheduler", cluster.scheduler_address],
            capture_output=True,
            text=True,
        )
        assert (run.returncode, run.stderr) == (0, "")
        assert cluster.scheduler.n_tasks > 1
    assert run.stdout == obmps(line).out
