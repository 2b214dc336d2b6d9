"""The values of flags, from their text."""

import math
import re
from argparse import ArgumentTypeError


def number(text: str) -> float:
    try:
        value = float(text.replace("\u2212", "-"))
    except ValueError:
        value = math.nan
    if math.isnan(value):
        raise ArgumentTypeError(f"{text!r} is not a number such as 0.9")
    return value


def numbers(text: str) -> float | list[float]:
    """One number, or one for each mode."""
    if re.fullmatch(r"0,([2-9]|[0-9]{2,})", text):
        raise ArgumentTypeError(f"write {text.replace(',', '.')}: commas separate the modes")
    items = [number(item) for item in _items(text)]
    return items[0] if len(items) == 1 else items


def numbers_or_file(text: str) -> float | list[float] | str:
    is_numbers = all(re.fullmatch(r"[-+−.0-9eE]*", item) for item in _items(text))
    return numbers(text) if is_numbers else text


def whole(text: str) -> int:
    """A whole number from 0 up. 1e6 is one."""
    if re.fullmatch(r"[0-9]{1,100}", text):
        return int(text)
    if re.fullmatch(r"[0-9.]+[eE]\+?[0-9]{1,2}", text) and number(text).is_integer():
        return int(number(text))
    raise ArgumentTypeError(f"{text!r} is not a whole number from 0 up")


def positive(text: str) -> int:
    if not re.match(r"0*[1-9]|0*\.", text):
        raise ArgumentTypeError(f"{text!r} is not a whole number from 1 up")
    return whole(text)


def counts(text: str) -> list[str]:
    """Counts, still as text: only the matrix tells whether "10" is one mode or two."""
    items = _items(text)
    for item in items:
        if not re.fullmatch(r"[0-9]+", item):
            raise ArgumentTypeError(
                f"{item!r} is not a count; give a whole number from 0 up per mode, as in 1,1,0,1"
            )
    return items


def pattern(text: str) -> list[str]:
    if re.search(r"\.[A-Za-z]|/", text):
        raise ArgumentTypeError("it takes an output pattern, as in 0,1,1; a file goes to --out")
    return counts(text)


def herald(text: str) -> list[tuple[int, int]]:
    found = [
        re.fullmatch(r"([0-9]+)[=:]([0-9]+)", item) for item in _items(text.replace(": ", ":"))
    ]
    if not all(found):
        raise ArgumentTypeError(f"{text!r} is not a list of MODE=COUNT, as in 0=1,3=0")
    return [(int(pair[1]), int(pair[2])) for pair in found if pair]


def sums(text: str) -> list[tuple[tuple[int, ...], int]]:
    found = [re.fullmatch(r"([0-9]+(?:\+[0-9]+)*)[=:]([0-9]+)", item) for item in _items(text)]
    if not all(found):
        raise ArgumentTypeError(f"{text!r} is not a list of MODES=SUM, as in 0+1=1,2+3=1")
    return [(tuple(map(int, pair[1].split("+"))), int(pair[2])) for pair in found if pair]


def detectors(text: str) -> list[str]:
    """One kind, or one for each mode, still as text."""
    for item in (items := _items(text)):
        if not re.fullmatch(r"counting|threshold|(multiplexed|saturating):0*[1-9][0-9]{0,8}", item):
            raise ArgumentTypeError(
                f"invalid choice: {item!r} (choose from counting, threshold, multiplexed:WIRES "
                "and saturating:MOST, as in multiplexed:4)"
            )
    return items


def names(text: str) -> tuple[str, ...]:
    return tuple(_items(text))


def arguments(text: str) -> list[str]:
    """Names of the library's arguments, which may be written as flags are."""
    return [item.replace("-", "_") for item in _items(text)]


def size(text: str) -> float:
    """Bytes, from "8GB", "512MiB" or "2e9"."""
    found = re.fullmatch(r"([0-9.]+(?:e\+?[0-9]+)?|inf) *(?:([kmgt])(i?))?b?", text.lower())
    if found is None:
        raise ArgumentTypeError(f"{text!r} is not a size such as 8GB")
    power = "kmgt".index(found[2]) + 1 if found[2] else 0
    return number(found[1]) * float((1024 if found[3] else 1000) ** power)


def _items(text: str) -> list[str]:
    return re.split(r"\s*,\s*|\s+", text.strip().strip("()[]{}|>⟩").strip())
