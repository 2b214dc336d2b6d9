"""Probabilities of given patterns of identical photons, with any loss.

Losing different photons leaves the environment in orthogonal states, so probabilities add. Each
route here is such a sum, or one permanent, and stays accurate however small its result is.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base import limits
from ..._base.chunks import checkpoint
from ..._base.scaled import Scaled, product_of_powers, shift_array
from ..._base.types import Array
from ..._fock.masks import Masks
from ..._kernels.batch_merge import stopped_probabilities, sunk_probabilities
from ..._kernels.pair_merge import sandwich
from ..._model.overlaps import factorised
from ..._model.transfer import is_diagonal
from ..._permanents import dense_merge, planner
from ..._permanents.amplitudes import (
    MOST_UNORDERED,
    PLANNING_OPERATIONS,
    amplitude,
    amplitudes,
    in_batches,
    slot_rows,
)

# Below this, a probability may have lost digits to underflow on the way.
_TINY = 1e-250
# A walk through the sinks is one call of a kernel, so it must end soon enough for Ctrl-C.
_LONGEST_WALK = 3e8


class Route(NamedTuple):
    """Costs per pattern, and a function from patterns to rows of (mantissa, exponent)."""

    time: float
    operations: float
    memory: float
    run: Callable[["Identical", Array], Array]


class Identical:
    """`counts` identical photons per column of A = `columns`, with E = `loss`.

    Tables hold rows of A whose largest entry is near ``2**lift``.
    """

    def __init__(self, columns: Array, loss: Array, counts: Array, lift: int = 0) -> None:
        self.columns, self.loss, self.counts, self._lift = columns, loss, counts, lift
        self.n_photons = int(counts.sum())
        self._at_input = is_diagonal(loss)
        self._lossless = not loss.any()
        self._tabled: dict[tuple[int, bool], list[Route]] = {}
        self._weights: dict[int, Array] = {}

    def probabilities(self, patterns: Array) -> Array:
        """A row (mantissa, power of two) per pattern."""
        totals = patterns.sum(axis=1)
        if len(patterns) == 1:
            return self._of_total(patterns, int(totals[0]))
        out = np.zeros((len(patterns), 2))
        for total in np.unique(totals).tolist():
            out[totals == total] = self._of_total(patterns[totals == total], total)
        return out

    def _of_total(self, patterns: Array, total: int) -> Array:
        if total > self.n_photons or (self._lossless and total < self.n_photons):
            return np.zeros((len(patterns), 2))
        if total == self.n_photons:
            return self._no_loss(patterns)
        route = self.route(patterns, total)
        limits.require(
            f"The probability of {total} out of {self.n_photons} photons"
            + (f", for {len(patterns)} patterns," if len(patterns) > 1 else ""),
            "Samples and moments cost less.",
            operations=len(patterns) * route.operations,
            memory=route.memory,
        )
        out = in_batches(route.run, self, patterns, route.time, "Probabilities", route.memory)
        if out[:, 0].min() < _TINY and (lift := self._lift_for(total)) * total > 100:
            lifted, again = Identical(self.columns, self.loss, self.counts, lift), out[:, 0] < _TINY
            out[again] = in_batches(
                route.run, lifted, patterns[again], route.time, "Probabilities", route.memory
            )
        return out

    def _lift_for(self, total: int) -> int:
        """The power of two that brings the largest product of `total` photons near 1.

        A source that loses next to nothing dwarfs the others in `_scaled`, so theirs underflow.
        """
        sizes = np.abs(self._scaled[0]).max(axis=0, initial=0).repeat(self.counts.clip(0, total))
        sizes = np.sort(sizes)[::-1][:total]
        if not (total and sizes.all()):
            return 0
        room = np.append(np.full(total - 1, 450), 0)  # The squares on the way must fit a float.
        return int(((room - np.cumsum(np.log2(sizes))) / np.arange(1, total + 1)).min())

    def _no_loss(self, patterns: Array) -> Array:
        out = np.zeros((len(patterns), 2))
        if len(patterns) > 1 and self.n_photons <= MOST_UNORDERED:
            out[:, 0] = np.abs(amplitudes(self.columns, patterns, self.counts)) ** 2
            if self._cannot_underflow:
                return out
        again = out[:, 0] < _TINY
        if again.any():
            route = self._planned(patterns[again])
            limits.require(
                f"The probabilities of {again.sum()} patterns of {self.n_photons} photons",
                operations=again.sum() * route.operations if again.sum() > 1 else 0,
            )
            out[again] = in_batches(
                route.run, self, patterns[again], route.time, "Probabilities", route.memory
            )
        return out

    @functools.cached_property
    def _cannot_underflow(self) -> bool:
        sizes = np.abs(self.columns[self.columns != 0])
        return bool(sizes.min(initial=1) ** (2 * self.n_photons) > _TINY)

    def route(self, patterns: Array, total: int) -> Route:
        """The fastest way to the probabilities of `patterns`, which all hold `total` photons."""
        key = total, len(patterns) >= 4
        if key not in self._tabled:
            self._tabled[key] = sorted(self._table_routes(*key), key=lambda route: route.time)
        routes = self._tabled[key]
        if routes and routes[0].time < PLANNING_OPERATIONS and limits.fits(memory=routes[0].memory):
            return routes[0]
        routes = sorted([*routes, self._planned(patterns)], key=lambda route: route.time)
        return next((r for r in routes if limits.fits(memory=r.memory)), routes[0])

    def _table_routes(self, k: int, batched: bool) -> list[Route]:
        n, per_move = self.n_photons, 2.5 if batched else 10
        if k > MOST_UNORDERED or not (self._at_input or n <= MOST_UNORDERED):
            return []
        masks = Masks.below(self.counts, k if self._at_input else n)
        moves, states = masks.moves, float(masks.sizes.sum())
        memory = masks.memory + 100 * states
        # A lattice too large to keep is built for each chunk.
        building = 0 if states <= 2**16 else 20 * states * len(self.counts) / (4 if batched else 1)
        if k == n:  # Only the cost is asked for: `_no_loss` takes these patterns.
            return [Route(per_move * moves.sum(), moves.sum(), memory, Identical._no_loss)]
        if not self._at_input:
            operations = self._sinking_operations(k, len(self._sinks))
            if operations > _LONGEST_WALK:
                return []
            return [Route(per_move * operations + building, operations, memory, Identical._sunk)]
        operations = float(moves.sum()) + k * n + 1
        routes = [Route(per_move * operations + building, operations, memory, Identical._stopped)]
        if dense_merge.FEWEST_COLUMNS <= n == len(self.counts) <= 40:
            operations, memory = dense_merge.operations(n, k), dense_merge.memory(n, k)
            routes.append(Route(2.5 * operations + 6e4, operations, memory, Identical._dense))
        pairs = math.comb(2 * k, k)
        operations = float(n * k * pairs)
        routes.append(
            Route(4 * operations + 3e4 * n * k, operations, 80 * pairs, Identical._folded)
        )
        return routes

    def _planned(self, patterns: Array) -> Route:
        # Patterns differ in cost. The least bunched one is usually the dearest.
        plan = planner.plan(*self._permanent_of(patterns[np.count_nonzero(patterns, 1).argmax()]))
        time = plan.operations * (1 if plan.method == "glynn" else 6) + PLANNING_OPERATIONS
        return Route(time, plan.operations, plan.memory, Identical._permanents)

    def _permanent_of(self, pattern: Array) -> tuple[Array, Array, Array]:
        """The matrix and counts whose amplitude is the probability, or its root without loss."""
        if pattern.sum() == self.n_photons:
            return self.columns, pattern, self.counts
        rows = self.columns[pattern > 0]
        matrix = np.block([[self.loss, rows.conj().T], [rows, np.zeros((len(rows), len(rows)))]])
        counts = np.concatenate([self.counts, pattern[pattern > 0]])
        return matrix, counts, counts

    def _permanents(self, patterns: Array) -> Array:
        out = np.empty((len(patterns), 2))
        for i, pattern in enumerate(patterns):
            mantissa, exponent = amplitude(*self._permanent_of(pattern)).normalized()
            if pattern.sum() == self.n_photons:
                out[i] = abs(mantissa) ** 2, 2 * exponent
            else:
                out[i] = max(mantissa.real, 0), exponent
        return out

    @functools.cached_property
    def _scaled(self) -> tuple[Array, Array, Array, Scaled]:
        """A with rows near 1; their exponents, doubled; E's diagonal as 0 or 1; and its product."""
        columns, lost, factor = self.columns, self.loss.diagonal().real, Scaled(1.0)
        if self._at_input:
            columns = columns / np.sqrt(np.where(lost > 0, lost, 1))
            factor = product_of_powers(lost[lost > 0], self.counts[lost > 0])
        exponents = np.frexp(np.abs(columns).max(axis=1, initial=0))[1].astype(np.int64)
        exponents -= self._lift
        return shift_array(columns, -exponents[:, None]), 2 * exponents, (lost > 0) * 1.0, factor

    def _restored(self, values: Array, patterns: Array) -> Array:
        _, exponents, _, factor = self._scaled
        out = np.empty((len(patterns), 2))
        out[:, 0], out[:, 1] = values * factor.mantissa.real, patterns @ exponents + factor.exponent
        return out

    @functools.cached_property
    def _slot_rows(self) -> Array:
        return slot_rows(self._scaled[0], Masks.below(self.counts))

    @functools.cached_property
    def _sinks(self) -> Array:
        """Rows R with R†R = E, on the scale of `_scaled`."""
        losing = self._scaled[2]
        rows = np.diag(losing + 0j)[losing > 0] if self._at_input else factorised(self.loss)
        return slot_rows(rows, Masks.below(self.counts))

    def _sinking_operations(self, k: int, n_sinks: int) -> float:
        n, moves = self.n_photons, Masks.below(self.counts).moves
        ways = [float(math.comb(n_sinks + m - 1, m)) for m in range(1, n - k + 1)]
        return float(moves[: k + 1].sum() + moves[k + 1 :] @ ways + n * sum(ways))

    def _sunk(self, patterns: Array) -> Array:
        lattice, held = Masks.below(self.counts).build(), np.zeros(len(self._sinks), np.int64)
        values = sunk_probabilities(lattice, self._slot_rows, patterns, self._sinks, held)
        return self._restored(values, patterns)

    def clicks_route(self, n_clicks: int) -> Route | None:
        """A route for patterns of clicks: a photon for each, and then they are sinks as well."""
        if self.n_photons > MOST_UNORDERED or not n_clicks:
            return None
        masks = Masks.below(self.counts)
        operations = self._sinking_operations(n_clicks, n_clicks + len(self._sinks))
        if operations > _LONGEST_WALK:
            return None
        memory = masks.memory + 64 * float(masks.sizes.sum())
        return Route(10 * operations, operations, memory, Identical.clicked)

    def clicked(self, patterns: Array) -> Array:
        lattice, values = Masks.below(self.counts).build(), []
        for pattern in patterns:
            rows = pattern > 0
            again = shift_array(self._slot_rows[rows], self._scaled[1][rows, None] // 2)
            sinks = np.vstack([again, self._sinks])
            held = (np.arange(len(sinks)) < len(again)).astype(np.int64)
            values.append(sunk_probabilities(lattice, self._slot_rows, pattern[None], sinks, held))
        return self._restored(np.concatenate(values), patterns)

    def _stopped(self, patterns: Array) -> Array:
        masks = Masks.below(self.counts, int(patterns[0].sum()))
        lattice = levels, starts, _, slots = masks.build()
        weights = self._weights.get(masks.top)
        if weights is None:
            # The ways to choose the survivors, where a source without loss must keep them all.
            entries, counts = masks.slots()
            caps, losing = self.counts[entries], self._scaled[2]
            pairs = zip(caps.tolist(), np.minimum(counts, masks.top).tolist(), strict=True)
            choices = np.array([float(math.comb(cap, count)) for cap, count in pairs])
            whole = ((losing[entries] == 0) & (counts == caps)).astype(np.int32)
            top, firsts = slots[starts[levels[-2]] :], starts[levels[-2] : -1] - starts[levels[-2]]
            weights, kept = np.ones(1), np.zeros(1)
            if masks.top:
                weights = np.multiply.reduceat(choices[top], firsts)
                kept = np.add.reduceat(whole[top], firsts)
            weights = weights * (kept == (losing == 0).sum())
            if len(weights) <= 2**16:
                self._weights[masks.top] = weights
        values = stopped_probabilities(lattice, self._slot_rows, patterns, weights)
        return self._restored(values, patterns)

    def _dense(self, patterns: Array) -> Array:
        columns, _, losing, _ = self._scaled
        values = [
            dense_merge.stopped(columns.repeat(pattern, axis=0), losing)
            / math.prod(map(math.factorial, pattern.tolist()))
            for pattern in patterns
        ]
        return self._restored(np.array(values), patterns)

    def _folded(self, patterns: Array) -> Array:
        columns, _, losing, _ = self._scaled
        values = [
            folded(columns[pattern > 0], self.counts, losing, Masks.below(pattern[pattern > 0]))[-1]
            for pattern in patterns
        ]
        return self._restored(np.concatenate(values).clip(0), patterns)


def folded(rows: Array, counts: Array, lost: Array, masks: Masks) -> list[Array]:
    """The probability of each of the `masks`, level by level, when source j loses ``lost[j]``.

    The masks sit on the outputs, in the ket and in the bra, and the sources pass one at a time, so
    the cost is linear in their number. With ``lost = 1`` these are the binomial moments.
    """
    lattice, (entries, digits) = masks.build(), masks.slots()
    factors = np.ascontiguousarray(rows[entries].T * np.sqrt(digits))
    density = [np.ones((1, 1), complex)]
    for source, (count, weight) in enumerate(zip(counts.tolist(), lost.tolist(), strict=True)):
        term = dict(enumerate(density))
        density = [weight**count * block for block in density]
        for m in range(1, min(count, masks.top) + 1):
            checkpoint()
            step = factors[source] * (math.sqrt(count - m + 1) / m)  # Builds up C(count, m) / m!.
            term = {
                level + 1: sandwich(block, lattice, level + 1, step)
                for level, block in term.items()
                if level < masks.top
            }
            for level, block in term.items():
                if level == len(density):
                    density.append(np.zeros_like(block))
                density[level] += weight ** (count - m) * block
    values = [block.diagonal().real for block in density]
    return values + [np.zeros(int(size)) for size in masks.sizes[len(values) :]]
