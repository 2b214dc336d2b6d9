"""Listings whose keys are the modes that fired: "1, 3" for photons in the modes 1 and 3.

A mode comes once for each of its photons.
"""

from collections.abc import Mapping

import numpy as np

from .._base import limits
from .._base.errors import warn
from .._base.types import Array
from . import headings
from .files import FileError
from .listings import NOT_FIRED, NOTHING, Listing
from .occupations import NAME_COLUMN, are_distinct, ascend, check_no_index, has_our_names

_NAME_IT = "name the columns in a header such as mode1, mode2, count, or write (1, 2) for the modes"


def with_counts(
    listing: Listing, counts: Array | None, modes: range, herald: Mapping[int, int]
) -> tuple[Array, Array | None]:
    """Patterns of the modes that `herald` leaves, and their `counts`, which may hide in the keys.

    The file numbers the `modes` so. All its rows list the heralds, or none does.
    """
    if listing.header and has_our_names(listing):
        raise FileError(f"the header {NOT_FIRED}", listing.header.line)
    keys = listing.keys
    if counts is None and not listing.is_closed:
        keys, counts = _with_counts_told_apart(listing, modes)
    elif counts is not None and not listing.role:
        _check_is_tally(keys, counts, listing.line())
    elif counts is not None and listing.header and keys.shape[1] == 1 and not are_distinct(keys):
        # A caption such as "Detector hits" may have passed for a header.
        cause = "rows repeat, so the counts may be modes; remove a caption above them, or"
        raise FileError(f"{cause} {_NAME_IT}", listing.line())
    limits.require("Reading it", "Give rows with counts.", memory=16 * len(keys) * len(modes))
    for row, column in np.argwhere(~_are_modes(keys, modes))[:1]:
        raise FileError(
            f"there is no mode {keys[row, column]}: with `modes_from` at {modes[0]}, "
            f"the {len(modes)} output modes are {modes[0]} to {modes[-1]}",
            listing.line(row),
        )
    if keys.shape[1] == len(modes) > 2 and keys.min() != NOTHING and not ascend(keys):
        warn(
            "Every row has a number for each mode, but is read as a list of the modes that fired. "
            "If it gives the photons in each mode, leave `modes_from` out.",
            UserWarning,
        )
    rows, columns = np.nonzero(keys != NOTHING)
    table = np.zeros((len(keys), len(modes)), np.int64)
    np.add.at(table, (rows, keys[rows, columns] - modes[0]), 1)
    seen = table[:, list(herald)]
    for row in np.flatnonzero((seen != list(herald.values())).any(axis=1) & seen.any())[:1]:
        raise FileError(
            f"the modes {keys[row, keys[row] != NOTHING].tolist()} do not meet `herald`; number "
            "the modes as in the matrix, and list the heralded ones in every row or in none",
            listing.line(row),
        )
    return np.delete(table, list(herald), axis=1), counts


def _with_counts_told_apart(listing: Listing, modes: range) -> tuple[Array, Array | None]:
    """Find a count that nothing names: it stands first or last, and is too large for a mode."""
    keys, line = listing.keys, listing.line()
    names = listing.header.cells if listing.header else []
    lengths = (keys != NOTHING).sum(axis=1)
    if headings.is_series(names) or not lengths.all() or keys.shape[1] < 2:
        return keys, None
    without_last = np.where(np.arange(keys.shape[1]) < lengths[:, None] - 1, keys, NOTHING)[:, :-1]
    for place, column, rest, other_names in (
        ("first", keys[:, 0], keys[:, 1:], names[1:]),
        ("last", keys[np.arange(len(keys)), lengths - 1], without_last, names[:-1]),
    ):
        if not _are_modes(rest, modes).all():
            continue
        if column.max() > len(modes):
            _check_is_tally(rest, column, line)
            return rest, column
        # A tally lists each pattern once. Its counts break the order of the modes, or are mostly 1.
        is_mostly_one = len(keys) >= 8 and 2 * (column == 1).sum() > len(keys)
        is_tally = are_distinct(rest) and (is_mostly_one or (ascend(rest) and not ascend(keys)))
        first_words = {tuple(headings.words(name)[:1]) for name in other_names}
        is_odd_name = len(first_words) == 1 < len(other_names)  # As in "ch1, ch2, cc".
        if _are_modes(column, modes).all() and lengths.min() > 1 and (is_tally or is_odd_name):
            raise FileError(f"the {place} column may be a mode or a count; {_NAME_IT}", line)
    return keys, None


def _check_is_tally(keys: Array, column: Array, line: int | None) -> None:
    check_no_index(column, line)
    if not are_distinct(keys):
        cause = "rows repeat, so the numbers beside their modes do not look like counts"
        raise FileError(f"{cause}; {NAME_COLUMN}", line)


def _are_modes(keys: Array, modes: range) -> Array:
    return (keys == NOTHING) | ((keys >= modes.start) & (keys < modes.stop))
