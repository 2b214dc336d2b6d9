"""Factors that stand beside a matrix, as programs print them and as people write them."""

import math
import re

from . import numbers
from .files import FileError, shown

_HEAD = 10_000  # characters, in which a factor in front of the matrix is looked for
_COMMON = re.compile(
    r"(?m)^[ \t]*(?:Common scale factor is +(?P<octave>10*|0\.0*1|1(?:\.0*)?e[-+]?[0-9]{1,3})"
    r"|(?P<matlab>1(?:\.0+)?e[-+][0-9]{1,3}) +\*)[ \t]*$"
)
_LEADING = re.compile(r"(?m)^[^#%*\n]*[0-9)\]] *[*×·⋅] *[,;\t]*$")

# The patterns below are for text in lower case.
_NUMBER_START = r"[-+(]* *(?:\.?[0-9]|\\?sqrt|√)"
_ARITHMETIC = r"(?:[-+0-9.e^*/()\[\]{} √]|(?<=[0-9]),(?=[0-9]+$)|\\?sqrt)*"
_TIMES = rf"(?!x[0-9]{{1,2}}(?![0-9.e^]))(?:[*×·⋅/÷]|x) *{_NUMBER_START}"  # x1 is a name
_NOUNS = r"scale|scaling|(?:pre|skalierungs|vor)?fa[ck]tor|facteur|multiplier|divisor"
_VERBS = r"(?:re)?scaled|multipl(?:y|ied)|divided?|normali[sz](?:ed by|ation)|units of|units?:"
_FILLER = (
    r"(?: +(?:all|each|every|the|entry|entries|values?|numbers?|elements?|factor|constant|"
    r"is|of|by|with|a))*[\s:=,;\"*×x]*"
)
_IN_WORDS = re.compile(
    r"(?<!quality )(?<!\bq )(?<!fill )(?<!purcell )(?<!large-)"
    rf"\b(?:{_NOUNS}|{_VERBS}|(?<![0-9] )times){_FILLER}(?={_NUMBER_START})"
)
_IN_SIGNS = re.compile(
    rf"(?:^|[(\[]|\b(?:u|entries|values|amplitudes|matrix|unitary) *)(?={_TIMES})"
)
_BARE = re.compile(
    rf"(?:\w+ *= *)?(?:{_TIMES}|[-+(]*(?:1 */ *\(?)?(?:\\?sqrt|√)|\(?1 */ *[0-9]+\)?$|10\^)"
    rf"{_ARITHMETIC}x?"
)
_STATEMENT = re.compile(
    rf"(?:(?:common|overall|global) )?(?:{_NOUNS}|multiply|divide){_FILLER}{_ARITHMETIC}"
)
_VALUE = re.compile(
    r"10 *(?:\^|\*\*) *[({]? *(?P<power>[-+]?[0-9]{1,2})|"
    r"(?P<number>[0-9]+(?:[.,][0-9]+)?(?:(?:e|\*\^)[-+]?[0-9]+)?|\.[0-9]+)"
)
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺", "0123456789-+")


def without_common(text: str) -> tuple[str, int]:
    """Blank the line "1.0e-03 *" of MATLAB, or its like from Octave, and give its power of ten."""
    power = 0
    found = _COMMON.search(text, 0, _HEAD)
    if found and not re.search(r"(?m)^\s*[-+(\[.0-9]", text[: found.start()]):
        factor = float(found["octave"] or found["matlab"])
        if 1e-308 <= factor <= 1e308:
            power = round(math.log10(factor))
            text = text[: found.start()] + text[found.end() :]
    if found := _LEADING.search(text[:_HEAD].rpartition("\n")[0]):
        raise FileError(
            f"{shown(found[0].strip())} is a factor; multiply it into the entries",
            text.count("\n", 0, found.start()) + 1,
        )
    return text, power


def check_top(text: str) -> None:
    """Refuse a line that is only a factor, before it can pass for a title or a damaged row."""
    for number, line in enumerate(text[:_HEAD].split("\n")[:-1], 1):
        plain = line.lower().strip(' \t,;"')
        if len(plain) < 100 and is_alone(plain) and is_mentioned(plain):
            raise refusal(line, number)
        if numbers.is_value(plain):
            return


def refusal(text: str, line: int | None) -> FileError:
    return FileError(
        f"{shown(text.strip())} may be a factor; multiply it into the entries if it is one, "
        "and remove it",
        line,
    )


def is_alone(text: str) -> bool:
    """Whether a text is nothing but a factor, such as "x 1e-3", "1/sqrt(2)" or "scale: 0.5"."""
    text = _on_the_line(text)
    return bool(_BARE.fullmatch(text) or _STATEMENT.fullmatch(text))


def is_mentioned(text: str) -> bool:
    """Whether a text speaks of a factor other than 1."""
    text = _on_the_line(text)
    if not _BARE.fullmatch(text):
        start = _IN_WORDS.search(text) or _IN_SIGNS.search(text)
        if start is None:
            return False
        text = text[start.end() :]
    for found in _VALUE.finditer(re.split(r"[;:]|, | [a-z]{2}(?<!sq)", text)[0]):
        if found["power"]:
            value = 10.0 ** int(found["power"])
        else:
            digits = re.sub(r"(?<=^[1-9]),(?=000)", "", found["number"])
            value = float(digits.replace(",", ".").replace("*^", "e"))
        if value != 1 and 1e-300 < value < 1e300:
            return True
    return False


def _on_the_line(text: str) -> str:
    """10⁻³ as 10^-3."""
    return re.sub("[⁰¹²³⁴-⁹⁻⁺]+", lambda power: "^" + power[0].translate(_SUPERSCRIPTS), text)
