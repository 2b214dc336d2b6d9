"""Probabilities of given patterns of identical photons, with any loss.

Let k of n photons be detected. Losing different photons leaves the environment in orthogonal
states, so probabilities add, and not amplitudes as the paper's Sec. V has it:

    P(t) = Σ over the patterns r of the sinks of |⟨t, r|U|s⟩|².

==================  ==========================================================================
stopped merge       Loss at the input only. Merge the k detected rows. Each mask of that layer
                    is a set of survivors, so add the squares, times the chance to lose the rest
output masks        The same loss and k ≪ n. The masks sit on the detected modes, in the bra and
                    in the ket, and the sources pass one at a time
sink merge          Any loss. Go on merging through the sink rows, for each of their patterns
bordered permanent  Any loss, with light cones: Per([[E, A†], [A, 0]]), of size n + k
==================  ==========================================================================

Results are rows of (mantissa, power of two), since a probability may be too small for a float.
"""

import cmath
import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..._base import matrices, speeds
from ..._base.accuracy import ALL_NOISE, PAIR_SUM_ERROR, SQUARES_UNDERFLOW, TOLERANCE
from ..._base.checks import is_sparse
from ..._base.jobs import Job, known
from ..._base.routes import Cost, Result, Route, exact, fastest_first, log, patience_after
from ..._base.scaled import Scaled, product_of_powers, root_factorials, shift_array
from ..._base.types import Array, Matrix
from ..._fock.masks import Masks
from ..._fock.orders import interleaved
from ..._kernels.batch_merge import stopped_probabilities, sunk_probabilities
from ..._model.isometry import fewest_rows
from ..._obmps.merge import dense as dense_merge
from ..._permanents import planner
from ..._permanents.amplitudes import (
    MOST_UNORDERED,
    amplitude,
    amplitudes,
    in_batches,
    least_bunched,
    slot_rows,
)
from . import output_masks

# A merge through the sinks is one call of a kernel, so it must end soon enough for Ctrl-C.
_MOST_SINK_OPERATIONS = 3e8
# The dense merge has no cost that a float can hold for many more photons.
_MOST_DENSE = 40
# A lattice of more masks is not kept, and is built for each chunk.
_KEPT_MASKS = 2**16
# The vector kernels take this many patterns at once.
_LANES = 4
# To gain fewer powers of two in an amplitude is not worth a second run.
_LEAST_LIFT = 100
# Any phase that is no simple fraction of a turn.
_TWIST = cmath.exp(0.7j)


class _Method(NamedTuple):
    """A way to the probabilities of patterns with one total, and its cost per pattern.

    `compute` gives rows of (mantissa, power of two), with a relative error after them if it can
    cancel.
    """

    name: str
    cost: Cost
    compute: Callable[["Identical", Array], Array]
    can_cancel: bool = False


class _Balanced(NamedTuple):
    """A with each row scaled to near 1, so that the products of a merge stay in range."""

    columns: Matrix
    #: The power of two that a photon detected in each row restores to the probability.
    row_exponents: Array
    #: 1 for a source that can lose photons, and else 0. Under loss at the input, its column is
    #: divided by the root of that loss, so that a lost photon has the weight 1.
    can_lose: Array
    #: What that division restores: the chance that all such photons are lost.
    factor: Scaled


class Identical:
    """`counts` identical photons per column of A = `columns`, with E = `loss`.

    The rows of the tables have their largest entry near ``2**lift``.
    """

    def __init__(self, columns: Matrix, loss: Matrix, counts: Array, lift: int = 0) -> None:
        self.columns, self.loss, self.counts, self._lift = columns, loss, counts, lift
        self.n_photons = int(counts.sum())
        n_lossy = np.count_nonzero(matrices.values_of(loss))
        self._is_lossless = not n_lossy
        self._loses_at_input = n_lossy == np.count_nonzero(loss.diagonal())
        self._known_methods: dict[tuple[int, bool], list[_Method]] = {}
        self._known_weights: dict[int, Array] = {}

    def probabilities(
        self, patterns: Array, total: int, remedy: Callable[[], str] | str = ""
    ) -> Job[Array]:
        """The job of `patterns` that all hold `total` photons."""
        if total > self.n_photons or (self._is_lossless and total < self.n_photons):
            return known(np.zeros((len(patterns), 2)))
        photons = f"{total} out of {self.n_photons} photons"
        if len(patterns) == 1:
            return Job(f"the probability of {photons}", self._routes(patterns, total), remedy)
        what = f"a batch of {len(patterns)} probabilities of {photons}"
        return Job(
            what, self._routes(patterns, total), remedy, batch=(len(patterns), "probabilities")
        )

    def _routes(self, patterns: Array, total: int) -> Iterator[Route[Array]]:
        if total == self.n_photons:
            yield self._without_loss(patterns)
            return
        key = total, len(patterns) >= _LANES
        if key not in self._known_methods:
            self._known_methods[key] = fastest_first(self._table_methods(*key))
        methods = self._known_methods[key]
        # Pricing the bordered permanent takes longer than a quick method does.
        quick = speeds.QUICK if len(patterns) == 1 and self._loses_at_input else speeds.PERMANENT
        if methods and methods[0].cost.seconds < quick:
            yield self._route(methods[0], patterns, total)
            methods = methods[1:]
        for method in fastest_first([*methods, self._permanent_method(patterns)]):
            yield self._route(method, patterns, total)

    def _route(self, method: _Method, patterns: Array, total: int) -> Route[Array]:
        def run() -> Result[Array]:
            out = in_batches(method.compute, self, patterns, method.cost, "Probabilities")
            smallest = out[0, 0] if len(out) == 1 else out[:, 0].min()
            if smallest < SQUARES_UNDERFLOW:
                self._redo_lifted(method, patterns, total, out)
            if not method.can_cancel or not (doubtful := out[:, 2] > TOLERANCE).any():
                return Result(out[:, :2])
            errors = out[doubtful, 2]
            result = Result(out[:, :2], log(errors.max()), n_doubtful=len(errors))
            result.patience = patience_after(cost)
            if method.compute is Identical._by_permanents:
                # A permanent warns for itself, unless it has vanished. Then it is all noise.
                result.is_zero = lambda: errors.min() > ALL_NOISE
            return result

        cost = method.cost if len(patterns) == 1 else method.cost.repeated(len(patterns))
        return Route(method.name, cost, run, method.can_cancel)

    def _redo_lifted(self, method: _Method, patterns: Array, total: int, out: Array) -> None:
        """Compute the rows of `out` that may have underflowed again, from larger entries."""
        lift = self._lift_for(total)
        if lift * total > _LEAST_LIFT:
            lifted = Identical(self.columns, self.loss, self.counts, lift)
            tiny = out[:, 0] < SQUARES_UNDERFLOW
            out[tiny] = in_batches(
                method.compute, lifted, patterns[tiny], method.cost, "Probabilities"
            )

    def _lift_for(self, total: int) -> int:
        """The power of two that brings the largest product of `total` photons near 1.

        A source that loses next to nothing dwarfs the others in `_balanced`, so theirs underflow.
        """
        sizes = matrices.largest_entries(self._balanced.columns, axis=0)
        sizes = np.sort(sizes.repeat(self.counts.clip(0, total)))[::-1][:total]
        if not (total and sizes.all()):
            return 0
        room = np.append(np.full(total - 1, 450), 0)  # The squares on the way must fit a float.
        return int(((room - np.cumsum(np.log2(sizes))) / np.arange(1, total + 1)).min())

    # No photon is lost: squared amplitudes.

    def _without_loss(self, patterns: Array) -> Route[Array]:
        if len(patterns) == 1:
            return amplitude(self.columns, patterns[0], self.counts).then(_squared).as_route()
        if self.n_photons > MOST_UNORDERED:
            each = self._amplitude_cost(patterns)
            compute = functools.partial(in_batches, _squares, self, patterns, each, "Probabilities")
            return exact("each pattern", each.repeated(len(patterns)), compute)

        def with_exponents(values: Array) -> Array:
            out = np.zeros((len(patterns), 2))
            out[:, 0] = np.abs(values) ** 2
            again = out[:, 0] < SQUARES_UNDERFLOW
            if again.any() and self._can_underflow:
                each = self._amplitude_cost(patterns[again])
                out[again] = in_batches(_squares, self, patterns[again], each, "Probabilities")
            return out

        return amplitudes(self.columns, patterns, self.counts).then(with_exponents).as_route()

    def _amplitude_cost(self, patterns: Array) -> Cost:
        return planner.permanent(self.columns, patterns[least_bunched(patterns)], self.counts).cost

    @functools.cached_property
    def _can_underflow(self) -> bool:
        sizes = np.abs(matrices.values_of(self.columns))
        return bool(sizes[sizes > 0].min(initial=1) ** (2 * self.n_photons) <= SQUARES_UNDERFLOW)

    # What each method costs.

    def _table_methods(self, k: int, is_batched: bool) -> list[_Method]:
        n = self.n_photons
        if not self._loses_at_input:
            if max(k, n) > MOST_UNORDERED:
                return []
            operations = self._sink_operations(k, len(self._sinks))
            if operations > _MOST_SINK_OPERATIONS:
                return []
            cost = self._lattice_cost(Masks.below(self.counts), operations, is_batched)
            return [_Method("sink merge", cost, Identical._through_sinks)]
        methods = []
        # More rows can cancel unless they are interleaved, as only the dense merge below has them.
        if k <= MOST_UNORDERED:
            masks = Masks.below(self.counts, k)
            cost = self._lattice_cost(masks, float(masks.moves.sum()) + k * n + 1, is_batched)
            methods += [
                _Method("stopped merge", cost, Identical._stopped),
                _Method("output masks", output_masks.cost(k, n), Identical._by_output_masks, True),
            ]
        if dense_merge.FEWEST_COLUMNS <= n == len(self.counts) <= _MOST_DENSE:
            cost = dense_merge.cost(n, k).beside(seconds=2 * speeds.CALL)
            methods.append(_Method("stopped merge/dense", cost, Identical._stopped_densely))
        return methods

    def _lattice_cost(self, masks: Masks, operations: float, is_batched: bool) -> Cost:
        n_masks, n_entries = float(masks.sizes.sum()), self.columns.shape[0] * self.n_photons
        building = speeds.ARRAY_ENTRY * n_entries if is_sparse(self.columns) else 0.0
        if n_masks > _KEPT_MASKS:
            building += speeds.LATTICE_ENTRY * n_masks * len(self.counts)
        speed = speeds.BATCHED_MERGE if is_batched else speeds.SCALAR_MERGE
        cost = Cost.of(operations, speed, masks.memory + 100 * n_masks + 32 * n_entries)
        return cost.beside(seconds=building / (_LANES if is_batched else 1))

    def _sink_operations(self, k: int, n_sinks: int) -> float:
        """Merge k rows once, and each later layer once per pattern of the sinks."""
        n, moves = self.n_photons, Masks.below(self.counts).moves
        patterns = [float(math.comb(n_sinks + m - 1, m)) for m in range(1, n - k + 1)]
        return float(moves[: k + 1].sum() + moves[k + 1 :] @ patterns + n * sum(patterns))

    def _permanent_method(self, patterns: Array) -> _Method:
        matrix, counts = self._bordered(patterns[least_bunched(patterns)])
        cost = planner.permanent(matrix, counts, counts).cost
        cost = cost._replace(seconds=max(cost.seconds, speeds.PERMANENT))
        return _Method("bordered permanent", cost, Identical._by_permanents, True)

    def clicks_cost(self, n_clicks: int) -> Cost | None:
        """That of `clicked` for one pattern, if it can take it."""
        if self.n_photons > MOST_UNORDERED or not n_clicks:
            return None
        operations = self._sink_operations(n_clicks, n_clicks + len(self._sinks))
        if operations > _MOST_SINK_OPERATIONS:
            return None
        masks = Masks.below(self.counts)
        return Cost.of(operations, speeds.SCALAR_MERGE, masks.memory + 64 * masks.sizes.sum())

    # The tables.

    @functools.cached_property
    def _balanced(self) -> _Balanced:
        columns, lost, factor = self.columns, self.loss.diagonal().real, Scaled(1.0)
        can_lose = lost > 0
        if self._loses_at_input:
            divisors = np.where(can_lose, lost, 1)
            columns = matrices.rescaled(columns, columns=divisors**-0.5)
            factor = product_of_powers(divisors, self.counts)
        exponents = np.frexp(matrices.largest_entries(columns, axis=1))[1].astype(np.int64)
        exponents -= self._lift
        if is_sparse(columns):
            rows, sources, values = matrices.entries(columns)
            shifted = shift_array(values, -exponents[rows]), (rows, sources)
            columns = matrices.sparse(shifted, shape=columns.shape)
        else:
            columns = shift_array(columns, -exponents[:, None])
        return _Balanced(columns, 2 * exponents, can_lose.astype(float), factor)

    def _restored(self, values: Array, patterns: Array) -> Array:
        """From the scale of `_balanced` back to probabilities."""
        _, exponents, _, factor = self._balanced
        if len(patterns) == 1:  # Python's own numbers are quicker than arrays of one.
            exponent = int(patterns[0].dot(exponents)) + factor.exponent
            return np.array([[float(values[0]) * factor.mantissa.real, exponent]])
        return np.column_stack(
            [values * factor.mantissa.real, patterns @ exponents + factor.exponent]
        )

    @functools.cached_property
    def _slot_rows(self) -> Array:
        return slot_rows(matrices.dense(self._balanced.columns), Masks.below(self.counts))

    @functools.cached_property
    def _sinks(self) -> Array:
        """The sink rows, on the scale of `_balanced`."""
        loss = np.diag(self._balanced.can_lose) if self._loses_at_input else self.loss
        return slot_rows(fewest_rows(matrices.dense(loss)), Masks.below(self.counts))

    # The methods.

    def _stopped(self, patterns: Array) -> Array:
        masks = Masks.below(self.counts, int(patterns[0].sum()))
        lattice = masks.build()
        weights = self._known_weights.get(masks.top)
        if weights is None:
            weights = self._survivor_weights(masks, lattice)
            if len(weights) <= _KEPT_MASKS:
                self._known_weights[masks.top] = weights
        values = stopped_probabilities(lattice, self._slot_rows, patterns, weights)
        return self._restored(values, patterns)

    def _survivor_weights(self, masks: Masks, lattice: tuple[Array, ...]) -> Array:
        """For each mask r of the top level, the ways Π C(s_j, r_j) to choose those survivors.

        It is 0 unless the sources that cannot lose a photon have all of theirs in r.
        """
        can_lose = self._balanced.can_lose
        if not masks.top:
            return np.array([float(can_lose.all())])
        sources, counts = masks.slots()
        caps = self.counts[sources]
        pairs = zip(caps.tolist(), np.minimum(counts, masks.top).tolist(), strict=True)
        choices = np.array([float(math.comb(cap, count)) for cap, count in pairs])
        is_whole = ((can_lose[sources] == 0) & (counts == caps)).astype(np.int32)
        # A mask has one move for each source with r_j > 0, and the move's slot names j and r_j.
        levels, starts, _, slots = lattice
        first_move = starts[levels[-2]]
        moves, firsts = slots[first_move:], starts[levels[-2] : -1] - first_move
        n_whole = np.add.reduceat(is_whole[moves], firsts)
        return np.multiply.reduceat(choices[moves], firsts) * (n_whole == (can_lose == 0).sum())

    def _stopped_densely(self, patterns: Array) -> Array:
        columns, _, can_lose, _ = self._balanced
        values = [
            dense_merge.stopped(columns[interleaved(pattern)], can_lose)
            / math.prod(map(math.factorial, pattern.tolist()))
            for pattern in patterns
        ]
        return self._restored(np.array(values), patterns)

    def _through_sinks(self, patterns: Array) -> Array:
        lattice, held = Masks.below(self.counts).build(), np.zeros(len(self._sinks), np.int64)
        values = sunk_probabilities(lattice, self._slot_rows, patterns, self._sinks, held)
        return self._restored(values, patterns)

    def clicked(self, clicks: Array) -> Scaled:
        """The probability of a pattern of clicks.

        A click is one photon, and any number more. So merge one photon for each click, and then
        treat the clicked modes as sinks that hold a photon already.
        """
        modes, lattice = clicks > 0, Masks.below(self.counts).build()
        clicked = shift_array(
            self._slot_rows[modes], self._balanced.row_exponents[modes, None] // 2
        )
        sinks = np.vstack([clicked, self._sinks])
        held = (np.arange(len(sinks)) < len(clicked)).astype(np.int64)
        value = sunk_probabilities(lattice, self._slot_rows, clicks[None], sinks, held)
        ((mantissa, exponent),) = self._restored(value, clicks[None])
        return Scaled(mantissa, int(exponent))

    def _by_output_masks(self, patterns: Array) -> Array:
        columns, _, can_lose, _ = self._balanced
        values, errors = np.empty((2, len(patterns)))
        for i, pattern in enumerate(patterns):
            modes = np.flatnonzero(pattern)
            rows, counts = matrices.dense(matrices.submatrix(columns, modes, None)), pattern[modes]
            values[i] = output_masks.merged(rows, self.counts, can_lose, counts)
            scale = output_masks.classical(rows, self.counts, can_lose, counts, values[i])
            errors[i] = _relative(PAIR_SUM_ERROR * scale, values[i])
        return np.column_stack([self._restored(values.clip(0), patterns), errors])

    def _bordered(self, pattern: Array) -> tuple[Matrix, Array]:
        """The matrix and the counts whose amplitude is the probability.

        The twist changes nothing, but makes even a real matrix round in its imaginary parts.
        """
        modes = np.flatnonzero(pattern)
        rows = matrices.submatrix(self.columns, modes, None) * _TWIST
        counts = np.concatenate([self.counts, pattern[modes]])
        if not is_sparse(rows):
            corner = np.zeros((len(modes), len(modes)))
            return np.block([[self.loss, rows.conj().T], [rows, corner]]), counts
        from scipy.sparse import block_array

        return matrices.sparse(block_array([[self.loss, rows.conj().T], [rows, None]])), counts

    def _by_permanents(self, patterns: Array) -> Array:
        out = np.empty((len(patterns), 3))
        for i, pattern in enumerate(patterns):
            matrix, counts = self._bordered(pattern)
            value = planner.permanent(matrix, counts, counts).run()
            mantissa, exponent = (value / root_factorials(np.tile(counts, 2))).normalized()
            # The true value is real, so the imaginary part is a sample of the rounding.
            out[i] = (
                max(mantissa.real, 0),
                exponent,
                _relative(10 * abs(mantissa.imag), mantissa.real),
            )
        return out


def _relative(error: float, probability: float) -> float:
    if probability > error:
        return error / probability
    return float(error > 0 or probability < 0)


def _squared(value: Scaled) -> Array:
    mantissa, exponent = value.normalized()
    return np.array([[abs(mantissa) ** 2, 2 * exponent]])


def _squares(photons: Identical, patterns: Array) -> Array:
    jobs = (amplitude(photons.columns, pattern, photons.counts) for pattern in patterns)
    return np.concatenate([_squared(job.run()) for job in jobs])
