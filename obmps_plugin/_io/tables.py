"""Cutting text into rows of cells: comments, separators, quotes and brackets."""

import csv
import re
from typing import Any, NamedTuple

from . import headings, numbers
from .files import FileError, shown


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def width(self) -> int:
        """The number of cells, less the empty ones at the end."""
        width = len(self.cells)
        while width and not self.cells[width - 1]:
            width -= 1
        return width

    @property
    def trimmed(self) -> list[str]:
        """The cells up to the last one that is not empty."""
        return self.cells[: self.width]


class TextTable(NamedTuple):
    rows: list[Row]
    comments: list[Row]  # cut like rows, since numpy.savetxt writes its header as a comment
    separator: str


Lines = list[tuple[int, str]]

# A spreadsheet's "#N/A" or "####" is a damaged cell: as a comment, its row would vanish.
_COMMENT = re.compile(r'\s*"?(?!#(?:N/A|[A-Z/0]+[!?])|#+[,;\t]\s*[-+(.0-9#])(?:#+|%+|//|```)')
_REMARK = re.compile(r"(?<=[0-9.ijI)\]},;])(?:\s*#(?!N/A|[A-Z/0]+[!?]|#)|\s+(?:%\s*[^\W\d]|//))")
_RULE = re.compile(r"[\s,;|\"]*|[\s|:+]*[-=_]{3}[-=_\s|:+]*")
_QUOTES = "\"'“”‘’"
_DECLARED = re.compile(r'"?sep=(.)"?', re.IGNORECASE)
_WORD_CELL = re.compile(r'"[^"]*"|(?:\([^()]*\)|[^\s])+')
_COMMA_OUTSIDE_PARENTHESES = re.compile(r",(?![^()]*\))")
_SPACED_SIGN = re.compile(
    rf"(?<=[0-9.]) *([-+]) +(?=-?(?:{numbers.UNSIGNED} ?\*?)?[ijIJ])|(?<=[ijIJ]) +([-+]) +"
)
_SPACED_UNIT = re.compile(rf"([0-9.][-+]{numbers.UNSIGNED}) ([ijI])(?!\S)")
_SIGNED_IMAGINARY = re.compile(rf"[-+](?:{numbers.UNSIGNED}\*?)?(?:[ijIJ]|im)")
_REAL = re.compile(rf"[-+]?{numbers.UNSIGNED}")
_OPENING = re.compile(r"\s*(?:[\w.]+\s*=\s*)?(?:[\w.]+\(\s*)?(?=[\[{])")
_CLOSING = re.compile(r"\s*(?:,\s*dtype=[\w.]+)?\)?\s*;?\s*")
_INNERMOST = re.compile(r"[\[{]([^\[\]{}]*)[\]}]")


def split(text: str, *, is_whole: bool = False) -> TextTable:
    """The rows of a text that hold anything. `is_whole` rules out decimal commas."""
    lines, comments = _without_comments(text)
    declared = _DECLARED.fullmatch(lines[0][1].strip(" ")) if lines else None
    bracketed = None if declared else _bracketed(lines)
    lines = lines[1:] if declared else bracketed or lines
    separator = declared[1] if declared else _separator([line for _, line in lines], is_whole)
    rows = [Row(number, _cells_of(line, separator, number)) for number, line in lines]
    if separator == " ":
        rows = _with_imaginary_parts(rows, bracketed is not None)
    remarks = [Row(number, _cells_of(line, separator, None)) for number, line in comments]
    # A table that starts in a spreadsheet's second column, or is drawn with bars.
    margin = min((_margin(row.cells) for row in rows), default=0)
    if margin:
        rows = [Row(row.line, row.cells[margin:]) for row in rows]
    return TextTable([row for row in rows if row.width], remarks, separator)


def both_ends(items: list[Any]) -> list[Any]:
    """Enough of a long table to judge its form by."""
    return items if len(items) <= 60 else items[:30] + items[-30:]


def _margin(cells: list[str]) -> int:
    return next((k for k, cell in enumerate(cells) if cell), len(cells))


def _without_comments(text: str) -> tuple[Lines, Lines]:
    lines, comments = [], []
    for number, line in enumerate(text.split("\n"), 1):
        has_marks = "#" in line or "%" in line or "/" in line or "`" in line
        if has_marks and (mark := _COMMENT.match(line)):
            comments.append((number, line[mark.end() :]))
        elif not _RULE.fullmatch(line):
            # Only a line of numbers has a remark: "Port 1 #2" is a header.
            remark = _REMARK.search(line) if has_marks else None
            if remark and not re.search(r"[^\W\d]{2}\W*\d*$", line[: remark.start()]):
                line = line[: remark.start()]
            lines.append((number, line))
    return lines, comments


def _bracketed(lines: Lines) -> Lines | None:
    """The rows of ``{{1, 2}, {3, 4}}``, ``[[1 2] [3 4]]`` or ``[1 2; 3 4]``; else None."""
    start = next((k for k, (_, line) in enumerate(lines[:20]) if _OPENING.match(line)), None)
    if start is None or any(re.match(r"\s*[-+(.0-9]", line) for _, line in lines[:start]):
        return None
    text = "\n".join(line for _, line in lines[start:])
    end = max(text.rfind("]"), text.rfind("}")) + 1
    if not end or not _CLOSING.fullmatch(text, end):
        return None
    text = _OPENING.sub("", text[:end], count=1)
    text = re.sub(r"Complex\[([^\[\],]+),\s*([^\[\],]+)\]", r"\1+\2*I", text)
    places = [number for number, _ in lines[start:]]
    groups = list(_INNERMOST.finditer(text))
    rows, passed, position = [], 0, 0
    for k, group in enumerate(groups):
        between = text[groups[k - 1].end() if k else 0 : group.start()]
        passed += text.count("\n", position, group.start())
        position = group.start()
        if not re.fullmatch(r"[\s,;]*" if k else r"[\[{]?\s*", between):
            raise FileError(
                f"{shown(between.strip())} stands outside the rows of one matrix of plain numbers",
                places[passed],
            )
        if len(groups) > 1 or between:
            rows.append((places[passed], group[1].replace("\\\n", "").replace("\n", " ")))
        else:
            for offset, line in enumerate(group[1].split("\n")):
                rows += [(places[offset], part) for part in line.split(";") if part.strip()]
    nested = text[: groups[0].start()].strip() if groups else ""
    if not groups or not re.fullmatch(r"[\s,]*[\]}]" if nested else "", text[groups[-1].end() :]):
        raise FileError("the brackets do not close round one matrix", places[-1])
    return rows


def _separator(lines: list[str], is_whole: bool) -> str:
    """The separator of most of the lines that end in numbers. A title has no say."""
    # Short runs of digits are quicker to search.
    forms = (numbers.form(line[:2000]) for line in both_ends(lines))
    ends = [re.sub("111+", "11", form).strip().rstrip(";") for form in forms]
    numeric = [line for line in ends if not re.search(r"[^\W\d_]{3}", _after_label(line))]
    numeric = [line for line in numeric if re.search(r"\d", _after_label(line))] or numeric or ends
    for separator in ";|":
        if 2 * sum(separator in line for line in numeric) >= max(len(numeric), 1):
            return separator
    blank = "\t" if 2 * sum("\t" in line for line in numeric) >= max(len(numeric), 1) else " "
    unquoted = [re.sub(r'"[^"]*"', "", line) for line in numeric]
    commas = sum(bool(_COMMA_OUTSIDE_PARENTHESES.search(line)) for line in unquoted)
    if not commas:
        return blank
    if is_whole:
        # Under "pattern count", the comma in "110 1,057" groups digits.
        for names in (line.split() for line in ends if "," not in line):
            if headings.is_surely_header(names):
                rows = [line for line in numeric if line.split() != names]
                if all(re.search(r'[0-9"] +[0-9"]', line) for line in rows):
                    return blank
        return "," if blank == " " and 2 * commas >= len(numeric) else blank
    if 2 * commas < len(numeric):  # They are in a title.
        return blank
    # "0,5 0,3" cuts into numbers at its spaces only, and "0.5, 0.3" at its commas.
    doubtful = [line for line in numeric if "," in line]
    by_commas, by_blanks = (sum(_fails(line, mark) for line in doubtful) for mark in (",", blank))
    is_tie_with_tabs = by_blanks == by_commas and blank == "\t"
    return blank if by_blanks < by_commas or is_tie_with_tabs else ","


def _after_label(line: str) -> str:
    return re.sub(r"^\"?[^\W\d][^,;|\t ]*", "", line)


def _fails(line: str, separator: str) -> bool:
    cells = _cells_of(line, separator, None)
    if len(cells) > 1 and cells[0][:1].isalpha():  # A label.
        cells = cells[1:]
    return any(cell and not numbers.is_number(cell) for cell in set(cells))


def _cells_of(line: str, separator: str, number: int | None) -> list[str]:
    """Those of one line. Unless its `number` is None, broken quotes are refused."""
    if separator != ";":
        line = line.rstrip(" ;")
    if separator == " ":
        line = _closed_up(line)
        cells = _WORD_CELL.findall(line) if "(" in line or '"' in line else line.split()
    elif '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error as error:
            if number is None:
                return [line]
            raise FileError(f"its quotes cannot be read ({error})", number) from None
    elif separator == "," and "(" in line:
        cells = _COMMA_OUTSIDE_PARENTHESES.split(line)
    else:
        cells = line.split(separator)
    if any(quote in line for quote in _QUOTES):
        return [cell.strip().strip(_QUOTES).strip() for cell in cells]
    return list(map(str.strip, cells))


def _closed_up(line: str) -> str:
    """Take the spaces out of entries such as ``1 + 2 I``, where spaces are the separator."""
    line = line.replace(" * ", "*") if "*" in line else line
    if "+ " in line or "- " in line:
        line = _SPACED_SIGN.sub(r"\1\2", line)
    if any(unit in line and f" {unit}" in line for unit in "ijI"):
        line = _SPACED_UNIT.sub(r"\1\2", line)
    return line


def _with_imaginary_parts(rows: list[Row], bracketed: bool) -> list[Row]:
    """Settle whether ``1 +2j`` is one entry or two, where spaces are the separator."""
    forms = set().union(*(numbers.forms(row.cells) for row in rows))
    if not any(cell == "I" or _SIGNED_IMAGINARY.fullmatch(cell) for cell in forms):
        return rows
    joined = [Row(row.line, _joined(row.cells)) for row in rows]
    changed = [k for k, row in enumerate(rows) if len(joined[k].cells) != len(row.cells)]
    if not changed:
        return rows
    data = [k for k, row in enumerate(rows) if row.cells and numbers.is_number(row.cells[-1])]
    fits_apart = len({len(rows[k].cells) for k in data}) == 1
    fits_joined = len({len(joined[k].cells) for k in data}) == 1
    if fits_apart and not fits_joined:
        return rows
    # NumPy pads the real parts when it prints, and gives every entry an imaginary part.
    all_complex = not any(_REAL.fullmatch(cell) for k in data for cell in joined[k].cells)
    if all_complex and (bracketed or not fits_apart):
        return joined
    row = rows[changed[0]]
    pair = next(p for p in zip(row.cells, row.cells[1:], strict=False) if len(_joined(p)) == 1)
    raise FileError(
        f"{shown(' '.join(pair))} may be one entry or two; "
        "separate the entries with commas, or take the space out",
        row.line,
    )


def _joined(cells: list[str] | tuple[str, ...]) -> list[str]:
    result: list[str] = []
    for cell in cells:
        is_tail = cell == "I" or _SIGNED_IMAGINARY.fullmatch(cell)
        if is_tail and result and _REAL.fullmatch(result[-1]):
            result[-1] += cell
        else:
            result.append(cell)
    return result
