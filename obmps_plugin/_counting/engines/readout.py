"""Any detectors, from the probabilities that plain ones would give.

Plain detectors count, or only click if none of the real ones tells one photon from two. Their
readings are the *causes* of the real ones, and every route of a plain model can give them.
"""

import collections
import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from ..._base import limits, speeds
from ..._base.accuracy import UNDERFLOW
from ..._base.chunks import checkpoint
from ..._base.jobs import Job
from ..._base.routes import Cost, Route
from ..._base.scaled import Scaled
from ..._base.types import Array
from ..._fock.basis import Basis
from ..._fock.masks import Masks
from ..._model.detector import COUNTING, THRESHOLD
from ..._model.detectors import Detectors
from ..._model.model import Model
from .. import rows
from ..conditions import Conditions, certain_photons

# A pattern of more entries in all its causes has a better route, or none.
_MOST_ENTRIES = 3e7


def _most_per_mode(detectors: Detectors, photons: int) -> int:
    return min(photons, 1) if detectors.plain().threshold else photons


def is_beyond_a_float(model: Model, pattern: Array) -> bool:
    """Whether a reading takes very many dark counts, or very many photons in few wires."""
    detectors, log_least = model.detectors, math.log(UNDERFLOW)
    for mode in np.flatnonzero(pattern).tolist():
        reading, dark, wires = int(pattern[mode]), detectors.dark[mode], detectors.kind(mode)._wires
        if dark and reading * math.log(dark) - math.lgamma(reading + 1) < log_least:
            return True
        if wires and reading < wires and model.transfer.wiring is None:
            reaching = model.transfer.reaching(np.array([mode]))
            if model.sources.most[reaching].sum() * math.log(reading / wires) < log_least:
                return True
    return False


class Causes:
    """Those of one `pattern`. Each has the fewest photons that give it, and some *extra* ones."""

    def __init__(self, model: Model, pattern: Array) -> None:
        detectors, photons = model.detectors, model.sources.most_photons
        most = _most_per_mode(detectors, photons)
        self._weights = [detectors.response(k, r, most)[r] for k, r in enumerate(pattern.tolist())]
        self._options = [np.flatnonzero(weights) for weights in self._weights]
        self._spare = photons - sum(int(counts[:1].sum()) for counts in self._options)
        certain = 0 if detectors.plain().threshold else certain_photons(model)
        self._needed, ways = max(self._spare - (photons - certain), 0), np.ones(1)
        for counts in self._options:
            extras = np.bincount(counts - counts[:1].sum(), minlength=1)
            ways = np.minimum(np.convolve(ways, extras)[: max(self._spare, 0) + 1], 1e30)
        self._n_entries = float(ways[self._needed :].sum()) * len(self._weights)
        self.seconds_to_list = self._n_entries * (len(pattern) + 30) * speeds.ARRAY_ENTRY

    def route(self, plain: Callable[[Array], Job[Array]]) -> Route[Scaled] | None:
        """The sum over them, unless they are too many."""
        if self._n_entries > _MOST_ENTRIES:
            return None
        causes, logs, extra = np.zeros((1, 0), np.int64), np.zeros(1), np.zeros(1, np.int64)
        room = sum(int(np.ptp(counts)) for counts in self._options if len(counts))
        for weights, counts in zip(self._weights, self._options, strict=True):
            room -= int(np.ptp(counts)) if len(counts) else 0
            extras = extra[:, None] + (counts - counts[:1].sum())
            parents, chosen = np.nonzero((extras <= self._spare) & (extras + room >= self._needed))
            causes = np.column_stack([causes[parents], counts[chosen]])
            extra, logs = extras[parents, chosen], logs[parents] + np.log(weights[counts[chosen]])
        job = plain(causes)
        job.batch = None  # The causes make one probability, and share one warning.
        return job.then(lambda found: rows.as_scaled(rows.times_exp(found, logs))).as_route()


class Readout:
    """From a distribution of causes to that of the readings `basis`, with those of a `herald`.

    A herald that has one cause is a herald of the plain detectors too.
    """

    def __init__(self, detectors: Detectors, herald: dict[int, int], photons: int) -> None:
        self._detectors, self.plain_herald, self._factor = detectors, {}, 1.0
        for mode, reading in herald.items():
            weights = detectors.response(mode, reading, _most_per_mode(detectors, photons))[reading]
            if len(causes := np.flatnonzero(weights)) == 1:
                self.plain_herald[mode] = int(causes[0])
                self._factor *= weights[causes[0]]
        self._herald = {k: reading for k, reading in herald.items() if k not in self.plain_herald}

    def conditions(self, basis: Basis) -> Conditions:
        """Those that all the causes of `basis` meet."""
        detectors, heralded = self._detectors, sum(self._herald.values())
        never_fewer = detectors.kinds in ((COUNTING,), (THRESHOLD,))
        return Conditions(
            self.plain_herald,
            basis.lowest + heralded if detectors.never_add else 0,
            basis.highest + heralded if never_fewer else None,
        )

    def cost(self, causes: Basis, basis: Basis) -> Cost:
        """Midway, each pattern of the first modes' readings meets each of the others' causes."""
        if not max(basis.size, causes.size) < 1e15:
            return Cost(math.inf, math.inf, 8 * (basis.size + causes.size))
        n_modes, largest, entries = len(causes.caps), max(basis.size, causes.size), 0.0
        for done in range(0, n_modes, step := n_modes // 8 + 1):
            heads = Masks(basis.caps[:done], max(basis.highest, 0)).sizes
            sizes = np.convolve(heads, Masks(causes.caps[done:], max(causes.highest, 0)).sizes)
            size = float(sizes[: self._most_total(causes, basis) + 1].sum())
            largest, entries = max(largest, size), entries + step * size
        listing = basis.size * (4 * n_modes + 10) * speeds.ARRAY_ENTRY
        calls = n_modes * (basis.highest + 1) * (causes.highest + 1) * speeds.CALL
        cost = Cost.of(
            entries, 2 * speeds.ARRAY_ENTRY, 36 * largest + basis.size * (2 * n_modes + 32)
        )
        return cost.beside(seconds=listing + calls)

    def _most_total(self, causes: Basis, basis: Basis) -> int:
        """The most that the readings so far and the causes left can add up to."""
        if self._detectors.never_add:
            return max(causes.highest, 0)
        if self._detectors.kinds in ((COUNTING,), (THRESHOLD,)):
            return max(basis.highest + sum(self._herald.values()), 0)
        return max(basis.highest + causes.highest, 0)

    def readings(self, causes: Basis, values: Array, basis: Basis) -> Iterator[tuple[Array, Array]]:
        """Patterns and their probabilities, for each total of `basis` that can be shown.

        Block [a, b] has a row for each pattern of a readings in the modes that are done, and a
        column for each of b causes in the others.
        """
        modes = [k for k in range(len(self._detectors.which)) if k not in self.plain_herald]
        parts = np.split(values * self._factor, causes.starts[1:-1])
        blocks = {(0, total): part[None] for total, part in zip(causes.totals, parts, strict=False)}
        heads, most = {0: np.zeros((1, 0), basis.dtype)}, self._most_total(causes, basis)
        caps = iter(basis.caps)
        for place, mode in enumerate(modes):
            checkpoint()
            cap, is_herald = causes.caps[place], mode in self._herald
            highest = self._herald[mode] if is_herald else next(caps)
            response = self._detectors.response(mode, highest, cap)
            if is_herald:
                response = response[highest:]
            later = Masks(causes.caps[place + 1 :], max(causes.highest, 0)).sizes.astype(np.int64)
            terms = _by_rest(blocks, cap, later.tolist())
            blocks, heads = _read(terms, heads, response, basis.highest, most, is_herald)
        for (total, _), block in blocks.items():
            if total >= basis.lowest:
                yield heads[total], block[:, 0]


Blocks = dict[tuple[int, int], Array]
Terms = dict[tuple[int, int], dict[int, Array]]


def _by_rest(blocks: Blocks, cap: int, later: list[int]) -> Terms:
    """For (a, the causes behind the next mode): the columns with each count in that mode."""
    terms: Terms = collections.defaultdict(dict)
    for (done, left), block in blocks.items():
        start = 0
        for count in range(min(cap, left), -1, -1):
            if size := later[left - count]:
                terms[done, left - count][count] = block[:, start : start + size]
                start += size
    return terms


def _read(
    terms: Terms, heads: dict[int, Array], response: Array, highest: int, most: int, drops: bool
) -> tuple[Blocks, dict[int, Array]]:
    """The blocks and their rows' patterns behind one more detector, which a herald `drops`."""

    @functools.cache
    def shown(counts: tuple[int, ...]) -> list[int]:
        return np.flatnonzero(response[:, counts].any(axis=1)).tolist()

    def readings(done: int, rest: int) -> list[int]:
        return [r for r in shown(tuple(terms[done, rest])) if done + r <= min(highest, most - rest)]

    starts, sizes, parts = {}, collections.Counter[int](), collections.defaultdict(list)
    for done, reading in sorted({(key[0], r) for key in terms for r in readings(*key)}):
        starts[done, reading] = sizes[done + reading]
        sizes[done + reading] += len(head := heads[done])
        column = np.full((len(head), 0 if drops else 1), reading, head.dtype)
        parts[done + reading].append(np.hstack([head, column]))
    blocks: Blocks = {}
    for (done, rest), columns in terms.items():
        stack, possible = np.array(list(columns.values())), readings(done, rest)
        limits.require("The detectors' readings", memory=8 * len(possible) * stack[0].size)
        mixed = response[possible][:, list(columns)] @ stack.reshape(len(stack), -1)
        for reading, values in zip(possible, mixed, strict=True):
            if (key := (done + reading, rest)) not in blocks:
                blocks[key] = np.zeros((sizes[done + reading], stack.shape[2]))
            start = starts[done, reading]
            blocks[key][start : start + stack.shape[1]] = values.reshape(stack.shape[1:])
    return blocks, {total: np.concatenate(listed) for total, listed in parts.items()}
