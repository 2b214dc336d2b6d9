"""check and validate: their verdicts and exit codes."""

import csv
import io
import json
import pathlib
import sys

import numpy as np
import pytest

from obmps_plugin._obmps.exact.sweeps import Canonical
from tests.support import expand, haar

CIRCUIT = "haar:5:3 --input 1,1,1,0,0"


def test_check_needs_no_arguments(obmps):
    run = obmps("check")
    assert (run.code, run.err) == (0, "")
    for text in ("thewalrus", "strawberryfields", "MPS bond sizes: 4 6 4", "MPS amplitudes agree"):
        assert text in run.out


def test_check_of_a_file(obmps):
    np.savetxt("chip.csv", haar(3, 2), delimiter=",")
    line = "check chip.csv --input 2,0,1 --against thewalrus"
    expected = pytest.approx(expand(haar(3, 2), [2, 0, 1])[1, 1, 1])
    report = json.loads(obmps(f"{line} --output 1,1,1 --format json").out)
    assert report["ok"] is True
    assert list(report["references"]) == ["thewalrus"]
    assert complex(report["values"]["re"][0], report["values"]["im"][0]) == expected
    (row,) = csv.DictReader(io.StringIO(obmps(f"{line} --output 1,1,1 --format csv").out))
    assert complex(float(row["thewalrus_re"]), float(row["thewalrus_im"])) == expected


def test_check_of_an_experiment(obmps):
    run = obmps("check fourier:2 --input 1,1 --transmission 0.5 --output 0,0 --format json")
    assert run.code == 0
    assert json.loads(run.out)["values"] == [pytest.approx(0.25)]


def test_disagreement_is_exit_code_1(obmps):
    run = obmps(f"check {CIRCUIT} --against thewalrus --atol 1e-30")
    assert (run.code, run.err) == (1, "")


def test_check_catches_a_wrong_mps(obmps, monkeypatch):
    right = Canonical.tensor
    monkeypatch.setattr(Canonical, "tensor", lambda *args: right(*args).conj())
    np.save("faint.npy", 1e-6 * haar(3))
    run = obmps("check faint.npy --input 1,1,0 --against thewalrus")
    assert run.code == 1
    assert "MPS amplitudes DISAGREE" in run.out


def test_validate_reads_what_sample_writes(obmps, monkeypatch):
    text = obmps(f"sample {CIRCUIT} --shots 2000 --seed 1 --transmission 0.9").out
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    run = obmps(f"validate {CIRCUIT} - --transmission 0.9 --format json")
    report = json.loads(run.out)
    assert (run.code, report["ok"], report["shots"]) == (0, True, 2000)
    assert report["log_likelihood_ratio"] > 0
    assert np.shape(report["observed_correlators"]) == (5, 5)


def test_validate_rejects_counts_of_distinguishable_photons(obmps):
    rng = np.random.default_rng(0)
    columns = np.abs(haar(5, 3).T[:3]) ** 2
    samples = sum(rng.multinomial(1, column, 2000) for column in columns)
    np.savetxt("s.csv", np.column_stack(np.unique(samples, axis=0, return_counts=True)), "%d", ",")
    assert obmps(f"validate {CIRCUIT} s.csv").code == 1
    (row,) = csv.DictReader(io.StringIO(obmps(f"validate {CIRCUIT} s.csv --format csv").out))
    assert row["shots"] == "2000"
    assert float(row["indistinguishability"]) < 0.1


@pytest.mark.parametrize("kind", ["table", "csv", "json"])
@pytest.mark.parametrize("command", ["amplitude --output 101 --output 200", "distribution"])
def test_check_reads_what_the_commands_write(obmps, command, kind):
    np.save("lossy.npy", haar(3, 2) * [0.9, 0.7, 1])
    circuit = "lossy.npy --input 1,1,0"
    line = f"check {circuit} --values mine --against thewalrus"
    obmps(f"{command} {circuit} --format {kind} --out mine")
    run = obmps(line)
    assert (run.code, run.err) == (0, "")
    assert "yours: agrees" in run.out
    obmps(f"{command} {circuit} --format {kind} --out mine --transpose")
    run = obmps(line)
    assert run.code == 1
    assert "transposed matrix" in run.out


def test_check_holds_values_to_the_kind_that_their_header_names(obmps):
    np.savetxt("chip.csv", [[0.6, -0.8], [0.8, 0.6]], delimiter=",")
    line = "check chip.csv --input 1,0 --against thewalrus --values mine.csv"
    for name, value, code in [
        *(("amplitude", 0.6, 0), ("amplitude", 0.36, 1)),
        *(("probability", 0.36, 0), ("probability", 0.6, 1)),
    ]:
        pathlib.Path("mine.csv").write_text(f"pattern,{name}\n10,{value}\n")
        assert obmps(line).code == code
    assert json.loads(obmps(f"{line} --format json").out)["yours"] == [0.6]
    (row,) = csv.DictReader(io.StringIO(obmps(f"{line} --format csv").out))
    assert (float(row["yours"]), float(row["obmps"])) == (0.6, pytest.approx(0.36))
    assert "which this command reads" in obmps(f"{line} --out mine.csv").err


@pytest.mark.parametrize("kind", ["table", "csv", "json"])
def test_validate_reads_heralded_samples(obmps, kind):
    obmps(f"sample {CIRCUIT} --herald 1=1 --shots 2000 --seed 1 --format {kind} --out s")
    run = obmps(f"validate {CIRCUIT} s --herald 1=1")
    assert (run.code, run.err) == (0, "")
    assert obmps(f"validate {CIRCUIT} s --herald 1=0").code == 1
    for other in ("", "--herald 2=1"):
        run = obmps(f"validate {CIRCUIT} s {other}")
        assert run.code == 2
        assert "give the same --herald" in run.err


@pytest.mark.parametrize("herald", ["", "--herald 1=1"])
def test_validate_reads_the_modes_that_fired(obmps, herald):
    obmps(f"sample {CIRCUIT} {herald} --shots 1000 --seed 1 --out s.json")
    saved = json.loads(pathlib.Path("s.json").read_text())
    fired = [np.repeat(saved["modes"], pattern) + 1 for pattern in saved["samples"]]
    np.savetxt("fired.csv", fired, "%d", ",")
    line = f"validate {CIRCUIT} fired.csv {herald}"
    run = obmps(f"{line} --modes-from 1")
    assert run == obmps(f"validate {CIRCUIT} s.json {herald}")
    assert run.code == 0
    for flag, message in [
        ("", "modes that fired, give --modes-from"),
        ("--modes-from 0", "no mode 5: with --modes-from at 0"),
        ("--modes-from 2", "--modes-from: invalid choice"),
    ]:
        run = obmps(f"{line} {flag}")
        assert run.code == 2
        assert message in run.err
