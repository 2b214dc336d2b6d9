"""amplitude, distribution, sample and mps, against plain expansions and closed forms."""

import csv
import io
import json
import math
from decimal import Decimal

import numpy as np
import pytest
import quimb.tensor as qtn

import obmps_plugin as ob
from tests import oracle
from tests.support import SPLITTER, expand, fit, gaussian, haar

CIRCUIT = "haar:4:7 --input 1,2,0,1"
AMPLITUDES = expand(haar(4, 7), [1, 2, 0, 1])
PROBABILITIES = {pattern: abs(value) ** 2 for pattern, value in AMPLITUDES.items()}


def answer(run):
    assert (run.code, run.err) == (0, "")
    return json.loads(run.out)


def probabilities(run):
    found = answer(run)
    return dict(zip(map(tuple, found["patterns"]), found["probabilities"], strict=True))


def test_amplitude_in_each_format(obmps):
    line = f"amplitude {CIRCUIT} --output 0,1,3,0"
    expected = pytest.approx(AMPLITUDES[0, 1, 3, 0], rel=1e-11, abs=0)
    pattern, value, probability = obmps(line).out.splitlines()[1].split()
    assert (pattern, complex(value)) == ("0,1,3,0", expected)
    assert float(probability) == pytest.approx(PROBABILITIES[0, 1, 3, 0])
    (row,) = csv.DictReader(io.StringIO(obmps(f"{line} --format csv").out))
    assert (row["n2"], complex(float(row["re"]), float(row["im"]))) == ("3", expected)
    found = answer(obmps(f"{line} --pattern 1000 --format json"))
    real, imag = found["amplitudes"]["re"], found["amplitudes"]["im"]
    assert list(map(complex, real, imag)) == [expected, 0]


def test_amplitude_from_two_transposed_files(obmps):
    matrix = gaussian(3, 2)
    np.savetxt("re.csv", matrix.real.T, delimiter=",")
    np.save("im.npy", matrix.imag.T)
    run = obmps("amplitude re.csv --imag im.npy --transpose --photons 2,1 --output 1,0,2")
    assert complex(run.out.split()[-2]) == pytest.approx(expand(matrix, [2, 1])[1, 0, 2])


def test_the_sign_of_the_fourier_matrix(obmps):
    run = obmps("amplitude fourier:4 --input 0100 --output 0100")
    assert complex(run.out.split()[-2]) == 0.5j
    run = obmps("amplitude fourier:3 --input 010 --output 001")
    assert complex(run.out.split()[-2]) == pytest.approx(np.exp(4j * np.pi / 3) / np.sqrt(3))


@pytest.mark.parametrize("power", [-200, 200])
def test_amplitudes_beyond_a_float(obmps, power):
    np.save("m.npy", [[2 * 10.0**power]])
    run = obmps("amplitude m.npy --input 3 --output 3 --format json")
    found = json.loads(run.out, parse_float=Decimal)
    assert float(found["amplitudes"]["re"][0].scaleb(-3 * power)) == pytest.approx(8)
    assert float(found["probabilities"][0].scaleb(-6 * power)) == pytest.approx(64)
    assert f"8e{3 * power:+d}+0j" in obmps("amplitude m.npy --input 3 --output 3").out


def test_distribution_in_each_format(obmps):
    line = f"distribution {CIRCUIT}"
    assert probabilities(obmps(f"{line} --format json")) == pytest.approx(PROBABILITIES)
    assert obmps(f"{line} --out p.csv") == (0, "", "")
    table = np.loadtxt("p.csv", delimiter=",", skiprows=1)
    expected = pytest.approx(PROBABILITIES, rel=1e-12, abs=0)
    assert {tuple(row[:4]): row[4] for row in table} == expected
    _, *rows, total = obmps(f"{line} --top 2").out.splitlines()
    likeliest = sorted(PROBABILITIES, key=PROBABILITIES.get)[:-3:-1]
    assert [row.split()[0] for row in rows] == [",".join(map(str, p)) for p in likeliest]
    assert total == "# 35 patterns in all, with total probability 1"


def test_distribution_with_a_herald(obmps):
    run = obmps(f"distribution {CIRCUIT} --herald 2=1 --herald 0=0 --format json")
    kept = {(p[1], p[3]): value for p, value in PROBABILITIES.items() if (p[0], p[2]) == (0, 1)}
    assert answer(run)["modes"] == [1, 3]
    assert probabilities(run) == pytest.approx(kept)


@pytest.mark.parametrize(
    ("flags", "pattern", "expected"),
    [
        ("--indistinguishability 0.8", "1,1", 0.1),
        ("--gram gram.txt", "1,1", (1 - 0.36) / 2),
        ("--transmission 0.5,0.8", "0,0", 0.1),
        ("--efficiency 1,0.5", "0,1", 0.25),
        ("--detectors threshold", "1,0", 0.5),
    ],
)
def test_imperfections_on_a_splitter(obmps, flags, pattern, expected):
    np.savetxt("gram.txt", [[1, 0.6j], [-0.6j, 1]])
    run = obmps(f"distribution fourier:2 --input 1,1 --output {pattern} {flags} --format json")
    assert answer(run)["probabilities"] == [pytest.approx(expected)]


def test_g2_adds_photons(obmps):
    found = probabilities(obmps("distribution fourier:1 --input 1 --g2 0.05 --format json"))
    assert 2 * found[(2,)] / (found[(1,)] + 2 * found[(2,)]) ** 2 == pytest.approx(0.05)


@pytest.mark.parametrize("name", ["s.txt", "s.csv", "s.json"])
def test_samples_are_the_librarys_and_read_back(obmps, name):
    assert obmps(f"sample {CIRCUIT} --shots 3e3 --seed 5 --threads 2 --out {name}") == (0, "", "")
    samples = ob.load_samples(name, 4).patterns
    assert np.array_equal(samples, ob.Experiment(haar(4, 7), [1, 2, 0, 1]).sample(3000, seed=5))
    assert fit(samples, PROBABILITIES) > 1e-3


def test_sampling_with_conditions(obmps):
    flags = "--transmission 0.7 --herald 1=1 --min-photons 2 --shots 50 --seed 1 --format json"
    found = answer(obmps(f"sample {CIRCUIT} {flags}"))
    assert found["modes"] == [0, 2, 3]
    assert np.shape(found["samples"]) == (50, 3)
    assert set(np.sum(found["samples"], axis=1)) == {2, 3}


def test_no_shots(obmps):
    assert answer(obmps(f"sample {CIRCUIT} --shots 0 --format json"))["samples"] == []


def test_two_lines_of_quimb_load_the_mps(obmps):
    summary = answer(obmps(f"mps {CIRCUIT} --out psi.npz --format json"))
    with np.load("psi.npz") as arrays:
        psi = qtn.MatrixProductState(arrays.values())
    assert summary["bond_sizes"] == psi.bond_sizes()
    assert {pattern: psi.amplitude(pattern) for pattern in AMPLITUDES} == pytest.approx(AMPLITUDES)


def test_a_heralded_mps_of_one_site(obmps):
    np.save("m.npy", SPLITTER)
    assert obmps("mps m.npy --input 1,1 --herald 0=0 --out psi.npz").code == 0
    with np.load("psi.npz") as arrays:
        assert arrays["site_0"] == pytest.approx([0, 0, -math.sqrt(0.5)])


@pytest.mark.filterwarnings("default")
def test_truncation_is_reported_in_one_line(obmps):
    run = obmps("mps fourier:2 --input 2,0 --cutoff-dim 2 --out psi.npz --format json")
    assert json.loads(run.out)["discarded_weight"] == pytest.approx(0.5)
    assert run.err == "obmps: warning: the cutoffs dropped 50% of the state's weight\n"


def test_interleaved_columns(obmps):
    np.savetxt("m.txt", [[0.6, 0, 0, 0.8], [0, 0.8, 0.6, 0]])
    line = "amplitude m.txt --input 1,0 --output 0,1"
    assert complex(obmps(f"{line} --interleaved").out.split()[-2]) == pytest.approx(0.8j)
    assert "give --interleaved" in obmps(line).err
    assert "--interleaved and --imag" in obmps(f"{line} --interleaved --imag m.txt").err
    assert "goes with a file" in obmps(f"distribution {CIRCUIT} --interleaved").err


def test_real_sources_and_detectors(obmps):
    flags = (
        "--brightness 0.8 --g2 0.1,0,0,0.05 --indistinguishability 0.9,0.8,1,1 --dark-counts 0.01 "
        "--detectors threshold,multiplexed:3,saturating:2,counting --max-photons 3 "
        "--postselect 0+1=1,3=1 --format json"
    )
    exact = oracle.distribution(
        haar(4, 7),
        [1, 2, 0, 1],
        brightness=0.8,
        g2=[0.1, 0, 0, 0.05],
        indistinguishability=[0.9, 0.8, 1, 1],
        dark_counts=0.01,
        detectors=["threshold", ("multiplexed", 3), ("saturating", 2), "counting"],
    )
    exact = {t: p for t, p in exact.items() if t[0] + t[1] == t[3] == 1 and sum(t) <= 3}
    found = answer(obmps(f"distribution {CIRCUIT} {flags}"))
    found = dict(zip(map(tuple, found["patterns"]), found["probabilities"], strict=True))
    assert found == pytest.approx(exact, rel=1e-10, abs=0)
    assert fit(answer(obmps(f"sample {CIRCUIT} {flags} --seed 1"))["samples"], exact) > 1e-4


@pytest.mark.parametrize(
    "flag",
    [
        "--detectors multiplexed",
        "--detectors threshold,counting",
        "--dark-counts=-1",
        "--postselect 0+9=1",
        "--postselect 0,1=1",
        "--postselect 0=1,0=2",
        "--max-photons 1 --output 1,0,0,0",
    ],
)
def test_a_bad_flag_of_a_real_laboratory_is_named(obmps, flag):
    run = obmps(f"distribution {CIRCUIT} {flag}")
    assert run.code == 2
    assert flag.split()[0].split("=")[0] in run.err
