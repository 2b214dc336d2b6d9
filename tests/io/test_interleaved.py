"""Real and imaginary columns in turn."""

import json

import numpy as np
import pytest
from scipy.io import savemat

import obmps_plugin as ob
from tests.support import gaussian

MATRIX = [[0.5 + 0.25j, -0.125j], [-0.75, 0.1 - 0.2j]]
PARTS = "0.5,0.25,0,-0.125\n-0.75,0,0.1,-0.2\n"


@pytest.mark.parametrize(
    "text",
    [
        PARTS,
        "0.5\t0.25\t0\t-0.125\t\n-0.75\t0\t0.1\t-0.2\t\n",
        f"Real and imaginary parts\n{PARTS}",
        f"r1,i1,r2,i2\n{PARTS}",
        f"re1,im1,re2,im2\n{PARTS}",
        "r2,i2,r1,i1\n0,-0.125,0.5,0.25\n0.1,-0.2,-0.75,0\n",
        "out2,-0.75,0,0.1,-0.2\nout1,0.5,0.25,0,-0.125\n",
    ],
)
def test_text(file, text):
    assert ob.load_matrix(file(text), interleaved=True).tolist() == MATRIX


def test_a_swap_has_no_column_of_row_numbers(file):
    assert ob.load_matrix(file("0 0 1 0\n1 0 0 0\n"), interleaved=True).tolist() == [[0, 1], [1, 0]]


@pytest.mark.parametrize("name", ["m.npy", "m.mat", "m.json", "m.txt"])
def test_columns_of_the_file_are_joined_before_it_is_transposed(tmp_path, name):
    matrix = gaussian(4, 3)
    parts = np.ascontiguousarray(matrix).view(float)
    np.save(tmp_path / "m.npy", parts)
    savemat(tmp_path / "m.mat", {"U": parts})
    (tmp_path / "m.json").write_text(json.dumps(parts.tolist()))
    np.savetxt(tmp_path / "m.txt", parts)
    assert np.array_equal(ob.load_matrix(tmp_path / name, interleaved=True), matrix)
    loaded = ob.load_matrix(tmp_path / name, interleaved=True, transpose=True)
    assert np.array_equal(loaded, matrix.T)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.6,0,0.8\n0,0.8,0.6\n", "`interleaved` needs two columns for each entry, but it has 3"),
        ("0.6,0.8j\n0.8j,0.6\n", "complex numbers already; leave `interleaved` out"),
        (f"re1,re2,im1,im2\n{PARTS}", "line 1: .* do not alternate"),
        (f"im1,re1,im2,re2\n{PARTS}", "line 1: .* do not alternate"),
        ("re,0.6,0\nim,0,0.8\n", "line 1: .* do not alternate"),
        (f"abs1,phase1,abs2,phase2\n{PARTS}", "line 1: moduli and phases"),
        (f"{PARTS}\n{PARTS}", "line 4: a second matrix"),
    ],
)
def test_files_that_say_otherwise(file, text, message):
    with pytest.raises(ValueError, match=message):
        ob.load_matrix(file(text), interleaved=True)


def test_arguments(file):
    with pytest.raises(TypeError, match="`interleaved` must be True or False"):
        ob.load_matrix(file(PARTS), interleaved="yes")
    with pytest.raises(ValueError, match="`interleaved` and `imag`"):
        ob.load_matrix(file(PARTS), interleaved=True, imag=file(PARTS))
