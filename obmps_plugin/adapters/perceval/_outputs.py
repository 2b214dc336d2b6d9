"""The outputs that Perceval's masks allow, and the heralds that reach them with the least work.

A mask fixes the counts of some modes. When the photons are one part of a larger state, the other
parts may bring some of those, so a mask also allows outputs that lack a few.
"""

import functools
import itertools
from collections.abc import Iterator

import exqalibur as xq
import numpy as np
import perceval as pcvl

from ..._base import limits
from ..._base.jobs import Job
from ..._base.routes import FREE, Cost, exact
from ..._base.types import Array
from ..._fock.patterns import basis_size, count_dtype, patterns_of
from ..._obmps.merge.all_amplitudes import all_amplitudes, cost
from ._results import STATE_BYTES

# What one more expansion costs in Python, per photon, in multiply-adds.
_CALL = 5e4


class Outputs:
    """The patterns of `n` photons that match one of the `masks`, in Perceval's order.

    Up to `missing` photons may be lacking, and the modes in `at_least` may hold more than asked.
    """

    def __init__(
        self, n_modes: int, n: int, masks: tuple[str, ...], missing: int, at_least: tuple[int, ...]
    ) -> None:
        self._n_modes, self._n, self._missing, self._at_least = n_modes, n, missing, at_least
        self._masks = masks
        # Counts from 10 up continue along the ASCII table.
        self._wanted = [
            {mode: ord(sign) - ord("0") for mode, sign in enumerate(mask) if sign not in " *"}
            for mask in masks or [""]
        ]
        self._heralds, complete = self._plan()
        size = sum(self._size(herald) for herald in self._heralds)
        limits.require(
            f"Perceval's list of {limits.amount(size)} outputs",
            "Use `SamplingBackend`, or `prob_amplitude` for chosen outputs.",
            memory=size * (STATE_BYTES + n),
        )
        self._order = None if complete and len(self._heralds) == 1 else self._matching()

    def _size(self, herald: dict[int, int]) -> float:
        return basis_size(self._n_modes - len(herald), self._n - sum(herald.values()))

    def _table_cost(self, herald: dict[int, int]) -> Cost:
        counts = np.array([count for count in herald.values() if count], np.int64)
        return cost(self._n_modes - len(herald), self._n, counts)

    def _cost(self, herald: dict[int, int]) -> float:
        return self._table_cost(herald).operations + _CALL * self._n

    def _plan(self) -> tuple[list[dict[int, int]], bool]:
        """Heralds that cover the outputs, and whether they cover nothing else."""
        if self._masks and self._missing < 0:
            return [], True
        each = itertools.chain.from_iterable(
            self._readings(list(wanted.items()), self._n, self._missing) for wanted in self._wanted
        )
        heralds = list(itertools.islice(each, 2))
        if len(heralds) < 2:
            return [herald for herald in heralds if self._size(herald)], True
        # Many readings of the masked modes can cost more than one expansion that leaves them free.
        dark = {
            mode: 0
            for mode in self._wanted[0]
            if mode not in self._at_least and all(w.get(mode) == 0 for w in self._wanted)
        }
        budget, chosen = self._cost(dark), []
        for herald in itertools.chain(heralds, each):
            if self._size(herald):
                chosen.append(herald)
                budget -= self._cost(herald)
                if budget < 0:
                    return [dark], False
        return chosen, True

    def _readings(
        self, wanted: list[tuple[int, int]], photons: int, missing: int
    ) -> Iterator[dict[int, int]]:
        """Every allowed set of counts in the masked modes."""
        # Each entry: the counts so far, and how many photons remain and may still be lacking.
        stack: list[tuple[dict[int, int], int, int]] = [({}, photons, missing)]
        asked = sum(count for _, count in wanted)
        later = [asked - done for done in itertools.accumulate(count for _, count in wanted)]
        while stack:
            herald, left, lacking = stack.pop()
            if len(herald) == len(wanted):
                yield herald
                continue
            mode, count = wanted[len(herald)]
            most = left if mode in self._at_least else min(count, left)
            for seen in range(max(count - lacking, 0), most + 1):
                rest = lacking - max(count - seen, 0)
                if left - seen + rest >= later[len(herald)]:
                    stack.append(({**herald, mode: seen}, left - seen, rest))

    def _candidates(self) -> Array:
        """The patterns of each herald in turn."""
        dtype = count_dtype(self._n)
        blocks = [np.zeros((0, self._n_modes), dtype)]
        for herald in self._heralds:
            free = [mode for mode in range(self._n_modes) if mode not in herald]
            block = np.empty((int(self._size(herald)), self._n_modes), dtype)
            block[:, free] = patterns_of(len(free), self._n - sum(herald.values()), dtype)
            block[:, list(herald)] = list(herald.values())
            blocks.append(block)
        return np.concatenate(blocks)

    @functools.cached_property
    def patterns(self) -> Array:
        """The outputs, one per row."""
        return self._candidates() if self._order is None else self._candidates()[self._order]

    def _matching(self) -> Array:
        """The places of the outputs among the heralds' patterns, each once."""
        patterns = self._candidates()
        allowed = np.zeros(len(patterns), bool)
        for wanted in self._wanted:
            short = np.array(list(wanted.values()), np.int64) - patterns[:, list(wanted)]
            bounded = [mode not in self._at_least for mode in wanted]
            within = (short[:, bounded] >= 0).all(axis=1)
            allowed |= within & (short.clip(0).sum(axis=1) <= self._missing)
        places = np.flatnonzero(allowed)
        places = places[np.lexsort(-patterns[places].T[::-1])]
        fresh = np.ones(len(places), bool)
        fresh[1:] = (patterns[places[1:]] != patterns[places[:-1]]).any(axis=1)
        return places[fresh]

    @functools.cached_property
    def _total_cost(self) -> Cost:
        return functools.reduce(Cost.then, map(self._table_cost, self._heralds), FREE)

    def amplitudes(self, matrix: Array, photons: Array) -> Array:
        def tables() -> list[Array]:
            return [all_amplitudes(matrix, photons, herald) for herald in self._heralds]

        route = exact("all amplitudes", self._total_cost, tables)
        what = f"the state of {self._n} photons in {self._n_modes} modes"
        parts = Job(what, [route], "`SamplingBackend` needs no table of all outputs.").run()
        if self._order is None:
            return parts[0]
        return np.concatenate([np.zeros(0, complex), *parts])[self._order]

    @functools.cached_property
    def _array(self) -> xq.FSArray:
        if not self._masks:
            return xq.FSArray(self._n_modes, self._n)
        total = self._n + self._missing
        mask = xq.FSMask(self._n_modes, total, list(self._masks), list(self._at_least))
        return xq.FSArray(self._n_modes, self._n, mask)

    @functools.cached_property
    def _states(self) -> list[xq.FockState]:
        return list(self._array)

    def chosen(self, kept: Array) -> list[xq.FockState]:
        """The states where `kept` is true."""
        if not kept.any():
            return []
        self._confirm(kept)
        return list(itertools.compress(self._states, kept.tolist()))

    def distribution(self, probabilities: Array) -> pcvl.BSDistribution:
        """Built in one call, with no Python object per state."""
        if not len(probabilities):
            return pcvl.BSDistribution()
        self._confirm(probabilities)
        return pcvl.BSDistribution(self._array, probabilities.tolist())

    def _confirm(self, values: Array) -> None:
        # Values are paired with Perceval's states by position alone.
        if self._array.count() != len(values):
            raise RuntimeError(
                f"This version of Perceval reads the masks {self._masks} in an unknown way"
            )
