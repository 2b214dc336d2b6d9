"""Getting a file's bytes and text, within a size limit."""

import codecs
import gzip
import io
import os
import re
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, BinaryIO, NamedTuple

from .._base import limits
from .._base.errors import TooLargeError, warn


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


_name: ContextVar[str] = ContextVar("file_name", default="the file")


def doubt(cause: str, line: int | None = None) -> None:
    """Warn that a file is read in one way, though something in it suggests another."""
    warn(f"{_name.get()}: {FileError(cause, line)}", UserWarning)


@contextmanager
def naming(path: str) -> Iterator[None]:
    """Put the file's name in front of what the readers find wrong with it."""
    path = "standard input" if path == "-" else path
    token = _name.set(path)
    try:
        yield
    except FileError as error:
        raise ValueError(f"{path}: {error}") from None
    except TooLargeError as error:
        raise TooLargeError(f"{path}: {error}") from None
    finally:
        _name.reset(token)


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


def read_bytes(path: str, limit: Limit) -> bytes:
    """The contents of a file or a pipe, unpacked if gzipped."""
    with open(path, "rb") as stream:
        limit.check_bytes(os.fstat(stream.fileno()).st_size)
        return _read_stream(stream, limit)


def read_input(path: str, limit: Limit) -> bytes:
    """The same, or standard input if `path` is "-"."""
    return _read_stream(sys.stdin.buffer, limit) if path == "-" else read_bytes(path, limit)


def _read_stream(stream: BinaryIO, limit: Limit) -> bytes:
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


# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN = str.maketrans(
    {chr(0xFF10 + digit): str(digit) for digit in range(10)}
    | {"\uff0e": ".", "\uff0c": ",", "\uff0b": "+"}
    | dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\ufe63\uff0d", "-")
    | dict.fromkeys("\u00a0\u2007\u2009\u202f\u3000", " ")
    | dict.fromkeys("\ufeff\u200b\u200e\u200f\u2060", "")
    | dict.fromkeys("\u2028\u2029\x85\f", "\n")
)
_CONTROL = [chr(code) for code in (*range(0x09), *range(0x0E, 0x20))]


def decode(data: bytes) -> str:
    """Text with plain line ends, spaces and minus signs, whatever saved it."""
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise FileError(f"it starts as {encoding.upper()} text, but is damaged") from None
        # Old code pages agree on digits and signs, so a wrong choice spoils labels at most.
        text = data.decode("cp1252", errors="replace")
    text = text.rstrip("\x1a")
    if any(character in text for character in _CONTROL):
        raise FileError("it is neither text nor a .npy, .npz or .mat file")
    if "\r" in text:
        text = re.sub(r"\r\r*\n", "\n", text).replace("\r", "\n")
    return text if text.isascii() and "\f" not in text else text.translate(_PLAIN)


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero byte of each ASCII character.
    start = data[:400]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
