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
from .states import Limit, States, kept


class Watch(NamedTuple):
    """A detector that must show `reading` or, if it `is_listed`, any reading up to that."""

    kind: Detector
    reading: int
    is_listed: bool


class Readings(NamedTuple):
    """The digits are the `watches`, and then the qubits. Photon i can reach ``reach[i]``.

    The listed readings add up to between `lowest` and `highest`.
    """

    watches: tuple[Watch, ...]
    n_qubits: int
    lowest: int
    highest: int
    has_dark_counts: bool
    reach: tuple[tuple[int, ...], ...]


class Step(NamedTuple):
    """It places a photon by some `channels` or loses it, or else it reads the digit `read`.

    The slots of a photon are the places in `channels`, and then the loss. Those of a reading are
    the entries of ``response[reading, count]``, which has `width` columns.
    """

    moves: Moves
    channels: Array
    read: int = -1
    width: int = 0


@functools.lru_cache(maxsize=1024)
def causes(watch: Watch, n_photons: int, has_dark_counts: bool) -> Array:
    """[reading, count]: whether the count can give it. The counts end where they stop to matter."""
    resolution = watch.kind._resolution
    most = max(
        n_photons, 1, watch.reading, int(resolution) if watch.kind._matrix is not None else 0
    )
    table = watch.kind._table(watch.reading, most)[0 if watch.is_listed else -1 :] > 0
    if has_dark_counts:
        table = np.logical_or.accumulate(table[:, ::-1], axis=1)[:, ::-1]
    table = table[:, : int(min(max(n_photons, 1), max(resolution, 1))) + 1]
    return table[:, : np.flatnonzero(table.any(axis=0)).max(initial=0) + 1]


class _Digits:
    """What each digit can hold, and what it needs. The last one stands for the loss."""

    def __init__(self, readings: Readings) -> None:
        watches, n_photons = readings.watches, len(readings.reach)
        self.causes = [causes(own, n_photons, readings.has_dark_counts) for own in watches]
        self.n_watches, self.n_digits = len(watches), len(watches) + readings.n_qubits
        self.tops = np.array([own.shape[1] - 1 for own in self.causes] + [1] * readings.n_qubits)
        self.width = max([5, *(max(own.shape) for own in self.causes)])
        self.is_listed, self.needs = np.zeros((2, self.n_digits + 1), np.int64)
        self.needs[self.n_watches : -1] = 1
        #: The least reading that a listed digit can still end with.
        self.least = np.zeros((self.n_digits + 1, self.width), np.int64)
        self.lowest, self.most_listed = readings.lowest, float(readings.highest)
        for digit, (watch, own) in enumerate(zip(watches, self.causes, strict=True)):
            if not watch.is_listed:
                self.needs[digit] = own[0].argmax()
                continue
            least = np.minimum.accumulate(own.argmax(axis=0)[::-1])[::-1]
            self.is_listed[digit], self.least[digit, : len(least)] = 1, least
            if np.tril(own, -1).any():  # A reading can pass the count.
                self.lowest = 0
            if (least < np.arange(len(least))).any():
                self.most_listed = math.inf
        reached = [digit for own in readings.reach for digit in own]
        #: The photons that can reach each digit.
        self.left = np.bincount(reached, minlength=self.n_digits + 1)


@kept
def steps_of(readings: Readings) -> tuple[list[Step], Array]:
    """The steps, and the values of the listed digits and the qubits in the last table."""
    digits, states, steps = _Digits(readings), States(), []
    (owners, nexts), counts = _channels(readings, digits), np.arange(digits.width)
    least, needs, left = digits.least, digits.needs, digits.left
    is_unread = set(range(digits.n_watches))

    def read(digit: int) -> None:
        own, is_listed = digits.causes[digit], digits.is_listed[digit]
        is_unread.remove(digit)
        is_sure = readings.watches[digit].kind._matrix is None and not readings.has_dark_counts
        if is_listed and is_sure and np.array_equal(own, np.eye(*own.shape)):
            return
        shown = np.full((len(own), digits.width), -1)
        shown[:, : own.shape[1]] = np.where(own, np.arange(len(own))[:, None], -1)
        least[digit], needs[digit] = counts * is_listed, 0
        listed = states.advance([digit] * len(own), shown, [(least, readings.highest)])
        steps.append(Step(listed.moves(own.shape[1]), np.zeros(0, np.int64), digit, own.shape[1]))
        states.drop([] if is_listed else [digit])

    for done, reach in enumerate(map(list, readings.reach), 1):
        left[reach] -= 1
        channels = np.flatnonzero(np.isin(owners, [*reach, digits.n_digits]))
        is_open = np.isin(np.arange(len(needs)), states.digits + reach)
        missing, to_come = (needs[:, None] - counts).clip(0), len(readings.reach) - done
        to_come -= int(needs[~is_open].sum())
        limits: list[Limit] = [(missing > left[:, None], 0), (missing, to_come)]
        if digits.is_listed.any():
            listed = digits.is_listed[:, None] * counts
            limits += [(least, readings.highest), (missing - listed, to_come - digits.lowest)]
        moves = states.advance(owners[channels].tolist(), nexts[channels], limits).moves()
        steps.append(Step(moves, channels[:-1]))
        for digit in reach:
            if digit in is_unread and not (left[digit] or digits.is_listed[digit]):
                read(digit)
    for digit in sorted(is_unread):
        read(digit)
    shown = [*np.flatnonzero(digits.is_listed).tolist(), *range(digits.n_watches, digits.n_digits)]
    return steps, states.of(shown)


def _channels(readings: Readings, digits: _Digits) -> tuple[Array, Array]:
    """The digit of each channel, and the value that it makes of each. The loss comes last."""
    qubits = np.arange(digits.n_watches, digits.n_digits).repeat(4)
    owners = np.concatenate([np.arange(digits.n_watches), qubits, [digits.n_digits]])
    nexts = np.full((len(owners), digits.width), -1)
    for digit, (watch, top) in enumerate(zip(readings.watches, digits.tops, strict=False)):
        nexts[digit, :top] = np.arange(top) + 1
        nexts[digit, top] = top if top >= watch.kind._resolution else -1
    nexts[digits.n_watches :, 0] = [1, 2, 3, 4] * readings.n_qubits + [0]
    return owners, nexts


@functools.lru_cache(maxsize=256)
def sizes_of(readings: Readings) -> tuple[Array, Array]:
    """Bounds on the states behind each photon, and on the moves into them."""
    digits, n_photons = _Digits(readings), len(readings.reach)
    sizes, moves = np.full((2, n_photons), math.inf)
    seen, first, needs = 0 * digits.left, np.full(len(digits.left), n_photons), digits.needs
    stays = digits.is_listed + (np.arange(len(seen)) >= digits.n_watches) > 0
    is_open = np.zeros(len(seen), bool)
    for step, reach in enumerate(map(list, readings.reach)):
        seen[reach], first[reach], is_open[reach] = seen[reach] + 1, first[reach].clip(max=step), 1
        own = np.flatnonzero(is_open)
        caps = np.minimum(digits.tops[own], seen[own]).astype(np.int64)
        most = digits.most_listed + caps[digits.is_listed[own] == 0].sum()
        top = int(min(step + 1 - first[own].min(initial=step), caps.sum(), most))
        fewest = max(int(needs.sum()) + digits.lowest - (n_photons - 1 - step), 0)
        masks = Masks(tuple(sorted(caps.tolist())), top)
        rails = 4.0 ** min(int(sum(own >= digits.n_watches)), top, 100)
        if masks.is_vast or masks.sizes[fewest:].sum() * rails > MOST_STATES:
            break
        sizes[step] = masks.sizes[fewest:].sum() * rails
        moves[step] = masks.moves[fewest:].sum() * rails + sizes[step]
        is_read = (seen == digits.left) & ~stays
        is_open, needs = is_open & ~is_read, needs * ~is_read
    return sizes, moves
