"""What the names of rows, columns and arrays say about their contents."""

import collections
import re
import unicodedata
from collections.abc import Sequence

from . import numbers
from .files import FileError, shown

_SURE_COUNTS = "count counts frequency frequencies freq occurrences multiplicity multiplicities"
_WORDS = {
    "re": "re real realteil",
    "im": "im imag img imaginary imaginarteil",
    "amplitude": "amplitude amplitudes amp",
    "probability": "probability probabilities prob p",
    "count": f"{_SURE_COUNTS} events shots times coincidences hits",
    "mode": "mode modes detector det channel ch port output photon pattern state outcome",
    "label": "index idx id no nr row shot sample event run time timestamp trigger",
    "derived": "total totals sum subtotal mean average norm rate error err weight photons",
}
_MEANINGS = {word: meaning for meaning, listed in _WORDS.items() for word in listed.split()}
_CORNER_WORDS = {"index", "idx", "id", "no", "nr", "row", "rows", "label", "name", "mode", "modes"}
_CORNER_WORDS |= {"port", "out", "output", "outputs", "in", "input", "inputs", "shot", "sample"}
_LINKS = {"of", "the", "per", "each", "for", "and", "with", "from", "on", "at", "by"}


def words(name: str) -> list[str]:
    """The words and numbers of a name: "Col1_Real" gives col, 1, real."""
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|[0-9]+", plain)]


def parts(name: str) -> set[str]:
    """Which of "re" and "im" a name mentions."""
    return {_MEANINGS.get(word, "") for word in words(name)} & {"re", "im"}


def stem(name: str) -> str:
    """What the names of a real part and of its imaginary part have in common."""
    return " ".join(word for word in words(name) if not parts(word))


def role(name: str) -> str:
    """The first of the meanings in `_WORDS` that a name has, or "". One with a number is a mode."""
    if not name or name.startswith("Unnamed:"):
        return "label"
    if re.search("[0-9]", name):
        return "mode"
    meanings = {_MEANINGS.get(word) for word in words(name)}
    return next((meaning for meaning in _WORDS if meaning in meanings), "")


def names_a_count(name: str) -> bool:
    return role(name) == "count"


def is_surely_count(name: str) -> bool:
    """Whether it can mean nothing else, as "shots", "times" and "dark_counts" can."""
    return name.lower() in _SURE_COUNTS.split()


def are_known(names: Sequence[str]) -> bool:
    """Whether each of the names is a letter, or a word with a role."""
    if any((" " in name and not parts(name)) or numbers.is_integer(name) for name in names):
        return False
    return all(len(name) == 1 or role(name) for name in names)


def is_sentence(words: Sequence[str]) -> bool:
    """Whether words stand among bare numbers, or among such words as "of"."""
    if counts_up(words) or counts_up(words[1:]):
        return False
    return any(numbers.is_integer(word) or word.lower() in _LINKS for word in words[1:])


def is_surely_header(names: Sequence[str]) -> bool:
    """Whether names are a header, even if they do not fit the rows below."""
    if len(names) < 2 or not all(is_word(name) or name.isalpha() for name in filter(None, names)):
        return False
    has_role = any(are_known([name]) for name in names if len(name) > 1)
    is_caption = names[0].istitle() or " " in "".join(names) or is_sentence(names)
    return are_known(names) or (has_role and not is_caption)


def names_a_corner(name: str) -> bool:
    """Whether a header announces the labels of a matrix's rows."""
    return set(words(name)) <= _CORNER_WORDS or name.startswith("Unnamed:")


def is_word(cell: str) -> bool:
    """Whether a cell is a name, rather than a number, a damaged number or nothing."""
    if not cell or numbers.is_number(cell):
        return False
    return not numbers.is_value(cell) or any(
        len(word) > 1 and word in _MEANINGS for word in words(cell)
    )


def is_series(names: Sequence[str]) -> bool:
    """Whether names differ in their numbers alone, as "in0, in1" do."""
    shapes = {re.sub("[0-9]+", "0", name) for name in names}
    return len(shapes) == 1 and "0" in min(shapes)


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


def order(names: Sequence[str], what: str, line: int | None) -> list[int]:
    """The places of names such as "in2, in1, in3", by their numbers. Other names stay in place."""
    places, stems = list(range(len(names))), [stem(name) for name in names]
    keys = [[int(digits[:18]) for digits in re.findall("[0-9]+", name)] for name in stems]
    wrong = [k for k in places[1:] if keys[k] <= keys[k - 1]]
    if not (wrong and is_series(stems)):
        return places
    places.sort(key=keys.__getitem__)
    if len(keys[0]) == 1 and counts_up([str(keys[k][0]) for k in places]):
        return places
    raise FileError(
        f"the {what} are not numbered in order ({shown(names[wrong[0]])} follows "
        f"{shown(names[wrong[0] - 1])}); sort them, or remove their labels",
        line,
    )
