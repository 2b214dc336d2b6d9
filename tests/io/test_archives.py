"""Matrices in .npy, .npz, .mat and JSON files, and the limits on size."""

import gzip
import json
import pickle
import zipfile

import numpy as np
import pytest
from scipy import sparse
from scipy.io import savemat

import obmps_plugin as ob
from tests.support import gaussian

MATRIX = gaussian(3, 4)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, data):
    with open(name, "wb") as stream:
        stream.write(data if isinstance(data, bytes) else json.dumps(data).encode())
    return name


def assert_loads(path, matrix=MATRIX, **options):
    assert np.array_equal(ob.load_matrix(path, **options), matrix)


@pytest.mark.parametrize("dtype", [bool, np.int8, np.float32, ">c16"])
def test_any_numeric_type_and_order(dtype):
    matrix = np.asfortranarray(np.tril(np.ones((3, 2))), dtype=dtype)
    np.save("m.npy", matrix)
    assert_loads("m.npy", matrix)


@pytest.mark.parametrize("name", ["m.npz", "m.mat"])
def test_named_arrays(name):
    def save(**arrays):
        savemat(name, arrays) if name == "m.mat" else np.savez(name, **arrays)

    save(U=MATRIX, n=3, note="chip")
    assert_loads(name)
    save(U_imag=MATRIX.imag, U_real=MATRIX.real)
    assert_loads(name)
    save(A=MATRIX.real, B=MATRIX.imag)
    with pytest.raises(ValueError, match=r"several arrays \('A', 'B'\).*':A'"):
        ob.load_matrix(name)
    assert_loads(f"{name}:A", imag=f"{name}:B")
    with pytest.raises(ValueError, match="no array 'C', only 'A', 'B'"):
        ob.load_matrix(f"{name}:C")


def test_sparse_matrices_come_back_dense():
    savemat("m.mat", {"U": sparse.csc_array(MATRIX)})
    sparse.save_npz("m.npz", sparse.csr_array(MATRIX))
    assert_loads("m.mat")
    assert_loads("m.npz")


def test_old_matlab_files_and_gzipped_text():
    savemat("m.mat", {"U": MATRIX}, format="4")
    np.savetxt("m.txt.gz", MATRIX)
    assert_loads("m.mat")
    assert_loads("m.txt.gz")


def test_matlab_files_that_are_not_read():
    header = b"MATLAB 7.3 MAT-file, Platform: GLNXA64".ljust(124) + b"\x00\x02IM"
    with pytest.raises(ValueError, match="-v7"):
        ob.load_matrix(write("m.mat", header.ljust(512, b"\0") + b"\x89HDF\r\n\x1a\n"))
    savemat("m.mat", {"chip": {"U": MATRIX}})
    with pytest.raises(ValueError, match="'chip' is a MATLAB struct"):
        ob.load_matrix("m.mat")


class MakesAFile:
    def __reduce__(self):
        return open, ("unpickled", "w")


def test_nothing_is_unpickled(tmp_path):
    objects = np.array([[MakesAFile()]])
    np.save("m.npy", objects)
    np.savez("m.npz", U=objects)
    np.savez("s.npz", format="csr", shape=[1, 1], data=objects)
    write("m.pkl", pickle.dumps(objects))
    for name in ("m.npy", "m.npz", "s.npz", "m.pkl"):
        with pytest.raises(ValueError, match="pickle"):
            ob.load_matrix(name)
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.ones(3), r"shape \(3,\), not a matrix"),
        (np.ones((2, 3, 3)), r"shape \(2, 3, 3\), not a matrix"),
        (np.ones((0, 3)), "not a matrix"),
        (np.array([["1"]]), "not numbers"),
        (np.array([[1, np.nan]]), "row 1, column 2 holds nan"),
    ],
)
def test_arrays_that_are_no_matrix(array, message):
    np.save("m.npy", array)
    with pytest.raises(ValueError, match=message):
        ob.load_matrix("m.npy")


def test_two_arrays_saved_to_one_stream():
    with open("m.npy", "wb") as stream:
        np.save(stream, MATRIX)
        np.save(stream, MATRIX)
    with pytest.raises(ValueError, match="several arrays"):
        ob.load_matrix("m.npy")


def test_files_cut_short(tmp_path):
    np.save("m.npy", MATRIX)
    np.savez("m.npz", MATRIX)
    savemat("m.mat", {"U": MATRIX})
    np.savetxt("m.gz", MATRIX)
    for path in list(tmp_path.iterdir()):
        path.write_bytes(path.read_bytes()[:-30])
        with pytest.raises(ValueError, match=f"{path.name}: .*damaged"):
            ob.load_matrix(path)


def test_workbooks_are_named():
    with zipfile.ZipFile("m.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "<workbook/>")
    with pytest.raises(ValueError, match="save the table as CSV"):
        ob.load_matrix("m.xlsx")


def test_large_files_are_refused_even_if_they_pack_small():
    zeros = np.broadcast_to(0.0, (3600, 3600))
    with open("m.csv", "wb") as stream:
        stream.truncate(100_000_001)
    with open("m.npy", "wb") as stream:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(stream, header)
    np.savez_compressed("m.npz", zeros)
    savemat("m.mat", {"U": zeros}, do_compression=True)
    savemat("s.mat", {"U": sparse.eye_array(10**5, format="csc")})
    sparse.save_npz("s.npz", sparse.eye_array(10**5, format="csr"))
    write("m.gz", gzip.compress(bytes(10**7), 1) * 11)
    for name in ("m.csv", "m.npy", "m.npz", "m.mat", "s.mat", "s.npz", "m.gz"):
        with pytest.raises(ob.TooLargeError, match=f"{name}: .*limit of (100 MB|6,250,000)"):
            ob.load_matrix(name)


def test_json_forms():
    parts = {"real": MATRIX.real.tolist(), "imag": MATRIX.imag.tolist()}
    for entry in (str, lambda z: [z.real, z.imag], lambda z: {"im": z.imag, "re": z.real}):
        assert_loads(write("m.json", [[entry(z) for z in row] for row in MATRIX.tolist()]))
    assert_loads(write("m.json", {"name": "chip", "photons": [1, 0], "matrix": parts}))
    assert_loads(write("m.json", {"U": parts, "V": [[1]]}) + ":U")
    assert_loads(write("m.json", b"// swap\n[[0, 1], [1, 0]]"), [[0, 1], [1, 0]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (b'{"U": [[1]], "V": [[1]]}', "several arrays"),
        (b'{"U": [[1]], "U": [[2]]}', "'U' comes twice"),
        (b'{"U": [[1],\n[2],]}', "line 2: the JSON is not valid"),
        (b'{"re": [[1, 0]], "im": [[1]]}', "shape"),
        (b'{"n": 3}', "no array"),
        (b"[[1, 0], [0]]", "ragged: row 2"),
        (b"[[1, null]]", "row 1, column 2 holds 'null'"),
        (b"[[1, true]]", "row 1, column 2 holds 'true'"),
        (b"[[1, NaN]]", "not a finite number"),
        (b'[["1,234", 1]]', "thousands separator"),
        (b"[1, 0]", "row 1 is '1', not a list"),
        (b"[[[1, 0], [0, 1]], [[0, 1], [0, 0]]]", "pairs, or two matrices"),
        (b"[" * 100_000, "nested too deeply"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_json_refusals(text, message):
    with pytest.raises(ValueError, match=message):
        ob.load_matrix(write("m.json", text))
