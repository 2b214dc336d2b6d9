"""A mistake gives exit code 2 and one line, which names what to change."""

import os
import pathlib

import pytest

SPLITTER = "fourier:2 --input 1,1"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required: COMMAND"),
        ("simulate", "invalid choice"),
        ("amplitude fourier:2 --output 1,1", "needs --input"),
        ("check fourier:2", "needs --input"),
        (f"sample {SPLITTER} --shot 5", "unrecognized arguments: --shot"),
        (f"amplitude {SPLITTER} --output 1,1 --transmission 0.5", "--transmission"),
        (f"amplitude {SPLITTER} --output 1,1,0", "--output has 3 entries"),
        (f"amplitude {SPLITTER} --output -1,3", "'-1' is not a count"),
        (f"amplitude {SPLITTER} --output 1.5,0.5", "'1.5' is not a count"),
        (f"amplitude {SPLITTER} --output 1,,1", "'' is not a count"),
        (f"amplitude {SPLITTER} --output 1,1 --method glyn", "--method"),
        ("amplitude fourier:3 --input 1,1 --output 1,1,0", "--input has 2 entries"),
        (f"distribution {SPLITTER} --output p.csv", "a file goes to --out"),
        (f"distribution {SPLITTER} --output 1,1 --herald 0=1", "--herald"),
        (f"distribution {SPLITTER} --transmission 1.5", "--transmission"),
        (f"distribution {SPLITTER} --transmission 0,9", "write 0.9"),
        (f"distribution {SPLITTER} --g2 nan", "--g2"),
        (f"distribution {SPLITTER} --top 0", "--top"),
        (f"sample {SPLITTER} --herald 2=1", "--herald names mode 2"),
        (f"sample {SPLITTER} --herald 0=1,0=2", "--herald must name each mode once"),
        (f"sample {SPLITTER} --herald 1", "MODE=COUNT"),
        (f"sample {SPLITTER} --shots -5", "--shots"),
        (f"sample {SPLITTER} --threads 0", "--threads"),
        (f"sample {SPLITTER} --max-memory lots", "--max-memory"),
        (f"sample {SPLITTER} --scheduler=", "--scheduler needs an address"),
        (f"sample {SPLITTER} --imag ragged.csv", "--imag goes with a file"),
        (f"sample {SPLITTER} --out absent/s.csv", "absent/s.csv: No such file"),
        (f"sample {SPLITTER} --out .", "Is a directory"),
        (f"sample {SPLITTER} --out s.npy", "--out writes text"),
        ("sample ragged.csv --input 1,1 --out ./ragged.csv", "which this command reads"),
        ("sample haar:4 --input 1,1,0,0", "haar:M:SEED"),
        ("sample fourier:0 --input 1", "fourier:M"),
        ("sample haar:1000000:1 --input 1", "--max-memory"),
        ("sample absent.csv --input 1,1", "absent.csv: No such file"),
        ("sample ragged.csv --input 1,1", "ragged.csv: line 2: the rows are ragged"),
        (f"mps {SPLITTER}", "required: --out"),
        (f"mps {SPLITTER} --out psi.npz --cutoff 4", "--cutoff-dim"),
        (f"check {SPLITTER} --against walrus", "--against"),
        (f"validate {SPLITTER} ragged.csv", "ragged.csv: line 2"),
        (f"amplitude haar:60:1 --input {'1' * 60} --output {'1' * 60}", "--max-operations changes"),
    ],
)
def test_one_line_and_exit_code_2(obmps, line, message):
    pathlib.Path("ragged.csv").write_text("1,0\n0\n")
    code, out, err = obmps(line)
    assert (code, out) == (2, "")
    assert err.startswith("obmps: error: ")
    assert err.count("\n") == 1
    assert message in err
    assert os.listdir() == ["ragged.csv"]


@pytest.mark.parametrize("command", ["sample", "mps"])
def test_a_failure_keeps_the_old_file(obmps, command):
    pathlib.Path("result").write_text("old")
    assert obmps(f"{command} fourier:2 --input 1,1,1 --out result").code == 2
    assert pathlib.Path("result").read_text() == "old"


def test_a_job_past_both_limits_names_both_flags(obmps):
    run = obmps("distribution haar:6:1 --input 111100 --max-memory 1 --max-operations 1")
    assert run.code == 2
    assert "ob.options" not in run.err
