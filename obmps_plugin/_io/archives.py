"""Arrays from NumPy and MATLAB files. Sizes are checked first, and nothing is unpickled."""

import io
import math
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import TooLargeError
from .._base.types import Array
from . import choosing
from .files import FileError, Limit

_FOREIGN = {
    b"\x89HDF": "it is an HDF5 file; save the array as .npy, or from MATLAB with -v7",
    b"MATLAB 7.3": "MATLAB's v7.3 format is HDF5; save the file again with save(..., '-v7')",
    b"\xd0\xcf\x11\xe0": "it is an Excel workbook; save the sheet as CSV",
    **dict.fromkeys(
        (bytes([0x80, protocol]) for protocol in range(2, 6)),
        "it is a pickle, which could run code and is never opened; use numpy.save",
    ),
}
_MATLAB_NUMBERS = ("double", "single", "sparse", "logical", "int", "uint")
_MATLAB_OBJECTS = ("function", "object", "opaque")
# The arrays that scipy.sparse.save_npz writes beside "format", "shape" and "data".
_SPARSE_INDICES = {
    **dict.fromkeys(("csr", "csc", "bsr"), ("indices", "indptr")),
    "coo": ("row", "col", "coords"),
    "dia": ("offsets",),
}


def read(data: bytes, path: str, name: str | None, limit: Limit) -> Array | None:
    """The array of a binary file, or None if the file is of no such kind."""
    for start, cause in _FOREIGN.items():
        if data.startswith(start):
            raise FileError(cause)
    if data.startswith(b"\x93NUMPY"):
        choosing.refuse_name(name)
        with _reading(".npy"):
            return _npy(data, limit)
    if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        with _reading(".npz"), zipfile.ZipFile(io.BytesIO(data)) as archive:
            return _npz(archive, name, limit)
    # Version 4 has no signature, but starts with small 32-bit numbers.
    if _is_mat_5(data) or (path.lower().endswith(".mat") and b"\0\0" in data[:4]):
        with _reading(".mat"):
            if _is_mat_5(data):
                _check_unpacked_size(data, limit)
            return _mat(data, name, limit)
    return None


def shapes(data: bytes) -> dict[str, tuple[int, ...]]:
    """The shape of each named array, in a file from which `read` has taken one."""
    if data.startswith(b"\x93NUMPY"):
        return {}
    if data.startswith(b"PK"):
        with _reading(".npz"), zipfile.ZipFile(io.BytesIO(data)) as archive:
            return _npz_shapes(archive)
    return {key: variable.shape for key, variable in _variables(data).items()}


def _is_mat_5(data: bytes) -> bool:
    return data[124:128] in (b"\x00\x01IM", b"\x01\x00MI")


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    try:
        yield
    except (FileError, TooLargeError):
        raise
    except Exception as error:  # The libraries raise a dozen kinds on a damaged file.
        raise FileError(f"the {kind} file is damaged or cut short ({error})") from None


def _npy_header(stream: Any) -> tuple[tuple[int, ...], np.dtype]:
    formats = np.lib.format
    is_first = formats.read_magic(stream) == (1, 0)
    reader = formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0
    shape, _, dtype = reader(stream)
    return shape, dtype


def _npy(data: bytes, limit: Limit) -> Array:
    stream = io.BytesIO(data)
    shape, dtype = _npy_header(stream)
    if dtype.hasobject:
        raise FileError(
            "it holds Python objects, which are never unpickled; save numpy.array(..., complex)"
        )
    if dtype.kind not in "biufc":
        raise FileError(f"it holds values of type {dtype}, not numbers")
    limit.check_entries(math.prod(shape))
    stream.seek(0)
    array = np.lib.format.read_array(stream, allow_pickle=False)
    if stream.read(6) == b"\x93NUMPY":
        raise FileError("it holds several arrays, one after another; save one to a file")
    return array


def _members(archive: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    return {item.filename[:-4]: item for item in archive.infolist() if item.filename[-4:] == ".npy"}


def _npz_shapes(archive: zipfile.ZipFile) -> dict[str, tuple[int, ...]]:
    found = {}
    for key, item in _members(archive).items():
        with archive.open(item) as stream:
            found[key] = _npy_header(stream)[0]
    return found


def _npz(archive: zipfile.ZipFile, name: str | None, limit: Limit) -> Array:
    members = _members(archive)
    if not members and archive.namelist():
        raise FileError("it is a workbook or a zip archive with no arrays; save the table as CSV")
    # zipfile never unpacks more than the size that an entry declares.
    limit.check_bytes(sum(item.file_size for item in members.values()), "unpacks to")

    def load(key: str) -> Array:
        return _npy(archive.read(members[key]), limit)

    if name is None and (indices := _sparse_indices(archive)):
        from scipy.sparse import load_npz

        for key in ("data", "shape", *indices):
            load(key)  # SciPy checks neither sizes nor types
        assert archive.fp is not None
        archive.fp.seek(0)
        return _dense(load_npz(archive.fp), limit)
    sizes = _npz_shapes(archive)
    matrices = [key for key, shape in sizes.items() if len(shape) >= 2] or list(sizes)
    if name is None and matrices == ["coords"] and "data" in sizes:
        raise FileError(
            "'coords' and 'data' seem to be the parts of a sparse array; "
            "save it dense, or with scipy.sparse.save_npz"
        )
    return choosing.choose(matrices, list(sizes), name, load)


def _sparse_indices(archive: zipfile.ZipFile) -> list[str]:
    """The names of the index arrays if SciPy saved a sparse matrix here, and otherwise none."""
    members = _members(archive)
    if not {"format", "shape", "data"} <= members.keys():
        return []
    with archive.open(members["format"]) as stream:
        shape, dtype = _npy_header(stream)
        if math.prod(shape) != 1 or dtype.kind not in "SU":
            return []
        kind = stream.read(64).replace(b"\0", b"").decode("latin-1")
    return [key for key in _SPARSE_INDICES.get(kind, ()) if key in members]


def _check_unpacked_size(data: bytes, limit: Limit) -> None:
    """A .mat file is a header and tagged elements, which are zlib streams if their type is 15."""
    tag = struct.Struct("<II" if data[126:128] == b"IM" else ">II")
    position, total = 128, 0
    while position + tag.size <= len(data):
        kind, length = tag.unpack_from(data, position)
        position += tag.size
        if kind == 15:
            unpacker = zlib.decompressobj()
            for start in range(position, min(position + length, len(data)), 1 << 14):
                piece = data[start : min(start + (1 << 14), position + length)]
                total += len(unpacker.decompress(piece))
                limit.check_bytes(total, "unpacks to")
        position += length


class _Variable(NamedTuple):
    shape: tuple[int, ...]
    kind: str
    file: io.BytesIO  # a .mat file that holds it


def _variables(data: bytes) -> dict[str, _Variable]:
    """The variables that MATLAB itself would list."""
    from scipy.io.matlab import varmats_from_mat, whosmat

    whole = io.BytesIO(data)
    if not _is_mat_5(data):
        return {key: _Variable(shape, kind, whole) for key, shape, kind in whosmat(whole)}
    found = {}
    # One at a time, since SciPy cannot list a file with a string, a table or a date in it.
    for key, file in varmats_from_mat(whole):
        if not key:
            continue  # MATLAB keeps the insides of function handles and objects under no name.
        try:
            ((_, shape, kind),) = whosmat(file)
        except TypeError:  # Such an object has no shape.
            shape, kind = (1, 1), "object"
        found[key] = _Variable(shape, kind, file)
    return found


def _mat(data: bytes, name: str | None, limit: Limit) -> Array:
    from scipy.io import loadmat

    listed = _variables(data)

    def load(key: str) -> Array:
        shape, kind, file = listed[key]
        if not kind.startswith(_MATLAB_NUMBERS):
            what = "it holds" if key == "None" else f"{key!r} is"  # SciPy may not know the name
            raise FileError(f"{what} a MATLAB {kind}; save the matrix as a variable of its own")
        limit.check_entries(math.prod(shape))
        with warnings.catch_warnings():
            # SciPy announces that sparse matrices will come back as sparse arrays: either will do.
            warnings.simplefilter("ignore", DeprecationWarning)
            value = loadmat(file, variable_names=[key])[key]
        return value if isinstance(value, np.ndarray) else _dense(value, limit)

    objects = [key for key, variable in listed.items() if variable.kind in _MATLAB_OBJECTS]
    matrices = [key for key in listed if listed[key].kind != "char" and key not in objects]
    # To MATLAB a lone number is a matrix too, but nobody means that one beside something larger.
    larger = [
        key for key in matrices if listed[key].shape != (1, 1) or listed[key].kind == "struct"
    ]
    cells = [key for key in matrices if listed[key].kind == "cell"]
    return choosing.choose(larger or (objects + cells)[:1] or matrices, list(listed), name, load)


def _dense(sparse: Any, limit: Limit) -> Array:
    limit.check_entries(math.prod(sparse.shape))
    if hasattr(sparse, "check_format"):
        sparse.check_format(full_check=True)  # toarray trusts the indices
    return np.asarray(sparse.toarray())
