"""Moments of the counts in polynomial time: the merge stops at the moment's order."""

import collections
import functools
import itertools
import math

import numpy as np

from .._base import limits
from .._base.matrices import connected
from .._base.types import Array
from .._fock.masks import Masks
from .._kernels.pair_merge import moment_sum
from .._permanents.amplitudes import amplitude
from .generating import Model
from .routes.identical import folded


@functools.cache
def _stirling(power: int) -> list[int]:
    """n**power as a sum of the falling powers n(n - 1)...(n - u + 1), for u from 0."""
    row = [1]
    for _ in range(power):
        row = [u * a + b for u, (a, b) in enumerate(zip([*row, 0], [0, *row], strict=True))]
    return row


class Moments:
    """The moments of one model with counting detectors."""

    def __init__(self, model: Model) -> None:
        self._model, groups = model, model.groups
        self._counts = model.counts
        self._columns = np.hstack([model.columns[:, :0], *map(model.group_columns, groups)])
        self._gram, self._shared = np.zeros((2, len(self._counts), len(self._counts)), complex)
        edges = np.cumsum([0, *(len(group.counts) for group in groups)])
        for group, first, last in zip(groups, edges, edges[1:], strict=False):
            self._gram[first:last, first:last] = group.gram
            self._shared[first:last, first:last] = group.shared
        self._is_mixed = any(group.is_mixed for group in groups)

    def moment(self, modes: list[int]) -> float:
        """⟨Π n_k⟩ over `modes`, in which a mode may repeat."""
        powers = collections.Counter(modes)
        if len(powers) == len(modes):
            return self._factorial(modes)
        total = 0.0
        reach = [range(1, min(power, self._model.n_photons) + 1) for power in powers.values()]
        # The highest order comes first, so a job that is too large is refused at once.
        for orders in itertools.product(*map(reversed, reach)):
            weight = math.prod(
                _stirling(p)[u] for p, u in zip(powers.values(), orders, strict=True)
            )
            total += weight * self._factorial(np.repeat(list(powers), orders).tolist())
        return total

    def _factorial(self, modes: list[int]) -> float:
        """The normal-ordered moment."""
        if not 0 < len(modes) <= self._model.n_photons:
            return float(not modes)
        if len(modes) <= 2 and not self._is_mixed:
            return self._low_order(modes)
        rows = self._columns[modes]
        return max(0.0, self._identical(modes) if self._model.is_plain else self._general(rows))

    @functools.cached_property
    def _pair_tables(self) -> tuple[Array, Array, Array]:
        """|A|²; that times the ordered pairs of photons per pair of kinds; the exchange weights."""
        pairs = np.outer(self._counts, self._counts).astype(float)
        exchange = pairs * np.abs(self._gram) ** 2
        np.fill_diagonal(exchange, 0)
        intensities = np.abs(self._columns) ** 2
        return intensities, intensities @ (pairs - np.diag(self._counts)), exchange

    def _low_order(self, modes: list[int]) -> float:
        intensities, paired, exchange = self._pair_tables
        if len(modes) == 1:
            return float(intensities[modes[0]] @ self._counts)
        k, m = modes
        parts = (self._columns[k] * self._columns[m].conj()).view(float).reshape(-1, 2)
        return max(0.0, float(paired[k] @ intensities[m] + np.vdot(parts, exchange @ parts)))

    def _identical(self, modes: list[int]) -> float:
        distinct, orders = np.unique(modes, return_counts=True)
        masks, reaching = Masks.below(orders), self._columns[distinct].any(axis=0)
        pairs = float((masks.sizes**2).sum())
        operations = 2 * pairs * len(distinct) * float(self._counts[reaching].sum())
        limits.require(f"A moment of order {len(modes)}", operations=operations, memory=80 * pairs)
        rows, counts = self._columns[distinct][:, reaching], self._counts[reaching]
        binomial = folded(rows, counts, np.ones(len(counts)), masks)[-1][0]
        return float(binomial) * math.prod(map(math.factorial, orders.tolist()))

    def _general(self, rows: Array) -> float:
        q, reaching = len(rows), np.count_nonzero(rows, axis=0)
        blocks = [kinds for kinds in self._blocks if reaching[kinds].any()]
        choices = np.ones(1)
        for kinds in blocks:
            ways = Masks.below(self._counts[kinds], q).sizes ** 2
            choices = np.convolve(choices, ways)[: q + 1]
        if len(choices) <= q or not choices[q]:
            return 0.0
        limits.require(
            f"A moment of order {q} of partly distinguishable photons",
            operations=choices[q] * 4.0 ** min(q, 400) * q,
            memory=16 * 4**q,
        )
        options = [self._options(kinds, q) for kinds in blocks]
        sizes, members, weights = map(np.array, zip(*itertools.chain(*options), strict=True))
        lengths = [len(listed) for listed in options]
        following = np.repeat(np.cumsum(lengths), lengths)
        return moment_sum(rows, self._gram, sizes, members, weights, following).real

    @functools.cached_property
    def _blocks(self) -> list[Array]:
        return connected(self._shared != 0)

    def _options(self, kinds: Array, q: int) -> list[tuple[int, Array, complex]]:
        """The ways to detect up to `q` photons of one input mode, in the bra and in the ket.

        The photons that are not detected pair up among themselves, which gives the weight.
        """
        counts, overlaps = self._counts[kinds], self._shared[kinds][:, kinds]
        norm = amplitude(overlaps, counts, counts).value() if len(kinds) > 1 else 1.0
        options = []
        for size in range(1, min(q, int(counts.sum())) + 1):
            picks = []
            for pick in itertools.combinations_with_replacement(range(len(kinds)), size):
                taken = np.bincount(pick, minlength=len(kinds))
                if (taken <= counts).all():
                    pairs = zip(counts.tolist(), taken.tolist(), strict=True)
                    ways = math.prod(math.comb(s, m) / math.factorial(m) for s, m in pairs)
                    picks.append((kinds[list(pick)], counts - taken, math.sqrt(ways)))
            for (bra, bra_rest, a), (ket, ket_rest, b) in itertools.product(picks, repeat=2):
                rest = amplitude(overlaps, bra_rest, ket_rest).value() if len(kinds) > 1 else 1.0
                members = np.zeros((2, q), np.int64)
                members[:, :size] = bra, ket
                options.append((size, members, complex(a * b * rest / norm)))
        return options
