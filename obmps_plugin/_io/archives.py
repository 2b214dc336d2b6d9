"""Arrays from NumPy and MATLAB files. Sizes are checked first, and nothing is unpickled."""

import io
import math
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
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
# `scipy.sparse.save_npz` writes all of the first arrays, and one or two of the second.
_SPARSE, _SPARSE_INDICES = {"format", "shape", "data"}, {"indices", "row", "coords", "offsets"}
_UNNAMED = ""


class Archive(NamedTuple):
    """The `shapes` of a file's named arrays, those that may be the one meant, and their reader."""

    shapes: dict[str, tuple[int, ...]]
    matrices: list[str]
    load: Callable[[str], Array]

    def chosen(self, name: str | None) -> Array:
        if not self.shapes:
            choosing.refuse_name(name)
        return choosing.choose(self.matrices, list(self.shapes), name, self.load)


def opened(data: bytes, path: str, limit: Limit) -> Archive | None:
    """The arrays of a binary file, or None if the file is of no such kind."""
    for start, cause in _FOREIGN.items():
        if data.startswith(start):
            raise FileError(cause)
    if data.startswith(b"\x93NUMPY"):
        return Archive({}, [_UNNAMED], _reading(".npy")(lambda _: _npy(data, limit)))
    if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _npz(data, limit)
    # Version 4 has no signature, but starts with small 32-bit numbers.
    if _is_mat_5(data) or (path.lower().endswith(".mat") and b"\0\0" in data[:4]):
        return _mat(data, limit)
    return None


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


@_reading(".npz")
def _npz(data: bytes, limit: Limit) -> Archive:
    archive = zipfile.ZipFile(io.BytesIO(data))
    members = {
        item.filename[:-4]: item for item in archive.filelist if item.filename[-4:] == ".npy"
    }
    if not members and archive.filelist:
        raise FileError("it is a workbook or a zip archive with no arrays; save the table as CSV")
    # zipfile never unpacks more than the size that an entry declares.
    limit.check_bytes(sum(item.file_size for item in members.values()), "unpacks to")
    shapes = {key: _npy_header(archive.open(item))[0] for key, item in members.items()}
    matrices = [key for key, shape in shapes.items() if len(shape) >= 2] or list(shapes)
    is_by_scipy = shapes.keys() >= _SPARSE and shapes.keys() & _SPARSE_INDICES
    if is_by_scipy or (matrices == ["coords"] and "data" in shapes):
        matrices = [_UNNAMED]

    @_reading(".npz")
    def load(key: str) -> Array:
        if key in members:
            return _npy(archive.read(members[key]), limit)
        if not is_by_scipy:
            raise FileError(
                "'coords' and 'data' seem to be the parts of a sparse array; "
                "save it dense, or with scipy.sparse.save_npz"
            )
        from scipy.sparse import load_npz

        for part in members.keys() & {"data", "shape", "indptr", "col", *_SPARSE_INDICES}:
            load(part)  # SciPy checks neither sizes nor types.
        return _dense(load_npz(io.BytesIO(data)), limit)

    return Archive(shapes, matrices, load)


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


@_reading(".mat")
def _mat(data: bytes, limit: Limit) -> Archive:
    from scipy.io import loadmat

    if _is_mat_5(data):
        _check_unpacked_size(data, limit)
    listed = _variables(data)

    @_reading(".mat")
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
    shapes = {key: variable.shape for key, variable in listed.items()}
    return Archive(shapes, larger or (objects + cells)[:1] or matrices, load)


def _dense(sparse: Any, limit: Limit) -> Array:
    limit.check_entries(math.prod(sparse.shape))
    if hasattr(sparse, "check_format"):
        sparse.check_format(full_check=True)  # toarray trusts the indices
    return np.asarray(sparse.toarray())
