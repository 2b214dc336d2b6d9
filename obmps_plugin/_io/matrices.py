"""Reading a matrix from a file of any supported kind."""

import os
import re

import numpy as np

from .._base import limits
from .._base.types import Array
from . import archives, choosing, files, json_arrays, text_matrices
from .files import FileError

LIMIT = files.Limit(n_bytes=100_000_000, entries=2500 * 2500)

# Bytes of Python objects that a byte of text may turn into.
_TEXT_GROWTH = 20


def load_matrix(
    path: str | os.PathLike[str],
    *,
    imag: str | os.PathLike[str] | None = None,
    transpose: bool = False,
    interleaved: bool = False,
) -> Array:
    """Read a matrix from ``.npy``, ``.npz``, ``.mat``, JSON or text.

    Text may be separated by commas, semicolons, tabs or spaces, and have comments, titles, headers,
    labels, decimal commas, and real and imaginary columns paired by their headers. Entries may be
    spelled as Python, MATLAB or Mathematica write them. Nothing is unpickled or evaluated.

    Parameters
    ----------
    path : str or path
        The file. Where it holds several named arrays, ``"chip.mat:U"`` chooses one.
    imag : str or path, optional
        A second file with the imaginary parts, when `path` has the real ones.
    transpose : bool
        The file is stored ``[in, out]``. Nothing is conjugated.
    interleaved : bool
        The columns of the file are real and imaginary parts in turn, and no header says so.

    Returns
    -------
    numpy.ndarray
        Complex and dense, ``U[out, in]``.

    Raises
    ------
    ValueError
        If the file is damaged or can be read in two ways. The message names the line and the cause.
    TooLargeError
        Past 100 MB, on disk or unpacked, or 2500 × 2500 entries.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "chip.csv")
    ...     _ = path.write_text(";in1;in2\\nout1;0,6;0,8i\\nout2;0,8i;0,6\\n")
    ...     load_matrix(path).tolist()
    [[(0.6+0j), 0.8j], [0.8j, (0.6+0j)]]
    """
    for name, flag in (("transpose", transpose), ("interleaved", interleaved)):
        if not isinstance(flag, bool | np.bool_):
            raise TypeError(f"`{name}` must be True or False, not {flag!r}")
    if interleaved and imag is not None:
        raise ValueError("`interleaved` and `imag` both give the imaginary parts; leave one out")
    matrix = _load(*files.locate(path, "path"), transpose, interleaved)
    if imag is not None:
        parts = _load(*files.locate(imag, "imag"), transpose, False)
        with files.naming(f"{os.fsdecode(path)} with `imag` {os.fsdecode(imag)}"):
            matrix = choosing.joined(matrix, parts)
    return np.ascontiguousarray(matrix.T if transpose else matrix)


def load_squeezing(path: str) -> Array:
    """One row or one column of real numbers, from any file that could hold a matrix."""
    table = _load(*files.locate(path, "path"), False, False, is_squeezing=True)
    with files.naming(path):
        if min(table.shape) > 1:
            raise FileError(
                f"it holds {len(table)} rows of {table.shape[1]} numbers; give one row or one "
                "column, with decimal points, and choose one array of several as FILE:NAME"
            )
        if table.imag.any():
            raise FileError("it holds complex numbers; give real ones")
    return table.real.ravel()


def _load(
    path: str, name: str | None, transpose: bool, interleaved: bool, is_squeezing: bool = False
) -> Array:
    with files.naming(path):
        data = files.read(path, LIMIT)
        if archive := archives.opened(data, path, LIMIT):
            array = archive.chosen(name)
            if is_squeezing:
                _refuse_decibels(name or " ".join(archive.matrices))
            return _checked(np.atleast_2d(array) if is_squeezing else array, interleaved)
        limits.require("Reading it", "Save it as .npy.", memory=_TEXT_GROWTH * len(data))
        text = files.decode(data)
        document = json_arrays.parse(text)
        if is_squeezing:
            _refuse_decibels(name or text)
            document = json_arrays.with_lists_as_rows(document)
        if document is None:
            choosing.refuse_name(name)
            return _checked(text_matrices.read(text, LIMIT, transpose, interleaved), False)
        return _checked(json_arrays.read(document, name, LIMIT), interleaved)


def _refuse_decibels(text: str) -> None:
    if re.search("(?<![a-z])db(?![a-z])", text, re.IGNORECASE):
        raise FileError("it mentions dB; save r, which is the decibels over 8.686, with no unit")


def _checked(array: Array, interleaved: bool) -> Array:
    if array.ndim != 2 or not array.size:
        raise FileError(f"it holds an array of shape {array.shape}, not a matrix")
    LIMIT.check_entries(array.size // (2 if interleaved else 1))
    with np.errstate(over="ignore"):
        matrix = array.astype(complex)
    for row, column in np.argwhere(~np.isfinite(matrix))[:1]:
        raise FileError(
            f"row {row + 1}, column {column + 1} holds {array[row, column]}, "
            "which is not a finite number"
        )
    return choosing.alternating(matrix) if interleaved else matrix
