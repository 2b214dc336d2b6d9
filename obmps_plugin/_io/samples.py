"""Reading samples from a file of any supported kind."""

import os
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._base import checks, limits
from .._base.errors import holding_warnings
from .._base.types import Array
from . import archives, choosing, files, fired_modes, json_arrays, occupations, perceval_results
from .files import FileError, shown
from .fired_modes import Event, Numbering
from .patterns import IF_FIRED, IF_PHOTONS, Modes, Samples, count, is_keyed, single_shots

LIMIT = files.Limit(n_bytes=1_000_000_000, entries=500_000_000)

# Bytes of Python objects that a byte of the file may turn into, in either form of rows.
_GROWTH, _GROWTH_OF_LISTS = 30, 150
# The rows, or characters, from which a hint is drawn.
_HEAD_ROWS, _HEAD_TEXT = 2000, 50_000
_COUNTS = re.compile(r"counts?|frequenc(y|ies)|occurrences|multiplicit(y|ies)", re.IGNORECASE)
_STATE = ":PCVL:BasicState:"


class _Rows(NamedTuple):
    """An array or the lists of a JSON document, and the counts stored beside them."""

    rows: Array | list[Any]
    counts: Array | None
    #: Whether the file lists its modes, as the command does, so that a row is a pattern for sure.
    has_modes: bool = False


#: Rows, a JSON object with patterns for keys, a result of Perceval, or a table as text.
_Contents = _Rows | dict[str, Any] | perceval_results.Saved | str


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
        data = files.read_input(path, LIMIT)
        growth = _GROWTH if modes_from is None else _GROWTH_OF_LISTS
        limits.require("Reading it", "Give patterns with counts.", memory=growth * len(data))
        contents = _contents(data, path, name, modes if modes_from is None else None)
        if modes_from is not None:
            numbering = Numbering(modes_from, modes.total)
            return fired_modes.as_samples(_events(contents, numbering), numbering, herald)
        try:
            samples = _occupations(contents, modes)
        except FileError as error:
            raise _with_hint(error, contents, modes) from None
        if _may_list_modes(samples, contents, modes):
            raise FileError(f"all rows ascend, as lists of modes do; {IF_PHOTONS}; {IF_FIRED}")
        return samples


def _contents(data: bytes, path: str, name: str | None, modes: Modes | None) -> _Contents:
    """What a file holds. JSON's list of "modes", if it has one, is held against `modes`."""
    array = archives.read(data, path, name, LIMIT)
    if array is not None:
        return _Rows(_whole(array), _stored_counts(data, path, len(array)))
    text = files.decode(data)
    document = json_arrays.parse(text)
    found = json_arrays.lists_of_rows(document)
    if not found or name not in (None, *found) or perceval_results.is_archive(document):
        saved = perceval_results.find(text, document, name, LIMIT)
        if saved is not None:
            return saved
    if document is None:
        choosing.refuse_name(name)
        return text
    if isinstance(document, list):
        choosing.refuse_name(name)
        if document and all(isinstance(item, str) for item in document):
            return "\n".join(item.removeprefix(_STATE) for item in document)
        return _Rows(document, None)
    keyed = {key.removeprefix(_STATE): times for key, times in document.items()}
    if name is None and is_keyed(keyed) and len(keyed) == len(document):
        return keyed
    if not found:
        raise FileError('it holds no array of numbers, and is no tally such as {"1,1,0": 57}')
    rows = found[choosing.only(list(found), name, "arrays")]
    fields = json_arrays.beside(document, rows)
    stated = fields.get("modes", document.get("modes"))
    if modes is not None and stated not in (None, modes.size) and stated is not rows:
        _check_stated_modes(stated, modes, "modes" in document)
    vectors = {
        key: value
        for key, value in fields.items()
        if isinstance(value, list) and not any(isinstance(item, list) for item in value)
    }
    key = _counts_key({key: len(value) for key, value in vectors.items()}, len(rows))
    has_modes = isinstance(stated, list) and stated is not rows
    return _Rows(rows, None if key is None else _as_counts(vectors[key]), has_modes)


def _check_stated_modes(stated: Any, modes: Modes, is_on_top: bool) -> None:
    """The command writes "modes" at the top. Deeper down it is a user's, and only must ascend."""
    is_numbers = isinstance(stated, list) and all(type(mode) is int for mode in stated)
    if is_on_top or (is_numbers and stated != sorted(stated)):
        modes.check_numbers(stated, None)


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


def _stored_counts(data: bytes, path: str, n_rows: int) -> Array | None:
    lengths = {
        key: int(np.prod(shape))
        for key, shape in archives.shapes(data).items()
        if not (len(shape) == 2 and shape[0] == n_rows and shape[1] > 1)  # the patterns themselves
    }
    key = _counts_key(lengths, n_rows)
    if key is None:
        return None
    return _as_counts(np.ravel(np.asarray(archives.read(data, path, key, LIMIT))).tolist())


def _counts_key(lengths: dict[str, int], n_rows: int) -> str | None:
    """Which of the vectors beside the patterns says how often each was seen."""
    if "counts" in lengths:
        if lengths["counts"] != n_rows:
            raise FileError("'counts' must hold one number for each pattern")
        return "counts"
    keys = [key for key, length in lengths.items() if length == n_rows and _COUNTS.fullmatch(key)]
    if len(keys) > 1:
        raise FileError(
            f"{shown(keys[0])} and {shown(keys[1])} may be the counts; name one 'counts'"
        )
    return keys[0] if keys else None


def _as_counts(values: list[Any]) -> Array:
    return np.array([count(str(times), None) for times in values], np.int64)


def _occupations(contents: _Contents, modes: Modes) -> Samples:
    if isinstance(contents, str):
        return occupations.from_text(contents, modes)
    if isinstance(contents, dict):
        return occupations.from_keys(contents, modes)
    if isinstance(contents, _Rows):
        rows, counts, has_modes = contents
        table = _whole(json_arrays.read(rows, None, LIMIT)) if isinstance(rows, list) else rows
        if has_modes and counts is None and table.shape[1] == modes.size:
            return single_shots(table)
        return occupations.from_array(table, counts, modes)
    if contents.kind == "BSSamples":
        return single_shots(perceval_results.shots(contents, modes, LIMIT))
    if contents.kind != "BSCount":
        raise FileError("it holds probabilities, not samples; `obmps check --values` tests those")
    patterns, texts = zip(*perceval_results.items(contents, modes), strict=True)
    return Samples(np.array(patterns), _as_counts(list(texts)))


def _events(contents: _Contents, numbering: Numbering) -> list[Event]:
    if isinstance(contents, str):
        return fired_modes.from_text(contents, numbering)
    if isinstance(contents, dict):
        return fired_modes.from_keys(contents)
    if isinstance(contents, _Rows):
        return fired_modes.from_lists(contents.rows, contents.counts, numbering)
    raise FileError("Perceval's states give the photons in each mode; leave `modes_from` out")


def _as_lists(contents: _Contents, modes: Modes) -> list[Event]:
    """The first rows as lists of the modes that fired, if they can be read so; otherwise none."""
    if isinstance(contents, str) and len(contents) > _HEAD_TEXT:
        contents = contents[:_HEAD_TEXT].rpartition("\n")[0]
    elif isinstance(contents, _Rows):
        rows, counts, _ = contents
        contents = _Rows(rows[:_HEAD_ROWS], None if counts is None else counts[:_HEAD_ROWS])
    for first in (1, 0):
        numbering = Numbering(first, modes.total)
        try:
            with holding_warnings():
                events = _events(contents, numbering)
        except FileError:
            continue
        if all(mode in numbering for event in events for mode in event.modes):
            return events
    return []


def _with_hint(error: FileError, contents: _Contents, modes: Modes) -> FileError:
    """Name `modes_from` in the error of a file that it would make readable."""
    events = _as_lists(contents, modes)
    if not events:
        return error
    cause = str(error)
    if fired_modes.look_listed(events):
        cause = cause.removesuffix(f"; {modes.remedy}")
    return FileError(f"{cause}; {IF_FIRED}")


def _may_list_modes(samples: Samples, contents: _Contents, modes: Modes) -> bool:
    """With as many photons as modes, both forms of rows have the same length."""
    head = samples.patterns[:_HEAD_ROWS]
    if isinstance(contents, _Rows) and contents.has_modes:
        return False
    if (np.diff(head) < 0).any() or modes.size < 2 or len(np.unique(head, axis=0)) < 3:
        return False
    return fired_modes.look_listed(_as_lists(contents, modes))
