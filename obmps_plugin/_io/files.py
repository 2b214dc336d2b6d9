"""Getting a file's bytes and text, within a size limit."""

import gzip
import io
import os
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import chardet

from .._base import limits
from .._base.errors import TooLargeError


class Limit(NamedTuple):
    """The most that a file may hold: bytes, on disk or unpacked, and entries of its array."""

    n_bytes: int
    entries: int

    def check_bytes(self, n_bytes: int, verb: str = "holds") -> None:
        if n_bytes > self.n_bytes:
            raise TooLargeError(f"it {verb} more than the limit of {limits.size(self.n_bytes)}")

    def check_entries(self, entries: int) -> None:
        if entries > self.entries:
            raise TooLargeError(f"it holds {entries:,} entries, past the limit of {self.entries:,}")


class FileError(ValueError):
    """A file is damaged or ambiguous."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause if line is None else f"line {line}: {cause}")


@contextmanager
def naming(path: str) -> Iterator[None]:
    """Put the file's name in front of what the readers find wrong with it."""
    path = "standard input" if path == "-" else path
    try:
        yield
    except FileError as error:
        raise ValueError(f"{path}: {error}") from None
    except TooLargeError as error:
        raise TooLargeError(f"{path}: {error}") from None


def shown(text: str) -> str:
    """A piece of a file, short and free of control characters, for a message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def locate(value: Any, argument: str) -> tuple[str, str | None]:
    """Split ``file.mat:U`` into a path and an array's name, unless a file has that whole name."""
    if not isinstance(value, str | bytes | os.PathLike):
        raise TypeError(f"`{argument}` must be the path of a file, not a {type(value).__name__}")
    path = os.path.expanduser(os.fsdecode(value))
    head, _, name = path.rpartition(":")
    if name and not os.path.exists(path) and os.path.isfile(head):
        return head, name
    return path, None


def read(path: str, limit: Limit) -> bytes:
    """The contents of a file, or of standard input for "-", unpacked if gzipped."""
    with nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as stream:
        data = _bounded(stream, limit, "holds")
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        return _bounded(gzip.GzipFile(fileobj=io.BytesIO(data)), limit, "unpacks to")
    except (OSError, EOFError, zlib.error) as error:
        raise FileError(f"the gzip archive is damaged ({error})") from None


def _bounded(stream: Any, limit: Limit, verb: str) -> bytes:
    pieces, total = [], 0
    while piece := stream.read(1 << 22):
        total += len(piece)
        limit.check_bytes(total, verb)
        pieces.append(piece)
    return b"".join(pieces)


# Windows' code pages agree on digits and signs, so one of them stands for all.
_ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"
_PLAIN = str.maketrans(
    {chr(0xFF10 + digit): str(digit) for digit in range(10)}
    | {"\uff0e": ".", "\uff0c": ",", "\uff0b": "+"}
    | dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\ufe63\uff0d", "-")
    | dict.fromkeys("\u00a0\u2007\u2009\u202f\u3000", " ")
    | dict.fromkeys("\ufeff\u200b\u200e\u200f\u2060\x1a", "")
)


def decode(data: bytes) -> str:
    """Text with plain line ends, digits, spaces and minus signs, whatever saved it."""
    found = chardet.detect(data, include_encodings=_ENCODINGS, max_bytes=len(data) + 1)
    if found["encoding"] is None:
        raise FileError("it is neither text nor a .npy, .npz or .mat file")
    return "\n".join(data.decode(found["encoding"], "replace").translate(_PLAIN).splitlines())
