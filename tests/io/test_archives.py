"""Matrices in .npy, .npz, .mat and JSON files, and the limits on size."""

import gzip
import json
import pickle
import struct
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


def element(kind, payload):
    return struct.pack("<II", kind, len(payload)) + payload + bytes(-len(payload) % 8)


def variable(matlab_class, *parts):
    return element(14, element(6, struct.pack("<II", matlab_class, 0)) + b"".join(parts))


def numeric(matlab_class, name, kind, payload, length):
    shape = element(5, struct.pack("<ii", 1, length))
    return variable(matlab_class, shape, element(1, name), element(kind, payload))


# As MATLAB stores them. The insides of both go in a last variable of bytes, which has no name.
WORKSPACE = numeric(9, b"", 2, bytes(range(64)), 64)
INSIDE = numeric(13, b"", 6, bytes(24), 6)
HANDLE = variable(16, element(5, struct.pack("<ii", 1, 1)), element(1, b"fit"), INSIDE)
TABLE = variable(17, element(1, b"log"), element(1, b"MCOS"), element(1, b"table"), INSIDE)


@pytest.mark.parametrize(
    ("other", "kind"), [(HANDLE, "function"), (TABLE, "object")], ids=["f", "t"]
)
@pytest.mark.parametrize("is_packed", [False, True])
def test_matlab_objects_are_no_matrices_and_hide_none(tmp_path, other, kind, is_packed):
    def save(**arrays):
        savemat("m.mat", arrays, do_compression=is_packed)
        data = (tmp_path / "m.mat").read_bytes()
        return write("m.mat", data[:128] + other + data[128:] + WORKSPACE)

    assert_loads(save(U=MATRIX, n=3))
    assert_loads("m.mat:U")
    assert_loads(save(U_re=MATRIX.real, U_im=MATRIX.imag))
    samples = ob.load_samples(save(shots=[[1, 1, 0], [0, 2, 0]], counts=[[5], [7]]) + ":shots", 3)
    assert samples.counts.tolist() == [5, 7]
    for arrays in ({}, {"n": 3}):
        with pytest.raises(ValueError, match=f"a MATLAB {kind}; save the matrix as a variable"):
            ob.load_matrix(save(**arrays))


def test_a_number_beside_a_cell_is_not_the_matrix():
    cell = np.empty((1, 1), object)
    cell[0, 0] = MATRIX
    savemat("m.mat", {"chips": cell, "n": 3})
    with pytest.raises(ValueError, match="'chips' is a MATLAB cell"):
        ob.load_matrix("m.mat")


@pytest.mark.parametrize("kind", ["dense", "csr", 2, ["out", "in"], b"coo"])
def test_keys_that_only_look_like_those_of_a_sparse_matrix(kind):
    np.savez("m.npz", data=MATRIX, shape=MATRIX.shape, format=kind)
    assert_loads("m.npz")


@pytest.mark.parametrize("kind", ["csr", "csc", "bsr", "coo", "dia"])
def test_every_sparse_format(kind):
    sparse.save_npz("m.npz", sparse.csr_array(MATRIX).asformat(kind))
    assert_loads("m.npz")


def test_the_places_of_sparse_entries_are_not_the_matrix():
    np.savez("m.npz", data=[0.6, 0.8], coords=[[0, 1], [1, 0]], shape=[2, 2], fill_value=0)
    with pytest.raises(ValueError, match="parts of a sparse array"):
        ob.load_matrix("m.npz")


class MakesAFile:
    def __reduce__(self):
        return open, ("unpickled", "w")


def test_nothing_is_unpickled(tmp_path):
    objects = np.array([[MakesAFile()]])
    np.save("m.npy", objects)
    np.savez("m.npz", U=objects)
    np.savez("s.npz", format="csr", shape=[1, 1], data=objects, indices=[0], indptr=[0, 1])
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
