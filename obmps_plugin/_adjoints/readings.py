"""The detectors' side of the polynomial merge: a digit for each count that is still open.

A detector's digit opens with the first photon that can reach it. After the last one it is *read*:
its response turns the count into the reading. A qubit's digit is 0 while it is empty, and then
tells the rails of its photon in the ket and in the bra. A *channel* is one way to move a digit.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .._fock.masks import Masks
from .._kernels.steps import Moves
from .._model.detector import Detector
from .masks import MOST_STATES
from .states import ScoreLimit, States, kept


class Watch(NamedTuple):
    """A detector that must show `reading` or, if it `is_listed`, any reading up to that."""

    kind: Detector
    reading: int
    is_listed: bool

    def rows(self, response: Array) -> Array:
        """Of a response up to `reading`, the rows of the readings that it may show."""
        return response if self.is_listed else response[-1:]


class Detection(NamedTuple):
    """The digits are the `watches`, and then the qubits. Photon i can reach ``reach[i]``.

    The listed readings add up to between `lowest` and `highest`.
    """

    watches: tuple[Watch, ...]
    n_qubits: int
    lowest: int
    highest: int
    has_dark_counts: bool
    reach: tuple[tuple[int, ...], ...]


class PhotonStep(NamedTuple):
    """It places a photon or loses it. Its slots are the places in `channels`, and then the loss."""

    moves: Moves
    channels: Array


class ReadingStep(NamedTuple):
    """It reads a digit. Its slots are the entries [reading, count], in rows of this `width`."""

    moves: Moves
    digit: int
    watch: Watch
    width: int


@functools.lru_cache(maxsize=1024)
def causes(watch: Watch, n_photons: int, has_dark_counts: bool) -> Array:
    """[reading, count]: whether the count can give it. The counts end where they stop to matter."""
    resolution, most = watch.kind._resolution, max(n_photons, 1, watch.reading)
    if watch.kind._matrix is not None:
        most = max(most, int(resolution))
    table = watch.rows(watch.kind._table(watch.reading, most)) > 0
    if has_dark_counts:  # They can make up for any photons that a count lacks.
        table = np.logical_or.accumulate(table[:, ::-1], axis=1)[:, ::-1]
    table = table[:, : int(min(max(n_photons, 1), max(resolution, 1))) + 1]
    return table[:, : np.flatnonzero(table.any(axis=0)).max(initial=0) + 1]


class _Digits:
    """What each digit can hold, and what it needs. The last one stands for the loss."""

    def __init__(self, detection: Detection) -> None:
        watches, n_qubits, n_photons = detection.watches, detection.n_qubits, len(detection.reach)
        self.causes = [causes(watch, n_photons, detection.has_dark_counts) for watch in watches]
        self.n_watches, self.loss = len(watches), len(watches) + n_qubits
        #: The most photons that each digit counts.
        self.tops = np.array([table.shape[1] - 1 for table in self.causes] + [1] * n_qubits)
        #: The number of values that any digit can have. A qubit has five.
        self.width = max([5, *(max(table.shape) for table in self.causes)])
        self.is_listed = np.zeros(self.loss + 1, bool)
        #: The fewest photons that each digit must get.
        self.needs = np.array([0] * len(watches) + [1] * n_qubits + [0])
        #: [digit, count]: the least reading that a listed digit can still end with.
        self.least = np.zeros((self.loss + 1, self.width), np.int64)
        #: Bounds on the photons in all listed digits together.
        self.fewest_listed, self.most_listed = detection.lowest, float(detection.highest)
        for digit, (watch, table) in enumerate(zip(watches, self.causes, strict=True)):
            if not watch.is_listed:
                self.needs[digit] = table[0].argmax()
                continue
            least = np.minimum.accumulate(table.argmax(axis=0)[::-1])[::-1]
            self.is_listed[digit], self.least[digit, : len(least)] = True, least
            if np.tril(table, -1).any():  # A reading can pass the count.
                self.fewest_listed = 0
            if (least < np.arange(len(least))).any():  # It can stay below it.
                self.most_listed = math.inf
        reached = [digit for cone in detection.reach for digit in cone]
        #: The photons that can still reach each digit.
        self.left = np.bincount(reached, minlength=self.loss + 1)


@kept
def steps_of(detection: Detection) -> tuple[list[PhotonStep | ReadingStep], Array]:
    """The steps, and the values of the listed digits and the qubits in the last table."""
    digits, states, steps = _Digits(detection), States(), list[PhotonStep | ReadingStep]()
    (owners, nexts), counts = _channels(detection, digits), np.arange(digits.width)
    least, needs, left = digits.least, digits.needs, digits.left
    unread = set(range(digits.n_watches))

    def read(digit: int) -> None:
        watch, table = detection.watches[digit], digits.causes[digit]
        unread.remove(digit)
        is_sure = watch.kind._matrix is None and not detection.has_dark_counts
        if watch.is_listed and is_sure and np.array_equal(table, np.eye(*table.shape)):
            return  # The count is the reading already.
        # Each reading is a channel, which takes the counts that can give it to its own number.
        n_readings, width = table.shape
        shown = np.full((n_readings, digits.width), -1)
        shown[:, :width] = np.where(table, np.arange(n_readings)[:, None], -1)
        least[digit], needs[digit] = counts if watch.is_listed else 0, 0
        moves = states.advance([digit] * n_readings, shown, [(least, detection.highest)])
        steps.append(ReadingStep(moves.moves(width), digit, watch, width))
        if not watch.is_listed:
            states.drop([digit])

    def limits(cone: list[int], to_come: int) -> list[ScoreLimit]:
        """They leave out the states that the photons `to_come` cannot bring to a good end."""
        is_open = np.isin(np.arange(len(needs)), states.digits + cone)
        spare = to_come - int(needs[~is_open].sum())
        missing = (needs[:, None] - counts).clip(0)
        # Each digit must get what it misses, and so must all of them together.
        found: list[ScoreLimit] = [(missing > left[:, None], 0), (missing, spare)]
        if digits.is_listed.any():  # And the listed total must end within its bounds.
            listed = np.outer(digits.is_listed, counts)
            found += [(least, detection.highest), (missing - listed, spare - digits.fewest_listed)]
        return found

    for done, cone in enumerate(map(list, detection.reach), 1):
        left[cone] -= 1
        channels = np.flatnonzero(np.isin(owners, [*cone, digits.loss]))
        allowed = limits(cone, len(detection.reach) - done)
        moves = states.advance(owners[channels].tolist(), nexts[channels], allowed)
        steps.append(PhotonStep(moves.moves(), channels[:-1]))
        for digit in cone:
            if digit in unread and not (left[digit] or digits.is_listed[digit]):
                read(digit)
    for digit in sorted(unread):
        read(digit)
    shown = [*np.flatnonzero(digits.is_listed).tolist(), *range(digits.n_watches, digits.loss)]
    return steps, states.of(shown)


def _channels(detection: Detection, digits: _Digits) -> tuple[Array, Array]:
    """The digit of each channel, and the value that it makes of each. The loss comes last."""
    qubits = np.arange(digits.n_watches, digits.loss).repeat(4)
    owners = np.concatenate([np.arange(digits.n_watches), qubits, [digits.loss]])
    nexts = np.full((len(owners), digits.width), -1)
    for digit, (watch, top) in enumerate(zip(detection.watches, digits.tops, strict=False)):
        nexts[digit, :top] = np.arange(top) + 1
        if top >= watch.kind._resolution:  # It is saturated, and takes any more photons.
            nexts[digit, top] = top
    nexts[digits.n_watches :, 0] = [1, 2, 3, 4] * detection.n_qubits + [0]
    return owners, nexts


@functools.lru_cache(maxsize=256)
def sizes_of(detection: Detection) -> tuple[Array, Array]:
    """Bounds on the states behind each photon, and on the moves into them."""
    digits, n_photons = _Digits(detection), len(detection.reach)
    sizes, moves = np.full((2, n_photons), math.inf)
    # For each digit, the photons that could reach it so far, and the step of the first.
    arrived, first_step = np.zeros_like(digits.left), np.full_like(digits.left, n_photons)
    is_qubit = np.arange(len(arrived)) >= digits.n_watches
    is_read = np.zeros(len(arrived), bool)
    for step, cone in enumerate(map(list, detection.reach)):
        arrived[cone] += 1
        first_step[cone] = first_step[cone].clip(max=step)
        opened = np.flatnonzero((arrived > 0) & ~is_read)
        caps = np.minimum(digits.tops[opened], arrived[opened]).astype(np.int64)
        # The open digits hold between `fewest` and `most` photons.
        since_opening = step + 1 - first_step[opened].min(initial=step)
        allowed = digits.most_listed + caps[~digits.is_listed[opened]].sum()
        most = int(min(since_opening, caps.sum(), allowed))
        needed = int(digits.needs[~is_read].sum()) + digits.fewest_listed
        fewest = max(needed - (n_photons - 1 - step), 0)
        masks = Masks(tuple(sorted(caps.tolist())), most)
        # A filled qubit has four values. A hundred of them are far beyond `MOST_STATES`.
        rails = 4.0 ** min(int(is_qubit[opened].sum()), most, 100)
        if masks.is_vast or masks.sizes[fewest:].sum() * rails > MOST_STATES:
            break
        sizes[step] = masks.sizes[fewest:].sum() * rails
        moves[step] = masks.moves[fewest:].sum() * rails + sizes[step]
        is_read = (arrived == digits.left) & ~(digits.is_listed | is_qubit)
    return sizes, moves
