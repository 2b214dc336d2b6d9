"""The counts, samples and distributions that Perceval saves, read as plain text.

``serialize`` gives strings such as ``:PCVL:BSCount:{|1,1>=57;|2,0>=3}``, alone or inside JSON.
After ``:PCVL:zip:``, the same string comes packed by zlib and base64. An ``OutputArchive`` holds
what follows the last colon, after the name of its kind.
"""

import base64
import re
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._base import limits
from . import choosing
from .files import FileError, Limit, shown
from .json_arrays import DEEPEST
from .listings import Listing, of_items

_KINDS = ("BSCount", "BSSamples", "BSDistribution")
_PREFIX, _ZIPPED, _ARCHIVE = ":PCVL:", ":PCVL:zip:", "pcvlar"
_STARTS_AS_SAVED = re.compile(rf'(?:\s*+[#`].*)*+[\s"]*(?:{_PREFIX}|{_ARCHIVE})')
_IN_ARCHIVE = re.compile(rf" ({'|'.join(_KINDS)}) ([0-9]{{1,12}}) ")
# Bytes of Python objects that an unpacked byte may turn into.
_GROWTH = 30


class Saved(NamedTuple):
    kind: str
    body: str


def find(text: str, document: Any, name: str | None, limit: Limit) -> Saved | None:
    """The one result of Perceval in a file, or the one at the dotted keys `name`, if any."""
    if document is None:  # A file of one string: as it is, or between JSON's quotes.
        if not _STARTS_AS_SAVED.match(text):
            return None
        lines = [line for line in text.split("\n") if line.strip() and line.lstrip()[0] not in "#`"]
        document = "".join(lines).strip().strip('"').replace("\\/", "/")
    elif _PREFIX not in text and _ARCHIVE not in text:
        return None
    found: dict[str, Saved] = {}
    unpacked = 0
    for key, string in _strings(document, "", 0):
        if name is not None and not (f"{key}.".startswith(f"{name}.") or name.startswith(key)):
            continue
        if string.startswith((_ZIPPED, f"{_ARCHIVE}:zip:")):
            start, _, packed = string.partition(":zip:")
            inside = _unpacked(packed, limit, unpacked)
            unpacked += len(inside)
            string = _ARCHIVE + inside if start == _ARCHIVE else inside
        if string.startswith(_ARCHIVE):
            for k, saved in enumerate(_archived(string)):
                found[f"{key}.{k}".lstrip(".")] = saved
            continue
        kind, _, body = string.removeprefix(_PREFIX).partition(":")
        if kind in _KINDS:
            found[key] = Saved(kind, body)
    if not found:
        return None
    return found[choosing.only(list(found), name, "results")]


def _archived(archive: str) -> Iterator[Saved]:
    """The results in an archive. They never overlap, so together they are no larger than it."""
    end = 0
    for mark in _IN_ARCHIVE.finditer(archive):
        is_overlapping, end = mark.end() < end, mark.end() + int(mark[2])
        if is_overlapping or end > len(archive):
            raise FileError("Perceval's archive is damaged or cut short")
        yield Saved(mark[1], archive[mark.end() : end])


def is_archive(document: Any) -> bool:
    return isinstance(document, dict) and document.get("header") == _ARCHIVE


def _strings(value: Any, key: str, depth: int) -> Iterator[tuple[str, str]]:
    """Perceval's strings in a JSON document, each with the dotted keys that lead to it."""
    if isinstance(value, str):
        if value.strip().startswith((_PREFIX, _ARCHIVE)):
            yield key, value.strip()
    elif isinstance(value, list) and len(value) == 2 and value[0] in _KINDS:
        yield key, f"{_PREFIX}{value[0]}:{value[1]}"
    elif isinstance(value, list | dict) and depth < DEEPEST:
        for part, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _strings(item, f"{key}.{part}" if key else str(part), depth + 1)


def _unpacked(packed: str, limit: Limit, before: int) -> str:
    """Unpack piece by piece, so that the limits hold before the memory is taken."""
    pieces, total = [], before
    try:
        rest, unpacker = base64.b64decode(packed, validate=True), zlib.decompressobj()
        while not unpacker.eof:
            piece = unpacker.decompress(rest, 1 << 22)
            rest = unpacker.unconsumed_tail
            if not piece and not unpacker.eof:
                raise ValueError("it ends too soon")
            total += len(piece)
            limit.check_bytes(total, "unpacks to")
            limits.require("Unpacking it", memory=_GROWTH * total)
            pieces.append(piece)
        return b"".join(pieces).decode()
    except (ValueError, zlib.error) as error:
        raise FileError(f"Perceval's zipped string is damaged or cut short ({error})") from None


def listing(saved: Saved, n_modes: int | None, limit: Limit) -> Listing:
    """Its states and their numbers. A BSSamples lists its states, then which one each shot is."""
    kind, body = saved
    if body in ("{}", "/"):
        raise FileError(f"Perceval's {kind} is empty")
    damaged = FileError(f"Perceval's {kind} is damaged or cut short")
    if kind != "BSSamples":
        if not (body.startswith("{") and body.endswith("}")):
            raise damaged
        items = (item.partition("=") for item in body[1:-1].split(";"))
        states, _, cells = zip(*items, strict=True)
        return of_items(list(map(_plain, states)), cells, "count", n_modes)
    listed, _, order = body.partition("/")
    states = tuple(map(_plain, listed.split(";")))
    distinct = of_items(states, states, "", n_modes).keys
    entries = (order.count(";") + 1) * distinct.shape[1]
    limit.check_entries(entries)
    limits.require("Reading it", "Save counts instead of samples.", memory=8 * entries)
    if re.fullmatch(r"[0-9]{1,9}(?:;[0-9]{1,9})*+", order):
        places = np.fromstring(order, np.int64, sep=";")
        if places.max() == len(distinct) - 1:  # Perceval lists only states that some shot shows.
            return Listing(distinct[places], is_closed=True)
    raise damaged


def _plain(state: str) -> str:
    if not re.fullmatch(r"\|[0-9]+(?:,[0-9]+)*>", state):
        raise FileError(
            f"{shown(state)} is not a plain Fock state such as |1,0,2>; "
            "save the photon counts, without tags or polarisations"
        )
    return state
