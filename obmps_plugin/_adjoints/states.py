"""Listing the states that a step reaches, and keeping those lists for the next evaluation."""

import functools
import math
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._base.chunks import checkpoint
from .._base.types import Array
from .._fock.patterns import unique_rows
from .._kernels.steps import Moves

Made = TypeVar("Made")

#: ``scores[digit, value]``, and the most that a state's scores may add up to.
ScoreLimit = tuple[Array, float]

_KEPT_BYTES, _KEPT_LISTS = 4e8, 256
_kept: dict[Hashable, tuple[Any, int]] = {}
_lock = threading.Lock()


class MoveList(NamedTuple):
    """Moves by their new state, each with its channel and the value that its digit had."""

    starts: Array
    sources: Array
    channels: Array
    values: Array

    def moves(self, width: int = 0) -> Moves:
        """The slot is the channel, or with a `width` the pair of the channel and the value."""
        slots = self.channels * width + self.values if width else self.channels
        return self.starts, self.sources, slots.astype(np.int32)


class States:
    """A row of `values` for each state, with a column for each of the `digits` in use."""

    def __init__(self) -> None:
        self.digits, self.values = list[int](), np.zeros((1, 0), np.int32)

    def advance(
        self, digits: Sequence[int], nexts: Array, limits: Sequence[ScoreLimit]
    ) -> MoveList:
        """Channel c takes its digit from v to ``nexts[c, v]``, unless that is -1."""
        checkpoint()
        self.digits += [digit for digit in dict.fromkeys(digits) if digit not in self.digits]
        values = np.zeros((len(self.values), len(self.digits)), np.int32)
        values[:, : self.values.shape[1]] = self.values
        columns = np.array([self.digits.index(digit) for digit in digits], np.int64)
        before = values[:, columns]  # [state, channel]
        after = nexts.astype(np.int32)[np.arange(len(columns)), before]
        is_allowed = after >= 0
        for all_scores, most in limits:
            scores = all_scores[self.digits].astype(np.int32)
            room = most - scores[np.arange(len(scores)), values].sum(axis=1, keepdims=True)
            is_allowed &= scores[columns, after] - scores[columns, before] <= room
        sources, channels = np.nonzero(is_allowed)
        before, after, moved = before[is_allowed], after[is_allowed], columns[channels]

        # Moves that end in the same state get the same code.
        weights = _place_values(len(self.digits), max(values.max(initial=1), after.max(initial=1)))
        codes = (values @ weights)[sources] + (after - before)[:, None] * weights[moved]
        distinct, targets = unique_rows(codes)
        order = np.argsort(targets, kind="stable")
        starts = np.append(0, np.bincount(targets, minlength=len(distinct)).cumsum())
        firsts = order[starts[:-1]]
        self.values = values[sources[firsts]]
        self.values[np.arange(len(firsts)), moved[firsts]] = after[firsts]
        return MoveList(starts, sources[order].astype(np.int32), channels[order], before[order])

    def drop(self, digits: Sequence[int]) -> None:
        """Forget some digits, which are the same in all states."""
        stay = [place for place, digit in enumerate(self.digits) if digit not in digits]
        self.digits, self.values = [self.digits[place] for place in stay], self.values[:, stay]

    def of(self, digits: Sequence[int]) -> Array:
        """The values of these digits. One that no step has touched is 0."""
        padded = np.pad(self.values, ((0, 0), (0, 1)))
        return padded[:, [self.digits.index(d) if d in self.digits else -1 for d in digits]]


def _place_values(n_digits: int, highest: int) -> Array:
    """[digit, word]: they pack the digits into words of 30 bits."""
    per_word, digits = max(int(30 / math.log2(highest + 1)), 1), np.arange(n_digits)
    weights = np.zeros((n_digits, -(-n_digits // per_word)), np.int64)
    weights[digits, digits // per_word] = (int(highest) + 1) ** (digits % per_word)
    return weights


def kept(make: Callable[..., Made]) -> Callable[..., Made]:
    """Remember the newest results up to some total size, since an optimiser asks again."""

    @functools.wraps(make)
    def remembered(*arguments: Hashable) -> Made:
        key = make, arguments
        if (entry := _kept.get(key)) is None:
            result = make(*arguments)
            entry = result, _n_bytes(result)
            with _lock:
                _kept[key] = entry
                while len(_kept) > _KEPT_LISTS or sum(n for _, n in _kept.values()) > _KEPT_BYTES:
                    del _kept[next(iter(_kept))]
        return entry[0]

    return remembered


def _n_bytes(value: Any) -> int:
    if isinstance(value, tuple | list):
        return sum(map(_n_bytes, value))
    return getattr(value, "nbytes", 0)
