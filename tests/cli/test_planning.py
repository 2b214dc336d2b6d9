"""``--plan``: the price of a command, with nothing run or written."""

import json

import pytest

import obmps_plugin as ob
from tests.support import haar

PHOTONS = [1, 1, 1, 0, 0, 0]
STATE, LAB = ob.OBMPS(haar(6, 7), PHOTONS), ob.Experiment(haar(6, 7), PHOTONS, g2=0.1)


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("amplitude --output 300000", lambda: STATE.plan("amplitude", [3, 0, 0, 0, 0, 0])),
        ("mps --max-bond 2 --cutoff 0.1", lambda: STATE.plan("to_mps", max_bond=2, cutoff=0.1)),
        ("mps --herald 0=1", lambda: STATE.project({0: 1}).plan("to_mps")),
        ("distribution --g2 0.1 --herald 0=1", lambda: LAB.plan("distribution", herald={0: 1})),
        (
            "distribution --g2 0.1 --output 110000",
            lambda: LAB.plan("probability", [1, 1, 0, 0, 0, 0]),
        ),
        ("sample --g2 0.1 --shots 500", lambda: LAB.plan("sample", 500)),
    ],
)
def test_the_plan_is_the_librarys(flags, expected, obmps):
    command, rest = flags.split(maxsplit=1)
    shown = json.loads(obmps(f"{command} haar:6:7 --input 111000 {rest} --plan --format json").out)
    for name in ("method", "operations", "seconds", "fallback", "is_upper_bound"):
        assert shown[name] == getattr(expected(), name)
    assert shown["within_limits"]


def test_a_vast_job_has_a_plan_and_leaves_its_file_alone(obmps, tmp_path):
    (tmp_path / "old.csv").write_text("mine")
    result = obmps(
        f"sample haar:120:1 --input {'10' * 60} --shots 5 --plan --out {tmp_path}/old.csv"
    )
    assert result.code == 0
    assert "years on one core" in result.out
    assert result.out.splitlines()[-1].split() == ["within", "limits", "no"]
    assert (tmp_path / "old.csv").read_text() == "mine"


def test_a_refusal_suggests_only_what_the_command_has(obmps):
    error = obmps(f"distribution haar:40:1 --input {'10' * 20}").err
    assert "`obmps sample` would fit" in error
    assert "marginal" not in error
    error = obmps(f"mps haar:20:1 --input {'10' * 10} --max-memory 300MB --out never.npz").err
    assert "--max-bond " in error
