"""`obmps fit`, from the files that `obmps sample` writes."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

from tests.support import haar

X = "indistinguishability"


@pytest.fixture
def fit(obmps):
    truth = f"--{X} 0.8 --efficiency 0.7"
    for name, photons in (("a", "1110"), ("b", "0111")):
        obmps(f"sample haar:4:7 --input {photons} {truth} --shots 2e4 --seed 1 --out {name}.csv")
    return lambda flags: obmps(f"fit haar:4:7 a.csv --input 1110 {flags}")


def test_every_format(fit):
    flags = f"--free {X},efficiency,dark-counts --uniform efficiency --complete"
    run = fit(f"{flags} --format json")
    found = json.loads(run.out)
    assert (run.code, found["converged"], found["unidentified"]) == (0, True, [])
    assert abs(found["values"][X] - 0.8) < 4 * found["stderr"][X] < 0.1
    assert found["values"]["efficiency"] == pytest.approx([0.7] * 4, abs=0.01)
    rows = {
        row["name"]: row for row in csv.DictReader(fit(f"{flags} --format csv").out.splitlines())
    }
    assert float(rows["efficiency[3]"]["stderr"]) == found["stderr"]["efficiency"][3]
    assert fit(flags).out.startswith("Converged: 20000 events")


def test_two_runs_give_the_whole_matrix(fit):
    run = fit(f"--run 0111 b.csv --{X} 0.8 --efficiency 0.7 --free matrix --save-matrix u.npy")
    assert (run.code, "40000 events" in run.out) == (0, True)
    assert np.load("u.npy") == pytest.approx(haar(4, 7), abs=0.03)


@pytest.mark.filterwarnings("always::RuntimeWarning")
def test_a_fit_that_stops_early_exits_with_1(fit):
    run = fit(f"--free matrix,{X} --efficiency 0.7 --max-steps 1")
    assert (run.code, "not converged" in run.err) == (1, True)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--free loss", "--free"),
        (f"--free {X} --uniform g2", "--uniform"),
        (f"--free {X}", "cannot occur"),
        ("--free matrix --save-matrix u.csv", "--save-matrix"),
        ("--free matrix --run b.csv 0111", "--run"),
        ("--free matrix --run 0,1,1 b.csv", "--run needs"),
        ("--free g2 --save-matrix u.npy", "--save-matrix needs"),
        ("--free matrix --run 0111 b.csv --out b.csv", "would replace b.csv"),
    ],
)
def test_bad_input_is_named_and_loses_nothing(fit, flags, message):
    before, run = Path("b.csv").read_bytes(), fit(flags)
    assert (run.code, message in run.err, Path("b.csv").read_bytes()) == (2, True, before)
