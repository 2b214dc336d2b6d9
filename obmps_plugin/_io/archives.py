"""Arrays from NumPy and MATLAB files. Sizes are checked first, and nothing is unpickled."""

import io
import math
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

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
    is_version_5 = data[124:128] in (b"\x00\x01IM", b"\x01\x00MI")
    # Version 4 has no signature, but starts with small 32-bit numbers.
    if is_version_5 or (path.lower().endswith(".mat") and b"\0\0" in data[:4]):
        with _reading(".mat"):
            if is_version_5:
                _check_unpacked_size(data, limit)
            return _mat(data, name, limit)
    return None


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


def _npz(archive: zipfile.ZipFile, name: str | None, limit: Limit) -> Array:
    members = {
        item.filename[:-4]: item for item in archive.infolist() if item.filename[-4:] == ".npy"
    }
    if not members and archive.namelist():
        raise FileError("it is a workbook or a zip archive with no arrays; save the table as CSV")
    # zipfile never unpacks more than the size that an entry declares.
    limit.check_bytes(sum(item.file_size for item in members.values()), "unpacks to")
    if name is None and {"format", "shape", "data"} <= members.keys():
        from scipy.sparse import load_npz

        for key in members.keys() - {"format"}:
            _npy(archive.read(members[key]), limit)
        assert archive.fp is not None
        archive.fp.seek(0)
        return _dense(load_npz(archive.fp), limit)
    shapes = {}
    for key, item in members.items():
        with archive.open(item) as stream:
            shapes[key] = _npy_header(stream)[0]
    matrices = [key for key, shape in shapes.items() if len(shape) >= 2] or list(shapes)
    return choosing.choose(
        matrices, list(shapes), name, lambda key: _npy(archive.read(members[key]), limit)
    )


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


def _mat(data: bytes, name: str | None, limit: Limit) -> Array:
    from scipy.io import loadmat, whosmat

    listed = {key: (shape, kind) for key, shape, kind in whosmat(io.BytesIO(data))}

    def load(key: str) -> Array:
        shape, kind = listed[key]
        if not kind.startswith(_MATLAB_NUMBERS):
            raise FileError(f"{key!r} is a MATLAB {kind}; save the matrix as a variable of its own")
        limit.check_entries(math.prod(shape))
        with warnings.catch_warnings():
            # SciPy announces that sparse matrices will come back as sparse arrays: either will do.
            warnings.simplefilter("ignore", DeprecationWarning)
            value = loadmat(io.BytesIO(data), variable_names=[key])[key]
        return value if isinstance(value, np.ndarray) else _dense(value, limit)

    # To MATLAB a lone number is a matrix too, but nobody means that one.
    matrices = [key for key, (shape, kind) in listed.items() if kind != "char"]
    larger = [key for key in matrices if listed[key][0] != (1, 1) or listed[key][1] == "struct"]
    return choosing.choose(larger or matrices, list(listed), name, load)


def _dense(sparse: Any, limit: Limit) -> Array:
    limit.check_entries(math.prod(sparse.shape))
    if hasattr(sparse, "check_format"):
        sparse.check_format(full_check=True)  # toarray trusts the indices
    return np.asarray(sparse.toarray())
