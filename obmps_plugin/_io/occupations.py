"""Listings whose keys are the photons in each mode."""

import re
from typing import Any, NamedTuple

import numpy as np

from .._base.types import Array
from . import headings
from .files import FileError, shown
from .listings import NOTHING, Listing

_IF_PHOTONS = "for the photons in each mode, save the rows under a header n0, n1, n2"
NAME_COLUMN = "name that column count, index or time in a header"
# The doubts below look at so many rows.
_HEAD = 10_000


class Modes(NamedTuple):
    """The output modes that a file should list, of the `total` that the matrix has."""

    listed: list[int]
    total: int
    #: Said of a file with too few.
    remedy: str
    #: Only their number is known, so a file may give them any ascending numbers.
    is_unnumbered: bool = False

    @property
    def size(self) -> int:
        return len(self.listed)

    def check_size(self, found: int, line: int | None) -> None:
        if found == self.size:
            return
        if self.is_unnumbered:
            cause = f"`n_modes` is {self.size}"
        elif self.size < self.total:
            cause = f"`herald` leaves {self.size} of the {self.total} output modes"
        else:
            cause = f"the matrix has {self.total} output modes"
        remedy = f"; {self.remedy}" if found < self.size else ""
        raise FileError(f"the pattern has {found} modes, but {cause}{remedy}", line)

    def check_numbers(self, found: Any, line: int | None) -> None:
        """Hold the numbers that a file gives its modes against ours."""
        if not (isinstance(found, list) and all(type(mode) is int for mode in found)):
            raise FileError(f"its modes are {shown(str(found))}, but {self.size} are needed", line)
        if not self.is_unnumbered and found != self.listed:
            cause = f"its modes are {found}, but {self.listed} are needed"
            raise FileError(f"{cause}; {self.remedy}", line)
        self.check_size(len(found), line)
        if found != sorted(set(found)):
            raise FileError(f"its modes {found} are not in order; sort the columns", line)


def patterns(listing: Listing, modes: Modes) -> Array:
    """The keys in the order of the modes. Names such as the command writes must be right."""
    if listing.keys.shape[1] != modes.size or listing.keys.min() == NOTHING:
        sizes = (listing.keys != NOTHING).sum(axis=1)
        row = int(np.argmax(sizes != modes.size))
        modes.check_size(sizes[row], listing.line(row))
    if listing.header is None:
        return listing.keys
    line, names = listing.header
    places = headings.order(names, "modes", line)
    if has_our_names(listing):
        found = [int(names[place][1:]) for place in places]
        if modes.size < modes.total or found != list(range(1, modes.total + 1)):
            modes.check_numbers(found, line)
    return listing.keys if places == sorted(places) else listing.keys[:, places]


def has_our_names(listing: Listing) -> bool:
    names = listing.header.cells if listing.header else []
    return bool(names) and all(re.fullmatch("n[0-9]{1,9}", name) for name in names)


def with_counts(listing: Listing, counts: Array | None, modes: Modes) -> tuple[Array, Array | None]:
    """The patterns, and their `counts`. If there are none, a column too many may hold them."""
    keys, header, line = listing.keys, listing.header, listing.line()
    if counts is None and not listing.is_closed and keys.shape[1] == modes.size + 1:
        lists_heralds = modes.size < modes.total and has_our_names(listing)
        if keys.min() == NOTHING or lists_heralds:
            return patterns(listing, modes), None  # It names the fault.
        _check_last_is_count(listing)
        header = header and header._replace(cells=header.cells[:-1])
        listing, counts = listing._replace(keys=keys[:, :-1], header=header), keys[:, -1]
    found = patterns(listing, modes)
    if listing.is_closed and counts is not None and not listing.role:
        check_no_index(counts, line)
    if has_our_names(listing):
        return found, counts
    if header is None and line and not listing.is_closed and min(found.shape) > 2:
        is_numbers = headings.counts_up([str(key) for key in found[0]])
        if is_numbers and found[0].sum() > found[1:].sum(axis=1).max():
            cause = "the first row may number the modes or be a sample"
            raise FileError(f"{cause}; start it with # if it is a header; {_IF_PHOTONS}", line)
    if counts is None and not listing.is_closed:
        _check_no_count_inside(found[:_HEAD], line)
    head = found[:_HEAD]
    could_be_modes = modes.size > 1 and 2 <= head.max() <= modes.total and np.ptp(head.sum(axis=1))
    if could_be_modes and ascend(head) and len(np.unique(head, axis=0)) > 2:
        raise FileError(f"all rows ascend, as lists of modes do; {_IF_PHOTONS}", line)
    return found, counts


def are_distinct(keys: Array) -> bool:
    return len(np.unique(keys, axis=0)) == len(keys)


def ascend(keys: Array) -> bool:
    """Whether the keys of each row do."""
    return bool(((np.diff(keys) >= 0) | (keys[:, 1:] == NOTHING)).all())


def check_no_index(column: Array, line: int | None) -> None:
    """Numbers that nothing names as counts may as well number the shots, or give their times."""
    steps = np.diff(column)
    is_index = (column[0] == 0 or (column[0] == 1 and len(column) > 3)) and (steps == 1).all()
    if is_index or (len(column) >= 8 and (steps > 0).all()):  # Counts would not rise for so long.
        listed = shown(", ".join(map(str, column[:20])))
        raise FileError(f"{listed} do not look like counts; {NAME_COLUMN}", line)


def _check_last_is_count(listing: Listing) -> None:
    """One column too many may as well be an index, a count in front, or another mode."""
    keys = listing.keys
    first, last, head = keys[:, 0], keys[:, -1], keys[:_HEAD, :-1]
    is_index = len(keys) > 3 and first[0] <= 1 and (np.diff(first) == 1).all()
    is_in_front = first.max() > max(keys[:, 1:].sum(axis=1).max(), last.max())
    is_tally = last.min() > 0 and are_distinct(head)
    is_mode = last.max() <= keys[:, :-1].sum(axis=1).max() and not is_tally
    is_numbered = listing.header is not None and re.search("[0-9]", listing.header.cells[-1])
    if is_index or is_in_front or is_mode or is_numbered:
        raise FileError(
            f"the rows have {keys.shape[1]} columns for {keys.shape[1] - 1} output modes, and "
            "the last does not look like a count; name the extra one count or index in a header",
            listing.line(),
        )


def _check_no_count_inside(keys: Array, line: int | None) -> None:
    """A count and two modes that fired, as in "1057, 1, 2", have the width of three modes."""
    size = keys.shape[1]
    if len(keys) > 1 and not np.ptp(keys.sum(axis=1)):
        return
    if size == 2 and line and all(re.fullmatch("[1-4][0-4]", str(key)) for key in keys[:, 0]):
        cause = f"{keys[0, 0]} may be the photons in one mode, or a pattern beside its count"
        raise FileError(f"{cause}; give a header such as pattern, count; {_IF_PHOTONS}", line)
    if size <= 2:
        return
    for column, rest in (keys[:, 0], keys[:, 1:]), (keys[:, -1], keys[:, :-1]):
        is_tally = 0 < rest.max() <= size < column.max() and are_distinct(rest)
        if is_tally and (ascend(rest) or column.max() >= 10 * size):
            cause = f"{column.max()} may be the photons in one mode, or how often its row was seen"
            raise FileError(f"{cause}; {_IF_PHOTONS}", line)
