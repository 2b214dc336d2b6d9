"""Reading samples from a file of any supported kind."""

import math
import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._base import checks, limits
from .._base.types import Array
from . import (
    archives,
    choosing,
    files,
    fired_modes,
    headings,
    json_arrays,
    listings,
    numbers,
    occupations,
    perceval_results,
)
from .files import FileError, shown
from .listings import Listing
from .occupations import Modes
from .tables import Row

LIMIT = files.Limit(n_bytes=1_000_000_000, entries=500_000_000)

# Bytes of Python objects that a byte of the file may turn into, at least.
_GROWTH = 30
_STATE = ":PCVL:BasicState:"
_IF_FIRED = "if the rows list the modes that fired, give `modes_from`: the first mode's number"


class Samples(NamedTuple):
    """A pattern per row, and how often each row was seen."""

    patterns: Array
    counts: Array


Samples.__module__ = "obmps_plugin"


def load_samples(
    path: str | os.PathLike[str], n_modes: int, *, modes_from: int | None = None
) -> Samples:
    """Read detection patterns from text, JSON, ``.npy``, ``.npz``, ``.mat`` or Perceval's results.

    A row gives the photons in each mode (``1,1,0``, ``110`` or ``|1,1,0>``), and may also say how
    often it was seen. Nothing is unpickled or evaluated.

    Parameters
    ----------
    path : str or path
        The file. Where it holds several arrays or results, ``"run.npz:shots"`` chooses one.
    n_modes : int
        The number of modes in a pattern. Heralded modes that the file leaves out do not count.
    modes_from : {0, 1}, optional
        The rows list the modes that fired instead, once for each photon, and this is the number
        of the first mode. With 1, ``(1, 3)`` is the pattern ``1,0,1``.

    Returns
    -------
    patterns : numpy.ndarray of int
        A pattern per row, in the order of the file.
    counts : numpy.ndarray of int
        How often each row was seen: all ones for a file of single shots. So ``counts.sum()`` is
        the number of shots, and ``validate(patterns, experiment, counts=counts)`` suits any file.

    Raises
    ------
    ValueError
        If the file is damaged or can be read in two ways. The message names the line and the cause.
    TooLargeError
        Past 1 GB, on disk or unpacked.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "coincidences.txt")
    ...     _ = path.write_text("(1, 2) 1057\\n(1, 3) 548\\n")
    ...     patterns, counts = load_samples(path, 3, modes_from=1)
    >>> patterns.tolist(), counts.tolist()
    ([[1, 1, 0], [1, 0, 1]], [1057, 548])
    """
    n_modes = checks.integer(n_modes, "n_modes", 1)
    if modes_from is not None:
        modes_from = checks.integer(modes_from, "modes_from")
        if modes_from > 1:
            raise ValueError(f"`modes_from` must be 0 or 1, not {modes_from}")
    limits.require(f"A pattern with `n_modes` at {n_modes}", memory=40 * n_modes)
    remedy = "if heralded modes are left out, do not count them"
    modes = Modes(list(range(n_modes)), n_modes, remedy, is_unnumbered=True)
    return _load(*files.locate(path, "path"), modes, modes_from, {})


def load_heralded(
    path: str, n_modes: int, herald: Mapping[int, int], modes_from: int | None
) -> Samples:
    """The samples of the modes that `herald` leaves, held against any mode numbers in the file."""
    listed = [mode for mode in range(n_modes) if mode not in herald]
    modes = Modes(listed, n_modes, "if the samples were heralded, give the same `herald`")
    return _load(*files.locate(path, "samples"), modes, modes_from, herald)


def _load(
    path: str, name: str | None, modes: Modes, modes_from: int | None, herald: Mapping[int, int]
) -> Samples:
    with files.naming(path):
        data = files.read(path, LIMIT)
        limits.require("Reading it", "Give patterns with counts.", memory=_GROWTH * len(data))
        listing = _listing(data, path, name, modes if modes_from is None else None)
        counts = None
        if listing.cells is not None:
            cells = enumerate(listing.cells)
            counts = np.array([numbers.count(cell, listing.line(k)) for k, (cell,) in cells])
        if modes_from is not None:
            numbered = range(modes_from, modes_from + modes.total)
            patterns, counts = fired_modes.with_counts(listing, counts, numbered, herald)
        else:
            try:
                patterns, counts = occupations.with_counts(listing, counts, modes)
            except FileError as error:
                is_sure = occupations.has_our_names(listing)
                raise error if is_sure else FileError(f"{error}; {_IF_FIRED}") from None
    return Samples(patterns, np.ones(len(patterns), np.int64) if counts is None else counts)


def _listing(data: bytes, path: str, name: str | None, modes: Modes | None) -> Listing:
    """What a file holds. `modes` is None if its rows list the modes that fired."""
    if archive := archives.opened(data, path, LIMIT):
        keys, meant = _whole(archive.chosen(name)), [name] if name else archive.matrices
        lengths = {
            key: math.prod(shape)
            for key, shape in archive.shapes.items()
            if key not in meant and not (len(shape) == 2 and shape[0] == len(keys) and shape[1] > 1)
        }
        return _beside_counts(keys, lengths, archive.load)
    text, n_modes = files.decode(data), modes.size if modes else None
    document = json_arrays.parse(text)
    found = json_arrays.lists_of_rows(document)
    may_be_saved = not found or name not in (None, *found) or perceval_results.is_archive(document)
    if may_be_saved and (saved := perceval_results.find(text, document, name, LIMIT)):
        if saved.kind == "BSDistribution":
            raise FileError(
                "it holds probabilities, not samples; `obmps check --values` tests those"
            )
        return perceval_results.listing(saved, n_modes, LIMIT)
    if found:
        return _of_json(document, *found[choosing.only(list(found), name, "arrays")], modes)
    choosing.refuse_name(name)
    if isinstance(document, dict):
        tally = {key.removeprefix(_STATE): times for key, times in document.items()}
        if not listings.is_keyed(tally) or len(tally) < len(document):
            raise FileError('it holds no array of numbers, and is no tally such as {"1,1,0": 57}')
        return listings.of_items(list(tally), list(tally.values()), "count", n_modes)
    if document and all(isinstance(item, str) for item in document):
        text, document = "\n".join(item.removeprefix(_STATE) for item in document), None
    if document is None:
        return listings.of_text(text, n_modes, ("count",))
    return _of_json({}, document, {}, modes)


def _of_json(
    document: dict[str, Any], rows: list[Any], fields: dict[str, Any], modes: Modes | None
) -> Listing:
    """The `rows` of a `document`, which stand among these `fields`."""
    if rows and all(isinstance(x, list) and len(x) == 2 and isinstance(x[0], list) for x in rows):
        keys, counts = zip(*rows, strict=True)
        return listings.of_items(keys, counts, "count", modes.size if modes else None)
    lengths = {
        key: len(value)
        for key, value in fields.items()
        if isinstance(value, list) and not any(isinstance(item, list) for item in value)
    }
    listing = _beside_counts(listings.of_rows(rows), lengths, fields.get)
    stated = fields.get("modes", document.get("modes"))
    if modes is None or stated in (None, modes.size) or stated is rows:
        return listing
    # The command writes "modes" at the top. Deeper down it is a user's, and only must ascend.
    is_numbers = isinstance(stated, list) and all(type(mode) is int for mode in stated)
    if "modes" in document or (is_numbers and stated != sorted(stated)):
        modes.check_numbers(stated, None)
    if listing.keys.shape[1] != modes.size:
        return listing
    return listing._replace(header=Row(1, [f"n{mode}" for mode in modes.listed]))


def _whole(array: Array) -> Array:
    if array.ndim != 2 or not array.size:
        raise FileError(f"it holds an array of shape {array.shape}, not a pattern per row")
    limits.require("Reading it", memory=32 * array.size)
    real = array.real.astype(float)
    is_count = (array.imag == 0) & (real >= 0) & (real <= 2**40) & (real == np.floor(real))
    for row, column in np.argwhere(~is_count)[:1]:
        value = np.real_if_close(array[row, column])
        raise FileError(f"row {row + 1}, column {column + 1} holds {value}, which is not a count")
    return real.astype(np.int64)


def _beside_counts(keys: Array, lengths: dict[str, int], load: Callable[[str], Any]) -> Listing:
    """With the one of the vectors of these `lengths` that says how often each row was seen."""
    fitting = [key for key, length in lengths.items() if length == len(keys)]
    names = list(filter(headings.is_surely_count, fitting))
    if "counts" in lengths:
        if "counts" not in names:
            raise FileError("'counts' must hold one number for each pattern")
        names = ["counts"]
    if len(names) > 1:
        raise FileError(
            f"{shown(names[0])} and {shown(names[1])} may be the counts; name one 'counts'"
        )
    if names:
        counts = np.ravel(np.array(load(names[0]), object))
        return Listing(keys, "count", [[str(times)] for times in counts])
    # A tally has each pattern once, and the numbers or times of shots would never fall.
    for name in filter(headings.names_a_count, fitting):
        if _falls(name, load) and occupations.are_distinct(keys):
            raise FileError(f"{shown(name)} may be the counts; name it 'counts', or remove it")
    return Listing(keys)


def _falls(name: str, load: Callable[[str], Any]) -> bool:
    try:
        return bool((np.diff(np.ravel(load(name)).real.astype(float)) < 0).any())
    except (ValueError, TypeError):  # It holds no numbers.
        return False
