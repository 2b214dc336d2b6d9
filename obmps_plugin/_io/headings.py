"""What the names of rows, columns and arrays say about their contents."""

import collections
import re
import unicodedata
from collections.abc import Sequence

from . import numbers
from .files import FileError, shown

_PARTS = dict.fromkeys(("re", "real", "realteil"), "re") | dict.fromkeys(
    ("im", "imag", "img", "imaginary", "imaginarteil"), "im"
)
_INDEX_WORDS = {"index", "idx", "id", "no", "nr", "row", "rows", "label", "name", "mode", "modes"}
_INDEX_WORDS |= {"port", "out", "output", "outputs", "in", "input", "inputs", "shot", "sample"}
_COUNT_WORDS = {"count", "counts", "frequency", "freq", "occurrences", "events", "shots", "times"}
_COUNT_WORDS |= {"coincidences", "hits"}


def words(name: str) -> list[str]:
    """The words and numbers of a name: "Col1_Real" gives col, 1, real."""
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|[0-9]+", plain)]


def parts(name: str) -> set[str]:
    """Which of "re" and "im" a name mentions."""
    return {_PARTS[word] for word in words(name) if word in _PARTS}


def stem(name: str) -> str:
    """What the names of a real part and of its imaginary part have in common."""
    return " ".join(word for word in words(name) if word not in _PARTS)


def names_an_index(name: str) -> bool:
    """Whether a header announces the labels of the rows, rather than a column of entries."""
    return set(words(name)) <= _INDEX_WORDS or name.startswith("Unnamed:")


def names_a_count(name: str) -> bool:
    """Whether a header announces how often each pattern was seen."""
    found = words(name)
    return bool(_COUNT_WORDS.intersection(found)) and not any(map(str.isdecimal, found))


def counts_up(cells: Sequence[str]) -> bool:
    """Whether the cells are 0, 1, 2, ... or 1, 2, 3, ..., in bare digits."""
    if not cells or cells[0] not in ("0", "1"):
        return False
    return all(cell == str(k) for k, cell in enumerate(cells, int(cells[0])))


def pairs(names: Sequence[str], line: int | None) -> list[tuple[int, int]] | None:
    """The places of each real part and its imaginary part; None unless both kinds are named."""
    kinds = [parts(name) for name in names]
    if {"re"} not in kinds or {"im"} not in kinds:
        return None
    # Equal names, as in "Re, Im, Re, Im", pair up in the order in which they come.
    seen: collections.Counter[tuple[str, str]] = collections.Counter()
    found: dict[tuple[str, int], dict[str, int]] = {}
    for place, (name, kind) in enumerate(zip(names, kinds, strict=True)):
        if len(kind) != 1:
            raise FileError(
                f"{shown(name)} stands among real and imaginary parts, but is neither", line
            )
        key, part = stem(name), min(kind)
        found.setdefault((key, seen[key, part]), {})[part] = place
        seen[key, part] += 1
    for pair in found.values():
        if len(pair) == 1:
            missing = "imaginary" if "re" in pair else "real"
            name = names[min(pair.values())]
            raise FileError(f"{shown(name)} has no {missing} part of the same name", line)
    return [(pair["re"], pair["im"]) for pair in found.values()]


def order(names: Sequence[str], what: str, line: int) -> list[int]:
    """The places of names such as "in2, in1, in3", by their numbers. Other names stay in place."""
    shapes, keys = set(), []
    for name in names:
        name_words = stem(name).split()
        shapes.add(tuple("" if numbers.is_integer(word) else word for word in name_words))
        keys.append([int(word) for word in name_words if numbers.is_integer(word)])
    is_numbered = len(shapes) == 1 and bool(keys[0])
    wrong = [k for k in range(1, len(keys)) if is_numbered and keys[k] <= keys[k - 1]]
    if not wrong:
        return list(range(len(names)))
    places = sorted(range(len(names)), key=keys.__getitem__)
    if len(keys[0]) == 1 and counts_up([str(keys[k][0]) for k in places]):
        return places
    raise FileError(
        f"the {what} are not numbered in order ({shown(names[wrong[0]])} follows "
        f"{shown(names[wrong[0] - 1])}); sort them, or remove their labels",
        line,
    )
