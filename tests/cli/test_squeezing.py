"""--squeezing"""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

R = [0.5, -0.25, 0]
# A Fourier matrix sends the pairs of input j into outputs 0 and 1 with the phase 2πj/3.
AMPLITUDE = -sum(
    math.tanh(r) * np.exp(2j * np.pi * j / 3) / 3 for j, r in enumerate(R)
) / math.sqrt(math.prod(map(math.cosh, R)))
TEXTS = {
    "column.txt": "0.5\n-0.25\n0\n",
    "row.csv": "r1;r2;r3\r\n0,5;-0,25;0\r\n",
    "table.csv": "Pump at 0.3 W\nmode,r\n0,0.5\n1,-0.25\n2,0\n",
    "list.json": "[0.5, -0.25, 0]",
    "device.json": '{"r": [0.5, -0.25, 0], "dB": [4.3, 2.2, 0]}',
    "decibels.csv": "squeezing (dB)\n4.3\n2.2\n0\n",
    "phases.csv": "0.5,0.1\n0.25,0.2\n0.3,0.3\n",
    "complex.txt": "0.5\n0.2j\n0\n",
}


@pytest.fixture(autouse=True)
def files(obmps):
    for name, text in TEXTS.items():
        Path(name).write_text(text)
    np.save("r.npy", R)
    np.savez("device.npz", matrix=np.eye(3), r=R, r_dB=R)
    savemat("r.mat", {"r": R})


@pytest.mark.parametrize(
    "given",
    ["0.5,-0.25,0", "r.npy", "r.mat", "device.npz:r", "device.json:r", *list(TEXTS)[:4]],
)
def test_a_list_or_a_file(obmps, given):
    run = obmps(f"distribution fourier:3 --squeezing {given} --output 1,1,0 --format json")
    assert json.loads(run.out)["probabilities"] == pytest.approx([abs(AMPLITUDE) ** 2])


def test_the_state(obmps):
    line = "fourier:3 --squeezing r.npy"
    found = json.loads(obmps(f"amplitude {line} --output 1,1,0 --format json").out)["amplitudes"]
    assert complex(*found["re"], *found["im"]) == pytest.approx(AMPLITUDE)
    assert obmps(f"mps {line} --cutoff-dim 8 --out psi.npz").code == 0
    first, middle, last = np.load("psi.npz").values()
    assert first[:, 1] @ middle[:, :, 1] @ last[:, 0] == pytest.approx(AMPLITUDE)


def test_one_number_for_all_and_photons_beside(obmps):
    def chance(flags):
        run = obmps(f"distribution fourier:2 {flags} --format json")
        return json.loads(run.out)["probabilities"][0]

    assert chance("--squeezing 0.5 --output 0,0") == pytest.approx(math.cosh(0.5) ** -2)
    beside = chance("--squeezing 0.5,0 --input 0,1 --output 1,0")
    assert beside == pytest.approx(0.5 / math.cosh(0.5))


def test_sample_validate_and_check(obmps):
    model = "--efficiency 0.7 --detectors threshold --squeezing"
    assert obmps(f"sample haar:4:1 {model} 0.6 --shots 5000 --seed 1 --out s.csv").code == 0
    assert obmps(f"validate haar:4:1 s.csv --budget 1e10 {model} 0.6").code == 0
    assert obmps(f"validate haar:4:1 s.csv --budget 1e10 {model} 0.8").code == 1
    assert "within limits  yes" in obmps(f"sample haar:4:1 {model} 0.6 --plan").out
    assert "strawberryfields: agrees" in obmps("check --squeezing 0.6 --output 1,1,0,0").out


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("0.5,0.5", "2 values, but there are 3 input modes"),
        ("0,5", "write 0.5"),
        ("6dB", "no list such as"),
        ("50", "must lie in"),
        ("0.5 --input 0,1,0", "mode 1 has photons"),
        ("device.npz", "FILE:NAME"),
        ("device.npz:s", "no array 's'"),
        ("device.npz:r_dB", "decibels"),
        ("decibels.csv", "decibels"),
        ("phases.csv", "one row or one column"),
        ("complex.txt", "complex"),
    ],
)
def test_errors_name_the_flag(obmps, flags, cause):
    run = obmps(f"sample fourier:3 --squeezing {flags}")
    assert (run.code, run.out) == (2, "")
    assert "--squeezing" in run.err
    assert cause in run.err


def test_refusals(obmps):
    assert "--input, as in --input 1,1,0,1, or --squeezing" in obmps("sample fourier:3").err
    assert "takes no --squeezing" in obmps("fit fourier:3 s.csv --squeezing 1 --free g2").err
    assert "would replace" in obmps("sample fourier:3 --squeezing row.csv --out row.csv").err
