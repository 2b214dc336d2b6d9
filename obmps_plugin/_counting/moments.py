"""Moments of the counts in polynomial time: the merge stops at the moment's order.

The normal-ordered moment ⟨a†_k a†_l ... a_l a_k⟩ of order q involves q photons, and leaves all the
others where they are. A plain moment ⟨n_k n_l ...⟩ with repeated modes is a sum of those.
"""

import collections
import functools
import itertools
import math
import sys
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction

import numpy as np

from .._base import limits, matrices, speeds
from .._base.accuracy import FLOOR
from .._base.chunks import checkpoint
from .._base.jobs import Job, in_turn, known
from .._base.routes import Cost, Result, Route, exact, fastest_first, log
from .._base.types import Array
from .._fock.masks import Masks
from .._kernels.pair_merge import moment_sum
from .._permanents.amplitudes import amplitude
from . import tables
from .distribution import Distribution
from .engines import output_masks
from .generating import Gamma
from .inputs import Inputs
from .prepared import Prepared
from .table import Table

REMEDY = "A lower order, or fewer photons in the light cone of these modes, costs less."


def falling_weights(power: int, most: int) -> list[int]:
    """Stirling's numbers: n**power = Σ_u weight[u]·n(n - 1)...(n - u + 1), for u up to `most`."""
    row = [1] + [0] * most
    for _ in range(power):
        row = [u * row[u] + row[u - 1] if u else 0 for u in range(most + 1)]
    return row


def as_float(moment: Fraction | int, order: int) -> float:
    if moment > sys.float_info.max:
        raise OverflowError(
            f"`modes` asks for a moment of order {order}, which is about "
            f"{limits.amount(int(moment))}: no float holds it"
        )
    return float(moment)


def _mean_product(
    marginal: Distribution, orders: list[int], power: Callable[[int, int], int]
) -> float:
    """The mean of Π power(count, order), over the modes of a `marginal`."""
    terms = (
        Fraction(chance) * math.prod(map(power, pattern, orders))
        for pattern, chance in marginal.items()
    )
    return as_float(sum(terms, Fraction()), sum(orders))


class Moments:
    """The moments of `gamma`, which has counting detectors.

    With `inputs`, they are those of a mixture, up to order 2.
    """

    def __init__(self, gamma: Gamma, inputs: Inputs | None = None) -> None:
        self._gamma, self._counts, self._inputs = gamma, gamma.counts, inputs
        n_kinds = len(self._counts)
        entries = matrices.values_of(gamma.columns).size
        self._mean_cost = Cost(
            3 * speeds.CALL + entries * speeds.ARRAY_ENTRY, n_kinds, 32 * entries
        )
        self._table_bytes = 40 * n_kinds**2 + 48 * n_kinds * gamma.n_detectors
        self._pair_cost = Cost.of(2 * n_kinds**2, speeds.LINEAR_ALGEBRA, self._table_bytes)
        self._pair_cost = self._pair_cost.beside(seconds=3 * speeds.CALL)

    @functools.cached_property
    def _columns(self) -> Array:
        """A column per kind."""
        columns = matrices.dense(self._gamma.columns).take(self._gamma.sources, axis=1)
        return columns * np.sqrt(self._gamma.presence)

    def moment(self, modes: list[int]) -> Job[float]:
        """⟨Π n_k⟩ over `modes`, in which a mode may repeat."""
        if len(set(modes)) == len(modes):
            return self._normal_ordered(modes)
        powers, n = collections.Counter(modes), self._gamma.n_photons
        weights = [falling_weights(power, min(power, n)) for power in powers.values()]
        n_terms = math.prod(len(row) - 1 for row in weights)
        limits.require(f"A moment of order {len(modes)}", REMEDY, memory=2000 * n_terms)
        terms = [
            orders
            for orders in itertools.product(*(range(1, len(row)) for row in weights))
            if sum(orders) <= n
        ]

        def added_up(values: list[float]) -> float:
            total = sum(
                Fraction(value) * math.prod(row[u] for row, u in zip(weights, orders, strict=True))
                for value, orders in zip(values, terms, strict=True)
            )
            return as_float(total, len(modes))

        jobs = [self._normal_ordered(np.repeat(list(powers), orders).tolist()) for orders in terms]
        routes = [in_turn(jobs, added_up)]
        masks = Masks.below(np.array(list(powers.values())), n)
        if self._inputs is None and output_masks.can_cancel(masks):
            # Each of many terms might need the marginal, which gives their sum as well.
            routes = fastest_first([*routes, self._by_marginal(modes, pow)])
        return Job(f"a moment of order {len(modes)}", routes, REMEDY)

    def _normal_ordered(self, modes: list[int]) -> Job[float]:
        if not 0 < len(modes) <= self._gamma.n_photons:
            return known(float(not modes))
        routes: Iterable[Route[float]]
        if len(modes) <= 2 and not self._gamma.shares_a_mode:
            cost = self._pair_cost if len(modes) == 2 else self._mean_cost
            routes = (exact("closed form", cost, lambda: self._low_order(modes)),)
        else:
            routes = self._high_order_routes(modes)
        return Job(f"a moment of order {len(modes)}", routes, REMEDY)

    def _high_order_routes(self, modes: list[int]) -> Iterator[Route[float]]:
        yield (self._by_output_masks if self._gamma.is_identical else self._by_pairs)(modes)
        yield self._by_marginal(modes, math.perm)

    def _by_marginal(self, modes: list[int], power: Callable[[int, int], int]) -> Route[float]:
        """A sum of positive terms: each pattern's chance, times a `power` of each count."""
        distinct, orders = (part.tolist() for part in np.unique(modes, return_counts=True))
        job = tables.job(Table(Prepared(self._gamma.model), [[mode] for mode in distinct], {}))
        return job.then(lambda found: _mean_product(found, orders, power)).as_route("marginal")

    def _on_diagonal(self, blocks: list[Array]) -> Array:
        """A matrix over all kinds, from one for each group."""
        matrix, start = np.zeros((len(self._counts),) * 2, complex), 0
        for block in blocks:
            matrix[start : start + len(block), start : start + len(block)] = block
            start += len(block)
        return matrix

    @functools.cached_property
    def _gram(self) -> Array:
        return self._on_diagonal([group.gram for group in self._gamma.groups])

    @functools.cached_property
    def _shared(self) -> Array:
        return self._on_diagonal([group.shared for group in self._gamma.groups])

    # Orders 1 and 2.

    @functools.cached_property
    def means(self) -> Array:
        """⟨n_k⟩ of every mode, unless overlapping photons share an input mode."""
        gamma = self._gamma
        photons = gamma.presence * (self._counts if self._inputs is None else self._inputs.means)
        by_source = np.bincount(gamma.sources, photons, gamma.columns.shape[1])
        return np.asarray(abs(gamma.columns) ** 2 @ by_source)

    def _pairs(self) -> Array:
        """The ordered pairs of different photons, for each two kinds."""
        if self._inputs is not None:
            return self._inputs.pairs()
        return (np.outer(self._counts, self._counts) - np.diag(self._counts)).astype(float)

    @functools.cached_property
    def _pair_tables(self) -> tuple[Array, Array, Array]:
        """|A|²; that times the ordered pairs of photons per pair of kinds; the exchange weights."""
        pairs = self._pairs()
        exchange = pairs * np.abs(self._gram) ** 2
        np.fill_diagonal(exchange, 0)
        intensities = np.abs(self._columns) ** 2
        return intensities, intensities @ pairs, exchange

    def _low_order(self, modes: list[int]) -> float:
        """Over the pairs of photons i ≠ j, add |p_ij|² + |G_ij|²·p_ij·conj(p_ji).

        p_ij = A_ki·A_mj is the amplitude for i to reach mode k, and j mode m.
        """
        if len(modes) == 1:
            return float(self.means[modes[0]])
        intensities, paired, exchange = self._pair_tables
        k, m = modes
        parts = (self._columns[k] * self._columns[m].conj()).view(float).reshape(-1, 2)
        direct = float(paired[k] @ intensities[m])
        value = direct + float(np.vdot(parts, exchange @ parts))
        return value if value >= FLOOR * direct else self._pair_as_squares(k, m)

    def all_of_order(self, order: int) -> Route[Array] | None:
        """Every ⟨n_k⟩, or every ⟨n_k n_l⟩, by the sums of `_low_order`."""
        if self._gamma.shares_a_mode:
            return None
        n_modes, n_kinds = self._gamma.n_detectors, len(self._counts)

        def compute() -> Array:
            intensities, paired, exchange = self._pair_tables
            values = paired @ intensities.T
            for k in range(n_modes):
                checkpoint()
                near = np.flatnonzero(self._columns[k])  # Only these kinds can be exchanged.
                paths = self._columns[k, near] * self._columns[k:, near].conj()
                weights, direct = exchange[np.ix_(near, near)], values[k, k:].copy()
                for part in paths.real, paths.imag:
                    values[k, k:] += np.einsum("ij,ij->i", part @ weights, part)
                for m in (k + np.flatnonzero(values[k, k:] < FLOOR * direct)).tolist():
                    values[k, m] = self._pair_as_squares(k, m)
                values[k:, k] = values[k, k:]
            values[np.diag_indices(n_modes)] += self.means
            return values

        if order == 1:
            return exact("closed form", self._mean_cost, lambda: self.means.copy())
        near = float(np.mean(matrices.column_counts(self._gamma.columns.T) ** 2.0))
        operations = n_modes * n_kinds * (n_modes + n_kinds) / 4 + n_modes**2 * near / 2
        cost = Cost.of(operations, speeds.LINEAR_ALGEBRA, self._table_bytes + 8 * n_modes**2)
        return exact("closed form", cost.beside(seconds=6 * n_modes * speeds.CALL), compute)

    def _pair_as_squares(self, k: int, m: int) -> float:
        """The same as a sum of positive terms, for a dip that nearly vanishes."""
        paths = np.outer(self._columns[k], self._columns[m])
        alike = np.abs(self._gram) ** 2
        np.fill_diagonal(alike, 0)
        groups = self._gamma.groups
        unlike = self._on_diagonal([group.overlaps.unlikeness() for group in groups]).real
        unlike = np.where(alike > 0, unlike, 1)
        terms = alike * np.abs(paths + paths.T) ** 2 / 2 + unlike * np.abs(paths) ** 2
        return float((self._pairs() * terms).sum())

    # Higher orders.

    def _by_output_masks(self, modes: list[int]) -> Route[float]:
        distinct, orders = np.unique(modes, return_counts=True)
        masks, reaching = Masks.below(orders), self._columns[distinct].any(axis=0)
        rows, counts = self._columns[distinct][:, reaching], self._counts[reaching]

        def compute() -> Result[float]:
            values, errors = output_masks.binomial_moments(rows, counts, masks)
            repeats = math.prod(map(math.factorial, orders.tolist()))
            value = as_float(Fraction(max(values[0], 0.0)) * repeats, len(modes))
            return Result(value, log(errors[0]), log(max(values[0], 0.0)))

        pairs, can_cancel = float((masks.sizes**2).sum()), output_masks.can_cancel(masks)
        cost = output_masks.cost(len(modes), int(counts.sum()), pairs, 2 * len(distinct))
        return Route("output masks", cost.repeated(1 + can_cancel), compute, may_miss=can_cancel)

    def _by_pairs(self, modes: list[int]) -> Route[float]:
        """Any overlaps: a sum over the q photons that are detected, in the bra and in the ket."""
        rows, q = self._columns[modes], len(modes)
        reaching = np.count_nonzero(rows, axis=0)
        by_mode = [kinds for kinds in self._kinds_by_mode if reaching[kinds].any()]
        choices = np.eye(1, q + 1)[0]
        for kinds in by_mode:
            ways = Masks.below(self._counts[kinds], q).sizes ** 2
            choices = np.convolve(choices, ways)[: q + 1]

        def compute() -> float:
            if not choices[q]:
                return 0.0
            options = [self._options(kinds, q) for kinds in by_mode]
            sizes, members, weights = map(np.array, zip(*itertools.chain(*options), strict=True))
            lengths = [len(listed) for listed in options]
            following = np.repeat(np.cumsum(lengths), lengths)
            return max(0.0, moment_sum(rows, self._gram, sizes, members, weights, following).real)

        operations = choices[q] * q * math.comb(2 * min(q, 400), min(q, 400)) * q
        memory = 16 * 4**q * bool(choices[q]) + self._table_bytes
        cost = Cost.of(operations, speeds.MOMENT_SUM, memory)
        return exact("pair merge", cost.beside(seconds=5 * speeds.CALL * len(by_mode)), compute)

    @functools.cached_property
    def _kinds_by_mode(self) -> list[Array]:
        """The kinds that enter by one mode and overlap there. Most sets have one member."""
        if not self._gamma.shares_a_mode:
            return list(np.arange(len(self._counts))[:, None])
        return matrices.connected(self._shared != 0)

    def _options(self, kinds: Array, q: int) -> list[tuple[int, Array, complex]]:
        """The ways to detect up to `q` photons of one input mode, in the bra and in the ket.

        The photons that are not detected pair up among themselves, which gives the weight.
        """
        counts = self._counts[kinds]

        def overlap(bra: Array, ket: Array) -> complex:
            if len(kinds) == 1:
                return 1.0
            return amplitude(self._shared[kinds][:, kinds], bra, ket).run().value()

        options, norm = [], overlap(counts, counts)
        for size in range(1, min(q, int(counts.sum())) + 1):
            picks = []
            for pick in itertools.combinations_with_replacement(range(len(kinds)), size):
                taken = np.bincount(pick, minlength=len(kinds))
                if (taken <= counts).all():
                    pairs = zip(counts.tolist(), taken.tolist(), strict=True)
                    ways = math.prod(math.comb(s, m) / math.factorial(m) for s, m in pairs)
                    picks.append((kinds[list(pick)], counts - taken, math.sqrt(ways)))
            for (bra, bra_rest, a), (ket, ket_rest, b) in itertools.product(picks, repeat=2):
                members = np.zeros((2, q), np.int64)
                members[:, :size] = bra, ket
                options.append((size, members, complex(a * b * overlap(bra_rest, ket_rest) / norm)))
        return options
